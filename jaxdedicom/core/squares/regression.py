"""The least-squares values of a model's linear parameters."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdedicom.core.constraint import FREE
from jaxdedicom.core.curvature import metric_inverse
from jaxdedicom.core.description import UpdateKind
from jaxdedicom.core.model import Model
from jaxdedicom.core.problem import Problem
from jaxdedicom.core.row_grams import RowGrams, row_pairs
from jaxdedicom.linalg.loops import varying_like
from jaxdedicom.linalg.small import eps, gram, mm, sum_slices, whiten
from jaxdedicom.linalg.solve import add, conjugate_gradients


def _regression(problem: Problem, model: Model) -> tuple[Array, Array, RowGrams, Any]:
    """Return U, U'(W∘X)V, the row Grams and the inverse metric."""
    U, _, V = model.real_factors(problem)
    left, right = gram(U), gram(V)
    sums = (
        None
        if problem.weight_sums is None
        else problem.weighted_table.mapped(lambda block: block.W).times(row_pairs(V))
    )
    solve = metric_inverse(model.metric(sum_slices(left), sum_slices(right)))
    return U, problem.table.core(U, V), RowGrams.of(problem, V, right, sums), solve


def regress(problem: Problem, seen: Problem, model: Model, C: Array, rows: RowGrams, solve: Any, U: Array) -> Model:
    """Return the model with its best linear parameters, given C = U'(W∘X)V. A bound on each entry is ignored."""
    model = _regress_freely(problem, seen, model, C, rows, solve, U)
    constraint = model.constraint_on(problem, "R")
    if constraint is FREE or UpdateKind.REGRESSION not in constraint.kept_by:
        return model
    # On orthonormal axes the problem is well conditioned, and the constraint is the same.
    normal, T = rows.normal(U), whiten(gram(U))
    back, R = mm(T.T, gram(U)), model.factors()[1]
    best = constraint.best_relations(lambda Z: mm(T.T, normal(mm(T, Z, T.T)) - C, T), mm(back, R, back.T))
    return model.replace(R=mm(T, best, T.T))


def _regress_freely(
    problem: Problem, seen: Problem, model: Model, C: Array, rows: RowGrams, solve: Any, U: Array
) -> Model:
    if model.free_relations and problem.complete:
        return model.replace(R=solve({"R": C})["R"] / (1 + problem.ridge))

    def core(theta: dict[str, Array]) -> tuple[Array, Array]:
        changed = model.replace(**theta)
        return varying_like((changed.factors()[1], jnp.asarray(changed.extra_penalty(problem), C.dtype)), C)

    def pull(theta: dict[str, Array], residual: Array) -> dict[str, Array]:
        if model.free_relations:
            return {"R": residual}
        return jax.vjp(core, theta)[1]((residual, problem.ridge / 2))[0]

    normal = rows.normal(U)
    theta = varying_like({name: getattr(model, name) for name in model.linear}, C)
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


def regressed(problem: Problem, model: Model) -> Model:
    """Return the model with its least-squares linear parameters."""
    seen = model.problem_for_factors(problem)
    U, C, rows, solve = _regression(seen, model)
    return regress(problem, seen, model, C, rows, solve, U)


def regressed_exactly(problem: Problem, model: Model) -> Model:
    """Return a plain model with its least-squares R to full precision, in a way that can be differentiated."""
    U, C, rows, solve = _regression(problem, model)

    def invert(normal: Any, b: dict[str, Array]) -> dict[str, Array]:
        return conjugate_gradients(normal, b, solve, 8 * eps(U), 0, 500)

    def normal(x: dict[str, Array]) -> dict[str, Array]:
        return {"R": rows.normal(U)(x["R"])}

    return model.replace(**lax.custom_linear_solve(normal, {"R": C}, invert, symmetric=True))
