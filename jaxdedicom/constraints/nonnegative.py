"""Non-negative parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxdedicom.constraints.columns import Pattern
from jaxdedicom.constraints.fixed_axes import FixedAxes, with_larger_sides_up
from jaxdedicom.core.constraint import FeasibleSet
from jaxdedicom.core.description import UpdateKind
from jaxdedicom.linalg.padding import TrueSizes
from jaxdedicom.linalg.pytree import pytree
from jaxdedicom.linalg.small import eps
from jaxdedicom.linalg.solve import projected_least_squares
from jaxdedicom.linalg.types import Flag, Scalar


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
        raise ValueError(complaint.format(self.name))

    def doubts_of_uniqueness(self) -> tuple[str, ...]:
        return ("The conditions cover subspaces and zero patterns, not Nonnegative.",)

    def intersected(self, other: object) -> FeasibleSet | None:
        if type(other) is Pattern:
            return NonnegativePattern(other.free, other.labels)
        return other if isinstance(other, Nonnegative) else None

    def on_others(self) -> FeasibleSet:
        return Nonnegative()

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
        # The second term lifts the start a little off the bound.
        return jnp.maximum(with_larger_sides_up(A), 0) + 0.02 * jnp.abs(A)

    def n_turns(self, A: Array, rank: Array | int) -> Scalar:
        # Bounds are no equations, so they take nothing from the count of a free fit.
        return rank**2

    def to_free(self, x: Array, gradient: Array) -> Array:
        return self.off_saddle(jnp.sqrt(x), gradient)

    def off_saddle(self, z: Array, gradient: Array) -> Array:
        # Zero is a saddle of z², so an entry that wants to grow is put just off it.
        return jnp.where((z == 0) & (gradient < 0), eps(z) ** 0.25 * jnp.abs(z).max(), z)

    def from_free(self, z: Array) -> Array:
        return self.tangent(z * z)


@pytree
@dataclass(frozen=True, eq=False)
class NonnegativePattern(Nonnegative, Pattern):
    """`Nonnegative` with a `Pattern`."""

    def _zeros(self) -> Pattern:
        return Pattern(self.free, self.labels)

    def parts(self) -> list[FeasibleSet]:
        return [Nonnegative(), self._zeros()]

    def intersected(self, other: object) -> FeasibleSet | None:
        if not isinstance(other, Pattern):
            return self if isinstance(other, Nonnegative) else None
        return Nonnegative().intersected(self._zeros().intersected(Pattern(other.free, other.labels)))

    def project(self, A: Array) -> Array:
        return self.tangent(super().project(A))

    def tangent(self, change: Array) -> Array:
        return self._zeros().project(change)

    def movable(self, x: Array, newton_step: Callable[[], Array]) -> Array:
        return super().movable(x, newton_step) & self.free

    def mixing(self, A: Array) -> Array:
        return FixedAxes.mixing(self, A)

    def n_turns(self, A: Array, rank: Array | int) -> Scalar:
        return self._zeros().n_turns(A, rank)
