"""Kernels for small matrices.

A LAPACK or BLAS call costs microseconds whatever its size, which is more than a whole iteration on a small
table needs. These kernels are plain array arithmetic, which XLA fuses.
All but the factorisations take leading batch axes.
"""

from functools import reduce
from operator import add

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdedicom.linalg import loops
from jaxdedicom.linalg.batching import one_by_one
from jaxdedicom.linalg.types import AnyArray, DType, Scalar

_FUSED_PRODUCT = 2048
_TALL = 256
_THIN = 6
SHORT_SUM = 32
"""XLA splits a plain sum of more terms than this into three tasks."""


def eps(like: AnyArray | np.generic) -> float:
    """Return the relative precision of an array's dtype."""
    return float(jnp.finfo(like.dtype).eps)


def swap(M: Array) -> Array:
    """Transpose the last two axes."""
    return lax.transpose(M, (*range(M.ndim - 2), M.ndim - 1, M.ndim - 2))


def add_axes(x: Array, ndim: int) -> Array:
    """Add leading axes of length one until `x` has `ndim` axes."""
    return lax.expand_dims(x, tuple(range(ndim - x.ndim))) if x.ndim < ndim else x


def sum_slices(stack: Array, ndim: int = 2) -> Array:
    """Sum over all but the last `ndim` axes."""
    return stack.sum(tuple(range(stack.ndim - ndim))) if stack.ndim > ndim else stack


def _register_bytes() -> int:
    """Return the width of this processor's vector registers; 64 unless it is an x86 that stops at AVX2."""
    simd = np.show_config(mode="dicts").get("SIMD Extensions", {})
    present = {*simd.get("baseline", ()), *simd.get("found", ())}
    return 32 if present & {"AVX2", "X86_V3"} and not present & {"AVX512F", "X86_V4"} else 64


def _padded(V: Array) -> Array:
    """Add columns of zeros up to whole registers. A ragged remainder costs another pass over the left factor."""
    p = V.shape[-1]
    if p == 1:
        lanes = 1
    elif p <= 4:
        lanes = 4
    else:
        lanes = _register_bytes() // V.dtype.itemsize
    return jnp.pad(V, [(0, 0)] * (V.ndim - 1) + [(0, -p % lanes)])


def _repays_padding(a: Array, b: Array) -> bool:
    """Tell whether a is large and b thin, unless the wider product would be a large share of the memory in use."""
    large_by_thin = a.size > 2**14 and a.shape[-2] > 4 * b.shape[-1]
    return large_by_thin and (a.size < 2**20 or a.shape[-1] > SHORT_SUM)


def mm(a: Array, b: Array, *more: Array) -> Array:
    """Multiply matrices from left to right."""
    ndim = max(a.ndim, b.ndim)
    a, b = add_axes(a, ndim), add_axes(b, ndim)
    if ndim == 2 and a.size * b.shape[-1] <= _FUSED_PRODUCT and len(b) <= SHORT_SUM:
        product = (lax.expand_dims(a, (ndim,)) * lax.expand_dims(b, (ndim - 2,))).sum(-2)
    elif ndim == 2 and len(a) > _TALL and max(b.shape) <= _THIN:
        product = _by_terms(a, b)
    elif _repays_padding(a, b):
        product = jnp.matmul(a, _padded(b), precision="highest")[..., : b.shape[-1]]
    else:
        product = jnp.matmul(a, b, precision="highest")
    return mm(product, *more) if more else product


@jax.custom_jvp
@jax.jit
def _by_terms(a: Array, b: Array) -> Array:
    """Multiply a tall matrix by a tiny one in a form that fuses with its neighbours. Derivatives use plain products."""

    def term(j: int) -> Array:
        return a[:, j : j + 1] * b[j : j + 1]

    return reduce(add, map(term, range(len(b))))


_by_terms.defjvps(
    lambda da, _, a, b: jnp.matmul(da, b, precision="highest"),
    lambda db, _, a, b: jnp.matmul(a, db, precision="highest"),
)


def row_dots(a: Array, b: Array) -> Array:
    """Return the inner products of matching rows, as a column."""
    terms = a * b
    if terms.size <= _FUSED_PRODUCT or terms.shape[-1] > 2 * _THIN:
        return terms.sum(-1, keepdims=True)
    # Several times faster than XLA's sum along a short axis.
    return reduce(add, jnp.split(terms, terms.shape[-1], -1))


def by_rows(U: Array, X: Array) -> Array:
    """Return X'U for a thin U. Left to itself XLA would read X by columns, which is several times slower."""
    wide = jnp.broadcast_to(swap(U), (*X.shape[:-2], U.shape[-1], U.shape[-2]))
    return swap(lax.optimization_barrier(mm(lax.optimization_barrier(wide), X)))


def _by_column(stack: Array) -> Array:
    """Return the columns of all slices as rows, in the order in which the products with a small stack make them."""
    return stack.transpose(2, 0, 1).reshape(-1, stack.shape[1])


def summed(a: Array, b: Array) -> Array:
    """Return a b, summed over the slices of a stack."""
    return mm(a, b) if a.ndim == 2 else by_rows(_by_column(swap(b)), _by_column(a))


def cross(U: Array, Y: Array) -> Array:
    """Return U'Y, where one U serves all the slices of a stack."""
    if Y.ndim == 2:
        return mm(U.T, Y)
    return mm(_by_column(Y), U[0]).reshape(Y.shape[-1], len(Y), -1).transpose(1, 2, 0)


def gram(A: Array) -> Array:
    """Return A'A."""
    return mm(swap(A), A)


def diagonal(M: Array) -> Array:
    """Return the diagonal of the last two axes."""
    return (M * add_axes(jnp.eye(M.shape[-1], dtype=M.dtype), M.ndim)).sum(-1)


def divide(a: Scalar, b: Array) -> Array:
    """Return a / b, and zero where b is zero."""
    return jnp.where(b != 0, a / jnp.where(b != 0, b, 1), 0)


def root(x: Array) -> Array:
    """Return the square root of the positive part, with a finite derivative at zero."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)


def lengths(A: Array) -> Array:
    """Return the column lengths, shaped (..., 1, p), with one in place of zero."""
    squares = (A * A).sum(-2, keepdims=True)
    return jnp.sqrt(jnp.where(squares > 0, squares, 1))


def _batch_last(G: Array) -> Array:
    """Put the matrix axes first, so that the processor's vector lanes run over the batch."""
    return jnp.moveaxis(G, (-2, -1), (0, 1))


def _whitening(G: Array) -> Array:
    """Return the T of `whiten`, for a G whose batch axes come last."""
    p = len(G)

    def eliminate(j: Array, stack: Array) -> Array:
        column = lax.dynamic_slice_in_dim(stack, j, 1, 1, allow_negative_indices=False)
        pivot = lax.dynamic_slice_in_dim(column, j, 1, 0, allow_negative_indices=False)
        usable = pivot > 4 * p * eps(G) * column[-1:]
        scale = jnp.where(usable, lax.rsqrt(jnp.where(usable, pivot, 1)), 0)
        column = jnp.where(_index(column, 0) < 2 * p, column * scale, 0)
        column = lax.optimization_barrier(column) if p > 4 or G.ndim > 2 else column
        rest = jnp.where(_index(stack, 1) > j, stack - column * column[:p].swapaxes(0, 1), stack)
        return jnp.where(_index(stack, 1) == j, column, rest)

    # Below G and the growing T, a last row remembers G's diagonal as the scale of each pivot.
    eye = (_index(G, 0) == _index(G, 1)).astype(G.dtype)
    return loops.fori_loop(0, p, eliminate, jnp.concatenate([G, eye, (G * eye).sum(0, keepdims=True)]))[p:-1]


@jax.jit
def whiten(G: Array) -> Array:
    """Return the upper triangular T with T'GT = I, for a positive semidefinite G.

    A column that depends on earlier ones becomes zero, so T T' is always a generalised inverse of G.
    """
    return jnp.moveaxis(_whitening(_batch_last(G)), (0, 1), (-2, -1))


def _index(x: Array, axis: int) -> Array:
    return lax.broadcasted_iota(jnp.int32, x.shape, axis)


@jax.jit
def inverse(G: Array) -> Array:
    """Return a symmetric generalised inverse of a positive semidefinite matrix."""
    if G.shape[-1] > 8:
        T = whiten(G)
        return mm(T, swap(T))
    T = _whitening(_batch_last(G))
    return jnp.moveaxis((T[:, None] * T[None]).sum(2), (0, 1), (-2, -1))


def rowwise(Y: Array, H: Array) -> Array:
    """Multiply each row of Y by one shared matrix, or by its own where H has an axis more than Y."""
    return (Y[..., None] * H).sum(-2) if H.ndim > Y.ndim else mm(Y, H)


def hashed_uniform(shape: tuple[int, ...], dtype: DType, seed: Scalar = 0, width: AnyArray | None = None) -> Array:
    """Return repeatable numbers, uniform on (-1, 1), from a hash of their position and `seed`.

    A start needs no more than this, and `jax.random` would take longer to compile than the fit.
    Positions are counted as if each row were `width` long.
    """
    position = lax.iota(np.uint32, int(np.prod(shape)))
    if width is not None:
        position = position // shape[-1] * width.astype(np.uint32) + position % shape[-1]
    x = position * np.uint32(0x9E3779B9) + jnp.asarray(seed).astype(np.uint32)
    for shift, multiplier in ((16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 0x27D4EB2F)):
        x = (x ^ (x >> np.uint32(shift))) * np.uint32(multiplier)
    return ((x >> np.uint32(8)).astype(dtype) / 2**23 - (1 - 2.0**-24)).reshape(shape)


def _cholesky_qr(carry: tuple[Array, Array]) -> tuple[Array, Array]:
    """Orthonormalise once, and count down the passes. Columns that are nearly at right angles need only one."""
    passes, A = carry
    G = gram(A)
    T = whiten(G)
    full_rank = (diagonal(T) > 0).all()
    # The trace of the inverse of the columns' cosines equals their number where they are at right angles.
    inflation = (diagonal(G)[:, None] * T * T).sum()
    sound = full_rank & (inflation < 2 * len(T))
    passes = jnp.where(sound, 0, passes - 1)
    dependent = diagonal(T)[None, :] == 0
    return passes, jnp.where(dependent, hashed_uniform(A.shape, A.dtype, 7), mm(A, T))


def _has_passes_left(carry: tuple[Array, Array]) -> Array:
    return carry[0] > 0


@jax.custom_jvp
def qr(A: Array) -> tuple[Array, Array]:
    """Return the Gram-Schmidt factors of one matrix; Q is completed to full rank where A has less."""
    if len(A) > max(_TALL, 8 * A.shape[1]):
        # Several times faster than LAPACK on a tall matrix, and its rows may lie on different devices.
        _, Q = loops.while_loop(_has_passes_left, _cholesky_qr, (jnp.int32(2), divide(A, jnp.abs(A).max())))
        return Q, mm(Q.T, A)
    Q, T = one_by_one(lambda A: tuple(jnp.linalg.qr(A)))(A)
    signs = jnp.where(diagonal(T) < 0, -1, 1).astype(A.dtype)
    return Q * signs[None, :], T * signs[:, None]


@qr.defjvp
def _qr_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    Q, T = qr(*primals)
    moved = mm(tangents[0], whiten(gram(T)))
    inside = mm(Q.T, moved)
    turn = jnp.tril(inside, -1) - jnp.tril(inside, -1).T
    return (Q, T), (moved - mm(Q, inside - turn), mm(Q.T, tangents[0]) - mm(turn, T))


def first_largest(sizes: Array) -> Array:
    """Return the row of each column's largest entry; among near ties, the first."""
    return jnp.argmax(sizes >= (1 - eps(sizes) ** (1 / 3)) * sizes.max(-2, keepdims=True), axis=-2)


def signs(A: Array) -> Array:
    """Return the signs, shaped (..., 1, p), that make each column's largest entry positive."""
    largest = jnp.take_along_axis(A, first_largest(jnp.abs(A))[..., None, :], axis=-2)
    return jnp.where(largest < 0, -1, 1).astype(A.dtype)


def over_gaps(x: Array, gaps: Array, values: Array) -> Array:
    """Divide by the gaps between eigenvalues, giving zero at ties."""
    return divide(x, jnp.where(jnp.abs(gaps) > eps(values) ** 0.6 * jnp.abs(values).max(), gaps, 0))


@jax.custom_jvp
def eigh(S: Array) -> tuple[Array, Array]:
    """Return a Hermitian matrix's eigenvalues, largest first, and its eigenvectors.

    The derivative leaves tied eigenvectors unmixed, which is exact for all that does not depend on their choice.
    """
    values, vectors = one_by_one(lambda S: tuple(jnp.linalg.eigh(S)))(S)
    return values[::-1], vectors[:, ::-1]


@eigh.defjvp
def _eigh_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    values, Q = eigh(*primals)
    B = mm(Q.conj().T, (tangents[0] + tangents[0].conj().T) / 2, Q)
    turn = over_gaps(B, (values[None, :] - values[:, None]).astype(B.dtype), values)
    return (values, Q), (diagonal(B).real, mm(Q, turn))
