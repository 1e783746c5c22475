"""Why a fit did not converge, with only the remedies that apply to it."""

import numpy as np

from jaxdedicom.core.constraint import FeasibleSet
from jaxdedicom.core.description import Freedom, Part
from jaxdedicom.core.feasibility import VIOLATION, violation_limit
from jaxdedicom.core.predictors import has_both
from jaxdedicom.core.status import Status
from jaxdedicom.core.terms import PENALTY
from jaxdedicom.data.messages import CONTINUE, USE_FLOAT64, Argument, Message, listing
from jaxdedicom.data.tracing import traced
from jaxdedicom.data.types import Label
from jaxdedicom.results.types import FitLike

_ONLY_PAIRS = (Freedom.SKEW_PLANES, Freedom.UNITARY)
"""A model with one of these freedoms has an even rank."""


def either(remedies: list[str]) -> str:
    """Join remedies into one clause."""
    return " or ".join(filter(None, [", ".join(remedies[:-1]), *remedies[-1:]]))


def sentence(clause: str) -> str:
    """Return a clause as a sentence that follows another, or nothing for nothing."""
    return f" {clause[0].upper()}{clause[1:]}." if clause else ""


def _stronger_ridge(fit: FitLike) -> str:
    """Suggest a ridge above the largest that a fit, or a batch, has."""
    ridge = 0.0
    if fit.ridge is not None and not traced(fit.ridge):
        ridge = float(np.max(np.asarray(fit.ridge)))
    return f"raise the ridge (try ridge={10 * ridge:.3g})" if ridge > 0 else "add a ridge (try ridge=1e-3)"


def _lowest_rank(fit: FitLike) -> int:
    """Return the lowest rank that the same fitter and options accept."""
    if fit.baseline is not None:
        return 0
    return 2 if fit.model.freedom in _ONLY_PAIRS else 1


def against_runaways(fit: FitLike, may_lower_rank: bool = True) -> list[str]:
    """Return what would hold the dimensions of a fit, or of a batch, that run off."""
    rank = fit.A.shape[-1]
    remedies = []
    if rank > 0:
        remedies.append(_stronger_ridge(fit))
    if may_lower_rank and rank > _lowest_rank(fit):
        remedies.append("lower the rank")
    return remedies


def separating_covariates(fit: FitLike) -> list[Label]:
    """Name the covariates whose coefficient is on its way to infinity, in a fit or in any of a batch."""
    if fit.baseline is None or traced(fit.baseline.separating):
        return []
    return fit.baseline.named(fit.baseline.separating)


_UNFIT_PENALTY = (
    " The penalty may be the cause: it must be finite, bounded below and smooth, "
    "so write sqrt(x**2 + small) for abs(x)."
)


def _has_fixed_effects_on_ties(fit: FitLike) -> bool:
    """Tell whether the effects alone can separate cells, as they can between two bounds."""
    baseline = fit.baseline
    if baseline is None or baseline.shrinkage is not None:
        return False
    return all(baseline.loss.finite_bounds) and has_both(baseline.effects)


def _degenerate(fit: FitLike) -> str:
    if names := separating_covariates(fit):
        return (
            f"The solution is degenerate and did not converge: some cells are separated by {listing(names)}, so that "
            "the deviance keeps falling as the coefficient grows without bound. The other parameters are those of the "
            "remaining cells. A ridge does not hold a coefficient: leave out a covariate that predicts some cells "
            "perfectly, and those cells with it."
        )
    separated = fit.baseline is not None and fit.baseline.loss.is_bounded
    cause = "the loss keeps falling as parameters or unobserved cells grow without bound."
    if separated:
        cause = "the deviance keeps falling as parameters grow without bound, as when some cells are separated."
    others = [fit.model.remedy_for_drift(), *(constraint.remedy_for_drift() for constraint in _constraints(fit))]
    if _has_fixed_effects_on_ties(fit):
        others.append("a ridge does not hold the effects: effects='random' does")
    if separated and fit.coefficients:
        others.append("a ridge does not hold a coefficient: leave out a covariate that predicts some cells perfectly")
    remedies = "".join(map(sentence, dict.fromkeys([either(against_runaways(fit)), *others])))
    return f"The solution is degenerate and did not converge: {cause}{remedies or ' Use fewer effects.'}"


def _constraints(fit: FitLike) -> list[FeasibleSet]:
    given = fit.constraint if isinstance(fit.constraint, tuple) else (fit.constraint,)
    return [constraint for constraint in given if constraint]


def _breaks_constraint(fit: FitLike) -> bool:
    """Tell whether a user's step left the constraint, in a fit or in any of a batch."""
    violation = fit.details.get(VIOLATION)
    return violation is not None and bool((np.asarray(violation) > violation_limit(violation)).any())


def explained_status(status: Status, fit: FitLike) -> str:
    """Return what a status means for a fit, or for those of a batch that have it, and what to do."""
    explained = _without_regard_to_a_penalty(status, fit)
    if PENALTY in fit.details and status not in (Status.CONVERGED, Status.INVALID_INPUT):
        return Message(explained, _UNFIT_PENALTY)
    return explained


def _without_regard_to_a_penalty(status: Status, fit: FitLike) -> str:
    if status == Status.DEGENERATE:
        return _degenerate(fit)
    if status in (Status.MAX_ITER, Status.STALLED) and _breaks_constraint(fit):
        return (
            f"The fit did not converge: the step of {fit.method} breaks the constraint. Pass its new loadings through "
            "problem.constraint.project, and mix their columns only where the constraint allows it."
        )
    faster = "" if fit.method == "auto" else ", or use method='auto'"
    if status == Status.MAX_ITER:
        holding = either(against_runaways(fit))
        growing = f" If the parameters keep growing, {holding}." if holding else ""
        # A set that fixes the scale of A lets R run off so slowly that the limit comes before the verdict.
        growing += "".join(sentence(c.remedy_for_drift()) for c in _constraints(fit) if c.by_projection)
        limit = "The fit did not converge within the iteration limit. Raise max_iter, or continue with "
        return Message(limit, CONTINUE, faster, ".", growing)
    if status == Status.STALLED:
        stalled = "The fit stalled and did not converge: the loss no longer changes, but stationarity is above tol. "
        return Message(
            stalled, "Raise ", Argument("tol"), USE_FLOAT64 if fit.loss.dtype == np.float32 else "", faster, "."
        )
    return status.message


def _is_heavy_tailed(cells: np.ndarray) -> bool:
    """Tell whether a table is non-negative, with half of its squares in under a twentieth of its non-zero cells."""
    squares = np.sort((cells[cells != 0] / np.abs(cells).max(initial=1e-30)) ** 2)
    largest_twentieth = squares[len(squares) - len(squares) // 20 :]
    return bool(cells.min() >= 0 and largest_twentieth.sum() > squares.sum() / 2)


def for_failed_refits(fit: FitLike, status: np.ndarray, cells: np.ndarray, may_lower_rank: bool = True) -> str:
    """Return the sentences that suit folds or replicates of a table which ended with these statuses."""
    ran_off = (status == Status.DEGENERATE).any()
    hit_limit = (status == Status.MAX_ITER).any()
    remedies = against_runaways(fit, may_lower_rank) if ran_off or hit_limit else []
    if hit_limit:
        remedies.append("raise max_iter")
    if (status == Status.STALLED).any():
        remedies.append("raise tol")
    usual = either(remedies)
    takes_a_loss = fit.model.part is Part.WHOLE and not fit.model.rescales_table
    if ran_off and (fit.baseline is None or fit.baseline.loss.scalable) and _is_heavy_tailed(cells):
        likelihood = ["fit counts with loss='poisson'"] if takes_a_loss else []
        milder = either([*likelihood, "take the table's square root or logarithm"])
        return f" A few large cells dominate the sum of squares, so {milder}.{sentence(f'otherwise {usual}')}"
    return sentence(usual)
