"""A model together with effects and coefficients, as one set of parameters for the methods."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxdedicom.core.constraint import FREE, FeasibleSet
from jaxdedicom.core.curvature import Factors
from jaxdedicom.core.description import OBJECTS
from jaxdedicom.core.loss import FittedLoss, Loss
from jaxdedicom.core.model import Model
from jaxdedicom.core.predictors import Effects, block_part, combined, linear_predictor, resized_effects
from jaxdedicom.core.problem import Problem
from jaxdedicom.data.storage.weighted import Block
from jaxdedicom.linalg.pytree import pytree
from jaxdedicom.linalg.small import gram, mm, swap
from jaxdedicom.linalg.types import Scalar
from jaxdedicom.runtime.padding import resized

BETA = "β"
COVARIATES = "covariates"
"""The axis of β."""
OF_THE_LOSS, VARIANCES = "parameters of the loss", "log variances"
"""The parameters that are no part of η."""


def largest_row_squares(U: Array, M: Array, V: Array) -> Array:
    """Return the largest sum of squares among the rows of U M V'."""
    return (mm(U, M, gram(V)) * mm(U, M)).sum(-1).max()


def effect_name(kind: str) -> str:
    """Return what an effect is called among the parameters."""
    return f"effect of {kind}"


@pytree
@dataclass(frozen=True, eq=False)
class GlmParameters(Model):
    """The parameters of η = effects + offset + Σ β Z + factors + U M V'. At rank 0 there is no term."""

    term: Any
    effects: Effects
    beta: Array  # (covariates, 1)
    nuisance: dict[str, Array] = field(default_factory=dict)

    def _baseline(self) -> dict[str, Array]:
        effects = {effect_name(kind): x for kind, x in self.effects.items()} | self.nuisance
        return effects | {BETA: self.beta} if self.beta.size else effects

    def parameters(self) -> dict[str, Array]:
        return ({} if self.term is None else self.term.parameters()) | self._baseline()

    def __getattr__(self, name: str) -> Any:
        if "nuisance" in vars(self) and name in self.parameters():
            return self.parameters()[name]
        if name == "A":
            return jnp.zeros((0, 0), self.beta.dtype)
        raise AttributeError(name)

    def replace(self, **parameters: Any) -> Self:
        effects = {kind: parameters.pop(effect_name(kind), x) for kind, x in self.effects.items()}
        beta = parameters.pop(BETA, self.beta)
        nuisance = {name: parameters.pop(name, x) for name, x in self.nuisance.items()}
        return type(self)(self.term and self.term.replace(**parameters), effects, beta, nuisance)

    @property
    def axes(self) -> dict[str, tuple[str, ...]]:  # type: ignore[override]
        return ({} if self.term is None else self.term.axes) | dict.fromkeys(self._baseline(), ())

    @property
    def linear(self) -> tuple[str, ...]:  # type: ignore[override]
        return (*(() if self.term is None else self.term.linear), *self._baseline())

    @property
    def loadings(self) -> tuple[str, ...]:  # type: ignore[override]
        return () if self.term is None else self.term.loadings

    def constraint_on(self, problem: Problem, name: str) -> FeasibleSet:
        return FREE if name in self._baseline() else self.term.constraint_on(problem, name)

    def as_warm_start(self, problem: Problem) -> Model:
        return self

    def easiest_form(self, problem: Problem) -> Model:
        # Mixed axes would add linear parameters, which only the regression of least squares makes up for.
        return replace(self, term=self.term and self.term.with_both_sides_free(problem))

    def resized(self, sizes: Mapping[str, int]) -> Self:
        effects = resized_effects(self.effects, sizes[OBJECTS], sizes)
        beta: Any = resized(self.beta, (sizes[COVARIATES], 1))
        return replace(self, term=self.term.resized(sizes), effects=effects, beta=beta)

    def own_term(self) -> Model:
        return self.term

    def factors(self) -> Factors:
        return self.term.factors()

    def real_factors(self, problem: Problem) -> Factors:
        """Return the factors of the term: of width zero if there is none, and with M zero if it does not count."""
        if self.term is None:
            *slices, n, _ = problem.table.shape
            U = jnp.zeros((*[1] * len(slices), n, 0), self.beta.dtype)
            return U, jnp.zeros((*slices, 0, 0), self.beta.dtype), U
        U, M, V = self.term.real_factors(problem)
        return U, jnp.where(problem.glm.has_term, M, 0), V

    def extra_penalty(self, problem: Problem) -> Scalar:
        return 0 if self.term is None else self.term.extra_penalty(problem)

    def drift(self, problem: Problem) -> Scalar:
        loss, of_term = self.loss(problem), 0 if self.term is None else self.term.drift(problem)
        return jnp.maximum(of_term, loss.drift()) if isinstance(loss, FittedLoss) else of_term

    def loss(self, problem: Problem) -> Loss:
        """Return the problem's loss, with this model's values of any parameters that it has."""
        loss = problem.glm.loss
        return loss.at(self.nuisance[OF_THE_LOSS]) if isinstance(loss, FittedLoss) else loss

    def deviance(self, problem: Problem) -> Array:
        """Return the weighted sum of the loss over the cells."""

        def visit(block: Block) -> tuple[None, Array]:
            X, W = problem.glm.counted(block)
            return None, (W * self.loss(problem).deviance(X, self.predictor(problem, block))).sum()

        return problem.weighted_table.sweep(visit)[1]

    def scores(self, problem: Problem, block: Block) -> list[Array]:
        """Return the weighted slope and working weight of each of a block's cells."""
        (X, W), eta, loss = problem.glm.counted(block), self.predictor(problem, block), self.loss(problem)
        weight = W * loss.working_weight(X, eta)
        return [W * loss.slope(X, eta), jnp.where(weight > 0, weight, 0)]

    def predictor(self, problem: Problem, block: Block) -> Array:
        """Return η in a block's cells, and zero in those that do not count, where it could overflow."""
        predictors, term, fixed = problem.glm, jnp.zeros_like(block.X), []
        if self.term is not None:
            U, M, V = self.real_factors(problem)
            term = mm(block.rows(U), M, swap(V))
        if predictors.offset is not None:
            fixed.append(predictors.observed(block, predictors.offset))
        if self.beta.size:
            fixed.append(combined(self.beta, predictors.combinations(block)))
        for kind, factor in predictors.factors.items():
            fixed.append(factor.spread(self.effects[kind] * predictors.has_factors, block))
        effects = {kind: x for kind, x in self.effects.items() if kind not in predictors.factors}
        eta = linear_predictor(term, effects, sum(fixed[1:], fixed[0]) if fixed else None, partial(block_part, block))
        return jnp.where(predictors.weights(block) > 0, eta, 0)
