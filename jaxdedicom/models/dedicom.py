"""DEDICOM: X = A R A'."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxdedicom.core.constraint import FREE, FeasibleSet
from jaxdedicom.core.loss import Loss
from jaxdedicom.core.model import DedicomModel, Model
from jaxdedicom.data.messages import Advice, Argument, Message
from jaxdedicom.data.storage.base import Storage
from jaxdedicom.data.storage.sparse import refuse_sparse
from jaxdedicom.data.storage.whole import Whole
from jaxdedicom.data.table import TableLike, as_table
from jaxdedicom.data.tracing import traced
from jaxdedicom.data.types import DataFrame
from jaxdedicom.fitting.driver import fit_model
from jaxdedicom.fitting.options import Options, checked_start
from jaxdedicom.fitting.problems import make_problem
from jaxdedicom.fitting.spec import ModelSpec
from jaxdedicom.fitting.types import Constraints, Covariates, Init, Key, Penalty
from jaxdedicom.linalg.operators import norm
from jaxdedicom.linalg.small import divide, eigh, eps, gram, mm, qr, root
from jaxdedicom.linalg.types import AnyArray, Flag, PyTree, Scalar
from jaxdedicom.methods import Method
from jaxdedicom.results.fit import Fit

BALANCE = ("symmetric_weight", "skew_weight")
"""The details in which a balanced fit keeps the weights of the two parts."""


@dataclass(frozen=True)
class DedicomSpec(ModelSpec):
    """Plain DEDICOM, with the symmetric and skew parts reweighted if `balance` is "equal" or "given"."""

    balance: str | None = None
    name: ClassVar[str] = "dedicom"
    model: ClassVar[type[Model]] = DedicomModel
    reducible: ClassVar[bool] = True
    penalty_chooses_axes: ClassVar[bool] = True
    nonnegative: ClassVar[bool] = True
    methods: ClassVar[tuple[str, ...]] = (
        "takane",
        "damped",
        "modified",
        "harshman",
        "implicit",
        "columnwise",
        "rowwise",
    )

    @classmethod
    def configured(cls, **options: Any) -> tuple[ModelSpec, AnyArray | None]:
        kind, weights = _balance(options["balance"])
        return cls(kind), weights

    def dense_for(self) -> str | None:
        return self.balance and "balance"

    def squares_only(self) -> str | None:
        return self.dense_for()

    def check(self, constraint: FeasibleSet, storage: Storage) -> None:
        if self.balance is None:
            return
        if constraint.on_others() is not FREE:
            raise ValueError("balance does not work with Nonnegative, since it rescales R. Use one or the other.")
        W = storage.weights if isinstance(storage, Whole) else None
        if not traced(W) and W is not None and not np.allclose(W, W.T):
            raise ValueError(
                Message(
                    "balance needs cells (i, j) and (j, i) to have equal weights and to be missing together. ",
                    Advice("symmetric weights", "Pass weights=np.minimum(W, W.T), with W zero at missing cells"),
                    ", or leave out ",
                    Argument("balance"),
                    ".",
                )
            )

    def passes_check(self, storage: Storage) -> Flag:
        W = None if self.balance is None else storage.cells()[1]
        return W is None or jnp.allclose(W, W.T)

    def has_form(self, model: Model, shape: tuple[int, ...]) -> bool:
        # A balanced search sees another table than X, for which no model's R was made.
        return self.balance is None and super().has_form(model, shape)

    def substitute_table(self, storage: Storage, settings: PyTree) -> tuple[Storage, dict[str, Array]] | None:
        if self.balance is None:
            return None
        X, weights = storage.cells()
        size = norm(X)
        parts = jnp.stack([X + X.T, X - X.T]) * divide(0.5, size)
        squares = (parts**2 if weights is None else weights[None] * parts**2).sum((1, 2))
        if self.balance == "equal":
            # A part that is only rounding has no influence to equalise.
            present = squares > (16 * eps(X)) ** 2 * squares.sum()
            w = jnp.where(present, jax.lax.rsqrt(jnp.where(present, squares, 1)), 0)
        else:
            w = settings.astype(X.dtype)
            w = jnp.where((w >= 0).all() & (w.max() > 0), w / w.max(), jnp.nan)
        # Harshman's scaling, which keeps the total sum of squares.
        kept = (w * w * squares).sum()
        w = w * jnp.sqrt(jnp.where(kept == 0, 1, squares.sum() / jnp.where(kept == 0, 1, kept)))
        table = Whole(size * (w[:, None, None] * parts).sum(0), weights, skip_diagonal=storage.skip_diagonal)
        return table, dict(zip(BALANCE, w, strict=True))


def _balance(balance: str | ArrayLike | None) -> tuple[str | None, AnyArray | None]:
    if balance is None:
        return None, None
    if isinstance(balance, str) and balance == "equal":
        return "equal", None
    if traced(balance) and jnp.asarray(balance).shape == (2,):
        return "given", jnp.asarray(balance)
    if not traced(balance):
        w = np.asarray(balance)
        if w.shape == (2,) and w.dtype.kind in "fiu" and np.isfinite(w).all() and w.min() >= 0 and w.max() > 0:
            return "given", w.astype(float)
    raise ValueError(f"balance must be 'equal' or two non-negative weights, not both zero, but is {balance!r}.")


def dedicom(
    X: TableLike,
    rank: int,
    *,
    weights: TableLike | None = None,
    diagonal: bool = True,
    constraint: Constraints = None,
    ridge: Scalar = 0.0,
    penalty: Penalty = None,
    method: str | Method = "auto",
    init: Init = "auto",
    n_starts: int | None = None,
    key: Key = None,
    tol: Scalar | None = None,
    max_iter: int | None = None,
    balance: str | ArrayLike | None = None,
    loss: str | Loss = "squares",
    effects: str | None = None,
    covariates: Covariates = None,
    offset: TableLike | None = None,
) -> Fit:
    """Fit X = A R A' by least squares (Harshman, 1978; Kiers, ten Berge, Takane & de Leeuw, 1990).

    Parameters
    ----------
    X : array, masked array, DataFrame, Table or sparse matrix, shape (n, n)
        Rows send and columns receive. NaN is a missing cell; an unlisted cell of a sparse matrix is zero.
    rank : int
        The number of dimensions, from 1 to n.
    weights : array or DataFrame, shape (n, n), optional
        Non-negative. A cell of weight 0 is ignored whatever it holds.
    diagonal : bool
        False leaves the diagonal out.
    constraint : Constraint, optional
        `Subspace`, `ColumnSubspaces`, `Pattern`, `Nonnegative`, `Simplex` or one of your own.
    ridge : float
        Adds `ridge` times the sum of squares of the whole reconstruction to the loss.
    penalty : function of the model, Attributes, or a list of those, optional
        Added to the loss. It sees the model at the scale that the fit reports, and must be smooth.
    method : str or Method
        "auto", "takane", "damped", "modified", "harshman", "implicit", "columnwise", "rowwise", "gradient",
        or an object from `jaxdedicom.methods`.
    init : str, array of shape (n, rank), or Fit
        "auto", "symmetric" (eigenvectors of X + X'), "squares" (of X'X + XX'), "varimax" (those rotated, and
        matched to the constraint) or "random". An array or a `Fit` is the only start.
    n_starts : int, optional
        By default many for a small table, few for a large one, and one for a start that is named.
    key : jax.random.key or int, optional
        For the random starts. The result is repeatable without one.
    tol : float, optional
        The bound on `Fit.stationarity`: by default 1e-8 in float64 and 1e-5 in float32.
    max_iter : int, optional
        Per start: by default 1,000 for "auto" and 10,000 for the other methods.
    balance : (w_s, w_k) or "equal", optional
        Weights of the symmetric and skew parts in choosing A (Harshman, 1981). R and `loss` refer to X itself.
    loss : {"squares", "poisson", "negative_binomial", "bernoulli", "ordinal"} or losses.Loss
        Of a cell and its linear predictor η = effects + offset + Σ β Z + A R A'. The negative binomial's size and the
        cuts between ordered values are fitted too, as `Fit.loss_parameters`.
    effects : {"none", "constant", "rows", "columns", "both", "random"}, optional
        By default none for squares and `Huber`, and both for a likelihood. "random" is both, shrunk by estimated
        variances.
    covariates : dict of tables or Factors, optional
        The Z, by name, each shaped like X or matched to it by label. With effects or covariates `rank` may be 0.
    offset : table, optional

    Returns
    -------
    Fit
        Unconstrained, A is orthonormal with its strongest dimension first and each largest loading positive.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> fit = jd.dedicom([[1.0, 0, 0], [0, 2, 0], [1, 1, -2]], 2)
    >>> print(f"{fit.loss:.3f}", bool(fit.converged))
    1.530 True
    """
    if penalty is not None and balance is not None:
        raise ValueError("balance does not work with a penalty, since it rescales R. Use one or the other.")
    search = method, init, n_starts, key, tol, max_iter
    options = Options(weights, diagonal, constraint, ridge, *search, loss, effects, covariates, offset, penalty)
    return fit_model(DedicomSpec, X, rank, options, balance=balance)


def takane_is_monotone(X: TableLike, A: ArrayLike | DataFrame | Fit | None = None) -> Array:
    """Tell whether a sufficient condition holds for Takane's algorithm not to raise the loss (Kiers et al., 1990).

    Without `A` it is the condition for every step: X ⊗ X + X' ⊗ X' is positive semidefinite. With loadings or a
    `Fit` as `A`, it is the weaker one for the step from there, which has A'XA in place of the second X.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> bool(jd.takane_is_monotone([[2.0, 1], [0, 2]])), bool(jd.takane_is_monotone([[1.0, 0], [0, -1]]))
    (True, False)
    >>> bool(jd.takane_is_monotone([[1.0, 4], [0, 5]])), bool(jd.takane_is_monotone([[1.0, 4], [0, 5]], [[1], [0]]))
    (False, True)
    """
    table = as_table(X)
    refuse_sparse(table.values, "takane_is_monotone")
    problem = make_problem(table)
    if not problem.complete or problem.X.ndim != 2:
        raise ValueError("X must be one complete table: the condition says nothing about missing cells or stacks.")
    X = divide(problem.X, norm(problem.X))
    if A is None:
        return _is_semidefinite(X, 1)
    rank = np.shape(A.A if isinstance(A, Fit) else A)[-1]
    given = checked_start(A, table, rank, X.dtype)[1]
    Q = qr(getattr(given, "A", given))[0]
    R = mm(Q.T, X, Q)
    # A congruence makes R's symmetric part the identity, after which only the largest turn of its skew part matters.
    values, V = eigh(jnp.where(jnp.trace(X) < 0, -1, 1) * (R + R.T))
    T = V / jnp.sqrt(jnp.maximum(values, eps(X)))[None, :]
    return _is_semidefinite(X, root(eigh(gram(mm(T.T, R - R.T, T)))[0][0]))


def _is_semidefinite(X: Array, turn: Scalar) -> Array:
    """Tell whether the Hermitian matrix S + i turn K, of the symmetric and skew parts, is semidefinite."""
    values = eigh(jax.lax.complex(X + X.T, turn * (X - X.T)))[0]
    slack = 8 * len(X) * eps(X) * jnp.abs(values).max()
    return (values[-1] >= -slack) | (values[0] <= slack)
