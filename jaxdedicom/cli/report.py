"""Results as text and as JSON."""

import json
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxdedicom.cli.wording import with_flags
from jaxdedicom.core.squares.shares import Shares
from jaxdedicom.core.status import Status
from jaxdedicom.inference.reports import Bootstrap, Intervals
from jaxdedicom.inference.select_rank import RankSelection
from jaxdedicom.results.fit import Fit
from jaxdedicom.results.notices import spare_notice
from jaxdedicom.results.parameters import infinite_where_pinned
from jaxdedicom.results.remedies import explained_status
from jaxdedicom.verify.cross import CrossCheck


def reworded(result: object, message: str) -> str:
    """Return a printed result with flags in its status's advice, and only there: a label may look like anything."""
    return str(result).replace(message, with_flags(message), 1)


def reworded_summary(summary: str, fit: Fit) -> str:
    """Return a fit's summary with flags in its advice."""
    summary = reworded(summary, explained_status(Status(int(fit.status)), fit))
    notice = spare_notice(fit.model)
    return reworded(summary, notice) if notice else summary


def fit_text(fit: Fit, notes: list[str], check: CrossCheck | None, intervals: Bootstrap | Intervals | None) -> str:
    """Return how the file was understood, the summary, and the cross-check and the intervals if there are any."""
    extras = [] if check is None else ["", with_flags(str(check))]
    extras += [] if intervals is None else ["", reworded_summary(str(intervals), fit)]
    return "\n".join([*notes, "", reworded_summary(str(fit), fit), *extras])


def _for_json(values: ArrayLike) -> Any:
    """Return an array as nested lists, with None for the numbers that JSON lacks."""
    cells = np.asarray(values).astype(object)
    cells[~np.isfinite(np.asarray(values))] = None
    return cells.tolist()


def _attributes(result: object, *names: str) -> dict[str, Any]:
    return {name: _for_json(getattr(result, name)) for name in names}


def _intervals(report: Bootstrap | Intervals) -> dict[str, object]:
    def by_parameter(*figures: str) -> dict[str, object]:
        return {k: {name: _for_json(x) for name, x in getattr(report, k).items()} for k in figures}

    limits = by_parameter("lower", "upper", "standard_error") | _attributes(report, "level")
    if isinstance(report, Bootstrap):
        return limits | _attributes(report, "n_unconverged", "n_jumped")
    return limits | by_parameter("estimate", "p_value") | _attributes(report, "dispersion") | {"errors": report.errors}


def fit_json(
    fit: Fit, notes: list[str], warnings: list[str], check: CrossCheck | None, intervals: Bootstrap | Intervals | None
) -> str:
    """Return a fit as one JSON object."""
    fit = jax.device_get(fit)
    parameters = {"A": fit.A, "R": fit.R} | fit.model.parameters()
    checked = None
    if check is not None:
        figures = ("gradient", "curvature", "loss_error", "improvement", "rise", "difference", "violation", "shortfall")
        checked = _attributes(check, "passed", "inconclusive", "better_optimum", *figures)
        checked["proof"] = _attributes(check.proof, "proven", "bound") | {"message": check.proof.message}
    result = {
        "model": fit.fitter,
        "method": fit.method,
        "rank": fit.A.shape[-1],
        "status": Status(int(fit.status)).name,
        "converged": int(fit.status) == Status.CONVERGED,
        "message": with_flags(explained_status(Status(int(fit.status)), fit)),
        **_attributes(
            fit, "explained", "loss", "n_iter", "stationarity", "df", "log_likelihood", "aic", "bic", "dispersion"
        ),
        "coefficients": {name: _for_json(x) for name, x in fit.coefficients.items()},
        "levels": fit.levels,
        "loss_parameters": {name: _for_json(x) for name, x in fit.loss_parameters.items()},
        "variances": {kind: _for_json(x) for kind, x in fit.variances.items()},
        "effects": {kind: _for_json(infinite_where_pinned(fit, x)) for kind, x in fit.effects.items()},
        "labels": fit.labels,
        "slices": fit.slices,
        **{name: _for_json(x) for name, x in parameters.items()},
        "details": {name: _for_json(x) for name, x in fit.details.items()},
        "shares": _attributes(fit.shares, *Shares._fields),
        "cross_check": checked,
        "intervals": None if intervals is None else _intervals(intervals),
        "notes": notes,
        "warnings": warnings,
    }
    return json.dumps(result, allow_nan=False)


def selection_columns(selection: RankSelection) -> dict[str, list[object]]:
    """Return what a rank selection found for each rank."""
    columns = _attributes(selection, "explained", "error", "standard_error", "n_unconverged", "n_degenerate")
    return columns | {"status": [Status(int(code)).name for code in selection.status]}


def rank_json(selection: RankSelection, model: str, notes: list[str], warnings: list[str]) -> str:
    """Return a rank selection as one JSON object."""
    result = (
        {"model": model}
        | _attributes(selection, "rank", "simplest_rank", "n_folds", "ranks", "ridge")
        | selection_columns(selection)
        | {"by_ridge": [{"ridge": ridge} | selection_columns(each) for ridge, each in selection.by_ridge.items()]}
    )
    return json.dumps(result | {"notes": notes, "warnings": warnings}, allow_nan=False)
