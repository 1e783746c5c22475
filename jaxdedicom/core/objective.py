"""The one loss that every method and every check answers to."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxdedicom.core.curvature import fitted_squares
from jaxdedicom.core.glm.parameters import GlmParameters
from jaxdedicom.core.model import Model
from jaxdedicom.core.problem import Problem
from jaxdedicom.data.storage.weighted import Block, rows_from
from jaxdedicom.linalg import loops
from jaxdedicom.linalg.operators import on_diagonal, sum_of_squares
from jaxdedicom.linalg.small import add_axes, eps, mm, swap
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


def observed_cells(problem: Problem, block: Block) -> tuple[Array, Array]:
    """Return a block's cells and weights, with a cell that any loss takes wherever the weight is zero."""
    known = problem.known
    W = known.weights(block)
    return jnp.where(W > 0, block.X, known.loss.mean(jnp.zeros((), W.dtype))), W


def deviance(problem: Problem, model: Any) -> Array:
    """Return the weighted sum of the loss over the cells, for a problem with predictors."""
    known = problem.known

    def visit(block: Block) -> tuple[None, Array]:
        X, W = observed_cells(problem, block)
        return None, (W * known.loss.deviance(X, model.predictor(problem, block))).sum()

    return problem.weighted_table.sweep(visit)[1]


def penalty(problem: Problem, model: Any) -> Any:
    """Return what the ridge multiplies."""
    model = model.term if isinstance(model, GlmParameters) else model
    if model is None:
        return 0
    return fitted_squares(*model.real_factors(problem)) + model.extra_penalty(problem)


def objective(problem: Problem, model: Model) -> Array:
    """Return what every method minimises: the weighted residual sum of squares plus the ridge's penalty.

    Parameters
    ----------
    problem : Problem
        From `make_problem`.
    model
        The `model` of a `Fit` or of a method's state.

    Examples
    --------
    >>> import jax.numpy as jnp, jaxdedicom as jd
    >>> model = jd.DedicomModel(A=jnp.array([[1.0], [0.0]]), R=jnp.array([[3.0]]))
    >>> float(jd.objective(jd.make_problem([[3.0, 1.0], [0.0, 2.0]]), model))
    5.0
    """
    if problem.predictors is not None:
        return deviance(problem, model) + problem.ridge * penalty(problem, model)
    loss = misfit(model.problem_for_factors(problem), *model.real_factors(problem))
    return loss + problem.ridge * penalty(problem, model)


def precise_objective(problem: Problem, model: Model, rough: Array) -> Array:
    """Return the objective to the precision's limit, given what a method made of it."""
    if problem.explicit and not problem.complete:
        return rough

    def by_cells() -> Array:
        cells = misfit(model.problem_for_factors(problem), *model.real_factors(problem), by_cells=True)
        return cells + problem.ridge * penalty(problem, model)

    # A pass over a large table waits until a quarter of the digits are at stake.
    close = rough < (0.1 if problem.explicit else eps(rough) ** 0.25) * problem.total
    return loops.cond(close, by_cells, lambda: rough) if problem.table.gives_columns else rough
