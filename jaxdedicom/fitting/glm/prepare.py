"""Making a problem with predictors ready for the search: pinned effects, first values, centred covariates, a scale."""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdedicom.core.glm.parameters import GlmParameters
from jaxdedicom.core.objective import criterion
from jaxdedicom.core.predictors import COLUMNS, CONSTANT, Effects, Predictors, effect_shape, margins
from jaxdedicom.core.problem import Problem
from jaxdedicom.data.storage.weighted import Block
from jaxdedicom.fitting.glm.basis import covariate_basis
from jaxdedicom.fitting.glm.starts import zero_term
from jaxdedicom.fitting.plan import Inputs, Plan, default_tol
from jaxdedicom.fitting.prepare import ScaledProblem, scaled_problem
from jaxdedicom.fitting.starts import StartSources, sources_from
from jaxdedicom.linalg import loops
from jaxdedicom.linalg.padding import TrueSizes
from jaxdedicom.linalg.small import divide, eps
from jaxdedicom.results.baseline import PINNED

_ROUNDS = 6


def _zeros(problem: Problem, kinds: tuple[str, ...]) -> Effects:
    *slices, n, _ = problem.table.shape
    return {kind: jnp.zeros((*slices, *effect_shape(kind, n)), problem.total.dtype) for kind in kinds}


def _pinned(problem: Problem, predictors: Predictors) -> Effects | None:
    """Find the effects whose cells all lie on one bound. Leaving those out can do the same to others."""
    bounds = [
        (sign, bound) for sign, bound in zip((-1, 1), predictors.loss.bounds, strict=True) if math.isfinite(bound)
    ]

    def pin(done: Array, pinned: Effects) -> Effects:
        def cells(block: Block) -> list[Array]:
            W = replace(predictors, pinned=pinned).weights(block)
            return [W, *(W * jnp.abs(block.X - bound) for _, bound in bounds)]

        # An effect from an earlier round is larger, so that it decides the cells that it shares with a later one.
        size, found = PINNED * 2 ** (_ROUNDS - done).astype(problem.total.dtype), dict(pinned)
        for kind, (weight, *distances) in margins(problem.weighted_table, predictors.kinds, cells).items():
            for (sign, _), distance in zip(bounds, distances, strict=True):
                found[kind] = jnp.where((weight > 0) & (distance == 0), sign * size, found[kind])
        return found

    if not (bounds and predictors.kinds):
        return None
    return loops.fori_loop(
        jnp.int32(0), jnp.int32(_ROUNDS if len(bounds) > 1 else 1), pin, _zeros(problem, predictors.kinds)
    )


def _first_effects(problem: Problem, predictors: Predictors) -> Effects:
    """Return the link of each margin's mean, drawn a little towards the slice's, less the mean offset."""

    def cells(block: Block) -> list[Array]:
        W = predictors.weights(block)
        return [
            W,
            W * block.X,
            0 * W if predictors.offset is None else W * predictors.observed(block, predictors.offset),
        ]

    sums = margins(problem.weighted_table, tuple(dict.fromkeys((*predictors.kinds, CONSTANT))), cells)
    (mass, whole, _), levels = sums[CONSTANT], {}
    prior = mass / problem.true_sizes.n_objects(problem.sums.weights[0]) ** 2
    for kind, (weight, observed, offset) in sums.items():
        level = predictors.loss.link(divide(observed + prior * divide(whole, mass), weight + prior)) - divide(
            offset, weight
        )
        levels[kind] = jnp.where(jnp.isfinite(level), level, 0)
    shared = levels[CONSTANT] if len(predictors.kinds) > 1 else 0
    return {kind: levels[kind] - (shared if kind == COLUMNS else 0) for kind in predictors.kinds}


def _eta_unit(problem: Problem, predictors: Predictors) -> Array | None:
    """Return the change of η that changes a typical cell by its own size, for a link that may have any units."""
    loss = predictors.loss
    if loss.scalable or loss.is_bounded:
        return None

    def visit(block: Block) -> tuple[None, Array]:
        eta = loss.link(block.X)
        step = block.X / jax.jvp(loss.mean, (eta,), (jnp.ones_like(eta),))[1]
        usable = (block.W > 0) & jnp.isfinite(step)
        return None, jnp.stack([jnp.where(usable, jnp.abs(step), 0).sum(), usable.sum(dtype=step.dtype)])

    unit = divide(*problem.weighted_table.sweep(visit)[1])
    return jnp.where(unit > 0, unit, 1)


def _scale(problem: Problem, first: GlmParameters) -> Array:
    """Return the first deviance, plus enough that the rounding of η stays below the default tolerance."""
    predictors, unit = problem.glm, problem.glm.natural_step

    def visit(block: Block) -> tuple[None, Array]:
        eta = first.predictor(problem, block)
        of_eta = predictors.loss.information(eta) * (unit**2 + predictors.magnitude(block, eta) ** 2)
        size = block.X**2 if predictors.loss.scalable else of_eta
        return None, (predictors.weights(block) * size).sum()

    rounding = (
        problem.weighted_table.sweep(visit)[1] * (10 * eps(problem.total) / default_tol(problem.total.dtype)) ** 2
    )
    return criterion(problem).objective(first) + rounding


def _is_valid(problem: Problem, predictors: Predictors) -> Array:
    """Tell whether traced cells lie in the loss's range, and the covariates and the offset are finite there."""
    low, high = predictors.loss.bounds

    def visit(block: Block) -> tuple[None, Array]:
        bad = ((block.W > 0) & ((low > block.X) | (high < block.X))).any()
        for Z in jax.tree.leaves((predictors.covariates, predictors.offset)):
            bad |= ~jnp.isfinite(predictors.observed(block, Z)).all()
        return None, bad.astype(jnp.int32)

    return problem.weighted_table.sweep(visit)[1] == 0


def glm_problem(plan: Plan, inputs: Inputs, true_sizes: TrueSizes) -> tuple[ScaledProblem, StartSources]:
    """Return the problem with its predictors at its own scale, and the start of its baseline."""
    predictors = inputs.predictors
    assert predictors is not None
    scaled = scaled_problem(plan, inputs, true_sizes, normalise=predictors.loss.scalable)
    problem, unit, offset = scaled.original, scaled.unit, predictors.offset
    if predictors.loss.scalable and offset is not None:
        offset = offset / unit
    predictors = replace(predictors, loss=predictors.loss.rescaled(unit), offset=offset)

    # Nothing below changes the optimum, so none of it has a derivative.
    fixed, held = lax.stop_gradient((problem, predictors))
    held = replace(held, pinned=_pinned(fixed, held), eta_unit=_eta_unit(fixed, held))
    fixed = replace(fixed, predictors=held)
    first = GlmParameters(None, _first_effects(fixed, held), jnp.zeros((0, 1), unit.dtype))
    basis = None if held.covariates is None else covariate_basis(fixed)
    scale = _scale(fixed, first)

    sums = problem.sums
    if not predictors.loss.scalable:
        # The penalties on δ and D are in units of the squares that a term would have, and η is of the order of one.
        sums = sums._replace(energy=sums.counts.sum())
    predictors = replace(predictors, basis=basis, pinned=held.pinned, eta_unit=held.eta_unit)
    problem = replace(problem, total=scale, weight_sums=sums, predictors=predictors)
    valid = scaled.valid & _is_valid(fixed, held) & jnp.isfinite(scale)
    return scaled._replace(original=problem, valid=valid), _baseline_sources(plan, problem, first)


def _baseline_sources(plan: Plan, problem: Problem, first: GlmParameters) -> StartSources:
    """Return the start of the null fit. In a padded problem it has a term of zeros, to share the search of all fits."""
    covariates, dtype = problem.glm.covariates, problem.total.dtype
    first = replace(first, beta=jnp.zeros((0 if covariates is None else len(covariates), 1), dtype))
    if problem.true_sizes.objects is not None:
        first = replace(first, term=zero_term(plan, problem))
    return sources_from(plan, problem, first)
