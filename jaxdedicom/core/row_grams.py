"""The sums over a table's cells that the normal equations need: X V, X' U and the row Grams Σ_j w_ij v_j v_j'."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdedicom.core.problem import Problem
from jaxdedicom.data.storage.weighted import Block
from jaxdedicom.linalg.operators import SMALL, Dense
from jaxdedicom.linalg.small import cross, gram, mm, row_dots, rowwise, sum_slices, summed, swap
from jaxdedicom.linalg.triples import diagonal_slopes

ROWWISE_LIMIT = 2**22
"""Rows get a curvature each while all of them together have no more entries than this."""
_WRITTEN_OUT = 8
"""Up to this rank, a linear map between p x p matrices is quicker to apply as one p² x p² matrix."""


class RowGrams(NamedTuple):
    """Σ_j (w_ij + ridge) v_j v_j' for every row i: `shared`, less v_i v_i' if `left_out`, plus `each`.

    A number as `shared` stands for that multiple of the identity.
    """

    shared: Array
    left_out: Array | None
    each: Array | None
    by_slice: bool = False
    """Whether a product with all the slices at once would be too large."""

    @classmethod
    def of(cls, problem: Problem, V: Array, G: Array, sums: Array | None, unit: bool = False) -> "RowGrams":
        """Build them from V, G = V'V, which is the identity if `unit`, and any weighted sums of `row_pairs(V)`."""
        if sums is None:
            return cls(
                (1 + problem.ridge) * (1 if unit else G),
                V if problem.skip_diagonal else None,
                None,
                problem.table.by_entries,
            )
        return cls(G, None, unpacked_pairs(sums, V.shape[-1]) + problem.ridge * G[..., None, :, :])

    def times(self, Y: Array) -> Array:
        """Multiply each row of Y by its Gram."""
        if self.each is not None:
            return rowwise(Y, self.each)
        product = self.times_shared(Y)
        return product if self.left_out is None else product - row_dots(Y, self.left_out) * self.left_out

    def _normal_by_slice(self, U: Array, left: Array, M: Array) -> Array:
        whole = mm(left, self.times_shared(M))
        return whole if self.left_out is None else whole - diagonal_slopes(U[0], M, self.left_out[0])[2]

    def normal(self, U: Array) -> Callable[[Array], Array]:
        """Return the left side of the normal equations in M, which is M → U'(W∘U M V')V."""
        n, p = U.shape[-2:]
        if self.by_slice:
            return partial(self._normal_by_slice, U, gram(U))
        if self.each is None or U.ndim > 2 or n > SMALL or p > _WRITTEN_OUT:
            return lambda M: cross(U, self.times(mm(U, M)))
        # A solver applies it about ten times, and written out it no longer passes over the objects.
        written_out = mm(row_outers(U).reshape(n, -1).T, self.each.reshape(n, -1)).reshape(p, p, p, p)
        by_cell = written_out.transpose(0, 2, 1, 3)
        return lambda M: (by_cell * M[None, None]).sum((2, 3))

    def times_shared(self, Y: Array) -> Array:
        """Multiply Y by the part that all rows share."""
        return mm(Y, self.shared) if self.shared.ndim else Y * self.shared

    def between_shared(self, M: Array) -> Array:
        """Return M T M' summed over slices, for the part T that all rows share."""
        return summed(self.times_shared(M), swap(M))

    def between(self, M: Array) -> Array:
        """Return M T M' summed over slices, for each row's Gram T or for the shared one."""
        if self.each is not None:
            if M.ndim == 2 and 4 < len(M) <= _WRITTEN_OUT:
                return mm(self.each.reshape(-1, M.size), jnp.kron(M, M).T).reshape(self.each.shape)
            if M.shape[-1] > 4:
                return sum_slices(jnp.einsum("...ab,...ibc,...dc->...iad", M, self.each, M, precision="highest"), 3)
            half = (self.each[..., None, :, :] * M[..., None, :, :, None]).sum(-2)
            return sum_slices((half[..., None, :] * M[..., None, None, :, :]).sum(-1), 3)
        shared = self.between_shared(M)
        # In a large table no single cell weighs enough to matter to a preconditioner.
        if self.left_out is None or self.left_out.shape[-2] * M.size > ROWWISE_LIMIT // 256:
            return shared
        return shared[None] - sum_slices(row_outers(mm(self.left_out, swap(M))), 3)


def row_outers(V: Array) -> Array:
    """Return the outer product of each row with itself."""
    return V[..., :, None] * V[..., None, :]


def row_pairs(V: Array) -> Array:
    """Return the products of each row's entries in pairs; only the upper triangle where that repays the sorting."""
    n, p = V.shape[-2:]
    if n <= SMALL or p <= 4:
        return row_outers(V).reshape(*V.shape[:-1], -1)
    return jnp.concatenate([V[..., j : j + 1] * V[..., j:] for j in range(p)], -1)


def unpacked_pairs(pairs: Array, p: int) -> Array:
    """Return what `row_pairs` laid out as symmetric matrices."""
    if pairs.shape[-1] == p * p:
        return pairs.reshape(*pairs.shape[:-1], p, p)
    place = np.zeros((p, p), np.int32)
    place[np.triu_indices(p)] = np.arange(pairs.shape[-1])
    return pairs[..., np.maximum(place, place.T)]


def table_sums(problem: Problem, U: Array, V: Array) -> tuple[tuple[Any, Any], tuple[Any, Any]]:
    """Return X V and X' U, each with the weighted sums that its Grams need. A blocked table is read once."""
    if problem.table.by_entries:
        return (None, None), (None, None)
    if problem.weight_sums is None:
        XV, XtU = problem.table.products(U, V)
        return (XV, None), (XtU, None)
    left, right = row_pairs(U), row_pairs(V)

    def visit(block: Block) -> tuple[Any, Any]:
        XV, XtU = block.weighted.products(block.rows(U), V)
        rows, columns = Dense(block.W).products(block.rows(left), right)
        return (XV, rows), (XtU, columns)

    return problem.weighted_table.sweep(visit)
