"""Stacks whose slices share one R: X_k = s_k A R A', with the strengths s fitted or all one.

Under a Poisson loss with row and column effects, and at full rank, these are the log-multiplicative layer effect or
UNIDIFF (Xie, 1992; Erikson & Goldthorpe, 1992) and constant fluidity.
"""

from dataclasses import dataclass
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jaxdedicom.core.constraint import independent
from jaxdedicom.core.counting import shiftable
from jaxdedicom.core.curvature import Factors, Metric, as_rows, fitted_squares
from jaxdedicom.core.description import PLAIN_AXES, SLICES, Freedom, ParameterAxes
from jaxdedicom.core.model import Model, Parameters
from jaxdedicom.core.problem import Problem
from jaxdedicom.linalg import loops
from jaxdedicom.linalg.pytree import pytree
from jaxdedicom.linalg.small import add_axes, diagonal, divide, eps, gram, lengths, mm, qr, root, whiten
from jaxdedicom.linalg.types import Flag, Scalar

_NEGLIGIBLE = {4: 1e-3, 8: 1e-6}
"""For each size of float, the share of the largest strength up to which a fit cannot tell another from zero."""
_CONSTANT = 0.99
"""The share of its squares that a column's mean must have for the column to count as constant."""
_POWER_STEPS = 8
"""A start needs only the rough direction of the strengths."""


def _observed(problem: Problem, A: Array) -> Array:
    """Return a column with a one for each object that has a cell, and otherwise a zero."""
    observed = problem.observed()
    return jnp.ones_like(A[:, :1]) if observed is None else observed.astype(A.dtype)


def _with_constant_columns_stiffened(A: Array, G: Array) -> Array:
    """Give a constant column of A the largest curvature in G. The effects leave it none, so its steps would be huge."""
    constant = A.sum(0) ** 2 > _CONSTANT * (A != 0).any(1).sum() * (A * A).sum(0)
    return G + jnp.diag(jnp.where(constant, diagonal(G).max() - diagonal(G), 0))


@pytree
@dataclass(frozen=True, eq=False)
class EqualModel(Model):
    """X_k = A R A'.

    Attributes
    ----------
    A : Array, shape (n, p)
    R : Array, shape (p, p)
    strengths : Array, shape (k,)
        All ones.
    """

    A: Array
    R: Array
    strengths: Array
    axes: ClassVar[ParameterAxes] = PLAIN_AXES | {"strengths": (SLICES,)}
    freedom: ClassVar[Freedom] = Freedom.MIXING
    slice_strengths: ClassVar[str] = "strengths"
    titles: ClassVar[dict[str, str]] = Model.titles | {"strengths": "multiple of R in each slice"}

    def _multiples(self) -> Array:
        """Return what R is multiplied by in each slice."""
        return jnp.ones_like(self.strengths)

    def factors(self) -> Factors:
        A = self.A[..., None, :, :]
        return A, self._multiples()[..., :, None, None] * self.R[..., None, :, :], A

    def estimated(self) -> Parameters:
        return {"A": self.A, "R": self.R}

    def metric(self, left: Array, right: Array) -> dict[str, Metric]:
        size = root((self._multiples() ** 2).sum())
        left, right = (size * _with_constant_columns_stiffened(self.A, G) for G in (left, right))
        return {"R": (left, right)}

    def curvature(self, problem: Problem, rows: Array, columns: Array) -> Parameters:
        # The rows' blocks hold the weighted squares of the whole term, which the slices share by their mean weights.
        whole = (add_axes(rows, 3) * self.A[:, :, None] * self.A[:, None, :]).sum()
        weights = jnp.broadcast_to(problem.mean_weight + problem.ridge, (len(self.strengths), 1, 1))
        of_strengths = weights * divide(whole, (weights.ravel() * self._multiples() ** 2).sum())
        # Where R can make any change that A could, a step of A only bends the path, so A is made too stiff to move.
        stiffness = jnp.where(self._spans_all(problem), 1 / eps(self.A), 1).astype(self.A.dtype)
        return {"A": stiffness * (rows + columns), "strengths": of_strengths}

    def _spans_all(self, problem: Problem) -> Flag:
        """Tell whether the loadings span all that the effects leave of a table, and nothing else depends on them."""
        if problem.predictors is None or problem.terms or not self.orthonormal(problem):
            return False
        A = self.A
        centred = (jnp.abs(A.sum(0, keepdims=True)) < eps(A) ** 0.4 * lengths(A)).all()
        takes_up_mean = shiftable(problem, self, problem.glm.free_kinds)["A"].any()
        spanned = (diagonal(whiten(gram(A))) != 0).sum() + (centred & takes_up_mean)
        return spanned >= _observed(problem, A).sum()


@pytree
@dataclass(frozen=True, eq=False)
class ProportionalModel(EqualModel):
    """X_k = s_k A R A'.

    Attributes
    ----------
    A : Array, shape (n, p)
    R : Array, shape (p, p)
        The relations in the first slice.
    strengths : Array, shape (k,)
        The s_k, of which the first is one. If the first slice has nothing of R, the first that has takes its place.
    """

    def _multiples(self) -> Array:
        return self.strengths

    def estimated(self) -> Parameters:
        return self.parameters()

    def n_redundant(self, n: Scalar, rank: Scalar) -> int:
        return 1  # R takes up a common factor of the strengths.

    def _in_units_of(self, unit: Array) -> Self:
        """Divide the strengths by a number, unless it is zero, and let R make up for that."""
        unit = jnp.where(unit == 0, 1, unit)
        return self.replace(R=self.R * unit, strengths=self.strengths / unit)

    def _reference(self) -> Array:
        """Return the position of the first slice whose strength is not zero."""
        sizes = jnp.abs(self.strengths)
        return (sizes > _NEGLIGIBLE[sizes.dtype.itemsize] * sizes.max()).argmax()

    def in_terms_of(self, other: Self) -> Self:
        reference = other._reference()
        moved = self._in_units_of(self.strengths[reference])
        # XLA may multiply by a reciprocal, after which the reference would be one only up to rounding.
        is_reference = (jnp.arange(len(self.strengths)) == reference) & (self.strengths != 0)
        return moved.replace(strengths=jnp.where(is_reference, 1, moved.strengths))

    def canonical(self, problem: Problem) -> Model:
        return Model.canonical(self.in_terms_of(self), problem)

    def at_reported_scale(self, problem: Problem) -> Self:
        return Model.at_reported_scale(self.in_terms_of(self), problem)

    def as_warm_start(self, problem: Problem) -> Model:
        # Beside a weak first slice the reported strengths are huge, and the steps expect them to be about one.
        return Model.canonical(self._in_units_of(root((self.strengths**2).mean())), problem)

    def with_others_updated(self, problem: Problem) -> Self:
        work, A = problem.imputed(*self.factors()), self.A[None]
        overlaps = (work.table.core(A, A) * self.R[None]).sum((1, 2))
        squares = (1 + work.ridge) * fitted_squares(self.A, self.R, self.A)
        return self.replace(strengths=jnp.where(squares > 0, divide(overlaps, squares), self.strengths))


def best_strengths(problem: Problem, A: Array) -> Array:
    """Return the strengths that suit some loadings: the leading singular vector of each slice's own relations."""
    Q = mm(A, whiten(gram(A)))[None]
    relations = as_rows(divide(problem.table.core(Q, Q), jnp.asarray(problem.mean_weight, A.dtype)))

    def step(_: Array, strengths: Array) -> Array:
        moved = mm(relations, mm(relations.T, strengths))
        return divide(moved, root((moved**2).mean()))

    sizes = (relations**2).sum(1, keepdims=True)
    return loops.fori_loop(0, _POWER_STEPS, step, (sizes == sizes.max()).astype(A.dtype))[:, 0]


def centred_start(problem: Problem, A: Array) -> Array:
    """Return as many independent columns that sum to zero as the objects and the constraint allow, near A's span."""
    observed, constraint = _observed(problem, A), problem.constraint
    # The added row leaves room for one more column than there are objects.
    Q = qr(jnp.pad(jnp.concatenate([constraint.project(observed), A], 1), ((0, 1), (0, 0))))[0]
    centred = problem.true_sizes.zeroed(constraint.project(observed * Q[:-1, 1:]))
    return independent(jnp.where((centred**2).sum(0, keepdims=True) > 0.5, centred, 0), constraint, problem.true_sizes)
