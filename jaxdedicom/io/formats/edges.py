"""Read rows of cells as an edge list or a long table."""

from collections.abc import Sequence

import numpy as np

from jaxdedicom.data.entries import Entries
from jaxdedicom.data.margins import is_total
from jaxdedicom.data.table import Table
from jaxdedicom.io.assemble import from_entries, numbered, warn_of_twins
from jaxdedicom.io.reading import Reading, Row, fault, plural, quote_all
from jaxdedicom.io.text.bulk import Bulk
from jaxdedicom.io.text.cells import Cells, Column, factorize, first_places, join
from jaxdedicom.io.text.columns import assign_roles
from jaxdedicom.io.text.delimited import check_widths, usual_width
from jaxdedicom.io.text.names import names_both_ends
from jaxdedicom.io.text.numerals import blank_codes, cell_text, is_number, is_whole, looks_like_value, parse_numbers
from jaxdedicom.io.text.totals import find_total_edges, report_totals


def read_edges(rows: list[Row], reading: Reading, bulk: Bulk | None = None) -> Table:
    """Read one edge per row, with or without a header, values and slices. A long file has its other rows in `bulk`."""
    reading.reject_options("an edge list", "match")
    header, body = _split_header(rows, reading, bulk)
    lines = np.array([row.line for row in body])
    columns = _columns_of(body)
    if bulk:
        lines, columns = bulk.merge(lines, columns)
    return from_columns(header, columns, rows[0].line, lines, reading)


def from_columns(
    header: Sequence[str] | None, columns: Sequence[Column], top: int, lines: np.ndarray, reading: Reading
) -> Table:
    """Make the table of an edge list's columns, which begin on line `top`. Labels keep their types."""
    roles = assign_roles(header, columns, top, reading)
    cells = {role: columns[j] for role, j in roles.items() if j is not None}
    labels, codes = factorize(join([cells["source"], cells["target"]]))
    texts = _as_text(labels)
    ends = codes.reshape(2, -1).T
    slices, layers = factorize(cells["slice"]) if "slice" in cells else ([None], np.zeros(len(lines), np.int8))
    values = _values(cells.get("value"), lines, texts, reading)
    if len(totals := find_total_edges(texts, ends, values, lines, reading)):
        ends, layers, values, lines = (np.delete(x, totals, axis=0) for x in (ends, layers, values, lines))
    _refuse_empty("source", texts, ends[:, 0], lines)
    _refuse_empty("target", texts, ends[:, 1], lines)

    order = _order_of_appearance(ends, len(labels))
    if all(is_whole(texts[i]) for i in order):
        order.sort(key=lambda i: int(texts[i]))
    warn_of_twins([texts[i] for i in order], reading)
    entries = Entries(_renumber(ends[:, 0], order), _renumber(ends[:, 1], order), values)
    labels = [labels[i] for i in order]
    if "slice" not in cells:
        return from_entries(entries, labels, None, reading)
    _refuse_empty("slice", _as_text(slices), layers, lines)
    order = _order_of_appearance(layers, len(slices))
    return from_entries(entries._replace(slices=_renumber(layers, order)), labels, [slices[i] for i in order], reading)


def _columns_of(rows: list[Row]) -> Sequence[Sequence[str]]:
    """Give the columns of rows that are all of one width."""
    width = len(rows[0].cells)
    return [[row.cells[j] for row in rows] for j in range(width)]


def _as_text(labels: Column) -> list[str]:
    return [label if isinstance(label, str) else cell_text(label) for label in labels]


def _values(column: Column | None, lines: np.ndarray, labels: list[str], reading: Reading) -> np.ndarray:
    if column is None:
        reading.note("There are no values, so each line counts 1.")
        return np.ones(len(lines))
    if isinstance(column, np.ndarray) and not np.isinf(column).any():
        return blank_codes(column.astype(np.float64), reading)
    return parse_numbers(column if isinstance(column, Cells) else _as_text(column), lines.item, reading, labels)


def _refuse_empty(role: str, texts: list[str], codes: np.ndarray, lines: np.ndarray) -> None:
    if "" in texts and (empty := np.array([not text for text in texts])[codes]).any():
        raise fault(lines[empty.argmax()], f"the {role} is empty. Fill it in, or remove the line.")


def _order_of_appearance(codes: np.ndarray, count: int) -> list[int]:
    """List the codes that occur, line by line."""
    sides = np.atleast_2d(codes.T)
    first = np.min([len(sides) * first_places(side, count) + j for j, side in enumerate(sides)], axis=0)
    return np.argsort(first)[: np.count_nonzero(first < codes.size)].tolist()


def _renumber(codes: np.ndarray, order: list[int]) -> np.ndarray:
    place = np.zeros(max(order, default=0) + 1, np.int32)
    place[order] = np.arange(len(order))
    return place[codes]


def _split_header(rows: list[Row], reading: Reading, bulk: Bulk | None) -> tuple[Sequence[str] | None, list[Row]]:
    """Give the names of the columns, if any, and the rows of edges, all of one width."""
    top = rows[0]
    header = None
    body = rows
    if _has_header(rows, reading) if reading.header is None else reading.header:
        header = top.cells
        body = [row for row in rows[1:] if row.cells != header]
        reading.note(f"Line {top.line} is the header.")
        if repeats := len(rows) - 1 - len(body) + (bulk.drop(header) if bulk else 0):
            reading.note(f"Skipped {plural(repeats, 'repeat')} of the header.")
    if not body:
        raise fault(top.line, "there is a header but no edge below it. Pass header=False if it is an edge.")
    width = usual_width(body)
    last = body[-1]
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


def _has_row_numbers(header: Sequence[str], body: list[Row]) -> bool:
    """Recognise the row numbers that R writes without a name above them."""
    if [row.cells[0] for row in body[:1000]] != numbered(len(body[:1000])):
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
