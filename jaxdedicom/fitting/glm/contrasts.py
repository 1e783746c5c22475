"""The reported form of the factors' coefficients, in which each dropped level is zero.

The search moves all the levels, since holding a rare one at zero would slow every other. What the dropped ones have
taken is handed to the effects and to the other levels afterwards, by a change that moves no cell.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdedicom.core.predictors import CONSTANT, ROWS, Effects, Predictors
from jaxdedicom.core.problem import Problem
from jaxdedicom.data.storage.weighted import Block
from jaxdedicom.linalg.small import divide, eps
from jaxdedicom.linalg.solve import add, conjugate_gradients

_MOST_STEPS = 2000
_Change = tuple[Effects, Array]
"""Of the effects and levels, and of an intercept."""


def _cells(predictors: Predictors, block: Block, change: _Change) -> Array:
    moved = predictors.spread(block, change[0]) + change[1] * predictors.has_intercept
    return jnp.where(predictors.weights(block) > 0, moved, 0)


def _summed(problem: Problem, like: _Change, cells: Callable[[Block], Array]) -> _Change:
    """Sum some values over the cells of each effect and level."""

    def visit(block: Block) -> tuple[None, _Change]:
        return None, jax.linear_transpose(partial(_cells, problem.glm, block), like)(cells(block))[0]

    return problem.weighted_table.sweep(visit)[1]


def _idle_change(problem: Problem, of_dropped: _Change) -> _Change:
    """Complete a change of the dropped levels to one that moves no cell."""
    predictors = problem.glm

    def kept(change: _Change) -> _Change:
        levels = {kind: jnp.where(factor.dropped, 0, change[0][kind]) for kind, factor in predictors.factors.items()}
        return change[0] | levels, change[1]

    def products(change: _Change) -> _Change:
        return kept(_summed(problem, of_dropped, lambda block: _cells(predictors, block, change)))

    counts = kept(_summed(problem, of_dropped, lambda block: jnp.ones_like(block.W)))

    def solve(operator: Callable[[_Change], _Change], b: _Change) -> _Change:
        precision = eps(problem.total) ** 0.9
        return conjugate_gradients(
            operator, b, lambda x: jax.tree.map(divide, x, counts), precision, 0, _MOST_STEPS, True
        )

    others = lax.custom_linear_solve(lambda x: products(kept(x)), products(of_dropped), solve, symmetric=True)
    return add(of_dropped, others, -1)


def as_contrasts(problem: Problem, effects: Effects) -> tuple[Effects, Array]:
    """Return the same η with the dropped levels at zero, and what any intercept has to take up for that."""
    problem, predictors = lax.stop_gradient(problem), problem.glm
    nothing = jnp.zeros((), problem.total.dtype)
    if not predictors.factors:
        return effects, nothing
    # Shrunken effects can take only what they all share, since more would change their penalty.
    taking = {CONSTANT: effects[ROWS][..., :1, :]} if predictors.shrunk else {k: effects[k] for k in predictors.kinds}
    dropped = {kind: jnp.where(factor.dropped, effects[kind], 0) for kind, factor in predictors.factors.items()}
    change, intercept = _idle_change(problem, (jax.tree.map(jnp.zeros_like, taking) | dropped, nothing))
    if predictors.shrunk:
        change[ROWS] = change.pop(CONSTANT)
    return {kind: x - change.get(kind, 0) for kind, x in effects.items()}, -intercept
