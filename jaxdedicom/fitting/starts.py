"""The starts of a search: what they are made from, and how each is drawn."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdedicom.core.constraint import independent
from jaxdedicom.core.description import OBJECTS
from jaxdedicom.core.model import Model
from jaxdedicom.core.problem import Problem
from jaxdedicom.data.tracing import traced
from jaxdedicom.fitting.plan import Effort, Plan
from jaxdedicom.fitting.prepare import ScaledProblem, given_in_units
from jaxdedicom.fitting.spectral import SpectralBasis
from jaxdedicom.fitting.varimax_start import varimax_start
from jaxdedicom.linalg.padding import without_padding

Draw: TypeAlias = Callable[[Array, Array], Model]
"""Gives start i, from that number and the loadings of the best fit so far."""


class StartSources(NamedTuple):
    """What the starts are made from. A padded program has both of the first two, and `Effort.from_given` chooses."""

    spectral: SpectralBasis | None
    given: Model | None
    by_column: Array | None = None  # A start that has each column in its place already, where one is asked for.
    reduced: Problem | None = None  # The smaller problem that is searched in place of one within a subspace.


def seed_of(key: Array) -> Array:
    """Hash the words of a key into one."""
    multipliers = np.arange(len(key), dtype=np.uint32) * np.uint32(0x5BD1E996) + np.uint32(0x2545F491)
    return ((key * multipliers).sum() + np.uint32(0x68E31DA4)).astype(np.uint32)


def _seen(problem: Problem, A: Array) -> Array:
    observed = problem.observed()
    return A if observed is None else problem.constraint.project(jnp.where(observed, A, 0))


def _without_padded_objects(problem: Problem, model: Model) -> Model:
    """Put zeros in the padding of the parameters that are one number for each object."""
    n = problem.true_sizes.objects
    if n is None:
        return model
    each = {name: x for name, x in model.parameters().items() if model.axes[name] == (OBJECTS,)}
    return model.replace(**{name: without_padding(x, n) for name, x in each.items()})


def given_start(plan: Plan, problem: Problem, given: Model | Array) -> Model:
    """Return the model that a user's loadings or model mean."""
    if isinstance(given, Model):
        projected = {k: given.constraint_on(problem, k).project(x) for k, x in given.parameters().items()}
        model = given.replace(**projected)
        # A penalty may have chosen the axes, which the form of a warm start would turn.
        return model if problem.terms else _without_padded_objects(problem, model.as_warm_start(problem))
    A = _seen(problem, problem.constraint.project(given))
    if plan.spec.blank(problem, A).lengths_free(problem):
        A = _seen(problem, independent(A, problem.constraint, problem.true_sizes))
    return plan.method.completed(problem, _without_padded_objects(problem, plan.spec.start(problem, A, None)))


def sources_from(plan: Plan, problem: Problem, start: Model) -> StartSources:
    """Return the sources of a search from one given start. A padded program needs a place for the others too."""
    if problem.true_sizes.objects is None:
        return StartSources(None, start)
    return StartSources(SpectralBasis.only(start.A, len(plan.spec.rational), problem.constraint.basis()), start)


def sources_to_draw(plan: Plan, problem: Problem, effort: Effort, rational: tuple[str, ...]) -> StartSources:
    """Decompose the table for the starts that a plan names. `rational` are those of `init="auto"`, in their order."""
    unrotated = "hermitian" if plan.spec.paired else "squares"
    named = {"auto": rational[: plan.n_starts], "random": ("squares",), "varimax": (unrotated,)}
    kinds = named.get(plan.init, (plan.init,))
    by_column = None
    if plan.init == "symmetric":
        by_column = problem.constraint.column_starts(problem.table, plan.rank, problem.total.dtype, problem.true_sizes)
    if problem.true_sizes.objects is None:
        quick = plan.n_starts == 1 and plan.init == "auto"
        spectral = SpectralBasis.of(problem, plan.rank, kinds, quick)
        if plan.init == "varimax":
            by_column = varimax_start(problem, spectral.rational_start(jnp.uint32(0)), plan.spec.paired)
        return StartSources(spectral, None, by_column)
    several = (effort.n_starts > 1) | (effort.n_rational == 0)
    spectral = SpectralBasis.of(problem, plan.rank, kinds, False, several)
    # Every padded search has the same shapes, whichever starts it uses.
    all_kinds = jnp.broadcast_to(spectral.rational, (len(rational), *spectral.rational.shape[1:]))
    return StartSources(spectral._replace(rational=all_kinds), plan.spec.blank(problem, all_kinds[0]), by_column)


def squares_sources(
    plan: Plan, scaled: ScaledProblem, effort: Effort, given: Model | Array | None, _: None
) -> StartSources:
    """Return the sources of a least-squares search."""
    problem = scaled.searched
    if given is not None:
        return sources_from(plan, problem, given_start(plan, problem, given_in_units(plan, scaled, given)))
    G, reduced = problem.constraint.basis(), None
    # A user's step may have arrays of its own with a row for each object.
    takes_shortcuts = plan.method.takes_shortcuts and not plan.method.has_user_code and not problem.terms
    if G is not None and problem.complete and plan.spec.reducible and takes_shortcuts:
        reduced = problem.reduced(G)
    return sources_to_draw(plan, reduced or problem, effort, plan.spec.rational)._replace(reduced=reduced)


def _drawn_start(
    plan: Plan, problem: Problem, sources: StartSources, effort: Effort, seed: Array, i: Array, best: Array
) -> Model:
    """Return start i: a rational one, a random one, or a variation on the loadings of the best fit so far."""
    spectral, rational, true_sizes = sources.spectral, i < effort.n_rational, problem.true_sizes
    assert spectral is not None
    # Zero is the seed of the first rational start, whatever the key.
    seed = jnp.where(rational, i, seed + i * np.uint32(0x632BE5AB))
    A, adapt = spectral.rational_start(i), jnp.asarray(True)
    if sources.by_column is not None:
        A, adapt = sources.by_column, i > 0
    if traced(effort) or effort.n_starts > effort.n_rational:
        other = spectral.random(seed, true_sizes)
        if effort.varies is not False:
            varied = spectral.varied(best, seed, true_sizes, plan.spec.blank(problem, A).orthonormal(problem))
            other = jnp.where(effort.is_variation(i), varied, other)
        A, adapt = jnp.where(rational, A, other), adapt & (rational | (i % 4 == 0))
    A = _seen(problem, problem.constraint.start_from(A, adapt, true_sizes))
    return plan.method.completed(problem, _without_padded_objects(problem, plan.spec.start(problem, A, seed)))


def squares_draw(plan: Plan, problem: Problem, sources: StartSources, effort: Effort, seed: Array) -> Draw:
    """Return what draws the starts of a least-squares search."""
    return partial(_drawn_start, plan, problem, sources, effort, seed)
