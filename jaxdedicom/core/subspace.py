"""The accelerated step for a large complete table, which makes the most of each pass over it."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdedicom.core.accelerate import Accelerated
from jaxdedicom.core.constraint import Constraint
from jaxdedicom.core.loop import Method, State, run
from jaxdedicom.core.model import DedicomModel, Model
from jaxdedicom.core.normal import evaluate
from jaxdedicom.core.problem import Problem
from jaxdedicom.linalg.operators import SMALL
from jaxdedicom.linalg.small import gram, lead, mm, whiten

_INNER_STEPS = 12


class _Space(NamedTuple):
    """The basis [A, previous step] with its products, and the gradient at A."""

    V: Array
    XV: Array
    XtV: Array
    gradient: Array


@dataclass(frozen=True)
class SubspaceSearch(Method):
    """Fit the small table V'XV on V = orth[A, previous step, gradient]; monotone because A lies in V.

    Only the gradient needs new products with X. Those of the new A follow by linearity.
    """

    monotone: ClassVar[bool] = True

    @staticmethod
    def suits(problem: Problem, model: Model) -> bool:
        """Tell whether the table is complete, and large enough for a pass to cost more than the small fit."""
        n, p = model.A.shape
        free = problem.constraint.rotatable and problem.constraint.basis() is None
        return isinstance(model, DedicomModel) and problem.complete and free and n > max(2 * SMALL, 12 * p)

    def init(self, problem: Problem, start: Model | Array) -> State:
        model = self._model(problem, start).tidy(problem)
        U, _, V = model.factors()
        padded = [jnp.concatenate([x, jnp.zeros_like(x)], -1) for x in (model.A, *problem.table.products(U, V))]
        return _state(problem, model, *padded)

    def step(self, problem: Problem, state: State) -> State:
        space, p = state.cache, state.model.A.shape[1]
        W = space.gradient - mm(space.V, mm(space.V.T, space.gradient))
        W = lead(mm(W, whiten(gram(W))), space.XV.ndim)
        XW, XtW = problem.table.products(W, W)
        V = jnp.concatenate([space.V, W.reshape(-1, p)], -1)
        XV, XtV = jnp.concatenate([space.XV, XW], -1), jnp.concatenate([space.XtV, XtW], -1)

        # T is triangular, so the first p columns of V T span A; it also removes the rounding of earlier steps.
        T = whiten(gram(V))
        small = problem.reduced(mm(T.T, mm(V.T, XV), T))
        start = state.model.replace(A=jnp.eye(3 * p, p, dtype=V.dtype))
        found = run(Accelerated(), small, start, 0.03 * state.stationarity, _INNER_STEPS).model
        move = found.A.at[:p].set(0)
        move = move - mm(found.A, mm(found.A.T, move))
        C = mm(T, jnp.concatenate([found.A, mm(move, whiten(gram(move)))], -1))
        return _state(problem, found, mm(V, C), mm(XV, C), mm(XtV, C))


def _state(problem: Problem, model: Model, V: Array, XV: Array, XtV: Array) -> State:
    p = V.shape[1] // 2
    products = XV[..., :p], XtV[..., :p]
    point = evaluate(problem, model.replace(A=V[:, :p]), regress=True, tidied=True, products=products)
    return State(point.model, point.objective, point.stationarity, _Space(V, XV, XtV, point.gradient["A"]))


@dataclass(frozen=True)
class Auto(Method):
    """The fastest monotone method for the problem: `method="auto"`.

    A large complete table is fitted on a small subspace at each step. Everything else takes least-squares
    steps with a quasi-Newton extrapolation that is kept only where the objective falls.
    """

    monotone: ClassVar[bool] = True
    max_iter: ClassVar[int] = 1000

    def takes(self, constraint: Constraint) -> bool:
        return True

    @staticmethod
    def _method(problem: Problem, model: Model) -> Method:
        return SubspaceSearch() if SubspaceSearch.suits(problem, model) else Accelerated()

    def init(self, problem: Problem, start: Model | Array) -> State:
        start = start.opened(problem) if isinstance(start, Model) else start
        return self._method(problem, self._model(problem, start)).init(problem, start)

    def _enter(self, problem: Problem, model: Model, fresh: bool) -> tuple[State, int]:
        model = model.opened(problem)
        return self._method(problem, model)._enter(problem, model, fresh)

    def step(self, problem: Problem, state: State) -> State:
        return self._method(problem, state.model).step(problem, state)
