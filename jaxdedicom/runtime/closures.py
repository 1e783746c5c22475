"""Seeing into a user's function by tracing it.

`jit` knows a function by its identity, so it would go on using the values that its globals had at the first call.
"""

import hashlib
import re
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr

from jaxdedicom.linalg.pytree import pytree
from jaxdedicom.linalg.types import AnyArray, PyTree


def _inner_constants(program: ClosedJaxpr | Jaxpr) -> Iterator[jax.Array]:
    """Yield the arrays that the parts of a traced program hold, at any depth: an inner `jit` keeps its own."""
    for equation in program.eqns:
        for parameter in jax.tree.leaves(tuple(equation.params.values())):
            if isinstance(parameter, ClosedJaxpr):
                yield from parameter.consts
            if isinstance(parameter, ClosedJaxpr | Jaxpr):
                yield from _inner_constants(parameter)


def _hashed(trace: ClosedJaxpr, constants: list[jax.Array]) -> Hashable:
    if any(isinstance(constant, jax.core.Tracer) for constant in constants):
        return object()
    hashed = hashlib.sha256(re.sub(r" at 0x\w+", "", str(trace)).encode())
    for constant in constants:
        keyed = jnp.issubdtype(constant.dtype, jax.dtypes.prng_key)
        hashed.update(np.asarray(jax.random.key_data(constant) if keyed else constant).tobytes())
    return hashed.hexdigest()


def _traced_anew(function: Callable[..., PyTree], *arguments: PyTree) -> ClosedJaxpr:
    return jax.make_jaxpr(lambda *arguments: function(*arguments))(*arguments)


def digest(function: Callable[..., PyTree], *arguments: PyTree) -> Hashable:
    """Trace a function anew, and hash its operations and constants."""
    trace = _traced_anew(function, *arguments)
    return _hashed(trace, [*trace.consts, *_inner_constants(trace)])


@dataclass(frozen=True)
class _Operations:
    jaxpr: Jaxpr = field(compare=False)
    code: Hashable


@pytree
@dataclass(frozen=True, eq=False)
class Closure:
    """A function with one result, as a pytree whose leaves are the arrays that it reads from around it.

    Those can then be mapped over and differentiated through loops and rules that a Python closure could not pass.
    """

    constants: list[AnyArray]
    operations: _Operations = field(metadata={"static": True})

    @classmethod
    def of(cls, function: Callable[..., jax.Array], *arguments: PyTree) -> "Closure":
        """Trace a function for arguments of these shapes."""
        trace = _traced_anew(function, *arguments)
        constants = [x if isinstance(x, jax.Array) else np.asarray(x) for x in trace.consts]
        return cls(constants, _Operations(trace.jaxpr, _hashed(trace, list(_inner_constants(trace)))))

    def __call__(self, *arguments: PyTree) -> jax.Array:
        return jax.core.eval_jaxpr(self.operations.jaxpr, self.constants, *jax.tree.leaves(arguments))[0]
