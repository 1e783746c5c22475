"""Loadings and residuals as coloured tables."""

from collections.abc import Sequence

import numpy as np

from jaxdedicom.analysis.residuals import Comparison, factors
from jaxdedicom.core.description import Part
from jaxdedicom.data.arguments import flag
from jaxdedicom.data.table import TableLike
from jaxdedicom.data.types import Label
from jaxdedicom.plot.canvas import AS_TYPED, INK, SMALL_FONT, Axes, axes, name_ticks, text
from jaxdedicom.plot.contents import Objects, check, chosen, fit_caption, names, slice_caption, slice_index
from jaxdedicom.plot.groups import Grouping, Groups, grouped
from jaxdedicom.results.fit import Fit
from jaxdedicom.results.parameters import dimension_names

_MISSING = "#999999"


def heatmap(
    ax: Axes, values: np.ndarray, rows: Sequence[Label], columns: Sequence[Label], what: str, signed: bool = True
) -> float:
    """Draw a table with zero in white and missing cells in grey; return the size that has the deepest colour."""
    from matplotlib import colormaps

    top = float(np.abs(values[np.isfinite(values)]).max(initial=0)) or 1.0
    colors = colormaps["RdBu" if signed else "Blues"].with_extremes(bad=_MISSING)
    bottom = -top if signed else 0.0
    image = ax.imshow(values, cmap=colors, vmin=bottom, vmax=top, aspect="auto", interpolation="nearest")
    bar = ax.figure.colorbar(image, ax=ax, aspect=30, shrink=0.8, pad=0.03)
    bar.set_label(what, fontsize=9)
    bar.ax.tick_params(labelsize=SMALL_FONT)
    ax.grid(False)
    ax.tick_params(length=0)
    name_ticks(ax, "x", columns)
    name_ticks(ax, "y", rows)
    return top


def write_values(ax: Axes, values: np.ndarray, top: float) -> None:
    """Write each value in its cell, if the cells are large enough."""
    width, height = np.array(ax.get_window_extent().size) * 72 / ax.figure.dpi / values.shape[::-1]
    if width > 22 and height > 7.5 and 1e-2 <= top < 1e5:
        digits = int(np.clip(2 - np.floor(np.log10(top)), 0, 4))
        if top < 1:
            digits -= 1
        for (i, j), value in np.ndenumerate(values):
            written = f"{value:z.{digits}f}".replace("-", "−")
            color = "white" if abs(value) > 0.6 * top else INK
            ax.text(j, i, written if value else "", ha="center", va="center", fontsize=7, color=color, in_layout=False)


def label_inches(labels: Sequence[Label]) -> float:
    """Return the inches that the longest label takes."""
    return 0.07 * max(len(text(label)) for label in labels)


def _shown(fit: Fit, objects: Objects, sizes: np.ndarray) -> np.ndarray:
    shown = chosen(fit, objects, sizes)
    if not len(shown):
        raise ValueError("objects is empty. Name at least one object, or leave it out.")
    return shown


def loadings(fit: Fit, ax: Axes | None = None, *, objects: Objects = None) -> Axes:
    """Draw A as a coloured table, with the objects grouped by the dimension of their largest loading.

    Parameters
    ----------
    fit : Fit
        Of any model. A dual-domain fit shows B beside A.
    ax : matplotlib Axes, optional
    objects : list of labels, optional
        The rows to show, in this order. By default all, or of more than 60 the 40 that lead on some dimension.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> jd.plot.loadings(jd.dedicom([[1.0, 2], [-1, 4]], 2)).get_title()
    'Loadings'
    """
    check(fit, "loadings")
    sides = fit.model.loadings
    n, rank = fit.A.shape
    A = np.hstack([np.asarray(x, float) for x in fit.model.shown_loadings().values()])
    columns = dimension_names(fit)
    if len(sides) > 1:
        columns = [f"{side} {name}" for side in sides for name in columns]
    shown = _shown(fit, objects, np.abs(A))
    if objects is None:
        main = np.abs(A[shown, :rank]).argmax(1)
        shown = shown[np.lexsort((-A[shown, main], main))]
    values, rows = A[shown], [names(fit)[i] for i in shown]
    width = min(0.65 * len(columns), 8) + label_inches(rows) + 1.5
    height = max(0.16 * len(rows) + 0.9, 2.6)
    ax = axes(ax, width, height)
    top = heatmap(ax, values, rows, columns, "loading")
    if len(sides) > 1:
        ax.axvline(rank - 0.5, color=INK, linewidth=1)
    write_values(ax, values, top)
    fit_caption(ax, fit, "Loadings" if len(shown) == n else f"Loadings of {len(shown)} of {n:,} objects")
    return ax


def _part_groups(ax: Axes, groups: Groups, shown: np.ndarray) -> None:
    """Draw lines between the groups, and name each above its columns."""
    codes, first, sizes = np.unique(groups.codes[shown], return_index=True, return_counts=True)
    for edge in first[1:] - 0.5:
        for line in (ax.axhline, ax.axvline):
            line(edge, color=INK, linewidth=0.6, gid="boundary")
    words = [groups.name(code) for code in codes]
    above = ax.secondary_xaxis("top")
    widths = ax.get_window_extent().width * 72 / ax.figure.dpi * sizes / len(shown)
    upright = any(0.6 * SMALL_FONT * len(word) > width for word, width in zip(words, widths, strict=True))
    above.set_ticks(first + (sizes - 1) / 2, words, fontsize=SMALL_FONT, rotation=90 if upright else 0, **AS_TYPED)
    above.tick_params(length=0)


def residuals(
    fit: Fit,
    X: TableLike,
    ax: Axes | None = None,
    *,
    slice: Label = None,
    objects: Objects = None,
    diagonal: bool | None = None,
    groups: Grouping = None,
) -> Axes:
    """Draw X minus the fit as a coloured table, with missing cells in grey; under a likelihood, Pearson's residuals.

    Parameters
    ----------
    fit : Fit
        Of any model. A skew fit is compared with the skew part of X.
    X : table
        In any form that the fitters take. A sparse one is never made dense.
    ax : matplotlib Axes, optional
    slice : slice name, optional
        For a three-way fit. By default each cell shows the root mean square over the slices.
    objects : list of labels, optional
        The rows and columns to show, in this order. By default all, or of more than 60 the 40 fitted worst.
    diagonal : bool, optional
        False greys the diagonal. By default it is grey if the fit left it out.
    groups : dict or Series from labels to groups, or list, optional
        Orders the rows and columns by group, with lines between the groups.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> X = [[1.0, 2], [-1, 4]]
    >>> jd.plot.residuals(jd.dedicom(X, 2), X).get_title()
    'Residuals'
    """
    check(fit, "residuals", of_dimensions=False)
    comparison = Comparison(fit, X, diagonal=None if diagonal is None else flag(diagonal, "diagonal"))
    n, M = len(fit.A), factors(fit)[1]
    drawn = list(range(len(comparison.parts))) if slice is None else [slice_index(fit, M, slice)]
    shown = _shown(fit, objects, comparison.losses[drawn].sum((0, 1))[:, None])
    shown = np.sort(shown) if objects is None else shown
    grouping = None if groups is None else grouped(fit, groups)
    if grouping is not None:
        shown = shown[np.argsort(grouping.codes[shown], kind="stable")]
    cells = np.ma.masked_invalid([comparison.rows(k, shown).standardized[:, shown] for k in drawn])
    pooled = M.ndim == 3 and slice is None
    values = np.ma.filled(np.ma.sqrt((cells**2).mean(0)) if pooled else cells[0], np.nan)
    labels = [names(fit)[i] for i in shown]
    side = max(0.14 * len(shown), 3.4) + label_inches(labels)
    ax = axes(ax, side + 1.6, side + 0.8)
    ax.set_box_aspect(1)
    measure = "Pearson residual" if comparison.likelihood else "observed − fitted"
    heatmap(ax, values, labels, labels, "root mean square over slices" if pooled else measure, not pooled)
    if grouping is not None:
        _part_groups(ax, grouping, shown)
    subject = "Residuals of the skew part" if fit.part is Part.SKEW else "Residuals"
    details = "" if slice is None else slice_caption(fit, drawn[0])
    if len(shown) != n:
        details += f", {len(shown)} of {n:,} objects"
    fit_caption(ax, fit, subject, details, "receiver (column)", "sender (row)")
    return ax
