"""Recognise the totals that people add to a table."""

import numpy as np

from jaxdedicom.data.margins import NAMED_SLACK, adds_up, is_total, may_be_total
from jaxdedicom.io.reading import Reading, fault, quote

_SAMPLED_COLUMNS = 2


def find_margins(
    values: np.ndarray, rows: list[str], columns: list[str], lines: list[int], reading: Reading
) -> tuple[list[int], list[int]]:
    """Find a table's totals row and totals column, and warn that they are dropped.

    Parameters
    ----------
    values : ndarray, shape (len(rows), len(columns))
    rows, columns : list of str
        The labels.
    lines : list of int
        The line of each row.
    reading : Reading

    Returns
    -------
    tuple of two lists
        The indices of the rows and of the columns of totals.
    """
    if reading.totals is False or min(values.shape) < 2:
        return [], []
    total_rows, total_columns = _find_inner(values, rows, columns, reading)
    if not (total_rows or total_columns):
        total_rows, total_columns = _find_outer(values, rows, columns, lines, reading)
    dropped = [f"row {quote(rows[i])} (line {lines[i]})" for i in total_rows]
    dropped += [f"column {quote(columns[j])}" for j in total_columns]
    if dropped:
        report_totals(f"the totals in {' and '.join(dropped)}", reading)
    return total_rows, total_columns


def _find_inner(
    values: np.ndarray, rows: list[str], columns: list[str], reading: Reading
) -> tuple[list[int], list[int]]:
    """Find totals that further rows or columns follow, such as a balance, and any later totals of those."""
    found_rows = _running_totals(values, rows, reading)
    found_columns = _running_totals(values.T, columns, reading)
    # An object that is on both sides must be a total on both.
    names = {rows[i] for i in found_rows}, {columns[j] for j in found_columns}
    found_rows = [i for i in found_rows if rows[i] in names[1] or rows[i] not in columns]
    found_columns = [j for j in found_columns if columns[j] in names[0] or columns[j] not in rows]
    all_last = set(found_rows) <= {len(rows) - 1} and set(found_columns) <= {len(columns) - 1}
    return ([], []) if all_last else (found_rows, found_columns)


def _running_totals(values: np.ndarray, labels: list[str], reading: Reading) -> list[int]:
    """Find the first row that is the sum of all above it, and the later rows that are named like totals."""
    # A few columns rule out nearly every row, which spares large tables the sums of all.
    sample = np.nan_to_num(values[:, :_SAMPLED_COLUMNS])
    above = np.cumsum(sample, axis=0) - sample
    near = np.abs(sample - above).sum(axis=1) <= NAMED_SLACK * np.abs(above).sum(axis=1)
    for i in range(2, len(labels)):
        asked = reading.totals and is_total(labels[i]) and not (is_total(labels[0]) or is_total(labels[-1]))
        # The objects come first on both sides, so the first i columns are theirs.
        block = values[: i + 1, :i]
        if asked or (near[i] and above[i].any() and adds_up(block, i, [], _is_named(labels[: i + 1], i))):
            return [i, *(later for later in range(i + 1, len(labels)) if is_total(labels[later]))]
    return []


def _find_outer(
    values: np.ndarray, rows: list[str], columns: list[str], lines: list[int], reading: Reading
) -> tuple[list[int], list[int]]:
    """Find totals that open or close a table."""
    i, j = _place_of_totals(values, rows), _place_of_totals(values.T, columns)
    row_adds_up = _is_sum(values, i, j, _is_named(rows, i))
    column_adds_up = _is_sum(values.T, j, i, _is_named(columns, j))
    if reading.totals:
        drop_row = len(rows) >= len(columns)
        drop_column = len(columns) >= len(rows)
    elif rows[i] == columns[j]:
        drop_row = drop_column = row_adds_up and column_adds_up
        if not drop_row and is_total(rows[i]):
            raise fault(
                lines[i],
                f"the row and column {quote(rows[i])} are named like totals but are not the sums of the "
                "others. Pass totals=True to drop them, or totals=False to keep them as an object.",
            )
    else:
        drop_row = rows[i] not in columns and (is_total(rows[i]) or row_adds_up)
        drop_column = columns[j] not in rows and (is_total(columns[j]) or column_adds_up)
    total_row = [i] if drop_row else []
    total_column = [j] if drop_column else []
    return total_row, total_column


def _place_of_totals(values: np.ndarray, labels: list[str]) -> int:
    """Give the row where totals would stand: the last, unless only the first is named like them or is a sum."""
    last = len(labels) - 1
    if is_total(labels[last]):
        return last
    return 0 if is_total(labels[0]) or _is_sum(values, 0, 0, _is_named(labels, 0)) else last


def _is_named(labels: list[str], i: int) -> bool:
    """Tell whether a label speaks for a total. Among very few, one such as "T" would add up by chance."""
    return may_be_total(labels[i]) if len(labels) > 3 else is_total(labels[i])


def _is_sum(values: np.ndarray, row: int, corner: int, named: bool) -> bool:
    """Try one column first, which spares most large tables the sums of all."""
    column = values[:, 0 if corner else 1]
    may_be = abs(2 * column[row] - np.nansum(column)) <= 1e-8 * np.nansum(np.abs(column))
    return bool(named or may_be) and adds_up(values, row, corner, named)


def report_totals(what: str, reading: Reading) -> None:
    """Say what was dropped: with a warning, unless the user asked for it."""
    if reading.totals:
        reading.note(f"Dropped {what}.")
    else:
        reading.warn(f"Dropped {what}. Pass totals=False if they are data.")
