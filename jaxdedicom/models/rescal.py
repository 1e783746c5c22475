"""RESCAL: X_k = A R_k A' (Nickel, Tresp & Kriegel, 2011)."""

from dataclasses import dataclass, replace
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdedicom.core.constraint import FREE, FeasibleSet
from jaxdedicom.core.counting import CellCounts
from jaxdedicom.core.loss import Loss
from jaxdedicom.core.model import DedicomModel, Model, RescalModel
from jaxdedicom.core.objective import objective
from jaxdedicom.core.predictors import CONSTANT
from jaxdedicom.core.problem import Problem, scale_problem
from jaxdedicom.core.shared_relations import EqualModel, ProportionalModel, best_strengths, centred_start
from jaxdedicom.core.squares.regression import regressed_exactly
from jaxdedicom.data.arguments import choice, number
from jaxdedicom.data.cellwise import cellwise
from jaxdedicom.data.conversion import shape_of
from jaxdedicom.data.messages import UndeterminedWarning
from jaxdedicom.data.storage.base import Storage
from jaxdedicom.data.storage.choice import store
from jaxdedicom.data.table import Table, TableLike, as_table, in_order
from jaxdedicom.data.warn import withheld
from jaxdedicom.fitting.driver import fit_model
from jaxdedicom.fitting.options import Options
from jaxdedicom.fitting.spec import ModelSpec
from jaxdedicom.fitting.types import Constraints, Covariates, Init, Key, Penalty
from jaxdedicom.linalg.small import hashed_uniform
from jaxdedicom.linalg.types import Flag, Scalar
from jaxdedicom.methods import Method
from jaxdedicom.results.fit import Fit


@dataclass(frozen=True)
class RescalSpec(ModelSpec):
    """RESCAL."""

    name: ClassVar[str] = "rescal"
    model: ClassVar[type[Model]] = RescalModel
    reducible: ClassVar[bool] = True
    penalty_chooses_axes: ClassVar[bool] = True
    nonnegative: ClassVar[bool] = True
    rational: ClassVar[tuple[str, ...]] = ("squares", "symmetric", "positive")
    methods: ClassVar[tuple[str, ...]] = ("implicit", "takane", "columnwise", "rowwise")

    @classmethod
    def configured(cls, **options: object) -> tuple[ModelSpec, None]:
        specs = {"free": RescalSpec, "equal": _EqualSpec, "proportional": _ProportionalSpec}
        return specs[choice(options["relations"], "relations", specs)](), None


@dataclass(frozen=True)
class _EqualSpec(RescalSpec):
    """RESCAL with the same relations in all slices."""

    starts_centred: bool = False
    model: ClassVar[type[Model]] = EqualModel
    states_all_freedom: ClassVar[bool] = False
    methods: ClassVar[tuple[str, ...]] = ("implicit", "columnwise", "rowwise")

    def beside_effects(self) -> ModelSpec:
        return replace(self, starts_centred=True)

    def start(self, problem: Problem, A: Array, seed: Array | None) -> Model:
        # A start that nearly spans a constant wastes a dimension on what the effects fit, and seldom recovers.
        if self.starts_centred and seed is not None and self.blank(problem, A).orthonormal(problem):
            A = centred_start(problem, A)
        return super().start(problem, A, seed)

    def n_strengths(self, slices: int) -> int:
        """Return how many strengths the cells decide."""
        return 0

    def doubts_count(self, problem: Problem, term: Model, counts: CellCounts) -> Flag:
        # Only near full rank is the description wrong: A and R then have more parameters than one slice has cells
        # for, and further slices, which repeat the same term, identify no more of them.
        slices, n = problem.table.shape[0], problem.true_sizes.n_objects(term.A)
        kinds = () if problem.predictors is None else problem.glm.kinds
        effects = sum(1 if kind == CONSTANT else n for kind in kinds) - (len(kinds) > 1)
        of_one_slice = counts.identified - (slices - 1) * effects - self.n_strengths(slices)
        return (of_one_slice * slices > counts.informative) | problem.constraint.by_projection


@dataclass(frozen=True)
class _ProportionalSpec(_EqualSpec):
    """RESCAL with relations that differ between slices by a factor."""

    model: ClassVar[type[Model]] = ProportionalModel

    def n_strengths(self, slices: int) -> int:
        return slices - 1

    def adopted(self, model: Model) -> Model:
        return self.new_model(**model.parameters()) if model.slice_strengths else model

    def start(self, problem: Problem, A: Array, seed: Array | None) -> Model:
        model = super().start(problem, A, seed)
        strengths = best_strengths(problem, model.A)
        if seed is not None:
            # At full rank the starts differ in nothing else. A slice without cells must keep its zero.
            draws = hashed_uniform(strengths.shape, strengths.dtype, seed + np.uint32(2))
            strengths += jnp.where((seed < len(self.rational)) | (strengths == 0), 0, draws)
        strengths = model.constraint_on(problem, "strengths").project(strengths)
        return model.replace(strengths=jnp.where((strengths != 0).any(), strengths, 1))


def rescal(
    X: TableLike,
    rank: int,
    *,
    relations: str = "free",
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
    """Fit X_k = A R_k A': one set of loadings, and relations that may differ between the slices.

    The options not listed here are those of `dedicom`.

    Parameters
    ----------
    X : array of shape (k, n, n), list or dict of tables, or Table
        Labelled slices are aligned by label; an object that a slice lacks is missing there.
    relations : {"free", "equal", "proportional"}
        Each slice has an R of its own; or all have the same; or R_k = s_k R. With the last two `fit.R` is that one
        matrix, and `fit.model.strengths` has the s_k, relative to the first slice. At rank n - 1 under a Poisson
        loss they are constant fluidity and UNIDIFF (Xie, 1992).
    weights : array of shape (k, n, n) or (n, n), optional
    method : str or Method
        "auto", "implicit" (RESCAL-ALS), "columnwise", "rowwise", "gradient", or for free relations "takane".

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> fit = jd.rescal({"likes": [[0.0, 1], [0, 0]], "fears": [[0.0, 0], [1, 0]]}, 2)
    >>> fit.R.shape, round(float(fit.predict(1, 0, "fears")), 3)
    ((2, 2, 2), 1.0)
    """
    search = method, init, n_starts, key, tol, max_iter
    options = Options(weights, diagonal, constraint, ridge, *search, loss, effects, covariates, offset, penalty)
    return fit_model(RescalSpec, X, rank, options, relations=relations)


def fit_slice(
    fit: Fit, X: TableLike, *, weights: TableLike | None = None, diagonal: bool = True, ridge: Scalar = 0.0
) -> Array:
    """Return the R of a new table, or of each in a stack, with the A of a `rescal` or `dedicom` fit held fixed.

    A labelled table is aligned to the fit. R is non-negative if the fit is.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> fit = jd.rescal([[[2.0, 0], [0, 0]]], 1)
    >>> round(float(jd.fit_slice(fit, [[5.0, 1], [1, 1]])[0, 0]), 3)
    5.0
    """
    if not (fit.model.is_plain or fit.model.slice_strengths) or len(fit.model.loadings) > 1:
        raise ValueError(f"fit must come from rescal or dedicom, but comes from {fit.fitter}.")
    table = as_table(X)
    if weights is not None and table.labels and (not fit.labels or len(table.labels) == len(fit.labels)):
        weights = Table(cellwise(weights, table, "weights"), table.labels)  # So that they move with their cells.
    table = Table(in_order(table, fit.labels, float("nan"), "X"), fit.labels or table.labels, table.slices)
    if shape_of(table.values)[-1] != fit.A.shape[-2]:
        raise ValueError(f"X must have the fit's {fit.A.shape[-2]} objects, but has shape {shape_of(table.values)}.")
    with withheld(UndeterminedWarning):  # The loadings are given, so no object needs a cell of its own.
        storage = store(table, weights, diagonal)
    on_relations = (fit.constraint or FREE).on_others()
    return _relations(fit.A.astype(storage.dtype), storage, number(ridge, "ridge", storage.dtype), on_relations)


@jax.jit
def _relations(A: Array, storage: Storage, ridge: Array, constraint: FeasibleSet) -> Array:
    problem, unit, _ = scale_problem(storage, ridge, normalise=True)
    shape = (*problem.table.shape[:-2], A.shape[1], A.shape[1])
    model = (RescalModel if len(shape) == 3 else DedicomModel)(A, jnp.zeros(shape, A.dtype))
    slope = jax.grad(lambda R: objective(problem, model.replace(R=R)))
    return unit * constraint.best_relations(slope, regressed_exactly(problem, model).factors()[1])
