"""R as a directed diagram. Positions are complex numbers."""

import textwrap
from typing import Any

import numpy as np

from jaxdedicom.data.arguments import choice
from jaxdedicom.plot.canvas import AS_TYPED, BLUE, INK, RED, SMALL_FONT, Axes, axes, figure, legend, text
from jaxdedicom.plot.contents import check, fit_caption, names, of_slice
from jaxdedicom.plot.heatmaps import heatmap, label_inches, write_values
from jaxdedicom.results.fit import Fit
from jaxdedicom.results.parameters import dimension_names

_ARROWS, _MOST_NODES = 12, 6
_STEPS = np.linspace(0, 1, 200)


def _stroke(positive: bool) -> dict[str, Any]:
    return {"color": BLUE, "linestyle": "-"} if positive else {"color": RED, "linestyle": (0, (3, 1))}


def _route(start: complex, end: complex, radius: float, bend: complex) -> np.ndarray:
    """Return the path of an arrow between the rims of two nodes, or of a loop on a node's outer side."""
    if start == end:
        path = start + radius * start / abs(start) * (1.25 - 0.8 * np.exp(2j * np.pi * _STEPS))
    else:
        path = start + (end - start) * _STEPS + 4 * bend * _STEPS * (1 - _STEPS)
    return path[(abs(path - start) > 1.02 * radius) & (abs(path - end) > 1.08 * radius)]


def _bend(start: complex, end: complex, rank: int) -> complex:
    """Return how far an arrow's middle lies off the chord: to its right, and inwards to clear crowded nodes."""
    return -1j * (0.11 if rank <= 5 else 0.07) * (end - start) / (abs(end - start) or 1) - 0.1 * (rank > 5) * (
        start + end
    )


def _drawn(R: np.ndarray, precision: float) -> tuple[list[tuple[int, ...]], bool]:
    """Return the cells that get an arrow, largest first, and whether some that matter were left out."""
    sizes, own = np.abs(R), np.eye(len(R), dtype=bool)
    # Loops often dwarf the relations between dimensions, so those are measured against each other.
    least = max(0.01 * sizes[~own].max(initial=0), precision**0.5 * sizes.max())
    cells = sorted((cell for cell in np.ndindex(R.shape) if sizes[cell] > least), key=lambda cell: -sizes[cell])
    omitted = set([cell for cell in cells if not own[cell]][_ARROWS:])
    return [cell for cell in cells if cell not in omitted], bool(omitted)


def _arrow(ax: Axes, path: np.ndarray, value: float, share: float, gid: str) -> None:
    length, style = 0.06 + 0.06 * share, _stroke(value > 0)
    shaft = path[: np.flatnonzero(abs(path - path[-1]) > min(length, abs(path - path[-1]).max() / 2))[-1] + 1]
    ax.plot(shaft.real, shaft.imag, linewidth=0.6 + 4.4 * share, solid_capstyle="butt", gid=gid, **style)
    head = shaft[-1] + (path[-1] - shaft[-1]) * np.array([1, 0.45j - 0.1, -0.45j - 0.1])
    ax.fill(head.real, head.imag, color=style["color"], linewidth=0)


def _spot(paths: list[np.ndarray], index: int, taken: list[complex]) -> complex:
    """Return the point of an arrow that is clearest of other arrows and of the figures already written."""
    path = paths[index]
    spots = path[(len(path) * np.array([0.5, 0.42, 0.58, 0.34, 0.66, 0.26, 0.18])).astype(int)]
    others = np.concatenate([[9.0], *paths[:index], *paths[index + 1 :]])
    lines, figures = (abs(spots[:, None] - np.asarray(x)[None]).min(1) for x in (others, [9.0, *taken]))
    return complex(spots[np.argmax(np.minimum(lines, 0.12) + 3 * np.minimum(figures, 0.26))])


def _members(fit: Fit, column: np.ndarray, most: int) -> str:
    """Name the objects with the largest loadings, marking the negative ones."""
    leading = [i for i in np.argsort(-np.abs(column), kind="stable")[:most] if column[i]]
    return "\n".join(text(names(fit)[i]) + (" (−)" if column[i] < 0 else "") for i in leading)


def _write(ax: Axes, at: complex, words: str, **style: Any) -> None:
    style = {"ha": "center", "va": "center", "fontsize": SMALL_FONT, **AS_TYPED, **style}
    ax.text(at.real, at.imag, words, **style)


def _as_heatmap(fit: Fit, R: np.ndarray, where: str, ax: Axes | None) -> Axes:
    """Draw R as a coloured table. A dimension without a name of its own has its leading object beside its number."""

    def titles(side: str) -> list[str]:
        leaders = (_members(fit, column, 1) for column in np.asarray(getattr(fit.model, side)).T)
        return list(fit.dimensions or map("{}: {}".format, dimension_names(fit), leaders))

    rows, columns = titles(fit.model.loadings[0]), titles(fit.model.loadings[-1])
    side = float(np.clip(0.42 * len(R), 3, 7)) + label_inches(rows)
    ax = axes(ax, side + 1.6, side + 0.8)
    ax.set_box_aspect(1)
    write_values(ax, R, heatmap(ax, R, rows, columns, "relation"))
    fit_caption(ax, fit, "Relations between dimensions", where, "to (column of R)", "from (row of R)")
    return ax


def relations(fit: Fit, slice: Any = None, ax: Axes | None = None, *, style: str = "auto") -> Axes:
    """Draw R as arrows between the dimensions, each named with the objects that load most on it.

    An arrow's width grows with the size of its entry, and a negative one is dashed. Of the arrows between
    dimensions, at most the 12 largest are drawn, and none under 1% of the largest.

    Parameters
    ----------
    fit : Fit
        Of any model. In a dual-domain fit the arrows run from the dimensions of A to those of B.
    slice : slice name, optional
        Draws R_k of a `rescal` fit, or D_k R D_k of a `dedicom3` fit. By default: the mean of the R_k, or R.
    ax : matplotlib Axes, optional
    style : {"auto", "arrows", "heatmap"}
        By default R is a heat map above rank 6, where arrows would crowd.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> jd.plot.relations(jd.dedicom([[1.0, 2], [-1, 4]], 2)).get_title()
    'Relations between dimensions'
    """
    check(fit, "relations")
    R, where = (np.asarray(fit.R, float), "") if slice is None and fit.R.ndim == 2 else of_slice(fit, slice)
    style = choice(style, "style", ("auto", "arrows", "heatmap"))
    as_heatmap = style == "heatmap" or (style == "auto" and len(R) > _MOST_NODES)
    return (_as_heatmap if as_heatmap else _as_arrows)(fit, R, where, ax)


def _as_arrows(fit: Fit, R: np.ndarray, where: str, ax: Axes | None) -> Axes:
    rank, sides = len(R), fit.model.loadings
    A = np.hstack([np.asarray(getattr(fit.model, side), float) for side in sides])
    dual = len(sides) > 1
    if dual:
        heights = 1j * np.linspace(1, -1, rank) * min(0.35 * (rank - 1), 1.3)
        nodes, radius = np.concatenate([heights - 0.9, heights + 0.9]), min(0.19, 1.1 / rank)
    else:
        nodes, radius = np.exp(1j * np.pi * (1 - (rank > 2) / rank - 2 * np.arange(rank) / rank)), min(0.19, 1.3 / rank)
    top = np.abs(R).max()
    power = 3 * int(np.log10(top) // 3) if top >= 1e4 or 0 < top < 0.01 else 0
    drawn, cut = _drawn(R, float(np.finfo(fit.A.dtype).eps))
    ends = [(nodes[i], nodes[j + rank * dual]) for i, j in drawn]
    paths = [_route(start, end, radius, 0 if dual else _bend(start, end, rank)) for start, end in ends]
    height = 0.45 if rank <= 2 and not dual else np.abs(nodes.imag).max() + (0.3 if dual else 0.85)
    ax = axes(ax, 6.4, 2.9 * height + 0.8)
    taken: list[complex] = list(nodes)
    for index, ((i, j), path) in enumerate(zip(drawn, paths, strict=True)):
        _arrow(ax, path, R[i, j], abs(R[i, j]) / top, f"{i}->{j}")
        taken.append(path[len(path) // 2] if i == j and not dual else _spot(paths, index, taken))
        box = {"facecolor": "white", "edgecolor": "none", "boxstyle": "round,pad=0.15"}
        _write(ax, taken[-1], figure(R[i, j] / 10.0**power), color=INK, bbox=box, fontsize=7.5)
    titles = [f"{side}{i + 1}" for side in sides for i in range(rank)] if dual else [f"dim{i + 1}" for i in range(rank)]
    for index, (node, title, column) in enumerate(zip(nodes, titles, A.T, strict=True)):
        rim = node + radius * np.exp(2j * np.pi * _STEPS)
        ax.fill(rim.real, rim.imag, facecolor="#F2F2F2", edgecolor=INK, linewidth=0.8, zorder=2.5, gid=title)
        name = (
            text(fit.dimensions[index % rank]) if fit.dimensions else title if rank <= 8 else title.removeprefix("dim")
        )
        # A name may be wider than its node, so it has a ground of its own.
        ground = {"facecolor": "#F2F2F2", "edgecolor": "none", "boxstyle": "round,pad=0.1"}
        _write(ax, node, "\n".join(textwrap.wrap(name, 11, break_long_words=False)), fontweight="bold", bbox=ground)
        outward = np.sign(node.real) if dual else node / abs(node)
        side = int(outward.real > 0.3) - int(outward.real < -0.3)
        reach = radius * 1.3 if dual else radius * 2.05 + 0.09 + 0.12 * abs(outward.real)
        above = "center" if abs(outward.imag) < 0.6 else "bottom" if outward.imag > 0 else "top"
        members = _members(fit, column, 3 if rank <= 8 else 1)
        _write(ax, node + reach * outward, members, ha=("center", "left", "right")[side], va=above, color=INK)
    ax.set(xlim=(-2.2, 2.2), ylim=(-height, height), aspect="equal")
    ax.set_axis_off()
    signs = sorted({bool(R[cell] > 0) for cell in drawn}, reverse=True)
    if False in signs:
        handles = [ax.plot([], [], **_stroke(sign))[0] for sign in signs]
        words = ["positive" if sign else "negative" for sign in signs]
        legend(ax, handles, words, ncols=2, loc="upper center", bbox_to_anchor=(0.5, 0.02))
    notes = (f" (the {_ARROWS} largest)" if cut else "") + (f", in units of {10.0**power:,g}" if power else "")
    fit_caption(ax, fit, "Relations between dimensions", where + notes)
    return ax
