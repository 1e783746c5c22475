"""The normal equations of the loss, in closed form: regression, gradient and curvature.

Everything follows from the products X V and X' U and from the row Grams Σ_j w_ij v_j v_j'.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdedicom.core.model import Factors, Metric, Model
from jaxdedicom.core.objective import objective
from jaxdedicom.core.problem import Problem
from jaxdedicom.core.stationarity import metric_diagonal, stationarity
from jaxdedicom.data.storage.blocked import Block
from jaxdedicom.linalg.operators import SMALL, Dense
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
from jaxdedicom.linalg.solve import add, conjugate_gradients

ROWWISE_LIMIT = 2**22
"""Rows get a curvature each while all of them together have no more entries than this."""


class RowGrams(NamedTuple):
    """Σ_j (w_ij + ridge) v_j v_j' for every row i: `shared`, less v_i v_i' if `own`, plus `each`.

    A number as `shared` stands for that multiple of the identity.
    """

    shared: Array
    own: Array | None
    each: Array | None

    @classmethod
    def of(cls, problem: Problem, V: Array, G: Array, sums: Array | None, unit: bool = False) -> "RowGrams":
        """Build them from V, G = V'V, which is the identity if `unit`, and any weighted sums of `_pairs(V)`."""
        if sums is None:
            return cls((1 + problem.ridge) * (1 if unit else G), V if problem.hollow else None, None)
        return cls(G, None, _unpacked(sums, V.shape[-1]) + problem.ridge * G[..., None, :, :])

    def times(self, Y: Array) -> Array:
        """Multiply each row of Y by its Gram."""
        if self.each is not None:
            return rowwise(Y, self.each)
        product = self.times_shared(Y)
        return product if self.own is None else product - row_dots(Y, self.own) * self.own

    def times_shared(self, Y: Array) -> Array:
        """Multiply Y by the part that all rows share."""
        return mm(Y, self.shared) if self.shared.ndim else Y * self.shared

    def between_shared(self, M: Array) -> Array:
        """Return M T M' summed over slices, for the part T that all rows share."""
        return summed(self.times_shared(M), swap(M))

    def between(self, M: Array) -> Array:
        """Return M T M' summed over slices, for each row's Gram T or for the shared one."""
        if self.each is not None:
            if M.shape[-1] > 4:
                return total(jnp.einsum("...ab,...ibc,...dc->...iad", M, self.each, M, precision="highest"), 3)
            half = (self.each[..., None, :, :] * M[..., None, :, :, None]).sum(-2)
            return total((half[..., None, :] * M[..., None, None, :, :]).sum(-1), 3)
        shared = self.between_shared(M)
        # In a large table no single cell weighs enough to matter to a preconditioner.
        if self.own is None or self.own.shape[-2] * M.size > ROWWISE_LIMIT // 256:
            return shared
        return shared[None] - total(_outer(mm(self.own, swap(M))), 3)


def _outer(V: Array) -> Array:
    return V[..., :, None] * V[..., None, :]


def _pairs(V: Array) -> Array:
    """Return the products of each row's entries in pairs; only the upper triangle where that repays the sorting."""
    n, p = V.shape[-2:]
    if n <= SMALL or p <= 4:
        return _outer(V).reshape(*V.shape[:-1], -1)
    return jnp.concatenate([V[..., j : j + 1] * V[..., j:] for j in range(p)], -1)


def _unpacked(pairs: Array, p: int) -> Array:
    """Return what `_pairs` laid out as symmetric matrices."""
    if pairs.shape[-1] == p * p:
        return pairs.reshape(*pairs.shape[:-1], p, p)
    place = np.zeros((p, p), np.int32)
    place[np.triu_indices(p)] = np.arange(pairs.shape[-1])
    return pairs[..., np.maximum(place, place.T)]


def _sums(problem: Problem, U: Array, V: Array) -> tuple[tuple[Array, Any], tuple[Array, Any]]:
    """Return X V and X' U, each with the weighted sums that its Grams need. A blocked table is read once."""
    if problem.tally is None:
        XV, XtU = problem.table.products(U, V)
        return (XV, None), (XtU, None)
    left, right = _pairs(U), _pairs(V)

    def visit(block: Block) -> tuple[Any, Any]:
        table = problem.table if block.first is None else Dense(block.weighted())
        XV, XtU = table.products(block.rows(U), V)
        rows, columns = Dense(block.W).products(block.rows(left), right)
        return (XV, rows), (XtU, columns)

    return problem.sweep(visit)


def _regression(problem: Problem, model: Model) -> tuple[Array, Array, RowGrams, Any]:
    """Return U, U'(W∘X)V, the row Grams and the inverse metric."""
    U, _, V = model.factors()
    left, right = gram(U), gram(V)
    sums = None if problem.tally is None else problem.mapped(lambda block: block.W).times(_pairs(V))
    solve = metric_inverse(model.metric(total(left), total(right)))
    return U, cross(U, problem.table.times(V)), RowGrams.of(problem, V, right, sums), solve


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


def metric_inverse(metric: dict[str, Metric]) -> Any:
    """Return the function that applies the inverse of each linear parameter's metric."""
    inverses = {k: tuple(map(inverse, m)) if isinstance(m, tuple) else divide(1, m) for k, m in metric.items()}

    def apply(x: dict[str, Array]) -> dict[str, Array]:
        return {k: mm(m[0], x[k], m[1]) if isinstance(m, tuple) else m * x[k] for k, m in inverses.items()}

    return apply


def _regress(problem: Problem, seen: Problem, model: Model, C: Array, rows: RowGrams, solve: Any, U: Array) -> Model:
    """Return the model with its best linear parameters, given C = U'(W∘X)V."""
    if model.plain and problem.complete:
        return model.replace(R=solve({"R": C})["R"] / (1 + problem.ridge))

    def core(theta: dict[str, Array]) -> tuple[Array, Array]:
        changed = model.replace(**theta)
        return changed.factors()[1], jnp.asarray(changed.excess(problem), C.dtype)

    def pull(theta: dict[str, Array], residual: Array) -> dict[str, Array]:
        if model.plain:
            return {"R": residual}
        return jax.vjp(core, theta)[1]((residual, problem.ridge / 2))[0]

    def normal(M: Array) -> Array:
        return cross(U, rows.times(mm(U, M)))

    theta = {name: getattr(model, name) for name in model.linear}
    M, change = jax.linearize(lambda theta: core(theta)[0], theta)
    step = conjugate_gradients(
        lambda d: pull(d, normal(change(d))),
        pull(theta, normal(M) - C),
        solve,
        rtol=eps(C) ** 0.4,
        atol=eps(C) * jnp.sqrt(seen.total),
        limit=min(4 + 2 * sum(x.size for x in theta.values()), 100),
    )
    return model.replace(**add(theta, step, -1))


def _slopes(
    problem: Problem, U: Array, M: Array, V: Array, XV: Array, XtU: Array, rows: RowGrams, columns: RowGrams
) -> Factors:
    """Return half the objective's gradient in U, M and V."""
    if problem.tally is not None:
        over_rows, over_columns = rows.times(mm(U, M)) - XV, columns.times(mm(V, swap(M))) - XtU
        dU, dM, dV = summed(over_rows, swap(M)), cross(U, over_rows), summed(over_columns, M)
        return dU.reshape(U.shape), dM, dV.reshape(V.shape)
    if problem.hollow:
        own = row_dots(mm(U, M), V)
        XV, XtU = XV + own * V, XtU + own * U
    across, down = rows.between_shared(M), columns.between_shared(swap(M))
    sent, received = summed(XV, swap(M)), summed(XtU, M)
    dM = rows.times_shared(mm(gram(U), M) if rows.shared.ndim else M) - cross(U, XV)
    u, v = (Y.reshape(Y.shape[-2:]) for Y in (U, V))
    if V is U:  # Only the sum of the two will be used.
        return lead(mm(u, across + down) - sent - received, U.ndim), dM, jnp.zeros_like(V)
    return lead(mm(u, across) - sent, U.ndim), dM, lead(mm(v, down) - received, V.ndim)


def evaluate(
    problem: Problem,
    model: Model,
    *,
    regress: bool = False,
    tidied: bool = False,
) -> Point:
    """Return the objective, gradient and curvature at a model.

    Parameters
    ----------
    regress : bool
        Replace the linear parameters by their least-squares values first.
    tidied : bool
        The model comes from `Model.tidy`.
    """
    seen = model.view(problem)
    U, M, V = model.factors()
    (XV, by_row), (XtU, by_column) = _sums(seen, U, V)
    # With orthonormal factors the Grams are known and the regression is a projection.
    unit = tidied and model.orthonormal(problem) and model.plain and len(model.parameters()) <= 1 + len(model.loadings)
    left = lead(jnp.eye(U.shape[-1], dtype=U.dtype), U.ndim) if unit else gram(U)
    right = left if unit or V is U else gram(V)
    rows, columns = RowGrams.of(seen, V, right, by_row, unit), RowGrams.of(seen, U, left, by_column, unit)
    C = cross(U, XV)
    metric = model.metric(total(left), total(right))
    if regress:
        model = _regress(problem, seen, model, C, rows, (lambda x: x) if unit else metric_inverse(metric), U)
        M = model.factors()[1]
    exact = regress and model.plain and problem.complete

    size = (M * M).sum() if unit else (mm(left, M) * mm(M, right)).sum()
    dU, dM, dV = _slopes(seen, U, M, V, XV, XtU, rows, columns)
    dM = jnp.zeros_like(M) if exact else dM
    excess = problem.ridge * model.excess(problem)
    explained = ((C if exact else C - dM) * M).sum()
    if problem.explicit and not exact:
        value = objective(problem, model)
        noise = jnp.sqrt(jnp.maximum(seen.total, size) * (value + eps(M) * seen.total))
    else:
        value, noise = seen.total - explained + excess, jnp.maximum(seen.total, size)

    if seen is problem:
        pull = jax.vjp(lambda m: (m.factors(), jnp.asarray(m.excess(problem), M.dtype)), model)[1]
        slopes = pull(((dU, dM, dV), problem.ridge / 2))[0]
    else:
        slopes = jax.grad(lambda m: objective(problem, m) / 2)(model)
    gradient = tangent(problem, model, slopes.parameters())
    fitted = size if exact else ((C + dM) * M).sum()
    measured = {k: g for k, g in gradient.items() if not (exact and k in model.linear)}
    measure = stationarity(problem, model, measured, fitted, metric, unit)
    curvature = model.curvature(problem, rows.between(M), columns.between(swap(M)))
    return Point(model, jnp.maximum(value, 0), measure, gradient, curvature, metric, 16 * eps(M) * noise)


def tangent(problem: Problem, model: Model, changes: dict[str, Array]) -> dict[str, Array]:
    """Project changes of the parameters on the linear constraints."""
    if problem.constraint.bounded:
        return changes
    return {name: model.constraint_on(problem, name).project(x) for name, x in changes.items()}


def regressed(problem: Problem, model: Model) -> Model:
    """Return the model with its least-squares linear parameters."""
    seen = model.view(problem)
    U, C, rows, solve = _regression(seen, model)
    return _regress(problem, seen, model, C, rows, solve, U)


def regressed_exactly(problem: Problem, model: Model) -> Model:
    """Return a plain model with its least-squares R to full precision, in a way that can be differentiated."""
    U, C, rows, solve = _regression(problem, model)

    def invert(normal: Any, b: dict[str, Array]) -> dict[str, Array]:
        return conjugate_gradients(normal, b, solve, 8 * eps(U), 0, 500)

    def normal(x: dict[str, Array]) -> dict[str, Array]:
        return {"R": cross(U, rows.times(mm(U, x["R"])))}

    return model.replace(**lax.custom_linear_solve(normal, {"R": C}, invert, symmetric=True))


def off_bound(point: Point) -> dict[str, Array]:
    """Return the entries that stay positive when each takes its own Newton step."""
    free = {}
    for name, x in point.model.parameters().items():
        linear = name in point.metric
        own = metric_diagonal(point.metric[name], x.ndim) if linear else lead(diagonal(point.curvature[name]), 2)
        free[name] = x > divide(point.gradient[name], own)
    return free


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
        H = point.curvature[name]
        eye = lead(jnp.eye(H.shape[-1], dtype=H.dtype), H.ndim)
        H = H + 64 * eps(H) * diagonal(H).mean() * eye
        if mask is not None and mask.ndim == 2 and mask.size * H.shape[-1] <= ROWWISE_LIMIT:
            H = jnp.where(_outer(mask), lead(H, 3), 0)
        inverses[name] = inverse(H)
    solve = metric_inverse({k: m for k, m in point.metric.items() if k in names})

    def masked(x: dict[str, Array]) -> dict[str, Array]:
        return {k: v if masks[k] is None else jnp.where(masks[k], v, 0) for k, v in x.items()}

    def apply(gradient: dict[str, Array]) -> dict[str, Array]:
        x = masked(gradient)
        steps = {k: rowwise(x[k].reshape(len(x[k]), -1), H).reshape(x[k].shape) for k, H in inverses.items()}
        return tangent(problem, model, masked(steps | solve(x)))

    return apply
