"""The curvature of any model's parameters, from derivatives of its factors. A closed form is faster."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxdedicom.linalg.small import add_axes, diagonal, divide, eps, gram, inverse, mm, swap

Factors = tuple[Array, Array, Array]
Metric = Array | tuple[Array, Array]


def as_rows(x: Array) -> Array:
    """Return a parameter as a matrix with one row for each entry of its first axis."""
    return x.reshape(math.prod(x.shape[:1]), -1)


def _along(factors: Callable[[Array], Factors], x: Array, directions: Array) -> Factors:
    return jax.vmap(lambda d: jax.jvp(factors, (x,), (d.reshape(x.shape),))[1])(directions)


def linear_curvature(factors: Callable[[Array], Factors], x: Array, left: Array, right: Array) -> Array:
    """Return |U dM V'|² for each entry of a linear parameter, from U'U and V'V."""
    dM = _along(factors, x, jnp.eye(x.size, dtype=x.dtype))[1]
    return (mm(left, dM) * mm(dM, right)).sum(tuple(range(1, dM.ndim))).reshape(x.shape)


def object_curvature(factors: Callable[[Array], Factors], x: Array, rows: Array, columns: Array) -> Array:
    """Return the Gauss-Newton block of each object: exact if row i of the parameter moves only row i of U and V."""
    n, q = as_rows(x).shape
    # All objects are moved at once. Were they all moved the same way, a model of their differences would seem flat.
    ways = (1 - 2 * (jnp.arange(n) % 2)).astype(x.dtype)
    dU, _, dV = _along(factors, x, jnp.eye(q, dtype=x.dtype)[:, None, :] * ways[None, :, None])
    left, right = (d.reshape(q, n, -1).swapaxes(0, 1) for d in (dU, dV))
    return mm(left, rows, swap(left)) + mm(right, columns, swap(right))


def entry_curvature(factors: Callable[[Array], Factors], x: Array) -> Array:
    """Return diagonal blocks for the rows of any other parameter, as if all cells counted equally."""
    (U, M, V), (dU, dM, dV) = factors(x), _along(factors, x, jnp.eye(x.size, dtype=x.dtype))

    def squares(dU: Array, dM: Array, dV: Array) -> Array:
        return fitted_squares(dU, M, V) + fitted_squares(U, dM, V) + fitted_squares(U, M, dV)

    return jax.vmap(jnp.diag)(jax.vmap(squares)(dU, dM, dV).reshape(as_rows(x).shape))


def fitted_squares(U: Array, M: Array, V: Array) -> Array:
    """Return |U M V'|² without forming it."""
    return (mm(gram(U), M) * mm(M, gram(V))).sum()


def overlap(one: Factors, other: Factors) -> Array:
    """Return the inner product of two reconstructions without forming them."""
    (U, M, V), (P, N, Q) = one, other
    return (mm(mm(swap(U), P), N) * mm(M, mm(swap(V), Q))).sum()


def metric_diagonal(metric: Metric, ndim: int) -> Array:
    """Return the curvature of each entry of a linear parameter that has `ndim` axes."""
    if isinstance(metric, tuple):
        return add_axes(diagonal(metric[0])[..., :, None] * diagonal(metric[1])[..., None, :], ndim)
    return metric


def damped(H: Array) -> Array:
    """Lift curvatures clear of rounding. Each dimension is lifted by its own size, so a weak one keeps its step."""
    sizes = diagonal(H)
    lift = 64 * eps(H) * (sizes + 64 * eps(H) * sizes.mean())
    return H + lift[..., None] * add_axes(jnp.eye(H.shape[-1], dtype=H.dtype), H.ndim)


def metric_diagonals(metrics: dict[str, Metric], parameters: dict[str, Array]) -> dict[str, Array]:
    """Return the `metric_diagonal` of each linear parameter."""
    return {name: metric_diagonal(metric, parameters[name].ndim) for name, metric in metrics.items()}


def _inverted(metric: Metric) -> Metric:
    return (inverse(metric[0]), inverse(metric[1])) if isinstance(metric, tuple) else divide(1, metric)


def _applied(metric: Metric, x: Array) -> Array:
    return mm(metric[0], x, metric[1]) if isinstance(metric, tuple) else metric * x


def metric_inverse(metric: dict[str, Metric]) -> Callable[[dict[str, Array]], dict[str, Array]]:
    """Return the function that applies the inverse of each linear parameter's metric."""
    inverses = {name: _inverted(m) for name, m in metric.items()}

    def apply(x: dict[str, Array]) -> dict[str, Array]:
        return {name: _applied(m, x[name]) for name, m in inverses.items()}

    return apply
