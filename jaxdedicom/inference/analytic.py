"""Intervals from the information matrix."""

from typing import Any

import jax
import numpy as np

from jaxdedicom.analysis.recovery import Loadings, align
from jaxdedicom.core.description import Part
from jaxdedicom.core.status import Status
from jaxdedicom.data.arguments import positive
from jaxdedicom.data.messages import UndeterminedWarning
from jaxdedicom.data.table import TableLike
from jaxdedicom.data.warn import warn
from jaxdedicom.fitting.plan import Request
from jaxdedicom.fitting.types import Fitter, Keywords
from jaxdedicom.inference.estimates import aligner, checked_level, estimates
from jaxdedicom.inference.neighbourhood import Neighbourhood
from jaxdedicom.inference.refit import read_call
from jaxdedicom.inference.reports import Intervals
from jaxdedicom.linalg.small import eps
from jaxdedicom.models.catalog import planned
from jaxdedicom.results.fit import Fit
from jaxdedicom.runtime.progress import working
from jaxdedicom.verify.measures import problem_options

MOST_PARAMETERS = 6000
_INFLATED = 1.5


def _with_net_flows(estimate: dict[str, np.ndarray], fit: Fit) -> dict[str, np.ndarray]:
    """Add R - R', where rows and columns of R are the same dimensions."""
    if "R" not in estimate or len(fit.model.loadings) > 1:
        return estimate
    return estimate | {"net_flows": estimate["R"] - estimate["R"].mT}


def _principal_errors(information: np.ndarray, identified: int, precision: float) -> np.ndarray:
    """Return independent changes of the parameters of one standard error each, without the model's freedom."""
    size = np.sqrt(np.maximum(np.diag(information), 0))
    size = np.where(size > 0, size, np.inf)
    values, vectors = np.linalg.eigh(information / np.outer(size, size))
    among_largest = np.arange(len(values))[::-1] < identified
    kept = among_largest & (values > 10 * precision * values[-1])
    return (vectors[:, kept] / np.sqrt(values[kept]) / size[:, None]).T


def _standard_errors(around: Neighbourhood, unaligned: Fit, fit: Fit, dispersion: float) -> dict[str, np.ndarray]:
    """Carry the parameters' errors through the reported form and the alignment, by central differences."""
    align_all = aligner(unaligned, fit.model)
    matrix, theta, units = around.information()
    identified = round(float(np.subtract(np.asarray(fit.n_observed), np.asarray(fit.df))))
    errors = _principal_errors(matrix.astype(float), identified, eps(theta))
    # Each step is short beside the parameters, but clear of their rounding.
    size = np.abs(theta) + np.median(np.abs(theta[theta != 0]))
    lengths = eps(theta) ** (1 / 3) / np.abs(errors / size).max(1)
    steps = lengths[:, None] * errors
    terms, coefficients = around.after(np.concatenate([steps, -steps]).astype(theta.dtype))
    standard_errors = {}
    for name, x in _with_net_flows(align_all(terms) | coefficients, fit).items():
        forwards, backwards = np.split(x.astype(float), 2)
        slopes = (forwards - backwards).T / (2 * lengths)
        standard_errors[name] = np.sqrt(dispersion * units * (slopes**2).sum(-1)).T.astype(theta.dtype)
    return standard_errors


def _warn_of_inflation(estimate: dict[str, np.ndarray], error: dict[str, np.ndarray]) -> None:
    """Warn where the noise in the loadings, which R grows to fit, is large beside R's own standard error."""
    if "R" not in estimate:
        return
    noise = (error["A"] ** 2).sum(0) / (estimate["A"] ** 2).sum(0).clip(np.finfo(float).tiny)
    inflation = np.abs(estimate["R"]) * np.add.outer(noise, noise) / 2
    if ((inflation > _INFLATED * error["R"]) & (error["R"] > 1e-4 * error["R"].max()) & (noise.max() > 0.05)).any():
        warn(
            f"intervals: up to {noise.max():.0%} of a dimension's loadings is noise. That inflates R and the "
            "coefficients, so their intervals miss too often. Lower the rank, or use bootstrap, which corrects for it.",
            UndeterminedWarning,
        )


def _request(fitter: Fitter, X: TableLike, rank: int, options: Keywords) -> Request:
    request = planned(fitter, X, rank, options)
    if request is None:
        raise ValueError(
            "fitter must be one of the library's, or a functools.partial of one. Use bootstrap for others."
        )
    complaint = "A fit with {} has no information matrix that describes its errors. Use bootstrap."
    if options.get("balance") is not None:
        raise ValueError(complaint.format("balance"))
    if options.get("side") == "data":
        raise ValueError(complaint.format("side='data'"))
    for constraint in request.inputs.constraints:
        constraint.require_equations(complaint.format("Nonnegative"))
    return request


def intervals(
    fitter: Fitter,
    X: TableLike,
    rank: int,
    dispersion: float | None = None,
    *,
    level: float = 0.95,
    target: Loadings | None = None,
    **options: Any,
) -> Intervals:
    """Return intervals from the information matrix: for the coefficients, the loadings, R and the net flows R - R'.

    They are for the fit's own axes, as those of `bootstrap` are. Unlike those, they assume that every cell has the
    variance that the loss and its weight imply, times one dispersion.

    Parameters
    ----------
    fitter : callable
        One of the library's fitters, or a `functools.partial` of one.
    X : table
        As for the fitter, but not sparse.
    rank : int
    dispersion : float, optional
        By default `Fit.dispersion`, from the Pearson residuals. 1 takes a likelihood at its word.
    level, target
        As for `bootstrap`.
    **options
        For the fitter.

    Returns
    -------
    Intervals
        Printable, with `estimate`, `lower`, `upper` and `standard_error`. Their "coefficients" are in the order of
        the covariates.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> X, near = [[100, 25], [25, 100]], {"near": [[1, 0], [0, 1]]}
    >>> report = jd.intervals(jd.dedicom, X, 0, dispersion=1, loss="poisson", covariates=near)
    >>> print(f"{report.estimate['coefficients'][0]:.3f} {report.standard_error['coefficients'][0]:.3f}")
    1.386 0.158
    """
    from scipy.special import ndtri, stdtrit

    (fitter, table, _, _, options), level = read_call(fitter, X, options, "intervals"), checked_level(level)
    given = dispersion is not None and positive(dispersion, "dispersion")
    with working("Working out intervals"):
        unaligned = fitter(table, rank, **options)
        fit, df = unaligned if target is None else align(unaligned, target), float(np.asarray(unaligned.df))
        request = _request(fitter, table, rank, problem_options(options) | {"init": unaligned, "method": "gradient"})
        size = sum(np.size(x) for x in jax.tree.leaves(request.controls.given))
        if size > MOST_PARAMETERS:
            raise ValueError(
                f"The fit has {size:,} parameters, and intervals takes {MOST_PARAMETERS:,}. Use bootstrap."
            )
        if not (estimate := _with_net_flows(estimates(fit), fit)):
            raise ValueError("A fit of rank 0 without covariates has nothing to give intervals for. Raise the rank.")
        if not (given or df > 0):
            raise ValueError(
                "The fit leaves no degree of freedom to estimate the dispersion. Give it, or lower the rank."
            )
        # Where mirrored cells count as one, each is in the loss twice.
        mirrored = 1 if unaligned.part is Part.WHOLE else 2
        dispersion = given or float(jax.device_get(unaligned).dispersion) / mirrored
        error = _standard_errors(Neighbourhood(request), unaligned, fit, mirrored * dispersion)
    reach = ndtri((1 + level) / 2) if given else stdtrit(df, (1 + level) / 2)
    error = {
        name: error[name] if int(fit.status) == Status.CONVERGED else np.full_like(x, np.nan)
        for name, x in estimate.items()
    }
    _warn_of_inflation(estimate, error)
    lower, upper = {}, {}
    for name, x in estimate.items():
        lower[name], upper[name] = ((x + sign * reach * error[name]).astype(x.dtype) for sign in (-1, 1))
    lower |= {name: np.maximum(lower[name], 0) for name in fit.model.unsigned if name in lower}
    return Intervals(fit, estimate, lower, upper, error, level, dispersion)
