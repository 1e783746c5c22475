"""The entry point: run a command, and turn whatever goes wrong into one line and an exit code."""

import gc
import warnings
from collections.abc import Sequence

from jaxdedicom.cli.arguments import parse
from jaxdedicom.cli.console import Console, Exit, explain, out_of_memory
from jaxdedicom.data.messages import message_of


def main(argv: Sequence[str] | None = None) -> int:
    """Run the ``jaxdedicom`` command and return its exit code.

    Parameters
    ----------
    argv : sequence of str, optional
        The arguments; by default those of the process.
    """
    console = Console()
    code: int
    if argv is None:
        # Importing JAX and tracing make millions of objects that live to the end, and searching them is futile.
        gc.set_threshold(100_000)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: console.warn(message_of(message))
            arguments = parse(argv)
            from jaxdedicom.cli.commands import run

            code = run(arguments, console)
    except SystemExit as stop:
        console.result("", end="")  # Flushes the help, where a closed pipe can still be handled.
        code = int(stop.code or 0)
    except KeyboardInterrupt:
        console.note("Interrupted.")
        code = Exit.INTERRUPTED
    except Exception as error:
        # Anything else is a bug, whose report needs the traceback.
        if not isinstance(error, (ValueError, OSError, ImportError)) and not out_of_memory(error):
            raise
        console.error(explain(error))
        code = Exit.ERROR
    if argv is None:
        gc.freeze()
    return int(console.failure or code)
