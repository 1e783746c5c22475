"""Find the source and the target of an edge list whose names do not plainly say so."""

from collections.abc import Sequence
from itertools import combinations

from jaxdedicom.io.text.names import ROLES, paired_ends, sends_to
from jaxdedicom.io.text.numerals import is_whole
from jaxdedicom.io.text.profile import Columns, Roles


def find_ends(columns: Columns) -> None:
    """Fill in the ends that are still open, or raise with the likeliest choice."""
    settled = columns.ends()
    candidates = [j for j in sorted(columns.free() + settled) if not columns.header or columns.header[j]]
    ends = _named_ends(columns, candidates) or _guess_ends(columns, candidates)
    if ends is None or not set(settled) <= set(ends):
        source, target = _likeliest_ends(columns, candidates)
        raise columns.unsure(
            "it is not clear which columns hold the source and the target", source=source, target=target
        )
    _assign_ends(columns.roles, _sender_first(columns, ends))
    warned = not settled and _warn_of_middle_column(columns, candidates)
    if not (warned or columns.reading.layout or columns.overlap(*ends)):
        example = "columns={'source': 1, 'target': 2}"
        columns.reading.warn(f"No source is also a target. Pass layout='edges' to confirm, or choose as in {example}.")


def _assign_ends(roles: Roles, ends: Sequence[int]) -> None:
    """Give the ends that are still open to those of two columns that have no role, in order."""
    free = [j for j in ends if j not in roles.values()]
    roles.update(zip([role for role in ROLES[:2] if role not in roles], free, strict=False))


def _sender_first(columns: Columns, ends: tuple[int, int]) -> tuple[int, int]:
    """Put two columns in the order that their names give, or else leave them as they stand."""
    i, j = ends
    first, second = columns.name(i), columns.name(j)
    return (j, i) if sends_to(second, first) and not sends_to(first, second) else (i, j)


def _named_ends(columns: Columns, candidates: list[int]) -> tuple[int, int] | None:
    """Find the one pair of names such as iso_o and iso_d above labels, where gdp_o and gdp_d stand above amounts."""
    pairs = [pair for pair in paired_ends(columns.header or ()) if set(pair) <= set(candidates)]
    pairs = [(i, j) for i, j in pairs if columns.overlap(i, j)]
    text = [(i, j) for i, j in pairs if not columns.numeric[i]]
    if not text and sum(not columns.numeric[j] for j in candidates) < 2:
        text = [(i, j) for i, j in pairs if all(map(is_whole, columns.heads[i]))]
    return text[0] if len(text) == 1 else None


def _guess_ends(columns: Columns, candidates: list[int]) -> tuple[int, int] | None:
    """Find the two columns that draw on one set of objects."""
    text = [j for j in candidates if not columns.numeric[j]]
    if len(text) > 2:
        labels = {j: columns.distinct(j) for j in text}
        pairs = [(i, j) for i, j in combinations(text, 2) if labels[i] & labels[j]]
        return pairs[0] if len(pairs) == 1 else None
    if len(text) == 2 and (text == candidates[:2] or columns.overlap(*text)):
        return text[0], text[1]
    if len(candidates) not in (2, 3):
        return None
    i, j = candidates[:2]
    if columns.numeric[i] != columns.numeric[j] and not columns.overlap(i, j):
        return None
    # Each object once, under a name that says nothing of sending: a list of attributes or a running number.
    if columns.header and len(columns.cells[i]) >= 10 and not columns.repeats(i):
        return None
    return i, j


def _likeliest_ends(columns: Columns, candidates: list[int]) -> tuple[int, int]:
    """Give the source and target to suggest: the columns that share most labels, names before numbers."""
    labels = {j: set(columns.sample_along(j)) - {""} for j in candidates[:200]}

    def merit(pair: tuple[int, int]) -> tuple[bool, int, int]:
        i, j = pair
        n_shared = len(labels[i] & labels[j])
        n_numeric = columns.numeric[i] + columns.numeric[j]
        return n_shared > 0, -n_numeric, n_shared

    pairs = [pair for pair in combinations(labels, 2) if set(columns.ends()) <= set(pair)]
    roles = dict(columns.roles)
    _assign_ends(roles, _sender_first(columns, max(pairs, key=merit, default=(0, 1))))
    source = roles.get("source") or 0
    target = roles.get("target")
    return source, 1 if target is None else target


def _warn_of_middle_column(columns: Columns, candidates: list[int]) -> bool:
    """Point out three columns of numbers that look like a subject, a relation and an object."""
    if len(candidates) != 3 or not all(columns.numeric[j] for j in candidates):
        return False
    first, middle, last = (set(columns.sample_along(j)) for j in candidates)
    if 2 * len(middle) > min(len(first), len(last)) or not all(map(is_whole, last)) or first.isdisjoint(last):
        return False
    i, j, k = candidates
    columns.reading.warn(
        f"Column {columns.title(j)} was read as the target, but has few distinct entries between two columns of many. "
        f"Pass {columns.option(source=i, slice=j, target=k)} if it names relations, "
        f"or {columns.option(source=i, target=j, value=k)} to confirm."
    )
    return True
