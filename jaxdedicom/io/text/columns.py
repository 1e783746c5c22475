"""Decide which columns of an edge list hold the source, the target, the value and the slice."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from jaxdedicom.io.reading import Reading, fault, quote, quote_all
from jaxdedicom.io.text.cells import Column, as_list, factorize
from jaxdedicom.io.text.layout import mostly_values
from jaxdedicom.io.text.names import ROLES, named, rules_out_amounts, suggests_amounts, suggests_ordinals
from jaxdedicom.io.text.numerals import Formula, cell_text, is_whole

_SAMPLE = 1000
_AMOUNT = re.compile(r"[^\w\s]? ?\d[\d.,]* ?[^\d\s]{0,3}")
_SCORE = re.compile(r"\d{1,3} ?[-–] ?\d{1,3}")

Roles = dict[str, int | None]


@dataclass
class _Columns:
    """The columns of an edge list, and the roles that are settled so far."""

    header: Sequence[str] | None
    cells: Sequence[Column]
    line: int
    reading: Reading
    roles: Roles

    def __post_init__(self) -> None:
        self.heads = [list(map(cell_text, as_list(column[:_SAMPLE]))) for column in self.cells]
        self.numeric = [_is_numeric(head, self.reading) for head in self.heads]

    def title(self, j: int | None) -> str:
        if j is None:
            return "None"
        return quote(self.header[j]) if self.header else str(j + 1)

    def option(self, **roles: int | None) -> str:
        return "columns={" + ", ".join(f"{role!r}: {self.title(j)}" for role, j in roles.items()) + "}"

    def unsure(self, cause: str, **example: int | None) -> ValueError:
        return fault(self.line, f"{cause}. Choose the columns by name or position, such as {self.option(**example)}.")

    def free(self) -> list[int]:
        # The full stop that ends each line of triples is no column of missing values.
        has_full_stops = not self.header and len(self.cells) == 4 and set(self.heads[-1]) == {"."}
        width = 3 if has_full_stops else len(self.cells)
        return [j for j in range(width) if j not in self.roles.values()]

    def ends(self) -> list[int]:
        return [j for role in ROLES[:2] if (j := self.roles.get(role)) is not None]

    def sample_along(self, j: int) -> list[str]:
        """Give cells from all along a column, since a sorted file has few distinct ones at its top."""
        column = self.cells[j]
        step = 1 + len(column) // (2 * _SAMPLE)
        return list(map(cell_text, as_list(column[::step])))

    def distinct(self, j: int) -> set:
        return set(factorize(self.cells[j])[0]) - {""}

    def overlap(self, i: int, j: int) -> bool:
        """Tell whether two columns share a label. Their tops nearly always settle it."""
        shared_at_top = (set(self.heads[i]) & set(self.heads[j])) - {""}
        return bool(shared_at_top or self.distinct(i) & self.distinct(j))

    def repeats(self, j: int) -> bool:
        """Tell whether a column holds any cell twice. Its top nearly always settles it."""
        column = self.cells[j]
        return _has_repeats(column[:_SAMPLE]) or _has_repeats(column)


def _has_repeats(column: Column) -> bool:
    """Tell whether any cell occurs twice."""
    distinct, _ = factorize(column)
    return len(distinct) < len(column)


def assign_roles(header: Sequence[str] | None, cells: Sequence[Column], line: int, reading: Reading) -> Roles:
    """Give the column index of each role, or None: from the option, then from names, then from contents."""
    roles: Roles = {role: _locate(key, header, len(cells)) for role, key in (reading.columns or {}).items()}
    chosen = [j for j in roles.values() if j is not None]
    if len(set(chosen)) < len(chosen):
        raise ValueError("the chosen columns give one of them two roles.")
    columns = _Columns(header, cells, line, reading, roles)
    for role in ROLES:
        if header and role not in roles:
            matches = [j for j in named(header, role) if j in columns.free()]
            if len(matches) > 1:
                cause = f"{quote_all(header[j] for j in matches)} could each be the {role}"
                raise columns.unsure(cause, **{role: matches[0]})
            if matches:
                roles[role] = matches[0]
    if len(columns.ends()) < 2:
        _find_ends(columns)
    if "value" not in roles:
        _find_value(columns)
    if "slice" not in roles:
        roles["slice"] = _find_slice(columns)

    used = [f"{role} {columns.title(j)}" for role in ROLES if (j := roles[role]) is not None]
    reading.note(f"Columns: {', '.join(used)}.")
    if columns.free():
        reading.note(f"Columns not used: {', '.join(map(columns.title, columns.free()))}.")
    return roles


def _locate(key: str | int | None, header: Sequence[str] | None, width: int) -> int | None:
    if key is None:
        return None
    if isinstance(key, str):
        matches = [j for j, name in enumerate(header or ()) if name == key.strip()]
        if len(matches) == 1:
            return matches[0]
    if is_whole(str(key)) and 1 <= int(key) <= width:
        return int(key) - 1
    names = f" or one of the names {quote_all(header, 12)}" if header else ""
    raise ValueError(f"the chosen columns include {key!r}, which picks no one column. Give 1 to {width}{names}.")


def _is_numeric(head: list[str], reading: Reading) -> bool:
    sample = [cell for cell in head if cell]
    return bool(sample) and mostly_values(sample, reading)


def _find_ends(columns: _Columns) -> None:
    settled = columns.ends()
    candidates = [j for j in sorted(columns.free() + settled) if not columns.header or columns.header[j]]
    ends = _guess_ends(columns, candidates)
    if ends is None or not set(settled) <= set(ends):
        source, target = _likeliest_ends(columns, candidates)
        raise columns.unsure(
            "it is not clear which columns hold the source and the target", source=source, target=target
        )
    _assign_ends(columns.roles, ends)
    warned = not settled and _warn_of_middle_column(columns, candidates)
    if not (warned or columns.reading.layout or columns.overlap(*ends)):
        example = "columns={'source': 1, 'target': 2}"
        columns.reading.warn(f"No source is also a target. Pass layout='edges' to confirm, or choose as in {example}.")


def _assign_ends(roles: Roles, ends: Sequence[int]) -> None:
    """Give the ends that are still open to those of two columns that have no role, in order."""
    free = [j for j in ends if j not in roles.values()]
    roles.update(zip([role for role in ROLES[:2] if role not in roles], free, strict=False))


def _guess_ends(columns: _Columns, candidates: list[int]) -> tuple[int, int] | None:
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


def _likeliest_ends(columns: _Columns, candidates: list[int]) -> tuple[int, int]:
    """Give the source and target to suggest: the columns that share most labels, names before numbers."""
    labels = {j: set(columns.sample_along(j)) - {""} for j in candidates[:200]}

    def merit(pair: tuple[int, int]) -> tuple[bool, int, int]:
        i, j = pair
        n_shared = len(labels[i] & labels[j])
        n_numeric = columns.numeric[i] + columns.numeric[j]
        return n_shared > 0, -n_numeric, n_shared

    pairs = [pair for pair in combinations(labels, 2) if set(columns.ends()) <= set(pair)]
    roles = dict(columns.roles)
    _assign_ends(roles, max(pairs, key=merit, default=(0, 1)))
    source = roles.get("source") or 0
    target = roles.get("target")
    return source, 1 if target is None else target


def _warn_of_middle_column(columns: _Columns, candidates: list[int]) -> bool:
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


def _find_value(columns: _Columns) -> None:
    header, reading = columns.header, columns.reading
    allowed = [j for j in columns.free() if not (header and rules_out_amounts(header[j]))]
    candidates = [j for j in allowed if columns.numeric[j]]
    if not candidates:
        # Values mixed with text or units must be refused as such, not passed over as remarks.
        candidates = [j for j in allowed if any(map(_is_amount, columns.heads[j]))]
    unclear = "it is not clear which column, if any, holds the values"
    leads = not header and candidates[:1] == [0]  # This is as likely a running number or a year.
    if len(candidates) > 1 or leads:
        likely = [j for j in candidates if header and suggests_amounts(header[j])]
        raise columns.unsure(unclear, value=likely[0] if likely else candidates[-1])
    for j in columns.free():
        if all(map(_SCORE.fullmatch, columns.heads[j])) and not (header and rules_out_amounts(header[j])):
            scores = f"Column {columns.title(j)} has scores such as {quote(columns.heads[j][0])}, which are not read."
            if candidates and not (header and suggests_amounts(header[candidates[0]])):
                raise columns.unsure(f"{unclear}. {scores} Split them in two, or count the lines", value=None)
            if not candidates:
                reading.warn(f"{scores} Split them in two, or pass {columns.option(value=None)} to count the lines.")
    columns.roles["value"] = candidates[0] if candidates else None
    if candidates:
        _question_value(columns, candidates[0])


def _is_amount(cell: str) -> bool:
    """Tell whether a cell is a number, an amount such as $5 or 12%, or a formula that may give one."""
    return isinstance(cell, Formula) or _AMOUNT.fullmatch(cell) is not None


def _question_value(columns: _Columns, j: int) -> None:
    """Ask or warn where a column that was taken for the values may hold times, slices or mere numbers."""
    cells = columns.sample_along(j)
    title = columns.title(j)
    name = columns.header[j] if columns.header else ""
    if not all(map(is_whole, cells)):
        return
    if all(len(cell) == 10 and cell[0] == "1" for cell in cells):
        raise columns.unsure(f"column {title} may hold times and not values", value=None)
    if suggests_ordinals(name):
        raise columns.unsure(f"it is not clear which column, if any, holds the values: {title} may not", value=None)
    numbers = [int(cell) for cell in cells]
    objects = {cell for end in columns.ends() for cell in columns.sample_along(end)}
    coded = _are_codes(numbers, len(objects))
    if coded and columns.reading.counted and "slice" not in columns.roles:
        # This is how collections of knowledge graphs list their triples.
        columns.roles.update(value=None, slice=j)
        columns.reading.warn(
            f"Column {title} was read as the slice. Pass {columns.option(slice=j)} to confirm, "
            f"or {columns.option(value=j)} if it holds values."
        )
    elif not suggests_amounts(name) and (name or coded or _are_ordinals(numbers) or j < max(columns.ends())):
        columns.reading.warn(
            f"Column {title} was read as the values. Pass {columns.option(value=j)} to confirm, "
            f"{columns.option(slice=j)} if it names slices, or {columns.option(value=None)} to count the lines."
        )


def _are_codes(numbers: list[int], n_objects: int) -> bool:
    """Recognise categories numbered from 0: a list that leaves most pairs out has no need to list a value of 0."""
    count = len(set(numbers))
    few = min(numbers) == 0 and max(numbers) < 2 * count <= len(numbers)
    return few and 2 * len(numbers) < n_objects * (n_objects - 1)


def _are_ordinals(numbers: list[int]) -> bool:
    """Recognise years, dates such as 20200131, and running numbers."""
    return all(map(_is_year_or_date, numbers)) or _are_running_numbers(numbers)


def _is_year_or_date(number: int) -> bool:
    """Recognise a year, alone or followed by four digits for the month and the day."""
    year = number // 10_000 if number > 10**7 else number
    return 1900 <= year <= 2100


def _are_running_numbers(numbers: list[int]) -> bool:
    """Recognise numbers that begin at 0 or 1 and rise in equal steps, perhaps with repeats."""
    if len(numbers) <= 4 or numbers[0] > 1:
        return False
    steps = set(np.diff(numbers)) - {0}
    return len(steps) == 1 and len(set(numbers)) > 2


def _find_slice(columns: _Columns) -> int | None:
    free = columns.free()
    lone_text = not columns.header and len(free) == 1 and not columns.numeric[free[0]]
    if lone_text and 1 < len(factorize(columns.cells[free[0]])[0]) < len(columns.cells[free[0]]):
        return free[0]
    # A column that never repeats is a running number or a remark.
    candidates = [j for j in free if len(columns.cells[j]) <= 10 or columns.repeats(j)]
    if not candidates:
        return None
    sources, targets = (factorize(columns.cells[j])[1].astype(np.int64) for j in columns.ends())
    pairs = sources * len(targets) + targets
    order = np.argsort(pairs)
    same_pair = np.diff(pairs[order]) == 0
    for j in candidates:
        if np.diff(factorize(columns.cells[j])[1][order])[same_pair].any():
            raise columns.unsure(
                f"the same pair occurs with different entries in column {columns.title(j)}, "
                "which may name slices (give None as the slice to add them up)",
                slice=j,
            )
    return None
