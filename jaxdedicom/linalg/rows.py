"""A batch of pytrees as the rows of two matrices. Each separate array would cost a kernel and a buffer."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdedicom.linalg import loops
from jaxdedicom.linalg.pytree import pytree


@pytree
@dataclass(frozen=True)
class Rows:
    """One row for each member: its floats in one matrix, and its whole numbers and truth values in the other."""

    floats: Any
    integers: Any
    structure: Any = field(metadata={"static": True})
    layout: tuple[tuple[tuple[int, ...], str], ...] = field(metadata={"static": True})  # Each leaf's shape and dtype.

    @classmethod
    def of(cls, member: Any) -> "Rows":
        """Lay out one member."""
        leaves, structure = jax.tree.flatten(member)
        floats = [x.ravel() for x in leaves if x.dtype.kind == "f"]
        integers = [x.ravel().astype(np.int32) for x in leaves if x.dtype.kind != "f"] or [np.zeros(1, np.int32)]
        return cls(
            jnp.concatenate(floats),
            jnp.concatenate(integers),
            structure,
            tuple((x.shape, x.dtype.name) for x in leaves),
        )

    def unpacked(self) -> Any:
        """Return the member, or the batch, in NumPy or JAX as the matrices are."""
        leaves, used = [], [0, 0]
        for shape, dtype in self.layout:
            kind, size = int(np.dtype(dtype).kind != "f"), math.prod(shape)
            flat = (self.floats, self.integers)[kind][..., used[kind] : used[kind] + size]
            leaves.append(flat.reshape((*flat.shape[:-1], *shape)).astype(dtype, copy=False))
            used[kind] += size
        return jax.tree.unflatten(self.structure, leaves)


def for_each(function: Callable[..., Any], count: Array, *batches: Any) -> Rows:
    """Apply a function to the first `count` members of some batches. The other rows of the result are zeros."""

    @jax.jit  # Traced once, for its shapes and for the loop.
    def row(i: Array) -> Rows:
        members = jax.tree.map(
            lambda x: lax.dynamic_index_in_dim(x, i, keepdims=False, allow_negative_indices=False), batches
        )
        return Rows.of(function(*(own.unpacked() if isinstance(own, Rows) else own for own in members)))

    def fill(i: Array, results: Rows) -> Rows:
        return jax.tree.map(
            partial(lax.dynamic_update_index_in_dim, index=i, axis=0, allow_negative_indices=False), results, row(i)
        )

    first, room = jnp.zeros((), np.int32), len(jax.tree.leaves(batches)[0])
    nothing = jax.tree.map(lambda x: jnp.zeros((room, *x.shape), x.dtype), jax.eval_shape(row, first))
    return loops.fori_loop(first, count, fill, nothing)
