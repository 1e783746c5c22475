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
_NOT_AN_AMOUNT = re.compile(r"|unnamed 0|(.* )?(id|index|year|date|time|timestamp|period|month|day|type)")
_ORDINAL = re.compile(r"(.* )?(round|week|matchday|season|stage|quarter|session|code|zip)( no| nr| number)?")
# A plural, such as "calls", names what is counted.
_AMOUNT = re.compile(
    r"(.* )?([a-z]{2,}[^\W\dsui]s|n|num|total|sum|score|rating|strength|intensity|volume|quantity|qty|size|cost|price"
    r"|distance|duration|capacity|people|men|women|anzahl)( .*)?|number( of .*)?"
)


def names_both_ends(cells: Sequence[str]) -> bool:
    """Tell whether a row is a header that names a source column and a target column."""
    if len(cells) > 200 or any(map(is_number, cells)):
        return False
    sources, targets = named(cells, "source"), named(cells, "target")
    return bool(sources and targets) and set(sources).isdisjoint(targets)


def named(header: Sequence[str], role: str) -> list[int]:
    """Find the columns whose name suggests a role, keeping only the plainest kind of match."""
    names = [_words(name) for name in header]
    for pattern in (_WORDS[role], _NAMES[role], rf"(\w+ ){{0,2}}({_WORDS[role]})( \w+){{0,2}}"):
        if matches := [j for j, name in enumerate(names) if re.fullmatch(pattern, name)]:
            return matches
    for triple in _TRIPLES:
        if role != "value" and set(triple) <= set(names):
            return [names.index(triple[("source", "slice", "target").index(role)])]
    return []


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
