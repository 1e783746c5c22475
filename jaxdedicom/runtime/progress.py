"""The one display of progress: a line on standard error that says what a slow call is doing.

Nothing here imports JAX, so the command line can show it while JAX loads.
"""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field

_PATIENCE = 2.0
"""Seconds of silence before the line appears unasked."""
_BAR = 20
"""The characters of a full bar."""


class _Line:
    """One line of standard error that is written over."""

    def __init__(self) -> None:
        self.width, self.lock = 0, threading.Lock()

    def show(self, text: str, keep: bool = False) -> None:
        with self.lock, suppress(OSError, ValueError):  # A closed stream stops no work.
            if text or self.width:
                ending = "\n" if keep else ""
                sys.stderr.write(f"\r{' ' * self.width}\r{text}{ending}")
                sys.stderr.flush()
                self.width = 0 if keep else len(text)


_line = _Line()


@dataclass
class _Work:
    """What the line says."""

    steps: list[str]  # The outermost first.
    shown: bool
    state: str = ""  # How far the work has come, where the user asked to be told.
    begun: float = field(default_factory=time.monotonic)

    def text(self) -> str:
        title, *inner = self.steps
        parts = [title, f"({inner[-1]})" if inner else "", self.state, f"... {time.monotonic() - self.begun:.0f} s"]
        return " ".join(filter(None, parts))


_work: ContextVar[_Work | None] = ContextVar("work", default=None)


def watched() -> bool:
    """Tell whether standard error is a terminal or a notebook's cell."""
    try:
        return type(sys.stderr).__module__.startswith("ipykernel.") or sys.stderr.isatty()
    except (AttributeError, ValueError):
        return False


def erase_line() -> None:
    """Make room for other output."""
    _line.show("")


def _count_seconds(work: _Work, finished: threading.Event) -> None:
    pause = _PATIENCE
    while not finished.wait(pause):
        _line.show(work.text())
        pause = 1.0


@contextmanager
def working(what: str, shown: bool = True) -> Iterator[None]:
    """Count the seconds of a slow block, if someone is watching. Inside another such block, only add to its line."""
    if (outer := _work.get()) is not None:
        outer.steps.append(what)
        try:
            yield
        finally:
            outer.steps.remove(what)
        return
    work, finished = _Work([what], shown and watched()), threading.Event()
    clock = threading.Thread(target=_count_seconds, args=(work, finished), daemon=True)
    token = _work.set(work)
    try:
        if work.shown:
            clock.start()
        yield
    finally:
        _work.reset(token)
        finished.set()
        if clock.is_alive():
            clock.join()
            # What the user asked to see stays on the screen.
            _line.show(work.text() if work.state else "", keep=bool(work.state))


def report(state: str) -> None:
    """Say how far the present block has come, to a user who asked. A file or a pipe gets a line each time."""
    work = _work.get()
    assert work is not None, "Progress is reported inside a block of `working`."
    work.state = state
    _line.show(work.text(), keep=not work.shown)


def bar(done: int, total: int) -> str:
    """Draw how many of some members are finished."""
    filled = "#" * (_BAR * done // total)
    return f"[{filled:-<{_BAR}}] {done}/{total}"
