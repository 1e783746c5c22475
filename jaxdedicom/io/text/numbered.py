"""Collect the numbered entries of the formats that declare their size."""

from dataclasses import dataclass, field

import numpy as np

from jaxdedicom.data.entries import Entries
from jaxdedicom.io.reading import Reading, Row, fault, plural, quote
from jaxdedicom.io.text.numerals import is_whole, parse_numbers


@dataclass
class EntryList:
    """Entries in the order of the file. Values stay text until all are known."""

    indices: list[tuple[int, int, int]] = field(default_factory=list)
    cells: list[str] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)

    def add(self, line: int, source: int, target: int, value: str = "1", layer: int = 0) -> None:
        """Append one entry, its indices counted from 0."""
        self.indices.append((source, target, layer))
        self.cells.append(value)
        self.lines.append(line)

    def parse(self, reading: Reading) -> Entries:
        """Convert to arrays."""
        sources, targets, layers = np.array(self.indices, np.int64).reshape(-1, 3).T
        return Entries(sources, targets, parse_numbers(self.cells, self.lines.__getitem__, reading), layers)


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
