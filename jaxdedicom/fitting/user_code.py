"""Noticing that a user's step or model has changed since it was compiled.

`jit` knows a function by its identity, so it would go on using the values that its globals had at the first call.
"""

import hashlib
import re
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdedicom.core.method import Method
from jaxdedicom.core.predictors import Predictors
from jaxdedicom.core.problem import scale_problem
from jaxdedicom.data.storage.base import Storage
from jaxdedicom.data.tracing import traced
from jaxdedicom.fitting.spec import ModelSpec
from jaxdedicom.runtime.compiling import placeholders, signature
from jaxdedicom.runtime.ownership import is_ours


def _digest(function: Callable[..., Any], *arguments: Any) -> Hashable:
    """Trace a function anew, and hash its operations and constants."""
    trace = jax.make_jaxpr(lambda *arguments: function(*arguments))(*arguments)
    if traced(trace.consts):
        return object()
    digest = hashlib.sha256(re.sub(r" at 0x\w+", "", str(trace)).encode())
    for constant in trace.consts:
        keyed = jnp.issubdtype(constant.dtype, jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(constant) if keyed else constant).tobytes())
    return digest.hexdigest()


def fingerprint(spec: ModelSpec, method: Method, rank: int, storage: Storage, constraints: tuple) -> Hashable:
    """Return what tells apart the present behaviour of a user's model and method; None without either."""
    if not rank or (is_ours(spec.model) and not method.has_user_code):
        return None

    def behaviour(storage: Storage, constraints: tuple) -> Any:
        prepared = tuple(constraint.prepare(storage.dtype) for constraint in constraints)
        problem = scale_problem(storage, jnp.zeros((), storage.dtype), prepared)[0]
        model = spec.blank(problem, jnp.ones((storage.shape[-1], rank), storage.dtype))
        return model.factors(), method.user_code(problem, model) if method.has_user_code else None

    return _digest(behaviour, *placeholders(*signature((storage, constraints))[:2]))


def loss_fingerprint(predictors: Predictors | None, dtype: Any) -> Hashable:
    """Return what tells apart the present behaviour of a user's loss; None without one."""
    if predictors is None or is_ours(type(predictors.loss)):
        return None
    x = np.ones(2, dtype)
    return _digest(
        lambda loss, x: (loss.deviance(x, x), loss.mean(x), loss.link(x), loss.working_weight(x, x)), predictors.loss, x
    )
