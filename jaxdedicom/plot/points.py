"""The objects of a plane as points, with their groups and their confidence ellipses."""

from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from jaxdedicom.inference.reports import Bootstrap
from jaxdedicom.plot.canvas import BLUE, FAINT, GREY, Axes, axes, legend
from jaxdedicom.plot.contents import ALL
from jaxdedicom.plot.groups import Grouping, Groups, grouped
from jaxdedicom.results.fit import Fit

if TYPE_CHECKING:
    from matplotlib.artist import Artist

LegendEntry: TypeAlias = tuple["Artist", str]

LEAST_REPLICATES = 10
_FEW_ELLIPSES = 12
_BELOW = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 4.2}
_CIRCLE = np.stack([np.cos(np.linspace(0, 2 * np.pi, 61)), np.sin(np.linspace(0, 2 * np.pi, 61))], 1)


def plane(ax: Axes | None, points: np.ndarray) -> Axes:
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


def dots(ax: Axes, points: np.ndarray, count: int, **style: Any) -> None:
    """Draw some of `count` points, in a size that suits them all."""
    size, alpha = (18, 1) if count <= ALL else (max(3, 18 * (ALL / count) ** 0.4), 0.6)
    ax.scatter(points[:, 0], points[:, 1], s=size, alpha=alpha, zorder=3, rasterized=count > 5000, **style)


def name_points(
    ax: Axes, points: np.ndarray, words: list[str], styles: list[dict[str, str]], markers: np.ndarray
) -> None:
    """Write a name beside each point, clear of the other names and of all the `markers`."""
    from jaxdedicom.plot.labels import PointLabels

    PointLabels(ax, points, words, styles, markers)


def legend_below(ax: Axes, entries: list[LegendEntry]) -> None:
    """Add a legend under a plane, if there are any entries."""
    if entries:
        handles, words = zip(*entries, strict=True)
        legend(ax, handles, words, ncols=int(np.clip(70 // (max(map(len, words)) + 6), 1, 6)), **_BELOW)


def confidence_ellipses(fit: Fit, points: np.ndarray, report: Bootstrap, which: np.ndarray) -> np.ndarray:
    """Return the outline around each of some points that holds the report's share of its replicates."""
    if not isinstance(report, Bootstrap):
        raise ValueError("ellipses must be the report of bootstrap, whose replicates show how loadings vary together.")
    A = report.estimate.get("A", np.zeros((0, 0))).astype(float)
    replicates = report.replicates.get("A", np.zeros(0))
    # A plane's points are linear in the loadings, whatever their axes.
    T = np.linalg.lstsq(A, points)[0] if A.shape == fit.A.shape and report.fit.labels == fit.labels else None
    if T is None or np.abs(A @ T - points).max() > 1e-2 * np.abs(points).max():
        raise ValueError("ellipses is the bootstrap of another fit. Draw report.fit, or a rotation of it.")
    if len(replicates) < LEAST_REPLICATES:
        raise ValueError(
            f"ellipses has only {len(replicates)} converged replicates, and needs at least {LEAST_REPLICATES}."
        )
    errors = (replicates[:, which] - replicates[:, which].mean(0)).swapaxes(0, 1) @ T
    variances, directions = np.linalg.eigh(errors.mT @ errors / len(replicates))
    deviations = np.sqrt(np.maximum(variances, 1e-12 * variances.max(1, keepdims=True) + 1e-300))[:, None]
    radius = np.quantile(np.linalg.norm(errors @ directions / deviations, axis=-1), report.level, axis=1)
    return points[which, None] + (radius[:, None, None] * deviations * _CIRCLE) @ directions.mT


class Scatter:
    """The points of one plane, and the entries that they add to its legend."""

    def __init__(
        self, fit: Fit, points: np.ndarray, named: ArrayLike, groups: Grouping, ellipses: Bootstrap | None
    ) -> None:
        self.points = points
        self.named = np.asarray(named, int)
        self.report = ellipses
        self.groups: Groups | None = None if groups is None else grouped(fit, groups).largest()
        self.outlines = (
            np.empty((0, 1, 2)) if ellipses is None else confidence_ellipses(fit, points, ellipses, self.named)
        )

    def color(self, i: int, default: str = BLUE) -> str:
        """Return an object's colour: that of its group, if there are groups."""
        return default if self.groups is None else self.groups.color(self.groups.codes[i])

    def extent(self) -> np.ndarray:
        """Return all the points that the axes must hold."""
        return np.vstack([self.points, *self.outlines])

    def draw(self, ax: Axes, gid: str) -> list[LegendEntry]:
        """Draw the points and ellipses; return the legend's entries for them."""
        entries: list[LegendEntry] = []
        count, crowded = len(self.points), len(self.outlines) > _FEW_ELLIPSES
        if self.groups is None:
            dots(ax, self.points, count, color=BLUE, linewidths=0, gid=gid)
        else:
            # The objects without a group are drawn first, and so lie beneath the others.
            for code in np.unique(self.groups.codes)[::-1]:
                color, marker = self.groups.color(code), self.groups.marker(code)
                members = self.points[self.groups.codes == code]
                dots(ax, members, count, gid=f"{gid} {code}", linewidths=0, color=color, marker=marker)
                entries.insert(0, (symbol(color, marker), self.groups.name(code)))
        for i, outline in zip(self.named, self.outlines, strict=False):
            # The outlines of many ellipses would be a tangle that hides the points, so those are only a pale wash.
            shade, line = ("12", "00") if crowded else ("14", "90")
            color = self.color(i)
            ax.fill(*outline.T, facecolor=color + shade, edgecolor=color + line, linewidth=0.6, gid="ellipse")
        if self.report is not None:
            entries.append((symbol(GREY, "o", filled=False, size=9), f"{100 * self.report.level:g}% ellipse"))
        return entries


def symbol(color: str, marker: str, filled: bool = True, size: float = 4.5) -> "Artist":
    """Return a marker for a legend."""
    from matplotlib.lines import Line2D

    return Line2D(
        [],
        [],
        color=color,
        marker=marker,
        markersize=size,
        linestyle="",
        fillstyle="full" if filled else "none",
        markeredgewidth=0.8,
    )
