"""Read rows of cells as an edge list or a long table."""

from collections.abc import Sequence

import numpy as np

from jaxdedicom.data.entries import Entries
from jaxdedicom.data.margins import is_total
from jaxdedicom.data.table import Table
from jaxdedicom.data.types import Label
from jaxdedicom.io.assemble import numbered, warn_of_twins
from jaxdedicom.io.lists import Details, from_entries
from jaxdedicom.io.reading import Reading, Row, fault, plural, quote_all
from jaxdedicom.io.text.bulk import Bulk
from jaxdedicom.io.text.cells import Column, factorize, first_places, join
from jaxdedicom.io.text.columns import BOTH_WAYS, assign_roles, locate
from jaxdedicom.io.text.covariates import read_covariate
from jaxdedicom.io.text.delimited import check_widths, usual_width
from jaxdedicom.io.text.names import names_both_ends, year_columns, year_in
from jaxdedicom.io.text.numerals import as_text, is_number, is_whole, looks_like_value, parse_column
from jaxdedicom.io.text.profile import Columns
from jaxdedicom.io.text.total_lines import Lines, without_totals
from jaxdedicom.io.text.totals import report_totals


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
    header: Sequence[str] | None, cells: Sequence[Column], top: int, numbers: np.ndarray, reading: Reading
) -> Table:
    """Make the table of an edge list's columns, which begin on line `top`. Labels keep their types.

    `numbers` has the line of each row.
    """
    columns = assign_roles(header, cells, top, reading)
    labels, codes = factorize(join([cells[j] for j in columns.ends()]))
    texts = as_text(labels)
    slices, lines = _list_lines(columns, codes.reshape(2, -1), numbers, texts)
    slice_texts = as_text(slices or [])
    spare = {columns.title(j): cells[j] for j in columns.free()}
    lines = without_totals(lines, texts, slice_texts, spare, reading, numbers)
    if not len(lines.rows):
        raise ValueError("every line holds totals. Pass totals=False if they are data.")
    for role, names, places in (("source", texts, lines.sources), ("target", texts, lines.targets)):
        _refuse_empty(role, names, places, numbers, lines.rows)
    _refuse_empty("slice", slice_texts, lines.layers, numbers, lines.rows)

    order = _order_of_appearance([lines.sources, lines.targets], len(labels))
    if all(is_whole(texts[i]) for i in order):
        order.sort(key=lambda i: int(texts[i]))
    warn_of_twins([texts[i] for i in order], reading)
    entries = Entries(_renumber(lines.sources, order), _renumber(lines.targets, order), lines.values)
    labels = [labels[i] for i in order]
    if slices is not None:
        order = _order_of_appearance([lines.layers], len(slices))
        entries = entries._replace(slices=_renumber(lines.layers, order))
        slices = [slices[i] for i in order]
    return from_entries(entries, labels, slices, reading, _details(columns, lines.rows, numbers))


def _list_lines(
    columns: Columns, ends: np.ndarray, numbers: np.ndarray, labels: list[str]
) -> tuple[list[Label] | None, Lines]:
    """Give the slices, if any, and the lines."""
    reading, roles = columns.reading, columns.roles
    rows = np.arange(len(numbers), dtype=np.int32)
    if columns.years:
        return _list_years(columns, ends, numbers, labels)
    if (j := roles["value"]) is None:
        reading.note("There are no values, so each line counts 1.")
        values = np.ones(len(rows))
    else:
        values = parse_column(columns.cells[j], numbers, reading, labels)
    if (j := roles["slice"]) is None:
        return None, Lines(ends[0], ends[1], np.zeros(len(rows), np.int8), values, rows)
    slices, layers = factorize(columns.cells[j])
    return slices, Lines(ends[0], ends[1], layers, values, rows)


def _list_years(
    columns: Columns, ends: np.ndarray, numbers: np.ndarray, labels: list[str]
) -> tuple[list[Label] | None, Lines]:
    """Make a line for each year of a row that has a column for each."""
    layers, rows = np.indices((len(columns.years), len(numbers)), np.int32).reshape(2, -1)
    cells = join([columns.cells[j] for j in columns.years])
    values = parse_column(cells, numbers[rows], columns.reading, labels)
    lines = Lines(ends[0, rows], ends[1, rows], layers, values, rows)
    if "slice" in columns.roles:  # It was given as None, which adds the slices up.
        return None, lines._replace(layers=np.zeros_like(layers))
    return list(columns.years.values()), lines


def _details(columns: Columns, rows: np.ndarray, numbers: np.ndarray) -> Details:
    """Read the covariates and the directions of some rows."""
    reading = columns.reading
    factors = [locate(key, columns.header, len(columns.cells)) for key in reading.factors]
    covariates = {}
    for j in columns.covariates:
        name = str(columns.name(j) or j + 1)
        covariates[name] = read_covariate(name, columns.cells[j], numbers, reading, j in factors).take(rows)
    if columns.direction is None:
        return Details(covariates, may_have_gaps=True)
    kinds, codes = factorize(columns.cells[columns.direction])
    undirected = np.array([kind.lower() in BOTH_WAYS for kind in as_text(kinds)])[codes[rows]]
    return Details(covariates, undirected, may_have_gaps=True)


def _columns_of(rows: list[Row]) -> Sequence[Sequence[str]]:
    """Give the columns of rows that are all of one width."""
    width = len(rows[0].cells)
    return [[row.cells[j] for row in rows] for j in range(width)]


def _refuse_empty(role: str, texts: list[str], codes: np.ndarray, numbers: np.ndarray, rows: np.ndarray) -> None:
    if "" in texts and (empty := np.array([not text for text in texts])[codes]).any():
        raise fault(numbers[rows[empty.argmax()]], f"the {role} is empty. Fill it in, or remove the line.")


def _order_of_appearance(sides: list[np.ndarray], count: int) -> list[int]:
    """List the codes that occur in some columns, line by line."""
    first = np.min([len(sides) * first_places(side, count) + j for j, side in enumerate(sides)], axis=0)
    return np.argsort(first)[: np.count_nonzero(first < len(sides) * len(sides[0]))].tolist()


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


def _names_years(first: Sequence[str], body: list[Row]) -> bool:
    """Recognise years above columns of other numbers, after names that are no labels."""
    years = year_columns(first)
    names = {cell for j, cell in enumerate(first) if j not in years}
    if not years or any(map(is_number, names)) or any(not names.isdisjoint(row.cells[:2]) for row in body):
        return False
    below = (cell for row in body[:100] for j, cell in enumerate(row.cells) if j in years)
    return not all(map(year_in, below))


def _has_header(rows: list[Row], reading: Reading) -> bool:
    first, body = rows[0].cells, rows[1:]
    if any(isinstance(key, str) and not is_whole(key) for key in reading.chosen_columns()) or names_both_ends(first):
        return True
    if _names_years(first, body):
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
