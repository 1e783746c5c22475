"""A large dense table's way into compiled code: with at most one copy, in the form that is fastest to multiply."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdedicom.data.storage.base import Scaled, Storage, unit_of
from jaxdedicom.data.storage.copies import ALIGNMENT, UNCACHED, empty, row_blocks, usable
from jaxdedicom.data.tracing import inside_trace, traced
from jaxdedicom.linalg.operators import SMALL, Dense, Mirrored
from jaxdedicom.linalg.pytree import pytree
from jaxdedicom.linalg.types import AnyArray


@pytree
@dataclass(frozen=True)
class Prepared(Storage):
    """A large table without weights that NumPy has cleaned, and the norm that it found on the way."""

    table: Dense | Mirrored
    norm: Any

    @property
    def stored(self) -> Dense | Mirrored:
        return self.table

    def cells(self) -> tuple[Array, Array | None]:
        return (self.table.values, None) if isinstance(self.table, Dense) else super().cells()

    def scaled(self, normalise: bool) -> Scaled:
        unit = unit_of(self.norm) if normalise else jnp.ones_like(self.norm)
        return Scaled(replace(self.table, factor=1 / unit), jnp.square(self.norm / unit), unit, 1)


def large_on_host(X: AnyArray) -> bool:
    """Tell whether X is a large table that NumPy can read in place, and that no user tied to a device."""
    if X.shape[-1] <= SMALL or traced(X):
        return False
    return isinstance(X, np.ndarray) or (jax.default_backend() == "cpu" and not X.committed)


def _squares(cells: np.ndarray) -> float:
    return np.vecdot(cells, cells).sum(dtype=float)


def _norm(cells: np.ndarray, squares: float) -> np.floating:
    """Return the root of the sum of squares, also if that over- or underflowed; NaN if a cell is not finite."""
    if np.finfo(cells.dtype).tiny ** 0.75 < squares < np.inf:
        return cells.dtype.type(squares**0.5)
    largest = np.maximum(cells.max(), -cells.min()) or 1
    relative_squares = sum(_squares(cells[at] / largest) for at in row_blocks(cells.shape))
    return cells.dtype.type(largest * relative_squares**0.5)


def cleaned_copy(X: np.ndarray, dtype: np.dtype, skip_diagonal: bool, skew: bool) -> tuple[np.ndarray, np.floating]:
    """Return the cells to fit, copied only if they must be, and their norm."""
    as_it_is = not (skip_diagonal or skew) and usable(X, dtype)
    cells = X if as_it_is else empty(X.shape, dtype)
    squares = 0.0
    for at in row_blocks(X.shape):
        block = cells[at]
        if skew:
            np.subtract(X[at], X.swapaxes(-1, -2)[at], out=block, dtype=dtype, casting="unsafe")
            block *= 0.5
        elif not as_it_is:
            block[...] = X[at]
        if skip_diagonal:
            np.fill_diagonal(block[:, at[-1]], 0)
        squares += _squares(block)
    return cells, _norm(cells, squares)


def as_mirrored(X: np.ndarray, dtype: np.dtype) -> Prepared | None:
    """Return a table that can be read in place and is too large for the cache with its transpose."""
    if X.ndim != 2 or X.dtype != dtype or not (X.flags.c_contiguous and X.flags.aligned) or X.nbytes < UNCACHED:
        return None
    if inside_trace():  # Both arrays would be copied into the program.
        return None
    n = len(X)
    transpose = empty(X.shape, dtype)
    squares = 0.0
    for i in range(0, n, 512):
        squares += _squares(X[i : i + 512])
        for j in range(0, n, 72):
            tile = X[i : i + 512, j : j + 72]
            # Rows whose distance is a power of two would evict each other from the cache.
            transpose[j : j + 72, i : i + 512] = (tile if X.strides[0] % 1024 else tile.copy()).T
    shift = -X.ctypes.data % ALIGNMENT // X.itemsize
    borrowed = X.reshape(-1)[shift : shift + n * (n - 1)].reshape(n - 1, n)
    edges = X[:-1, : ALIGNMENT // X.itemsize].copy(), X[-1:]
    return Prepared(Mirrored(borrowed, np.int32(shift), *edges, transpose), _norm(X, squares))
