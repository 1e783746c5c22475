"""Multistart: run the loop from each start in turn and keep the best run."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdedicom.core.constraint import independent
from jaxdedicom.core.description import OBJECTS
from jaxdedicom.core.loop import Run, run
from jaxdedicom.core.model import Model
from jaxdedicom.core.objective import precise_objective
from jaxdedicom.core.problem import Problem
from jaxdedicom.core.status import Status
from jaxdedicom.data.tracing import traced
from jaxdedicom.fitting.linearised import Around, linearised, with_baseline
from jaxdedicom.fitting.options import Plan
from jaxdedicom.fitting.starts import SpectralBasis
from jaxdedicom.fitting.stretches import BestSoFar, StartRange
from jaxdedicom.linalg import loops
from jaxdedicom.linalg.padding import without_padding
from jaxdedicom.linalg.small import add_axes, eps, mm
from jaxdedicom.linalg.solve import choose
from jaxdedicom.results.fit import Starts


class Effort(NamedTuple):
    """How long to search: Python values where the plan fixes them, or traced ones that a shared program is given."""

    n_starts: Any
    n_rational: Any
    varies: Any  # Whether every other later start is a variation on the best fit so far.
    from_own: Any  # Whether the user's own start is the only one.
    max_iter: Any

    @classmethod
    def of(cls, plan: Plan) -> "Effort":
        """Return what a plan asks for."""
        n_rational = {"auto": min(len(plan.spec.rational), plan.n_starts), "random": 0}.get(plan.init, 1)
        return cls(plan.n_starts, n_rational, plan.init == "auto", plan.init == "given", plan.max_iter)


class StartSources(NamedTuple):
    """What the starts are made from. A shared program has both, and `Effort.from_own` chooses."""

    pool: SpectralBasis | None
    own: Model | None


class Found(NamedTuple):
    """The best run, what each start reached, and after a stretch of them its leader."""

    best: Run
    starts: Starts
    leader: BestSoFar | None


def _seen(problem: Problem, A: Array) -> Array:
    observed = problem.observed()
    return A if observed is None else problem.constraint.project(jnp.where(observed, A, 0))


def _real(problem: Problem, model: Model) -> Model:
    """Put zeros in the padding of the parameters that are one number for each object."""
    n = problem.true_sizes.objects
    if n is None:
        return model
    return model.replace(**{name: without_padding(getattr(model, name), n) for name in model.with_axes(OBJECTS)})


def own_start(plan: Plan, problem: Problem, given: Any) -> Model:
    """Return the model that a user's loadings or model mean."""
    if isinstance(given, Model):
        projected = {k: given.constraint_on(problem, k).project(x) for k, x in given.parameters().items()}
        return _real(problem, given.replace(**projected).as_warm_start(problem))
    A = _seen(problem, problem.constraint.project(given))
    if plan.spec.blank(problem, A).freedom.lengths_free:
        A = _seen(problem, independent(A, problem.constraint, problem.true_sizes))
    return plan.method.completed(problem, _real(problem, plan.spec.start(problem, A, None)))


def pool_for(plan: Plan, problem: Problem, whole: Any = True) -> SpectralBasis:
    """Decompose the table for the starts that a plan names."""
    kinds = {"auto": (plan.rational or plan.spec.rational)[: plan.n_starts], "random": ("squares",)}.get(
        plan.init, (plan.init,)
    )
    return SpectralBasis.of(problem, plan.rank, kinds, quick=plan.n_starts == 1 and plan.init == "auto", whole=whole)


def _drawn_start(
    plan: Plan, problem: Problem, pool: SpectralBasis, effort: Effort, seed: Array, i: Array, best: Array
) -> Model:
    """Return start i: a rational one, a random one, or a variation on the loadings of the best fit so far."""
    rational, true_sizes = i < effort.n_rational, problem.true_sizes
    # Zero is the seed of the first rational start, whatever the key.
    seed = jnp.where(rational, i, seed + i * np.uint32(0x632BE5AB))
    A, adapt = pool.rational_start(i), jnp.asarray(True)
    by_column = problem.constraint.own_start(problem.table, plan.rank, A.dtype) if plan.init == "symmetric" else None
    if by_column is not None:
        A, adapt = by_column, i > 0
    if traced(effort) or effort.n_starts > effort.n_rational:
        other = pool.random(seed, true_sizes)
        if effort.varies is not False:
            varied = pool.varied(best, seed, true_sizes, plan.spec.blank(problem, A).orthonormal(problem))
            other = jnp.where(effort.varies & (i % 2 == 1), varied, other)
        A, adapt = jnp.where(rational, A, other), adapt & (rational | (i % 4 == 0))
    model = plan.spec.start(problem, _seen(problem, problem.constraint.start_from(A, adapt)), seed)
    return plan.method.completed(problem, _real(problem, model))


def _is_better(problem: Problem, found: Run, best: Run) -> Array:
    precision = eps(problem.total)
    margin = precision**0.75 * problem.total
    if problem.table.gives_columns:  # The objectives of close fits then keep their digits.
        margin = jnp.minimum(margin, precision**0.5 * best.objective + max(64 * precision**2, 1e-15) * problem.total)
    margin = jnp.where(jnp.isfinite(margin), margin, 0)

    def score(found: Run) -> Array:
        # Between equal fits a closed form wins, then a converged run, then one known to run off, then the earlier.
        bonus = (found.status == Status.CONVERGED) * (4 * margin + 2 * margin * (found.n_iter == 0))
        bonus += 2 * margin * (found.status == Status.DEGENERATE)
        return jnp.where(jnp.isfinite(found.objective), found.objective - bonus, jnp.inf)

    return score(found) < score(best) - margin


def multistart(
    plan: Plan,
    problem: Problem,
    openings: StartSources,
    effort: Effort,
    seed: Array,
    tol: Array,
    stretch: StartRange | None,
    around: Any = None,
) -> Found:
    """Run a stretch of the starts, or all of them. The plan gives the room for the records.

    `around` is a linearised problem and its baseline, if the openings were made for that problem.
    """
    opened = problem if around is None else around[0]

    @jax.jit  # Traced once, for its shapes and for the loop.
    def attempt(i: Array, best: Array) -> tuple[Run, Starts]:
        start = openings.own
        if openings.pool is not None:
            drawn = partial(_drawn_start, plan, opened, openings.pool, effort, seed, i, best)
            start = drawn() if start is None else loops.cond(effort.from_own, lambda: openings.own, drawn)
        assert start is not None
        if around is not None:
            random = (i >= effort.n_rational) & ~(effort.varies & (i % 2 == 1))
            start = with_baseline(problem, opened, around[1], start, seed + i, random)
        found = run(plan.method, problem, start, tol, effort.max_iter, plan.max_iter, stretch and stretch.halt)
        found = found._replace(objective=precise_objective(problem, found.model, found.objective))
        return found, Starts(found.objective, found.status, found.n_iter)

    def improve(i: Array, carry: tuple[Run, Array, Starts]) -> tuple[Run, Array, Starts]:
        best, winner, records = carry
        found, record = attempt(i, best.model.A)
        records = jax.tree.map(lambda all_starts, x: all_starts.at[i].set(x), records, record)
        return *choose((i == 0) | _is_better(problem, found, best), (found, i), (best, winner)), records

    first, no_loadings = jnp.zeros((), np.uint32), jnp.zeros((problem.table.shape[-1], plan.rank), tol.dtype)
    if plan.n_starts == 1:
        found, record = attempt(first, no_loadings)
        return Found(found, Starts(*(x[None] for x in record)), None)
    found, record = jax.eval_shape(attempt, first, no_loadings)
    best, records = jax.tree.map(jnp.zeros_like, found), Starts(*(jnp.zeros(plan.n_starts, x.dtype) for x in record))
    if stretch is None:
        best, _, records = loops.fori_loop(first, np.uint32(effort.n_starts), improve, (best, first, records))
        return Found(best, records, None)
    # A reduced problem has fewer rows than the leader has room for.
    (A, objective, (status, n_iter, winner)), rows = stretch.leader, len(no_loadings)
    best = best._replace(model=best.model.replace(A=A[:rows]), objective=objective, status=status, n_iter=n_iter)
    best, winner, records = loops.fori_loop(
        stretch.bounds[0], stretch.bounds[1], improve, (best, winner.astype(np.uint32), records)
    )
    counts = jnp.stack([best.status, best.n_iter, winner.astype(np.int32)])
    return Found(best, records, BestSoFar(jnp.pad(best.model.A, ((0, len(A) - rows), (0, 0))), best.objective, counts))


def _openings(plan: Plan, problem: Problem, given: Any) -> StartSources:
    return (
        StartSources(pool_for(plan, problem), None)
        if given is None
        else StartSources(None, own_start(plan, problem, given))
    )


@partial(jax.jit, static_argnums=0)
def search(plan: Plan, problem: Problem, given: Any, seed: Array, tol: Array, stretch: StartRange | None) -> Found:
    """Make the starts that a plan names, and run them or a stretch of them."""
    if isinstance(given, Around):
        work = linearised(problem, given.baseline)
        if len(problem.table.shape) == 2:
            # Beside effects the best fit mostly has like objects attract, and a fit keeps the signs of its start.
            plan = replace(plan, rational=tuple(sorted(plan.spec.rational, key=lambda kind: kind != "positive")))
        return multistart(
            plan,
            problem,
            _openings(plan, work, given.loadings),
            Effort.of(plan),
            seed,
            tol,
            stretch,
            (work, given.baseline),
        )
    G, searched = problem.constraint.basis(), problem
    if G is not None and problem.complete and plan.spec.reducible and plan.method.takes_shortcuts and given is None:
        # Kiers and Takane (1993), equation 4.
        searched = problem.reduced(problem.table.core(*[add_axes(G, len(problem.table.shape))] * 2))
    best, starts, leader = multistart(
        plan, searched, _openings(plan, searched, given), Effort.of(plan), seed, tol, stretch
    )
    if G is not None and searched is not problem:
        model = best.model.replace(A=mm(G, best.model.A))
        best = best._replace(model=model, objective=precise_objective(problem, model, best.objective))
    return Found(best, starts, leader)
