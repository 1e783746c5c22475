"""The first step of a fit: the problem at unit scale, and whether its input is valid."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdedicom.core.constraint import FeasibleSet
from jaxdedicom.core.model import Model
from jaxdedicom.core.problem import Problem, scale_problem
from jaxdedicom.core.status import Status
from jaxdedicom.fitting.penalty import UserPenalty
from jaxdedicom.fitting.plan import Inputs, Plan
from jaxdedicom.linalg.padding import TrueSizes
from jaxdedicom.linalg.small import divide


class ScaledProblem(NamedTuple):
    """A fit's problems at unit scale."""

    original: Problem
    substitute: Problem | None  # What chooses the loadings in place of the original, if anything.
    unit: Array  # Of the original's cells.
    scale: Array  # Of the cells that the search sees.
    weight: Array
    valid: Array
    diagonal: Array  # Whether any diagonal cell counts.
    checksum: Array
    details: dict[str, Array]  # How the substitute was made.

    @property
    def searched(self) -> Problem:
        """The problem of the search. Invalid input gives it a NaN objective, which ends the loop at once."""
        problem = self.substitute or self.original
        return replace(problem, ridge=jnp.where(self.valid, problem.ridge, jnp.nan))

    def blanked(self, x: Array) -> Array:
        """Return a result, or a blank where the input was invalid."""
        return jnp.where(self.valid, x, jnp.nan if jnp.issubdtype(x.dtype, jnp.floating) else 0)

    def coded(self, status: Array) -> Array:
        """Return a status, unless the input was invalid."""
        return jnp.where(self.valid, status, Status.INVALID_INPUT).astype(jnp.int32)

    def in_units(self, squares: Array, unit: Array) -> Array:
        """Return a sum of squares of cells that have this unit, in the units of the data."""
        # In this order, only a result that is too large overflows.
        return self.blanked(squares * unit * self.weight * unit)


def _valid(plan: Plan, inputs: Inputs, constraints: tuple[FeasibleSet, ...], true_sizes: TrueSizes) -> Array:
    """Tell whether traced inputs would have passed the checks of concrete ones."""
    ridge, storage = inputs.ridge, inputs.storage
    valid = (ridge >= 0) & jnp.isfinite(ridge) & inputs.usable
    valid &= storage.valid() & plan.spec.passes_check(storage)
    for constraint in constraints:
        valid &= constraint.valid(plan.rank if true_sizes.dimensions is None else true_sizes.dimensions)
        if plan.spec.paired:
            valid &= constraint.pairs_agree(plan.rank, storage.shape[-1], ridge.dtype)
    return valid


def _checksum(problem: Problem) -> Array:
    """Return the norms of the observed cells and of their row sums, which no order of the objects changes."""
    problem = lax.stop_gradient(problem)
    sums = jnp.full((), jnp.nan, problem.total.dtype)  # A large table is not read again for this.
    if problem.weight_sums is not None:
        mean_weight = divide(problem.sums.weights[0].sum(), problem.sums.counts.sum())
        sums = divide(problem.sums.cells[0], mean_weight)
    elif problem.explicit:
        sums = problem.X.sum(-1)
    return jnp.sqrt(jnp.stack([problem.energy, (sums**2).sum()]))


def scaled_problem(plan: Plan, inputs: Inputs, true_sizes: TrueSizes, normalise: bool = True) -> ScaledProblem:
    """Bring the inputs to unit scale, and see whether they are valid."""
    constraints = tuple(constraint.prepare(inputs.ridge.dtype) for constraint in inputs.constraints)
    storage = plan.spec.equivalent_table(inputs.storage)
    original, unit, weight = scale_problem(
        storage, inputs.ridge, constraints, normalise=normalise, true_sizes=true_sizes
    )
    if inputs.penalties:
        original = replace(original, terms=(UserPenalty(inputs.penalties, unit, weight, plan.spec),))
    substitute, scale = None, unit
    other, details = plan.spec.substitute_table(storage, inputs.settings) or (None, {})
    if other is not None:
        substitute, scale, _ = scale_problem(other, inputs.ridge, constraints, normalise=True, true_sizes=true_sizes)
    valid = _valid(plan, inputs, constraints, true_sizes) & jnp.isfinite((substitute or original).total)
    diagonal = jnp.logical_and(not storage.skip_diagonal, original.weight_sums is None or original.sums.diagonal > 0)
    return ScaledProblem(
        original, substitute, unit, scale, weight, valid, diagonal, unit * _checksum(original), details
    )


def given_in_units(plan: Plan, scaled: ScaledProblem, given: Model | Array) -> Model | Array:
    """Scale a user's start to the searched table."""
    if isinstance(given, Model):
        return given.scaled(1 / scaled.scale)
    if plan.spec.blank(scaled.original, given).freedom.lengths_free or scaled.original.constraint.by_projection:
        return given
    return given / jnp.sqrt(scaled.scale)
