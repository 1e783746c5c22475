"""Methods that run another method's steps and measure them by automatic differentiation, trusting nothing it says."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxdedicom.core.constraint import FeasibleSet
from jaxdedicom.core.method import Method, State
from jaxdedicom.core.model import Model
from jaxdedicom.core.objective import criterion, objective
from jaxdedicom.core.problem import Problem
from jaxdedicom.core.squares.regression import regressed
from jaxdedicom.linalg import loops
from jaxdedicom.linalg.small import divide, gram, hashed_uniform, inverse, lengths, mm, root, swap
from jaxdedicom.linalg.solve import add, choose, inner
from jaxdedicom.linalg.types import Flag, Scalar
from jaxdedicom.methods.gradient import autodiff_state
from jaxdedicom.methods.names import NAMED_METHODS
from jaxdedicom.methods.others import fit_others

_STEPS = 3
"""A method that tries a step and takes it back needs a few to move at all."""
_LENGTHS = 14


@dataclass(frozen=True)
class _Watcher(Method):
    watched: Method

    @classmethod
    def of(cls, method: Any) -> Any:
        """Watch a method or its name. Anything else is left for the fitter to refuse."""
        method = NAMED_METHODS.get(method, method) if isinstance(method, str) else method
        return cls(method) if isinstance(method, Method) else method

    @property
    def subject(self) -> Method:
        return self.watched

    @property
    def dense(self) -> bool:  # type: ignore[override]
        return self.watched.dense

    @property
    def takes_any_loss(self) -> bool:  # type: ignore[override]
        return self.watched.takes_any_loss

    @property
    def takes_penalty(self) -> bool:  # type: ignore[override]
        return self.watched.takes_penalty

    @property
    def max_iter(self) -> int:  # type: ignore[override]
        return self.watched.max_iter

    @property
    def has_user_code(self) -> bool:
        return self.watched.has_user_code

    def user_code(self, problem: Problem, model: Model) -> Any:
        return self.watched.user_code(problem, model)

    def takes(self, constraint: FeasibleSet) -> bool:
        return self.watched.takes(constraint)

    def split(self) -> tuple[Method, dict[str, Scalar]]:
        watched, numbers = self.watched.split()
        return replace(self, watched=watched), numbers

    def with_numbers(self, numbers: Mapping[str, Scalar], unit: Scalar = 1) -> Method:
        return replace(self, watched=self.watched.with_numbers(numbers, unit))

    def accepts(self, numbers: Mapping[str, Scalar]) -> Flag:
        return self.watched.accepts(numbers)

    def completed(self, problem: Problem, model: Model) -> Model:
        return self.watched.completed(problem, model)


@dataclass(frozen=True)
class Audited(_Watcher):
    """A method's own iterates with their true objective. It reports by how much the method misstated that."""

    def _seen(self, problem: Problem, stated: State, worst: Any) -> State:
        true = autodiff_state(problem, stated.model)[0]
        return true._replace(
            cache=(stated, jnp.maximum(worst, divide(jnp.abs(stated.objective - true.objective), problem.total)))
        )

    def init(self, problem: Problem, start: Model | Array) -> State:
        return self._seen(problem, self.watched.init(problem, start), 0)

    def step(self, problem: Problem, state: State) -> State:
        return self._seen(problem, self.watched.step(problem, state.cache[0]), state.cache[1])

    def report(self, problem: Problem, state: State) -> dict[str, Array]:
        return self.watched.report(problem, state.cache[0]) | {"misstated": state.cache[1]}


def _distance(a: Model, b: Model) -> Array:
    """Return the norm of the difference of two reconstructions, without forming them or losing digits."""
    (U, M, V), (P, N, Q) = a.reconstruction_factors(), b.reconstruction_factors()
    left, right = (jnp.linalg.qr(jnp.concatenate(pair, -1), mode="r") for pair in ((U, P), (V, Q)))
    p = U.shape[-1]
    change = mm(left[..., :p], M, swap(right[..., :p])) - mm(left[..., p:], N, swap(right[..., p:]))
    return root((change**2).sum())


def _shifted(problem: Problem, model: Model, change: dict[str, Array], length: Any) -> Model:
    moved = add({name: getattr(model, name) for name in change}, change, length)
    model = model.replace(**{name: model.constraint_on(problem, name).project(x) for name, x in moved.items()})
    if criterion(problem).regressed_names(model):
        return regressed(problem, model.renormalized(problem))
    return fit_others(problem, model.replace(**model.own_term().as_warm_start(problem).parameters()))


@dataclass(frozen=True)
class LineSearched(_Watcher):
    """Follow the direction of a method's step as far as is best, so that its length no longer matters.

    At the end it reports what the step does there, and what it does a tenth of the way off.
    """

    def _advanced(self, problem: Problem, model: Model) -> tuple[Model, Model]:
        first = self.watched.init(problem, model)
        return first.model, loops.fori_loop(0, _STEPS, lambda _, state: self.watched.step(problem, state), first).model

    def init(self, problem: Problem, start: Model | Array) -> State:
        return autodiff_state(problem, self.watched.init(problem, start).model)[0]

    def step(self, problem: Problem, state: State) -> State:
        old, new = self._advanced(problem, state.model)
        here = {name: x for name, x in old.parameters().items() if name not in old.linear}
        there = {name: getattr(new, name) for name in here}
        for name in old.loadings if old.own_term().orthonormal(problem) and not problem.terms else ():
            # A change of basis is no move, unless a penalty may want the axes turned.
            there[name] = mm(there[name], mm(inverse(gram(there[name])), mm(there[name].T, here[name])))
        change = add(there, here, -1)
        whole = root(divide(inner(here, here), inner(change, change)))
        tried = jnp.concatenate([whole * 0.25 ** jnp.arange(_LENGTHS, dtype=whole.dtype), jnp.zeros(1, whole.dtype)])
        values = lax.map(lambda length: objective(problem, _shifted(problem, old, change, length)), tried)
        best = jnp.where(jnp.isfinite(values), values, jnp.inf).argmin()
        stretched = _shifted(problem, old, change, tried[best])
        return autodiff_state(problem, choose(objective(problem, new) < values[best], new, stretched))[0]

    def report(self, problem: Problem, state: State) -> dict[str, Array]:
        model, size = state.model, root(problem.total)
        aside = {name: getattr(model, name) for name in model.loadings}
        aside = {k: lengths(A) * hashed_uniform(A.shape, A.dtype, 5) / len(A) ** 0.5 for k, A in aside.items()}

        def probe(length: Array) -> tuple[Array, Array, Array]:
            old, new = self._advanced(problem, choose(length == 0, model, _shifted(problem, model, aside, length)))
            before = autodiff_state(problem, old)[0]
            change = divide(objective(problem, new) - before.objective, problem.total)
            return divide(_distance(old, new), size), change, before.stationarity

        move, change, gradient = lax.map(probe, jnp.array([0, 0.17], size.dtype))
        nearby = {"move nearby": move[1], "change nearby": change[1], "gradient nearby": gradient[1]}
        return {"move": move[0], "change": change[0]} | nearby
