"""Objects in groups of the user's own."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxdedicom.data.conversion import is_frame
from jaxdedicom.data.factor import sorted_levels
from jaxdedicom.data.labels import distinct, find, is_range_index
from jaxdedicom.data.types import Label
from jaxdedicom.plot.canvas import COLORS, text
from jaxdedicom.plot.contents import names
from jaxdedicom.results.fit import Fit

Grouping: TypeAlias = Iterable[Label] | None
"""A dict or Series from labels to groups, or a group for each object in turn."""

_MARKERS = "os"
_MOST = 2 * len(COLORS)


class Groups(NamedTuple):
    """The groups in order, and each object's number; the last is for those without any."""

    names: list[str]
    codes: np.ndarray

    def largest(self) -> "Groups":
        """Keep as many groups as can be told apart in a legend, and put the smallest together."""
        if len(self.names) <= _MOST:
            return self
        sizes = np.bincount(self.codes, minlength=len(self.names) + 1)[:-1]
        kept = np.sort(np.argsort(-sizes, kind="stable")[:_MOST])
        codes = np.full(len(self.names) + 1, _MOST)
        codes[kept] = np.arange(_MOST)
        return Groups([self.names[i] for i in kept], codes[self.codes])

    def name(self, code: int) -> str:
        return self.names[code] if code < len(self.names) else "others"

    def color(self, code: int) -> str:
        return COLORS[code % len(COLORS)] if code < len(self.names) else "#999999"

    def marker(self, code: int) -> str:
        return _MARKERS[code // len(COLORS) if code < len(self.names) else 0]


def _is_missing(group: object) -> bool:
    return group is None or str(group) == "<NA>" or group != group


def grouped(fit: Fit, groups: Any) -> Groups:
    """Read `groups`: a dict or Series from labels to groups, or a group for each object in turn."""
    objects = names(fit)
    labelled = hasattr(groups, "iloc") and (not is_range_index(groups.index) or None not in find(objects, groups.index))
    if is_frame(groups) or isinstance(groups, str) or not hasattr(groups, "__len__"):
        raise ValueError("groups must be a dict or a Series from labels to groups, or list a group for each object.")
    if labelled or isinstance(groups, Mapping):
        keys, listed = zip(*groups.items(), strict=True) if len(groups) else ((), ())
        places = find(objects, distinct(keys, "groups"))
        of_objects = [None if i is None else listed[i] for i in places]
    else:
        of_objects = groups.tolist() if hasattr(groups, "tolist") else list(groups)
    if len(of_objects) != len(objects):
        raise ValueError(
            f"groups must have one entry for each of the {len(objects)} objects, but has {len(of_objects)}."
        )
    used = {group for group in of_objects if not _is_missing(group)}
    if not used:
        raise ValueError("groups has a group for none of the fit's objects. Use their labels as its keys.")
    # A categorical Series has an order of its own.
    in_order = getattr(getattr(groups, "cat", None), "categories", sorted_levels(used))
    number = {group: i for i, group in enumerate(group for group in in_order if group in used)}
    codes = [len(number) if _is_missing(group) else number[group] for group in of_objects]
    return Groups([text(group) for group in number], np.array(codes))
