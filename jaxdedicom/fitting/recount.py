"""The rank of a model's Jacobian in some cells, by a factorisation, where no formula gives it.

What a scattered table identifies depends on the model as well as on the cells: two groups without a cell between them
lose a different number of parameters in each.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxdedicom.core.constraint import FeasibleSet
from jaxdedicom.core.description import Part
from jaxdedicom.core.glm.parameters import GlmParameters
from jaxdedicom.core.levels import Levels
from jaxdedicom.core.model import Model, Parameters
from jaxdedicom.core.predictors import Predictors, combined, linear_predictor
from jaxdedicom.core.problem import Problem
from jaxdedicom.fitting.plan import Plan
from jaxdedicom.linalg import loops
from jaxdedicom.linalg.batching import one_by_one
from jaxdedicom.linalg.padding import TrueSizes
from jaxdedicom.linalg.small import divide, eps, hashed_uniform, mm, root, swap
from jaxdedicom.linalg.types import AnyArray

MOST_PARAMETERS = 2000
_MOST_ENTRIES = 2**29
"""Cells x parameters: the entries of the Jacobian, which is never held."""
_ROUNDINGS = 16
"""The multiple of the largest eigenvalue's rounding below which another is zero."""


def _finest(factors: dict[str, Levels]) -> str | None:
    """Return the factor with the most levels. Its dummies are orthogonal, so they are counted without a matrix."""
    return max(sorted(factors), key=lambda kind: factors[kind].size, default=None)


def can_recount(plan: Plan, shape: tuple[int, ...], predictors: Predictors | None) -> bool:
    """Tell whether a fit is small enough."""
    size = plan.spec.n_stored(shape, plan.rank, predictors)
    if predictors is not None and (finest := _finest(predictors.factors)):
        size -= predictors.factors[finest].size
    return size <= MOST_PARAMETERS and size * math.prod(shape) <= _MOST_ENTRIES


def _in_general_position(term: Model) -> Parameters:
    """Return values for the parameters that the data decide, with no tie or zero that would lower the rank."""
    values = {}
    for seed, name in enumerate(sorted(term.estimated().keys() & term.parameters().keys()), 1):
        x = getattr(term, name)
        draws = hashed_uniform(x.shape, x.dtype, seed)
        values[name] = draws if name in term.loadings or x.ndim > 1 else 1 + draws / 2
    return values


class _Design(NamedTuple):
    """All that a Jacobian depends on, besides the cells."""

    blank: GlmParameters  # For the shapes of the parameters.
    constraints: dict[str, FeasibleSet]
    true_sizes: TrueSizes
    covariates: Array | None
    factors: dict[str, Levels]


def _rank(design: _Design, counted: Array) -> Array:
    """Return the rank in the `counted` cells."""
    blank, constraints, true_sizes, Z, factors = design
    finest = factors.get(_finest(factors) or "")
    level_sizes = jnp.zeros(0) if finest is None else finest.sums(counted.astype(blank.beta.dtype))

    def cells(parameters: Parameters) -> Array:
        loadings = {name: true_sizes.zeroed(each.on_equations(parameters[name])) for name, each in constraints.items()}
        model, term = blank.replace(**parameters | loadings), jnp.zeros(counted.shape, blank.beta.dtype)
        if model.term is not None:
            U, M, V = model.term.reconstruction_factors()
            term = mm(U, M, swap(V))
            term = term + swap(term) if model.term.part is Part.SYMMETRIC else term
        effects = {kind: factors[kind].spread(x) if kind in factors else x for kind, x in model.effects.items()}
        eta = linear_predictor(term, effects, None if Z is None else combined(model.beta, Z))
        if finest is not None:
            eta -= finest.spread(divide(finest.sums(jnp.where(counted, eta, 0)), level_sizes))
        return jnp.where(counted, eta, 0)

    point = replace(blank, term=None).parameters() | ({} if blank.term is None else _in_general_position(blank.term))
    theta, unravel = ravel_pytree(point)
    if not theta.size:
        return (level_sizes > 0).sum().astype(level_sizes.dtype)
    change = jax.linearize(lambda x: cells(unravel(x)), theta)[1]
    pulled_back = jax.linear_transpose(change, theta)
    G = loops.scan(lambda _, step: (None, pulled_back(change(step))[0]), None, jnp.eye(len(theta), dtype=theta.dtype))[
        1
    ]
    sizes = jnp.diagonal(G)
    # The finest factor may leave only rounding of every column, and a dummy's own size is at least one.
    largest = sizes.max() if finest is None else jnp.maximum(sizes.max(), counted.sum())
    scales = divide(1, root(jnp.where(sizes > eps(G) ** 1.5 * largest, sizes, 0)))
    values = jnp.linalg.eigvalsh(scales[:, None] * G * scales[None, :])
    return ((values > _ROUNDINGS * eps(G) * values[-1]).sum() + (level_sizes > 0).sum()).astype(G.dtype)


def _ranks(design: _Design, masks: Array, wanted: Array) -> Array:
    def each() -> Array:
        return loops.scan(lambda _, counted: (None, _rank(design, counted)), None, masks)[1]

    return loops.cond(wanted, each, lambda: jnp.zeros(len(masks), design.blank.beta.dtype))


def recounted(plan: Plan, problem: Problem, wanted: AnyArray, separated: Array | None) -> Array:
    """Return the rank in the observed cells and then, if they can differ, in the informative ones; or else zeros."""
    problem = lax.stop_gradient(problem)
    shape, dtype, predictors = problem.table.shape, problem.total.dtype, problem.predictors
    term = plan.spec.blank(problem, jnp.zeros((shape[-1], plan.rank), dtype)) if plan.rank else None
    constraints = {name: term.constraint_on(problem, name) for name in term.loadings} if term else {}
    blank, Z = GlmParameters(term, {}, jnp.zeros((0, 1), dtype)), None
    joined = problem.weighted_table.joined
    masks = [joined(lambda block: block.W > 0)]
    if predictors is not None:
        kinds = [kind for kind in predictors.all_kinds if kind != _finest(predictors.factors)]
        effects = {kind: jnp.zeros(predictors.shape_of(kind, shape), dtype) for kind in kinds}
        if predictors.has_intercept:
            effects["intercept"] = jnp.zeros((), dtype)
        blank = replace(blank, effects=effects, beta=jnp.zeros((len(predictors.origins), 1), dtype))
        Z = None if predictors.basis is None else joined(predictors.combinations)
        if predictors.loss.is_bounded:
            informative = joined(lambda block: predictors.weights(block) > 0)
            masks.append(informative if separated is None else informative & ~separated)
    design = _Design(blank, constraints, problem.true_sizes, Z, {} if predictors is None else predictors.factors)
    return one_by_one(_ranks)(design, jnp.stack(masks), wanted)
