"""The GIPSCAL family: X = A (I + Δ) A' + c (Chino, 1990; Escoufier & Grorud, 1980; Kiers & Takane, 1994)."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdedicom.core.constraint import FREE, FeasibleSet
from jaxdedicom.core.curvature import Factors, Metric
from jaxdedicom.core.description import BIMENSIONS, DIMENSIONS, PLAIN_AXES, Freedom, ParameterAxes, UpdateKind
from jaxdedicom.core.loss import Loss
from jaxdedicom.core.model import Model, SharedLoadings, runaway
from jaxdedicom.core.problem import Problem
from jaxdedicom.data.arguments import choice, flag
from jaxdedicom.data.table import TableLike
from jaxdedicom.fitting.driver import fit_model
from jaxdedicom.fitting.options import Options
from jaxdedicom.fitting.spec import ModelSpec
from jaxdedicom.fitting.types import Constraints, Covariates, Init, Key, Penalty
from jaxdedicom.linalg.gower import block_curvatures, block_weights, blocks, gower, orient, to_complex, to_real
from jaxdedicom.linalg.padding import UNPADDED, TrueSizes, without_padding
from jaxdedicom.linalg.pytree import pytree
from jaxdedicom.linalg.small import add_axes, divide, eigh, eps, gram, mm, root
from jaxdedicom.linalg.spectral import EXACT
from jaxdedicom.linalg.types import Scalar
from jaxdedicom.methods import Method
from jaxdedicom.results.fit import Fit

_STATIC = {"static": True}
_FREEDOMS = {"generalized": Freedom.PLANES, "chino": Freedom.ORDERED_PLANES, "escoufier_grorud": Freedom.UNITARY}


def chino_matrix(rank: int) -> np.ndarray:
    """Return Chino's fixed skew matrix R_I, whose entries alternate between 1 and -1."""
    i, j = np.indices((rank, rank))
    return np.sign(i - j) * (-1.0) ** (i + j)


class _Inner(SharedLoadings):
    """What the forms of X = A (I + K) A' + c share."""

    constant: Array
    has_constant: bool
    freedom: ClassVar[Freedom] = Freedom.PLANES

    def skew(self) -> Array:
        """Return K."""
        raise NotImplementedError

    @property
    def R(self) -> Array:
        """I + Δ."""
        K = self.skew()
        return K + np.eye(K.shape[-1], dtype=K.dtype)[(None,) * (K.ndim - 2)]

    def factors(self) -> Factors:
        if not self.has_constant:
            return self.A, self.R, self.A
        U = jnp.concatenate([self.A, jnp.ones_like(self.A[..., :1])], axis=-1)
        M = jnp.pad(self.R, [(0, 0)] * (self.A.ndim - 2) + [(0, 1), (0, 1)])
        return U, M.at[..., -1, -1].set(self.constant), U

    def scaled(self, unit: Array) -> Self:
        return self.replace(A=jnp.sqrt(unit) * self.A, constant=unit * self.constant)

    def real_factors(self, problem: Problem) -> Factors:
        U, M, _ = self.factors()
        U = without_padding(U, problem.true_sizes.objects, -2) if self.has_constant else U
        return U, M, U

    def _constant_curvature(self, left: Array) -> Array:
        return left[-1, -1] ** 2 if self.has_constant else jnp.ones((), left.dtype)

    def _offset(self, problem: Problem) -> Scalar:
        return (problem.true_sizes.n_objects(self.A) * self.constant) ** 2 if self.has_constant else 0

    def extra_penalty(self, problem: Problem) -> Array:
        return problem.energy * (self.skew() ** 2).sum() / 2 + self._offset(problem)

    def drift(self, problem: Problem) -> Array:
        # A δ of 1,000 is an angle within 0.06 degrees of a right one. The constant runs off against a column of A.
        limit = runaway(self.A)
        of_skew = (self.skew() ** 2).sum() / (2 * limit**1.5)
        of_constant = divide(self._offset(problem), limit * problem.energy)
        size = jnp.maximum(of_skew, of_constant)
        return jnp.where(problem.ridge > 0, 0, size)


def _standard(A: Array, K: Array) -> tuple[Array, Array]:
    """Return A and δ of the bimensions of A (I + K) A'. Principal axes decide between equal δ."""
    p = A.shape[1]
    axes = jax.lax.stop_gradient(eigh(gram(A))[1])
    nudge = mm(axes, blocks(jnp.linspace(2, 1, p // 2, dtype=A.dtype), p), axes.T)
    Q = gower(K + eps(A) ** 0.75 * nudge)[0]
    return orient(mm(A, Q), block_weights(mm(Q.T, K, Q)))


@pytree
@dataclass(frozen=True, eq=False)
class GipscalModel(_Inner):
    """X = A (I + Δ) A' + c, where Δ has the blocks [[0, δ], [-δ, 0]].

    Attributes
    ----------
    A : Array, shape (n, p)
    delta : Array, shape (p // 2,)
        Non-negative, and largest first unless a constraint fixes the order.
    constant : scalar
        c, zero unless `has_constant`.
    variant : {"generalized", "chino", "escoufier_grorud"}
        Whether δ is free, proportional to the singular values of R_I, or all ones.
    has_constant : bool
    """

    A: Array
    delta: Array
    constant: Array
    variant: str = field(default="generalized", metadata=_STATIC)
    has_constant: bool = field(default=True, metadata=_STATIC)
    axes: ClassVar[ParameterAxes] = PLAIN_AXES | {"delta": (BIMENSIONS,), "constant": ()}
    linear: ClassVar[tuple[str, ...]] = ("delta", "constant")
    unsigned: ClassVar[tuple[str, ...]] = ("delta",)

    @property
    def freedom(self) -> Freedom:  # type: ignore[override]
        return _FREEDOMS[self.variant]

    def estimated(self) -> dict[str, Array]:
        return {name: x for name, x in super().estimated().items() if name != "constant" or self.has_constant}

    def n_redundant(self, n: Any, rank: Any) -> Any:
        return {"generalized": 0, "chino": max(rank // 2 - 1, 0), "escoufier_grorud": rank // 2}[self.variant]

    def _delta(self) -> Array:
        """Return the nearest δ that the variant allows."""
        if self.variant == "generalized" or not self.delta.shape[-1]:
            return self.delta
        if self.variant == "escoufier_grorud":
            return jnp.ones_like(self.delta)
        fixed = np.linalg.svd(chino_matrix(self.A.shape[-1]), compute_uv=False)[1::2]
        sizes = add_axes(jnp.asarray(fixed / np.linalg.norm(fixed), self.delta.dtype), self.delta.ndim)
        return sizes * (sizes * self.delta).sum(-1, keepdims=True)

    def skew(self) -> Array:
        return blocks(self._delta(), self.A.shape[-1])

    @property
    def has_extra_penalty(self) -> bool:
        return self.variant != "escoufier_grorud"

    def extra_penalty(self, problem: Problem) -> Any:
        return super().extra_penalty(problem) if self.has_extra_penalty else 0

    def metric(self, left: Array, right: Array) -> dict[str, Metric]:
        p = self.A.shape[1]
        curvatures = block_curvatures(left[:p, :p])
        if self.variant != "generalized" and p >= 2:
            curvatures = jnp.full_like(curvatures, curvatures.mean())
        return {"delta": curvatures, "constant": self._constant_curvature(left)}

    def with_mixed_axes(self) -> Model:
        if self.variant != "generalized":
            return self
        return _Open(self.A, self.skew(), self.constant, self.has_constant)

    def on_fixed_axes(self, constraint: FeasibleSet) -> Self:
        A, delta = orient(self.A, self._delta())
        return self.replace(A=A, delta=delta)

    def on_principal_axes(self, true_sizes: TrueSizes = UNPADDED) -> Self:
        if self.variant == "generalized":
            A, delta = _standard(self.A, self.skew())
            return self.replace(A=A, delta=delta)
        if self.variant == "chino":
            return self.on_fixed_axes(FREE)
        Z = to_complex(self.A)
        return self.replace(A=to_real(mm(Z, eigh(mm(Z.conj().T, Z))[1]))).on_fixed_axes(FREE)


@pytree
@dataclass(frozen=True, eq=False)
class _Open(_Inner):
    """The generalized model with any skew K in place of Δ, so that regression also finds the bimensions."""

    A: Array
    K: Array
    constant: Array
    has_constant: bool = field(metadata=_STATIC)
    axes: ClassVar[ParameterAxes] = PLAIN_AXES | {"K": (DIMENSIONS, DIMENSIONS), "constant": ()}
    linear: ClassVar[tuple[str, ...]] = ("K", "constant")

    def skew(self) -> Array:
        return (self.K - self.K.T) / 2

    def metric(self, left: Array, right: Array) -> dict[str, Metric]:
        G = left[: len(self.K), : len(self.K)]
        return {"K": (G, G), "constant": self._constant_curvature(left)}

    def on_principal_axes(self, true_sizes: TrueSizes = UNPADDED) -> GipscalModel:
        return GipscalModel(*_standard(self.A, self.skew()), self.constant, has_constant=self.has_constant)


def gipscal_form(A: Array, R: Array, floor: Scalar = 0) -> tuple[Array, Array]:
    """Return the A and δ of the equivalence theorem, after lifting R's symmetric eigenvalues to `floor`."""
    values, V = eigh((R + R.T) / 2)
    sizes = jnp.sqrt(jnp.maximum(values, floor))
    K = divide(mm(V.T, R - R.T, V) / 2, jnp.outer(sizes, sizes))
    return _standard(mm(A, V) * sizes[None, :], K)


@dataclass(frozen=True)
class GipscalSpec(ModelSpec):
    """Generalized GIPSCAL and Chino's model."""

    variant: str
    constant: bool
    name: ClassVar[str] = "gipscal"
    model: ClassVar[type[Model]] = GipscalModel
    rational: ClassVar[tuple[str, ...]] = ("squares", "positive", "hermitian")
    methods: ClassVar[tuple[str, ...]] = ("rowwise",)

    @classmethod
    def configured(cls, **options: object) -> tuple[ModelSpec, None]:
        variant = choice(options["variant"], "variant", ("generalized", "chino"))
        return cls(variant, flag(options["constant"], "constant")), None

    def beside_effects(self) -> ModelSpec:
        return replace(self, constant=False)

    def default_starts(self, complete: bool, constraint: FeasibleSet) -> int:
        return 16

    def new_model(self, **parameters: Array) -> Model:
        return GipscalModel(**parameters, variant=self.variant, has_constant=self.constant)

    def start(self, problem: Problem, A: Array, seed: Array | None) -> Model:
        if seed is None:
            return self.blank(problem, A)
        A = problem.constraint.standardized(A)
        R = mm(A.T, problem.table.times(A))
        if problem.weight_sums is not None:
            R = divide(R, problem.weight_sums.mean_weight)
        # A column of zeros is a saddle point, so every dimension starts with some length.
        floor = 0.02 * root((R * R).sum()) + 1e-3 * root(problem.total)
        if UpdateKind.BASIS in problem.constraint.kept_by:
            return self.blank(problem, self._loadings(problem, A, R, floor, seed))
        return self.blank(problem, A * jnp.sqrt(jnp.maximum(jnp.diag(R), floor))[None, :])

    def _loadings(self, problem: Problem, A: Array, R: Array, floor: Array, seed: Array) -> Array:
        return gipscal_form(A, R, floor)[0]


@dataclass(frozen=True)
class EscoufierSpec(GipscalSpec):
    """The model of Escoufier and Grorud."""

    name: ClassVar[str] = "escoufier_grorud"
    even_rank: ClassVar[bool] = True
    rational: ClassVar[tuple[str, ...]] = ("hermitian",)

    @classmethod
    def configured(cls, **options: object) -> tuple[ModelSpec, None]:
        return cls("escoufier_grorud", False), None

    def default_starts(self, complete: bool, constraint: FeasibleSet) -> int:
        return 1 if complete and UpdateKind.BASIS in constraint.kept_by else 8

    def _loadings(self, problem: Problem, A: Array, R: Array, floor: Array, seed: Array) -> Array:
        hermitian = jax.lax.complex(R + R.T, R - R.T) / 2
        values, V = (x[..., : len(R) // 2] for x in eigh(hermitian))
        # The rational start on a whole, complete table is the closed form, in which only positive eigenvalues count.
        closed = (seed == 0) & (problem.complete and len(A) <= EXACT)
        sizes = root(jnp.where(closed, values / (1 + problem.ridge), jnp.maximum(values, floor)))
        return mm(A, to_real(V.conj() * sizes[None, :].astype(V.dtype)))


def gipscal(
    X: TableLike,
    rank: int,
    *,
    variant: str = "generalized",
    constant: bool = True,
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
    """Fit X = A (I + Δ) A' + c, the DEDICOM model that can be drawn (Kiers & Takane, 1994).

    The options not listed here are those of `dedicom`. A constraint must treat both columns of a bimension alike.

    Parameters
    ----------
    variant : {"generalized", "chino"}
        Whether each bimension has its own weight δ, or the weights have the fixed proportions of Chino (1990).
    constant : bool
        Whether c is fitted.
    ridge : float
        Also penalises δ and c, which cures a δ that runs off.
    method : str or Method
        "auto", "rowwise" (the paper's algorithm) or "gradient".

    Returns
    -------
    Fit
        With `fit.model.delta` and `fit.model.constant`; `fit.R` is I + Δ.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> fit = jd.gipscal([[2.0, 1], [-1, 2]], 2, constant=False)
    >>> round(float(fit.model.delta[0]), 3)
    0.5
    """
    search = method, init, n_starts, key, tol, max_iter
    options = Options(weights, diagonal, constraint, ridge, *search, loss, effects, covariates, offset, penalty)
    return fit_model(GipscalSpec, X, rank, options, variant=variant, constant=constant)


def escoufier_grorud(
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
    """Fit X = A (I + K) A', which is GIPSCAL with every δ equal to one (Escoufier & Grorud, 1980).

    A complete table has a closed form, from the positive eigenvalues of the Hermitian matrix S + iK; holes
    and constraints are iterated. `rank` is even. The result can be the `init` of any other fitter. The
    options are those of `gipscal`.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> fit = jd.escoufier_grorud([[1.0, 1], [-1, 1]], 2)
    >>> print(f"{fit.explained:.2f}", int(fit.n_iter))
    1.00 0
    """
    search = method, init, n_starts, key, tol, max_iter
    options = Options(weights, diagonal, constraint, ridge, *search, loss, effects, covariates, offset, penalty)
    return fit_model(EscoufierSpec, X, rank, options)
