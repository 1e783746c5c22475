"""Build a Table from a list of cells: the pairs that it repeats, those that it leaves out, and its covariates."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxdedicom.data.entries import MAX_CELLS, Entries, add_up, is_better_sparse, mirror
from jaxdedicom.data.factor import Factor, coded_factor
from jaxdedicom.data.table import Listed, Table
from jaxdedicom.io.assemble import Names, check_size, warn_of_codes
from jaxdedicom.io.reading import Reading, plural, quote
from jaxdedicom.io.text.covariates import Covariate

_UNLISTED = {
    "zero": "Pairs that are not listed are 0.",
    "missing": "Pairs that are not listed are missing.",
    "mirror": "A pair that is not listed is the same as the opposite one, or else missing.",
}


class Details(NamedTuple):
    """What an edge list or a graph may say of its entries besides their values."""

    covariates: Mapping[str, Covariate] = {}
    undirected: np.ndarray | bool = False
    """Which entries count in both directions."""
    may_have_gaps: bool = False
    """Whether a pair may be absent because it is unknown. In a network format, no edge means 0."""


_NO_DETAILS = Details()


def from_entries(
    entries: Entries, labels: Names, slices: Names | None, reading: Reading, details: Details = _NO_DETAILS
) -> Table:
    """Make a Table of listed cells. Repeated ones add up, and the option `unlisted` says what the others are."""
    entries, covariates = _in_both_directions(entries, details, reading)
    n = len(labels)
    k = 1 if slices is None else len(slices)
    unlisted = reading.unlisted or ("missing" if covariates else "zero")
    if covariates or unlisted != "zero":
        _check_dense(n, k, len(covariates), reading)
        sparse = False
    else:
        sparse = is_better_sparse(entries, n, k) if reading.sparse is None else reading.sparse
    check_size(n, k, dense=not sparse)
    stacked = add_up(entries, n, k)
    if repeats := len(entries.values) - stacked.nnz:
        reading.note(f"Added up {plural(repeats, 'repeated pair')}.")
    if stacked.nnz < k * n * n:
        reading.note(_UNLISTED[unlisted])
    warn_of_codes(stacked.data, reading)
    names = tuple(labels), None if slices is None else tuple(slices)
    if sparse:
        stacked.eliminate_zeros()
        if slices is None:
            return Table(stacked, *names)
        return Table([stacked[i * n : (i + 1) * n] for i in range(k)], *names)

    places = (entries.rows, entries.columns) if slices is None else (entries.slices, entries.rows, entries.columns)
    listed = np.zeros((n, n) if slices is None else (k, n, n), bool)
    listed[places] = True
    values = _completed(stacked.toarray().reshape(listed.shape), listed, unlisted)
    like = Table(listed, *names)
    tables = {name: _tabulated(name, column, places, like, unlisted) for name, column in covariates.items()}
    unconfirmed = details.may_have_gaps and unlisted == "zero" and reading.unlisted is None
    return Table(values, *names, covariates=tables, listed=Listed(listed if unconfirmed else None))


def _in_both_directions(
    entries: Entries, details: Details, reading: Reading
) -> tuple[Entries, Mapping[str, Covariate]]:
    """Add the reverse of each undirected entry, with the same covariates."""
    if not np.any(details.undirected):
        return entries, details.covariates
    reading.note("Undirected edges count in both directions.")
    numbered = mirror(entries._replace(values=np.arange(len(entries.values))), details.undirected)
    origins = numbered.values.astype(np.intp)
    covariates = {name: column.take(origins) for name, column in details.covariates.items()}
    return numbered._replace(values=entries.values[origins]), covariates


def _check_dense(n: int, k: int, n_covariates: int, reading: Reading) -> None:
    """Refuse what only a dense table can hold, if the table is to be sparse or is too large."""
    needs = "covariates" if n_covariates else f"unlisted={reading.unlisted!r}"
    if reading.sparse:
        raise ValueError(f"a table with {needs} cannot be sparse. Leave out sparse=True.")
    cells = (1 + n_covariates) * k * n * n
    if cells > MAX_CELLS:
        raise ValueError(
            f"a table with {needs} is dense, and its {cells:,} cells are past the limit of {MAX_CELLS:,}. "
            "Read fewer objects or slices."
        )


def _completed(values: np.ndarray, listed: np.ndarray, unlisted: str) -> np.ndarray:
    """Fill in the cells that are not listed, in place."""
    if unlisted != "zero":
        values[~listed] = np.nan
    if unlisted == "mirror":
        values[~listed] = values.mT[~listed]
    return values


def _tabulated(name: str, column: Covariate, places: Sequence, like: Table, unlisted: str) -> Table | Factor:
    """Put a covariate in its cells. It is never 0 for want of a line, and a repeated pair must agree on it."""
    known = ~np.isnan(column.values)
    numbers = column.values[known]
    at = tuple(axis[known] for axis in places)
    values = np.full(like.values.shape, np.nan)
    values[at] = numbers
    if (differs := values[at] != numbers).any():
        source, target = (str((like.labels or ())[axis[differs.argmax()]]) for axis in at[-2:])
        raise ValueError(
            f"the pair {quote(source)} to {quote(target)} occurs with different entries in the covariate "
            f"{quote(name)}. Keep one line for each pair, or choose the column that tells them apart as the slice."
        )
    table = Table(_completed(values, like.values, unlisted), like.labels, like.slices)
    return table if column.levels is None else _without_unused_levels(table, column.levels)


def _without_unused_levels(codes: Table, levels: Names) -> Factor:
    """Make a factor of the levels that its cells have. Others were only declared, or stood on lines of totals."""
    known = ~np.isnan(codes.values)
    used, codes.values[known] = np.unique(codes.values[known], return_inverse=True)
    return coded_factor(codes, [levels[int(code)] for code in used])
