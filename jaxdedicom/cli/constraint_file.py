"""Reading the file of a constraint: one row for each object, with its label and then numbers."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxdedicom.data.warn import warn
from jaxdedicom.io.formats.sheets import is_workbook, read_sheet
from jaxdedicom.io.reading import Reading, Row, fault, quote, quote_all
from jaxdedicom.io.text.delimited import check_widths, split_rows
from jaxdedicom.io.text.lines import read_lines
from jaxdedicom.io.text.numerals import is_missing, is_number, parse_numbers

_MARKS = {"": "0", "x": "1", "yes": "1", "no": "0"}


def read_constraint(path: str, labels: Sequence[str], reading: Reading, *, pattern: bool = False) -> np.ndarray:
    """Return the file's numbers, with the rows in the order of `labels`.

    Every object must have a row. That is what makes it safe to skip titles, a header and footnotes.
    """
    data = Path(path).read_bytes()
    try:
        rows = read_sheet(data, reading)[1] if is_workbook(data) else split_rows(read_lines(data, reading), reading)[0]
        values = _values(_object_rows(rows, labels), reading, pattern)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    for sentence in reading.warnings:
        warn(f"{path}: {sentence}")
    return values


def _object_rows(rows: list[Row], labels: Sequence[str]) -> list[Row]:
    """Return each object's row, without the columns that are empty throughout."""
    objects = set(labels)
    margin = min((next(j for j, cell in enumerate(row.cells) if cell) for row in rows), default=0)
    rows = [Row(row.line, row.cells[margin:]) for row in rows]
    for i, row in enumerate(rows):
        # The apostrophe that protects a label in the CSV files of --out.
        if row.cells[0] not in objects and row.cells[0].removeprefix("'") in objects:
            rows[i] = Row(row.line, [row.cells[0][1:], *row.cells[1:]])
    row_of: dict[str, Row] = {}
    for row in rows:
        name = row.cells[0]
        if name in row_of and not _is_header(row_of[name], rows[0], row):
            raise fault(row.line, f"{quote(name)} already has a row, on line {row_of[name].line}. Keep one of them.")
        if name in objects:
            row_of[name] = row
        elif row_of and any(map(is_number, row.cells[1:])):
            raise fault(row.line, f"{quote(name)} is not an object of the table, which has {quote_all(labels)}.")
    if absent := [name for name in labels if name not in row_of]:
        raise ValueError(f"there is no row for {quote_all(absent)}. Begin one row with each of the table's labels.")
    width = max(j for row in rows for j, cell in enumerate(row.cells) if cell) + 1
    return [Row(row_of[name].line, row_of[name].cells[:width]) for name in labels]


def _is_header(row: Row, first: Row, later: Row) -> bool:
    """Tell a header that happens to begin with a label from a repeated row."""
    return row is first and (len(row.cells) < len(later.cells) or not any(map(is_number, row.cells[1:])))


def _values(rows: list[Row], reading: Reading, pattern: bool) -> np.ndarray:
    check_widths(rows, reading)
    width = len(rows[0].cells) - 1
    if not width:
        raise fault(rows[0].line, "the label has no numbers after it.")
    cells = [cell for row in rows for cell in row.cells[1:]]
    if pattern:
        cells = [_MARKS.get(cell.lower(), cell) for cell in cells]
    for i, cell in enumerate(cells):
        if is_missing(cell, reading) or not is_number(cell):
            what = f"{quote(cell)} is not a number" if cell else "a cell is empty"
            if pattern:
                advice = "Write 1 for a free loading and 0 for a zero."
            else:
                advice = "Write numbers, such as a column of 0 and 1 for each group."
            raise fault(rows[i // width].line, f"{what}. {advice}")
    values = parse_numbers(cells, lambda i: rows[i // width].line, reading)
    not_binary = (values != 0) & (values != 1)
    if pattern and not_binary.any():
        i = int(not_binary.argmax())
        raise fault(rows[i // width].line, f"{quote(cells[i])} is neither 1 (a free loading) nor 0 (a zero).")
    return values.reshape(len(rows), width)
