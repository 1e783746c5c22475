"""Build a Table from parsed cells or entries, within the limits on size."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array

from jaxdedicom.data.table import Table
from jaxdedicom.io.reading import Reading, fault, plural, quote, quote_all

MAX_OBJECTS = 5_000_000
MAX_SLICES = 100_000
MAX_CELLS = 250_000_000
# Entries are made dense up to this many cells, or when they fill a quarter of the table.
_SMALL = 4_000_000


class Entries(NamedTuple):
    """Listed cells: indices from 0 and values, all of one length. `slices` is None in a two-way table."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    slices: np.ndarray | None = None


def check_size(n: int, k: int = 1, *, dense: bool = False, line: int | None = None) -> None:
    """Refuse k slices of n objects if that is past a limit. Call it before allocating."""
    if n < 1 or k < 1:
        problem = "the table is empty."
    elif n > MAX_OBJECTS:
        problem = f"{n:,} objects are past the limit of {MAX_OBJECTS:,}."
    elif k > MAX_SLICES or k * n > MAX_CELLS:
        problem = f"{k:,} slices of {n:,} objects are past the limit of {min(MAX_SLICES, MAX_CELLS // n):,}."
    elif dense and k * n * n > MAX_CELLS:
        problem = (
            f"{k * n * n:,} cells are past the limit of {MAX_CELLS:,} for a dense table. "
            "Use an edge list with sparse=True."
        )
    else:
        return
    raise ValueError(problem) if line is None else fault(line, problem)


def numbered(n: int) -> list[str]:
    """Name n objects that the file leaves unnamed."""
    return [str(i) for i in range(1, n + 1)]


def check_labels(labels: Sequence[str], lines: Sequence[int], side: str) -> None:
    """Refuse an empty or repeated label. `lines` has the line of each, and `side` says what they label."""
    seen: dict[str, int] = {}
    for i, label in enumerate(labels):
        if not label:
            raise fault(lines[i], f"{side} {i + 1} has no label. Give it one, or remove it.")
        if (first := seen.setdefault(label, i)) != i:
            raise fault(
                lines[i],
                f"the label {quote(label)} is repeated: it names {side} {first + 1} and {side} {i + 1}. "
                "Rename or merge them.",
            )


def match_columns(rows: list[str], columns: list[str], line: int, reading: Reading) -> tuple[list[int], list[int]]:
    """Pair rows with columns as the `match` option says, and give the indices of both in the rows' order."""
    if reading.match != "position":
        columns = _respell(columns, rows, reading)
    position = {label: j for j, label in enumerate(columns)}
    common = [i for i, label in enumerate(rows) if label in position]
    if reading.match == "position" and len(rows) == len(columns):
        reading.note("Columns were matched to rows by position.")
        return list(range(len(rows))), list(range(len(rows)))
    if not len(common) == len(rows) == len(columns):
        row_set = set(rows)
        lone = {
            "rows": [label for label in rows if label not in position],
            "columns": [label for label in columns if label not in row_set],
        }
        difference = "; ".join(f"only the {side} have {quote_all(own)}" for side, own in lone.items() if own)
        if reading.match != "common" or not common:
            fixes = ["Correct the labels"]
            fixes += ["pass match='position' to pair them in order"] * (len(rows) == len(columns))
            fixes += ["pass match='common' to keep the objects on both sides"] * bool(common)
            raise fault(line, f"the labels of rows and columns differ: {difference}. {', or '.join(fixes)}.")
        reading.note(f"Kept the objects on both sides: {difference}.")
    order = [position[rows[i]] for i in common]
    if order != sorted(order):
        reading.note("Columns were put in the order of the rows.")
    return common, order


def _respell(columns: list[str], rows: list[str], reading: Reading) -> list[str]:
    """Give columns the spelling of their rows where only case, or R's rewriting of names, sets them apart."""
    spellings: dict[str, list[str]] = {}
    for label in set(rows) - set(columns):
        as_in_r = re.sub(r"^(?=\d)", "X", re.sub(r"\W", ".", label))
        for spelling in {label.casefold(), as_in_r.casefold()}:
            spellings.setdefault(spelling, []).append(label)
    changes = {
        label: found[0] for label in set(columns) - set(rows) if len(found := spellings.get(label.casefold(), [])) == 1
    }
    if not changes or len(set(changes.values())) < len(changes):
        return columns
    example = min(changes)
    reading.note(f"Columns spelt like {quote(example)} were matched to rows like {quote(changes[example])}.")
    return [changes.get(label, label) for label in columns]


def from_dense(values: np.ndarray, labels: Sequence[str], slices: Sequence[str] | None, reading: Reading) -> Table:
    """Make a Table of an array of shape (n, n), or (k, n, n) with the names of its slices."""
    _warn_of_codes(values, reading)
    if not reading.sparse:
        return _table(values, labels, slices)
    return _table(csr_array(values) if slices is None else list(map(csr_array, values)), labels, slices)


def from_entries(entries: Entries, labels: Sequence[str], slices: Sequence[str] | None, reading: Reading) -> Table:
    """Make a Table of listed cells. Repeated ones add up, and the others are 0."""
    n, k = len(labels), 1 if slices is None else len(slices)
    sparse = reading.sparse
    if sparse is None:
        sparse = k * n * n > min(MAX_CELLS, max(_SMALL, 4 * len(entries.values)))
    check_size(n, k, dense=not sparse)
    rows = entries.rows if entries.slices is None else entries.slices * n + entries.rows
    stacked = coo_array((entries.values, (rows, entries.columns)), shape=(k * n, n)).tocsr()
    if repeats := len(entries.values) - stacked.nnz:
        reading.note(f"Added up {plural(repeats, 'repeated pair')}.")
    if stacked.nnz < k * n * n:
        reading.note("Pairs that are not listed are 0.")
    _warn_of_codes(stacked.data, reading)
    if not sparse:
        return _table(stacked.toarray().reshape((n, n) if slices is None else (k, n, n)), labels, slices)
    stacked.eliminate_zeros()
    parts = [stacked[i * n : (i + 1) * n] for i in range(k)]
    return _table(parts[0] if slices is None else parts, labels, slices)


def mirror(entries: Entries, where: np.ndarray | bool = True, sign: float = 1.0) -> Entries:
    """Add the reverse of each chosen entry off the diagonal."""
    chosen = (entries.rows != entries.columns) & where
    return Entries(
        np.concatenate([entries.rows, entries.columns[chosen]]),
        np.concatenate([entries.columns, entries.rows[chosen]]),
        np.concatenate([entries.values, sign * entries.values[chosen]]),
        None if entries.slices is None else np.concatenate([entries.slices, entries.slices[chosen]]),
    )


def _table(values: object, labels: Sequence[str], slices: Sequence[str] | None) -> Table:
    return Table(values, tuple(map(str, labels)), None if slices is None else tuple(map(str, slices)))


def _warn_of_codes(values: np.ndarray, reading: Reading) -> None:
    """Point out a few nines and the like among zeros and ones: survey files code non-response so."""
    odd = values[(values != 0) & (values != 1) & ~np.isnan(values)]
    rare = 0 < 4 * odd.size < np.count_nonzero(values == 1)
    if rare and reading.missing is None and np.isin(np.abs(odd), (9, 10, 11, 99, 999, 9999)).all():
        codes = [int(code) for code in np.unique(odd)]
        reading.warn(
            f"All values are 0 or 1 but for {plural(odd.size, 'cell')} with {', '.join(map(str, codes))}, "
            f"read as written. Pass missing={codes} if these are codes and not amounts."
        )
