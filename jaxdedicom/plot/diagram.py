"""R as a directed diagram. Positions are complex numbers."""

import textwrap
from typing import Any

import numpy as np

from jaxdedicom.analysis.poles import has_two_poles
from jaxdedicom.data.arguments import choice
from jaxdedicom.data.types import Label
from jaxdedicom.plot.canvas import AS_TYPED, BLUE, INK, RED, SMALL_FONT, Axes, axes, figure, legend, text
from jaxdedicom.plot.contents import check, fit_caption, names, of_slice
from jaxdedicom.plot.heatmaps import heatmap, label_inches, write_values
from jaxdedicom.results.fit import Fit
from jaxdedicom.results.parameters import dimension_names

_ARROWS, _MOST_NODES = 12, 6
_STEPS = np.linspace(0, 1, 200)
_CIRCLE = np.exp(2j * np.pi * _STEPS)
_NODE_COLOR = "#F2F2F2"
_MOST_IN_FULL = 8
"""Above this rank the nodes are too small and too close for a full title and three members each."""


def _stroke(positive: bool) -> dict[str, Any]:
    return {"color": BLUE, "linestyle": "-"} if positive else {"color": RED, "linestyle": (0, (3, 1))}


def _route(start: complex, end: complex, radius: float, bend: complex) -> np.ndarray:
    """Return the path of an arrow between the rims of two nodes, or of a loop on a node's outer side."""
    if start == end:
        outward = radius * start / abs(start)
        path = start + outward * (1.25 - 0.8 * _CIRCLE)
    else:
        path = start + (end - start) * _STEPS + 4 * bend * _STEPS * (1 - _STEPS)
    past_start = abs(path - start) > 1.02 * radius
    before_end = abs(path - end) > 1.08 * radius
    return path[past_start & before_end]


def _bend(start: complex, end: complex, rank: int) -> complex:
    """Return how far an arrow's middle lies off the chord: to its right, and inwards to clear crowded nodes."""
    sideways, inwards = (0.11, 0.0) if rank <= 5 else (0.07, 0.1)
    chord = end - start
    return -1j * sideways * chord / (abs(chord) or 1) - inwards * (start + end)


def _drawn(R: np.ndarray, precision: float) -> tuple[list[tuple[int, ...]], bool]:
    """Return the cells that get an arrow, largest first, and whether some that matter were left out."""
    sizes = np.abs(R)
    is_loop = np.eye(len(R), dtype=bool)
    # Loops often dwarf the relations between dimensions, so those are measured against each other.
    least = max(0.01 * sizes[~is_loop].max(initial=0), precision**0.5 * sizes.max())
    cells = [cell for cell in np.ndindex(R.shape) if sizes[cell] > least]
    cells.sort(key=lambda cell: -sizes[cell])
    between = [cell for cell in cells if not is_loop[cell]]
    omitted = set(between[_ARROWS:])
    return [cell for cell in cells if cell not in omitted], bool(omitted)


def _arrow(ax: Axes, path: np.ndarray, value: float, share: float, gid: str) -> None:
    style = _stroke(value > 0)
    to_tip = abs(path - path[-1])
    head_length = min(0.06 + 0.06 * share, to_tip.max() / 2)
    shaft = path[: np.flatnonzero(to_tip > head_length)[-1] + 1]
    ax.plot(shaft.real, shaft.imag, linewidth=0.6 + 4.4 * share, solid_capstyle="butt", gid=gid, **style)
    head = shaft[-1] + (path[-1] - shaft[-1]) * np.array([1, 0.45j - 0.1, -0.45j - 0.1])
    ax.fill(head.real, head.imag, color=style["color"], linewidth=0)


def _clearance(spots: np.ndarray, obstacles: np.ndarray) -> np.ndarray:
    """Return each spot's distance from the nearest obstacle. A point far outside the figure stands in for none."""
    return abs(spots[:, None] - np.append(9.0, obstacles)[None]).min(1)


def _spot(paths: list[np.ndarray], index: int, taken: list[complex]) -> complex:
    """Return the point of an arrow that is clearest of other arrows and of the figures already written."""
    path = paths[index]
    spots = path[(len(path) * np.array([0.5, 0.42, 0.58, 0.34, 0.66, 0.26, 0.18])).astype(int)]
    others = np.concatenate([[], *paths[:index], *paths[index + 1 :]])
    lines, figures = _clearance(spots, others), _clearance(spots, np.array(taken))
    return complex(spots[np.argmax(np.minimum(lines, 0.12) + 3 * np.minimum(figures, 0.26))])


def _members(fit: Fit, column: np.ndarray, most: int) -> str:
    """Name the objects with the largest loadings, marking the negative ones; of two poles, those at each."""
    order = np.argsort(-np.abs(column), kind="stable")
    if has_two_poles(fit, column[:, None])[0]:
        each = (most + 1) // 2
        marked = [(i, "(+)") for i in order[column[order] > 0][:each]]
        marked += [(i, "(−)") for i in order[column[order] < 0][:each]]
    else:
        marked = [(i, "(−)" if column[i] < 0 else "") for i in order[:most] if column[i]]
    return "\n".join(f"{text(names(fit)[i])} {sign}".rstrip() for i, sign in marked)


def _write(ax: Axes, at: complex, words: str, **style: Any) -> None:
    style = {"ha": "center", "va": "center", "fontsize": SMALL_FONT, **AS_TYPED, **style}
    ax.text(at.real, at.imag, words, **style)


def _as_heatmap(fit: Fit, R: np.ndarray, where: str, ax: Axes | None) -> Axes:
    """Draw R as a coloured table. A dimension without a name of its own has its leading object beside its number."""

    def titles(side: str) -> list[str]:
        leaders = (_members(fit, column, 1).replace("\n", ", ") for column in np.asarray(getattr(fit.model, side)).T)
        return list(fit.dimensions or map("{}: {}".format, dimension_names(fit), leaders))

    rows, columns = titles(fit.model.loadings[0]), titles(fit.model.loadings[-1])
    side = float(np.clip(0.42 * len(R), 3, 7)) + label_inches(rows)
    ax = axes(ax, side + 1.6, side + 0.8)
    ax.set_box_aspect(1)
    write_values(ax, R, heatmap(ax, R, rows, columns, "relation"))
    fit_caption(ax, fit, "Relations between dimensions", where, "to (column of R)", "from (row of R)")
    return ax


def relations(fit: Fit, slice: Label = None, ax: Axes | None = None, *, style: str = "auto") -> Axes:
    """Draw R as arrows between the dimensions, each named with the objects that load most on it.

    An arrow's width grows with the size of its entry, and a negative one is dashed. Of the arrows between
    dimensions, at most the 12 largest are drawn, and none under 1% of the largest. A centred dimension has two poles,
    (+) and (−). A positive arrow then joins like poles, and a negative one opposite poles.

    Parameters
    ----------
    fit : Fit
        Of any model. In a dual-domain fit the arrows run from the dimensions of A to those of B.
    slice : slice name, optional
        Draws R_k of a `rescal` fit, or D_k R D_k of a `dedicom3` fit. By default: R, or the mean of free R_k.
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


def _layout(rank: int, dual: bool) -> tuple[np.ndarray, float, float]:
    """Return the nodes, their radius and half the figure's height. They form a ring, or for two domains two columns."""
    if dual:
        heights = 1j * np.linspace(1, -1, rank) * min(0.35 * (rank - 1), 1.3)
        nodes = np.concatenate([heights - 0.9, heights + 0.9])
        return nodes, min(0.19, 1.1 / rank), np.abs(nodes.imag).max() + 0.3
    # Angles are in half turns, and run clockwise from the left.
    first = 1 - 1 / rank if rank > 2 else 1
    angles = first - 2 * np.arange(rank) / rank
    nodes = np.exp(1j * np.pi * angles)
    height = np.abs(nodes.imag).max() + 0.85 if rank > 2 else 0.45
    return nodes, min(0.19, 1.3 / rank), height


def _unit_power(largest: float) -> int:
    """Return the power of ten, a multiple of three, in whose units the relations are short to write."""
    if largest >= 1e4 or 0 < largest < 0.01:
        return 3 * int(np.log10(largest) // 3)
    return 0


def _node(ax: Axes, centre: complex, radius: float, name: str, gid: str) -> None:
    """Draw a dimension as a disc with its name."""
    rim = centre + radius * _CIRCLE
    ax.fill(rim.real, rim.imag, facecolor=_NODE_COLOR, edgecolor=INK, linewidth=0.8, zorder=2.5, gid=gid)
    # A name may be wider than its node, so it has a ground of its own.
    ground = {"facecolor": _NODE_COLOR, "edgecolor": "none", "boxstyle": "round,pad=0.1"}
    _write(ax, centre, "\n".join(textwrap.wrap(name, 11, break_long_words=False)), fontweight="bold", bbox=ground)


def _alignment(outward: complex) -> dict[str, str]:
    """Return the alignment with which a text grows away from its node, in this direction."""
    horizontal = vertical = "center"
    if abs(outward.real) > 0.3:
        horizontal = "left" if outward.real > 0 else "right"
    if abs(outward.imag) >= 0.6:
        vertical = "bottom" if outward.imag > 0 else "top"
    return {"ha": horizontal, "va": vertical}


def _draw_nodes(ax: Axes, fit: Fit, nodes: np.ndarray, radius: float) -> None:
    """Draw the dimensions, each with its leading objects on its outer side."""
    rank, sides = fit.A.shape[1], fit.model.loadings
    dual = len(sides) > 1
    A = np.hstack([np.asarray(getattr(fit.model, side), float) for side in sides])
    prefixes = sides if dual else ["dim"]
    titles = [f"{prefix}{i + 1}" for prefix in prefixes for i in range(rank)]
    in_full = rank <= _MOST_IN_FULL
    for index, (node, title, column) in enumerate(zip(nodes, titles, A.T, strict=True)):
        name = title if in_full else title.removeprefix("dim")
        if fit.dimensions:
            name = text(fit.dimensions[index % rank])
        _node(ax, node, radius, name, title)
        outward = np.sign(node.real) if dual else node / abs(node)
        reach = radius * 1.3 if dual else radius * 2.05 + 0.09 + 0.12 * abs(outward.real)
        members = _members(fit, column, 3 if in_full else 1)
        _write(ax, node + reach * outward, members, **_alignment(outward), color=INK)


def _as_arrows(fit: Fit, R: np.ndarray, where: str, ax: Axes | None) -> Axes:
    rank = len(R)
    dual = len(fit.model.loadings) > 1
    nodes, radius, height = _layout(rank, dual)
    top = np.abs(R).max()
    power = _unit_power(top)
    drawn, cut = _drawn(R, float(np.finfo(fit.A.dtype).eps))
    targets = nodes[rank:] if dual else nodes
    ends = [(nodes[i], targets[j]) for i, j in drawn]
    paths = [_route(start, end, radius, 0 if dual else _bend(start, end, rank)) for start, end in ends]
    ax = axes(ax, 6.4, 2.9 * height + 0.8)
    taken: list[complex] = list(nodes)
    for index, ((i, j), path) in enumerate(zip(drawn, paths, strict=True)):
        _arrow(ax, path, R[i, j], abs(R[i, j]) / top, f"{i}->{j}")
        is_loop = i == j and not dual
        spot = path[len(path) // 2] if is_loop else _spot(paths, index, taken)
        taken.append(spot)
        box = {"facecolor": "white", "edgecolor": "none", "boxstyle": "round,pad=0.15"}
        _write(ax, spot, figure(R[i, j] / 10.0**power), color=INK, bbox=box, fontsize=7.5)
    _draw_nodes(ax, fit, nodes, radius)
    ax.set(xlim=(-2.2, 2.2), ylim=(-height, height), aspect="equal")
    ax.set_axis_off()
    signs = sorted({bool(R[cell] > 0) for cell in drawn}, reverse=True)
    if False in signs:
        handles = [ax.plot([], [], **_stroke(sign))[0] for sign in signs]
        words = ["positive" if sign else "negative" for sign in signs]
        legend(ax, handles, words, ncols=2, loc="upper center", bbox_to_anchor=(0.5, 0.02))
    details = where
    if cut:
        details += f" (the {_ARROWS} largest)"
    if power:
        details += f", in units of {10.0**power:,g}"
    if has_two_poles(fit, np.asarray(fit.model.loading_matrix(), float)).any():
        details += "\na positive arrow joins like poles, and a negative one (+) with (−)"
    fit_caption(ax, fit, "Relations between dimensions", details)
    return ax
