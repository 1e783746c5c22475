"""X'U for a dense table that is too large for the cache and has no transposed copy."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxdedicom.linalg.small import by_rows, mm

_LEAST_BYTES = 48 * 2**20


def by_strips(U: Array, X: Array) -> Array:
    """Return X'U, as a sum over strips of rows where that is faster. It takes up to a sixth of the table's memory.

    XLA reads a strip from left to right, and a whole table in narrow columns from top to bottom. Making both
    products in one scan over blocks of rows is no faster on most processors, and would gather a sharded table.
    """
    n, p = U.shape
    # The height divides n because a slice of X would be a copy. A sharded table's strips could straddle devices.
    height = next((rows for rows in range(max(32, 6 * p), 129) if n % rows == 0), None)
    if height is None or X.nbytes < _LEAST_BYTES or jax.default_backend() != "cpu" or jax.device_count() > 1:
        return by_rows(U, X)
    parts = by_rows(U.reshape(-1, height, p), X.reshape(-1, height, n)).swapaxes(1, 2).reshape(-1, p * n)
    return mm(jnp.ones((1, len(parts)), X.dtype), parts).reshape(p, n).T
