"""How far a model's parameters are from obeying their constraints."""

from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array

from jaxdedicom.core.constraint import FeasibleSet
from jaxdedicom.core.model import Model
from jaxdedicom.linalg.small import divide
from jaxdedicom.linalg.types import AnyArray

VIOLATION = "violation"
"""The detail in which a fit by a user's step, or in a set known by its projection, keeps its `largest_violation`."""


def violation_limit(like: AnyArray) -> float:
    """Return the violation that rounding can explain in an array's dtype."""
    return 1e-7 if like.dtype.itemsize == 8 else 4e-6


def largest_violation(model: Model, constraints: Mapping[str, FeasibleSet]) -> Array:
    """Return the largest change that its constraint would make to a parameter, as a share of its column's largest."""
    shares = []
    for name, x in model.parameters().items():
        if x.size:
            # Each column of the loadings may have a scale of its own.
            sizes = jnp.abs(x).max(0 if name in model.loadings else None, keepdims=True)
            shares.append(divide(jnp.abs(constraints[name].project(x) - x), sizes).max())
    return jnp.stack(shares).max()
