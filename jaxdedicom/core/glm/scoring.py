"""The value, gradient and Fisher blocks of any loss at a model with effects and covariates, in one pass.

Each object has one block, over its loadings and its effects together. The effects are eliminated from it, which
leaves the same row Grams as weighted least squares has, with each partner's loadings centred.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdedicom.core.curvature import Factors, Metric, metric_diagonal
from jaxdedicom.core.glm.factors import LevelSums, beyond_levels, level_sums, with_levels_following
from jaxdedicom.core.glm.parameters import BETA, OF_THE_LOSS, VARIANCES, GlmParameters, effect_name
from jaxdedicom.core.glm.shrinkage import (
    covariate_deviations,
    glm_terms,
    precisions,
    shrunk_objects,
    variance_curvature,
    with_effects_spreading,
)
from jaxdedicom.core.loss import FittedLoss
from jaxdedicom.core.model import Parameters
from jaxdedicom.core.point import Point, Solve, preconditioner, tangent
from jaxdedicom.core.predictors import COLUMNS, CONSTANT, ROWS, Effects, has_both, margin
from jaxdedicom.core.problem import Problem
from jaxdedicom.core.row_grams import RowGrams, row_pairs, unpacked_pairs
from jaxdedicom.core.terms import with_terms
from jaxdedicom.core.tolerance import rounding_allowance
from jaxdedicom.data.storage.weighted import Block
from jaxdedicom.linalg.operators import Dense
from jaxdedicom.linalg.padding import without_padding
from jaxdedicom.linalg.small import cross, divide, eps, gram, mm, root, row_dots, summed, swap
from jaxdedicom.linalg.solve import inner

_CLOSE_FIT = 1000
"""Where the objective's scale is this many times the objective, a gain that is small beside the scale may matter."""


class _Side(NamedTuple):
    """Sums over each row, or each column, with the partner's factors v followed by a one."""

    slopes: Array  # Σ slope · v
    grams: Array  # Σ working weight · v v'

    @property
    def mass(self) -> Array:
        return self.grams[..., -1, -1:]

    def with_prior(self, precision: Array) -> "_Side":
        """Add to the information on each effect."""
        return self._replace(grams=self.grams.at[..., -1, -1:].add(jnp.broadcast_to(precision, self.mass.shape)))

    def centre(self, eliminated: bool) -> Array:
        """Return the weighted mean of the partners' factors, if an effect takes that up."""
        return divide(self.grams[..., -1, :-1], self.mass) * eliminated

    def blocks(self, eliminated: bool) -> Array:
        return self.grams[..., :-1, :-1] - self.centre(eliminated)[..., None] * self.grams[..., -1:, :-1]


class _Sums(NamedTuple):
    deviance: Array
    sensitivity: Array  # The size to which the deviance's rounding is in proportion, besides its own.
    sent: _Side
    received: _Side
    own: Array  # The working weight of each object's cell with itself.
    beta: tuple[Array, Array] | None  # The slopes and the Fisher block of the coefficients.
    of_the_loss: tuple[Array, Array] | None  # The slopes and curvatures of its own parameters.
    levels: dict[str, LevelSums]

    def own_shares(self, effects: Effects) -> tuple[Array, Array]:
        """Return the share of that cell in each row's weight and each column's, where both have an effect."""
        shared = self.own * has_both(effects)
        return divide(shared, self.sent.mass), divide(shared, self.received.mass)


def _coefficient_sums(Z: Array, slope: Array, weight: Array) -> tuple[Array, Array]:
    Z = Z.reshape(len(Z), -1)
    weighted = Z * weight.reshape(1, -1)
    return mm(Z, slope.reshape(-1, 1)), mm(weighted, Z.T)


def _loss_sums(loss: FittedLoss, free: Array, X: Array, W: Array, eta: Array) -> tuple[Array, Array]:
    slopes = jax.grad(lambda free: (W * loss.at(free).deviance(X, eta)).sum() / 2)(free)
    return slopes, loss.at(free).free_curvature(X, eta, W)


def _with_shrinkage(problem: Problem, model: GlmParameters, sums: _Sums) -> _Sums:
    """Add the information that random effects have from their distribution, and the coefficients through those."""
    precision, objects, basis = precisions(model), shrunk_objects(problem), problem.glm.basis
    sent = sums.sent.with_prior(precision[ROWS] * objects[ROWS])
    received = sums.received.with_prior(precision[COLUMNS] * swap(objects[COLUMNS]))
    if sums.beta is None or basis is None:
        return sums._replace(sent=sent, received=received)
    slopes, block = sums.beta
    for kind, deviations in covariate_deviations(problem, basis.centres).items():
        moved = without_padding(mm(basis.mixing.T, deviations), problem.glm.n_covariates, 0)
        block += precision[kind] * mm(moved, moved.T)
    return sums._replace(sent=sent, received=received, beta=(slopes, block))


def _sums(problem: Problem, model: GlmParameters) -> _Sums:
    predictors, loss, levels = problem.glm, model.loss(problem), level_sums(problem, model)
    U, _, V = model.real_factors(problem)
    ones = jnp.ones((*U.shape[:-1], 1), U.dtype)
    U, V = jnp.concatenate([U, ones], -1), jnp.concatenate([V, ones], -1)
    left, right = row_pairs(U), row_pairs(V)

    def visit(block: Block) -> tuple[tuple, tuple]:
        (X, W), eta = predictors.counted(block), model.predictor(problem, block)
        slope, weight = W * loss.slope(X, eta), W * loss.working_weight(X, eta)
        # Without the barrier XLA works out the exponentials again for each sum.
        slope, weight = jax.lax.optimization_barrier((slope, jnp.where(weight > 0, weight, 0)))
        holding = beyond_levels(problem, levels, block, weight)
        slopes, grams = Dense(slope).products(block.rows(U), V), Dense(holding).products(block.rows(left), right)
        beta = _coefficient_sums(predictors.combinations(block), slope, weight) if model.beta.size else None
        of_the_loss = _loss_sums(loss, model.nuisance[OF_THE_LOSS], X, W, eta) if isinstance(loss, FittedLoss) else None
        rounded = jnp.abs(slope) * predictors.magnitude(block, eta)
        if not loss.keeps_digits:
            rounded += weight * predictors.natural_step**2
        sizes = (W * loss.deviance(X, eta)).sum(), rounded.sum()
        own = jnp.where(block.on_diagonal(), holding, 0).sum(-1, keepdims=True)
        return (slopes[0], grams[0], own), ((slopes[1], grams[1]), sizes, beta, of_the_loss)

    (*sent, own), (received, sizes, beta, of_the_loss) = problem.weighted_table.sweep(visit)
    sides = [_Side(slopes, unpacked_pairs(grams, U.shape[-1])) for slopes, grams in (sent, received)]
    sums = _Sums(sizes[0], sizes[1], sides[0], sides[1], own, beta, of_the_loss, levels)
    return _with_shrinkage(problem, model, sums) if predictors.shrunk else sums


def _by_kind(sent: Array, received: Array, kinds: Iterable[str]) -> Parameters:
    """Return the sums over the cells of each effect, by its name, from those over rows and columns."""
    sums = {ROWS: sent, COLUMNS: swap(received), CONSTANT: margin(sent, CONSTANT)}
    return {effect_name(kind): sums[kind] for kind in kinds if kind in sums}


def _term_gradient(problem: Problem, model: GlmParameters, sums: _Sums) -> Parameters:
    def factors(parameters: Parameters) -> Factors:
        return model.replace(**parameters).real_factors(problem)

    theta = model.term.parameters()
    (U, M, V), pull = jax.vjp(factors, theta)
    by_row, by_column = sums.sent.slopes[..., :-1], sums.received.slopes[..., :-1]
    slopes = summed(by_row, swap(M)).reshape(U.shape), cross(U, by_row), summed(by_column, M).reshape(V.shape)
    return pull(slopes)[0]


def _effects_follow(problem: Problem) -> bool:
    """Tell whether they are eliminated. That assumes nearly centred loadings, and steps that no projection cuts off."""
    return not problem.constraint.by_projection


def _term_curvature(problem: Problem, model: GlmParameters, sums: _Sums) -> tuple[Parameters, dict[str, Metric]]:
    """Return the blocks of the loadings and the metric of the term's linear parameters."""
    (U, M, V), following = model.real_factors(problem), model.effects if _effects_follow(problem) else {}
    rows, columns = sums.sent.blocks(ROWS in following), sums.received.blocks(COLUMNS in following)
    # The effects fit a dominant diagonal whatever the term does, so its weight does not hold the term.
    mass = margin(sums.sent.mass - sums.own * sums.own_shares(model.effects)[0], CONSTANT)

    def metric_factor(blocks: Array, F: Array) -> Array:
        # The metric takes each slice's working weights for the product of their margins.
        factor = divide(blocks.sum(-3), root(mass)) + root(problem.ridge) * gram(F)
        return factor.mean(0) if factor.ndim == 3 and not model.term.free_relations else factor

    def through_relations(blocks: Array, F: Array, N: Array) -> Array:
        return RowGrams(gram(F), None, blocks + problem.ridge * gram(F)[..., None, :, :]).between(N)

    mean_weight = mass / problem.true_sizes.n_objects(U) ** 2
    weighted = replace(problem, weight_sums=problem.sums._replace(mean_weight=mean_weight))
    curvature = model.term.curvature(weighted, through_relations(rows, V, M), through_relations(columns, U, swap(M)))
    return curvature, model.term.metric(metric_factor(columns, U), metric_factor(rows, V))


def _with_both_effects(model: GlmParameters, sums: _Sums, separate: Solve) -> Solve:
    """Turn the preconditioner of the separate blocks into one that solves for each object's two effects together.

    They share the object's own cell. Where that dominates, as the stayers do in a table of moves, raising one and
    lowering the other has almost no curvature, and separate steps would take that direction for converged.
    """
    of_row, of_column = sums.own_shares(model.effects)
    determinant = jnp.maximum(1 - of_row * of_column, 16 * eps(of_row))
    rows, columns = effect_name(ROWS), effect_name(COLUMNS)

    def solve(gradient: Parameters) -> Parameters:
        step = separate(gradient)
        sending, receiving = step[rows], swap(step[columns])
        together = (sending - of_row * receiving) / determinant, (receiving - of_column * sending) / determinant
        return step | {rows: together[0], columns: swap(together[1])}

    return solve


def _with_effects_following(problem: Problem, model: GlmParameters, sums: _Sums, separate: Solve) -> Solve:
    """Turn the preconditioner of the separate blocks into one whose effects make up for each step of the term."""
    centres = sums.sent.centre(ROWS in model.effects), sums.received.centre(COLUMNS in model.effects)
    (U, M, V), shares = model.real_factors(problem), sums.own_shares(model.effects)

    def mean_terms(parameters: Parameters) -> Parameters:
        moved_U, moved_M, moved_V = model.replace(**parameters).real_factors(problem)
        # A change of M reaches an object's own cell once, so its two effects each take up half of that.
        sent = mm(moved_U, M) + mm(U, moved_M) * (1 - shares[0] / 2)
        received = mm(moved_V, swap(M)) + mm(V, swap(moved_M)) * (1 - shares[1] / 2)
        return _by_kind(row_dots(sent, centres[0]), row_dots(received, centres[1]), model.effects.keys() - {CONSTANT})

    taken_up = jax.linearize(mean_terms, model.term.parameters())[1]

    def follow(step: Parameters) -> Parameters:
        of_term = {name: step[name] for name in model.term.parameters()}
        return step | {name: step[name] - x for name, x in taken_up(of_term).items()}

    back = jax.linear_transpose(follow, model.parameters())
    return lambda gradient: follow(separate(back(gradient)[0]))


def _of_the_baseline(problem: Problem, model: GlmParameters, sums: _Sums) -> tuple[Parameters, dict[str, Metric]]:
    """Return the deviance's gradient, and the metric, of all the parameters besides the term's."""
    gradient = _by_kind(sums.sent.slopes[..., -1:], sums.received.slopes[..., -1:], model.effects)
    metric: dict[str, Metric] = dict(_by_kind(sums.sent.mass, sums.received.mass, model.effects))
    if sums.beta is not None:
        gradient[BETA], metric[BETA] = sums.beta[0], (sums.beta[1], jnp.eye(1, dtype=problem.total.dtype))
    for kind, of_levels in sums.levels.items():
        gradient[effect_name(kind)], metric[effect_name(kind)] = of_levels
    if sums.of_the_loss is not None:
        gradient[OF_THE_LOSS], metric[OF_THE_LOSS] = sums.of_the_loss
    if problem.glm.shrunk:
        gradient[VARIANCES], metric[VARIANCES] = jnp.zeros(2, problem.total.dtype), variance_curvature(problem, model)
    return gradient, metric


def _preconditioner(problem: Problem, model: GlmParameters, sums: _Sums, point: Point) -> Solve:
    """Return the step of the separate blocks, with each block following those that it can make up for."""
    # These parameters are logarithms, which a step should not move by more than one.
    cautious = {name: metric_diagonal(point.metric[name], 1) + jnp.abs(point.gradient[name]) for name in model.nuisance}
    solve = preconditioner(problem, point._replace(metric=point.metric | cautious), tuple(point.gradient))
    if has_both(model.effects):
        solve = _with_both_effects(model, sums, solve)
    if problem.glm.shrunk:
        masses = _by_kind(sums.sent.mass, sums.received.mass, model.effects)
        solve = with_effects_spreading(problem, model, masses, solve)
    if model.term is not None and _effects_follow(problem):
        solve = _with_effects_following(problem, model, sums, solve)
    return with_levels_following(problem, model, sums.levels, solve)


def scored(problem: Problem, model: GlmParameters) -> Point:
    """Return the objective, gradient and Fisher blocks at a model."""
    sums = _sums(problem, model)
    gradient, metric = _of_the_baseline(problem, model, sums)
    curvature: Parameters = {}
    if model.term is not None:
        curvature, of_term = _term_curvature(problem, model, sums)
        gradient, metric = gradient | _term_gradient(problem, model, sums), metric | of_term
    value, gradient = sums.deviance, tangent(problem, model, gradient)
    point = Point(model, value, value, gradient, curvature, metric, 16 * eps(value) * (value + sums.sensitivity))
    point = with_terms(glm_terms(problem), problem, point).on_faces(problem)
    point = point._replace(solve=_preconditioner(problem, model, sums, point))
    return point._replace(stationarity=glm_stationarity(problem, point, point.gradient))


def _scale(problem: Problem, point: Point, effects: Effects) -> Array:
    """Return the objective's scale. Under a fitted loss the cells may have far more information than they first had."""
    if not isinstance(problem.glm.loss, FittedLoss):
        return problem.total
    squares = jnp.zeros_like(problem.total)
    for kind, x in effects.items():
        squares += (metric_diagonal(point.metric[effect_name(kind)], x.ndim) * (1 + x**2)).sum()
    return jnp.maximum(problem.total, rounding_allowance(squares.dtype) * squares)


def _largest_entry(arrays: Iterable[Array]) -> Array:
    return jnp.stack([jnp.abs(x).max() for x in arrays]).max()


def glm_stationarity(problem: Problem, point: Point, gradient: Parameters) -> Array:
    """Return the root of what a scoring step would gain, as a share of the objective's scale.

    A few huge cells can make that scale far larger than the deviance that is left, and so hide the other cells. The
    gain must then be small beside the deviance too, unless the step no longer moves any effect.
    """
    assert point.solve is not None
    assert isinstance(point.model, GlmParameters)
    step, effects = point.solve(gradient), point.model.effects
    gain = inner(gradient, step)
    measure = root(divide(gain, _scale(problem, point, effects)))
    if effects and not problem.glm.loss.scalable:
        size = problem.glm.natural_step + _largest_entry(effects.values())
        movement = _largest_entry(step[effect_name(kind)] for kind in effects) / size
        measure = jnp.maximum(measure, jnp.minimum(root(divide(gain, _CLOSE_FIT * jnp.abs(point.objective))), movement))
    return jnp.where(jnp.isnan(gain), jnp.inf, measure)
