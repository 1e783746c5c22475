"""The one objective that every method and every check answers to, and the one choice of its criterion."""

from jax import Array

from jaxdedicom.core.criterion import Criterion
from jaxdedicom.core.glm.criterion import Deviance
from jaxdedicom.core.model import Model
from jaxdedicom.core.point import Point
from jaxdedicom.core.problem import Problem
from jaxdedicom.core.squares.criterion import LeastSquares


def criterion(problem: Problem) -> Criterion:
    """Return the mathematics of a problem. Least squares has its own, for variable projection and sparse tables."""
    return LeastSquares(problem) if problem.predictors is None else Deviance(problem)


def objective(problem: Problem, model: Model) -> Array:
    """Return what every method minimises: the weighted residual sum of squares plus the ridge's penalty.

    Parameters
    ----------
    problem : Problem
        From `make_problem`.
    model
        The `model` of a `Fit` or of a method's state.

    Examples
    --------
    >>> import jax.numpy as jnp, jaxdedicom as jd
    >>> model = jd.DedicomModel(A=jnp.array([[1.0], [0.0]]), R=jnp.array([[3.0]]))
    >>> float(jd.objective(jd.make_problem([[3.0, 1.0], [0.0, 2.0]]), model))
    5.0
    """
    return criterion(problem).objective(model)


def evaluate(problem: Problem, model: Model) -> Point:
    """Return the objective, gradient and curvature at a model."""
    return criterion(problem).evaluate(model)
