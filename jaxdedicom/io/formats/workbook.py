"""The form in which the readers of Excel and OpenDocument hand over a workbook."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import NamedTuple

from jaxdedicom.io.reading import explaining_damage
from jaxdedicom.io.text.numerals import Formula

FREE_SPAN = 20_000_000
"""The number of empty cells that a parser may be made to walk through."""

Merge = tuple[int, int, int, int]
"""The top, bottom, left and right of merged cells, counted from 0; the bottom and right are just outside."""


class Sheet(NamedTuple):
    """The values of the filled cells by row and column, counted from 0, and the merged cells."""

    rows: dict[int, dict[int, object]]
    merges: list[Merge]


Book = tuple[list[str], Callable[[str], Sheet]]
"""The names of the visible sheets, and a function that reads one."""


def explaining_workbook(kind: str = "Excel workbook or OpenDocument sheet") -> AbstractContextManager[None]:
    """Turn whatever a workbook's parser raises into a sentence."""
    return explaining_damage(kind, "Save it as .xlsx or CSV, with no password.")


def cell_name(row: int, column: int) -> str:
    """Name a cell as spreadsheets do: row 1 and column 27, counted from 0, give AB2."""
    letters = ""
    while column >= 0:
        letters = chr(ord("A") + column % 26) + letters
        column = column // 26 - 1
    return f"{letters}{row + 1}"


def formula_at(row: int, column: int, text: str) -> Formula:
    """Give what stands in for a formula without a result, which would otherwise pass for an empty cell or a 0."""
    formula = Formula(text)
    formula.cell = cell_name(row, column)
    return formula
