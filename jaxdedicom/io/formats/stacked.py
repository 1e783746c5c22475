"""Read square tables that have more than one column of labels: a stack under a slice column, or numbered rows."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxdedicom.data.margins import is_total
from jaxdedicom.data.table import Table, as_table
from jaxdedicom.io.assemble import check_size, from_dense, warn_of_twins
from jaxdedicom.io.formats.square import read_square
from jaxdedicom.io.reading import Reading, Row, fault, quote, quote_all
from jaxdedicom.io.text.cells import join
from jaxdedicom.io.text.delimited import check_widths
from jaxdedicom.io.text.layout import is_square_table, mostly_values
from jaxdedicom.io.text.numerals import StoredNumber, decimal_mark, is_missing
from jaxdedicom.io.text.total_lines import find_total_slices
from jaxdedicom.io.text.totals import report_totals

_MOST_STUBS = 3


def is_table(rows: list[Row], reading: Reading) -> bool:
    """Tell one square table, or several, from an edge list."""
    return _find_labels(rows, reading) is not None or is_square_table(rows, reading)


def read_tables(rows: list[Row], reading: Reading) -> Table:
    """Read a square table, or a stack of them with a column that names the slices."""
    if (at := _find_labels(rows, reading)) is None:
        return read_square(rows, reading)
    check_widths(rows, reading)
    top = rows[0]
    body = [row for row in rows[1:] if row.cells != rows[0].cells]
    by = _find_slices(top.cells, body, at, reading)
    if unused := [j for j in range(at) if j != by]:
        reading.note(f"Columns not used: {quote_all(top.cells[j] or str(j + 1) for j in unused)}.")
    if by is None:
        reading.reject_options("a square table", "columns")
        return read_square([Row(line, cells[at:]) for line, cells in [top, *body]], reading)

    def inner(row: Row) -> Row:
        """Give a row from its label on, without the cell that names the slice."""
        if by < at:
            return Row(row.line, row.cells[at:])
        return Row(row.line, join([row.cells[at:by], row.cells[by + 1 :]]))

    blocks: dict[str, list[Row]] = {}
    for name, row in zip(_filled_down(body, by), body, strict=True):
        blocks.setdefault(name, [inner(top)]).append(inner(row))
    if "" in blocks:
        raise fault(body[0].line, "the slice is empty. Fill it in, or remove the line.")
    reading.note(f"Column {quote(top.cells[by] or str(by + 1))} names the slices.")
    return _read_stack(blocks, reading)


def _find_labels(rows: list[Row], reading: Reading) -> int | None:
    """Find the column that repeats the header's labels, unless it is the first of a plain square table."""
    header = rows[0].cells
    body = [row for row in rows[1:] if len(row.cells) == len(header) and row.cells != header]
    chosen = reading.covariates or set(reading.columns or ()) - {"slice"}
    if reading.layout == "edges" or reading.header is False or chosen or not body:
        return None
    for at in range(min(_MOST_STUBS, len(header) - 2)):
        stubs = [row.cells[at].casefold() for row in body]
        labels = [cell.casefold() for cell in header[at + 1 :] if not is_total(cell)]
        shared = set(stubs).intersection(labels) - {""}
        # Numbers come again by chance, but then the first row is one of data, with no name above the labels.
        headed = not mostly_values(shared, reading) or not mostly_values(header[at : at + 1], reading)
        if len(shared) < 2 or 2 * len(shared) <= max(len(labels), len(set(stubs))) or not headed:
            continue
        if at == 0:
            # A table with a repeated label is no stack, unless a column is left over to name the slices.
            repeated = len(set(stubs)) < len(stubs)
            if repeated and _find_slices(header, body, 0, reading) is not None:
                return 0
            return None
        if mostly_values((row.cells[at + 2] for row in body[:10]), reading):
            return at
    return None


def _find_slices(header: Sequence[str], body: list[Row], at: int, reading: Reading) -> int | None:
    """Find the column that tells apart the rows with one label. There is none if each label has one row."""
    stubs = [row.cells[at] for row in body]
    if len(set(stubs)) == len(stubs):
        return None
    chosen = (reading.columns or {}).get("slice")
    labels = set(map(str.casefold, stubs))
    for j in dict.fromkeys([*range(at), at + 1, len(header) - 1]):
        if header[j].casefold() in labels or is_total(header[j]) or str(chosen or j + 1) not in (header[j], str(j + 1)):
            continue
        names = _filled_down(body, j)
        apart = len(set(zip(names, stubs, strict=True))) == len(body) > len(set(names))
        if apart and (j < at or chosen or _is_pattern(names, stubs)):
            return j
    return None


def _is_pattern(names: list[str], stubs: list[str]) -> bool:
    """Tell slices from values that set the rows apart by chance: most labels occur with each slice."""
    return 4 * len(names) >= 3 * len(set(names)) * len(set(stubs))


def _filled_down(body: list[Row], j: int) -> list[str]:
    """Give a column in which an empty cell repeats the one above, as where only a block's first row is named."""
    names = [""]
    for row in body:
        names.append(row.cells[j] or names[-1])
    return names[1:]


def _read_stack(blocks: dict[str, list[Row]], reading: Reading) -> Table:
    for name in [name for name in blocks if is_total(name) and reading.totals is not False]:
        report_totals(f"the totals in the slice {quote(name)}", reading)
        del blocks[name]
    # The copy shares the notes. All slices together settle the decimal mark.
    slice_reading = replace(reading, sparse=False, decimal=reading.decimal or _common_mark(blocks, reading))
    return stack_tables({name: read_square(rows, slice_reading) for name, rows in blocks.items()}, reading)


def stack_tables(tables: dict[str, Table], reading: Reading) -> Table:
    """Align dense tables by their labels, as the slices of one stack."""
    all_labels = (label for table in tables.values() for label in table.labels or ())
    labels = list(dict.fromkeys(map(str, all_labels)))
    check_size(len(labels), len(tables), dense=True)
    warn_of_twins(labels, reading)
    stack = _without_total_slices(as_table(tables), reading)
    if (reading.columns or {}).get("slice", "") is None:
        return from_dense(stack.values.sum(axis=0), stack.labels or (), None, reading)
    return from_dense(stack.values, stack.labels or (), stack.slices, reading)


def _without_total_slices(stack: Table, reading: Reading) -> Table:
    names = list(map(str, stack.slices or ()))
    if reading.totals is False or len(names) < 3:
        return stack
    cells = stack.values[0].size
    layers = np.repeat(np.arange(len(names), dtype=np.int32), cells)
    totals = find_total_slices(names, layers, lambda: np.arange(len(layers)) % cells, stack.values.ravel(), reading)
    kept = [k for k in range(len(names)) if k not in totals]
    return Table(stack.values[kept], stack.labels, tuple(names[k] for k in kept)) if totals else stack


def _common_mark(blocks: dict[str, list[Row]], reading: Reading) -> str:
    lines: dict[str, int] = {}
    for row in (row for rows in blocks.values() for row in rows[1:]):
        for cell in row.cells[1:]:
            if not (cell in lines or isinstance(cell, StoredNumber) or is_missing(cell, reading)):
                lines[cell] = row.line
    return decimal_mark(list(lines), lines.__getitem__, reading)
