"""The cells that count and their weights: whole for a small table, and a block of rows at a time for a large one."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdedicom.linalg.operators import Dense, Operator, on_diagonal
from jaxdedicom.linalg.small import lead
from jaxdedicom.linalg.sparse import Sparse


def clean(X: Any, weights: Array | None, hollow: bool, first: Any = None) -> tuple[Any, Any]:
    """Put zeros in the cells that are left out, whatever they held. X may begin at row `first` of its table."""
    if weights is not None:
        weights = jnp.broadcast_to(lead(weights.astype(X.dtype), X.ndim), X.shape)
        ignored = (weights == 0) | on_diagonal(X, first) if hollow else weights == 0
        return jnp.where(ignored, 0, X), jnp.where(ignored, 0, weights)
    if hollow and not isinstance(X, Sparse):
        X = jnp.where(on_diagonal(X, first), 0, X)
    return X, None


def pair_weights(W: Any, opposite: Any) -> Any:
    """Return the weights of the differences between opposite cells, for NumPy or JAX.

    A difference needs both its cells; the harmonic mean is its precision where weights are precisions.
    """
    both = W + opposite
    return opposite / (both + (both == 0)) * W * 2


def _rows(T: Array, first: Array, height: int) -> Array:
    return lax.dynamic_slice_in_dim(T, first, height, -2, allow_negative_indices=False)


class Block(NamedTuple):
    """Cleaned cells and their weights from row `first` on, or all of them."""

    X: Array
    W: Array
    first: Array | None = None
    new: Any = True  # False in rows that the block before had too. Their cells and weights are zero here.

    def rows(self, Y: Array) -> Array:
        """Return this block's rows of a matrix that has one for each object."""
        return Y if self.first is None else _rows(Y, self.first, self.X.shape[-2])

    def weighted(self) -> Array:
        """Return each cell times its weight."""
        return self.W * self.X


Visit = Callable[[Block], tuple[Any, Any]]
"""Returns two pytrees: of arrays with the block's rows, and of terms of sums over all blocks."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Blocked(Operator):
    """A large table and its weights as they were given. As an operator it is each cell times its weight.

    Cleaning and scaling happen as a block is read, so nothing of the table's size is stored.
    """

    X: Any
    W: Any  # None where all cells weigh one, apart from the holes.
    holes: bool = field(metadata={"static": True})  # Whether NaN marks a cell that is left out.
    hollow: bool = field(metadata={"static": True})
    unit: Any = 1.0
    weight: Any = 1.0

    @property
    def shape(self) -> tuple[int, ...]:
        return self.X.shape

    @property
    def dtype(self) -> Any:
        return self.X.dtype

    def _block(self, start: Array, height: int) -> Block:
        """Return rows from `start` on. The last block moves up to fit, and leaves out the rows that it repeats."""
        first = jnp.minimum(start, self.shape[-1] - height)
        X = _rows(self.X, first, height)
        W = jnp.ones_like(X) if self.W is None else lead(_rows(self.W, first, height).astype(X.dtype), X.ndim)
        W = jnp.where(W < 0, jnp.nan, W)  # The fit reports this as invalid input.
        new = lax.broadcasted_iota(jnp.int32, X.shape, X.ndim - 2) >= start - first
        X, W = clean(X, jnp.where(new & ~jnp.isnan(X) if self.holes else new, W, 0), self.hollow, first)
        return Block(X * (1 / self.unit), W * (1 / self.weight), first, new)

    def sweep(self, visit: Visit) -> tuple[Any, Any]:
        """Visit every block; return the rows joined and the terms summed."""
        n = self.shape[-1]
        # XLA's products are slow below 128 rows, and a derivative in the cells passes over the table for each block.
        height = max(min(128, n // 8), -(-n // 64))
        starts = jnp.arange(0, n, height, dtype=jnp.int32)

        @jax.checkpoint  # A derivative reads the blocks again instead of keeping them.
        def one(start: Array) -> tuple[Any, Any]:
            return visit(self._block(start, height))

        def step(sums: Any, start: Array) -> tuple[Any, Any]:
            rows, terms = one(start)
            return jax.tree.map(jnp.add, sums, terms), rows

        def joined(parts: Array) -> Array:
            whole = jnp.moveaxis(parts[:-1], 0, -3).reshape(*parts.shape[1:-2], -1, parts.shape[-1])
            return jnp.concatenate([whole, parts[-1][..., -n % height :, :]], -2)

        sums, rows = lax.scan(step, jax.tree.map(jnp.zeros_like, jax.eval_shape(one, starts[0])[1]), starts)
        return jax.tree.map(joined, rows), sums

    def times(self, V: Array) -> Array:
        return Mapped(self, Block.weighted).times(V)

    def transposed_times(self, U: Array) -> Array:
        return Mapped(self, Block.weighted).transposed_times(U)


@dataclass(frozen=True)
class Mapped(Operator):
    """The table that `cells` makes from each block of another."""

    table: Blocked
    cells: Callable[[Block], Array]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.table.shape

    def _part(self, block: Block) -> Dense:
        return Dense(jnp.where(block.new, self.cells(block), 0))

    def times(self, V: Array) -> Array:
        return self.table.sweep(lambda block: (self._part(block).times(V), None))[0]

    def transposed_times(self, U: Array) -> Array:
        return self.table.sweep(lambda block: (None, self._part(block).transposed_times(block.rows(U))))[1]

    def products(self, U: Array, V: Array) -> tuple[Array, Array]:
        return self.table.sweep(lambda block: self._part(block).products(block.rows(U), V))
