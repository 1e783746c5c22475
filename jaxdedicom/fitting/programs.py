"""The compiled programs of a fit. Each works on one exact table, or on a batch of padded ones.

The search holds the loop. Padded, it serves every size and rank up to its capacity, every start and every limit, the
null fit, folds and replicates. The other programs run once for each fit.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdedicom.core.counting import CellCounts
from jaxdedicom.core.description import DIMENSIONS
from jaxdedicom.core.loop import Run, Stopping
from jaxdedicom.core.model import Model
from jaxdedicom.core.predictors import Predictors
from jaxdedicom.core.status import Status
from jaxdedicom.data.storage.base import Storage
from jaxdedicom.fitting.finish import Finished, squares_fit, with_counts
from jaxdedicom.fitting.glm.finish import glm_fit
from jaxdedicom.fitting.glm.prepare import glm_problem
from jaxdedicom.fitting.glm.separation import Separation, separation, without_separated
from jaxdedicom.fitting.glm.starts import glm_draw, glm_sources
from jaxdedicom.fitting.plan import Controls, Effort, Inputs, Plan
from jaxdedicom.fitting.prepare import ScaledProblem, scaled_problem
from jaxdedicom.fitting.ranges import Searched
from jaxdedicom.fitting.recount import can_recount, recounted
from jaxdedicom.fitting.search import Asides, StartRange, search
from jaxdedicom.fitting.starts import Draw, StartSources, seed_of, squares_draw, squares_sources
from jaxdedicom.linalg.padding import UNPADDED, TrueSizes
from jaxdedicom.linalg.rows import for_each
from jaxdedicom.linalg.types import AnyArray, PyTree
from jaxdedicom.runtime.compiling import Program


class _Kind(NamedTuple):
    """The parts of a fit in which least squares and the other losses differ."""

    problem: Callable[[Plan, Inputs, TrueSizes], tuple[ScaledProblem, StartSources | None]]
    sources: Callable[..., StartSources]
    draw: Callable[..., Draw]
    fit: Callable[..., Finished]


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
    """Work out what each table's starts are made from. `baseline` is a `Run`, or else the baseline's own sources."""
    counts = Counts.of(plan, numbers)

    def one(scaled: ScaledProblem, baseline: Run | StartSources | None) -> tuple[StartSources]:
        around: Model | None = baseline.model if isinstance(baseline, Run) else baseline and baseline.given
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

    def one(scaled: ScaledProblem, sources: StartSources) -> tuple[Run, Asides]:
        problem = scaled.searched
        if parts is not None:
            problem = replace(problem, predictors=problem.glm.limited_to(parts))
        searched = sources.reduced or problem
        draw = _kind(problem.predictors).draw(plan, searched, sources, counts.effort, seed_of(controls.key))
        method = plan.method.with_numbers(controls.of_method, scaled.scale)
        found, asides = search(replace(plan, method=method), problem, sources, draw, counts.effort, stopping, starts)
        return found, asides.as_reported(scaled)

    return Searched(*for_each(one, counts.tables, scaled, sources))


@Program
def finish_program(
    plan: Plan, numbers: Array | None, scaled: PyTree, found: PyTree, null: PyTree, predictors: Predictors | None
) -> PyTree:
    """Turn what was found for each table into a `Finished` fit."""
    counts = Counts.of(plan, numbers)

    def one(scaled: ScaledProblem, found: Run, null: Run | None) -> tuple[Finished]:
        finished = _kind(predictors).fit(plan.spec, scaled, found, null, predictors)
        fit, near_bound = with_counts(finished.fit, finished.counts), finished.near_bound
        if near_bound is not None:
            near_bound &= (fit.status != Status.DEGENERATE) & scaled.valid & ~found.paused
        cell_counts = finished.counts._replace(doubtful=finished.counts.doubtful & scaled.valid)
        return (Finished(fit, cell_counts, near_bound, None if counts.tables is None else fit.reconstruct()),)

    return for_each(one, counts.tables, scaled, found, null)[0]


@Program
def separation_program(plan: Plan, numbers: Array | None, scaled: PyTree, found: PyTree, finished: PyTree) -> PyTree:
    """Tell for each table whether its likelihood has its maximum at infinity."""

    def one(scaled: ScaledProblem, found: Any, finished: Any) -> tuple[Separation]:
        problem = scaled.searched
        with_cells = can_recount(plan, problem.table.shape, problem.predictors)
        return (separation(problem, found.model, finished.near_bound, with_cells),)

    return for_each(one, Counts.of(plan, numbers).tables, scaled, found, finished)[0]


@Program
def recount_program(plan: Plan, numbers: Array | None, scaled: PyTree, finished: PyTree, separated: PyTree) -> PyTree:
    """Return each table's `CellCounts`, from the Jacobian itself where the model's description may be wrong."""

    def one(scaled: ScaledProblem, finished: Finished, separated: Separation | None) -> tuple[CellCounts]:
        counts = finished.counts if separated is None else without_separated(finished.counts, separated)
        ranks = recounted(plan, scaled.original, counts.doubtful, separated and separated.cells)
        parameters = jnp.where(counts.doubtful, ranks[0], counts.parameters)
        identified = jnp.where(counts.doubtful, ranks[-1], counts.identified)
        return (counts._replace(parameters=parameters, identified=identified),)

    return for_each(one, Counts.of(plan, numbers).tables, scaled, finished, separated)[0]
