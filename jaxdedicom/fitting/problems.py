"""A `Problem` for those who run a method's steps themselves."""

import jax

from jaxdedicom.core.loss import Loss
from jaxdedicom.core.problem import Problem
from jaxdedicom.data.arguments import number
from jaxdedicom.data.storage.choice import store, store_cells
from jaxdedicom.data.table import TableLike, as_table
from jaxdedicom.fitting.glm.options import checked_predictors
from jaxdedicom.fitting.glm.prepare import unscaled_problem
from jaxdedicom.fitting.options import Options, bind, refuse_inequality
from jaxdedicom.fitting.types import Constraints, Covariates
from jaxdedicom.linalg.types import Scalar


def make_problem(
    X: TableLike,
    *,
    weights: TableLike | None = None,
    diagonal: bool = True,
    constraint: Constraints = None,
    ridge: Scalar = 0.0,
    loss: str | Loss = "squares",
    effects: str | None = None,
    covariates: Covariates = None,
    offset: TableLike | None = None,
) -> Problem:
    """Return the `Problem` that a method's `init` and `step` take. The arguments are those of `dedicom`.

    Examples
    --------
    >>> import jax, jax.numpy as jnp, jaxdedicom as jd
    >>> problem = jd.make_problem([[1.0, 0, 0], [0, 2, 0], [1, 1, -2]])
    >>> method = jd.methods.Takane()
    >>> state = method.init(problem, jnp.array([[0.0, 1], [1, 0], [0, 0]]))
    >>> print(f"{state.objective:.3f} -> {jax.jit(method.step)(problem, state).objective:.3f}")
    6.000 -> 6.297
    """
    table = as_table(X)
    no_search = "auto", "auto", None, None, None, None
    options = Options(weights, diagonal, constraint, ridge, *no_search, loss, effects, covariates, offset)
    predictors, _ = checked_predictors(table, options)
    storage = store(table, weights, diagonal) if predictors is None else store_cells(table, weights, diagonal)
    bound = bind(constraint, table.labels, storage.shape[-1], None)
    if predictors is not None:
        refuse_inequality(bound)
    return _problem(storage, number(ridge, "ridge", storage.dtype), (bound,), predictors)


_problem = jax.jit(unscaled_problem)
