"""The reports of `bootstrap` and `intervals`."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product

import jax
import numpy as np

from jaxdedicom.core.status import Status
from jaxdedicom.data.frames import crossed
from jaxdedicom.data.types import Label, Labels
from jaxdedicom.results.fit import Fit
from jaxdedicom.results.grid import TEXT_ROWS, Grid, Report, in_notebook, paragraphs
from jaxdedicom.results.parameters import axis_names
from jaxdedicom.results.summary import by_slice

_GAP = 3
"""The spaces between two intervals, which have spaces inside them too."""
_FIGURES = ("estimate", "standard_error", "lower", "upper")


class _Limits(Report):
    """A fit's estimates with their intervals."""

    fit: Fit
    estimate: dict[str, np.ndarray]
    lower: dict[str, np.ndarray]
    upper: dict[str, np.ndarray]

    def _axes(self) -> dict[str, list[Sequence[Label]]]:
        """Return, for each estimate, the names along each of its axes."""
        model = self.fit.model
        axes = {name: model.axes[name] for name in (*model.parameter_names(), "R")} | {"net_flows": model.axes["R"]}
        names: dict[str, list[Sequence[Label]]] = {}
        if "coefficients" in self.estimate and self.fit.baseline is not None:
            names["coefficients"] = [list(self.fit.baseline.names)]
        for name in axes:
            if name in self.estimate:
                sized_axes = zip(axes[name], self.estimate[name].shape, strict=False)
                names[name] = [axis_names(self.fit, axis, size) for axis, size in sized_axes]
        return names

    def _bounds(self, name: str) -> np.ndarray:
        """Return a parameter's estimate, lower and upper limit along a new last axis."""
        return np.stack([self.estimate[name], self.lower[name], self.upper[name]], -1)

    def _grid(self) -> Grid:
        axes = self._axes()
        stacked = any(len(names) > 2 for names in axes.values())
        headings = ["parameter", "slice", "row", "column"] if stacked else ["parameter", "row", "column"]
        rows = []
        for name, names in axes.items():
            rows += [(name, *_place(at, stacked)) for at in product(*names)]
        figures = {}
        for figure in _FIGURES:
            by_parameter = getattr(self, figure)
            figures[figure] = np.concatenate([by_parameter[name].ravel() for name in axes])
        return Grid.of_columns(dict(zip(headings, zip(*rows, strict=True), strict=True)), figures)

    def _repr_html_(self) -> str:
        return in_notebook(intervals_html(self))

    def __repr__(self) -> str:
        lines = self._remarks()
        # An R that follows from δ is in the frame, but would say nothing new here.
        derived = {"R"} - {*self.fit.model.parameter_names()}
        for name, names in self._axes().items():
            if name in derived:
                continue
            bounds = self._bounds(name)
            as_text = partial(_intervals_text, names=names[-2:])
            lines += by_slice(self.fit, name, bounds, as_text) if len(names) == 3 else ["", name, as_text(bounds)]
        return "\n".join(lines)


def intervals_html(report: _Limits, **options: int) -> str:
    """Return the remarks, and a table for each parameter."""
    tables = []
    for name, names in report._axes().items():
        *rows, columns = names if len(names) > 1 else [*names, [name]]
        headings = ["slice", "row"][2 - len(rows) :]
        index = crossed(dict(zip(headings, rows, strict=True)))
        cells = _written(report._bounds(name)).reshape(-1, len(columns))
        tables.append(Grid(index, columns, cells).html(name, **options))
    return paragraphs(report._remarks()) + "".join(tables)


def _intervals_text(bounds: np.ndarray, names: list[Sequence[Label]]) -> str:
    """Return the first rows of a matrix, a vector or a scalar with its intervals. `names` are those along its axes."""
    is_matrix = len(names) == 2
    rows = names[0] if names else [""]
    columns = names[1] if is_matrix else [""]
    cells = _written(bounds.reshape(len(rows), -1, 3)[:TEXT_ROWS])
    widths = [len(cells[0, 0]) + _GAP] * len(columns)
    text = Grid({"row": rows[:TEXT_ROWS]}, columns, cells).text(widths, header=is_matrix)
    if len(rows) > TEXT_ROWS:
        text += f"\n  ... and {len(rows) - TEXT_ROWS:,} more"
    return text


def _interval_format(bounds: np.ndarray) -> str:
    """Return the format that gives the largest of some limits about three digits."""
    largest = np.abs(bounds[np.isfinite(bounds)]).max(initial=0) or 1
    if not 1e-2 < largest < 1e7:
        return ".2e"
    decimals = np.clip(2 - int(np.log10(largest)), 0, 3)
    if largest < 1:
        decimals += 1
    return f"z.{decimals}f"


def _written(bounds: np.ndarray) -> np.ndarray:
    """Write each estimate with its interval, all in one width. The texts have the shape of the estimates."""
    form = _interval_format(bounds)
    width = max(len(format(x, form)) for x in bounds.ravel())
    cells = []
    for triple in bounds.reshape(-1, 3):
        estimate, lower, upper = (format(x, form).rjust(width) for x in triple)
        cells.append(f"{estimate} [{lower}, {upper}]")
    return np.array(cells, object).reshape(bounds.shape[:-1])


def _place(at: Labels, stacked: bool) -> Labels:
    """Return the slice, row and column of an entry, with nothing for an axis that its parameter lacks."""
    if len(at) > 2:
        return at
    row, column = (*at, "", "")[:2]
    return ("", row, column) if stacked else (row, column)


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap(_Limits):
    """What `bootstrap` found. The dictionaries have an array for "A", "R" each other parameter of the model,
    and any "coefficients".

    Attributes
    ----------
    fit : Fit
        The fit of the table itself.
    estimate, lower, upper, standard_error : dict of ndarray
    replicates : dict of ndarray
        The aligned parameters of the replicates that converged, along the first axis.
    status : ndarray, shape (n_replicates,)
        The `Status` of every replicate.
    level : float
    resample : str
    n_jumped : int
        The replicates that went to another optimum: a direction of their loadings is over 45° from the fit's.
    """

    fit: Fit
    estimate: dict[str, np.ndarray]
    lower: dict[str, np.ndarray]
    upper: dict[str, np.ndarray]
    standard_error: dict[str, np.ndarray]
    replicates: dict[str, np.ndarray]
    status: np.ndarray
    level: float
    resample: str
    n_jumped: int = 0

    @property
    def n_unconverged(self) -> int:
        """How many replicates did not converge and were left out."""
        return int((self.status != Status.CONVERGED).sum())

    def _remarks(self) -> list[str]:
        fit = jax.device_get(self.fit)
        n, p = fit.A.shape
        lines = [
            f"{fit.fitter}: {n:,} objects, rank {p}, {100 * self.level:g}% intervals from resampled {self.resample}",
            converged_share(self.status),
        ]
        if self.n_jumped:
            lines.append(jump_notice(self.n_jumped))
        if not fit.converged:
            lines.append(f"The table's own fit: {fit.message}")
        return lines


@dataclass(frozen=True, eq=False, repr=False)
class Intervals(_Limits):
    """What `intervals` found. The dictionaries are those of `Bootstrap`, with "net_flows" for R - R'.

    Attributes
    ----------
    fit : Fit
    estimate, lower, upper, standard_error : dict of ndarray
    level : float
    dispersion : float
        The one that was given, or else estimated.
    """

    fit: Fit
    estimate: dict[str, np.ndarray]
    lower: dict[str, np.ndarray]
    upper: dict[str, np.ndarray]
    standard_error: dict[str, np.ndarray]
    level: float
    dispersion: float

    def _remarks(self) -> list[str]:
        fit = jax.device_get(self.fit)
        n, p = fit.A.shape
        head = f"{fit.fitter}: {n:,} objects, rank {p}, {100 * self.level:g}% intervals"
        warning = [] if fit.converged else [f"The table's own fit: {fit.message}"]
        return [f"{head} at dispersion {self.dispersion:.4g}", *warning]


def converged_share(status: np.ndarray) -> str:
    """Say how many replicates converged, and why the others did not."""
    failed = Counter(Status(code).name for code in status[status != Status.CONVERGED])
    causes = ", ".join(f"{number:,} {name}" for name, number in failed.most_common())
    text = f"{len(status) - failed.total():,} of {len(status):,} replicates converged"
    tail = ", except that degenerate ones widen the intervals" if "DEGENERATE" in failed else ""
    return f"{text}; the rest are left out ({causes}){tail}" if failed else text


def jump_notice(count: int) -> str:
    """Say that replicates went to another optimum, and what follows."""
    return (
        f"{count:,} of the replicates jumped to another optimum, with a dimension over 45° from the fit's. The "
        "intervals of the weakest dimensions mix different solutions. Lower the rank, or transform a skewed table."
    )
