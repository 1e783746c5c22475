"""Decide which columns of an edge list hold the source, the target, the value, the slice and the covariates."""

import re
from collections.abc import Hashable, Sequence

import numpy as np

from jaxdedicom.io.reading import NoSuchColumn, Reading, quote, quote_all
from jaxdedicom.io.text.cells import Column, factorize
from jaxdedicom.io.text.ends import find_ends
from jaxdedicom.io.text.names import (
    ROLES,
    named,
    rules_out_amounts,
    suggests_amounts,
    suggests_covariate,
    suggests_ordinals,
    suggests_times,
    year_columns,
    year_in,
)
from jaxdedicom.io.text.numerals import Formula, as_text, is_whole
from jaxdedicom.io.text.profile import Columns, Roles

BOTH_WAYS = ("undirected", "mutual")
_AMOUNT = re.compile(r"[^\w\s]? ?\d[\d.,]* ?[^\d\s]{0,3}")
_SCORE = re.compile(r"\d{1,3} ?[-–] ?\d{1,3}")
_ROWS_FOR_ADVICE = 100_000


def assign_roles(header: Sequence[str] | None, cells: Sequence[Column], line: int, reading: Reading) -> Columns:
    """Give the columns with their roles: from the option, then from names, then from contents."""
    roles: Roles = {}
    for role, key in (reading.columns or {}).items():
        roles[role] = None if key is None else locate(key, header, len(cells))
    chosen = [j for j in roles.values() if j is not None]
    if len(set(chosen)) < len(chosen):
        raise ValueError("among the chosen columns one has two roles. Choose a different column for each role.")
    columns = Columns(header, cells, line, reading, roles)
    columns.direction = next((j for j in columns.free() if _tells_direction(columns.heads[j])), None)
    for role in ("source", "target", "slice"):
        _find_by_name(columns, role)
    # The slice or an end may serve as a covariate too, so only now are the covariates set aside.
    columns.covariates = list(dict.fromkeys(locate(key, header, len(cells)) for key in reading.covariates))
    columns.years = _find_years(columns)
    if columns.years:
        roles["value"] = None
    _refuse_value_as_covariate(columns)
    _find_by_name(columns, "value")
    if len(columns.ends()) < 2:
        find_ends(columns)
    if "value" not in roles:
        _find_value(columns)
    if "slice" not in roles and not columns.years:
        roles["slice"] = _find_slice(columns)
    _note_roles(columns)
    return columns


def _note_roles(columns: Columns) -> None:
    used = [f"{role} {columns.title(j)}" for role in ROLES if (j := columns.roles.get(role)) is not None]
    if columns.years:
        used.append(f"a year's values in each of {quote_all(map(columns.name, columns.years))}")
    if columns.direction is not None:
        used.append(f"direction {columns.title(columns.direction)}")
    used += [f"covariate {columns.title(j)}" for j in columns.covariates]
    columns.reading.note(f"Columns: {', '.join(used)}.")
    if columns.free():
        columns.reading.note(f"Columns not used: {', '.join(map(columns.title, columns.free()))}.")


def _find_by_name(columns: Columns, role: str) -> None:
    if not columns.header or role in columns.roles:
        return
    matches = _named_values(columns) if role == "value" else named(columns.header, role)
    matches = [j for j in matches if j in columns.free()]
    if len(matches) > 1:
        cause = f"{quote_all(map(columns.name, matches))} could each be the {role}"
        raise columns.unsure(cause, **{role: _likeliest_value(columns, matches) if role == "value" else matches[0]})
    if matches:
        columns.roles[role] = matches[0]


def _named_values(columns: Columns) -> list[int]:
    """Find the columns that are named like values. Those of numbers come first, since "freq" may say "annual"."""
    header = columns.header or ()
    of_numbers = [name if columns.numeric[j] else "" for j, name in enumerate(header)]
    return named(of_numbers, "value") or named(header, "value")


def _tells_direction(head: list[str]) -> bool:
    """Recognise the column that Gephi calls Type."""
    return any(head) and all(cell.lower() in ("", "directed", *BOTH_WAYS) for cell in head)


def _find_years(columns: Columns) -> dict[int, str]:
    """Find a column of values for each year, unless something else gives the values or the slices."""
    free = columns.free()
    years = {j: year for j, year in year_columns(columns.header or ()).items() if j in free}
    if len(years) < 2 or "value" in columns.roles or columns.roles.get("slice") is not None:
        return {}
    if not all(columns.numeric[j] or not any(columns.heads[j]) for j in years):
        return {}
    rivals = [j for j in free if j not in years and columns.numeric[j] and not rules_out_amounts(columns.name(j))]
    if set(_named_values(columns)) & set(rivals):
        return {}
    # Beside other numbers, names such as gdp_2019 may as well be those of covariates.
    _, quantity = year_in(columns.name(min(years))) or ("", "")
    return {} if rivals and len(quantity.strip("_ ")) > 2 else years


def _refuse_value_as_covariate(columns: Columns) -> None:
    """Refuse a covariate that is the chosen value, or that would be the value by its name."""
    values = [columns.roles["value"]] if "value" in columns.roles else _named_values(columns)
    if values and set(values) <= set(columns.covariates):
        raise ValueError(
            f"column {columns.title(values[0])} holds the values, and cannot be regressed on itself. "
            "Take it out of the covariates, or choose another column as the value."
        )


def locate(key: str | int, header: Sequence[str] | None, width: int) -> int:
    """Give the index of the column with a name, or at a position counted from 1."""
    if isinstance(key, str):
        matches = [j for j, name in enumerate(header or ()) if name == key.strip()]
        matches = matches or [j for j, name in enumerate(header or ()) if name.casefold() == key.strip().casefold()]
        if len(matches) == 1:
            return matches[0]
    if is_whole(str(key)) and 1 <= int(key) <= width:
        return int(key) - 1
    names = f" or one of the names {quote_all(header, 12)}" if header else ""
    problem = f"the chosen columns include {key!r}, which is missing or ambiguous. Give 1 to {width}{names}."
    raise NoSuchColumn.of(key, problem)


def _find_value(columns: Columns) -> None:
    header, reading = columns.header, columns.reading
    allowed = [j for j in columns.free() if not (header and rules_out_amounts(header[j]))]
    candidates = [j for j in allowed if columns.numeric[j]]
    # Percentages beside plain numbers are worked out from those.
    candidates = [j for j in candidates if "%" not in "".join(columns.heads[j])] or candidates
    if not candidates:
        # Values mixed with text or units must be refused as such, not passed over as remarks.
        candidates = [j for j in allowed if any(map(_is_amount, columns.heads[j]))]
    unclear = "it is not clear which column, if any, holds the values"
    leads = not header and candidates[:1] == [0]  # This is as likely a running number or a year.
    if len(candidates) > 1 or leads:
        raise columns.unsure(unclear, value=_likeliest_value(columns, candidates))
    if columns.covariates and not candidates:
        raise ValueError(
            "no column is left for the values, and a column cannot be regressed on itself. "
            f"Take the values out of the covariates, or pass {columns.option(value=None)} to count the lines."
        )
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


def _likeliest_value(columns: Columns, candidates: list[int]) -> int:
    """Give the column to suggest for the values. Dummies come last, and distances and sizes just before them."""

    def doubt(j: int) -> tuple[bool, bool, bool, bool]:
        is_dummy = {cell.lower() for cell in columns.sample_along(j)} <= {"", "0", "1", "0.0", "1.0", "true", "false"}
        name = columns.name(j)
        return is_dummy, suggests_covariate(name), _lacks_direction(columns, j), not suggests_amounts(name)

    # Without names, the values usually close the line.
    return min(candidates if columns.header else candidates[::-1], key=doubt)


def _lacks_direction(columns: Columns, j: int) -> bool:
    """Tell whether a column is the same in both directions, as a distance is, or follows from one end, as a size."""
    if len(columns.ends()) < 2:
        return False
    sources, targets, cells = (as_text(columns.cells[i][:_ROWS_FOR_ADVICE]) for i in (*columns.ends(), j))
    pairs = list(map(frozenset, zip(sources, targets, strict=True)))
    return any(_follows_from(keys, cells) for keys in (pairs, sources, targets))


def _follows_from(keys: Sequence[Hashable], cells: list[str]) -> bool:
    """Tell whether some keys come again, and always with the same cell."""
    return len(set(zip(keys, cells, strict=True))) == len(set(keys)) < len(keys)


def _is_amount(cell: str) -> bool:
    """Tell whether a cell is a number, an amount such as $5, or a formula that may give one."""
    return isinstance(cell, Formula) or _AMOUNT.fullmatch(cell) is not None


def _question_value(columns: Columns, j: int) -> None:
    """Ask or warn where a column that was taken for the values may hold times, slices or mere numbers."""
    cells = columns.sample_along(j)
    title = columns.title(j)
    name = columns.name(j)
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


def _find_slice(columns: Columns) -> int | None:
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
    for j in sorted(candidates, key=lambda j: not suggests_times(columns.name(j))):
        if np.diff(factorize(columns.cells[j])[1][order])[same_pair].any():
            raise columns.unsure(
                f"the same pair occurs with different entries in column {columns.title(j)}, "
                "which may name slices (give None as the slice to add them up)",
                slice=j,
            )
    return None
