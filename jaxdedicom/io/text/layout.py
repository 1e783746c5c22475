"""Find the data among titles and footnotes, and tell a square table from an edge list."""

import re
from collections.abc import Iterable, Sequence
from itertools import chain

from jaxdedicom.data.margins import is_total
from jaxdedicom.io.reading import Reading, Row, fault, plural, quote
from jaxdedicom.io.text.delimited import sample_size, usual_width
from jaxdedicom.io.text.names import names_both_ends, paired_ends
from jaxdedicom.io.text.numerals import is_missing, is_number, is_whole, looks_like_value

_MOST_TITLES = 30
_SAMPLE = 200
_FOOTNOTE = re.compile(r"(sources?|notes?|quelle|fuente) ?:( |$)", re.IGNORECASE)


def find_data(rows: list[Row], commented: Row | None, reading: Reading) -> list[Row]:
    """Drop titles, footnotes and empty outer columns, and take up a header that is written as a comment."""
    if not rows:
        raise ValueError("the file holds no data.")
    rows = _drop_left_margin(rows, reading)
    top = _count_titles(rows, reading)
    bottom = len(rows)
    while bottom > top + 1 and _is_footnote(rows, top, bottom - 1):
        bottom -= 1
    for kind, skipped in (("title", rows[:top]), ("footnote", rows[bottom:])):
        if skipped:
            text = quote(" ".join(_filled(skipped[0])))
            reading.note(f"Skipped {plural(len(skipped), f'{kind} line')} from line {skipped[0].line}: {text}.")
    rows = _drop_right_margin(_drop_left_margin(rows[top:bottom], reading), reading)
    rows = _put_labels_first(rows, reading)
    if commented and not top and reading.header is not False and _is_header_of(commented, rows, reading):
        return [commented, *rows]
    return rows


def drop_count(rows: list[Row], unsampled: int, reading: Reading) -> list[Row]:
    """Drop a first line that ends in the number of the others. A long file has `unsampled` more than `rows`."""
    first = rows[0].cells if rows else []
    below = rows[1:_SAMPLE]
    if not below or len(first) >= min(3, usual_width(below)) or not all(map(is_whole, first)):
        return rows
    # Two numbers above two rows may also be the labels of a table without a corner.
    if int(first[-1]) != len(rows) - 1 + unsampled or len(first) == len(below):
        return rows
    reading.counted = True
    reading.note(f"Line {rows[0].line} counts the lines below it.")
    return rows[1:]


def mostly_values(cells: Iterable[str], reading: Reading) -> bool:
    """Tell whether at least half of some cells look like values, so that one slip does not decide."""
    votes = [looks_like_value(cell, reading) for cell in cells]
    return 2 * sum(votes) >= len(votes)


def repeats_row_labels(header: Sequence[str], body: list[Row], reading: Reading) -> bool:
    """Tell whether a row heads a square table: most of its cells come again down the first column."""
    if not body:
        return False
    stubs = {row.cells[0] for row in body} - {""}
    cornerless = len(header) == len(body[0].cells) - 1
    labels = [cell for cell in (header if cornerless else header[1:]) if cell and not is_total(cell)]
    if 2 * len(stubs.intersection(labels)) <= len(labels):
        return False
    if len(labels) < 4 and len(body) > len(labels) + 3:
        return False
    # The second column of an edge list holds labels, whatever follows it.
    for end in (2, None) if header[0] else (None,):
        if not mostly_values((cell for row in body[:10] for cell in row.cells[1:end]), reading):
            return False
    if all(looks_like_value(label, reading) for label in labels):
        # Numbers come again by chance; as labels they also need a corner that is no value.
        marked = cornerless or not header[0] or not looks_like_value(header[0], reading)
        corner_repeats = bool(header[0]) and header[0] in labels[1:]
        return marked and len(set(labels)) == len(labels) and not corner_repeats
    return True


def is_square_table(rows: list[Row], reading: Reading) -> bool:
    """Decide between a square table and an edge list."""
    if reading.layout or reading.columns is not None:
        return reading.layout == "table"
    first = rows[0].cells
    body = rows[1 : sample_size(len(rows[0].cells))] or rows
    if len(rows) == 1 and not first[0]:
        return True
    if repeats_row_labels(first, rows[1:], reading):
        return True
    if names_both_ends(first):
        return False
    width = usual_width(body)
    # A table of letters has "o" and "d" among its labels too, but then about as many rows as columns.
    if abs(len(rows) - width) > 2 and not reading.match and len(first) <= _SAMPLE and paired_ends(first):
        return False
    numeric = [mostly_values(_column(body, j), reading) for j in range(width)]
    named = not mostly_values(first[1:], reading)
    if not all(numeric[1:]):
        # A wide block of numbers is a table with something wrong in it.
        square = len(rows) == width <= 2 * sum(numeric)
        return width > 4 and (square or (numeric[1] and sum(numeric) > 0.75 * width))
    if width not in (2, 3) or not first[0] or len(first) < width:
        return True
    if not numeric[0]:
        return width == 3
    return _is_small_table(rows, named or not looks_like_value(first[0], reading), width, reading)


def _is_small_table(rows: list[Row], named: bool, width: int, reading: Reading) -> bool:
    """Decide for two or three columns of numbers, which may well be numbered objects and a value."""
    header = named if reading.header is None else reading.header
    data = rows[1:] if header else rows
    ends = [cell for row in data[:_SAMPLE] for cell in row.cells[:2]]
    if any(is_number(cell) and not re.fullmatch(r"\d+(\.0+(e\+\d+)?)?", cell) for cell in ends):
        return True
    if len(data) == width:
        if all(map(is_whole, ends)):
            reading.warn(
                f"The {width} x {width} numbers from line {data[0].line} on were read as a square table. "
                "Pass layout='edges' if each line is an edge, or layout='table' to confirm."
            )
        return True
    if not header and len(rows) == 4 and rows[0].cells == ["0", "1", "2"]:
        raise fault(
            rows[0].line,
            "this may be an edge or the column numbers of a table. Pass layout='edges' or layout='table'.",
        )
    if not header and len(rows) > 1 and len(set(ends)) == len(ends):
        raise fault(
            rows[0].line,
            f"{len(rows)} rows of {width} numbers are not a square table, and as edges they share no object. "
            "Pass layout='edges' if they are edges.",
        )
    return False


def _column(rows: list[Row], j: int) -> list[str]:
    """Give the cells of a column, from the rows that reach it."""
    return [row.cells[j] for row in rows if j < len(row.cells)]


def _filled(row: Row) -> list[str]:
    return [cell for cell in row.cells if cell]


def _used(row: Row) -> int:
    used = len(row.cells)
    while not row.cells[used - 1]:
        used -= 1
    return used


def _is_bare_square(rows: list[Row], reading: Reading) -> bool:
    """Tell whether the rows are an unlabelled table as they stand; an empty column is then a missing one."""
    if any(len(row.cells) != len(rows) for row in rows):
        return False
    outer_cells = chain(rows[0].cells, rows[-1].cells)
    return all(looks_like_value(cell, reading) for cell in outer_cells)


def _drop_left_margin(rows: list[Row], reading: Reading) -> list[Row]:
    if len(rows) == 1 or any(row.cells[0] for row in rows) or _is_bare_square(rows, reading):
        return rows
    margin = min(next(j for j, cell in enumerate(row.cells) if cell) for row in rows)
    return [Row(row.line, row.cells[margin:]) for row in rows]


def _drop_right_margin(rows: list[Row], reading: Reading) -> list[Row]:
    width = max(map(_used, rows))
    if all(len(row.cells) <= width for row in rows) or _is_bare_square(rows, reading):
        return rows
    first = rows[0].cells
    if len(first) == width and _filled(rows[0]) == [row.cells[0] for row in rows[1:]]:
        width += bool(first[0])  # The header has no corner, and the last column is missing throughout.
    return [Row(row.line, row.cells[:width]) for row in rows]


def _put_labels_first(rows: list[Row], reading: Reading) -> list[Row]:
    """Move a table's row labels to the front if they stand last, or in a later column under the one empty heading."""
    header = rows[0].cells
    if len(rows) < 3 or reading.layout == "edges" or any(len(row.cells) != len(header) for row in rows):
        return rows
    j = header.index("") if header.count("") == 1 else len(header) - 1
    others = {cell for i, cell in enumerate(header) if i != j and not is_total(cell)}
    stubs = [row.cells[j] for row in rows[1:] if not is_total(row.cells[j])]
    if not j or sorted(stubs) != sorted(others) or all(map(is_number, _filled(rows[0]))):
        return rows
    moved = [Row(line, _moved_to_front(cells, j)) for line, cells in rows]
    return moved if mostly_values((row.cells[1] for row in moved[1:]), reading) else rows


def _moved_to_front(cells: Sequence[str], j: int) -> list[str]:
    """Give the cells of a row, beginning with the one at `j`."""
    return [cells[j], *cells[:j], *cells[j + 1 :]]


def _is_header_of(comment: Row, rows: list[Row], reading: Reading) -> bool:
    first = rows[0].cells
    if names_both_ends(first) or repeats_row_labels(first, rows[1:], reading):
        return False
    if names_both_ends(comment.cells):
        # Prose such as "from sender to receiver" names the ends too, but seldom in the right number of cells.
        return len(comment.cells) == len(first) and not any(map(is_number, comment.cells))
    return len(comment.cells) >= len(first) - 1 and repeats_row_labels(comment.cells, rows, reading)


def _is_foreign(row: Row, others: list[Row]) -> bool:
    """Tell whether a row begins with text that the data does not use as a label."""
    start = _filled(row)[0]
    return not is_number(start) and not any(start in other.cells for other in others)


def _count_titles(rows: list[Row], reading: Reading) -> int:
    width = usual_width(rows[-_SAMPLE:])
    candidates = range(min(_MOST_TITLES, len(rows) - 1))
    for top in candidates:
        row = rows[top]
        below = rows[top + 1 :]
        if repeats_row_labels(row.cells, below, reading):
            return top
        # An edge list's header names its ends, but so may a line of captions above a table's header.
        if len(_filled(row)) >= width - 1 and len(row.cells) <= width and names_both_ends(row.cells):
            header_follows = names_both_ends(below[0].cells) and below[0].cells != row.cells
            if not header_follows and not repeats_row_labels(below[0].cells, below[1:], reading):
                return top
        if _is_like(row, rows[-1], width) and not (names_both_ends(below[0].cells) and _is_foreign(row, below)):
            break
    return next((top for top in candidates if not _is_title(rows, top, width, reading)), len(candidates))


def _is_like(row: Row, other: Row, width: int) -> bool:
    """Tell whether two rows of full width have their numbers in the same places, as rows of data do."""
    if not len(row.cells) == len(other.cells) == width or len(_filled(row)) < min(width, 3):
        return False
    return list(map(is_number, row.cells)) == list(map(is_number, other.cells))


def _is_title(rows: list[Row], top: int, width: int, reading: Reading) -> bool:
    """Judge a line above data whose header, if it has one, is not recognised."""
    row = rows[top]
    below = rows[top + 1]
    last = rows[-1]
    if is_missing(_filled(row)[0], reading) or not _is_foreign(row, rows[top + 1 :]):
        return False
    if len(_filled(row)) == 1:
        return width > 1
    if len(row.cells) == width or names_both_ends(row.cells):
        return False
    if len(below.cells) == width and not any(map(is_number, below.cells)) and is_number(last.cells[-1]):
        return True
    numbered = is_number(last.cells[0])
    return len(row.cells) != width - 1 and (numbered or below.line > row.line + 1)


def _is_footnote(rows: list[Row], top: int, index: int) -> bool:
    row = rows[index]
    start = _filled(row)[0]
    if _FOOTNOTE.match(" ".join(_filled(row))):
        return True
    apart = row.line > rows[index - 1].line + 1
    ragged = len(row.cells) != usual_width(rows[top : top + _SAMPLE])
    if len(_filled(row)) > 1 and not (apart and ragged and not any(map(is_number, row.cells))):
        return False
    above = rows[top:index]
    if not apart and _looks_cut_short(start, above):
        return False
    return _is_foreign(row, above)


def _looks_cut_short(text: str, above: list[Row]) -> bool:
    """Recognise the end of a file that was cut short: a lone word, or the beginning of a label."""
    if " " not in text:
        return True
    return any(cell.startswith(text) for row in above for cell in row.cells)
