"""Compiler settings for small tables, whose users wait for the compiler far longer than for the fit."""

import os
from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import numpy as np

from jaxdedicom.core.tables import traced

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


def call_compiled(function: Callable[..., Any], static: Any, *args: Any, small: bool) -> Any:
    """Call a function under `jit`, with its first argument static; a `small` call compiles in half the time."""
    # Only the outermost jit may set options. Inside any jit, even a constant becomes a tracer.
    outermost = small and jax.default_backend() == "cpu" and not traced((args, jax.device_put(np.float32(0))))
    return (_quick if outermost else _thorough)(function)(static, *args)
