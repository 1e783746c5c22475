"""What the loop, the methods and the checks ask of a problem, whether it is least squares or has another loss."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxdedicom.core.curvature import fitted_squares, overlap
from jaxdedicom.core.model import Model, Parameters, runaway
from jaxdedicom.core.point import Point, tangent
from jaxdedicom.core.problem import Problem
from jaxdedicom.linalg.small import divide
from jaxdedicom.linalg.types import Scalar


@dataclass(frozen=True)
class Criterion:
    """The mathematics of one problem. `squares/` and `glm/` each have a subclass."""

    problem: Problem

    def objective(self, model: Model) -> Array:
        """Return the loss plus the ridge and any other terms."""
        raise NotImplementedError

    def precise_objective(self, model: Model, rough: Array) -> Array:
        """Return the objective to the precision's limit, given what a method made of it."""
        return rough

    def evaluate(self, model: Model) -> Point:
        """Return the objective, gradient and curvature at a model, in closed form."""
        raise NotImplementedError

    def stationarity(self, model: Model, objective: Array, gradient: Parameters) -> Array:
        """Return what `tol` bounds, for half a gradient that was found in another way."""
        raise NotImplementedError

    def as_searched(self, model: Model) -> Model:
        """Return a model with first values for whatever is fitted beside it."""
        return model

    def with_regression(self, model: Model) -> Model:
        """Return a model whose linear parameters fit its loadings and meet any bound, if a regression gives them."""
        return model

    def improved(self, model: Model) -> Model:
        """Return a trial with whatever can cheaply be fitted anew to the rest of it."""
        return model

    def filled(self, model: Model) -> Problem:
        """Return a complete least-squares problem whose gradient at the model's term is a multiple of this one's."""
        raise NotImplementedError

    def regressed_names(self, model: Model) -> list[str]:
        """Name the parameters that a regression gives once the others are known."""
        return []

    def sized_names(self, model: Model) -> list[str]:
        """Name the parameters, of those that are not regressed, whose own size limits a sensible step."""
        raise NotImplementedError

    def entry_curvatures(self, model: Model) -> Parameters:
        """Return the curvature of each entry of the parameters that are not of the order of one."""
        raise NotImplementedError

    def overgrowth(self, model: Model) -> Scalar:
        """Return a number that passes one where U M V' has outgrown all that the cells could ask of it."""
        raise NotImplementedError

    def weighted_overlap(self, at: Model, one: Model, other: Model) -> Array:
        """Return the inner product of two models' predictions, with the cells weighted by their information."""
        raise NotImplementedError

    def change_metric(self, model: Model) -> Callable[[Parameters], Parameters]:
        """Return the product with the matrix that measures how far a step moves the predictions."""
        return self.information(model)

    def curvature_share(self, model: Model) -> Scalar:
        """Return the mean curvature over the mean information, which is below one for a robust loss (Huber, 1973)."""
        return 1

    def information(self, model: Model) -> Callable[[Parameters], Parameters]:
        """Return the product with J'WJ at a model, J being the derivative of its predictions, ridge included."""
        problem, theta = self.problem, model.parameters()

        def inner_product(here: Parameters, there: Parameters) -> Array:
            one, other = model.replace(**here), model.replace(**there)
            penalised = overlap(one.real_factors(problem), other.real_factors(problem))
            return self.weighted_overlap(model, one, other) + problem.ridge * penalised

        def product(step: Parameters) -> Parameters:
            # Working the slope out anew for each product keeps nothing of the table's size.
            allowed = tangent(problem, model, step)
            change = jax.jvp(lambda there: jax.grad(inner_product)(theta, there), (theta,), (allowed,))[1]
            return tangent(problem, model, change)

        return product

    def drift(self, model: Model) -> Array:
        """Return a number that passes one where the fit has run off. A ridge keeps U M V' itself bounded."""
        problem = self.problem
        measure = jnp.maximum(model.drift(problem), jnp.where(problem.ridge > 0, 0, self.overgrowth(model)))
        factors = model.real_factors(problem)
        if (terms := problem.constraint.cancelling(*factors)) is not None:
            natural = jnp.maximum(fitted_squares(*factors), problem.energy)
            measure = jnp.maximum(measure, divide(terms.sum(), runaway(problem.total) * natural))
        return jnp.asarray(measure, problem.total.dtype)
