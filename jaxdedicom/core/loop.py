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
    return jnp.asarray(measure)


def run(method: Method, problem: Problem, model: Model, tol: Array, max_iter: Any, room: int) -> Run:
    """Step until the state is stationary, stuck or running off, or until `max_iter`.

    The limit may be traced; the history has `room` for that many steps.
    """
    early = method.before_init(problem, model)
    first, begin = (method.init(problem, model), 0) if early is None else (early, -1)
    noise = 16 * eps(problem.total) * problem.total

    def judge(count: Array, state: State, idle: Array, adrift: Array) -> Array:
        status = jnp.where(count >= max_iter, Status.MAX_ITER, _RUNNING)
        status = jnp.where(idle > _PATIENCE + count // 5, Status.STALLED, status)
        status = jnp.where(state.stationarity <= tol, Status.CONVERGED, status)
        # A step may pass through a pole of the parameters, so one large value is not yet a verdict.
        lost = (adrift >= _ADRIFT) | ((adrift > 0) & (status != _RUNNING)) | ~jnp.isfinite(state.objective)
        return jnp.where(lost, Status.DEGENERATE, status).astype(jnp.int32)

    def advance(carry: tuple) -> tuple:
        _, count, old, history, lowest, idle, adrift = carry
        new = method.step(problem, old)
        moving = (jnp.abs(new.objective - old.objective) > noise) | (new.stationarity < lowest)
        idle = jnp.where(moving, 0, idle + 1)
        adrift = jnp.where(drift(problem, new.model) > 1, adrift + 1, 0)
        status = judge(count + 1, new, idle, adrift)
        if not method.monotone:
            new = choose(jnp.isfinite(new.objective), new, old)
        history = lax.dynamic_update_index_in_dim(history, new.objective, count + 1, 0)
        return status, count + 1, new, history, jnp.minimum(lowest, new.stationarity), idle, adrift

    zero = jnp.zeros((), jnp.int32)
    history = jnp.full(room + 1, jnp.nan, problem.total.dtype)
    status, adrift = zero + _RUNNING, zero
    if begin == 0:
        adrift = (drift(problem, first.model) > 1).astype(jnp.int32)
        status, history = judge(zero, first, zero, adrift), history.at[0].set(first.objective)
    carry = (status, zero + begin, first, history, first.stationarity, zero, adrift)
    status, count, last, history, *_ = lax.while_loop(lambda carry: carry[0] == _RUNNING, advance, carry)
    details = method.report(problem, last)
    return Run(last.model, last.objective, last.stationarity, count, status, history, details)
