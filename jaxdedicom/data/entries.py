"""A table given as a list of cells."""

from typing import NamedTuple

import numpy as np

from jaxdedicom.data.types import SparseMatrix

MAX_CELLS = 250_000_000
# Entries are made dense up to this many cells, or when they fill a quarter of the table.
_SMALL = 4_000_000


class Entries(NamedTuple):
    """Listed cells: indices from 0 and values, all of one length. `slices` is None in a two-way table."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    slices: np.ndarray | None = None


def mirror(entries: Entries, where: np.ndarray | bool = True, sign: float = 1.0) -> Entries:
    """Add the reverse of each chosen entry off the diagonal."""
    chosen = (entries.rows != entries.columns) & where
    return Entries(
        np.concatenate([entries.rows, entries.columns[chosen]]),
        np.concatenate([entries.columns, entries.rows[chosen]]),
        np.concatenate([entries.values, sign * entries.values[chosen]]),
        None if entries.slices is None else np.concatenate([entries.slices, entries.slices[chosen]]),
    )


def is_better_sparse(entries: Entries, n: int, k: int = 1) -> bool:
    """Tell whether k slices of n objects are too large and too empty to be held dense."""
    return k * n * n > min(MAX_CELLS, max(_SMALL, 4 * len(entries.values)))


def add_up(entries: Entries, n: int, k: int = 1) -> SparseMatrix:
    """Return a CSR array with the k slices one below another. Repeated cells add up."""
    from scipy.sparse import coo_array

    rows = entries.rows if entries.slices is None else entries.slices * n + entries.rows
    return coo_array((entries.values, (rows, entries.columns)), shape=(k * n, n)).tocsr()
