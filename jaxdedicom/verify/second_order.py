"""The second-order test of a stationary point: does the loss curve upwards in every direction?"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxdedicom.core.description import DIMENSIONS, OBJECTS
from jaxdedicom.core.method import State
from jaxdedicom.core.model import Model
from jaxdedicom.core.objective import criterion, evaluate, objective
from jaxdedicom.core.point import face_preconditioner
from jaxdedicom.core.problem import Problem
from jaxdedicom.linalg import loops
from jaxdedicom.linalg.padding import without_padding
from jaxdedicom.linalg.pencil import least_ratio
from jaxdedicom.linalg.small import add_axes, divide, eps, hashed_uniform, inverse, root
from jaxdedicom.methods.gradient import Gradient


def _real(problem: Problem, model: Model, changes: dict[str, Array]) -> dict[str, Array]:
    """Drop the changes to a padded problem's added objects and dimensions."""
    sizes, kept = {OBJECTS: problem.true_sizes.objects, DIMENSIONS: problem.true_sizes.dimensions}, dict(changes)
    for name in kept:
        for position, axis in enumerate(model.axes[name]):
            kept[name] = without_padding(kept[name], sizes.get(axis), position)
    return kept


def _with_idle_directions_lifted(H: Array) -> Array:
    """Give a usual curvature to the directions of each row that leave the reconstruction alone, whichever they are.

    A model need not state them: a softmax, for one, ignores a constant in each row. The Hessian is only rounding there,
    and a preconditioner that divides it by a curvature of zero would make that look like a saddle.
    """
    sizes = root(jnp.diagonal(H, axis1=-2, axis2=-1))
    scales, identity = sizes[..., :, None] * sizes[..., None, :], add_axes(jnp.eye(H.shape[-1], dtype=H.dtype), H.ndim)
    idle = eps(H) ** 0.5
    return H + scales * idle * inverse(divide(H, scales) + idle * identity)


def least_curvature(problem: Problem, model: Model, stationarity: Array) -> Array:
    """Return the least second derivative of the objective per squared change of the reconstruction, up to one.

    It is one for an exact fit of a complete table, zero along a valley of equal fits, and negative at a saddle.
    Both the Hessian and the change come from automatic differentiation; the closed forms only precondition.
    """
    theta, unravel = ravel_pytree(model.parameters())
    metric = criterion(problem).change_metric(model)
    point = evaluate(problem, model)

    def moved(x: Array) -> Model:
        # A change along a face that is curved has to bend with it.
        there = unravel(x)
        bent = {name: face.project(face.beyond + there[name] - face.x) for name, face in point.faces.items()}
        return model.replace(**there | bent)

    def half_gradient(x: Array) -> Array:
        return jax.grad(lambda x: objective(problem, moved(x)) / 2)(x)

    def products(d: Array) -> tuple[Array, Array]:
        return hessian(d), ravel_pytree(metric(unravel(d)))[0]

    hessian = jax.linearize(half_gradient, theta)[1]
    curvature = {name: _with_idle_directions_lifted(H) for name, H in point.curvature.items()}
    rowwise = face_preconditioner(problem, point._replace(curvature=curvature))

    def precondition(x: Array) -> Array:
        return ravel_pytree(_real(problem, model, rowwise(_real(problem, model, unravel(x)))))[0]

    # Along changes that leave the reconstruction alone, the Hessian is zero only as nearly as the gradient is.
    shift = jnp.maximum(eps(theta) ** 0.4, 100 * jnp.minimum(stationarity, 1e-3))
    return least_ratio(products, precondition, hashed_uniform(theta.shape, theta.dtype, 3), shift)


@dataclass(frozen=True)
class CurvatureProbe(Gradient):
    """The gradient fitter, which reports the least curvature of a start that it did not leave.

    All of a cross-check's gradient fits can then run in one program.
    """

    def init(self, problem: Problem, start: Model | Array) -> State:
        state = super().init(problem, start)
        return state._replace(cache=(state.cache, jnp.asarray(False)))

    def step(self, problem: Problem, state: State) -> State:
        state = super().step(problem, state._replace(cache=state.cache[0]))
        return state._replace(cache=(state.cache, jnp.asarray(True)))

    def report(self, problem: Problem, state: State) -> dict[str, Array]:
        def examine() -> Array:
            return least_curvature(problem, state.model, state.stationarity)

        skip = state.cache[1] | ~jnp.isfinite(state.objective)
        return {"curvature": loops.cond(skip, lambda: jnp.full_like(state.objective, jnp.nan), examine)}
