"""Read a Matrix Market file.

`scipy.io.mmread` is not used: it believes a header that the entries contradict.
"""

from collections.abc import Sequence

import numpy as np

from jaxdedicom.data.entries import Entries, mirror
from jaxdedicom.data.table import Table
from jaxdedicom.io.assemble import check_size, from_dense, numbered
from jaxdedicom.io.lists import from_entries
from jaxdedicom.io.reading import Reading, Row, fault, quote
from jaxdedicom.io.text.numbered import EntryList, flatten, parse_index, parse_size
from jaxdedicom.io.text.numerals import parse_numbers

_BANNER = (
    ("matrix",),
    ("coordinate", "array"),
    ("real", "double", "integer", "unsigned-integer", "pattern"),
    ("general", "symmetric", "skew-symmetric"),
)
_AS_LISTED = "Correct the header, or pass layout='edges' to take the entries as they are listed."


def read_matrix_market(lines: list[str], reading: Reading) -> Table:
    """Read a real square matrix in coordinate or array form."""
    filled = (Row(number, line.split()) for number, line in enumerate(lines, 1) if line.strip())
    banner = next(filled)
    words = [word.lower() for word in banner.cells[1:]]
    for word, allowed in zip([*words, "", "", "", ""], _BANNER, strict=False):
        if word not in allowed:
            raise fault(banner.line, f"the header has {quote(word)} where it needs {' or '.join(allowed)}.")
    _, form, kind, symmetry = words[:4]
    rows = (row for row in filled if not row.cells[0].startswith(("%", "#")))
    size = next(rows, Row(banner.line, []))
    if len(size.cells) != (3 if form == "coordinate" else 2):
        needed = "rows, columns and entries" if form == "coordinate" else "rows and columns"
        raise fault(size.line, f"the header must be followed by the numbers of {needed}.")
    n, width, *listed = (parse_size(cell, size.line) for cell in size.cells)
    if n != width:
        raise fault(size.line, f"the matrix is {n} x {width}, not square.")
    check_size(n, dense=form == "array" or reading.sparse is False, line=size.line)
    if form == "array":
        reading.reject_options("a Matrix Market array", "layout")
        return from_dense(_read_array(list(rows), n, symmetry, size.line, reading), numbered(n), None, reading)

    if reading.layout == "table":
        raise ValueError("layout='table' does not apply to a Matrix Market coordinate file. Leave it out.")
    entry_list = EntryList()
    added = not reading.layout and entry_list.add_at_once(lines[size.line :], size.line + 1, n, _entry_width(kind))
    body = [] if added else list(rows)
    if (count := len(body or entry_list.lines)) != listed[0]:
        raise fault(
            size.line,
            f"the header declares {listed[0]:,} entries but the file has {count:,}. "
            "Correct the header, or check that the file is whole.",
        )
    if reading.layout == "edges" and body:
        kind = "pattern" if len(body[0].cells) == 2 else "real"
        symmetry = "general"
    _add_coordinates(entry_list, body, n, kind)
    entries = entry_list.parse(reading)
    if symmetry != "general":
        _check_triangle(entries, entry_list.lines, symmetry)
        entries = mirror(entries, sign=1 if symmetry == "symmetric" else -1)
        reading.note(f"The file is declared {symmetry}, so its entries were mirrored.")
    return from_entries(entries, numbered(n), None, reading)


def _entry_width(kind: str) -> int:
    """Count the numbers of an entry: a row, a column and, except in a pattern, a value."""
    return 2 if kind == "pattern" else 3


def _add_coordinates(entries: EntryList, body: list[Row], n: int, kind: str) -> None:
    width = _entry_width(kind)
    for line, cells in body:
        if len(cells) != width:
            widths = {len(row.cells) for row in body}
            uniform = widths in ({2}, {3})
            raise fault(
                line,
                f"the header says {kind!r}, which means {width} numbers to an entry, not {len(cells)}. "
                + (_AS_LISTED if uniform else "Correct the line."),
            )
        value = cells[2] if width == 3 else "1"
        entries.add(line, parse_index(cells[0], n, line), parse_index(cells[1], n, line), value)


def _check_triangle(entries: Entries, lines: Sequence[int], symmetry: str) -> None:
    side = np.sign(entries.rows - entries.columns)
    wrong = (side != 0) & (side != side[side != 0][:1].sum())
    if symmetry == "skew-symmetric":
        wrong |= (side == 0) & (entries.values != 0)
    if wrong.any():
        raise fault(
            lines[int(wrong.argmax())],
            f"the header says {symmetry!r}, but the entries do not keep to one triangle. {_AS_LISTED}",
        )


def _read_array(body: list[Row], n: int, symmetry: str, line: int, reading: Reading) -> np.ndarray:
    skew = symmetry == "skew-symmetric"
    if symmetry == "general":
        n_cells = n * n
    elif skew:
        n_cells = n * (n - 1) // 2
    else:
        n_cells = n * (n + 1) // 2
    cells, lines = flatten(body, n_cells, line)
    flat = parse_numbers(cells, lines.__getitem__, reading)
    # The format runs down the columns, and holds only the lower triangle of a symmetric matrix.
    if symmetry == "general":
        return flat.reshape(n, n).T.copy()
    values = np.zeros((n, n))
    columns, rows = np.triu_indices(n, int(skew))
    values[columns, rows] = -flat if skew else flat
    values[rows, columns] = flat
    return values
