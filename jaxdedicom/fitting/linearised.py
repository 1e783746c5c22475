"""Starts under any loss: those of weighted least squares, on the residuals of the baseline."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdedicom.core.glm.parameters import GlmParameters
from jaxdedicom.core.model import Model
from jaxdedicom.core.objective import observed_cells
from jaxdedicom.core.problem import Problem
from jaxdedicom.core.squares.regression import regressed
from jaxdedicom.data.storage.weighted import Block
from jaxdedicom.linalg.small import divide, gram, hashed_uniform, mm, root
from jaxdedicom.linalg.solve import choose

_SHRINKAGE = 0.05
"""A ridge on the starts, which keeps cells of little weight from getting a huge η."""
_LARGEST_ROW = 2
"""The most that the root mean square of a row of the term may be at the start, unless η has the table's units."""


class Around(NamedTuple):
    """A fitted baseline to start from, with the user's own loadings if there are any."""

    baseline: GlmParameters
    loadings: Array | None


def linearised(problem: Problem, baseline: GlmParameters) -> Problem:
    """Return the weighted least-squares problem whose best term is one scoring step from the baseline."""
    known = problem.known
    loss = known.loss

    def weight(block: Block) -> Array:
        X, W = observed_cells(problem, block)
        return W * loss.working_weight(X, baseline.predictor(problem, block))

    mean = problem.weighted_table.sweep(lambda block: (None, weight(block).sum()))[1] / math.prod(
        map(float, problem.table.shape)
    )

    def cells(block: Block) -> tuple[Array, Array]:
        X, eta = observed_cells(problem, block)[0], baseline.predictor(problem, block)
        # To first order this is the working residual, but it is finite at a bound and mild for a large count.
        residual, W = 2 * (loss.link((X + loss.mean(eta)) / 2) - eta), divide(weight(block), mean)
        usable = (W > 0) & jnp.isfinite(residual)
        return jnp.where(usable, residual, 0), jnp.where(usable, W, 0)

    table = problem.weighted_table.derived(cells)
    squares, weight_sums = table.weight_totals(problem.true_sizes)
    return Problem(table, squares, jnp.full_like(squares, _SHRINKAGE), problem.constraints, weight_sums=weight_sums)


def _with_drawn_signs(term: Any, seed: Array) -> Model:
    """Give each dimension a relation with itself of a drawn sign, which a fit seldom changes afterwards."""
    draws = hashed_uniform((len(term.R) + 1,), term.R.dtype, seed)
    # The chance of a minus is drawn too, so that at any rank many starts have only one sign, as best fits often do.
    signs = jnp.where(draws[1:] < 1.5 * draws[0] - 0.3, -1, 1)
    return term.replace(R=jnp.diag(signs * root((term.R**2).sum() / len(term.R))))


def with_baseline(
    problem: Problem, work: Problem, baseline: GlmParameters, term: Model, seed: Array, random: Array
) -> Model:
    """Return a start for the whole problem from loadings for its `linearised` one."""
    known = problem.known
    term = regressed(work, term)
    if term.is_plain and len(term.loadings) == 1 and term.table_ndim() == 2:
        term = choose(random, _with_drawn_signs(term, seed), term)
    if not known.loss.scalable:
        U, M, V = term.factors()
        rows = root((mm(U, M, gram(V)) * mm(U, M)).sum(-1).max() / U.shape[-2])
        term = term.scaled(jnp.minimum(1, _LARGEST_ROW / rows))
    return replace(baseline, term=term)
