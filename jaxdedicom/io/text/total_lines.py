"""Recognise the lines of a list that hold totals: of all partners, of all slices, or of a category such as sex.

One rule serves all three. A level of a column is a total if, wherever the other columns agree, it is the sum of the
other levels. A name such as "World" lowers the evidence that this takes.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from enum import IntEnum
from functools import cache
from typing import NamedTuple

import numpy as np

from jaxdedicom.data.margins import NAMED_SLACK, is_total, may_be_total
from jaxdedicom.io.reading import Reading, quote
from jaxdedicom.io.text.cells import Column, factorize
from jaxdedicom.io.text.names import year_in
from jaxdedicom.io.text.numerals import as_text
from jaxdedicom.io.text.totals import report_totals

# A total is half of all that its column sums to, or a third where the other end has totals too.
_LEAST_SHARE = 0.3
_ROUNDING = 1e-3
# Fewer sums than these can come out right by chance.
_FEWEST_SUMS = 3
_FEWEST_NAMED_SUMS = 2


class Lines(NamedTuple):
    """The lines of a list, with their objects and slices as positions."""

    sources: np.ndarray
    targets: np.ndarray
    layers: np.ndarray
    values: np.ndarray
    rows: np.ndarray
    """Where each stands in the columns of the file."""

    def without(self, dropped: np.ndarray) -> "Lines":
        """Give the lines that are not marked."""
        return Lines(*(part[~dropped] for part in self)) if dropped.any() else self


class _Evidence(IntEnum):
    NONE = 0
    LARGEST = 1
    """The level is everywhere above the others, as a total is of which some parts are absent or given twice."""
    SUM = 2


def without_totals(
    lines: Lines, labels: list[str], slices: list[str], spare: Mapping[str, Column], reading: Reading, at: np.ndarray
) -> Lines:
    """Count nothing twice, and warn of what is dropped. `spare` has the unused columns, `at` each row's line number."""
    if reading.totals is False:
        return lines
    lines = lines.without(_find_total_objects(lines, labels, reading, at))
    if len(slices) > 1:
        pairs = cache(lambda: _groups(lines.sources, lines.targets))
        totals = find_total_slices(slices, lines.layers, pairs, lines.values, reading)
        lines = lines.without(np.isin(lines.layers, totals))
    if spare and _repeats_pairs(lines):
        for title, column in spare.items():
            lines = lines.without(_find_parts_of_totals(lines, title, column, reading))
    return lines


def find_total_slices(
    names: list[str], layers: np.ndarray, pairs: Callable[[], np.ndarray], values: np.ndarray, reading: Reading
) -> list[int]:
    """Find the slices that are the sum of the others, and warn that they are dropped."""
    totals = []
    for level in _suspects(names, layers, values):
        what = f"the slice {quote(names[level])}"
        if year_in(names[level]) is None:
            evidence = _weigh(layers == level, pairs(), values, names[level])
            if _is_taken_for_total(names[level], evidence, what, reading):
                report_totals(f"the totals in {what}", reading)
                totals.append(level)
    return totals if len(totals) < len(names) else []


def _find_total_objects(lines: Lines, labels: list[str], reading: Reading, at: np.ndarray) -> np.ndarray:
    """Mark the lines whose source or target stands for all objects."""
    named = _named_like_totals(labels)
    dropped = _find_plain_totals(lines, labels, named)
    totals = []
    for level, evidence in _weigh_objects(lines.without(dropped), labels, named).items():
        if _is_taken_for_total(labels[level], evidence, f"the object {quote(labels[level])}", reading):
            totals.append(level)
        elif is_total(labels[level]) and not dropped.any():
            reading.note(f"{quote(labels[level])} was kept as an object. Pass totals=True to drop it.")
    if totals:
        dropped |= np.isin(lines.sources, totals) | np.isin(lines.targets, totals)
    if count := np.count_nonzero(dropped):
        more = f" and {count - 1:,} more" if count > 1 else ""
        whose = f", those of {quote(labels[totals[0]])}" if totals else ""
        report_totals(f"the totals on line {at[lines.rows[dropped.argmax()]]}{more}{whose}", reading)
    return dropped


def _find_plain_totals(lines: Lines, labels: list[str], named: list[int]) -> np.ndarray:
    """Mark the lines that say "Total" and lack the other end, or that together come to the sum of the rest."""
    totals = [level for level in named if is_total(labels[level])]
    if not totals:
        return np.zeros(len(lines.values), bool)
    marked = np.isin(lines.sources, totals) | np.isin(lines.targets, totals)
    rest = lines.values[~marked]
    # Row totals, column totals and the grand total each add up to the sum of the rest.
    if len(rest) >= 2 and np.isclose(np.nansum(lines.values[marked]), np.nansum(rest) * np.arange(1, 4)).any():
        return marked
    empty = np.array([not label for label in labels])
    return marked & (empty[lines.sources] | empty[lines.targets])


def _weigh_objects(lines: Lines, labels: list[str], named: list[int]) -> dict[int, _Evidence]:
    """Give the best evidence on each suspect, as a source or as a target."""
    found: dict[int, _Evidence] = {}
    for own, other in ((lines.targets, lines.sources), (lines.sources, lines.targets)):
        for level in _suspects(labels, own, lines.values, named):
            groups = _groups(lines.layers, other)
            # A total of moves may or may not include those who stay.
            moves = np.where(own == other, 0, lines.values)
            evidence = (_weigh(own == level, groups, values, labels[level]) for values in (lines.values, moves))
            found[level] = max(found.get(level, _Evidence.NONE), *evidence)
    return found


def _find_parts_of_totals(lines: Lines, title: str, column: Column, reading: Reading) -> np.ndarray:
    """Mark the parts of a category's total. The total is what stays, since it is right even if a part is withheld."""
    cells, codes = factorize(column)
    names, codes = as_text(cells), codes[lines.rows]
    for level in _suspects(names, codes, lines.values):
        pairs = _groups(_groups(lines.layers, lines.sources), lines.targets)
        what = f"{quote(names[level])} in column {title}"
        is_level = codes == level
        if _is_taken_for_total(names[level], _weigh(is_level, pairs, lines.values, names[level]), what, reading):
            report_totals(f"the parts of the total {what}, so that nothing counts twice", reading)
            has_total = np.isin(pairs, pairs[is_level & ~np.isnan(lines.values)])
            return np.where(has_total, ~is_level, is_level & np.isin(pairs, pairs[~is_level]))
    return np.zeros(len(codes), bool)


def _named_like_totals(names: Sequence[str]) -> list[int]:
    # Large networks mostly number their objects, and ruling out a final digit is much quicker than the whole test.
    return [level for level, name in enumerate(names) if not name[-1:].isdigit() and may_be_total(name)]


def _suspects(names: list[str], codes: np.ndarray, values: np.ndarray, named: list[int] | None = None) -> Iterator[int]:
    """Give the levels that are worth weighing: those named like a total, and the heaviest if it is heavy enough."""
    named = _named_like_totals(names) if named is None else named
    yield from named
    # Most lists have neither a negative nor a missing value, and a long one is spared the copy.
    sums = np.bincount(codes, values if values.min(initial=0) >= 0 else np.fmax(np.abs(values), 0))
    if np.count_nonzero(sums) > 2 and sums.max() >= _LEAST_SHARE * sums.sum() and sums.argmax() not in named:
        yield int(sums.argmax())


def _groups(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Number the combinations of two codes, with few enough numbers to count by."""
    keys = first.astype(np.int64) * (int(second.max(initial=0)) + 1) + second
    return keys if keys.max(initial=0) < 4 * len(keys) else np.unique(keys, return_inverse=True)[1]


def _repeats_pairs(lines: Lines) -> bool:
    n = 1 + int(max(lines.sources.max(initial=0), lines.targets.max(initial=0)))
    keys = (lines.layers.astype(np.int64) * n + lines.sources) * n + lines.targets
    return not np.diff(np.sort(keys)).all()


def _weigh(is_level: np.ndarray, groups: np.ndarray, values: np.ndarray, name: str) -> _Evidence:
    """Compare the lines of one level with those of the others, within each group that has both."""
    known = ~np.isnan(values)
    own, rest = is_level & known, ~is_level & known
    size = int(groups.max(initial=0)) + 1
    has_parts = np.bincount(groups[rest], minlength=size) > 0
    compared = has_parts & (np.bincount(groups[own], minlength=size) > 0)
    if 2 * np.count_nonzero(compared) <= np.count_nonzero(has_parts):
        return _Evidence.NONE

    def by_group(lines: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.bincount(groups[lines], weights[lines], size)[compared]

    totals, sums = by_group(own, values), by_group(rest, values)
    error, scale = np.abs(totals - sums).sum(), by_group(rest, np.abs(values)).sum()
    # Only a group with several parts tells a total from a copy.
    telling = by_group(rest, values != 0) > 1
    is_named = may_be_total(name)
    if np.count_nonzero(telling) < (_FEWEST_NAMED_SUMS if is_named else _FEWEST_SUMS):
        return _Evidence.NONE
    if not is_named:
        # Among ones and other equal parts, a sum is right too easily.
        parts_differ = np.ptp(values[rest & (values != 0)]) > 0
        return _Evidence.SUM if parts_differ and error <= _ROUNDING * scale else _Evidence.NONE
    if error <= NAMED_SLACK * scale:
        return _Evidence.SUM
    largest = np.full(size, -np.inf)
    np.maximum.at(largest, groups[rest], values[rest])
    return _Evidence.LARGEST if (totals > largest[compared])[telling].all() else _Evidence.NONE


def _is_taken_for_total(name: str, evidence: _Evidence, what: str, reading: Reading) -> bool:
    """Decide on a level, and warn of one that is kept although it looks like a total."""
    if reading.totals:
        return is_total(name) or evidence > _Evidence.NONE
    if evidence is _Evidence.LARGEST:
        reading.warn(
            f"It looks as if {what} is a total, but it is not the sum of the rest, so it counts like any other. "
            "Pass totals=True if it is one, or totals=False to confirm."
        )
    return evidence is _Evidence.SUM
