"""What the constraints that fix the axes have in common."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxdedicom.core.constraint import FeasibleSet, independent
from jaxdedicom.core.description import Freedom, UpdateKind
from jaxdedicom.linalg.padding import UNPADDED, TrueSizes
from jaxdedicom.linalg.small import lengths, swap
from jaxdedicom.linalg.types import Flag


def with_larger_sides_up(A: Array) -> Array:
    """Give each column the sign under which its positive part is the larger (Boutsidis & Gallopoulos, 2008)."""
    return jnp.where((A * jnp.abs(A)).sum(0, keepdims=True) < 0, -A, A)


def squares_of_terms(U: Array, M: Array, V: Array) -> Array:
    """Return the sum of squares that each entry of M adds to U M V' by itself."""
    return (swap(lengths(U)) * M * lengths(V)) ** 2


class FixedAxes(FeasibleSet):
    """A constraint under which the columns of A may be rescaled but not freely mixed."""

    kept_by: ClassVar[frozenset[UpdateKind]] = FeasibleSet.kept_by - {UpdateKind.BASIS}

    def require_rotatable(self, complaint: str) -> None:
        raise ValueError(complaint.format(self.name))

    def freedom_left(self, freedom: Freedom) -> Freedom:
        if freedom.only_span_matters:
            return Freedom.SCALING
        return Freedom.PLANES if freedom is Freedom.UNITARY else freedom

    def easiest_form(self, model: Any) -> Any:
        return model

    def start_from(self, A: Array, adapt: Flag, true_sizes: TrueSizes) -> Array:
        A = jnp.where(adapt, self.adapt(A, true_sizes), self.project(A))
        return self.project(independent(A, self, true_sizes))

    def standardized(self, A: Array) -> Array:
        return A / lengths(A)

    def canonical(self, model: Any, true_sizes: TrueSizes = UNPADDED) -> Any:
        return model.on_fixed_axes(self)

    def mixing(self, A: Array) -> Array:
        return jnp.eye(A.shape[1], dtype=bool)
