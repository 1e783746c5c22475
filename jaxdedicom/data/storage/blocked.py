"""A large table with weights or holes, read a block of rows at a time."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdedicom.data.storage.base import Scaled, Storage, unit_of
from jaxdedicom.data.storage.copies import aligned_copy, empty, row_blocks
from jaxdedicom.data.storage.dense import cleaned_copy
from jaxdedicom.data.storage.weighted import Band, Block, Visit, WeightedTable, clean, pair_weights
from jaxdedicom.data.tracing import is_sharded, traced
from jaxdedicom.linalg import loops
from jaxdedicom.linalg.operators import Dense, Operator, careful_norm
from jaxdedicom.linalg.pytree import pytree
from jaxdedicom.linalg.small import add_axes, swap
from jaxdedicom.linalg.sparse import Sparse
from jaxdedicom.linalg.types import AnyArray, PyTree


@pytree
@dataclass(frozen=True)
class Blocked(Storage, WeightedTable):
    """A large table and its weights as they were given.

    Cleaning and scaling happen as a block is read, so nothing of the table's size is stored.
    """

    X: Any  # An array, or a sparse matrix of which only a block at a time is made dense.
    W: Any  # None where all cells weigh one, apart from the holes.
    holes: bool = field(metadata={"static": True})  # Whether NaN marks a cell that is left out.
    unit: Any = 1.0
    weight: Any = 1.0
    parts: int = field(default=1, metadata={"static": True})  # The devices that share the rows.

    @property
    def stored(self) -> AnyArray | Sparse:
        return self.X

    @property
    def weighted(self) -> bool:
        return True

    def scaled(self, normalise: bool) -> Scaled:
        if not normalise:
            return Scaled(self, None, 1, 1)
        fixed = lax.stop_gradient(self)
        weight = fixed.heaviest()
        sizes, _ = fixed.sweep(lambda block: (careful_norm(jnp.sqrt(block.W / weight) * block.X, by_row=True), None))
        unit = unit_of(careful_norm(sizes))
        return Scaled(replace(self, unit=unit, weight=weight), None, unit, weight)

    def mapped(self, cells: Callable[[Block], Array]) -> Operator:
        return Mapped(self, cells)

    def _block(self, start: Array, height: int) -> Block:
        """Return rows from `start` on. The last block moves up to fit, and leaves out the rows that it repeats."""
        n = self.shape[-1]
        band = Band(jnp.minimum(start, n // self.parts - height), height, self.parts)
        X = self.X.rows(band.first, height) if isinstance(self.X, Sparse) else band.of(self.X)
        W = jnp.ones_like(X) if self.W is None else add_axes(band.of(self.W).astype(X.dtype), X.ndim)
        W = jnp.where(W < 0, jnp.nan, W)  # The fit reports this as invalid input.
        new = add_axes(jnp.tile(jnp.arange(height, dtype=jnp.int32) >= start - band.first, self.parts)[:, None], X.ndim)
        counted = new & ~jnp.isnan(X) if self.holes else new
        X, W = clean(X, jnp.where(counted, W, 0), self.skip_diagonal, band.positions(n))
        X, W = X * (1 / self.unit), W * (1 / self.weight)
        return Block(X, W, Dense(W * X), band, new)

    def sweep(self, visit: Visit) -> tuple[PyTree, PyTree]:
        n = self.shape[-1] // self.parts
        # XLA's products are slow below 128 rows, and a derivative in the cells passes over the table for each block.
        height = max(min(128, n // 8), 1 if isinstance(self.X, Sparse) else -(-n // 64))
        starts = jnp.arange(0, n, height, dtype=jnp.int32)

        @jax.checkpoint  # A derivative reads the blocks again instead of keeping them.
        def one(start: Array) -> tuple[PyTree, PyTree]:
            return visit(self._block(start, height))

        def step(sums: PyTree, start: Array) -> tuple[PyTree, PyTree]:
            rows, terms = one(start)
            return jax.tree.map(jnp.add, sums, terms), rows

        def joined(bands: Array) -> Array:
            *slices, _, width = bands.shape[1:]
            bands = bands.reshape(len(bands), *slices, self.parts, height, width)
            whole = jnp.moveaxis(bands[:-1], 0, -3).reshape(*slices, self.parts, -1, width)
            return jnp.concatenate([whole, bands[-1][..., -n % height :, :]], -2).reshape(*slices, -1, width)

        sums, rows = loops.scan(step, jax.tree.map(jnp.zeros_like, jax.eval_shape(one, starts[0])[1]), starts)
        return jax.tree.map(joined, rows), sums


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


@np.errstate(all="ignore")
def _blocked_weights(W: Any, dtype: np.dtype, skew: bool) -> AnyArray:
    kind = W.dtype if W.dtype == bool else dtype
    if not skew:
        return W if traced(W) or is_sharded(W) else aligned_copy(W, kind)
    if traced(W) or is_sharded(W):
        W = W.astype(dtype)
        return jnp.where(W < 0, W, pair_weights(W, swap(W)))
    paired = empty(W.shape, kind)
    for at in row_blocks(W.shape):
        paired[at] = pair_weights(np.asarray(W[at], dtype), np.asarray(W.T[at], dtype))
    return paired


def _device_count(x: object) -> int:
    """Return over how many devices one array may be spread."""
    if traced(x):
        return jax.typeof(x).sharding.mesh.size
    if isinstance(x, jax.Array) and is_sharded(x):
        return x.sharding.num_devices
    return 1


def devices_of(*arrays: object) -> int:
    """Return over how many devices some arrays may be spread."""
    return max([1, *map(_device_count, arrays)])


@np.errstate(all="ignore")
def as_blocked(X: Any, W: AnyArray | None, dtype: np.dtype, skip_diagonal: bool, skew: bool) -> Blocked:
    """Return a table with weights or holes, at the cost of at most one copy of each."""
    concrete = not traced(X)
    parts = devices_of(X, W)
    if is_sharded(X) and W is not None and not (traced(W) or is_sharded(W)) and W.shape == X.shape:
        # Otherwise every device would get all the weights.
        W = jax.device_put(np.asarray(W), X.sharding)
    if skew and concrete and not is_sharded(X):
        X = cleaned_copy(np.asarray(X), dtype, False, True)[0]
    elif isinstance(X, np.ndarray):
        X = aligned_copy(X, dtype)
    else:
        X = jax.lax.convert_element_type(X, dtype)
        X = (X - swap(X)) / 2 if skew else X
    return Blocked(
        X,
        None if W is None else _blocked_weights(W, dtype, skew),
        concrete,
        parts=parts,
        skip_diagonal=skip_diagonal,
        skew=skew,
    )
