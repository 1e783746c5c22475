"""A dense table that enters compiled code as it was given, and is cleaned there."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdedicom.data.storage.base import Scaled, Storage, unit_of
from jaxdedicom.data.storage.weighted import OneBlock, clean, pair_weights
from jaxdedicom.linalg import loops
from jaxdedicom.linalg.operators import SMALL, Dense, norm, small_table, sum_of_squares
from jaxdedicom.linalg.pytree import pytree
from jaxdedicom.linalg.small import swap
from jaxdedicom.linalg.types import AnyArray, Flag


@pytree
@dataclass(frozen=True)
class Whole(Storage):
    """The cells and their weights, if any. A cell that is left out may hold anything."""

    X: Any
    weights: Any = None
    in_place: bool = field(default=False, metadata={"static": True})
    """Whether X is large and the caller's own array."""

    @property
    def stored(self) -> AnyArray:
        return self.X

    @property
    def weighted(self) -> bool:
        return self.weights is not None

    def cells(self) -> tuple[Array, Array | None]:
        X, W = clean(self.X, self.weights, self.skip_diagonal)
        if not self.skew:
            return X, W
        skew_part = (X - swap(X)) / 2
        paired = None if W is None else pair_weights(W, swap(W))
        return clean(skew_part, paired, False)

    def valid(self) -> Flag:
        W = self.cells()[1]
        if W is None:
            return True
        # Pairing can hide a negative weight, so the skew part's are judged as they were given.
        return ((self.weights if self.skew else W) >= 0).all() & (W.max() > 0)

    def scaled(self, normalise: bool) -> Scaled:
        X, W = self.cells()
        if W is not None:
            weight = lax.stop_gradient(W.max()) if normalise else 1
            unit = unit_of(norm(jnp.sqrt(W / weight) * X)) if normalise else 1
            return Scaled(OneBlock.of(X / unit, W / weight), None, unit, weight)
        unit = unit_of(norm(X)) if normalise else jnp.ones((), X.dtype)
        if X.shape[-1] <= SMALL:
            return Scaled(small_table(X / unit), ((X / unit) ** 2).sum(), unit, 1)
        squares = _unit_squares(X, unit) if normalise else sum_of_squares(X)
        return Scaled(Dense(X, 1 / unit, self.in_place and X is self.X), squares, unit, 1)


@jax.custom_jvp
def _unit_squares(X: Array, unit: Array) -> Array:
    """Return Σ(x / unit)² where `unit` is the norm of X, or one for a zero table."""
    may_be_zero = unit == 1
    return loops.cond(may_be_zero, lambda: sum_of_squares(X), lambda: unit / unit)


@_unit_squares.defjvp
def _unit_squares_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    X, unit = primals
    return _unit_squares(X, unit), 2 * (X / unit * tangents[0]).sum() / unit
