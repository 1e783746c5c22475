"""How many cells a fit has to go on, and how many parameters they identify."""

import math
from collections.abc import Collection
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
from jaxdedicom.linalg.types import Scalar


def observations(problem: Problem, part: Part) -> tuple[Array, Array]:
    """Return the number of observed cells and the sum of their log weights. Mirrored cells count as one."""
    if problem.weight_sums is None:
        n = jnp.asarray(problem.table.shape[-1] if problem.true_sizes.objects is None else problem.true_sizes.objects)
        n = n.astype(problem.total.dtype)
        counts = math.prod(problem.table.shape[:-2]) * jnp.stack([n * (n - 1), n * (not problem.skip_diagonal)])
        logs = jnp.zeros_like(counts)
    else:
        counts, logs = problem.weight_sums.counts, problem.weight_sums.log_weights
    if part is Part.WHOLE:
        return counts.sum(), logs.sum()
    return counts[0] / 2, logs[0] / 2


def shiftable(problem: Problem, model: Model, kinds: Collection[str]) -> dict[str, Array]:
    """Tell, for each column of each matrix of loadings, whether the effects can make up for adding a constant."""
    needed = [{COLUMNS}, {ROWS}] if len(model.loadings) > 1 else [{ROWS, COLUMNS}]
    ones, shifts = problem.true_sizes.zeroed(jnp.ones_like(model.A)), {}
    for name, taking_up in zip(model.loadings, needed, strict=True):
        lost = jnp.abs(model.constraint_on(problem, name).project(ones) - ones).max(0, keepdims=True)
        allowed, real = lost < eps(ones) ** 0.5, ones[:1] > 0
        shifts[name] = allowed & real & (taking_up <= set(kinds))
    return shifts


def _turns(freedom: Freedom, constraint: Constraint, A: Array, rank: Array | int) -> Scalar:
    """Count the independent changes of the loadings that their freedom and constraint leave open."""
    mixing = constraint.mixing(A / lengths(A))
    if not freedom.paired:
        real = without_padding(without_padding(mixing.astype(A.dtype), rank), rank, 0)
        return {Freedom.NONE: 0, Freedom.SCALING: rank}.get(freedom, real.sum())
    planes = rank // 2
    between_planes = mixing[: 2 * planes : 2, : 2 * planes : 2]
    pairs = ((between_planes & between_planes.T).sum() - planes) / 2
    return {Freedom.SKEW_PLANES: 4 * (planes + pairs), Freedom.UNITARY: planes + 2 * pairs}.get(freedom, planes)


def term_parameters(problem: Problem, model: Model, kinds: Collection[str] = ()) -> Scalar:
    """Count the parameters of U M V' that a table in general position identifies, beside these kinds of effect."""
    observed, true_sizes = problem.observed(), problem.true_sizes
    n = true_sizes.n_objects(model.A) if observed is None else observed.sum()
    rank = true_sizes.n_dimensions(model.A)
    sizes: dict[str, Any] = {OBJECTS: n, DIMENSIONS: rank, BIMENSIONS: rank // 2, SLICES: problem.table.shape[0]}
    count: Scalar = 0
    for name in sorted(model.estimated().keys() & model.parameters().keys() - set(model.loadings)):
        count += math.prod(sizes[axis] for axis in model.axes[name])
    for name in model.loadings:
        constraint = model.constraint_on(problem, name)
        count += constraint.n_free(n, rank) - _turns(model.freedom, constraint, getattr(model, name), rank)
    if kinds:
        count -= sum(x.sum() for x in shiftable(problem, model, kinds).values())
    return count - model.n_redundant(n, rank)


def baseline_parameters(problem: Problem) -> Array:
    """Count the effects that have an observed cell, less the constant that rows and columns share, and the β."""
    rows, columns = problem.sums.weights
    seen = {kind: margin(columns if kind == COLUMNS else rows, kind) > 0 for kind in problem.glm.kinds}
    shared = seen[ROWS].any(-2).sum() if len(seen) > 1 else 0
    return sum(x.sum() for x in seen.values()) - shared + problem.glm.n_covariates
