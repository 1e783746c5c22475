"""The parts of a message. Nothing here imports JAX, so the command line can word an error without it."""

from collections.abc import Callable, Iterable, Sequence
from typing import Self, TypeVar

_Item = TypeVar("_Item")


def listing(names: Iterable[_Item], most: int = 6, show: Callable[[_Item], str] = repr) -> str:
    """Name a few things, and count the rest."""
    names = list(names)
    shown = ", ".join(map(show, names[:most]))
    if len(names) > most:
        return f"{shown} and {len(names) - most} more"
    return shown


class UndeterminedWarning(UserWarning):
    """The data, or the precision, leave part of a fit arbitrary."""


class Argument(str):
    """The name of a Python argument, for which the command line has a flag."""


class Advice(str):
    """A remedy that holds only in Python. The command line has its own words for each `kind`."""

    kind: str

    def __new__(cls, kind: str, text: str) -> Self:
        self = super().__new__(cls, text)
        self.kind = kind
        return self

    def __reduce__(self) -> tuple[type, tuple[str, str]]:
        return Advice, (self.kind, str(self))


class Message(str):
    """The text of an error or a warning that remembers its parts, so that the command line can word it anew."""

    parts: tuple[str, ...]

    def __new__(cls, *parts: str) -> Self:
        self = super().__new__(cls, "".join(parts))
        self.parts = parts
        return self


def about(argument: str, text: str) -> Message:
    """Return a message that begins with an argument's name."""
    return Message(argument if isinstance(argument, Message) else Argument(argument), " ", text)


def message_of(problem: BaseException | str) -> str:
    """Return the text of an error or a warning, with its parts if it has any."""
    given: Sequence[object] = getattr(problem, "args", ())
    if len(given) == 1 and isinstance(given[0], Message):
        return given[0]
    return str(problem)


CONTINUE = Advice("continue", "init=fit")
MAKE_DENSE = Advice("make dense", "X.toarray()")
USE_FLOAT64 = Advice("float64", ", or use float64 (jax.config.update('jax_enable_x64', True))")
