"""The values with which effects and coefficients begin."""

import jax.numpy as jnp
from jax import Array

from jaxdedicom.core.glm.parameters import OF_THE_LOSS, VARIANCES, GlmParameters
from jaxdedicom.core.loss import FittedLoss
from jaxdedicom.core.model import Model
from jaxdedicom.core.predictors import COLUMNS, CONSTANT, Effects, margins
from jaxdedicom.core.problem import Problem
from jaxdedicom.data.storage.weighted import Block
from jaxdedicom.linalg.small import divide


def _first_effects(problem: Problem) -> Effects:
    """Return the link of each margin's mean, drawn a little towards the slice's, less the mean offset."""
    predictors = problem.glm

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
    if predictors.shrunk:
        # That many cells hold as much information as a variance of one does.
        prior = divide(1, predictors.loss.information(predictors.loss.link(divide(whole, mass))))
        prior = jnp.where(prior > 0, prior, 1)
    for kind, (weight, observed, offset) in sums.items():
        level = predictors.loss.link(divide(observed + prior * divide(whole, mass), weight + prior)) - divide(
            offset, weight
        )
        levels[kind] = jnp.where(jnp.isfinite(level), level, 0)
    shared = levels[CONSTANT] if len(predictors.kinds) > 1 else 0
    return {kind: levels[kind] - (shared if kind == COLUMNS else 0) for kind in predictors.kinds}


def _first_nuisance(problem: Problem) -> dict[str, Array]:
    loss, nuisance = problem.glm.loss, {}
    if isinstance(loss, FittedLoss):
        nuisance[OF_THE_LOSS] = jnp.asarray(loss.free())
    if problem.glm.shrunk:
        nuisance[VARIANCES] = jnp.zeros(2, problem.total.dtype)
    return nuisance


def with_first_baseline(problem: Problem, term: Model | None) -> GlmParameters:
    """Return a term with effects that roughly fit the margins, and coefficients of zero."""
    beta = jnp.zeros((len(problem.glm.origins), 1), problem.total.dtype)
    levels = {kind: jnp.zeros(factor.size, beta.dtype) for kind, factor in problem.glm.factors.items()}
    return GlmParameters(term, _first_effects(problem) | levels, beta, _first_nuisance(problem))
