"""Making a problem with predictors ready for the search: pinned effects, first values, centred covariates, a scale."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdedicom.core.constraint import FeasibleSet
from jaxdedicom.core.glm.first import with_first_baseline
from jaxdedicom.core.glm.parameters import GlmParameters
from jaxdedicom.core.glm.shrinkage import effect_information
from jaxdedicom.core.levels import NO_LEVEL
from jaxdedicom.core.loss import FittedLoss
from jaxdedicom.core.objective import criterion
from jaxdedicom.core.predictors import CONSTANT, ROWS, Effects, Predictors
from jaxdedicom.core.problem import Problem, scale_problem
from jaxdedicom.core.tolerance import rounding_allowance
from jaxdedicom.data.storage.base import Storage
from jaxdedicom.data.storage.weighted import Block
from jaxdedicom.fitting.glm.basis import covariate_basis
from jaxdedicom.fitting.glm.starts import zero_term
from jaxdedicom.fitting.plan import Inputs, Plan
from jaxdedicom.fitting.prepare import ScaledProblem, scaled_problem
from jaxdedicom.fitting.starts import StartSources, sources_from
from jaxdedicom.linalg import loops
from jaxdedicom.linalg.padding import TrueSizes
from jaxdedicom.linalg.small import divide
from jaxdedicom.linalg.types import Flag
from jaxdedicom.results.baseline import PINNED

_ROUNDS = 6


def _zeros(problem: Problem, predictors: Predictors, kinds: tuple[str, ...]) -> Effects:
    return {kind: jnp.zeros(predictors.shape_of(kind, problem.table.shape), problem.total.dtype) for kind in kinds}


def _pinned(problem: Problem, predictors: Predictors, factors: tuple[str, ...]) -> Effects | None:
    """Find the effects and levels whose cells all lie on one bound. Leaving those out can do the same to others."""
    sides = zip((-1, 1), predictors.loss.bounds, predictors.loss.finite_bounds, strict=True)
    bounds = [(sign, bound) for sign, bound, is_finite in sides if is_finite]
    kinds = *predictors.free_kinds, *factors

    def pin(done: Array, pinned: Effects) -> Effects:
        def cells(block: Block) -> list[Array]:
            W = replace(predictors, pinned=pinned).weights(block)
            return [W, *(W * jnp.abs(block.X - bound) for _, bound in bounds)]

        # An effect from an earlier round is larger, so that it decides the cells that it shares with a later one.
        size, found = PINNED * 2 ** (_ROUNDS - done).astype(problem.total.dtype), dict(pinned)
        for kind, (weight, *distances) in predictors.margins(problem.weighted_table, kinds, cells).items():
            for (sign, _), distance in zip(bounds, distances, strict=True):
                found[kind] = jnp.where((weight > 0) & (distance == 0), sign * size, found[kind])
        return found

    if not (bounds and predictors.all_kinds):
        return None
    rounds = jnp.int32(_ROUNDS if len(bounds) > 1 else 1)
    found = loops.fori_loop(jnp.int32(0), rounds, pin, _zeros(problem, predictors, kinds))
    pinned = _zeros(problem, predictors, predictors.all_kinds)
    if predictors.shrunk:
        pinned[ROWS] += found.pop(CONSTANT)
    return pinned | found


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
        of_eta = first.loss(problem).information(eta) * (unit**2 + predictors.magnitude(block, eta) ** 2)
        size = block.X**2 if predictors.loss.scalable else of_eta
        return None, (predictors.weights(block) * size).sum()

    rounding = problem.weighted_table.sweep(visit)[1] * rounding_allowance(problem.total.dtype)
    return criterion(problem).objective(first) + rounding


def _is_valid(problem: Problem, predictors: Predictors) -> Array:
    """Tell whether traced cells lie in the loss's range, and the covariates, the offset and the levels are there."""
    low, high = predictors.loss.bounds

    def visit(block: Block) -> tuple[None, Array]:
        bad = ((block.W > 0) & ((low > block.X) | (high < block.X))).any()
        for Z in jax.tree.leaves((predictors.covariates, predictors.offset)):
            bad |= ~jnp.isfinite(predictors.observed(block, Z)).all()
        for factor in predictors.factors.values():
            bad |= ((block.W > 0) & (block.rows(factor.codes) == NO_LEVEL)).any()
        return None, bad.astype(jnp.int32)

    return problem.weighted_table.sweep(visit)[1] == 0


def _effects_alone(model: GlmParameters) -> GlmParameters:
    return replace(model, beta=model.beta[:0])


def _for_a_fitted_loss(storage: Storage, predictors: Predictors) -> tuple[Storage, Predictors, Flag]:
    """Return the table and the loss as they are searched, and whether the cells suit the loss."""
    if not isinstance(predictors.loss, FittedLoss):
        return storage, predictors, True
    loss, storage, suitable = predictors.loss.for_search(storage)
    return storage, replace(predictors, loss=loss.as_searched(), reported_loss=loss), suitable


def _with_predictors(problem: Problem, predictors: Predictors) -> tuple[Problem, GlmParameters]:
    """Return a problem under a loss, and the start of its baseline."""
    fixed, held = lax.stop_gradient((problem, predictors))
    predictors = replace(
        predictors,
        pinned=_pinned(fixed, held, tuple(held.factors)),
        pinned_without_factors=_pinned(fixed, held, ()) if held.factors else None,
        eta_unit=_eta_unit(fixed, held),
    )
    if predictors.shrunk:
        unfinished = replace(problem, predictors=predictors)
        information = effect_information(unfinished, _effects_alone(with_first_baseline(unfinished, None)))
        predictors = replace(predictors, effect_information=information)
    # Nothing below changes the optimum, so none of it has a derivative.
    fixed = replace(fixed, predictors=lax.stop_gradient(predictors))
    first = with_first_baseline(fixed, None)
    basis = None if held.covariates is None else covariate_basis(fixed)
    scale = _scale(fixed, _effects_alone(first))

    sums = problem.sums
    if not predictors.loss.scalable:
        # The penalties on δ and D are in units of the squares that a term would have, and η is of the order of one.
        sums = sums._replace(energy=sums.counts.sum())
    predictors = replace(predictors, basis=basis)
    return replace(problem, total=scale, weight_sums=sums, predictors=predictors), first


def unscaled_problem(
    storage: Storage, ridge: Array, constraints: tuple[FeasibleSet, ...], predictors: Predictors | None
) -> Problem:
    """Return a problem in the units of the data, under a loss if it has predictors."""
    if predictors is not None:
        storage, predictors, _ = _for_a_fitted_loss(storage, predictors)
    problem = scale_problem(storage, ridge, tuple(constraint.prepare(ridge.dtype) for constraint in constraints))[0]
    return problem if predictors is None else _with_predictors(problem, predictors)[0]


def glm_problem(plan: Plan, inputs: Inputs, true_sizes: TrueSizes) -> tuple[ScaledProblem, StartSources]:
    """Return the problem with its predictors at its own scale, and the sources of the null fit."""
    assert inputs.predictors is not None
    storage, predictors, suitable = _for_a_fitted_loss(inputs.storage, inputs.predictors)
    inputs = inputs._replace(storage=storage, usable=inputs.usable & suitable)
    scaled = scaled_problem(plan, inputs, true_sizes, normalise=predictors.loss.scalable)
    unit, offset = scaled.unit, predictors.offset
    if predictors.loss.scalable and offset is not None:
        offset = offset / unit
    predictors = replace(predictors, loss=predictors.loss.rescaled(unit), offset=offset)
    problem, first = _with_predictors(scaled.original, predictors)
    valid = scaled.valid & _is_valid(*lax.stop_gradient((problem, predictors))) & jnp.isfinite(problem.total)
    if problem.true_sizes.objects is not None:
        # With a term of zeros, the null fit of a padded problem shares the search of all fits.
        first = replace(first, term=zero_term(plan, problem))
    return scaled._replace(original=problem, valid=valid), sources_from(plan, problem, first)
