"""Decide which columns of an edge list hold the source, the target, the value and the slice."""

import re
from itertools import combinations

from jaxdedicom.io.reading import Reading, fault, quote, quote_all
from jaxdedicom.io.text.numerals import is_number, is_whole, looks_like_value

ROLES = ("source", "target", "value", "slice")
# These mark a role as any word of a name, as in "FromNodeId" or "origin_state".
_WORDS = {
    "source": r"source|from|src|sender|sending|origin|orig|ego|exporter|citing",
    "target": r"target|to|dst|tgt|receiver|receiving|recipient|destination|dest|alter|importer|cited",
    "value": r"values?|weights?|counts?|freq|frequency|amount",
    "slice": r"slice|layer|relation|predicate",
}
# These mark a role only as the whole name.
_NAMES = {
    "source": r"row|i|u|head|subject|von|(node|var|v|id|vertex) ?1",
    "target": r"col|column|j|v|tail|object|nach|(node|var|v|id|vertex) ?2",
    "value": r"n|w|x|val|flows?",
    "slice": r"k|rel|wave",
}
_NOT_AN_AMOUNT = re.compile(r"|unnamed 0|(.* )?(id|index|year|date|time|timestamp|period|month|day|type)")
_SAMPLE = 1000

Roles = dict[str, int | None]


def names_both_ends(cells: list[str]) -> bool:
    """Tell whether a row is a header that names a source column and a target column."""
    if len(cells) > 200 or any(map(is_number, cells)):
        return False
    sources, targets = _named(cells, "source"), _named(cells, "target")
    return bool(sources and targets) and set(sources).isdisjoint(targets)


def assign_roles(header: list[str] | None, columns: list[list[str]], line: int, reading: Reading) -> Roles:
    """Give the column index of each role, or None: from the option, then from names, then from contents."""
    roles: Roles = {role: _locate(key, header, len(columns)) for role, key in (reading.columns or {}).items()}
    chosen = [j for j in roles.values() if j is not None]
    if len(set(chosen)) < len(chosen):
        raise ValueError("the chosen columns give one of them two roles.")
    titles = [quote(name) for name in header] if header else [str(j + 1) for j in range(len(columns))]

    def unsure(cause: str, **example: int | None) -> ValueError:
        keys = {role: "None" if j is None else titles[j] for role, j in example.items()}
        text = ", ".join(f"{role!r}: {key}" for role, key in keys.items())
        return fault(line, f"{cause}. Choose the columns by name or position, such as columns={{{text}}}.")

    def free() -> list[int]:
        return [j for j in range(len(columns)) if j not in roles.values()]

    for role in ROLES:
        if header and role not in roles:
            found = [j for j in _named(header, role) if j in free()]
            if len(found) > 1:
                raise unsure(f"{quote_all(header[j] for j in found)} could each be the {role}", **{role: found[0]})
            if found:
                roles[role] = found[0]

    numeric = [_is_numeric(column, reading) for column in columns]
    if "source" not in roles or "target" not in roles:
        known = [j for role in ROLES[:2] if (j := roles.get(role)) is not None]
        candidates = [j for j in sorted(free() + known) if not header or header[j]]
        ends = _guess_ends(columns, numeric, candidates, bool(header))
        if ends is None or not set(known) <= set(ends):
            raise unsure("it is not clear which columns hold the source and the target", source=0, target=1)
        for role, j in zip([r for r in ROLES[:2] if r not in roles], [j for j in ends if j not in known], strict=True):
            roles[role] = j
        if not reading.layout and set(columns[ends[0]]).isdisjoint(columns[ends[1]]):
            example = "columns={'source': 1, 'target': 2}"
            reading.warn(f"No source is also a target. Pass layout='edges' to confirm, or choose as in {example}.")

    if "value" not in roles:
        found = [j for j in free() if not (header and _NOT_AN_AMOUNT.fullmatch(_words(header[j])))]
        # Values mixed with text or units must be refused as such, not passed over as remarks.
        found = [j for j in found if numeric[j]] or [j for j in found if _has_amounts(columns[j])]
        leads = not header and found[:1] == [0]  # This is as likely a running number or a year.
        if len(found) > 1 or leads:
            raise unsure("it is not clear which column, if any, holds the values", value=found[-1])
        roles["value"] = found[0] if found else None
        if found and all(is_whole(cell) and len(cell) == 10 and cell[0] == "1" for cell in columns[found[0]]):
            raise unsure(f"column {titles[found[0]]} may hold times and not values", value=None)

    if "slice" not in roles:
        roles["slice"] = None
        splitting = [j for j in free() if _splits_pairs(columns, j, roles)]
        kinds = [j for j in free() if not numeric[j] and 1 < len(set(columns[j])) < len(columns[j])]
        if not header and len(free()) == 1 and kinds:
            roles["slice"] = kinds[0]
        elif splitting:
            raise unsure(
                f"the same pair occurs with different entries in column {titles[splitting[0]]}, "
                "which may name slices (give None as the slice to add them up)",
                slice=splitting[0],
            )

    used = [f"{role} {titles[j]}" for role in ROLES if (j := roles[role]) is not None]
    reading.note(f"Columns: {', '.join(used)}.")
    if free():
        reading.note(f"Columns not used: {', '.join(titles[j] for j in free())}.")
    return roles


def _words(name: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))).lower()


def _named(header: list[str], role: str) -> list[int]:
    """Find the columns whose name suggests a role, keeping only the plainest kind of match."""
    names = [_words(name) for name in header]
    for pattern in (_WORDS[role], _NAMES[role], rf"(\w+ ){{0,2}}({_WORDS[role]})( \w+){{0,2}}"):
        if found := [j for j, name in enumerate(names) if re.fullmatch(pattern, name)]:
            return found
    return []


def _locate(key: str | int | None, header: list[str] | None, width: int) -> int | None:
    if key is None:
        return None
    if isinstance(key, str):
        found = [j for j, name in enumerate(header or ()) if name == key.strip()]
        if len(found) == 1:
            return found[0]
    if is_whole(str(key)) and 1 <= int(key) <= width:
        return int(key) - 1
    names = f" or one of the names {quote_all(header, 12)}" if header else ""
    raise ValueError(f"the chosen columns include {key!r}, which picks no one column. Give 1 to {width}{names}.")


def _is_numeric(column: list[str], reading: Reading) -> bool:
    sample = [cell for cell in column[:_SAMPLE] if cell]
    return bool(sample) and 2 * sum(looks_like_value(cell, reading) for cell in sample) >= len(sample)


def _has_amounts(column: list[str]) -> bool:
    """Tell whether some cell is a number, or an amount such as $5 or 12%."""
    return any(re.fullmatch(r"[^\w\s]? ?\d[\d.,]* ?[^\d\s]{0,3}", cell) for cell in column[:_SAMPLE])


def _repeats(column: list[str]) -> bool:
    return len(set(column)) < len(column)


def _guess_ends(
    columns: list[list[str]], numeric: list[bool], candidates: list[int], named: bool
) -> tuple[int, int] | None:
    """Find the two columns that draw on one set of objects."""
    text = [j for j in candidates if not numeric[j]]
    if len(text) > 2:
        labels = {j: set(columns[j]) - {""} for j in text}
        pairs = [(i, j) for i, j in combinations(text, 2) if labels[i] & labels[j]]
        return pairs[0] if len(pairs) == 1 else None
    if len(text) == 2 and (text == candidates[:2] or set(columns[text[0]]) & set(columns[text[1]])):
        return text[0], text[1]
    if len(candidates) not in (2, 3):
        return None
    i, j = candidates[:2]
    if numeric[i] != numeric[j] and set(columns[i]).isdisjoint(columns[j]):
        return None
    # Each object once, under a name that says nothing of sending: a list of attributes or a running number.
    if named and len(columns[i]) >= 10 and not _repeats(columns[i]):
        return None
    return i, j


def _splits_pairs(columns: list[list[str]], j: int, roles: Roles) -> bool:
    """Tell whether a column that is no running number tells apart lines that would be added up."""
    if not _repeats(columns[j]) and len(columns[j]) > 10:
        return False
    ends = [columns[i] for role in ROLES[:2] if (i := roles[role]) is not None]
    return len(set(zip(*ends, columns[j], strict=True))) > len(set(zip(*ends, strict=True)))
