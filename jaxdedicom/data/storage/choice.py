"""A checked table, and the one choice of how to store it."""

import math
import os

import jax
import jax.numpy as jnp
import numpy as np

from jaxdedicom.data.arguments import flag
from jaxdedicom.data.cellwise import cellwise
from jaxdedicom.data.conversion import float_type, is_sparse, shape_of
from jaxdedicom.data.observed import check_observed, survey
from jaxdedicom.data.storage.base import Storage
from jaxdedicom.data.storage.blocked import Blocked, as_blocked, devices_of
from jaxdedicom.data.storage.copies import UNCACHED
from jaxdedicom.data.storage.dense import Prepared, as_mirrored, cleaned_copy, large_on_host
from jaxdedicom.data.storage.sparse import as_sparse, as_tiles, refuse_sparse
from jaxdedicom.data.storage.whole import Whole
from jaxdedicom.data.table import Table, TableLike
from jaxdedicom.data.tracing import is_sharded, traced
from jaxdedicom.linalg.operators import Dense
from jaxdedicom.linalg.spectral import EXACT
from jaxdedicom.linalg.types import AnyArray

MOST_SPARSE_CELLS = 400_000_000
_COPIES = 8


@np.errstate(over="ignore")
def _converted(x: AnyArray, dtype: np.dtype) -> AnyArray:
    if isinstance(x, np.ndarray) or (x.dtype != dtype and not (traced(x) or is_sharded(x))):
        return np.asarray(x, dtype)
    return jax.lax.convert_element_type(x, dtype) if x.weak_type or x.dtype != dtype else x


@np.errstate(all="ignore")
def _prepared(X: AnyArray, dtype: np.dtype, skip_diagonal: bool, skew: bool, products_only: bool) -> Storage | None:
    """Return a large table without weights in its fastest form; None for any other, or if a cell is not finite."""
    if not large_on_host(X):
        return None
    X = np.asarray(X)
    any_form = products_only and jax.default_backend() == "cpu"
    if any_form and (tiles := as_tiles(X, dtype, skip_diagonal, skew)):
        return tiles
    storage = as_mirrored(X, dtype) if any_form and not (skip_diagonal or skew) else None
    if storage is None:
        cells, size = cleaned_copy(X, dtype, skip_diagonal, skew)
        storage = Prepared(Dense(cells), size, skip_diagonal=skip_diagonal, skew=skew)
    return None if np.isnan(storage.norm) else storage


def _suits_blocks(X: AnyArray, W: AnyArray | None, dtype: np.dtype) -> bool:
    """Tell whether a weighted table is large, with as many rows on each of its devices."""
    n = X.shape[-1]
    devices = devices_of(X, W)
    return n > max(EXACT, 16 * devices) and n % devices == 0 and X.size * dtype.itemsize >= UNCACHED


def _refuse_beyond_memory(X: AnyArray, dtype: np.dtype) -> None:
    """Raise where a weighted table that is held whole would take more memory than the machine has."""
    if jax.default_backend() != "cpu" or "SC_PHYS_PAGES" not in getattr(os, "sysconf_names", ()):
        return
    needed = _COPIES * X.size * dtype.itemsize
    present = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    if needed > present and devices_of(X) == 1:
        raise ValueError(
            f"With weights or missing cells, this method or model takes {_COPIES} copies of X. That is "
            f"{needed / 2**30:,.1f} GiB, and the machine has {present / 2**30:,.1f}. Use dedicom with "
            "method='auto' and no balance, which reads the table in blocks."
        )


def _whole(
    X: AnyArray, W: AnyArray | None, holes: np.ndarray | None, dtype: np.dtype, skip_diagonal: bool, skew: bool
) -> Whole:
    """Return a table as it is, with a weight of zero in each hole."""
    W = None if W is None else _converted(W, dtype)
    if holes is not None:
        xp = jnp if traced(W) or is_sharded(W) else np
        W = xp.where(holes, 0, np.ones((), dtype) if W is None else W)
    in_place = isinstance(X, jax.Array) and X.dtype == dtype and X.nbytes >= UNCACHED
    return Whole(_converted(X, dtype), W, in_place, skip_diagonal=skip_diagonal, skew=skew)


def store(
    table: Table, weights: TableLike | None, diagonal: bool, *, skew: bool = False, products_only: bool = False
) -> Storage:
    """Check a table and its weights, and choose how to hold them.

    `products_only` says that nobody will read single cells, so a large table may take a form that hides them.
    """
    X = table.values
    skip_diagonal = not flag(diagonal, "diagonal")
    if is_sparse(X):
        if weights is not None:
            refuse_sparse(X, "weights")
        check_observed(None, None, table, skip_diagonal, skew)
        return as_sparse(X, skip_diagonal, skew, products_only)
    dtype = float_type(X.dtype, "X")
    W = None if weights is None else cellwise(weights, table, "weights")
    # Preparing a large table also shows that it is finite, which saves the survey's pass over it.
    storage = _prepared(X, dtype, skip_diagonal, skew, products_only) if W is None else None
    if storage is not None:
        return storage
    holes, skip_diagonal = survey(table, W, dtype, skip_diagonal, skew)
    if W is None and holes is None:
        # Only a diagonal of NaN can have failed the first attempt, and that is now left out.
        storage = _prepared(X, dtype, skip_diagonal, skew, products_only)
    elif products_only and _suits_blocks(X, W, dtype):
        del holes
        return as_blocked(X, W, dtype, skip_diagonal, skew)
    else:
        _refuse_beyond_memory(X, dtype)
    return storage or _whole(X, W, holes, dtype, skip_diagonal, skew)


def store_cells(table: Table, weights: TableLike | None, diagonal: bool) -> Storage:
    """Check a table and its weights, and hold them for a loss that visits every cell."""
    X = table.values
    skip_diagonal = not flag(diagonal, "diagonal")
    shape = shape_of(X)
    if is_sparse(X):
        if math.prod(shape) > MOST_SPARSE_CELLS:
            raise ValueError(
                f"X has {math.prod(shape):,} cells. A loss, effects or covariates need a sum over all of them, zeros "
                f"included, at every iteration, and take at most {MOST_SPARSE_CELLS:,}. Use plain least squares."
            )
        return Blocked(store(table, weights, diagonal).stored, None, False, skip_diagonal=skip_diagonal)
    dtype = float_type(X.dtype, "X")
    W = None if weights is None else cellwise(weights, table, "weights")
    holes, skip_diagonal = survey(table, W, dtype, skip_diagonal, False)
    if _suits_blocks(X, W, dtype):
        return as_blocked(X, W, dtype, skip_diagonal, False)
    return _whole(X, np.ones(shape[-2:], dtype) if W is None else W, holes, dtype, skip_diagonal, False)
