"""Named estimates as dots, one below the other, with any intervals."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from jaxdedicom.data.types import Label
from jaxdedicom.inference.reports import Bootstrap, Intervals
from jaxdedicom.plot.canvas import AS_TYPED, BLUE, FAINT, GREY, INK, SMALL_FONT, Axes, axes, figure, name_ticks
from jaxdedicom.plot.contents import Objects, check, chosen, fit_caption, locate, names, slice_caption
from jaxdedicom.plot.heatmaps import label_inches
from jaxdedicom.report.net_flows import net_scores
from jaxdedicom.results.baseline import Baseline
from jaxdedicom.results.fit import Fit
from jaxdedicom.runtime.padding import resized

_MOST_LEVELS = 60


def dot_chart(
    ax: Axes | None,
    labels: Sequence[Label],
    values: np.ndarray,
    limits: np.ndarray | None = None,
    spacing: float = 0.16,
) -> Axes:
    """Draw a dot for each value, the first on top. A value that is not finite is written at the edge instead."""
    ax = axes(ax, 4.6 + label_inches(labels), max(spacing * len(labels) + 1.1, 1.9))
    rows, finite = np.arange(len(labels)), np.isfinite(values)
    ax.axvline(0, color=GREY, linewidth=0.8, zorder=1)
    ax.grid(axis="y", color=FAINT, linewidth=0.4)
    if limits is not None:
        bounded = np.isfinite(limits).all(0)
        ax.hlines(rows[bounded], *limits[:, bounded], color=BLUE, linewidth=1.4, gid="intervals", zorder=2.5)
    ax.scatter(values[finite], rows[finite], s=18, color=BLUE, linewidths=0, gid="estimates", zorder=3)
    for row, value in zip(rows[~finite], values[~finite], strict=True):
        words, side = {np.inf: ("+∞ →", "right"), -np.inf: ("← −∞", "left")}.get(value, ("undetermined", "left"))
        edge = 0.99 if side == "right" else 0.01
        ax.text(edge, row, words, ha=side, va="center", transform=ax.get_yaxis_transform(), size=SMALL_FONT, color=INK)
    ax.set_ylim(len(labels) - 0.4, -0.6)
    ax.set_axisbelow(True)
    ax.spines[["top", "right"]].set_visible(False)
    name_ticks(ax, "y", labels)
    return ax


def _with_intervals(source: Fit | Intervals | Bootstrap) -> str:
    return "" if isinstance(source, Fit) else f", with {100 * source.level:g}% intervals"


def net_flows(fit: Fit | Intervals, ax: Axes | None = None, *, slice: Label = None, objects: Objects = None) -> Axes:
    """Rank the objects by how much more they send than they receive: the scores of `jaxdedicom.net_flows`.

    Parameters
    ----------
    fit : Fit, or the report of `intervals`
        With effects for the rows or the columns. A report adds its intervals.
    ax : matplotlib Axes, optional
    slice : slice name, optional
        For a three-way fit. By default the mean of the slices is drawn, without intervals.
    objects : list of labels, optional
        The objects to show. By default all, or of more than 60 the 40 farthest from zero.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> jd.plot.net_flows(jd.dedicom([[20, 40], [10, 20]], 0, loss="poisson")).get_title()
    'Net flows'
    """
    source, (fit, figures) = fit, net_scores(fit, "plot.net_flows")
    details, stacked = "", figures["score"].ndim > 1
    if slice is not None and not stacked:
        raise ValueError(f"slice needs a three-way fit, but this is a fit by {fit.fitter}. Leave it out.")
    if slice is not None:
        k = locate([slice], fit.slices, len(figures["score"]), "slice")[0]
        details, figures = slice_caption(fit, k), {name: x[k] for name, x in figures.items()}
    elif stacked:
        with np.errstate(invalid="ignore"):
            details, figures = ", mean of the slices", {"score": figures["score"].mean(0)}
    scores = figures["score"]
    shown = chosen(fit, objects, np.where(np.isfinite(scores), scores, 0)[:, None])
    if not len(shown):
        raise ValueError("objects is empty. Name at least one object, or leave it out.")
    shown = shown[np.argsort(-scores[shown], kind="stable")]
    limits = np.stack([figures["lower"], figures["upper"]])[:, shown] if "lower" in figures else None
    ax = dot_chart(ax, [names(fit)[i] for i in shown], scores[shown], limits)
    details += "" if len(shown) == len(scores) else f", {len(shown)} of {len(scores):,} objects"
    details += "" if limits is None else _with_intervals(source)
    fit_caption(ax, fit, "Net flows", details, "← receives more      sends more →\nrow effect − column effect")
    return ax


def _worth_a_line(baseline: Baseline) -> np.ndarray:
    """Tell which coefficients are drawn."""
    sizes = [1] * len(baseline.names) + [len(levels) for _, levels in baseline.factors]
    if min(sizes) > _MOST_LEVELS:
        raise ValueError(
            f"plot.coefficients draws factors of up to {_MOST_LEVELS} levels, and this fit has only larger ones. "
            "to_frames has their coefficients."
        )
    return np.repeat(np.array(sizes) <= _MOST_LEVELS, sizes)


def coefficients(fit: Fit | Intervals | Bootstrap, ax: Axes | None = None) -> Axes:
    """Draw the coefficient of each covariate, and write its value beside it, since each has units of its own.

    A factor has a line for each level, unless it has over 60.

    Parameters
    ----------
    fit : Fit, or the report of `intervals` or `bootstrap`
        A report adds its intervals.
    ax : matplotlib Axes, optional

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> fit = jd.dedicom([[100, 25], [25, 100]], 0, loss="poisson", covariates={"near": [[1, 0], [0, 1]]})
    >>> jd.plot.coefficients(fit).get_title()
    'Coefficients'
    """
    source, fit = fit, fit.fit if isinstance(fit, (Intervals, Bootstrap)) else fit
    check(fit, "coefficients", of_dimensions=False)
    if fit.baseline is None or not fit.coefficients:
        raise ValueError("plot.coefficients draws those of covariates, and this fit has none. Pass covariates.")
    values, shown = np.array(fit.baseline.coefficients(), float), _worth_a_line(fit.baseline)
    values = np.where(resized(fit.baseline.separating, values.shape), np.copysign(np.inf, values), values)[shown]
    words = [figure(x) if np.isfinite(x) else "" for x in values]
    limits = None if isinstance(source, Fit) else np.stack([source.lower["coefficients"], source.upper["coefficients"]])
    if limits is not None:
        limits = limits[:, shown]
        for i in np.flatnonzero(np.isfinite(limits).all(0)):
            words[i] += f"  [{figure(limits[0, i])}, {figure(limits[1, i])}]"
    ax = dot_chart(ax, list(compress(fit.baseline.coefficient_names(), shown)), values, limits, spacing=0.3)
    beside = ax.secondary_yaxis("right")
    beside.set_ticks(range(len(words)), words, fontsize=SMALL_FONT, **AS_TYPED)
    beside.tick_params(length=0)
    beside.spines["right"].set_visible(False)
    fit_caption(ax, fit, "Coefficients", _with_intervals(source), "effect of one unit\non the linear predictor")
    return ax
