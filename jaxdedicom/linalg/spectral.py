"""Leading eigenvectors of a table: exact for a small one, from a few passes over a large one."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdedicom.linalg import loops
from jaxdedicom.linalg.operators import Operator, Stack
from jaxdedicom.linalg.small import (
    add_axes,
    diagonal,
    divide,
    eigh,
    eps,
    gram,
    hashed_uniform,
    mm,
    qr,
    root,
    sum_slices,
    whiten,
)
from jaxdedicom.linalg.triples import Triples
from jaxdedicom.linalg.types import DType

EXACT = 256
"""Up to this many objects the eigenvectors come from the whole table."""
_SETTLED = 1e-6
"""The angle by which a subspace may still turn in one step when it counts as found."""
_MOST_STEPS = 20
_ALLOWANCE = 100
"""The factor by which the change may lag behind that pace, as it does in the first steps from a random basis."""

_dot = partial(jnp.dot, precision="highest")


class Sketch(NamedTuple):
    """A table in the coordinates of an orthonormal `basis`, which is None for all n coordinates."""

    basis: Array | None
    table: Array
    sent: Array
    received: Array


def oversampled(rank: int) -> int:
    """Return the width of a subspace from which `rank` leading eigenvectors come out well."""
    return rank + max(6, rank // 2)


def _joint_basis(sent: Array, received: Array) -> Array:
    """Return an orthonormal basis of the sum of two products over all slices."""
    return qr(sum_slices(jnp.add(sent, received)))[0]


def _power_step(table: Operator, Q: Array) -> Array:
    """Return an orthonormal basis of Σ (X X' + X'X) Q."""
    ndim = len(table.shape)
    XQ, XtQ = table.products(add_axes(Q, ndim), add_axes(Q, ndim))
    return _joint_basis(*table.products(XQ, XtQ))


def sketch(table: Operator, rank: int, dtype: DType, basis: Array | None = None) -> Sketch:
    """Return X, XX' and X'X on a subspace that holds their leading eigenvectors, or on the given one."""
    n, ndim = table.shape[-1], len(table.shape)
    if basis is None and (n <= EXACT or n <= 4 * rank):
        X = table.dense(dtype)
        wide = table if isinstance(table, Stack) else Stack.of(add_axes(X, 3))
        return Sketch(None, X, gram(wide.tables.T), gram(wide.transposes.T))

    if isinstance(table, Triples):
        if basis is None:
            probes = hashed_uniform((n, oversampled(rank)), dtype)
            basis = loops.fori_loop(0, 2, lambda _, Q: qr(table.squares_times(Q))[0], probes)
        return Sketch(basis, table.core(basis[None], basis[None]), *table.squares_on(basis))

    if basis is None:
        probes = hashed_uniform((2, *table.shape[:-1], oversampled(rank)), dtype)
        basis = _joint_basis(*table.products(probes[0], probes[1]))
        basis = _power_step(table, basis)
    XQ, XtQ = table.products(add_axes(basis, ndim), add_axes(basis, ndim))
    return Sketch(basis, mm(basis.T, XQ), sum_slices(gram(XtQ)), sum_slices(gram(XQ)))


def leading_subspace(C: Array, count: int) -> Array:
    """Approximate the leading eigenvectors of a positive semidefinite matrix by subspace iteration.

    They span the range of C exactly if its rank is at most `count`.
    """
    probes = hashed_uniform((len(C), oversampled(count)), C.dtype)
    Q = loops.fori_loop(0, 6, lambda _, Q: qr(mm(C, Q))[0], probes)
    return mm(Q, eigh(mm(Q.T, C, Q))[1][:, :count])


def settled_eigenvectors(C: Array, count: int) -> tuple[Array, Array]:
    """Return the leading eigenvectors of a positive semidefinite matrix, and whether subspace iteration found them.

    It does unless the next eigenvalue is close, or one of theirs is nearly zero. A few eigenvectors of a small matrix
    then cost a fraction of what LAPACK takes for all.
    """
    tol = max(_SETTLED, 100 * eps(C)) ** 2

    def unsettled(carry: tuple[Array, Array, Array]) -> Array:
        steps, _, change = carry
        # An iteration that falls behind the pace which would bring it there in time is given up at once.
        on_pace = change < _ALLOWANCE * tol ** (steps.astype(C.dtype) / _MOST_STEPS)
        return on_pace & (change > tol)

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        steps, old, _ = carry
        once = mm(C, old)
        # Two products would make the columns of the first, random basis too nearly parallel.
        image = jnp.where(steps == 0, once, mm(C, once))
        T = whiten(gram(image))
        new = mm(image, T)
        change = ((new - mm(old, mm(old.T, new))) ** 2).sum()
        return steps + 1, new, jnp.where((diagonal(T) > 0).all(), change, jnp.nan)

    first = jnp.int32(0), hashed_uniform((len(C), count), C.dtype) / len(C) ** 0.5, jnp.ones((), C.dtype)
    _, Q, change = loops.while_loop(unsettled, step, first)
    return mm(Q, eigh(mm(Q.T, mm(C, Q)))[1]), change <= tol


def extreme_eigenvalues(operator: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
    """Bound the lowest and highest eigenvalue of a symmetric operator by Lanczos steps.

    The bounds are exact for up to 64 unknowns, and widened by the residual beyond that.
    """
    steps = min(start.size, 64)

    def extend(j: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        basis, images, v = carry
        for _ in range(2):
            v = v - _dot(_dot(basis, v), basis)
            v = divide(v, root(_dot(v, v)))
        image = operator(v.reshape(start.shape)).ravel()
        # The small random part restarts the sequence where it has found an invariant subspace.
        size = jnp.finfo(v.dtype).eps ** 0.75 * (root(_dot(image, image)) + 1e-18)
        nudge = size * hashed_uniform(v.shape, v.dtype, j)
        return basis.at[j].set(v), images.at[j].set(image), image + nudge

    empty = jnp.zeros((steps, start.size), start.dtype)
    basis, images, _ = loops.fori_loop(0, steps, extend, (empty, empty, start.ravel()))
    values, vectors = jnp.linalg.eigh(_dot(basis, images.T))
    ends = np.array([0, -1])
    residuals = _dot(vectors[:, ends].T, images) - values[ends, None] * _dot(vectors[:, ends].T, basis)
    slack = root((residuals**2).sum(1))
    return values[0] - slack[0], values[-1] + slack[1]


def spectral_norm(table: Operator, dtype: DType) -> Array:
    """Return the largest singular value of a two-way table."""
    n = table.shape[-1]
    if n <= EXACT:
        return root(jnp.linalg.eigvalsh(gram(table.dense(dtype)))[-1])
    return root(extreme_eigenvalues(lambda v: table.transposed_times(table.times(v)), hashed_uniform((n, 1), dtype))[1])
