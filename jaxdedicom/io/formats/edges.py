"""Read rows of cells as an edge list or a long table."""

import re
from itertools import chain

import numpy as np

from jaxdedicom.data.margins import is_total
from jaxdedicom.data.table import Table
from jaxdedicom.io.assemble import Entries, from_entries, numbered
from jaxdedicom.io.reading import Reading, Row, fault, plural, quote, quote_all
from jaxdedicom.io.text.columns import assign_roles, names_both_ends
from jaxdedicom.io.text.delimited import check_widths, usual_width
from jaxdedicom.io.text.numerals import is_number, is_whole, looks_like_value, parse_numbers
from jaxdedicom.io.text.totals import find_total_edges, report_totals


def read_edges(rows: list[Row], reading: Reading) -> Table:
    """Read one edge per row, with or without a header, values and slices."""
    reading.reject_options("an edge list", "match")
    top = rows[0]
    header, body = _split_header(rows, reading)
    lines = [row.line for row in body]
    columns = [[row.cells[j] for row in body] for j in range(len(body[0].cells))]
    roles = assign_roles(header, columns, top.line, reading)
    cells = {role: columns[j] for role, j in roles.items() if j is not None}

    if "value" in cells:
        values = parse_numbers(cells.pop("value"), lines.__getitem__, reading)
    else:
        values = np.ones(len(body))
        reading.note("There are no values, so each line counts 1.")
    if totals := find_total_edges(cells["source"], cells["target"], values, lines, reading):
        kept = np.delete(np.arange(len(lines)), totals)
        cells = {role: [column[i] for i in kept] for role, column in cells.items()}
        lines, values = [lines[i] for i in kept], values[kept]
    for role, column in cells.items():
        if "" in column:
            raise fault(lines[column.index("")], f"the {role} is empty. Fill it in, or remove the line.")

    labels = list(dict.fromkeys(chain.from_iterable(zip(cells["source"], cells["target"], strict=True))))
    if all(map(is_whole, labels)):
        labels.sort(key=int)
    _warn_of_twins(labels, reading)
    slices = list(dict.fromkeys(cells["slice"])) if "slice" in cells else None
    entries = Entries(
        _indices(cells["source"], labels),
        _indices(cells["target"], labels),
        values,
        None if slices is None else _indices(cells["slice"], slices),
    )
    return from_entries(entries, labels, slices, reading)


def _indices(column: list[str], labels: list[str]) -> np.ndarray:
    position = {label: i for i, label in enumerate(labels)}
    return np.fromiter(map(position.__getitem__, column), np.int64, len(column))


def _warn_of_twins(labels: list[str], reading: Reading) -> None:
    """Point out labels that may be two spellings of one object, such as Oslo and OSLO, or 7 and 7.0."""
    seen: dict[str, str] = {}
    for label in labels:
        key = re.sub(r"^(\d+)\.0$", r"\1", label) if label[0].isdigit() else " ".join(label.casefold().split())
        if (twin := seen.setdefault(key, label)) != label and len(label) > 1:
            reading.warn(f"{quote(twin)} and {quote(label)} are two objects. Spell them alike if they are one.")
            return


def _split_header(rows: list[Row], reading: Reading) -> tuple[list[str] | None, list[Row]]:
    """Give the names of the columns, if any, and the rows of edges, all of one width."""
    top, header, body = rows[0], None, rows
    if _has_header(rows, reading) if reading.header is None else reading.header:
        header = top.cells
        body = [row for row in rows[1:] if row.cells != header]
        reading.note(f"Line {top.line} is the header.")
        if repeats := len(rows) - 1 - len(body):
            reading.note(f"Skipped {plural(repeats, 'repeat')} of the header.")
    if not body:
        raise fault(top.line, "there is a header but no edge below it. Pass header=False if it is an edge.")
    width, last = usual_width(body), body[-1]
    if len(last.cells) < width and is_total(last.cells[0]) and reading.totals is not False:
        report_totals(f"the totals on line {last.line}", reading)
        body = body[:-1]
    if header and len(header) == width - 1 and _has_row_numbers(header, body):
        header = ["", *header]
    # The header has a say in which rows are the odd ones, unless it is the odd one itself.
    agrees = header and any(len(row.cells) == len(top.cells) for row in body)
    check_widths([top, *body] if agrees else body, reading)
    if header and len(header) != width:
        raise fault(
            top.line,
            f"the header has {plural(len(header), 'name')} but the lines below have {plural(width, 'cell')}. "
            "Name every column, or pass delimiter= if the cells were split wrongly.",
        )
    if width < 2:
        raise fault(top.line, "an edge needs a source and a target. If the line has both, pass delimiter=.")
    return header, body


def _has_row_numbers(header: list[str], body: list[Row]) -> bool:
    """Recognise the row numbers that R writes without a name above them."""
    if [row.cells[0] for row in body] != numbered(len(body)):
        return False
    return len(header) > 2 or not is_number(body[0].cells[-1])


def _has_header(rows: list[Row], reading: Reading) -> bool:
    first, body = rows[0].cells, rows[1:]
    chosen = [key for key in (reading.columns or {}).values() if isinstance(key, str) and not is_whole(key)]
    if chosen or names_both_ends(first):
        return True
    names = [cell for cell in first if not looks_like_value(cell, reading)]
    if not body or not names or any(map(is_number, first)):
        return False
    wanted = set(names)
    if any(not wanted.isdisjoint(row.cells) for row in body if row.cells != first):
        return False
    for j, cell in enumerate(first):
        below = [row.cells[j] for row in body[:100] if j < len(row.cells)]
        if 2 * sum(map(is_number, below)) > len(below):
            if cell in wanted:
                return True
            if first[0]:
                return False  # A missing value above numbers.
    raise fault(
        rows[0].line,
        f"{quote_all(first)} may be column names or the first edge. Pass header=True or header=False.",
    )
