"""The one way in which the library compiles: once for each shape, in the background, and kept between processes."""

import math
import os
import threading
from collections.abc import Callable, Hashable
from functools import cached_property, lru_cache, partial
from typing import Any

import jax
from jax.extend.backend import register_backend_cache
from jax.sharding import AbstractMesh
from jax.tree_util import PyTreeDef

from jaxdedicom.data.tracing import inside_trace, traced
from jaxdedicom.linalg.loops import varying_like
from jaxdedicom.linalg.operators import SMALL
from jaxdedicom.linalg.pytree import classes_in
from jaxdedicom.linalg.settings import SETTINGS
from jaxdedicom.linalg.types import PyTree
from jaxdedicom.runtime.cache.folder import cache_folder
from jaxdedicom.runtime.cache.key import Foreign, cache_key, spelt_out
from jaxdedicom.runtime.executable import (
    BRISK,
    HASTY,
    QUICK,
    THOROUGH,
    Executable,
    begun,
    loaded,
    placeholders,
    shapes_of,
    unwatched,
)

MEMORY = 2**30
"""The bytes of compiled programs that a process keeps. One that drops out is loaded from the disk again."""
MOST_BRISK = 2**20
"""The cells of a dense table up to which a fit takes less time than compiling it does."""


class _InMemory:
    """The programs that were used last, as many as fit in `MEMORY`."""

    def __init__(self) -> None:
        self.programs: dict[Hashable, Executable] = {}
        self.lock = threading.Lock()

    def get(self, key: Hashable) -> Executable | None:
        with self.lock:
            executable = self.programs.pop(key, None)
            if executable is None or executable.failed:
                return None
            self.programs[key] = executable
            return executable

    def keep(self, key: Hashable, executable: Executable) -> None:
        with self.lock:
            used = executable.nbytes + sum(kept.nbytes for kept in self.programs.values())
            while used > MEMORY and self.programs:
                used -= self.programs.pop(next(iter(self.programs))).nbytes
            self.programs[key] = executable

    def cache_clear(self) -> None:
        with self.lock:
            self.programs.clear()


_in_memory = _InMemory()
register_backend_cache(_in_memory, "jaxdedicom's programs")  # So that jax.clear_caches() reaches them.
_computing: list[int] = []
"""The process in which the library first called on XLA."""


def refuse_after_fork() -> None:
    """Raise in a process that was forked after a fit. XLA would wait there for threads that only the parent has."""
    if not _computing:
        _computing.append(os.getpid())
    if _computing[0] != os.getpid():
        raise RuntimeError(
            "This process was forked from one that had already made a fit, and JAX cannot compute in such a process. "
            "Start workers with multiprocessing.get_context('spawn'), or use map_in_chunks, which takes all cores."
        )


def is_plain_call(arguments: PyTree) -> bool:
    """Tell whether a call is outside every trace, compiled, and all on the default CPU device."""
    config: Any = jax.config
    if jax.default_backend() != "cpu" or config.jax_disable_jit:
        return False
    if traced(arguments) or not jax.sharding.get_abstract_mesh().empty or inside_trace():
        return False
    placed = (x.sharding for x in jax.tree.leaves(arguments) if isinstance(x, jax.Array) and x.committed)
    first = jax.local_devices()[0]
    at_home = all(sharding.device_set == {first} and not isinstance(sharding, jax.NamedSharding) for sharding in placed)
    return at_home and config.jax_default_device in (None, first)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _on_mesh(function: Callable[..., PyTree], static: Hashable, mesh: AbstractMesh, args: tuple) -> PyTree:
    """Let the compiler place the intermediate arrays, which a mesh with explicit axes would ask about one by one."""
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(partial(function, static), out_sharding=jax.P())(*args)


@lru_cache(maxsize=512)
def _description(function: Callable[..., PyTree], static: Hashable, structure: PyTreeDef) -> list | None:
    """Return what names a program in the cache; None if part of it is the user's own."""
    try:
        return spelt_out((function, static, structure))
    except Foreign:
        return None


class Program:
    """A function whose first argument is static, compiled as by `jit`; in a plain call, through the cache."""

    def __init__(self, function: Callable[..., PyTree], level: int = QUICK) -> None:
        self.function, self.level = function, level

        def keyed(key: tuple[Hashable, tuple[type, ...]], *arguments: PyTree) -> PyTree:
            return function(key[0], *arguments)

        keyed.__name__ = function.__name__
        self._keyed, self._jitted = keyed, jax.jit(keyed, static_argnums=0)

    @cached_property
    def hasty(self) -> "Program":
        """The same function, for small arrays that it works on only once."""
        return Program(self.function, HASTY)

    @cached_property
    def _thorough(self) -> "Program":
        return Program(self.function, THOROUGH)

    @cached_property
    def _brisk(self) -> "Program":
        return Program(self.function, BRISK)

    def for_table(self, shape: tuple[int, ...], sparse: bool = False) -> "Program":
        """Return the same function for tables of this shape. A large or a sparse one repays thorough optimising."""
        if shape[-1] <= SMALL:
            return self
        return self._thorough if sparse or math.prod(shape) > MOST_BRISK else self._brisk

    def begin(self, static: Hashable, *arguments: PyTree) -> Executable:
        """Have it loaded or compiled for a plain call with arguments of these shapes."""
        refuse_after_fork()
        leaves, structure = jax.tree.flatten(arguments)
        shapes, description = shapes_of(leaves), _description(self.function, static, structure)
        settings = tuple(getattr(jax.config, f"jax_{name}") for name in SETTINGS)
        # JAX can take the structures of two dataclasses of a user's for equal.
        key = self, static, structure, shapes, settings, classes_in(arguments) if description is None else ()
        if executable := _in_memory.get(key):
            return executable
        folder = description and cache_folder()
        name = folder and cache_key((description, self.level, shapes))
        path = folder / name if folder and name else None
        executable = loaded(path)
        if executable is None:
            function = partial(self.function, static)
            executable = begun(function, self.function.__name__, placeholders(structure, shapes), self.level, path)
        _in_memory.keep(key, executable)
        return executable

    def begin_if_plain(self, static: Hashable, *arguments: PyTree) -> None:
        """Begin compiling ahead of a call, so that other programs can be traced and compiled meanwhile."""
        if is_plain_call(arguments):
            self.begin(static, *arguments)

    def inlined(self, static: Hashable, *arguments: PyTree) -> PyTree:
        """Call it as part of a program that is being traced."""
        return self._jitted((static, classes_in(arguments)), *arguments)

    @unwatched()
    def __call__(self, static: Hashable, *arguments: PyTree) -> PyTree:
        refuse_after_fork()
        if is_plain_call(arguments):
            return self.begin(static, *arguments)(*arguments)
        arguments = varying_like(arguments)
        meshes = [jax.typeof(x).sharding.mesh for x in jax.tree.leaves(arguments) if isinstance(x, jax.Array)]
        for mesh in (*meshes, jax.sharding.get_abstract_mesh()):
            if mesh.explicit_axes:
                return _on_mesh(self._keyed, (static, classes_in(arguments)), mesh, arguments)
        return self.inlined(static, *arguments)
