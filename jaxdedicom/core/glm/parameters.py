"""A model together with effects and coefficients, as one set of parameters for the methods."""

from dataclasses import dataclass, replace
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxdedicom.core.constraint import FREE, Constraint
from jaxdedicom.core.curvature import fitted_squares
from jaxdedicom.core.model import Model, runaway
from jaxdedicom.core.predictors import Effects, spread_over
from jaxdedicom.core.problem import Problem
from jaxdedicom.data.storage.weighted import Block
from jaxdedicom.linalg.pytree import pytree
from jaxdedicom.linalg.small import divide, gram, mm, swap

BETA = "β"
_FAR_TERM = 30
"""The root mean square of a row of U M V' at which a mean has long reached its bound."""


def effect_name(kind: str) -> str:
    """Return what an effect is called among the parameters."""
    return f"effect of {kind}"


@pytree
@dataclass(frozen=True, eq=False)
class GlmParameters(Model):
    """The parameters of η = effects + offset + Σ β Z + U M V'. At rank 0 there is no term."""

    term: Any
    effects: Effects
    beta: Array  # (covariates, 1)

    def _own(self) -> dict[str, Array]:
        effects = {effect_name(kind): x for kind, x in self.effects.items()}
        return effects | {BETA: self.beta} if self.beta.size else effects

    def parameters(self) -> dict[str, Array]:
        return ({} if self.term is None else self.term.parameters()) | self._own()

    def __getattr__(self, name: str) -> Any:
        if "beta" in vars(self) and name in self.parameters():
            return self.parameters()[name]
        if name == "A":
            return jnp.zeros((0, 0), self.beta.dtype)
        raise AttributeError(name)

    def replace(self, **parameters: Any) -> Self:
        effects = {kind: parameters.pop(effect_name(kind), x) for kind, x in self.effects.items()}
        beta = parameters.pop(BETA, self.beta)
        return replace(self, term=self.term and self.term.replace(**parameters), effects=effects, beta=beta)

    @property
    def axes(self) -> dict[str, tuple[str, ...]]:  # type: ignore[override]
        return ({} if self.term is None else self.term.axes) | dict.fromkeys(self._own(), ())

    @property
    def linear(self) -> tuple[str, ...]:  # type: ignore[override]
        return (*(() if self.term is None else self.term.linear), *self._own())

    @property
    def loadings(self) -> tuple[str, ...]:  # type: ignore[override]
        return () if self.term is None else self.term.loadings

    def constraint_on(self, problem: Problem, name: str) -> Constraint:
        return FREE if name in self._own() else self.term.constraint_on(problem, name)

    def as_warm_start(self, problem: Problem) -> Model:
        return self

    def predictor(self, problem: Problem, block: Block) -> Array:
        """Return η in a block's cells, and zero in those that do not count, where it could overflow."""
        known = problem.known
        eta = jnp.zeros_like(block.X) + spread_over(block, self.effects)
        if known.offset is not None:
            eta += known.observed(block, known.offset)
        for i, Z in enumerate(known.centred(block)[: len(self.beta)]):
            eta += self.beta[i, 0] * Z
        if self.term is not None:
            U, M, V = self.term.factors()
            eta += mm(block.rows(U), M, swap(V))
        return jnp.where(known.weights(block) > 0, eta, 0)

    def drift(self, problem: Problem) -> Any:
        known = problem.known
        if self.term is None:
            return 0
        U, M, V = self.term.factors()
        if known.loss.scalable:
            seen: Any = problem.weight_sums
            size = divide(fitted_squares(U, M, V) * seen.observed, runaway(U) * problem.energy)
        else:
            rows = [(mm(P, N, gram(Q)) * mm(P, N)).sum(-1).max() for P, N, Q in ((U, M, V), (V, swap(M), U))]
            size = (jnp.maximum(*rows) / U.shape[-2] / _FAR_TERM**2) ** 2
        return jnp.maximum(self.term.drift(problem), jnp.where(problem.ridge > 0, 0, size))
