"""Intervals from the information matrix."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxdedicom.analysis.recovery import align, aligned_in_form, landmarks
from jaxdedicom.core.description import Part
from jaxdedicom.core.glm.scoring import information
from jaxdedicom.core.objective import observed_cells
from jaxdedicom.core.problem import Problem
from jaxdedicom.data.arguments import positive
from jaxdedicom.data.messages import UndeterminedWarning
from jaxdedicom.data.storage.weighted import Block
from jaxdedicom.data.warn import warn
from jaxdedicom.fitting.general import posed_with_predictors, reported, start_of
from jaxdedicom.fitting.options import Inputs, Plan
from jaxdedicom.fitting.program import ScaledProblem, given_in_units, posed_problems
from jaxdedicom.inference.estimates import checked_level, estimates
from jaxdedicom.inference.refit import read_call
from jaxdedicom.inference.reports import Intervals
from jaxdedicom.linalg.small import eps
from jaxdedicom.models.catalog import planned
from jaxdedicom.results.fit import Fit
from jaxdedicom.runtime.compiling import Program
from jaxdedicom.runtime.progress import working
from jaxdedicom.verify.measures import problem_options

MOST_PARAMETERS = 6000
_INFLATED = 1.5


def _at_the_fit(plan: Plan, inputs: Inputs) -> tuple[ScaledProblem, Any]:
    """Return the problem at unit scale, and the fit as the parameters that were searched."""
    if inputs.predictors is None:
        scaled = posed_problems(plan, inputs)
        return scaled, given_in_units(plan, scaled, inputs.given)
    scaled, first = posed_with_predictors(plan, inputs)
    return scaled, start_of(plan, scaled, first, first, inputs.given)


@Program
def _information_matrix(plan: Plan, inputs: Inputs) -> tuple[Array, Array, Array]:
    """Return the information of all the parameters, their values, and the factor from the dispersion to its units."""
    scaled, model = _at_the_fit(plan, inputs)
    problem, (theta, unravel) = scaled.original, ravel_pytree(model.parameters())

    product = information(problem, model)

    def column(unit: Array) -> Array:
        step = unravel(unit)
        # A symmetric table says nothing about a skew change of Φ.
        step |= {"R": (step["R"] + step["R"].T) / 2} if model.part is Part.SYMMETRIC else {}
        return ravel_pytree(product(step))[0]

    columns = lax.map(column, jnp.eye(len(theta), dtype=theta.dtype))
    return columns, theta, 1 / (scaled.unit * scaled.weight * scaled.unit * _share_within(problem, model) ** 2)


def _share_within(problem: Problem, model: Any) -> Any:
    """Return the mean curvature over the mean information, which is below one for a robust loss (Huber, 1973)."""
    known = problem.predictors
    if known is None or not known.loss.scalable:
        return 1

    def visit(block: Block) -> tuple[None, tuple[Array, Array]]:
        (X, W), eta = observed_cells(problem, block), model.predictor(problem, block)
        curvature = jax.jvp(lambda eta: known.loss.slope(X, eta), (eta,), (jnp.ones_like(eta),))[1]
        return None, ((W * curvature).sum(), W.sum())

    return jnp.divide(*problem.weighted_table.sweep(visit)[1])


@Program
def _estimates_after(plan: Plan, inputs: Inputs, target: dict[str, Array], steps: Array) -> dict[str, Array]:
    """Return the reported, aligned estimates after each of some steps of the parameters."""
    scaled, model = _at_the_fit(plan, inputs)
    problem, (theta, unravel) = scaled.original, ravel_pytree(model.parameters())

    def one(step: Array) -> dict[str, Array]:
        moved, found = model.replace(**unravel(theta + step)), {}
        if problem.predictors is not None and moved.beta.size:
            found["coefficients"] = scaled.unit * moved.beta[:, 0]
        if not plan.rank:
            return found
        term = (
            plan.spec.reported_form(problem, moved)
            if problem.predictors is None
            else reported(plan.spec, problem, moved)[0]
        )
        bound = problem.constraints if len(problem.constraints) > 1 else problem.constraint
        return found | aligned_in_form(term.scaled(scaled.unit), bound, target).estimated()

    return lax.map(one, steps)


def _principal_errors(information: np.ndarray, identified: int, precision: float) -> np.ndarray:
    """Return independent changes of the parameters of one standard error each, without the model's freedom."""
    size = np.sqrt(np.maximum(np.diag(information), 0))
    size = np.where(size > 0, size, np.inf)
    values, vectors = np.linalg.eigh(information / np.outer(size, size))
    kept = (np.arange(len(values))[::-1] < identified) & (values > 10 * precision * values[-1])
    return (vectors[:, kept] / np.sqrt(values[kept]) / size[:, None]).T


def _with_net_flows(found: dict[str, np.ndarray], fit: Fit) -> dict[str, np.ndarray]:
    """Add R - R', where rows and columns of R are the same dimensions."""
    return found | {"net_flows": found["R"] - found["R"].mT} if "R" in found and len(fit.model.loadings) == 1 else found


def _standard_errors(plan: Plan, inputs: Inputs, fit: Fit, dispersion: float) -> dict[str, np.ndarray]:
    """Carry the parameters' errors through the reported form and the alignment, by central differences."""
    matrix, theta, units = map(np.asarray, _information_matrix(plan, inputs))
    errors = _principal_errors(matrix.astype(float), round(float(fit.n_observed - fit.df)), eps(theta))  # type: ignore[operator]
    # Each step is short beside the parameters, but clear of their rounding.
    size = np.abs(theta) + np.median(np.abs(theta[theta != 0]))
    lengths = eps(theta) ** (1 / 3) / np.abs(errors / size).max(1)
    steps = np.concatenate([lengths[:, None] * errors, -lengths[:, None] * errors]).astype(theta.dtype)
    after = _with_net_flows(jax.device_get(_estimates_after(plan, inputs, landmarks(fit.model), steps)), fit)
    slopes = {name: np.subtract(*np.split(x.astype(float), 2)).T / (2 * lengths) for name, x in after.items()}
    return {name: np.sqrt(dispersion * units * (x**2).sum(-1)).T.astype(theta.dtype) for name, x in slopes.items()}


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


def _request(fitter: Any, X: Any, rank: int, options: dict[str, Any]) -> tuple[Plan, Inputs]:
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
    for constraint in request[1].constraints:
        constraint.require_equations(complaint.format("Nonnegative"))
    return request


def intervals(
    fitter: Callable[..., Fit],
    X: Any,
    rank: int,
    dispersion: float | None = None,
    *,
    level: float = 0.95,
    target: Any = None,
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
    known = dispersion is not None and positive(dispersion, "dispersion")
    with working("Working out intervals"):
        own = fitter(table, rank, **options)
        fit, df = own if target is None else align(own, target), float(np.asarray(own.df))
        plan, inputs = _request(fitter, table, rank, problem_options(options) | {"init": own, "method": "gradient"})
        size = sum(np.size(x) for x in jax.tree.leaves(inputs.given))
        if size > MOST_PARAMETERS:
            raise ValueError(
                f"The fit has {size:,} parameters, and intervals takes {MOST_PARAMETERS:,}. Use bootstrap."
            )
        if not (estimate := _with_net_flows(estimates(fit), fit)):
            raise ValueError("A fit of rank 0 without covariates has nothing to give intervals for. Raise the rank.")
        if not (known or df > 0):
            raise ValueError(
                "The fit leaves no degree of freedom to estimate the dispersion. Give it, or lower the rank."
            )
        # Where mirrored cells count as one, each is in the loss twice.
        mirrored = 1 if own.part is Part.WHOLE else 2
        dispersion = known or float(own.dispersion) / mirrored
        error = _standard_errors(plan, inputs, fit, mirrored * dispersion)
    reach = ndtri((1 + level) / 2) if known else stdtrit(df, (1 + level) / 2)
    error = {name: error[name] if fit.converged else np.full_like(x, np.nan) for name, x in estimate.items()}
    _warn_of_inflation(estimate, error)
    lower, upper = ({k: (x + sign * reach * error[k]).astype(x.dtype) for k, x in estimate.items()} for sign in (-1, 1))
    lower |= {name: np.maximum(lower[name], 0) for name in fit.model.unsigned if name in lower}
    return Intervals(fit, estimate, lower, upper, error, level, dispersion)
