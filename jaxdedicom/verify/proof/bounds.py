"""The least bound that can be shown for a model on a complete table."""

import math
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from jaxdedicom.core.description import Freedom, Part
from jaxdedicom.core.model import Model
from jaxdedicom.data.conversion import is_sparse, shape_of
from jaxdedicom.data.storage.sparse import to_csr
from jaxdedicom.data.tracing import array_module
from jaxdedicom.data.types import SparseMatrix
from jaxdedicom.linalg.batching import one_by_one
from jaxdedicom.linalg.types import AnyArray
from jaxdedicom.models.dedicom import dedicom
from jaxdedicom.models.rescal import rescal
from jaxdedicom.results.fit import Fit, constraints_on
from jaxdedicom.verify.measures import Limits, quiet
from jaxdedicom.verify.proof.backend import backend_of
from jaxdedicom.verify.proof.excess import excess
from jaxdedicom.verify.proof.expansion import expansion_around
from jaxdedicom.verify.proof.spectra import Form, norm_bound, spectral_bound

MOST_OBJECTS = 100
"""The proof factorises a matrix of order n(n + 1)/2, which takes 200 MB at this size."""
_MOST_PROOF_CELLS = 2**21
_MOST_DENSE_CELLS = 2**24

Values: TypeAlias = AnyArray | SparseMatrix | list[SparseMatrix]


class Family(NamedTuple):
    """The reconstructions that a bound holds for. They include all those of a fit's model under its constraint."""

    form: Form
    rank: int
    bases: tuple[AnyArray | None, AnyArray | None]  # The subspaces that U and V are confined to.
    is_wider: bool  # Whether the model or its constraint allows only some of them.

    @classmethod
    def of(cls, fit: Fit) -> "Family":
        model = fit.model
        form, rank = _form_of(model)
        constraints = list(constraints_on(model, fit.constraint).values())
        # A subspace confines the factors only where those are the loadings themselves.
        confined = model.is_plain or (model.freedom.paired and rank == model.A.shape[-1])
        rows, columns = (constraints[side].basis() if confined else None for side in (0, -1))
        only_a_subspace = fit.constraint is None or all(each.basis() is not None for each in constraints)
        return cls(form, rank, (rows, columns), not (model.is_plain and only_a_subspace))


def _form_of(model: Model) -> tuple[Form, int]:
    """Return the form and the rank of a model's factors. U and V are shared only where they are one and the same."""
    shared = []

    def relations(model: Model) -> jax.Array:
        U, M, V = model.reconstruction_factors()
        shared.append(U is V)
        return M

    rank = min(jax.eval_shape(relations, model).shape[-2:])
    if model.freedom is Freedom.UNITARY:
        return Form.HERMITIAN, rank
    return Form.SHARED if shared[0] else Form.SEPARATE, rank


def fits_in_memory(values: Values) -> bool:
    """Tell whether a table is small enough for a dense copy and its eigenvalues."""
    return math.prod(shape_of(values)) <= _MOST_DENSE_CELLS


def _dense(values: Values) -> AnyArray:
    if isinstance(values, list):
        return backend_of(values).xp.stack([_dense(part) for part in values])
    if hasattr(values, "toarray"):
        return values.toarray()
    return values.todense() if hasattr(values, "todense") else values


def _readable(x: AnyArray, *others: object) -> AnyArray:
    """Return an array in NumPy's float64, unless it or one of the others is traced."""
    xp = backend_of((x, others)).xp
    return np.asarray(x, float) if xp is np else xp.asarray(x)


def unit_stack(values: Values, fit: Fit) -> AnyArray:
    """Return the part of a table that a fit describes, as a dense stack of norm one. A missing cell becomes zero."""
    X = _readable(_dense(values), fit)
    xp = backend_of(X).xp
    X = X.reshape(-1, *X.shape[-2:]).astype(float if xp is np else fit.loss.dtype)
    X = X - X.mT if fit.part is Part.SKEW else X
    return normalised(xp.where(xp.isfinite(X), X, 0))


def normalised(X: AnyArray) -> AnyArray:
    """Return a stack at norm one, in two steps so that no square overflows. Zeros stay as they are."""
    xp = backend_of(X).xp
    X = X / xp.maximum(xp.abs(X).max(), np.finfo(X.dtype).tiny)
    return X / xp.sqrt(xp.maximum((X**2).sum(), 1))


def _polished(G: AnyArray, like: AnyArray) -> AnyArray:
    """Make a basis that is orthonormal in float32 so in float64 too, by one Newton step."""
    G = _readable(G, like).astype(like.dtype)
    return 1.5 * G - 0.5 * G @ (G.T @ G)


def _within(X: AnyArray, A: AnyArray, family: Family) -> tuple[AnyArray, AnyArray]:
    """Return the table and the loadings in the coordinates of the subspaces."""
    rows, columns = (None if G is None else _polished(G, X) for G in family.bases)
    X = X if rows is None else rows.T[None] @ X
    X = X if columns is None else X @ columns[None]
    return X, A if rows is None else rows.T @ A


def explained_by(X: AnyArray, A: AnyArray) -> AnyArray:
    """Return what some loadings explain of a stack with the best R."""
    Q = backend_of((X, A)).xp.linalg.qr(A)[0]
    return ((Q.T[None] @ X @ Q[None]) ** 2).sum()


def _better_loadings(X: AnyArray, A: AnyArray, fit: Fit) -> AnyArray:
    """Return the loadings of a free fit, around which a bound is tightest, unless the given ones are better."""
    table = X.astype(fit.loss.dtype)
    with quiet():
        free_fit = dedicom(table[0], A.shape[1]) if len(X) == 1 else rescal(table, A.shape[1])
    free = _readable(free_fit.A, X).astype(X.dtype)
    return backend_of(X).xp.where(explained_by(X, free) > explained_by(X, A), free, A)


def _proven_bound(share: float, X: AnyArray, A: AnyArray, cheap: AnyArray) -> AnyArray:
    """Return the bound of the expansion around A, of which a `share` of the loss may be slack."""
    xp, size = backend_of(X).xp, (X**2).sum()
    expansion, size = expansion_around(normalised(X), A), xp.where(size > 0, size, 1)
    explained = expansion.explained()
    negligible = share * xp.maximum(1 - explained, np.finfo(X.dtype).eps)
    return size * (explained + excess(expansion, cheap / size - explained, negligible))


@partial(jax.jit, static_argnums=0)
def _compiled_proven_bound(share: float, X: AnyArray, A: AnyArray, cheap: AnyArray) -> AnyArray:
    return one_by_one(partial(_proven_bound, share))(X, A, cheap)


def tries_proof(fit: Fit, family: Family, values: Values) -> bool:
    """Tell whether the size and the form allow the expansion. A skew table's cheap bound is its optimum already."""
    *slices, n, _ = shape_of(values)
    order = n if family.bases[0] is None else family.bases[0].shape[-1]
    small = order <= MOST_OBJECTS and math.prod(slices) * order**2 <= _MOST_PROOF_CELLS
    suits = family.form is Form.SHARED and family.rank == fit.A.shape[-1] and fit.part is Part.WHOLE
    return small and suits and fits_in_memory(values) and not is_sparse(values)


def dense_bound(X: AnyArray, fit: Fit, family: Family, with_proof: bool) -> AnyArray:
    """Return the most that any member of a family explains of a stack of norm one."""
    backend = backend_of(X)
    A = backend.xp.nan_to_num(_readable(fit.A, X)).astype(X.dtype)
    X, A = _within(X, A, family)
    cheap = spectral_bound(X, family.form, family.rank)
    if not with_proof or family.rank >= len(A):
        return cheap
    A = _better_loadings(X, A, fit) if family.is_wider else A
    proven_bound = _proven_bound if backend.xp is np else _compiled_proven_bound
    return proven_bound(Limits.of(X).gain / 100, X, A, cheap)


def large_bound(values: Values, fit: Fit, family: Family) -> float:
    """Return a bound for a table that is too large to factorise; one, where its values cannot be seen."""
    import scipy.sparse as sp

    if array_module(values) is not np:
        return 1
    n = shape_of(values)[-1]
    if is_sparse(values):
        whole = to_csr(values).astype(float)
        Z = sp.csr_array(
            sp.hstack([whole[first : first + n, first : first + n] for first in range(0, whole.shape[0], n)])
        )
    else:
        Z = np.nan_to_num(np.moveaxis(np.asarray(values, float), -2, 0).reshape(n, -1), copy=True)
    Z = Z - Z.T if fit.part is Part.SKEW else Z
    return norm_bound(Z / (np.linalg.norm(Z.data if is_sparse(Z) else Z) or 1), family.rank)
