"""Saying what a slow call is doing, to someone who is watching. Nothing here imports JAX."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

_PATIENCE = 2.0
"""Seconds of silence before the line appears."""


class _Line:
    """One line of standard error that is written over and in the end erased."""

    def __init__(self) -> None:
        self.width, self.lock = 0, threading.Lock()

    def show(self, text: str) -> None:
        with self.lock, suppress(OSError, ValueError):  # A closed stream stops no work.
            if text or self.width:
                blank, self.width = " " * self.width, len(text)
                sys.stderr.write(f"\r{blank}\r{text}")
                sys.stderr.flush()


_line = _Line()
_steps: ContextVar[list[str] | None] = ContextVar("steps", default=None)


def watched() -> bool:
    """Tell whether standard error is a terminal or a notebook's cell."""
    try:
        return type(sys.stderr).__module__.startswith("ipykernel.") or sys.stderr.isatty()
    except (AttributeError, ValueError):
        return False


def erase_line() -> None:
    """Make room for other output."""
    _line.show("")


def _count_seconds(steps: list[str], finished: threading.Event) -> None:
    begun, pause = time.monotonic(), _PATIENCE
    while not finished.wait(pause):
        first, *inner = steps
        _line.show(f"{first}{f' ({inner[-1]})' if inner else ''} ... {time.monotonic() - begun:.0f} s")
        pause = 1.0
    erase_line()


@contextmanager
def working(what: str, shown: bool = True) -> Iterator[None]:
    """Count the seconds of a slow block. Inside another such block, only add to what that one shows."""
    steps = _steps.get()
    if steps is not None:
        steps.append(what)
        try:
            yield
        finally:
            steps.pop()
        return
    steps, finished = [what], threading.Event()
    clock = (
        threading.Thread(target=_count_seconds, args=(steps, finished), daemon=True) if shown and watched() else None
    )
    token = _steps.set(steps)
    try:
        if clock is not None:
            clock.start()
        yield
    finally:
        _steps.reset(token)
        finished.set()
        if clock is not None and clock.is_alive():
            clock.join()
