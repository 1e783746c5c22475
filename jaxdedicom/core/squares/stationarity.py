"""How far a model is from a stationary point, on a scale that ignores the units of X and of the parameters."""

import jax.numpy as jnp
from jax import Array

from jaxdedicom.core.curvature import as_rows, damped, metric_diagonal
from jaxdedicom.core.model import Model
from jaxdedicom.core.problem import Problem
from jaxdedicom.linalg.small import (
    diagonal,
    divide,
    eps,
    gram,
    inverse,
    lengths,
    mm,
    root,
    sum_slices,
    summed,
    swap,
)

_ROUNDING = 2
_FLOOR = 0.25


def _weak_gain(problem: Problem, A: Array, g: Array, H: Array, objective: Array) -> Array:
    """Return what a least-squares step of the loadings would gain, over the loss plus their weakest dimension."""
    back = inverse(damped(H.mean(0) if H.ndim == 3 else H))
    gain = (gram(g) * back).sum() - (_ROUNDING * eps(g)) ** 2 * problem.total
    weakest = divide(1, divide(diagonal(back), (A * A).sum(0)).sum())
    # An objective that is a difference of two sums may be nothing but their rounding.
    unexplained = jnp.maximum(objective - 32 * eps(g) * problem.total, 0)
    return divide(jnp.maximum(gain, 0), unexplained + weakest + _FLOOR * eps(g) * problem.total)


def stationarity(
    problem: Problem,
    model: Model,
    gradient: dict[str, Array],
    sums: tuple[Array, Array],
    grams: tuple[Array, Array],
    orthonormal: bool = False,
) -> Array:
    """Return the gain of the loss per relative change of the parameters, over the fitted sum of squares.

    `gradient` is half the objective's, `sums` are the objective and the fitted sum of squares, and `grams` are U'U
    and V'V. For complete DEDICOM with orthonormal A this is |G - AA'G| / |R|², where G = XAR' + X'AR. That would
    overlook a dimension far weaker than the first, so `_weak_gain` counts where it is larger. At a bound, only the
    part of the gradient that can be followed counts.
    """
    (objective, fitted), (left, right), M = sums, grams, model.factors()[1]
    metric, share = (
        model.metric(sum_slices(left), sum_slices(right)),
        1 if problem.weight_sums is None else problem.weight_sums.mean_weight,
    )
    by_row, by_column = (M, swap(M)) if orthonormal else (mm(M, right), mm(swap(M), left))
    curvature = model.curvature(problem, summed(share * by_row, swap(M)), summed(share * by_column, M))
    # The floor lets a fit converge that can explain nothing, such as one dimension of a skew table.
    fitted = jnp.maximum(fitted, 4 * eps(fitted) ** 0.5 * problem.total)
    squares = weak = jnp.zeros_like(fitted)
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
        if name in model.loadings:
            weak += _weak_gain(problem, x, pull / size, curvature[name], objective)
            if not orthonormal and model.orthonormal(problem):
                part = jnp.maximum(part, (gram(g) * gram(x)).sum())
        squares += part
    return jnp.maximum(divide(jnp.sqrt(squares), fitted), weak)
