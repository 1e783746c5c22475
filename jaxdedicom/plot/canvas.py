"""The look that all figures share. Nothing here changes matplotlib's settings."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxdedicom.data.types import Label
from jaxdedicom.results.grid import printable

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.container import Container
else:
    Axes = Any

# Okabe and Ito's palette, without its yellow, which is faint on white.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE, RED = COLORS[:2]
INK, GREY, FAINT = "#222222", "#777777", "#CCCCCC"
SMALL_FONT = 8
_LETTER = 0.54
"""The mean width of a letter, as a share of the font's size."""
_HANDLE = 9
"""The letters whose room a legend's entry takes for its marker and its gaps."""
AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Text properties under which a label such as $5-$10 is not read as mathematics."""


def axes(ax: Axes | None, width: float = 6.0, height: float = 4.0) -> Axes:
    """Return `ax`, or the axes of a new figure of the given size in inches."""
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError("Plots need matplotlib. Install it with: pip install 'jaxdedicom[plot]'") from error
        ax = pyplot.subplots(figsize=(width, height), layout="compressed")[1]
    elif not hasattr(ax, "transData"):
        raise ValueError(f"ax must be one matplotlib Axes, but is of type {type(ax).__name__}.")
    ax.tick_params(labelsize=SMALL_FONT)
    return ax


def text(label: Label) -> str:
    """Return a label on one line."""
    return printable(label, 40)


def figure(value: float) -> str:
    """Return a number to three digits, without an exponent where it is short enough."""
    return (f"{value:,.0f}" if 100 <= abs(value) < 1e7 else f"{value:z.3g}").replace("-", "−")


def _letters(ax: Axes, size: float) -> tuple[int, int]:
    """Return about how many letters of a size fit along the axes and up them, before an equal aspect narrows those."""
    place = ax.get_position(original=True).transformed(ax.figure.transSubfigure)
    # A text may overhang into the margins, but the ticks and their labels take up all of a small figure's.
    along, up = (1.35 * np.array(place.size) * 72 / ax.figure.dpi - 55) / (_LETTER * size)
    return max(int(along), 12), max(int(up), 12)


def wrapped(ax: Axes, words: str, size: float, upright: bool = False) -> str:
    """Break the lines of a text that would be longer than the axes."""
    letters = _letters(ax, size)[upright]
    return "\n".join(textwrap.fill(line, letters, break_on_hyphens=False) for line in words.split("\n"))


def caption(ax: Axes, title: str, x: str = "", y: str = "") -> None:
    """Set the title and the names of the axes, in several lines where the axes are too small for one."""
    ax.set_title(wrapped(ax, title, 10), fontsize=10, **AS_TYPED)
    ax.set_xlabel(wrapped(ax, x, 9), fontsize=9, **AS_TYPED)
    ax.set_ylabel(wrapped(ax, y, 9, upright=True), fontsize=9, **AS_TYPED)


def series(index: int) -> dict[str, Any]:
    """Return the style of one curve among several, which differ in more than colour."""
    return {
        "color": COLORS[index % len(COLORS)],
        "linestyle": ("-", "--", "-.", ":")[index % 4],
        "marker": "os^Dv"[index % 5],
        "markersize": 4.5,
        "linewidth": 1.4,
    }


def legend(ax: Axes, handles: Sequence["Artist | Container"], names: Sequence[str], **options: Any) -> None:
    """Add a legend whose entries are drawn as typed, in no more columns than the axes have room for."""
    entry_length = sum(map(len, names)) / max(len(names), 1) + _HANDLE
    options["ncols"] = max(1, min(options.get("ncols", 1), round(_letters(ax, SMALL_FONT)[0] / entry_length)))
    # Naming the entries afterwards keeps those that begin with an underscore.
    box = ax.legend(handles, ["entry"] * len(handles), fontsize=SMALL_FONT, frameon=False, **options)
    for entry, name in zip(box.get_texts(), names, strict=True):
        entry.set(text=name, **AS_TYPED)


def name_ticks(ax: Axes, side: str, names: Sequence[Label]) -> None:
    """Name the positions 0, 1, ... along "x" or "y"; where they cannot all fit, every second or third."""
    shown = [text(name) for name in names]
    box = ax.get_window_extent()
    points_per_tick = (box.width if side == "x" else box.height) * 72 / ax.figure.dpi / len(shown)
    step = int(5.5 // points_per_tick) + 1
    size = min(SMALL_FONT, 0.9 * points_per_tick * step)
    upright = side == "x" and 0.65 * size * max(map(len, shown)) > points_per_tick * step
    axis = ax.xaxis if side == "x" else ax.yaxis
    axis.set_ticks(range(0, len(shown), step), shown[::step], fontsize=size, rotation=90 if upright else 0, **AS_TYPED)
