"""The two pictures of a bimension: inner products in a biplot, and areas of triangles."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxdedicom.analysis.bimensions import bimensions
from jaxdedicom.core.description import OBJECTS
from jaxdedicom.core.model import DedicomModel
from jaxdedicom.core.status import Status
from jaxdedicom.data.arguments import whole_number
from jaxdedicom.fitting.fit import Fit
from jaxdedicom.linalg.gower import gower, orient
from jaxdedicom.plot.canvas import BLUE, FAINT, GREY, INK, RED, SMALL_FONT, Axes, axes, caption, figure, legend, text
from jaxdedicom.plot.contents import ALL, check, chosen, locate, names, of_slice

_BELOW = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 4.2}


def _one_table(fit: Fit, bimension: Any, slice: Any, plot: str) -> tuple[Fit, int, str]:
    """Check the arguments; return the fit of one table, the bimension, and the start of the title."""
    check(fit, plot)
    if len(fit.model.loadings) > 1 or fit.model.with_axes(OBJECTS):
        raise ValueError(
            f"plot.{plot} needs the same loadings for rows and columns, which a fit by {fit.fitter} lacks. "
            "Use plot.loadings and plot.relations."
        )
    if fit.A.shape[1] < 2:
        raise ValueError(f"plot.{plot} draws a plane, but the fit has rank 1. Use plot.loadings, or a higher rank.")
    index = whole_number(bimension, "bimension", 0, fit.A.shape[1] // 2 - 1)
    R, where = of_slice(fit, slice)
    if where:
        fit = replace(fit, model=DedicomModel(fit.A, jnp.asarray(R, fit.A.dtype)))
    warning = " of a degenerate fit" if fit.status == Status.DEGENERATE else ""
    return fit, index, f"Bimension {index + 1}{warning}{where}"


def _plane(ax: Axes | None, points: np.ndarray) -> Axes:
    """Return equal axes around the points and the origin, with room for labels."""
    low, high = np.minimum(points.min(0), 0), np.maximum(points.max(0), 0)
    span = (high - low).max() or 1.0
    half = np.maximum(high - low, 0.55 * span) / 2 + 0.11 * span
    width = 5.6 * min(half[0] / half[1], 1.15)
    ax = axes(ax, max(width, 4.6) + 0.7, width * half[1] / half[0] + 1.2)
    (left, bottom), (right, top) = (low + high) / 2 - half, (low + high) / 2 + half
    ax.set(xlim=(left, right), ylim=(bottom, top), aspect="equal")
    for line in (ax.axhline, ax.axvline):
        line(0, color=FAINT, linewidth=0.6, zorder=0.5)
    return ax


def _dots(ax: Axes, points: np.ndarray, **style: Any) -> Any:
    n = len(points)
    size, alpha = (18, 1) if n <= ALL else (max(3, 18 * (ALL / n) ** 0.4), 0.6)
    return ax.scatter(points[:, 0], points[:, 1], s=size, alpha=alpha, zorder=3, rasterized=n > 5000, **style)


def _outermost(fit: Fit, objects: Any, points: np.ndarray) -> np.ndarray:
    """Return the objects to name: by default the farthest from the origin, which have the largest cells."""
    return chosen(fit, objects, np.hypot(*points.T)[:, None])


def _label(ax: Axes, *arguments: Any) -> None:
    from jaxdedicom.plot.labels import PointLabels

    PointLabels(ax, *arguments)


def biplot(fit: Fit, bimension: int = 0, ax: Axes | None = None, *, slice: Any = None, objects: Any = None) -> Axes:
    """Draw the objects as senders and, turned by the bimension's angle, as receivers (Kiers & Takane, 1994).

    The inner product of sender i and receiver j is the bimension's part of cell (i, j).

    Parameters
    ----------
    fit : Fit
        One that `bimensions` accepts, or a three-way fit whose slice has a GIPSCAL form.
    bimension : int
        Counted from zero.
    ax : matplotlib Axes, optional
    slice : slice name, optional
        For a three-way fit. By default the mean of the slices is drawn.
    objects : list of labels, optional
        The objects to name. By default all, or of more than 60 the 40 farthest from the origin.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> jd.plot.biplot(jd.gipscal([[2.0, 1], [-1, 2]], 2, constant=False)).get_title()
    'Bimension 1: δ = 0.5, angle 26.6°'
    """
    fit, index, title = _one_table(fit, bimension, slice, "biplot")
    planes = bimensions(fit)
    rows, columns, delta, angle = (
        np.asarray(x, float)[index] for x in (planes.rows, planes.columns, planes.delta, planes.angle)
    )
    named, both = _outermost(fit, objects, rows), np.vstack([rows, columns])
    ax = _plane(ax, both)
    senders = _dots(ax, rows, color=BLUE, linewidths=0, gid="rows")
    receivers = _dots(ax, columns, marker="^", facecolors="none", edgecolors=RED, linewidths=0.8, gid="columns")
    # A receiver is known by the arc from its sender while arcs are short, and needs its own label after that.
    if angle < 20:
        arcs = np.exp(-1j * np.radians(np.linspace(0, angle, 8)))[:, None] * (rows[named] @ [1, 1j])[None]
        ax.plot(arcs.real, arcs.imag, color=FAINT, linewidth=0.8, zorder=1)
    apart = np.hypot(*(rows - columns)[named].T) > (0.06 * np.ptp(both, axis=0).max() if angle < 20 else 0)
    order = [(i, side) for i, twice in zip(named, apart, strict=True) for side in range(1 + twice)]
    styles = [{"color": BLUE}, {"color": RED, "fontstyle": "italic"}]
    caption(ax, f"{title}: δ = {figure(delta)}, angle {angle:.1f}°", f"dim{2 * index + 1}", f"dim{2 * index + 2}")
    legend(ax, [senders, receivers], ["as sender (row)", "as receiver (column)"], ncols=2, **_BELOW)
    points = both[[i + side * len(rows) for i, side in order]]
    _label(ax, points, [text(names(fit)[i]) for i, _ in order], [styles[side] for _, side in order], both)
    return ax


def _areas(fit: Fit, index: int) -> tuple[np.ndarray, float, str]:
    """Return a plane's points, the skew part that a unit of twice the area stands for, and its size in words."""
    A = np.asarray(fit.A, float)
    if fit.model.freedom.paired:
        delta = float(fit.model.delta[index])
    else:
        A, T = np.linalg.qr(A)
        R = T @ np.asarray(fit.R, float) @ T.T
        Q, sizes = gower(jnp.asarray(R - R.T) / 2)
        A, delta = np.asarray(orient(jnp.asarray(A) @ Q, sizes)[0], float), float(sizes[index])
        if delta <= 16 * np.finfo(fit.A.dtype).eps * np.abs(R).max():
            raise ValueError(
                f"plot.bimension draws asymmetry, but this fit by {fit.fitter} has none in bimension={index}. "
                "Use plot.loadings."
            )
    points = A[:, 2 * index : 2 * index + 2]
    if fit.model.freedom.inner_products:
        return points, delta, f"δ = {figure(delta)}"
    return np.sqrt(delta) * points, 1.0, f"singular value {figure(delta)}"


def _flow(ax: Axes) -> None:
    """Say in a corner that net flow runs counter-clockwise."""
    words = "net flow runs counter-clockwise ↺"
    ax.text(0.99, 0.01, words, transform=ax.transAxes, ha="right", va="bottom", fontsize=SMALL_FONT, color=GREY)


def _triangle(ax: Axes, corners: np.ndarray, pair: list[str], weight: float) -> None:
    """Shade the triangle of a pair, with an arrow from the one that sends more."""
    skew = weight * float(np.linalg.det(corners))
    if skew < 0:
        corners, pair, skew = corners[::-1], pair[::-1], -skew
    (shade,) = ax.fill(*np.vstack([[0, 0], corners]).T, facecolor=RED + "30", edgecolor=RED + "80", gid="triangle")
    if skew > 0:
        arrow = {"arrowstyle": "-|>", "color": RED, "linewidth": 1.4, "shrinkA": 2, "shrinkB": 2}
        ax.annotate("", tuple(corners[1]), tuple(corners[0]), arrowprops=arrow, gid="direction")
    rule = "2 × area" if weight == 1 else "2δ × area"
    legend(ax, [shade], [f"{pair[0]} → {pair[1]}: skew part {figure(skew)} ({rule})"], **_BELOW)


def bimension(
    fit: Fit, bimension: int = 0, pair: Any = None, ax: Axes | None = None, *, slice: Any = None, objects: Any = None
) -> Axes:
    """Draw a plane in which areas are asymmetries (Gower, 1977).

    The bimension's part of (x_ij - x_ji) / 2 is twice the area of the triangle of i, j and the origin, times δ in
    a GIPSCAL fit. It is positive where j lies counter-clockwise from i.

    Parameters
    ----------
    fit : Fit
        A GIPSCAL or skew fit is drawn in its own bimensions; one by `dedicom`, `rescal` or `dedicom3` in those of
        its skew part.
    bimension : int
        Counted from zero.
    pair : two labels, optional
        Shades their triangle and shows which of them sends more.
    ax, slice, objects
        As for `biplot`.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> ax = jd.plot.bimension(jd.gipscal([[2.0, 1], [-1, 2]], 2, constant=False), pair=(1, 0))
    >>> ax.get_legend().get_texts()[0].get_text()
    '0 → 1: skew part 1 (2δ × area)'
    """
    fit, index, title = _one_table(fit, bimension, slice, "bimension")
    ends = [] if pair is None else locate(pair, fit.labels, len(fit.A), "pair")
    if pair is not None and (len(ends) != 2 or ends[0] == ends[1]):
        raise ValueError(f"pair must be two different objects, as in pair=('a', 'b'), but is {pair!r}.")
    points, weight, size = _areas(fit, index)
    named = list(dict.fromkeys([*ends, *_outermost(fit, objects, points)]))
    ax = _plane(ax, points)
    _dots(ax, points, color=BLUE, linewidths=0, gid="objects")
    _flow(ax)
    if ends:
        _triangle(ax, points[ends], [text(names(fit)[i]) for i in ends], weight)
    own = fit.model.freedom.paired
    x, y = (f"{'dim' if own else 'skew axis '}{2 * index + i}" for i in (1, 2))
    caption(ax, f"{title}: {size}", x, y)
    styles = [{"color": INK, "fontweight": "bold" if i in ends else "normal"} for i in named]
    corners = np.vstack([[0, 0], points[ends]])
    outline = np.linspace(corners, np.roll(corners, 1, axis=0), 60 if ends else 0).reshape(-1, 2)
    _label(ax, points[named], [text(names(fit)[i]) for i in named], styles, np.vstack([points, outline]))
    return ax
