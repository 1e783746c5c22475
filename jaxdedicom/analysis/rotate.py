"""Rotating a fit to simple structure."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxdedicom.analysis.normalize import rebased
from jaxdedicom.core.description import Freedom
from jaxdedicom.core.model import Model
from jaxdedicom.data.arguments import choice, flag
from jaxdedicom.fitting.padded import with_padded_objects
from jaxdedicom.linalg.gower import orient, to_complex, to_real
from jaxdedicom.linalg.small import divide, eps, gram, inverse, lengths, mm, qr, root, signs, sum_slices
from jaxdedicom.linalg.varimax import promax, varimax
from jaxdedicom.results.fit import Fit, constraints_on, require_dimensions
from jaxdedicom.runtime.compiling import Program
from jaxdedicom.runtime.progress import working


def _simple(L: Array, method: str, kaiser: bool) -> tuple[Array, Array]:
    """Return the rotated loadings, and T with L = rotated T."""
    T = varimax(L, kaiser)
    L, back = mm(L, T), T.T
    if method == "promax":
        T = promax(L)
        undo = mm(inverse(gram(T)), T.T)
        # A Newton step regains the digits that the normal equations lose.
        L, back = mm(L, T), mm(2 * undo - mm(undo, T, undo), back)
    sign = signs(L)
    return L * sign, back * sign.T


def _ordered(change: tuple[Array, Array], strength: Array) -> tuple[Array, Array]:
    order = jnp.argsort(-strength)
    return change[0][:, order], change[1][order]


def _dimensions(model: Model, method: str, kaiser: bool) -> Model:
    changes = {}
    for name in model.loadings:
        Q, T = qr(getattr(model, name))
        # Q has orthonormal columns and each transformation unit ones, so the result has unit columns.
        L, back = _simple(Q, method, kaiser)
        changes[name] = L, mm(back, T)
    R = rebased(model, changes).R
    squares = sum_slices(divide(R, jnp.abs(R).max()) ** 2)
    sent, received = squares.sum(1), squares.sum(0)
    strengths = (sent, received) if len(changes) == 2 else (sent + received,)
    return rebased(model, {k: _ordered(changes[k], s) for k, s in zip(model.loadings, strengths, strict=True)})


def _factors(model: Model, method: str, kaiser: bool) -> Model:
    """Rotate the loadings of uncorrelated factors, as factor analysis does, and keep the factors' variances at one."""
    model = model.on_principal_axes()
    L, back = _simple(model.A, method, kaiser)
    size = lengths(back.T)
    L, back = L * size, back / size.T
    return rebased(model, {"A": _ordered((L, back), (L * L).sum(0))})


def _bimensions(model: Any, method: str, kaiser: bool) -> Model:
    """Rotate by equation 7 of Kiers and Takane (1993), combined with turns within the planes."""
    # The table is the imaginary part of Z Z* for Z = (P + iQ) Δ^½, so those combinations are the unitary matrices.
    # Equation 7 alone, a real one, would give a result that depends on how each plane happens to be turned.
    present = (model.A != 0).any(1, keepdims=True)
    model = model.on_principal_axes()
    # An empty plane has an arbitrary position, which must not leak into the others.
    delta = jnp.where(model.delta > 16 * eps(model.A) * model.delta.max(), model.delta, 0)
    Z = to_complex(model.A)
    T = varimax(Z * root(delta)[None, :], kaiser)
    # An empty plane that stays empty keeps its axes.
    weights = root(delta)[:, None] * T
    rotated = (weights * weights.conj()).real.sum(0)
    Z = mm(Z, jnp.where(rotated[None, :] > 0, divide(weights, root(rotated)[None, :]), T))
    order = jnp.argsort(-rotated)
    A, delta = orient(to_real(Z[:, order]), rotated[order])
    return model.replace(A=jnp.where(present, A, 0), delta=delta)


_ROTATIONS = {Freedom.MIXING: _dimensions, Freedom.FACTORS: _factors, Freedom.SKEW_PLANES: _bimensions}


@Program
def _rotated(how: tuple[str, bool], model: Model) -> Model:
    return _ROTATIONS[model.freedom](model, *how)


def _refuse(fit: Fit, method: str) -> None:
    require_dimensions(fit, "rotate")
    for constraint in constraints_on(fit.model, fit.constraint).values():
        remedy = "Rotate a fit without it, or rescale this one with normalize."
        constraint.require_rotatable("A rotation would break the fit's constraint {}. " + remedy)
    freedom = fit.model.freedom
    if freedom not in _ROTATIONS:
        cause = "its model does not leave the axes free"
        if fit.model.slice_weights:
            cause = f"{fit.model.slice_weights} fixes its axes"
        elif freedom.inner_products:
            cause = "GIPSCAL is read plane by plane, on the axes that make R equal to I + Δ"
        other = "rescal" if fit.model.table_ndim() == 3 else "dedicom"
        raise ValueError(f"A fit by {fit.fitter} cannot be rotated: {cause}. Use {other} for axes that can turn.")
    if freedom.paired and method != "varimax":
        raise ValueError(f"method {method!r} would break the bimensions of {fit.fitter}. Use 'varimax'.")


def rotate(fit: Fit, method: str = "varimax", *, kaiser: bool = True) -> Fit:
    """Rotate a fit, or each fit of a batch, to simple structure. R turns along, so the reconstruction stays.

    Parameters
    ----------
    fit : Fit
        From `dedicom`, `rescal`, `biased_dedicom`, `dual_domain`, `minres` or `skew_dedicom`, without a
        constraint or under `Subspace`.
    method : {"varimax", "promax"}
        Varimax (Kaiser, 1958) turns the orthonormal A, as in Kiers and Takane (1993), and keeps the best of
        several starts. Promax (Hendrickson & White, 1964) goes on from there to oblique columns of length one.
        For `minres` they turn the factor loadings, and R is the factors' correlations. For `skew_dedicom`,
        varimax turns whole bimensions.
    kaiser : bool
        Whether varimax scales each object's loadings to length one, so that small objects count like large ones.

    Returns
    -------
    Fit
        The strongest dimension comes first, and each column's largest loading is positive.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> fit = jd.rotate(jd.dedicom([[9.0, 12, 3], [12, 16, 4], [6, 8, 5]], 2))
    >>> [[round(abs(float(a)), 2) for a in row] for row in fit.A]
    [[0.6, 0.0], [0.8, 0.0], [0.0, 1.0]]
    """
    _refuse(fit, choice(method, "method", ("varimax", "promax")))
    how = method, flag(kaiser, "kaiser")
    with working("Rotating"):
        return replace(fit, model=fit.map(lambda one: with_padded_objects(_rotated, how, one.model)), dimensions=None)
