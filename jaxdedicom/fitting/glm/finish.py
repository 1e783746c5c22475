"""The reported form of a fit under a loss or with effects, and its baseline."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdedicom.core.counting import glm_counts, shiftable
from jaxdedicom.core.description import Part
from jaxdedicom.core.glm.parameters import GlmParameters
from jaxdedicom.core.model import Model
from jaxdedicom.core.objective import criterion
from jaxdedicom.core.predictors import COLUMNS, NULL_FIT, ROWS, Effects, Predictors, combined, margin, margins
from jaxdedicom.core.problem import Problem
from jaxdedicom.core.squares.shares import Shares
from jaxdedicom.core.terms import all_terms, total_value
from jaxdedicom.data.storage.weighted import Block
from jaxdedicom.fitting.derivatives import as_minimum
from jaxdedicom.fitting.finish import Estimates, Finished, normal_log_likelihood, packed
from jaxdedicom.fitting.glm.separation import has_cell_near_bound
from jaxdedicom.fitting.glm.starts import for_given_covariates
from jaxdedicom.fitting.penalty import reported_form
from jaxdedicom.fitting.plan import default_tol
from jaxdedicom.fitting.prepare import ScaledProblem
from jaxdedicom.fitting.search import Found
from jaxdedicom.fitting.spec import ModelSpec
from jaxdedicom.linalg.padding import without_padding
from jaxdedicom.linalg.small import add_axes, divide, eps, mm, sum_slices, swap
from jaxdedicom.losses.measurements import Squares
from jaxdedicom.results.baseline import Baseline


def _live(problem: Problem) -> tuple[Array, Array]:
    """Tell which rows, and which columns, have a cell that counts."""
    sums = margins(problem.weighted_table, (ROWS, COLUMNS), lambda block: [problem.glm.weights(block)])
    return sums[ROWS][0] > 0, sums[COLUMNS][0] > 0


def _centred(problem: Problem, term: Model, effects: Effects, live: tuple[Array, Array]) -> tuple[Model, Effects]:
    """Move the mean of the loadings into the effects, as far as those can take it."""
    rows, columns = (sum_slices(x) > 0 for x in (live[0], swap(live[1])))
    sides = (rows, columns) if len(term.loadings) > 1 else (rows | columns,)
    shifts, moved, unmoved = shiftable(problem, term, effects), {}, {}
    for name, side in zip(term.loadings, sides, strict=True):
        # An object without cells lies at the centre, unless a constraint or a penalty places it.
        if problem.terms or not term.constraint_on(problem, name).separable:
            side = without_padding(jnp.ones_like(side), problem.true_sizes.objects, 0, fill=False)
        A = getattr(term, name)
        mean = shifts[name] * divide((A * side).sum(0, keepdims=True), side.sum().astype(A.dtype))
        moved[name] = jnp.where(side, A - mean, 0)
        unmoved[name] = moved[name] + mean
    centred = term.replace(**moved)
    if not effects.keys() & {ROWS, COLUMNS}:
        return centred, effects
    # The two tables differ by row and column effects, which their first column and their first row show.
    rows, columns = map(jnp.subtract, _first_column_and_row(term.replace(**unmoved)), _first_column_and_row(centred))
    taken = {ROWS: rows, COLUMNS: columns - columns[..., :1] * (ROWS in effects)}
    return centred, {kind: x + taken[kind] for kind, x in effects.items()}


def _first_column_and_row(term: Model) -> tuple[Array, Array]:
    U, M, V = term.factors()
    return mm(U, M, swap(V[..., :1, :])), mm(U[..., :1, :], M, swap(V))


def reported(spec: ModelSpec, problem: Problem, model: GlmParameters) -> GlmParameters:
    """Return the term in its documented form, the caller's coefficients, and column effects that sum to zero."""
    model, live, dtype = for_given_covariates(problem, model), _live(problem), problem.total.dtype
    effects = model.effects
    if model.term is None:
        term = spec.blank(problem, jnp.zeros((problem.table.shape[-1], 0), dtype))
    else:
        term, effects = _centred(problem, model.term, effects, live) if spec.centres else (model.term, effects)
        term = reported_form(spec, problem, term)
    if len(effects) > 1:
        receiving = live[1]
        level = divide(
            (effects[COLUMNS] * receiving).sum(-1, keepdims=True), receiving.sum(-1, keepdims=True, dtype=dtype)
        )
        effects = {ROWS: effects[ROWS] + level, COLUMNS: jnp.where(receiving, effects[COLUMNS] - level, 0)}
    return GlmParameters(term, effects, model.beta)


def _residual_sums(problem: Problem, model: GlmParameters) -> tuple[Array, Array]:
    """Return Pearson's statistic, and the log-likelihood of a model that fits every cell."""
    loss = problem.glm.loss

    def visit(block: Block) -> tuple[None, tuple[Array, Array]]:
        (X, W), eta = problem.glm.counted(block), model.predictor(problem, block)
        pearson = W * divide(loss.slope(X, eta) ** 2, loss.information(eta))
        return None, (pearson.sum(), jnp.where(W > 0, loss.saturated(X, W), 0).sum())

    return problem.weighted_table.sweep(visit)[1]


def _fixed_part(given: Predictors, beta: Array, shape: tuple[int, ...]) -> Array | None:
    """Return offset + Σ β Z in the caller's units, and NaN where one of them is not finite."""
    parts = []
    if given.covariates is not None:
        # The inner choice keeps a missing value out of the derivative of β.
        finite = jnp.isfinite(given.covariates)
        parts.append(jnp.where(finite.all(0), combined(beta, jnp.where(finite, given.covariates, 0)), jnp.nan))
    if given.offset is not None:
        parts.append(add_axes(jnp.where(jnp.isfinite(given.offset), given.offset, jnp.nan), len(shape)))
    return jnp.broadcast_to(sum(parts[1:], parts[0]), shape) if parts else None


def _size_of_terms(problem: Problem) -> Array:
    """Return how large the terms are that cancel in a deviance of zero: one for each cell, or less for a tiny cell."""

    def visit(block: Block) -> tuple[None, Array]:
        X, W = problem.glm.counted(block)
        return None, jnp.minimum(W * jnp.abs(X), 1).sum()

    return problem.weighted_table.sweep(visit)[1]


def _null_loss(problem: Problem, null: Found | None) -> Array:
    """Return the loss of the effects alone, or zero if they fit exactly and so leave nothing to explain."""
    alone = replace(problem, predictors=problem.glm.limited_to(NULL_FIT))
    if null is None:
        loss = criterion(alone).objective(GlmParameters(None, {}, jnp.zeros((0, 1), problem.total.dtype)))
    else:
        loss = as_minimum(alone, null.best).objective
    scale = problem.total + (eps(loss) if problem.glm.loss.scalable else _size_of_terms(problem))
    return jnp.where(loss <= (10 * default_tol(loss.dtype)) ** 2 * scale, 0, loss)


def _baseline(scaled: ScaledProblem, given: Predictors, model: GlmParameters, pearson: Array) -> Baseline:
    """Return the baseline of a reported model in the units of the data."""
    problem, unit = scaled.original, scaled.unit
    effects, basis, (sends, receives) = model.effects, problem.glm.basis, _live(problem)
    if pinned := problem.glm.pinned:
        effects = {kind: jnp.where(pinned[kind] == 0, x, pinned[kind]) for kind, x in effects.items()}
    beta, effects = jax.tree.map(lambda x: jnp.where(scaled.valid, unit * x, jnp.nan), (model.beta[:, 0], effects))
    none = jnp.zeros(beta.shape, bool)
    return Baseline(
        loss=given.loss,
        effects=effects,
        beta=beta,
        known=_fixed_part(given, beta, problem.table.shape),
        pearson=pearson * unit * scaled.weight * unit,
        origins=jnp.asarray(given.origins),
        unidentified=none if basis is None else ~basis.independent,
        separating=none,
        unobserved={kind: margin(receives if kind == COLUMNS else sends, kind) == 0 for kind in effects},
    )


def glm_fit(spec: ModelSpec, scaled: ScaledProblem, found: Found, null: Found | None, given: Predictors) -> Finished:
    """Return the fit from what the searches found."""
    problem, best = scaled.searched, as_minimum(scaled.searched, found.best)
    model: Any = best.model
    in_form = reported(spec, problem, model)
    loss = best.objective - total_value(all_terms(problem), problem, model)
    pearson, saturated = _residual_sums(problem, model)
    normal = type(given.loss) is Squares
    estimates = Estimates(
        model=in_form.term,
        loss=jnp.maximum(loss, 0),
        total=_null_loss(problem, null),
        drift=criterion(problem).drift(model),
        log_likelihood=normal_log_likelihood(scaled, loss, Part.WHOLE) if normal else saturated - loss / 2,
        shares=Shares.unknown(loss),
    )
    fit = replace(packed(scaled, best, found.starts, estimates), baseline=_baseline(scaled, given, in_form, pearson))
    counts = glm_counts(*lax.stop_gradient((problem, model.term and in_form.term)), given.has_term)
    counts = counts._replace(doubtful=counts.doubtful | spec.doubts_count(problem, in_form.term, counts))
    return Finished(fit, counts, has_cell_near_bound(problem, model))
