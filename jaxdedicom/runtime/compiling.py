"""The one way in which the library compiles: once for each shape, in the background, and kept between processes."""

import os
import pickle
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache, cached_property, lru_cache, partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import serialize_executable
from jax.extend.backend import register_backend_cache

from jaxdedicom.data.tracing import inside_trace, traced
from jaxdedicom.linalg.loops import varying_like
from jaxdedicom.linalg.operators import SMALL
from jaxdedicom.linalg.pytree import classes_in
from jaxdedicom.linalg.settings import SETTINGS
from jaxdedicom.runtime.cache.files import read_entry, write_entry
from jaxdedicom.runtime.cache.folder import cache_folder
from jaxdedicom.runtime.cache.key import Foreign, cache_key, spelt_out
from jaxdedicom.runtime.progress import working
from jaxdedicom.runtime.threads import usable_cores

THOROUGH, QUICK, HASTY = None, 1, 0
"""How hard XLA optimises. `QUICK` halves the compiling and runs as fast on a small table, whose user waits for little
else. `HASTY` halves it again and runs several times slower, which suits what is done once for each fit."""
_FOR_SMALL_ARRAYS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,  # The newer emitters take twice as long to compile.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",  # Its sums take 25 µs however short.
}


@cache
def _is_known(option: str) -> bool:
    try:
        jax.jit(lambda x: x).lower(np.float32(0)).compile({option: _FOR_SMALL_ARRAYS[option]})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _options(level: int | None) -> dict[str, Any]:
    if level is THOROUGH:
        return {}
    # XLA's options come and go between releases, and a user's own flags have the last word.
    wanted = {"xla_backend_optimization_level": level} | {k: x for k, x in _FOR_SMALL_ARRAYS.items() if _is_known(k)}
    return {name: value for name, value in wanted.items() if name not in os.environ.get("XLA_FLAGS", "")}


@cache
def _compilers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(usable_cores(), "jaxdedicom-compile")


@cache
def _set_up_lapack() -> None:
    """JAX does this while it lowers a factorisation. A loaded program that calls LAPACK would crash without it."""
    jax.jit(jnp.linalg.qr).lower(np.eye(2, dtype=np.float32))


@contextmanager
def unwatched() -> Iterator[None]:
    """Keep `jax.debug_nans` and `jax.debug_infs` from aborting at a history's padding or a rejected trial."""
    with jax.debug_nans(False), jax.debug_infs(False):
        yield


class Executable:
    """A program for one set of shapes. The shapes of its results are known while it is still being compiled."""

    def __init__(self, code: Future, structure: Any, shapes: tuple) -> None:
        self._code, self._structure, self.results = code, structure, placeholders(structure, shapes)

    def wait(self) -> Callable[..., Any]:
        """Return the compiled code, once there is any."""
        if not self._code.done():
            with working("compiling"):
                return self._code.result()
        return self._code.result()

    @unwatched()
    def __call__(self, *arguments: Any) -> Any:
        return jax.tree.unflatten(self._structure, self.wait()(*jax.tree.leaves(arguments)))


def _loaded(path: Path | None) -> Executable | None:
    data = path and read_entry(path)
    if not data:
        return None
    if b"lapack_" in data:
        _set_up_lapack()
    try:
        (serialized, arguments, results), structure, shapes = pickle.loads(data)
        code: Future = Future()
        code.set_result(
            serialize_executable.deserialize_and_load(
                serialized, arguments, results, execution_devices=jax.local_devices()[:1]
            )
        )
    except Exception:  # Whatever is wrong with an entry, compiling again mends it.
        return None
    return Executable(code, structure, shapes)


def _compiled(lowered: Any, options: dict[str, Any], path: Path | None, *results: Any) -> Any:
    code = lowered.compile(options)
    if path is not None:
        with suppress(Exception):  # A program that cannot be kept is still good for this process.
            write_entry(path, pickle.dumps((serialize_executable.serialize(code), *results)))
    return code


def _shapes(leaves: Iterable[Any]) -> tuple[tuple[Any, ...], ...]:
    return tuple((x.shape, x.dtype, x.weak_type) for x in map(jax.typeof, leaves))


def signature(arguments: Any) -> tuple[Any, tuple, tuple]:
    """Return all that tells one compiled form of a program from another, besides its static argument."""
    leaves, structure = jax.tree.flatten(arguments)
    return structure, _shapes(leaves), tuple(getattr(jax.config, f"jax_{name}") for name in SETTINGS)


def placeholders(structure: Any, shapes: Iterable[tuple[Any, ...]]) -> Any:
    """Return a pytree that has only the shapes and dtypes of arrays."""
    return jax.tree.unflatten(
        structure, [jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in shapes]
    )


# Each kernel takes some of the memory maps that a process may have. A program that drops out is still on disk.
@lru_cache(maxsize=128)
def _executable(program: "Program", static: Any, structure: Any, shapes: tuple, settings: tuple) -> Executable | None:
    """Load a program or begin to compile it; None if part of it is the user's own."""
    try:
        description = spelt_out((program.function, program.level, static, structure)), shapes
    except Foreign:
        return None
    folder, key = cache_folder(), cache_key(description)
    path = folder / key if folder and key else None
    if executable := _loaded(path):
        return executable
    structures = []

    def flat(*leaves: Array) -> list[Array]:
        results, own = jax.tree.flatten(program.function(static, *jax.tree.unflatten(structure, leaves)))
        structures.append(own)
        return results

    # Code that comes out of JAX's own cache would be saved without its kernels, so a new name keeps it from there.
    path = path if path and os.access(path.parent, os.W_OK) else None
    flat.__name__ = program.function.__name__ + (f"_{os.urandom(6).hex()}" if path else "")
    with working("compiling"):
        lowered = jax.jit(flat).lower(*jax.tree.leaves(placeholders(structure, shapes)))
    results, options = _shapes(lowered.out_info), _options(program.level)
    # Tracing holds Python's lock and XLA does not, so the next program can be traced meanwhile.
    code = _compilers().submit(_compiled, lowered, options, path, structures[0], results)
    return Executable(code, structures[0], results)


register_backend_cache(_executable, "jaxdedicom's programs")  # So that jax.clear_caches() reaches them.


def is_plain_call(arguments: Any) -> bool:
    """Tell whether a call is outside every trace, compiled, and all on the default CPU device."""
    config: Any = jax.config
    if jax.default_backend() != "cpu" or config.jax_disable_jit:
        return False
    if traced(arguments) or not jax.sharding.get_abstract_mesh().empty or inside_trace():
        return False
    placed = (x.sharding for x in jax.tree.leaves(arguments) if isinstance(x, jax.Array) and x.committed)
    first = jax.local_devices()[0]
    at_home = all(own.device_set == {first} and not isinstance(own, jax.NamedSharding) for own in placed)
    return at_home and config.jax_default_device in (None, first)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _on_mesh(function: Callable[..., Any], static: Any, mesh: Any, args: tuple) -> Any:
    """Let the compiler place the intermediate arrays, which a mesh with explicit axes would ask about one by one."""
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(partial(function, static), out_sharding=jax.P())(*args)


class Program:
    """A function whose first argument is static, compiled as by `jit`; in a plain call, through the cache."""

    def __init__(self, function: Callable[..., Any], level: int | None = QUICK) -> None:
        self.function, self.level = function, level

        def keyed(key: tuple[Any, tuple[type, ...]], *arguments: Any) -> Any:
            return function(key[0], *arguments)

        keyed.__name__ = function.__name__
        self._keyed, self._inner = keyed, jax.jit(keyed, static_argnums=0)

    @cached_property
    def hasty(self) -> "Program":
        """The same function, for small arrays that it works on only once."""
        return Program(self.function, HASTY)

    @cached_property
    def _thorough(self) -> "Program":
        return Program(self.function, THOROUGH)

    def for_objects(self, n: int) -> "Program":
        """Return the same function for tables of n objects. A large table repays thorough optimising."""
        return self if n <= SMALL else self._thorough

    @cached_property
    def _outermost(self) -> Any:
        # Only the outermost jit may set options.
        return jax.jit(self._keyed, static_argnums=0, compiler_options=_options(self.level))

    def begin(self, static: Any, *arguments: Any) -> Executable | None:
        """Have it compiled for a plain call with arguments of these shapes; None if part of it is the user's own."""
        return _executable(self, static, *signature(arguments))

    def begin_if_plain(self, static: Any, *arguments: Any) -> None:
        """Begin compiling ahead of a call, so that other programs can be traced and compiled meanwhile."""
        if is_plain_call(arguments):
            self.begin(static, *arguments)

    @unwatched()
    def __call__(self, static: Any, *arguments: Any) -> Any:
        plain = is_plain_call(arguments)
        if plain and (executable := self.begin(static, *arguments)):
            return executable(*arguments)
        key = static, classes_in(arguments)
        if plain:
            return self._outermost(key, *arguments)
        arguments = varying_like(arguments)
        meshes = [jax.typeof(x).sharding.mesh for x in jax.tree.leaves(arguments) if isinstance(x, jax.Array)]
        explicit = [mesh for mesh in (*meshes, jax.sharding.get_abstract_mesh()) if mesh.explicit_axes]
        return _on_mesh(self._keyed, key, explicit[0], arguments) if explicit else self._inner(key, *arguments)
