"""Matching objects by label."""

from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from jaxdedicom.data.messages import about, listing
from jaxdedicom.data.types import Label, Labels


def distinct(labels: Iterable[Label], what: str) -> Labels:
    """Return the labels as a tuple; raise where one is repeated."""
    labels = tuple(labels)
    if len(set(labels)) < len(labels):
        repeated = [name for name, count in Counter(labels).items() if count > 1]
        raise ValueError(about(what, f"repeats the label {listing(repeated)}. Give each object a label of its own."))
    return labels


def find(wanted: Iterable[Label], labels: Sequence[Label]) -> list[int | None]:
    """Return where each wanted label stands, or None. The number 7 matches the text '7' if nothing else does."""
    exact = {name: i for i, name in enumerate(labels)}
    wanted = list(wanted)
    if all(name in exact for name in wanted):
        return [exact[name] for name in wanted]
    text = {str(name): i for i, name in enumerate(labels)}
    return [exact.get(name, text.get(str(name))) for name in wanted]


def unmatched(wanted: Sequence[Label], labels: Sequence[Label]) -> list[Label]:
    """Return the wanted labels that `find` does not find."""
    return [name for name, i in zip(wanted, find(wanted, labels), strict=True) if i is None]


def positions(wanted: Iterable[Label], labels: Sequence[Label], what: str, where: str = "the table") -> list[int]:
    """Return where each wanted label stands; raise where one is absent."""
    wanted = list(wanted)
    places = find(wanted, labels)
    absent = [name for name, i in zip(wanted, places, strict=True) if i is None]
    if absent:
        raise ValueError(
            about(what, f"has the label {listing(absent)}, which {where} lacks. Use the labels of {where}.")
        )
    return [i for i in places if i is not None]


def is_range_index(axis: object) -> bool:
    """Say whether an axis is the kind that pandas numbers by itself, without importing pandas."""
    return type(axis).__name__ == "RangeIndex"


def _picked(names: Labels | None, at: np.ndarray) -> list[Label]:
    """Return the labels at some positions, or the positions where there are no labels."""
    if names is None:
        return at.tolist()
    return [names[i] for i in at.tolist()]


def cell_names(
    labels: Labels | None, slices: Labels | None, stacked: bool, k: np.ndarray, i: np.ndarray, j: np.ndarray
) -> dict[str, list[Label]]:
    """Return the columns that name some cells of a table."""
    ends = {"source": _picked(labels, i), "target": _picked(labels, j)}
    return {"slice": _picked(slices, k)} | ends if stacked else ends


def row_axes(labels: Labels | None, slices: Labels | None, shape: tuple[int, ...]) -> dict[str, Sequence[Label]]:
    """Return the names along all but the last axis of a table or a stack."""
    sources: dict[str, Sequence[Label]] = {"source": labels or range(shape[-1])}
    return {"slice": slices or range(shape[0]), **sources} if len(shape) == 3 else sources
