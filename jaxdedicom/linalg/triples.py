"""A stack of many sparse tables, for which even one vector for each slice and object would be too much."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdedicom.linalg import loops
from jaxdedicom.linalg.operators import Operator, norm
from jaxdedicom.linalg.pytree import pytree
from jaxdedicom.linalg.small import gram, mm, row_dots
from jaxdedicom.linalg.sparse import take
from jaxdedicom.linalg.types import DType, Scalar

_GROUP = 256


def _add_rows(sums: Array, index: Array, terms: Array) -> Array:
    return sums.at[index].add(terms, mode="promise_in_bounds", wrap_negative_indices=False)


@pytree
@dataclass(frozen=True)
class Triples(Operator):
    """The entries in groups of one size. Each group lies in one slice, and is filled up with zeros."""

    values: Any  # (groups, entries)
    ends: Any  # The row and the column of each entry, shaped (2, groups, entries).
    lines: Any  # The same, numbered among the rows and among the columns of all slices that have any entry.
    slices: Any  # (groups,)
    size: tuple[int, ...] = field(metadata={"static": True})
    by_entries: ClassVar[bool] = True

    @classmethod
    def of(cls, values: np.ndarray, k: np.ndarray, i: np.ndarray, j: np.ndarray, shape: tuple[int, ...]) -> "Triples":
        """Lay out entries without repeats that are sorted by slice."""
        counts = np.bincount(k, minlength=shape[0])
        groups = np.maximum(-(-counts // _GROUP), np.arange(shape[0]) == 0)
        padded_starts = _GROUP * (np.cumsum(groups) - groups)
        listed_starts = np.cumsum(counts) - counts
        place = np.arange(len(k)) + (padded_starts - listed_starts)[k]

        def laid_out(x: np.ndarray, dtype: DType = np.int32) -> np.ndarray:
            padded = np.zeros(_GROUP * groups.sum(), dtype)
            padded[place] = x
            return padded.reshape(-1, _GROUP)

        lines = [np.unique(k.astype(np.int64) * shape[-1] + end, return_inverse=True)[1] for end in (i, j)]
        ends, numbered = (np.stack([laid_out(x) for x in pair]) for pair in ((i, j), lines))
        return cls(
            laid_out(values, values.dtype),
            ends,
            numbered,
            np.repeat(np.arange(shape[0], dtype=np.int32), groups),
            shape,
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return self.size

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    @property
    def n_stored(self) -> int:
        """How many entries there is room for."""
        return self.values.size

    def _groups(self) -> tuple[Array, ...]:
        return self.values[..., None], self.ends[0], self.ends[1], self.slices

    def _product(self, side: int, V: Array) -> Array:
        slices = self.slices[:, None]
        slice_of_V = slices if len(V) > 1 else 0
        terms = self.values[..., None] * V[slice_of_V, self.ends[1 - side]]
        return jnp.zeros((*self.size[:-1], V.shape[-1]), V.dtype).at[slices, self.ends[side]].add(terms)

    def times(self, V: Array) -> Array:
        return self._product(0, V)

    def transposed_times(self, U: Array) -> Array:
        return self._product(1, U)

    def core(self, U: Array, V: Array) -> Array:
        U, V = U[0], V[0]

        def add(C: Array, group: tuple[Array, ...]) -> tuple[Array, None]:
            x, i, j, k = group
            return C.at[k].add(mm((x * take(U, i)).T, take(V, j))), None

        return loops.scan(add, jnp.zeros((self.size[0], U.shape[1], V.shape[1]), U.dtype), self._groups())[0]

    def pooled(self, U: Array, M: Array, V: Array) -> tuple[Array, Array]:
        """Return Σ X_k V M_k' and Σ X_k' U M_k for thin matrices without a slice axis."""

        def add(sums: tuple[Array, Array], group: tuple[Array, ...]) -> tuple[tuple[Array, Array], None]:
            x, i, j, k = group
            sent, received = mm(x * take(V, j), M[k].T), mm(x * take(U, i), M[k])
            return (_add_rows(sums[0], i, sent), _add_rows(sums[1], j, received)), None

        return loops.scan(add, (jnp.zeros_like(U), jnp.zeros_like(V)), self._groups())[0]

    def _packed_product(self, side: Array, Q: Array) -> Array:
        """Return the rows of all the X_k Q, or on the other side of all the X_k' Q, that are not zero."""

        def add(rows: Array, group: tuple[Array, ...]) -> tuple[Array, None]:
            x, lines, others = group
            return _add_rows(rows, lines, x * take(Q, others)), None

        groups = self.values[..., None], self.lines[side], self.ends[1 - side]
        return loops.scan(add, jnp.zeros((self.values.size, Q.shape[1]), Q.dtype), groups)[0]

    def squares_times(self, Q: Array) -> Array:
        """Return Σ (X_k X_k' + X_k' X_k) Q."""

        def of_side(sums: Array, side: Array) -> tuple[Array, None]:
            rows = self._packed_product(side, Q)

            def add(sums: Array, group: tuple[Array, ...]) -> tuple[Array, None]:
                x, lines, others = group
                return _add_rows(sums, others, x * take(rows, lines)), None

            return loops.scan(add, sums, (self.values[..., None], self.lines[side], self.ends[1 - side]))[0], None

        return loops.scan(of_side, jnp.zeros_like(Q), jnp.arange(2))[0]

    def squares_on(self, Q: Array) -> Array:
        """Return Σ Q' X_k X_k' Q and Σ Q' X_k' X_k Q."""
        return jax.lax.map(lambda side: gram(self._packed_product(side, Q)), jnp.array([1, 0]))

    def scaled(self, factor: Scalar) -> "Triples":
        """Return the stack times a number."""
        return replace(self, values=factor * self.values)

    def norm(self) -> Array:
        """Return the Frobenius norm."""
        return norm(self.values.reshape(-1, 1), by_columns=False)

    def sum_of_squares(self) -> Array:
        """Return Σx²."""
        return (self.values**2).sum()


def diagonal_slopes(U: Array, M: Array, V: Array) -> tuple[Array, Array, Array, Array]:
    """Return the squares on the diagonals of all the U M_k V', and half their gradient in U, M and V."""

    @jax.checkpoint
    def add(sums: tuple[Array, ...], M_k: Array) -> tuple[tuple[Array, ...], Array]:
        squares, dU, dV = sums
        sent = mm(U, M_k)
        cells = row_dots(sent, V)
        squares = squares + (cells**2).sum()
        dU = dU + mm(cells * V, M_k.T)
        dV = dV + cells * sent
        return (squares, dU, dV), mm(U.T, cells * V)

    (squares, dU, dV), dM = loops.scan(add, (jnp.zeros((), U.dtype), jnp.zeros_like(U), jnp.zeros_like(V)), M)
    return squares, dU, dM, dV
