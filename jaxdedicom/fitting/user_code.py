"""Noticing that a user's step, model or loss has changed since it was compiled."""

from collections.abc import Hashable

import jax
import jax.numpy as jnp
import numpy as np

from jaxdedicom.core.constraint import FeasibleSet
from jaxdedicom.core.loss import Loss
from jaxdedicom.core.method import Method
from jaxdedicom.core.predictors import Predictors
from jaxdedicom.data.storage.base import Storage
from jaxdedicom.fitting.glm.prepare import unscaled_problem
from jaxdedicom.fitting.plan import Inputs
from jaxdedicom.fitting.spec import ModelSpec
from jaxdedicom.linalg.types import DType, PyTree
from jaxdedicom.runtime.closures import digest
from jaxdedicom.runtime.executable import placeholders, shapes_of
from jaxdedicom.runtime.ownership import is_ours


def _of_a_step(spec: ModelSpec, method: Method | None, rank: int, inputs: Inputs) -> Hashable:
    """Return what tells apart the present behaviour of a model, and of a method if one is given."""

    def behaviour(storage: Storage, constraints: tuple[FeasibleSet, ...], predictors: Predictors | None) -> PyTree:
        problem = unscaled_problem(storage, jnp.zeros((), storage.dtype), constraints, predictors)
        model = spec.blank(problem, jnp.ones((storage.shape[-1], rank), storage.dtype))
        return model.factors() if method is None else method.user_code(problem, model)

    leaves, structure = jax.tree.flatten((inputs.storage, inputs.constraints, method and inputs.predictors))
    return digest(behaviour, *placeholders(structure, shapes_of(leaves)))


def _of_a_loss(loss: Loss, dtype: DType) -> Hashable:
    def behaviour(loss: Loss, x: jax.Array) -> PyTree:
        return loss.deviance(x, x), loss.mean(x), loss.link(x), loss.working_weight(x, x)

    return digest(behaviour, loss, np.ones(2, dtype))


def fingerprints(spec: ModelSpec, method: Method, rank: int, inputs: Inputs) -> tuple[Hashable, Hashable]:
    """Return the `model_code` and the `method_code` of a plan. Each is None where all is the library's own."""
    of_model = of_method = None
    if rank and not is_ours(spec.model):
        of_model = _of_a_step(spec, None, rank, inputs)
    if inputs.predictors is not None and not is_ours(type(inputs.predictors.loss)):
        of_model = of_model, _of_a_loss(inputs.predictors.loss, inputs.storage.dtype)
    if rank and method.has_user_code:
        of_method = _of_a_step(spec, method, rank, inputs)
    return of_model, of_method
