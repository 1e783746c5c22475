"""How far a model's parameters are from obeying its constraint."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdedicom.core.constraint import FREE, Constraint
from jaxdedicom.core.model import Model
from jaxdedicom.data.tracing import traced
from jaxdedicom.fitting.padded import padded_with_constraint
from jaxdedicom.linalg.small import divide
from jaxdedicom.linalg.types import AnyArray
from jaxdedicom.results.fit import constraints_on
from jaxdedicom.runtime.compiling import Program

FitConstraint = Constraint | tuple[Constraint | None, ...] | None


@Program
def _violation(_: None, model: Model, constraint: FitConstraint) -> Array:
    on_loadings = constraints_on(model, constraint)
    on_others = next(iter(on_loadings.values()), FREE).on_others()
    shares = []
    for name, x in model.parameters().items():
        if x.size:
            # Each column of the loadings may have a scale of its own.
            sizes = jnp.abs(x).max(0 if name in on_loadings else None, keepdims=True)
            shares.append(divide(jnp.abs(on_loadings.get(name, on_others).project(x) - x), sizes).max())
    return jnp.stack(shares).max()


def violation(model: Model, constraint: FitConstraint) -> AnyArray:
    """Return the largest change that the constraint would make to a parameter, as a share of its column's largest."""
    if constraint is None or not model.A.size:
        return np.zeros((), model.A.dtype)
    if not traced((model, constraint)):
        model, constraint = padded_with_constraint(model, constraint)
    return _violation.hasty(None, model, constraint)
