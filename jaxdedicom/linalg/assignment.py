"""Matching two sets of dimensions one to one."""

from itertools import permutations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_ENUMERATED = 6


def assignment(score: Array) -> Array:
    """Return the row for each column that makes the total score largest."""
    p = len(score)
    if p <= _ENUMERATED:
        orders = np.array(list(permutations(range(p))))
        return jnp.asarray(orders)[score[orders, np.arange(p)[None, :]].sum(1).argmax()]
    from optax.assignment import hungarian_algorithm

    rows, columns = hungarian_algorithm(-jnp.nan_to_num(jax.lax.stop_gradient(score)))
    return rows[jnp.argsort(columns)]
