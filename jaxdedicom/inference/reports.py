"""The reports of `bootstrap` and `intervals`."""

from collections import Counter
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxdedicom.core.status import Status
from jaxdedicom.fitting.fit import Fit
from jaxdedicom.fitting.summary import axis_names, by_slice, printable

_ROWS = 40


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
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

    def __repr__(self) -> str:
        fit, (n, p) = jax.device_get(self.fit), self.fit.A.shape
        lines = [
            f"{fit.fitter}: {n:,} objects, rank {p}, {100 * self.level:g}% intervals from resampled {self.resample}",
            converged_share(self.status),
        ]
        if self.n_jumped:
            lines.append(jump_notice(self.n_jumped))
        if not fit.converged:
            lines.append(f"The table's own fit: {fit.message}")
        return "\n".join(lines + _tables(fit, self))


@dataclass(frozen=True, eq=False, repr=False)
class Intervals:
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

    def __repr__(self) -> str:
        fit, (n, p) = jax.device_get(self.fit), self.fit.A.shape
        head = f"{fit.fitter}: {n:,} objects, rank {p}, {100 * self.level:g}% intervals"
        warning = [] if fit.converged else [f"The table's own fit: {fit.message}"]
        return "\n".join([f"{head} at dispersion {self.dispersion:.4g}", *warning, *_tables(fit, self)])


def _tables(fit: Fit, report: Any) -> list[str]:
    """Lay out each estimate with its interval."""
    lines: list[str] = []
    axes = {"coefficients": ()} | {name: fit.model.axes[name] for name in fit.model.parameter_names()}
    for name, own in (axes | {"net_flows": fit.model.axes["R"]}).items():
        if name in report.estimate:
            x = report.estimate[name]
            bounds = np.stack([x, report.lower[name], report.upper[name]], -1)
            names = list(map(partial(axis_names, fit), own, x.shape))[-2:] or [
                list(fit.coefficients) if x.ndim else [""]
            ]
            lay_out = partial(_intervals, rows=names[0], columns=list(names[1]) if x.ndim > 1 else [])
            lines += by_slice(fit, name, bounds, lay_out) if x.ndim == 3 else ["", name, *lay_out(bounds)]
    return lines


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
    largest = np.abs(bounds[np.isfinite(bounds)]).max(initial=0) or 1
    form = f"z.{np.clip(2 - int(np.log10(largest)), 0, 3) + (largest < 1)}f" if 1e-2 < largest < 1e7 else ".2e"
    bounds = bounds.reshape(len(rows), -1, 3)
    shown = bounds[:_ROWS]
    size = max(len(f"{x:{form}}") for x in shown.ravel())
    cells = [["{} [{}, {}]".format(*(f"{x:{form}}".rjust(size) for x in cell)) for cell in row] for row in shown]
    table = [("", [printable(name) for name in columns])] * bool(columns) + [
        (printable(rows[i]), row) for i, row in enumerate(cells)
    ]
    side = max(len(name) for name, _ in table)
    lines = [f"  {name:<{side}}" + "".join(text.rjust(3 * size + 8) for text in row) for name, row in table]
    return lines + [f"  ... and {len(bounds) - _ROWS:,} more"] * (len(bounds) > _ROWS)
