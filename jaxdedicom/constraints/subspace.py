"""One subspace for all columns of A (Kiers & Takane, 1993), and the handling of bases."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdedicom.core.constraint import FeasibleSet
from jaxdedicom.core.description import UpdateKind
from jaxdedicom.data.conversion import numbers
from jaxdedicom.data.labels import distinct, is_range_index, positions
from jaxdedicom.data.tracing import traced
from jaxdedicom.data.types import Labels
from jaxdedicom.linalg.batching import one_by_one
from jaxdedicom.linalg.pytree import pytree
from jaxdedicom.linalg.small import eps, gram, lengths, mm
from jaxdedicom.linalg.types import DType, Scalar
from jaxdedicom.runtime.padding import resized


def labelled(G: Any) -> tuple[Any, Labels | None]:
    """Split a DataFrame or Series into values and row labels. Other leaves of a pytree pass unchanged."""
    if hasattr(G, "to_numpy") and hasattr(G, "index"):
        named = not is_range_index(G.index) or G.index.start != 0
        return numbers(G, "constraint"), distinct(G.index.tolist(), "constraint") if named else None
    return (numbers(G, "constraint") if isinstance(G, (list, tuple)) else G), None


def in_table_order(
    rows: Any, row_labels: Labels | None, labels: Labels | None, n: int, what: str, partial: bool = False
) -> Any:
    """Put a constraint's rows in the table's order; if `partial`, objects that it omits get zeros."""
    if row_labels is None or row_labels == labels:
        return rows
    at = positions(row_labels, labels or range(n), what)
    if not partial:
        positions(labels or range(n), row_labels, "The table", "the constraint")
    order = np.full(n, len(row_labels))
    order[at] = np.arange(len(row_labels))
    return (jnp if traced(rows) else np).pad(rows, ((0, 1), (0, 0)))[order]


def checked_basis(G: Any, row_labels: Labels | None, labels: Labels | None, n: int, what: str) -> Any:
    """Return a basis in the table's order, and orthonormal unless it is traced; or raise."""
    G = numbers(G, "constraint")
    G = G[:, None] if G.ndim == 1 else G
    G = in_table_order(G, row_labels, labels, n, "constraint") if G.ndim == 2 else G
    if G.ndim != 2 or len(G) != n or not G.size:
        raise ValueError(f"{what} must have one row per object, shape ({n}, m), but has shape {G.shape}.")
    if not traced(G) and not (np.isfinite(np.asarray(G)).all() and np.asarray(G).any()):
        raise ValueError(f"{what} must be finite and not all zero. Give it a direction, or lower the rank.")
    return G if traced(G) else _orthonormal_on_host(np.asarray(G))


def _orthonormal_on_host(G: np.ndarray) -> np.ndarray:
    """Return what `orthonormal` does, for a basis whose values can be seen."""
    G = G if G.dtype.kind == "f" else G.astype(float)
    largest = np.maximum(np.abs(G).max(0), np.finfo(G.dtype).tiny)
    Q, sizes, _ = np.linalg.svd(G / largest, full_matrices=False)
    return np.where(sizes > _negligible(G) * sizes[0], Q, 0)


@jax.custom_jvp
def orthonormal(G: Array) -> Array:
    """Return an orthonormal basis of G's columns, followed by zero columns where G has no full rank."""
    Q, sizes = one_by_one(lambda G: tuple(jnp.linalg.svd(G, full_matrices=False)[:2]))(G / lengths(G))
    Q = jnp.where(sizes[None, :] > _negligible(G) * sizes[0], Q, 0)
    if G.shape != Q.shape:
        return Q
    # Among equal singular values LAPACK's choice depends on any padding, and the starts would depend on that choice.
    departure = gram(G) - jnp.diag((G != 0).any(0).astype(G.dtype))
    return jnp.where(jnp.abs(departure).max() <= 64 * eps(G), G, Q)


@orthonormal.defjvp
def _orthonormal_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Move the basis only out of its span. That needs no gap between singular values, as the SVD's own rule would."""
    (G,), (change,) = primals, tangents
    Q, size = orthonormal(G), jax.lax.stop_gradient(lengths(G))
    moved = mm(change / size, _right_inverse(mm(Q.T, G / size), _negligible(G)))
    return Q, moved - mm(Q, mm(Q.T, moved))


def _right_inverse(C: Array, rtol: float) -> Array:
    """Return T with C T = I in the rows of C that are not zero."""
    T = one_by_one(partial(jnp.linalg.pinv, rtol=rtol))(jax.lax.stop_gradient(C))
    # Newton's steps change no value here, but give T its first three derivatives.
    for _ in range(2):
        T = 2 * T - mm(T, C, T)
    return T


def _negligible(G: Any) -> float:
    return 8 * max(G.shape) ** 0.5 * eps(G)


def basis_valid(G: Array, rank: Array | int) -> Array:
    """Tell whether a basis from `orthonormal` has at least `rank` columns."""
    return jnp.isfinite(G).all() & ((G != 0).any(0).sum() >= rank)


@pytree
@dataclass(frozen=True, eq=False)
class Subspace(FeasibleSet):
    """Every column of A lies in the column space of G.

    Parameters
    ----------
    G : array or DataFrame, shape (n, m)
        It need not be orthonormal or of full rank. A DataFrame is matched by label.

    Examples
    --------
    >>> import numpy as np, jaxdedicom as jd
    >>> groups = np.repeat(np.eye(2), 2, axis=0)
    >>> fit = jd.dedicom(np.arange(16.0).reshape(4, 4), 1, constraint=jd.Subspace(groups))
    >>> bool(np.isclose(fit.A[0, 0], fit.A[1, 0]))
    True
    """

    G: Any
    labels: Labels | None = field(default=None, metadata={"static": True})
    separable: ClassVar[bool] = False
    kept_by: ClassVar[frozenset[UpdateKind]] = FeasibleSet.kept_by - {UpdateKind.ROWS}

    def __post_init__(self) -> None:
        G, labels = labelled(self.G)
        object.__setattr__(self, "G", G)
        object.__setattr__(self, "labels", self.labels if labels is None else labels)

    def bind(self, labels: Labels | None, n: int, rank: int | None) -> "Subspace":
        G = checked_basis(self.G, self.labels, labels, n, "constraint")
        G = G if traced(G) else G[:, G.any(0)]
        if rank is not None and G.shape[1] < rank:
            raise ValueError(
                f"constraint spans {G.shape[1]} dimensions, fewer than rank {rank}. "
                "Lower the rank, or give it more columns."
            )
        return Subspace(G)

    def prepare(self, dtype: DType) -> "Subspace":
        return Subspace(orthonormal(self.G.astype(dtype)))

    def padded(self, objects: int, dimensions: int | None) -> "Subspace":
        return Subspace(resized(self.G, (objects, objects)))

    def valid(self, rank: Array | int) -> Array:
        return basis_valid(self.G, rank)

    def project(self, A: Array) -> Array:
        return mm(self.G, mm(self.G.T, A))

    def n_free(self, n: Scalar, rank: Scalar) -> Array:
        return (self.G != 0).any(0).sum() * rank

    def basis(self) -> Array:
        return self.G
