"""A labelled table of results, which can become a DataFrame or HTML, and the reports that are shown as one."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

import jax
import numpy as np

from jaxdedicom.data.frames import crossed, labelled_frame, side_by_side
from jaxdedicom.data.tracing import traced
from jaxdedicom.data.types import DataFrame

_ROWS, _COLUMNS = 60, 30
"""How much of a table a notebook shows."""


def printable(label: Any, width: int = 32) -> str:
    """Return a label on one line, with control characters spelt out."""
    text = "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(label))
    return text if len(text) <= width else text[: width - 3] + "..."


def number_format(values: np.ndarray) -> str:
    """Return the format that gives the largest of some numbers three or four digits."""
    largest = np.abs(values[np.isfinite(values)]).max(initial=0)
    if largest and not 1e-4 <= largest < 1e9:
        return ".3e"
    digits = int(np.clip(3 - np.floor(np.log10(largest) + 1e-9), 0, 7)) - (largest < 1 - 1e-9) if largest else 3
    return f"z.{digits}f"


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
    """

    index: Mapping[str, Sequence[Any]]
    columns: Sequence[Any]
    values: np.ndarray

    @classmethod
    def of_array(cls, x: Any, axes: Mapping[str, Sequence[Any]], columns: Sequence[Any]) -> "Grid":
        """Lay out an array whose last axis has the columns. The other `axes` run down the rows, the first slowest."""
        return cls(crossed(axes), columns, np.array(x, float).reshape(-1, len(columns)))

    @classmethod
    def of_columns(cls, index: Mapping[str, Sequence[Any]], columns: Mapping[Any, Any]) -> "Grid":
        """Put columns of any kind side by side."""
        return cls(index, list(columns), side_by_side(list(columns.values())))

    def frame(self) -> DataFrame:
        """Return the DataFrame."""
        return labelled_frame(self.values, self.index, self.columns)

    def _formats(self) -> list[str]:
        """Return a format for each column's floats: one for all where they share a unit."""
        if self.values.dtype != object:
            return [number_format(self.values)] * len(self.columns)
        floats = [np.array([x for x in column if isinstance(x, float)]) for column in self.values.T]
        widely_spread = [np.ptp(np.log10(np.abs(x[np.isfinite(x) & (x != 0)])).tolist() or [0]) > 5 for x in floats]
        return [".4g" if wide else number_format(x) for x, wide in zip(floats, widely_spread, strict=True)]

    def html(self, caption: str = "", most: int = _ROWS) -> str:
        """Return an HTML table in which all text is escaped. Of many rows of floats, it has those that lead."""
        count, numeric = len(self.values), self.values.dtype != object
        rows = np.sort(leading_rows(self.values, most)) if numeric and count > most else range(min(count, most))
        formats = self._formats()[:_COLUMNS]
        textual = [count > 0 and isinstance(column[0], str) for column in self.values.T[:_COLUMNS]]
        heads = zip((*self.index, *self.columns[:_COLUMNS]), [True] * len(self.index) + textual, strict=True)
        lines = ["".join(_cell("th", name, left=left) for name, left in heads)]
        for i in rows:
            names = "".join(_cell("th", names[int(i)]) for names in self.index.values())
            lines.append(names + "".join(_cell("td", *pair) for pair in zip(self.values[i], formats, strict=False)))
        head, *body = (f"<tr>{line}</tr>" for line in lines)
        title = f"<caption>{escape(caption)}</caption>" if caption else ""
        cut = [f"{len(rows):,} of {count:,} rows are shown{', those with the largest entries' * numeric}."] * (
            count > most
        )
        cut += [f"{_COLUMNS} of {len(self.columns):,} columns are shown."] * (len(self.columns) > _COLUMNS)
        return (
            f'<table class="dataframe">{title}<thead>{head}</thead><tbody>{"".join(body)}</tbody></table>'
            + paragraphs(cut)
        )


def _cell(tag: str, value: Any, form: str = "", left: bool = True) -> str:
    if form and isinstance(value, (float, int)):
        return f"<td>{'' if value != value else format(value, form if isinstance(value, float) else '')}</td>"
    text = "" if value is None else escape(printable(value, 200))
    return f'<{tag} style="text-align: {"left" if left else "right"}">{text}</{tag}>'


def in_notebook(body: str) -> str:
    """Return HTML as one block, whose classes keep a notebook from reading a label such as $5-$10 as mathematics."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def has_values(result: Any) -> bool:
    """Tell whether a result holds numbers, and not a trace's or `eval_shape`'s stand-ins for them."""
    return not traced(result) and not any(isinstance(x, jax.ShapeDtypeStruct) for x in jax.tree.leaves(result))


class Report:
    """A result that is one table with some remarks."""

    def _grid(self) -> Grid:
        raise NotImplementedError

    def _remarks(self) -> list[str]:
        return []

    def to_frame(self) -> Any:
        """Return the figures as a DataFrame."""
        if not has_values(self):
            raise ValueError("The report is traced, so it has no values yet. Return it from jit or vmap first.")
        return self._grid().frame()

    def _repr_html_(self) -> str | None:
        return in_notebook(paragraphs(self._remarks()) + self._grid().html()) if has_values(self) else None


def members(figures: Mapping[str, Any], shape: tuple[int, ...]) -> Grid:
    """Return single figures as one row, or as a row for each member of a batch."""
    return Grid.of_columns({}, {name: np.broadcast_to(x, shape).ravel() for name, x in figures.items()})


def grid_of(report: Report) -> Grid:
    """Return a report's table. This is no method, since users keep every public method of a report for ever."""
    return report._grid()
