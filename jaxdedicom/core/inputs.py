"""Checking a fitter's table and weights. Values are checked wherever a trace does not hide them."""

import warnings
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdedicom.core.constraint import FREE, Constraint
from jaxdedicom.core.labels import listing, positions
from jaxdedicom.core.large_input import as_aligned, as_mirrored, as_tiles, large_on_host
from jaxdedicom.core.model import refuse_dense
from jaxdedicom.core.problem import Problem, clean, pose
from jaxdedicom.core.sparse_input import as_sparse
from jaxdedicom.core.table import Labels, Table
from jaxdedicom.core.tables import align, as_table, float_type, is_sparse, numbers, shape_of, spread, traced
from jaxdedicom.linalg.operators import SMALL, on_diagonal
from jaxdedicom.linalg.small import divide, swap
from jaxdedicom.linalg.sparse import Sparse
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
        # A difference needs both its cells; the harmonic mean is its precision where weights are precisions.
        W = None if W is None else 2 * W * divide(swap(W), W + swap(W))
        return clean((X - swap(X)) / 2, W, False)


def refuse_sparse(X: Any, what: str) -> None:
    """Raise where something that needs a dense table is given a sparse one."""
    if isinstance(X, Sparse) or is_sparse(X):
        dtype = float_type(X[0].dtype if isinstance(X, list) else X.dtype, "X")
        refuse_dense(shape_of(X), dtype, what, "X is sparse: do without it, or pass X.toarray() if that fits.", 0)


def number(value: Any, name: str, dtype: Any) -> Any:
    """Return a non-negative scalar option in the table's dtype."""
    if traced(value):
        if jnp.ndim(value):
            raise ValueError(f"{name} must be one number, not shape {jnp.shape(value)}. Use jax.vmap for several.")
        return jnp.asarray(value, dtype)
    array = np.asarray(value)
    if array.ndim or array.dtype.kind not in "fiu" or not array >= 0 or (name != "tol" and np.isinf(array)):
        raise ValueError(f"{name} must be one non-negative number, but is {value!r}.")
    return array.astype(dtype)


def count(value: Any, name: str, low: int, high: float = np.inf, hint: str = "") -> int:
    """Return a whole-number option, which fixes shapes and so cannot be traced."""
    if traced(value):
        raise ValueError(f"{name} fixes array shapes and cannot be traced. Mark it static in jax.jit.")
    if isinstance(value, bool) or not hasattr(value, "__index__") or np.ndim(value) or not low <= value <= high:
        span = f"at least {low}" if high == np.inf else f"from {low} to {high}"
        raise ValueError(f"{name} must be a whole number {span}{hint}, but is {value!r}.")
    return int(value)


def even_rank(rank: int, fitter: str) -> None:
    """Raise unless the rank is a whole number of bimensions."""
    if rank % 2:
        raise ValueError(f"rank must be even for {fitter}, whose dimensions come in pairs, but is {rank}.")


def flag(value: Any, name: str) -> bool:
    """Return a true-or-false option."""
    if not isinstance(value, (bool, np.bool_)):
        raise ValueError(f"{name} must be True or False (static under jit), but is {value!r}.")
    return bool(value)


def choice(value: Any, name: str, allowed: Any) -> str:
    """Return an option that is one of a few words."""
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} must be one of {listing(allowed, 12)}, but is {value!r}.")
    return value


def key_bits(key: Any) -> Any:
    """Return the bits of a JAX key or of an integer seed."""
    if key is None or isinstance(key, (int, np.integer)):
        return np.array(divmod(int(key or 0) % 2**64, 2**32), np.uint32)
    if hasattr(key, "dtype") and jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.ndim == 0:
        return jax.random.key_data(key)
    if hasattr(key, "dtype") and jnp.issubdtype(key.dtype, jnp.integer) and key.shape in ((), (2,)):
        return key.astype(np.uint32) if key.ndim else jnp.stack([0 * key, key]).astype(np.uint32)
    raise ValueError(f"key must be one jax.random.key or an integer, but is {key!r}. Use jax.vmap for several.")


def _weights(weights: Any, table: Table, dtype: Any) -> Any:
    shape = shape_of(table.values)
    if is_sparse(weights):
        raise ValueError("weights must be dense, because an unlisted weight is ambiguous. Pass weights.toarray().")
    given = as_table(weights, "weights")
    W = align(given, table.labels, None, "weights")
    if given.slices and table.slices:
        W = W[np.array(positions(table.slices, given.slices, "X", "weights"))]
    if W.shape not in (shape, shape[-2:]):
        raise ValueError(f"weights must have the shape of X, {shape}, but has shape {W.shape}.")
    if traced(W) or spread(W):
        return W.astype(dtype)
    W = np.asarray(W, dtype)
    # A weight may be missing where its cell is, as in weights=1 / X or slices with different objects.
    if np.isnan(W).any() and not traced(table.values) and not spread(table.values):
        W = np.where(np.isnan(np.asarray(table.values, dtype)), dtype.type(0), W)
    return W


def _cell(where: np.ndarray, table: Table) -> str:
    *k, i, j = (int(x) for x in np.argwhere(where)[0])
    names = table.labels or range(where.shape[-1])
    inside = f" of slice {(table.slices or range(len(where)))[k[0]]!r}" if k else ""
    return f"row {names[i]!r}, column {names[j]!r}{inside}"


@partial(jax.jit, static_argnums=1)
def _finite(X: Array, hollow: bool) -> Array:
    return (jnp.isfinite(X) | (hollow & on_diagonal(X))).all()


def _missing(X: Any, W: Any, table: Table, hollow: bool) -> tuple[Any, bool]:
    """Return the weights and `hollow` that leave out the NaN cells of a concrete table."""
    if spread(X):
        with jax.ensure_compile_time_eval():
            if W is not None or _finite(X, hollow):
                return W, hollow
        raise ValueError("X is split over devices and has NaN or infinite cells. Pass weights=jnp.isfinite(X).")
    X = np.asarray(X)
    with np.errstate(all="ignore"):
        if np.isfinite(X.sum()):
            return W, hollow
    ignored = np.eye(X.shape[-1], dtype=bool) if hollow else False
    if not traced(W):
        infinite = np.isinf(X) & ~np.asarray(ignored) & (True if W is None else W > 0)
        if infinite.any():
            raise ValueError(
                f"X has an infinite cell (for {X.dtype}) at {_cell(infinite, table)}. Make it NaN or give it "
                "weight 0 to leave it out."
            )
    missing = np.isnan(X)
    off_diagonal = missing.sum() - np.einsum("...ii->...i", missing).sum()
    if W is not None:
        return (jnp if traced(W) else np).where(missing, 0, (jnp if traced(W) else np).broadcast_to(W, X.shape)), hollow
    whole_diagonal = X.shape[-1] > SMALL and np.einsum("...ii->...i", missing).all()
    if off_diagonal == 0 and (hollow or whole_diagonal or not missing.any()):
        return None, bool(hollow or whole_diagonal)
    return (~missing).astype(X.dtype), hollow


def _check_observed(W: Any, table: Table, hollow: bool, skew: bool, warn: bool = True) -> None:
    n = shape_of(table.values)[-1]
    if traced(W) or spread(W) or (W is None and (n > 1 or not hollow)):
        return
    counted = ~np.eye(n, dtype=bool) if hollow else np.ones((n, n), bool)
    if W is not None:
        bad = counted & ~(np.isfinite(W) & (W >= 0))
        if bad.any():
            raise ValueError(
                f"weights must be finite and non-negative, but is {W[bad][0]} at {_cell(bad, table)}. "
                "Use 0 to leave a cell out."
            )
        counted = (counted & (W > 0)).reshape(-1, n, n).any(0)
    counted = counted & counted.T if skew else counted | counted.T
    if not counted.any():
        raise ValueError(
            "X has no observed cell: all are missing, have weight 0 or lie on a diagonal that is left out. "
            "Check X, weights and diagonal."
        )
    unseen = [(table.labels or range(n))[i] for i in np.flatnonzero(~counted.any(0))]
    if unseen and warn:
        effect = "the loadings there are zero, unless a subspace sets them"
        warnings.warn(f"No cell of {listing(unseen, 20)} is observed, so {effect}.", stacklevel=5)


@np.errstate(all="ignore")
def _large(X: np.ndarray, dtype: Any, hollow: bool, skew: bool, products_only: bool) -> Data | None:
    """Return a large table without weights, or None if a cell that counts is not finite."""
    choose = products_only and jax.default_backend() == "cpu"
    if choose and (tiles := as_tiles(X, dtype, hollow, skew)):
        return Data(tiles, None, hollow, skew, cleaned=True)
    cells, norm = (choose and not (hollow or skew) and as_mirrored(X, dtype)) or as_aligned(X, dtype, hollow, skew)
    return None if np.isnan(norm) else Data(cells, None, hollow, skew, cleaned=True, norm=norm)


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
        _check_observed(None, table, hollow, skew)
        return Data(as_sparse(X, hollow, skew), None, hollow, skew, cleaned=True)
    dtype = float_type(X.dtype, "X")
    W = None if weights is None else _weights(weights, table, dtype)
    large = W is None and large_on_host(X)
    if large and (data := _large(np.asarray(X), dtype, hollow, skew, products_only)):
        return data
    in_place = isinstance(X, jax.Array) and X.dtype == dtype and X.nbytes >= UNCACHED
    if X.dtype != dtype:
        with np.errstate(over="ignore"):
            X = X.astype(dtype) if traced(X) or spread(X) else np.asarray(X, dtype)
    if not traced(X):
        W, hollow = _missing(X, W, table, hollow)
    _check_observed(W, table, hollow, skew, warn)
    if large and W is None and (data := _large(np.asarray(X), dtype, hollow, skew, products_only)):
        return data  # The NaN cells were the diagonal.
    if isinstance(X, jax.Array) and X.weak_type:
        X = jax.lax.convert_element_type(X, dtype)
    return Data(X, W, hollow, skew, in_place=in_place)


def bind(constraint: Any, labels: Labels | None, n: int, rank: int | None) -> Constraint:
    """Check a fitter's `constraint` argument."""
    if constraint is None:
        return FREE
    if not isinstance(constraint, Constraint):
        raise ValueError(
            "constraint must be Subspace(G), ColumnSubspaces([...]), Pattern(free) or Nonnegative(), but is "
            f"of type {type(constraint).__name__}."
        )
    return constraint.bind(labels, n, rank)


def make_problem(
    X: Any, *, weights: Any = None, diagonal: bool = True, constraint: Any = None, ridge: Any = 0.0
) -> Problem:
    """Return the `Problem` that a method's `init` and `step` take. The arguments are those of `dedicom`.

    Examples
    --------
    >>> import jax, jax.numpy as jnp, jaxdedicom as jd
    >>> problem = jd.make_problem([[1.0, 0, 0], [0, 2, 0], [1, 1, -2]])
    >>> method = jd.methods.Takane()
    >>> state = method.init(problem, jnp.array([[0.0, 1], [1, 0], [0, 0]]))
    >>> print(f"{state.objective:.3f} -> {jax.jit(method.step)(problem, state).objective:.3f}")
    6.000 -> 6.297
    """
    table = as_table(X)
    data = read_data(table, weights, diagonal)
    dtype = data.X.dtype
    bound = bind(constraint, table.labels, data.X.shape[-1], None)
    return _problem(data, number(ridge, "ridge", dtype), bound)


@jax.jit
def _problem(data: Data, ridge: Array, constraint: Constraint) -> Problem:
    return pose(*data.cells(), data.hollow, ridge, (constraint.prepare(ridge.dtype),))[0]


def loadings(init: Any, labels: Labels | None, n: int, rank: int, dtype: Any) -> Any:
    """Check starting loadings, and put those of a labelled DataFrame in the table's order."""
    A = numbers(init, "init")
    if A.shape != (n, rank):
        raise ValueError(f"init must have one row per object and one column per dimension, {(n, rank)}, not {A.shape}.")
    if labels is not None and hasattr(init, "columns") and type(init.index).__name__ != "RangeIndex":
        A = A[positions(labels, init.index.tolist(), "X", "init")]
    if not traced(A) and not np.isfinite(np.asarray(A)).all():
        raise ValueError("init has NaN or infinite loadings. Pass finite ones.")
    return A.astype(dtype)
