"""The files that ``--out`` writes. One that fails is reported, and the others are still written."""

import csv
import io
import os
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import jaxdedicom as jd
from jaxdedicom.cli.console import Console, explain
from jaxdedicom.cli.report import selection_columns
from jaxdedicom.data.atomic_files import replacing
from jaxdedicom.data.table import Table
from jaxdedicom.fitting.fit import Fit
from jaxdedicom.fitting.summary import dimension_names, per_object

_OF_A_FIT = re.compile(
    r"fit\.npz|summary\.txt|(loadings|receiver_loadings|relations|slice_weights|objects)\.csv"
    r"|(loadings|relations|residuals|history|slice_weights|(biplot|bimension)\d+)\.png",
    re.IGNORECASE,
)
_OF_A_SELECTION = re.compile(r"ranks\.(csv|png)", re.IGNORECASE)
_FORMULA = re.compile(r"(?!-\d+(\.\d+)?\Z)\s*[=+\-@＝＋－＠]|[\t\r]")


def as_text(label: str) -> str:
    """Return a label that a spreadsheet will not take for a formula.

    Examples
    --------
    >>> as_text("=SUM(A1)"), as_text("Oslo")
    ("'=SUM(A1)", 'Oslo')
    """
    return f"'{label}" if _FORMULA.match(label) else label


def _csv(head: Sequence[str], rows: Iterable[Sequence[Any]]) -> bytes:
    text = io.StringIO()
    # Quotes keep a label whole where semicolons separate cells, and the byte-order mark tells Excel the encoding.
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows([as_text(cell) if isinstance(cell, str) else cell for cell in row] for row in (head, *rows))
    return text.getvalue().encode("utf-8-sig", "backslashreplace")


def _tables(fit: Fit) -> dict[str, bytes]:
    """Return the CSV files of a fit by name."""
    dimensions = dimension_names(fit.A.shape[1])
    objects, slices = fit.labels or (), fit.slices or ()

    def table(corner: list[str], names: Iterable[Any], values: Any, columns: Iterable[str] = dimensions) -> bytes:
        rows = zip(names, np.asarray(values).tolist(), strict=True)
        return _csv([*corner, *columns], ([*(name if isinstance(name, tuple) else [name]), *x] for name, x in rows))

    model, R = fit.model, np.asarray(fit.R)
    files = {}
    if each := per_object(fit):
        files["objects.csv"] = table(["object"], objects, np.stack(list(each.values()), 1), each)
    if not dimensions:
        return files
    files = {"loadings.csv": table(["object"], objects, fit.A)} | files
    if R.ndim == 3:
        pairs = [(name, dimension) for name in slices for dimension in dimensions]
        files["relations.csv"] = table(["slice", "from"], pairs, R.reshape(len(pairs), -1))
    else:
        files["relations.csv"] = table(["from"], dimensions, R)
    for name in model.loadings[1:]:
        files["receiver_loadings.csv"] = table(["object"], objects, getattr(model, name))
    if model.slice_weights:
        files["slice_weights.csv"] = table(["slice"], slices, getattr(model, model.slice_weights))
    return files


class Folder:
    """A folder for results. It is created and checked at once, before any time is spent on a fit."""

    def __init__(self, path: str, inputs: list[str], console: Console) -> None:
        self.path, self.console = Path(path), console
        self.written: list[str] = []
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

    def write_fit(self, fit: Fit, summary: str) -> None:
        """Write the saved fit, its summary and its parameters."""
        self._attempt("fit.npz", partial(jd.save, fit))
        self._write("summary.txt", f"{summary}\n".encode("utf-8", "backslashreplace"))
        for name, data in _tables(fit).items():
            self._write(name, data)

    def write_selection(self, selection: Any) -> None:
        """Write the figures of a rank selection."""
        columns = {"rank": selection.ranks.tolist()} | selection_columns(selection)
        self._write("ranks.csv", _csv(list(columns), zip(*columns.values(), strict=True)))

    def _can_draw(self) -> bool:
        try:
            import matplotlib
        except ImportError:
            self.console.warn("The plots need matplotlib. Install it with: pip install 'jaxdedicom[plot]'")
            return False
        matplotlib.use("agg")
        return True

    def _draw(self, name: str, plot: Callable[[], Any], optional: bool = False) -> None:
        from matplotlib import pyplot

        before, image = set(pyplot.get_fignums()), io.BytesIO()
        try:
            with warnings.catch_warnings(record=True) as raised:
                plot().figure.savefig(image, format="png", dpi=150, bbox_inches="tight")
        except ValueError as error:
            if not optional:
                self.console.warn(f"{name} was not drawn: {error}")
            return
        finally:
            for number in set(pyplot.get_fignums()) - before:
                pyplot.close(number)
        for text in (str(warning.message) for warning in raised):
            # There is a warning for each character.
            self.console.warn("The plots' font lacks characters of some labels." if text.startswith("Glyph") else text)
        self._write(name, image.getvalue())

    def draw_fit(self, fit: Fit, table: Table) -> None:
        """Draw each plot that the model has."""
        if not self._can_draw():
            return
        self._draw("loadings.png", partial(jd.plot.loadings, fit), optional=not fit.A.size)
        self._draw("relations.png", partial(jd.plot.relations, fit), optional=not fit.A.size)
        self._draw("residuals.png", partial(jd.plot.residuals, fit, table))
        self._draw("history.png", partial(jd.plot.histories, fit))
        if fit.model.slice_weights:
            self._draw("slice_weights.png", partial(jd.plot.slice_weights, fit), optional=not fit.A.size)
        # Whether a fit has these planes depends on its values, so a refusal is no fault.
        for plane in range(fit.A.shape[1] // 2):
            self._draw(f"biplot{plane + 1}.png", partial(jd.plot.biplot, fit, plane), optional=True)
            self._draw(f"bimension{plane + 1}.png", partial(jd.plot.bimension, fit, plane), optional=True)

    def draw_selection(self, selection: Any) -> None:
        """Draw the held-out error of each rank."""
        if self._can_draw():
            self._draw("ranks.png", partial(jd.plot.rank_selection, selection))

    def close(self) -> None:
        """Say what was written, and what could be mistaken for part of it."""
        if self.written:
            self.console.note(f"Wrote to {self.path}: {', '.join(self.written)}")
        stale = [name for name in self.earlier if _OF_A_FIT.fullmatch(name) and name not in self.written]
        if stale and "fit.npz" in self.written:
            self.console.warn(f"Left in {self.path} from before, and not of this fit: {', '.join(stale)}")
