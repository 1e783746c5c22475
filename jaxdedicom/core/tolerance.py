"""How stationary a fit must be by default."""

import jax.numpy as jnp

from jaxdedicom.linalg.types import DType


def default_tol(dtype: DType) -> float:
    """Return the default bound on stationarity."""
    return 1e-8 if jnp.dtype(dtype).itemsize == 8 else 1e-5


def rounding_allowance(dtype: DType) -> float:
    """Return the multiple of η's weighted squares that a scale needs, for η's rounding to stay below that bound."""
    return (10 * float(jnp.finfo(dtype).eps) / default_tol(dtype)) ** 2
