"""Labels as JSON, for the header of a saved fit."""

import datetime
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np

from jaxdedicom.data.labels import distinct
from jaxdedicom.data.messages import listing
from jaxdedicom.data.types import Label, Labels
from jaxdedicom.data.warn import warn

# Tag, type, to JSON and back. A datetime is also a date, so it comes first.
_KINDS: dict[str, tuple[type, Callable[[Any], Any], Callable[[Any], Any]]] = {
    "numpy": (np.generic, lambda x: [x.dtype.str, x.tobytes().hex()], lambda x: _scalar(*x)),
    "float": (float, float.__repr__, float),
    "complex": (complex, complex.__repr__, complex),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "decimal": (Decimal, str, Decimal),
    "fraction": (Fraction, str, Fraction),
    "datetime": (datetime.datetime, datetime.datetime.isoformat, datetime.datetime.fromisoformat),
    "date": (datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.isoformat, datetime.time.fromisoformat),
    "timedelta": (datetime.timedelta, lambda x: [x.days, x.seconds, x.microseconds], lambda x: datetime.timedelta(*x)),
    "tuple": (tuple, lambda x: [_encode(part) for part in x], lambda x: tuple(map(_decode, x))),
    "frozenset": (frozenset, lambda x: [_encode(part) for part in x], lambda x: frozenset(map(_decode, x))),
}


def _scalar(dtype: str, data: str) -> np.generic:
    return np.frombuffer(bytes.fromhex(data), dtype)[0] if np.dtype(dtype).itemsize else np.dtype(dtype).type()


def _encode(label: Label) -> object:
    for tag, (kind, encode, _) in _KINDS.items():
        if isinstance(label, kind):
            return {tag: encode(label)}
    return label if label is None or isinstance(label, (str, int)) else str(label)


def _decode(entry: Any) -> Label:
    if entry is None or isinstance(entry, (str, int)):
        return entry
    ((tag, value),) = entry.items()
    return _KINDS[tag][2](value)


def _same(first: Label, second: Label) -> bool:
    if first == second:
        return True
    # NaN is not equal to itself.
    return type(first) is type(second) and repr(first) == repr(second)


def encode_labels(labels: Labels | None) -> list[object] | None:
    """Return labels in JSON's types. One that would not come back equal becomes text, with a warning."""
    if labels is None:
        return None
    entries = [_encode(label) for label in labels]
    changed = [i for i, label in enumerate(labels) if not _same(label, _decode(entries[i]))]
    if changed:
        for i in changed:
            entries[i] = str(labels[i])
        distinct(map(_decode, entries), "Written as text, fit")
        warn(
            f"The label {listing((labels[i] for i in changed), 3)} is of a type that a file cannot hold, so it is "
            "saved as text. Use text, numbers, dates or tuples of them as labels."
        )
    return entries


def decode_labels(entries: list[object] | None) -> Labels | None:
    """Undo `encode_labels`."""
    return None if entries is None else tuple(map(_decode, entries))
