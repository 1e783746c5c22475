"""The one way through a fit: prepare, search, finish.

A plain call compiles each program by itself, so that the searches share one and only they repeat. Under a trace the
same calls become parts of one program.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import NamedTuple

import jax
import numpy as np
from jax import lax

from jaxdedicom.core.counting import CellCounts
from jaxdedicom.core.glm.parameters import GlmParameters
from jaxdedicom.core.predictors import BASELINE_FIT, NULL_FIT, WHOLE_FIT
from jaxdedicom.core.status import Status
from jaxdedicom.data.storage.base import Storage
from jaxdedicom.data.tracing import array_module
from jaxdedicom.fitting.finish import Finished, with_counts
from jaxdedicom.fitting.glm.separation import Separation, without_separated
from jaxdedicom.fitting.layout import Layout, PaddedLayout, layout_of
from jaxdedicom.fitting.plan import NO_NAMES, Controls, Inputs, Names, Plan, Request
from jaxdedicom.fitting.programs import (
    Prepared,
    finish_program,
    prepare_program,
    recount_program,
    search_program,
    separation_program,
)
from jaxdedicom.fitting.ranges import Searched, all_starts, halting, new_halt, search_in_ranges
from jaxdedicom.fitting.recount import can_recount
from jaxdedicom.fitting.search import StartRange
from jaxdedicom.linalg.batching import one_by_one
from jaxdedicom.linalg.rows import first_member
from jaxdedicom.linalg.types import AnyArray, PyTree
from jaxdedicom.methods.auto import Auto
from jaxdedicom.results.fit import Fit
from jaxdedicom.runtime.compiling import Program, is_plain_call
from jaxdedicom.runtime.executable import Executable
from jaxdedicom.runtime.threads import on_all_cores, usable_cores


class Outcome(NamedTuple):
    """A fit, with what a later stage needs to go on judging its run."""

    fit: Fit
    trend: AnyArray


class _Route:
    """The calls that fit the tables of one layout, as parts of a program that is being traced."""

    def __init__(self, layout: Layout, tables: int = 1) -> None:
        self.layout, self.tables = layout, tables
        self.numbers = layout.numbers(tables, layout.asked.plan)
        self.common = layout.common_plan()

    def call(self, step: str, program: Program, plan: Plan, *arguments: PyTree) -> PyTree:
        """Take one step of the fit."""
        return program.inlined(plan, *arguments)

    def starts(self, plan: Plan) -> StartRange | None:
        """Return the range of all the starts of a search, unless it runs them in one piece."""
        return None

    def all_ranges(self, search: Callable[[StartRange | None], Searched], whole: StartRange | None) -> Searched:
        """Run all the starts of the main search."""
        return search(whole)

    def prepare(self, storage: Storage) -> Prepared:
        inputs = self.layout.inputs._replace(storage=storage)
        return self.call("prepare", prepare_program, self.common, self.numbers, inputs)

    def _baseline(self, prepared: Prepared, controls: Controls, parts: np.ndarray) -> PyTree:
        """Fit the effects, or those and the covariates, by the default method."""
        layout, plan = self.layout, replace(self.common, rank=0, max_iter=Auto.max_iter)
        arguments = layout.numbers(self.tables, plan), *prepared, controls.by_default(), parts, self.starts(plan)
        return self.call("baseline", search_program, layout.static(plan), *arguments).found

    def search(self, prepared: Prepared, controls: Controls) -> tuple[Searched, PyTree]:
        """Return the search from all the starts, and under a loss what the null fit found."""
        layout, plan, predictors = self.layout, self.layout.asked.plan, self.layout.inputs.predictors
        null, baseline = None, prepared.baseline_sources
        if predictors is not None and predictors.has_null_fit:
            null = baseline = self._baseline(prepared, controls, NULL_FIT)
        if plan.names != NO_NAMES and plan.rank and not isinstance(controls.given, GlmParameters):
            baseline = self._baseline(prepared, controls, BASELINE_FIT)
        sources = prepared.baseline_sources
        if plan.rank or controls.given is not None:
            arguments = self.numbers, prepared.scaled, baseline, controls.given
            sources = self.call("sources", *layout.sources(), *arguments)
        steering = controls._replace(given=None), None if predictors is None else WHOLE_FIT
        search = partial(
            self.call, "search", search_program, layout.plan, self.numbers, prepared.scaled, sources, *steering
        )
        return self.all_ranges(search, self.starts(plan)), null

    def finish(self, prepared: Prepared, searched: Searched, null: PyTree) -> PyTree:
        arguments = self.numbers, prepared.scaled, searched.found, null, self.layout.inputs.predictors
        return self.call("finish", finish_program, self.common, *arguments)

    def _members(self, batch: PyTree) -> PyTree:
        return self.layout.members(batch, self.tables)

    def _may_need_recount(self) -> bool:
        """Tell whether the shapes and the model leave room for doubt about the number of parameters."""
        inputs = self.layout.inputs
        in_doubt = inputs.storage.weighted or not self.common.spec.is_counted_by_description(inputs.constraints[0])
        return in_doubt and can_recount(self.common, inputs.storage.shape, inputs.predictors)

    def completed(self, prepared: Prepared, searched: Searched, batch: PyTree, recount: bool = True) -> Finished:
        """Add to the finished fits what the program leaves out, and crop them.

        The two closer looks take as long to compile as the search, so a plain call takes them only for a fit in need.
        """
        finished, first = self._members(batch), (self.common, self.numbers, prepared.scaled)
        fit, counts, separated = finished.fit, finished.counts, None
        if finished.near_bound is not None and _may_hold(finished.near_bound):
            separated = self.call("separation", separation_program, *first, searched.found, batch)
            fit, counts = _as_separated(fit, counts, self._members(separated))
        if recount and self._may_need_recount() and _may_hold(counts.doubtful):
            counts = self._members(self.call("recount", recount_program, *first, batch, separated))
        xp = array_module(fit)
        ridge = xp.broadcast_to(xp.asarray(self.layout.inputs.ridge), fit.status.shape)
        fit = fit if counts is finished.counts else with_counts(fit, counts)
        details, history, starts, _ = self._members(searched.asides)
        fit = replace(fit, details=fit.details | details, history=history, starts=starts, ridge=ridge)
        return self.layout.cropped(finished._replace(fit=fit))


def _may_hold(flags: AnyArray) -> bool:
    """Tell whether any flag is set, or may be for all that can be seen of it."""
    return array_module(flags) is not np or bool(np.asarray(flags).any())


def _as_separated(fit: Fit, counts: CellCounts, separation: Separation) -> tuple[Fit, CellCounts]:
    """Return the fits and their counts with what the test for separation found."""
    xp = array_module((fit, separation))
    counts, separation = jax.tree.map(xp.asarray, (counts, separation))
    status = xp.where(separation.found, Status.DEGENERATE, xp.asarray(fit.status)).astype(np.int32)
    baseline = fit.baseline and replace(fit.baseline, separating=separation.covariates)
    return replace(fit, status=status, baseline=baseline), without_separated(counts, separation)


@Program
def traced_fit(key: tuple[Plan, bool], inputs: Inputs, controls: Controls) -> Outcome:
    """Fit one exact table in one program. The key is the plan, and whether it has any covariate or factor."""
    plan = replace(key[0], names=Names(("any",)) if key[1] else NO_NAMES)
    route = _Route(Layout(Request(plan, inputs, controls)))
    prepared = route.prepare(inputs.storage)
    # The finish gives the result its derivatives, so the loops need none.
    searched, null = one_by_one(route.search)(*lax.stop_gradient((prepared, controls)))
    finished = route.completed(prepared, searched, route.finish(prepared, searched, null))
    return Outcome(finished.fit, searched.found.trend)


class _PlainRoute(_Route):
    """The same calls outside every trace, where each program has been compiled by itself."""

    def __init__(self, layout: Layout, tables: int, executables: dict[str, Executable], halt: np.ndarray) -> None:
        super().__init__(layout, tables)
        self.executables, self.halt = executables, halt

    def executable(self, step: str, program: Program, plan: Plan, *arguments: PyTree) -> Executable:
        if step not in self.executables:
            self.executables[step] = self.layout.program(program).begin(plan, *arguments)
        return self.executables[step]

    def call(self, step: str, program: Program, plan: Plan, *arguments: PyTree) -> PyTree:
        return self.executable(step, program, plan, *arguments)(*arguments)

    def starts(self, plan: Plan) -> StartRange:
        storage, static = self.layout.inputs.storage, self.layout.static(plan)
        rows = storage.shape[-1] if static.n_starts > 1 else 0
        return all_starts(plan.n_starts, (rows, static.rank), storage.dtype, self.halt)

    def through(self, storage: Storage) -> tuple[Prepared, Searched, PyTree]:
        """Take all the steps."""
        prepared = self.prepare(storage)
        searched, null = self.search(prepared, self.layout.controls)
        return prepared, searched, self.finish(prepared, searched, null)


class _Rehearsal(_PlainRoute):
    """The same calls with shapes for arrays, which only begin the compiling. The programs then compile side by side."""

    def call(self, step: str, program: Program, plan: Plan, *arguments: PyTree) -> PyTree:
        return self.executable(step, program, plan, *arguments).results


class _OnAllCores(_PlainRoute):
    """The same calls for one table, whose starts are shared out."""

    def all_ranges(self, search: Callable[[StartRange | None], Searched], whole: StartRange | None) -> Searched:
        assert whole is not None
        self.executables["search"].wait()  # The first range is timed.
        return search_in_ranges(search, whole)


class PlainFit:
    """A plain call. Making it begins any compiling, and fitting waits for that."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.executables: dict[str, Executable] = {}
        _Rehearsal(layout, 1, self.executables, new_halt()).through(layout.inputs.storage)

    def fit_one(self) -> Outcome:
        """Fit the table that was asked for."""
        layout, halt = self.layout, new_halt()
        route = (_OnAllCores if layout.divisible() else _PlainRoute)(layout, 1, self.executables, halt)
        with halting(halt):
            prepared, searched, finished = jax.block_until_ready(route.through(layout.inputs.storage))
        fit = layout.single(route.completed(prepared, searched, finished).fit)
        return Outcome(_on_the_device(fit), first_member(searched.found).trend)

    def fit_many(self, X: np.ndarray, W: np.ndarray | None) -> tuple[Fit, Iterable[np.ndarray]]:
        """Fit a batch of tables like the padded one on all cores; return the fits and the fitted tables, in NumPy.

        `W` has the weights of each table, those of all, or is None for those that were asked for. Nothing reads the
        `df` of folds and replicates, so it is left as the model's description counts it.
        """
        layout, halt = self.layout, new_halt()
        assert isinstance(layout, PaddedLayout)
        step = min(layout.capacity, -(-len(X) // usable_cores()))

        def some(first: int) -> Finished:
            tables = X[first : first + step]
            weights = W[first : first + step] if W is not None and W.ndim == X.ndim else W
            route = _PlainRoute(layout, len(tables), self.executables, halt)
            return route.completed(*route.through(layout.storage(tables, weights)), recount=False)

        for executable in self.executables.values():
            executable.wait()
        with halting(halt):
            parts = list(on_all_cores(some, range(0, len(X), step)))
        fits = jax.tree.map(lambda *arrays: np.concatenate(arrays), *(part.fit for part in parts))
        return fits, chain.from_iterable(part.fitted for part in parts)


def _on_the_device(fit: Fit) -> Fit:
    """Return a fit whose arrays are all JAX's, as those of a traced one are."""
    leaves, structure = jax.tree.flatten(fit)
    on_host = [i for i, x in enumerate(leaves) if not isinstance(x, jax.Array)]
    for i, x in zip(on_host, jax.device_put([leaves[i] for i in on_host]), strict=True):
        leaves[i] = x
    return jax.tree.unflatten(structure, leaves)


def prepared_problem(layout: Layout) -> PyTree:
    """Take only the first step of a plain call, for those who work on the problem of a finished fit."""
    numbers = layout.numbers(1, layout.asked.plan)
    return layout.program(prepare_program)(layout.common_plan(), numbers, layout.inputs).scaled


def begin_fit(request: Request) -> Callable[[], Outcome]:
    """Begin any compiling that a fit needs, and return the function that waits for it and fits."""
    plan, inputs, controls = request
    if is_plain_call((inputs, controls)):
        return PlainFit(layout_of(request)).fit_one
    key = replace(plan, names=NO_NAMES), plan.names != NO_NAMES
    return partial(traced_fit, key, inputs, controls)
