"""Non-negative parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxdedicom.constraints.fixed_axes import FixedAxes
from jaxdedicom.core.constraint import Constraint
from jaxdedicom.core.description import UpdateKind
from jaxdedicom.linalg.padding import TrueSizes
from jaxdedicom.linalg.pytree import pytree
from jaxdedicom.linalg.small import eps
from jaxdedicom.linalg.solve import projected_least_squares
from jaxdedicom.linalg.types import Flag


@pytree
@dataclass(frozen=True, eq=False)
class Nonnegative(FixedAxes):
    """A and R, and D where there is one, have no negative entry.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> fit = jd.dedicom([[4.0, 1, 0], [3, 0, 2], [0, 5, 1]], 2, constraint=jd.Nonnegative())
    >>> bool((fit.A >= 0).all() & (fit.R >= 0).all())
    True
    """

    kept_by: ClassVar[frozenset[UpdateKind]] = frozenset()
    least_starts: ClassVar[int] = 96
    lowest: ClassVar[float] = 0.0

    def require_equations(self, complaint: str) -> None:
        raise ValueError(complaint)

    def doubts_of_uniqueness(self) -> tuple[str, ...]:
        return ("The conditions cover subspaces and zero patterns, not Nonnegative.",)

    def on_others(self) -> Constraint:
        return self

    def project(self, A: Array) -> Array:
        return jnp.maximum(A, 0)

    def tangent(self, change: Array) -> Array:
        return change

    def movable(self, x: Array, newton_step: Callable[[], Array]) -> Array:
        return x > newton_step()

    def along_face(self, x: Array, change: Array) -> Array:
        return jnp.where(self.face(x), change, 0)

    def face(self, x: Array) -> Array:
        return x > eps(x) ** 0.6 * x.max()

    def followable(self, pull: Array, room: Array) -> Array:
        return jnp.minimum(pull, room)

    def best_relations(self, slope: Callable[[Array], Array], R: Array) -> Array:
        return projected_least_squares(slope, self.project, R, 20_000)

    def start_from(self, A: Array, adapt: Flag, true_sizes: TrueSizes) -> Array:
        # Projecting alone would put half of the loadings on the bound.
        return super().start_from(A, True, true_sizes)

    def adapt(self, A: Array, true_sizes: TrueSizes) -> Array:
        # The larger of a column's two signs (Boutsidis & Gallopoulos, 2008), lifted a little off the bound.
        side = jnp.where((A * jnp.abs(A)).sum(0, keepdims=True) < 0, -A, A)
        return jnp.maximum(side, 0) + 0.02 * jnp.abs(A)

    def to_free(self, x: Array, gradient: Array) -> Array:
        # Zero is a saddle of z², so an entry that wants to grow starts just off it.
        return jnp.sqrt(jnp.where((x == 0) & (gradient < 0), eps(x) ** 0.5 * x.max(), x))

    def from_free(self, z: Array) -> Array:
        return z * z
