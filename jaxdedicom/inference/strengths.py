"""Whether the slice that the strengths of a stack are measured against is strong enough for their intervals."""

import numpy as np

from jaxdedicom.data.messages import UndeterminedWarning
from jaxdedicom.data.warn import warn
from jaxdedicom.inference.reports import Estimates
from jaxdedicom.results.fit import Fit
from jaxdedicom.results.parameters import reference_slice

_UNCERTAIN = 1 / 3
"""The relative error of a ratio from which its denominator is too near zero for a symmetric interval."""


def warn_of_weak_reference(what: str, fit: Fit, error: Estimates) -> None:
    """Warn where the largest strength is uncertain because the one that it is divided by is nearly zero."""
    name = fit.model.slice_strengths
    if name not in error:
        return
    sizes = np.abs(np.asarray(getattr(fit.model, name)))
    largest = sizes.argmax()
    if error[name][largest] > _UNCERTAIN * sizes[largest]:
        warn(
            f"{what}: the strengths are relative to slice {reference_slice(fit)!r}, whose own is not clearly different "
            "from zero, so their intervals and those of R cannot be trusted. Put a stronger slice first.",
            UndeterminedWarning,
        )
