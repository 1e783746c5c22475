"""Let pyarrow split the ordinary lines of a long file, and leave to Python a sample that shows the layout.

The sample has every line on which a decision can turn: both ends of the file, whatever is not an ordinary row, and
rows that repeat a word from either end. The results and the messages are thus those of reading each line in Python.
"""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from jaxdedicom.fitting.waiting import working
from jaxdedicom.io.reading import Reading
from jaxdedicom.io.text.cells import Cells, first_places, has_pyarrow
from jaxdedicom.io.text.delimited import HEAD, split_rows, usual_width
from jaxdedicom.io.text.lines import lines_of

LONG = 200_000
"""The number of bytes from which pyarrow repays its import."""
BLOCK = 1 << 22
_TAIL = 300
_WIDEST = 200
_OUTER_ROWS = 32
_MOST_THREADS = 4


@dataclass
class Bulk:
    """The ordinary rows that are not in the sample: the number of each line, and a pyarrow array for each column."""

    lines: np.ndarray
    columns: list[Any]

    def drop(self, cells: Sequence[str]) -> int:
        """Remove the rows that repeat a header, and count them."""
        import pyarrow.compute as pc

        same = np.ones(len(self.lines), bool)
        for column, cell in zip(self.columns, cells, strict=False):
            if same.any():
                same &= pc.equal(column, cell).to_numpy()
        if same.any():
            self.lines, self.columns = self.lines[~same], [column.filter(~same) for column in self.columns]
        return int(same.sum())

    def merge(self, lines: np.ndarray, columns: list[list[str]]) -> tuple[np.ndarray, list[Cells]]:
        """Give the lines and columns of the sample and the bulk together, in the order of the file."""
        lines = np.concatenate([lines, self.lines])
        order = np.argsort(lines, kind="stable")
        # Each column is given up as it is copied, so that only one is ever held twice.
        return lines[order], [Cells(Cells(cells, self.columns.pop(0)).array.take(order)) for cells in columns]


class _Form(NamedTuple):
    """What the ends of a file show."""

    delimiter: str
    width: int
    words: list[str]
    """The cells of the outer rows. Whether they come again tells titles, headers and footnotes from data."""
    stumps: list[str]
    """Lone cells near the end, which are the beginnings of labels if the file was cut short."""


def split_long_text(text: bytes, reading: Reading) -> tuple[dict[int, str], Bulk] | None:
    """Give the sample's lines by number, and the bulk. Give None if the file is better read whole by Python."""
    if len(text) < LONG or not has_pyarrow() or (form := _find_form(text, reading)) is None:
        return None
    cuts = [0]
    while cut := text.find(b"\n", cuts[-1] + BLOCK) + 1:
        cuts.append(cut)
    spans = [slice(start, stop) for start, stop in zip(cuts, [*cuts[1:], None], strict=True)]
    blocks = []
    with ThreadPoolExecutor(_MOST_THREADS) as pool:
        results = pool.map(partial(_split_block, text, form), spans)
        for start in cuts:
            with working(f"{start / len(text):.0%} split"):
                blocks.append(next(results))
    lengths, ordinary, telling = (np.concatenate([block[i] for block in blocks]) for i in range(3))
    sampled = _choose_sample(ordinary, telling)
    if sampled.all():
        return None
    ends = np.cumsum(lengths)
    sample = {i + 1: text[ends[i] - lengths[i] : ends[i] - 1].decode() for i in np.flatnonzero(sampled).tolist()}
    columns = [
        Cells(*(block[3].pop(0) for block in blocks)).array.filter(~sampled[ordinary]) for _ in range(form.width)
    ]
    return sample, Bulk(np.flatnonzero(~sampled) + 1, columns)


def _find_form(text: bytes, reading: Reading) -> _Form | None:
    trial = replace(reading, notes=[], warnings=[])
    head = list(islice(lines_of(text[: 8 * BLOCK + LONG]), HEAD + 1))
    try:
        if len(head) <= HEAD or not 2 <= usual_width(split_rows(head[-2 * _OUTER_ROWS :], trial)[0]) <= _WIDEST:
            return None
        top = split_rows(head[:HEAD], trial)[0]
        trial.delimiter = trial.found_delimiter
        last = text[-LONG:].decode(errors="ignore").rstrip().split("\n")[-_OUTER_ROWS:]
        bottom = split_rows(last, trial)[0]
    except ValueError:
        return None  # A piece may begin or end inside a quoted cell.
    if not (trial.delimiter and trial.delimiter.isascii() and 2 <= usual_width(top) <= _WIDEST):
        return None
    words = {cell for row in top[:_OUTER_ROWS] + bottom for cell in row.cells}
    stumps = [row.cells[0] for row in bottom if " " in row.cells[0] and not any(row.cells[1:])]
    return _Form(trial.delimiter, usual_width(top), sorted(words), stumps)


def _choose_sample(ordinary: np.ndarray, telling: np.ndarray) -> np.ndarray:
    """Mark the lines that Python reads."""
    sampled = ~ordinary
    sampled[1:] |= ~ordinary[:-1]  # A quoted cell may go on in the next line.
    places = np.flatnonzero(ordinary)
    sampled[places[telling]] = True
    # The ordinary rows must outnumber the others in the sample, as they do in the file.
    sampled[places[: HEAD + len(ordinary) - len(places)]] = sampled[places[-_TAIL:]] = True
    return sampled


def _split_block(text: bytes, form: _Form, span: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[Any]]:
    """Give the length of each line, which lines are ordinary, which of those are telling, and their columns."""
    import pyarrow as pa
    import pyarrow.compute as pc

    block = text[span].removesuffix(b"\n") + b"\n"
    offsets = np.r_[0, np.flatnonzero(np.frombuffer(block, np.uint8) == ord("\n")) + 1]
    lines = pa.LargeStringArray.from_buffers(len(offsets) - 1, pa.py_buffer(offsets), pa.py_buffer(block))
    row, comment = _patterns(form)
    ordinary = pc.match_substring_regex(lines, row).to_numpy(zero_copy_only=False)
    if b"#" in block or b"%" in block or b"/" in block:
        ordinary &= ~pc.match_substring_regex(lines, comment).to_numpy(zero_copy_only=False)
    if not ordinary.all():
        block = np.frombuffer(block, np.uint8)[np.repeat(ordinary, np.diff(offsets))].tobytes()
    columns = _read_columns(block, form) if block else [Cells().array] * form.width
    return np.diff(offsets), ordinary, _find_telling(columns, form), columns


def _patterns(form: _Form) -> tuple[str, str]:
    """Give RE2 patterns for a row that pyarrow splits as Python does, and for a line that may bear on comments."""
    space = r"\s\pZ\x0b\x1c-\x1f"
    if form.delimiter == " ":
        word = rf'[^"{space}]+'
        cell, gap, margin = rf'(?:{word}|"{word}(?: {word})*")', r"[ \t]+", r"[ \t]*"
    else:
        gap, margin = rf"\x{ord(form.delimiter):02x}", ""
        cell = rf'(?:[^"{gap}]*|"(?:[^"]|"")*")'
    row = rf"^{margin}{cell}(?:{gap}{cell}){{{form.width - 1}}}{margin}\n$"
    return row, rf'(?:^|{gap})["{space}]*[#%]|^[{space}]*//'


def _read_columns(block: bytes, form: _Form) -> list[Any]:
    import pyarrow as pa
    import pyarrow.compute as pc
    from pyarrow import csv

    if form.delimiter == " ":
        block = block.replace(b"\t", b" ")
        while b"  " in block:
            block = block.replace(b"  ", b" ")
        block = block.replace(b" \n", b"\n").replace(b"\n ", b"\n").lstrip(b" ")
    names = [str(j) for j in range(form.width)]
    table = csv.read_csv(
        pa.BufferReader(block),
        csv.ReadOptions(column_names=names, use_threads=False, block_size=len(block) + 1),
        csv.ParseOptions(delimiter=form.delimiter),
        csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string()), check_utf8=False),
    )
    return [pc.utf8_trim_whitespace(column) for column in table.columns]


def _find_telling(columns: list[Any], form: _Form) -> np.ndarray:
    """Mark the rows that begin with an empty cell, and in each column the first entry, word and stump."""
    import pyarrow.compute as pc

    # One more place takes the marks of whatever is not found.
    telling = np.append(pc.equal(columns[0], "").to_numpy(), False)
    for column in columns:
        words = pc.index_in(column, Cells(form.words).array).fill_null(len(form.words)).to_numpy()
        telling[first_places(words, len(form.words) + 1)] = True
        for found in (pc.not_equal(column, ""), *(pc.starts_with(column, stump) for stump in form.stumps)):
            telling[pc.index(found, True).as_py()] = True
    return telling[:-1]
