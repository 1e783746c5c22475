"""The one copy that a fit may make of a large table: at an address that JAX uses in place, and freed on time."""

import math
import mmap
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import jax
import numpy as np

from jaxdedicom.data.storage.base import Storage

ALIGNMENT = 64
"""JAX copies an array whose address is not a multiple of this."""
UNCACHED = 2**24
"""From about this many bytes a table outgrows the cache, and reading it by columns is slow."""
_BLOCK = 2**17
"""The cells of a block of rows, which stays in the cache between two operations."""


class _Pages(mmap.mmap):
    """Memory of the library's own, which it can hand back while JAX still holds a reference to it."""


def row_blocks(shape: tuple[int, ...]) -> Iterator[tuple[Any, ...]]:
    """Give the index of each block of rows."""
    rows = max(_BLOCK // shape[-1], 16)
    for k in np.ndindex(shape[:-2]):
        for i in range(0, shape[-2], rows):
            yield (*k, slice(i, i + rows))


def empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Return an array that JAX will use in place. Its own copy would take several times as long as ours."""
    size = math.prod(shape) * dtype.itemsize
    if size < UNCACHED or not hasattr(mmap, "MADV_DONTNEED"):
        raw = np.empty(size + ALIGNMENT, np.uint8)
        return raw[-raw.ctypes.data % ALIGNMENT :][:size].view(dtype).reshape(shape)
    pages = _Pages(-1, size, mmap.MAP_PRIVATE)
    with suppress(AttributeError, OSError):  # Not every system has huge pages.
        pages.madvise(mmap.MADV_HUGEPAGE)
    return np.ndarray(shape, dtype, pages)


def release(storage: Storage) -> None:
    """Hand back the large copies of a finished fit. JAX would let go of them only during a later call."""
    for array in jax.tree.leaves(storage):
        if isinstance(array, np.ndarray) and isinstance(array.base, _Pages):
            array.base.madvise(mmap.MADV_DONTNEED)


def usable(X: np.ndarray, dtype: np.dtype) -> bool:
    """Tell whether JAX reads X in place."""
    return X.dtype == dtype and X.ctypes.data % ALIGNMENT == 0 and X.flags.c_contiguous


def aligned_copy(X: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Return X as JAX reads it in place, copied only if it must be."""
    if usable(X, dtype):
        return X
    copy = empty(X.shape, dtype)
    copy[...] = X
    return copy
