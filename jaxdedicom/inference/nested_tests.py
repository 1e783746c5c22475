"""The analysis of deviance: a test of each fit against the smaller one before it."""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import jax
import numpy as np

from jaxdedicom.core.description import Part
from jaxdedicom.core.terms import PENALTY
from jaxdedicom.data.types import Label
from jaxdedicom.data.warn import warn
from jaxdedicom.inference.nesting import (
    adds_a_factor,
    fits_its_loss,
    has_same_loss,
    has_shrunken_effects,
    loss_of,
    slack,
    why_not_nested,
)
from jaxdedicom.models.dedicom import BALANCE
from jaxdedicom.results.fit import Fit, constraints_on
from jaxdedicom.results.notices import overdispersion_notice


class _Row(NamedTuple):
    """What a fit gains over the one before it. The fields are the columns of `compare`."""

    deviance_change: float = math.nan
    df_change: float = math.nan
    test: str = ""
    p_value: float = math.nan


class _Scale(NamedTuple):
    """What a change of deviance is divided by."""

    value: float
    df: float = math.inf  # Those that it is estimated from.


def _df(fit: Fit) -> float:
    return float(np.asarray(fit.df))


def _mirrored_cells(fit: Fit) -> int:
    """Return how often the loss has each independent cell."""
    return 1 if fit.part is Part.WHOLE else 2


def _trusts_its_likelihood(fit: Fit) -> bool:
    """Tell whether the cells are taken to vary as the loss says. Counts do unless the fit's summary says otherwise."""
    loss = loss_of(fit)
    if not loss.unit_dispersion:
        return False
    if np.isfinite(loss.bounds).all() or fits_its_loss(fit) or not _df(fit):
        return True
    return not overdispersion_notice(float(fit.dispersion), _df(fit))


def _scale(fits: Sequence[Fit], dispersion: float | None) -> _Scale:
    """Return the scale for the first of some growing fits, from the largest that can tell it under the same loss."""
    first = fits[0]
    if dispersion is not None:
        return _Scale(dispersion * _mirrored_cells(first))
    telling = [fit for fit in fits if type(loss_of(fit)) is type(loss_of(first)) and fit.converged and _df(fit)]
    largest = telling[-1] if telling else first
    if _trusts_its_likelihood(largest):
        return _Scale(1)
    # Only a symmetric fit's dispersion has been halved for its mirrored cells.
    return _Scale(float(largest.dispersion) * (2 if largest.part is Part.SYMMETRIC else 1), _df(largest))


def _obstacle_in(fit: Fit) -> str | None:
    """Say why a fit's deviance is not the regular minimum that the tests assume."""
    constraints = constraints_on(fit.model, fit.constraint).values()
    if not fit.converged:
        return "did not converge"
    if has_shrunken_effects(fit):
        return "has random effects. Compare by aic"
    if PENALTY in fit.details or (fit.A.size and np.asarray(fit.ridge) > 0):
        return "has a ridge or a penalty. Fit it without, or compare by the held-out errors of select_rank"
    if BALANCE[0] in fit.details or fit.model.rescales_table:
        return "minimises the loss of another table than X"
    if any(constraint.by_projection or math.isfinite(constraint.lowest) for constraint in constraints):
        return "has bounds on its parameters, at which the chi-square does not hold"
    if loss_of(fit).scalable and np.isnan(np.asarray(fit.log_likelihood)):
        return f"has the loss {loss_of(fit).name}, which is no likelihood"
    return None


def _obstacle_between(small: Fit, large: Fit) -> str | None:
    """Say why the larger model has parameters that the smaller leaves undetermined, which spoils the chi-square."""
    if small.A.shape[1] != large.A.shape[1]:
        return "their ranks differ, and between ranks the chi-square does not hold. Use select_rank"
    if large.model.slice_weights and small.model.slice_strengths and small.A.shape[1] > 1:
        return f"the smaller leaves the axes of {large.fitter} undetermined, so the chi-square does not hold"
    return None


def _deviance_change(small: Fit, large: Fit) -> float:
    """Return twice the gain in log-likelihood, or in least squares the fall of the loss."""
    if fits_its_loss(large) and not has_same_loss(small, large):
        return 2 * (float(np.asarray(large.log_likelihood)) - float(np.asarray(small.log_likelihood)))
    return float(small.loss) - float(large.loss)  # This keeps the digits that large log-likelihoods would lose.


def _p_value(change: float, gained: float, scale: _Scale, from_a_bound: bool) -> float:
    """Return the upper tail. A parameter that is freed from a bound stays on it half the time (Self & Liang, 1987)."""
    from scipy.special import chdtrc, fdtrc

    def tail(df: float) -> float:
        if not df:
            return float(change <= 0)
        statistic = max(change, 0) / scale.value
        return float(chdtrc(df, statistic) if math.isinf(scale.df) else fdtrc(df, scale.df, statistic / df))

    return (tail(gained) + tail(gained - 1)) / 2 if from_a_bound else tail(gained)


def _not_nested(names: tuple[Label, Label], cause: str) -> ValueError:
    return ValueError(
        f"{names[0]!r} is not nested in {names[1]!r}: {cause}. List the fits from the smallest to the largest, or "
        "leave out nested and compare them by aic."
    )


def _row(names: tuple[Label, Label], small: Fit, large: Fit, scale: _Scale) -> _Row:
    """Test one fit against the next, or warn of why no test holds."""
    change = _deviance_change(small, large)
    gained = float(np.asarray(large.n_parameters)) - float(np.asarray(small.n_parameters))
    own = [f"{name!r} {why}" for name, fit in zip(names, (small, large), strict=True) if (why := _obstacle_in(fit))]
    obstacle = _obstacle_between(small, large) or next(iter(own), None)
    rounding = slack(small, large) * (float(small.loss) + slack(small, large) * float(small.total))
    if obstacle is None and change < -rounding:
        if adds_a_factor(small, large) and small.coefficients.keys() - large.coefficients.keys():
            raise _not_nested(names, "it fits better, so the other's factors do not hold its covariates")
        obstacle = "the larger fits worse, so it is at a local optimum or its covariates differ. Raise n_starts"
    if obstacle is None and not (scale.value > 0 and scale.df > 0):
        obstacle = "nothing is left to estimate the dispersion from. Give dispersion"
    if obstacle is not None:
        warn(f"compare: {names[1]!r} has no p-value against {names[0]!r}: {obstacle}.")
        return _Row(change, gained)
    # A loss without any number, such as Poisson's, is the limit of the one that fits its own.
    from_a_bound = fits_its_loss(large) and not jax.tree.leaves(loss_of(small))
    test = "chi-square" if math.isinf(scale.df) else "F"
    return _Row(change, gained, test, _p_value(change, gained, scale, from_a_bound))


def _qaic(fit: Fit, scale: _Scale) -> float:
    """Return the AIC with the log-likelihood over the dispersion, which counts as a parameter if it is estimated."""
    if loss_of(fit).scalable:  # Its likelihood has a variance of its own already.
        return float(fit.aic)
    parameters = float(np.asarray(fit.n_parameters)) + math.isfinite(scale.df)
    return 2 * parameters - 2 * float(np.asarray(fit.log_likelihood)) / (scale.value or math.nan)


def nested_columns(fits: Mapping[Label, Fit], dispersion: float | None) -> dict[str, list[float | str]]:
    """Return the columns that `compare` adds for fits of one table, each a special case of the next."""
    names, models = list(fits), jax.device_get(list(fits.values()))
    if old := [name for name, fit in fits.items() if fit.n_parameters is None]:
        raise ValueError(f"{old[0]!r} comes from a file that does not have its number of parameters. Fit it again.")
    steps = list(zip(pairwise(names), pairwise(models), strict=True))
    for pair, (small, large) in steps:
        if cause := why_not_nested(small, large):
            raise _not_nested(pair, cause)
    rows = [_Row()]
    for i, (pair, (small, large)) in enumerate(steps, 1):
        rows.append(_row(pair, small, large, _scale(models[i:], dispersion)))
    # All the rows need one scale, and a saturated fit at the end has none to give.
    common = _scale([next((fit for fit in reversed(models) if fit.converged and _df(fit)), models[-1])], dispersion)
    columns: dict[str, list[float | str]] = {name: [getattr(row, name) for row in rows] for name in _Row._fields}
    return columns | {"qaic": [_qaic(fit, common) for fit in models]}
