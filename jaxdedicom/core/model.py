"""What a model tells the shared machinery, and the plain model that the others vary."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self, TypeAlias

import jax.numpy as jnp
from jax import Array

from jaxdedicom.core.constraint import FREE, FeasibleSet
from jaxdedicom.core.curvature import (
    Factors,
    Metric,
    entry_curvature,
    fitted_squares,
    linear_curvature,
    object_curvature,
)
from jaxdedicom.core.description import DIMENSIONS, OBJECTS, PLAIN_AXES, SLICES, Freedom, ParameterAxes, Part
from jaxdedicom.core.problem import Problem
from jaxdedicom.data.arguments import choice
from jaxdedicom.data.conversion import MAX_DENSE_CELLS, refuse_dense
from jaxdedicom.linalg.padding import UNPADDED, TrueSizes
from jaxdedicom.linalg.pytree import pytree
from jaxdedicom.linalg.small import add_axes, eps, gram, lengths, mm, signs, sum_slices, swap, whiten
from jaxdedicom.runtime.padding import resized

Parameters: TypeAlias = dict[str, Array]
"""A model's parameters by name, or anything that is shaped like them."""


def runaway(like: Array) -> float:
    """Return the factor by which a sum of squares must outgrow its natural size to count as running off.

    float32 loses sight of the slope sooner, and would take a runaway for a minimum before reaching the larger.
    """
    return 1e4 if like.dtype.itemsize == 8 else 300.0


class Model:
    """A pytree of parameters whose reconstruction is U M V'.

    A subclass is a frozen dataclass, registered as a pytree. It states its `axes` and writes `factors`; all else
    has a default. U and V depend on the loadings, and M is affine in the `linear` parameters. For a stack of
    tables U and V have a slice axis of length one. Every model has loadings `A` and relations `R`, of which the
    second may be a property.

    Attributes
    ----------
    axes : dict
        For each parameter, what its axes run over: "objects", "dimensions" or "slices".
    linear : tuple of str
        The parameters that a regression gives once the others are known; by default R.
    freedom : {"none", "scaling", "mixing"}
        The changes of A that R can make up for: none, those of each column's length and place, or all.

    Examples
    --------
    See `make_fitter`.
    """

    A: Array
    axes: ClassVar[ParameterAxes] = PLAIN_AXES
    linear: ClassVar[tuple[str, ...]] = ("R",)
    freedom: ClassVar[Freedom] = Freedom.NONE
    part: ClassVar[Part] = Part.WHOLE
    loadings: ClassVar[tuple[str, ...]] = ("A",)
    """The parameters that constraints and the freedom apply to."""
    free_relations: ClassVar[bool] = False
    """Whether M is R, the one linear parameter, without restriction or extra penalty."""
    slice_weights: ClassVar[str | None] = None
    """The parameter whose row k scales the columns of A in slice k, if there is one."""
    slice_strengths: ClassVar[str | None] = None
    """The parameter whose entry k multiplies a free R in slice k, if there is one."""
    unsigned: ClassVar[tuple[str, ...]] = ()
    """The parameters that are never reported negative."""
    titles: ClassVar[dict[str, str]] = {"A": "loadings", "R": "row sends to column"}

    def __init_subclass__(cls) -> None:
        if isinstance(cls.freedom, str) and not isinstance(cls.freedom, Freedom):
            cls.freedom = Freedom(choice(cls.freedom, "freedom", ("none", "scaling", "mixing")))

    def factors(self) -> Factors:
        """Return U, M and V. Every model must write this."""
        raise NotImplementedError

    def scaled(self, unit: Array) -> Self:
        """Return the model whose reconstruction is `unit` times this one's."""
        return self.replace(**{name: unit * getattr(self, name) for name in self.linear})

    def loading_matrix(self) -> Array:
        """Return where the objects lie on the dimensions, if A only stands for that, as logits do."""
        return self.A

    @property
    def loadings_are_derived(self) -> bool:
        """Whether `loading_matrix` is something else than A."""
        return type(self).loading_matrix is not Model.loading_matrix

    def shown_loadings(self) -> Parameters:
        """Return each matrix of loadings as a reader should see it."""
        return {name: getattr(self, name) for name in self.loadings} | {"A": self.loading_matrix()}

    def reconstruction_factors(self) -> Factors:
        """Return the factors of the reconstruction in the units of the data."""
        return self.factors()

    def reconstruct(self, max_cells: float = MAX_DENSE_CELLS) -> Array:
        """Return the fitted table, missing cells included; refuse one of more than `max_cells` cells."""
        U, M, V = self.reconstruction_factors()
        remedy = "Ask for single cells with fit.predict, or raise max_cells."
        refuse_dense((*M.shape[:-2], U.shape[-2], V.shape[-2]), M.dtype, "reconstruct()", remedy, max_cells)
        return mm(U, M, swap(V))

    @classmethod
    def parameter_names(cls) -> list[str]:
        """Name the fields that hold arrays."""
        record: Any = cls
        return [f.name for f in fields(record) if not f.metadata.get("static")]

    def parameters(self) -> Parameters:
        """Return the arrays by name."""
        return {name: getattr(self, name) for name in self.parameter_names()}

    def replace(self, **parameters: Any) -> Self:
        """Return a copy with some parameters changed."""
        record: Any = self
        return replace(record, **parameters)

    # What the description implies.

    @classmethod
    def with_axes(cls, *axes: str) -> list[str]:
        """Name the parameters that have exactly these axes."""
        return [name for name, named in cls.axes.items() if named == axes]

    @classmethod
    def table_ndim(cls) -> int:
        """Return how many axes its table has: three for a stack."""
        return 2 + any(SLICES in named for named in cls.axes.values())

    @property
    def is_plain(self) -> bool:
        """Whether there is nothing but loadings and a free R between them."""
        return self.free_relations and len(self.parameters()) == 1 + len(self.loadings)

    @property
    def takes_any_relations(self) -> bool:
        """Whether R may be any matrix, in each slice or up to that slice's strength."""
        return self.free_relations or self.slice_strengths is not None

    def reported(self) -> Parameters:
        """Return the parameters, and R where it is none of them."""
        model: Any = self
        return self.parameters() | {"R": model.R}

    def estimated(self) -> Parameters:
        """Return those of the reported arrays that the data decide."""
        return {name: x for name, x in self.reported().items() if x.size}

    def n_redundant(self, n: Any, rank: Any) -> Any:
        """Count the estimated numbers that the reconstruction does not depend on, besides the loadings' freedom."""
        return 0

    def reordered(self, axis: str, order: Any) -> Self:
        """Return the model with its objects or dimensions in another order."""
        moved = self.parameters()
        for name in moved:
            for position in (i for i, named in enumerate(self.axes[name]) if named == axis):
                moved[name] = moved[name][(slice(None),) * position + (order,)]
        return self.replace(**moved)

    def resized(self, sizes: Mapping[str, int]) -> Self:
        """Pad or crop one model or a batch in NumPy. An added object has no loadings, and a factor of one."""
        changed = {}
        for name, x in self.parameters().items():
            axes = self.axes[name]
            changed[name] = resized(x, [sizes.get(axis) for axis in axes], fill=axes == (OBJECTS,))
        return self.replace(**changed)

    def check_comparable(self, other: "Model") -> None:
        """Raise where another model's loadings mean something else than this one's."""

    def in_terms_of(self, other: Self) -> Self:
        """Return the same model with its relative figures measured against what a nearby model's are."""
        return self

    def constraint_on(self, problem: Problem, name: str) -> FeasibleSet:
        """Return the constraint on one parameter."""
        if name in self.loadings:
            return problem.constraints[self.loadings.index(name) % len(problem.constraints)]
        return problem.constraint.on_others()

    def lengths_free(self, problem: Problem) -> bool:
        """Tell whether the model and the constraints allow the columns of the loadings to be rescaled."""
        return problem.strictest.freedom_left(self.freedom).lengths_free

    def orthonormal(self, problem: Problem) -> bool:
        """Tell whether `renormalized` leaves the loadings orthonormal."""
        return problem.strictest.freedom_left(self.freedom).only_span_matters

    # What the methods ask.

    def own_term(self) -> "Model":
        """Return the model without any effects and coefficients that are fitted beside it."""
        return self

    def real_factors(self, problem: Problem) -> Factors:
        """Return the factors with zeros in the rows of a padded problem's added objects."""
        return self.factors()

    def problem_for_factors(self, problem: Problem) -> Problem:
        """Return the problem that U M V' is fitted to."""
        return problem

    @property
    def rescales_table(self) -> bool:
        """Whether that is another problem, which only least squares allows."""
        return type(self).problem_for_factors is not Model.problem_for_factors

    def extra_penalty(self, problem: Problem) -> Any:
        """Return what the ridge penalises besides the reconstruction; quadratic in the linear parameters."""
        return 0

    @property
    def has_extra_penalty(self) -> bool:
        """Whether the ridge penalises anything besides the reconstruction."""
        return type(self).extra_penalty is not Model.extra_penalty

    def ridge_squares(self, problem: Problem) -> Array:
        """Return all that the ridge multiplies."""
        return fitted_squares(*self.real_factors(problem)) + self.extra_penalty(problem)

    def drift(self, problem: Problem) -> Any:
        """Return a number that passes one where the parameters have run off."""
        return 0

    def remedy_for_drift(self) -> str:
        """Return a clause on what helps where this model runs off, besides a ridge or a lower rank."""
        return ""

    def _factors_in(self, name: str) -> Callable[[Array], Factors]:
        return lambda x: self.replace(**{name: x}).factors()

    def metric(self, left: Array, right: Array) -> dict[str, Metric]:
        """Approximate each linear parameter's curvature from U'U and V'V: a diagonal or Kronecker factors."""
        if self.free_relations:
            return {"R": (left, right)}
        return {k: linear_curvature(self._factors_in(k), getattr(self, k), left, right) for k in self.linear}

    def curvature(self, problem: Problem, rows: Array, columns: Array) -> Parameters:
        """Return the least-squares curvature of each row of the other parameters, from those of U and V."""
        return {
            name: object_curvature(self._factors_in(name), x, rows, columns)
            if self.axes[name][:1] == (OBJECTS,)
            else entry_curvature(self._factors_in(name), x)
            for name, x in self.parameters().items()
            if name not in self.linear
        }

    def renormalized(self, problem: Problem) -> Self:
        """Undo what a step did to the form of the loadings. The linear parameters then need a regression."""
        loadings = {name: getattr(self, name) for name in self.loadings if self.lengths_free(problem)}
        if self.orthonormal(problem):
            return self.replace(**{name: mm(A, whiten(gram(A))) for name, A in loadings.items()})
        return self.replace(**{name: A / lengths(A) for name, A in loadings.items()})

    def as_start(self, problem: Problem) -> Self:
        """Return a model whose loadings only suggest a subspace, with those in the form that the steps expect."""
        if not self.orthonormal(problem):
            return self.renormalized(problem)
        return self.replace(**{name: problem.true_sizes.qr(getattr(self, name))[0] for name in self.loadings})

    def as_warm_start(self, problem: Problem) -> "Model":
        """Return an earlier fit's model in the form that the steps expect."""
        return self.canonical(problem)

    def easiest_form(self, problem: Problem) -> "Model":
        """Return the same model in the parameters that are easiest to optimise."""
        return problem.strictest.easiest_form(self.with_both_sides_free(problem))

    def with_both_sides_free(self, problem: Problem) -> "Model":
        """Return the same model with any parameter of the senders or the receivers alone given to both."""
        return self

    def with_mixed_axes(self) -> "Model":
        """Return the easiest form where no constraint fixes the axes."""
        return self

    def with_others_updated(self, problem: Problem) -> Self:
        """Take the alternating least-squares step for parameters that are neither loadings nor linear."""
        return self

    # The one documented form among those with this reconstruction.

    def canonical(self, problem: Problem) -> "Model":
        """Return the documented form under the problem's constraints."""
        return problem.strictest.canonical(self, problem.true_sizes)

    def at_reported_scale(self, problem: Problem) -> Self:
        """Return the model with the lengths and angles of its documented form, by a smooth change of its axes."""
        if not self.lengths_free(problem):
            return self
        loadings, backs = {}, []
        for name in self.loadings:
            A = getattr(self, name)
            if self.orthonormal(problem):
                loadings[name] = mm(A, whiten(gram(A)))
                backs.append(mm(loadings[name].T, A))
            else:
                loadings[name] = A / lengths(A)
                backs.append(jnp.diag(lengths(A)[0]))
        return self.replace(R=mm(backs[0], self.reported()["R"], backs[-1].T), **loadings)

    def on_principal_axes(self, true_sizes: TrueSizes = UNPADDED) -> "Model":
        """Return the documented form where no constraint fixes the axes."""
        if not self.freedom.only_span_matters:
            return self.on_fixed_axes(FREE)
        A, T = true_sizes.qr(self.A)
        R = mm(T, self.reported()["R"], T.T)
        strength = sum_slices(mm(R, swap(R)) + gram(R))
        # A skew table's axes come in tied pairs; the order of the objects then decides.
        ramp = (1 - jnp.arange(len(A), dtype=A.dtype)[:, None] / jnp.maximum(true_sizes.n_objects(A) - 1, 1)) ** 2
        nudge = eps(A) ** (2 / 3) / 2 * mm(strength, mm(A.T, ramp * A))
        Q = true_sizes.eigh(strength + nudge + nudge.T)[1]
        A = mm(A, Q)
        sign = signs(A)
        return self.replace(A=A * sign, R=mm((Q * sign).T, R, Q * sign))

    def on_fixed_axes(self, constraint: FeasibleSet) -> "Model":
        """Return the documented form where the columns cannot be mixed."""
        if not self.freedom.lengths_free:
            return self
        size, R = lengths(self.A) * signs(self.A), self.reported()["R"]
        return self.replace(A=self.A / size, R=R * add_axes(size.T * size, R.ndim)).by_strength(constraint)

    def with_loadings_kept(self, constraint: FeasibleSet) -> "Model":
        """Return the documented form where the columns can be neither mixed nor rescaled."""
        return self.by_strength(constraint) if self.freedom.lengths_free else self

    def with_usual_slice_weights(self) -> Self:
        """Return the same model with the documented scale and signs of any slice weights."""
        return self

    def by_strength(self, constraint: FeasibleSet) -> Self:
        """Put the strongest dimension first, where the constraint lets them change places."""
        R = self.reported()["R"]
        return self.reordered(DIMENSIONS, constraint.order(sum_slices((R * R).sum(-1) + (R * R).sum(-2), 1)))


class SharedLoadings(Model):
    """A model whose U and V both begin with A and have no other parameter, which gives A's curvature at once."""

    def curvature(self, problem: Problem, rows: Array, columns: Array) -> Parameters:
        p = self.A.shape[-1]
        return {"A": (rows + columns)[..., :p, :p]}


@pytree
@dataclass(frozen=True, eq=False)
class DedicomModel(SharedLoadings):
    """X = A R A'.

    Attributes
    ----------
    A : Array, shape (n, p)
    R : Array, shape (p, p)
    """

    A: Array
    R: Array
    freedom: ClassVar[Freedom] = Freedom.MIXING
    free_relations: ClassVar[bool] = True

    def factors(self) -> Factors:
        return self.A, self.R, self.A

    def as_warm_start(self, problem: Problem) -> Model:
        if not self.orthonormal(problem):
            return problem.constraint.canonical(self)
        A, T = problem.true_sizes.qr(self.A)
        return self.replace(A=A, R=mm(T, self.R, T.T))


@pytree
@dataclass(frozen=True, eq=False)
class RescalModel(DedicomModel):
    """X_k = A R_k A'.

    Attributes
    ----------
    A : Array, shape (n, p)
    R : Array, shape (k, p, p)
    """

    axes: ClassVar[ParameterAxes] = PLAIN_AXES | {"R": (SLICES, DIMENSIONS, DIMENSIONS)}

    def factors(self) -> Factors:
        A = self.A[..., None, :, :]
        return A, self.R, A
