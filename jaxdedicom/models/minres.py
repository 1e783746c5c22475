"""MINRES factor analysis as off-diagonal DEDICOM of a symmetric table (ten Berge & Kiers, 1989)."""

from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdedicom.constraints.semidefinite import SEMIDEFINITE
from jaxdedicom.core.constraint import FeasibleSet
from jaxdedicom.core.description import Freedom, Part
from jaxdedicom.core.model import DedicomModel, Model
from jaxdedicom.core.problem import Problem
from jaxdedicom.data.arguments import flag
from jaxdedicom.data.messages import Advice, Message, listing
from jaxdedicom.data.storage.base import Storage
from jaxdedicom.data.storage.whole import Whole
from jaxdedicom.data.table import TableLike, as_table
from jaxdedicom.data.tracing import is_sharded, traced
from jaxdedicom.data.warn import warn
from jaxdedicom.fitting.driver import fit_model
from jaxdedicom.fitting.options import Options
from jaxdedicom.fitting.spec import ModelSpec
from jaxdedicom.fitting.types import Constraints, Init, Key, Penalty
from jaxdedicom.linalg.padding import UNPADDED, TrueSizes
from jaxdedicom.linalg.pytree import pytree
from jaxdedicom.linalg.small import divide, eps, mm, root, signs
from jaxdedicom.linalg.types import AnyArray, Flag, Scalar
from jaxdedicom.methods import Method
from jaxdedicom.results.fit import Fit


@pytree
@dataclass(frozen=True, eq=False)
class MinresModel(DedicomModel):
    """The off-diagonal of X = A Φ A'.

    Attributes
    ----------
    A : Array, shape (n, p)
        Factor loadings.
    R : Array, shape (p, p)
        The factor correlations Φ. With `proper=False`, a diagonal entry of -1 marks a factor that no real variance
        can give.
    """

    freedom: ClassVar[Freedom] = Freedom.FACTORS
    part: ClassVar[Part] = Part.SYMMETRIC

    def n_redundant(self, n: Any, rank: Any) -> Any:
        return rank * (rank - 1) / 2  # Φ is symmetric.

    def scaled(self, unit: Array) -> Self:
        return self.replace(A=jnp.sqrt(unit) * self.A)

    def on_principal_axes(self, true_sizes: TrueSizes = UNPADDED) -> Self:
        A, T = true_sizes.qr(self.A)
        values, Q = true_sizes.eigh(mm(T, (self.R + self.R.T) / 2, T.T))
        A = mm(A, Q) * root(jnp.abs(values))[None, :]
        negative = values < -(eps(A) ** 0.5) * jnp.abs(values).max()
        return self.replace(A=A * signs(A), R=jnp.diag(jnp.where(negative, -1, 1).astype(A.dtype)))

    def on_fixed_axes(self, constraint: FeasibleSet) -> Self:
        R = (self.R + self.R.T) / 2
        size = jnp.where(jnp.diag(R) == 0, 1, root(jnp.abs(jnp.diag(R))))[None, :] * signs(self.A)
        return self.replace(A=self.A * size, R=divide(R, size.T * size))


@pytree
@dataclass(frozen=True, eq=False)
class _Proper(MinresModel):
    """The same while it is being fitted with Φ positive semidefinite."""

    def constraint_on(self, problem: Problem, name: str) -> FeasibleSet:
        return SEMIDEFINITE if name == "R" else super().constraint_on(problem, name)


def _symmetric(X: AnyArray, W: AnyArray | None, xp: ModuleType) -> Flag:
    """Tell whether the cells observed on both sides agree, to the digits that a saved table keeps."""
    compared = ~xp.eye(len(X), dtype=bool)
    compared = compared & (True if W is None else (W != 0) & (W.T != 0))
    X = xp.where(compared, X, 0)
    return ~(xp.abs(X - X.T).max() > 1e-5 * xp.abs(X).max())


@dataclass(frozen=True)
class MinresSpec(ModelSpec):
    """MINRES."""

    proper: bool = True
    name: ClassVar[str] = "minres"
    model: ClassVar[type[Model]] = MinresModel
    reducible: ClassVar[bool] = True
    rational: ClassVar[tuple[str, ...]] = ("positive", "symmetric")
    methods: ClassVar[tuple[str, ...]] = ("rowwise", "columnwise", "modified")

    @classmethod
    def configured(cls, **options: object) -> tuple[ModelSpec, None]:
        return cls(flag(options["proper"], "proper")), None

    def new_model(self, **parameters: Array) -> Model:
        return (_Proper if self.proper else MinresModel)(**parameters)

    def adopted(self, model: Model) -> Model:
        return self.new_model(**model.parameters()) if type(model) is MinresModel else model

    def reported_form(self, problem: Problem, model: Model) -> Model:
        return MinresModel(**model.canonical(problem).parameters())

    def dense_for(self) -> str:
        return self.name

    def check(self, constraint: FeasibleSet, storage: Storage) -> None:
        if traced(storage):
            return
        X, W = (storage.X, storage.weights) if isinstance(storage, Whole) else storage.cells()
        if not _symmetric(np.asarray(X), None if W is None else np.asarray(W), np):
            remedy = Advice("symmetrize", "Pass (X + X.T) / 2, or use dedicom")
            raise ValueError(Message("X must be symmetric for minres. ", remedy, " with diagonal=False."))

    def passes_check(self, storage: Storage) -> Flag:
        return _symmetric(*storage.cells(), jnp)

    def equivalent_table(self, storage: Storage) -> Storage:
        # With holes on one side only, the regression would otherwise make Φ asymmetric.
        X, W = storage.cells()
        if W is None:
            return Whole((X + X.T) / 2, skip_diagonal=True)
        return Whole(divide(W * X + (W * X).T, W + W.T), (W + W.T) / 2, skip_diagonal=True)

    def default_starts(self, complete: bool, constraint: FeasibleSet) -> int:
        return 16


def _communalities(fit: Fit, X: AnyArray) -> dict[str, AnyArray]:
    """Return each variable's communality and whether it exceeds the variance; in NumPy, unless they are traced."""
    xp: ModuleType = jnp if traced((fit, X)) or is_sharded(X) else np
    A, R = xp.asarray(fit.A), xp.asarray(fit.R)
    communality = (A[:, :, None] * R[None] * A[:, None, :]).sum((1, 2))
    variance = xp.diagonal(xp.asarray(X, A.dtype))
    # A diagonal of zeros or NaN is a blank, not a variance.
    heywood = (communality > variance * (1 + eps(variance) ** 0.4)) & (variance != 0).any()
    return {"communality": communality, "heywood": heywood}


def minres(
    X: TableLike,
    rank: int,
    *,
    weights: TableLike | None = None,
    constraint: Constraints = None,
    ridge: Scalar = 0.0,
    penalty: Penalty = None,
    method: str | Method = "auto",
    init: Init = "auto",
    n_starts: int | None = None,
    key: Key = None,
    tol: Scalar | None = None,
    max_iter: int | None = None,
    proper: bool = True,
) -> Fit:
    """Fit the off-diagonal of a covariance or correlation table by X = A Φ A' (Harman & Jones, 1966).

    One triangle is enough if the other is NaN. The methods are "auto", "rowwise", "columnwise", "modified"
    and "gradient"; the other options are those of `dedicom`.

    Parameters
    ----------
    proper : bool
        Whether Φ must be positive semidefinite, as the covariances of real factors are. False allows any
        symmetric Φ, which may fit better (ten Berge & Kiers, 1989).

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
    table = as_table(X)
    options = Options(weights, False, constraint, ridge, method, init, n_starts, key, tol, max_iter, penalty=penalty)
    fit = fit_model(MinresSpec, table, rank, options, proper=proper)
    details = _communalities(fit, table.values)
    fit = replace(fit, details=fit.details | jax.device_put(details))
    if not traced(fit):
        heywood = details["heywood"]
        above = [(table.labels or range(len(heywood)))[i] for i in np.flatnonzero(heywood)]
        if above:
            message = f"The communality of {listing(above)} exceeds its variance (a Heywood case)."
            warn(f"{message} Lower the rank or add a ridge.")
        if np.isfinite(fit.R).all() and np.linalg.eigvalsh(np.asarray(fit.R))[0] < -1e-4:
            warn("Φ is not positive semidefinite, so these are not real factors. Leave out proper=False.")
    return fit
