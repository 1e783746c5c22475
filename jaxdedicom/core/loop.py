"""The one loop: history, stopping and status for every method."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdedicom.core.curvature import fitted_squares
from jaxdedicom.core.method import Method, State
from jaxdedicom.core.model import Model, runaway
from jaxdedicom.core.problem import Problem
from jaxdedicom.core.status import Status
from jaxdedicom.linalg import loops
from jaxdedicom.linalg.small import divide, eps
from jaxdedicom.linalg.solve import choose

_RUNNING = -1
_PATIENCE = 30
_ADRIFT = 10
_SUSPECT = 0.01
"""From this drift on, a small gradient may be the slope of a runaway, which flattens as it goes."""
_PROBATION = 20
"""For how many steps such a drift must stay where it is before the fit counts as converged."""


class Run(NamedTuple):
    """The end of one pass through the loop."""

    model: Model
    objective: Array
    stationarity: Array
    n_iter: Array
    status: Array
    history: Array
    details: dict[str, Array]


class _Drift(NamedTuple):
    """How far a run has gone towards running off."""

    now: Array
    mark: Array  # Its value when it last moved.
    still: Array  # Steps since then.
    beyond: Array  # Steps in a row above one.

    def followed_by(self, now: Array) -> "_Drift":
        moved = jnp.abs(now - self.mark) > 0.002 * now
        still, beyond = jnp.where(moved, 0, self.still + 1), jnp.where(now > 1, self.beyond + 1, 0)
        return _Drift(now, jnp.where(moved, now, self.mark), still, beyond)


class _Progress(NamedTuple):
    status: Array
    n_iter: Array
    state: State
    history: Array
    lowest: Array  # The least stationarity so far.
    idle: Array  # Steps in a row without any gain.
    drift: _Drift


def drift(problem: Problem, model: Model) -> Array:
    """Return a number that passes one where the fit has run off. A ridge keeps the holes bounded."""
    measure = model.drift(problem)
    if problem.predictors is not None:
        return jnp.asarray(measure, problem.total.dtype)
    if not problem.complete:
        seen = model.problem_for_factors(problem)
        expected = seen.energy if seen.weight_sums is None else seen.energy / seen.weight_sums.observed
        holes = divide(fitted_squares(*model.real_factors(problem)), runaway(problem.total) * expected)
        measure = jnp.maximum(measure, jnp.where(problem.ridge > 0, 0, holes))
    terms = problem.constraint.cancelling(*model.real_factors(problem))
    if terms is not None:
        natural = jnp.maximum(fitted_squares(*model.real_factors(problem)), problem.energy)
        measure = jnp.maximum(measure, divide(terms.sum(), runaway(problem.total) * natural))
    return jnp.asarray(measure, problem.total.dtype)


def run(method: Method, problem: Problem, model: Model, tol: Array, max_iter: Any, room: int, halt: Any = None) -> Run:
    """Step until the state is stationary, stuck or running off, or until `max_iter`.

    The limit may be traced; the history has `room` for that many steps. The caller may set the two flags in `halt`
    while the loop runs, to end it.
    """
    model = loops.varying_like(model, problem)
    early = method.before_init(problem, model)
    first = method.init(problem, model) if early is None else early
    noise = 16 * eps(problem.total) * problem.total

    def judge(count: Array, state: State, idle: Array, drifted: _Drift) -> Array:
        # With an index that changes, XLA cannot read the flag once and for all before the loop.
        over = count >= max_iter if halt is None else (count >= max_iter) | (halt[count & 1] != 0)
        status = jnp.where(over, Status.MAX_ITER, _RUNNING)
        status = jnp.where(idle > _PATIENCE + count // 5, Status.STALLED, status)
        suspect = (drifted.now > _SUSPECT) & (tol < 1)
        # At a true minimum the gradient goes on falling while the parameters stay; on a slope one of the two fails.
        cleared = (drifted.still >= _PROBATION) & (state.stationarity <= tol / 16)
        status = jnp.where(jnp.where(suspect, cleared, state.stationarity <= tol), Status.CONVERGED, status)
        # Terms that have grown and cancel use up the precision, often before they reach the limit of a runaway.
        spent = (status == Status.STALLED) & suspect & (state.stationarity > eps(noise) ** 0.5 / 500)
        # A step may pass through a pole of the parameters, so one large value is not yet a verdict.
        lost = (drifted.beyond >= _ADRIFT) | ((drifted.beyond > 0) & (status != _RUNNING))
        return jnp.where(lost | spent | ~jnp.isfinite(state.objective), Status.DEGENERATE, status).astype(jnp.int32)

    def advance(old: _Progress) -> _Progress:
        state, count = method.step(problem, old.state), old.n_iter + 1
        moving = (jnp.abs(state.objective - old.state.objective) > noise) | (state.stationarity < old.lowest)
        idle, drifted = jnp.where(moving, 0, old.idle + 1), old.drift.followed_by(drift(problem, state.model))
        status = judge(count, state, idle, drifted)
        if not method.monotone:
            state = choose(jnp.isfinite(state.objective), state, old.state)
        history = lax.dynamic_update_index_in_dim(old.history, state.objective, count, 0)
        return _Progress(status, count, state, history, jnp.minimum(old.lowest, state.stationarity), idle, drifted)

    zero, dtype = jnp.zeros((), jnp.int32), problem.total.dtype
    history, status = jnp.full(room + 1, jnp.nan, dtype), zero + _RUNNING
    drifted = _Drift(zero.astype(dtype), zero.astype(dtype), zero, zero)
    if early is None:
        drifted = drifted.followed_by(drift(problem, first.model))
        status, history = judge(zero, first, zero, drifted), history.at[0].set(first.objective)
    begun = _Progress(status, zero - (early is not None), first, history, first.stationarity, zero, drifted)
    end = loops.while_loop(lambda progress: progress.status == _RUNNING, advance, begun)
    last, details = end.state, method.report(problem, end.state)
    return Run(last.model, last.objective, last.stationarity, end.n_iter, end.status, end.history, details)
