"""The reports of `bootstrap` and `intervals`."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from typing import TypeAlias

import jax
import numpy as np

from jaxdedicom.analysis.effects import EFFECT_NAMES, SCORES
from jaxdedicom.core.description import OBJECTS, SLICES
from jaxdedicom.core.predictors import CONSTANT
from jaxdedicom.core.status import Status
from jaxdedicom.data.frames import crossed
from jaxdedicom.data.types import Label, Labels
from jaxdedicom.results.fit import Fit
from jaxdedicom.results.grid import TEXT_ROWS, Grid, Report, in_notebook, paragraphs, printable
from jaxdedicom.results.parameters import axis_names, loss_axis
from jaxdedicom.results.summary import by_slice

Estimates: TypeAlias = dict[str, np.ndarray]
"""An array for each reported parameter, by name."""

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
            names["coefficients"] = [self.fit.baseline.coefficient_names()]
        names |= {name: [loss_axis(self.fit, name)] for name in self.fit.loss_parameters}
        for name in axes:
            if name in self.estimate:
                sized_axes = zip(axes[name], self.estimate[name].shape, strict=False)
                names[name] = [axis_names(self.fit, axis, size) for axis, size in sized_axes]
        of_effects = (name for name in (*EFFECT_NAMES.values(), SCORES) if name in self.estimate)
        return names | {name: self._axes_of_effects(name) for name in of_effects}

    def _axes_of_effects(self, name: str) -> list[Sequence[Label]]:
        """Return the names along the axes of an effect. In a stack it is laid out as a column for each slice."""
        names = [] if name == EFFECT_NAMES[CONSTANT] else [axis_names(self.fit, OBJECTS, len(self.fit.A))]
        if self.fit.model.table_ndim() == 2:
            return names
        slices = axis_names(self.fit, SLICES, len(self.estimate[name]))
        return [slices, *names, [""]] if names else [slices]

    def _p_values(self) -> np.ndarray | None:
        """Return those of the coefficients, if the report has them."""
        return None

    def _cells(self, name: str) -> np.ndarray:
        """Write a parameter's intervals. Each coefficient has units of its own, and so its own digits."""
        bounds, p_values = self._bounds(name), self._p_values()
        if name != "coefficients":
            return _written(bounds)
        cells = [_written(row[None])[0] for row in bounds]
        if p_values is not None:
            tests = [f"p {_p_text(p)}" for p in p_values]
            width = max(map(len, tests))
            cells = [f"{cell}  {test.ljust(width)}" for cell, test in zip(cells, tests, strict=True)]
        return np.array(cells, object)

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
        if (p_values := self._p_values()) is not None:  # The coefficients come first.
            figures["p_value"] = np.pad(p_values, (0, len(rows) - len(p_values)), constant_values=np.nan)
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
            cells = self._cells(name)
            as_text = partial(_intervals_text, names=names[-2:])
            lines += by_slice(self.fit, name, cells, as_text) if len(names) == 3 else ["", name, as_text(cells)]
        return "\n".join(lines)


def intervals_html(report: _Limits, **options: int) -> str:
    """Return the remarks, and a table for each parameter."""
    tables = []
    for name, names in report._axes().items():
        *rows, columns = names if len(names) > 1 else [*names, [name]]
        headings = ["slice", "row"][2 - len(rows) :]
        index = crossed(dict(zip(headings, rows, strict=True)))
        cells = report._cells(name).reshape(-1, len(columns))
        tables.append(Grid(index, columns, cells).html(name, **options))
    return paragraphs(report._remarks()) + "".join(tables)


def _intervals_text(cells: np.ndarray, names: list[Sequence[Label]]) -> str:
    """Return the first rows of a matrix, a vector or a scalar with its intervals. `names` are those along its axes."""
    is_matrix = len(names) == 2
    rows = names[0] if names else [""]
    columns = names[1] if is_matrix else [""]
    cells = cells.reshape(len(rows), -1)[:TEXT_ROWS]
    width = max(map(len, [*cells.ravel(), *map(printable, columns)])) + _GAP
    text = Grid({"row": rows[:TEXT_ROWS]}, columns, cells).text([width] * len(columns), header=any(map(str, columns)))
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


def _p_text(p: float) -> str:
    """Write a p-value after its sign of relation."""
    return "< 1e-15" if p < 1e-15 else f"= {p:.2g}"


def _place(at: Labels, stacked: bool) -> Labels:
    """Return the slice, row and column of an entry, with nothing for an axis that its parameter lacks."""
    if len(at) > 2:
        return at
    row, column = (*at, "", "")[:2]
    return ("", row, column) if stacked else (row, column)


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap(_Limits):
    """What `bootstrap` found. The dictionaries have an array for "A", "R", each other parameter of the model,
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
    parametric : bool
        Whether the tables were drawn from the fitted likelihood, as they are by default under one.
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
    parametric: bool = False

    @property
    def n_unconverged(self) -> int:
        """How many replicates did not converge and were left out."""
        return int((self.status != Status.CONVERGED).sum())

    def _remarks(self) -> list[str]:
        fit = jax.device_get(self.fit)
        n, p = fit.A.shape
        source = "tables drawn from the fitted model" if self.parametric else f"resampled {self.resample}"
        lines = [
            f"{fit.fitter}: {n:,} objects, rank {p}, {100 * self.level:g}% intervals from {source}",
            converged_share(self.status),
        ]
        if self.n_jumped:
            lines.append(jump_notice(self.n_jumped))
        if not fit.converged:
            lines.append(f"The table's own fit: {fit.message}")
        return lines


@dataclass(frozen=True, eq=False, repr=False)
class Intervals(_Limits):
    """What `intervals` found. The dictionaries are those of `Bootstrap`, with "net_flows" for R - R', any
    "row_effects", "column_effects" or "constant_effect", and "net_scores" for the scores of `net_flows`.

    Attributes
    ----------
    fit : Fit
    estimate, lower, upper, standard_error : dict of ndarray
    level : float
    dispersion : float
        The one that was given, or else estimated.
    errors : {"model", "pairs"}
    p_value : dict of ndarray
        For any "coefficients": the two-sided test that each is zero.
    """

    fit: Fit
    estimate: dict[str, np.ndarray]
    lower: dict[str, np.ndarray]
    upper: dict[str, np.ndarray]
    standard_error: dict[str, np.ndarray]
    level: float
    dispersion: float
    errors: str = "model"
    p_value: dict[str, np.ndarray] = field(default_factory=dict)

    def _p_values(self) -> np.ndarray | None:
        return self.p_value.get("coefficients")

    def _remarks(self) -> list[str]:
        fit = jax.device_get(self.fit)
        n, p = fit.A.shape
        head = f"{fit.fitter}: {n:,} objects, rank {p}, {100 * self.level:g}% intervals"
        warning = [] if fit.converged else [f"The table's own fit: {fit.message}"]
        basis = "with errors by pairs" if self.errors == "pairs" else f"at dispersion {self.dispersion:.4g}"
        return [f"{head} {basis}", *warning]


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
