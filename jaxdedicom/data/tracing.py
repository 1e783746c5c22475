"""Whether JAX hides an array's values, behind a trace or on other devices."""

from typing import Any

import jax
import numpy as np


def traced(x: Any) -> bool:
    """Tell whether any value of a pytree is hidden by `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(x))


def inside_jit() -> bool:
    """Tell whether a `jit` is tracing, where even a constant becomes a tracer."""
    return traced(jax.device_put(np.float32(0)))


def spread(x: Any) -> bool:
    """Tell whether `x` is a concrete array whose parts lie on different devices."""
    return isinstance(x, jax.Array) and not traced(x) and not x.is_fully_replicated
