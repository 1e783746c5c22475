"""The way from a fitter's arguments to its `Fit`, shared by every model."""

import math
from dataclasses import replace

import jax
import numpy as np

from jaxdedicom.core.status import ConvergenceWarning, Status
from jaxdedicom.core.terms import PENALTY
from jaxdedicom.core.tolerance import default_tol
from jaxdedicom.data.messages import USE_FLOAT64, Advice, Message, UndeterminedWarning
from jaxdedicom.data.storage.copies import release
from jaxdedicom.data.table import TableLike, as_table
from jaxdedicom.data.tracing import traced
from jaxdedicom.data.warn import warn
from jaxdedicom.fitting.options import Options, checked, method_name
from jaxdedicom.fitting.plan import Plan, Request, Stage
from jaxdedicom.fitting.route import Outcome, begin_fit
from jaxdedicom.fitting.spec import ModelSpec
from jaxdedicom.methods.auto import Auto
from jaxdedicom.results.fit import Fit
from jaxdedicom.results.notices import baseline_notices, reference_notice, size_notice, spare_notice
from jaxdedicom.results.remedies import explained_status, separating_covariates
from jaxdedicom.runtime.compiling import refuse_after_fork
from jaxdedicom.runtime.progress import working

_LOWER_RANK_STARTS = 4
_LARGEST_START = 2**22
"""Cells x rank from which the search for an exact fit at a lower rank makes only one start."""
_FAR_MINIMUM = Advice("float64", " float32 cannot tell this from a minimum that lies far out, so try float64 too.")


def _in_every_process(outcome: Outcome) -> Outcome:
    """Give each of the processes that made a fit together all of it, so that it can print, save and resume it."""
    if jax.process_count() == 1 or traced(outcome):
        return outcome
    if all(getattr(x, "is_fully_addressable", True) for x in jax.tree.leaves(outcome)):
        return outcome
    from jax.experimental.multihost_utils import process_allgather

    def whole(x: jax.Array) -> jax.Array:
        return x if x.is_fully_addressable else process_allgather(x, tiled=True)

    return jax.device_put(jax.tree.map(whole, outcome))


def fit_model(kind: type[ModelSpec], X: TableLike, rank: int, options: Options, **particular: object) -> Fit:
    """Check a fitter's arguments, fit, and warn where the fit did not converge. `particular` are its own options."""
    refuse_after_fork()
    spec, settings = kind.configured(**particular)
    table = as_table(X)
    with working(f"Fitting {spec.name}"):
        request = checked(spec, table, rank, options, settings)
        fit, trend = _in_every_process(begin_fit(request)())
        visible = not traced(fit)
        fills_holes = visible and _exact_at_a_lower_rank(request, jax.block_until_ready(fit))
        if visible:
            release(request.inputs.storage)
    if isinstance(options.max_iter, Stage):
        options.max_iter.trend = trend
    plan = request.plan
    fit = replace(
        fit,
        baseline=fit.baseline and replace(fit.baseline, names=plan.names.covariates, factors=plan.names.factors),
        labels=table.labels,
        slices=table.slices,
        fitter=spec.name,
        method=method_name(plan.method),
        monotone=plan.method.subject.monotone,
    )
    if not traced(fit.status):
        _warn_unless_converged(fit)
    if visible:
        _warn_if_undetermined(fit, fills_holes)
    return fit


def _warn_unless_converged(fit: Fit) -> None:
    status, gap = Status(int(fit.status)), fit.details.get("gap", 0)
    if status == Status.STALLED and not traced(fit) and np.isinf(np.asarray(fit.total)):
        overflow = f"The table's sum of squares is too large for {fit.loss.dtype}. Divide X by a constant"
        warn(Message(f"{fit.fitter}: ", overflow, USE_FLOAT64, "."), ConvergenceWarning)
    elif status != Status.CONVERGED:
        apart = (
            f" Its left and right copies of A ended apart (gap {gap:.2g})." if not traced(gap) and gap > 1e-3 else ""
        )
        in_doubt = status == Status.DEGENERATE and fit.loss.dtype == np.float32 and not separating_covariates(fit)
        far = _FAR_MINIMUM if in_doubt else ""
        warn(Message(f"{fit.fitter}: ", explained_status(status, fit), apart, far), ConvergenceWarning)


def _warn_if_undetermined(fit: Fit, fills_holes: bool) -> None:
    if int(fit.status) != Status.CONVERGED:
        return
    if fit.baseline is not None:
        notices = baseline_notices(jax.device_get(replace(fit.baseline, known=None)), fit.labels)
        if "size" in fit.loss_parameters:
            typical = np.asarray(fit.checksum)[0] / np.sqrt(np.asarray(fit.n_observed))
            notices += size_notice(float(fit.loss_parameters["size"]), typical)
        for text in notices:
            warn(f"{fit.fitter}: {text}", UndeterminedWarning)
    if moved := reference_notice(fit):
        warn(f"{fit.fitter}: {moved}", UndeterminedWarning)
    notice = None if PENALTY in fit.details else spare_notice(fit.model)
    if notice is None and fills_holes:
        notice = Message(
            "The fit has a spare dimension: a lower rank fits the observed cells exactly too, so the data do not "
            "determine the loadings or the unobserved cells. Lower the rank."
        )
    if notice is not None:
        warn(Message(f"{fit.fitter}: ", notice), UndeterminedWarning)


def _is_exact(fit: Fit) -> bool:
    return bool(np.asarray(fit.loss) <= (10 * default_tol(fit.loss.dtype)) ** 2 * np.asarray(fit.total))


def _exact_at_a_lower_rank(request: Request, fit: Fit) -> bool:
    """Tell whether a dimension may only be filling the holes of a table, where it can take any strength."""
    plan, inputs, controls = request
    lower = plan.rank - 1 - plan.spec.even_rank
    if inputs.storage.complete or lower < 1 or int(fit.status) != Status.CONVERGED or not _is_exact(fit):
        return False
    if inputs.penalties:  # They may determine what the cells do not.
        return False
    # Where each column has a constraint of its own, no lower rank is defined.
    if not all(constraint.interchangeable for constraint in inputs.constraints) or spare_notice(fit.model):
        return False
    n_starts = _LOWER_RANK_STARTS if math.prod(inputs.storage.shape) * lower < _LARGEST_START else 1
    simpler = Plan(plan.spec, Auto(), lower, "auto", n_starts, Auto.max_iter, plan.model_code, None, plan.names)
    return _is_exact(_in_every_process(begin_fit(Request(simpler, inputs, controls.by_default()))()).fit)
