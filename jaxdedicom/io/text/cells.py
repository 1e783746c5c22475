"""Many cells at once: in a list, or in pyarrow's memory where Python's strings would be too slow and too large."""

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxdedicom.data.types import Label
from jaxdedicom.runtime.threads import in_threads, usable_cores

if TYPE_CHECKING:
    from pyarrow import ChunkedArray, LargeStringArray

WIDE = 500
"""The number of cells from which a line is split by pyarrow."""
_BLOCK = 1 << 18
# A number of this form is finite, and pyarrow converts it as Python does.
_CASTABLE = re.compile(r"-?[.,]?[0-9][0-9.,]{0,40}([eE][+-]?[0-9]{1,2})?")
_DIGITS_AS_ONES = bytes.maketrans(b"0123456789", b"1111111111")
_QUOTED_LABEL = re.compile(r'"([^"]*)"')

Column = Sequence[Label] | np.ndarray
"""Trimmed text from a file; from a frame, an array of numbers or a list of any objects."""


def has_pyarrow() -> bool:
    """Tell whether the compiled parser is installed."""
    try:
        import pyarrow  # noqa: F401
    except ImportError:
        return False
    return True


class Cells(Sequence[str]):
    """A chunked pyarrow array of `large_string` that reads like a list of str."""

    def __init__(self, *parts: "Sequence[str] | LargeStringArray | ChunkedArray") -> None:
        """Join arrays, Cells and lists of str, without copying the first two."""
        import pyarrow as pa

        arrays = (part.array if isinstance(part, Cells) else part for part in parts)
        arrays = (pa.array(x, pa.large_string()) if isinstance(x, list) else x for x in arrays)
        self.array: ChunkedArray = pa.chunked_array(
            [c for x in arrays for c in getattr(x, "chunks", [x])], pa.large_string()
        )

    def __len__(self) -> int:
        return len(self.array)

    def __getitem__(self, key: int | slice) -> Any:
        if not isinstance(key, slice):
            return self.array[key].as_py()
        if key.step is None:
            return Cells(self.array[key])
        # To take cells by position, pyarrow would first copy all chunks into one.
        chosen = np.zeros(len(self), bool)
        chosen[key] = True
        return Cells(self.array.filter(chosen))

    def __iter__(self) -> Iterator[str]:
        # Most loops stop at one of the first cells, so the pieces begin small.
        start = 0
        size = 4
        while start < len(self):
            yield from self.array.slice(start, size).to_pylist()
            start = start + size
            size = min(16 * size, _BLOCK)

    def __contains__(self, text: object) -> bool:
        return self.index(text) >= 0

    def __eq__(self, other: Any) -> bool:
        if len(self) != len(other):
            return False
        return all(a == b for a, b in zip(self, other, strict=True))

    def index(self, text: object, *_: object) -> int:
        """Give the first place of a text, or -1."""
        return self.array.index(str(text)).as_py()

    def blanked(self, codes: Sequence[str]) -> "Cells":
        """Give the cells with those that hold one of the codes emptied."""
        import pyarrow.compute as pc

        return Cells(pc.if_else(pc.is_in(self.array, Cells(list(codes)).array), "", self.array)) if codes else self

    def survey(self) -> tuple[list[str], np.ndarray]:
        """Give, in order, the few cells that tell all there is to know about the numbers, and which pyarrow can cast.

        Castable numbers of one shape, such as 12.50 and 12.75, are valid alike and say the same of the decimal mark,
        so the first stands for them all. Any other text stands only for itself.
        """
        telling, castable = zip(*in_threads(lambda span: _survey(self._copy(span)), self._spans()), strict=True)
        return list(chain(*telling)), np.concatenate(castable)

    def to_floats(self, castable: np.ndarray, numbers: Mapping[str, float], mark: str) -> np.ndarray:
        """Convert the cells, given the `numbers` that the telling ones stand for."""
        import pyarrow.compute as pc

        changes = {",": ""} if mark == "." else {".": "", ",": "."}
        changes = {old: new for old, new in changes.items() if any(old in text for text in numbers)}
        values = np.empty(len(self))

        def convert(span: slice) -> None:
            block = self.array[span]
            direct = castable[span]
            if not direct.all():
                texts, codes = factorize(Cells(block.filter(~direct)))
                values[span][~direct] = np.array([numbers[text] for text in texts])[codes]
                block = block.filter(direct)
            for old, new in changes.items():
                block = pc.replace_substring(block, old, new)
            values[span][direct] = block.cast("float64").to_numpy()

        list(in_threads(convert, self._spans()))
        return values

    def _spans(self) -> list[slice]:
        return [slice(start, start + _BLOCK) for start in range(0, len(self), _BLOCK)]

    def _copy(self, span: slice) -> "LargeStringArray":
        import pyarrow as pa

        return pa.concat_arrays(self.array[span].chunks)


def _survey(block: "LargeStringArray") -> tuple[list[str], np.ndarray]:
    import pyarrow.compute as pc

    if pc.all(pc.ascii_is_decimal(block)).as_py() and (lengths := pc.binary_length(block).to_numpy()).max() < 20:
        # Counts are the usual values, and their shape is their length.
        firsts = [np.argmax(lengths == length) for length in np.flatnonzero(np.bincount(lengths))]
        return block.take(sorted(firsts)).to_pylist(), np.ones(len(block), bool)
    shapes, codes = factorize(Cells(_shapes(block)))
    castable = np.array([_CASTABLE.fullmatch(shape) is not None for shape in shapes])[codes]
    odd = np.flatnonzero(~castable)
    places = np.union1d(first_places(codes, len(shapes)), odd[first_of_each(Cells(block.take(odd)))])
    return block.take(places).to_pylist(), castable


def _shapes(block: "LargeStringArray") -> "LargeStringArray":
    """Turn each digit into 1, but for the first two bytes of a cell, where a zero rules out a thousands separator."""
    import pyarrow as pa

    _, offsets, data = block.buffers()
    # The padding keeps the second byte of a short last cell in range.
    text = data.to_pybytes() + b"  "
    shapes = np.frombuffer(bytearray(text.translate(_DIGITS_AS_ONES)), np.uint8)
    starts = np.frombuffer(offsets, np.int64, len(block))
    for places in (starts, starts + 1):
        shapes[places] = np.frombuffer(text, np.uint8)[places]
    return pa.LargeStringArray.from_buffers(len(block), offsets, pa.py_buffer(shapes))


def split_wide_line(line: str, delimiter: str) -> Cells | None:
    """Split a line of very many cells, of which only the first may be quoted. Give None for any other line."""
    if len(line) < WIDE or not has_pyarrow():
        return None
    label = _QUOTED_LABEL.match(line)
    rest = line[label.end() + 1 :] if label and line.startswith(delimiter, label.end()) else line
    if rest.count(delimiter) < WIDE or '"' in rest or "#" in rest or not rest.strip():
        return None
    import pyarrow.compute as pc

    first = [label[1].strip()] if label and rest is not line else []
    if delimiter == " ":
        return Cells(first, pc.utf8_split_whitespace(Cells([rest.strip()]).array)[0].values)
    cells = pc.split_pattern(Cells([rest]).array, delimiter)[0].values
    return Cells(first, cells if rest.split(maxsplit=1) == [rest] else pc.utf8_trim_whitespace(cells))


def join(parts: Sequence[Column]) -> Any:
    """Put rows or columns end to end."""
    if any(isinstance(part, Cells) for part in parts):
        return Cells(*parts)
    return list(chain.from_iterable(map(as_list, parts)))


def as_list(column: Column) -> Sequence[Label]:
    """Give cells that are Python's own objects, not NumPy's."""
    return column.tolist() if isinstance(column, np.ndarray) else column


def with_blanks(cells: Sequence[str], places: list[int]) -> Sequence[str]:
    """Give a row with some cells emptied."""
    for j in places:
        cells = join([cells[:j], [""], cells[j + 1 :]])
    return cells


def factorize(column: Column) -> tuple[list[Any], np.ndarray]:
    """Give the distinct cells, and the place of each cell among them."""
    if isinstance(column, Cells) and len(column):
        distinct, codes = (_encoded_in_parts if len(column) > _BLOCK else _encoded)(column.array)
        return distinct.to_pylist(), codes
    cells = as_list(column)
    place = {cell: i for i, cell in enumerate(dict.fromkeys(cells))}
    return list(place), np.fromiter(map(place.__getitem__, cells), np.int32, len(cells))


def _encoded(array: "ChunkedArray") -> tuple["LargeStringArray", np.ndarray]:
    chunks = array.dictionary_encode().chunks
    return chunks[-1].dictionary, np.concatenate([chunk.indices for chunk in chunks])


def _encoded_in_parts(array: "ChunkedArray") -> tuple["LargeStringArray", np.ndarray]:
    """Let each thread encode a part, and then give the parts one dictionary. Hashing is half of a long read."""
    step = -(-len(array) // usable_cores())
    parts = list(in_threads(_encoded, (array[first : first + step] for first in range(0, len(array), step))))
    dictionaries = [dictionary for dictionary, _ in parts]
    distinct, merged = _encoded(Cells(*dictionaries).array)
    places = np.split(merged, np.cumsum([len(dictionary) for dictionary in dictionaries[:-1]]))
    return distinct, np.concatenate([place[codes] for place, (_, codes) in zip(places, parts, strict=True)])


def first_places(codes: np.ndarray, count: int) -> np.ndarray:
    """Give where each of `count` codes first occurs; `len(codes)` for one that does not."""
    first = np.full(count, len(codes))
    for start in range(0, len(codes), _BLOCK):
        part = codes[start : start + _BLOCK]
        np.minimum.at(first, part, np.arange(start, start + len(part)))
    return first


def first_of_each(column: Column) -> np.ndarray:
    """Give where each distinct cell first occurs."""
    distinct, codes = factorize(column)
    return first_places(codes, len(distinct))
