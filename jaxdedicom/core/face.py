"""The local shape of a set that is known only by its projection P, which may be curved and need not be convex.

Loadings x are stationary where x = P(x - γg). The residual of that equation takes the place of the gradient g, and
the derivative J of P at x - γg tells which changes stay in the set. For a bound on each entry, a step by these two is
the two-metric projection of Bertsekas (1982).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdedicom.linalg.small import diagonal, divide, rowwise
from jaxdedicom.linalg.solve import conjugate_gradients

_CAUTION = 4
"""How far the true curvature may exceed that of the linearised model without a projected step raising the loss."""
_SOLVER_STEPS = 30
_SOLVER_TOLERANCE = 1e-3


class Face(NamedTuple):
    """The part of such a set on which some loadings lie, given the gradient that presses them against it."""

    project: Callable[[Array], Array]
    x: Array
    gradient: Array
    length: Array  # γ

    @classmethod
    def at(cls, project: Callable[[Array], Array], x: Array, gradient: Array, curvature: Array) -> "Face":
        """Return the face at x, with a γ that suits the row with the largest curvature."""
        stiffest = lax.stop_gradient(diagonal(curvature).sum(-1).max())
        return cls(project, x, gradient, divide(1, _CAUTION * stiffest))

    @property
    def beyond(self) -> Array:
        """Where a step down the gradient ends before it is projected."""
        return self.x - self.length * self.gradient

    def residual(self) -> Array:
        """Return the part of the gradient that can be followed: all of it inside the set."""
        return divide(self.x - self.project(self.beyond), self.length)

    def tangent(self) -> Callable[[Array], Array]:
        """Return the product with J."""
        return jax.linearize(self.project, self.beyond)[1]

    def solver(self, H: Array, inverse: Array) -> Callable[[Array], Array]:
        """Return the preconditioner for rows of curvature H: Newton's step along the face, and γ across it."""
        along = self.tangent()

        def within(M: Array) -> Callable[[Array], Array]:
            return lambda change: along(rowwise(along(change), M))

        def solve(gradient: Array) -> Array:
            inside = along(gradient)
            step = conjugate_gradients(within(H), inside, within(inverse), _SOLVER_TOLERANCE, 0, _SOLVER_STEPS)
            step += self.length * (gradient - inside)
            # A projection may have no derivative at some points, as one by singular vectors has none at a tie.
            return jnp.where(jnp.isfinite(step).all(), step, self.length * gradient)

        return solve
