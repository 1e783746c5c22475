"""Telling whether a likelihood has its maximum at infinity."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdedicom.core.glm.parameters import GlmParameters
from jaxdedicom.core.glm.scoring import information, scored
from jaxdedicom.core.problem import Problem
from jaxdedicom.data.storage.weighted import Block
from jaxdedicom.linalg import loops
from jaxdedicom.linalg.small import eps
from jaxdedicom.linalg.solve import conjugate_gradients
from jaxdedicom.losses.measurements import Squares

_NEARLY_EXACT = 0.03
"""The information below which a cell on a bound may be on its way there."""


def separated(problem: Problem, model: GlmParameters) -> Array:
    """Tell whether some change takes nearly exact cells on towards their bound, and moves no other cell.

    The deviance is then flat to rounding, so no gradient shows it. The change is sought by a regression in which
    those cells ask for a step of one, and the others insist on none.
    """
    problem, model = lax.stop_gradient((problem, model))
    known = problem.known
    (low, high), table = known.loss.bounds, problem.weighted_table

    def wanted(block: Block) -> Array:
        outward = jnp.where(high <= block.X, 1, 0) - (low >= block.X)
        close = (known.weights(block) > 0) & (known.loss.information(model.predictor(problem, block)) < _NEARLY_EXACT)
        return jnp.where(close, outward, 0).astype(block.X.dtype)

    def largest(cells: Callable[[Block], Array]) -> Array:
        return table.sweep(lambda block: (cells(block).max(-1, keepdims=True), None))[0].max()

    def request(block: Block) -> tuple[Array, Array]:
        weight = jnp.where(wanted(block) == 0, 1, eps(block.X) ** 0.45) * (known.weights(block) > 0)
        return model.predictor(problem, block) - wanted(block), weight.astype(block.X.dtype)

    def granted() -> Array:
        regression = replace(problem, table=table.derived(request), predictors=replace(known, loss=Squares()))
        point, theta = scored(regression, model), model.parameters()
        step = conjugate_gradients(information(regression, model), point.gradient, point.solve, 1e-3, 0, 80)

        def outward(block: Block) -> Array:
            change = jax.jvp(lambda own: model.replace(**own).predictor(problem, block), (theta,), (step,))[1]
            return change * wanted(block)

        return (largest(outward) > 0.5) & (largest(lambda block: -outward(block)) < 0.1)

    return loops.cond(largest(lambda block: jnp.abs(wanted(block))) > 0, granted, lambda: jnp.asarray(False))
