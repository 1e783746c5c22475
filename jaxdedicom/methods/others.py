"""Fitting all of a model but its loadings, for a step that updates only those."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
from jax import Array

from jaxdedicom.constraints.fixed_axes import FixedAxes
from jaxdedicom.core.constraint import FeasibleSet
from jaxdedicom.core.description import Freedom
from jaxdedicom.core.loop import Stopping, fresh_trend, run
from jaxdedicom.core.model import Model
from jaxdedicom.core.problem import Problem
from jaxdedicom.linalg.pytree import pytree
from jaxdedicom.linalg.small import eps
from jaxdedicom.methods.auto import Auto

_STEPS = 100


@pytree
@dataclass(frozen=True, eq=False)
class _Held(FixedAxes):
    """The loadings are these, and the other parameters obey what they did."""

    A: Array
    before: FeasibleSet

    def on_others(self) -> FeasibleSet:
        return self.before.on_others()

    def project(self, A: Array) -> Array:
        return self.A

    def tangent(self, change: Array) -> Array:
        return jnp.zeros_like(change)

    def freedom_left(self, freedom: Freedom) -> Freedom:
        return super().freedom_left(self.before.freedom_left(freedom))


def fit_others(problem: Problem, model: Model) -> Model:
    """Return the model with the best R, effects, coefficients and other parameters for its loadings.

    They are searched from their present values, by up to 100 steps of `Auto`. Under least squares each column of the
    loadings gets length one, where R can make up for that and the constraint allows it.

    Examples
    --------
    >>> import jax, jax.numpy as jnp, jaxdedicom as jd
    >>> model = jd.DedicomModel(A=jnp.array([[1.0], [0.0]]), R=jnp.zeros((1, 1)))
    >>> jax.jit(jd.methods.fit_others)(jd.make_problem([[3.0, 1], [0, 2]]), model).R.tolist()
    [[3.0]]
    """
    held = tuple(_Held(getattr(model, name), problem.constraint) for name in model.loadings)
    dtype = problem.total.dtype
    stopping = Stopping(jnp.asarray(eps(problem.total) ** 0.75, dtype), _STEPS, fresh_trend(dtype), False, None)
    return run(Auto(), replace(problem, constraints=held), model, stopping, _STEPS).model
