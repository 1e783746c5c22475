"""The compiled part of a fit: validate, pose, search, settle on the reported form, and pack the result."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdedicom.core.constraint import Constraint
from jaxdedicom.core.counting import observations, term_parameters
from jaxdedicom.core.description import Part
from jaxdedicom.core.loop import Run, drift
from jaxdedicom.core.model import Model
from jaxdedicom.core.objective import misfit, penalty
from jaxdedicom.core.problem import Problem, scale_problem
from jaxdedicom.core.squares.regression import regressed_exactly
from jaxdedicom.core.squares.shares import Shares, explained_shares
from jaxdedicom.core.status import Status
from jaxdedicom.fitting.derivatives import solve
from jaxdedicom.fitting.options import Inputs, Plan
from jaxdedicom.fitting.spec import ModelSpec
from jaxdedicom.fitting.stretches import BestSoFar, StartRange
from jaxdedicom.linalg.padding import UNPADDED, TrueSizes
from jaxdedicom.linalg.small import divide
from jaxdedicom.results.fit import Fit, Starts


class ScaledProblem(NamedTuple):
    """A fit's problems at unit scale."""

    original: Problem
    substitute: Problem | None  # What chooses the loadings in place of the original, if anything.
    unit: Array  # Of the original's cells.
    scale: Array  # Of the cells that the search sees.
    weight: Array
    valid: Array
    diagonal: Array  # Whether any diagonal cell counts.

    @property
    def searched(self) -> Problem:
        """The problem of the search. Invalid input gives it a NaN objective, which ends the loop at once."""
        problem = self.substitute or self.original
        return replace(problem, ridge=jnp.where(self.valid, problem.ridge, jnp.nan))


def _valid(plan: Plan, inputs: Inputs, constraints: tuple[Constraint, ...]) -> Array:
    """Tell whether traced inputs would have passed the checks of concrete ones."""
    ridge, storage = inputs.ridge, inputs.storage
    valid = (ridge >= 0) & jnp.isfinite(ridge) & (inputs.tol >= 0) & storage.valid() & plan.spec.passes_check(storage)
    for leaf in jax.tree.leaves(inputs.given):
        valid &= jnp.isfinite(leaf).all()
    for constraint in constraints:
        valid &= constraint.valid(plan.rank)
        if plan.spec.paired:
            valid &= constraint.pairs_agree(plan.rank, storage.shape[-1], ridge.dtype)
    return valid


def posed_problems(plan: Plan, inputs: Inputs, true_sizes: TrueSizes = UNPADDED) -> ScaledProblem:
    """Bring the inputs to unit scale, and see whether they are valid."""
    constraints = lax.stop_gradient(tuple(c.prepare(inputs.ridge.dtype) for c in inputs.constraints))
    storage = plan.spec.equivalent_table(inputs.storage)
    normalise = inputs.predictors is None or inputs.predictors.loss.scalable
    original, unit, weight = scale_problem(
        storage, inputs.ridge, constraints, normalise=normalise, true_sizes=true_sizes
    )
    substitute, scale = None, unit
    if (other := plan.spec.substitute_table(storage, inputs.settings)) is not None:
        substitute, scale, _ = scale_problem(other, inputs.ridge, constraints, normalise=True, true_sizes=true_sizes)
    valid = _valid(plan, inputs, constraints) & jnp.isfinite((substitute or original).total)
    diagonal = jnp.logical_and(
        not storage.skip_diagonal, original.weight_sums is None or original.weight_sums.diagonal > 0
    )
    return ScaledProblem(original, substitute, unit, scale, weight, valid, diagonal)


def seed_of(key: Array) -> Array:
    """Hash the words of a key into one."""
    multipliers = np.arange(len(key), dtype=np.uint32) * np.uint32(0x5BD1E996) + np.uint32(0x2545F491)
    return ((key * multipliers).sum() + np.uint32(0x68E31DA4)).astype(np.uint32)


def given_in_units(plan: Plan, scaled: ScaledProblem, given: Any) -> Any:
    """Scale a user's start to the searched table. Of a model for another family or table, keep the loadings."""
    if given is None:
        return None
    given, A = (plan.spec.adopted(given), given.A) if isinstance(given, Model) else (given, given)
    blank = jax.eval_shape(lambda: plan.spec.blank(scaled.original, A))
    same_form = jax.tree.flatten(jax.tree.map(jnp.shape, blank)) == jax.tree.flatten(jax.tree.map(jnp.shape, given))
    if type(given) is type(blank) and same_form and scaled.substitute is None:
        return lax.stop_gradient(given.scaled(1 / scaled.scale))
    return lax.stop_gradient(A if blank.freedom.lengths_free else A / jnp.sqrt(scaled.scale))


def unseen_zeroed(problem: Problem, model: Model) -> Model:
    """Give zero loadings to objects without an observed cell, unless a subspace ties them to the others."""
    observed = problem.observed()
    if observed is None or not all(c.separable for c in problem.constraints):
        return model
    return model.replace(**{name: jnp.where(observed, getattr(model, name), 0) for name in model.loadings})


def _settled(spec: ModelSpec, scaled: ScaledProblem, best: Run) -> tuple[Model, Array]:
    """Return the best run's model in its reported form, and its loss on the original table."""
    original, searched = scaled.original, scaled.searched
    model = best.model if scaled.substitute is None else regressed_exactly(original, best.model)
    loss = best.objective - searched.ridge * penalty(searched, model)
    model = unseen_zeroed(original, spec.reported_form(original, unseen_zeroed(original, model)))
    if scaled.substitute is not None or model.problem_for_factors(searched) is not searched:
        loss = misfit(original, *model.reconstruction_factors(), by_cells=True)
    return model, loss - lax.stop_gradient(jnp.minimum(loss, 0))


class Estimates(NamedTuple):
    """A result at unit scale."""

    model: Model  # In its reported form.
    loss: Array
    total: Array
    degenerate: Array
    n_observed: Array
    n_parameters: Any
    log_likelihood: Array  # Of the cells in their own units.
    shares: Shares


def normal_log_likelihood(scaled: ScaledProblem, loss: Array, part: Part) -> Array:
    """Return that of normal errors whose precisions are the weights times the best common factor."""
    count, log_weights = observations(scaled.original, part)
    variance = jnp.maximum(loss / count / (1 if part is Part.WHOLE else 2), jnp.finfo(loss.dtype).tiny)
    return (log_weights - count * (jnp.log(2 * np.pi * variance) + 1 + 2 * jnp.log(scaled.unit))) / 2


def packed_fit(spec: ModelSpec, scaled: ScaledProblem, best: Run, starts: Starts) -> Fit:
    """Return a least-squares fit from its best run."""
    (model, loss), original = _settled(spec, scaled, best), scaled.original
    counts = observations(original, model.part)[0], term_parameters(original, model)
    likelihood = normal_log_likelihood(scaled, loss, model.part)
    degenerate, shares = drift(original, model) > 1, explained_shares(original, model)
    return packed(scaled, best, starts, Estimates(model, loss, original.total, degenerate, *counts, likelihood, shares))


def packed(scaled: ScaledProblem, best: Run, starts: Starts, settled: Estimates) -> Fit:
    """Return the fit in the units of the data, blanked where the input was invalid."""
    (original, unit, weight), (model, loss) = (scaled.original, scaled.unit, scaled.weight), settled[:2]

    def blanked(x: Array) -> Array:
        return jnp.where(scaled.valid, x, jnp.nan if jnp.issubdtype(x.dtype, jnp.floating) else 0)

    def coded(status: Array) -> Array:
        return jnp.where(scaled.valid, status, Status.INVALID_INPUT).astype(jnp.int32)

    def in_units(squares: Array, unit: Array) -> Array:
        return blanked(squares * unit * weight * unit)  # In this order, so that only a result too large overflows.

    total = in_units(settled.total, unit)
    status = jnp.where((best.status == Status.CONVERGED) & jnp.isinf(total), Status.STALLED, best.status)
    bound = [None if type(c) is Constraint else c for c in original.constraints]
    return Fit(
        model=jax.tree.map(blanked, model.scaled(unit)),
        loss=in_units(loss, unit),
        explained=blanked(1 - divide(loss, settled.total)),
        total=total,
        n_iter=blanked(best.n_iter),
        status=coded(jnp.where(settled.degenerate, Status.DEGENERATE, status)),
        stationarity=blanked(best.stationarity),
        history=in_units(best.history, scaled.scale),
        starts=starts._replace(objective=in_units(starts.objective, scaled.scale), status=coded(starts.status)),
        details=best.details,
        constraint=bound[0] if len(bound) == 1 else tuple(bound),
        diagonal=scaled.diagonal,
        n_observed=blanked(settled.n_observed),
        df=blanked(jnp.maximum(settled.n_observed - settled.n_parameters, 0).astype(loss.dtype)),
        log_likelihood=blanked(settled.log_likelihood),
        shares=Shares(*map(blanked, settled.shares)),
    )


def fit_program(plan: Plan, inputs: Inputs, stretch: StartRange | None) -> tuple[Fit, BestSoFar | None]:
    """Fit checked inputs. Labels and names stay outside, so that new ones compile nothing."""
    scaled = posed_problems(plan, inputs)
    given = given_in_units(plan, scaled, inputs.given)
    best, starts, leader = solve(plan, scaled.searched, given, seed_of(inputs.key), inputs.tol, stretch)
    return replace(packed_fit(plan.spec, scaled, best, starts), ridge=inputs.ridge), leader
