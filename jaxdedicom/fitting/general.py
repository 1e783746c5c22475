"""The compiled part of a fit under a loss or with effects: the baseline, the search around it, the reported form."""

from dataclasses import replace
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdedicom.core.counting import known_parameters, observations, shiftable, term_parameters
from jaxdedicom.core.description import Part
from jaxdedicom.core.glm.parameters import GlmParameters
from jaxdedicom.core.loop import Run, drift
from jaxdedicom.core.model import Model
from jaxdedicom.core.objective import objective, observed_cells, penalty
from jaxdedicom.core.predictors import COLUMNS, ROWS, Effects, Predictors, margins
from jaxdedicom.core.problem import Problem
from jaxdedicom.core.squares.shares import Shares
from jaxdedicom.data.storage.weighted import Block
from jaxdedicom.fitting.derivatives import solve
from jaxdedicom.fitting.linearised import Around
from jaxdedicom.fitting.options import Inputs, Plan, default_tol
from jaxdedicom.fitting.posing import with_predictors
from jaxdedicom.fitting.program import (
    Estimates,
    ScaledProblem,
    given_in_units,
    normal_log_likelihood,
    packed,
    posed_problems,
    seed_of,
)
from jaxdedicom.fitting.separation import separated
from jaxdedicom.fitting.spec import ModelSpec
from jaxdedicom.fitting.stretches import BestSoFar, StartRange
from jaxdedicom.linalg.small import add_axes, divide, eps, mm, sum_slices, swap
from jaxdedicom.losses.measurements import Squares
from jaxdedicom.methods.auto import Auto
from jaxdedicom.results.baseline import PINNED, Baseline
from jaxdedicom.results.fit import Fit


def _without_term(plan: Plan, problem: Problem, start: GlmParameters) -> Run | None:
    """Fit a baseline by the default method; None if it has no parameter."""
    if not start.parameters():
        return None
    tol = jnp.asarray(default_tol(problem.total.dtype), problem.total.dtype)
    own = Plan(plan.spec, Auto(), 0, "given", 1, Auto.max_iter, plan.user_code)
    return solve(own, problem, lax.stop_gradient(start), jnp.zeros((), jnp.uint32), tol, None).best


def _shifted(problem: Problem, model: GlmParameters, sign: int) -> Effects:
    """Return the effects that go with the centred covariates, or with a sign of -1 with the caller's own."""
    known = problem.known
    return {
        kind: x + sign * sum(model.beta[i, 0] * centre[kind] for i, centre in enumerate(known.centres))
        for kind, x in model.effects.items()
    }


def start_of(plan: Plan, scaled: ScaledProblem, first: GlmParameters, null: Any, given: Any) -> Any:
    """Return an earlier fit in the problem's units, or else the baseline around which the starts are drawn."""
    problem, unit = scaled.searched, scaled.unit
    known = problem.known
    if isinstance(given, GlmParameters):
        term = given_in_units(plan, scaled, given.term) if plan.rank else None
        if term is None or isinstance(term, Model):
            warm = GlmParameters(term, {kind: x / unit for kind, x in given.effects.items()}, given.beta / unit)
            pinned = {kind: (jnp.abs(x) >= PINNED) & (not known.loss.scalable) for kind, x in given.effects.items()}
            effects = {
                kind: jnp.where(pinned[kind], null.effects[kind], x) for kind, x in _shifted(problem, warm, 1).items()
            }
            return lax.stop_gradient(replace(warm, effects=effects))
        given = given.term.A
    beta = jnp.zeros((len(known.covariates), 1), unit.dtype)
    if not plan.rank:
        return replace(first, beta=beta)
    base: Any = _without_term(plan, lax.stop_gradient(problem), replace(null, beta=beta)) if beta.size else None
    return lax.stop_gradient(Around(null if base is None else base.model, given_in_units(plan, scaled, given)))


def _live(problem: Problem) -> tuple[Array, Array]:
    """Tell which rows, and which columns, have a cell that counts."""
    known = problem.known
    sums = margins(problem.weighted_table, (ROWS, COLUMNS), lambda block: [known.weights(block)])
    return sums[ROWS][0] > 0, sums[COLUMNS][0] > 0


def _centred(problem: Problem, term: Any, effects: Effects, live: tuple[Array, Array]) -> tuple[Model, Effects]:
    """Move the mean of the loadings into the effects, as far as those can take it."""
    rows, columns = (sum_slices(x) > 0 for x in (live[0], swap(live[1])))
    sides = (rows, columns) if len(term.loadings) > 1 else (rows | columns,)
    shifts, moved, means = shiftable(problem, term, effects), {}, []
    for name, side in zip(term.loadings, sides, strict=True):
        # A subspace ties an object without cells to the others; otherwise it lies at the centre.
        A, side = getattr(term, name), side | (not term.constraint_on(problem, name).separable)
        means.append(shifts[name] * divide((A * side).sum(0, keepdims=True), side.sum().astype(A.dtype)))
        moved[name] = jnp.where(side, A - means[-1], 0)
    centred = term.replace(**moved)
    if not effects.keys() & {ROWS, COLUMNS}:
        return centred, effects
    (U, M, _), V = centred.factors(), term.factors()[2]
    taken = {ROWS: mm(U, M, means[-1].T), COLUMNS: mm(means[0], M, swap(V))}
    return centred, {kind: x + taken[kind] for kind, x in effects.items()}


def reported(spec: ModelSpec, problem: Problem, model: GlmParameters) -> tuple[Model, Effects]:
    """Return the term in its documented form, and the effects with those of the columns summing to zero."""
    known = problem.known
    effects, live = _shifted(problem, model, -1), _live(problem)
    if model.term is None:
        term = spec.blank(problem, jnp.zeros((problem.table.shape[-1], 0), problem.total.dtype))
    else:
        term, effects = _centred(problem, model.term, effects, live)
        term = spec.reported_form(problem, term)
    if len(effects) > 1:
        level = divide(
            (effects[COLUMNS] * live[1]).sum(-1, keepdims=True),
            live[1].sum(-1, keepdims=True, dtype=problem.total.dtype),
        )
        effects = {ROWS: effects[ROWS] + level, COLUMNS: jnp.where(live[1], effects[COLUMNS] - level, 0)}
    if known.pinned:
        effects = {kind: jnp.where(known.pinned[kind] == 0, x, known.pinned[kind]) for kind, x in effects.items()}
    return term, effects


def _residual_sums(problem: Problem, model: GlmParameters) -> tuple[Array, Array]:
    """Return Pearson's statistic, and the log-likelihood of a model that fits every cell."""
    known = problem.known

    def visit(block: Block) -> tuple[None, tuple[Array, Array]]:
        (X, W), eta = observed_cells(problem, block), model.predictor(problem, block)
        pearson = W * divide(known.loss.slope(X, eta) ** 2, known.loss.information(eta))
        return None, (pearson.sum(), jnp.where(W > 0, known.loss.saturated(X, W), 0).sum())

    return problem.weighted_table.sweep(visit)[1]


def _known_part(given: Predictors, beta: Array, shape: tuple[int, ...]) -> Array | None:
    """Return offset + Σ β Z in the caller's units, and NaN where one of them is not finite."""

    def times(factor: Any, Z: Array) -> Array:
        # The inner choice keeps a missing value out of the factor's derivative.
        finite = jnp.isfinite(Z)
        return add_axes(jnp.where(finite, factor * jnp.where(finite, Z, 0), jnp.nan), len(shape))

    parts = [times(beta[i], Z) for i, Z in enumerate(given.covariates)]
    if given.offset is not None:
        parts.append(times(1, given.offset))
    return jnp.broadcast_to(reduce(jnp.add, parts), shape) if parts else None


def _beyond_rounding(problem: Problem, loss: Array) -> Array:
    """Return the loss of the effects alone, or zero if they fit exactly and so leave nothing to explain."""
    known = problem.known
    scale = problem.total + (eps(loss) if known.loss.scalable else observations(problem, Part.WHOLE)[0])
    return jnp.where(loss <= (10 * default_tol(loss.dtype)) ** 2 * scale, 0, loss)


def posed_with_predictors(plan: Plan, inputs: Inputs) -> tuple[ScaledProblem, GlmParameters]:
    """Return a fit's problem, and the effects to begin with."""
    scaled = posed_problems(plan, inputs)
    assert inputs.predictors is not None
    problem, first, valid = with_predictors(scaled.original, inputs.predictors, scaled.unit)
    return scaled._replace(original=problem, valid=scaled.valid & valid), first


def _result(
    plan: Plan, scaled: ScaledProblem, best: Run, null_loss: Array, given: Predictors
) -> tuple[Estimates, Baseline]:
    """Return the term with its figures at unit scale, and the baseline in the units of the data."""
    problem, unit = scaled.searched, scaled.unit
    model: Any = best.model
    term, effects = reported(plan.spec, problem, model)
    loss = best.objective - problem.ridge * penalty(problem, model)
    pearson, saturated = _residual_sums(problem, model)
    normal, bounded = type(given.loss) is Squares, np.isfinite(given.loss.bounds).any()
    settled = Estimates(
        model=term,
        loss=jnp.maximum(loss, 0),
        total=_beyond_rounding(problem, null_loss),
        degenerate=(drift(problem, model) > 1) | (bounded and separated(problem, model)),
        n_observed=observations(problem, Part.WHOLE)[0],
        n_parameters=known_parameters(problem) + (term_parameters(problem, term) if plan.rank else 0),
        log_likelihood=normal_log_likelihood(scaled, loss, Part.WHOLE) if normal else saturated - loss / 2,
        shares=Shares.unknown(loss),
    )
    beta, effects = jax.tree.map(lambda x: jnp.where(scaled.valid, unit * x, jnp.nan), (model.beta[:, 0], effects))
    known = _known_part(given, beta, problem.table.shape)
    return settled, Baseline(given.loss, effects, beta, known, pearson * unit * scaled.weight * unit)


def general_program(plan: Plan, inputs: Inputs, stretch: StartRange | None) -> tuple[Fit, BestSoFar | None]:
    """Fit checked inputs that have predictors."""
    assert inputs.predictors is not None
    scaled, first = posed_with_predictors(plan, inputs)
    null = _without_term(plan, scaled.searched, first)
    null_model, null_loss = (first, objective(scaled.searched, first)) if null is None else null[:2]
    start = start_of(plan, scaled, first, null_model, inputs.given)
    best, starts, leader = solve(plan, scaled.searched, start, seed_of(inputs.key), inputs.tol, stretch)
    settled, baseline = _result(plan, scaled, best, null_loss, inputs.predictors)
    return replace(packed(scaled, best, starts, settled), ridge=inputs.ridge, baseline=baseline), leader
