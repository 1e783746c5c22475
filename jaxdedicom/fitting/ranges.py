"""The starts of a plain call, in ranges that run on all cores and stop at Ctrl-C.

Some starts vary the best fit so far, but that seldom changes. So several ranges begin from the same best fit, and
those after one that finds a better fit are run again. Every start is then the one that a single loop would make,
whatever the number of cores.
"""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from jaxdedicom.data.storage.copies import empty
from jaxdedicom.fitting.search import BestSoFar, StartRange
from jaxdedicom.linalg.rows import first_member, with_first_member
from jaxdedicom.linalg.types import DType, PyTree
from jaxdedicom.runtime.threads import on_all_cores, usable_cores

_WORTH_A_CALL = 0.015
"""The seconds of work beside which the millisecond that a call costs is small."""


class Searched(NamedTuple):
    """The results of a search, as they are or as `Rows`."""

    found: PyTree
    asides: PyTree


def new_halt() -> np.ndarray:
    """Return two flags that XLA reads in place."""
    halt = empty((2,), np.dtype(np.int32))
    halt[:] = 0
    return halt


def all_starts(n_starts: int, shape: tuple[int, int], dtype: DType, halt: np.ndarray) -> StartRange:
    """Return the range of all the starts of a fit, with a place for best loadings of this shape."""
    nothing = BestSoFar(np.zeros(shape, dtype), np.zeros((), dtype), np.zeros(3, np.int32))
    return StartRange(np.array([0, n_starts], np.uint32), nothing, halt)


@contextmanager
def halting(halt: np.ndarray) -> Iterator[None]:
    """End the running loops if the block is left by an error or by Ctrl-C.

    XLA cannot cancel a call, and a process waits for it before it exits. But it reads an aligned array in place,
    and so sees the flags change. Whatever it then returns is never used.
    """
    try:
        yield
    except BaseException:
        halt[:] = 1
        raise


def _range_length(left: int, cores: int, pace: float) -> int:
    """Return how many starts each core takes: half its share, since a better fit wastes the rest of a round."""
    share = math.ceil(left / cores)
    return max(math.ceil(left / (2 * cores)), min(math.ceil(_WORTH_A_CALL / pace), share))


def search_in_ranges(call: Callable[[StartRange], Searched], whole: StartRange) -> Searched:
    """Return the search of all the starts of one table. That of a range counts only if it has a better fit."""
    n_starts, cores = int(whole.bounds[1]), usable_cores()
    if cores == 1 or n_starts < 3:
        return call(whole)

    def run(so_far: BestSoFar, span: tuple[int, int]) -> Searched:
        return jax.block_until_ready(call(StartRange(np.array(span, np.uint32), so_far, whole.halt)))

    began, done = time.perf_counter(), max(1, n_starts // 16)
    best = run(whole.best, (0, done))
    records = jax.tree.map(np.array, first_member(best.asides).starts)
    pace = (time.perf_counter() - began) / done
    while done < n_starts:
        began, length = time.perf_counter(), _range_length(n_starts - done, cores, pace)
        spans = [(first, min(first + length, n_starts)) for first in range(done, n_starts, length)][:cores]
        results = list(on_all_cores(partial(run, first_member(best.asides).best), spans))
        for (first, done), searched in zip(spans, results, strict=True):
            for record, new in zip(records, first_member(searched.asides).starts, strict=True):
                record[first:done] = np.asarray(new)[first:done]
            if np.asarray(first_member(searched.asides).best.counts)[2] >= first:
                best = searched
                break
        pace = (time.perf_counter() - began) / length
    return best._replace(asides=with_first_member(best.asides, first_member(best.asides)._replace(starts=records)))
