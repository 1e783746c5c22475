"""Dual-domain DEDICOM: X = A R B' (Harshman, Green, Wind & Lundy, 1982)."""

from dataclasses import dataclass
from typing import ClassVar, Self

from jax import Array

from jaxdedicom.core.constraint import FeasibleSet, independent
from jaxdedicom.core.curvature import Factors
from jaxdedicom.core.description import DIMENSIONS, OBJECTS, PLAIN_AXES, Freedom, ParameterAxes
from jaxdedicom.core.loss import Loss
from jaxdedicom.core.model import Model
from jaxdedicom.core.problem import Problem
from jaxdedicom.data.table import TableLike
from jaxdedicom.fitting.driver import fit_model
from jaxdedicom.fitting.options import Options
from jaxdedicom.fitting.spec import ModelSpec
from jaxdedicom.fitting.types import Constraints, Covariates, Init, Key, Penalty
from jaxdedicom.linalg.padding import UNPADDED, TrueSizes
from jaxdedicom.linalg.pytree import pytree
from jaxdedicom.linalg.small import gram, lengths, mm, qr, signs
from jaxdedicom.linalg.types import Scalar
from jaxdedicom.methods import Method
from jaxdedicom.results.fit import Fit


@pytree
@dataclass(frozen=True, eq=False)
class DualModel(Model):
    """X = A R B'.

    Attributes
    ----------
    A, B : Array, shape (n, p)
        The objects as senders and as receivers.
    R : Array, shape (p, p)
        Without a constraint, diagonal: the singular values.
    """

    A: Array
    R: Array
    B: Array
    axes: ClassVar[ParameterAxes] = PLAIN_AXES | {"B": (OBJECTS, DIMENSIONS)}
    titles: ClassVar[dict[str, str]] = Model.titles | {"B": "loadings as receivers"}
    loadings: ClassVar[tuple[str, ...]] = ("A", "B")
    freedom: ClassVar[Freedom] = Freedom.MIXING
    free_relations: ClassVar[bool] = True

    def factors(self) -> Factors:
        return self.A, self.R, self.B

    def curvature(self, problem: Problem, rows: Array, columns: Array) -> dict[str, Array]:
        return {"A": rows, "B": columns}

    def on_fixed_axes(self, constraint: FeasibleSet) -> Self:
        a, b = (lengths(X) * signs(X) for X in (self.A, self.B))
        return self.replace(A=self.A / a, R=a.T * self.R * b, B=self.B / b)

    def on_principal_axes(self, true_sizes: TrueSizes = UNPADDED) -> Self:
        (A, S), (B, T) = true_sizes.qr(self.A), true_sizes.qr(self.B)
        R = mm(S, self.R, T.T)
        left = true_sizes.eigh(gram(R.T))[1]
        left = left * signs(mm(A, left))
        right = qr(mm(R.T, left))[0]
        return self.replace(A=mm(A, left), R=mm(left.T, R, right), B=mm(B, right))


@dataclass(frozen=True)
class DualSpec(ModelSpec):
    """Dual-domain DEDICOM."""

    name: ClassVar[str] = "dual_domain"
    model: ClassVar[type[Model]] = DualModel
    penalty_chooses_axes: ClassVar[bool] = True
    rational: ClassVar[tuple[str, ...]] = ("sent", "squares")
    methods: ClassVar[tuple[str, ...]] = ("rowwise",)

    def default_starts(self, complete: bool, constraint: FeasibleSet) -> int:
        return 1 if complete and type(constraint) is FeasibleSet else 32

    def start(self, problem: Problem, A: Array, seed: Array | None) -> Model:
        constraint = problem.constraints[-1]
        received = problem.table.transposed_times(problem.true_sizes.qr(A)[0])
        B = independent(constraint.adapt(received, problem.true_sizes), constraint, problem.true_sizes)
        return self.blank(problem, A).replace(B=B).as_start(problem)


def dual_domain(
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
    loss: str | Loss = "squares",
    effects: str | None = None,
    covariates: Covariates = None,
    offset: TableLike | None = None,
) -> Fit:
    """Fit X = A R B', in which senders and receivers have loadings of their own.

    On a complete table this is the truncated singular value decomposition. No DEDICOM fit of the same rank can
    explain more, so the difference is what a single A costs. `constraint` is one constraint for both A and B,
    or a tuple of two. The methods are "auto", "rowwise" and "gradient"; the other options are those of `dedicom`.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> X = [[0.0, 3], [0, 0]]
    >>> print(f"{jd.dual_domain(X, 1).explained:.2f} {jd.dedicom(X, 1).explained:.2f}")
    1.00 0.25
    """
    search = method, init, n_starts, key, tol, max_iter
    options = Options(weights, diagonal, constraint, ridge, *search, loss, effects, covariates, offset, penalty)
    return fit_model(DualSpec, X, rank, options)
