"""What every way of storing a table answers."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdedicom.linalg.operators import Operator
from jaxdedicom.linalg.types import Flag

_STATIC = {"static": True}


class Scaled(NamedTuple):
    """A stored table as something to multiply with, and the units that its cells and weights were divided by."""

    table: Operator
    squares: Array | None  # Σx²; None for a `WeightedTable`, whose sums come from a sweep.
    unit: Any
    weight: Any


@dataclass(frozen=True, kw_only=True)
class Storage:
    """A checked table, ready to enter compiled code. A storage that cannot answer a question raises."""

    skip_diagonal: bool = field(default=False, metadata=_STATIC)
    """Whether the diagonal is left out."""
    skew: bool = field(default=False, metadata=_STATIC)
    """Whether the skew part is what counts."""

    @property
    def stored(self) -> Any:
        """The array or operator that has the table's shape and dtype."""
        raise NotImplementedError

    @property
    def shape(self) -> tuple[int, ...]:
        return self.stored.shape

    @property
    def dtype(self) -> np.dtype:
        return self.stored.dtype

    @property
    def weighted(self) -> bool:
        """Whether there are weights or holes, besides a diagonal that is left out."""
        return False

    @property
    def complete(self) -> bool:
        """Whether all cells count equally. The skew part's diagonal is zero in any case."""
        return not self.weighted and (self.skew or not self.skip_diagonal)

    def cells(self) -> tuple[Array, Array | None]:
        """Return the cells to fit, zero where left out, and their weights if there are any."""
        raise TypeError(f"A table stored as {type(self).__name__} does not give all its cells at once.")

    def valid(self) -> Flag:
        """Tell whether traced weights would have passed the checks of concrete ones."""
        return True

    def scaled(self, normalise: bool) -> Scaled:
        """Return the table for the steps; if `normalise`, with norm one and a largest weight of one."""
        raise NotImplementedError


def unit_of(size: Array) -> Array:
    """Return what a table of this norm is divided by."""
    return jnp.where(size == 0, 1, size)
