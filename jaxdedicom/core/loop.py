"""The one loop: history, stopping and status for every method."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdedicom.core.constraint import Constraint
from jaxdedicom.core.model import DedicomModel, Model, runaway
from jaxdedicom.core.normal import evaluate, regressed
from jaxdedicom.core.objective import fitted_squares
from jaxdedicom.core.problem import Problem
from jaxdedicom.core.status import Status
from jaxdedicom.linalg.small import divide, eps, lengths, qr, swap
from jaxdedicom.linalg.solve import choose

_RUNNING = -1
_PATIENCE = 30
_ADRIFT = 10


class State(NamedTuple):
    """What a method carries from one step to the next.

    Attributes
    ----------
    model
    objective : scalar
    stationarity : scalar
        What `tol` bounds.
    cache : pytree
        The method's own.
    """

    model: Model
    objective: Array
    stationarity: Array
    cache: Any = None

    @classmethod
    def at(cls, problem: Problem, model: Model, cache: Any = None) -> "State":
        """Return the state at a model, measured by the library's loss."""
        point = evaluate(problem, model)
        return cls(model, point.objective, point.stationarity, cache)


class Method:
    """A pair of pure functions, `init` and `step`. Subclass it and write `step` to add a method.

    A method is a static argument of `jit`, so equal settings should compare equal: use a frozen dataclass.
    """

    monotone: ClassVar[bool] = False
    """Whether no step can raise the objective."""
    max_iter: ClassVar[int] = 10_000
    """The default iteration limit."""
    dense: ClassVar[bool] = False
    """Whether the step reads single cells, which a sparse table does not offer."""
    general: ClassVar[bool] = False
    """Whether a fitter takes one of the library's methods without listing it."""

    def init(self, problem: Problem, start: Model | Array) -> State:
        """Return the first state, from a model or from n x p loadings for X = A R A'."""
        return State.at(problem, regressed(problem, self._model(problem, start)))

    def step(self, problem: Problem, state: State) -> State:
        """Return the next state."""
        raise NotImplementedError

    def report(self, problem: Problem, state: State) -> dict[str, Array]:
        """Return figures about the last state for `Fit.details`."""
        return {}

    def _enter(self, problem: Problem, model: Model, fresh: bool) -> tuple[State, int]:
        """Return the state that the loop begins with and its iteration number.

        `fresh` says that only the model's loadings mean anything yet.
        """
        return self.init(problem, model), 0

    def takes(self, constraint: Constraint) -> bool:
        """Tell whether the step keeps a constraint. By default it keeps none."""
        return type(constraint) is Constraint

    @staticmethod
    def _model(problem: Problem, start: Model | Array) -> Model:
        if isinstance(start, Model):
            return start
        A = problem.constraint.project(jnp.asarray(start, problem.total.dtype))
        model = DedicomModel(A, jnp.zeros((A.shape[1],) * 2, A.dtype))
        return model.replace(A=qr(A)[0]) if model.orthonormal(problem) else model.tidy(problem)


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
        seen = model.view(problem)
        expected = seen.energy if seen.tally is None else seen.energy / seen.tally.observed
        holes = divide(fitted_squares(*model.factors()), runaway(problem.total) * expected)
        measure = jnp.maximum(measure, jnp.where(problem.ridge > 0, 0, holes))
    if not problem.constraint.rotatable and not problem.constraint.bounded:
        # Columns whose subspaces overlap can merge, while the terms that they make grow and cancel.
        U, M, V = model.factors()
        terms = ((swap(lengths(U)) * M * lengths(V)) ** 2).sum()
        measure = jnp.maximum(
            measure, divide(terms, runaway(problem.total) * jnp.maximum(fitted_squares(U, M, V), problem.energy))
        )
    return jnp.asarray(measure)


def run(method: Method, problem: Problem, model: Model, tol: Array, max_iter: int, fresh: bool = True) -> Run:
    """Step until the state is stationary, stuck or running off, or until `max_iter`."""
    first, begin = method._enter(problem, model, fresh)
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
    history = jnp.full(max_iter + 1, jnp.nan, problem.total.dtype)
    status, adrift = zero + _RUNNING, zero
    if begin == 0:
        adrift = (drift(problem, first.model) > 1).astype(jnp.int32)
        status, history = judge(zero, first, zero, adrift), history.at[0].set(first.objective)
    carry = (status, zero + begin, first, history, first.stationarity, zero, adrift)
    status, count, last, history, *_ = lax.while_loop(lambda carry: carry[0] == _RUNNING, advance, carry)
    details = method.report(problem, last)
    return Run(last.model, last.objective, last.stationarity, count, status, history, details)
