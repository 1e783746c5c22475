"""Checks of single arguments. Values are checked wherever a trace does not hide them."""

from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdedicom.data.messages import about, listing
from jaxdedicom.data.tracing import traced
from jaxdedicom.linalg.types import DType, Scalar


def number(value: Any, name: str, dtype: DType) -> Any:
    """Return a non-negative scalar option in the table's dtype."""
    if traced(value):
        if jnp.ndim(value):
            raise ValueError(
                about(name, f"must be one number, not shape {jnp.shape(value)}. Use jax.vmap for several.")
            )
        return jnp.asarray(value, dtype)
    array = np.asarray(value)
    if array.ndim or array.dtype.kind not in "fiu" or not array >= 0 or (name != "tol" and np.isinf(array)):
        raise ValueError(about(name, f"must be one non-negative number, but is {value!r}."))
    return array.astype(dtype)


def positive(value: Scalar, name: str) -> Any:
    """Return a setting that must lie above zero."""
    if traced(value):
        return number(value, name, jnp.result_type(value, 0.0))
    if np.ndim(value) or np.asarray(value).dtype.kind not in "fiu" or not 0 < value < np.inf:
        raise ValueError(about(name, f"must be one positive number, but is {value!r}."))
    return float(value)


def whole_number(value: Any, name: str, low: int, high: float = np.inf, hint: str = "") -> int:
    """Return a whole-number option, which fixes shapes and so cannot be traced."""
    if traced(value):
        raise ValueError(about(name, "fixes array shapes and cannot be traced. Mark it static in jax.jit."))
    if isinstance(value, bool) or not hasattr(value, "__index__") or np.ndim(value) or not low <= value <= high:
        span = f"at least {low}" if high == np.inf else f"from {low} to {high}"
        raise ValueError(about(name, f"must be a whole number {span}{hint}, but is {value!r}."))
    return int(value)


def even_rank(rank: int, fitter: str) -> None:
    """Raise unless the rank is a whole number of bimensions."""
    if rank % 2:
        raise ValueError(about("rank", f"must be even for {fitter}, whose dimensions come in pairs, but is {rank}."))


def flag(value: object, name: str) -> bool:
    """Return a true-or-false option."""
    if not isinstance(value, (bool, np.bool_)):
        raise ValueError(about(name, f"must be True or False (static under jit), but is {value!r}."))
    return bool(value)


def choice(value: object, name: str, allowed: Collection[str]) -> str:
    """Return an option that is one of a few words."""
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(about(name, f"must be one of {listing(allowed, 12)}, but is {value!r}."))
    return next(word for word in allowed if word == value)  # Plain text, also for a NumPy string or an enum.


def key_bits(key: Any) -> Any:
    """Return the bits of a JAX key or of an integer seed."""
    if key is None or isinstance(key, (int, np.integer)):
        return np.array(divmod(int(key or 0) % 2**64, 2**32), np.uint32)
    if hasattr(key, "dtype") and jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.ndim == 0:
        return jax.random.key_data(key)
    if hasattr(key, "dtype") and jnp.issubdtype(key.dtype, jnp.integer) and key.shape in ((), (2,)):
        return key.astype(np.uint32) if key.ndim else jnp.stack([0 * key, key]).astype(np.uint32)
    raise ValueError(f"key must be one jax.random.key or an integer, but is {key!r}. Use jax.vmap for several.")
