"""The gradient fitter: optax and automatic differentiation of the loss, with no closed-form update."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxdedicom.core.constraint import FeasibleSet
from jaxdedicom.core.method import Method, State
from jaxdedicom.core.model import Model, Parameters
from jaxdedicom.core.objective import criterion, objective
from jaxdedicom.core.point import tangent
from jaxdedicom.core.problem import Problem
from jaxdedicom.linalg.loops import varies
from jaxdedicom.linalg.small import divide, eps, root


def autodiff_state(problem: Problem, model: Model) -> tuple[State, Model]:
    """Return the state at a model and the objective's gradient, by automatic differentiation alone."""
    value, gradient = jax.value_and_grad(lambda m: objective(problem, m))(model)
    half = tangent(problem, model, {name: g / 2 for name, g in gradient.parameters().items()})
    measure = criterion(problem).stationarity(model, value, half)
    return State(model, value if problem.terms else jnp.maximum(value, 0), measure), gradient


def _down_the_gradient(problem: Problem, model: Model) -> Parameters:
    """Return the loadings after a short step that is not yet projected.

    Behind a projection the objective is flat outside the set, so an optimiser would never bring a loading back inside.
    """
    gradient = jax.grad(lambda m: objective(problem, m) / 2)(model)
    faces = criterion(problem).evaluate(model).faces
    return {name: face._replace(gradient=getattr(gradient, name)).beyond for name, face in faces.items()}


@dataclass(frozen=True)
class Gradient(Method):
    """Minimise the loss in all parameters at once with optax: `method="gradient"`.

    Parameters
    ----------
    optimizer : optax.GradientTransformation, optional
        L-BFGS by default. Fitters scale X to unit norm, so a learning rate suits tables of any size.
        Create it once and reuse it: each new optimiser object compiles anew.
    """

    optimizer: Any = None
    takes_shortcuts: ClassVar[bool] = False
    takes_any_loss: ClassVar[bool] = True
    takes_penalty: ClassVar[bool] = True

    def takes(self, constraint: FeasibleSet) -> bool:
        return True

    @property
    def ignores_padding(self) -> bool:
        return self.optimizer is None and not self.has_user_code

    def _optimizer(self, like: Array) -> Any:
        import optax  # A third of a second that other methods need not wait for.

        if self.optimizer is not None:
            return optax.with_extra_args_support(self.optimizer)
        search = optax.scale_by_zoom_linesearch(20, approx_dec_rtol=eps(like) ** 0.75, initial_guess_strategy="one")
        return optax.lbfgs(memory_size=20 if like.size <= 2**20 else 4, linesearch=search)

    def _coordinates(self, z: dict[str, Array]) -> tuple[Any, Callable[[Any], dict[str, Array]]]:
        """Return what the optimiser works on, and the way back. One vector compiles to half as many kernels.

        A user's optimiser gets the parameters by name, since it may treat each in its own way.
        """
        return ravel_pytree(z) if self.optimizer is None else (z, lambda z: z)

    def completed(self, problem: Problem, model: Model) -> Model:
        return criterion(problem).with_regression(model)

    def init(self, problem: Problem, start: Model | Array) -> State:
        model = self._first_model(problem, start)
        if self.optimizer is None and varies(problem.total):
            raise ValueError(
                "The gradient fitter uses optax's line search, which shard_map cannot check. Pass check_vma=False to "
                "shard_map, or use jit(vmap(...)) on a sharded batch."
            )
        state, gradient = autodiff_state(problem, model)
        # Each parameter that has a curvature is measured in units that move the reconstruction equally.
        units = {name: jnp.ones((), problem.total.dtype) for name in model.parameters()}
        for name, curvature in criterion(problem).entry_curvatures(model).items():
            if model.constraint_on(problem, name).by_projection:
                continue
            units[name] = jnp.where(curvature > 0, root(divide(problem.total, curvature)), 1).clip(1e-12)
        z = {
            name: model.constraint_on(problem, name).to_free(x / units[name], getattr(gradient, name))
            for name, x in model.parameters().items()
        }
        memory = jax.tree.map(
            lambda x: jnp.asarray(x, jnp.asarray(x).dtype), self._optimizer(model.A).init(self._coordinates(z)[0])
        )
        return state._replace(cache=(z, units, self._slope(problem, model, z, units, gradient), memory))

    @staticmethod
    def _at(problem: Problem, model: Model, z: dict[str, Array], units: dict[str, Array]) -> Model:
        return model.replace(**{k: units[k] * model.constraint_on(problem, k).from_free(x) for k, x in z.items()})

    def _slope(self, problem: Problem, model: Model, z: Any, units: Any, gradient: Model) -> Any:
        return jax.vjp(lambda z: self._at(problem, model, z, units), z)[1](gradient)[0]

    def step(self, problem: Problem, state: State) -> State:
        z, units, slope, memory = state.cache
        (x, named), slope = self._coordinates(z), self._coordinates(slope)[0]

        def value(x: Any) -> Array:
            return objective(problem, self._at(problem, state.model, named(x), units))

        optimizer = self._optimizer(state.model.A)
        updates, new = optimizer.update(slope, memory, x, value=state.objective, grad=slope, value_fn=value)
        z = named(jax.tree.map(lambda old, change: old + change.astype(old.dtype), x, updates))
        if problem.constraint.by_projection:
            z |= _down_the_gradient(problem, self._at(problem, state.model, z, units))
        state, gradient = autodiff_state(problem, self._at(problem, state.model, z, units))
        z = {k: state.model.constraint_on(problem, k).off_saddle(x, getattr(gradient, k)) for k, x in z.items()}
        memory = jax.tree.map(lambda x, old: jnp.asarray(x, old.dtype), new, memory)
        return state._replace(cache=(z, units, self._slope(problem, state.model, z, units, gradient), memory))
