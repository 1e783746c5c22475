"""The library's one pool of threads, which compiles, fits and reads on all the cores that the process may use."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from functools import cache, partial
from typing import Generic, TypeVar

import jax

from jaxdedicom.linalg.settings import with_present_settings

Item = TypeVar("Item")
Result = TypeVar("Result")
_NAME = "jaxdedicom"


def usable_cores() -> int:
    """Return how many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(usable_cores(), _NAME)


if hasattr(os, "register_at_fork"):
    # A child inherits the pool, but none of its threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)


class Task(Generic[Result]):
    """Work that the pool takes up in its turn."""

    def __init__(self, work: Callable[[], Result]) -> None:
        self.future: Future[Result] = Future()
        self._context, self._unclaimed = copy_context(), [work]
        _pool().submit(self._run)

    def _run(self) -> None:
        try:
            work = self._unclaimed.pop()
        except IndexError:
            return
        if self.future.set_running_or_notify_cancel():
            try:
                self.future.set_result(self._context.run(work))
            except BaseException as error:
                self.future.set_exception(error)

    def result(self) -> Result:
        """Wait for the result. A thread of the pool does the work itself, since all the others may be waiting too."""
        if threading.current_thread().name.startswith(_NAME):
            self._run()
        return self.future.result()


def in_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Map a function that releases Python's lock, in the order of the items. An error or Ctrl-C drops the rest."""
    tasks = [Task(partial(function, item)) for item in items][::-1]
    try:
        while tasks:
            yield tasks.pop().result()
    finally:
        for task in tasks:
            task.future.cancel()


def _needs_one_thread() -> bool:
    """Tell whether work must stay in order: processes that compute together would wait for different calls."""
    return jax.default_backend() != "cpu" or jax.process_count() > 1 or not jax.sharding.get_abstract_mesh().empty


def on_all_cores(function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """Map a function that calls compiled code, of which XLA runs one call at a time for each Python thread."""
    if min(len(items), usable_cores()) < 2 or _needs_one_thread():
        return map(function, items)
    return in_threads(with_present_settings(lambda item: jax.block_until_ready(function(item))), items)
