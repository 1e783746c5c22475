"""Work on all the cores that the process may use. XLA runs one call at a time for each Python thread."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from jaxdedicom.linalg.settings import with_present_settings


def usable_cores() -> int:
    """Return how many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _needs_one_thread() -> bool:
    """Tell whether work must stay in order: processes that compute together would wait for different calls."""
    return jax.default_backend() != "cpu" or jax.process_count() > 1 or not jax.sharding.get_abstract_mesh().empty


def on_all_cores(function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
    """Give the finished results of a function in the order of the items. An error or Ctrl-C drops the rest."""
    if min(len(items), usable_cores()) < 2 or _needs_one_thread():
        yield from map(function, items)
        return
    finished = with_present_settings(lambda item: jax.block_until_ready(function(item)))
    threads = ThreadPoolExecutor(usable_cores(), "jaxdedicom")
    try:
        yield from threads.map(finished, items)
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
