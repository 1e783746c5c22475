"""Fits as DataFrames."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxdedicom.analysis.residuals import Comparison, Fitted
from jaxdedicom.core.squares.shares import Shares
from jaxdedicom.core.status import Status
from jaxdedicom.data.arguments import flag, positive
from jaxdedicom.data.labels import cell_names, row_axes
from jaxdedicom.data.messages import listing
from jaxdedicom.data.table import TableLike
from jaxdedicom.data.tracing import traced
from jaxdedicom.data.types import DataFrame, Label
from jaxdedicom.data.warn import warn
from jaxdedicom.inference.nested_tests import nested_columns
from jaxdedicom.linalg.types import Scalar
from jaxdedicom.results.fit import Fit, require_one_fit
from jaxdedicom.results.grid import Grid
from jaxdedicom.results.parameters import parameter_grids, per_object

_MOST_CELLS = 2**24
_LARGEST = 1000


def object_grid(comparison: Comparison) -> Grid:
    """Return how well each object is fitted as a sender and as a receiver, and its own parameters."""
    fit = comparison.fit
    explained, loss = comparison.explained(), comparison.losses.sum(0)
    sides = list(enumerate(("sender", "receiver")))
    figures = {f"{name}_as_{side}": x[i] for name, x in (("explained", explained), ("loss", loss)) for i, side in sides}
    return Grid.of_columns({"object": fit.labels or range(len(fit.A))}, per_object(fit) | figures)


def largest_residuals(comparison: Comparison) -> Grid:
    """Return the cells that add most to the loss."""
    *at, observed, fitted, pearson = comparison.largest(_LARGEST).T
    names = cell_names(
        comparison.fit.labels, comparison.fit.slices, comparison.fitted.stacked, *(x.astype(int) for x in at)
    )
    figures = {"observed": observed, "fitted": fitted, "residual": observed - fitted}
    return Grid.of_columns(names, figures | ({"pearson_residual": pearson} if comparison.likelihood else {}))


def cell_grids(fit: Fit, comparison: Comparison | None, most_cells: int) -> dict[str, Grid]:
    """Return the fitted table and any residuals, or nothing if they have more cells than that."""
    fitted = Fitted(fit)
    slices, everyone = range(len(fitted.M)), np.arange(fitted.n)
    if len(slices) * fitted.n**2 > most_cells:
        return {}
    tables = {"fitted": np.stack([fitted.rows(k, everyone) for k in slices])}
    if comparison is not None:
        blocks = [comparison.rows(k, everyone) for k in slices]
        tables["residuals"] = np.stack([block.observed - block.fitted for block in blocks])
        if comparison.likelihood:
            tables["pearson_residuals"] = np.stack([block.standardized for block in blocks])
    shape = (len(fitted.M), fitted.n, fitted.n) if fitted.stacked else (fitted.n, fitted.n)
    rows = row_axes(fit.labels, fit.slices, shape)
    return {name: Grid.of_array(x, rows, rows["source"]) for name, x in tables.items()}


def to_frames(fit: Fit, X: TableLike | None = None, *, weights: TableLike | None = None) -> dict[str, DataFrame]:
    """Return a fit as labelled DataFrames of plain floats.

    Parameters
    ----------
    fit : Fit
    X : table, optional
        The table that was fitted, in any form that the fitters take.
    weights : table, optional
        Those of a weighted fit, which does not keep them.

    Returns
    -------
    dict of DataFrame
        "A", "R", the model's other parameters, any "effects", "coefficients", "size", "cuts" and "variances", and
        "fitted". With `X` also
        "residuals" (observed minus fitted), "pearson_residuals" under a likelihood, the 1,000 "largest_residuals",
        and "objects", which has each object's fit as a sender and as a receiver. A stack has its slices one below the
        other. Past 16.8 million cells, the frames that have every cell are left out.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> table = jd.Table([[1.0, 3], [3, 9]], labels=["a", "b"])
    >>> jd.to_frames(jd.dedicom(table, 1).name_dimensions(["size"]))["A"].round(2).to_dict()
    {'size': {'a': 0.32, 'b': 0.95}}
    """
    require_one_fit(fit, "to_frames")
    if X is None and weights is not None:
        raise ValueError("weights belong to the cells of X. Pass X too, or leave them out.")
    fit = jax.device_get(fit)
    comparison = None if X is None else Comparison(fit, X, weights)
    grids = parameter_grids(fit) | cell_grids(fit, comparison, _MOST_CELLS)
    if comparison is not None:
        grids |= {"largest_residuals": largest_residuals(comparison), "objects": object_grid(comparison)}
    return {name: grid.frame() for name, grid in grids.items()}


def _figures(fit: Fit) -> dict[str, np.ndarray]:
    """Return the rows of a fit, or of a batch, by column. A figure that it lacks is NaN."""
    figures: dict[str, Scalar | None] = {"rank": fit.A.shape[-1], "explained": fit.explained}
    for name, share in zip(Shares._fields, fit.shares or [None] * 3, strict=True):
        figures[f"explained_{name}"] = share
    figures |= {name: getattr(fit, name) for name in ("loss", "df", "dispersion", "log_likelihood", "aic", "bic")}
    figures["converged"] = fit.converged
    return {name: np.full(np.shape(fit.loss), np.nan if x is None else x, float).ravel() for name, x in figures.items()}


def _of_other_tables(fits: Mapping[Label, Fit]) -> list[Label]:
    """Name the first fit and those whose table differs from its own; or none, if all agree."""
    checksums = {name: np.asarray(fit.checksum) for name, fit in fits.items() if fit.checksum is not None}
    if not checksums:
        return []
    first, reference = next(iter(checksums.items()))
    slack = max(np.finfo(x.dtype).eps for x in checksums.values()) ** 0.6 * np.nansum(reference)
    others = [name for name, x in checksums.items() if (np.abs(x - reference) > slack).any()]
    return [first, *others] if others else []


def _difference_in_cells(fits: Mapping[Label, Fit]) -> str | None:
    """Say how the fits are not of one table, if they are not."""
    if len({float(fit.n_observed) for fit in fits.values() if fit.n_observed is not None}) > 1:
        return "The fits observe different numbers of cells"
    if others := _of_other_tables(fits):
        return (
            f"The fits are of different tables: the cells or the weights of {listing(others[1:])} differ from those of "
            f"{others[0]!r}"
        )
    return None


def _doubts(fits: Mapping[Any, Fit]) -> list[str]:
    """Say what would mislead in a comparison of these fits."""
    unconverged = [name for name, fit in fits.items() if int(fit.status) != Status.CONVERGED]
    doubts = [f"{listing(unconverged)} did not converge."] if unconverged else []
    if difference := _difference_in_cells(fits):
        doubts.append(f"{difference}, so their loss, aic and bic are not comparable.")
    return doubts


def _batch_grid(fits: Fit) -> Grid:
    if traced(fits):
        raise ValueError("compare cannot work under jit, vmap or grad. Return the fits and call it outside.")
    figures, shape = _figures(jax.device_get(fits)), np.shape(fits.loss)
    if unconverged := np.count_nonzero(figures["converged"] == 0):
        warn(f"compare: {unconverged:,} of the {math.prod(shape):,} fits did not converge.")
    axes = ["fit"] if len(shape) == 1 else [f"axis {i}" for i in range(len(shape))]
    places = {axis: range(size) for axis, size in zip(axes, shape, strict=True)}
    return Grid.of_array(np.stack(list(figures.values()), -1), places, list(figures))


def _named(fits: object) -> Mapping[Label, Fit]:
    if not isinstance(fits, Mapping) or not fits:
        raise ValueError(
            "fits must be a dict from names to fits, as in compare({'plain': fit, 'skew': other}), or a batch of fits."
        )
    for fit in fits.values():
        require_one_fit(fit, "compare")
    return fits


def _tests(fits: Mapping[Label, Fit] | Fit, dispersion: float | None) -> dict[str, list[float | str]]:
    if isinstance(fits, Fit) and np.ndim(fits.loss):
        raise ValueError("nested needs a dict of fits: those of a batch all have one model, so none is the larger.")
    if difference := _difference_in_cells(_named(fits)):
        raise ValueError(f"{difference}, so they are not nested. Fit each to the same cells with the same weights.")
    return nested_columns(_named(fits), None if dispersion is None else positive(dispersion, "dispersion"))


def _named_grid(fits: Mapping[Label, Fit]) -> Grid:
    for doubt in _doubts(fits):
        warn(f"compare: {doubt}")
    rows = [_figures(jax.device_get(fit)) for fit in fits.values()]
    return Grid.of_array([np.concatenate(list(row.values())) for row in rows], {"fit": list(fits)}, list(rows[0]))


def compare(fits: Mapping[Any, Fit] | Fit, *, nested: bool = False, dispersion: float | None = None) -> DataFrame:
    """Return the figures of several fits of one table, or of a batch, as a DataFrame with a row for each.

    Parameters
    ----------
    fits : dict from names to Fit, or a batch of fits
        The rows of a batch are named by their positions, with one level for each of its axes.
    nested : bool
        Test each fit against the one before it, which must be a special case of it.
    dispersion : float, optional
        For those tests, which are then chi-square tests; 1 takes a likelihood at its word. By default they are F tests
        with the largest fit's dispersion under least squares and for overdispersed counts, and else likelihood ratios.

    Returns
    -------
    DataFrame
        "rank", "explained", the three `Fit.shares`, "loss", "df", "dispersion", "log_likelihood", "aic", "bic" and
        "converged", which is one or zero. Each "explained" is measured against that fit's own loss and effects. Whole
        numbers are integers, and `to_latex` escapes the names. With `nested` also "deviance_change" and "df_change"
        from the row above, the "test" ("chi-square" or "F"), its "p_value", and "qaic".

    Raises
    ------
    ValueError
        If `nested` is asked of fits that are not.

    Warns
    -----
    UserWarning
        If a fit did not converge, or the fits of a dict are not of the same table and weights. Also where no test
        holds and the p-value is NaN: between ranks, for one, and under a ridge or a penalty.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> X = [[3.0, 0], [0, 1]]
    >>> jd.compare({"one": jd.dedicom(X, 1), "two": jd.dedicom(X, 2)})["explained"].round(2).to_dict()
    {'one': 0.9, 'two': 1.0}
    """
    if not flag(nested, "nested") and dispersion is not None:
        raise ValueError("dispersion belongs to the tests between fits. Pass nested=True too, or leave it out.")
    tests = _tests(fits, dispersion) if nested else {}
    frame = (_batch_grid(fits) if isinstance(fits, Fit) and np.ndim(fits.loss) else _named_grid(_named(fits))).frame()
    whole = [name for name in ("rank", "df", "converged") if frame[name].notna().all() and not any(frame[name] % 1)]
    from jaxdedicom.report.latex import EscapedFrame

    return EscapedFrame(frame.astype(dict.fromkeys(whole, int)).assign(**tests))
