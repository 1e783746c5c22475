"""The starts of a plain call, in stretches that run on all cores and stop at Ctrl-C.

Some starts vary the best fit so far, but that seldom changes. So several stretches begin from the same leader, and
those after one that finds a new leader are run again. Every start is then the one that a single loop would make,
whatever the number of cores.
"""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdedicom.data.storage.copies import empty
from jaxdedicom.results.fit import Fit, Starts
from jaxdedicom.runtime.threads import on_all_cores, usable_cores

_WORTH_A_CALL = 0.015
"""The seconds of work beside which the millisecond that a call costs is small."""


class BestSoFar(NamedTuple):
    """What later starts need to know of the best run so far."""

    A: Any
    objective: Any
    counts: Any  # Its status, its iterations, and which start it was.


class StartRange(NamedTuple):
    """Some consecutive starts."""

    bounds: Any  # The first, and the one after the last.
    leader: BestSoFar
    halt: Any  # Two flags that the loop reads at every step.

    @classmethod
    def whole(cls, n_starts: int, shape: tuple[int, int], dtype: Any) -> "StartRange":
        """Return all the starts of a fit, with room for a leader's loadings of this shape."""
        halt = empty((2,), np.dtype(np.int32))
        halt[:] = 0
        leader = BestSoFar(np.zeros(shape, dtype), np.zeros((), dtype), np.zeros(3, np.int32))
        return cls(np.array([0, n_starts], np.uint32), leader, halt)

    @contextmanager
    def halting(self) -> Iterator[None]:
        """End the running loops if the block is left by an error or by Ctrl-C.

        XLA cannot cancel a call, and a process waits for it before it exits. But it reads an aligned array in place,
        and so sees the flags change. Whatever it then returns is never used.
        """
        try:
            yield
        except BaseException:
            self.halt[:] = 1
            raise


def search_in_stretches(call: Callable[[StartRange], tuple[Fit, BestSoFar]], whole: StartRange, divisible: bool) -> Fit:
    """Return the fit of all the starts. `call` gives that of a stretch, which counts only if it has a new leader."""
    n_starts, cores = int(whole.bounds[1]), usable_cores()

    def run(leader: BestSoFar, span: tuple[int, int]) -> tuple[Fit, BestSoFar]:
        return jax.block_until_ready(call(StartRange(np.array(span, np.uint32), leader, whole.halt)))

    with whole.halting():
        if not divisible or cores == 1 or n_starts < 3:
            return run(whole.leader, (0, n_starts))[0]
        began, done = time.perf_counter(), max(1, n_starts // 16)
        best, leader = run(whole.leader, (0, done))
        records, pace = [np.array(x) for x in best.starts], (time.perf_counter() - began) / done
        while done < n_starts:
            began, left = time.perf_counter(), n_starts - done
            # Each round takes half of what is left, since a new leader wastes the rest of its round.
            size = max(math.ceil(left / (2 * cores)), min(math.ceil(_WORTH_A_CALL / pace), math.ceil(left / cores)))
            spans = [(first, min(first + size, n_starts)) for first in range(done, n_starts, size)][:cores]
            found = list(on_all_cores(partial(run, leader), spans))
            for (first, done), (fit, new) in zip(spans, found, strict=True):
                for all_starts, own in zip(records, fit.starts, strict=True):
                    all_starts[first:done] = np.asarray(own)[first:done]
                if np.asarray(new.counts)[2] >= first:
                    best, leader = fit, new
                    break
            pace = (time.perf_counter() - began) / size
    return replace(best, starts=Starts(*jax.device_put(records)))
