"""A large dense table's way into compiled code: one aligned copy, or its entries alone if it is mostly zeros."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxdedicom.core.sparse_input import tiled
from jaxdedicom.core.tables import traced
from jaxdedicom.linalg.operators import SMALL
from jaxdedicom.linalg.sparse import Sparse

_BLOCK = 2**17
"""The cells of a block of rows, which stays in the cache between two operations."""
_CELLS_PER_ENTRY = 20
"""Sparse products repay the conversion of a table that has at most one nonzero cell in this many ..."""
_LEAST_CELLS = 2**18
"""... and at least this many cells."""


def large_on_host(X: Any) -> bool:
    """Tell whether X is a large table that NumPy can read in place, and that no user tied to a device."""
    if X.shape[-1] <= SMALL or traced(X):
        return False
    return isinstance(X, np.ndarray) or (jax.default_backend() == "cpu" and not X.committed)


def _blocks(shape: tuple[int, ...]) -> Iterator[tuple[Any, ...]]:
    rows = max(_BLOCK // shape[-1], 16)
    return ((*k, slice(i, i + rows)) for k in np.ndindex(shape[:-2]) for i in range(0, shape[-2], rows))


def aligned(X: np.ndarray, dtype: Any, hollow: bool, skew: bool) -> tuple[np.ndarray, Any]:
    """Return the cells to fit, where JAX can use them in place, and their norm; that is NaN if a cell is not finite.

    JAX would copy any other array itself, several times more slowly.
    """
    cells = X
    if hollow or skew or X.dtype != dtype or X.ctypes.data % 64 or not X.flags.c_contiguous:
        raw = np.empty(X.size * dtype.itemsize + 64, np.uint8)
        cells = raw[-raw.ctypes.data % 64 :][: X.size * dtype.itemsize].view(dtype).reshape(X.shape)
    squares = 0.0
    with np.errstate(all="ignore"):
        for at in _blocks(X.shape):
            block = cells[at]
            if skew:
                np.subtract(X[at], X.swapaxes(-1, -2)[at], out=block, dtype=dtype, casting="unsafe")
                block *= 0.5
            elif cells is not X:
                block[...] = X[at]
            if hollow:
                np.fill_diagonal(block[:, at[-1]], 0)
            squares += np.vecdot(block, block).sum(dtype=float)
        if np.finfo(dtype).tiny ** 0.75 < squares < np.inf:
            return cells, dtype.type(squares**0.5)
        largest = np.maximum(cells.max(), -cells.min()) or 1
        squares = sum(np.square(cells[at] / largest).sum(dtype=float) for at in _blocks(X.shape))
        return cells, dtype.type(largest * squares**0.5)


def as_tiles(X: np.ndarray, dtype: Any, hollow: bool, skew: bool) -> Sparse | None:
    """Return a finite table that is mostly zeros as a sparse one, whose shapes depend only on that of X."""
    n, room = X.shape[-1], X.size // _CELLS_PER_ENTRY
    most = room // 2 if skew else room
    sample = X[..., :: n // 16, :]
    if X.size < _LEAST_CELLS or jax.default_backend() != "cpu" or 4 * np.count_nonzero(sample) > sample.size:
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
