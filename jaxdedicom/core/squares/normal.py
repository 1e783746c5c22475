"""The normal equations of the loss, in closed form: its value, gradient and curvature at a model."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdedicom.core.curvature import Factors, Metric, metric_inverse
from jaxdedicom.core.model import Model
from jaxdedicom.core.point import Point, tangent
from jaxdedicom.core.problem import Problem
from jaxdedicom.core.row_grams import RowGrams, table_sums
from jaxdedicom.core.squares.loss import penalised_misfit
from jaxdedicom.core.squares.regression import regress
from jaxdedicom.core.squares.stationarity import stationarity
from jaxdedicom.core.terms import with_terms
from jaxdedicom.linalg.loops import varying_like
from jaxdedicom.linalg.small import (
    add_axes,
    cross,
    eps,
    gram,
    mm,
    row_dots,
    sum_slices,
    summed,
    swap,
)
from jaxdedicom.linalg.solve import add
from jaxdedicom.linalg.triples import diagonal_slopes


class _Equations(NamedTuple):
    """All that the loss needs of the table at given U and V. What remains is a small problem in M."""

    problem: Problem  # The one that the factors are fitted to.
    U: Array
    V: Array
    XV: Array  # None, like the next, for a table that is held by its entries.
    XtU: Array
    C: Array  # U'(W∘X)V
    left: Array  # U'U
    right: Array
    rows: RowGrams
    columns: RowGrams
    orthonormal: bool

    @classmethod
    def of(cls, problem: Problem, model: Model, orthonormal: bool = False) -> "_Equations":
        """Make one pass over the table. `orthonormal` says that the Grams of U and V are known to be the identity."""
        problem, (U, _, V) = model.problem_for_factors(problem), model.real_factors(problem)
        (XV, by_row), (XtU, by_column) = table_sums(problem, U, V)
        left = add_axes(jnp.eye(U.shape[-1], dtype=U.dtype), U.ndim) if orthonormal else gram(U)
        right = left if orthonormal or V is U else gram(V)
        rows = RowGrams.of(problem, V, right, by_row, orthonormal)
        columns = RowGrams.of(problem, U, left, by_column, orthonormal)
        C = problem.table.core(U, V) if XV is None else cross(U, XV)
        return cls(problem, U, V, XV, XtU, C, left, right, rows, columns, orthonormal)

    def metric(self, model: Model) -> dict[str, Metric]:
        """Return the curvature of the linear parameters."""
        return model.metric(sum_slices(self.left), sum_slices(self.right))

    def size(self, M: Array) -> Array:
        """Return |U M V'|²."""
        return (M * M).sum() if self.orthonormal else (mm(self.left, M) * mm(M, self.right)).sum()

    def _slopes_by_entries(self, M: Array) -> Factors:
        """Return the `slopes` without an array that has a row for each slice and object."""
        table: Any = self.problem.table
        U, V = self.U[0], self.V[0]
        sent, received = table.pooled(U, M, V)
        dU, dV = mm(U, self.rows.between_shared(M)) - sent, mm(V, self.columns.between_shared(swap(M))) - received
        slopes = dU, mm(self.left, self.rows.times_shared(M)) - self.C, dV
        dU, dM, dV = add(slopes, diagonal_slopes(U, M, V)[1:], -1) if self.problem.skip_diagonal else slopes
        return dU[None], dM, dV[None]

    def slopes(self, M: Array) -> Factors:
        """Return half the objective's gradient in U, M and V."""
        problem, U, V, XV, XtU, _, _, _, rows, columns, _ = self
        if problem.table.by_entries:
            return self._slopes_by_entries(M)
        if problem.weight_sums is not None:
            by_row, by_column = rows.times(mm(U, M)), columns.times(mm(V, swap(M)))
        else:
            if problem.skip_diagonal:
                on_diagonal = row_dots(mm(U, M), V)
                XV, XtU = XV + on_diagonal * V, XtU + on_diagonal * U
            by_row, by_column = mm(U, rows.times_shared(M)), mm(V, columns.times_shared(swap(M)))
        # The residuals come first. Multiplied by M before they cancel, a strong dimension's rounding hides a weak one.
        over_rows, over_columns = by_row - XV, by_column - XtU
        dU, dM, dV = summed(over_rows, swap(M)), cross(U, over_rows), summed(over_columns, M)
        return dU.reshape(U.shape), dM, dV.reshape(V.shape)


def _gradient(problem: Problem, equations: _Equations, model: Model, slopes: Factors) -> dict[str, Array]:
    """Carry half the objective's gradient from the factors to the parameters."""
    if equations.problem is not problem:  # The parameters change the table too.
        return tangent(problem, model, jax.grad(lambda m: penalised_misfit(problem, m) / 2)(model).parameters())
    pull = jax.vjp(
        lambda m: varying_like((m.factors(), jnp.asarray(m.extra_penalty(problem), problem.total.dtype))), model
    )[1]
    return tangent(problem, model, pull(varying_like((slopes, problem.ridge / 2)))[0].parameters())


def _expanded_objective(problem: Problem, equations: _Equations, model: Model, C: Array) -> tuple[Array, Array]:
    """Return the objective as the table's squares less ⟨C, M⟩, and the size of the terms that cancel in it."""
    M, squares = model.factors()[1], equations.problem.total
    value = squares - (C * M).sum() + problem.ridge * model.extra_penalty(problem)
    return value, jnp.maximum(squares, equations.size(M))


def _point(problem: Problem, equations: _Equations, model: Model, at_projection: bool = False) -> Point:
    """Return the point at a model. `at_projection` says that its R is a closed form, whose slope is exactly zero."""
    M, metric = model.factors()[1], equations.metric(model)
    dU, dM, dV = equations.slopes(M)
    if at_projection:
        gradient = _gradient(problem, equations, model, (dU, jnp.zeros_like(M), dV))
        value, noise = _expanded_objective(problem, equations, model, equations.C)
        fitted = equations.size(M)
    else:
        gradient = _gradient(problem, equations, model, (dU, dM, dV))
        value, noise = _expanded_objective(problem, equations, model, equations.C - dM)
        if problem.explicit:  # Summed cell by cell, a close fit keeps its digits.
            value = penalised_misfit(problem, model)
            noise = jnp.sqrt(noise * (value + eps(M) * equations.problem.total))
        fitted = ((equations.C + dM) * M).sum()
    curvature = model.curvature(problem, equations.rows.between(M), equations.columns.between(swap(M)))
    loss = jnp.maximum(value, 0)
    point = Point(model, loss, loss, gradient, curvature, metric, 16 * eps(M) * noise)
    # The normal equations have the ridge in them already, which is what lets R be regressed under it.
    point = with_terms(problem.terms, problem, point).on_faces(problem)
    measured = {k: g for k, g in point.gradient.items() if not (at_projection and k in model.linear)}
    grams = equations.left, equations.right
    measure = stationarity(problem, model, measured, (loss, fitted), grams, equations.orthonormal)
    return point._replace(stationarity=measure)


def evaluate_as_given(problem: Problem, model: Model) -> Point:
    """Return the objective, gradient and curvature at a model."""
    return _point(problem, _Equations.of(problem, model), model)


def evaluate_regressed(problem: Problem, model: Model) -> Point:
    """Renormalize the loadings, regress the linear parameters and evaluate, all in one pass over the table."""
    model = model.renormalized(problem)
    equations = _Equations.of(problem, model, orthonormal=model.is_plain and model.orthonormal(problem))
    solve = (lambda x: x) if equations.orthonormal else metric_inverse(equations.metric(model))
    model = regress(problem, equations.problem, model, equations.C, equations.rows, solve, equations.U)
    return _point(problem, equations, model, at_projection=model.free_relations and problem.complete)
