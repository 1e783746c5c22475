"""Changing the cells of a table while it stays the kind of thing it was: array, DataFrame, sparse matrix, ..."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdedicom.data.conversion import float_type, is_frame, is_jax_sparse, is_sparse, shape_of
from jaxdedicom.data.graphs import is_graph
from jaxdedicom.data.labels import find
from jaxdedicom.data.messages import Message
from jaxdedicom.data.table import Table, TableLike, as_table, is_one_table
from jaxdedicom.data.tracing import traced
from jaxdedicom.linalg.types import AnyArray, DType, Flag


@dataclass(frozen=True)
class Cells:
    """The floats of a table or stack: NumPy where they can be seen, JAX under a trace.

    Attributes
    ----------
    values : array
        Dense, with NaN for missing cells; or the stored entries of a sparse table, without repeats.
    index : array of shape (entries, axes), or None if dense
    table : Table
        Where they came from.
    name : str
        What messages call them.
    """

    values: Any
    index: Any
    table: Table
    name: str

    @property
    def xp(self) -> ModuleType:
        """The array module that suits the values."""
        return np if isinstance(self.values, np.ndarray) else jnp

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the dense table."""
        return shape_of(self.table.values)

    def refuse(self, bad: Flag, problem: str, remedy: str) -> None:
        """Raise, naming the first bad cell, unless a trace hides it."""
        if isinstance(bad, np.ndarray) and bad.any():
            first = np.unravel_index(bad.argmax(), bad.shape)
            place = first if self.index is None else self.index[first]
            *k, i, j = (int(x) for x in place)
            labels = self.table.labels or range(self.shape[-1])
            slices = self.table.slices or range(self.shape[0])
            inside = f" of slice {slices[k[0]]!r}" if k else ""
            cell = f"{self.values[first]:g} at row {labels[i]!r}, column {labels[j]!r}{inside}"
            raise ValueError(Message(f"{self.name} has {cell}, {problem}. ", remedy))

    def sums(self, values: Any, axes: int) -> tuple[Any, Any]:
        """Sum over the last `axes` axes; return the sums, and the sum that each cell belongs to."""
        if self.index is None:
            sums = values.sum(tuple(range(-axes, 0)), keepdims=True)
            return sums.reshape(self.shape[:-axes]), sums
        group = 0 * self.index[:, 0]
        for axis, size in enumerate(self.shape[:-axes]):
            group = group * size + self.index[:, axis] % size
        count = int(np.prod(self.shape[:-axes]))
        sums = np.bincount(group, values, count) if self.xp is np else jax.ops.segment_sum(values, group, count)
        sums = sums.astype(values.dtype)
        return sums.reshape(self.shape[:-axes]), sums[group]

    def with_transpose(self, sign: int) -> "Cells":
        """Return (X + sign X') / 2."""
        xp = self.xp
        half = self.values / 2
        if self.index is None:
            return replace(self, values=half + sign * half.swapaxes(-1, -2))
        mirrored = xp.concatenate([self.index[:, :-2], self.index[:, :-3:-1]], axis=1)
        values, index = _merged(xp.concatenate([half, sign * half]), xp.concatenate([self.index, mirrored]), self.shape)
        return replace(self, values=values, index=index)


def _merged(values: AnyArray, index: Any, shape: tuple[int, ...]) -> tuple[AnyArray, AnyArray]:
    """Add up the entries that share a cell."""
    if isinstance(values, np.ndarray):
        flat, group = np.unique(np.ravel_multi_index(tuple(index.T), shape), return_inverse=True)
        return np.bincount(group, values, len(flat)).astype(values.dtype), np.stack(np.unravel_index(flat, shape), 1)
    from jax.experimental.sparse import BCOO

    merged = BCOO((values, index), shape=shape).sum_duplicates(nse=len(values), remove_zeros=False)
    return merged.data, merged.indices


def _floats(values: AnyArray) -> AnyArray:
    dtype: DType = float_type(values.dtype, "X")
    if traced(values) or not getattr(values, "is_fully_addressable", True):
        return values.astype(dtype)
    # NumPy's float64 keeps its digits whether or not JAX has 64 bits switched on.
    if not isinstance(values, jax.Array) and not (values.dtype.kind == "f" and values.dtype.itemsize <= 4):
        dtype = np.float64
    return np.asarray(values, dtype)


def open_cells(X: TableLike, diagonal: bool, name: str) -> Cells:
    """Return the cells of one table, or of a stack that is one array."""
    table = as_table(X, name)
    source, shape = table.values, shape_of(table.values)
    if not is_sparse(source):
        values = _floats(source)
        if isinstance(X, np.ma.MaskedArray):
            values = np.where(np.ma.getmaskarray(X), np.nan, _floats(X.data))
        cells = Cells(values, None, table, name)
        on_diagonal = np.broadcast_to(np.eye(shape[-1], dtype=bool), shape)
        return cells if diagonal else replace(cells, values=cells.xp.where(on_diagonal, np.nan, values))
    if is_jax_sparse(source):
        source = source.to_bcoo() if hasattr(source, "to_bcoo") else source
        source = source.update_layout(n_batch=0, n_dense=0) if source.n_batch or source.n_dense else source
        values, index = _floats(source.data), source.indices
    else:
        source = source.tocoo()
        values, index = _floats(source.data), np.stack(source.coords, axis=1)
    xp: ModuleType = jnp if traced((values, index)) else np
    values, index = xp.asarray(values), xp.asarray(index)
    # JAX pads with indices past the edge.
    kept = (index < np.array([shape])).all(1) & (diagonal | (index[:, -1] != index[:, -2]))
    if xp is np:
        values, index = values[kept], index[kept]
    else:
        values = jnp.where(kept, values, 0)
    return Cells(*_merged(values, index, shape), table, name)


def _close(X: Any, cells: Cells) -> Any:
    """Return the cells as the kind of table that X is."""
    values = cells.values
    if isinstance(X, Table):
        return replace(X, values=_close(X.values, cells))
    if is_jax_sparse(X):
        from jax.experimental.sparse import BCOO, BCSR

        matrix = BCOO((jnp.asarray(values), jnp.asarray(cells.index, X.indices.dtype)), shape=cells.shape)
        if X.n_batch:
            matrix = matrix.update_layout(n_batch=X.n_batch, on_inefficient=None)  # type: ignore[arg-type]
        return BCSR.from_bcoo(matrix) if isinstance(X, BCSR) else matrix
    if is_sparse(X):
        from scipy.sparse import coo_array

        return type(X)(coo_array((values[values != 0], tuple(cells.index[values != 0].T)), shape=cells.shape))
    if traced(values):
        return values
    if is_frame(X):
        # The columns were put in the order of the rows, if they have the rows' labels.
        order = find(X.columns.tolist(), X.index.tolist())
        return type(X)(values if None in order else values[:, order], index=X.index, columns=X.columns)
    if isinstance(X, np.ma.MaskedArray):
        return np.ma.masked_array(values, np.isnan(values))
    if isinstance(X, jax.Array) and isinstance(values, np.ndarray):
        return jax.device_put(values, X.sharding if X.committed else None)
    return values


Transform = Callable[[Cells], tuple[Sequence[Cells], Any]]


def transformed(X: TableLike, transform: Transform, diagonal: bool, name: str = "X") -> tuple[list[Any], Any]:
    """Apply a function that gives tables and a figure for each slice; return the tables in X's kind, and the figures.

    Without `diagonal`, the diagonal is missing from the start; in a sparse table, it is dropped.
    """
    X = Table(X) if is_graph(X) else X
    inner: Any = X.values if isinstance(X, Table) else X
    several = isinstance(inner, (list, tuple)) and any(is_one_table(x) for x in inner)
    if not several and not (isinstance(inner, Mapping) and inner):
        cells = open_cells(X, diagonal, name)
        cells.refuse(cells.xp.isinf(cells.values), "which is infinite", "Make it NaN to leave it out.")
        tables, figures = transform(cells)
        return [_close(X, table) for table in tables], figures
    keys = list(inner) if isinstance(inner, Mapping) else range(len(inner))
    results = [transformed(inner[key], transform, diagonal, f"{name}[{key!r}]") for key in keys]
    stacks = []
    for parts in zip(*(tables for tables, _ in results), strict=True):
        stack = dict(zip(keys, parts, strict=True)) if isinstance(inner, Mapping) else type(inner)(parts)
        stacks.append(replace(X, values=stack) if isinstance(X, Table) else stack)
    figures = [figure for _, figure in results]
    return stacks, (jnp if traced(figures) else np).asarray(figures)
