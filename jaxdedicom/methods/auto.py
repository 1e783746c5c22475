"""The accelerated step: alternating least squares, extrapolated by a limited-memory secant model."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxdedicom.core.constraint import FeasibleSet
from jaxdedicom.core.curvature import damped
from jaxdedicom.core.method import Method, State
from jaxdedicom.core.model import Model, Parameters
from jaxdedicom.core.objective import criterion, evaluate
from jaxdedicom.core.point import Point, off_bound, preconditioner
from jaxdedicom.core.problem import Problem
from jaxdedicom.core.squares.normal import evaluate_regressed
from jaxdedicom.linalg import loops
from jaxdedicom.linalg.small import SHORT_SUM, add_axes, diagonal, divide, eps, gram, inverse, mm, root
from jaxdedicom.linalg.solve import add, choose
from jaxdedicom.linalg.types import Scalar

_TANGLED = 1e4
"""How far the curvature along a column may exceed what is left of it beside the other columns."""
_SHORT = 0.01
"""The length of a trial from which its direction is taken to have been a poor one."""


class _Secants(NamedTuple):
    """Recent steps S and gradient changes Y, in the compact form of Byrd, Nocedal & Schnabel (1994)."""

    S: Array
    Y: Array
    # The inverse of the upper triangle of S Y' with the pairs in order of age, and below it the diagonal of S Y'.
    # Both are zero for an unused pair.
    weights: Array
    newest: Array

    @classmethod
    def empty(cls, like: Array) -> "_Secants":
        m = 8 if like.size <= 2**21 else 3
        rows = jnp.zeros((m, like.size), like.dtype)
        return cls(rows, rows, jnp.zeros((m + 1, m), like.dtype), jnp.zeros((), jnp.int32))

    def remember(self, s: Array, y: Array, sy: Array, use: Array, keep: Array) -> "_Secants":
        """Drop the oldest pair, add this one if `use`, and forget the others unless `keep`.

        Only `weights` waits for `use`. Once ten tasks are ready together XLA hands some to another thread, which
        on a small table costs more than the tasks themselves.
        """
        at = (self.newest + (self.weights[-1, self.newest] != 0)) % len(self.S)
        slot = jnp.arange(len(self.S)) == at
        # The pair of a failed trial may be NaN or overflow, which a weight of zero would not remove.
        y = jnp.where(jnp.abs(y) < jnp.finfo(y.dtype).max ** 0.5, y, 0)
        S, Y = (lax.dynamic_update_index_in_dim(old, new, at, 0) for old, new in ((self.S, s), (self.Y, y)))
        others = jnp.where(slot[:, None] | slot[None, :] | ~keep, 0, self.weights[:-1])
        column = jnp.where(use, jnp.append((slot - _times(others, _times(S, y))) / sy, sy), 0)
        weights = jnp.where(slot[None, :], column[:, None], jnp.concatenate([others, self.weights[-1:]]))
        return _Secants(S, Y, weights, at)

    def solve(self, g: Array, precondition: Any) -> Array:
        """Apply the model's inverse Hessian, which is `precondition` where nothing is remembered."""
        inverse, curvatures = self.weights[:-1], self.weights[-1]
        alpha = _times(inverse, _times(self.S, g))
        r = precondition(g - _combine(alpha, self.Y))
        return r + _combine(_combine(curvatures * alpha - _times(self.Y, r), inverse), self.S)


def _times(M: Array, x: Array) -> Array:
    return jnp.dot(M, x, precision="highest") if len(x) > SHORT_SUM else (M * x[None, :]).sum(1)


def _combine(weights: Array, rows: Array) -> Array:
    return jnp.dot(weights, rows, precision="highest") if rows.shape[1] > 256 else (weights[:, None] * rows).sum(0)


class _Search(NamedTuple):
    gradient: Array
    direction: Array
    length: Array
    secants: _Secants
    fallback: Array | None  # The step to take if the direction fails, in a set that is known by its projection.


@dataclass(frozen=True)
class Auto(Method):
    """Least-squares steps with a safeguarded quasi-Newton extrapolation: `method="auto"`. Monotone.

    The linear parameters are regressed at each trial (variable projection), and the row-wise least-squares
    step preconditions L-BFGS on the rest. A step makes one trial, with one pair of products: it is kept if
    the objective falls, and otherwise the next step tries a shorter one. Under another loss, or with effects
    or covariates, nothing is regressed and Fisher scoring takes the place of the least-squares step.
    """

    monotone: ClassVar[bool] = True
    max_iter: ClassVar[int] = 1000
    takes_any_loss: ClassVar[bool] = True
    takes_penalty: ClassVar[bool] = True

    def takes(self, constraint: FeasibleSet) -> bool:
        return True

    @property
    def ignores_padding(self) -> bool:
        return type(self) is Auto

    def completed(self, problem: Problem, model: Model) -> Model:
        return model if _regressed(problem, model) else criterion(problem).with_regression(model)

    def init(self, problem: Problem, start: Model | Array) -> State:
        model = self._first_model(problem, start)
        return self.step(problem, _unmeasured(problem, model))

    def before_init(self, problem: Problem, model: Model) -> State | None:
        # A subclass's own init must run.
        return _unmeasured(problem, model) if type(self).init is Auto.init else None

    def step(self, problem: Problem, state: State) -> State:
        search = state.cache
        here = _searched(problem, state.model)
        x, unravel = ravel_pytree(here)
        s = search.length * search.direction
        moved = {k: state.model.constraint_on(problem, k).project(v) for k, v in add(here, unravel(s)).items()}
        if _regressed(problem, state.model):
            point = evaluate_regressed(problem, state.model.replace(**moved))
        else:
            point = evaluate(problem, criterion(problem).improved(state.model.replace(**moved)))
            s = ravel_pytree(_searched(problem, point.model))[0] - x
        g = ravel_pytree({name: point.gradient[name] for name in here})[0]

        before, after = _times(jnp.stack([search.gradient, g]), s)
        change = point.objective - state.objective
        # Within rounding the objective cannot tell better from worse, but the slopes at both ends still can.
        better = jnp.where(jnp.abs(change) <= point.noise, before + after <= 0, change < 1e-4 * jnp.minimum(before, 0))
        better = better | jnp.isinf(state.objective)
        # The first trial has no direction. What a projection's rounding moves there says nothing about the curvature.
        curved = (before != 0) & (after - before > eps(s) ** 0.5 * jnp.abs(before))
        secants = search.secants.remember(
            s, g - search.gradient, after - before, better & curved, search.length > _SHORT
        )
        direction = _direction(problem, point, secants, g, unravel)

        onward = jnp.where(curved | (before == 0), 1, jnp.clip(2 * search.length, 1, 1024))
        onward = jnp.minimum(onward, _reach(problem, point.model, unravel(direction)))
        shorter = jnp.where(change > 2 * before, jnp.clip(-before / (change - 2 * before), 0.1, 0.5), 0.25)
        kept = (state.model, state.objective, state.stationarity, search.gradient, search.direction)
        found = (point.model, point.objective, point.stationarity, g, direction)
        model, value, measure, g, direction = choose(better, found, kept)
        length = jnp.where(better, onward, shorter * search.length)
        fallback = choose(better, _projected_descent(point, here), search.fallback)
        if fallback is not None:
            direction = jnp.where(~better & (search.length > _SHORT) & (length <= _SHORT), fallback / length, direction)
        state = State(model, value, measure, _Search(g, direction, length, secants, fallback))
        return _untangled(problem, state) if model.A.dtype.itemsize == 4 else state


def _projected_descent(point: Point, names: Iterable[str]) -> Array | None:
    """Return a projected gradient step of the loadings alone, which descends where a projection spoils any other."""
    if not point.faces:
        return None
    lengths = {name: point.faces[name].length if name in point.faces else 0 for name in names}
    return ravel_pytree({name: -length * point.gradient[name] for name, length in lengths.items()})[0]


def _untangled(problem: Problem, state: State) -> State:
    """Turn to the principal axes and begin anew, if a strong dimension is spread over the columns of weak ones.

    Curvatures are squares of strengths, so single precision would lose a dimension a thousandth as strong as that.
    """
    model = state.model
    if problem.terms or not (model.free_relations and model.orthonormal(problem)) or model.A.shape[1] == 1:
        return state
    R = add_axes(model.factors()[1], 3)
    sides = [R.mT, R] if len(model.loadings) > 1 else [jnp.concatenate([R.mT, R])]
    sides = [side.reshape(-1, R.shape[-1]) for side in sides]

    def tangled(side: Array) -> Array:
        H = gram(side)
        present = diagonal(H) > (16 * eps(H)) ** 2 * diagonal(H).max()
        return (present & (diagonal(H) * diagonal(inverse(damped(H))) > _TANGLED)).any()

    def turned() -> State:
        axes = [jnp.linalg.svd(side, full_matrices=False)[2].T for side in sides]
        loadings = {name: mm(getattr(model, name), Q) for name, Q in zip(model.loadings, axes, strict=True)}
        fresh = _unmeasured(problem, model.replace(R=mm(axes[0].T, model.factors()[1], axes[-1]), **loadings))
        return fresh._replace(objective=state.objective, stationarity=jnp.maximum(state.stationarity, 1))

    return loops.cond(jnp.stack([tangled(side) for side in sides]).any(), turned, lambda: state)


def _unmeasured(problem: Problem, model: Model) -> State:
    """Return the state whose step has length zero, and so only evaluates the model."""
    model = model.easiest_form(problem)
    zeros = jnp.zeros_like(ravel_pytree(_searched(problem, model))[0])
    endless = jnp.full((), jnp.inf, zeros.dtype)
    fallback = zeros if model.loadings and problem.constraint.by_projection else None
    search = _Search(zeros, zeros, jnp.ones_like(endless), _Secants.empty(zeros), fallback)
    return State(model, endless, endless, search)


def _regressed(problem: Problem, model: Model) -> list[str]:
    """Name the parameters that each trial finds by regression."""
    return criterion(problem).regressed_names(model)


def _searched(problem: Problem, model: Model) -> Parameters:
    """Return the parameters that are not found by regression."""
    return {k: x for k, x in model.parameters().items() if k not in _regressed(problem, model)}


def _reach(problem: Problem, model: Model, direction: Parameters) -> Scalar:
    """Return the step length at which some parameter would change by its own size."""
    here, ratios = model.parameters(), []
    for name in criterion(problem).sized_names(model):
        ratios.append(divide((direction[name] ** 2).sum(), (here[name] ** 2).sum()))
    return 1 / root(jnp.stack(ratios).max()) if ratios else jnp.inf


def _direction(problem: Problem, point: Point, secants: _Secants, g: Array, unravel: Any) -> Array:
    model, here = point.model, _searched(problem, point.model)
    free = off_bound(problem, point)
    if free is None:
        precondition = preconditioner(problem, point, tuple(here))
        steps = unravel(-secants.solve(g, lambda q: ravel_pytree(precondition(unravel(q)))[0]))
        # What `renormalized` would undo is no part of the step, unless a penalty may want the axes turned.
        for name in () if problem.terms else model.loadings:
            A, d = here[name], steps[name]
            if model.orthonormal(problem):
                steps[name] = d - mm(A, mm(A.T, d))
            elif model.lengths_free(problem):
                steps[name] = d - A * (A * d).sum(0, keepdims=True)
        return ravel_pytree(steps)[0]

    # Two-metric projection (Bertsekas, 1982): an entry whose own Newton step crosses zero takes that step.
    precondition = preconditioner(problem, point, tuple(here), free)
    inside = ravel_pytree(free)[0]
    steps = -secants.solve(jnp.where(inside, g, 0), lambda q: ravel_pytree(precondition(unravel(q)))[0])
    return jnp.where(inside, steps, -ravel_pytree(here)[0])
