"""Recognise the totals that people add to a table."""

import numpy as np

from jaxdedicom.data.margins import adds_up, is_total
from jaxdedicom.io.reading import Reading, fault, quote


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
        The index of the totals row and that of the totals column; a list is empty where there is none.
    """
    if reading.totals is False or min(values.shape) < 2:
        return [], []
    i, j = _place_of_totals(rows), _place_of_totals(columns)
    row_adds_up = _is_sum(values, i, j, is_total(rows[i]))
    column_adds_up = _is_sum(values.T, j, i, is_total(columns[j]))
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
    dropped = []
    if drop_row:
        dropped.append(f"row {quote(rows[i])} (line {lines[i]})")
    if drop_column:
        dropped.append(f"column {quote(columns[j])}")
    if dropped:
        report_totals(f"the totals in {' and '.join(dropped)}", reading)
    total_row = [i] if drop_row else []
    total_column = [j] if drop_column else []
    return total_row, total_column


def _place_of_totals(labels: list[str]) -> int:
    """Give the place where totals would stand: the last, unless only the first is named like them."""
    if is_total(labels[0]) and not is_total(labels[-1]):
        return 0
    return len(labels) - 1


def _is_sum(values: np.ndarray, row: int, corner: int, named: bool) -> bool:
    """Try one column first, which spares most large tables the sums of all."""
    column = values[:, 0 if corner else 1]
    may_be = abs(2 * column[row] - np.nansum(column)) <= 1e-8 * np.nansum(np.abs(column))
    return bool(named or may_be) and adds_up(values, row, corner, named)


def find_total_edges(
    labels: list[str], ends: np.ndarray, values: np.ndarray, lines: np.ndarray, reading: Reading
) -> np.ndarray:
    """Find the lines of an edge list that hold totals, and warn that they are dropped.

    `ends` has a row for each line, with the places of its source and target in `labels`.
    """
    # Large networks mostly number their objects, and ruling out a final digit is much quicker than the whole test.
    totals = [i for i, label in enumerate(labels) if not label[-1:].isdigit() and is_total(label)]
    if reading.totals is False or not totals:
        return np.zeros(0, int)
    total_edges = np.flatnonzero(np.isin(ends, totals).any(axis=1))
    summed = _sum_up_the_rest(values, total_edges)
    if not (reading.totals or summed):
        total_edges = total_edges[np.array([not label for label in labels])[ends[total_edges]].any(axis=1)]
    if len(total_edges):
        more = f" and {len(total_edges) - 1} more" if len(total_edges) > 1 else ""
        report_totals(f"the totals on line {lines[total_edges[0]]}{more}", reading)
    else:
        reading.note(f"{quote(min(labels[i] for i in totals))} was kept as an object. Pass totals=True to drop it.")
    return total_edges


def _sum_up_the_rest(values: np.ndarray, total_edges: np.ndarray) -> bool:
    """Tell whether some edges hold the totals of the others, of which there must be at least two."""
    rest = np.delete(values, total_edges)
    if len(rest) < 2:
        return False
    # Row totals, column totals and the grand total each add up to the sum of the rest.
    expected = np.nansum(rest) * np.arange(1, 4)
    return bool(np.isclose(np.nansum(values[total_edges]), expected).any())


def report_totals(what: str, reading: Reading) -> None:
    """Say what was dropped: with a warning, unless the user asked for it."""
    if reading.totals:
        reading.note(f"Dropped {what}.")
    else:
        reading.warn(f"Dropped {what}. Pass totals=False if they are data.")
