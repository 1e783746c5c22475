"""Read rows of cells as a square table."""

import re
from collections.abc import Sequence

import numpy as np

from jaxdedicom.data.margins import is_total
from jaxdedicom.data.table import Table
from jaxdedicom.io.assemble import arrange, check_labels, from_dense, match_columns, numbered
from jaxdedicom.io.reading import Reading, Row, fault, plural, quote_all
from jaxdedicom.io.text.cells import join, with_blanks
from jaxdedicom.io.text.delimited import check_widths, usual_width
from jaxdedicom.io.text.layout import mostly_values, repeats_row_labels
from jaxdedicom.io.text.numerals import DASHES, is_whole, looks_like_value, parse_numbers
from jaxdedicom.io.text.totals import find_margins


def read_square(rows: list[Row], reading: Reading) -> Table:
    """Read a table with labels on both sides, on one side or on none."""
    advice = " If the line has several cells, pass delimiter=." if reading.found_delimiter else ""
    no_numbers = fault(rows[0].line, f"there are no rows of numbers.{advice}")
    has_header = _has_header(rows, reading) if reading.header is None else reading.header
    top = rows[0]
    body = rows[1:] if has_header else rows
    if not body:
        raise no_numbers
    header = None
    if has_header:
        # pandas writes the name of its index on a row of its own.
        if len(body) > 1 and not any(body[0].cells[1:]) and body[0].cells[0] not in top.cells:
            reading.note(f"Skipped the caption on line {body[0].line}.")
            body = body[1:]
        header = _with_corner(list(top.cells), body)
    if len(body) > 1 and not mostly_values(filter(None, body[0].cells[1:]), reading):
        raise fault(
            body[0].line,
            "this row holds text where the numbers should begin, as when a header takes several rows. "
            "No option reads such a layout: copy the table out with one row and one column of labels.",
        )
    check_widths([Row(top.line, header), *body] if header else body, reading)
    if header:
        header, body = _drop_spacers(header, body)
    skip = int(_has_row_labels(header, body, reading))
    if header and skip:
        header, body = _drop_remarks(header, body, reading)
    width = len(body[0].cells) - skip
    if not width:
        raise no_numbers

    lines = [row.line for row in body]
    row_labels = [row.cells[0] for row in body] if skip else None
    column_labels = header[skip:] if header else None
    names = row_labels or _lend(column_labels, len(body)), column_labels or _lend(row_labels, width)
    values = _parse([row.cells[skip:] for row in body], *names, lines, reading)
    values, labels, columns, lines = without_margins(values, *names, lines, reading)

    both = bool(row_labels and column_labels)
    if len(labels) != len(columns) and not (both and (reading.match == "all" or set(labels) & set(columns))):
        raise fault(
            top.line,
            f"{plural(len(labels), 'row')} and {plural(len(columns), 'column')} of numbers are not a square "
            "table. If this is an edge list, pass columns={'source': 1, 'target': 2} with the right "
            "positions; if the first line was misjudged, pass header=True or header=False.",
        )
    if column_labels:
        check_labels(columns, [top.line] * len(columns), "column")
    check_labels(labels, lines, "row")
    sides = []
    if has_header:
        sides.append(f"line {top.line}")
    if skip:
        sides.append("the first column")
    reading.note(f"Labels are in {' and '.join(sides)}." if sides else "Objects are numbered from 1.")
    labels, at_row, at_column = match_columns(labels, columns, top.line, reading)
    return from_dense(arrange(values, at_row, at_column), labels, None, reading)


def without_margins(
    values: np.ndarray, rows: list[str], columns: list[str], lines: list[int], reading: Reading
) -> tuple[np.ndarray, list[str], list[str], list[int]]:
    """Give a table's values, its labels and the line of each row, without its totals."""
    total_rows, total_columns = find_margins(values, rows, columns, lines, reading)
    if total_rows or total_columns:
        values = np.delete(np.delete(values, total_rows, axis=0), total_columns, axis=1)
    return values, _without(rows, total_rows), _without(columns, total_columns), _without(lines, total_rows)


def _drop_spacers(header: list[str], body: list[Row]) -> tuple[list[str], list[Row]]:
    """Drop the columns that hold nothing, not even a label."""
    unlabelled = [j for j in range(1, len(header)) if not header[j]]
    spacers = [j for j in unlabelled if not any(row.cells[j] for row in body)]
    if not spacers:
        return header, body
    return _without(header, spacers), [Row(line, _without(cells, spacers)) for line, cells in body]


def _drop_remarks(header: list[str], body: list[Row], reading: Reading) -> tuple[list[str], list[Row]]:
    """Drop the columns that hold only text, beside a table that is complete without them."""
    labels = {row.cells[0] for row in body}
    remarks = [
        j
        for j in range(1, len(header))
        if header[j] not in labels and not any(re.search(r"\d", row.cells[j]) for row in body)
    ]
    if not remarks or not all(label in header or is_total(label) for label in labels):
        return header, body
    reading.note(f"Columns not used: {quote_all(header[j] for j in remarks)}.")
    return _without(header, remarks), [Row(line, _without(cells, remarks)) for line, cells in body]


def _without(items: Sequence, indices: list[int]) -> list:
    return [item for i, item in enumerate(items) if i not in indices]


def _lend(labels: list[str] | None, n: int) -> list[str]:
    """Label a side that has no labels with those of the other side, as far as they go."""
    return ((labels or []) + numbered(n)[len(labels or []) :])[:n]


def _parse(
    cells: list[Sequence[str]], rows: list[str], columns: list[str], lines: list[int], reading: Reading
) -> np.ndarray:
    totals = [j for j, label in enumerate(columns) if is_total(label)]
    position = {label: j for j, label in enumerate(columns)}
    for i, (label, row) in enumerate(zip(rows, cells, strict=True)):
        # On the diagonal a dash can only mean that the cell is not defined.
        blank = [position[label]] if label in position and row[position[label]] in DASHES else []
        # Formulas that were never calculated do no harm among totals.
        if reading.totals is not False:
            total_places = range(len(row)) if is_total(label) else totals
            blank += [j for j in total_places if row[j].startswith("=")]
        cells[i] = with_blanks(row, blank)
    width = len(columns)
    labels = {*rows, *columns}
    values = parse_numbers(join(cells), lambda i: lines[i // width], reading, labels)
    return values.reshape(len(rows), width)


def _with_corner(header: list[str], body: list[Row]) -> list[str]:
    """Give R's header its corner cell. A spreadsheet pads such a header on the right."""
    width = usual_width(body)
    if len(header) == width - 1 and header[0]:
        return ["", *header]
    if len(header) == width and not header[-1] and any(row.cells[0] == header[0] != "" for row in body):
        return ["", *header[:-1]]
    return header


def _has_header(rows: list[Row], reading: Reading) -> bool:
    first, body = list(rows[0].cells), rows[1:]
    if not mostly_values(first[1:] or first, reading):
        return True
    if not body:
        return False
    stubs = [row.cells[0] for row in body]
    square = len(rows) == len(first)
    empty_diagonal = square and not any(any(row.cells[i : i + 1]) for i, row in enumerate(rows))
    # Without labels and with an empty diagonal, the first row and column can pass for labels by chance.
    by_chance = empty_diagonal and all(looks_like_value(cell, reading) for cell in stubs)
    if repeats_row_labels(first, body, reading):
        if not by_chance or (len(rows) > 3 and set(first[1:]) == set(stubs)):
            return True
        doubtful = set(first[1:]) == set(stubs)
    elif not mostly_values([first[0], *stubs], reading):
        return not first[0] or square
    elif not looks_like_value(first[0], reading) or (
        len(body) == len(first) == usual_width(body) and _counts_up(first)
    ):
        return True
    else:
        identifiers = all(_are_identifiers(side) for side in (first[1:], stubs))
        repeated = first[1:] == stubs and (_counts_up(stubs) or not _is_symmetric(rows))
        lone_gap = not first[0] and all(first[1:]) and all(stubs) and not empty_diagonal
        doubtful = square and (lone_gap or (len(rows) > 3 and identifiers and repeated and not empty_diagonal))
    if doubtful:
        raise fault(
            rows[0].line,
            "the first row and column may be numeric labels or data. "
            "Pass header=True if they are labels, or header=False if they are data.",
        )
    return False


def _has_row_labels(header: list[str] | None, body: list[Row], reading: Reading) -> bool:
    stubs = [row.cells[0] for row in body]
    if not mostly_values(stubs, reading):
        return True
    distinct = len(set(stubs)) == len(stubs)
    one_more_column = distinct and len(body[0].cells) == len(body) + 1
    if header is None:
        return one_more_column and _counts_up(stubs) and (len(body) > 3 or reading.layout == "table")
    return not header[0] or one_more_column or repeats_row_labels(header, body, reading)


def _are_identifiers(cells: list[str]) -> bool:
    return all(map(is_whole, cells)) and len(set(cells)) == len(cells)


def _counts_up(cells: list[str]) -> bool:
    """Tell whether the cells count up from 0 or from 1."""
    counts = [str(i) for i in range(len(cells) + 1)]
    return cells in (counts[:-1], counts[1:])


def _is_symmetric(rows: list[Row]) -> bool:
    cells = [tuple(row.cells) for row in rows]
    return cells == list(zip(*cells, strict=False))
