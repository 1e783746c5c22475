"""Build a Table from parsed cells, within the limits on size."""

import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Sequence

import numpy as np
from scipy.sparse import csr_array

from jaxdedicom.data.entries import MAX_CELLS
from jaxdedicom.data.table import Table
from jaxdedicom.io.reading import Reading, fault, plural, quote, quote_all

MAX_OBJECTS = 5_000_000
MAX_SLICES = 100_000

Names = Sequence[Hashable]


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


def tell_apart(labels: list[str], identifiers: Names, reading: Reading) -> list[str]:
    """Add its identifier to each label that several vertices share, as network files allow."""
    shared = {label for label, count in Counter(labels).items() if count > 1}
    if not shared:
        return labels
    unique = [f"{label} ({key})" if label in shared else label for label, key in zip(labels, identifiers, strict=True)]
    check_labels(unique, [0] * len(unique), "vertex")
    example = unique[labels.index(min(shared))]
    reading.warn(f"Several vertices have the label {quote(min(shared))}. They stay apart, as in {quote(example)}.")
    return unique


def warn_of_twins(labels: list[str], reading: Reading) -> None:
    """Point out labels that may be two spellings of one object: Oslo and OSLO, Inc and Inc., or 7 and 7.0."""
    # All labels are folded as one text, since a network may have millions.
    folded = " ".join(unicodedata.normalize("NFKC", "\0".join(labels) + "\0").casefold().split())
    folded = folded.replace(" \0", "\0").replace("\0 ", "\0").replace(".\0", "\0").replace("。\0", "\0")
    keys = (re.sub(r"(?<![^\0])(\d+)\.0\0", "\\1\0", folded) if ".0\0" in folded else folded).split("\0")
    if len(set(keys)) == len(keys):
        return
    seen: dict[str, int] = {}
    for i, (label, key) in enumerate(zip(labels, keys, strict=False)):
        twin = labels[seen.setdefault(key, i)]
        # Single letters such as a and A are usually codes for different things.
        if seen[key] != i and not (len(label) == 1 and label == twin.swapcase() != twin):
            reading.warn(f"{quote(twin)} and {quote(label)} are two objects. Spell them alike if they are one.")
            return


def match_columns(
    rows: list[str], columns: list[str], line: int, reading: Reading
) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Pair rows with columns as the `match` option says.

    Gives the objects, and the row and the column of each; -1 where it has none.
    """
    if reading.match == "position" and len(rows) == len(columns):
        reading.note("Columns were matched to rows by position.")
        return rows, np.arange(len(rows)), np.arange(len(rows))
    if reading.match != "position":
        columns = _respell(columns, rows, reading)
    row_of, column_of = ({label: i for i, label in enumerate(side)} for side in (rows, columns))
    labels = [label for label in rows if label in column_of]
    if not len(labels) == len(rows) == len(columns):
        lone = {
            "rows": [label for label in rows if label not in column_of],
            "columns": [label for label in columns if label not in row_of],
        }
        difference = "; ".join(f"only the {side} have {quote_all(names)}" for side, names in lone.items() if names)
        if reading.match == "all":
            labels = rows + lone["columns"]
            reading.note(f"Kept the objects of either side, with 0 in the added cells: {difference}.")
            warn_of_twins(labels, reading)
        elif reading.match == "common" and labels:
            reading.note(f"Kept the objects on both sides: {difference}.")
        else:
            fixes = _ways_to_match(rows, columns, labels)
            raise fault(line, f"the labels of rows and columns differ: {difference}. {', or '.join(fixes)}.")
    order = [column_of[label] for label in labels if label in column_of]
    if order != sorted(order):
        reading.note("Columns were put in the order of the rows.")
    at_row, at_column = (np.array([side.get(label, -1) for label in labels]) for side in (row_of, column_of))
    return labels, at_row, at_column


def _ways_to_match(rows: list[str], columns: list[str], common: list[str]) -> list[str]:
    """List the remedies for labels that differ, the likeliest first."""
    either = "pass match='all' to keep the objects of either side"
    fixes = [either, "pass match='common' to keep those on both sides"] if common else [either]
    # Pairing in order is wrong if it would part a label from itself.
    if len(rows) == len(columns) and sum(a == b for a, b in zip(rows, columns, strict=True)) == len(common):
        fixes.insert(len(fixes) if common else 0, "pass match='position' if they are the same objects in order")
    return ["Correct the labels", *fixes]


def arrange(values: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Pick the rows and columns that `match_columns` gave, with zeros for those that are absent."""
    check_size(len(rows), int(np.prod(values.shape[:-2])), dense=True)
    if np.array_equal(rows, range(values.shape[-2])) and np.array_equal(columns, range(values.shape[-1])):
        return values
    picked = values.take(rows, axis=-2).take(columns, axis=-1)
    picked[..., rows < 0, :] = picked[..., columns < 0] = 0
    return picked


def _respell(columns: list[str], rows: list[str], reading: Reading) -> list[str]:
    """Give columns the spelling of their rows where only case, or R's rewriting of names, sets them apart."""
    spellings: dict[str, list[str]] = {}
    for label in set(rows) - set(columns):
        as_in_r = re.sub(r"^(?=\d)", "X", re.sub(r"\W", ".", label))
        for spelling in {label.casefold(), as_in_r.casefold()}:
            spellings.setdefault(spelling, []).append(label)
    changes = {}
    for label in set(columns) - set(rows):
        candidates = spellings.get(label.casefold(), [])
        if len(candidates) == 1:
            changes[label] = candidates[0]
    if not changes or len(set(changes.values())) < len(changes):
        return columns
    example = min(changes)
    reading.note(f"Columns spelt like {quote(example)} were matched to rows like {quote(changes[example])}.")
    return [changes.get(label, label) for label in columns]


def from_dense(values: np.ndarray, labels: Names, slices: Names | None, reading: Reading) -> Table:
    """Make a Table of an array of shape (n, n), or (k, n, n) with the names of its slices."""
    reading.reject_options("a table that has every cell", "unlisted")
    reading.reject_covariates("a square table")
    warn_of_codes(values, reading)
    if not reading.sparse:
        return _table(values, labels, slices)
    return _table(csr_array(values) if slices is None else list(map(csr_array, values)), labels, slices)


def _table(values: object, labels: Names, slices: Names | None) -> Table:
    return Table(values, tuple(labels), None if slices is None else tuple(slices))


def warn_of_codes(values: np.ndarray, reading: Reading) -> None:
    """Point out a few nines and the like among zeros and ones: survey files code non-response so."""
    is_odd = (values != 0) & (values != 1) & ~np.isnan(values)
    rare = 0 < 4 * np.count_nonzero(is_odd) < np.count_nonzero(values == 1)
    if rare and reading.missing is None and np.isin(np.abs(odd := values[is_odd]), (9, 10, 11, 99, 999, 9999)).all():
        codes = [int(code) for code in np.unique(odd)]
        reading.warn(
            f"All values are 0 or 1 but for {plural(odd.size, 'cell')} with {', '.join(map(str, codes))}, "
            f"read as written. Pass missing={codes} if these are codes and not amounts."
        )
