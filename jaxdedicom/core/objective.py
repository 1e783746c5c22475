"""The one loss that every method and every check answers to."""

import jax.numpy as jnp
from jax import Array

from jaxdedicom.core.curvature import fitted_squares
from jaxdedicom.core.model import Model
from jaxdedicom.core.problem import Problem
from jaxdedicom.data.storage.weighted import Block
from jaxdedicom.linalg.operators import on_diagonal
from jaxdedicom.linalg.small import mm, swap


def misfit(problem: Problem, U: Array, M: Array, V: Array) -> Array:
    """Return Σ w (x - x̂)² for the reconstruction U M V'."""
    UM = mm(U, M)
    if problem.tally is not None:

        def visit(block: Block) -> tuple[None, Array]:
            return None, (block.W * (block.X - mm(block.rows(UM), swap(V))) ** 2).sum()

        return problem.weighted_table.sweep(visit)[1]
    if problem.explicit:
        squares = (problem.X - mm(UM, swap(V))) ** 2
        return (jnp.where(on_diagonal(squares), 0, squares) if problem.hollow else squares).sum()
    expanded = problem.total - 2 * (UM * problem.table.times(V)).sum() + fitted_squares(U, M, V)
    return expanded - ((UM * V).sum(-1) ** 2).sum() if problem.hollow else expanded


def penalty(problem: Problem, model: Model) -> Array:
    """Return what the ridge multiplies."""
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
    return misfit(model.problem_for_factors(problem), *model.real_factors(problem)) + problem.ridge * penalty(
        problem, model
    )
