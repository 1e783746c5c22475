"""Making a problem with predictors ready for the search: pinned effects, first values, centred covariates, a scale."""

import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdedicom.core.glm.parameters import GlmParameters
from jaxdedicom.core.objective import deviance
from jaxdedicom.core.predictors import COLUMNS, CONSTANT, ROWS, Effects, Predictors, margins, spread_over
from jaxdedicom.core.problem import Problem
from jaxdedicom.data.storage.weighted import Block
from jaxdedicom.fitting.options import default_tol
from jaxdedicom.linalg import loops
from jaxdedicom.linalg.small import divide, eps
from jaxdedicom.results.baseline import PINNED

_ROUNDS = 6


def _zeros(problem: Problem, kinds: tuple[str, ...]) -> Effects:
    *slices, n, _ = problem.table.shape
    return {
        kind: jnp.zeros((*slices, n if kind == ROWS else 1, n if kind == COLUMNS else 1), problem.total.dtype)
        for kind in kinds
    }


def _pinned(problem: Problem, known: Predictors) -> Effects | None:
    """Find the effects whose cells all lie on one bound. Leaving those out can do the same to others."""
    bounds = [(sign, bound) for sign, bound in zip((-1, 1), known.loss.bounds, strict=True) if math.isfinite(bound)]

    def pin(done: Array, pinned: Effects) -> Effects:
        def cells(block: Block) -> list[Array]:
            W = replace(known, pinned=pinned).weights(block)
            return [W, *(W * jnp.abs(block.X - bound) for _, bound in bounds)]

        # An effect from an earlier round is larger, so that it decides the cells that it shares with a later one.
        size, found = PINNED * 2 ** (_ROUNDS - done).astype(problem.total.dtype), dict(pinned)
        for kind, (weight, *distances) in margins(problem.weighted_table, known.kinds, cells).items():
            for (sign, _), distance in zip(bounds, distances, strict=True):
                found[kind] = jnp.where((weight > 0) & (distance == 0), sign * size, found[kind])
        return found

    if not (bounds and known.kinds):
        return None
    return loops.fori_loop(
        jnp.int32(0), jnp.int32(_ROUNDS if len(bounds) > 1 else 1), pin, _zeros(problem, known.kinds)
    )


def _first_effects(problem: Problem, known: Predictors) -> Effects:
    """Return the link of each margin's mean, drawn a little towards the slice's, less the mean offset."""

    def cells(block: Block) -> list[Array]:
        W = known.weights(block)
        return [W, W * block.X, 0 * W if known.offset is None else W * known.observed(block, known.offset)]

    sums = margins(problem.weighted_table, tuple(dict.fromkeys((*known.kinds, CONSTANT))), cells)
    (mass, whole, _), levels = sums[CONSTANT], {}
    prior = mass / problem.table.shape[-1] ** 2
    for kind, (weight, observed, offset) in sums.items():
        level = known.loss.link(divide(observed + prior * divide(whole, mass), weight + prior)) - divide(offset, weight)
        levels[kind] = jnp.where(jnp.isfinite(level), level, 0)
    shared = levels[CONSTANT] if len(known.kinds) > 1 else 0
    return {kind: levels[kind] - (shared if kind == COLUMNS else 0) for kind in known.kinds}


def _centre(problem: Problem, first: GlmParameters, Z: Array) -> Effects:
    """Return roughly the effects that fit a covariate under the first working weights."""
    known = problem.known

    def sweep(_: Array, centre: Effects) -> Effects:
        for kind in known.kinds:

            def cells(block: Block, centre: Effects = centre) -> list[Array]:
                W = known.weights(block) * known.loss.information(first.predictor(problem, block))
                return [W * (known.observed(block, Z) - spread_over(block, centre)), W]

            centre = centre | {kind: centre[kind] + divide(*margins(problem.weighted_table, (kind,), cells)[kind])}
        return centre

    return loops.fori_loop(0, 3, sweep, _zeros(problem, known.kinds))


def _scale(problem: Problem, first: GlmParameters) -> Array:
    """Return the first deviance, plus enough that the rounding of η stays below the default tolerance."""
    known = problem.known

    def visit(block: Block) -> tuple[None, Array]:
        eta = first.predictor(problem, block)
        size = block.X**2 if known.loss.scalable else known.loss.information(eta) * (1 + eta**2)
        return None, (known.weights(block) * size).sum()

    rounding = (
        problem.weighted_table.sweep(visit)[1] * (10 * eps(problem.total) / default_tol(problem.total.dtype)) ** 2
    )
    return deviance(problem, first) + rounding


def _is_valid(problem: Problem, known: Predictors) -> Array:
    """Tell whether traced cells lie in the loss's range, and the covariates and the offset are finite there."""
    low, high = known.loss.bounds

    def visit(block: Block) -> tuple[None, Array]:
        bad = (block.W > 0) & ((low > block.X) | (high < block.X))
        for Z in jax.tree.leaves((known.covariates, known.offset)):
            bad |= ~jnp.isfinite(known.observed(block, Z))
        return None, bad.any().astype(jnp.int32)

    return problem.weighted_table.sweep(visit)[1] == 0


def with_predictors(problem: Problem, known: Predictors, unit: Array) -> tuple[Problem, GlmParameters, Array]:
    """Return the problem with its predictors at its own scale, the effects to begin with, and whether it is valid."""
    offset = known.offset / unit if known.loss.scalable and known.offset is not None else known.offset
    known = replace(known, loss=known.loss.rescaled(unit), offset=offset)
    fixed, bare = lax.stop_gradient((problem, replace(known, covariates=())))
    bare = replace(bare, pinned=_pinned(fixed, bare))
    fixed = replace(fixed, predictors=bare)
    first = GlmParameters(None, _first_effects(fixed, bare), jnp.zeros((0, 1), unit.dtype))
    centres = tuple(_centre(fixed, first, lax.stop_gradient(Z)) for Z in known.covariates)
    weight_sums: Any = problem.weight_sums
    # The penalties on δ and D are in units of the squares that a term would have, and η is of the order of one.
    weight_sums = weight_sums if known.loss.scalable else weight_sums._replace(energy=weight_sums.counts.sum())
    scale, predictors = _scale(fixed, first), replace(known, centres=centres, pinned=bare.pinned)
    valid = _is_valid(fixed, known) & jnp.isfinite(scale)
    return replace(problem, total=scale, weight_sums=weight_sums, predictors=predictors), first, valid
