"""Making a problem with predictors ready for the search: pinned effects, first values, centred covariates, a scale."""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdedicom.core.constraint import FeasibleSet
from jaxdedicom.core.glm.first import with_first_baseline
from jaxdedicom.core.glm.parameters import GlmParameters
from jaxdedicom.core.objective import criterion
from jaxdedicom.core.predictors import Effects, Predictors, effect_shape, margins
from jaxdedicom.core.problem import Problem, scale_problem
from jaxdedicom.data.storage.base import Storage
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


def _with_predictors(problem: Problem, predictors: Predictors) -> tuple[Problem, GlmParameters]:
    """Return a problem under a loss, and the start of its baseline."""
    # Nothing below changes the optimum, so none of it has a derivative.
    fixed, held = lax.stop_gradient((problem, predictors))
    held = replace(held, pinned=_pinned(fixed, held), eta_unit=_eta_unit(fixed, held))
    fixed = replace(fixed, predictors=held)
    first = with_first_baseline(fixed, None)
    basis = None if held.covariates is None else covariate_basis(fixed)
    scale = _scale(fixed, replace(first, beta=first.beta[:0]))

    sums = problem.sums
    if not predictors.loss.scalable:
        # The penalties on δ and D are in units of the squares that a term would have, and η is of the order of one.
        sums = sums._replace(energy=sums.counts.sum())
    predictors = replace(predictors, basis=basis, pinned=held.pinned, eta_unit=held.eta_unit)
    return replace(problem, total=scale, weight_sums=sums, predictors=predictors), first


def unscaled_problem(
    storage: Storage, ridge: Array, constraints: tuple[FeasibleSet, ...], predictors: Predictors | None
) -> Problem:
    """Return a problem in the units of the data, under a loss if it has predictors."""
    problem = scale_problem(storage, ridge, tuple(constraint.prepare(ridge.dtype) for constraint in constraints))[0]
    return problem if predictors is None else _with_predictors(problem, predictors)[0]


def glm_problem(plan: Plan, inputs: Inputs, true_sizes: TrueSizes) -> tuple[ScaledProblem, StartSources]:
    """Return the problem with its predictors at its own scale, and the sources of the null fit."""
    predictors = inputs.predictors
    assert predictors is not None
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
