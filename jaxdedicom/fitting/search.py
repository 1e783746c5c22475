"""The second step of a fit: run the loop from each start in turn, and keep the best run."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdedicom.core.loop import Run, Stopping, run
from jaxdedicom.core.model import Model
from jaxdedicom.core.objective import criterion
from jaxdedicom.core.problem import Problem
from jaxdedicom.core.status import Status
from jaxdedicom.fitting.plan import Effort, Plan
from jaxdedicom.fitting.prepare import ScaledProblem
from jaxdedicom.fitting.starts import Draw, StartSources
from jaxdedicom.linalg import loops
from jaxdedicom.linalg.small import eps, mm
from jaxdedicom.linalg.solve import choose
from jaxdedicom.linalg.types import AnyArray
from jaxdedicom.results.fit import Starts


class BestSoFar(NamedTuple):
    """What later starts need to know of the best run so far."""

    A: AnyArray
    objective: AnyArray
    counts: AnyArray  # Its status, its iterations, and which start it was.


class StartRange(NamedTuple):
    """Some consecutive starts."""

    bounds: AnyArray  # The first, and the one after the last.
    best: BestSoFar
    halt: np.ndarray  # See `Stopping`.


class Asides(NamedTuple):
    """What the finish has no use for, so that one finish serves every method, number of starts and limit."""

    details: dict[str, Array]
    history: Array
    starts: Starts
    best: BestSoFar | None  # After a range of several starts.

    def as_reported(self, scaled: ScaledProblem) -> "Asides":
        """Return the history and the starts in the units of the data."""
        history, objective = (scaled.in_units(x, scaled.scale) for x in (self.history, self.starts.objective))
        starts = self.starts._replace(objective=objective, status=scaled.coded(self.starts.status))
        return self._replace(history=history, starts=starts)


def _is_better(problem: Problem, new: Run, best: Run) -> Array:
    precision = eps(problem.total)
    margin = precision**0.75 * problem.total
    if problem.table.gives_columns:  # The objectives of close fits then keep their digits.
        margin = jnp.minimum(
            margin, precision**0.5 * jnp.abs(best.objective) + max(64 * precision**2, 1e-15) * problem.total
        )
    margin = jnp.where(jnp.isfinite(margin), margin, 0)

    def score(run: Run) -> Array:
        # Between equal fits a closed form wins, then a converged run, then one known to run off, then the earlier.
        bonus = (run.status == Status.CONVERGED) * (4 * margin + 2 * margin * (run.n_iter == 0))
        bonus += 2 * margin * (run.status == Status.DEGENERATE)
        return jnp.where(jnp.isfinite(run.objective), run.objective - bonus, jnp.inf)

    return score(new) < score(best) - margin


def _start(sources: StartSources, effort: Effort, draw: Draw, i: Array, best: Array) -> Model:
    if effort.from_given is True:
        assert sources.given is not None
        return sources.given
    if effort.from_given is False:
        return draw(i, best)
    return loops.cond(effort.from_given, lambda: sources.given, partial(draw, i, best))


def _multistart(
    plan: Plan, problem: Problem, start: Draw, n_starts: int, stopping: Stopping, starts: StartRange | None
) -> tuple[Run, Starts, BestSoFar | None]:
    """Run a range of the starts, or all of them. The plan gives the capacity of the records."""

    @jax.jit  # Traced once, for its shapes and for the loop.
    def attempt(i: Array, best: Array) -> tuple[Run, Starts]:
        new = run(plan.method, problem, start(i, best), stopping, plan.max_iter)
        new = new._replace(objective=criterion(problem).precise_objective(new.model, new.objective))
        return new, Starts(new.objective, new.status, new.n_iter)

    def improve(i: Array, carry: tuple[Run, Array, Starts]) -> tuple[Run, Array, Starts]:
        best, winner, records = carry
        new, record = attempt(i, best.model.A)
        records = jax.tree.map(lambda all_starts, x: all_starts.at[i].set(x), records, record)
        return *choose((i == 0) | _is_better(problem, new, best), (new, i), (best, winner)), records

    first, n = jnp.zeros((), np.uint32), problem.table.shape[-1]
    no_loadings = jnp.zeros((n, plan.rank), problem.total.dtype)
    if plan.n_starts == 1:
        best, record = attempt(first, no_loadings)
        return best, Starts(*(x[None] for x in record)), None
    best, record = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, first, no_loadings))
    records = Starts(*(jnp.zeros(plan.n_starts, x.dtype) for x in record))
    if starts is None:
        best, _, records = loops.fori_loop(first, np.uint32(n_starts), improve, (best, first, records))
        return best, records, None
    # A reduced problem has fewer rows than the range has for the best loadings.
    A, objective, (status, n_iter, winner) = starts.best
    best = best._replace(model=best.model.replace(A=A[:n]), objective=objective, status=status, n_iter=n_iter)
    lower, upper = starts.bounds
    best, winner, records = loops.fori_loop(lower, upper, improve, (best, winner.astype(np.uint32), records))
    counts = jnp.stack([best.status, best.n_iter, winner.astype(np.int32)])
    return best, records, BestSoFar(jnp.pad(best.model.A, ((0, len(A) - n), (0, 0))), best.objective, counts)


def search(
    plan: Plan,
    problem: Problem,
    sources: StartSources,
    draw: Draw,
    effort: Effort,
    stopping: Stopping,
    starts: StartRange | None,
) -> tuple[Run, Asides]:
    """Find the best run on a problem from a range of its starts, or from all of them."""
    start = partial(_start, sources, effort, draw)
    best, records, so_far = _multistart(plan, sources.reduced or problem, start, effort.n_starts, stopping, starts)
    if sources.reduced is not None and (G := problem.constraint.basis()) is not None:
        model = best.model.replace(A=mm(G, best.model.A))
        best = best._replace(model=model, objective=criterion(problem).precise_objective(model, best.objective))
    return best._replace(details={}, history=best.history[:0]), Asides(best.details, best.history, records, so_far)
