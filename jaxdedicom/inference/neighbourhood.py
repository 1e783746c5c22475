"""The parameters around a fit as its search holds them: their information, and what is reported after a small step."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxdedicom.core.description import Part
from jaxdedicom.core.glm.parameters import GlmParameters
from jaxdedicom.core.loss import FittedLoss
from jaxdedicom.core.model import Model
from jaxdedicom.core.objective import criterion
from jaxdedicom.core.point import tangent
from jaxdedicom.core.problem import Problem
from jaxdedicom.data.storage.weighted import Block
from jaxdedicom.fitting.glm.finish import reported
from jaxdedicom.fitting.glm.starts import earlier_fit_in_units
from jaxdedicom.fitting.layout import layout_of
from jaxdedicom.fitting.plan import Plan, Request
from jaxdedicom.fitting.prepare import ScaledProblem, given_in_units
from jaxdedicom.fitting.route import prepared_problem
from jaxdedicom.linalg.operators import on_diagonal
from jaxdedicom.linalg.rows import first_member
from jaxdedicom.linalg.small import add_axes, divide, mm, root, swap
from jaxdedicom.linalg.types import AnyArray, PyTree
from jaxdedicom.results.baseline import with_constant
from jaxdedicom.runtime.compiling import Program
from jaxdedicom.runtime.threads import on_all_cores

_AT_ONCE = 32
"""The steps in one call, whatever the number of parameters."""


class Information(NamedTuple):
    """J'WJ at a fit, in the units of the search."""

    matrix: AnyArray
    parameters: AnyArray
    unit_variance: AnyArray  # What a dispersion of one is in those units.
    curvature_share: AnyArray


class PairSums(NamedTuple):
    """What some steps give, in cells that are scaled by the root of their information."""

    hat: AnyArray  # The products of the changes of each pair's cells, summed over the steps.
    spread: AnyArray  # For each step, its product with Σ s s' over the scores s of the pairs.
    residuals: AnyArray  # Pearson's, with the sign of the slope.


def _as_searched(plan: Plan, scaled: ScaledProblem, given: Model) -> Any:
    if isinstance(given, GlmParameters):
        # An infinite effect has no cell that counts, so any value will do for it.
        model: Model = earlier_fit_in_units(plan, scaled, given, jax.tree.map(jnp.zeros_like, given.effects))
    else:
        model = jax.tree.map(jnp.asarray, given_in_units(plan, scaled, given))
    # A fit in float32 meets its constraint only to that precision.
    return model.replace(**tangent(scaled.original, model, model.parameters()))


def _allowed(problem: Problem, model: Model, flat: Array) -> dict[str, Array]:
    """Return the part of a step that the constraints and the table allow, by parameter."""
    step = tangent(problem, model, ravel_pytree(model.parameters())[1](flat))
    if model.part is Part.SYMMETRIC:  # A symmetric table says nothing about a skew change of Φ.
        step["R"] = (step["R"] + step["R"].T) / 2
    return step


@Program
def _information_times(plan: Plan, prepared: PyTree, given: Model, steps: Array) -> Information:
    """Return the information, with its products with some steps in place of the matrix."""
    scaled = first_member(prepared)
    model, measure = _as_searched(plan, scaled, given), criterion(scaled.original)
    product, theta = measure.information(model), ravel_pytree(model.parameters())[0]
    columns = lax.map(lambda step: ravel_pytree(product(_allowed(scaled.original, model, step)))[0], steps)
    share = jnp.asarray(measure.curvature_share(model), theta.dtype)
    return Information(columns, theta, 1 / (scaled.unit * scaled.weight * scaled.unit), share)


def _predictions(problem: Problem, model: Model) -> Array:
    """Return η, which under plain least squares is the fitted table."""
    if isinstance(model, GlmParameters):
        return problem.weighted_table.joined(lambda block: model.predictor(problem, block))
    U, M, V = model.real_factors(problem)
    return mm(U, M, swap(V))


def _information_and_slopes(problem: Problem, model: Model) -> tuple[Array, Array]:
    """Return each cell's weighted information, and half the derivative of its weighted loss."""

    def visit(block: Block) -> tuple[tuple[Array, Array], None]:
        if not isinstance(model, GlmParameters):
            return (block.W, block.W * (block.rows(_predictions(problem, model)) - block.X)), None
        (X, W), eta, loss = problem.glm.counted(block), model.predictor(problem, block), model.loss(problem)
        # This is the information that the criterion has: the observed one where the loss has parameters too.
        observed = jax.jvp(partial(loss.slope, X), (eta,), (jnp.ones_like(eta),))[1]
        return (W * (observed if isinstance(loss, FittedLoss) else loss.information(eta)), W * loss.slope(X, eta)), None

    return problem.weighted_table.sweep(visit)[0]


def _loss_with_predictions_held(problem: Problem, at: Model, model: Model) -> Array:
    """Return half of each cell's weighted loss, at one model's η and another's parameters of the loss."""
    if not (isinstance(at, GlmParameters) and isinstance(model, GlmParameters)):
        return jnp.zeros(problem.table.shape, problem.total.dtype)

    def cells(block: Block) -> Array:
        X, W = problem.glm.counted(block)
        return W * model.loss(problem).deviance(X, at.predictor(problem, block)) / 2

    return problem.weighted_table.joined(cells)


def _by_pair(T: Array) -> Array:
    """Return, at (i, j), the cells (i, j) of all slices and then their cells (j, i). The diagonal has no opposite."""
    T = add_axes(T, 3)
    return jnp.concatenate([T, jnp.where(on_diagonal(T), 0, swap(T))])


@Program
def _pair_sums(plan: Plan, prepared: PyTree, given: Model, steps: Array, residuals: Array) -> PairSums:
    """Return the sums for some steps. The scores are those of the given residuals."""
    scaled = first_member(prepared)
    problem, model = scaled.original, _as_searched(plan, scaled, given)
    (information, slopes), (theta, unravel) = _information_and_slopes(problem, model), ravel_pytree(model.parameters())
    scale, paired = root(information), _by_pair(residuals)

    def cells(x: Array) -> tuple[Array, Array]:
        moved = model.replace(**unravel(x))
        return scale * _predictions(problem, moved), _loss_with_predictions_held(problem, model, moved)

    change = jax.linearize(cells, theta)[1]
    pulled_back = jax.linear_transpose(change, theta)

    def one(hat: Array, step: Array) -> tuple[Array, Array]:
        moved, through_the_loss = map(_by_pair, change(step))
        scores = add_axes((moved * paired + through_the_loss).sum(0), residuals.ndim)
        spread = pulled_back((residuals * scores, jnp.broadcast_to(scores, residuals.shape)))[0]
        return hat + moved[:, None] * moved[None, :], spread

    hat, spread = lax.scan(one, jnp.zeros((len(paired), *paired.shape), theta.dtype), steps)
    return PairSums(hat, spread, divide(slopes, scale))


@Program
def _reported_after(plan: Plan, prepared: PyTree, given: Model, steps: Array) -> GlmParameters:
    """Return the reported parameters, in the units of the data, after each of some steps.

    Those of a loss are under their own names.
    """
    scaled = first_member(prepared)
    problem, model, unit = scaled.original, _as_searched(plan, scaled, given), scaled.unit

    def one(flat: Array) -> GlmParameters:
        moved = model.replace(**jax.tree.map(jnp.add, model.parameters(), _allowed(problem, model, flat)))
        if not isinstance(moved, GlmParameters):
            return GlmParameters(plan.spec.reported_form(problem, moved).scaled(unit), {}, flat[:0, None])
        moved = reported(plan.spec, problem, moved)
        effects = with_constant(moved.effects, -(moved.beta[:, 0] * problem.glm.origins).sum(), problem.glm.loss)
        effects, beta = jax.tree.map(lambda x: unit * x, (effects, moved.beta))
        loss = moved.loss(problem)
        return GlmParameters(
            moved.term.scaled(unit), effects, beta, loss.estimates() if isinstance(loss, FittedLoss) else {}
        )

    return lax.map(one, steps)


class Neighbourhood:
    """The parameters around the start of a request, which is a fit. Making it begins any compiling."""

    def __init__(self, request: Request, with_pairs: bool) -> None:
        self.layout = layout = layout_of(request)
        self.arguments = layout.common_plan(), prepared_problem(layout), layout.controls.given
        given: Any = request.controls.given

        def filled(value: int) -> np.ndarray:
            model = layout.padded_start(jax.tree.map(lambda x: np.full(x.shape, value), given))
            model = model if layout.plan.rank else replace(model, term=None)
            return np.concatenate([x.ravel() for x in jax.tree.leaves(model.parameters())])

        # Padding is what does not depend on the values of the fit.
        self.real = filled(0) != filled(1)
        self.shape = layout.inputs.storage.shape[-len(request.inputs.storage.shape) :]
        steps = np.zeros((_AT_ONCE, len(self.real)))
        for program in (_information_times, _reported_after):
            layout.program(program).begin_if_plain(*self.arguments, steps)
        if with_pairs:
            layout.program(_pair_sums).begin_if_plain(*self.arguments, steps, np.zeros(self.shape))

    def _in_chunks(self, program: Program, steps: np.ndarray, *others: np.ndarray) -> Iterator[PyTree]:
        def some(first: int) -> PyTree:
            part, padded = steps[first : first + _AT_ONCE], np.zeros((_AT_ONCE, len(self.real)))
            padded[: len(part), self.real] = part
            return jax.device_get(self.layout.program(program)(*self.arguments, padded, *others))

        return on_all_cores(some, range(0, len(steps), _AT_ONCE))

    def information(self) -> Information:
        """Return the information of all the parameters."""
        count = self.real.sum()
        chunks = list(self._in_chunks(_information_times, np.eye(count)))
        matrix = np.concatenate([chunk.matrix for chunk in chunks])[:count, self.real]
        return chunks[0]._replace(matrix=matrix, parameters=chunks[0].parameters[self.real])

    def pair_sums(self, steps: np.ndarray, residuals: np.ndarray | None = None) -> PairSums:
        """Return the sums for all of some steps. The tables keep any padding."""
        hat, spreads = 0, []
        for chunk in self._in_chunks(_pair_sums, steps, np.zeros(self.shape) if residuals is None else residuals):
            hat = hat + chunk.hat
            spreads.append(chunk.spread)
        return chunk._replace(hat=hat, spread=np.concatenate(spreads)[: len(steps), self.real])

    def after(self, steps: np.ndarray) -> GlmParameters:
        """Return the batch of reported parameters after each of some steps."""
        chunks = self._in_chunks(_reported_after, steps)
        batch = jax.tree.map(lambda *parts: np.concatenate(parts)[: len(steps)], *chunks)
        return batch.resized(self.layout.asked_sizes())
