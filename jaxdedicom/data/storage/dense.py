"""A large dense table's way into compiled code: with at most one copy, in the form that is fastest to multiply."""

import gc
import math
import time
from collections.abc import Iterator
from typing import Any
from weakref import WeakValueDictionary

import jax
import jax.numpy as jnp
import numpy as np

from jaxdedicom.data.storage.blocked import Blocked, pair_weights
from jaxdedicom.data.storage.sparse import tiled
from jaxdedicom.data.tracing import inside_jit, traced
from jaxdedicom.linalg.operators import SMALL, Mirrored
from jaxdedicom.linalg.small import swap
from jaxdedicom.linalg.sparse import Sparse
from jaxdedicom.linalg.strips import UNCACHED

ALIGNMENT = 64
"""JAX copies an array whose address is not a multiple of this."""
_BLOCK = 2**17
"""The cells of a block of rows, which stays in the cache between two operations."""
_CELLS_PER_ENTRY = 20
"""Sparse products repay the conversion of a table that has at most one nonzero cell in this many ..."""
_LEAST_CELLS = 2**18
"""... and at least this many cells."""
_large_copies: WeakValueDictionary[int, np.ndarray] = WeakValueDictionary()


def large_on_host(X: Any) -> bool:
    """Tell whether X is a large table that NumPy can read in place, and that no user tied to a device."""
    if X.shape[-1] <= SMALL or traced(X):
        return False
    return isinstance(X, np.ndarray) or (jax.default_backend() == "cpu" and not X.committed)


def _blocks(shape: tuple[int, ...]) -> Iterator[tuple[Any, ...]]:
    rows = max(_BLOCK // shape[-1], 16)
    return ((*k, slice(i, i + rows)) for k in np.ndindex(shape[:-2]) for i in range(0, shape[-2], rows))


def _empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Return an array that JAX will use in place. Its own copy would take several times as long as ours."""
    gc.collect(0)  # JAX lets go of an earlier fit's copy only at its next call or at a collection.
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + ALIGNMENT, np.uint8)
    if size >= UNCACHED:
        _large_copies[id(raw)] = raw
    return raw[-raw.ctypes.data % ALIGNMENT :][:size].view(dtype).reshape(shape)


def free_copies() -> None:
    """Free the large copies of a finished fit. JAX's worker thread holds them a moment longer than it computes."""
    deadline = time.monotonic() + 0.1
    while _large_copies and time.monotonic() < deadline:
        time.sleep(1e-4)
        gc.collect(0)
    _large_copies.clear()  # Any that remain are in use, and are not waited for again.


def _usable(X: np.ndarray, dtype: Any) -> bool:
    return X.dtype == dtype and X.ctypes.data % ALIGNMENT == 0 and X.flags.c_contiguous


def _aligned(X: np.ndarray, dtype: Any) -> np.ndarray:
    if _usable(X, dtype):
        return X
    copy = _empty(X.shape, dtype)
    copy[...] = X
    return copy


def _squares(cells: np.ndarray) -> float:
    return np.vecdot(cells, cells).sum(dtype=float)


def _norm(cells: np.ndarray, squares: float) -> Any:
    """Return the root of the sum of squares, also if that over- or underflowed; NaN if a cell is not finite."""
    if np.finfo(cells.dtype).tiny ** 0.75 < squares < np.inf:
        return cells.dtype.type(squares**0.5)
    largest = np.maximum(cells.max(), -cells.min()) or 1
    return cells.dtype.type(largest * sum(_squares(cells[at] / largest) for at in _blocks(cells.shape)) ** 0.5)


def as_aligned(X: np.ndarray, dtype: Any, hollow: bool, skew: bool) -> tuple[np.ndarray, Any]:
    """Return the cells to fit, copied only if they must be, and their norm."""
    usable = not (hollow or skew) and _usable(X, dtype)
    cells, squares = X if usable else _empty(X.shape, dtype), 0.0
    for at in _blocks(X.shape):
        block = cells[at]
        if skew:
            np.subtract(X[at], X.swapaxes(-1, -2)[at], out=block, dtype=dtype, casting="unsafe")
            block *= 0.5
        elif not usable:
            block[...] = X[at]
        if hollow:
            np.fill_diagonal(block[:, at[-1]], 0)
        squares += _squares(block)
    return cells, _norm(cells, squares)


@np.errstate(all="ignore")
def _blocked_weights(W: Any, dtype: Any, skew: bool) -> Any:
    kind = W.dtype if W.dtype == bool else dtype
    if not skew:
        return W if traced(W) else _aligned(W, kind)
    if traced(W):
        W = W.astype(dtype)
        return jnp.where(W < 0, W, pair_weights(W, swap(W)))
    paired = _empty(W.shape, kind)
    for at in _blocks(W.shape):
        paired[at] = pair_weights(np.asarray(W[at], dtype), np.asarray(W.T[at], dtype))
    return paired


@np.errstate(all="ignore")
def as_blocked(X: Any, W: Any, dtype: Any, hollow: bool, skew: bool) -> Blocked:
    """Return a table with weights or holes, at the cost of at most one copy of each."""
    concrete = not traced(X)
    if skew and concrete:
        X = as_aligned(np.asarray(X), dtype, False, True)[0]
    elif isinstance(X, np.ndarray):
        X = _aligned(X, dtype)
    else:
        X = jax.lax.convert_element_type(X, dtype)
        X = (X - swap(X)) / 2 if skew else X
    return Blocked(X, None if W is None else _blocked_weights(W, dtype, skew), concrete, hollow)


def as_mirrored(X: np.ndarray, dtype: Any) -> tuple[Mirrored, Any] | None:
    """Return a table that can be read in place and is too large for the cache with its transpose, and its norm."""
    if X.ndim != 2 or X.dtype != dtype or not (X.flags.c_contiguous and X.flags.aligned) or X.nbytes < UNCACHED:
        return None
    if inside_jit():  # Both arrays would be copied into the program.
        return None
    n, transpose, squares = len(X), _empty(X.shape, dtype), 0.0
    for i in range(0, n, 512):
        squares += _squares(X[i : i + 512])
        for j in range(0, n, 72):
            tile = X[i : i + 512, j : j + 72]
            # Rows whose distance is a power of two would evict each other from the cache.
            transpose[j : j + 72, i : i + 512] = (tile if X.strides[0] % 1024 else tile.copy()).T
    shift = -X.ctypes.data % ALIGNMENT // X.itemsize
    borrowed = X.reshape(-1)[shift : shift + n * (n - 1)].reshape(n - 1, n)
    edges = X[:-1, : ALIGNMENT // X.itemsize].copy(), X[-1:]
    return Mirrored(borrowed, np.int32(shift), *edges, transpose), _norm(X, squares)


def as_tiles(X: np.ndarray, dtype: Any, hollow: bool, skew: bool) -> Sparse | None:
    """Return a finite table that is mostly zeros as a sparse one, whose shapes depend only on that of X."""
    n, room = X.shape[-1], X.size // _CELLS_PER_ENTRY
    most = room // 2 if skew else room
    sample = X[..., :: n // 16, :]
    if X.size < _LEAST_CELLS or 4 * np.count_nonzero(sample) > sample.size:
        return None
    values, columns, degrees = [], [], []
    for at in _blocks(X.shape):
        block = X[at]
        listed = block != 0
        if hollow:
            np.fill_diagonal(listed[:, at[-1]], False)
        i, j = np.divmod(np.flatnonzero(listed).astype(np.int32), n)
        values.append(block[i, j].astype(dtype))
        if (most := most - len(i)) < 0 or not np.isfinite(values[-1]).all():
            return None
        columns.append(j + n * sum(at[:-1]))
        degrees.append(np.bincount(i, minlength=len(block)))

    from scipy.sparse import csr_array

    starts = np.concatenate([[0], *degrees]).cumsum()
    csr = csr_array((np.concatenate(values), np.concatenate(columns), starts), shape=(X.size // n,) * 2)
    return tiled(csr, X.shape, skew, room)
