"""Telling whether a likelihood has its maximum at infinity, and why.

It has if some change takes nearly exact cells on towards their bound, and moves no other cell. The deviance is then
flat to rounding, so no gradient shows it. The change is sought by a regression in which those cells ask for a step,
and the others insist on none.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdedicom.core.counting import CellCounts
from jaxdedicom.core.glm.parameters import BETA, VARIANCES, GlmParameters
from jaxdedicom.core.glm.shrinkage import SHRINKAGE
from jaxdedicom.core.model import Parameters
from jaxdedicom.core.objective import criterion
from jaxdedicom.core.predictors import BASELINE_FIT, WHOLE_FIT
from jaxdedicom.core.problem import Problem
from jaxdedicom.data.storage.weighted import Block
from jaxdedicom.linalg import loops
from jaxdedicom.linalg.batching import one_by_one
from jaxdedicom.linalg.small import divide, eps
from jaxdedicom.linalg.solve import add, conjugate_gradients
from jaxdedicom.losses.measurements import Squares

_NEARLY_EXACT = 0.03
"""The information below which a cell on a bound may be on its way there."""
_SHARE_OF_TYPICAL = 1e-3
"""Among large counts a search ends sooner, so there that share of a typical cell's information is the limit."""
_MOVED, _AT_REST = 0.25, 0.1
"""The changes of η from which a cell has moved, and up to which it has not."""


class Separation(NamedTuple):
    """What `separation` finds. Only `found` tells of the model's term: the rest is blank if that runs off too."""

    found: Array
    covariates: Array  # Which of them separate.
    n_cells: Array  # How many cells the effects and the covariates make certain.
    cells: Array | None  # Which, if that was asked for.


def without_separated(counts: CellCounts, found: Separation) -> CellCounts:
    """Return the counts without the cells that are certain. At least one parameter goes with them."""
    some = found.n_cells > 0
    informative, identified = counts.informative - found.n_cells, counts.identified - some
    return counts._replace(informative=informative, identified=identified, doubtful=counts.doubtful | some)


def _requests(problem: Problem, model: GlmParameters, by_distance: Array | bool, block: Block) -> Array:
    """Return, in the cells that lie on a bound and are fitted nearly exactly, a step of η towards that bound.

    It is one, which suits a dummy, or else the distance that the cell has come, which suits a graded covariate.
    """
    predictors, loss, sums = problem.glm, model.loss(problem), problem.sums
    typical = loss.information(loss.link(divide(sums.cells[0].sum(), sums.weights[0].sum())))
    limit = jnp.fmax(_NEARLY_EXACT, _SHARE_OF_TYPICAL * typical)
    eta = model.predictor(problem, block)
    outward = jnp.where(loss.bounds[1] <= block.X, 1, 0) - (loss.bounds[0] >= block.X)
    close = (loss.information(eta) < limit) & (predictors.weights(block) > 0)
    distance = jnp.maximum(outward * (eta - jnp.log(limit / _NEARLY_EXACT)), 1)
    return jnp.where(close, outward * jnp.where(by_distance, distance, 1), 0).astype(eta.dtype)


def has_cell_near_bound(problem: Problem, model: GlmParameters) -> Array | None:
    """Tell whether `separation` has anything to look at; None for a loss without bounds."""
    if not problem.glm.loss.is_bounded:
        return None
    problem, model = lax.stop_gradient((problem, model))
    return problem.weighted_table.largest(lambda block: jnp.abs(_requests(problem, model, False, block))) > 0


def _change(problem: Problem, model: GlmParameters, step: Parameters, block: Block) -> Array:
    """Return how a step of the parameters changes η."""
    return jax.jvp(lambda moved: model.replace(**moved).predictor(problem, block), (model.parameters(),), (step,))[1]


def _are_certain(problem: Problem, model: GlmParameters, way_out: Parameters, block: Block) -> Array:
    """Tell which cells a separating step of the parameters takes towards their bound."""
    return _change(problem, model, way_out, block) * _requests(problem, model, False, block) > _MOVED


def _regression_step(problem: Problem, model: GlmParameters) -> Parameters:
    """Return the Gauss-Newton step that the cells of a least-squares problem ask of η, with its sign reversed."""
    # Random effects insist on no step as cells do, but where their shrinkage pulls them has no bearing on it.
    nuisance = {VARIANCES: jnp.zeros_like(model.nuisance[VARIANCES])} if problem.glm.shrunk else {}
    at, regression = replace(model, nuisance=nuisance), criterion(problem)
    point = regression.evaluate(at)
    assert point.solve is not None
    gradient = add(point.gradient, SHRINKAGE.gradient(problem, at), -1) if nuisance else point.gradient
    step = conjugate_gradients(regression.information(at), gradient, point.solve, 1e-3, 0, 80)
    return step | jax.tree.map(jnp.zeros_like, model.nuisance)


def _way_out(problem: Problem, model: GlmParameters, known: Parameters, parts: Array, by_distance: Array) -> Parameters:
    """Return a step of some `parts` of η that separates more cells than the `known` one does, or else zeros."""
    limited = replace(problem, ridge=jnp.zeros_like(problem.ridge), terms=(), predictors=problem.glm.limited_to(parts))
    requests, largest = partial(_requests, problem, model, by_distance), problem.weighted_table.largest

    def still_open(block: Block) -> Array:
        return (problem.glm.weights(block) > 0) & ~_are_certain(problem, model, known, block)

    def cells(block: Block) -> tuple[Array, Array]:
        weight = jnp.where(requests(block) == 0, 1, eps(block.X) ** 0.45) * still_open(block)
        return model.predictor(limited, block) - requests(block), weight.astype(block.X.dtype)

    table, predictors = problem.weighted_table.derived(cells), replace(limited.glm, loss=Squares())
    step = _regression_step(replace(limited, table=table, predictors=predictors), model)

    def change(block: Block) -> Array:
        return jnp.where(still_open(block), _change(limited, model, step, block), 0)

    def resisted(block: Block) -> Array:
        moved, request = change(block), requests(block)
        return jnp.where(request == 0, by_distance * jnp.abs(moved), -jnp.sign(request) * moved)

    granted = (largest(lambda block: divide(change(block), requests(block))) > 0.5) & (largest(resisted) < _AT_REST)
    return jax.tree.map(lambda x: jnp.where(granted, x, 0), step)


def _separating(problem: Problem, way_out: Parameters) -> Array:
    """Tell which covariates have a real share in a separating step."""
    predictors, basis = problem.glm, problem.glm.basis
    if basis is None:
        return jnp.zeros(0, bool)

    def sizes(block: Block) -> Array:
        Z = jnp.where(predictors.weights(block)[None] > 0, predictors.centred(block, basis.centres), 0)
        return jnp.abs(Z).max(-1, keepdims=True)

    largest = problem.weighted_table.joined(sizes).reshape(len(basis.mixing), -1).max(1)
    shares = jnp.abs(basis.coefficients(way_out[BETA])[:, 0]) * largest
    return shares > jnp.maximum(_MOVED, _AT_REST * shares.max())


def _is_zero(step: Parameters) -> Array:
    return jnp.stack([(x == 0).all() for x in step.values()]).all()


def _ways_out(problem: Problem, model: GlmParameters, wanted: Array) -> tuple[Parameters, Array]:
    """Return a separating step of the effects and coefficients, and whether the term can separate further cells."""
    # A ridge holds the term, so that only the first two of the four regressions can find anything.
    term_is_free = (model.term is not None and not problem.terms) & problem.glm.has_term & ~(problem.ridge > 0)

    def regress(attempt: Array, carry: tuple[Parameters, Array]) -> tuple[Parameters, Array]:
        known, by_term = carry
        with_term = attempt >= 2
        step = _way_out(problem, model, known, jnp.where(with_term, WHOLE_FIT, BASELINE_FIT), attempt % 2 == 1)
        return add(known, step, 1 - with_term.astype(problem.total.dtype)), by_term | (with_term & ~_is_zero(step))

    attempts = jnp.where(wanted, jnp.where(term_is_free, 4, 2), 0).astype(jnp.int32)
    nothing = jax.tree.map(jnp.zeros_like, model.parameters()), jnp.asarray(False)
    return loops.fori_loop(jnp.int32(0), attempts, regress, nothing)


def separation(problem: Problem, model: GlmParameters, wanted: Array, with_cells: bool) -> Separation:
    """Look for separation, if that is `wanted`."""
    problem, model = lax.stop_gradient((problem, model))
    way_out, by_term = one_by_one(_ways_out)(problem, model, wanted)
    found = by_term | ~_is_zero(way_out)
    way_out = jax.tree.map(lambda x: jnp.where(by_term, 0, x), way_out)
    certain, table = partial(_are_certain, problem, model, way_out), problem.weighted_table
    n_cells = table.sweep(lambda block: (None, certain(block).sum(dtype=block.W.dtype)))[1]
    return Separation(found, _separating(problem, way_out), n_cells, table.joined(certain) if with_cells else None)
