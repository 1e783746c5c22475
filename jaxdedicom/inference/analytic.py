"""Intervals from the information matrix."""

import math
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxdedicom.analysis.effects import EFFECT_NAMES, SCORES, effect_estimates, nearby_effect_estimates
from jaxdedicom.analysis.recovery import Loadings, align
from jaxdedicom.core.description import Part
from jaxdedicom.core.glm.parameters import GlmParameters
from jaxdedicom.core.levels import factor_kind
from jaxdedicom.core.status import Status
from jaxdedicom.data.arguments import choice, positive
from jaxdedicom.data.messages import UndeterminedWarning, listing
from jaxdedicom.data.pairs import warn_of_repeated_pairs
from jaxdedicom.data.table import Table, TableLike
from jaxdedicom.data.warn import warn
from jaxdedicom.fitting.plan import Request
from jaxdedicom.fitting.spec import ModelSpec
from jaxdedicom.fitting.types import Fitter, Keywords
from jaxdedicom.inference.covariance import MOST_HAT_ENTRIES, Covariance, hat_entries
from jaxdedicom.inference.dispersion import are_single_ties, implied_dispersion, warn_of_unequal_slices
from jaxdedicom.inference.estimates import aligner, checked_level, estimates
from jaxdedicom.inference.neighbourhood import Neighbourhood
from jaxdedicom.inference.refit import read_call
from jaxdedicom.inference.reports import Estimates, Intervals
from jaxdedicom.inference.strengths import warn_of_weak_reference
from jaxdedicom.linalg.pytree import in_float64
from jaxdedicom.models.catalog import planned
from jaxdedicom.results.fit import Fit
from jaxdedicom.runtime.padding import resized
from jaxdedicom.runtime.progress import working
from jaxdedicom.verify.measures import problem_options

MOST_PARAMETERS = 6000
_INFLATED = 1.5
_TOO_SMALL = 2 / 3
"""The share of the errors by pairs below which the model's own get a warning."""
_FEWEST_COMPARED = 10
"""The median ratio of fewer entries than this, as those of a small R, is often under that share by chance."""
_MOST_COMPARED = 2**34
"""Entries of the hat blocks x parameters up to which the errors by pairs are worked out unasked, for that warning."""
_OF_THE_BASELINE = ("coefficients", *EFFECT_NAMES.values(), SCORES)


def _with_net_flows(estimate: Estimates, fit: Fit) -> Estimates:
    """Add R - R', where rows and columns of R are the same dimensions."""
    if "R" not in estimate or len(fit.model.loadings) > 1:
        return estimate
    return estimate | {"net_flows": estimate["R"] - estimate["R"].mT}


def _has_errors(fit: Fit) -> bool:
    """Tell whether a fit is at an optimum, or would be without the cells that a covariate separates."""
    if fit.baseline is not None and np.any(fit.baseline.separating):
        return bool(fit.df and fit.starts.status[np.nanargmin(fit.starts.objective)] == Status.CONVERGED)
    return int(fit.status) == Status.CONVERGED


def _cropped(batch: Any, like: Any) -> np.ndarray:
    return resized(batch, np.shape(like))


def _covariance(request: Request, unaligned: Fit, fit: Fit, estimate: Estimates, with_pairs: bool) -> Covariance:
    """Return the covariance of the estimates around a request's start, on the axes of `fit`."""
    around = Neighbourhood(request, with_pairs)
    align_all = aligner(replace(unaligned, constraint=in_float64(unaligned.constraint)), in_float64(fit.model))

    def estimates_of(batch: GlmParameters) -> Estimates:
        effects = dict(batch.effects)
        levels = [effects.pop(factor_kind(i)) for i in range(len(fit.levels))]
        of_baseline = {"coefficients": np.concatenate([batch.beta[..., 0], *levels], 1)}
        of_baseline |= {name: _cropped(batch.nuisance[name], x) for name, x in fit.loss_parameters.items()}
        return _with_net_flows(align_all(batch.term), fit) | of_baseline | nearby_effect_estimates(effects, estimate)

    return Covariance(around, estimates_of)


def _left_open(covariance: Covariance, estimate: Estimates, fit: Fit, spec: ModelSpec) -> Estimates:
    """Tell which estimates the cells do not determine. A model that states all its freedom has none of its own."""
    left_open = {}
    for name, x in estimate.items():
        may_be_open = name in _OF_THE_BASELINE or not spec.states_all_freedom
        if name == "A" and x.shape[1] >= len(x) - 1:  # At full rank A moves only by rounding, along any direction.
            may_be_open = False
        left_open[name] = ~np.isfinite(x) | (covariance.undetermined[name] & may_be_open)
        if name == "coefficients" and fit.baseline is not None:
            left_open[name] |= resized(fit.baseline.separating, x.shape)
    return left_open


def _blanked(errors: Estimates, left_open: Estimates, estimate: Estimates) -> Estimates:
    return {name: np.where(left_open[name], np.nan, errors[name]).astype(x.dtype) for name, x in estimate.items()}


def _warn_of_unstated_freedom(left_open: Estimates, fit: Fit) -> None:
    if names := [name for name in fit.model.estimated() if name in left_open and left_open[name].any()]:
        warn(
            f"intervals: the cells do not determine all of {listing(names, 4, str)}, so some errors are NaN. Lower "
            "the rank, or leave out effects that repeat a parameter. State the model's freedom or fix it in canonical, "
            "if it is your own.",
            UndeterminedWarning,
        )


def _warn_of_small_errors(model: Estimates, pairs: Estimates, fit: Fit) -> None:
    """Warn where the residuals call for much larger errors: for any coefficient, or for most entries of an array."""
    if fit.loss <= 100 * np.finfo(fit.loss.dtype).eps * fit.total:
        return
    # With few cells to a parameter, the correction for leverage alone makes some errors by pairs several times larger.
    many_cells = bool(np.asarray(fit.df) >= 2 * np.asarray(fit.n_parameters))
    ratios: dict[str, float] = {}
    for name, x in model.items():
        usable = pairs[name] > 1e-4 * np.nanmax(pairs[name], initial=0) * (name != "coefficients")
        ratio = x / np.where(usable, pairs[name], np.nan)
        if name == "coefficients":
            # A level may have only a few cells, whose residuals say little about its error.
            names = () if fit.baseline is None else fit.baseline.names
            ratios |= {f"the coefficient of {key!r}": r for key, r in zip(names, ratio, strict=False)}
        elif many_cells and usable.sum() >= _FEWEST_COMPARED:
            ratios[name] = np.median(ratio[usable])
    if small := {name: ratio for name, ratio in ratios.items() if ratio < _TOO_SMALL}:
        warn(
            f"intervals: the standard errors of {listing(small, 4, str)} are as little as {min(small.values()):.0%} of "
            "those that the residuals call for. The cells vary in another way than the loss assumes, or the two of a "
            "pair vary together, so the intervals miss too often. Use errors='pairs'.",
            UndeterminedWarning,
        )


def _warn_of_the_cells(fit: Fit, table: Table, cells: np.ndarray, W: np.ndarray) -> None:
    """Warn where the cells cannot be independent with one dispersion. A likelihood's fit has told of repeated pairs."""
    if fit.part is Part.WHOLE and (fit.baseline is None or fit.baseline.loss.scalable):
        warn_of_repeated_pairs(cells, W > 0)
    warn_of_unequal_slices("intervals", fit, table, W)


def _warn_of_inflation(estimate: Estimates, error: Estimates) -> None:
    """Warn where the noise in the loadings, which R grows to fit, is large beside R's own standard error."""
    if "R" not in estimate:
        return
    noise = (error["A"] ** 2).sum(0) / (estimate["A"] ** 2).sum(0).clip(np.finfo(float).tiny)
    inflation = np.abs(estimate["R"]) * np.add.outer(noise, noise) / 2
    if ((inflation > _INFLATED * error["R"]) & (error["R"] > 1e-4 * error["R"].max()) & (noise.max() > 0.05)).any():
        warn(
            f"intervals: up to {noise.max():.0%} of the variation in a dimension's loadings is noise. That inflates R "
            "and the coefficients, so their intervals miss too often. Lower the rank, or use bootstrap, which corrects "
            "for it.",
            UndeterminedWarning,
        )


def _without_relations(error: Estimates, fit: Fit) -> Estimates:
    """Withhold the errors of R, and of what else holds the size of the term, with the reason."""
    names = [name for name in (*fit.model.linear, "R", "net_flows") if name in error]
    warn(
        f"intervals: those of {listing(dict.fromkeys(names), 4, str)} are NaN. Single ties say so little about each "
        "object that the noise in the loadings inflates R by more than its standard error, and its intervals would "
        "miss most of the time. Those of bootstrap are shifted against that bias.",
        UndeterminedWarning,
    )
    return error | {name: np.full_like(error[name], np.nan) for name in names}


def _request(fitter: Fitter, X: TableLike, rank: int, options: Keywords) -> Request:
    request = planned(fitter, X, rank, options)
    if request is None:
        raise ValueError(
            "fitter must be one of the library's or of make_fitter's, or a functools.partial of one. "
            "Use bootstrap for others."
        )
    complaint = "A fit with {} has no information matrix that describes its errors. Use bootstrap."
    if options.get("balance") is not None:
        raise ValueError(complaint.format("balance"))
    if request.inputs.penalties:
        raise ValueError(complaint.format("a penalty"))
    if options.get("side") == "data":
        raise ValueError(complaint.format("side='data'"))
    for constraint in request.inputs.constraints:
        constraint.require_equations(complaint)
    return request


def _compares_with_pairs(request: Request, by_pairs: bool) -> bool:
    """Raise for a fit that is too large; tell whether it is small enough for errors by pairs that are not asked for."""
    shape = request.inputs.storage.shape
    size = request.plan.spec.n_stored(shape, request.plan.rank, request.inputs.predictors)
    if size > MOST_PARAMETERS:
        raise ValueError(f"The fit has {size:,} parameters, and intervals takes {MOST_PARAMETERS:,}. Use bootstrap.")
    if by_pairs and hat_entries(shape) > MOST_HAT_ENTRIES:
        most = math.isqrt(MOST_HAT_ENTRIES) // 2
        raise ValueError(f"errors='pairs' takes up to {most:,} objects x slices, and X has {shape}. Use bootstrap.")
    return hat_entries(shape) <= min(MOST_HAT_ENTRIES, _MOST_COMPARED / size)


def _report(fit: Fit, estimate: Estimates, error: Estimates, level: float, df: float, **how: Any) -> Intervals:
    """Return the limits and p-values, from Student's t with `df` degrees of freedom, which may be infinite."""
    from scipy.special import stdtr, stdtrit

    reach, lower, upper = stdtrit(df, (1 + level) / 2), {}, {}
    for name, x in estimate.items():
        lower[name], upper[name] = (np.asarray(x + sign * reach * error[name], x.dtype) for sign in (-1, 1))
    lower |= {name: np.maximum(lower[name], 0) for name in (*fit.model.unsigned, "size") if name in lower}
    p_value = {}
    if "coefficients" in estimate:
        with np.errstate(divide="ignore", invalid="ignore"):
            t = np.divide(estimate["coefficients"], error["coefficients"], dtype=float)
        p_value["coefficients"] = 2 * stdtr(df, -np.abs(t))
    return Intervals(fit, estimate, lower, upper, error, level, p_value=p_value, **how)


def intervals(
    fitter: Fitter,
    X: TableLike,
    rank: int,
    dispersion: float | None = None,
    *,
    level: float = 0.95,
    target: Loadings | None = None,
    errors: str = "model",
    **options: Any,
) -> Intervals:
    """Return intervals from the information matrix: for the coefficients, the effects, the loadings and R.

    They are for the fit's own axes, as those of `bootstrap` are.

    Parameters
    ----------
    fitter : callable
        One of the library's fitters or of `make_fitter`'s, or a `functools.partial` of one.
    X : table
        As for the fitter, but not sparse.
    rank : int
    dispersion : float, optional
        By default `Fit.dispersion`, from the Pearson residuals, or 1 for single ties and for a loss with fitted
        parameters. 1 takes a likelihood at its word.
    level, target
        As for `bootstrap`.
    errors : {"model", "pairs"}
        "model" gives every cell the variance that the loss and its weight imply, times the dispersion. "pairs" needs no
        dispersion: it lets the variance follow any pattern, and cells (i, j) and (j, i), in all slices, vary together.
    **options
        For the fitter.

    Returns
    -------
    Intervals
        Printable, with `estimate`, `lower`, `upper`, `standard_error` and `p_value`. Their "coefficients" are in the
        order of the covariates, with the levels of any factors last.

    Warns
    -----
    UserWarning
        If the errors at an estimated dispersion are under two thirds of those by pairs, or slices differ in dispersion.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> X, near = [[100, 25], [25, 100]], {"near": [[1, 0], [0, 1]]}
    >>> report = jd.intervals(jd.dedicom, X, 0, dispersion=1, loss="poisson", covariates=near)
    >>> print(f"{report.estimate['coefficients'][0]:.3f} {report.standard_error['coefficients'][0]:.3f}")
    1.386 0.158
    """
    fitter, table, cells, W, options = read_call(fitter, X, options, "intervals")
    level, by_pairs = checked_level(level), choice(errors, "errors", ("model", "pairs")) == "pairs"
    given = None if dispersion is None else positive(dispersion, "dispersion")
    compared = _compares_with_pairs(_request(fitter, table, rank, options), by_pairs) and not (given or by_pairs)
    with working("Working out intervals"):
        found = fitter(table, rank, **options)
        fit = found if target is None else align(found, target)
        unaligned, aligned = jax.device_get((found, fit))
        estimate = _with_net_flows(estimates(aligned), aligned) | effect_estimates(aligned)
        known = given or implied_dispersion(unaligned, cells, W)
        if not (unaligned.df or (known and not by_pairs)):
            raise ValueError(
                "The fit leaves no degree of freedom to estimate the dispersion. Give it, or lower the rank."
            )
        # A skew table's dispersion is that of a difference of two cells, and its errors are those of half of one.
        dispersion = known or float(unaligned.dispersion) / (2 if unaligned.part is Part.SKEW else 1)
        error = {name: np.full_like(x, np.nan) for name, x in estimate.items()}
        if _has_errors(unaligned):
            # The information has the square of the model's condition number, which float32 cannot hold.
            with jax.enable_x64(True):
                around = problem_options(options) | {"init": unaligned, "method": "gradient"}
                request = _request(fitter, replace(table, values=np.asarray(table.values, float)), rank, around)
                covariance = _covariance(request, unaligned, aligned, estimate, by_pairs or compared)
                pairs = covariance.pair_errors() if by_pairs or compared else {}
            # Where mirrored cells count as one, each is in the loss twice.
            model = covariance.model_errors(dispersion * (1 if unaligned.part is Part.WHOLE else 2))
            left_open = _left_open(covariance, estimate, aligned, request.plan.spec)
            error = _blanked(pairs if by_pairs else model, left_open, estimate)
            _warn_of_unstated_freedom(left_open, aligned)
            if compared:
                _warn_of_small_errors(error, _blanked(pairs, left_open, estimate), aligned)
    if not (by_pairs or known):
        _warn_of_the_cells(unaligned, table, cells, W)
    if fit.A.size and are_single_ties(unaligned, cells, W):
        error = _without_relations(error, aligned)
    _warn_of_inflation(estimate, error)
    warn_of_weak_reference("intervals", aligned, error)
    df = np.inf if known and not by_pairs else float(unaligned.df)
    return _report(fit, estimate, error, level, df, dispersion=dispersion, errors=errors)
