"""The settings of JAX, which a `with` block changes for one thread only."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import TypeVar

import jax

SETTINGS = ("enable_x64", "default_matmul_precision", "default_device", "numpy_rank_promotion", "numpy_dtype_promotion")
"""Those that can change a program while a process runs."""
_INHERITED = (*SETTINGS, "debug_nans", "debug_infs", "disable_jit", "threefry_partitionable", "default_prng_impl")
_Result = TypeVar("_Result")


def with_present_settings(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """Return the function as one that runs under this thread's settings in any other."""
    settings = {name: getattr(jax.config, f"jax_{name}") for name in _INHERITED}

    def as_here(*arguments: object) -> _Result:
        with ExitStack() as stack:
            for name, value in settings.items():
                stack.enter_context(getattr(jax, name)(value))
            return function(*arguments)

    return as_here
