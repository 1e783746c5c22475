"""Checking a fitter's table and weights. Values are checked wherever a trace does not hide them."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdedicom.core.cells import Blocked, clean, pair_weights
from jaxdedicom.core.constraint import FREE, Constraint
from jaxdedicom.core.labels import listing, positions
from jaxdedicom.core.large_input import as_aligned, as_blocked, as_mirrored, as_tiles, large_on_host
from jaxdedicom.core.model import refuse_dense
from jaxdedicom.core.observed import check_observed, survey
from jaxdedicom.core.problem import Problem, pose
from jaxdedicom.core.sparse_input import as_sparse
from jaxdedicom.core.table import Labels, Table
from jaxdedicom.core.tables import align, as_table, float_type, is_sparse, numbers, shape_of, spread, traced
from jaxdedicom.linalg.small import swap
from jaxdedicom.linalg.sparse import Sparse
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


def _weights(weights: Any, table: Table) -> Any:
    shape = shape_of(table.values)
    if is_sparse(weights):
        raise ValueError("weights must be dense, because an unlisted weight is ambiguous. Pass weights.toarray().")
    given = as_table(weights, "weights")
    W = align(given, table.labels, None, "weights")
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
