"""The compiled programs of a fit. Each works on one exact table, or on a batch of padded ones.

The search holds the loop. Padded, it serves every size and rank up to its capacity, every start and every limit, the
null fit, folds and replicates. The other programs run once for each fit.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxdedicom.core.description import DIMENSIONS
from jaxdedicom.core.loop import Stopping
from jaxdedicom.core.model import Model
from jaxdedicom.core.predictors import Predictors
from jaxdedicom.core.status import Status
from jaxdedicom.data.storage.base import Storage
from jaxdedicom.fitting.finish import squares_fit
from jaxdedicom.fitting.glm.finish import glm_fit
from jaxdedicom.fitting.glm.prepare import glm_problem
from jaxdedicom.fitting.glm.separation import separated
from jaxdedicom.fitting.glm.starts import glm_draw, glm_sources
from jaxdedicom.fitting.plan import Controls, Effort, Inputs, Plan
from jaxdedicom.fitting.prepare import ScaledProblem, scaled_problem
from jaxdedicom.fitting.ranges import Searched
from jaxdedicom.fitting.search import Asides, Found, StartRange, search
from jaxdedicom.fitting.starts import Draw, StartSources, seed_of, squares_draw, squares_sources
from jaxdedicom.linalg.padding import UNPADDED, TrueSizes
from jaxdedicom.linalg.rows import for_each
from jaxdedicom.linalg.types import AnyArray, PyTree
from jaxdedicom.results.fit import Fit
from jaxdedicom.runtime.compiling import Program


class _Kind(NamedTuple):
    """The parts of a fit in which least squares and the other losses differ."""

    problem: Callable[[Plan, Inputs, TrueSizes], tuple[ScaledProblem, StartSources | None]]
    sources: Callable[..., StartSources]
    draw: Callable[..., Draw]
    fit: Callable[..., tuple[Fit, Array | None]]


_SQUARES = _Kind(lambda *arguments: (scaled_problem(*arguments), None), squares_sources, squares_draw, squares_fit)
_GLM = _Kind(glm_problem, glm_sources, glm_draw, glm_fit)


def _kind(predictors: Predictors | None) -> _Kind:
    return _SQUARES if predictors is None else _GLM


class Counts(NamedTuple):
    """The whole numbers of one call. They travel as one array, since each argument takes ten microseconds."""

    tables: Array | None  # None for one table that is not padded.
    true_sizes: TrueSizes
    effort: Effort

    @staticmethod
    def packed(tables: int, sizes: tuple[int, int, int], plan: Plan) -> np.ndarray:
        """Return the array for some padded tables of these true sizes, under the plan that was asked for."""
        return np.array([tables, *sizes, *Effort.of(plan)], np.int32)

    @classmethod
    def of(cls, plan: Plan, numbers: Array | None) -> "Counts":
        """Read that array. Without one nothing is padded, and the plan says all."""
        if numbers is None:
            return cls(None, UNPADDED, Effort.of(plan))
        tables, objects, dimensions, cells, n_starts, n_rational, varies, from_given, max_iter = numbers
        true_sizes = TrueSizes(objects, dimensions if DIMENSIONS in plan.spec.padded_axes else None, cells)
        effort = Effort(n_starts.astype(np.uint32), n_rational.astype(np.uint32), varies > 0, from_given > 0, max_iter)
        return cls(tables, true_sizes, effort)


class Prepared(NamedTuple):
    """The results of `prepare_program`, as they are or as `Rows`."""

    scaled: PyTree
    baseline_sources: PyTree  # None for plain least squares.


@Program
def prepare_program(plan: Plan, numbers: Array | None, inputs: Inputs) -> Prepared:
    """Scale and validate each table."""
    counts = Counts.of(plan, numbers)

    def one(storage: Storage) -> tuple[ScaledProblem, StartSources | None]:
        return _kind(inputs.predictors).problem(plan, inputs._replace(storage=storage), counts.true_sizes)

    return Prepared(*for_each(one, counts.tables, inputs.storage))


@Program
def sources_program(plan: Plan, numbers: Array | None, scaled: PyTree, baseline: PyTree, given: PyTree) -> PyTree:
    """Work out what each table's starts are made from. `baseline` is a `Found`, or else the baseline's own sources."""
    counts = Counts.of(plan, numbers)

    def one(scaled: ScaledProblem, baseline: Found | StartSources | None) -> tuple[StartSources]:
        around: Model | None = baseline.best.model if isinstance(baseline, Found) else baseline and baseline.given
        return (_kind(scaled.original.predictors).sources(plan, scaled, counts.effort, given, around),)

    return for_each(one, counts.tables, scaled, baseline)[0]


@Program
def search_program(
    plan: Plan,
    numbers: Array | None,
    scaled: PyTree,
    sources: PyTree,
    controls: Controls,
    parts: AnyArray | None,
    starts: StartRange | None,
) -> Searched:
    """Run a range of each table's starts, or all of them. `parts` says what of η is fitted besides the effects."""
    counts = Counts.of(plan, numbers)
    stopping = Stopping(controls.tol, counts.effort.max_iter, controls.trend, controls.goes_on, starts and starts.halt)

    def one(scaled: ScaledProblem, sources: StartSources) -> tuple[Found, Asides]:
        problem = scaled.searched
        if parts is not None:
            problem = replace(problem, predictors=problem.glm.limited_to(parts))
        searched = sources.reduced or problem
        draw = _kind(problem.predictors).draw(plan, searched, sources, counts.effort, seed_of(controls.key))
        return search(plan, problem, sources, draw, counts.effort, stopping, starts)

    return Searched(*for_each(one, counts.tables, scaled, sources))


class Finished(NamedTuple):
    """What `finish_program` gives for a table."""

    fit: Fit
    fitted: Any  # The reconstruction of a padded table, by which folds are scored.
    near_bound: Array | None  # Whether the fit should be tested for separation.


@Program
def finish_program(
    plan: Plan, numbers: Array | None, scaled: PyTree, found: PyTree, null: PyTree, predictors: Predictors | None
) -> PyTree:
    """Turn what was found for each table into a `Finished` fit."""
    counts = Counts.of(plan, numbers)

    def one(scaled: ScaledProblem, found: Found, null: Found | None) -> tuple[Finished]:
        fit, near_bound = _kind(predictors).fit(plan.spec, scaled, found, null, predictors)
        if near_bound is not None:
            near_bound &= (fit.status != Status.DEGENERATE) & scaled.valid & ~found.best.paused
        return (Finished(fit, None if counts.tables is None else fit.reconstruct(), near_bound),)

    return for_each(one, counts.tables, scaled, found, null)[0]


@Program
def separation_program(plan: Plan, numbers: Array | None, scaled: PyTree, found: PyTree) -> PyTree:
    """Tell for each table whether its likelihood has its maximum at infinity."""

    def one(scaled: ScaledProblem, found: Any) -> tuple[Array]:
        return (separated(scaled.searched, found.best.model),)

    return for_each(one, Counts.of(plan, numbers).tables, scaled, found)[0]
