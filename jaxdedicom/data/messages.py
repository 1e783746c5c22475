"""The parts of a message. Nothing here imports JAX, so the command line can word an error without it."""

from collections.abc import Callable, Iterable
from typing import Any


def listing(names: Iterable[Any], most: int = 6, show: Callable[[Any], str] = repr) -> str:
    """Name a few things, and count the rest."""
    names = list(names)
    return ", ".join(map(show, names[:most])) + (f" and {len(names) - most} more" if len(names) > most else "")
