"""DEDICOM and GIPSCAL as forms of one another (Kiers & Takane, 1994, sections 2 and 6)."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdedicom.core.constraint import FREE
from jaxdedicom.core.description import PLAIN_AXES, Freedom, Part
from jaxdedicom.core.status import Status
from jaxdedicom.data.arguments import number
from jaxdedicom.data.messages import UndeterminedWarning
from jaxdedicom.data.table import TableLike
from jaxdedicom.data.tracing import traced
from jaxdedicom.data.warn import withheld
from jaxdedicom.linalg.gower import gower, orient
from jaxdedicom.linalg.pytree import pytree
from jaxdedicom.linalg.small import add_axes, eigh, eps, mm, qr
from jaxdedicom.linalg.types import Scalar
from jaxdedicom.models.dedicom import dedicom
from jaxdedicom.models.gipscal import GipscalModel, chino_matrix, gipscal, gipscal_form
from jaxdedicom.results.fit import Fit, require_dimensions
from jaxdedicom.results.grid import Grid, Report, members
from jaxdedicom.runtime.compiling import Program


def _require_rotatable(fit: Fit, what: str, remedy: str) -> None:
    complaint = f"{what} mixes the columns of A, which would break the constraint {{}}. {remedy}"
    (fit.constraint or FREE).require_rotatable(complaint)


@Program
def _spectrum(_: None, A: Array, R: Array) -> tuple[Array, Array]:
    """Return the eigenvalues of the fitted symmetric part, and whether all are positive beyond rounding."""
    T = qr(A)[1]
    R = mm(T, R, T.T)
    values = eigh((R + R.T) / 2)[0]
    return values, values[-1] > 8 * len(R) * eps(R) * jnp.abs(R).max()


@Program
def _theorem(_: None, A: Array, R: Array, definite: Array) -> GipscalModel:
    # On an orthonormal basis, the lengths of A's columns cost no digits.
    A, T = qr(A)
    A, delta = gipscal_form(A, mm(T, R, T.T))
    model = GipscalModel(A, delta, jnp.zeros((), A.dtype), has_constant=False)
    return jax.tree.map(lambda x: jnp.where(definite, x, jnp.nan), model)


def _converted(fit: Fit) -> Fit:
    values, definite = _spectrum(None, fit.A, fit.R)
    if not traced(definite) and not definite:
        if fit.status == Status.INVALID_INPUT:
            raise ValueError(f"fit holds no solution. {Status.INVALID_INPUT.message}")
        raise ValueError(
            f"The symmetric part of R is not positive definite (its eigenvalues run from {values[-1]:.3g} to "
            f"{values[0]:.3g}), so this fit has no GIPSCAL form. near_equivalence(X, {len(values)}) fits GIPSCAL "
            "itself and tells how much less it explains."
        )
    loss, explained = (jnp.where(definite, x, jnp.nan) for x in (fit.loss, fit.explained))
    status = jnp.where(definite, fit.status, Status.INVALID_INPUT).astype(jnp.int32)
    model = _theorem(None, fit.A, fit.R, definite)
    return replace(fit, model=model, loss=loss, explained=explained, status=status, fitter="gipscal", dimensions=None)


def to_gipscal(fit: Fit) -> Fit:
    """Write a DEDICOM fit as A (I + Δ) A', with the same reconstruction (Kiers & Takane, 1994).

    Parameters
    ----------
    fit : Fit
        From `dedicom` or `minres`, without a constraint or with `Subspace`. A GIPSCAL fit is returned as it is.

    Returns
    -------
    Fit
        Like one from `gipscal` with `constant=False`.

    Raises
    ------
    ValueError
        Where the symmetric part of R is not positive definite, since no such form exists; see `near_equivalence`.
        Under a trace and in a batch, that fit's parameters are NaN and its status is `INVALID_INPUT` instead.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> fit = jd.to_gipscal(jd.dedicom([[1.0, 2], [-1, 4]], 2))
    >>> print(f"{fit.model.delta[0]:.3f} {fit.reconstruct()[0, 1]:.3f}")
    0.775 2.000
    """
    require_dimensions(fit, "to_gipscal")
    if fit.model.freedom.inner_products:
        return fit
    if not fit.model.is_plain or fit.model.axes != PLAIN_AXES:
        remedy = "Fit one table by dedicom or gipscal."
        if fit.part is Part.SKEW:
            remedy = "Its symmetric part is zero, not positive definite; bimensions(fit) gives its planes."
        raise ValueError(f"A fit by {fit.fitter} has no GIPSCAL form. {remedy}")
    _require_rotatable(fit, "The GIPSCAL form", "Fit without it, or fit gipscal with a constraint on bimensions.")
    return fit.map(_converted)


@pytree
@dataclass(frozen=True, eq=False, repr=False)
class Equivalence(Report):
    """DEDICOM and generalized GIPSCAL on one table.

    Attributes
    ----------
    dedicom, gipscal : Fit
    eigenvalues : Array, shape (rank,)
        Of the symmetric part of DEDICOM's R for an orthonormal A, largest first.
    gap : scalar
        The share that DEDICOM explains, less GIPSCAL's.
    equivalent : bool scalar
        Whether `to_gipscal` accepts the DEDICOM fit.
    nearly_equivalent : bool scalar
        Whether they are equivalent or the gap is at most `margin`.
    margin : scalar
    """

    dedicom: Fit
    gipscal: Fit
    eigenvalues: Array
    gap: Array
    equivalent: Array
    nearly_equivalent: Array
    margin: Array

    def _verdict(self) -> str:
        if self.equivalent:
            return "Equivalent: to_gipscal(report.dedicom) is the DEDICOM fit in a form that can be drawn."
        if self.nearly_equivalent:
            return f"Nearly equivalent (margin {self.margin:.2%}): report.gipscal can stand in for the DEDICOM fit."
        return f"Not equivalent (margin {self.margin:.2%}): a GIPSCAL plot would miss part of what DEDICOM finds."

    def _grid(self) -> Grid:
        explained = {f"explained_by_{name}": getattr(self, name).explained for name in ("dedicom", "gipscal")}
        figures = {name: getattr(self, name) for name in ("gap", "equivalent", "nearly_equivalent")}
        converged = {"converged": np.asarray(self.dedicom.converged) & np.asarray(self.gipscal.converged)}
        return members(explained | figures | converged, self.gap.shape)

    def _remarks(self) -> list[str]:
        return repr(self).splitlines()

    def __repr__(self) -> str:
        if traced(self) or not hasattr(self.gap, "shape"):
            return "Equivalence(values not available)"
        if self.gap.ndim:
            exact, near = np.sum(self.equivalent), np.sum(self.nearly_equivalent)
            return f"Equivalence of {self.gap.size} tables: {exact} equivalent, {near - exact} more nearly so"
        fits = (self.dedicom, self.gipscal)
        lines = [f"{fit.fitter} explains {fit.explained:.2%} ({Status(int(fit.status)).name})" for fit in fits]
        lines.append(f"gap {self.gap:z.2%} at rank {len(self.eigenvalues)}")
        lines.append("eigenvalues of the symmetric part of R: " + "  ".join(f"{x:.4g}" for x in self.eigenvalues))
        lines.append(self._verdict() if np.isfinite(self.gap) else Status.INVALID_INPUT.message)
        if self.gap < -(eps(self.gap) ** 0.5):
            lines.append("GIPSCAL is a special case of DEDICOM, so the DEDICOM fit is not the best. Raise n_starts.")
        return "\n".join(lines)


def near_equivalence(X: TableLike, rank: int, *, margin: Scalar = 0.01, **options: Any) -> Equivalence:
    """Fit DEDICOM and GIPSCAL without a constant, and compare what they explain (Kiers & Takane, 1994).

    Parameters
    ----------
    X, rank
        As for `dedicom`.
    margin : float
        The largest gap in the explained share that counts as slight. The paper sets no figure.
    **options
        Passed to both fitters, such as `weights` or `diagonal`.

    Returns
    -------
    Equivalence
        A printable pytree with both fits, their `gap`, `equivalent` and `nearly_equivalent`.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> report = jd.near_equivalence([[4.0, 0], [0, -0.2]], 2)
    >>> print(f"{report.gap:.2%}", bool(report.equivalent), bool(report.nearly_equivalent))
    0.25% False True
    """
    for name in sorted({"balance", "constant", "variant"} & set(options)):
        raise ValueError(f"near_equivalence passes its options to both fitters, and only one takes {name}. Drop it.")
    margin = number(margin, "margin", float)
    # Each negative eigenvalue leaves GIPSCAL a dimension to spare, which the report is there to say.
    with withheld(UndeterminedWarning):
        drawn = gipscal(X, rank, constant=False, **options)
    free = dedicom(X, rank, **options)
    values, definite = _spectrum(None, free.A, free.R)
    gap = free.explained - drawn.explained
    rotatable = (free.constraint or FREE).freedom_left(free.model.freedom).only_span_matters
    equivalent = definite & rotatable
    margin = jnp.asarray(margin, gap.dtype)
    return Equivalence(free, drawn, values, gap, equivalent, equivalent | (gap <= margin), margin)


class ChinoForm(NamedTuple):
    """X = A A' + b A R_I A' + c.

    Attributes
    ----------
    A : Array, shape (n, p)
    b : scalar
    R_I : Array, shape (p, p)
        Chino's fixed skew matrix, whose entries alternate between 1 and -1.
    constant : scalar
    """

    A: Array
    b: Array
    R_I: Array
    constant: Array


@jax.jit
def _chino(model: GipscalModel) -> ChinoForm:
    R_I = jnp.asarray(chino_matrix(model.A.shape[-1]), model.A.dtype)
    U, sizes = orient(*gower(R_I))
    b = (model.delta / add_axes(sizes, model.delta.ndim)).sum(-1) / max(len(sizes), 1)
    return ChinoForm(mm(model.A, U.T), b, jnp.broadcast_to(R_I, b.shape + R_I.shape), model.constant)


def chino_form(fit: Fit) -> ChinoForm:
    """Write a fit of Chino's model as he did: X = A A' + b A R_I A' + c (Kiers & Takane, 1994, equation 2).

    Parameters
    ----------
    fit : Fit
        From `gipscal` with `variant="chino"`. Up to rank 3 every GIPSCAL fit has this form.

    Returns
    -------
    ChinoForm
        The named tuple `A`, `b`, `R_I`, `constant`. Chino's factor a is absorbed in A.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> form = jd.chino_form(jd.gipscal([[2.0, 1], [-1, 2]], 2, constant=False))
    >>> print(f"{form.b:.2f}", form.R_I.astype(int).tolist())
    0.50 [[0, 1], [-1, 0]]
    """
    require_dimensions(fit, "chino_form")
    freedom = fit.model.freedom
    if not freedom.inner_products or (freedom is not Freedom.ORDERED_PLANES and fit.A.shape[-1] > 3):
        raise ValueError(
            f"This fit by {fit.fitter} does not have Chino's proportions between bimensions. "
            "Fit gipscal with variant='chino'."
        )
    if fit.A.shape[-1] > 2:
        _require_rotatable(fit, "Chino's form", "Keep the bimension form, or fit without it.")
    return _chino(fit.model)
