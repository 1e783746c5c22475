"""Skew-symmetric DEDICOM: (X - X') / 2 = A R A' with R in 2 x 2 blocks (Gower, 1977; Kiers & Takane, 1993)."""

from dataclasses import dataclass
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdedicom.core.constraint import FeasibleSet
from jaxdedicom.core.curvature import Factors, Metric
from jaxdedicom.core.description import BIMENSIONS, PLAIN_AXES, Freedom, ParameterAxes, Part, UpdateKind
from jaxdedicom.core.loss import Loss
from jaxdedicom.core.model import DedicomModel, Model, SharedLoadings
from jaxdedicom.core.problem import Problem
from jaxdedicom.data.table import TableLike
from jaxdedicom.fitting.driver import fit_model
from jaxdedicom.fitting.options import Options
from jaxdedicom.fitting.spec import ModelSpec
from jaxdedicom.fitting.types import Constraints, Covariates, Init, Key, Penalty
from jaxdedicom.linalg.gower import block_curvatures, block_weights, blocks, gower, orient
from jaxdedicom.linalg.padding import UNPADDED, TrueSizes
from jaxdedicom.linalg.pytree import pytree
from jaxdedicom.linalg.small import gram, mm, qr, whiten
from jaxdedicom.linalg.types import Scalar
from jaxdedicom.methods import Method
from jaxdedicom.results.fit import Fit


@pytree
@dataclass(frozen=True, eq=False)
class SkewModel(SharedLoadings):
    """The skew part of X = A R A', where R has the blocks [[0, δ], [-δ, 0]].

    Attributes
    ----------
    A : Array, shape (n, p)
        Each bimension's two columns are orthonormal.
    delta : Array, shape (p / 2,)
        The singular value of each bimension.
    """

    A: Array
    delta: Array
    axes: ClassVar[ParameterAxes] = PLAIN_AXES | {"delta": (BIMENSIONS,)}
    linear: ClassVar[tuple[str, ...]] = ("delta",)
    unsigned: ClassVar[tuple[str, ...]] = ("delta",)
    freedom: ClassVar[Freedom] = Freedom.SKEW_PLANES
    part: ClassVar[Part] = Part.SKEW

    @property
    def R(self) -> Array:
        """The block-diagonal relations."""
        return blocks(self.delta, self.A.shape[-1])

    def factors(self) -> Factors:
        return self.A, self.R, self.A

    def metric(self, left: Array, right: Array) -> dict[str, Metric]:
        return {"delta": block_curvatures(left)}

    def renormalized(self, problem: Problem) -> Self:
        return self._orthonormal_planes()

    def _orthonormal_planes(self) -> Self:
        plane = np.arange(self.A.shape[1]) // 2
        G = jnp.where(plane[:, None] == plane[None, :], gram(self.A), 0)
        T = whiten(G)
        back = mm(T.T, G)
        return self.replace(A=mm(self.A, T), delta=block_weights(mm(back, self.R, back.T)))

    def with_mixed_axes(self) -> Model:
        A, T = qr(self.A)
        return DedicomModel(A, mm(T, self.R, T.T))

    def on_principal_axes(self, true_sizes: TrueSizes = UNPADDED) -> "SkewModel":
        return _bimensions(self.A, self.R)

    def on_fixed_axes(self, constraint: FeasibleSet) -> "SkewModel":
        model = self._orthonormal_planes()
        return SkewModel(*orient(model.A, model.delta))


def _bimensions(A: Array, R: Array) -> SkewModel:
    A, T = qr(A)
    Q, delta = gower(mm(T, R - R.T, T.T) / 2)
    return SkewModel(*orient(mm(A, Q), delta))


@dataclass(frozen=True)
class SkewSpec(ModelSpec):
    """Skew-symmetric DEDICOM."""

    name: ClassVar[str] = "skew_dedicom"
    model: ClassVar[type[Model]] = SkewModel
    reducible: ClassVar[bool] = True
    even_rank: ClassVar[bool] = True
    rational: ClassVar[tuple[str, ...]] = ("hermitian",)
    methods: ClassVar[tuple[str, ...]] = ("rowwise", "columnwise")

    def default_starts(self, complete: bool, constraint: FeasibleSet) -> int:
        return 1 if complete and UpdateKind.BASIS in constraint.kept_by else 32

    def start(self, problem: Problem, A: Array, seed: Array | None) -> Model:
        if UpdateKind.BASIS not in problem.constraint.kept_by:
            return super().start(problem, A, seed)
        A = qr(A)[0]
        return _bimensions(A, mm(A.T, problem.table.times(A)))

    def reported_form(self, problem: Problem, model: Model) -> Model:
        return _bimensions(model.A, model.R) if isinstance(model, DedicomModel) else model.canonical(problem)


def skew_dedicom(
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
    """Fit the skew part (X - X') / 2 by `rank` / 2 bimensions (Gower, 1977; Kiers & Takane, 1993).

    A pair of objects counts only where both of its cells are observed. `loss` and `explained` refer to the
    skew part, whose diagonal is zero in any case. A constraint must treat both columns of a bimension alike.
    The methods are "auto", "rowwise", "columnwise" and "gradient"; the other options are those of `dedicom`.

    Returns
    -------
    Fit
        `fit.model.delta` holds the singular values. Object i sends more to j than it gets back where j lies
        counter-clockwise from i in a bimension's plane.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> fit = jd.skew_dedicom([[0.0, 2, 0], [0, 0, 2], [2, 0, 0]], 2)
    >>> print(f"{fit.explained:.2f} {fit.model.delta[0] ** 2:.2f}")
    1.00 3.00
    """
    search = method, init, n_starts, key, tol, max_iter
    options = Options(weights, diagonal, constraint, ridge, *search, loss, effects, covariates, offset, penalty)
    return fit_model(SkewSpec, X, rank, options)
