"""Leading eigenvectors of a table: exact for a small one, from a few passes over a large one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdedicom.linalg.operators import Operator
from jaxdedicom.linalg.small import divide, gram, lead, mm, qr, root, swap, total

EXACT = 256
"""Up to this many objects the eigenvectors come from the whole table."""


def scatter(shape: tuple[int, ...], dtype: Any, seed: Any = 0) -> Array:
    """Return repeatable numbers, uniform on (-1, 1), from a hash of their position and `seed`.

    A start needs no more than this, and `jax.random` would take longer to compile than the fit.
    """
    x = lax.iota(np.uint32, int(np.prod(shape))) * np.uint32(0x9E3779B9) + jnp.asarray(seed).astype(np.uint32)
    for shift, multiplier in ((16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 0x27D4EB2F)):
        x = (x ^ (x >> np.uint32(shift))) * np.uint32(multiplier)
    return ((x >> np.uint32(8)).astype(dtype) / 2**23 - (1 - 2.0**-24)).reshape(shape)


class Sketch(NamedTuple):
    """A table in the coordinates of an orthonormal `basis`, which is None for all n coordinates."""

    basis: Array | None
    table: Array
    sent: Array
    received: Array

    def lift(self, coordinates: Array) -> Array:
        """Return loadings from coordinates."""
        return coordinates if self.basis is None else mm(self.basis, coordinates)


def sketch(table: Operator, rank: int, dtype: Any, basis: Array | None = None) -> Sketch:
    """Return X, XX' and X'X on a subspace that holds their leading eigenvectors, or on the given one."""
    n, ndim = table.shape[-1], len(table.shape)
    if basis is None and (n <= EXACT or n <= 4 * rank):
        X = table.dense(dtype)
        return Sketch(None, X, total(mm(X, swap(X))), total(gram(X)))

    def power(_: Array, Q: Array) -> Array:
        XQ, XtQ = table.products(lead(Q, ndim), lead(Q, ndim))
        sent, received = table.products(XQ, XtQ)
        return qr(total(sent + received))[0]

    if basis is None:
        basis = lax.fori_loop(0, 2, power, scatter((n, rank + max(6, rank // 2)), dtype))
    XQ, XtQ = table.products(lead(basis, ndim), lead(basis, ndim))
    return Sketch(basis, mm(basis.T, XQ), total(gram(XtQ)), total(gram(XQ)))


def extreme_eigenvalues(operator: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
    """Bound the lowest and highest eigenvalue of a symmetric operator by Lanczos steps.

    The bounds are exact for up to 64 unknowns, and widened by the residual beyond that.
    """
    steps = min(start.size, 64)

    def extend(j: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        basis, images, v = carry
        for _ in range(2):
            v = v - (basis @ v) @ basis
            v = divide(v, root(v @ v))
        image = operator(v.reshape(start.shape)).ravel()
        # The small random part restarts the sequence where it has found an invariant subspace.
        nudge = jnp.finfo(v.dtype).eps ** 0.75 * (root(image @ image) + 1e-18) * scatter(v.shape, v.dtype, j)
        return basis.at[j].set(v), images.at[j].set(image), image + nudge

    empty = jnp.zeros((steps, start.size), start.dtype)
    basis, images, _ = lax.fori_loop(0, steps, extend, (empty, empty, start.ravel()))
    values, vectors = jnp.linalg.eigh(basis @ images.T)
    ends = np.array([0, -1])
    residuals = vectors[:, ends].T @ images - values[ends, None] * (vectors[:, ends].T @ basis)
    slack = root((residuals**2).sum(1))
    return values[0] - slack[0], values[-1] + slack[1]


def spectral_norm(table: Operator, dtype: Any) -> Array:
    """Return the largest singular value of a two-way table."""
    n = table.shape[-1]
    if n <= EXACT:
        return root(jnp.linalg.eigvalsh(gram(table.dense(dtype)))[-1])
    return root(extreme_eigenvalues(lambda v: table.transposed_times(table.times(v)), scatter((n, 1), dtype))[1])
