"""Skew-symmetric DEDICOM: (X - X') / 2 = A R A' with R in 2 x 2 blocks (Gower, 1977; Kiers & Takane, 1993)."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdedicom.core.constraint import Constraint
from jaxdedicom.core.model import DedicomModel, Factors, Metric, Model
from jaxdedicom.core.problem import Problem
from jaxdedicom.data.arguments import even_rank
from jaxdedicom.data.storage.choice import Data
from jaxdedicom.fitting.driver import fit_family
from jaxdedicom.fitting.family import EVERYWHERE, Family
from jaxdedicom.fitting.fit import Fit
from jaxdedicom.linalg.gower import block_curvatures, block_weights, blocks, gower, orient
from jaxdedicom.linalg.small import gram, mm, qr, whiten
from jaxdedicom.methods import Columnwise, Method, Rowwise


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class SkewModel(Model):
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
    linear: ClassVar[tuple[str, ...]] = ("delta",)

    @property
    def R(self) -> Array:
        """The block-diagonal relations."""
        return blocks(self.delta, self.A.shape[-1])

    def factors(self) -> Factors:
        return self.A, self.R, self.A

    def metric(self, left: Array, right: Array) -> dict[str, Metric]:
        return {"delta": block_curvatures(left)}

    def tidy(self, problem: Problem) -> Self:
        plane = np.arange(self.A.shape[1]) // 2
        G = jnp.where(plane[:, None] == plane[None, :], gram(self.A), 0)
        T = whiten(G)
        back = mm(T.T, G)
        return self.replace(A=mm(self.A, T), delta=block_weights(mm(back, self.R, back.T)))

    def opened(self, problem: Problem) -> Model:
        if not problem.constraint.rotatable:
            return self
        A, T = qr(self.A)
        return DedicomModel(A, mm(T, self.R, T.T))

    def canonical(self, problem: Problem) -> "SkewModel":
        if problem.constraint.rotatable:
            return _bimensions(self.A, self.R)
        model = self.tidy(problem)
        return SkewModel(*orient(model.A, model.delta))


def _bimensions(A: Array, R: Array) -> SkewModel:
    A, T = qr(A)
    Q, delta = gower(mm(T, R - R.T, T.T) / 2)
    return SkewModel(*orient(mm(A, Q), delta))


@dataclass(frozen=True)
class SkewFamily(Family):
    """Skew-symmetric DEDICOM."""

    name: ClassVar[str] = "skew_dedicom"
    skew: ClassVar[bool] = True
    paired: ClassVar[bool] = True
    rational: ClassVar[tuple[str, ...]] = ("hermitian",)
    methods: ClassVar[dict[str, Method]] = EVERYWHERE | {"rowwise": Rowwise(), "columnwise": Columnwise()}

    def check(self, rank: int, constraints: tuple[Constraint, ...], data: Data) -> None:
        even_rank(rank, self.name)

    def effort(self, complete: bool, constraint: Constraint) -> int:
        return 1 if complete and constraint.rotatable else 32

    def blank(self, problem: Problem, A: Array) -> Model:
        return SkewModel(A, jnp.zeros(A.shape[1] // 2, A.dtype))

    def start(self, problem: Problem, A: Array, seed: Array | None) -> Model:
        if not problem.constraint.rotatable:
            return super().start(problem, A, seed)
        A = qr(A)[0]
        return _bimensions(A, mm(A.T, problem.table.times(A)))

    def finish(self, problem: Problem, model: Model) -> Model:
        return _bimensions(model.A, model.R) if isinstance(model, DedicomModel) else model.canonical(problem)


def skew_dedicom(
    X: Any,
    rank: int,
    *,
    weights: Any = None,
    diagonal: bool = True,
    constraint: Any = None,
    ridge: Any = 0.0,
    method: str | Method = "auto",
    init: Any = "auto",
    n_starts: int | None = None,
    key: Any = None,
    tol: Any = None,
    max_iter: int | None = None,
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
    return fit_family(SkewFamily(), locals())
