"""Noticing that a user's step or model has changed since it was compiled.

`jit` knows a function by its identity, so it would go on using the values that its globals had at the first call.
"""

import hashlib
import re
from collections.abc import Callable, Hashable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr

from jaxdedicom.core.constraint import Constraint
from jaxdedicom.core.loss import Loss
from jaxdedicom.core.method import Method
from jaxdedicom.core.predictors import Predictors
from jaxdedicom.data.storage.base import Storage
from jaxdedicom.data.tracing import traced
from jaxdedicom.fitting.glm.prepare import unscaled_problem
from jaxdedicom.fitting.plan import Inputs
from jaxdedicom.fitting.spec import ModelSpec
from jaxdedicom.linalg.types import DType, PyTree
from jaxdedicom.runtime.executable import placeholders, shapes_of
from jaxdedicom.runtime.ownership import is_ours


def _constants(program: ClosedJaxpr | Jaxpr) -> Iterator[jax.Array]:
    """Yield the arrays that a traced program holds, at any depth: an inner `jit` keeps its own to itself."""
    if isinstance(program, ClosedJaxpr):
        yield from program.consts
    for equation in program.eqns:
        for parameter in jax.tree.leaves(tuple(equation.params.values())):
            if isinstance(parameter, ClosedJaxpr | Jaxpr):
                yield from _constants(parameter)


def _digest(function: Callable[..., PyTree], *arguments: PyTree) -> Hashable:
    """Trace a function anew, and hash its operations and constants."""
    trace = jax.make_jaxpr(lambda *arguments: function(*arguments))(*arguments)
    constants = list(_constants(trace))
    if traced(constants):
        return object()
    digest = hashlib.sha256(re.sub(r" at 0x\w+", "", str(trace)).encode())
    for constant in constants:
        keyed = jnp.issubdtype(constant.dtype, jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(constant) if keyed else constant).tobytes())
    return digest.hexdigest()


def _of_a_step(spec: ModelSpec, method: Method | None, rank: int, inputs: Inputs) -> Hashable:
    """Return what tells apart the present behaviour of a model, and of a method if one is given."""

    def behaviour(storage: Storage, constraints: tuple[Constraint, ...], predictors: Predictors | None) -> PyTree:
        problem = unscaled_problem(storage, jnp.zeros((), storage.dtype), constraints, predictors)
        model = spec.blank(problem, jnp.ones((storage.shape[-1], rank), storage.dtype))
        return model.factors() if method is None else method.user_code(problem, model)

    leaves, structure = jax.tree.flatten((inputs.storage, inputs.constraints, method and inputs.predictors))
    return _digest(behaviour, *placeholders(structure, shapes_of(leaves)))


def _of_a_loss(loss: Loss, dtype: DType) -> Hashable:
    def behaviour(loss: Loss, x: jax.Array) -> PyTree:
        return loss.deviance(x, x), loss.mean(x), loss.link(x), loss.working_weight(x, x)

    return _digest(behaviour, loss, np.ones(2, dtype))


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
