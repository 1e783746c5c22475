"""A fit's sums of squares, from its reconstruction and the caller's table.

Nothing here uses the fitters' storage, scaling or loss, so a fault in those cannot hide itself.
"""

import math
from collections.abc import Iterable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdedicom.core.description import OBJECTS, Part
from jaxdedicom.core.loss import Loss
from jaxdedicom.core.model import Model
from jaxdedicom.data.cellwise import cellwise
from jaxdedicom.data.containers import Cells, open_cells
from jaxdedicom.data.conversion import is_sparse, shape_of
from jaxdedicom.data.storage.sparse import to_csr
from jaxdedicom.data.table import Table
from jaxdedicom.data.tracing import array_module
from jaxdedicom.fitting.padded import object_capacity, on_padded_cells
from jaxdedicom.linalg.types import AnyArray
from jaxdedicom.results.fit import Fit
from jaxdedicom.runtime.compiling import Program
from jaxdedicom.runtime.padding import resized

_AT_ONCE = 2**22
"""The most cells that are reconstructed at a time."""


class Sums(NamedTuple):
    """Weighted sums over the observed cells."""

    loss: Any
    total: Any
    diagonal: Any  # Σ w over the diagonal.
    fitted_products: Any = 0  # U'((W + ridge)∘X̂)V and U'(W∘X)V, which agree if M is the least-squares one.
    table_products: Any = 0


@Program
def _padded_reconstruction(whole: bool, model: Model) -> tuple[Any, Any]:
    return model.reconstruction_factors(), model.reconstruct() if whole else None


def _reconstruction(whole: bool, model: Model) -> tuple[Any, Any]:
    """Return the factors, and the fitted table if `whole`. Tables of similar size share the program."""
    n, capacity = len(model.A), object_capacity(model)
    if capacity is None:
        return _padded_reconstruction(whole, model)
    (U, M, V), fitted = _padded_reconstruction.hasty(whole, model.resized({OBJECTS: capacity}))
    return (resized(U, (n, None)), M, resized(V, (n, None))), resized(fitted, (n, n)) if whole else None


def _floats(x: Any, xp: ModuleType) -> Any:
    return np.asarray(x, float) if xp is np else xp.asarray(x)


def _product(xp: ModuleType, a: Any, b: Any) -> Any:
    a, b = (x[(None,) * (max(a.ndim, b.ndim) - x.ndim)] for x in (a, b))
    return a @ b if xp is np else xp.matmul(a, b, precision="highest")


def factors_of(xp: ModuleType, model: Model) -> list[AnyArray]:
    """Return U, M and V of a model's reconstruction: in float64 for NumPy."""
    return [_floats(x, xp) for x in _reconstruction(False, model)[0]]


def fitted_squares(xp: ModuleType, model: Model) -> AnyArray:
    """Return the sum of squares of a model's whole reconstruction, without forming it."""
    U, M, V = factors_of(xp, model)
    return (_product(xp, _product(xp, U.mT, U), M) * _product(xp, M, _product(xp, V.mT, V))).sum()


def _observed(xp: ModuleType, X: Any, W: Any) -> tuple[Any, Any]:
    X = _floats(X, xp)
    W = xp.where(xp.isnan(X), 0, xp.broadcast_to(_floats(1.0 if W is None else W, xp), X.shape))
    return xp.where(W > 0, X, 0), W


def _row_blocks(xp: ModuleType, shape: tuple[int, ...]) -> list[slice]:
    n = shape[-1]
    height = n if xp is not np else max(1, _AT_ONCE // math.prod(shape[:-1]))
    return [slice(first, first + height) for first in range(0, n, height)]


def counted_rows(xp: ModuleType, X: Any, W: Any, rows: slice, diagonal: Any, part: Part) -> tuple[Any, Any, Any]:
    """Return some rows of what was fitted, their weights, and the weight on the diagonal."""
    x, w = _observed(xp, _rows(X, rows), None if W is None else W[..., rows, :])
    if part is Part.SKEW:
        y, v = _observed(xp, X[:, rows].T, None if W is None else W[:, rows].T)
        x, w = (x - y) / 2, 2 * w * v / xp.where(w + v > 0, w + v, 1)
    index = xp.arange(x.shape[-1])
    on_diagonal = xp.broadcast_to(index[rows, None] == index[None, :], x.shape)
    w = xp.where(on_diagonal & xp.logical_not(diagonal), 0, w)
    return xp.where(w > 0, x, 0), w, (w * on_diagonal).sum()


@Program
def _deviances(_: None, loss: Loss, x: Any, eta: Any) -> Any:
    return loss.deviance(x, eta)


def _rows(X: Any, rows: slice) -> Any:
    """Return some rows of a table or stack as a dense array."""
    if isinstance(X, list):
        return np.stack([_rows(part, rows) for part in X])
    return X[rows].toarray() if is_sparse(X) else X[..., rows, :]


def _under_a_loss(xp: ModuleType, table: Table, W: Any, fit: Fit, diagonal: Any) -> Sums:
    """Sum the deviance of the linear predictor. The total is that of another fit, and is left as NaN."""
    X, baseline, (*slices, n, _) = table.values, fit.baseline, shape_of(table.values)
    assert baseline is not None
    if is_sparse(X) and xp is np:
        whole = to_csr(X)
        X = [whole[first : first + n, first : first + n] for first in range(0, whole.shape[0], n)] if slices else whole
    elif is_sparse(X):
        X = xp.stack([part.todense() for part in X]) if isinstance(X, list) else X.todense()
    U, M, V = factors_of(xp, fit.model)
    others = [_floats(T, xp) for T in jax.tree.leaves((baseline.effects, baseline.known))]

    def block(rows: slice) -> Sums:
        x, w, on_diagonal = counted_rows(xp, X, W, rows, diagonal, Part.WHOLE)
        term = _product(xp, _product(xp, U[..., rows, :], M), V.mT)
        eta = sum((T[..., rows, :] if T.shape[-2] > 1 else T for T in others), term)
        deviances = _floats(on_padded_cells(_deviances, baseline.loss, x, eta), xp)
        return Sums(xp.where(w > 0, w * deviances, 0).sum(), np.nan, on_diagonal)

    return _added(map(block, _row_blocks(xp, shape_of(table.values))))


def _added(parts: Iterable[Sums]) -> Sums:
    return Sums(*map(sum, zip(*parts, strict=True)))


def _dense(xp: ModuleType, X: Any, W: Any, model: Model, diagonal: Any, ridge: Any) -> Sums:
    blocks = _row_blocks(xp, X.shape)
    factors, whole = _reconstruction(len(blocks) == 1, model)
    U, M, V = (_floats(x, xp) for x in factors)

    def block(rows: slice) -> Sums:
        (x, w, on_diagonal), left = counted_rows(xp, X, W, rows, diagonal, model.part), U[..., rows, :]
        fitted = _product(xp, _product(xp, left, M), V.mT) if whole is None else _floats(whole, xp)
        products = (_product(xp, left.mT, _product(xp, T, V)) for T in ((w + ridge) * fitted, w * x))
        return Sums((w * (x - fitted) ** 2).sum(), (w * x * x).sum(), on_diagonal, *products)

    return _added(map(block, blocks))


def _listed(xp: ModuleType, cells: Cells, factors: list[Any], diagonal: Any) -> Sums:
    """Sum over one sparse table or stack: its listed cells one by one, and the zeros through the factors."""
    U, M, V = factors[0], factors[1].reshape(-1, *factors[1].shape[-2:]), factors[2]
    UM, loss, total = _product(xp, U, M), 0, 0
    step = max(1, _AT_ONCE // U.shape[1] if xp is np else len(cells.values))
    for first in range(0, len(cells.values), step):
        x, (*k, i, j) = _floats(cells.values[first : first + step], xp), cells.index[first : first + step].T
        x = xp.where((i != j) | diagonal, x, 0)
        loss += (x * (x - 2 * (UM[k[0] if k else 0, i] * V[j]).sum(-1))).sum()
        total += (x * x).sum()
    everywhere = (_product(xp, UM, _product(xp, V.T, V)) * UM).sum()
    left_out = xp.where(diagonal, 0, ((UM * V[None]).sum(-1) ** 2).sum())
    return Sums(loss + everywhere - left_out, total, 1.0 * diagonal)


def _sparse(xp: ModuleType, X: Any, model: Model, diagonal: Any) -> Sums:
    U, M, V = factors_of(xp, model)
    U, V, parts = U.reshape(U.shape[-2:]), V.reshape(V.shape[-2:]), []
    for table, core in zip(X, M, strict=True) if isinstance(X, list) else [(X, M)]:
        cells = open_cells(table, True, "X")
        parts.append(
            _listed(xp, cells.with_transpose(-1) if model.part is Part.SKEW else cells, [U, core, V], diagonal)
        )
    return _added(parts)


def recomputed(fit: Fit, table: Table, weights: Any, diagonal: Any, ridge: Any) -> Sums:
    """Return the sums for a fit in the table's order: in float64 where the values can be seen."""
    W = None if weights is None else cellwise(weights, table, "weights")
    model, xp = fit.model, array_module((fit.model, table.values, W, diagonal, ridge))
    diagonal, ridge = xp.asarray(diagonal) & (model.part is not Part.SYMMETRIC), _floats(ridge, xp)
    if fit.baseline is not None:
        return _under_a_loss(xp, table, W, fit, diagonal)
    if is_sparse(table.values):
        return _sparse(xp, table.values, model, diagonal)
    return _dense(xp, xp.asarray(table.values), W, model, diagonal, ridge)
