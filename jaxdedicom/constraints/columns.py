"""Constraints that give each column of A a subspace of its own (Kiers & Takane, 1993)."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdedicom.constraints.fixed_axes import FixedAxes, squares_of_terms
from jaxdedicom.constraints.subspace import basis_valid, checked_basis, in_table_order, labelled, orthonormal
from jaxdedicom.core.constraint import FeasibleSet
from jaxdedicom.core.description import UpdateKind
from jaxdedicom.data.labels import positions
from jaxdedicom.data.messages import listing
from jaxdedicom.data.tracing import traced
from jaxdedicom.data.types import Labels
from jaxdedicom.linalg.operators import Operator
from jaxdedicom.linalg.padding import TrueSizes, without_padding
from jaxdedicom.linalg.pytree import pytree
from jaxdedicom.linalg.small import add_axes, eps, mm, sum_slices
from jaxdedicom.linalg.spectral import sketch
from jaxdedicom.linalg.types import DType, Scalar
from jaxdedicom.runtime.padding import resized

_STATIC = {"static": True}


class ByColumn(FixedAxes):
    """Column l of A lies in the subspace with projector P_l."""

    interchangeable: ClassVar[bool] = False

    def within(self, column: Array, V: Array) -> Array:
        """Return P_l V for l = `column`."""
        raise NotImplementedError

    def mixing(self, A: Array) -> Array:
        outside = jax.vmap(lambda column: ((self.within(column, A) - A) ** 2).sum(0))(jnp.arange(A.shape[1]))
        return (outside <= (100 * eps(A)) ** 2) | super().mixing(A)

    def cancelling(self, U: Array, M: Array, V: Array) -> Array:
        # Columns whose subspaces overlap can merge.
        return squares_of_terms(U, M, V)

    def remedy_for_drift(self) -> str:
        return "if two dimensions are merging, let their constraints overlap less"

    def _repeats(self, rank: int, n: int, dtype: DType) -> Array:
        """Count, for each column, the earlier ones with the same subspace."""
        probe = jnp.cos(jnp.arange(n, dtype=dtype) ** 1.5)
        images = self.project(jnp.broadcast_to(probe[:, None], (n, rank)))
        inner = mm(images.T, images)
        distances = jnp.diag(inner)[:, None] + jnp.diag(inner)[None, :] - 2 * inner
        return jnp.tril(distances <= 64 * eps(inner) * inner.max(), -1).sum(1)

    def adapt(self, A: Array, true_sizes: TrueSizes) -> Array:
        # Each column becomes the direction of A's span that is nearest to its subspace.
        n, p = A.shape
        A = true_sizes.qr(A)[0]
        # Between directions that are equally near, the earlier column wins.
        place = jnp.arange(p, dtype=A.dtype) / jnp.maximum(true_sizes.n_dimensions(A) - 1, 1)
        prefer = jnp.diag(without_padding(1e-3 * (1 - place), true_sizes.dimensions))
        repeats = self._repeats(p, n, A.dtype)

        def nearest(column: Array) -> Array:
            nearness = mm(A.T, self.within(column, A)) + prefer
            return true_sizes.eigh(nearness)[1][:, repeats[column]]

        return self.project(mm(A, lax.map(nearest, jnp.arange(p)).T))

    def column_starts(self, table: Operator, rank: int, dtype: DType, true_sizes: TrueSizes) -> Array:
        # The paper's start: the leading eigenvector of P_l (X + X') P_l, or the next one for a repeated subspace.
        view, n = sketch(table, rank, dtype), table.shape[-1]
        basis = jnp.eye(n, dtype=dtype) if view.basis is None else view.basis
        repeats = self._repeats(rank, n, dtype)

        def one(column: Array) -> Array:
            V = self.within(column, basis)
            V = V if view.basis is None else orthonormal(V)
            small = sum_slices(table.core(*[add_axes(V, len(table.shape))] * 2))
            values, vectors = jnp.linalg.eigh(small + small.T)
            return mm(V, vectors[:, jnp.argsort(-jnp.abs(values))[repeats[column]], None])[:, 0]

        return true_sizes.zeroed(lax.map(one, jnp.arange(rank)).T)

    def check_pairs(self, rank: int, fitter: str) -> None:
        if traced(self):
            return
        different = [i // 2 + 1 for i in range(0, rank - 1, 2) if not self._same(i, i + 1)]
        if different:
            raise ValueError(
                f"constraint differs between the two columns of bimension {listing(different)}. {fitter} turns "
                "each bimension as a plane, so give both of its columns the same constraint."
            )

    def pairs_agree(self, rank: int, n: int, dtype: DType) -> Array:
        repeats = self._repeats(rank, n, dtype)
        return (repeats[1::2] == repeats[: rank // 2 * 2 : 2] + 1).all()

    def _same(self, first: int, second: int) -> bool:
        raise NotImplementedError


@pytree
@dataclass(frozen=True, eq=False)
class ColumnSubspaces(ByColumn):
    """Column l of A lies in the column space of `bases[l]`.

    Parameters
    ----------
    bases : list of arrays or DataFrames, each of shape (n, m_l)
        One per dimension. They need not be orthonormal or of full rank. DataFrames are matched by label.

    Examples
    --------
    >>> import numpy as np, jaxdedicom as jd
    >>> trend = np.stack([np.ones(4), np.arange(4.0)], axis=1)
    >>> constraint = jd.ColumnSubspaces([trend, np.eye(4)[:, :2]])
    """

    bases: Any
    labels: tuple[Labels | None, ...] | None = field(default=None, metadata=_STATIC)
    separable: ClassVar[bool] = False
    kept_by: ClassVar[frozenset[UpdateKind]] = ByColumn.kept_by - {UpdateKind.ROWS}

    def __post_init__(self) -> None:
        if isinstance(self.bases, (list, tuple)) or getattr(self.bases, "ndim", 0) == 3:
            pairs = [labelled(G) for G in self.bases]
            object.__setattr__(self, "bases", tuple(G for G, _ in pairs))
            if any(names is not None for _, names in pairs):
                object.__setattr__(self, "labels", tuple(names for _, names in pairs))

    def bind(self, labels: Labels | None, n: int, rank: int | None) -> "ColumnSubspaces":
        if not isinstance(self.bases, tuple) or rank not in (None, len(self.bases)):
            found = len(self.bases) if isinstance(self.bases, tuple) else "no list"
            raise ValueError(f"constraint must list one basis per dimension, {rank}, but has {found}.")
        row_labels = self.labels or (None,) * len(self.bases)
        return ColumnSubspaces(
            [
                checked_basis(G, names, labels, n, f"The basis of column {i} (dim{i + 1}) in constraint")
                for i, (G, names) in enumerate(zip(self.bases, row_labels, strict=True))
            ]
        )

    def prepare(self, dtype: DType) -> "ColumnSubspaces":
        return ColumnSubspaces([orthonormal(G.astype(dtype)) for G in self.bases])

    def padded(self, objects: int, dimensions: int | None) -> "ColumnSubspaces":
        bases = [resized(G, (objects, objects)) for G in self.bases]
        added = 0 if dimensions is None else dimensions - len(bases)
        return ColumnSubspaces(bases + [np.zeros_like(bases[0])] * added)

    def valid(self, rank: Array | int) -> Array:
        return jnp.stack([basis_valid(G, 1) for G in self.bases]).sum() >= rank

    def project(self, A: Array) -> Array:
        return jnp.concatenate([mm(G, mm(G.T, A[:, i : i + 1])) for i, G in enumerate(self.bases)], axis=1)

    def n_free(self, n: Scalar, rank: Scalar) -> Scalar:
        return sum((G != 0).any(0).sum() for G in self.bases)

    def _stacked(self) -> Array:
        widest = max(G.shape[1] for G in self.bases)
        return jnp.stack([jnp.pad(G, ((0, 0), (0, widest - G.shape[1]))) for G in self.bases])

    def within(self, column: Array, V: Array) -> Array:
        G = self._stacked()[column]
        return mm(G, mm(G.T, V))

    def reordered(self, order: Array) -> "ColumnSubspaces":
        return ColumnSubspaces(self._stacked()[order])

    def _same(self, first: int, second: int) -> bool:
        G, H = (np.asarray(self.bases[i]) for i in (first, second))
        return bool(np.linalg.matrix_rank(G) == np.linalg.matrix_rank(H) == np.linalg.matrix_rank(np.hstack([G, H])))


@pytree
@dataclass(frozen=True, eq=False)
class Pattern(ByColumn):
    """Some loadings are fixed at exactly zero.

    Parameters
    ----------
    free : boolean array or DataFrame, shape (n, rank)
        True where a loading is free. A DataFrame is matched by label, and objects it omits are fixed at zero.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> jd.Pattern.from_clusters([["a", "b"], ["b", "c"]]).free.astype(int)
    array([[1, 0],
           [1, 1],
           [0, 1]])
    """

    free: Any
    labels: Labels | None = field(default=None, metadata=_STATIC)

    def __post_init__(self) -> None:
        free, labels = labelled(self.free)
        object.__setattr__(self, "free", free)
        object.__setattr__(self, "labels", self.labels if labels is None else labels)

    @classmethod
    def from_clusters(cls, clusters: Any) -> "Pattern":
        """Free each dimension for one list of labels; positions for a table without labels.

        Clusters may overlap. For a model with bimensions, give each cluster twice.
        """
        clusters = list(clusters.values() if isinstance(clusters, Mapping) else clusters)
        if not clusters or any(isinstance(c, str) or not hasattr(c, "__iter__") for c in clusters):
            raise ValueError(
                "clusters must be a list with one list of labels per dimension, as in [['a', 'b'], ['c']]."
            )
        clusters = [c.tolist() if hasattr(c, "tolist") else list(c) for c in clusters]
        labels = tuple(dict.fromkeys(name for cluster in clusters for name in cluster))
        free = np.zeros((len(labels), len(clusters)), bool)
        for column, cluster in enumerate(clusters):
            free[positions(cluster, labels, "clusters"), column] = True
        return cls(free, labels)

    @classmethod
    def from_fit(cls, fit: Any, threshold: float, *, keep_largest: bool = True) -> "Pattern":
        """Free the loadings of a rotated fit whose size exceeds `threshold`.

        As in Kiers and Takane (1993), each object also keeps its largest loading, unless `keep_largest` is false.
        In a bimension the size is the distance from the origin of its plane.
        """
        size = jnp.abs(fit.A)
        if fit.model.freedom.paired:
            even = size.shape[-1] // 2 * 2
            planes = jnp.hypot(size[..., 0:even:2], size[..., 1:even:2])
            size = jnp.concatenate([jnp.repeat(planes, 2, axis=-1), size[..., even:]], axis=-1)
        largest = (size == size.max(-1, keepdims=True)) & (size > 0)
        return cls((size > threshold) | (keep_largest & largest), fit.labels)

    def intersected(self, other: object) -> FeasibleSet | None:
        if type(other) is not Pattern:
            return None
        ours, theirs = self.free, other.free
        if (self.labels is None) != (other.labels is None):
            raise ValueError("Pattern & Pattern needs labels on both or on neither, so that their rows can be matched.")
        labels = self.labels and other.labels and tuple(dict.fromkeys(self.labels + other.labels))
        if labels:
            ours, theirs = (in_table_order(x.free, x.labels, labels, len(labels), "", True) for x in (self, other))
        if np.shape(ours) != np.shape(theirs):
            raise ValueError(f"Pattern & Pattern needs equal shapes, not {np.shape(ours)} and {np.shape(theirs)}.")
        return Pattern(ours * theirs, labels)

    def bind(self, labels: Labels | None, n: int, rank: int | None) -> "Pattern":
        free = self.free
        if getattr(free, "ndim", 0) == 2:
            free = in_table_order(free, self.labels, labels, n, "constraint", partial=True)
        shape: Any = getattr(free, "shape", ())
        if len(shape) != 2 or shape[0] != n or rank not in (None, shape[1]):
            raise ValueError(
                f"constraint must have one row per object and one column per dimension, {(n, rank)}, not {shape}."
            )
        if traced(free):
            return type(self)(free != 0)
        free = np.asarray(free)
        if not np.isin(free, (0, 1)).all():
            raise ValueError("constraint must hold only True (free) and False (zero). Threshold with Pattern.from_fit.")
        for column in np.flatnonzero(~free.astype(bool).any(0)):
            raise ValueError(
                f"constraint has no free loading in column {column} (dim{column + 1}). Free one, or lower the rank."
            )
        return type(self)(free.astype(bool))

    def padded(self, objects: int, dimensions: int | None) -> "Pattern":
        return type(self)(resized(self.free, (objects, dimensions)))

    def valid(self, rank: Array | int) -> Array:
        return self.free.any(0).sum() >= rank

    def project(self, A: Array) -> Array:
        return jnp.where(self.free, A, 0)

    def n_free(self, n: Scalar, rank: Scalar) -> Array:
        return self.free.sum()

    def mask(self) -> Array:
        return self.free

    def within(self, column: Array, V: Array) -> Array:
        return jnp.where(jnp.asarray(self.free)[:, column, None], V, 0)

    def reordered(self, order: Array) -> "Pattern":
        return type(self)(jnp.asarray(self.free)[:, order])

    def _same(self, first: int, second: int) -> bool:
        return bool((np.asarray(self.free)[:, first] == np.asarray(self.free)[:, second]).all())
