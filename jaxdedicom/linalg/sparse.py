"""Sparse tables. A stack of k tables is held as one block-diagonal matrix with k n rows."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdedicom.linalg import loops
from jaxdedicom.linalg.operators import Operator, norm
from jaxdedicom.linalg.pytree import pytree
from jaxdedicom.linalg.small import swap
from jaxdedicom.linalg.types import Scalar

_ROWS, _WIDTH, _PIECE = 128, 4, 64


def take(V: Array, index: Array) -> Array:
    """Return some rows, whose positions are known to be in range."""
    return V.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Tiles(NamedTuple):
    """A matrix cut into dense tiles that stay in the cache while they are multiplied.

    Rows are cut into pieces of bounded length and sorted by length, so that even with heavy-tailed degrees
    a tile is nearly full. Gathering for all entries at once would take memory for entries x rank numbers.
    """

    values: Any  # (tiles, width, rows)
    columns: Any
    offsets: Any  # The first piece of each tile.
    used: Any  # How many tiles hold entries.
    first: Any  # The first piece of each row.
    later: Any  # The other pieces ...
    owners: Any  # ... and their rows.

    @classmethod
    def of(cls, csr: Any, capacity: int | None = None) -> "Tiles":
        """Lay out a SciPy CSR matrix; with `capacity`, in the same shapes for any of up to that many entries."""
        degrees = np.diff(csr.indptr)
        counts = np.maximum(-(-degrees // _PIECE), 1)
        owners = np.repeat(np.arange(len(degrees), dtype=np.int32), counts)
        within = np.arange(len(owners)) - np.repeat(np.cumsum(counts) - counts, counts)
        sizes = np.minimum(degrees[owners] - within * _PIECE, _PIECE)
        order = np.argsort((_PIECE - sizes).astype(np.uint8), kind="stable")
        place = np.empty(len(order), np.int32)
        place[order] = np.arange(len(order))

        tiles = np.maximum(-(-sizes[order[::_ROWS]] // _WIDTH), 1)
        begin = (np.cumsum(tiles) - tiles)[place // _ROWS] * (_WIDTH * _ROWS) + place % _ROWS
        target = np.repeat(begin - _ROWS * (np.cumsum(sizes) - sizes), sizes)
        target += np.arange(0, _ROWS * csr.nnz, _ROWS)
        used = tiles.sum()
        later = within > 0
        if capacity is None:
            padding = 0
            count = used
        else:
            padding = capacity // _PIECE - later.sum()
            # No group of sorted pieces is wider than the mean of the group before it, which bounds the tiles.
            total_width = _PIECE + capacity // _ROWS
            groups = (len(order) + padding) // _ROWS
            count = total_width // _WIDTH + groups + 2
        values, columns = (np.zeros((count, _WIDTH, _ROWS), dtype) for dtype in (csr.dtype, np.int32))
        values.reshape(-1)[target], columns.reshape(-1)[target] = csr.data, csr.indices
        offsets = np.zeros(count, np.int32)
        offsets[:used] = np.repeat(np.arange(0, len(order), _ROWS), tiles)
        # A piece of padding holds zeros, which the last row receives.
        others = np.concatenate([place[later], np.full(padding, len(order), np.int32)])
        owners = np.concatenate([owners[later], np.full(padding, len(degrees) - 1, np.int32)])
        return cls(values, columns, offsets, np.int32(used), place[~later], others, owners)

    def times(self, V: Array) -> Array:
        """Return the product with V."""

        def accumulate(i: Array, sums: Array) -> Array:
            values, columns, offset = (
                lax.dynamic_index_in_dim(x, i, keepdims=False, allow_negative_indices=False)
                for x in (self.values, self.columns, self.offsets)
            )
            part = lax.dynamic_slice_in_dim(sums, offset, _ROWS, allow_negative_indices=False)
            for j in range(_WIDTH):
                part += values[j][:, None] * take(V, columns[j])
            return lax.dynamic_update_slice_in_dim(sums, part, offset, 0, allow_negative_indices=False)

        pieces = -(-(len(self.first) + len(self.later)) // _ROWS) * _ROWS
        sums = loops.fori_loop(np.int32(0), self.used, accumulate, jnp.zeros((pieces, V.shape[1]), V.dtype))
        return take(sums, self.first).at[self.owners].add(take(sums, self.later), indices_are_sorted=True)


class Triplets(NamedTuple):
    """A list of entries, for matrices that are traced or split over devices and so cannot be rearranged."""

    values: Array
    rows: Array
    columns: Array

    def times(self, V: Array) -> Array:
        """Return the product with V."""
        terms = self.values[:, None] * V.at[self.columns].get(mode="fill", fill_value=0)
        return jnp.zeros_like(V).at[self.rows].add(terms, mode="drop")


def _product(matrix: Tiles | Triplets, transpose: Tiles | Triplets, V: Array) -> Array:
    """Multiply; reverse-mode differentiation then uses the stored transpose and keeps no gathered copies."""
    if isinstance(matrix, Triplets):
        return matrix.times(V)
    matrix, transpose = lax.stop_gradient((matrix, transpose))  # Tiles are never made from traced values.

    def times(_: object, x: Array) -> Array:
        return matrix.times(x)

    def transposed_times(_: object, x: Array) -> Array:
        return transpose.times(x)

    # Nothing is solved: this is JAX's one way to name a linear map's transpose that keeps forward mode and vmap.
    return lax.custom_linear_solve(lambda x: x, V, times, transposed_times)


@pytree
@dataclass(frozen=True)
class Sparse(Operator):
    """A matrix without repeated entries, stored with its transpose, times `factor`."""

    matrix: Tiles | Triplets
    transpose: Tiles | Triplets
    factor: Any
    size: tuple[int, ...] = field(metadata={"static": True})

    @property
    def shape(self) -> tuple[int, ...]:
        return self.size

    @property
    def ndim(self) -> int:
        return len(self.size)

    @property
    def dtype(self) -> np.dtype:
        return self.matrix.values.dtype

    @property
    def n_stored(self) -> int:
        """How many entries there is room for."""
        return self.matrix.values.size

    def _apply(self, matrix: Tiles | Triplets, transpose: Tiles | Triplets, V: Array) -> Array:
        stacked = jnp.broadcast_to(V, (*self.size[:-1], V.shape[-1]))
        return self.factor * _product(matrix, transpose, stacked.reshape(-1, V.shape[-1])).reshape(stacked.shape)

    def times(self, V: Array) -> Array:
        return self._apply(self.matrix, self.transpose, V)

    def transposed_times(self, U: Array) -> Array:
        return self._apply(self.transpose, self.matrix, U)

    def rows(self, first: Array, height: int) -> Array:
        """Return some consecutive rows as a dense array."""
        return swap(replace(self, matrix=self.transpose, transpose=self.matrix).columns(first, height, self.dtype))

    def scaled(self, factor: Scalar) -> "Sparse":
        """Return the matrix times a number."""
        return replace(self, factor=self.factor * factor)

    def norm(self) -> Array:
        """Return the Frobenius norm."""
        return self.factor * norm(self.matrix.values.reshape(-1, 1), by_columns=False)

    def sum_of_squares(self) -> Array:
        """Return Σx²."""
        return ((self.factor * self.matrix.values) ** 2).sum()
