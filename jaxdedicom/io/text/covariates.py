"""Read a column of covariates: numbers, or the levels of a factor."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxdedicom.data.types import Label
from jaxdedicom.io.reading import Reading, plural, quote
from jaxdedicom.io.text.cells import Column, as_list, factorize
from jaxdedicom.io.text.numerals import as_text, is_missing, looks_like_value, parse_column, to_float

_SAMPLE = 2000
# These words mark a missing number, but are usual names of a level.
_LEVEL_WORDS = ("none", "null")


class Covariate(NamedTuple):
    """A number for each line, or NaN. In a factor it is the position of the line's level among `levels`."""

    values: np.ndarray
    levels: Sequence[Label] | None = None

    def take(self, lines: np.ndarray) -> "Covariate":
        """Give the covariate of some lines."""
        return self._replace(values=self.values[lines])


def read_covariate(name: str, column: Column, lines: np.ndarray, reading: Reading, as_factor: bool) -> Covariate:
    """Read numbers, unless the column is declared a factor or most of its distinct cells are text."""
    if not (as_factor or name in reading.categories or _holds_text(column, reading)):
        try:
            return Covariate(parse_column(column, lines, reading))
        except ValueError as error:
            as_levels = f"columns={{'factors': [{name!r}]}}"
            raise ValueError(f"{error} If the column {quote(name)} holds levels, pass {as_levels}.") from None
    cells, codes = factorize(column)
    texts = as_text(cells)
    present = [i for i, text in enumerate(texts) if _is_level(text, reading, as_factor)]
    present.sort(key=_rank_of(cells, reading.categories.get(name)).__getitem__)
    places = np.full(len(cells), np.nan)
    places[present] = np.arange(len(present))
    reading.note(f"The covariate {quote(name)} is a factor of {plural(len(present), 'level')}.")
    return Covariate(places[codes], [_plain(cells[i]) for i in present])


def _holds_text(column: Column, reading: Reading) -> bool:
    if isinstance(column, np.ndarray):
        return False
    sample = as_text(as_list(column[:: 1 + len(column) // _SAMPLE]))
    distinct = {text for text in sample if not is_missing(text, reading)}
    return 2 * sum(looks_like_value(text, reading) for text in distinct) < len(distinct)


def _is_level(text: str, reading: Reading, as_written: bool) -> bool:
    if not text or text in (reading.missing or ()):
        return False
    return as_written or text.lower() in _LEVEL_WORDS or not is_missing(text, reading)


def _rank_of(cells: list[Label], declared: list[Label] | None) -> list[tuple[float, str]]:
    """Give what sorts each cell: its place among the declared levels, or else numbers by size before sorted text."""
    if declared is not None:
        places = {level: i for i, level in enumerate(declared)}
        return [(places.get(cell, np.inf), "") for cell in cells]
    texts = as_text(cells)
    numbers = (to_float(text, ".") for text in texts)
    return [(np.inf if number is None else number, text) for number, text in zip(numbers, texts, strict=True)]


def _plain(level: Label) -> Label:
    """Give a level without a parser's own kind of text, and a whole number without its decimals."""
    if isinstance(level, float) and level.is_integer():
        return int(level)
    return str(level) if isinstance(level, str) else level
