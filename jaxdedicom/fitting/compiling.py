"""How a fit is compiled: quickly for a small table, whose user waits for little else, and across a mesh."""

import os
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import numpy as np

from jaxdedicom.data.tracing import inside_jit, traced

_QUICK = {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False}


def _known(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda x: x).lower(np.float32(0)).compile(options)
    except jax.errors.JaxRuntimeError:
        return False
    return True


@cache
def _quick(function: Callable[..., Any]) -> Any:
    # XLA's options come and go between releases, and a user's own flags have the last word.
    wanted = {name: value for name, value in _QUICK.items() if name not in os.environ.get("XLA_FLAGS", "")}
    options = {name: value for name, value in wanted.items() if _known({name: value})}
    return jax.jit(function, static_argnums=0, compiler_options=options)


@cache
def _thorough(function: Callable[..., Any]) -> Any:
    return jax.jit(function, static_argnums=0)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _on_mesh(function: Callable[..., Any], static: Any, mesh: Any, args: tuple) -> Any:
    """Let the compiler place the intermediate arrays, which a mesh with explicit axes would ask about one by one."""
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(partial(function, static), out_sharding=jax.P())(*args)


def call_compiled(function: Callable[..., Any], static: Any, *args: Any, small: bool) -> Any:
    """Call a function under `jit`, with its first argument static; a `small` call compiles in half the time."""
    meshes = [jax.typeof(x).sharding.mesh for x in jax.tree.leaves(args) if isinstance(x, jax.Array)]
    explicit = [mesh for mesh in (*meshes, jax.sharding.get_abstract_mesh()) if mesh.explicit_axes]
    if explicit:
        return _on_mesh(function, static, explicit[0], args)
    # Only the outermost jit may set options.
    outermost = small and jax.default_backend() == "cpu" and not traced(args) and not inside_jit()
    return (_quick if outermost else _thorough)(function)(static, *args)
