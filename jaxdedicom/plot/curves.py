"""Figures of curves: over iterations, over slices and over ranks."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from jaxdedicom.inference.reports import Bootstrap, Intervals
from jaxdedicom.plot.canvas import (
    BLUE,
    FAINT,
    GREY,
    INK,
    SMALL_FONT,
    Axes,
    axes,
    caption,
    legend,
    name_ticks,
    series,
    text,
)
from jaxdedicom.plot.contents import check, fit_caption
from jaxdedicom.results.fit import Fit
from jaxdedicom.results.parameters import dimension_names, reference_slice

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.container import Container

Fits: TypeAlias = Fit | Sequence[Fit] | Mapping[Any, Fit]

_BESIDE = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
_BEHIND: dict[str, Any] = {"linewidth": 0.8, "markersize": 3, "alpha": 0.7, "zorder": 1, "scaley": False}


def _chart(ax: Axes | None, width: float = 6.0, height: float = 3.6) -> Axes:
    ax = axes(ax, width, height)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _listed(fits: Any) -> list[Fit]:
    """Return one fit, or those in a list or a dict, as a list."""
    if isinstance(fits, Mapping):
        return list(fits.values())
    return list(fits) if isinstance(fits, (list, tuple)) else [fits]


def _telling_names(fits: list[Fit]) -> list[str]:
    """Name each fit by what sets it apart from the others, or else by its method. Equal names are numbered."""
    fitters = [fit.fitter for fit in fits]
    methods = [fit.method for fit in fits]
    ranks = [f"rank {fit.A.shape[1]}" for fit in fits]
    telling = [trait for trait in (fitters, methods, ranks) if len(set(trait)) > 1] or [methods]
    names = [", ".join(words) for words in zip(*telling, strict=True)]
    return [name if names.count(name) == 1 else f"{name} ({i})" for i, name in enumerate(names, 1)]


def _named(fits: Fits) -> list[tuple[str, Fit]]:
    """Check the fits and name each by its key, or by what sets it apart from the others."""
    group = _listed(fits)
    if not group:
        raise ValueError("fits is empty. Pass a fit, a list of fits, or a dict from names to fits.")
    for fit in group:
        check(fit, "histories", of_dimensions=False)
    names = [text(key) for key in fits] if isinstance(fits, Mapping) else _telling_names(group)
    return list(zip(names, group, strict=True))


def _rounding_level(fit: Fit) -> float:
    """Return the difference in a fit's objective that rounding alone can make."""
    return np.finfo(fit.history.dtype).eps * abs(float(fit.history[0]))


def histories(fits: Fits, ax: Axes | None = None) -> Axes:
    """Draw how far each fit's objective lies above the lowest of all, iteration by iteration.

    The scale is logarithmic, so linear convergence is a straight line and a worse optimum is a plateau.
    Differences within rounding are drawn at the level of rounding.

    Parameters
    ----------
    fits : Fit, list of Fit, or dict from names to Fit
        Fits of one table. A list is named by method, and by fitter and rank where those differ.
    ax : matplotlib Axes, optional

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> ax = jd.plot.histories({"mine": jd.dedicom([[1.0, 2], [-1, 4]], 2)})
    >>> ax.get_legend().get_texts()[0].get_text()
    'mine'
    """
    named = _named(fits)
    curves = [np.asarray(fit.history, float)[: int(fit.n_iter) + 1] for _, fit in named]
    lowest = min(np.nanmin(curve) for curve in curves)
    floor = max(_rounding_level(fit) for _, fit in named) or 1e-16
    ax = _chart(ax)
    lines = [
        ax.plot(np.maximum(curve - lowest, floor), markevery=[len(curve) - 1], **series(i))[0]
        for i, curve in enumerate(curves)
    ]
    ax.set_yscale("log")
    longest = max(map(len, curves))
    if longest > 200 and longest > 20 * min(map(len, curves)):
        ax.set_xscale("symlog", linthresh=1, linscale=0.4)
        ax.set_xlim(0, 1.3 * longest)
    else:
        ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    caption(ax, "Convergence", "iteration", f"objective above the lowest, {lowest:.6g}")
    legend(ax, lines, [name for name, _ in named], **_BESIDE)
    return ax


def _chart_of_slices(ax: Axes | None, count: int) -> Axes:
    return _chart(ax, float(np.clip(0.14 * count + 1.8, 6, 10)), 3.8)


def strengths(fit: Fit | Intervals | Bootstrap, ax: Axes | None = None) -> Axes:
    """Draw how strong the shared relations are in each slice, beside the slice that counts as one.

    Parameters
    ----------
    fit : Fit, or the report of `intervals` or `bootstrap`
        From `rescal` with ``relations="proportional"``. A report adds its intervals.
    ax : matplotlib Axes, optional

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> fit = jd.rescal([[[2.0, 1], [0, 2]], [[1.0, 0.5], [0, 1]]], 2, relations="proportional")
    >>> jd.plot.strengths(fit).lines[-1].get_ydata().round(2).tolist()
    [1.0, 0.5]
    """
    source, fit = fit, _fit_of(fit)
    check(fit, "strengths")
    name = fit.model.slice_strengths
    if name is None:
        raise ValueError(
            f"plot.strengths draws those of rescal with relations='proportional', which this fit by {fit.fitter} lacks."
        )
    values = np.asarray(getattr(fit.model, name), float)
    places, details = np.arange(len(values)), ""
    ax = _chart_of_slices(ax, len(values))
    ax.axhline(1, color=GREY, linewidth=0.8, linestyle=":", zorder=0)
    ax.plot(places, values, "o", color=BLUE, markersize=4.5, gid="estimates")
    if not isinstance(source, Fit) and name in source.lower:
        ax.vlines(places, source.lower[name], source.upper[name], color=BLUE, linewidth=1.4, gid="intervals")
        details = f", with {100 * source.level:g}% intervals"
    ax.set_xlim(-0.5, len(values) - 0.5)
    name_ticks(ax, "x", fit.slices or range(len(values)))
    unit = f"strength, with slice {text(reference_slice(fit))} as 1"
    fit_caption(ax, fit, "Strengths of the slices", details, "slice", unit)
    return ax


def _fit_of(source: Fit | Intervals | Bootstrap) -> Fit:
    return source.fit if isinstance(source, (Intervals, Bootstrap)) else source


def slice_weights(fit: Fit | Intervals | Bootstrap, ax: Axes | None = None) -> Axes:
    """Draw the weight of each dimension across the slices of a `dedicom3` fit, or the `strengths` of a `rescal` fit.

    Parameters
    ----------
    fit : Fit, or the report of `intervals` or `bootstrap`
        A report adds the intervals of strengths.
    ax : matplotlib Axes, optional

    Examples
    --------
    >>> import numpy as np, jaxdedicom as jd
    >>> table = np.outer([1.0, 2, 2], [1.0, 2, 2])
    >>> low, high = jd.plot.slice_weights(jd.dedicom3([table, 4 * table], 1)).lines[0].get_ydata()
    >>> print(f"{high / low:.2f}")
    2.00
    """
    source, fit = fit, _fit_of(fit)
    check(fit, "slice_weights")
    if fit.model.slice_strengths:
        return strengths(source, ax)
    if not fit.model.slice_weights:
        remedy = "Use plot.relations(fit, slice)." if fit.R.ndim == 3 else "Fit a stack of tables by dedicom3."
        raise ValueError(f"plot.slice_weights draws the D of dedicom3, which a fit by {fit.fitter} lacks. {remedy}")
    D = np.asarray(getattr(fit.model, fit.model.slice_weights), float)
    ax = _chart_of_slices(ax, len(D))
    lines = [ax.plot(weights, **series(i))[0] for i, weights in enumerate(D.T)]
    ax.axhline(0, color=FAINT, linewidth=0.6, zorder=0)
    name_ticks(ax, "x", fit.slices or range(len(D)))
    fit_caption(ax, fit, "Weights of the dimensions", "", "slice", "weight in D")
    legend(ax, lines, list(map(text, dimension_names(fit))), ncols=1 + D.shape[1] // 16, **_BESIDE)
    return ax


def _frame_errors(
    ax: Axes, ranks: np.ndarray, error: np.ndarray, standard_error: np.ndarray, missed: np.ndarray
) -> None:
    """Scale the axis to the ranks that compete. A wild error would flatten them, so it is written at the edge."""
    if not np.isfinite(error).any():
        return
    reach = error + np.nan_to_num(standard_error)
    best = np.nanargmin(error)
    ceiling = 1.5 * max(np.nanmax(missed, initial=0), 2 * error[best], reach[best])
    top = 1.1 * min(np.nanmax([reach, missed]), ceiling) or 1
    if top > 30 * np.nanmin(error) > 0 and np.nanmin(missed, initial=1) > 0:
        ax.set_yscale("log")
        ax.set_ylim(top=1.5 * top)
    else:
        ax.set_ylim(0, top)
    for rank, value in zip(ranks, error, strict=True):
        if value > ax.get_ylim()[1]:
            box = {"facecolor": "white", "edgecolor": "none", "pad": 1}
            ax.text(
                rank,
                0.95,
                f"↑ {value:.3g}",
                fontsize=SMALL_FONT,
                color=BLUE,
                gid="beyond",
                transform=ax.get_xaxis_transform(),
                ha="center",
                va="top",
                bbox=box,
            )


def rank_selection(report: Any, ax: Axes | None = None) -> Axes:
    """Draw the held-out error of each rank with its standard error, beside the share that its fit leaves unexplained.

    Parameters
    ----------
    report
        From `select_rank`. The errors under any ridges that were not chosen are drawn faintly.
    ax : matplotlib Axes, optional

    Examples
    --------
    >>> import types, jaxdedicom as jd
    >>> report = types.SimpleNamespace(
    ...     ranks=[1, 2, 3], explained=[0.6, 0.9, 0.92], error=[0.5, 0.2, 0.3], standard_error=[0.02] * 3, rank=2
    ... )
    >>> jd.plot.rank_selection(report).get_title()
    'Rank 2 is chosen'
    """
    fields = ("ranks", "explained", "error", "standard_error")
    if not all(hasattr(report, name) for name in (*fields, "rank")):
        raise ValueError(f"plot.rank_selection takes the report of select_rank, not a {type(report).__name__}.")
    figures = np.array([getattr(report, name) for name in fields], float)
    order = np.argsort(figures[0])
    ranks, explained, error, standard_error = np.where(np.isfinite(figures), figures, np.nan)[:, order]
    ax = _chart(ax)
    held_out = ax.errorbar(ranks, error, standard_error, capsize=2.5, elinewidth=0.8, **series(0))
    (fitted,) = ax.plot(ranks, 1 - explained, gid="fitted", **series(1))
    ax.axvline(int(report.rank), color=GREY, linewidth=0.8, linestyle=":", zorder=0, gid="chosen")
    _frame_errors(ax, ranks, error, standard_error, 1 - explained)
    entries: dict[str, Artist | Container] = {"held-out cells, ± 1 standard error": held_out, "fitted cells": fitted}
    by_ridge = getattr(report, "by_ridge", {})
    for i, ridge in enumerate((ridge for ridge in by_ridge if ridge != report.ridge), 2):
        style = series(i) | _BEHIND
        (entries[f"held out, ridge {ridge:g}"],) = ax.plot(ranks, by_ridge[ridge].error[order], gid="ridge", **style)
    with_ridge = f" with ridge {report.ridge:g}" if by_ridge else ""
    title = f"Rank {int(report.rank)}{with_ridge} is chosen"
    simplest = getattr(report, "simplest_rank", report.rank)
    if simplest != report.rank:
        title += f"; rank {simplest} is within one standard error"
        ax.axhline(
            (error + standard_error)[ranks == report.rank][0], color=FAINT, linewidth=0.8, zorder=0, gid="within"
        )
    ran_off = np.asarray(getattr(report, "n_degenerate", 0 * ranks))[order] > 0
    if ran_off.any():
        heights = np.minimum(error, ax.get_ylim()[1])[ran_off]
        (crosses,) = ax.plot(
            ranks[ran_off], heights, marker="x", markersize=10, linestyle="", color=INK, gid="degenerate", clip_on=False
        )
        entries["some folds ran off"] = crosses
    ax.set_xticks(ranks[:: len(ranks) // 21 + 1].astype(int))
    caption(ax, title, "rank", "share left unexplained")
    legend(ax, list(entries.values()), list(entries), ncols=3, loc="upper center", bbox_to_anchor=(0.5, -0.17))
    return ax
