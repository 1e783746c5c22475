"""Whether JAX hides an array's values, behind a trace or on other devices."""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

with jax.core.eval_context():
    _NO_TRACE = get_opaque_trace_state()


def traced(x: object) -> bool:
    """Tell whether any value of a pytree is hidden by `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(x))


def inside_trace() -> bool:
    """Tell whether `jit`, `vmap` or `grad` is tracing, even if the values at hand are constants."""
    return get_opaque_trace_state() != _NO_TRACE


def is_sharded(x: object) -> bool:
    """Tell whether `x` is a concrete array whose parts lie on different devices."""
    return isinstance(x, jax.Array) and not traced(x) and not x.is_fully_replicated


def _is_readable(leaf: object) -> bool:
    return not isinstance(leaf, jax.core.Tracer) and getattr(leaf, "is_fully_addressable", True)


def array_module(x: object) -> ModuleType:
    """Return NumPy where it can read all the values of a pytree, which then compiles nothing; otherwise JAX's."""
    return np if all(map(_is_readable, jax.tree.leaves(x))) else jnp
