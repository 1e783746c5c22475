"""The way from a fitter's arguments to its `Fit`, shared by every model."""

import math
import warnings
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import replace
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdedicom.core.constraint import Constraint
from jaxdedicom.core.loop import Method, drift
from jaxdedicom.core.model import Model
from jaxdedicom.core.normal import regressed_exactly
from jaxdedicom.core.objective import misfit, penalty
from jaxdedicom.core.problem import Problem, pose
from jaxdedicom.core.status import ConvergenceWarning, Status
from jaxdedicom.data.arguments import choice, key_bits, number, whole_number
from jaxdedicom.data.conversion import as_table, is_sparse, shape_of
from jaxdedicom.data.labels import positions
from jaxdedicom.data.messages import listing
from jaxdedicom.data.storage.choice import Data, read_data
from jaxdedicom.data.storage.dense import free_copies
from jaxdedicom.data.storage.sparse import refuse_sparse
from jaxdedicom.data.table import Table
from jaxdedicom.data.tracing import traced
from jaxdedicom.fitting.compiling import call_compiled
from jaxdedicom.fitting.derivatives import solve
from jaxdedicom.fitting.family import Family
from jaxdedicom.fitting.fit import Fit
from jaxdedicom.fitting.multistart import Plan
from jaxdedicom.fitting.options import bind, start_loadings
from jaxdedicom.linalg.operators import SMALL
from jaxdedicom.linalg.small import divide
from jaxdedicom.methods.auto import Auto

around_fit: ContextVar[Callable[..., Fit]] = ContextVar("around_fit")
"""Where set, this is called in place of `compiled_fit`. The command line keeps its cache there."""
_START_BUDGET = 2**24
"""Starts x cells x rank that a fit spends by default."""


def default_tol(dtype: Any) -> float:
    """Return the default bound on stationarity."""
    return 1e-8 if jnp.dtype(dtype).itemsize == 8 else 1e-5


def _method(family: Family, method: Any, constraints: tuple[Constraint, ...]) -> tuple[Method, str]:
    """Return the method object and its name."""
    if isinstance(method, str) and method in family.methods:
        method = family.methods[method]
    if not isinstance(method, Method):
        raise ValueError(
            f"{family.name} has no method {method!r}. Use {listing(family.methods, 12)}, or a method object."
        )
    name = next((k for k, own in family.methods.items() if type(own) is type(method)), type(method).__name__)
    if name not in family.methods and type(method).__module__.startswith("jaxdedicom.") and not method.general:
        raise ValueError(f"{family.name} has no method {name}. Use {listing(family.methods, 12)}.")
    for constraint in constraints:
        if not method.takes(constraint):
            works = [k for k, own in family.methods.items() if own.takes(constraint)]
            raise ValueError(
                f"method {name!r} has no algorithm for the constraint {type(constraint).__name__}. "
                f"Use method {listing(works)}."
            )
    return method, name


def _start(init: Any, family: Family, table: Table, rank: int, dtype: Any) -> tuple[str, Any]:
    """Return the name of the start, and the loadings or the model where the user gave them."""
    n = shape_of(table.values)[-1]
    if isinstance(init, str):
        return choice(init, "init", ("auto", "symmetric", "squares", "random")), None
    model = init.model if isinstance(init, Fit) else init
    if not isinstance(model, Model):
        return "given", start_loadings(init, table.labels, n, rank, dtype)
    start_loadings(model.A, None, n, rank, dtype)
    model = jax.tree.map(lambda x: x.astype(dtype), model)
    if isinstance(init, Fit) and init.labels and table.labels and init.labels != table.labels:
        order = np.array(positions(table.labels, init.labels, "X", "init"))
        rows = [k for k in model.parameters() if k in model.loadings or k.endswith("_bias")]
        model = model.replace(**{k: getattr(model, k)[order] for k in rows})
    return "given", model


def _n_starts(n_starts: Any, plan: Plan, table: Table, data: Data, constraints: tuple[Constraint, ...]) -> int:
    if n_starts is not None:
        n_starts = whole_number(n_starts, "n_starts", 1)
        if plan.init == "given" and n_starts > 1:
            raise ValueError("An array or a Fit as init is the only start. Leave out n_starts, or use init='auto'.")
        return n_starts
    if plan.init not in ("auto", "random"):
        return 1
    wanted = max(plan.family.effort(data.complete, constraint) for constraint in constraints)
    wanted = wanted if isinstance(plan.method, Auto) else min(wanted, 8)
    cells = math.prod(data.X.shape)
    if is_sparse(table.values):
        cells = min(cells, 8 * data.X.matrix.values.size + 64 * cells // data.X.shape[-1])
    affordable = _START_BUDGET // (cells * plan.rank)
    return min(wanted, max(affordable, 3 if cells * plan.rank <= 16 * _START_BUDGET else 1))


_OPTIONS = itemgetter(
    "weights", "diagonal", "constraint", "ridge", "method", "init", "n_starts", "key", "tol", "max_iter"
)


def fit_family(family: Family, arguments: dict[str, Any], settings: Any = None) -> Fit:
    """Check a fitter's arguments, given by name; fit; and warn where the fit did not converge.

    `settings` are the family's own traced options.
    """
    X, rank = arguments["X"], arguments["rank"]
    weights, diagonal, constraint, ridge, method, init, n_starts, key, tol, max_iter = _OPTIONS(arguments)
    table = as_table(X)
    shape = shape_of(table.values)
    if len(shape) != family.ndim:
        remedy = (
            "Pass a list of tables, or use dedicom for one."
            if family.ndim == 3
            else "Use rescal or dedicom3 for a stack, or jax.vmap for a batch."
        )
        wanted = "(k, n, n)" if family.ndim == 3 else "(n, n)"
        raise ValueError(f"X must have shape {wanted} for {family.name}, but has shape {shape}. {remedy}")
    n = shape[-1]
    rank = whole_number(rank, "rank", 1, n, ", the number of objects")
    several = isinstance(constraint, tuple) and family.domains > 1
    if several and len(constraint) != family.domains:
        raise ValueError(f"constraint must be one constraint or a pair, for A and B, not {len(constraint)}.")
    constraints = tuple(bind(c, table.labels, n, rank) for c in (constraint if several else (constraint,)))
    if any(c.bounded for c in constraints) and not family.nonnegative:
        raise ValueError(f"{family.name} has no constraint Nonnegative. It works with dedicom, dedicom3 and rescal.")
    if family.paired:
        constraints[0].check_pairs(rank, family.name)
    method, name = _method(family, method, constraints)
    dense_for = f"method {name!r}" if method.dense else family.dense_for()
    if dense_for:
        refuse_sparse(table.values, dense_for)
    data = read_data(table, weights, diagonal, family.skew, products_only=not dense_for and type(method) is Auto)
    family.check(rank, constraints, data)
    dtype = data.X.dtype
    init, given = _start(init, family, table, rank, dtype)
    plan = Plan(
        family, method, rank, init, 1, method.max_iter if max_iter is None else whole_number(max_iter, "max_iter", 0)
    )
    plan = replace(plan, n_starts=_n_starts(n_starts, plan, table, data, constraints))
    ridge, tol = number(ridge, "ridge", dtype), number(default_tol(dtype) if tol is None else tol, "tol", dtype)

    fit = around_fit.get(compiled_fit)(plan, data, constraints, ridge, given, key_bits(key), tol, settings)
    fit = replace(
        fit, labels=table.labels, slices=table.slices, fitter=family.name, method=name, monotone=method.monotone
    )
    if traced(fit.status):
        return fit
    status = Status(int(fit.status))
    del data
    free_copies()
    if status != Status.CONVERGED:
        gap = fit.details.get("gap", 0)
        apart = f" Its two A's ended apart (gap {gap:.2g})." if not traced(gap) and gap > 1e-3 else ""
        warnings.warn(f"{family.name}: {status.message}{apart}", ConvergenceWarning, stacklevel=3)
    return fit


def _in_units(plan: Plan, problem: Problem, given: Any, unit: Array) -> Any:
    """Scale a user's start to the normalised table; of another kind of model, keep the loadings."""
    if given is None:
        return None
    A = given.A if isinstance(given, Model) else given
    blank = jax.eval_shape(lambda: plan.family.blank(problem, A))
    kind: Any = jax.tree.structure(blank)
    if kind == jax.tree.structure(given) and all(
        x.shape == y.shape for x, y in zip(jax.tree.leaves(blank), jax.tree.leaves(given), strict=True)
    ):
        return given.scaled(1 / unit)
    return A if blank.sizeless else A / jnp.sqrt(unit)


def compiled_fit(plan: Plan, data: Data, *arguments: Any) -> Fit:
    """Run the compiled part of a fit, whose arguments are a static plan and pytrees of arrays."""
    return call_compiled(_traceable, plan, data, *arguments, small=data.X.shape[-1] <= SMALL)


def _traceable(
    plan: Plan,
    data: Data,
    constraints: tuple[Constraint, ...],
    ridge: Array,
    given: Any,
    key: Array,
    tol: Array,
    settings: Any,
) -> Fit:
    valid = (ridge >= 0) & jnp.isfinite(ridge) & (tol >= 0)
    for leaf in jax.tree.leaves(given):
        valid &= jnp.isfinite(leaf).all()
    constraints = lax.stop_gradient(tuple(c.prepare(ridge.dtype) for c in constraints))
    for constraint in constraints:
        valid &= constraint.valid(plan.rank)
        if plan.family.paired:
            valid &= constraint.pairs_agree(plan.rank, data.X.shape[-1], ridge.dtype)
    X, W = data.cells()
    if W is not None:
        raw = data.weights if data.skew else W
        valid &= (raw >= 0).all() & (W.max() > 0)
    valid &= plan.family.accepts(X, W)
    X, W = plan.family.arranged(X, W)
    hollow = data.hollow and not data.skew
    known = (data.norm, data.in_place) if X is data.X else ()
    original, unit, weight = pose(X, W, hollow, ridge, constraints, True, *known)
    changed = plan.family.transform(X, W, settings)
    problem, scale = original, unit
    if changed is not None:
        problem, scale, _ = pose(changed, W, hollow, ridge, constraints, normalise=True)
    valid &= jnp.isfinite(problem.total) & (X.shape[-1] > 1 or not data.hollow)
    # A NaN objective ends the loop at once.
    problem = replace(problem, ridge=jnp.where(valid, problem.ridge, jnp.nan))

    seed = (key * (np.arange(len(key), dtype=np.uint32) * np.uint32(0x5BD1E996) + np.uint32(0x2545F491))).sum()
    given = given.A if changed is not None and isinstance(given, Model) else given
    given = lax.stop_gradient(_in_units(plan, problem, given, scale))
    best, starts = solve(plan, problem, given, (seed + np.uint32(0x68E31DA4)).astype(np.uint32), tol)

    model = best.model if changed is None else regressed_exactly(original, best.model)
    loss = best.objective - problem.ridge * penalty(problem, model)
    model = _unseen_zeroed(original, plan.family.finish(original, _unseen_zeroed(original, model)))
    if changed is not None or model.view(problem) is not problem:
        loss = misfit(original, *model.reconstruction_factors())
    loss = loss - lax.stop_gradient(jnp.minimum(loss, 0))
    status = jnp.where(drift(original, model) > 1, Status.DEGENERATE, best.status)

    def blanked(x: Array) -> Array:
        return jnp.where(valid, x, jnp.nan if jnp.issubdtype(x.dtype, jnp.floating) else 0)

    def coded(status: Array) -> Array:
        return jnp.where(valid, status, Status.INVALID_INPUT).astype(jnp.int32)

    units = scale * weight * scale
    bound = [None if type(c) is Constraint else c for c in constraints]
    return Fit(
        model=jax.tree.map(blanked, model.scaled(unit)),
        loss=blanked(loss * (unit * weight * unit)),
        explained=blanked(1 - divide(loss, original.total)),
        total=blanked(original.total * (unit * weight * unit)),
        n_iter=blanked(best.n_iter),
        status=coded(status),
        stationarity=blanked(best.stationarity),
        history=best.history * blanked(units),
        starts=starts._replace(objective=starts.objective * blanked(units), status=coded(starts.status)),
        details=best.details,
        constraint=bound[0] if len(bound) == 1 else tuple(bound),
    )


def _unseen_zeroed(problem: Problem, model: Model) -> Model:
    """Give zero loadings to objects without an observed cell, unless a subspace ties them to the others."""
    observed = problem.observed()
    if observed is None or not all(c.separable for c in problem.constraints):
        return model
    return model.replace(**{name: jnp.where(observed, getattr(model, name), 0) for name in model.loadings})
