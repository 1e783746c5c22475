"""The files that ``--out`` writes. One that fails is reported, and the others are still written."""

import csv
import io
import os
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path

import jaxdedicom as jd
from jaxdedicom.cli.console import Console, explain
from jaxdedicom.cli.report import selection_columns
from jaxdedicom.cli.results import Figure, Results
from jaxdedicom.data.atomic_files import replacing
from jaxdedicom.inference.select_rank import RankSelection
from jaxdedicom.report.page import picture
from jaxdedicom.results.grid import Grid, grid_of

_OF_A_FIT = re.compile(
    r"fit\.npz|summary\.txt|report\.html"
    r"|(loadings|receiver_loadings|relations|slice_weights|objects)\.csv"
    r"|(object_fit|fitted|(pearson_)?residuals|intervals|net_flows|coefficients)\.csv"
    r"|(loadings|relations|residuals|history|slice_weights|(biplot|bimension)\d+)\.png"
    r"|strengths\.(csv|png)"
    r"|(loading_map|net_flows|coefficients)\.png",
    re.IGNORECASE,
)
_OF_A_SELECTION = re.compile(r"ranks\.(csv|png)|ridges\.csv", re.IGNORECASE)
_DPI = 150
_FORMULA = re.compile(r"(?!-\d+(\.\d+)?\Z)\s*[=+\-@＝＋－＠]|[\t\r]")


def as_text(label: str) -> str:
    """Return a label that a spreadsheet will not take for a formula.

    Examples
    --------
    >>> as_text("=SUM(A1)"), as_text("Oslo")
    ("'=SUM(A1)", 'Oslo')
    """
    return f"'{label}" if _FORMULA.match(label) else label


def _csv(head: Sequence[str], rows: Iterable[Sequence[object]]) -> bytes:
    text = io.StringIO()
    # Quotes keep a label whole where semicolons separate cells, and the byte-order mark tells Excel the encoding.
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    for row in (head, *rows):
        writer.writerow([as_text(cell) if isinstance(cell, str) else cell for cell in row])
    return text.getvalue().encode("utf-8-sig", "backslashreplace")


def _grid_csv(grid: Grid) -> bytes:
    """Return a table of results, with nothing in the cells that are missing."""
    rows = []
    for *names, values in zip(*grid.index.values(), grid.values.tolist(), strict=True):
        # Only NaN differs from itself, and this test suits text as well as numbers.
        cells = [None if x != x else x for x in values]
        rows.append(names + cells)
    return _csv([*grid.index, *grid.columns], rows)


class Folder:
    """A folder for results. It is created and checked at once, before any time is spent on a fit."""

    def __init__(self, path: str, inputs: list[str], console: Console) -> None:
        self.path = Path(path)
        self.console = console
        self.written: list[str] = []
        self.pictures: list[str] = []
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"--out {path} is a file. Give a folder.")
        self.path.mkdir(parents=True, exist_ok=True)
        if not os.access(self.path, os.W_OK | os.X_OK):
            raise ValueError(f"--out {path} is a folder that you cannot write to. Give another.")
        self.earlier = sorted(old.name for old in self.path.iterdir() if old.is_file())
        for name in self.earlier:
            ours = _OF_A_FIT.fullmatch(name) or _OF_A_SELECTION.fullmatch(name)
            for source in inputs:
                if ours and (self.path / name).samefile(source):
                    raise ValueError(f"--out {path} could overwrite the input {source}. Give another folder.")

    def _attempt(self, name: str, write: Callable[[Path], object]) -> None:
        try:
            write(self.path / name)
        except OSError as error:
            self.console.error(f"Could not write {explain(error)}")
        else:
            self.written.append(name)

    def _write(self, name: str, data: bytes) -> None:
        def write(path: Path) -> None:
            with replacing(path) as file:
                file.write(data)

        self._attempt(name, write)

    def write_fit(self, results: Results, summary: str) -> None:
        """Write the saved fit, its summary and its parameters."""
        self._attempt("fit.npz", partial(jd.save, results.fit))
        self._write("summary.txt", f"{summary}\n".encode("utf-8", "backslashreplace"))
        for name, grid in results.parameter_files().items():
            self._write(name, _grid_csv(grid))

    def write_cells(self, results: Results) -> None:
        """Write the fitted table, the residuals and the fit of each object."""
        for name, grid in results.cell_files().items():
            self._write(name, _grid_csv(grid))

    def write_selection(self, selection: RankSelection) -> None:
        """Write the figures of a rank selection."""
        columns = {"rank": selection.ranks.tolist()} | selection_columns(selection)
        self._write("ranks.csv", _csv(list(columns), zip(*columns.values(), strict=True)))
        if selection.by_ridge:
            self._write("ridges.csv", _grid_csv(grid_of(selection)))

    def _can_draw(self) -> bool:
        try:
            import matplotlib
        except ImportError:
            self.console.warn("The plots need matplotlib. Install it with: pip install 'jaxdedicom[plot]'")
            return False
        matplotlib.use("agg")
        return True

    def _draw(self, figure: Figure) -> None:
        from matplotlib import pyplot

        name = f"{figure.name}.png"
        before = set(pyplot.get_fignums())
        image = io.BytesIO()
        try:
            with warnings.catch_warnings(record=True) as raised:
                figure.draw().figure.savefig(image, format="png", dpi=_DPI, bbox_inches="tight")
        except ValueError as error:
            if not figure.optional:
                self.console.warn(f"{name} was not drawn: {error}")
            return
        finally:
            for number in set(pyplot.get_fignums()) - before:
                pyplot.close(number)
        for text in (str(warning.message) for warning in raised):
            # There is a warning for each character.
            self.console.warn("The plots' font lacks characters of some labels." if text.startswith("Glyph") else text)
        self._write(name, image.getvalue())
        self.pictures.append(picture(image.getvalue(), figure.caption, _DPI))

    def write_report(self, results: Results, source: str, call: str) -> None:
        """Draw each plot that the model has, and write the page that holds everything."""
        said = list(self.console.said)  # A missing font or library says nothing about the fit.
        for figure in results.figures() if self._can_draw() else ():
            self._draw(figure)
        self._write("report.html", results.page(source, call, said, self.pictures).encode("utf-8", "backslashreplace"))

    def draw_selection(self, selection: RankSelection) -> None:
        """Draw the held-out error of each rank."""
        if self._can_draw():
            self._draw(Figure("ranks", partial(jd.plot.rank_selection, selection), "The held-out error by rank."))

    def close(self) -> None:
        """Say what was written, and what could be mistaken for part of it."""
        if self.written:
            self.console.note(f"Wrote to {self.path}: {', '.join(self.written)}")
        stale = [name for name in self.earlier if _OF_A_FIT.fullmatch(name) and name not in self.written]
        if stale and "fit.npz" in self.written:
            self.console.warn(f"Left in {self.path} from before, and not of this fit: {', '.join(stale)}")
