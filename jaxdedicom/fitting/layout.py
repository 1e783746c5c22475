"""How a call's tables enter the programs and its fits leave them: as they are, or padded to share those programs."""

import math
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxdedicom.core.constraint import FeasibleSet
from jaxdedicom.core.description import BIMENSIONS, DIMENSIONS, OBJECTS
from jaxdedicom.core.glm.parameters import COVARIATES
from jaxdedicom.core.levels import Levels, factor_kind
from jaxdedicom.core.model import Model
from jaxdedicom.core.predictors import Predictors
from jaxdedicom.data.storage.base import Storage
from jaxdedicom.data.storage.sparse import Listed
from jaxdedicom.data.storage.whole import Whole
from jaxdedicom.fitting.finish import Finished
from jaxdedicom.fitting.padded import padded_constraint, padded_sizes, takes_padding
from jaxdedicom.fitting.plan import NO_NAMES, Plan, Request
from jaxdedicom.fitting.programs import Counts, sources_program
from jaxdedicom.fitting.spectral import QUICK_STACK
from jaxdedicom.linalg.types import AnyArray, PyTree
from jaxdedicom.methods.auto import Auto
from jaxdedicom.results.fit import Starts
from jaxdedicom.runtime.compiling import Program, is_plain_call
from jaxdedicom.runtime.ownership import is_ours
from jaxdedicom.runtime.padding import (
    COVARIATE_CAPACITIES,
    ITERATION_CAPACITIES,
    START_CAPACITIES,
    capacity_for,
    resized,
)

_MOST_TABLES = 16
_NUMBERS = 2**16
"""A call takes as many padded tables as have this many cells, or steps of history. Every call pays for them all."""
_LEAST_DIVIDED = 2**16
"""Starts x cells x rank below which a padded fit is over before a second core could help."""
_MOST_DIVIDED = 2**20
"""The numbers in a table and its loadings up to which its starts run side by side. XLA spreads the products with a
larger table over the cores by itself, and each range takes its own memory."""


class Layout:
    """One table at its exact size, for which the programs are compiled."""

    def __init__(self, request: Request) -> None:
        self.asked = request
        self.plan, self.inputs, self.controls = replace(request.plan, names=NO_NAMES), request.inputs, request.controls

    def program(self, program: Program) -> Program:
        """Return a program as it is best compiled for these tables."""
        return program.for_table(self.inputs.storage.shape, isinstance(self.inputs.storage, Listed))

    def asked_sizes(self) -> dict[str, int]:
        """Return the length of each axis of the model that was asked for."""
        n, plan = self.asked.inputs.storage.shape[-1], self.asked.plan
        sizes = {OBJECTS: n, DIMENSIONS: plan.rank, BIMENSIONS: plan.rank // 2, COVARIATES: len(plan.names.covariates)}
        return sizes | {factor_kind(i): len(levels) for i, (_, levels) in enumerate(plan.names.factors)}

    def padded_start(self, given: Model | AnyArray | None) -> Any:
        """Return a user's start as the programs take it."""
        return given

    def common_plan(self) -> Plan:
        """Return the plan of the programs that no method touches, which serve all methods."""
        return Plan(self.plan.spec, Auto(), self.plan.rank, "given", 1, 0, self.plan.model_code)

    def numbers(self, tables: int, plan: Plan) -> np.ndarray | None:
        """Return the `Counts` of a call under the plan that was asked for, or under that of its baseline."""
        return None

    def static(self, plan: Plan) -> Plan:
        """Return the plan under which a search is compiled."""
        return plan

    def sources(self) -> tuple[Program, Plan]:
        """Return the program for the sources of the starts, and the plan under which it is compiled."""
        plan = replace(self.plan, max_iter=0)
        return sources_program, plan if self._starts_need_method() else replace(plan, method=Auto(), method_code=None)

    def _starts_need_method(self) -> bool:
        """Tell whether the method completes given loadings, or may take the shortcut of a subspace."""
        if isinstance(self.controls.given, Model):
            return False
        return self.asked.plan.init == "given" or self.inputs.constraints[0].basis() is not None

    def divisible(self) -> bool:
        """Tell whether the starts should run on all cores."""
        storage = self.inputs.storage
        return sum(map(np.size, jax.tree.leaves(storage))) + storage.shape[-1] * self.plan.rank <= _MOST_DIVIDED

    def members(self, batch: PyTree, tables: int) -> PyTree:
        """Return a program's result for the tables of a call."""
        return batch

    def cropped(self, finished: Finished) -> Finished:
        """Return results in the shapes that were asked for."""
        return finished

    def single(self, members: PyTree) -> PyTree:
        """Return the result for the only table of a call."""
        return members


class PaddedLayout(Layout):
    """Some small tables in the standard sizes. Whatever a fit does not use is zeros."""

    def __init__(self, request: Request, sizes: dict[str, int]) -> None:
        self.asked, (plan, inputs, controls) = request, request
        self.sizes = sizes | {COVARIATES: capacity_for(len(plan.names.covariates), COVARIATE_CAPACITIES)}
        starts, iterations = (
            capacity_for(plan.n_starts, START_CAPACITIES),
            capacity_for(plan.max_iter, ITERATION_CAPACITIES),
        )
        self.plan = Plan(plan.spec, plan.method, sizes[DIMENSIONS], "auto", starts, iterations)
        self.shape = (*inputs.storage.shape[:-2], sizes[OBJECTS], sizes[OBJECTS])
        level_capacities = 2 * sizes[OBJECTS], sizes[OBJECTS] ** 2, math.prod(self.shape)
        for i, (_, levels) in enumerate(plan.names.factors):
            self.sizes[factor_kind(i)] = capacity_for(len(levels), level_capacities)
        # Under a loss each table is prepared with its covariates, its offset and its start.
        cells = math.prod(self.shape) * (
            1 if inputs.predictors is None else 2 + self.sizes[COVARIATES] + 3 * len(plan.names.factors)
        )
        self.capacity = int(np.clip(min(_NUMBERS // cells, 4 * _NUMBERS // iterations), 1, _MOST_TABLES))
        assert isinstance(inputs.storage, Whole)
        self.inputs = inputs._replace(
            storage=self.storage(np.asarray(inputs.storage.X)[None], inputs.storage.weights),
            constraints=padded_constraint(inputs.constraints, sizes),
            predictors=inputs.predictors and self._padded_predictors(inputs.predictors),
        )
        self.controls = controls._replace(given=self.padded_start(controls.given))

    def padded_start(self, given: Model | AnyArray | None) -> Any:
        if isinstance(given, Model):
            return given.resized(self.sizes)
        return None if given is None else resized(given, (self.sizes[OBJECTS], self.sizes[DIMENSIONS]))

    def _padded_predictors(self, given: Predictors) -> Predictors:
        """Give every call an offset and some covariates, which are zeros where it has none."""
        n, dtype = self.asked.inputs.storage.shape[-1], self.asked.inputs.storage.dtype
        covariates: Any = np.zeros((self.sizes[COVARIATES], *self.shape), dtype)
        offset: Any = np.zeros(self.shape, dtype)
        if given.covariates is not None:
            covariates[: len(given.covariates), ..., :n, :n] = given.covariates
        if given.offset is not None:
            offset[..., :n, :n] = given.offset
        origins = resized(given.origins, (self.sizes[COVARIATES],))
        factors = {kind: self._padded_factor(factor, self.sizes[kind]) for kind, factor in given.factors.items()}
        return replace(given, covariates=covariates, origins=origins, offset=offset, factors=factors)

    def _padded_factor(self, factor: Levels, size: int) -> Levels:
        return factor._replace(codes=resized(factor.codes, self.shape[-2:]), dropped=resized(factor.dropped, (size,)))

    def storage(self, X: np.ndarray, W: AnyArray | None) -> Storage:
        """Pad a batch of tables. A diagonal that is left out becomes weights, and so needs no program of its own.

        `W` has the weights of each table or of all, or is None for those that were asked for.
        """
        asked, n = self.asked.inputs.storage, X.shape[-1]
        assert isinstance(asked, Whole)
        real, diagonal = np.s_[: len(X), ..., :n, :n], np.arange(n)
        cells, weights = np.zeros((self.capacity, *self.shape), asked.dtype), None
        cells[real] = X
        if not asked.complete:
            weights, W = np.zeros_like(cells), asked.weights if W is None else W
            weights[real] = 1 if W is None else W
        if asked.skip_diagonal:
            (cells if weights is None else weights)[..., diagonal, diagonal] = 0
        return Whole(cells, weights, skew=asked.skew)

    def numbers(self, tables: int, plan: Plan) -> np.ndarray:
        storage = self.asked.inputs.storage
        n, only_diagonal_hidden = storage.shape[-1], not (storage.weighted or storage.complete)
        return Counts.packed(tables, (n, self.asked.plan.rank, n * (n - only_diagonal_hidden)), plan)

    def static(self, plan: Plan) -> Plan:
        return replace(self.plan, method=plan.method)

    def sources(self) -> tuple[Program, Plan]:
        init, method = self.asked.plan.init, self.plan.method if self._starts_need_method() else Auto()
        init = "auto" if init == "random" else init
        # Replicates have a start of their own, and are many enough to repay optimising that.
        program = sources_program if init == "given" else sources_program.hasty
        return program, Plan(self.plan.spec, method, self.plan.rank, init, START_CAPACITIES[0], 0)

    def divisible(self) -> bool:
        plan, storage = self.asked.plan, self.asked.inputs.storage
        return plan.n_starts * math.prod(storage.shape) * plan.rank >= _LEAST_DIVIDED

    def members(self, batch: PyTree, tables: int) -> PyTree:
        return batch[:tables]

    def single(self, members: PyTree) -> PyTree:
        return jax.tree.map(lambda x: x[0], members)

    def cropped(self, finished: Finished) -> Finished:
        (plan, inputs, _), fit = self.asked, finished.fit
        n, baseline = inputs.storage.shape[-1], fit.baseline
        if baseline is not None and inputs.predictors is not None:
            baseline = baseline.resized(
                n, len(plan.names.covariates), [len(levels) for _, levels in plan.names.factors]
            )
            if plan.names == NO_NAMES and inputs.predictors.offset is None:
                baseline = replace(baseline, known=None)
        fit = replace(
            fit,
            model=fit.model.resized(self.asked_sizes()),
            history=fit.history[:, : plan.max_iter + 1],
            starts=Starts(*(x[:, : plan.n_starts] for x in fit.starts)),
            constraint=_cropped_like(fit.constraint, inputs.constraints),
            diagonal=jax.tree.map(lambda fitted: fitted & (not inputs.storage.skip_diagonal), fit.diagonal),
            baseline=baseline,
        )
        return finished._replace(fit=fit, fitted=finished.fitted[..., :n, :n])


def _cropped_like(padded: Any, asked: tuple[FeasibleSet, ...]) -> Any:
    """Crop a batch's `Fit.constraint` to the shapes of the constraints that were asked for."""
    each = padded if isinstance(padded, tuple) else (padded,)
    cropped = tuple(one and one.cropped_like(like) for one, like in zip(each, asked, strict=True))
    return cropped if isinstance(padded, tuple) else cropped[0]


def layout_of(request: Request) -> Layout:
    """Return the padded layout where a call can share its programs, and otherwise the exact one."""
    plan, inputs, controls = request
    shape = inputs.storage.shape
    suitable = (
        isinstance(inputs.storage, Whole)
        and plan.method.ignores_padding
        and takes_padding(inputs.constraints)
        and not inputs.penalties
        and plan.init != "varimax"
        and (len(shape) == 2 or shape[-1] < QUICK_STACK)
        and (inputs.predictors is None or is_ours(type(inputs.predictors.loss)))
        and is_plain_call((inputs, controls))
    )
    # A fit of rank 0 is padded like one with a bimension, in which neither dimension counts.
    sizes = padded_sizes(shape[-1], plan.rank or 2, plan.spec.padded_axes) if suitable else None
    return Layout(request) if sizes is None else PaddedLayout(request, sizes)
