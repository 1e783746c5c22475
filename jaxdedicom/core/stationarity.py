"""How far a model is from a stationary point, on a scale that ignores the units of X and of the parameters."""

import jax.numpy as jnp
from jax import Array

from jaxdedicom.core.curvature import Metric, as_rows
from jaxdedicom.core.model import Model
from jaxdedicom.core.problem import Problem
from jaxdedicom.linalg.small import diagonal, divide, eps, gram, lead, lengths, root


def metric_diagonal(metric: Metric, ndim: int) -> Array:
    """Return the curvature of each entry of a linear parameter that has `ndim` axes."""
    if isinstance(metric, tuple):
        return lead(diagonal(metric[0])[:, None] * diagonal(metric[1])[None, :], ndim)
    return metric


def stationarity(
    problem: Problem,
    model: Model,
    gradient: dict[str, Array],
    fitted: Array,
    metric: dict[str, Metric],
    orthonormal: bool = False,
) -> Array:
    """Return the gain of the loss per relative change of the parameters, over the fitted sum of squares.

    `gradient` is half the objective's. For complete DEDICOM with orthonormal A this is |G - AA'G| / |R|²,
    where G = XAR' + X'AR. At a bound, only the part of the gradient that can be followed counts.
    """
    # The floor lets a fit converge that can explain nothing, such as one dimension of a skew table.
    fitted = jnp.maximum(fitted, 4 * eps(fitted) ** 0.5 * problem.total)
    squares = jnp.zeros_like(fitted)
    for name, g in gradient.items():
        x = getattr(model, name)
        if name in model.linear:
            size = root(divide(fitted, metric_diagonal(metric[name], x.ndim)))
        elif orthonormal:
            size = jnp.ones((), g.dtype)
        else:
            size = lengths(as_rows(x)).reshape((1, *x.shape[1:])[: x.ndim])
        pull = model.constraint_on(problem, name).followable(g * size, fitted * divide(x, size))
        part = (pull * pull).sum()
        if name in model.loadings and not orthonormal and model.orthonormal(problem):
            part = jnp.maximum(part, (gram(g) * gram(x)).sum())
        squares += part
    return divide(jnp.sqrt(squares), fitted)
