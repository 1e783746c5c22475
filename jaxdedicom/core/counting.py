"""How many cells a fit has to go on, and how many parameters they identify."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxdedicom.core.constraint import Constraint
from jaxdedicom.core.description import BIMENSIONS, DIMENSIONS, OBJECTS, SLICES, Freedom, Part
from jaxdedicom.core.model import Model
from jaxdedicom.core.predictors import COLUMNS, ROWS, margin
from jaxdedicom.core.problem import Problem
from jaxdedicom.linalg.padding import without_padding
from jaxdedicom.linalg.small import eps, lengths


def observations(problem: Problem, part: Part) -> tuple[Array, Any]:
    """Return the number of observed cells and the sum of their log weights. Mirrored cells count as one."""
    if problem.weight_sums is None:
        n = jnp.asarray(problem.table.shape[-1] if problem.true_sizes.objects is None else problem.true_sizes.objects)
        n = n.astype(problem.total.dtype)
        counts = math.prod(problem.table.shape[:-2]) * jnp.stack([n * (n - 1), n * (not problem.skip_diagonal)])
        logs = jnp.zeros_like(counts)
    else:
        counts, logs = problem.weight_sums.counts, problem.weight_sums.log_weights
    return (counts.sum(), logs.sum()) if part is Part.WHOLE else (counts[0] / 2, logs[0] / 2)


def shiftable(problem: Problem, model: Model, kinds: Any) -> dict[str, Array]:
    """Tell, for each column of each matrix of loadings, whether the effects can make up for adding a constant."""
    needed = [{COLUMNS}, {ROWS}] if len(model.loadings) > 1 else [{ROWS, COLUMNS}]
    ones, shifts = jnp.ones_like(model.A), {}
    for name, own in zip(model.loadings, needed, strict=True):
        kept = jnp.abs(model.constraint_on(problem, name).project(ones) - 1).max(0, keepdims=True) < eps(ones) ** 0.5
        shifts[name] = kept & (own <= set(kinds))
    return shifts


def _turns(freedom: Freedom, constraint: Constraint, A: Array, rank: Any) -> Any:
    """Count the independent changes of the loadings that their freedom and constraint leave open."""
    if not freedom.paired:
        mixings = without_padding(
            without_padding(constraint.mixing(A / lengths(A)).astype(A.dtype), rank), rank, 0
        ).sum()
        return {Freedom.NONE: 0, Freedom.SCALING: rank}.get(freedom, mixings)
    planes, mixing = rank // 2, constraint.mixing(A / lengths(A))[: rank // 2 * 2 : 2, : rank // 2 * 2 : 2]
    pairs = ((mixing & mixing.T).sum() - planes) / 2
    return {Freedom.SKEW_PLANES: 4 * (planes + pairs), Freedom.UNITARY: planes + 2 * pairs}.get(freedom, planes)


def term_parameters(problem: Problem, model: Model) -> Any:
    """Count the parameters of U M V' that a table in general position identifies."""
    observed, rank = problem.observed(), problem.true_sizes.dimensions
    n = problem.true_sizes.count(model.A) if observed is None else observed.sum()
    rank = model.A.shape[1] if rank is None else rank
    sizes = {OBJECTS: n, DIMENSIONS: rank, BIMENSIONS: rank // 2, SLICES: problem.table.shape[0]}
    others = model.estimated().keys() & model.parameters().keys() - set(model.loadings)
    count = sum(math.prod(sizes[axis] for axis in model.axes[name]) for name in sorted(others))
    for name in model.loadings:
        constraint = model.constraint_on(problem, name)
        count += constraint.n_free(n, rank) - _turns(model.freedom, constraint, getattr(model, name), rank)
    if problem.predictors is not None:
        count -= sum(x.sum() for x in shiftable(problem, model, problem.predictors.kinds).values())
    return count - model.n_redundant(n, rank)


def known_parameters(problem: Problem) -> Any:
    """Count the effects that have an observed cell, less the constant that rows and columns share, and the β."""
    known = problem.known
    rows, columns = problem.weight_sums.weights  # type: ignore[union-attr]
    seen = {kind: margin(columns if kind == COLUMNS else rows, kind) > 0 for kind in known.kinds}
    shared = seen[ROWS].any(-2).sum() if len(seen) > 1 else 0
    return sum(x.sum() for x in seen.values()) - shared + len(known.covariates)
