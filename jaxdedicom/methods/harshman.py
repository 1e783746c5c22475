"""The implicit-equation and two-A methods of Harshman (1981)."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxdedicom.core.constraint import FeasibleSet
from jaxdedicom.core.description import UpdateKind
from jaxdedicom.core.method import State
from jaxdedicom.core.model import Model
from jaxdedicom.core.objective import evaluate
from jaxdedicom.core.point import preconditioner
from jaxdedicom.core.problem import Problem
from jaxdedicom.core.squares.regression import regressed
from jaxdedicom.linalg.small import gram, inverse, mm, qr, root, whiten
from jaxdedicom.methods.update import Relaxed, filled, finished


def regression(problem: Problem, model: Model, name: str = "A") -> Array:
    """Return the least-squares loadings when every other factor of the model keeps its value.

    For X = A R A' that is [S | K] [R_s A' | R_k A']⁺, with S and K the symmetric and skew parts.
    """
    point = evaluate(problem, model)
    return getattr(model, name) - preconditioner(problem, point, (name,))({name: point.gradient[name]})[name]


@dataclass(frozen=True)
class Implicit(Relaxed):
    """Regress A on the old A, then R on the new: `method="implicit"`. For `rescal` this is RESCAL-ALS.

    The loss can rise.

    Parameters
    ----------
    relaxation : float
        Each change of A is multiplied by this: above 1 over-relaxes, below 1 damps. It may be traced.
    """

    def takes(self, constraint: FeasibleSet) -> bool:
        return UpdateKind.BASIS in constraint.kept_by

    def _relaxed(self, old: Array, new: Array) -> Array:
        return old + self.relaxation * (new - old)

    def step(self, problem: Problem, state: State) -> State:
        model = state.model
        work = filled(problem, model)
        return finished(problem, work, model.replace(A=qr(self._relaxed(model.A, regression(work, model)))[0]))


@dataclass(frozen=True)
class Harshman(Implicit):
    """Alternate between a left and a right A: `method="harshman"`.

    The fit holds the left A with its own best R. Its loss can rise, and the two A's can end apart:
    ``fit.details["gap"]`` is the sine of the largest angle between their spans.

    Parameters
    ----------
    relaxation : float
        As for `Implicit`.
    """

    def init(self, problem: Problem, start: Model | Array) -> State:
        state = super().init(problem, start)
        return state._replace(cache=(state.model.A, getattr(state.model, "R")))  # noqa: B009

    def step(self, problem: Problem, state: State) -> State:
        right, R = state.cache
        model = state.model.replace(R=R)
        U, V = model.reconstruction_factors()[0], model.replace(A=right).reconstruction_factors()[2]
        work = problem.imputed(U, R, V)
        right = self._relaxed(right, regression(work, model))
        left = self._relaxed(model.A, regression(work, model.replace(A=right)))
        T = whiten(gram(left))
        model = model.replace(A=mm(left, T))
        right = mm(right, T)
        U, V = model.factors()[0], model.replace(A=right).factors()[2]
        left_inverse = inverse(gram(U))
        core = mm(U.T, model.problem_for_factors(work).table.times(V))
        R = mm(left_inverse, core, inverse(gram(V))) / (1 + work.ridge)
        return State.at(problem, regressed(problem, model.replace(R=R)).with_others_updated(problem), (right, R))

    def report(self, problem: Problem, state: State) -> dict[str, Array]:
        left, right = qr(state.model.A)[0], qr(state.cache[0])[0]
        return {"gap": root(jnp.linalg.eigvalsh(gram(right - mm(left, mm(left.T, right))))[-1])}
