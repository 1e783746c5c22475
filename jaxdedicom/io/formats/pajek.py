"""Read a Pajek network: lists of arcs and edges, or matrices, with one relation or several."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxdedicom.data.entries import Entries, mirror
from jaxdedicom.data.table import Table
from jaxdedicom.io.assemble import check_labels, check_size, match_columns, numbered, tell_apart
from jaxdedicom.io.lists import from_entries
from jaxdedicom.io.reading import Reading, Row, fault, quote
from jaxdedicom.io.text.lines import split_words
from jaxdedicom.io.text.numbered import EntryList, flatten, parse_index, parse_size
from jaxdedicom.io.text.numerals import is_number

_LINKS = ("*arcs", "*edges", "*arcslist", "*edgeslist", "*matrix")
_ATTACHMENTS = ("*partition", "*vector", "*permutation", "*cluster", "*hierarchy")
# Drawing attributes, which may stand where a line's value is left out.
_DRAWING = re.compile(r"[wcpsal]|ap|l[prc]|lphi|la|fos|font|[hak][12]", re.IGNORECASE)
_VERTEX_STYLE = re.compile(
    r"ellipse|box|diamond|triangle|cross|empty|house|(wo)?man|[ibl]c|bw|[xy]_fact|s_size|sh|l?phi|l[ar]|fos|font"
    r"|[qr]|url|\[.*",
    re.IGNORECASE,
)


class _Section(NamedTuple):
    keyword: str
    head: Row
    lines: list[str]

    def body(self) -> list[Row]:
        rows = (
            Row(number, split_words(line))
            for number, line in enumerate(self.lines, self.head.line + 1)
            if not line.lstrip().startswith(("%", "#"))
        )
        return [row for row in rows if row.cells]


@dataclass
class _Links:
    """The links found so far. In a two-mode network the first `first_mode` vertices are the rows."""

    n: int
    first_mode: int
    entries: EntryList = field(default_factory=EntryList)
    undirected: list[bool] = field(default_factory=list)
    layers: dict[str, int] = field(default_factory=dict)
    names: dict[str, str] = field(default_factory=dict)
    first_timed_line: int = 0

    def layer(self, relation: str) -> int:
        return self.layers.setdefault(relation, len(self.layers))


def read_pajek(lines: list[str], reading: Reading) -> Table:
    """Read the one network of a .net, .mat or .paj file."""
    vertices, *sections = _split_sections(lines, reading)
    head = vertices.head
    if vertices.keyword != "*vertices" or not head.cells:
        raise fault(head.line, "a Pajek network must begin with *Vertices and their number.")
    n = parse_size(head.cells[0], head.line)
    first_mode = parse_size(head.cells[1], head.line) if len(head.cells) > 1 else 0
    check_size(n, dense=reading.sparse is False, line=head.line)
    if first_mode >= n:
        raise fault(head.line, f"the first mode has {first_mode} of only {n} vertices. Correct the header.")
    if not sections:
        raise fault(head.line, "no *Arcs, *Edges or *Matrix follow the vertices. Check that the file is whole.")

    links = _Links(n, first_mode)
    for section in sections:
        _read_section(section, links)
    entries = links.entries.parse(reading)
    if links.first_timed_line:
        reading.warn(
            f"The times in brackets, as on line {links.first_timed_line}, were dropped: each link counts once, "
            "whatever its period. For a slice per period, save the links as an edge list with a column of periods."
        )
    labels, label_lines = _read_labels(vertices, n)
    if first_mode:
        for side, part in (("row", slice(first_mode)), ("column", slice(first_mode, n))):
            check_labels(labels[part], label_lines[part], side)
        entries, labels = _fold_modes(entries, labels, links, head.line, reading)
    else:
        reading.reject_options("a one-mode Pajek network", "match")
        labels = tell_apart(labels, range(1, n + 1), reading)
        if any(links.undirected):
            entries = mirror(entries, np.array(links.undirected))
            reading.note("Undirected edges count in both directions.")
    slices = [links.names.get(key, key or "unnamed") for key in links.layers]
    check_labels(slices, [sections[0].head.line] * len(slices), "relation")
    return from_entries(entries, labels, slices if len(slices) > 1 else None, reading)


def _split_sections(lines: list[str], reading: Reading) -> list[_Section]:
    sections: list[_Section] = []
    body: list[str] = []
    attached = False
    for number, line in enumerate(lines, 1):
        if not line.lstrip().startswith("*"):
            body.append(line)
            continue
        words = split_words(line)
        keyword = words[0].lower()
        body = []
        if keyword in _ATTACHMENTS:
            attached = True
            reading.note(f"Skipped the {words[0]} on line {number}.")
        elif keyword == "*vertices" and attached:
            attached = False
        elif keyword in ("*network", "*vertices") and sections:
            raise fault(number, "a second network begins here. Save each network in a file of its own.")
        elif keyword == "*vertices" or keyword in _LINKS:
            sections.append(_Section(keyword, Row(number, words[1:]), body))
        elif keyword != "*network":
            raise fault(number, f"{quote(words[0])} is not a section of a Pajek network. Correct or remove it.")
    if not sections:
        raise ValueError("the Pajek file has no *Vertices line.")
    return sections


def _read_labels(vertices: _Section, n: int) -> tuple[list[str], list[int]]:
    labels = numbered(n)
    lines = [vertices.head.line] * n
    for line, cells in vertices.body():
        i = parse_index(cells[0], n, line)
        if lines[i] != vertices.head.line:
            raise fault(line, f"vertex {i + 1} is already listed on line {lines[i]}. Renumber one of them.")
        if len(cells) > 1 and cells[1].count('"') % 2:
            raise fault(line, "a quotation mark opens a label and is not closed. Close or remove it.")
        if len(cells) > 2 and not (is_number(cells[2]) or _VERTEX_STYLE.fullmatch(cells[2])):
            raise fault(line, f"{quote(cells[2])} follows the label. Put labels with spaces in double quotes.")
        if len(cells) > 1 and cells[1]:
            labels[i] = cells[1]
        lines[i] = line
    return labels, lines


def _read_section(section: _Section, links: _Links) -> None:
    keyword, head, _ = section
    relation = ""
    if declared := re.fullmatch(r": ?(\d+) ?(.*)", " ".join(head.cells)):
        relation = declared[1]
        links.names[relation] = declared[2] or links.names.get(relation, relation)
        links.layer(relation)
    if keyword == "*matrix":
        if not declared and "" in links.layers:
            raise fault(head.line, 'a further matrix needs a relation number, as in *Matrix :2 "name".')
        height = links.first_mode or links.n
        width = links.n - links.first_mode
        cells, lines = flatten(section.body(), height * width, head.line)
        layer = links.layer(relation)
        for i, cell in enumerate(cells):
            links.entries.add(lines[i], i // width, links.first_mode + i % width, cell, layer)
    elif keyword.endswith("list") or not _add_at_once(section, relation, links):
        for row in section.body():
            _read_link(row, keyword.endswith("list"), relation, links)
    links.undirected += [keyword.startswith("*edges")] * (len(links.entries.lines) - len(links.undirected))


def _add_at_once(section: _Section, relation: str, links: _Links) -> bool:
    width = len("".join(section.lines[:1]).split())
    layer = links.layers.get(relation, len(links.layers))
    added = links.entries.add_at_once(section.lines, section.head.line + 1, links.n, width, layer)
    if added:
        links.layer(relation)
    return added


def _read_link(row: Row, is_list: bool, relation: str, links: _Links) -> None:
    line, cells = row
    if re.fullmatch(r"\d+:", cells[0]):
        relation, cells = cells[0][:-1], cells[1:]
    if times := [j for j, cell in enumerate(cells) if cell.startswith("[") and re.match(r"\[[\d*]", cell)]:
        cells = cells[: times[0]]
        links.first_timed_line = links.first_timed_line or line
    if is_list:
        cells = [cell.removeprefix("-") for cell in cells]  # Pajek ignores the sign of a vertex in a list.
    if len(cells) < (1 if is_list else 2):
        raise fault(line, "a link needs two vertex numbers. Correct the line.")
    source = parse_index(cells[0], links.n, line)
    layer = links.layer(relation)
    value = "1" if is_list or len(cells) == 2 or _DRAWING.fullmatch(cells[2]) else cells[2]
    for target in cells[1:] if is_list else cells[1:2]:
        links.entries.add(line, source, parse_index(target, links.n, line), value, layer)


def _fold_modes(
    entries: Entries, labels: list[str], links: _Links, line: int, reading: Reading
) -> tuple[Entries, list[str]]:
    """Turn a two-mode network whose modes list the same objects into a square table."""
    split = links.first_mode
    turned = np.array(links.undirected, bool) & (entries.rows >= split)
    sources = np.where(turned, entries.columns, entries.rows)
    targets = np.where(turned, entries.rows, entries.columns)
    if (wrong := (sources >= split) | (targets < split)).any():
        raise fault(
            links.entries.lines[int(wrong.argmax())],
            "the header declares two modes, but this link does not lead from the first to the second.",
        )
    labels, rows, columns = match_columns(labels[:split], labels[split:], line, reading)
    reading.note("The first mode gives the rows and the second the columns.")
    position = np.full(links.n, -1)
    for first, side in ((0, rows), (split, columns)):
        position[first + side[side >= 0]] = np.flatnonzero(side >= 0)
    kept = (position[sources] >= 0) & (position[targets] >= 0)
    layers = None if entries.slices is None else entries.slices[kept]
    folded = Entries(position[sources[kept]], position[targets[kept]], entries.values[kept], layers)
    return folded, labels
