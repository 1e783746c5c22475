import io
import re
import sys
import threading

import numpy as np
import pytest

import jaxdedicom as jd
from jaxdedicom.cli.console import Console
from jaxdedicom.runtime import progress


class Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.written = threading.Event()

    def isatty(self):
        return True

    def flush(self):
        self.written.set()


class Cell(Terminal):
    __module__ = "ipykernel.iostream"

    def isatty(self):
        return False


class Pipe(Terminal):
    def isatty(self):
        return False


@pytest.fixture(autouse=True)
def _impatient(monkeypatch):
    monkeypatch.setattr(progress, "_PATIENCE", 0.01)


@pytest.mark.parametrize("kind", [Terminal, Cell])
def test_a_slow_call_says_what_it_does_and_then_clears_the_line(kind, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream := kind())

    def slow(X, A):
        assert stream.written.wait(60)
        return X @ A

    jd.dedicom(np.diag([3.0, 2, 1]), 1, method=jd.methods.Update(slow), n_starts=1)
    *_, shown, blank, rest = stream.getvalue().split("\r")
    assert re.fullmatch(r"Fitting dedicom( \(compiling\))? \.\.\. \d+ s", shown)
    assert (blank, rest) == (" " * len(shown), "")


def test_an_inner_step_is_named_beside_the_outer_one(monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream := Terminal())
    with Console().working("Fitting", None), progress.working("compiling"):
        while "Fitting (compiling) ... " not in stream.getvalue():
            assert stream.written.wait(60)
            stream.written.clear()
    assert stream.getvalue().endswith(" \r")


@pytest.mark.parametrize(("kind", "shown"), [(Pipe, True), (Terminal, False)])
def test_a_pipe_and_a_silenced_block_get_nothing(kind, shown, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream := kind())
    with progress.working("Outer", shown), progress.working("inner"):
        assert not stream.written.wait(0.2)
