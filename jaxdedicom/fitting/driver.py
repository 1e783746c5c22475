"""The way from a fitter's arguments to its `Fit`, shared by every model."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxdedicom.core.status import ConvergenceWarning, Status
from jaxdedicom.data.messages import USE_FLOAT64, Advice, Message, UndeterminedWarning
from jaxdedicom.data.storage.copies import release
from jaxdedicom.data.storage.whole import Whole
from jaxdedicom.data.table import Table, as_table
from jaxdedicom.data.tracing import traced
from jaxdedicom.data.warn import warn
from jaxdedicom.fitting.general import general_program
from jaxdedicom.fitting.options import Inputs, Options, Plan, checked, default_tol, method_name
from jaxdedicom.fitting.program import fit_program
from jaxdedicom.fitting.shared import SharedFit, shared_sizes
from jaxdedicom.fitting.spec import ModelSpec
from jaxdedicom.fitting.stretches import StartRange, search_in_stretches
from jaxdedicom.results.fit import Fit
from jaxdedicom.results.notices import pinned_notice, spare_notice
from jaxdedicom.results.remedies import explained_status
from jaxdedicom.runtime.compiling import Program, is_plain_call
from jaxdedicom.runtime.progress import working

_OWN_PROGRAM, _GENERAL_PROGRAM = Program(fit_program), Program(general_program)
_MOST_DIVIDED = 2**20
"""The numbers in a table and its loadings up to which its starts run side by side."""
_FAR_MINIMUM = Advice("float64", " float32 cannot tell this from a minimum that lies far out, so try float64 too.")


def begin_fit(plan: Plan, inputs: Inputs) -> Callable[[], Fit]:
    """Begin any compiling that a fit needs, and return the function that waits for it and fits."""
    storage = inputs.storage
    if sizes := shared_sizes(plan, inputs):
        assert isinstance(storage, Whole)
        return partial(SharedFit(plan, inputs, sizes).fit_one, np.asarray(storage.X), storage.weights)
    program = (_OWN_PROGRAM if inputs.predictors is None else _GENERAL_PROGRAM).for_objects(storage.shape[-1])
    plan = replace(plan, covariates=())  # New names compile nothing.
    if not is_plain_call(inputs):
        return lambda: _in_every_process(program(plan, inputs, None)[0])
    # A subspace may be spanned by more columns than there are objects.
    rows = max([storage.shape[-1], *(max(np.shape(x), default=0) for x in jax.tree.leaves(inputs.constraints))])
    whole = StartRange.whole(plan.n_starts, (rows * (plan.n_starts > 1), plan.rank), storage.dtype)
    program.begin(plan, inputs, whole)
    # XLA spreads the products with a large table over the cores by itself, and each stretch takes its own memory.
    small = sum(np.size(x) for x in jax.tree.leaves(storage)) + rows * plan.rank <= _MOST_DIVIDED
    return partial(search_in_stretches, partial(program, plan, inputs), whole, small)


def _in_every_process(fit: Fit) -> Fit:
    """Give each of the processes that made a fit together all of it, so that it can print, save and resume it."""
    if traced(fit) or all(x.is_fully_addressable for x in jax.tree.leaves(fit)):
        return fit
    from jax.experimental.multihost_utils import process_allgather

    return jax.device_put(
        jax.tree.map(lambda x: x if x.is_fully_addressable else process_allgather(x, tiled=True), fit)
    )


def fit_model(kind: type[ModelSpec], X: Any, rank: int, options: Options, **own: Any) -> Fit:
    """Check a fitter's arguments, fit, and warn where the fit did not converge. `own` are its own options."""
    spec, settings = kind.configured(**own)
    table = as_table(X)
    with working(f"Fitting {spec.name}"):
        plan, inputs = checked(spec, table, rank, options, settings)
        fit = begin_fit(plan, inputs)()
        if not traced(fit):
            jax.block_until_ready(fit)
            release(inputs.storage)
    if fit.baseline is not None:
        fit = replace(fit, baseline=replace(fit.baseline, names=plan.covariates))
    method, monotone = method_name(plan.method), plan.method.subject.monotone
    fit = replace(fit, labels=table.labels, slices=table.slices, fitter=spec.name, method=method, monotone=monotone)
    if not traced(fit.status):
        _warn_unless_converged(spec, fit)
        _warn_if_undetermined(plan, inputs, fit, table)
    return fit


def _warn_unless_converged(spec: ModelSpec, fit: Fit) -> None:
    status, gap = Status(int(fit.status)), fit.details.get("gap", 0)
    if status == Status.STALLED and not traced(fit) and np.isinf(np.asarray(fit.total)):
        overflow = f"The table's sum of squares is too large for {fit.loss.dtype}. Divide X by a constant"
        warn(Message(f"{spec.name}: ", overflow, USE_FLOAT64, "."), ConvergenceWarning)
    elif status != Status.CONVERGED:
        apart = f" Its two A's ended apart (gap {gap:.2g})." if not traced(gap) and gap > 1e-3 else ""
        far = _FAR_MINIMUM if status == Status.DEGENERATE and fit.loss.dtype == np.float32 else ""
        warn(Message(f"{spec.name}: ", explained_status(status, fit), apart, far), ConvergenceWarning)


def _warn_if_undetermined(plan: Plan, inputs: Inputs, fit: Fit, table: Table) -> None:
    if traced(fit) or int(np.asarray(fit.status)) != Status.CONVERGED:
        return
    if fit.baseline and not fit.baseline.loss.scalable and (pinned := pinned_notice(fit.effects, table.labels)):
        warn(f"{plan.spec.name}: {pinned}", UndeterminedWarning)
    notice = spare_notice(fit.model)
    if notice is None and _exact_at_a_lower_rank(plan, inputs, fit):
        notice = Message(
            "The fit has a spare dimension: a lower rank fits the observed cells exactly too, so the data do not "
            "determine the loadings or the unobserved cells. Lower the rank."
        )
    if notice is not None:
        warn(Message(f"{plan.spec.name}: ", notice), UndeterminedWarning)


def _exact_at_a_lower_rank(plan: Plan, inputs: Inputs, fit: Fit) -> bool:
    """Tell whether a dimension may only be filling the holes of a small table, where it can take any strength."""

    def exact(fit: Fit) -> bool:
        return bool(np.asarray(fit.loss) <= (10 * default_tol(fit.loss.dtype)) ** 2 * np.asarray(fit.total))

    lower = plan.rank - 1 - plan.spec.even_rank
    if inputs.storage.complete or lower < 1 or not exact(fit) or not shared_sizes(plan, inputs):
        return False
    simpler = replace(plan, rank=lower, init="auto", n_starts=4)
    return exact(begin_fit(simpler, inputs._replace(given=None))())
