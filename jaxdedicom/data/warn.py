"""The one way in which the library warns, and in which it holds back its own warnings.

Python's warning filters belong to the whole process. Two threads that change and restore them at once can leave each
other's in place for good, so the library's own warnings are held back without them.
"""

import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType
from typing import NamedTuple

_PACKAGE = Path(__file__).parents[1]


class _Holder(NamedTuple):
    categories: tuple[type[Warning], ...]
    held: list[Warning]


_holders: ContextVar[tuple[_Holder, ...]] = ContextVar("holders", default=())
"""The open blocks of `withheld` in this thread, the innermost first."""
_filters = threading.RLock()


def _level_of_the_caller() -> int:
    """Return the `stacklevel` at which `warn` blames the first line outside this package."""
    level = 1
    frame: FrameType | None = sys._getframe(1)
    while frame is not None and Path(frame.f_code.co_filename).is_relative_to(_PACKAGE):
        level += 1
        frame = frame.f_back
    return level


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn the user, unless a block of `withheld` takes this category."""
    for holder in _holders.get():
        if issubclass(category, holder.categories):
            holder.held.append(category(message))
            return
    warnings.warn(message, category, stacklevel=_level_of_the_caller())


@contextmanager
def withheld(*categories: type[Warning]) -> Iterator[list[Warning]]:
    """Collect the library's warnings of these categories instead of raising them. Other threads still get theirs."""
    holder = _Holder(categories, [])
    token = _holders.set((holder, *_holders.get()))
    try:
        yield holder.held
    finally:
        _holders.reset(token)


@contextmanager
def ignoring_warnings_of(package: str) -> Iterator[None]:
    """Ignore the warnings of another package, which only a filter can do. Threads take turns, so none is left."""
    with _filters, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=package)
        yield
