"""Collect the numbered entries of the formats that declare their size."""

import re
from array import array
from dataclasses import dataclass, field

import numpy as np

from jaxdedicom.data.entries import Entries
from jaxdedicom.io.reading import Reading, Row, fault, plural, quote
from jaxdedicom.io.text.cells import Cells, has_pyarrow
from jaxdedicom.io.text.numerals import is_whole, parse_numbers

MANY = 10_000
"""The number of lines from which a compiled parser is tried."""


@dataclass
class EntryList:
    """Entries in the order of the file. Values stay text until all are known."""

    indices: array = field(default_factory=lambda: array("q"))
    """The source, target and layer of one entry after another."""
    cells: list[str] = field(default_factory=list)
    lines: array = field(default_factory=lambda: array("q"))

    def add(self, line: int, source: int, target: int, value: str = "1", layer: int = 0) -> None:
        """Append one entry, its indices counted from 0."""
        self.indices.extend((source, target, layer))
        self.cells.append(value)
        self.lines.append(line)

    def add_at_once(self, lines: list[str], first: int, n: int, width: int, layer: int = 0) -> bool:
        """Append many lines at once if each has just `width` numbers: two objects and perhaps a value.

        Otherwise give False, so that they are read one by one and any fault is named. They begin on line `first`.
        """
        lines = _without_blank_end(lines)
        if len(lines) < MANY or width not in (2, 3) or not re.fullmatch(r"[-+.0-9eE \t]*", " ".join(lines)):
            return False
        try:
            block = np.loadtxt(lines, [("ends", np.int64, 2), ("value", object)][: width - 1], ndmin=1)
        except ValueError:
            return False
        if len(block) < len(lines) or block["ends"].min() < 1 or block["ends"].max() > n:
            return False
        self.indices.frombytes(np.insert(block["ends"] - 1, 2, layer, axis=1).tobytes())
        self.cells += block["value"].tolist() if width == 3 else ["1"] * len(lines)
        self.lines.extend(range(first, first + len(lines)))
        return True

    def parse(self, reading: Reading) -> Entries:
        """Convert to arrays."""
        sources, targets, layers = np.array(self.indices, np.int64).reshape(-1, 3).T
        cells = Cells(self.cells) if len(self.cells) >= MANY and has_pyarrow() else self.cells
        return Entries(sources, targets, parse_numbers(cells, self.lines.__getitem__, reading), layers)


def _without_blank_end(lines: list[str]) -> list[str]:
    """Give the lines up to the last one that holds anything."""
    end = len(lines)
    while end and not lines[end - 1].strip():
        end -= 1
    return lines[:end]


def parse_index(text: str, n: int, line: int) -> int:
    """Convert the number of an object, from 1 to n, to an index from 0."""
    if not is_whole(text) or not 1 <= int(text) <= n:
        raise fault(line, f"{quote(text)} is not an object number from 1 to {n}. Correct it or the header.")
    return int(text) - 1


def parse_size(text: str, line: int) -> int:
    """Convert a size in a header."""
    if not is_whole(text):
        raise fault(line, f"{quote(text)} is not a size within the limits. Correct the header.")
    return int(text)


def flatten(rows: list[Row], expected: int, declared_on: int) -> tuple[list[str], list[int]]:
    """Give the cells of rows that may wrap anywhere, and the line of each. There must be `expected` cells."""
    cells = [cell for row in rows for cell in row.cells]
    if len(cells) != expected:
        raise fault(
            declared_on,
            f"the header calls for {plural(expected, 'cell')} but the data has {len(cells):,}. "
            "Correct the header, or check that the file is whole.",
        )
    return cells, [row.line for row in rows for _ in row.cells]
