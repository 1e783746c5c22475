"""What the name of a column says about its role in an edge list."""

import re
from collections.abc import Sequence

from jaxdedicom.io.text.numerals import is_number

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
    "source": r"row|i|u|von|(head|subject|subj)( id)?|(node|var|v|id|vertex|entity) ?1",
    "target": r"col|column|j|v|nach|(tail|object|obj)( id)?|(node|var|v|id|vertex|entity) ?2",
    "value": r"n|w|x|val|flows?",
    "slice": r"k|rel( id)?|pred|wave",
}
# These mark the source, the slice and the target only if all three are there.
_TRIPLES = (("s", "p", "o"), ("h", "r", "t"), ("s", "r", "o"), ("sub", "pred", "obj"), ("sub", "rel", "obj"))
# These mark the ends only in pairs, as in "iso_o" and "iso_d". Of two marks that begin alike, the longer is first.
_SENDS = re.compile(
    r"origen|origine|origem|herkunft|seller|supplier|lender|creditor|donor|father|parent|previous|before|birth|start"
    r"|home|prev|old|out|exp|o|i"
)
_RECEIVES = re.compile(
    r"destinazione|destino|ziel|customer|borrower|residence|current|debtor|buyer|child|after|next|host|new|son|end"
    r"|imp|in|d|j"
)
_YEAR = re.compile(r"(\D*)((?:19|20)\d\d)(?: \[YR\d{4}\])?(\D*)")
_TIME = re.compile(r"(.* )?(year|yr|date|time|period|month|quarter|season|jahr|annee)( .*)?")
_COVARIATE = re.compile(r"(.* )?((log|ln|l)?(dist|gdp|pop)\w*|log|ln|km|kms|miles|kilomet\w+|tariffs?|lat|lon)( .*)?")
_NOT_AN_AMOUNT = re.compile(r"|unnamed 0|(.* )?(id|index|year|date|time|timestamp|period|month|day|type)")
_ORDINAL = re.compile(r"(.* )?(round|week|matchday|season|stage|quarter|session|code|zip)( no| nr| number)?")
# A plural, such as "calls", names what is counted.
_AMOUNT = re.compile(
    r"(.* )?([a-z]{2,}[^\W\dsui]s|n|num|total|sum|score|rating|strength|intensity|volume|quantity|qty|size|cost|price"
    r"|distance|duration|capacity|people|men|women|anzahl|trade|flow|migration|traffic)( .*)?|number( of .*)?"
)


def names_both_ends(cells: Sequence[str]) -> bool:
    """Tell whether a row is a header that names a source column and a target column."""
    if len(cells) > 200:
        return False
    years = year_columns(cells)
    if any(is_number(cell) for j, cell in enumerate(cells) if j not in years):
        return False
    sources, targets = named(cells, "source"), named(cells, "target")
    return bool(sources and targets) and set(sources).isdisjoint(targets)


def named(header: Sequence[str], role: str) -> list[int]:
    """Find the columns whose name suggests a role, keeping only the plainest kind of match."""
    names = [_words(name) for name in header]
    if "u" not in names:  # Alone, a "v" is as likely the value.
        names = ["" if name == "v" else name for name in names]
    for pattern in (_WORDS[role], _NAMES[role], rf"(\w+ ){{0,2}}({_WORDS[role]})( \w+){{0,2}}"):
        if matches := [j for j, name in enumerate(names) if re.fullmatch(pattern, name)]:
            return matches
    for triple in _TRIPLES:
        if role != "value" and set(triple) <= set(names):
            return [names.index(triple[("source", "slice", "target").index(role)])]
    return []


def paired_ends(header: Sequence[str]) -> list[tuple[int, int]]:
    """Find the pairs of columns whose names differ only in who sends and who receives, with the sender first."""
    receivers = {rest: j for j, name in enumerate(header) for rest in _with_one_left_out(_RECEIVES, name)}
    senders = ((i, rest) for i, name in enumerate(header) for rest in _with_one_left_out(_SENDS, name))
    return list(dict.fromkeys((i, receivers[rest]) for i, rest in senders if receivers.get(rest, i) != i))


def sends_to(first: str, second: str) -> bool:
    """Tell whether the names of an edge list's two ends say that the first sends."""
    marked = any(map(_SENDS.fullmatch, _words(first).split())) and any(map(_RECEIVES.fullmatch, _words(second).split()))
    return marked or paired_ends([first, second]) == [(0, 1)]


def _with_one_left_out(marks: re.Pattern[str], name: str) -> list[tuple[str, str]]:
    """Give what stands before and after each of the marks in a name."""
    words = _words(name)
    return [(words[: mark.start()], words[mark.end() :]) for mark in marks.finditer(words)]


def year_in(name: str) -> tuple[str, str] | None:
    """Split a name such as "2019", "X2019" or "flow_2019" into the year and the rest."""
    match = _YEAR.fullmatch(name)
    return match and (match[2], match[1] + match[3])


def year_columns(header: Sequence[str]) -> dict[int, str]:
    """Find the columns that hold one quantity for several years, and give the year of each."""
    found = {j: parts for j, name in enumerate(header) if (parts := year_in(name))}
    years = {j: year for j, (year, _) in found.items()}
    one_quantity = len({rest for _, rest in found.values()}) == 1
    return years if one_quantity and 1 < len(years) == len(set(years.values())) else {}


def suggests_times(name: str) -> bool:
    """Tell whether a name is that of years or other periods."""
    return _TIME.fullmatch(_words(name)) is not None


def suggests_covariate(name: str) -> bool:
    """Tell whether a name is that of a distance, a size or the like, which explains flows and is seldom one."""
    return _COVARIATE.fullmatch(_words(name)) is not None


def rules_out_amounts(name: str) -> bool:
    """Tell whether a name is that of identifiers or dates."""
    return _NOT_AN_AMOUNT.fullmatch(_words(name)) is not None


def suggests_ordinals(name: str) -> bool:
    """Tell whether a name is that of rounds, weeks or the like, which are numbered and not measured."""
    return _ORDINAL.fullmatch(_words(name)) is not None and not suggests_amounts(name)


def suggests_amounts(name: str) -> bool:
    """Tell whether a name is that of something counted or measured."""
    return _AMOUNT.fullmatch(_words(name)) is not None


def _words(name: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))).lower()
