"""What the command says, on streams that may be closed or unable to encode it."""

import os
import sys
from contextlib import AbstractContextManager, suppress
from enum import IntEnum
from typing import TextIO

from jaxdedicom.cli.wording import with_flags
from jaxdedicom.data.messages import message_of
from jaxdedicom.runtime.progress import erase_line, watched, working


class Exit(IntEnum):
    """The exit codes. The last two are those that shells give to the signals."""

    OK = 0
    ERROR = 1
    USAGE = 2
    NOT_CONVERGED = 3
    CHECK_FAILED = 4
    INTERRUPTED = 130
    BROKEN_PIPE = 141


def out_of_memory(error: BaseException) -> bool:
    """Tell whether Python or XLA ran out of memory."""
    return isinstance(error, MemoryError) or (isinstance(error, RuntimeError) and "RESOURCE_EXHAUSTED" in str(error))


def explain(error: BaseException) -> str:
    """Return an error as a sentence for someone at the command line."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    if out_of_memory(error):
        return "There is not enough memory. Lower --rank or --max-iter, or read an edge list with --sparse."
    return message_of(error)


def _printable(character: str) -> str:
    """Return a character as it is, or as its escape sequence if it cannot be printed."""
    return character if character.isprintable() else repr(character)[1:-1]


def _write(stream: TextIO | None, text: str) -> OSError | None:
    """Write text, spelling out what the stream cannot encode; return the error if that fails."""
    if stream is None:
        return None
    encoding = stream.encoding or "utf-8"
    try:
        stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        stream.flush()
    except OSError as error:
        # Python flushes the stream again on exit, and would report the same error with a traceback.
        with suppress(OSError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        return error
    return None


class Console:
    """Results go to standard output, and all else to standard error. A lost stream stops no work.

    Attributes
    ----------
    failure : Exit or None
        Set once an error has been reported or the result could not be delivered.
    said : list of str
        The warnings so far.
    """

    def __init__(self) -> None:
        self.failure: Exit | None = None
        self.said: list[str] = []

    def result(self, text: str, end: str = "\n") -> None:
        """Print to standard output."""
        error = _write(sys.stdout, text + end)
        if isinstance(error, BrokenPipeError):
            self.failure = self.failure or Exit.BROKEN_PIPE
        elif error is not None:
            self.error(f"The result could not be printed: {explain(error)}")

    def note(self, text: str) -> None:
        """Print one line to standard error."""
        erase_line()
        line = " ".join(text.splitlines())
        _write(sys.stderr, "".join(map(_printable, line)) + "\n")

    def warn(self, text: str) -> None:
        """Print a warning, once."""
        if (text := with_flags(text)) not in self.said:
            self.said.append(text)
            self.note(f"warning: {text}")

    def error(self, text: str) -> None:
        """Print an error and remember that there was one."""
        self.failure = Exit.ERROR
        self.note(f"jaxdedicom: error: {with_flags(text)}")

    def working(self, what: str, shown: bool | None) -> AbstractContextManager[None]:
        """Count the seconds of a slow step on a terminal. Elsewhere, name the step if `shown` is true."""
        if shown and not watched():
            self.note(f"{what} ...")
        return working(what, shown is not False)
