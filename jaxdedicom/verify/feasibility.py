"""How far a solution is from obeying the constraint of a fit."""

import numpy as np
from jax import Array

from jaxdedicom.core.constraint import FREE
from jaxdedicom.core.feasibility import largest_violation
from jaxdedicom.core.model import Model
from jaxdedicom.data.tracing import traced
from jaxdedicom.fitting.padded import padded_with_constraint
from jaxdedicom.linalg.types import AnyArray
from jaxdedicom.results.fit import FitConstraint, constraints_on
from jaxdedicom.runtime.compiling import Program


@Program
def _violation(_: None, model: Model, constraint: FitConstraint) -> Array:
    on_loadings = constraints_on(model, constraint)
    on_others = next(iter(on_loadings.values()), FREE).on_others()
    return largest_violation(model, dict.fromkeys(model.parameters(), on_others) | on_loadings)


def violation(model: Model, constraint: FitConstraint) -> AnyArray:
    """Return the `largest_violation` of a model, in a program that serves other sizes too."""
    if constraint is None or not model.A.size:
        return np.zeros((), model.A.dtype)
    if not traced((model, constraint)):
        model, constraint = padded_with_constraint(model, constraint)
    return _violation.hasty(None, model, constraint)
