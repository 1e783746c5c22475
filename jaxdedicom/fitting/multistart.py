"""Multistart: run the loop from each start in turn and keep the best run."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdedicom.core.constraint import independent
from jaxdedicom.core.loop import Run, drift, run
from jaxdedicom.core.model import Model
from jaxdedicom.core.objective import objective
from jaxdedicom.core.problem import Problem
from jaxdedicom.core.status import Status
from jaxdedicom.fitting.fit import Starts
from jaxdedicom.fitting.options import Plan
from jaxdedicom.fitting.starts import Pool
from jaxdedicom.linalg.small import eps, lead, mm
from jaxdedicom.linalg.solve import choose


def _seen(problem: Problem, A: Array) -> Array:
    observed = problem.observed()
    return A if observed is None else problem.constraint.project(jnp.where(observed, A, 0))


def _suggested(plan: Plan, problem: Problem, A: Array, seed: Array, adapt: Any) -> Model:
    model = plan.family.start(problem, _seen(problem, problem.constraint.start_from(A, adapt)), seed)
    return plan.method.completed(problem, model)


def _given(plan: Plan, problem: Problem, given: Any) -> Model:
    """Return the model that a user's start means."""
    if not isinstance(given, Model):
        A = _seen(problem, problem.constraint.project(given))
        if plan.family.blank(problem, A).freedom.lengths_free:
            A = _seen(problem, independent(A, problem.constraint))
        return plan.method.completed(problem, plan.family.start(problem, A, None))
    projected = {k: given.constraint_on(problem, k).project(x) for k, x in given.parameters().items()}
    return given.replace(**projected).as_warm_start(problem)


_run = jax.jit(run, static_argnums=(0, 4))


def _multistart(plan: Plan, problem: Problem, given: Any, seed: Array, tol: Array) -> tuple[Run, Starts]:
    def attempt(model: Model) -> tuple[Run, Starts]:
        found = _run(plan.method, problem, model, tol, plan.max_iter)
        return found, Starts(found.objective, found.status, found.n_iter)

    def only(model: Model) -> tuple[Run, Starts]:
        found, record = attempt(model)
        return found, Starts(*(x[None] for x in record))

    if plan.init == "given":
        return only(_given(plan, problem, given))
    kinds = plan.family.rational[: plan.n_starts] if plan.init == "auto" else (plan.init,)
    n_rational = 0 if plan.init == "random" else len(kinds)
    quick = plan.n_starts == 1 and plan.init == "auto"
    pool = Pool.of(problem, plan.rank, kinds if n_rational else ("squares",), quick)
    by_column = problem.constraint.own_start(problem.table, plan.rank, tol.dtype) if plan.init == "symmetric" else None

    def start(i: Array, best: Array | None) -> Model:
        # Zero is the seed of the first rational start, whatever the key.
        own = jnp.where(i < n_rational, i, seed + i * np.uint32(0x632BE5AB))
        A = pool.view.lift(pool.rational[jnp.minimum(i, len(pool.rational) - 1)])
        adapt = jnp.asarray(True)
        if by_column is not None:
            A, adapt = by_column, i > 0
        if plan.n_starts > n_rational:
            other = pool.random(own)
            if plan.init == "auto" and best is not None:
                vary = (i >= n_rational) & (i % 2 == 1)
                other = jnp.where(
                    vary, pool.varied(best, own, plan.family.blank(problem, best).orthonormal(problem)), other
                )
            A, adapt = jnp.where(i < n_rational, A, other), adapt & ((i < n_rational) | (i % 4 == 0))
        return _suggested(plan, problem, A, own, adapt)

    if plan.n_starts == 1:
        return only(start(jnp.zeros((), np.uint32), None))
    margin = eps(tol) ** 0.75 * problem.total

    def score(found: Run) -> Array:
        # Between equal fits a closed form wins, then a converged run, then one known to run off, then the earlier.
        # Part of the way to a runaway, float32 can take the slope for a minimum, so that earns no preference.
        converged = (found.status == Status.CONVERGED) & (drift(problem, found.model) < 0.01)
        bonus = converged * (4 * margin + 2 * margin * (found.n_iter == 0))
        bonus += 2 * margin * (found.status == Status.DEGENERATE)
        return jnp.where(jnp.isfinite(found.objective), found.objective - bonus, jnp.inf)

    def improve(best: Run, i: Array) -> tuple[Run, Starts]:
        found, record = attempt(start(i, best.model.A))
        return choose((i == 0) | (score(found) < score(best) - margin), found, best), record

    shapes = jax.eval_shape(lambda: attempt(start(jnp.zeros((), np.uint32), None))[0])
    nothing = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    return lax.scan(improve, nothing, jnp.arange(plan.n_starts, dtype=np.uint32))


@partial(jax.jit, static_argnums=0)
def search(plan: Plan, problem: Problem, given: Any, seed: Array, tol: Array) -> tuple[Run, Starts]:
    """Return the best run, and what each start reached."""
    G = problem.constraint.basis()
    if G is None or not problem.complete or not plan.family.reducible or plan.init == "given":
        best, starts = _multistart(plan, problem, given, seed, tol)
    else:
        # Kiers and Takane (1993), equation 4.
        small = problem.reduced(mm(G.T, problem.table.times(lead(G, len(problem.table.shape)))))
        best, starts = _multistart(plan, small, None, seed, tol)
        best = best._replace(model=best.model.replace(A=mm(G, best.model.A)))
    if problem.explicit and problem.complete:
        # The expanded form |X|² - |R|² loses the digits of a close fit.
        close = best.objective < 0.1 * problem.total
        best = best._replace(objective=lax.cond(close, lambda: objective(problem, best.model), lambda: best.objective))
    return best, starts
