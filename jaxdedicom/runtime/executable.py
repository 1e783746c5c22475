"""A function compiled for one set of shapes: made in the background, or loaded from the cache."""

import math
import os
import pickle
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import serialize_executable
from jax.extend.core import Jaxpr, jaxprs_in_params
from jax.stages import Compiled, Lowered
from jax.tree_util import PyTreeDef

from jaxdedicom.linalg.types import PyTree
from jaxdedicom.runtime.cache.files import read_entry, write_entry
from jaxdedicom.runtime.progress import working
from jaxdedicom.runtime.threads import Task

THOROUGH, BRISK, QUICK, HASTY = 3, 2, 1, 0
"""How hard XLA optimises. `BRISK` nearly halves the compiling of a dense table's fit. `QUICK` gains a little more and
runs as fast on a small table, whose user waits for little else. `HASTY` halves it again and runs several times slower,
which suits what is done once for each fit."""
Options: TypeAlias = dict[str, Any]
_OLDER_EMITTERS: Options = {"xla_cpu_use_fusion_emitters": False}  # The newer ones take twice as long to compile.
_FOR_SMALL_ARRAYS: Options = {
    **_OLDER_EMITTERS,
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",  # Its sums take 25 µs however short.
    "xla_cpu_multi_thread_eigen": False,  # Waking a second thread takes longer than a small product.
}
_OPTIONS: dict[int, Options] = {
    THOROUGH: {},
    BRISK: _OLDER_EMITTERS,
    QUICK: _FOR_SMALL_ARRAYS | {"xla_backend_optimization_level": 1},
    HASTY: _FOR_SMALL_ARRAYS | {"xla_backend_optimization_level": 0},
}
_BYTES_PER_EQUATION = 12_000
"""About what XLA keeps in memory for each equation of a compiled program, in machine code and in its own records."""
_LEAST_HANDED_BACK = 2**14
"""The size from which a result that is one of the arguments is not copied."""

Shapes: TypeAlias = tuple[tuple[tuple[int, ...], np.dtype, bool], ...]
"""The shape, dtype and weak type of each leaf of a pytree."""


@cache
def _is_known(option: str, value: Any) -> bool:
    try:
        jax.jit(lambda x: x).lower(np.float32(0)).compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compiler_options(level: int) -> Options:
    """Return XLA's options for one of the levels."""
    # XLA's options come and go between releases, and a user's own flags have the last word.
    flags = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in _OPTIONS[level].items() if name not in flags and _is_known(name, value)}


@cache
def _set_up_lapack() -> None:
    """JAX does this while it lowers a factorisation. A loaded program that calls LAPACK would crash without it."""
    jax.jit(jnp.linalg.qr).lower(np.eye(2, dtype=np.float32))


@contextmanager
def unwatched() -> Iterator[None]:
    """Keep `jax.debug_nans` and `jax.debug_infs` from aborting at a history's padding or a rejected trial."""
    with jax.debug_nans(False), jax.debug_infs(False):
        yield


def _shape_of(x: PyTree) -> tuple[tuple[int, ...], np.dtype, bool]:
    # `jax.typeof` would take ten times as long for these two, of which every call has dozens.
    if type(x) is np.ndarray or isinstance(x, np.generic):
        return x.shape, jax.dtypes.canonicalize_dtype(x.dtype), False
    x = x if isinstance(x, jax.ShapeDtypeStruct) else jax.typeof(x)
    return x.shape, x.dtype, x.weak_type


def shapes_of(leaves: Iterable[PyTree]) -> Shapes:
    """Return what compiled code needs to know of some arrays."""
    return tuple(map(_shape_of, leaves))


def placeholders(structure: PyTreeDef, shapes: Shapes) -> PyTree:
    """Return a pytree that has only the shapes and dtypes of arrays."""
    leaves = [jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in shapes]
    return jax.tree.unflatten(structure, leaves)


class _Outline(NamedTuple):
    """What is known of a program before it is compiled."""

    structure: PyTreeDef  # Of its results.
    shapes: Shapes
    handed_back: dict[int, int]
    """The results that are large arguments, by position. XLA would copy those, and one may be the whole table."""
    equations: int


class Executable:
    """A program for one set of shapes. The shapes of its results are known while it is still being compiled."""

    def __init__(self, code: Compiled | Task[Compiled], outline: _Outline) -> None:
        self._code, self._outline = code, outline
        self.results = placeholders(outline.structure, outline.shapes)
        self.nbytes = _BYTES_PER_EQUATION * outline.equations

    @property
    def failed(self) -> bool:
        """Whether compiling ended in an error, as it may for want of memory."""
        return isinstance(self._code, Task) and self._code.future.done() and self._code.future.exception() is not None

    def wait(self) -> Compiled:
        """Return the compiled code, once there is any."""
        code = self._code
        if isinstance(code, Task):
            with working("compiling"):
                self._code = code = code.result()
        return code

    @unwatched()
    def __call__(self, *arguments: PyTree) -> PyTree:
        leaves, handed_back = jax.tree.leaves(arguments), self._outline.handed_back
        for argument in handed_back.values():
            leaves[argument] = jax.device_put(leaves[argument])
        results = self.wait()(*leaves)
        for result, argument in handed_back.items():
            results.insert(result, leaves[argument])
        return jax.tree.unflatten(self._outline.structure, results)


def loaded(path: Path | None) -> Executable | None:
    """Return the program that is kept at a path; None if there is no sound one."""
    data = path and read_entry(path)
    if not data:
        return None
    if b"lapack_" in data:
        _set_up_lapack()
    try:
        (serialized, arguments, results), outline = pickle.loads(data)
        devices = jax.local_devices()[:1]
        code = serialize_executable.deserialize_and_load(serialized, arguments, results, execution_devices=devices)
    except Exception:  # Whatever is wrong with an entry, compiling again mends it.
        return None
    return Executable(code, outline)


def _compiled(lowered: Lowered, options: Options, path: Path | None, outline: _Outline) -> Compiled:
    code = lowered.compile(options)
    if path is not None:
        with suppress(Exception):  # A program that cannot be kept is still good for this process.
            write_entry(path, pickle.dumps((serialize_executable.serialize(code), outline)))
    return code


def _equations(jaxpr: Jaxpr) -> int:
    """Count the operations of a traced function, with those of its loops and calls."""
    inner = [called for equation in jaxpr.eqns for called in jaxprs_in_params(equation.params)]
    return len(jaxpr.eqns) + sum(map(_equations, inner))


def begun(function: Callable[..., PyTree], name: str, arguments: PyTree, level: int, path: Path | None) -> Executable:
    """Trace a function for arguments of these shapes, and have the pool compile it and keep it at a path."""
    stand_ins, structure = jax.tree.flatten(arguments)
    outlines = []

    def flat(*leaves: Array) -> list[Array]:
        results, returned = jax.tree.flatten(function(*jax.tree.unflatten(structure, leaves)))
        large = {id(x): i for i, x in enumerate(leaves) if math.prod(x.shape) >= _LEAST_HANDED_BACK}
        handed_back = {i: large[id(x)] for i, x in enumerate(results) if id(x) in large}
        outlines.append(_Outline(returned, shapes_of(results), handed_back, 0))
        return [x for i, x in enumerate(results) if i not in handed_back]

    # Code that comes out of JAX's own cache would be saved without its kernels, so a new name keeps it from there.
    path = path if path and os.access(path.parent, os.W_OK) else None
    flat.__name__ = f"{name}_{os.urandom(6).hex()}" if path else name
    with working("compiling"):
        trace = jax.jit(flat).trace(*stand_ins)
        lowered = trace.lower()
    outline = outlines[0]._replace(equations=_equations(trace.jaxpr.jaxpr))
    # Tracing holds Python's lock and XLA does not, so the next program can be traced meanwhile.
    return Executable(Task(partial(_compiled, lowered, compiler_options(level), path, outline)), outline)
