"""A `Problem` for those who run a method's steps themselves."""

from typing import Any

import jax
from jax import Array

from jaxdedicom.core.constraint import Constraint
from jaxdedicom.core.problem import Problem, scale_problem
from jaxdedicom.data.arguments import number
from jaxdedicom.data.storage.base import Storage
from jaxdedicom.data.storage.choice import store
from jaxdedicom.data.table import as_table
from jaxdedicom.fitting.options import bind


def make_problem(
    X: Any, *, weights: Any = None, diagonal: bool = True, constraint: Any = None, ridge: Any = 0.0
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
    storage = store(table, weights, diagonal)
    bound = bind(constraint, table.labels, storage.shape[-1], None)
    return _problem(storage, number(ridge, "ridge", storage.dtype), bound)


@jax.jit
def _problem(storage: Storage, ridge: Array, constraint: Constraint) -> Problem:
    return scale_problem(storage, ridge, (constraint.prepare(ridge.dtype),))[0]
