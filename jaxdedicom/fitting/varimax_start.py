"""The start that Kiers and Takane (1993) suggest where dimensions or bimensions have constraints of their own."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxdedicom.core.problem import Problem
from jaxdedicom.linalg.assignment import assignment
from jaxdedicom.linalg.gower import to_complex, to_real
from jaxdedicom.linalg.small import mm, root
from jaxdedicom.linalg.varimax import varimax


def _rotated_planes(problem: Problem, A: Array) -> Array:
    """Rotate whole bimensions, each weighted by its part in the table. An odd last dimension stays."""
    Z = to_complex(A)
    planes = jnp.arange(Z.shape[1])
    blocks = problem.table.core(A, A)[: 2 * len(planes), : 2 * len(planes)].reshape(len(planes), 2, len(planes), 2)
    Z = Z * root(root((blocks[planes, :, planes] ** 2).sum((1, 2))))[None, :]
    return jnp.concatenate([to_real(mm(Z, varimax(Z, False))), A[:, 2 * len(planes) :]], 1)


def varimax_start(problem: Problem, A: Array, paired: bool) -> Array:
    """Rotate unconstrained loadings to simple structure, and give each constraint the columns that it keeps best."""
    p = A.shape[1]
    width = 2 if paired and p > 1 else 1
    L = _rotated_planes(problem, A) if width == 2 else mm(A, varimax(A, False))
    groups = p // width
    kept = jax.vmap(lambda column: (problem.constraint.within(column, L) ** 2).sum(0))(width * jnp.arange(groups))
    order = assignment(kept[:, : width * groups].reshape(groups, groups, width).sum(-1).T)
    columns = (width * order[:, None] + jnp.arange(width)[None, :]).ravel()
    return jnp.concatenate([L[:, columns], L[:, width * groups :]], 1)
