"""Tables with weights, and the sweep that sums over their cells."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdedicom.linalg.operators import Dense, Operator, on_diagonal, small_table
from jaxdedicom.linalg.padding import TrueSizes
from jaxdedicom.linalg.pytree import pytree
from jaxdedicom.linalg.small import add_axes
from jaxdedicom.linalg.types import AnyArray, DType, PyTree


def clean(X: Any, weights: Array | None, skip_diagonal: bool, rows: Array | None = None) -> tuple[Any, Any]:
    """Put zeros in the cells that are left out, whatever they held. X may be only these `rows` of its table."""
    if weights is not None:
        weights = jnp.broadcast_to(add_axes(weights.astype(X.dtype), X.ndim), X.shape)
        ignored = (weights == 0) | on_diagonal(X, rows) if skip_diagonal else weights == 0
        return jnp.where(ignored, 0, X), jnp.where(ignored, 0, weights)
    if skip_diagonal:
        X = jnp.where(on_diagonal(X, rows), 0, X)
    return X, None


def pair_weights(W: Any, opposite: Any) -> Any:
    """Return the weights of the differences between opposite cells, for NumPy or JAX.

    A difference needs both its cells; the harmonic mean is its precision where weights are precisions.
    """
    both = W + opposite
    return opposite / (both + (both == 0)) * W * 2


def rows_from(T: Array, first: Array, height: int) -> Array:
    return lax.dynamic_slice_in_dim(T, first, height, -2, allow_negative_indices=False)


class Band(NamedTuple):
    """Some consecutive rows from each of the equal parts of a table, so that every device holds its share of them."""

    first: Array  # Within each part.
    height: int
    parts: int

    def of(self, T: Array) -> Array:
        """Return these rows of a matrix."""
        if self.parts == 1:
            return rows_from(T, self.first, self.height)
        *slices, n, width = T.shape
        parted = T.reshape(*slices, self.parts, n // self.parts, width)
        return rows_from(parted, self.first, self.height).reshape(*slices, self.parts * self.height, width)

    def positions(self, n: int) -> Array:
        """Return the numbers of these rows among n."""
        within = self.first + jnp.arange(self.height, dtype=jnp.int32)
        return (jnp.arange(0, n, n // self.parts, dtype=jnp.int32)[:, None] + within[None, :]).ravel()


class Block(NamedTuple):
    """Cleaned cells and their weights in a band of rows, or in all of them."""

    X: Array
    W: Array
    weighted: Operator  # Each cell times its weight.
    band: Band | None = None
    new: Any = None  # False in rows that the block before had too. Their cells and weights are zero here.

    def rows(self, Y: AnyArray) -> Array:
        """Return this block's rows of a matrix that has one for each object."""
        return jnp.asarray(Y) if self.band is None else self.band.of(jnp.asarray(Y))

    def on_diagonal(self) -> Array:
        """Tell which of this block's cells lie on the table's diagonal."""
        return on_diagonal(self.W, self.band and self.band.positions(self.W.shape[-1]))


Visit = Callable[[Block], tuple[PyTree, PyTree]]
"""Returns two pytrees: of arrays with the block's rows, and of terms of sums over all blocks."""


class WeightSums(NamedTuple):
    """Sums over a weighted table. A pair is by rows, shaped (..., n, 1), and by columns, shaped (..., 1, n)."""

    weights: tuple[Array, Array]  # Σ w
    cells: tuple[Array, Array]  # Σ w x
    energy: Array
    observed: Array  # The share of the cells that count.
    mean_weight: Array  # Of each slice, shaped (..., 1, 1).
    diagonal: Array  # Σ w over the diagonal.
    counts: Array  # Of the observed cells, off the diagonal and on it.
    log_weights: Array  # Σ log w over those.
    uneven: Array  # Whether their weights differ.


def _has_lighter(W: Array, heaviest: Array) -> Array:
    """Tell which rows have a positive weight below `heaviest`."""
    return ((W > 0) & (heaviest > W)).any(-1, keepdims=True)


def _sums_off_and_on(is_diagonal: Array, T: Array) -> Array:
    """Return the sum of T off the diagonal, and its sum on it."""
    return jnp.stack([jnp.where(is_diagonal, 0, T).sum(), jnp.where(is_diagonal, T, 0).sum()])


class WeightedTable(Operator):
    """As an operator, each cell times its weight."""

    def cells(self) -> tuple[Array, Array | None]:
        """Return the cells and their weights, or raise where they are never held at once."""
        raise NotImplementedError

    def sweep(self, visit: Visit) -> tuple[PyTree, PyTree]:
        """Visit every block of rows; return the rows joined and the terms summed."""
        raise NotImplementedError

    def mapped(self, cells: Callable[[Block], Array]) -> Operator:
        """Return the table that a function makes of each block."""
        raise NotImplementedError

    def weight_totals(self, true_sizes: TrueSizes) -> tuple[Array, WeightSums]:
        """Compute Σ w x² and the other sums over the cells."""

        def visit(block: Block) -> tuple[PyTree, PyTree]:
            X, W = block.X, block.W
            rows, columns = ([T.sum(axis, keepdims=True) for T in (W, W * X)] for axis in (-1, -2))
            is_diagonal = block.on_diagonal()
            seen = (W > 0).astype(X.dtype)
            logs = jnp.log(jnp.where(W > 0, W, 1))
            parted = [_sums_off_and_on(is_diagonal, T) for T in (seen, logs)]
            # A search for the least positive weight would take one more block of floats.
            heaviest = W.max(-1, keepdims=True)
            rows += [heaviest, _has_lighter(W, heaviest)]
            return rows, (columns, (W * X * X).sum(), (X * X).sum(), jnp.where(is_diagonal, W, 0).sum(), *parted)

        rows, (columns, squares, energy, diagonal, counts, logs) = self.sweep(visit)
        cells = float(self.shape[-1] ** 2) if true_sizes.cells is None else true_sizes.cells.astype(counts.dtype)
        share = counts.sum() / (cells * math.prod(self.shape[:-2]))
        mean = rows[0].sum(-2, keepdims=True) / cells
        sums = (rows[0], columns[0]), (rows[1], columns[1])
        uneven = rows[3].any() | _has_lighter(rows[2], rows[2].max()).any()
        return squares, WeightSums(*sums, energy, share, mean, diagonal, counts, logs, uneven)

    def heaviest(self) -> Array:
        """Compute the largest weight."""
        return self.largest(lambda block: block.W)

    def largest(self, cells: Callable[[Block], Array]) -> Array:
        """Compute the largest of the values that a function makes of each block."""
        return self.sweep(lambda block: (cells(block).max(-1, keepdims=True), None))[0].max()

    def joined(self, cells: Callable[[Block], Array]) -> Array:
        """Return, as one dense array, what a function makes of each block."""
        return self.sweep(lambda block: (cells(block), None))[0]

    def derived(self, cells: Callable[[Block], tuple[Array, Array]]) -> "WeightedTable":
        """Return the table whose cells and weights a function makes of each block."""
        return _Derived(self, cells)

    def times(self, V: Array) -> Array:
        return self.mapped(lambda block: block.W * block.X).times(V)

    def transposed_times(self, U: Array) -> Array:
        return self.mapped(lambda block: block.W * block.X).transposed_times(U)


@dataclass(frozen=True)
class _Derived(WeightedTable):
    source: WeightedTable
    made: Callable[[Block], tuple[Array, Array]]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.source.shape

    def _block(self, block: Block) -> Block:
        X, W = self.made(block)
        return block._replace(X=X, W=W, weighted=Dense(W * X))

    def sweep(self, visit: Visit) -> tuple[PyTree, PyTree]:
        return self.source.sweep(lambda block: visit(self._block(block)))

    def mapped(self, cells: Callable[[Block], Array]) -> Operator:
        return self.source.mapped(lambda block: cells(self._block(block)))


@pytree
@dataclass(frozen=True)
class OneBlock(WeightedTable):
    """A weighted table that is held whole."""

    block: Block

    @classmethod
    def of(cls, X: Array, W: Array) -> "OneBlock":
        """Hold cleaned cells and their weights."""
        return cls(Block(X, W, small_table(W * X)))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.block.X.shape

    def cells(self) -> tuple[Array, Array]:
        return self.block.X, self.block.W

    def sweep(self, visit: Visit) -> tuple[PyTree, PyTree]:
        return visit(self.block)

    def mapped(self, cells: Callable[[Block], Array]) -> Operator:
        return Dense(cells(self.block))

    def derived(self, cells: Callable[[Block], tuple[Array, Array]]) -> WeightedTable:
        return OneBlock.of(*cells(self.block))

    def times(self, V: Array) -> Array:
        return self.block.weighted.times(V)

    def transposed_times(self, U: Array) -> Array:
        return self.block.weighted.transposed_times(U)

    def dense(self, dtype: DType) -> Array:
        return self.block.weighted.dense(dtype)
