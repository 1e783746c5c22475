"""Let pyarrow split the ordinary lines of a long file, and leave to Python a sample that shows the layout.

The sample has every line on which a decision can turn: both ends of the file, whatever is not an ordinary row, and
rows that repeat a word from either end. The results and the messages are thus those of reading each line in Python.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice, pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxdedicom.io.reading import Reading
from jaxdedicom.io.text.cells import Cells, first_of_each, has_pyarrow
from jaxdedicom.io.text.delimited import HEAD, split_rows, usual_width
from jaxdedicom.io.text.lines import lines_of
from jaxdedicom.io.text.names import names_both_ends
from jaxdedicom.runtime.progress import working
from jaxdedicom.runtime.threads import in_threads

if TYPE_CHECKING:
    from pyarrow import ChunkedArray

LONG = 200_000
"""The number of bytes from which pyarrow repays its import."""
BLOCK = 1 << 21
_TAIL = 300
_TAIL_BYTES = 200_000
_WIDEST = 200
_OUTER_ROWS = 32
_RARE_SPACES = b"\x0b\x0c\x1c\x1d\x1e\x1f"


@dataclass
class Bulk:
    """The ordinary rows: the number of each line, a pyarrow array for each column, and which are not in the sample."""

    lines: np.ndarray
    columns: list["ChunkedArray"]
    kept: np.ndarray

    def drop(self, header: Sequence[str]) -> int:
        """Remove the rows that repeat a header, and count them."""
        import pyarrow.compute as pc

        same = self.kept.copy()
        for column, name in zip(self.columns, header, strict=False):
            if same.any():
                same &= pc.equal(column, name).to_numpy()
        self.kept &= ~same
        return int(np.count_nonzero(same))

    def merge(self, lines: np.ndarray, columns: Sequence[Sequence[str]]) -> tuple[np.ndarray, list[Cells]]:
        """Put the lines and columns of the sample in their places among the others, of which no cell is copied."""
        lines = lines.astype(self.lines.dtype)
        places = np.searchsorted(self.lines, lines)
        # Between two cuts the rows are all kept or all left out, and no row of the sample comes between them.
        changes = np.flatnonzero(self.kept[1:] != self.kept[:-1]) + 1
        cuts = np.unique(np.r_[0, changes, places[~np.isin(lines, self.lines[~self.kept])], len(self.lines)])
        runs = [slice(start, stop) for start, stop in pairwise(cuts.tolist()) if self.kept[start]]
        gaps = np.searchsorted(lines, [self.lines[run.start] for run in runs]).tolist()

        def weave(sample: Sequence[str] | np.ndarray, bulk: "ChunkedArray | np.ndarray") -> list:
            """Alternate pieces of the sample with runs of the bulk, beginning and ending with the sample."""
            pieces = [sample[start:stop] for start, stop in pairwise([0, *gaps, len(sample)])]
            woven = [pieces[0]]
            for run, piece in zip(runs, pieces[1:], strict=True):
                woven += [bulk[run], piece]
            return woven

        merged = [Cells(*weave(cells, column)) for cells, column in zip(columns, self.columns, strict=False)]
        return np.concatenate(weave(lines, self.lines)), merged


class _Form(NamedTuple):
    """What the ends of a file show."""

    delimiter: str
    width: int
    words: list[str]
    """The cells of the outer rows. Whether they come again tells titles, headers and footnotes from data."""
    stumps: list[str]
    """Lone cells near the end, which are the beginnings of labels if the file was cut short."""


class _Block(NamedTuple):
    """A piece of the file: the length of each line, which lines are ordinary, and the columns of those."""

    lengths: np.ndarray
    ordinary: np.ndarray
    columns: list["ChunkedArray"]


def split_long_text(text: bytes, reading: Reading) -> tuple[dict[int, str], Bulk] | None:
    """Give the sample's lines by number, and the bulk. Give None if the file is better read whole by Python."""
    if len(text) < LONG or not has_pyarrow() or (form := _find_form(text, reading)) is None:
        return None
    cuts = [0]
    while cut := text.find(b"\n", cuts[-1] + BLOCK) + 1:
        cuts.append(cut)
    spans = [slice(start, stop) for start, stop in zip(cuts, [*cuts[1:], None], strict=True)]
    blocks = []
    results = in_threads(partial(_split_block, text, form), spans)
    for start in cuts:
        with working(f"{start / len(text):.0%} split"):
            blocks.append(next(results))
    lengths = np.concatenate([block.lengths for block in blocks])
    ordinary = np.concatenate([block.ordinary for block in blocks])
    if 2 * np.count_nonzero(ordinary) <= len(ordinary):
        return None
    pieces_by_column = zip(*(block.columns for block in blocks), strict=True)
    columns = [Cells(*pieces).array for pieces in pieces_by_column]
    sampled = _choose_sample(ordinary, _find_telling(columns, form))
    if sampled.all():
        return None
    sample = _decode_lines(text, lengths, sampled)
    lines = np.arange(1, len(ordinary) + 1, dtype=np.uint32)[ordinary]
    return sample, Bulk(lines, columns, kept=~sampled[ordinary])


def _decode_lines(text: bytes, lengths: np.ndarray, chosen: np.ndarray) -> dict[int, str]:
    """Give the chosen lines by number, without their line feeds."""
    ends = np.cumsum(lengths, dtype=np.int64)
    lines = {}
    for i in np.flatnonzero(chosen).tolist():
        start = ends[i] - lengths[i]
        lines[i + 1] = text[start : ends[i] - 1].decode()
    return lines


def _find_form(text: bytes, reading: Reading) -> _Form | None:
    trial = replace(reading, notes=[], warnings=[])
    head = list(islice(lines_of(text), HEAD + 1))
    try:
        if len(head) <= HEAD or not 2 <= usual_width(split_rows(head[-2 * _OUTER_ROWS :], trial)[0]) <= _WIDEST:
            return None
        top = split_rows(head[:HEAD], trial)[0]
        trial.delimiter = trial.found_delimiter
        last = text[-_TAIL_BYTES:].decode(errors="ignore").rstrip().split("\n")[-_OUTER_ROWS:]
        bottom = split_rows(last, trial)[0]
    except ValueError:
        return None  # A piece may begin or end inside a quoted cell.
    if not (trial.delimiter and trial.delimiter.isascii() and 2 <= usual_width(top) <= _WIDEST):
        return None
    outer = top[:_OUTER_ROWS] + bottom
    # A header that names both ends, above full rows, leaves no line in doubt.
    headed = [names_both_ends(row.cells) for row in top[:2]] == [True, False]
    header_width = len(top[0].cells)
    full = all(len(row.cells) == header_width and all(row.cells[:2]) for row in outer)
    words: set[str] = set()
    if not (headed and full):
        words = {cell for row in outer for cell in row.cells}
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


def _split_block(text: bytes, form: _Form, span: slice) -> _Block:
    """Split the ordinary lines in a span of the file."""
    import pyarrow as pa
    import pyarrow.compute as pc

    block = text[span] if span.stop else text[span].removesuffix(b"\n") + b"\n"
    offsets = np.r_[0, np.flatnonzero(np.frombuffer(block, np.uint8) == ord("\n")) + 1]
    lengths = np.diff(offsets).astype(np.uint32)
    ordinary = np.ones(len(offsets) - 1, bool)
    columns = []
    marked = b"#" in block or b"%" in block or b"/" in block
    if not marked and b'"' not in block and (form.delimiter != " " or _lacks(_RARE_SPACES, block)):
        # Such a block is ordinary throughout if it parses, which is quicker to try than to foresee.
        with suppress(pa.ArrowInvalid):
            columns = _read_columns(block, form)
    if not columns or len(columns[0]) != len(lengths):
        lines = pa.LargeStringArray.from_buffers(len(lengths), pa.py_buffer(offsets), pa.py_buffer(block))
        row, comment = _patterns(form)
        ordinary = pc.match_substring_regex(lines, row).to_numpy(zero_copy_only=False)
        if marked:
            ordinary &= ~pc.match_substring_regex(lines, comment).to_numpy(zero_copy_only=False)
        if not ordinary.all():
            block = np.frombuffer(block, np.uint8)[np.repeat(ordinary, lengths)].tobytes()
        columns = _read_columns(block, form) if block else [[]] * form.width
    return _Block(lengths, ordinary, columns)


def _lacks(spaces: bytes, block: bytes) -> bool:
    """Tell whether a block has none of these spaces, nor any beyond ASCII."""
    return block.isascii() and not any(space in block for space in spaces)


def _patterns(form: _Form) -> tuple[str, str]:
    """Give RE2 patterns for a row that pyarrow splits as Python does, and for a line that may bear on comments."""
    space = r"\s\pZ\x0b\x1c-\x1f"
    if form.delimiter == " ":
        word = rf'[^"{space}]+'
        cell = rf'(?:{word}|"{word}(?: {word})*")'
        gap = r"[ \t]+"
        margin = r"[ \t]*"
    else:
        gap = rf"\x{ord(form.delimiter):02x}"
        margin = ""
        cell = rf'(?:[^"{gap}]*|"(?:[^"]|"")*")'
    row = rf"^{margin}{cell}(?:{gap}{cell}){{{form.width - 1}}}{margin}\n$"
    return row, rf'(?:^|{gap})["{space}]*[#%]|^[{space}]*//'


def _read_columns(block: bytes, form: _Form) -> list["ChunkedArray"]:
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
    if _lacks(_RARE_SPACES + b" \t".replace(form.delimiter.encode(), b""), block):
        return table.columns
    return [pc.utf8_trim_whitespace(column) for column in table.columns]


def _find_telling(columns: list["ChunkedArray"], form: _Form) -> np.ndarray:
    """Mark the rows that begin with an empty cell, and in each column the first entry, word and stump."""
    import pyarrow.compute as pc

    def firsts(column: "ChunkedArray") -> list[int]:
        # Where nothing is found the place is -1, and the last row does no harm in the sample.
        places = [pc.index(pc.starts_with(column, stump), True).as_py() for stump in form.stumps]
        if form.words:
            is_word = pc.is_in(column, Cells(form.words).array)
            places += np.flatnonzero(is_word.to_numpy())[first_of_each(Cells(column.filter(is_word)))].tolist()
        return [*places, 0 if column[0].as_py() else pc.index(pc.not_equal(column, ""), True).as_py()]

    telling = pc.equal(columns[0], "").to_numpy().copy()
    for places in in_threads(firsts, columns):
        telling[places] = True
    return telling
