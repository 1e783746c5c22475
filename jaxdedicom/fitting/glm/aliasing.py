"""Which levels of the factors add nothing to the effects and to each other, in NumPy's float64.

Effects and factors alike are sets of dummies, and the dummies of one set are orthogonal. The largest set is therefore
eliminated by its means, and only the others are ever in a dense matrix.
"""

import hashlib
import threading
from collections import OrderedDict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxdedicom.core.predictors import effect_shape
from jaxdedicom.data.types import SparseMatrix

MOST_DUMMIES = 12_000
"""The dummies outside the largest set up to which their cross products are factorised. Those take 1.1 GiB."""
_NOTHING = 1e-9
"""The share of its own squares that is left of a dummy which the others explain."""
_UNMOVED = 1e-6
_AT_ONCE = 256
_REMEMBERED = 8
_remembered: OrderedDict[bytes, list[np.ndarray]] = OrderedDict()
_lock = threading.Lock()


class Dummies(NamedTuple):
    """One set of dummies, of which each counted cell has exactly one."""

    codes: np.ndarray  # Of the counted cells.
    size: int

    @classmethod
    def of_effect(cls, kind: str, counted: np.ndarray) -> "Dummies":
        shape = (*counted.shape[:-2], *effect_shape(kind, counted.shape[-1]))
        numbers = np.arange(np.prod(shape), dtype=np.int32).reshape(shape)
        return cls.of_table(numbers, numbers.size, counted)

    @classmethod
    def of_intercept(cls, counted: np.ndarray) -> "Dummies":
        return cls.of_table(np.zeros((), np.int32), 1, counted)

    @classmethod
    def of_table(cls, codes: np.ndarray, size: int, counted: np.ndarray) -> "Dummies":
        return cls(np.broadcast_to(codes, counted.shape)[counted], size)

    def sums(self, values: np.ndarray | None = None) -> np.ndarray:
        """Sum some values, or else ones, over the cells of each dummy."""
        return np.bincount(self.codes, values, self.size)

    def matrix(self) -> SparseMatrix:
        from scipy.sparse import csr_array

        cells = len(self.codes)
        return csr_array((np.ones(cells), self.codes, np.arange(cells + 1)), (cells, self.size))


def _null_space(products: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the combinations of some dummies that are zero in every cell, from their cross products."""
    from scipy.linalg import lapack, solve_triangular

    scale = np.maximum(counts, 1) ** -0.5
    products *= scale
    products *= scale[:, None]
    if products.diagonal().max() <= _NOTHING:
        return np.eye(len(counts))
    triangle, pivots, rank, _ = lapack.dpstrf(products.T, tol=_NOTHING, overwrite_a=True)
    basis = np.empty((len(counts), len(counts) - rank))
    basis[pivots[:rank] - 1] = -solve_triangular(triangle[:rank, :rank], triangle[:rank, rank:], check_finite=False)
    basis[pivots[rank:] - 1] = np.eye(len(counts) - rank)
    basis *= scale[:, None]
    return basis / np.abs(basis).max(0)


def _idle_changes(sets: Sequence[Dummies]) -> tuple[list[SparseMatrix], np.ndarray]:
    """Return the changes of all the coefficients that move no cell, as a matrix for each set times one basis."""
    from scipy.sparse import diags_array, eye_array, hstack

    largest = int(np.argmax([dummies.size for dummies in sets]))
    others = [dummies for i, dummies in enumerate(sets) if i != largest]
    design = hstack([dummies.matrix() for dummies in others], "csr")
    overlaps = sets[largest].matrix().T @ design
    means = diags_array(1 / np.maximum(sets[largest].sums(), 1)) @ overlaps
    products = (design.T @ design - overlaps.T @ means).toarray()
    basis = _null_space(products, np.concatenate([dummies.sums() for dummies in others]))
    firsts = np.cumsum([0, *(dummies.size for dummies in others)])
    parts = [eye_array(d.size, len(basis), k=first, format="csr") for d, first in zip(others, firsts, strict=False)]
    parts.insert(largest, -means.tocsr())
    return parts, basis


def _held(changes: SparseMatrix, basis: np.ndarray, levels: np.ndarray) -> tuple[list[int], np.ndarray]:
    """Hold at zero each of some levels, in turn, that an idle change still moves; also return the changes left."""
    held = []
    for first in range(0, len(levels), _AT_ONCE):
        some = levels[first : first + _AT_ONCE]
        moves = changes[some] @ basis
        while (moved := np.flatnonzero(np.abs(moves).max(1, initial=0) > _UNMOVED)).size:
            held.append(some[moved[0]])
            row, some, moves = moves[moved[0]], some[moved[0] + 1 :], moves[moved[0] + 1 :]
            pivot = np.abs(row).argmax()
            # This takes the level's part from every other change, and leaves zeros of the one that it uses up.
            moves, basis = (M - np.outer(M[:, pivot], row / row[pivot]) for M in (moves, basis))
        basis = basis[:, basis.any(0)]
    return held, basis


def is_too_large(sets: Sequence[Dummies]) -> bool:
    """Tell whether `dropped_levels` can find only the reference of each factor."""
    return sum(sorted(dummies.size for dummies in sets)[:-1]) > MOST_DUMMIES


def dropped_levels(effects: Sequence[Dummies], factors: Sequence[Dummies]) -> list[np.ndarray]:
    """Tell which levels of each factor to drop, as R would: the first, and any that the earlier ones imply.

    The last few answers are kept, since other ranks, checks and intervals ask the same, and it takes longer than a fit.
    """
    sets = [*effects, *factors]
    digest = hashlib.blake2b(repr((len(effects), is_too_large(sets), [dummies.size for dummies in sets])).encode())
    for dummies in sets:
        digest.update(np.ascontiguousarray(dummies.codes, np.int32).data)
    with _lock:
        dropped = _remembered.get(digest.digest())
    if dropped is None:
        dropped = _dropped_levels(effects, factors)
    with _lock:
        _remembered[digest.digest()] = dropped
        if len(_remembered) > _REMEMBERED:
            _remembered.popitem(last=False)
    return dropped


def _dropped_levels(effects: Sequence[Dummies], factors: Sequence[Dummies]) -> list[np.ndarray]:
    dropped = [np.zeros(factor.size, bool) for factor in factors]
    present = [np.flatnonzero(factor.sums()) for factor in factors]
    if len(effects) + len(factors) == 1 or not len(factors[0].codes):
        return dropped
    if is_too_large([*effects, *factors]):
        for i in range(not effects, len(factors)):
            dropped[i][present[i][0]] = True
        return dropped
    changes, basis = _idle_changes([*effects, *factors])
    for i in reversed(range(len(factors))):
        first_then_backwards = np.concatenate([present[i][:1], present[i][:0:-1]])
        held, basis = _held(changes[len(effects) + i], basis, first_then_backwards)
        dropped[i][held] = True
    return dropped


def informative(X: np.ndarray, seen: np.ndarray, sets: Sequence[Dummies], bounds: tuple[float, float]) -> np.ndarray:
    """Tell which observed cells are left without the dummies that have all their cells on one bound."""
    cells = X[seen]
    kept, count = np.ones(len(cells), bool), -1
    while kept.sum() != count:
        count = kept.sum()
        for dummies in sets:
            for bound in filter(np.isfinite, bounds):
                kept &= dummies.sums(kept & (cells != bound))[dummies.codes] > 0
    left = seen.copy()
    left[seen] = kept
    return left
