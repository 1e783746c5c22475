"""The one loop: history, stopping and status for every method."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdedicom.core.curvature import fitted_squares
from jaxdedicom.core.method import Method, State
from jaxdedicom.core.model import Model, runaway
from jaxdedicom.core.problem import Problem
from jaxdedicom.core.status import Status
from jaxdedicom.linalg.small import divide, eps
from jaxdedicom.linalg.solve import choose

_RUNNING = -1
_PATIENCE = 30
_ADRIFT = 10


class Run(NamedTuple):
    """The end of one pass through the loop."""

    model: Model
    objective: Array
    stationarity: Array
    n_iter: Array
    status: Array
    history: Array
    details: dict[str, Array]
    drift: Array


class _Progress(NamedTuple):
    status: Array
    n_iter: Array
    state: State
    history: Array
    lowest: Array  # The least stationarity so far.
    idle: Array  # Steps in a row without any gain.
    adrift: Array  # Steps in a row with a drift above one.
    drift: Array


def drift(problem: Problem, model: Model) -> Array:
    """Return a number that passes one where the fit has run off. A ridge keeps the holes bounded."""
    measure = model.drift(problem)
    if not problem.complete:
        seen = model.problem_for_factors(problem)
        expected = seen.energy if seen.tally is None else seen.energy / seen.tally.observed
        holes = divide(fitted_squares(*model.real_factors(problem)), runaway(problem.total) * expected)
        measure = jnp.maximum(measure, jnp.where(problem.ridge > 0, 0, holes))
    terms = problem.constraint.cancelling(*model.real_factors(problem))
    if terms is not None:
        natural = jnp.maximum(fitted_squares(*model.real_factors(problem)), problem.energy)
        measure = jnp.maximum(measure, divide(terms.sum(), runaway(problem.total) * natural))
    return jnp.asarray(measure, problem.total.dtype)


def run(method: Method, problem: Problem, model: Model, tol: Array, max_iter: Any, room: int) -> Run:
    """Step until the state is stationary, stuck or running off, or until `max_iter`.

    The limit may be traced; the history has `room` for that many steps.
    """
    early = method.before_init(problem, model)
    first = method.init(problem, model) if early is None else early
    noise = 16 * eps(problem.total) * problem.total

    def judge(count: Array, state: State, idle: Array, adrift: Array) -> Array:
        status = jnp.where(count >= max_iter, Status.MAX_ITER, _RUNNING)
        status = jnp.where(idle > _PATIENCE + count // 5, Status.STALLED, status)
        status = jnp.where(state.stationarity <= tol, Status.CONVERGED, status)
        # A step may pass through a pole of the parameters, so one large value is not yet a verdict.
        lost = (adrift >= _ADRIFT) | ((adrift > 0) & (status != _RUNNING)) | ~jnp.isfinite(state.objective)
        return jnp.where(lost, Status.DEGENERATE, status).astype(jnp.int32)

    def advance(old: _Progress) -> _Progress:
        state, count = method.step(problem, old.state), old.n_iter + 1
        moving = (jnp.abs(state.objective - old.state.objective) > noise) | (state.stationarity < old.lowest)
        idle, measure = jnp.where(moving, 0, old.idle + 1), drift(problem, state.model)
        adrift = jnp.where(measure > 1, old.adrift + 1, 0)
        status = judge(count, state, idle, adrift)
        if not method.monotone:
            state = choose(jnp.isfinite(state.objective), state, old.state)
        history = lax.dynamic_update_index_in_dim(old.history, state.objective, count, 0)
        return _Progress(
            status, count, state, history, jnp.minimum(old.lowest, state.stationarity), idle, adrift, measure
        )

    zero, dtype = jnp.zeros((), jnp.int32), problem.total.dtype
    history, status, measure = jnp.full(room + 1, jnp.nan, dtype), zero + _RUNNING, jnp.zeros((), dtype)
    if early is None:
        measure = drift(problem, first.model)
        status, history = judge(zero, first, zero, measure > 1), history.at[0].set(first.objective)
    count, adrift = zero - (early is not None), (measure > 1).astype(jnp.int32)
    begun = _Progress(status, count, first, history, first.stationarity, zero, adrift, measure)
    end = lax.while_loop(lambda progress: progress.status == _RUNNING, advance, begun)
    last, details = end.state, method.report(problem, end.state)
    return Run(last.model, last.objective, last.stationarity, end.n_iter, end.status, end.history, details, end.drift)
