"""From the text of cells to numbers, with one decimal mark for the whole file."""

import math
import re
from collections.abc import Callable, Collection, Iterable, Sequence
from datetime import datetime

import numpy as np

from jaxdedicom.io.reading import Reading, fault, quote
from jaxdedicom.io.text.cells import Cells, Column, as_list
from jaxdedicom.io.text.lines import tidy

# A dash stands for zero in some tables and for "unknown" in others, so it is not in _MISSING.
DASHES = frozenset({"-", "--", "---", "–", "—", "−"})
_MISSING = frozenset({"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "."})
_TRUTH = {"true": 1.0, "false": 0.0}
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+)(?:{fraction})?|[{mark}]\d+)"
        r"(?:[eE][+-]?\d+)?"
    )
    for mark, group, fraction in ((".", ",", r"\.\d*"), (",", ".", r",\d+"))
}
_TO_PYTHON = {".": str.maketrans("", "", ", '’"), ",": str.maketrans(",", ".", ". '’")}


class StoredNumber(str):
    """The text of a cell that a spreadsheet stores as a number: its point is a decimal point for certain."""


class Formula(str):
    """The text of a spreadsheet's formula that has no result. `cell` is its place, such as B2."""

    cell: str

    def explain(self) -> str:
        """Say why the cell cannot be read."""
        return (
            f"Cell {self.cell} holds the formula {quote(self)} without a calculated result. "
            "Open the workbook in a spreadsheet program, recalculate it and save it."
        )


def cell_text(value: object) -> str:
    """Write what a sheet or a frame holds as the text of a cell."""
    if isinstance(value, Formula):
        return value
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value):
        return StoredNumber(str(value).removesuffix(".0"))
    return tidy(str(value)).replace("\n", " ").strip()


def as_text(cells: Column) -> list[str]:
    """Write the cells of any column as text."""
    return [cell if isinstance(cell, str) else cell_text(cell) for cell in as_list(cells)]


def to_float(text: str, mark: str) -> float | None:
    """Read a number written with the given decimal mark; None if the text is no such number. 5% is 0.05."""
    text = text.replace("−", "-")
    if text.endswith("%"):
        digits = text[:-1].rstrip()
        return float(digits.translate(_TO_PYTHON[mark])) / 100 if _NUMBER[mark].fullmatch(digits) else None
    if _NUMBER[mark].fullmatch(text):
        return float(text.translate(_TO_PYTHON[mark]))
    return _TRUTH.get(text.lower())


def is_number(text: str) -> bool:
    """Tell whether the text is a number under either decimal mark."""
    return to_float(text, ".") is not None or to_float(text, ",") is not None


def is_whole(text: str) -> bool:
    """Tell whether the text is a plain count, short enough for a 64-bit integer."""
    return text.isascii() and text.isdigit() and len(text) <= 18


def is_missing(text: str, reading: Reading) -> bool:
    """Tell whether the text stands for a missing value."""
    return text.lower() in _MISSING or text in (reading.missing or ())


def looks_like_value(text: str, reading: Reading) -> bool:
    """Tell a cell of the table's body from a label. Leading zeros, as in 007, mark a label."""
    if is_whole(text):
        return text == "0" or text[0] != "0"
    return is_number(text) or is_missing(text, reading) or text in DASHES


def parse_column(column: Column, lines: np.ndarray, reading: Reading, labels: Collection[str] = ()) -> np.ndarray:
    """Convert a column of a file or a frame as `parse_numbers` does. `lines` has the line of each cell."""
    if isinstance(column, np.ndarray) and not np.isinf(column).any():
        return blank_codes(column.astype(np.float64), reading)
    return parse_numbers(column if isinstance(column, Cells) else as_text(column), lines.item, reading, labels)


def parse_numbers(
    cells: Sequence[str], line_of: Callable[[int], int], reading: Reading, labels: Collection[str] = ()
) -> np.ndarray:
    """Convert cells to float64, NaN where missing.

    Parameters
    ----------
    cells : sequence of str
        All the value cells of the file, since together they settle the decimal mark.
    line_of : callable
        Gives the line of the cell at an index, for messages.
    reading : Reading
    labels : collection of str
        The objects, none of which is offered as a code for a missing value.

    Returns
    -------
    ndarray, shape (len(cells),)
    """

    def find(text: str) -> int:
        return line_of(cells.index(text))

    if isinstance(cells, Cells):
        cells = cells.blanked(reading.missing or ())
        telling, castable = cells.survey()
        numbers, mark = _read_texts(telling, find, reading, labels)
        return blank_codes(cells.to_floats(castable, numbers, mark), reading, mark)
    numbers, mark = _read_texts(cells, find, reading, labels)
    values = [float(cell) if isinstance(cell, StoredNumber) else numbers[cell] for cell in cells]
    return blank_codes(np.array(values, np.float64), reading, mark)


def _read_texts(
    cells: Iterable[str], find: Callable[[str], int], reading: Reading, labels: Collection[str]
) -> tuple[dict[str, float], str]:
    """Give the number that each distinct text stands for, and the decimal mark."""
    typed = dict.fromkeys(cell for cell in cells if not isinstance(cell, StoredNumber))
    present = [text for text in typed if not is_missing(text, reading)]
    mark = reading.decimal or decimal_mark(present, find, reading)
    numbers = dict.fromkeys(typed, math.nan)
    for text in present:
        number = to_float(text, mark)
        if number is None or math.isinf(number):
            raise fault(find(text), _not_a_number(text, mark, present, labels))
        numbers[text] = number
    if percent := next((text for text in present if text.endswith("%")), None):
        _check_percentages(percent, cells, numbers, find, reading)
    return numbers, mark


def _check_percentages(
    percent: str, cells: Iterable[str], numbers: dict[str, float], find: Callable[[str], int], reading: Reading
) -> None:
    """Refuse a plain number among percentages, unless it is 0: it may be a share, or a percentage without its sign."""
    for text in cells:
        number = float(text) if isinstance(text, StoredNumber) else numbers[text]
        if abs(number) > 0 and not text.endswith("%"):
            raise fault(
                find(text),
                f"{quote(text)} has no percent sign, but {quote(percent)} on line {find(percent)} has. "
                "Write all numbers in one way.",
            )
    reading.note(f"Percentages were read as shares, so {quote(percent)} is {numbers[percent]:g}.")


def blank_codes(values: np.ndarray, reading: Reading, mark: str = ".") -> np.ndarray:
    """Set the values that the `missing` option names to NaN, in place, so that 9 matches 9.0 too."""
    for code in reading.missing or ():
        if (number := to_float(code, mark)) is not None:
            values[values == number] = np.nan
    return values


def _not_a_number(text: str, mark: str, texts: list[str], labels: Collection[str]) -> str:
    if isinstance(text, Formula):
        return text.explain()
    if to_float(text, mark) is None and is_number(text):
        return f"{quote(text)} is not a number under decimal={mark!r}. Correct the cell or the option."
    problem = f"{quote(text)} stands where a finite number belongs."
    # A file has few codes for a missing value, and they are neither objects nor amounts such as $5 or 2-1.
    words = {other for other in texts if re.fullmatch(r"\D+|[<>] ?\d+|#.*", other) and not is_number(other)}
    if len(words) > 3 or not words.isdisjoint(labels):
        return f"{problem} If its column holds names, remove it, or in an edge list choose others with columns=."
    if text in words:
        return f"{problem} Correct the cell, or pass missing={quote(text)} if it marks a missing value."
    return f"{problem} Write it as one plain number, without a unit."


def decimal_mark(texts: list[str], find: Callable[[str], int], reading: Reading) -> str:
    """Settle the decimal mark from the distinct texts of the values. `find` gives the line of a text."""
    proof: dict[str, str] = {}
    doubtful: dict[str, str] = {}
    for text in texts:
        if "," in text or "." in text:
            marks = [mark for mark in ".," if to_float(text, mark) is not None]
            if len(marks) == 1:
                proof.setdefault(marks[0], text)
            elif marks:
                doubtful.setdefault("," if "," in text else ".", text)
    if len(proof) == 2:
        raise fault(
            find(proof[","]),
            f"{quote(proof[','])} implies a decimal comma, but {quote(proof['.'])} on line "
            f"{find(proof['.'])} a decimal point. Write all numbers in one way.",
        )
    if "," in proof:
        reading.note("Numbers have a decimal comma.")
    reading.found_decimal = next(iter(proof), reading.found_decimal)
    if reading.found_decimal or not doubtful:
        return reading.found_decimal or "."
    # Semicolons are the delimiter of the countries that write a thousand as 1.000.
    if "," in doubtful or reading.found_delimiter == ";":
        text = doubtful.get(",") or doubtful["."]
        raise fault(
            find(text),
            f"{quote(text)} may have three decimals or a thousands separator. "
            "Pass the decimal mark: decimal='.' or decimal=','.",
        )
    if reading.found_delimiter and any(is_whole(text) and len(text) in (2, 3) for text in texts):
        reading.warn(
            f"{quote(doubtful['.'])} on line {find(doubtful['.'])} was read with a decimal point. "
            "Pass decimal=',' if points separate thousands, or decimal='.' to confirm."
        )
    return "."
