"""Labels beside points, placed at each drawing so that they suit the final size and zoom."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.collections import LineCollection

from jaxdedicom.plot.canvas import AS_TYPED, GREY, SMALL_FONT

_TURNS = np.radians([0, 180, 90, 270, 45, 135, 315, 225, 22, 158, 338, 202, 68, 112, 292, 248])
_GAPS = np.array([4.8, 9, 15, 22, 32, 44])
"""Distances in points from a marker to its label. All but the nearest get a line."""
_DIRECTION = np.tile(np.stack([np.cos(_TURNS), np.sin(_TURNS)], axis=1), (len(_GAPS), 1))
_GAP = np.repeat(_GAPS, len(_TURNS))[:, None]
_MARKER = 2.5


def _hits(centres: np.ndarray, half: np.ndarray, others: np.ndarray, other_half: np.ndarray | float) -> np.ndarray:
    """Tell which of the boxes around `centres` overlap which of those around `others`."""
    return (np.abs(centres[:, None] - others[None]) < half + other_half).all(-1)


def arrange(anchors: np.ndarray, sizes: np.ndarray, markers: np.ndarray, frame: np.ndarray) -> np.ndarray:
    """Give each label in turn the nearest free place; return its row of `_GAP` and `_DIRECTION`, or -1 for none."""
    places = np.full(len(anchors), -1)
    taken, extents, lines = np.empty((0, 2)), np.empty((0, 2)), np.empty((0, 2))
    along = np.linspace(0.2, 1, 9)[:, None, None] * (_GAP * _DIRECTION)[None]
    for i, (anchor, half) in enumerate(zip(anchors, sizes / 2, strict=True)):
        if ((anchor < frame[0]) | (anchor > frame[1])).any():
            continue
        centres, paths = anchor + _offsets(half), anchor + along
        free = ((centres - half >= frame[0]) & (centres + half <= frame[1])).all(1)
        free &= ~_hits(centres, half + np.array([2.5, 0.3]), taken, extents).any(1)
        free &= ~_hits(centres, half, anchors, _MARKER).any(1)
        crossed = _hits(paths.reshape(-1, 2), np.zeros(2), taken, extents).any(1).reshape(len(paths), -1).any(0)
        free &= ~crossed | (_GAP[:, 0] == _GAPS[0])
        free &= ~_hits(centres, half, lines, 0).any(1)
        if not free.any():
            continue
        near = markers[(np.abs(markers - anchor) < 2 * half + _GAPS[-1]).all(1)]
        covered = _hits(centres, half, near[:: len(near) // 500 + 1], _MARKER).sum(1)
        # A label without a line must not seem to belong to a neighbour.
        rivals = _hits(centres, half + 2, anchors[(anchors != anchor).any(1)], _MARKER).any(1)
        cost = _GAP[:, 0] + 12 * np.minimum(covered, 3) + 7 * rivals
        places[i] = best = np.argmin(np.where(free, cost, np.inf))
        taken, extents = np.vstack([taken, centres[best]]), np.vstack([extents, half])
        lines = np.vstack([lines, paths[:, best]]) if best >= len(_TURNS) else lines
    return places


def _offsets(half: np.ndarray) -> np.ndarray:
    """Return the centre of a label at each place, relative to its marker."""
    return _GAP * _DIRECTION + half * np.clip(2 * _DIRECTION, -1, 1)


class PointLabels(Artist):
    """Names for points, the most important first. One that finds no room is hidden."""

    zorder = 0  # Drawn first, so that the texts are in place when their turn comes.

    def __init__(
        self, ax: Axes, points: np.ndarray, names: Sequence[str], styles: Sequence[dict[str, Any]], markers: np.ndarray
    ) -> None:
        super().__init__()
        self.ax, self.points, self.markers = ax, points, markers
        common: dict[str, Any] = {
            "textcoords": "offset points",
            "ha": "center",
            "va": "center",
            "fontsize": SMALL_FONT,
            "zorder": 5,
        }
        common |= {"in_layout": False, **AS_TYPED}
        self.texts = [
            ax.annotate(name, tuple(point), (0, 0), **(common | style))
            for name, point, style in zip(names, points, styles, strict=True)
        ]
        self.leaders = LineCollection([], colors=GREY, linewidths=0.4, zorder=2)
        ax.add_collection(self.leaders, autolim=False)
        self.set_in_layout(False)
        ax.add_artist(self)
        ax.apply_aspect()
        self._place(None)

    def draw(self, renderer: RendererBase) -> None:
        self._place(renderer)

    def _place(self, renderer: RendererBase | None) -> None:
        if not self.texts:
            return
        scale = 72 / self.ax.figure.dpi
        transform = self.ax.transData
        for label in self.texts:
            label.set(visible=True, annotation_clip=False)
        sizes = scale * np.array([label.get_window_extent(renderer).size for label in self.texts])
        anchors, markers = (scale * transform.transform(x) for x in (self.points, self.markers))
        places = arrange(anchors, sizes, markers, scale * self.ax.bbox.get_points())
        for label, place, size in zip(self.texts, places, sizes, strict=True):
            label.set(visible=bool(place >= 0), position=tuple(_offsets(size / 2)[place]))
        far = places >= len(_TURNS)
        ends = transform.inverted().transform((anchors + (_GAP * _DIRECTION)[places]) / scale)
        self.leaders.set_segments(list(np.stack([self.points, ends], axis=1)[far]))
