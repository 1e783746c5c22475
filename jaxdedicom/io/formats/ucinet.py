"""Read a UCINET DL file: full and half matrices, edge lists and node lists."""

import re
from dataclasses import dataclass, field

import numpy as np

from jaxdedicom.data.table import Table
from jaxdedicom.io.assemble import arrange, check_labels, check_size, from_dense, match_columns, numbered
from jaxdedicom.io.lists import from_entries
from jaxdedicom.io.reading import Reading, Row, fault, plural, quote
from jaxdedicom.io.text.numbered import EntryList, flatten, parse_index, parse_size
from jaxdedicom.io.text.numerals import is_whole, parse_numbers

_FORMATS = {
    "fullmatrix": "full",
    "fm": "full",
    "upperhalf": "upper",
    "uh": "upper",
    "lowerhalf": "lower",
    "lh": "lower",
    "edgelist1": "edges",
    "edgelist": "edges",
    "el1": "edges",
    "nodelist1": "nodes",
    "nodelist": "nodes",
    "nl1": "nodes",
}
_KEYWORD = re.compile(
    r"""[\s,]*(?:
      (?P<size>n[mrc]?)(?:\s*=\s*|\s+)(?P<number>\d+)
    | format(?:\s*=\s*|\s+)(?P<format>\w+)
    | diagonal(?:\s*=\s*|\s+)(?P<diagonal>present|absent)
    | (?P<side>(?:row|col|column|matrix|level)\s+)?labels\s*(?:=?\s*(?P<embedded>embedded):?|(?P<list>:))
    | (?P<data>data\s*:)
    | (?P<both>embedded)\b
    | dl\b
    )""",
    re.IGNORECASE | re.VERBOSE,
)
_TOKEN = re.compile(r'"([^"]*)"|([^\s,]+)')
_SIDES = {"": ("row", "column"), "col": ("column",), "level": ("matrix",)}


@dataclass
class _Header:
    line: int = 1
    sizes: dict[str, int] = field(default_factory=dict)
    format: str = "full"
    diagonal: bool = True
    embedded: set[str] = field(default_factory=set)
    # For "row", "column" and "matrix": each label with its line.
    labels: dict[str, list[tuple[str, int]]] = field(default_factory=dict)

    def names(self, side: str, n: int) -> list[str] | None:
        """Give the checked labels of one side, if it has any."""
        if not (listed := self.labels.get(side)):
            return None
        if len(listed) < n:
            # An equals sign separates labels too, but other programs write it inside them.
            listed = [(part, line) for label, line in listed for part in label.split("=")]
        listed = [(label, line) for label, line in listed if len(listed) == n or label.strip("=")]
        if len(listed) != n:
            raise fault(
                listed[0][1],
                f"there are {plural(len(listed), f'{side} label')} where the header calls for {n}. "
                "Correct the header, or put labels with spaces in double quotes.",
            )
        labels = [label for label, _ in listed]
        check_labels(labels, [line for _, line in listed], side)
        return labels


def read_ucinet(lines: list[str], reading: Reading) -> Table:
    """Read one square matrix or a stack of them."""
    header, body = _read_header(lines)
    sizes = {header.sizes[key] for key in ("n", "nr", "nc") if key in header.sizes}
    if len(sizes) != 1:
        raise fault(header.line, "the header must give one number of objects, as in N=12, for a square table.")
    n = sizes.pop()
    k = header.sizes.get("nm", 1)
    listed = header.format in ("edges", "nodes")
    check_size(n, k, dense=not listed or reading.sparse is False, line=header.line)
    matrix_names = header.names("matrix", k) or numbered(k)
    slices = matrix_names if k > 1 else None
    if listed:
        reading.reject_options("a DL list", "match")
        entries, labels = _read_lists(header, body, n, k, reading)
        return from_entries(entries.parse(reading), labels, slices, reading)
    values = _read_matrices(header, body, n, k, reading)
    rows, columns = header.names("row", n), header.names("column", n)
    labels = rows or columns or numbered(n)
    labels, at_row, at_column = match_columns(labels, columns or labels, header.line, reading)
    values = arrange(values, at_row, at_column)
    return from_dense(values if k > 1 else values[0], labels, slices, reading)


def _tokens(text: str) -> list[str]:
    return [bare or quoted.strip() for quoted, bare in _TOKEN.findall(text)]


def _read_header(lines: list[str]) -> tuple[_Header, list[Row]]:
    header = _Header()
    texts = [(number, line) for number, line in enumerate(lines, 1) if not line.lstrip().startswith(("%", "# "))]
    open_sides: tuple[str, ...] = ()
    for i, (number, text) in enumerate(texts):
        # In a list of labels, only what is unmistakably a keyword ends the list.
        while (keyword := _KEYWORD.match(text)) and (not open_sides or re.search("[:=]| emb", keyword[0], re.I)):
            text = text[keyword.end() :]
            if keyword["data"]:
                rows = (Row(line, _tokens(rest)) for line, rest in [(number, text), *texts[i + 1 :]])
                return header, [row for row in rows if row.cells]
            open_sides = _apply(keyword, number, header)
        words = _tokens(text)
        if words and not open_sides:
            raise fault(number, f"{quote(words[0])} is not a known DL keyword. Correct it, or put DATA: above.")
        for side in open_sides:
            header.labels.setdefault(side, []).extend((word, number) for word in words)
    raise fault(header.line, "no DATA: line follows the DL header. Check that the file is whole.")


def _apply(keyword: re.Match[str], line: int, header: _Header) -> tuple[str, ...]:
    """Record one keyword, and give the sides whose labels follow it."""
    side = (keyword["side"] or "").strip().lower()
    sides = _SIDES.get(side, (side,))
    if keyword["size"]:
        header.sizes[keyword["size"].lower()] = parse_size(keyword["number"], line)
        header.line = line
    elif keyword["format"]:
        if keyword["format"].lower() not in _FORMATS:
            raise fault(
                line,
                f"the DL format {quote(keyword['format'])} is not supported. "
                "Export the data as FULLMATRIX, EDGELIST1 or NODELIST1.",
            )
        header.format = _FORMATS[keyword["format"].lower()]
    elif keyword["diagonal"]:
        header.diagonal = keyword["diagonal"].lower() == "present"
    elif keyword["embedded"] or keyword["both"]:
        header.embedded.update(sides)
    return sides if keyword["list"] else ()


def _read_matrices(header: _Header, body: list[Row], n: int, k: int, reading: Reading) -> np.ndarray:
    full = header.format == "full"
    per_matrix = n * n if full else n * (n + 1) // 2
    if not header.diagonal:
        per_matrix -= n
    per_matrix += n * len(header.embedded - {"matrix"})
    cells, lines = flatten([row for row in body if row.cells != ["!"]], k * per_matrix, header.line)
    present = np.ones((n, n), bool) if full else np.tri(n, dtype=bool)
    present = present.T if header.format == "upper" else present
    np.fill_diagonal(present, header.diagonal)
    if header.embedded:
        cells, lines = _take_embedded(cells, lines, present.sum(axis=1), k, header)
    values = np.full((k, n, n), np.nan)
    values[:, present] = parse_numbers(cells, lines.__getitem__, reading).reshape(k, present.sum())
    if not full:
        reading.note("Half of the matrix is given, so it was mirrored.")
        return np.where(present, values, values.transpose(0, 2, 1))
    return values


def _take_embedded(
    cells: list[str], lines: list[int], lengths: np.ndarray, k: int, header: _Header
) -> tuple[list[str], list[int]]:
    """Move the labels that stand among the cells into the header, and give the cells that are left."""
    kinds = ["column"] * len(lengths) if "column" in header.embedded else []
    for length in lengths:
        if "row" in header.embedded:
            kinds.append("row")
        kinds += ["value"] * int(length)
    for side in header.embedded - {"matrix"}:
        embedded = [(cell, line) for cell, line, kind in zip(cells, lines, kinds * k, strict=True) if kind == side]
        header.labels[side] = embedded[: len(lengths)]
        for (label, line), (first, _) in zip(embedded, header.labels[side] * k, strict=True):
            if label.casefold() != first.casefold():
                raise fault(line, f"{quote(label)} stands where the first matrix has {quote(first)}.")
    kept = [i for i, kind in enumerate(kinds * k) if kind == "value"]
    return [cells[i] for i in kept], [lines[i] for i in kept]


def _read_lists(header: _Header, body: list[Row], n: int, k: int, reading: Reading) -> tuple[EntryList, list[str]]:
    declared, columns = header.names("row", n), header.names("column", n)
    if declared and columns and list(map(str.casefold, declared)) != list(map(str.casefold, columns)):
        raise fault(header.line, "the labels of rows and columns differ. Give one list under LABELS:.")
    position = {label: i for i, label in enumerate(declared or columns or ())}
    spellings = {label.casefold(): label for label in position}
    by_label = bool(header.embedded) or any(not is_whole(row.cells[0]) for row in body if row.cells != ["!"])

    def index(text: str, line: int) -> int:
        if not by_label or (position and not header.embedded and is_whole(text)):
            return parse_index(text, n, line)
        if text not in position and spellings.setdefault(text.casefold(), text) != text:
            reading.note("Labels that differ only by case are one object, as in UCINET.")
            text = spellings[text.casefold()]
        if not (header.embedded or text in position):
            raise fault(line, f"{quote(text)} is not a listed label. Correct it, or add LABELS EMBEDDED.")
        if position.setdefault(text, len(position)) >= n:
            raise fault(line, f"{quote(text)} is one label more than N={n} allows. Correct it or the header.")
        return position[text]

    entries = EntryList()
    layer = 0
    ties = set()
    for line, cells in body:
        if cells == ["!"]:
            layer += 1
        elif layer >= k:
            raise fault(line, f"matrix {layer + 1} begins here, but the header has NM={k}. Correct the header.")
        elif header.format == "nodes":
            source = index(cells[0], line)
            for target in (index(cell, line) for cell in cells[1:]):
                # A node list is binary, so a tie that is named again counts once.
                if (source, target, layer) not in ties:
                    ties.add((source, target, layer))
                    entries.add(line, source, target, layer=layer)
        elif len(cells) in (2, 3):
            value = cells[2] if len(cells) == 3 else "1"
            entries.add(line, index(cells[0], line), index(cells[1], line), value, layer)
        else:
            raise fault(line, "an edge is a source, a target and perhaps a value. Quote labels with spaces.")
    if layer < k - 1:
        raise fault(header.line, f"the header has NM={k} but the data has {layer + 1}. End each list with '!'.")
    if not position:
        return entries, numbered(n)
    if len(position) < n:
        reading.warn(f"The header has N={n}, but only the {len(position)} objects that are named were kept.")
    return entries, list(position)
