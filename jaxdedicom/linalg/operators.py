"""Tables as the fitters see them: something to multiply thin matrices with."""

import math
from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdedicom.linalg import loops
from jaxdedicom.linalg.pytree import pytree
from jaxdedicom.linalg.small import SHORT_SUM, add_axes, by_rows, cross, mm, swap
from jaxdedicom.linalg.strips import by_strips
from jaxdedicom.linalg.types import DType

SMALL = 128
"""Up to this many objects, a copy of the table costs less than avoiding it."""


class Operator:
    """A table of shape (n, n) or (k, n, n).

    The thin matrices have shape (n, p), or (1, n, p) for a stack; each product has one slice per table.
    """

    by_entries: ClassVar[bool] = False
    """Whether the products are too large to form, so that sums over the slices must come from the entries."""

    @property
    def shape(self) -> tuple[int, ...]:
        raise NotImplementedError

    def times(self, V: Array) -> Array:
        """Return X V."""
        raise NotImplementedError

    def transposed_times(self, U: Array) -> Array:
        """Return X' U."""
        raise NotImplementedError

    def products(self, U: Array, V: Array) -> tuple[Array, Array]:
        """Return X V and X' U."""
        return self.times(V), self.transposed_times(U)

    def core(self, U: Array, V: Array) -> Array:
        """Return U'X V."""
        return cross(U, self.times(V))

    def dense(self, dtype: DType) -> Array:
        """Return the table itself."""
        return self.times(add_axes(jnp.eye(self.shape[-1], dtype=dtype), len(self.shape)))

    @property
    def gives_columns(self) -> bool:
        """Whether reading all the columns costs about as little as a fit."""
        return math.prod(self.shape) <= 2**24

    def columns(self, first: Array, width: int, dtype: DType) -> Array:
        """Return some consecutive columns."""
        chosen = jnp.arange(self.shape[-1])[:, None] == first + jnp.arange(width)[None, :]
        return self.times(add_axes(chosen.astype(dtype), len(self.shape)))


@pytree
@dataclass(frozen=True)
class Dense(Operator):
    """`values` times `factor`. A large table is never copied just to scale it.

    `in_place` says that `values` is the caller's own array, which leaves a product some memory to work in.
    """

    values: Any
    factor: Array | None = None
    in_place: bool = field(default=False, metadata={"static": True})

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    def _scaled(self, x: Array) -> Array:
        return x if self.factor is None else self.factor * x

    def times(self, V: Array) -> Array:
        X = self.values
        if X.ndim == 3 and V.shape[0] == 1:
            return self._scaled(mm(X.reshape(-1, X.shape[-1]), V[0]).reshape(*X.shape[:-1], -1))
        return self._scaled(mm(X, V))

    def transposed_times(self, U: Array) -> Array:
        X = self.values
        if X.shape[-1] <= SHORT_SUM:
            return self._scaled(mm(swap(X), U))
        return self._scaled(by_strips(U, X) if self.in_place and X.ndim == 2 else by_rows(U, X))

    def dense(self, dtype: DType) -> Array:
        return self._scaled(self.values)

    @property
    def gives_columns(self) -> bool:
        return True

    def columns(self, first: Array, width: int, dtype: DType) -> Array:
        return self._scaled(lax.dynamic_slice_in_dim(self.values, first, width, -1))


@pytree
@dataclass(frozen=True)
class Mirrored(Operator):
    """A large table in its owner's memory and a copy of its transpose, so that both products read along rows.

    JAX uses memory in place only from an aligned address, so `borrowed` begins `shift` cells into the table and
    has n - 1 rows. The cells that this cuts off or puts in the wrong row are in `first_columns` and `last_row`.
    """

    borrowed: Any
    shift: Any
    first_columns: Any
    last_row: Any
    transpose: Any
    factor: Array | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.transpose.shape

    @property
    def dtype(self) -> np.dtype:
        return self.transpose.dtype

    def times(self, V: Array) -> Array:
        edge = self.first_columns.shape[1]
        moved = lax.dynamic_slice_in_dim(jnp.pad(V, ((0, edge), (0, 0))), self.shift, len(V))
        first = jnp.where(jnp.arange(edge)[:, None] < self.shift, V[:edge], 0)
        left = Dense(self.first_columns, self.factor).times(first)
        last = Dense(self.last_row, self.factor).times(V)
        return jnp.concatenate([Dense(self.borrowed, self.factor).times(moved) + left, last])

    def transposed_times(self, U: Array) -> Array:
        return Dense(self.transpose, self.factor).times(U)

    @property
    def gives_columns(self) -> bool:
        return True

    def columns(self, first: Array, width: int, dtype: DType) -> Array:
        return Dense(lax.dynamic_slice_in_dim(self.transpose, first, width).T, self.factor).dense(dtype)


@pytree
@dataclass(frozen=True)
class Stack(Operator):
    """Small tables side by side, and their transposes likewise, so that a product with all of them is one call."""

    tables: Array  # (n, k n)
    transposes: Array

    @classmethod
    def of(cls, X: Array) -> "Stack":
        """Lay out an array of shape (k, n, n)."""
        return cls(*lax.optimization_barrier([jnp.moveaxis(X, axis, 0).reshape(X.shape[1], -1) for axis in (1, 2)]))

    @property
    def shape(self) -> tuple[int, ...]:
        n, width = self.tables.shape
        return width // n, n, n

    @staticmethod
    def _apply(wide: Array, V: Array) -> Array:
        n = len(wide)
        if len(V) > 1:
            return mm(wide.reshape(n, -1, n).transpose(1, 2, 0), V)
        return mm(lax.optimization_barrier(V[0].T), wide).reshape(V.shape[-1], -1, n).transpose(1, 2, 0)

    def times(self, V: Array) -> Array:
        return self._apply(self.transposes, V)

    def transposed_times(self, U: Array) -> Array:
        return self._apply(self.tables, U)

    def dense(self, dtype: DType) -> Array:
        n = len(self.tables)
        return self.tables.reshape(n, -1, n).swapaxes(0, 1)


@pytree
@dataclass(frozen=True)
class Filled(Operator):
    """A table with a zero diagonal, plus the diagonal `cells` of shape (..., n, 1)."""

    table: Operator
    cells: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.table.shape

    def times(self, V: Array) -> Array:
        return self.table.times(V) + self.cells * V

    def transposed_times(self, U: Array) -> Array:
        return self.table.transposed_times(U) + self.cells * U


def small_table(X: Array) -> Operator:
    """Return a table that is small enough to copy."""
    return Stack.of(X) if X.ndim == 3 and X.shape[-1] <= SMALL else Dense(X)


def on_diagonal(X: Array, rows: Array | None = None) -> Array:
    """Return where the diagonal is, as a comparison of indices that XLA never stores. X may be only these `rows`."""
    row_index, column_index = (lax.broadcasted_iota(jnp.int32, X.shape, X.ndim - axis) for axis in (2, 1))
    if rows is not None:
        row_index = add_axes(rows[:, None], X.ndim)
    return row_index == column_index


def sum_of_squares(X: Array) -> Array:
    """Return Σx², row by row so that float32 keeps its digits and no copy is made."""
    return jnp.einsum("...j,...j->...", X, X, precision="highest").sum()


def norm(X: Array, by_columns: bool = True) -> Array:
    """Return the Frobenius norm, also where the squares overflow or underflow. It has no derivative."""
    X = lax.stop_gradient(X)
    info = jnp.finfo(X.dtype)
    squares = sum_of_squares(X)
    if by_columns and X.size > SMALL**2:
        safe = (squares > info.tiny**0.75) & jnp.isfinite(squares)
        rows = X.reshape(-1, X.shape[-1])
        return loops.cond(safe, lambda: jnp.sqrt(squares), lambda: _norm_by_columns(rows))
    return careful_norm(X)


def careful_norm(x: Array, by_row: bool = False) -> Array:
    """Return the norm of x, or a column with that of each row, without squaring numbers of x's own scale."""
    axis = -1 if by_row else None
    largest = jnp.abs(x).max(axis, keepdims=by_row)
    return largest * jnp.sqrt(((x / jnp.where(largest > 0, largest, 1)) ** 2).sum(axis, keepdims=by_row))


def _norm_by_columns(rows: Array) -> Array:
    # Columns, because a table split over devices is split by rows.
    def one(j: Array) -> Array:
        return careful_norm(lax.dynamic_index_in_dim(rows, j, axis=1))

    return careful_norm(lax.map(one, jnp.arange(rows.shape[1])))
