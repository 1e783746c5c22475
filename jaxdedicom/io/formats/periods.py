"""Turn edges whose attributes change over time, as GEXF allows, into an edge for each time."""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

from jaxdedicom.data.graphs import Edge
from jaxdedicom.io.limits import check_unpacked

PERIOD = "jaxdedicom_period"
"""The attribute that names an edge's time, once there is an edge for each."""
LIFE = "jaxdedicom_life"
"""The attribute that lists the spells in which an edge exists, if it does not always."""
_OPEN_START = "at first"
_EDGE_BYTES = 100

_Moment = tuple[float, str]


class Spell(NamedTuple):
    """A span of time as the file writes it, with '' for an end that is not given."""

    start: str
    end: str
    excludes_end: bool = False

    def covers(self, moment: _Moment) -> bool:
        """Tell whether a moment lies in the span."""
        if moment < _moment(self.start):
            return False
        return not self.end or moment < _moment(self.end) or (moment == _moment(self.end) and not self.excludes_end)


class History(list[tuple[Spell, object]]):
    """The values of one attribute of one edge, each with the spell in which it holds."""

    def at(self, moment: _Moment) -> object:
        """Give the value at a moment, or None. Where one spell ends as the next begins, the next one counts."""
        holding = [(spell, value) for spell, value in self if spell.covers(moment)]
        _, value = max(holding, key=lambda item: _moment(item[0].start), default=(None, None))
        return value

    def last(self) -> object:
        """Give the value that the file lists last."""
        _, value = self[-1]
        return value


def _moment(time: str) -> _Moment:
    """Give what sorts a time: a number by its size, and a date by its text, which is in ISO's order."""
    if not time:
        return -math.inf, ""
    try:
        return float(time), ""
    except ValueError:
        return 0, time


def at_each_time(edges: Sequence[Edge], weight: Hashable, size: int) -> list[Edge]:
    """Give the edges as they stand at each time at which a weight or an edge begins. The file has `size` bytes."""
    starts = {}
    for *_, attributes in edges:
        has_history = isinstance(attributes.get(weight), History)
        spells = [spell for spell, _ in attributes[weight]] if has_history else attributes.get(LIFE, ())
        starts.update({_moment(spell.start): spell.start for spell in spells})
    check_unpacked(_EDGE_BYTES * len(starts) * len(edges), size, "Save a list with a line for each edge and time.")
    timed = []
    for moment in sorted(starts):
        for source, target, attributes in edges:
            now = {name: x.at(moment) if isinstance(x, History) else x for name, x in attributes.items()}
            exists = LIFE not in attributes or any(spell.covers(moment) for spell in attributes[LIFE])
            if exists and now.get(weight, 1) is not None:
                timed.append((source, target, now | {PERIOD: starts[moment] or _OPEN_START}))
    return timed


def latest(attributes: dict) -> dict:
    """Give an edge's attributes without their times, each with its last value."""
    return {name: x.last() if isinstance(x, History) else x for name, x in attributes.items() if name != LIFE}
