"""The terms that the objective has besides the loss of the cells: the ridge, and any of the problem's own."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdedicom.core.curvature import Metric, as_rows, metric_diagonal
from jaxdedicom.core.model import Model, Parameters
from jaxdedicom.core.point import Point, tangent
from jaxdedicom.core.problem import Problem
from jaxdedicom.linalg.small import add_axes, divide, eps, hashed_uniform, root
from jaxdedicom.linalg.solve import add
from jaxdedicom.linalg.types import Scalar

PENALTY = "penalty"
"""The detail in which a fit keeps the value of a user's penalty."""


class Term:
    """One summand of the objective. A subclass writes `value`; the rest comes from automatic differentiation."""

    def value(self, problem: Problem, model: Model) -> Array:
        """Return what the term adds, in the units of the problem."""
        raise NotImplementedError

    def gradient(self, problem: Problem, model: Model) -> Parameters:
        """Return half its gradient."""
        return jax.grad(lambda theta: self.value(problem, model.replace(**theta)) / 2)(model.parameters())

    def curvature(self, problem: Problem, model: Model) -> Parameters:
        """Estimate half its curvature in each column of each parameter, from one product with its Hessian."""
        term, problem, model = lax.stop_gradient((self, problem, model))
        theta = model.parameters()
        sizes = {name: root((x * x).mean()) for name, x in theta.items()}
        probe = {name: sizes[name] * jnp.sign(hashed_uniform(x.shape, x.dtype, 7)) for name, x in theta.items()}
        image = jax.jvp(lambda theta: term.gradient(problem, model.replace(**theta)), (theta,), (probe,))[1]
        return {name: divide(root((as_rows(x) ** 2).mean(0)), sizes[name]) for name, x in image.items() if x.size}


class _Ridge(Term):
    def value(self, problem: Problem, model: Model) -> Array:
        return problem.ridge * model.ridge_squares(problem)

    def curvature(self, problem: Problem, model: Model) -> Parameters:
        # It is a weight on every cell, which the criteria add to their own before they sum the curvature of each row.
        return {}


RIDGE: Term = _Ridge()


def all_terms(problem: Problem) -> tuple[Term, ...]:
    """Return the ridge and the problem's own terms."""
    return RIDGE, *problem.terms


def total_value(terms: Sequence[Term], problem: Problem, model: Model) -> Scalar:
    """Return what some terms add to the objective."""
    return sum(term.value(problem, model) for term in terms)


def _stiffened(metric: Metric, added: Array, ndim: int) -> Metric:
    """Raise the mean curvature of a linear parameter. Kronecker factors can only be scaled."""
    if isinstance(metric, tuple):
        return metric[0] * (1 + divide(added, metric_diagonal(metric, ndim).mean())), metric[1]
    return metric + added


def with_terms(terms: Sequence[Term], problem: Problem, point: Point) -> Point:
    """Add the value, gradient and curvature of some terms to a point."""
    model, curvature, metric = point.model, dict(point.curvature), dict(point.metric)
    objective, gradient, noise = point.objective, point.gradient, point.noise
    for term in terms:
        value = term.value(problem, model)
        objective, size = objective + value, jnp.abs(value)
        gradient = add(gradient, tangent(problem, model, term.gradient(problem, model)))
        for name, added in term.curvature(problem, model).items():
            x = getattr(model, name)
            size += (as_rows(x) ** 2 * added[None, :]).sum()
            if name in metric:
                metric[name] = _stiffened(metric[name], added.mean(), x.ndim)
            else:
                curvature[name] += add_axes(jnp.diag(added), curvature[name].ndim)
        noise += 16 * eps(value) * size
    return point._replace(objective=objective, gradient=gradient, curvature=curvature, metric=metric, noise=noise)
