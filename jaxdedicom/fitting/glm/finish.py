"""The reported form of a fit under a loss or with effects, and its baseline."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdedicom.core.counting import glm_counts, shiftable
from jaxdedicom.core.description import Part
from jaxdedicom.core.glm.first import with_first_baseline
from jaxdedicom.core.glm.parameters import OF_THE_LOSS, GlmParameters
from jaxdedicom.core.glm.shrinkage import (
    dispersion,
    glm_terms,
    mean_among,
    parameters_saved,
    precisions,
    shrunk_objects,
)
from jaxdedicom.core.levels import NO_LEVEL, factor_kind
from jaxdedicom.core.loop import Run
from jaxdedicom.core.loss import FittedLoss
from jaxdedicom.core.model import Model
from jaxdedicom.core.objective import criterion
from jaxdedicom.core.predictors import COLUMNS, NULL_FIT, ROWS, Effects, Predictors, combined, has_both, margin, margins
from jaxdedicom.core.problem import Problem
from jaxdedicom.core.squares.shares import Shares
from jaxdedicom.core.terms import total_value
from jaxdedicom.core.tolerance import default_tol
from jaxdedicom.data.storage.weighted import Block
from jaxdedicom.fitting.derivatives import as_minimum
from jaxdedicom.fitting.finish import Estimates, Finished, normal_log_likelihood, packed
from jaxdedicom.fitting.glm.contrasts import as_contrasts
from jaxdedicom.fitting.glm.separation import has_cell_near_bound
from jaxdedicom.fitting.glm.starts import for_given_covariates
from jaxdedicom.fitting.penalty import reported_form
from jaxdedicom.fitting.prepare import ScaledProblem
from jaxdedicom.fitting.spec import ModelSpec
from jaxdedicom.linalg.padding import without_padding
from jaxdedicom.linalg.small import add_axes, divide, eps, mm, sum_slices, swap
from jaxdedicom.losses.measurements import Squares
from jaxdedicom.results.baseline import Baseline, FittedLevels, Shrinkage, with_constant


def _live(problem: Problem) -> tuple[Array, Array]:
    """Tell which rows, and which columns, have a cell that counts. A random effect needs none in its own slice."""
    if problem.glm.shrunk:
        objects = shrunk_objects(problem)
        return objects[ROWS] > 0, objects[COLUMNS] > 0
    sums = margins(problem.weighted_table, (ROWS, COLUMNS), lambda block: [problem.glm.weights(block)])
    return sums[ROWS][0] > 0, sums[COLUMNS][0] > 0


def _centred(problem: Problem, term: Model, effects: Effects, live: tuple[Array, Array]) -> tuple[Model, Effects]:
    """Move the mean of the loadings into the effects, as far as those can take it."""
    rows, columns = (sum_slices(x) > 0 for x in (live[0], swap(live[1])))
    sides = (rows, columns) if len(term.loadings) > 1 else (rows | columns,)
    shifts, moved, unmoved = shiftable(problem, term, problem.glm.free_kinds), {}, {}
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
    return centred, {kind: x + taken.get(kind, 0) for kind, x in effects.items()}


def _first_column_and_row(term: Model) -> tuple[Array, Array]:
    U, M, V = term.factors()
    return mm(U, M, swap(V[..., :1, :])), mm(U[..., :1, :], M, swap(V))


def _levelled(problem: Problem, effects: Effects, sends: Array, receives: Array) -> Effects:
    """Make the column effects sum to zero. An object without cells gets the mean of the random effects."""
    level = divide(
        (effects[COLUMNS] * receives).sum(-1, keepdims=True), receives.sum(-1, keepdims=True, dtype=problem.total.dtype)
    )
    rows = effects[ROWS] + level
    if problem.glm.shrunk:
        rows = jnp.where(sends, rows, mean_among(rows, sends.astype(rows.dtype)))
    return effects | {ROWS: rows, COLUMNS: jnp.where(receives, effects[COLUMNS] - level, 0)}


def _with_cuts_placed(problem: Problem, model: GlmParameters, intercept: Array) -> GlmParameters:
    """Make the first cut zero where the effects can take its place. Otherwise the cuts take up the intercept."""
    loss: Any = model.loss(problem)
    shift = intercept if problem.glm.has_intercept else loss.cuts[0]
    nuisance = model.nuisance | {OF_THE_LOSS: model.nuisance[OF_THE_LOSS].at[0].add(-shift)}
    return replace(model, effects=with_constant(model.effects, -shift, loss), nuisance=nuisance)


def reported(spec: ModelSpec, problem: Problem, model: GlmParameters) -> GlmParameters:
    """Return the term in its documented form, the caller's coefficients, and column effects that sum to zero."""
    model, live, dtype = for_given_covariates(problem, model), _live(problem), problem.total.dtype
    effects, intercept = as_contrasts(problem, model.effects)
    if model.term is None:
        term = spec.blank(problem, jnp.zeros((problem.table.shape[-1], 0), dtype))
    else:
        term, effects = _centred(problem, model.term, effects, live) if spec.centres else (model.term, effects)
        term = reported_form(spec, problem, term)
    model = replace(model, term=term, effects=_levelled(problem, effects, *live) if has_both(effects) else effects)
    return _with_cuts_placed(problem, model, intercept) if problem.glm.loss.has_cuts else model


def _residual_sums(problem: Problem, model: GlmParameters) -> tuple[Array, Array]:
    """Return Pearson's statistic, and the log-likelihood of a model that fits every cell."""
    loss = model.loss(problem)

    def visit(block: Block) -> tuple[None, tuple[Array, Array]]:
        (X, W), eta = problem.glm.counted(block), model.predictor(problem, block)
        pearson = W * divide(loss.slope(X, eta) ** 2, loss.information(eta))
        return None, (pearson.sum(), jnp.where(W > 0, loss.saturated(X, W), 0).sum())

    return problem.weighted_table.sweep(visit)[1]


def _fixed_part(given: Predictors, beta: Array, effects: Effects, shape: tuple[int, ...]) -> Array | None:
    """Return offset + Σ β Z + factors in the caller's units, and NaN where one of them is not finite."""
    parts = [
        jnp.where(factor.codes == NO_LEVEL, jnp.nan, factor.spread(effects[kind]))
        for kind, factor in given.factors.items()
    ]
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


def _null_loss(problem: Problem, null: Run | None) -> Array:
    """Return the loss of the effects alone, or zero if they fit exactly and so leave nothing to explain."""
    alone = replace(problem, predictors=problem.glm.limited_to(NULL_FIT))
    if null is None:
        loss = criterion(alone).objective(with_first_baseline(alone, None))
    elif problem.glm.shrunk:
        best: Any = as_minimum(alone, null).model
        loss = best.deviance(alone)
    else:
        loss = as_minimum(alone, null).objective
    scale = problem.total + (eps(loss) if problem.glm.loss.scalable else _size_of_terms(problem))
    return jnp.where(loss <= (10 * default_tol(loss.dtype)) ** 2 * scale, 0, loss)


def _fitted_levels(problem: Problem, kind: str, values: Array) -> FittedLevels:
    predictors, factor = problem.glm, problem.glm.factors[kind]
    cells = predictors.margins(problem.weighted_table, (kind,), lambda block: [predictors.weights(block)])[kind][0]
    finite = True if predictors.pinned is None else predictors.pinned[kind] == 0
    repeats = factor.dropped & (jnp.arange(factor.size) != factor.reference)
    return FittedLevels(values, (repeats | (cells == 0)) & finite)


def _shrinkage(scaled: ScaledProblem, searched: GlmParameters) -> Shrinkage:
    precision = jnp.stack(list(precisions(searched).values()))
    variances = dispersion(scaled.original, searched) / precision * scaled.unit**2
    return Shrinkage(*(jnp.where(scaled.valid, x, jnp.nan) for x in (variances, precision * scaled.weight)))


def _adjustment(problem: Problem, model: GlmParameters) -> Array | None:
    """Return what a fitted loss adds to the counts of the parameters, less what shrinkage takes from them."""
    loss, adjustment = model.loss(problem), None
    if isinstance(loss, FittedLoss):
        adjustment = jnp.asarray(loss.counts(), problem.total.dtype)
    if problem.glm.shrunk:
        adjustment = jnp.full(2, -parameters_saved(problem, model)) + (0 if adjustment is None else adjustment)
    return adjustment


def _baseline(scaled: ScaledProblem, given: Predictors, model: GlmParameters, pearson: Array) -> Baseline:
    """Return the baseline of a reported model in the units of the data."""
    problem, unit = scaled.original, scaled.unit
    effects, basis, (sends, receives) = model.effects, problem.glm.basis, _live(problem)
    if pinned := problem.glm.pinned:
        effects = {kind: jnp.where(pinned[kind] == 0, x, pinned[kind]) for kind, x in effects.items()}
    beta, effects = jax.tree.map(lambda x: jnp.where(scaled.valid, unit * x, jnp.nan), (model.beta[:, 0], effects))
    none = jnp.zeros(beta.shape, bool)
    loss, kinds = problem.glm.reported_loss, map(factor_kind, range(len(given.factors)))
    unobserved = {kind: margin(receives if kind == COLUMNS else sends, kind) == 0 for kind in given.kinds}
    return Baseline(
        loss=given.loss if loss is None else loss.at(jnp.where(scaled.valid, model.nuisance[OF_THE_LOSS], jnp.nan)),
        effects={kind: effects[kind] for kind in given.kinds},
        levels=tuple(_fitted_levels(problem, kind, effects[kind]) for kind in kinds),
        beta=beta,
        known=_fixed_part(given, beta, effects, problem.table.shape),
        pearson=pearson * unit * scaled.weight * unit,
        origins=jnp.asarray(given.origins),
        unidentified=none if basis is None else ~basis.independent,
        separating=none,
        unobserved={
            kind: jnp.broadcast_to(x & (not given.shrunk), effects[kind].shape) for kind, x in unobserved.items()
        },
    )


def glm_fit(spec: ModelSpec, scaled: ScaledProblem, found: Run, null: Run | None, given: Predictors) -> Finished:
    """Return the fit from what the searches found."""
    problem, best = scaled.searched, as_minimum(scaled.searched, found)
    model: Any = best.model
    in_form = reported(spec, problem, model)
    loss = best.objective - total_value(glm_terms(problem), problem, model)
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
    baseline = _baseline(scaled, given, in_form, pearson)
    baseline = replace(baseline, shrinkage=_shrinkage(scaled, model)) if given.shrunk else baseline
    fit = replace(packed(scaled, best, estimates), baseline=baseline)
    counts = glm_counts(*lax.stop_gradient((problem, model.term and in_form.term)), given.has_term)
    doubtful = counts.doubtful | spec.doubts_count(problem, in_form.term, counts)
    counts = counts._replace(doubtful=doubtful, adjustment=_adjustment(*lax.stop_gradient((problem, model))))
    return Finished(fit, counts, has_cell_near_bound(problem, model))
