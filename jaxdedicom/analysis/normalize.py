"""Rescaling the loadings of a fit, with R making up for it."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdedicom.core.constraint import FeasibleSet
from jaxdedicom.core.description import Freedom, UpdateKind
from jaxdedicom.core.model import Model
from jaxdedicom.core.status import Status
from jaxdedicom.data.arguments import choice
from jaxdedicom.data.tracing import traced
from jaxdedicom.data.warn import warn
from jaxdedicom.linalg.batching import one_by_one
from jaxdedicom.linalg.small import divide, eps, gram, lengths, mm, qr
from jaxdedicom.results.fit import Fit, constraints_on, require_dimensions
from jaxdedicom.results.parameters import dimension_names
from jaxdedicom.runtime.compiling import Program

_FAILURES = {
    "unit_sum": "the loadings of {} sum to zero. Rotate first, or use 'unit_length'.",
    "unit_length": "the loadings of {} are all zero. Lower the rank.",
    "orthonormal": "the loadings of {} are not orthogonal to the others, and mixing them would break the constraint. "
    "Use 'unit_length'.",
}


def rebased(model: Any, changes: dict[str, tuple[Array, Array]]) -> Any:
    """Put in new loadings, each given with the T for which old = new T, and move T into R."""
    left, right = changes["A"][1], changes[model.loadings[-1]][1]
    # An object without loadings keeps exact zeros, which a QR decomposition blurs.
    new = {k: jnp.where((getattr(model, k) != 0).any(1, keepdims=True), A, 0) for k, (A, _) in changes.items()}
    return model.replace(R=mm(left, model.R, right.T), **new)


def _nearest_orthonormal(A: Array) -> tuple[Array, Array]:
    """Return the polar factor Q of A's unit columns, and T with A = Q T."""
    Q, T = qr(A / lengths(A))
    U, sizes, Vt = one_by_one(lambda M: tuple(jnp.linalg.svd(M)))(lax.stop_gradient(T))
    # Zero in value, this term has the polar factor's derivative, which is finite at the ties where the SVD's is not.
    change = mm(U.T, T - lax.stop_gradient(T), Vt.T)
    W = mm(U + mm(U, divide(change - change.T, sizes[:, None] + sizes[None, :])), Vt)
    return mm(Q, W), mm(W.T, T) * lengths(A)


def _rescaled(A: Array, scaling: str, constraint: FeasibleSet) -> tuple[tuple[Array, Array], Array]:
    """Return the new loadings with their T, and which columns cannot be scaled."""
    if scaling == "orthonormal" and UpdateKind.BASIS in constraint.kept_by:
        return _nearest_orthonormal(A), jnp.zeros(A.shape[1], bool)
    size = lengths(A)[0]
    failed = (A == 0).all(0)
    if scaling == "unit_sum":
        size = A.sum(0)
        failed = jnp.abs(size) <= eps(A) ** 0.4 * jnp.abs(A).sum(0)
    elif scaling == "orthonormal":
        cosines = gram(A / size[None, :])
        failed = jnp.abs(cosines - jnp.eye(len(size), dtype=A.dtype)).max(0) > eps(A) ** 0.6
    size = jnp.where(failed, 1, size)
    return (A / size[None, :], jnp.diag(size)), failed


@Program
def _normalized(scaling: str, model: Model, constraints: dict[str, FeasibleSet]) -> tuple[Model, dict[str, Array]]:
    changes, failed = {}, {}
    for name, constraint in constraints.items():
        changes[name], failed[name] = _rescaled(getattr(model, name), scaling, constraint)
    if not model.freedom.paired:
        return rebased(model, changes), failed
    # Each plane is orthonormal already; only the angles between planes can change.
    between_planes = scaling == "orthonormal" and UpdateKind.BASIS in constraints["A"].kept_by
    return model.on_principal_axes() if between_planes else model, failed


def _refuse(fit: Fit, scaling: str) -> None:
    freedom = fit.model.freedom
    if not freedom.lengths_free:
        cause = "its R is I + Δ, which cannot" if freedom.inner_products else "its model does not say that R can"
        raise ValueError(
            f"A fit by {fit.fitter} cannot be normalized: {cause} take up the lengths of A. "
            "Use dedicom for loadings that can be rescaled."
        )
    for constraint in constraints_on(fit.model, fit.constraint).values():
        if not constraint.freedom_left(freedom).lengths_free:
            raise ValueError(f"Rescaling the loadings would break the fit's constraint {constraint.name}.")
    if freedom.paired and scaling == "unit_sum":
        raise ValueError(
            f"scaling 'unit_sum' has no meaning for {fit.fitter}, whose column sums change as a plane turns. "
            "Use 'unit_length' or 'orthonormal'."
        )
    if freedom is Freedom.SCALING and scaling == "orthonormal":
        fixer = fit.model.slice_weights or "model"
        raise ValueError(
            f"scaling 'orthonormal' would mix the dimensions of {fit.fitter}, whose {fixer} fixes them. "
            "Use 'unit_length' or 'unit_sum'."
        )


def _failed_names(fit: Fit, failed: dict[str, Array]) -> list[str]:
    """Name the columns that could not be scaled in some fit of a batch."""
    dimensions = dimension_names(fit)
    names = []
    for matrix, columns in failed.items():
        suffix = f" of {matrix}" if len(failed) > 1 else ""
        which = np.unique(np.nonzero(np.asarray(columns))[-1])
        names += [dimensions[i] + suffix for i in which]
    return names


def normalize(fit: Fit, scaling: str) -> Fit:
    """Rescale the loadings of a fit, or of each fit in a batch. R makes up for it, so the reconstruction stays.

    Parameters
    ----------
    fit : Fit
        From any fitter but `gipscal` and `escoufier_grorud`. A dual-domain fit has both A and B rescaled.
    scaling : {"unit_sum", "unit_length", "orthonormal"}
        With "unit_sum", R sums to the total of the reconstruction, unobserved cells included (Kiers & Takane, 1993);
        its entries are totals between groups only if each object has one non-zero loading. "orthonormal"
        gives the orthonormal columns nearest to the present ones; where a constraint fixes the axes, they must
        be orthogonal already, as those of clusters without overlap are.

    Returns
    -------
    Fit
        Zeros of a pattern stay exact. A column that cannot be scaled, such as one that sums to zero, raises a
        `ValueError`. In a batch or under a trace it stays as it is and that fit's status becomes `INVALID_INPUT`.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> fit = jd.normalize(jd.dedicom([[1.0, 3], [3, 9]], 1), "unit_sum")
    >>> [round(float(a), 2) for a in fit.A[:, 0]], round(float(fit.R[0, 0]), 2)
    ([0.25, 0.75], 16.0)
    """
    require_dimensions(fit, "normalize")
    _refuse(fit, choice(scaling, "scaling", _FAILURES))
    model, failed = fit.map(lambda one: _normalized(scaling, one.model, constraints_on(one.model, one.constraint)))
    spoilt = jnp.concatenate(list(failed.values()), axis=-1).any(-1)
    if not traced(spoilt) and np.any(spoilt):
        cause = _FAILURES[scaling].format(", ".join(_failed_names(fit, failed)))
        if not spoilt.ndim:
            raise ValueError(f"scaling {scaling!r} is impossible: {cause}")
        warn(f"{np.sum(spoilt)} of {spoilt.size} fits are marked INVALID_INPUT: {cause}")
    return replace(fit, model=model, status=jnp.where(spoilt, int(Status.INVALID_INPUT), fit.status))
