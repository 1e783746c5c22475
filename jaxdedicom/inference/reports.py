"""The reports of `bootstrap` and `intervals`."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import jax
import numpy as np

from jaxdedicom.core.status import Status
from jaxdedicom.results.fit import Fit
from jaxdedicom.results.grid import Grid, Report, in_notebook, paragraphs, printable
from jaxdedicom.results.parameters import axis_names
from jaxdedicom.results.summary import by_slice

_ROWS = 40
_FIGURES = ("estimate", "standard_error", "lower", "upper")


class _Limits(Report):
    """A fit's estimates with their intervals."""

    fit: Fit
    estimate: dict[str, np.ndarray]

    def _axes(self) -> dict[str, list[Sequence[Any]]]:
        """Return, for each estimate, the names along each of its axes."""
        model = self.fit.model
        axes = {name: model.axes[name] for name in (*model.parameter_names(), "R")} | {"net_flows": model.axes["R"]}
        names: dict[str, Any] = (
            {"coefficients": [list(self.fit.coefficients)]} if "coefficients" in self.estimate else {}
        )
        for name in filter(self.estimate.__contains__, axes):
            names[name] = list(map(partial(axis_names, self.fit), axes[name], self.estimate[name].shape))
        return names

    def _grid(self) -> Grid:
        axes = self._axes()
        stacked = any(len(names) > 2 for names in axes.values())
        rows = [(name, *_place(at, stacked)) for name, names in axes.items() for at in product(*names)]
        headings = ["parameter", *["slice"] * stacked, "row", "column"]
        figures = {k: np.concatenate([getattr(self, k)[name].ravel() for name in axes]) for k in _FIGURES}
        return Grid.of_columns(dict(zip(headings, zip(*rows, strict=True), strict=True)), figures)

    def _repr_html_(self) -> str:
        return in_notebook(intervals_html(self))

    def __repr__(self) -> str:
        lines = self._remarks()
        # An R that follows from δ is in the frame, but would say nothing new here.
        derived = {"R"} - {*self.fit.model.parameter_names()}
        for name, names in self._axes().items():
            bounds = _bounds(self, name)
            rows, *columns = names[-2:] or [[""]]
            lay_out = partial(_intervals, rows=rows, columns=list(*columns))
            if name not in derived:
                lines += by_slice(self.fit, name, bounds, lay_out) if len(names) == 3 else ["", name, *lay_out(bounds)]
        return "\n".join(lines)


def intervals_html(report: Any, **options: Any) -> str:
    """Return the remarks, and a table for each parameter."""
    tables = []
    for name, names in report._axes().items():
        cells = np.array(_written(_bounds(report, name)), object)
        *rows, columns = names if len(names) > 1 else [*names, [name]]
        index = list(zip(*product(*rows), strict=True)) if rows else []
        grid = Grid(
            dict(zip(["slice", "row"][2 - len(index) :], index, strict=True)), columns, cells.reshape(-1, len(columns))
        )
        tables.append(grid.html(name, **options))
    return paragraphs(report._remarks()) + "".join(tables)


def _bounds(report: Any, name: str) -> np.ndarray:
    return np.stack([report.estimate[name], report.lower[name], report.upper[name]], -1)


def _written(bounds: np.ndarray) -> list[str]:
    """Write each estimate with its interval, all in one width."""
    largest = np.abs(bounds[np.isfinite(bounds)]).max(initial=0) or 1
    form = f"z.{np.clip(2 - int(np.log10(largest)), 0, 3) + (largest < 1)}f" if 1e-2 < largest < 1e7 else ".2e"
    size = max(len(f"{x:{form}}") for x in bounds.ravel())
    return ["{} [{}, {}]".format(*(f"{x:{form}}".rjust(size) for x in cell)) for cell in bounds.reshape(-1, 3)]


def _place(at: tuple, stacked: bool) -> tuple:
    """Return the slice, row and column of an entry, with nothing for an axis that its parameter lacks."""
    return at if len(at) > 2 else (*[""] * stacked, *at, *[""] * (2 - len(at)))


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
        fit, (n, p) = jax.device_get(self.fit), self.fit.A.shape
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
        fit, (n, p) = jax.device_get(self.fit), self.fit.A.shape
        head = f"{fit.fitter}: {n:,} objects, rank {p}, {100 * self.level:g}% intervals"
        warning = [] if fit.converged else [f"The table's own fit: {fit.message}"]
        return [f"{head} at dispersion {self.dispersion:.4g}", *warning]


def converged_share(status: np.ndarray) -> str:
    """Say how many replicates converged, and why the others did not."""
    failed = Counter(Status(code).name for code in status[status != Status.CONVERGED])
    causes = ", ".join(f"{number:,} {name}" for name, number in failed.most_common())
    text = f"{len(status) - failed.total():,} of {len(status):,} replicates converged"
    tail = ", except that degenerate ones widen the intervals" * ("DEGENERATE" in failed)
    return f"{text}; the rest are left out ({causes}){tail}" if failed else text


def jump_notice(count: int) -> str:
    """Say that replicates went to another optimum, and what follows."""
    return (
        f"{count:,} of the replicates jumped to another optimum, with a dimension over 45° from the fit's. The "
        "intervals of the weakest dimensions mix different solutions. Lower the rank, or transform a skewed table."
    )


def _intervals(bounds: np.ndarray, rows: Any, columns: list[str]) -> list[str]:
    """Lay out a labelled matrix of estimates with their intervals."""
    bounds = bounds.reshape(len(rows), -1, 3)
    cells = np.array(_written(bounds[:_ROWS])).reshape(-1, bounds.shape[1]).tolist()
    table = [("", [printable(name) for name in columns])] * bool(columns) + [
        (printable(rows[i]), row) for i, row in enumerate(cells)
    ]
    side = max(len(name) for name, _ in table)
    lines = [f"  {name:<{side}}" + "".join(text.rjust(len(cells[0][0]) + 3) for text in row) for name, row in table]
    return lines + [f"  ... and {len(bounds) - _ROWS:,} more"] * (len(bounds) > _ROWS)
