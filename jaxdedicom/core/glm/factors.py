"""The levels of the factors in a scoring step, from which they are eliminated as the effects are.

A level may have one cell, as on the diagonal of a table of moves. That cell then holds no other parameter, however
large it is, and a step that did not know this would crawl.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdedicom.core.glm.parameters import GlmParameters, effect_name
from jaxdedicom.core.model import Parameters
from jaxdedicom.core.point import Solve
from jaxdedicom.core.problem import Problem
from jaxdedicom.data.storage.weighted import Block
from jaxdedicom.linalg.small import divide, eps


class LevelSums(NamedTuple):
    """The sums over the cells of each level of one factor. They are zeros where the factors do not count."""

    slopes: Array
    masses: Array  # Of the working weights.


def level_sums(problem: Problem, model: GlmParameters) -> dict[str, LevelSums]:
    """Return the sums for each factor."""
    predictors = problem.glm
    if not predictors.factors:
        return {}
    sums = predictors.margins(problem.weighted_table, tuple(predictors.factors), partial(model.scores, problem))
    return {kind: LevelSums(*(x * predictors.has_factors for x in sums[kind])) for kind in predictors.factors}


def with_levels_rescored(problem: Problem, model: GlmParameters) -> GlmParameters:
    """Take a scoring step in each factor's levels alone, short enough to descend.

    The term is not linear, so a step of its parameters leaves the levels a little behind. In a large cell that has a
    level to itself, that little would cost more than the step gains.
    """
    for kind in problem.glm.factors:
        step = divide(*level_sums(problem, model)[kind]).clip(-problem.glm.natural_step, problem.glm.natural_step)
        model = model.replace(**{effect_name(kind): model.effects[kind] - step})
    return model


def beyond_levels(problem: Problem, sums: dict[str, LevelSums], block: Block, weight: Array) -> Array:
    """Return what is left of each cell's working weight once its levels have followed a change in that cell."""
    left = weight
    for kind, factor in problem.glm.factors.items():
        # The floor keeps the rounding of a slope from being divided by the rounding of a weight.
        left *= jnp.maximum(1 - divide(weight, factor.spread(sums[kind].masses, block)), eps(weight) ** 0.5)
    return left


def _following(problem: Problem, model: GlmParameters, kinds: list[str], masses: Array, separate: Solve) -> Solve:
    """Let the first of some factors make up for the step of every parameter that is no level of those."""
    name, theta = effect_name(kinds[0]), model.parameters()
    leading = [each for each in theta if each not in map(effect_name, kinds)]

    def mean_predictor(parameters: Parameters) -> Array:
        def cells(block: Block) -> list[Array]:
            return [model.scores(problem, block)[1] * model.replace(**parameters).predictor(problem, block)]

        return divide(problem.glm.margins(problem.weighted_table, (kinds[0],), cells)[kinds[0]][0], masses)

    taken_up = jax.linearize(mean_predictor, {each: theta[each] for each in leading})[1]

    def follow(step: Parameters) -> Parameters:
        return step | {name: step[name] - taken_up({each: step[each] for each in leading})}

    back = jax.linear_transpose(follow, theta)
    return lambda gradient: follow(separate(back(gradient)[0]))


def with_levels_following(problem: Problem, model: GlmParameters, sums: dict[str, LevelSums], solve: Solve) -> Solve:
    """Turn a preconditioner into one whose levels make up for each step, the finest factor last."""
    kinds = sorted(sums, key=lambda kind: (len(sums[kind].masses), kind))
    for position, kind in enumerate(kinds):
        solve = _following(problem, model, kinds[position:], sums[kind].masses, solve)
    return solve
