"""The cells of a table under the names of their objects."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxdedicom.data.conversion import as_table, is_sparse, shape_of
from jaxdedicom.data.grids import Grid
from jaxdedicom.data.storage.sparse import to_csr
from jaxdedicom.data.table import Table
from jaxdedicom.data.tracing import traced


def picked(names: Sequence[Any] | None, at: np.ndarray) -> list[Any]:
    """Return the labels at some positions, or the positions where there are no labels."""
    return at.tolist() if names is None else [names[i] for i in at.tolist()]


def cell_names(named: Any, stacked: bool, k: np.ndarray, i: np.ndarray, j: np.ndarray) -> dict[str, list[Any]]:
    """Return the columns that name some cells of a `Table` or a `Fit`."""
    ends = {"source": picked(named.labels, i), "target": picked(named.labels, j)}
    return {"slice": picked(named.slices, k)} | ends if stacked else ends


def table_grid(table: Table) -> Grid:
    """Return a dense table as it is, and a sparse one as a list of its entries."""
    if traced(table):
        raise ValueError("The table is traced, so it has no values yet. Return it from jit or vmap first.")
    table = as_table(table)
    *slices, n, _ = shape_of(table.values)
    if is_sparse(table.values):
        entries = to_csr(table.values).tocoo()
        names = cell_names(table, bool(slices), entries.row // n, entries.row % n, entries.col % n)
        return Grid.of_columns({}, names | {"value": entries.data})
    return dense_grid(table.values, table)


def dense_grid(cells: Any, named: Any) -> Grid:
    """Return all the cells of a table or a stack, under the names that a `Table` or a `Fit` has."""
    objects = named.labels or range(cells.shape[-1])
    axes = {"slice": named.slices or range(len(cells))} if cells.ndim == 3 else {}
    return Grid.of_array(cells, axes | {"source": objects}, objects)
