"""Any loss, with effects, covariates and an offset, as a `Criterion`."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdedicom.core.criterion import Criterion
from jaxdedicom.core.curvature import fitted_squares, metric_diagonals
from jaxdedicom.core.glm.factors import with_levels_rescored
from jaxdedicom.core.glm.first import with_first_baseline
from jaxdedicom.core.glm.parameters import OF_THE_LOSS, GlmParameters, largest_row_squares
from jaxdedicom.core.glm.scoring import glm_stationarity, scored
from jaxdedicom.core.glm.shrinkage import glm_terms, shrinkage_overlap
from jaxdedicom.core.loss import FittedLoss
from jaxdedicom.core.model import Model, Parameters, runaway
from jaxdedicom.core.point import Point
from jaxdedicom.core.problem import Problem
from jaxdedicom.core.terms import total_value
from jaxdedicom.data.storage.weighted import Block
from jaxdedicom.linalg.operators import Dense
from jaxdedicom.linalg.padding import without_padding
from jaxdedicom.linalg.small import diagonal, divide, mm, swap
from jaxdedicom.linalg.types import Scalar

_FAR_TERM = 30
"""The root mean square of a row of U M V' at which a mean has long reached its bound."""


def _with_baseline(model: Model) -> GlmParameters:
    if not isinstance(model, GlmParameters):
        raise ValueError(
            "Under a loss, effects or covariates the model must be that of a method's state, which holds those too. "
            "Get one from method.init(problem, A), and change it with state.model.replace(A=..., R=...)."
        )
    return model


def _joint_overlap(problem: Problem, loss: FittedLoss, block: Block, *models: GlmParameters) -> Array:
    """Return the product of two models with the observed information at a first, in η and the loss's own parameters."""
    X, W = problem.glm.counted(block)
    at, one, other = ((model.predictor(problem, block), model.nuisance[OF_THE_LOSS]) for model in models)

    def slope(*point: Array) -> Array:
        return jax.jvp(lambda eta, free: (W * loss.at(free).deviance(X, eta)).sum() / 2, point, one)[1]

    return jax.jvp(slope, at, other)[1]


class Deviance(Criterion):
    """The weighted sum of a loss over the cells. Its models are `GlmParameters`."""

    def objective(self, model: Model) -> Array:
        problem = self.problem
        return _with_baseline(model).deviance(problem) + total_value(glm_terms(problem), problem, model)

    def evaluate(self, model: Model) -> Point:
        return scored(self.problem, _with_baseline(model))

    def as_searched(self, model: Model) -> Model:
        return model if isinstance(model, GlmParameters) else with_first_baseline(self.problem, model)

    def improved(self, model: Model) -> Model:
        return with_levels_rescored(self.problem, _with_baseline(model))

    def filled(self, model: Model) -> Problem:
        # Each cell of the term takes a step down its own slope, as long as the steepest cell's curvature allows.
        problem, whole = self.problem, _with_baseline(model)

        def visit(block: Block) -> tuple[tuple[Array, Array], None]:
            slopes, curvatures = whole.scores(problem, block)
            return (slopes, curvatures.max(-1, keepdims=True)), None

        (slopes, curvatures), (U, M, V) = problem.weighted_table.sweep(visit)[0], model.real_factors(problem)
        term = mm(U, M, swap(V))
        cells = term - divide(slopes + problem.ridge * term, curvatures.max() + problem.ridge)
        return Problem(Dense(cells), (cells**2).sum(), jnp.zeros_like(problem.ridge), problem.constraints)

    def stationarity(self, model: Model, objective: Array, gradient: Parameters) -> Array:
        point = self.evaluate(model)
        return glm_stationarity(self.problem, point, point.followable(gradient))

    def sized_names(self, model: Model) -> list[str]:
        # An effect or a coefficient has no size of its own: it may well pass through zero.
        return [name for name in model.parameters() if name not in model.linear]

    def entry_curvatures(self, model: Model) -> Parameters:
        point, sizes = self.evaluate(model), self.problem.true_sizes
        curvatures = {}
        for name, blocks in point.curvature.items():
            # One unit for all rows keeps a subspace constraint a projection.
            rows = diagonal(blocks)
            if name in model.loadings:
                rows = without_padding(rows, sizes.objects, 0) * (len(rows) / sizes.n_objects(rows))
            curvatures[name] = rows.mean(0).reshape(1, *getattr(model, name).shape[1:])
        return curvatures | metric_diagonals(point.metric, model.parameters())

    def overgrowth(self, model: Model) -> Scalar:
        problem, (U, M, V) = self.problem, model.real_factors(self.problem)
        if problem.glm.loss.scalable:
            return divide(fitted_squares(U, M, V) * problem.sums.observed, runaway(U) * problem.energy)
        largest = jnp.maximum(largest_row_squares(U, M, V), largest_row_squares(V, swap(M), U))
        far = _FAR_TERM * problem.glm.natural_step
        return (largest / problem.true_sizes.n_objects(U) / far**2) ** 2

    def weighted_overlap(self, at: Any, one: Any, other: Any) -> Array:
        problem, predictors = self.problem, self.problem.glm

        def visit(block: Block) -> tuple[None, Array]:
            if isinstance(predictors.loss, FittedLoss):
                return None, _joint_overlap(problem, predictors.loss, block, at, one, other)
            weight = predictors.weights(block) * predictors.loss.information(at.predictor(problem, block))
            return None, (weight * one.predictor(problem, block) * other.predictor(problem, block)).sum()

        of_cells = problem.weighted_table.sweep(visit)[1]
        return of_cells + shrinkage_overlap(problem, at, one, other) if predictors.shrunk else of_cells

    def curvature_share(self, model: Any) -> Scalar:
        problem, predictors = self.problem, self.problem.glm
        if not predictors.loss.scalable:
            return 1

        def visit(block: Block) -> tuple[None, tuple[Array, Array]]:
            (X, W), eta = predictors.counted(block), model.predictor(problem, block)
            curvature = jax.jvp(partial(predictors.loss.slope, X), (eta,), (jnp.ones_like(eta),))[1]
            return None, ((W * curvature).sum(), W.sum())

        return jnp.divide(*problem.weighted_table.sweep(visit)[1])
