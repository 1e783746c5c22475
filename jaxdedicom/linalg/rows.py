"""A batch of pytrees as the rows of two matrices. Each separate array would cost a kernel and a buffer."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from types import ModuleType
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import PyTreeDef

from jaxdedicom.linalg import loops
from jaxdedicom.linalg.pytree import pytree
from jaxdedicom.linalg.types import AnyArray, PyTree

Layout: TypeAlias = tuple[tuple[tuple[int, ...], str], ...]
"""The shape and the dtype of each leaf of a member."""


@lru_cache(maxsize=512)
def _places(layout: Layout) -> list[tuple[bool, slice, tuple[int, ...], np.dtype]]:
    """Tell for each leaf whether it is among the floats, in which columns, and its shape and dtype."""
    places, used = [], {True: 0, False: 0}
    for shape, dtype in layout:
        is_float, size = dtype.startswith("float"), math.prod(shape)
        places.append((is_float, slice(used[is_float], used[is_float] + size), shape, np.dtype(dtype)))
        used[is_float] += size
    return places


@pytree
@dataclass(frozen=True)
class Rows:
    """One row for each member: its floats in one matrix, and its whole numbers and truth values in the other."""

    floats: AnyArray
    integers: AnyArray
    structure: PyTreeDef = field(metadata={"static": True})
    layout: Layout = field(metadata={"static": True})

    @classmethod
    def of(cls, member: PyTree, xp: ModuleType = jnp) -> "Rows":
        """Lay out one member."""
        leaves, structure = jax.tree.flatten(member)
        floats = [x.ravel() for x in leaves if x.dtype.kind == "f"]
        integers = [x.ravel().astype(np.int32) for x in leaves if x.dtype.kind != "f"]
        layout = tuple((x.shape, x.dtype.name) for x in leaves)
        floats, integers = floats or [np.zeros(1, np.float32)], integers or [np.zeros(1, np.int32)]
        return cls(xp.concatenate(floats), xp.concatenate(integers), structure, layout)

    def unpacked(self) -> PyTree:
        """Return the member, or the batch, in NumPy or JAX as the matrices are."""
        batch, leaves = self.floats.shape[:-1], []
        for is_float, columns, shape, dtype in _places(self.layout):
            flat = (self.floats if is_float else self.integers)[..., columns]
            leaves.append(flat.reshape(batch + shape).astype(dtype, copy=False))
        return jax.tree.unflatten(self.structure, leaves)

    def __getitem__(self, index: int | slice) -> PyTree:
        """Return one member or some, in NumPy unless they are traced."""
        floats, integers = self.floats, self.integers
        if not isinstance(floats, jax.core.Tracer):
            # Unlike NumPy's own wait for an array, this one heeds Ctrl-C.
            floats, integers = map(np.asarray, jax.block_until_ready((floats, integers)))
        return Rows(floats[index], integers[index], self.structure, self.layout).unpacked()


def first_member(batch: PyTree) -> PyTree:
    """Return the first member of `Rows`. Anything else is a single member already."""
    return batch[0] if isinstance(batch, Rows) else batch


def with_first_member(batch: PyTree, member: PyTree) -> PyTree:
    """Return what has the form of `batch`, and holds another member where `first_member` looks."""
    if not isinstance(batch, Rows):
        return member
    row, floats, integers = Rows.of(member, np), np.array(batch.floats), np.array(batch.integers)
    floats[0], integers[0] = row.floats, row.integers
    return replace(batch, floats=floats, integers=integers)


def for_each(function: Callable[..., tuple], count: Array | None, *batches: PyTree) -> tuple:
    """Apply a function to the first `count` members of some batches, and give each of its results as `Rows`.

    The other rows are zeros. Without a count there is no batch, and the function is simply called.
    """
    if count is None:
        return function(*batches)

    @jax.jit  # Traced once, for its shapes and for the loop.
    def row(i: Array) -> tuple[Rows | None, ...]:
        pick = partial(lax.dynamic_index_in_dim, index=i, keepdims=False, allow_negative_indices=False)
        members = [x.unpacked() if isinstance(x, Rows) else x for x in jax.tree.map(pick, batches)]
        return tuple(None if result is None else Rows.of(result) for result in function(*members))

    def fill(i: Array, results: tuple) -> tuple:
        put = partial(lax.dynamic_update_index_in_dim, index=i, axis=0, allow_negative_indices=False)
        return jax.tree.map(put, results, row(i))

    first, capacity = jnp.zeros((), np.int32), len(jax.tree.leaves(batches)[0])
    nothing = jax.tree.map(lambda x: jnp.zeros((capacity, *x.shape), x.dtype), jax.eval_shape(row, first))
    return loops.fori_loop(first, count, fill, nothing)
