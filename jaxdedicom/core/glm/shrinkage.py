"""Random effects as a term of the objective.

The term is Laplace's approximation to what integrating normal effects out adds to the deviance: for each kind,
Σ r² / τ + Σ log(1 + τ h), where r is an effect less its slice's mean, h its information and τ its variance over the
dispersion. Each h is fixed before the search, so that τ is one more parameter of one objective.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdedicom.core.counting import shiftable
from jaxdedicom.core.glm.parameters import VARIANCES, GlmParameters, effect_name
from jaxdedicom.core.model import Model, Parameters
from jaxdedicom.core.point import Solve
from jaxdedicom.core.predictors import COLUMNS, ROWS, Effects, combined, margins
from jaxdedicom.core.problem import Problem
from jaxdedicom.core.terms import Term, all_terms
from jaxdedicom.data.storage.weighted import Block
from jaxdedicom.linalg.padding import without_padding
from jaxdedicom.linalg.small import add_axes, divide, eps, sum_slices, swap

SHRUNK_KINDS = (ROWS, COLUMNS)
"""The order of the variances."""


def shrunk_objects(problem: Problem) -> Effects:
    """Tell, as ones and zeros, which objects have a cell in some slice, as senders and as receivers."""
    rows, columns = (sum_slices(x) > 0 for x in (problem.sums.weights[0], swap(problem.sums.weights[1])))
    ndim, dtype = len(problem.table.shape), problem.total.dtype
    return {ROWS: add_axes(rows, ndim).astype(dtype), COLUMNS: add_axes(columns.T, ndim).astype(dtype)}


def mean_among(x: Array, objects: Array) -> Array:
    """Return the mean of one kind of effect among some objects, in each slice."""
    return divide((x * add_axes(objects, x.ndim)).sum((-2, -1), keepdims=True), objects.sum())


def _from_mean(x: Array, objects: Array) -> Array:
    return (x - mean_among(x, objects)) * add_axes(objects, x.ndim)


def covariate_deviations(problem: Problem, centres: Effects) -> Effects:
    """Return how much of each covariate belongs to each object, with a row for each covariate."""
    objects = shrunk_objects(problem)
    return {kind: _from_mean(centres[kind], objects[kind]).reshape(len(centres[kind]), -1) for kind in SHRUNK_KINDS}


def effect_deviations(problem: Problem, model: GlmParameters) -> Effects:
    """Return each object's effects beside the caller's own covariates, less their mean."""
    effects, basis, objects = dict(model.effects), problem.glm.basis, shrunk_objects(problem)
    if basis is not None and model.beta.size:
        beta = basis.coefficients(without_padding(model.beta, problem.glm.n_covariates, 0))
        effects = {kind: effects[kind] - combined(beta, basis.centres[kind]) for kind in SHRUNK_KINDS}
    return {kind: _from_mean(effects[kind], objects[kind]) for kind in SHRUNK_KINDS}


def precisions(model: GlmParameters) -> Effects:
    """Return 1 / τ for each kind of effect."""
    return dict(zip(SHRUNK_KINDS, jnp.exp(-model.nuisance[VARIANCES]), strict=True))


def _log_ratios(problem: Problem, model: GlmParameters) -> list[tuple[Array, Array]]:
    """Return, for each kind, τ h for each effect and the logarithm of its sum."""
    information = problem.glm.effect_information
    assert information is not None
    ratios = []
    for kind, log_variance in zip(SHRUNK_KINDS, model.nuisance[VARIANCES], strict=True):
        whole = information[kind].sum()
        ratios.append(
            (jnp.exp(log_variance) * information[kind], log_variance + jnp.log(jnp.where(whole > 0, whole, 1)))
        )
    return ratios


class _Parts(NamedTuple):
    """The term's two sums, for each kind."""

    squares: Array
    volume: Array

    @classmethod
    def of(cls, problem: Problem, model: GlmParameters) -> "_Parts":
        deviations, precision = effect_deviations(problem, model), precisions(model)
        squares = [precision[kind] * (deviations[kind] ** 2).sum() for kind in SHRUNK_KINDS]
        # The last summand keeps τ off zero (Chung et al., 2013), and fades as soon as the effects differ.
        volumes = [jnp.log1p(each).sum() + jax.nn.softplus(-whole) for each, whole in _log_ratios(problem, model)]
        return cls(jnp.stack(squares), jnp.stack(volumes))


def dispersion(problem: Problem, model: GlmParameters) -> Array:
    """Return what a variance is τ times: one under a likelihood that fixes it, and otherwise its estimate."""
    if problem.glm.loss.unit_dispersion:
        return jnp.ones_like(problem.total)
    return (model.deviance(problem) + _Parts.of(problem, model).squares.sum()) / problem.sums.counts.sum()


class _Shrinkage(Term):
    def value(self, problem: Problem, model: Model) -> Array:
        assert isinstance(model, GlmParameters)
        squares, volume = (x.sum() for x in _Parts.of(problem, model))
        if problem.glm.loss.unit_dispersion:
            return squares + volume
        # With the dispersion profiled out, the volume becomes a factor on the penalised deviance.
        cells = problem.sums.counts.sum()
        return squares + cells * dispersion(problem, model) * jnp.expm1(volume / cells)

    def curvature(self, problem: Problem, model: Model) -> Parameters:
        # It is information on each effect, which the scoring step adds before it eliminates the effects.
        return {}


SHRINKAGE: Term = _Shrinkage()


def glm_terms(problem: Problem) -> tuple[Term, ...]:
    """Return all that the objective has besides the deviance."""
    return (*all_terms(problem), SHRINKAGE) if problem.glm.shrunk else all_terms(problem)


def variance_curvature(problem: Problem, model: GlmParameters) -> Array:
    """Return half the expected curvature in each log τ, once the effects have followed it."""
    sums = []
    for each, whole in _log_ratios(problem, model):
        unshrunk = each / (1 + each)
        sums.append((unshrunk**2).sum() + jax.nn.sigmoid(-whole))
    return dispersion(problem, model) * jnp.stack(sums) / 2


def with_effects_spreading(problem: Problem, model: GlmParameters, masses: Parameters, separate: Solve) -> Solve:
    """Let the effects spread out as their variance grows, and move all alike unshrunk. `masses` include 1 / τ."""
    deviations, precision, rows = effect_deviations(problem, model), precisions(model), effect_name(ROWS)
    shrunk = {kind: divide(precision[kind], masses[effect_name(kind)]) for kind in SHRUNK_KINDS}
    of_the_mean = (shrunk[ROWS] * (masses[rows] - precision[ROWS])).sum(-2, keepdims=True)
    # Where the cells hold next to nothing, that difference is rounding.
    of_the_mean = jnp.maximum(of_the_mean, 16 * eps(of_the_mean) * masses[rows].sum(-2, keepdims=True))

    def follow(step: Parameters) -> Parameters:
        changes = zip(SHRUNK_KINDS, step[VARIANCES], strict=True)
        return step | {effect_name(k): step[effect_name(k)] + shrunk[k] * deviations[k] * x for k, x in changes}

    back = jax.linear_transpose(follow, model.parameters())

    def solve(gradient: Parameters) -> Parameters:
        step = follow(separate(back(gradient)[0]))
        together = divide((shrunk[ROWS] * gradient[rows]).sum(-2, keepdims=True), of_the_mean)
        return step | {rows: step[rows] + shrunk[ROWS] * together}

    return solve


def shrinkage_overlap(problem: Problem, at: GlmParameters, one: GlmParameters, other: GlmParameters) -> Array:
    """Return the term's part of the inner product that the information defines."""
    first, second, precision = effect_deviations(problem, one), effect_deviations(problem, other), precisions(at)
    of_variances = variance_curvature(problem, at) * one.nuisance[VARIANCES] * other.nuisance[VARIANCES]
    of_effects = [precision[kind] * (first[kind] * second[kind]).sum() for kind in SHRUNK_KINDS]
    return sum(of_effects, of_variances.sum())


def effect_information(problem: Problem, model: GlmParameters) -> Effects:
    """Return the sum of the working weights in the cells of each row and of each column."""

    def cells(block: Block) -> list[Array]:
        X, W = problem.glm.counted(block)
        return [W * model.loss(problem).working_weight(X, model.predictor(problem, block))]

    return {kind: sums[0] for kind, sums in margins(problem.weighted_table, SHRUNK_KINDS, cells).items()}


def parameters_saved(problem: Problem, model: GlmParameters) -> Array:
    """Return by how much the effective number of the effects is below their number, by the trace of the hat matrix."""
    saved, shares = jnp.zeros_like(problem.total), []
    for kind, h in effect_information(problem, model).items():
        shrunk = (h > 0) * precisions(model)[kind] / (h + precisions(model)[kind])
        # Each slice's mean is not shrunk, and so gives back one weighted mean of those shares.
        of_the_mean = divide((h * shrunk**2).sum((-2, -1)), (h * shrunk).sum((-2, -1)))
        saved += shrunk.sum() - of_the_mean.sum()
        shares.append(divide(shrunk.sum(), (h > 0).sum(dtype=h.dtype)))
    if model.term is None:
        return saved
    # The mean of a column of loadings repeats the effects only as far as those are not shrunk.
    means = sum(x.sum() for x in shiftable(problem, model.term, SHRUNK_KINDS).values()) * problem.glm.has_term
    return saved - means * jnp.stack(shares).mean()
