"""A labelled table of results, which can become text, HTML or a DataFrame, and the reports that are shown as one."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxdedicom.data.frames import RowNames, crossed, labelled_frame, side_by_side
from jaxdedicom.data.tracing import traced
from jaxdedicom.data.types import DataFrame, Label
from jaxdedicom.linalg.types import PyTree

_ROWS, _COLUMNS = 60, 30
"""How much of a table a notebook shows."""
TEXT_ROWS = 40
"""The longest table that is printed in full."""
_GAP = 2
"""The least number of spaces between two columns of text whose width is not given."""
_FIXED_POINT_DECADES = 5
"""Numbers that span more powers of ten than this cannot share their decimal places."""


def printable(label: object, width: int = 32) -> str:
    """Return a label on one line, with control characters spelt out."""
    text = "".join(map(_spelt_out, str(label)))
    return text if len(text) <= width else text[: width - 3] + "..."


def _spelt_out(character: str) -> str:
    """Return a character, or its escape sequence if it cannot be printed."""
    return character if character.isprintable() else repr(character)[1:-1]


def number_format(values: np.ndarray) -> str:
    """Return the format that gives the largest of some numbers three or four digits."""
    largest = np.abs(values[np.isfinite(values)]).max(initial=0)
    if not largest:
        return "z.3f"
    if not 1e-4 <= largest < 1e9:
        return ".3e"
    exponent = np.floor(np.log10(largest) + 1e-9)
    decimals = int(np.clip(3 - exponent, 0, 7))
    if largest < 1 - 1e-9:
        decimals -= 1
    return f"z.{decimals}f"


def _column_format(column: np.ndarray) -> str:
    """Return the format for the floats among a column's objects."""
    floats = np.array([x for x in column if isinstance(x, float)])
    sizes = np.abs(floats[np.isfinite(floats) & (floats != 0)])
    if sizes.size and np.ptp(np.log10(sizes)) > _FIXED_POINT_DECADES:
        return ".4g"
    return number_format(floats)


def leading_rows(values: np.ndarray, count: int) -> np.ndarray:
    """Return the rows that come nearest to the top of some column by size, the nearest first."""
    places = np.argsort(np.argsort(-np.abs(values), axis=0, kind="stable"), axis=0).min(1)
    return np.argsort(places, kind="stable")[:count]


def paragraphs(lines: Iterable[str]) -> str:
    """Return lines of plain text as HTML."""
    return "".join(f"<p>{escape(line.strip())}</p>" for line in lines if line.strip())


@dataclass(frozen=True, eq=False)
class Grid:
    """Values with names for their rows and columns.

    Attributes
    ----------
    index : dict
        For each column of row names, its heading and its names. Without any, the rows are only counted.
    columns : sequence
    values : ndarray, shape (rows, columns)
        Floats in one unit, or objects where the columns differ in kind.
    form : str, optional
        The format of floats in HTML, where each has units of its own.
    """

    index: RowNames
    columns: Sequence[Any]
    values: np.ndarray
    form: str | None = None

    @classmethod
    def of_array(cls, x: ArrayLike, axes: RowNames, columns: Sequence[Label]) -> "Grid":
        """Lay out an array whose last axis has the columns. The other `axes` run down the rows, the first slowest."""
        return cls(crossed(axes), columns, np.array(x, float).reshape(-1, len(columns)))

    @classmethod
    def of_columns(cls, index: RowNames, columns: Mapping[Any, Any]) -> "Grid":
        """Put columns of any kind side by side."""
        return cls(index, list(columns), side_by_side(list(columns.values())))

    def frame(self) -> DataFrame:
        """Return the DataFrame."""
        return labelled_frame(self.values, self.index, self.columns)

    @property
    def _numeric(self) -> bool:
        """Whether all the values are floats in one unit."""
        return self.values.dtype != object

    def _formats(self) -> list[str]:
        """Return a format for each column's floats: one for all where they share a unit."""
        if self._numeric:
            return [self.form or number_format(self.values)] * len(self.columns)
        return [_column_format(column) for column in self.values.T]

    def _shown_rows(self, most: int) -> Sequence[int]:
        """Return at most so many rows, in their order: of floats those that lead, and otherwise the first."""
        count = len(self.values)
        if self._numeric and count > most:
            return np.sort(leading_rows(self.values, most)).tolist()
        return range(min(count, most))

    def _row_names(self, i: int) -> list[Label]:
        return [names[i] for names in self.index.values()]

    def text(self, widths: Sequence[int] | None = None, *, indent: int = 2, header: bool = True) -> str:
        """Return lines of text, with the names of the rows flush left and the columns flush right.

        Floats in one unit share a format, and of many such rows only those that lead are shown. Objects are all shown,
        as `str` writes them. Without `widths`, every column is as wide as the widest needs to be.
        """
        count = len(self.values)
        rows = self._shown_rows(TEXT_ROWS // 2 if self._numeric and count > TEXT_ROWS else count)
        form = number_format(self.values) if self._numeric else ""
        names, cells = [], []
        if header:
            names.append("")
            cells.append([printable(column) for column in self.columns])
        for i in rows:
            names.append(" ".join(map(printable, self._row_names(i))))
            cells.append([format(x, form) for x in self.values[i]])
        if widths is None:
            widest = max(len(cell) for row in cells for cell in row)
            widths = [widest + _GAP] * len(self.columns)
        margin, name_width = " " * indent, max(map(len, names))
        lines = []
        for name, row in zip(names, cells, strict=True):
            aligned = [cell.rjust(width) for cell, width in zip(row, widths, strict=True)]
            lines.append(margin + name.ljust(name_width) + "".join(aligned))
        if hidden := count - len(rows):
            lines.append(f"{margin}... and {hidden:,} more with smaller entries")
        return "\n".join(lines)

    def html(self, caption: str = "", most: int = _ROWS) -> str:
        """Return an HTML table in which all text is escaped. Of many rows of floats, it has those that lead."""
        formats = self._formats()[:_COLUMNS]
        title = f"<caption>{escape(caption)}</caption>" if caption else ""
        body = "".join(self._html_row(i, formats) for i in self._shown_rows(most))
        table = f'<table class="dataframe">{title}<thead>{self._html_head()}</thead><tbody>{body}</tbody></table>'
        return table + paragraphs(self._omissions(most))

    def _html_head(self) -> str:
        """Return the row of headings, each aligned as its column is."""
        cells = [_cell("th", heading) for heading in self.index]
        for name, column in zip(self.columns[:_COLUMNS], self.values.T[:_COLUMNS], strict=True):
            textual = len(column) > 0 and isinstance(column[0], str)
            cells.append(_cell("th", name, left=textual))
        return f"<tr>{''.join(cells)}</tr>"

    def _html_row(self, i: int, formats: list[str]) -> str:
        """Return one row, with as many values as there are formats."""
        cells = [_cell("th", name) for name in self._row_names(i)]
        cells += [_cell("td", value, form) for value, form in zip(self.values[i], formats, strict=False)]
        return f"<tr>{''.join(cells)}</tr>"

    def _omissions(self, most: int) -> list[str]:
        """Say what the HTML table leaves out."""
        notes = []
        if len(self.values) > most:
            which = ", those with the largest entries" if self._numeric else ""
            notes.append(f"{most:,} of {len(self.values):,} rows are shown{which}.")
        if len(self.columns) > _COLUMNS:
            notes.append(f"{_COLUMNS} of {len(self.columns):,} columns are shown.")
        return notes


def _cell(tag: str, value: object, form: str = "", left: bool = True) -> str:
    if form and isinstance(value, float):
        return "<td></td>" if np.isnan(value) else f"<td>{value:{form}}</td>"
    if form and isinstance(value, int):
        return f"<td>{value}</td>"
    text = "" if value is None else escape(printable(value, 200))
    return f'<{tag} style="text-align: {"left" if left else "right"}">{text}</{tag}>'


def in_notebook(body: str) -> str:
    """Return HTML as one block, whose classes keep a notebook from reading a label such as $5-$10 as mathematics."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def has_values(result: PyTree) -> bool:
    """Tell whether a result holds numbers, and not a trace's or `eval_shape`'s stand-ins for them."""
    return not traced(result) and not any(isinstance(x, jax.ShapeDtypeStruct) for x in jax.tree.leaves(result))


class Report:
    """A result that is one table with some remarks."""

    def _grid(self) -> Grid:
        raise NotImplementedError

    def _remarks(self) -> list[str]:
        return []

    def to_frame(self) -> DataFrame:
        """Return the figures as a DataFrame."""
        if not has_values(self):
            raise ValueError("The report is traced, so it has no values yet. Return it from jit or vmap first.")
        return self._grid().frame()

    def _repr_html_(self) -> str | None:
        if not has_values(self):
            return None
        return in_notebook(paragraphs(self._remarks()) + self._grid().html())


def members(figures: Mapping[str, ArrayLike], shape: tuple[int, ...]) -> Grid:
    """Return single figures as one row, or as a row for each member of a batch."""
    return Grid.of_columns({}, {name: np.broadcast_to(x, shape).ravel() for name, x in figures.items()})


def grid_of(report: Report) -> Grid:
    """Return a report's table. This is no method, since users keep every public method of a report for ever."""
    return report._grid()
