"""Starts under any loss: those of weighted least squares, on the residuals of the baseline."""

import math
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxdedicom.core.glm.factors import beyond_levels, level_sums
from jaxdedicom.core.glm.parameters import VARIANCES, GlmParameters, largest_row_squares
from jaxdedicom.core.model import Model
from jaxdedicom.core.predictors import Effects, combined
from jaxdedicom.core.problem import Problem
from jaxdedicom.core.squares.regression import regressed
from jaxdedicom.data.storage.weighted import Block
from jaxdedicom.fitting.plan import Effort, Plan
from jaxdedicom.fitting.prepare import ScaledProblem, given_in_units
from jaxdedicom.fitting.starts import Draw, StartSources, given_start, sources_from, sources_to_draw, squares_draw
from jaxdedicom.linalg.padding import without_padding
from jaxdedicom.linalg.small import divide, hashed_uniform, root
from jaxdedicom.linalg.solve import choose
from jaxdedicom.results.baseline import is_infinite

_SHRINKAGE = 0.05
"""A ridge on the starts, which keeps cells of little weight from getting a huge η."""
_LARGEST_ROW = 2
"""The most that the root mean square of a row of the term may be at the start, unless η has the table's units."""


def zero_term(plan: Plan, problem: Problem) -> Model:
    """Return the term whose loadings and relations are all zero."""
    return plan.spec.blank(problem, jnp.zeros((problem.table.shape[-1], plan.rank), problem.total.dtype))


def for_given_covariates(problem: Problem, model: GlmParameters) -> GlmParameters:
    """Return the effects and coefficients that go with the covariates themselves, and not with their basis."""
    basis = problem.glm.basis
    if basis is None:
        return model
    beta = basis.coefficients(model.beta)
    effects = {kind: x - combined(beta, basis.centres[kind]) for kind, x in model.effects.items()}
    return replace(model, effects=effects, beta=beta)


def _for_the_basis(problem: Problem, model: GlmParameters) -> GlmParameters:
    """Undo `for_given_covariates`."""
    basis = problem.glm.basis
    if basis is None:
        return model
    beta = basis.of_combinations(model.beta)
    effects = {kind: x + combined(basis.coefficients(beta), basis.centres[kind]) for kind, x in model.effects.items()}
    return replace(model, effects=effects, beta=beta)


def earlier_fit_in_units(plan: Plan, scaled: ScaledProblem, given: GlmParameters, fallback: Effects) -> GlmParameters:
    """Return an earlier fit's parameters as the search holds them. Effects that were infinite take the fallback."""
    problem, unit = scaled.original, scaled.unit
    term = given_in_units(plan, scaled, given.term) if plan.rank else None
    effects = {kind: x / unit for kind, x in given.effects.items()}
    nuisance = dict(given.nuisance)
    if VARIANCES in nuisance:
        nuisance[VARIANCES] += jnp.log(scaled.weight)
    model = _for_the_basis(problem, GlmParameters(term, effects, given.beta / unit, nuisance))
    infinite = {kind: is_infinite(x, problem.glm.loss) for kind, x in given.effects.items()}
    effects = {kind: jnp.where(infinite[kind], fallback[kind], x) for kind, x in model.effects.items()}
    return replace(model, effects=effects)


def _linearised(problem: Problem, baseline: GlmParameters) -> Problem:
    """Return the weighted least-squares problem whose best term is one scoring step from the baseline."""
    predictors, loss, true_sizes = problem.glm, baseline.loss(problem), problem.true_sizes
    levels = level_sums(problem, baseline)

    def weight(block: Block) -> Array:
        return beyond_levels(problem, levels, block, baseline.scores(problem, block)[1])

    mass = problem.weighted_table.sweep(lambda block: (None, weight(block).sum()))[1]
    n_cells = float(math.prod(problem.table.shape[:-2])) * true_sizes.n_objects(problem.sums.weights[0]) ** 2

    def cells(block: Block) -> tuple[Array, Array]:
        X, eta = predictors.counted(block)[0], baseline.predictor(problem, block)
        # To first order this is the working residual, but it is finite at a bound and mild for a large count.
        residual, W = 2 * (loss.link((X + loss.mean(eta)) / 2) - eta), divide(weight(block), mass / n_cells)
        usable = (W > 0) & jnp.isfinite(residual)
        return jnp.where(usable, residual, 0), jnp.where(usable, W, 0)

    table = problem.weighted_table.derived(cells)
    squares, sums = table.weight_totals(true_sizes)
    ridge = jnp.full_like(squares, _SHRINKAGE)
    return Problem(table, squares, ridge, problem.constraints, weight_sums=sums, true_sizes=true_sizes)


def _with_drawn_signs(problem: Problem, term: Any, seed: Array) -> Model:
    """Give each dimension a relation with itself of a drawn sign, which a fit seldom changes afterwards."""
    draws = hashed_uniform((len(term.R) + 1,), term.R.dtype, seed)
    # The chance of a minus is drawn too, so that at any rank many starts have only one sign, as best fits often do.
    signs = without_padding(jnp.where(draws[1:] < 1.5 * draws[0] - 0.3, -1, 1), problem.true_sizes.dimensions)
    strength = root((term.R**2).sum() / problem.true_sizes.n_dimensions(term.R))
    return term.replace(R=jnp.diag(signs * strength))


def _moderated(problem: Problem, term: Model) -> Model:
    """Shrink a term that would begin with a mean near its bound."""
    if problem.glm.loss.scalable:
        return term
    U, M, V = term.real_factors(problem)
    size = root(largest_row_squares(U, M, V) / problem.true_sizes.n_objects(U))
    return term.scaled(jnp.minimum(1, _LARGEST_ROW * problem.glm.natural_step / size))


def glm_sources(
    plan: Plan, scaled: ScaledProblem, effort: Effort, given: Model | Array | None, baseline: GlmParameters
) -> StartSources:
    """Return the sources of a search that begins from an earlier fit, or else around the fitted baseline."""
    problem, baseline = scaled.searched, replace(baseline, term=None)
    if isinstance(given, GlmParameters):
        # What the earlier fit did not have is as the null fit leaves it.
        model = earlier_fit_in_units(plan, scaled, given, baseline.effects)
        model = replace(model, nuisance=baseline.nuisance | model.nuisance)
        return sources_from(plan, problem, given_start(plan, problem, model))
    linearised = _linearised(problem, baseline)
    if given is not None:
        term = regressed(linearised, given_start(plan, linearised, given_in_units(plan, scaled, given)))
        return sources_from(plan, problem, replace(baseline, term=_moderated(problem, term)))
    rational = plan.spec.rational
    if len(problem.table.shape) == 2:
        # Beside effects the best fit mostly has like objects attract, and a fit keeps the signs of its start.
        rational = tuple(sorted(rational, key=lambda kind: kind != "positive"))
    sources = sources_to_draw(plan, linearised, effort, rational)
    return sources._replace(given=replace(baseline, term=sources.given))


def glm_draw(plan: Plan, problem: Problem, sources: StartSources, effort: Effort, seed: Array) -> Draw:
    """Return what draws starts around the baseline that the sources hold."""
    assert isinstance(sources.given, GlmParameters)
    baseline = replace(sources.given, term=None)

    def draw(i: Array, best: Array) -> Model:
        linearised = _linearised(problem, baseline)
        term = regressed(linearised, squares_draw(plan, linearised, sources, effort, seed)(i, best))
        if term.is_plain and len(term.loadings) == 1 and term.table_ndim() == 2:
            random = (i >= effort.n_rational) & ~effort.is_variation(i)
            term = choose(random, _with_drawn_signs(problem, term, seed + i), term)
        return replace(baseline, term=_moderated(problem, term))

    return draw
