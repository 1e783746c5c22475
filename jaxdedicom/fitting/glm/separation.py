"""Telling whether a likelihood has its maximum at infinity."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdedicom.core.glm.parameters import GlmParameters
from jaxdedicom.core.objective import criterion
from jaxdedicom.core.problem import Problem
from jaxdedicom.data.storage.weighted import Block
from jaxdedicom.linalg import loops
from jaxdedicom.linalg.small import eps
from jaxdedicom.linalg.solve import conjugate_gradients
from jaxdedicom.losses.measurements import Squares

_NEARLY_EXACT = 0.03
"""The information below which a cell on a bound may be on its way there."""


def _wanted(problem: Problem, model: GlmParameters, block: Block) -> Array:
    """Return 1 or -1 in the cells that lie on a bound and are fitted nearly exactly, towards that bound."""
    predictors, (low, high) = problem.glm, problem.glm.loss.bounds
    outward = jnp.where(high <= block.X, 1, 0) - (low >= block.X)
    close = predictors.loss.information(model.predictor(problem, block)) < _NEARLY_EXACT
    return jnp.where(close & (predictors.weights(block) > 0), outward, 0).astype(block.X.dtype)


def _largest(problem: Problem, cells: Callable[[Block], Array]) -> Array:
    return problem.weighted_table.sweep(lambda block: (cells(block).max(-1, keepdims=True), None))[0].max()


def has_cell_near_bound(problem: Problem, model: GlmParameters) -> Array | None:
    """Tell whether `separated` has anything to look at; None for a loss without bounds."""
    if not np.isfinite(problem.glm.loss.bounds).any():
        return None
    problem, model = lax.stop_gradient((problem, model))
    return _largest(problem, lambda block: jnp.abs(_wanted(problem, model, block))) > 0


def separated(problem: Problem, model: GlmParameters) -> Array:
    """Tell whether some change takes nearly exact cells on towards their bound, and moves no other cell.

    The deviance is then flat to rounding, so no gradient shows it. The change is sought by a regression in which
    those cells ask for a step of one, and the others insist on none.
    """
    problem, model = lax.stop_gradient((problem, model))
    predictors, wanted = problem.glm, partial(_wanted, problem, model)

    def request(block: Block) -> tuple[Array, Array]:
        weight = jnp.where(wanted(block) == 0, 1, eps(block.X) ** 0.45) * (predictors.weights(block) > 0)
        return model.predictor(problem, block) - wanted(block), weight.astype(block.X.dtype)

    def granted() -> Array:
        table = problem.weighted_table.derived(request)
        regression = criterion(replace(problem, table=table, predictors=replace(predictors, loss=Squares())))
        point, theta = regression.evaluate(model), model.parameters()
        assert point.solve is not None
        step = conjugate_gradients(regression.information(model), point.gradient, point.solve, 1e-3, 0, 80)

        def outward(block: Block) -> Array:
            change = jax.jvp(lambda moved: model.replace(**moved).predictor(problem, block), (theta,), (step,))[1]
            return change * wanted(block)

        return (_largest(problem, outward) > 0.5) & (_largest(problem, lambda block: -outward(block)) < 0.1)

    near_bound = has_cell_near_bound(problem, model)
    assert near_bound is not None
    return loops.cond(near_bound, granted, lambda: jnp.asarray(False))
