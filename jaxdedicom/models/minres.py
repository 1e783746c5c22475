"""MINRES factor analysis as off-diagonal DEDICOM of a symmetric table (ten Berge & Kiers, 1989)."""

import warnings
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdedicom.core.constraint import Constraint
from jaxdedicom.core.model import DedicomModel, Model
from jaxdedicom.core.problem import Problem
from jaxdedicom.data.conversion import as_table
from jaxdedicom.data.messages import listing
from jaxdedicom.data.storage.choice import Data
from jaxdedicom.data.tracing import traced
from jaxdedicom.fitting.driver import fit_family
from jaxdedicom.fitting.family import EVERYWHERE, Family
from jaxdedicom.fitting.fit import Fit
from jaxdedicom.linalg.small import divide, eigh, eps, mm, qr, root, signs
from jaxdedicom.methods import Columnwise, Method, Modified, Rowwise


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class MinresModel(DedicomModel):
    """The off-diagonal of X = A Φ A'.

    Attributes
    ----------
    A : Array, shape (n, p)
        Factor loadings.
    R : Array, shape (p, p)
        The factor correlations Φ. A diagonal entry of -1 marks a factor that no real variance can give.
    """

    def scaled(self, unit: Array) -> Self:
        return self.replace(A=jnp.sqrt(unit) * self.A)

    def canonical(self, problem: Problem) -> Self:
        A, R = self.A, (self.R + self.R.T) / 2
        if problem.constraint.rotatable:
            A, T = qr(A)
            values, Q = eigh(mm(T, R, T.T))
            A = mm(A, Q) * root(jnp.abs(values))[None, :]
            negative = values < -(eps(A) ** 0.5) * jnp.abs(values).max()
            return self.replace(A=A * signs(A), R=jnp.diag(jnp.where(negative, -1, 1).astype(A.dtype)))
        size = jnp.where(jnp.diag(R) == 0, 1, root(jnp.abs(jnp.diag(R))))[None, :] * signs(A)
        return self.replace(A=A * size, R=divide(R, size.T * size))


def _symmetric(X: Any, W: Any, xp: Any) -> Any:
    """Tell whether the cells observed on both sides agree, to the digits that a saved table keeps."""
    both = ~xp.eye(len(X), dtype=bool) & (True if W is None else (W != 0) & (W.T != 0))
    X = xp.where(both, X, 0)
    return ~(xp.abs(X - X.T).max() > 1e-5 * xp.abs(X).max())


@dataclass(frozen=True)
class MinresFamily(Family):
    """MINRES."""

    name: ClassVar[str] = "minres"
    rational: ClassVar[tuple[str, ...]] = ("positive", "symmetric")
    methods: ClassVar[dict[str, Method]] = EVERYWHERE | {
        "rowwise": Rowwise(),
        "columnwise": Columnwise(),
        "modified": Modified(),
    }

    def dense_for(self) -> str:
        return self.name

    def check(self, rank: int, constraints: tuple[Constraint, ...], data: Data) -> None:
        if traced(data):
            return
        W = None if data.weights is None else np.asarray(data.weights)
        if not _symmetric(np.asarray(data.X), W, np):
            raise ValueError("X must be symmetric for minres. Pass (X + X.T) / 2, or use dedicom with diagonal=False.")

    def accepts(self, X: Any, weights: Array | None) -> Any:
        return _symmetric(X, weights, jnp)

    def arranged(self, X: Any, weights: Array | None) -> tuple[Any, Array | None]:
        # With holes on one side only, the regression would otherwise make Φ asymmetric.
        if weights is None:
            return (X + X.T) / 2, None
        return divide(weights * X + (weights * X).T, weights + weights.T), (weights + weights.T) / 2

    def effort(self, complete: bool, constraint: Constraint) -> int:
        return 16

    def blank(self, problem: Problem, A: Array) -> Model:
        return MinresModel(A, jnp.zeros((A.shape[1],) * 2, A.dtype))


def minres(
    X: Any,
    rank: int,
    *,
    weights: Any = None,
    constraint: Any = None,
    ridge: Any = 0.0,
    method: str | Method = "auto",
    init: Any = "auto",
    n_starts: int | None = None,
    key: Any = None,
    tol: Any = None,
    max_iter: int | None = None,
) -> Fit:
    """Fit the off-diagonal of a covariance or correlation table by X = A Φ A' (Harman & Jones, 1966).

    One triangle is enough if the other is NaN. The methods are "auto", "rowwise", "columnwise", "modified"
    and "gradient"; the other options are those of `dedicom`.

    Returns
    -------
    Fit
        `A` holds the loadings and `R` is Φ, the identity unless a constraint fixes the axes. `fit.details` has
        each variable's "communality", and "heywood" where that exceeds its variance, which also raises a warning.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> fit = jd.minres([[1.0, 0.72, 0.63], [0.72, 1, 0.56], [0.63, 0.56, 1]], 1)
    >>> [round(float(a), 2) for a in fit.A[:, 0]]
    [0.9, 0.8, 0.7]
    """
    X = as_table(X)
    fit = fit_family(MinresFamily(), locals() | {"diagonal": False})
    communality = (mm(fit.A, fit.R) * fit.A).sum(-1)
    variance = jnp.diagonal(jnp.asarray(X.values, communality.dtype))
    # A diagonal of zeros or NaN is a blank, not a variance.
    heywood = (communality > variance * (1 + eps(variance) ** 0.4)) & (variance != 0).any()
    fit = replace(fit, details=fit.details | {"communality": communality, "heywood": heywood})
    if not traced(fit):
        above = [(X.labels or range(len(heywood)))[i] for i in np.flatnonzero(np.asarray(heywood))]
        if above:
            message = f"The communality of {listing(above)} exceeds its variance (a Heywood case)."
            warnings.warn(f"{message} Lower the rank or add a ridge.", stacklevel=2)
        if np.isfinite(fit.R).all() and np.linalg.eigvalsh(np.asarray(fit.R))[0] < -1e-4:
            warnings.warn(
                "Φ is not positive semidefinite, so these are not real factors. Lower the rank.", stacklevel=2
            )
    return fit
