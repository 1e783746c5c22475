"""The one loop: history, stopping and status for every method."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdedicom.core.constraint import FeasibleSet
from jaxdedicom.core.feasibility import VIOLATION, largest_violation, violation_limit
from jaxdedicom.core.method import Method, State
from jaxdedicom.core.model import Model
from jaxdedicom.core.objective import criterion
from jaxdedicom.core.problem import Problem
from jaxdedicom.core.status import Status
from jaxdedicom.linalg import loops
from jaxdedicom.linalg.small import eps
from jaxdedicom.linalg.solve import choose
from jaxdedicom.linalg.types import AnyArray, DType, Flag

_RUNNING = -1
_PATIENCE = 30
"""The steps without any gain, besides a fifth of those taken so far, after which a run has stalled."""
_ADRIFT = 10
"""The steps in a row with a drift above one after which a run has run off."""
_SUSPECT = 0.01
"""From this drift on, a small gradient may be the slope of a runaway, which flattens as it goes."""
_PROBATION = 20
"""For how many steps such a drift must stay where it is before the fit counts as converged."""
_STILL = 0.002
"""The share by which a drift may change while it counts as staying where it is."""
_TRUE_FLOOR = 1 / 500
"""A stall above this multiple of the root of the precision has lost digits to terms that cancel."""


class Trend(NamedTuple):
    """What the loop remembers of a run in order to judge it. All are floats, so that they can travel as one array."""

    steps: Array
    lowest: Array  # The least stationarity so far.
    idle: Array  # Steps in a row without any gain.
    drift: Array
    mark: Array  # The drift when it last moved.
    still: Array  # Steps since then.
    beyond: Array  # Steps in a row with a drift above one.

    def followed_by(self, stepped: Array, gained: Array, stationarity: Array, drift: Array) -> "Trend":
        """Return the trend after a step, or after the first evaluation of a run, which is none."""
        step, moved = stepped.astype(drift.dtype), jnp.abs(drift - self.mark) > _STILL * drift
        return Trend(
            steps=self.steps + step,
            lowest=jnp.minimum(self.lowest, stationarity),
            idle=jnp.where((stepped & gained) | (stationarity < self.lowest), 0, self.idle + step),
            drift=drift,
            mark=jnp.where(moved, drift, self.mark),
            still=jnp.where(moved, 0, self.still + step),
            beyond=jnp.where(drift > 1, self.beyond + step, 0),
        )


def fresh_trend(dtype: DType) -> np.ndarray:
    """Return, as one array, the trend of a run that has not begun."""
    return np.array([np.inf if name == "lowest" else 0 for name in Trend._fields], dtype)


class Stopping(NamedTuple):
    """What ends a run."""

    tol: AnyArray
    max_iter: Array | int
    trend: AnyArray  # Of any earlier stages of the same run.
    goes_on: Flag  # Whether another stage follows if this one meets `max_iter`.
    halt: AnyArray | None  # Two flags, which the caller may set while the loop runs.


class Run(NamedTuple):
    """The end of one pass through the loop."""

    model: Model
    objective: Array
    stationarity: Array
    n_iter: Array
    status: Array
    history: Array
    paused: Array  # Whether it only met the limit of a stage.
    trend: Array
    details: dict[str, Array]


class _Progress(NamedTuple):
    status: Array
    n_iter: Array
    state: State
    history: Array
    trend: Trend


def _status(count: Array, state: State, trend: Trend, stopping: Stopping) -> Array:
    """Judge a run after `count` steps of this stage."""
    tol, over = stopping.tol, count >= stopping.max_iter
    if stopping.halt is not None:
        # With an index that changes, XLA cannot read the flag once and for all before the loop.
        over |= stopping.halt[count & 1] != 0
    status = jnp.where(over, Status.MAX_ITER, _RUNNING)
    status = jnp.where(trend.idle > _PATIENCE + trend.steps / 5, Status.STALLED, status)
    suspect = (trend.drift > _SUSPECT) & (tol < 1)
    # At a true minimum the gradient goes on falling while the parameters stay; on a slope one of the two fails.
    cleared = (trend.still >= _PROBATION) & (state.stationarity <= tol / 16)
    status = jnp.where(jnp.where(suspect, cleared, state.stationarity <= tol), Status.CONVERGED, status)
    # Terms that have grown and cancel use up the precision, often before they reach the limit of a runaway.
    above_floor = state.stationarity > _TRUE_FLOOR * eps(state.objective) ** 0.5
    spent = (status == Status.STALLED) & suspect & above_floor
    # A step may pass through a pole of the parameters, so one large value is a verdict only at the end.
    ended = (status != _RUNNING) & ~((status == Status.MAX_ITER) & stopping.goes_on)
    lost = (trend.beyond >= _ADRIFT) | ((trend.drift > 1) & ended)
    return jnp.where(lost | spent | ~jnp.isfinite(state.objective), Status.DEGENERATE, status).astype(jnp.int32)


def run(method: Method, problem: Problem, model: Model, stopping: Stopping, capacity: int) -> Run:
    """Step until the state is stationary, stuck or running off, or until the limit, which may be traced.

    The history has the capacity for that many steps.
    """
    model, drift = loops.varying_like(model, problem), criterion(problem).drift
    early = method.before_init(problem, model)
    first = method.init(problem, model) if early is None else early
    noise = 16 * eps(problem.total) * problem.total

    def judged(old: _Progress, state: State) -> _Progress:
        count, gained = old.n_iter + 1, jnp.abs(state.objective - old.state.objective) > noise
        trend = old.trend.followed_by(count > 0, gained, state.stationarity, drift(state.model))
        status = _status(count, state, trend, stopping)
        if not method.monotone:
            state = choose(jnp.isfinite(state.objective), state, old.state)
        history = lax.dynamic_update_index_in_dim(old.history, state.objective, count, 0)
        return _Progress(status, count, state, history, trend)

    def advance(old: _Progress) -> _Progress:
        return judged(old, method.step(problem, old.state))

    history = jnp.full(capacity + 1, jnp.nan, problem.total.dtype)
    begun = _Progress(jnp.int32(_RUNNING), jnp.int32(-1), first, history, Trend(*jnp.asarray(stopping.trend)))
    begun = judged(begun, first) if early is None else begun
    end = loops.while_loop(lambda progress: progress.status == _RUNNING, advance, begun)
    last, paused = end.state, (end.status == Status.MAX_ITER) & stopping.goes_on
    trend, details = jnp.stack(end.trend), method.report(problem, last)
    ended = Run(
        last.model, last.objective, last.stationarity, end.n_iter, end.status, end.history, paused, trend, details
    )
    may_stray = method.has_user_code or problem.constraint.by_projection
    return _held_to_constraints(problem, ended) if may_stray else ended


def _held_to_constraints(problem: Problem, ended: Run) -> Run:
    """Deny convergence where a user's code has left the constraint, since the gradient can vanish outside it too."""
    constraints = {name: ended.model.constraint_on(problem, name) for name in ended.model.parameters()}
    if all(type(constraint) is FeasibleSet for constraint in constraints.values()):
        return ended
    violation = largest_violation(ended.model, constraints)
    outside = (ended.status == Status.CONVERGED) & (violation > violation_limit(violation))
    status = jnp.where(outside, Status.STALLED, ended.status).astype(jnp.int32)
    return ended._replace(status=status, details=ended.details | {VIOLATION: violation})
