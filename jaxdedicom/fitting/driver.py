"""The way from a fitter's arguments to its `Fit`, shared by every model."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxdedicom.core.status import ConvergenceWarning, Status
from jaxdedicom.data.conversion import as_table
from jaxdedicom.data.messages import Message
from jaxdedicom.data.storage.copies import release
from jaxdedicom.data.storage.whole import Whole
from jaxdedicom.data.tracing import traced
from jaxdedicom.fitting.compiling import Program
from jaxdedicom.fitting.family import Family
from jaxdedicom.fitting.fit import Fit
from jaxdedicom.fitting.options import Inputs, Options, Plan, checked, method_name
from jaxdedicom.fitting.program import fit_program
from jaxdedicom.fitting.shared import SharedFit, shared_sizes
from jaxdedicom.fitting.waiting import working

_OWN_PROGRAM = Program(fit_program)


def begin_fit(plan: Plan, inputs: Inputs) -> Callable[[], Fit]:
    """Begin any compiling that a fit needs, and return the function that waits for it and fits."""
    storage = inputs.storage
    if sizes := shared_sizes(plan, inputs):
        assert isinstance(storage, Whole)
        run = partial(SharedFit(plan, inputs, sizes).run, np.asarray(storage.X)[None], storage.weights)
        return lambda: jax.device_put(jax.tree.map(lambda x: x[0], run()[0]))
    program = _OWN_PROGRAM.for_objects(storage.shape[-1])
    program.begin_if_plain(plan, inputs)
    return partial(program, plan, inputs)


def fit_family(kind: type[Family], X: Any, rank: int, options: Options, **own: Any) -> Fit:
    """Check a fitter's arguments, fit, and warn where the fit did not converge. `own` are its own options."""
    family, settings = kind.configured(**own)
    table = as_table(X)
    plan, inputs = checked(family, table, rank, options, settings)
    with working(f"Fitting {family.name}"):
        fit = begin_fit(plan, inputs)()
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
