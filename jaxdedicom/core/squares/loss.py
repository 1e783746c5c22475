"""The weighted sum of squared residuals."""

import jax.numpy as jnp
from jax import Array, lax

from jaxdedicom.core.curvature import fitted_squares
from jaxdedicom.core.model import Model
from jaxdedicom.core.problem import Problem
from jaxdedicom.core.terms import RIDGE
from jaxdedicom.data.storage.weighted import Block, rows_from
from jaxdedicom.linalg.operators import on_diagonal, sum_of_squares
from jaxdedicom.linalg.small import add_axes, mm, swap
from jaxdedicom.linalg.triples import diagonal_slopes

_COLUMNS = 64


def _by_columns(problem: Problem, UM: Array, V: Array) -> Array:
    """Sum the squared residuals of a large table without weights, a few columns at a time."""
    n = problem.table.shape[-1]
    width = min(n, _COLUMNS)

    def squares(first: Array) -> Array:
        start = jnp.minimum(first, n - width)
        fitted, column = mm(UM, swap(rows_from(V, start, width))), start + jnp.arange(width)[None, :]
        counted = (column >= first) & ((jnp.arange(n)[:, None] != column) | (not problem.skip_diagonal))
        residuals = problem.table.columns(start, width, UM.dtype) - fitted
        return sum_of_squares(jnp.where(add_axes(counted, residuals.ndim), residuals, 0))

    return lax.map(squares, jnp.arange(0, n, width)).sum()


def misfit(problem: Problem, U: Array, M: Array, V: Array, by_cells: bool = False) -> Array:
    """Return Σ w (x - x̂)² for the reconstruction U M V'.

    For a large table without weights it is a difference of sums, in which a close fit loses its digits, unless
    `by_cells` asks for the slower way.
    """
    UM, outside = mm(U, M), 0 if problem.outside is None else problem.outside
    if problem.weight_sums is not None:

        def visit(block: Block) -> tuple[None, Array]:
            return None, (block.W * (block.X - mm(block.rows(UM), swap(V))) ** 2).sum()

        return problem.weighted_table.sweep(visit)[1]
    if problem.explicit:
        squares = (problem.X - mm(UM, swap(V))) ** 2
        return (jnp.where(on_diagonal(squares), 0, squares) if problem.skip_diagonal else squares).sum() + outside
    if by_cells and problem.table.gives_columns:
        return _by_columns(problem, UM, V) + outside
    if problem.table.by_entries:
        expanded = problem.total - 2 * (M * problem.table.core(U, V)).sum() + fitted_squares(U, M, V)
        return expanded - diagonal_slopes(U[0], M, V[0])[0] if problem.skip_diagonal else expanded
    expanded = problem.total - 2 * (UM * problem.table.times(V)).sum() + fitted_squares(U, M, V)
    return expanded - ((UM * V).sum(-1) ** 2).sum() if problem.skip_diagonal else expanded


def penalised_misfit(problem: Problem, model: Model, by_cells: bool = False) -> Array:
    """Return a model's `misfit` plus the ridge's penalty."""
    loss = misfit(model.problem_for_factors(problem), *model.real_factors(problem), by_cells)
    return loss + RIDGE.value(problem, model)
