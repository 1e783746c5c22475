"""Three-way DEDICOM: X_k = A D_k R D_k A' (Harshman, 1978; Kiers, 1993)."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdedicom.core.biases import FORMS, BiasedModel
from jaxdedicom.core.constraint import FeasibleSet
from jaxdedicom.core.curvature import Factors, Metric
from jaxdedicom.core.description import DIMENSIONS, PLAIN_AXES, SLICES, Freedom, ParameterAxes
from jaxdedicom.core.loss import Loss
from jaxdedicom.core.model import Model, runaway
from jaxdedicom.core.problem import Problem
from jaxdedicom.data.arguments import choice
from jaxdedicom.data.storage.base import Storage
from jaxdedicom.data.table import TableLike
from jaxdedicom.fitting.driver import fit_model
from jaxdedicom.fitting.options import Options
from jaxdedicom.fitting.spec import ModelSpec
from jaxdedicom.fitting.types import Constraints, Covariates, Init, Key, Penalty
from jaxdedicom.linalg import loops
from jaxdedicom.linalg.pytree import pytree
from jaxdedicom.linalg.small import (
    diagonal,
    divide,
    first_largest,
    gram,
    hashed_uniform,
    inverse,
    lengths,
    mm,
    root,
    signs,
    swap,
)
from jaxdedicom.linalg.solve import backtrack
from jaxdedicom.linalg.types import Scalar
from jaxdedicom.methods import Method
from jaxdedicom.results.fit import Fit


@pytree
@dataclass(frozen=True, eq=False)
class Dedicom3Model(Model):
    """X_k = A D_k R D_k A'.

    Attributes
    ----------
    A : Array, shape (n, p)
        Columns of length one.
    R : Array, shape (p, p)
    D : Array, shape (k, p)
        Row k is the diagonal of D_k. Each column has mean square one.
    """

    A: Array
    R: Array
    D: Array
    axes: ClassVar[ParameterAxes] = PLAIN_AXES | {"D": (SLICES, DIMENSIONS)}
    freedom: ClassVar[Freedom] = Freedom.SCALING
    slice_weights: ClassVar[str] = "D"
    titles: ClassVar[dict[str, str]] = Model.titles | {"D": "weight of each dimension in each slice"}

    def factors(self) -> Factors:
        A = self.A[..., None, :, :]
        return A, self.D[..., :, :, None] * self.R[..., None, :, :] * self.D[..., :, None, :], A

    def _terms(self) -> Array:
        """Return R² for unit columns of A and D, summed over the slices."""
        U, _, V = self.factors()
        sending, receiving = ((side[0] ** 2).sum(0) * (self.D**2).sum(0) for side in (U, V))
        return self.R**2 * jnp.outer(sending, receiving) / len(self.D)

    def n_redundant(self, n: Any, rank: Any) -> Any:
        return rank  # R takes up the length of each column of D.

    def extra_penalty(self, problem: Problem) -> Array:
        return self._terms().sum()

    def drift(self, problem: Problem) -> Array:
        return jnp.where(problem.ridge > 0, 0, divide(self._terms().sum(), runaway(self.A) * problem.energy))

    def metric(self, left: Array, right: Array) -> dict[str, Metric]:
        G = left * gram(self.D) / np.sqrt(len(self.D)).item()
        return {"R": (G, G)}

    def curvature(self, problem: Problem, rows: Array, columns: Array) -> dict[str, Array]:
        return {"A": rows + columns, "D": self._curvature_of_weights(problem, gram(self.A))}

    def _curvature_of_weights(self, problem: Problem, G: Array) -> Array:
        inner = self.D[:, :, None] * G[None] * self.D[:, None, :]
        H = G[None] * (mm(self.R, inner, self.R.T) + mm(self.R.T, inner, self.R))
        share = 1 if problem.weight_sums is None else problem.weight_sums.mean_weight
        # The mean term stands for the curvature that the linearised model lacks where a slice's D is near zero.
        return (share + problem.ridge) * (H + 0.03 * H.mean(0, keepdims=True))

    def with_others_updated(self, problem: Problem) -> Self:
        work = problem.imputed(*self.factors())
        A, R = self.A, self.R
        k, p = self.D.shape
        C = work.table.core(A[None], A[None])
        G = gram(A)
        cost = work.ridge * R**2 * jnp.outer(diagonal(G), diagonal(G)) / k

        def form(M: Array, N: Array) -> Array:
            return (1 + work.ridge) * (mm(G, M, G) * N).sum()

        def update(index: Array, D: Array) -> Array:
            # The objective is a quartic in one entry of D.
            s, l = index // p, index % p  # noqa: E741
            d = D[s]
            e = (jnp.arange(p) == l).astype(D.dtype)
            sizes = (D * D).sum(0)
            M, first, second = (R * x for x in (jnp.outer(d, d), jnp.outer(e, d) + jnp.outer(d, e), jnp.outer(e, e)))
            linear = ((cost[l] + cost[:, l]) * sizes).sum()
            square = cost[l, l]
            c1 = 2 * (form(M, first) - (C[s] * first).sum() + linear * d[l])
            convex = form(first, first) + linear + 4 * square * d[l] ** 2
            c2 = convex + 2 * (form(M, second) - (C[s] * second).sum())
            c3 = 2 * form(first, second) + 4 * square * d[l]
            c4 = form(second, second) + square
            t = -divide(c1, 2 * jnp.maximum(c2, convex / 2))
            along_step = (c1 * t, c2 * t**2, c3 * t**3, c4 * t**4)
            return D.at[s, l].add(t * backtrack(along_step))

        return self.replace(D=loops.fori_loop(0, k * p, update, self.D))

    def at_reported_scale(self, problem: Problem) -> Self:
        d = lengths(self.D) / np.sqrt(len(self.D)).item()
        return Model.at_reported_scale(self.replace(R=self.R * d.T * d, D=self.D / d), problem)

    def on_fixed_axes(self, constraint: FeasibleSet) -> Self:
        a = lengths(self.A) * signs(self.A)
        return self.replace(A=self.A / a, R=self.R * a.T * a).with_loadings_kept(constraint)

    def with_loadings_kept(self, constraint: FeasibleSet) -> Self:
        return self.with_usual_slice_weights().by_strength(constraint)

    def with_usual_slice_weights(self) -> Self:
        d = lengths(self.D) / np.sqrt(len(self.D)).item()
        # The slice whose smallest weight is largest fixes the signs of D's columns.
        clearest = first_largest(jnp.abs(self.D / d).min(1, keepdims=True))[0]
        d = jnp.where(self.D[clearest][None, :] < 0, -d, d)
        D = self.D / d
        D = jnp.where(D.sum(1, keepdims=True) < 0, -D, D)
        return self.replace(R=self.R * d.T * d, D=D)


@pytree
@dataclass(frozen=True, eq=False, kw_only=True)
class BiasedDedicom3Model(BiasedModel, Dedicom3Model):
    """X_k = diag(row_bias) A D_k R D_k A' diag(column_bias). The attributes are those of its two parents."""

    A: Array
    R: Array
    D: Array
    axes: ClassVar[ParameterAxes] = BiasedModel.axes | Dedicom3Model.axes
    freedom: ClassVar[Freedom] = Freedom.SCALING
    free_relations: ClassVar[bool] = False

    def factors(self) -> Factors:
        U, _, V = BiasedModel.factors(self)
        return U[..., None, :, :], Dedicom3Model.factors(self)[1], V[..., None, :, :]

    def estimated(self) -> dict[str, Array]:
        return BiasedModel.estimated(self) | {"D": self.D}

    def n_redundant(self, n: Any, rank: Any) -> Any:
        return BiasedModel.n_redundant(self, n, rank) + Dedicom3Model.n_redundant(self, n, rank)

    def drift(self, problem: Problem) -> Array:
        return jnp.maximum(BiasedModel.drift(self, problem), Dedicom3Model.drift(self, problem))

    def metric(self, left: Array, right: Array) -> dict[str, Metric]:
        weights = gram(self.D) / np.sqrt(len(self.D)).item()
        return {"R": (left * weights, right * weights)}

    def curvature(self, problem: Problem, rows: Array, columns: Array) -> dict[str, Array]:
        U, _, V = BiasedModel.factors(self)
        of_weights = self._curvature_of_weights(problem, (gram(U) + gram(V)) / 2)
        return BiasedModel.curvature(self, problem, rows, columns) | {"D": of_weights}


@dataclass(frozen=True)
class Dedicom3Spec(ModelSpec):
    """Three-way DEDICOM."""

    name: ClassVar[str] = "dedicom3"
    model: ClassVar[type[Model]] = Dedicom3Model
    reducible: ClassVar[bool] = True
    penalty_chooses_axes: ClassVar[bool] = True
    nonnegative: ClassVar[bool] = True
    rational: ClassVar[tuple[str, ...]] = ("squares", "symmetric")
    methods: ClassVar[tuple[str, ...]] = ("columnwise",)

    @classmethod
    def configured(cls, **options: object) -> tuple[ModelSpec, None]:
        bias = options["bias"]
        return Dedicom3Spec() if bias is None else _BiasedSpec(choice(bias, "bias", FORMS)), None

    def default_starts(self, complete: bool, constraint: FeasibleSet) -> int:
        return 96

    def start(self, problem: Problem, A: Array, seed: Array | None) -> Model:
        model = super().start(problem, A, seed)
        back = inverse(gram(model.A))
        R = mm(back, problem.table.core(model.A[None], model.A[None]), back)
        # Each dimension starts with the weight that its relations have in the slice.
        D = root(root((R**2 + swap(R) ** 2).sum(-1)))
        D = jnp.where(D.max(0, keepdims=True) > 0, D / lengths(D) * np.sqrt(len(D)).item(), 1)
        if seed is not None:
            draws = hashed_uniform((len(D) + 1, D.shape[1]), D.dtype, seed + np.uint32(2))
            signed = (draws[0, 0] > 0) & (problem.constraint.on_others().lowest < 0)
            D = jnp.where(seed < len(self.rational), D, D * (jnp.where(signed, 0.3, 1) + 0.9 * draws[1:]))
        return model.replace(D=D)


@dataclass(frozen=True)
class _BiasedSpec(Dedicom3Spec):
    """Three-way DEDICOM with biases that all slices share."""

    bias: str
    model: ClassVar[type[Model]] = BiasedDedicom3Model
    methods: ClassVar[tuple[str, ...]] = ()
    reducible: ClassVar[bool] = False
    states_all_freedom: ClassVar[bool] = False
    centres: ClassVar[bool] = False
    penalty_chooses_axes: ClassVar[bool] = False
    takes_rank_zero: ClassVar[bool] = False

    def dense_for(self) -> str:
        return "bias"

    def check(self, constraint: FeasibleSet, storage: Storage) -> None:
        constraint.require_equations("bias does not work with the constraint {}. Use one or the other.")

    def new_model(self, **parameters: Array) -> Model:
        return BiasedDedicom3Model(**parameters, bias=self.bias)

    def reported_form(self, problem: Problem, model: Any) -> Model:
        return model.converted(self.bias, problem.constraint, problem.true_sizes)


def dedicom3(
    X: TableLike,
    rank: int,
    *,
    bias: str | None = None,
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
    """Fit X_k = A D_k R D_k A': one A and one R, with a weight for each dimension in each slice.

    With enough slices the axes are unique, so no rotation is needed. On real tables the loss often has no
    minimum; the status is then `DEGENERATE`, and a ridge cures it. The methods are "auto", "columnwise" and
    "gradient". X and `weights` are as for `rescal`, and the other options as for `dedicom`.

    Parameters
    ----------
    bias : {"row", "column", "both"}, optional
        A multiplicative bias for each object, the same in all slices, as on the model side of `biased_dedicom`.

    Returns
    -------
    Fit
        `fit.model.D` has one row per slice. A's columns have length one and D's have mean square one.

    Examples
    --------
    >>> import numpy as np, jaxdedicom as jd
    >>> table = np.outer([1.0, 2, 2], [1.0, 2, 2])
    >>> D = jd.dedicom3([table, 4 * table], 1).model.D
    >>> round(float(D[1, 0] / D[0, 0]), 3)
    2.0
    """
    search = method, init, n_starts, key, tol, max_iter
    options = Options(weights, diagonal, constraint, ridge, *search, loss, effects, covariates, offset, penalty)
    return fit_model(Dedicom3Spec, X, rank, options, bias=bias)
