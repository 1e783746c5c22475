"""Who sends more than it receives, by the effects of a fit."""

import numpy as np

from jaxdedicom.analysis.effects import SCORES, effect_estimates
from jaxdedicom.core.description import OBJECTS, SLICES
from jaxdedicom.data.types import DataFrame
from jaxdedicom.inference.reports import Intervals
from jaxdedicom.results.fit import Fit, require_one_fit
from jaxdedicom.results.grid import Grid
from jaxdedicom.results.parameters import axis_names


def net_scores(source: Fit | Intervals, what: str) -> tuple[Fit, dict[str, np.ndarray]]:
    """Return the fit, and its scores with any limits, by the names of their columns."""
    fit = source.fit if isinstance(source, Intervals) else source
    require_one_fit(fit, what)
    scores = effect_estimates(fit).get(SCORES)
    if scores is None:
        raise ValueError(
            f"{what} compares each object's effects as sender and as receiver, and this fit has none. Fit with "
            "effects='both', or use plot.bimension for the asymmetry of the dimensions."
        )
    figures = {"score": scores}
    if isinstance(source, Intervals):
        figures |= {name: getattr(source, name)[SCORES] for name in ("standard_error", "lower", "upper")}
    return fit, figures


def score_grid(source: Fit | Intervals) -> Grid:
    """Return the scores and any limits, with a row for each object of each slice."""
    fit, figures = net_scores(source, "net_flows")
    *slices, n = figures["score"].shape
    rows = {"slice": axis_names(fit, SLICES, slices[0])} if slices else {}
    rows["object"] = axis_names(fit, OBJECTS, n)
    return Grid.of_array(np.stack(list(figures.values()), -1), rows, list(figures))


def net_flows(fit: Fit | Intervals) -> DataFrame:
    """Return each object's effect as a sender less its effect as a receiver, centred, as a DataFrame.

    The difference of two scores is the part of η_ij - η_ji that the effects give: for counts, the logarithm of the
    ratio of the two flows. An object with a high score sends more than it receives. Beside a symmetric term these are
    the scores of Bradley and Terry (1952).

    Parameters
    ----------
    fit : Fit, or the report of `intervals`
        With effects for the rows or the columns.

    Returns
    -------
    DataFrame
        "score", in the order of the objects, and from a report also "standard_error", "lower" and "upper". A stack has
        its slices one below the other. An object that never sends has -inf, and one whose row or column was not
        observed has NaN.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> fit = jd.dedicom(jd.Table([[20, 40], [10, 20]], labels=["a", "b"]), 0, loss="poisson")
    >>> jd.net_flows(fit)["score"].round(3).to_dict()
    {'a': 0.693, 'b': -0.693}
    """
    return score_grid(fit).frame()
