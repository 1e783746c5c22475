"""The normal equations of the loss, in closed form: its value, gradient and curvature at a model."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdedicom.core.curvature import Factors, Metric, as_rows
from jaxdedicom.core.model import Model
from jaxdedicom.core.objective import objective
from jaxdedicom.core.problem import Problem
from jaxdedicom.core.regression import metric_inverse, regress
from jaxdedicom.core.row_grams import ROWWISE_LIMIT, RowGrams, row_outers, table_sums
from jaxdedicom.core.stationarity import damped, metric_diagonal, stationarity
from jaxdedicom.linalg.small import (
    cross,
    diagonal,
    divide,
    eps,
    gram,
    inverse,
    lead,
    mm,
    row_dots,
    rowwise,
    summed,
    swap,
    total,
)


class Point(NamedTuple):
    """A model with what a method needs to know at it."""

    model: Model
    objective: Array
    stationarity: Array
    gradient: dict[str, Array]
    """Half the objective's gradient, projected on any linear constraint."""
    curvature: dict[str, Array]
    metric: dict[str, Metric]
    noise: Array
    """How far rounding can move the objective."""


class _Equations(NamedTuple):
    """All that the loss needs of the table at given U and V. What remains is a small problem in M."""

    problem: Problem  # The one that the factors are fitted to.
    U: Array
    V: Array
    XV: Array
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
        left = lead(jnp.eye(U.shape[-1], dtype=U.dtype), U.ndim) if orthonormal else gram(U)
        right = left if orthonormal or V is U else gram(V)
        rows = RowGrams.of(problem, V, right, by_row, orthonormal)
        columns = RowGrams.of(problem, U, left, by_column, orthonormal)
        return cls(problem, U, V, XV, XtU, cross(U, XV), left, right, rows, columns, orthonormal)

    def metric(self, model: Model) -> dict[str, Metric]:
        """Return the curvature of the linear parameters."""
        return model.metric(total(self.left), total(self.right))

    def size(self, M: Array) -> Array:
        """Return |U M V'|²."""
        return (M * M).sum() if self.orthonormal else (mm(self.left, M) * mm(M, self.right)).sum()

    def slopes(self, M: Array) -> Factors:
        """Return half the objective's gradient in U, M and V."""
        problem, U, V, XV, XtU, _, _, _, rows, columns, _ = self
        if problem.tally is not None:
            by_row, by_column = rows.times(mm(U, M)), columns.times(mm(V, swap(M)))
        else:
            if problem.hollow:
                own = row_dots(mm(U, M), V)
                XV, XtU = XV + own * V, XtU + own * U
            by_row, by_column = mm(U, rows.times_shared(M)), mm(V, columns.times_shared(swap(M)))
        # The residuals come first. Multiplied by M before they cancel, a strong dimension's rounding hides a weak one.
        over_rows, over_columns = by_row - XV, by_column - XtU
        dU, dM, dV = summed(over_rows, swap(M)), cross(U, over_rows), summed(over_columns, M)
        return dU.reshape(U.shape), dM, dV.reshape(V.shape)


def _gradient(problem: Problem, equations: _Equations, model: Model, slopes: Factors) -> dict[str, Array]:
    """Carry half the objective's gradient from the factors to the parameters."""
    if equations.problem is not problem:  # The parameters change the table too.
        return tangent(problem, model, jax.grad(lambda m: objective(problem, m) / 2)(model).parameters())
    pull = jax.vjp(lambda m: (m.factors(), jnp.asarray(m.extra_penalty(problem), problem.total.dtype)), model)[1]
    return tangent(problem, model, pull((slopes, problem.ridge / 2))[0].parameters())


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
        fitted, measured = equations.size(M), {k: g for k, g in gradient.items() if k not in model.linear}
    else:
        gradient = measured = _gradient(problem, equations, model, (dU, dM, dV))
        value, noise = _expanded_objective(problem, equations, model, equations.C - dM)
        if problem.explicit:  # Summed cell by cell, a close fit keeps its digits.
            value = objective(problem, model)
            noise = jnp.sqrt(noise * (value + eps(M) * equations.problem.total))
        fitted = ((equations.C + dM) * M).sum()
    grams = equations.left, equations.right
    measure = stationarity(problem, model, measured, (value, fitted), grams, equations.orthonormal)
    curvature = model.curvature(problem, equations.rows.between(M), equations.columns.between(swap(M)))
    return Point(model, jnp.maximum(value, 0), measure, gradient, curvature, metric, 16 * eps(M) * noise)


def evaluate(problem: Problem, model: Model) -> Point:
    """Return the objective, gradient and curvature at a model."""
    return _point(problem, _Equations.of(problem, model), model)


def evaluate_regressed(problem: Problem, model: Model) -> Point:
    """Renormalize the loadings, regress the linear parameters and evaluate, all in one pass over the table."""
    model = model.renormalized(problem)
    equations = _Equations.of(problem, model, orthonormal=model.is_plain and model.orthonormal(problem))
    solve = (lambda x: x) if equations.orthonormal else metric_inverse(equations.metric(model))
    model = regress(problem, equations.problem, model, equations.C, equations.rows, solve, equations.U)
    return _point(problem, equations, model, at_projection=model.free_relations and problem.complete)


def tangent(problem: Problem, model: Model, changes: dict[str, Array]) -> dict[str, Array]:
    """Project changes of the parameters on the linear constraints."""
    return {name: model.constraint_on(problem, name).tangent(x) for name, x in changes.items()}


def off_bound(problem: Problem, point: Point) -> dict[str, Any] | None:
    """Return the entries that no bound stops when each takes its own Newton step; None without bounds."""

    def newton_step(name: str) -> Array:
        g = point.gradient[name]
        if name in point.metric:
            return divide(g, metric_diagonal(point.metric[name], g.ndim))
        return divide(as_rows(g), lead(diagonal(point.curvature[name]), 2)).reshape(g.shape)

    parameters = point.model.parameters().items()
    free = {k: point.model.constraint_on(problem, k).movable(x, partial(newton_step, k)) for k, x in parameters}
    return free if jax.tree.leaves(free) else None


def preconditioner(problem: Problem, point: Point, names: tuple[str, ...], free: Any = None) -> Any:
    """Return the function that turns a gradient into the least-squares step of each row, with the sign reversed.

    `free` maps names to the entries that may move; by default those are what the constraint leaves free.
    """
    model, inverses = point.model, {}
    masks: dict[str, Any] = {}
    for name in names:
        masks[name] = mask = model.constraint_on(problem, name).mask() if free is None else free[name]
        if name in model.linear:
            continue
        H = damped(point.curvature[name])
        if mask is not None and mask.ndim == 2 and mask.size * H.shape[-1] <= ROWWISE_LIMIT:
            H = jnp.where(row_outers(mask), lead(H, 3), 0)
        inverses[name] = inverse(H)
    solve = metric_inverse({k: m for k, m in point.metric.items() if k in names})

    def masked(x: dict[str, Array]) -> dict[str, Array]:
        return {k: v if masks[k] is None else jnp.where(masks[k], v, 0) for k, v in x.items()}

    def apply(gradient: dict[str, Array]) -> dict[str, Array]:
        x = masked(gradient)
        steps = {k: rowwise(as_rows(x[k]), H).reshape(x[k].shape) for k, H in inverses.items()}
        return tangent(problem, model, masked(steps | solve(x)))

    return apply


def along_faces(problem: Problem, model: Model, changes: dict[str, Array]) -> dict[str, Array]:
    """Project changes of the parameters on what the constraints allow in both directions."""
    return {k: model.constraint_on(problem, k).along_face(getattr(model, k), x) for k, x in changes.items()}


def face_preconditioner(problem: Problem, point: Point) -> Any:
    """Return the `preconditioner` of all the parameters, for the changes that `along_faces` keeps."""
    model, free = point.model, None
    if problem.constraint.bounded:
        ones = jax.tree.map(jnp.ones_like, model.parameters())
        free = {name: x != 0 for name, x in along_faces(problem, model, ones).items()}
    rowwise = preconditioner(problem, point, tuple(model.parameters()), free)
    return lambda gradient: along_faces(problem, model, rowwise(along_faces(problem, model, gradient)))
