"""Plain least squares as a `Criterion`."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxdedicom.core.criterion import Criterion
from jaxdedicom.core.curvature import fitted_squares, metric_diagonals, overlap
from jaxdedicom.core.description import UpdateKind
from jaxdedicom.core.model import Model, Parameters, runaway
from jaxdedicom.core.point import Point
from jaxdedicom.core.problem import Problem
from jaxdedicom.core.squares.loss import misfit, penalised_misfit
from jaxdedicom.core.squares.normal import evaluate_as_given
from jaxdedicom.core.squares.regression import regressed
from jaxdedicom.core.squares.stationarity import stationarity
from jaxdedicom.core.terms import total_value
from jaxdedicom.data.storage.weighted import Block
from jaxdedicom.linalg import loops
from jaxdedicom.linalg.small import divide, eps, gram, mm, sum_slices, swap
from jaxdedicom.linalg.types import Scalar


class LeastSquares(Criterion):
    """Σ w (x - x̂)², with x̂ = U M V'."""

    def objective(self, model: Model, by_cells: bool = False) -> Array:
        return penalised_misfit(self.problem, model, by_cells) + total_value(self.problem.terms, self.problem, model)

    def precise_objective(self, model: Model, rough: Array) -> Array:
        problem = self.problem
        if (problem.explicit and not problem.complete) or not problem.table.gives_columns:
            return rough
        # A pass over a large table waits until a quarter of the digits are at stake.
        close = rough < (0.1 if problem.explicit else eps(rough) ** 0.25) * problem.total
        return loops.cond(close, partial(self.objective, model, by_cells=True), lambda: rough)

    def evaluate(self, model: Model) -> Point:
        return evaluate_as_given(self.problem, model)

    def stationarity(self, model: Model, objective: Array, gradient: Parameters) -> Array:
        problem, (U, M, V) = self.problem, model.real_factors(self.problem)
        fitted = fitted_squares(U, M, V)
        if not problem.complete:
            # The cross terms cancel between M and -M, which leaves the weighted squares of the table and of the fit.
            seen = model.problem_for_factors(problem)
            both = (misfit(seen, U, M, V) + misfit(seen, U, -M, V)) / 2
            fitted = both - seen.total + problem.ridge * fitted
        if problem.constraint.by_projection:
            gradient = self.evaluate(model).followable(gradient)
        loss = objective - total_value(problem.terms, problem, model)
        return stationarity(problem, model, gradient, (loss, fitted), (gram(U), gram(V)))

    def with_regression(self, model: Model) -> Model:
        model = regressed(self.problem, model)
        bounded = [name for name in model.linear if name not in self.regressed_names(model)]
        return model.replace(**{k: model.constraint_on(self.problem, k).project(getattr(model, k)) for k in bounded})

    def filled(self, model: Model) -> Problem:
        return self.problem.imputed(*model.reconstruction_factors())

    def regressed_names(self, model: Model) -> list[str]:
        if self.problem.terms:  # A regression would not heed them.
            return []
        constraint_on = partial(model.constraint_on, self.problem)
        return [name for name in model.linear if UpdateKind.REGRESSION in constraint_on(name).kept_by]

    def sized_names(self, model: Model) -> list[str]:
        return [name for name in model.parameters() if name not in self.regressed_names(model)]

    def entry_curvatures(self, model: Model) -> Parameters:
        U, _, V = model.real_factors(self.problem)
        return metric_diagonals(model.metric(sum_slices(gram(U)), sum_slices(gram(V))), model.parameters())

    def overgrowth(self, model: Model) -> Scalar:
        if self.problem.complete:
            return 0
        seen = model.problem_for_factors(self.problem)
        expected = seen.energy if seen.weight_sums is None else seen.energy / seen.weight_sums.observed
        return divide(fitted_squares(*model.real_factors(self.problem)), runaway(self.problem.total) * expected)

    def weighted_overlap(self, at: Model, one: Model, other: Model) -> Array:
        (U, M, V), (P, N, Q) = one.real_factors(self.problem), other.real_factors(self.problem)

        def visit(block: Block) -> tuple[None, Array]:
            X, Y = mm(block.rows(U), M, swap(V)), mm(block.rows(P), N, swap(Q))
            return None, (block.W * X * Y).sum()

        return self.problem.weighted_table.sweep(visit)[1]

    def change_metric(self, model: Model) -> Callable[[Parameters], Parameters]:
        # The whole reconstruction needs no pass over the cells, which a sparse table does not offer.
        problem, theta = self.problem, model.parameters()
        weight = problem.ridge + jnp.mean(problem.mean_weight)

        def inner_product(here: Parameters, there: Parameters) -> Array:
            one, other = model.replace(**here), model.replace(**there)
            return weight * overlap(one.real_factors(problem), other.real_factors(problem))

        slope = partial(jax.grad(inner_product), theta)
        return lambda step: jax.jvp(slope, (theta,), (step,))[1]
