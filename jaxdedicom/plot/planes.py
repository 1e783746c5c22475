"""The two pictures of a bimension: inner products in a biplot, and areas of triangles."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from jaxdedicom.analysis.asymmetry_shares import Factors, inner_product, skew_share
from jaxdedicom.analysis.bimensions import bimensions
from jaxdedicom.analysis.residuals import factors
from jaxdedicom.core.description import OBJECTS
from jaxdedicom.core.model import DedicomModel
from jaxdedicom.core.predictors import COLUMNS, ROWS
from jaxdedicom.data.arguments import flag, whole_number
from jaxdedicom.data.types import Label
from jaxdedicom.inference.reports import Bootstrap
from jaxdedicom.linalg.gower import gower, orient
from jaxdedicom.plot.canvas import BLUE, FAINT, GREY, INK, RED, SMALL_FONT, Axes, figure, text, wrapped
from jaxdedicom.plot.contents import Objects, check, chosen, fit_caption, locate, names, of_slice, slice_index
from jaxdedicom.plot.groups import Grouping
from jaxdedicom.plot.points import LegendEntry, Scatter, dots, legend_below, name_points, plane, symbol
from jaxdedicom.results.fit import Fit
from jaxdedicom.results.parameters import dimension_names

_SHORT_ARC = 20


def _one_table(fit: Fit, bimension: int, slice: Label, plot: str) -> tuple[Fit, int, str]:
    """Check the arguments; return the fit of one table, the bimension, and the words that name the slice."""
    check(fit, plot)
    if len(fit.model.loadings) > 1 or fit.model.with_axes(OBJECTS):
        raise ValueError(
            f"plot.{plot} needs the same loadings for rows and columns, which a fit by {fit.fitter} lacks. "
            "Use plot.loadings and plot.relations."
        )
    if fit.model.loadings_are_derived:
        raise ValueError(f"plot.{plot} draws A R A', which is not the table of {fit.fitter}. Use plot.loading_map.")
    if fit.A.shape[1] < 2:
        raise ValueError(f"plot.{plot} draws a plane, but the fit has rank 1. Use plot.loadings, or a higher rank.")
    index = whole_number(bimension, "bimension", 0, fit.A.shape[1] // 2 - 1)
    R, where = of_slice(fit, slice)
    if where:
        fit = replace(fit, model=DedicomModel(fit.A, jnp.asarray(R, fit.A.dtype)))
    return fit, index, where


def _outermost(fit: Fit, objects: Objects, points: np.ndarray) -> np.ndarray:
    """Return the objects to name: by default the farthest from the origin, which have the largest cells."""
    return chosen(fit, objects, np.hypot(*points.T)[:, None])


def _share(part: Factors, whole: Factors) -> float:
    """Return a part's inner product with the whole over the whole's squares, so that the shares add up to one."""
    return inner_product(part, whole) / (inner_product(whole, whole) or 1)


def _beside(fit: Fit) -> str:
    """Name what a fit has besides its dimensions, if anything. A constant has no part in what a plane shows."""
    parts = ["effects"] if fit.effects.keys() & {ROWS, COLUMNS} else []
    if fit.baseline is not None and fit.baseline.known is not None:
        parts.append("covariates" if fit.coefficients else "offset")
    return " and ".join(parts)


def _remainder(fit: Fit) -> str:
    """Return the line of a title which says that a plane is not the whole fit."""
    return f"\nwhat remains beside the {_beside(fit)}" if _beside(fit) else ""


def _axis_names(fit: Fit, index: int, others: str) -> list[str]:
    """Name a plane's axes. They are the fit's dimensions only where those come in bimensions."""
    dimensions = (2 * index, 2 * index + 1)
    if fit.model.freedom.paired:
        return [text(dimension_names(fit)[i]) for i in dimensions]
    return [f"{others} axis {i + 1}" for i in dimensions]


def _receivers(ax: Axes, scatter: Scatter, columns: np.ndarray, angle: float) -> list[LegendEntry]:
    """Draw the objects as receivers; return the legend's entries for both roles."""
    edges: str | list[str] = RED
    if scatter.groups is not None:
        edges = [scatter.color(i) for i in range(len(columns))]
    dots(ax, columns, len(columns), marker="^", facecolors="none", edgecolors=edges, linewidths=0.8, gid="columns")
    # A receiver is known by the arc from its sender while arcs are short, and needs its own label after that.
    if angle < _SHORT_ARC:
        turns = np.exp(-1j * np.radians(np.linspace(0, angle, 8)))
        arcs = turns[:, None] * (scatter.points[scatter.named] @ [1, 1j])[None]
        ax.plot(arcs.real, arcs.imag, color=FAINT, linewidth=0.8, zorder=1)
    sender, receiver = (BLUE, RED) if scatter.groups is None else (GREY, GREY)
    return [(symbol(sender, "o"), "as sender (row)"), (symbol(receiver, "^", filled=False), "as receiver (column)")]


def _label_biplot(ax: Axes, fit: Fit, scatter: Scatter, markers: np.ndarray, twice: np.ndarray) -> None:
    """Name senders, and for those marked `twice` the receiver too. `markers` has the senders, then any receivers."""
    places, words, styles = [], [], []
    for i, as_receiver_too in zip(scatter.named, twice, strict=True):
        name = text(names(fit)[i])
        places.append(i)
        words.append(name)
        styles.append({"color": scatter.color(i)})
        if as_receiver_too:
            places.append(i + len(scatter.points))
            words.append(name)
            styles.append({"color": scatter.color(i, RED), "fontstyle": "italic"})
    name_points(ax, markers[places], words, styles, markers)


def biplot(
    fit: Fit,
    bimension: int = 0,
    ax: Axes | None = None,
    *,
    slice: Label = None,
    objects: Objects = None,
    groups: Grouping = None,
    ellipses: Bootstrap | None = None,
    receivers: bool = True,
) -> Axes:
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
    groups : dict or Series from labels to groups, or list, optional
        Colours the objects by group.
    ellipses : the report of `bootstrap`, optional
        Draws a confidence ellipse around each named sender.
    receivers : bool
        False draws the senders only.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> jd.plot.biplot(jd.gipscal([[2.0, 1], [-1, 2]], 2, constant=False)).get_title()
    'Bimension 1: δ = 0.5, angle 26.6°'
    """
    fit, index, where = _one_table(fit, bimension, slice, "biplot")
    planes = bimensions(fit)
    rows, columns, delta, angle = (
        np.asarray(x, float)[index] for x in (planes.rows, planes.columns, planes.delta, planes.angle)
    )
    named = _outermost(fit, objects, rows)
    both = np.vstack([rows, columns] if flag(receivers, "receivers") else [rows])
    scatter = Scatter(fit, rows, named, groups, ellipses)
    ax = plane(ax, np.vstack([both, scatter.extent()]))
    entries = scatter.draw(ax, "rows")
    if receivers:
        entries = _receivers(ax, scatter, columns, angle) + entries
    legend_below(ax, entries)
    A, R = np.asarray(fit.A, float), np.asarray(fit.R, float)
    shares = [_share((rows[:, [i]], np.eye(1), columns[:, [i]]), (A, R, A)) for i in range(2)]
    whole = "what remains" if _beside(fit) else "the fit"
    x, y = (
        f"{name} ({share:z.1%} of {whole})"
        for name, share in zip(_axis_names(fit, index, "GIPSCAL"), shares, strict=True)
    )
    details = f"{where}: δ = {figure(delta)}, angle {angle:.1f}°{_remainder(fit)}"
    fit_caption(ax, fit, f"Bimension {index + 1}", details, x, y)
    least_gap = 0.06 * np.ptp(both, axis=0).max() if angle < _SHORT_ARC else 0
    apart = np.hypot(*(rows - columns)[named].T) > least_gap
    _label_biplot(ax, fit, scatter, both, apart & receivers)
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
        A = np.asarray(orient(jnp.asarray(A) @ Q, sizes)[0], float)
        delta = float(sizes[index])
        if delta <= 16 * np.finfo(fit.A.dtype).eps * np.abs(R).max():
            raise ValueError(
                f"plot.bimension draws asymmetry, but this fit by {fit.fitter} has none in bimension={index}. "
                "Use plot.loadings."
            )
    points = A[:, 2 * index : 2 * index + 2]
    if fit.model.freedom.inner_products:
        return points, delta, f"δ = {figure(delta)}"
    return np.sqrt(delta) * points, 1.0, f"singular value {figure(delta)}"


def _flow(ax: Axes, fit: Fit) -> None:
    """Say in a corner what runs counter-clockwise. Beside effects that is not the net flow, which may go either way."""
    words = f"{'the remaining asymmetry' if _beside(fit) else 'net flow'} runs counter-clockwise ↺"
    words = wrapped(ax, words, SMALL_FONT)
    ax.text(0.99, 0.01, words, transform=ax.transAxes, ha="right", va="bottom", fontsize=SMALL_FONT, color=GREY)


def _triangle(ax: Axes, corners: np.ndarray, pair: list[str], weight: float, part: str) -> LegendEntry:
    """Shade the triangle of a pair, with an arrow from the one that sends more; return its entry in the legend."""
    skew = weight * float(np.linalg.det(corners))
    if skew < 0:
        corners, pair, skew = corners[::-1], pair[::-1], -skew
    (shade,) = ax.fill(*np.vstack([[0, 0], corners]).T, facecolor=RED + "30", edgecolor=RED + "80", gid="triangle")
    if skew > 0:
        arrow = {"arrowstyle": "-|>", "color": RED, "linewidth": 1.4, "shrinkA": 2, "shrinkB": 2}
        ax.annotate("", tuple(corners[1]), tuple(corners[0]), arrowprops=arrow, gid="direction")
    rule = "2 × area" if weight == 1 else "2δ × area"
    return shade, f"{pair[0]} → {pair[1]}: {part} {figure(skew)} ({rule})"


def bimension(
    fit: Fit,
    bimension: int = 0,
    pair: Objects = None,
    ax: Axes | None = None,
    *,
    slice: Label = None,
    objects: Objects = None,
    groups: Grouping = None,
    ellipses: Bootstrap | None = None,
) -> Axes:
    """Draw a plane in which areas are asymmetries (Gower, 1977).

    The bimension's part of (x_ij - x_ji) / 2 is twice the area of the triangle of i, j and the origin, times δ in
    a GIPSCAL fit. It is positive where j lies counter-clockwise from i. Beside effects or covariates the plane has
    only the asymmetry that those leave, often a small share; `plot.net_flows` draws that of the effects.

    Parameters
    ----------
    fit : Fit
        A GIPSCAL or skew fit is drawn in its own bimensions; one by `dedicom`, `rescal` or `dedicom3` in those of
        its skew part.
    bimension : int
        Counted from zero.
    pair : two labels, optional
        Shades their triangle and shows which of them sends more.
    ax, slice, objects, groups, ellipses
        As for `biplot`.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> ax = jd.plot.bimension(jd.gipscal([[2.0, 1], [-1, 2]], 2, constant=False), pair=(1, 0))
    >>> ax.get_legend().get_texts()[0].get_text()
    '0 → 1: skew part 1 (2δ × area)'
    """
    whole, (fit, index, where) = fit, _one_table(fit, bimension, slice, "bimension")
    ends = [] if pair is None else locate(pair, fit.labels, len(fit.A), "pair")
    if pair is not None and (len(ends) != 2 or ends[0] == ends[1]):
        raise ValueError(f"pair must be two different objects, as in pair=('a', 'b'), but is {pair!r}.")
    points, weight, size = _areas(fit, index)
    named = list(dict.fromkeys([*ends, *_outermost(fit, objects, points)]))
    scatter = Scatter(fit, points, named, groups, ellipses)
    ax = plane(ax, scatter.extent())
    entries = scatter.draw(ax, "objects")
    _flow(ax, fit)
    if ends:
        pair_names = [text(names(fit)[i]) for i in ends]
        part = "remaining skew part" if _beside(fit) else "skew part"
        entries.insert(0, _triangle(ax, points[ends], pair_names, weight, part))
    legend_below(ax, entries)
    k = None if slice is None else slice_index(whole, factors(whole)[1], slice)
    share = skew_share(whole, np.asarray(fit.R, float), k, points, weight)
    x, y = _axis_names(fit, index, "skew")
    x += f" (the plane has {share:z.1%} of the fitted skew part)"
    fit_caption(ax, fit, f"Bimension {index + 1}", f"{where}: {size}{_remainder(fit)}", x, y)
    styles = [{"color": scatter.color(i, INK), "fontweight": "bold" if i in ends else "normal"} for i in named]
    corners = np.vstack([[0, 0], points[ends]])
    outline = np.linspace(corners, np.roll(corners, 1, axis=0), 60 if ends else 0).reshape(-1, 2)
    name_points(ax, points[named], [text(names(fit)[i]) for i in named], styles, np.vstack([points, outline]))
    return ax
