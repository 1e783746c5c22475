"""The one dispersion that `intervals` and `bootstrap` give all cells, and whether a stack's slices can share it."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxdedicom.analysis.residuals import Comparison
from jaxdedicom.data.messages import UndeterminedWarning
from jaxdedicom.data.table import Table
from jaxdedicom.data.types import Label
from jaxdedicom.data.warn import warn
from jaxdedicom.results.fit import Fit

_UNEQUAL = 2
"""The ratio of two slices' dispersions from which one figure for both misleads."""
_CHANCE = 4
"""The standard errors by which two logarithms of a dispersion must differ too."""


def are_single_ties(fit: Fit, cells: np.ndarray, W: np.ndarray) -> bool:
    """Tell whether every observed cell lies on one of two bounds."""
    bounds = (-np.inf, np.inf) if fit.baseline is None else fit.baseline.loss.bounds
    return bool(np.isfinite(bounds).all() and np.isin(cells[W > 0], bounds).all())


def implied_dispersion(fit: Fit, cells: np.ndarray, W: np.ndarray) -> float | None:
    """Return the dispersion where the loss leaves none to estimate; None for any other fit.

    A cell on one of two bounds has no variance but the one that its mean implies, whatever its weight, and a loss with
    fitted parameters has estimated its own. Weights of one give one.
    """
    if not (are_single_ties(fit, cells, W) or fit.loss_parameters):
        return None
    return float(np.average(W, weights=W.astype(float)))


def _by_slice(fit: Fit, table: Table, W: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each slice's Pearson statistic, and its share of the degrees of freedom."""
    comparison = Comparison(fit, table, Table(W, table.labels, table.slices))
    bounds = () if fit.baseline is None else fit.baseline.loss.bounds
    squares, cells = np.zeros((2, len(W)))
    for k in range(len(W)):
        rows = comparison.rows(k, np.arange(W.shape[-1]))
        squares[k] = np.nansum(rows.weights * rows.standardized**2)
        cells[k] = (np.isfinite(rows.weights) & ~np.isin(rows.fitted, bounds)).sum()
    return squares, float(fit.df) * cells / max(cells.sum(), 1)  # type: ignore[arg-type]


def warn_of_unequal_slices(what: str, fit: Fit, table: Table, W: np.ndarray) -> None:
    """Warn where one slice of a stack is far more dispersed than another."""
    if W.ndim < 3:
        return
    fit = jax.device_get(fit)
    squares, df = _by_slice(fit, table, W)
    judged = np.flatnonzero((df >= 1) & (squares > 0))
    if len(judged) < 2 or fit.loss <= 100 * np.finfo(fit.loss.dtype).eps * fit.total:
        return
    dispersions = squares / np.maximum(df, 1)
    low, high = judged[np.argsort(dispersions[judged])[[0, -1]]]
    by_chance = _CHANCE * np.sqrt(2 / df[low] + 2 / df[high])
    if np.log(dispersions[high] / dispersions[low]) > max(np.log(_UNEQUAL), by_chance):
        names: Sequence[Label] = fit.slices or range(len(W))
        warn(
            f"{what}: the slices differ in dispersion, from {dispersions[low]:.3g} in {names[low]!r} to "
            f"{dispersions[high]:.3g} in {names[high]!r}, but these errors pool them. Use intervals with "
            "errors='pairs', or give each slice weights of one over its dispersion.",
            UndeterminedWarning,
        )
