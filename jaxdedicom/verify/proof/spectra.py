"""The cheap bounds: what eigenvalues say about the share that any fit of some rank can explain."""

from collections.abc import Iterator
from enum import Enum, auto

import numpy as np

from jaxdedicom.data.types import SparseMatrix
from jaxdedicom.linalg.types import AnyArray
from jaxdedicom.verify.proof.backend import backend_of

_MOST_DENSE_PRODUCTS, _MOST_SPARSE_PRODUCTS = 2**38, 2**30
"""The multiplications that the bound of a large table may take, which are some seconds' worth."""
_AT_ONCE = 2**22


class Form(Enum):
    """The family of tables that holds all the reconstructions of a model."""

    SEPARATE = auto()
    """U M V', with any U and V."""
    SHARED = auto()
    """U M U': DEDICOM."""
    HERMITIAN = auto()
    """Those whose symmetric part plus i times their skew part is positive semidefinite, of half the rank."""


def _leading(S: AnyArray, count: int) -> AnyArray:
    return backend_of(S).xp.linalg.eigvalsh(S)[-count:]


def spectral_bound(X: AnyArray, form: Form, rank: int) -> AnyArray:
    """Return a bound for a dense stack of norm one. It is the optimum itself wherever a model has a closed form."""
    xp = backend_of(X).xp
    if form is Form.HERMITIAN:
        S, K = (X[0] + X[0].T) / 2, (X[0] - X[0].T) / 2
        return (xp.maximum(_leading(S + 1j * K, rank // 2), 0) ** 2).sum()
    sent, received = (xp.tensordot(T, T, ((0, 2), (0, 2))) for T in (X, X.mT))
    if form is Form.SEPARATE:
        return xp.minimum(_leading(sent, rank).sum(), _leading(received, rank).sum())
    return _leading((sent + received) / 2, rank).sum()


def _gram_blocks(Z: np.ndarray | SparseMatrix, products: float) -> Iterator[np.ndarray]:
    """Yield the entries of ZZ', some rows at a time."""
    n = Z.shape[0]
    height = max(1, int(n * _AT_ONCE / max(min(products, n * n), 1)))
    turned = Z.T if isinstance(Z, np.ndarray) else Z.T.tocsr()
    for first in range(0, n, height):
        block = Z[first : first + height] @ turned
        yield block if isinstance(block, np.ndarray) else block.data


def norm_bound(Z: np.ndarray | SparseMatrix, rank: int) -> float:
    """Return a bound for slices of norm one that lie side by side, without a factorisation; or one, if that is slow.

    The p largest eigenvalues of ZZ' sum to at most √p times its norm. An iteration would approach them from below.
    """
    if isinstance(Z, np.ndarray):
        products, most = float(Z.size * len(Z)), _MOST_DENSE_PRODUCTS
    else:
        products, most = float((np.bincount(Z.indices) ** 2.0).sum()), _MOST_SPARSE_PRODUCTS
    if products > most:
        return 1
    return min(float(np.sqrt(rank * sum((block**2).sum() for block in _gram_blocks(Z, products)))), 1)
