"""Column-by-column alternating least squares (Kiers & Takane, 1993, Appendix)."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxdedicom.core.constraint import FeasibleSet
from jaxdedicom.core.description import UpdateKind
from jaxdedicom.core.method import Method, State
from jaxdedicom.core.problem import Problem
from jaxdedicom.linalg import loops
from jaxdedicom.linalg.small import add_axes, eps, lengths, mm, sum_slices, swap
from jaxdedicom.linalg.solve import secular
from jaxdedicom.methods.update import filled, finished


@dataclass(frozen=True)
class Columnwise(Method):
    """Give each column of A in turn its best unit vector, then update the rest: `method="columnwise"`. Monotone.

    Each column takes an eigendecomposition of order n, so this suits small tables.
    """

    monotone: ClassVar[bool] = True
    dense: ClassVar[bool] = True

    def takes(self, constraint: FeasibleSet) -> bool:
        return UpdateKind.COLUMNS in constraint.kept_by

    def step(self, problem: Problem, state: State) -> State:
        model, constraint = state.model, problem.constraint
        work = filled(problem, model)
        X = add_axes(work.X, 3) / (1 + work.ridge)
        M = add_axes(model.factors()[1], 3)
        n, p = model.A.shape
        eye = jnp.eye(n, dtype=X.dtype)

        def update(column: Array, A: Array) -> Array:
            rest = A.at[:, column].set(0)
            residual = X - mm(rest, M, rest.T)
            y, z = mm(rest, M[:, :, column, None]), mm(rest, M[:, column, :, None])
            r = M[:, column, column][:, None, None]
            half = sum_slices(mm(y, swap(z)) - r * residual)
            w = sum_slices(mm(swap(residual), y) + mm(residual, z) - r * (y + z))
            P = constraint.within(column, eye)
            size = jnp.linalg.norm(half) + jnp.linalg.norm(w)
            # Directions outside the subspace cost more than any inside, and a hair of the old column breaks ties.
            S = mm(P, half + half.T, P) + (3 * size + (size == 0)) * (eye - P)
            old = A[:, column, None]
            hair = 64 * eps(w) * (size + (size == 0))
            pull = mm(P, w + hair * old)[:, 0]
            a = mm(P, secular(S, pull, 1, 1, 0.0)[:, None])
            return A.at[:, column].set((a / lengths(a))[:, 0])

        return finished(problem, work, model.replace(A=loops.fori_loop(0, p, update, model.A)))
