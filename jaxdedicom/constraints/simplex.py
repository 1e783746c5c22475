"""Loadings that are shares: mixed memberships, and the row-stochastic A of DEDICOM for text."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdedicom.constraints.columns import Pattern
from jaxdedicom.constraints.nonnegative import Nonnegative
from jaxdedicom.constraints.projected import Projected
from jaxdedicom.core.constraint import FREE, FeasibleSet
from jaxdedicom.data.messages import listing
from jaxdedicom.data.tracing import traced
from jaxdedicom.data.types import Labels
from jaxdedicom.linalg.pytree import pytree
from jaxdedicom.linalg.small import divide
from jaxdedicom.linalg.types import Scalar


def _summing_to_one(A: Array, counted: Array) -> Array:
    """Shift the counted entries of each row equally so that they sum to one, and put zeros in the others."""
    excess = jnp.where(counted, A, 0).sum(1, keepdims=True) - 1
    return jnp.where(counted, A - divide(excess, counted.sum(1, keepdims=True, dtype=A.dtype)), 0)


def _nearest_shares(A: Array, free: Array) -> Array:
    """Project each row on the simplex of its free entries."""
    # An entry stays positive if lowering all the larger ones to its level would take away less than one.
    above = jnp.where(free[:, None, :], jnp.maximum(A[:, None, :] - A[:, :, None], 0), 0).sum(-1)
    return jnp.maximum(_summing_to_one(A, free & (above < 1)), 0)


@pytree
@dataclass(frozen=True, eq=False)
class Simplex(Projected):
    """Each row of A is non-negative and sums to one, so it gives an object's shares in the dimensions.

    R is free, and the shares are then not unique. Combine it with `Nonnegative()` or a `Pattern` by `&`.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> fit = jd.dedicom([[4.0, 1, 0], [3, 0, 2], [0, 5, 1]], 2, constraint=jd.Simplex())
    >>> [round(float(total), 3) for total in fit.A.sum(1)]
    [1.0, 1.0, 1.0]
    """

    interchangeable: ClassVar[bool] = True
    lowest: ClassVar[float] = 0.0

    def intersected(self, other: object) -> FeasibleSet | None:
        return _RestrictedSimplex(None, None).intersected(other)

    def _free(self, A: Array) -> Array:
        return jnp.ones(A.shape, bool)

    def project(self, A: Array) -> Array:
        return _nearest_shares(A, self._free(A))

    def on_equations(self, A: Array) -> Array:
        return _summing_to_one(A, self._free(A))

    def n_free(self, n: Scalar, rank: Scalar) -> Scalar:
        return n * (rank - 1)

    def n_turns(self, A: Array, rank: Array | int) -> Scalar:
        return rank * (rank - 1)

    def cancelling(self, U: Array, M: Array, V: Array) -> Array | None:
        return None

    def remedy_for_drift(self) -> str:
        return ""

    def leaves_open(self) -> str | None:
        return (
            "Drawing every object's shares towards the same mixture keeps them shares, and R makes up for it. The data "
            "determine only the space that the columns of A span. Combine Simplex with Nonnegative or a Pattern."
        )


@pytree
@dataclass(frozen=True, eq=False)
class _RestrictedSimplex(Simplex):
    """`Simplex` with a `Pattern`, with `Nonnegative` or with both."""

    pattern: Pattern | None
    others: Nonnegative | None

    def __repr__(self) -> str:
        return " & ".join(repr(part) for part in self.parts())

    @property
    def interchangeable(self) -> bool:  # type: ignore[override]
        return self.pattern is None

    def parts(self) -> list[FeasibleSet]:
        return [part for part in (Simplex(), self.pattern, self.others) if part is not None]

    def intersected(self, other: object) -> FeasibleSet | None:
        if not isinstance(other, (Simplex, Pattern, Nonnegative)):
            return None
        pattern: Any = self.pattern
        others = self.others
        for part in other.parts():
            if isinstance(part, Pattern):
                pattern = part if pattern is None else pattern.intersected(part)
            elif isinstance(part, Nonnegative):
                others = part
        return _RestrictedSimplex(pattern, others) if pattern or others else Simplex()

    def bind(self, labels: Labels | None, n: int, rank: int | None) -> "_RestrictedSimplex":
        pattern = self.pattern and self.pattern.bind(labels, n, rank)
        if pattern and not traced(pattern) and not pattern.free.any(1).all():
            names = [(labels or range(n))[i] for i in np.flatnonzero(~pattern.free.any(1))]
            raise ValueError(f"constraint has no free loading for {listing(names)}, whose shares must sum to one.")
        return _RestrictedSimplex(pattern, self.others)

    def valid(self, rank: Array | int) -> Array:
        return jnp.asarray(True) if self.pattern is None else self.pattern.valid(rank) & self.pattern.free.any(1).all()

    def on_others(self) -> FeasibleSet:
        return self.others or FREE

    def _free(self, A: Array) -> Array:
        return super()._free(A) if self.pattern is None else jnp.asarray(self.pattern.free)

    def n_free(self, n: Scalar, rank: Scalar) -> Scalar:
        return (self.pattern or FREE).n_free(n, rank) - n

    def n_turns(self, A: Array, rank: Array | int) -> Scalar:
        return (self.pattern or FREE).n_turns(A, rank) - rank

    def cancelling(self, U: Array, M: Array, V: Array) -> Array | None:
        return (self.pattern or FREE).cancelling(U, M, V)

    def remedy_for_drift(self) -> str:
        return (
            "if all shares of one dimension shrink while its relations grow, its pure type lies far beyond the "
            "objects: add a Pattern that makes one object pure in it"
        )

    def leaves_open(self) -> str | None:
        return None
