"""The value, gradient and Fisher blocks of any loss at a model with effects and covariates, in one pass.

Each object has one block, over its loadings and its effects together. The effects are eliminated from it, which
leaves the same row Grams as weighted least squares has, with each partner's loadings centred.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdedicom.core.curvature import overlap
from jaxdedicom.core.glm.parameters import BETA, effect_name
from jaxdedicom.core.objective import observed_cells, penalty
from jaxdedicom.core.point import Point, preconditioner, tangent
from jaxdedicom.core.predictors import COLUMNS, CONSTANT, ROWS, margin
from jaxdedicom.core.problem import Problem
from jaxdedicom.core.row_grams import RowGrams, row_pairs, unpacked_pairs
from jaxdedicom.data.storage.weighted import Block
from jaxdedicom.linalg.operators import Dense
from jaxdedicom.linalg.small import add_axes, cross, divide, eps, gram, mm, root, row_dots, summed, swap
from jaxdedicom.linalg.solve import add, inner


class _Side(NamedTuple):
    """Sums over each row, or each column, with the partner's factors v followed by a one."""

    slopes: Array  # Σ slope · v
    grams: Array  # Σ working weight · v v'

    @property
    def mass(self) -> Array:
        return self.grams[..., -1, -1:]

    def centre(self, eliminated: bool) -> Array:
        """Return the weighted mean of the partners' factors, if an effect takes that up."""
        return divide(self.grams[..., -1, :-1], self.mass) * eliminated

    def blocks(self, eliminated: bool) -> Array:
        return self.grams[..., :-1, :-1] - self.centre(eliminated)[..., None] * self.grams[..., -1:, :-1]


class _Sums(NamedTuple):
    deviance: Array
    sensitivity: Array  # Σ |slope · η|, by which the rounding of η reaches the deviance.
    sent: _Side
    received: _Side
    beta_slopes: list[Array]
    beta_grams: list[list[Array]]


def _sums(problem: Problem, model: Any) -> _Sums:
    known, shape = problem.known, problem.table.shape
    ones = add_axes(jnp.ones((shape[-1], 1), problem.total.dtype), len(shape))
    U, V = (ones, ones) if model.term is None else (jnp.concatenate([F, ones], -1) for F in model.term.factors()[::2])
    left, right = row_pairs(U), row_pairs(V)

    def visit(block: Block) -> tuple[Any, Any]:
        (X, W), eta = observed_cells(problem, block), model.predictor(problem, block)
        slope, weight = W * known.loss.slope(X, eta), W * known.loss.working_weight(X, eta)
        # Without the barrier XLA works out the exponentials again for each sum.
        slope, weight = jax.lax.optimization_barrier((slope, jnp.where(weight > 0, weight, 0)))
        slopes, grams = Dense(slope).products(block.rows(U), V), Dense(weight).products(block.rows(left), right)
        Zs = known.centred(block)[: len(model.beta)]
        beta = [(slope * Z).sum() for Z in Zs], [[(weight * Y * Z).sum() for Y in Zs] for Z in Zs]
        sizes = (W * known.loss.deviance(X, eta)).sum(), jnp.abs(slope * eta).sum()
        return (slopes[0], grams[0]), ((slopes[1], grams[1]), sizes, beta)

    sent, (received, sizes, beta) = problem.weighted_table.sweep(visit)
    sides = (_Side(slopes, unpacked_pairs(grams, U.shape[-1])) for slopes, grams in (sent, received))
    return _Sums(sizes[0], sizes[1], next(sides), next(sides), *beta)


def _by_kind(sent: Array, received: Array, kinds: Any) -> dict[str, Array]:
    """Return the sums over the cells of each effect, by its name, from those over rows and columns."""
    sums = {ROWS: sent, COLUMNS: swap(received), CONSTANT: margin(sent, CONSTANT)}
    return {effect_name(kind): sums[kind] for kind in kinds}


def _term_gradient(problem: Problem, term: Any, sums: _Sums) -> dict[str, Array]:
    (U, M, V), pull = jax.vjp(lambda term: term.factors(), term)
    by_row, by_column = sums.sent.slopes[..., :-1], sums.received.slopes[..., :-1]
    slopes = summed(by_row, swap(M)).reshape(U.shape), cross(U, by_row), summed(by_column, M).reshape(V.shape)
    return add(pull(slopes)[0], jax.grad(lambda term: penalty(problem, term))(term), problem.ridge / 2).parameters()


def _term_curvature(problem: Problem, model: Any, sums: _Sums) -> tuple[dict[str, Array], dict[str, Any]]:
    """Return the blocks of the loadings and the metric of the term's linear parameters."""
    (U, M, V), weight_sums = model.term.factors(), problem.weight_sums
    assert weight_sums is not None
    rows, columns = sums.sent.blocks(ROWS in model.effects), sums.received.blocks(COLUMNS in model.effects)
    mass = margin(sums.sent.mass, CONSTANT)
    # The metric takes each slice's working weights for the product of their margins.
    left, right = (
        divide(each.sum(-3), root(mass)) + root(problem.ridge) * gram(F) for each, F in ((columns, U), (rows, V))
    )
    if left.ndim == 3 and not model.term.free_relations:
        left, right = left.mean(0), right.mean(0)
    rows, columns = (
        RowGrams(gram(F), None, each + problem.ridge * gram(F)[..., None, :, :]).between(N)
        for each, F, N in ((rows, V, M), (columns, U, swap(M)))
    )
    weighted = replace(problem, weight_sums=weight_sums._replace(mean_weight=mass / U.shape[-2] ** 2))
    return model.term.curvature(weighted, rows, columns), model.term.metric(left, right)


def _with_effects_following(model: Any, sums: _Sums, separate: Any) -> Any:
    """Turn the preconditioner of the separate blocks into one whose effects make up for each step of the term."""
    centres = sums.sent.centre(ROWS in model.effects), sums.received.centre(COLUMNS in model.effects)

    def mean_terms(parameters: dict[str, Array]) -> dict[str, Array]:
        U, M, V = model.term.replace(**parameters).factors()
        means = row_dots(mm(U, M), centres[0]), row_dots(mm(V, swap(M)), centres[1])
        return _by_kind(*means, model.effects.keys() - {CONSTANT})

    taken_up = jax.linearize(mean_terms, model.term.parameters())[1]

    def follow(step: dict[str, Array]) -> dict[str, Array]:
        return step | {k: step[k] - x for k, x in taken_up({k: step[k] for k in model.term.parameters()}).items()}

    back = jax.linear_transpose(follow, model.parameters())
    return lambda gradient: follow(separate(back(gradient)[0]))


def scored(problem: Problem, model: Any) -> Point:
    """Return the point at an `GlmParameters` model."""
    sums, dtype = _sums(problem, model), problem.total.dtype
    gradient = _by_kind(sums.sent.slopes[..., -1:], sums.received.slopes[..., -1:], model.effects)
    metric: dict[str, Any] = dict(_by_kind(sums.sent.mass, sums.received.mass, model.effects))
    curvature: dict[str, Array] = {}
    if model.beta.size:
        gradient[BETA], metric[BETA] = (
            jnp.array(sums.beta_slopes)[:, None],
            (jnp.array(sums.beta_grams), jnp.eye(1, dtype=dtype)),
        )
    if model.term is not None:
        curvature, own = _term_curvature(problem, model, sums)
        gradient, metric = gradient | _term_gradient(problem, model.term, sums), metric | own
    value, gradient = sums.deviance + problem.ridge * penalty(problem, model), tangent(problem, model, gradient)
    point = Point(model, value, value, gradient, curvature, metric, 16 * eps(value) * (value + sums.sensitivity))
    solve = preconditioner(problem, point, tuple(gradient))
    solve = solve if model.term is None else _with_effects_following(model, sums, solve)
    return point._replace(stationarity=decrement(problem, solve, gradient), solve=solve)


def decrement(problem: Problem, solve: Any, gradient: dict[str, Array]) -> Array:
    """Return the root of what a scoring step would gain, as a share of the objective's scale."""
    gain = inner(gradient, solve(gradient))
    return jnp.where(jnp.isnan(gain), jnp.inf, root(divide(gain, problem.total)))


def information(problem: Problem, model: Any) -> Callable[[dict[str, Array]], dict[str, Array]]:
    """Return the product with J'J at a model, J being the derivative of its predictions, ridge included.

    Under a loss they are η, with the Fisher weights; under plain least squares, the weighted reconstruction.
    """
    known, theta = problem.predictors, model.parameters()

    def inner_product(one: Any, other: Any) -> Array:
        def visit(block: Block) -> tuple[None, Array]:
            if known is None:
                X, Y = (mm(block.rows(U), M, swap(V)) for U, M, V in (one.factors(), other.factors()))
                return None, (block.W * X * Y).sum()
            weight = known.weights(block) * known.loss.information(model.predictor(problem, block))
            return None, (weight * one.predictor(problem, block) * other.predictor(problem, block)).sum()

        terms = (one, other) if known is None else (one.term, other.term)
        penalised = 0 if terms[0] is None else overlap(terms[0].factors(), terms[1].factors())
        return problem.weighted_table.sweep(visit)[1] + problem.ridge * penalised

    def slope(there: dict[str, Array]) -> dict[str, Array]:
        return jax.grad(lambda own: inner_product(model.replace(**own), model.replace(**there)))(theta)

    # Working the slope out anew for each product keeps nothing of the table's size.
    return lambda step: tangent(problem, model, jax.jvp(slope, (theta,), (tangent(problem, model, step),))[1])
