"""Non-negative parameters."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxdedicom.core.constraint import Constraint
from jaxdedicom.linalg.small import eps


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Nonnegative(Constraint):
    """A and R, and D where there is one, have no negative entry.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> fit = jd.dedicom([[4.0, 1, 0], [3, 0, 2], [0, 5, 1]], 2, constraint=jd.Nonnegative())
    >>> bool((fit.A >= 0).all() & (fit.R >= 0).all())
    True
    """

    rotatable: ClassVar[bool] = False
    bounded: ClassVar[bool] = True

    def project(self, A: Array) -> Array:
        return jnp.maximum(A, 0)

    def adapt(self, A: Array) -> Array:
        # The larger of a column's two signs (Boutsidis & Gallopoulos, 2008), lifted a little off the bound.
        side = jnp.where((A * jnp.abs(A)).sum(0, keepdims=True) < 0, -A, A)
        return jnp.maximum(side, 0) + 0.02 * jnp.abs(A)

    def to_free(self, x: Array, gradient: Array) -> Array:
        # Zero is a saddle of z², so an entry that wants to grow starts just off it.
        return jnp.sqrt(jnp.where((x == 0) & (gradient < 0), eps(x) ** 0.5 * x.max(), x))

    def from_free(self, z: Array) -> Array:
        return z * z
