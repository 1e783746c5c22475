"""Orthogonalising the covariates, against the effects and factors and against each other."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxdedicom.core.glm.shrinkage import covariate_deviations
from jaxdedicom.core.predictors import ROWS, CovariateBasis, Effects, combined
from jaxdedicom.core.problem import Problem
from jaxdedicom.data.storage.weighted import Block
from jaxdedicom.linalg import loops
from jaxdedicom.linalg.small import divide, eps, mm, root
from jaxdedicom.linalg.solve import repeated

_Weights = Callable[[Block], Array]
_MOST_SWEEPS = 50
_SETTLED = 0.95
"""A sweep that leaves this share of every covariate ends the centring."""
_PASSES = 3
"""Gram-Schmidt needs two passes over a nearly dependent column, and a third measures what they leave."""
_ROUNDINGS = 8
"""What is left of a covariate must be this many times the rounding of the terms that it is made of."""


def _expected_weights(problem: Problem) -> _Weights:
    """Return the working weights of a fit that is close to every cell, as shares of their sum."""
    predictors, table = problem.glm, problem.weighted_table

    def inside(block: Block) -> Array:
        X, W = predictors.counted(block)
        eta = predictors.loss.link(X)
        information = predictors.loss.information(eta)
        return jnp.where((W > 0) & jnp.isfinite(eta) & (information > 0), information, jnp.inf)

    # A cell on a bound has no information at its own η, and counts like the least informative of the others.
    least = -table.largest(lambda block: -inside(block))
    least = jnp.where(jnp.isfinite(least), least, 1)

    def weights(block: Block) -> Array:
        information = inside(block)
        return predictors.weights(block) * jnp.where(jnp.isfinite(information), information, least)

    mass = table.sweep(lambda block: (None, weights(block).sum()))[1]
    return lambda block: divide(weights(block), mass)


def _sizes(problem: Problem, weights: _Weights, centres: Effects) -> Array:
    """Return the mean absolute value of each centred covariate, which cannot overflow as its squares can."""

    def visit(block: Block) -> tuple[None, Array]:
        terms = weights(block)[None] * jnp.abs(problem.glm.centred(block, centres))
        return None, terms.reshape(len(terms), -1).sum(1)

    return problem.weighted_table.sweep(visit)[1]


def _centres(problem: Problem, weights: _Weights, sizes: Array) -> Effects:
    """Return roughly the effects that fit each covariate. One that they fit exactly is followed down to rounding."""
    predictors, shape = problem.glm, problem.table.shape

    def sweep(carry: tuple[Array, Effects, Array]) -> tuple[tuple[Array, Effects, Array], Array]:
        count, centres, before = carry
        for kind in predictors.all_kinds:

            def cells(block: Block, centres: Effects = centres) -> list[Array]:
                W = weights(block)[None]
                return [W * predictors.centred(block, centres), W]

            step = divide(*predictors.margins(problem.weighted_table, (kind,), cells)[kind])
            centres = centres | {kind: centres[kind] + step}
        left = _sizes(problem, weights, centres)
        shrinking = (left < _SETTLED * before) & (left > eps(sizes) * sizes)
        return (count + 1, centres, left), shrinking.any() & (count < _MOST_SWEEPS)

    zeros = {
        kind: jnp.zeros((len(sizes), *predictors.shape_of(kind, shape)), sizes.dtype) for kind in predictors.all_kinds
    }
    first = jnp.int32(0), zeros, jnp.full_like(sizes, jnp.inf)
    return repeated(sweep, first, predictors.n_covariates > 0)[1] if zeros else zeros


def _told_from_random_effects(problem: Problem, centres: Effects, sizes: Array) -> Array | None:
    """Return the part of each covariate that only shrinkage tells from the effects, weighed as its cells are."""
    if (information := problem.glm.effect_information) is None:
        return None
    deviations = jnp.concatenate(list(covariate_deviations(problem, centres).values()), 1)
    # At a variance of one each effect weighs as much as a cell whose information is one.
    share = jnp.maximum(divide(1, information[ROWS].sum()), eps(sizes))
    return deviations * root(share)


def _mixing(problem: Problem, weights: _Weights, centres: Effects, sizes: Array) -> Array:
    """Return the triangular matrix that makes the centred covariates orthonormal, column by column."""
    predictors, by_object = problem.glm, _told_from_random_effects(problem, centres, sizes)

    def add_column(k: Array, mixing: Array) -> Array:
        def one_pass(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            column = carry[0]

            def visit(block: Block) -> tuple[None, tuple[Array, Array]]:
                Z = predictors.centred(block, centres)
                z = combined(column, Z)
                weighted = weights(block) * z
                return None, (mm(Z.reshape(len(Z), -1), weighted.reshape(-1, 1)), (weighted * z).sum())

            overlaps, squares = problem.weighted_table.sweep(visit)[1]
            if by_object is not None:
                moved = mm(by_object.T, column)
                overlaps, squares = overlaps + mm(by_object, moved), squares + (moved**2).sum()
            return column - mm(mixing, mm(mixing.T, overlaps)), root(squares)

        is_this = (jnp.arange(len(sizes), dtype=jnp.int32) == k)[:, None]
        first = jnp.where(is_this, divide(1, sizes[:, None]), 0), jnp.zeros((), sizes.dtype)
        column, length = loops.fori_loop(0, _PASSES, one_pass, first)
        rounding = eps(sizes) * (jnp.abs(column[:, 0]) * sizes).sum()
        return jnp.where(is_this.T & (length > _ROUNDINGS * rounding), divide(column, length), mixing)

    empty = jnp.zeros((len(sizes),) * 2, sizes.dtype)
    return loops.fori_loop(jnp.int32(0), jnp.asarray(predictors.n_covariates), add_column, empty)


def covariate_basis(problem: Problem) -> CovariateBasis:
    """Return the basis of a problem's covariates in the cells that count."""
    weights = _expected_weights(problem)
    sizes = _sizes(problem, weights, {})
    centres = _centres(problem, weights, sizes)
    return CovariateBasis(centres, _mixing(problem, weights, centres, sizes))
