"""A factor as the search sees it: the level of each cell. Its coefficients are one more kind of effect."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdedicom.data.storage.weighted import Block
from jaxdedicom.linalg.types import AnyArray

NO_LEVEL = -1


def factor_kind(position: int) -> str:
    """Return the kind of effect that the coefficients of one of a call's factors are."""
    return f"factor {position}"


class Levels(NamedTuple):
    """One factor. Each sum over its levels is one pass over the cells, however many levels there are."""

    codes: AnyArray  # Each cell's level. It has the table's axes, and one slice if all slices are alike.
    dropped: AnyArray  # Which levels add nothing to the effects and to the other levels. They are reported as zeros.
    reference: AnyArray  # The level with which the others are compared, if it is dropped.

    @property
    def size(self) -> int:
        """How many levels there are, with any padding."""
        return len(self.dropped)

    def spread(self, x: Array, block: Block | None = None) -> Array:
        """Return the value of each cell's level, in a block or in the whole table. The levels are x's last axis."""
        return jnp.take(x, self.codes if block is None else block.rows(self.codes), -1, mode="clip")

    def sums(self, T: Array, block: Block | None = None) -> Array:
        """Sum over the cells of each level. T must be zero in the cells that have none, and may have leading axes."""
        codes = self.codes if block is None else block.rows(self.codes)
        if codes.ndim == 3 and len(codes) == 1:
            T = T.sum(-3, keepdims=True)
        leading = T.shape[: T.ndim - codes.ndim]
        return jnp.zeros((*leading, self.size), T.dtype).at[..., codes].add(T, mode="clip")


class Aliasing(NamedTuple):
    """How many levels add nothing to the effects and the others: in the observed cells, and in the informative ones."""

    redundant: AnyArray
    cells: AnyArray  # How many cells that was worked out for. A trace or a fold can leave fewer.
