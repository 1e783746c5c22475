"""A checked table, and the one choice of how to store it."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdedicom.data.arguments import flag
from jaxdedicom.data.conversion import as_table, float_type, in_order, is_sparse, shape_of
from jaxdedicom.data.labels import positions
from jaxdedicom.data.observed import check_observed, survey
from jaxdedicom.data.storage.blocked import Blocked, clean, pair_weights
from jaxdedicom.data.storage.dense import as_aligned, as_blocked, as_mirrored, as_tiles, large_on_host
from jaxdedicom.data.storage.sparse import as_sparse, refuse_sparse
from jaxdedicom.data.table import Table
from jaxdedicom.data.tracing import spread, traced
from jaxdedicom.linalg.small import swap
from jaxdedicom.linalg.spectral import EXACT
from jaxdedicom.linalg.strips import UNCACHED


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Data:
    """A checked table, ready to enter compiled code."""

    X: Any
    weights: Any
    hollow: bool = field(metadata={"static": True})
    skew: bool = field(metadata={"static": True})
    cleaned: bool = field(default=False, metadata={"static": True})
    norm: Any = None  # Of X, where the check found it on the way.
    in_place: bool = field(default=False, metadata={"static": True})  # X is large and the caller's own array.

    def cells(self) -> tuple[Any, Array | None]:
        """Return the cells to fit, zero where left out, and their weights."""
        if self.cleaned:
            return self.X, None
        X, W = clean(self.X, self.weights, self.hollow)
        if not self.skew:
            return X, W
        return clean((X - swap(X)) / 2, None if W is None else pair_weights(W, swap(W)), False)

    @property
    def complete(self) -> bool:
        """Whether all cells count equally."""
        return self.weights is None and not isinstance(self.X, Blocked) and (self.skew or not self.hollow)


def _weights(weights: Any, table: Table) -> Any:
    shape = shape_of(table.values)
    if is_sparse(weights):
        raise ValueError("weights must be dense, because an unlisted weight is ambiguous. Pass weights.toarray().")
    given = as_table(weights, "weights")
    W = in_order(given, table.labels, None, "weights")
    if given.slices and table.slices:
        W = W[np.array(positions(table.slices, given.slices, "X", "weights"))]
    if W.shape not in (shape, shape[-2:]):
        raise ValueError(f"weights must have the shape of X, {shape}, but has shape {W.shape}.")
    return W if traced(W) or spread(W) else np.asarray(W)


@np.errstate(over="ignore")
def _converted(x: Any, dtype: Any) -> Any:
    if isinstance(x, np.ndarray) or (x.dtype != dtype and not (traced(x) or spread(x))):
        return np.asarray(x, dtype)
    return jax.lax.convert_element_type(x, dtype) if x.weak_type or x.dtype != dtype else x


@np.errstate(all="ignore")
def _large(X: np.ndarray, dtype: Any, hollow: bool, skew: bool, products_only: bool) -> Data | None:
    """Return a large table without weights, or None if a cell that counts is not finite."""
    choose = products_only and jax.default_backend() == "cpu"
    if choose and (tiles := as_tiles(X, dtype, hollow, skew)):
        return Data(tiles, None, hollow, skew, cleaned=True)
    cells, norm = (choose and not (hollow or skew) and as_mirrored(X, dtype)) or as_aligned(X, dtype, hollow, skew)
    return None if np.isnan(norm) else Data(cells, None, hollow, skew, cleaned=True, norm=norm)


def _by_blocks(X: Any, W: Any, dtype: Any) -> bool:
    """Tell whether a weighted table is large and surely on one device, since a block of rows would be gathered."""
    whole = not (spread(X) or spread(W)) and (jax.device_count() == 1 or not traced((X, W)))
    return whole and X.shape[-1] > EXACT and X.size * dtype.itemsize >= UNCACHED


def read_data(
    table: Table, weights: Any, diagonal: bool, skew: bool = False, warn: bool = True, products_only: bool = False
) -> Data:
    """Check a table and its weights, and turn NaN cells into weights of zero.

    `products_only` says that nobody will read single cells, so a large table may come back as an operator.
    """
    X, hollow = table.values, not flag(diagonal, "diagonal")
    if is_sparse(X):
        if weights is not None:
            refuse_sparse(X, "weights")
        check_observed(None, None, table, hollow, skew, True)
        return Data(as_sparse(X, hollow, skew), None, hollow, skew, cleaned=True)
    dtype = float_type(X.dtype, "X")
    W = None if weights is None else _weights(weights, table)
    large = W is None and large_on_host(X)
    if large and (data := _large(np.asarray(X), dtype, hollow, skew, products_only)):
        return data
    holes, hollow = survey(table, W, dtype, hollow, skew, warn)
    if W is None and holes is None:
        if large and (data := _large(np.asarray(X), dtype, hollow, skew, products_only)):
            return data  # The NaN cells were the diagonal.
    elif products_only and _by_blocks(X, W, dtype):
        del holes
        return Data(as_blocked(X, W, dtype, hollow, skew), None, hollow, skew, cleaned=True)
    else:
        W = np.ones((), dtype) if W is None else _converted(W, dtype)
        W = W if holes is None else (jnp if traced(W) or spread(W) else np).where(holes, 0, W)
    in_place = isinstance(X, jax.Array) and X.dtype == dtype and X.nbytes >= UNCACHED
    return Data(_converted(X, dtype), W, hollow, skew, in_place=in_place)
