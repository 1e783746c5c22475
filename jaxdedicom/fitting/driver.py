"""The way from a fitter's arguments to its `Fit`, shared by every model."""

import warnings
from dataclasses import replace
from typing import Any

import jax

from jaxdedicom.core.status import ConvergenceWarning, Status
from jaxdedicom.data.conversion import as_table
from jaxdedicom.data.messages import Message
from jaxdedicom.data.storage.copies import release
from jaxdedicom.data.tracing import traced
from jaxdedicom.fitting.compiling import call_compiled
from jaxdedicom.fitting.family import Family
from jaxdedicom.fitting.fit import Fit
from jaxdedicom.fitting.options import Options, checked, method_name
from jaxdedicom.fitting.program import fit_program
from jaxdedicom.linalg.operators import SMALL


def fit_family(family: Family, X: Any, rank: int, options: Options, settings: Any = None) -> Fit:
    """Check a fitter's arguments, fit, and warn where the fit did not converge.

    `settings` are the family's own traced options.
    """
    table = as_table(X)
    plan, inputs = checked(family, table, rank, options, settings)
    fit = call_compiled(fit_program, plan, inputs, small=inputs.storage.shape[-1] <= SMALL)
    if not traced(fit):
        jax.block_until_ready(fit)
        release(inputs.storage)
    if not traced(fit.status):
        _warn_unless_converged(family, fit)
    method, monotone = method_name(plan.method), plan.method.monotone
    return replace(fit, labels=table.labels, slices=table.slices, fitter=family.name, method=method, monotone=monotone)


def _warn_unless_converged(family: Family, fit: Fit) -> None:
    status, gap = Status(int(fit.status)), fit.details.get("gap", 0)
    if status != Status.CONVERGED:
        apart = f" Its two A's ended apart (gap {gap:.2g})." if not traced(gap) and gap > 1e-3 else ""
        warnings.warn(Message(f"{family.name}: ", status.message, apart), ConvergenceWarning, stacklevel=4)
