"""How `vmap` and differentiation pass through a fit."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxdedicom.core.loop import Run
from jaxdedicom.core.loss import objective
from jaxdedicom.core.model import Model
from jaxdedicom.core.normal import evaluate, off_bound, preconditioner, tangent
from jaxdedicom.core.problem import Problem
from jaxdedicom.core.search import Plan, Starts, search
from jaxdedicom.linalg.small import eps
from jaxdedicom.linalg.solve import conjugate_gradients, inner

_TWO_LANES = 512


def one_by_one(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make `vmap` call a function for each member of the batch in turn.

    A batched `while_loop` runs every member as long as the slowest, which only pays on an accelerator.
    """
    if jax.default_backend() != "cpu":
        return function
    mapped = custom_vmap(function)

    @mapped.def_vmap
    def rule(size: int, batched: Any, *args: Any) -> tuple[Any, Any]:
        leaves, tree = jax.tree.flatten(args)
        varying = [i for i, flag in enumerate(jax.tree.leaves(batched)) if flag]

        def member(index: Array) -> Any:
            own = [
                lax.dynamic_index_in_dim(x, index, keepdims=False) if i in varying else x for i, x in enumerate(leaves)
            ]
            return mapped(*jax.tree.unflatten(tree, own))

        # XLA runs independent loops on different cores; a second lane is worth compiling for a long batch.
        lanes = np.array_split(np.arange(size, dtype=np.uint32), 2 if size >= _TWO_LANES else 1)
        results = jax.tree.map(lambda *parts: jnp.concatenate(parts), *(lax.map(member, lane) for lane in lanes))
        return results, jax.tree.map(lambda _: True, results)

    return mapped


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve(plan: Plan, problem: Problem, given: Any, seed: Array, tol: Array) -> tuple[Run, Starts]:
    """Search for the best fit. Its derivatives come from the implicit function theorem, not from the loop."""
    return one_by_one(partial(search, plan))(problem, given, seed, tol)


def _model_tangent(problem: Problem, change: Problem, model: Model) -> Model:
    """Solve H dθ = -∂g/∂data · d(data), where g is the objective's gradient and H its Hessian."""

    def slope(problem: Problem, theta: dict[str, Array]) -> dict[str, Array]:
        return jax.grad(lambda theta: objective(problem, model.replace(**theta)) / 2)(theta)

    theta = model.parameters()
    fixed, at = lax.stop_gradient((problem, model))
    point = evaluate(fixed, at)
    free = off_bound(point) if problem.constraint.bounded else None

    def allowed(x: dict[str, Array]) -> dict[str, Array]:
        return tangent(fixed, at, x) if free is None else {k: jnp.where(free[k], v, 0) for k, v in x.items()}

    curve = jax.linearize(partial(slope, problem), theta)[1]
    precondition = preconditioner(fixed, point, tuple(theta), free)

    def invert(hessian: Any, b: dict[str, Array]) -> dict[str, Array]:
        # H is singular along changes that leave the reconstruction alone. The right-hand side has no such
        # part, and the canonical form removes any from the solution.
        return conjugate_gradients(hessian, allowed(b), precondition, eps(problem.total) ** 0.62, 0, 2000)

    push = jax.jvp(lambda problem: slope(problem, theta), (problem,), (change,))[1]
    step = lax.custom_linear_solve(lambda d: allowed(curve(allowed(d))), allowed(push), invert, symmetric=True)
    return model.replace(**{name: -x for name, x in step.items()})


def _zero(x: Array) -> Any:
    return jnp.zeros_like(x) if jnp.issubdtype(x.dtype, jnp.inexact) else np.zeros(x.shape, jax.dtypes.float0)


@solve.defjvp
def _solve_jvp(plan: Plan, primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    problem, change = primals[0], tangents[0]
    best, starts = solve(plan, *primals)
    # The objective is stationary in the parameters, so only the data move it (envelope theorem).
    slopes = jax.grad(objective, allow_int=True)(problem, best.model)
    pairs = zip(jax.tree.leaves(slopes), jax.tree.leaves(change), strict=True)
    gain = inner(*zip(*((g, d) for g, d in pairs if g.dtype != jax.dtypes.float0), strict=True))
    still, unmoved = jax.tree.map(_zero, (best, starts))
    return (best, starts), (still._replace(model=_model_tangent(problem, change, best.model), objective=gain), unmoved)
