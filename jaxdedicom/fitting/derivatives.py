"""How differentiation passes through a fit."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxdedicom.core.loop import Run
from jaxdedicom.core.model import Model
from jaxdedicom.core.objective import evaluate, objective
from jaxdedicom.core.point import along_faces, face_preconditioner, tangent
from jaxdedicom.core.problem import Problem
from jaxdedicom.linalg.loops import varying_like
from jaxdedicom.linalg.small import eps
from jaxdedicom.linalg.solve import add, conjugate_gradients, inner


def as_minimum(problem: Problem, run: Run) -> Run:
    """Give the end of a run its derivatives, which come from the implicit function theorem and not from the loop."""
    model, value = _as_minimum(*varying_like((problem, run.model, run.objective)))
    return run._replace(model=model, objective=value)


@jax.custom_jvp
def _as_minimum(problem: Problem, model: Model, value: Array) -> tuple[Model, Array]:
    """Return a model and its objective as they are, but with the derivatives of the problem's minimum."""
    return model, value


def _in_subspaces(problem: Problem, model: Model) -> Model:
    """Project the loadings on their subspaces. That changes no value, but makes them follow a subspace that moves."""
    return model.replace(**tangent(problem, model, {name: getattr(model, name) for name in model.loadings}))


def _model_tangent(problem: Problem, change: Problem, model: Model) -> Model:
    """Solve H dθ = -∂g/∂data · d(data), where g is the objective's gradient and H its Hessian."""
    theta = model.parameters()
    fixed, at = lax.stop_gradient((problem, model))
    point = evaluate(fixed, at)

    flat, unravel = ravel_pytree(theta)

    def allowed(x: Array) -> Array:
        return ravel_pytree(along_faces(fixed, point, unravel(x)))[0]

    def of_gradient(x: Array) -> Array:
        # The residual on a face has been projected already.
        changes = unravel(x)
        return ravel_pytree(unravel(allowed(x)) | {name: changes[name] for name in point.faces})[0]

    def slope(problem: Problem, x: Array) -> Array:
        return ravel_pytree(evaluate(problem, _in_subspaces(problem, model.replace(**unravel(x)))).gradient)[0]

    curve = jax.linearize(partial(slope, problem), flat)[1]
    rowwise = face_preconditioner(fixed, point)

    def precondition(x: Array) -> Array:
        return ravel_pytree(rowwise(unravel(x)))[0]

    # Solving more precisely than the fit is stationary gains nothing.
    rtol = jnp.maximum(jnp.minimum(point.stationarity, 1e-6), eps(flat) ** 0.62)

    def invert(hessian: Callable[[Array], Array], b: Array) -> Array:
        # H is singular along changes that leave the reconstruction alone. The right-hand side has no such
        # part but for rounding, and the canonical form removes any from the solution.
        return conjugate_gradients(hessian, of_gradient(b), precondition, rtol, 0, 2000, least_residual=True)

    push = jax.jvp(lambda problem: slope(problem, flat), (problem,), (change,))[1]
    step = lax.custom_linear_solve(lambda d: of_gradient(curve(allowed(d))), of_gradient(push), invert, symmetric=True)
    carried = jax.jvp(lambda problem: _in_subspaces(problem, model).parameters(), (problem,), (change,))[1]
    return model.replace(**add(carried, unravel(allowed(step)), -1))


@_as_minimum.defjvp
def _as_minimum_jvp(primals: tuple, tangents: tuple) -> tuple[tuple[Model, Array], tuple[Model, Array]]:
    problem, change = primals[0], tangents[0]
    model, value = _as_minimum(*primals)
    # The objective is stationary in the parameters, so only the data move it (envelope theorem).
    slopes = jax.grad(lambda problem: objective(problem, _in_subspaces(problem, model)), allow_int=True)(problem)
    pairs = zip(jax.tree.leaves(slopes), jax.tree.leaves(change), strict=True)
    of_floats = [(slope, moved) for slope, moved in pairs if slope.dtype != jax.dtypes.float0]
    gain = inner(*zip(*of_floats, strict=True))
    return (model, value), (_model_tangent(problem, change, model), gain)
