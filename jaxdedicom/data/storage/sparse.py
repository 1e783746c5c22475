"""SciPy and JAX sparse matrices, brought into the layouts that `linalg.sparse` multiplies with."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxdedicom.data.conversion import float_type, is_jax_sparse, is_sparse, refuse_dense, shape_of
from jaxdedicom.data.messages import MAKE_DENSE, Message
from jaxdedicom.data.storage.base import Scaled, Storage, unit_of
from jaxdedicom.data.storage.copies import aligned_copy, row_blocks
from jaxdedicom.data.tracing import traced
from jaxdedicom.data.types import SparseMatrix
from jaxdedicom.linalg.pytree import pytree
from jaxdedicom.linalg.sparse import Sparse, Tiles, Triplets
from jaxdedicom.linalg.spectral import EXACT
from jaxdedicom.linalg.triples import Triples
from jaxdedicom.linalg.types import AnyArray

_MANY_SLICES = 4
_CELLS_PER_ENTRY = 20
"""Sparse products repay the conversion of a table that has at most one nonzero cell in this many ..."""
_LEAST_CELLS = 2**18
"""... and at least this many cells."""


@pytree
@dataclass(frozen=True)
class Listed(Storage):
    """A table of which only the nonzero cells are held."""

    matrix: Sparse | Triples

    @property
    def stored(self) -> Sparse | Triples:
        return self.matrix

    def scaled(self, normalise: bool) -> Scaled:
        unit = unit_of(self.matrix.norm()) if normalise else 1
        table = self.matrix.scaled(1 / unit)
        return Scaled(table, table.sum_of_squares(), unit, 1)


def _as_bcoo(X: SparseMatrix) -> SparseMatrix:
    X = X.to_bcoo() if hasattr(X, "to_bcoo") else X
    return X.update_layout(n_batch=0, n_dense=0) if X.n_batch or X.n_dense else X


def to_csr(X: SparseMatrix | list[SparseMatrix]) -> SparseMatrix:
    """Return a copy of a concrete sparse table as CSR without repeats; a stack becomes block-diagonal."""
    import scipy.sparse as sp

    if isinstance(X, list):
        return sp.csr_array(sp.block_diag([to_csr(part) for part in X], format="csr"))
    dtype = float_type(X.dtype, "X")
    shape = shape_of(X)
    if is_jax_sparse(X):
        X = _as_bcoo(X)
        index = np.asarray(X.indices)
        listed = (index < np.array(shape)[None, :]).all(1)  # JAX pads with indices past the edge.
        X = sp.coo_array((np.asarray(X.data, dtype)[listed], tuple(index[listed].T)), shape=shape)
    if len(shape) == 3:
        k, i, j = X.tocoo().coords
        n = shape[1]
        side = shape[0] * n
        X = sp.coo_array((X.tocoo().data, (k * n + i, k * n + j)), shape=(side, side))
    elif X.format == "coo":
        # Repeated entries add up, so they are widened first; `astype` would add them in the old type.
        X = sp.coo_array((X.data.astype(dtype, copy=False), X.coords), shape=shape)
    X = X.tocsr()
    X = sp.csr_array((X.data.astype(dtype), X.indices.copy(), X.indptr.copy()), shape=X.shape)
    X.sum_duplicates()
    return X


def _tiles(csr: SparseMatrix, capacity: int | None) -> Tiles:
    """Lay out a matrix where JAX reads it in place, so that it is not held twice during the fit."""
    tiles = Tiles.of(csr, capacity)
    values, columns = (aligned_copy(x, x.dtype) for x in (tiles.values, tiles.columns))
    return tiles._replace(values=values, columns=columns)


def tiled(csr: SparseMatrix, shape: tuple[int, ...], skew: bool, capacity: int | None = None) -> Sparse:
    """Lay out a CSR matrix without repeats, or its skew part; `capacity` is as for `Tiles.of`."""
    if skew:
        csr = (csr - csr.T).tocsr() * csr.dtype.type(0.5)
    csr.eliminate_zeros()
    return Sparse(_tiles(csr, capacity), _tiles(csr.T.tocsr(), capacity), np.ones((), csr.dtype), shape)


def _checked(X: SparseMatrix | list[SparseMatrix], skip_diagonal: bool) -> SparseMatrix:
    csr = to_csr(X)
    if skip_diagonal:
        csr.data[np.repeat(np.arange(csr.shape[0], dtype=csr.indices.dtype), np.diff(csr.indptr)) == csr.indices] = 0
    if not np.isfinite(csr.data).all():
        raise ValueError(
            Message(
                "X is sparse and has NaN or infinite entries. A sparse table cannot have missing cells, except on a "
                "diagonal that is left out: remove them, or pass ",
                MAKE_DENSE,
                ".",
            )
        )
    return csr


@partial(jax.jit, static_argnums=(1, 2))
def _listed(parts: list[SparseMatrix], skip_diagonal: bool, skew: bool) -> Triplets:
    pieces = []
    for k, X in enumerate(map(_as_bcoo, parts)):
        n = X.shape[-1]
        unique = X.unique_indices
        X = type(X)((X.data.astype(float_type(X.dtype, "X")), X.indices), shape=X.shape)
        if skew:
            X = 0.5 * (X + (-1) * X.T)
        if skew or not unique:
            X = X.sum_duplicates(nse=X.nse, remove_zeros=False)
        rows, columns = X.indices[:, -2], X.indices[:, -1]
        ignored = (rows >= n) | (columns >= n) | ((skip_diagonal or skew) & (rows == columns))
        offset = n * (X.indices[:, 0] if X.ndim == 3 else k)
        pieces.append(Triplets(jnp.where(ignored, 0, X.data), rows + offset, columns + offset))
    return Triplets(*(jnp.concatenate(column) for column in zip(*pieces, strict=True)))


def _laid_out(csr: SparseMatrix, shape: tuple[int, ...], skew: bool, products_only: bool) -> Sparse | Triples:
    """Hold a large stack entry by entry if most rows of its slices are empty, and any other table in tiles."""
    n = shape[-1]
    if not (products_only and len(shape) == 3 and n > EXACT and csr.nnz < csr.shape[0] and shape[0] >= _MANY_SLICES):
        return tiled(csr, shape, skew)
    entries = csr.tocoo()
    return Triples.of(entries.data, entries.row // n, entries.row % n, entries.col % n, shape)


def _readable_by_scipy(parts: list[SparseMatrix]) -> bool:
    """Tell whether some slice is not JAX's, or all are concrete and each lies on one device."""
    if not all(is_jax_sparse(part) for part in parts):
        return True
    return not traced(parts) and all(len(part.data.sharding.device_set) == 1 for part in parts)


def as_sparse(
    X: SparseMatrix | list[SparseMatrix], skip_diagonal: bool, skew: bool, products_only: bool = False
) -> Listed:
    """Return a sparse table without its diagonal if `skip_diagonal`, or its skew part if `skew`."""
    parts = X if isinstance(X, list) else [X]
    if _readable_by_scipy(parts):
        laid_out = _laid_out(_checked(X, skip_diagonal or skew), shape_of(X), skew, products_only)
        return Listed(laid_out, skip_diagonal=skip_diagonal, skew=skew)
    entries = _listed(parts, skip_diagonal, skew)
    transpose = Triplets(entries.values, entries.columns, entries.rows)
    matrix = Sparse(entries, transpose, np.ones((), entries.values.dtype), shape_of(X))
    return Listed(matrix, skip_diagonal=skip_diagonal, skew=skew)


def refuse_sparse(X: AnyArray | SparseMatrix | list[SparseMatrix], what: str) -> None:
    """Raise where something that needs a dense table is given a sparse one."""
    if is_sparse(X):
        dtype = float_type(X[0].dtype if isinstance(X, list) else X.dtype, "X")
        remedy = Message("X is sparse: do without it, or pass ", MAKE_DENSE, " if that fits.")
        refuse_dense(shape_of(X), dtype, what, remedy, 0)


def as_tiles(X: np.ndarray, dtype: np.dtype, skip_diagonal: bool, skew: bool) -> Listed | None:
    """Return a finite table that is mostly zeros as a sparse one, whose shapes depend only on that of X."""
    n = X.shape[-1]
    capacity = X.size // _CELLS_PER_ENTRY
    entries_left = capacity // 2 if skew else capacity
    sample = X[..., :: n // 16, :]
    if X.size < _LEAST_CELLS or 4 * np.count_nonzero(sample) > sample.size:
        return None
    values, columns, degrees = [], [], []
    for at in row_blocks(X.shape):
        block = X[at]
        listed = block != 0
        if skip_diagonal:
            np.fill_diagonal(listed[:, at[-1]], False)
        i, j = np.divmod(np.flatnonzero(listed).astype(np.int32), n)
        values.append(block[i, j].astype(dtype))
        entries_left -= len(i)
        if entries_left < 0 or not np.isfinite(values[-1]).all():
            return None
        columns.append(j + n * sum(at[:-1]))
        degrees.append(np.bincount(i, minlength=len(block)))

    from scipy.sparse import csr_array

    starts = np.concatenate([[0], *degrees]).cumsum()
    csr = csr_array((np.concatenate(values), np.concatenate(columns), starts), shape=(X.size // n,) * 2)
    return Listed(tiled(csr, X.shape, skew, capacity), skip_diagonal=skip_diagonal, skew=skew)
