"""Which fields of a fit disagree with what was recomputed, or with each other."""

from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdedicom.core.constraint import FeasibleSet
from jaxdedicom.core.description import OBJECTS
from jaxdedicom.core.feasibility import VIOLATION
from jaxdedicom.core.terms import PENALTY
from jaxdedicom.data.table import Table
from jaxdedicom.fitting.padded import object_capacity, padded_constraint, takes_padding
from jaxdedicom.methods.names import NAMED_METHODS
from jaxdedicom.models.dedicom import BALANCE
from jaxdedicom.results.fit import Fit, constraints_on
from jaxdedicom.runtime.compiling import Program
from jaxdedicom.runtime.padding import resized
from jaxdedicom.verify.measures import Limits, final
from jaxdedicom.verify.recompute import Sums


@Program
def _largest_difference(_: None, ours: list[FeasibleSet], theirs: list[FeasibleSet], probe: Array) -> Array:
    differences = [a.project(probe) - b.project(probe) for a, b in zip(ours, theirs, strict=True)]
    return jnp.abs(jnp.stack(differences)).max()


def _same_constraints(xp: ModuleType, fit: Fit, measured: Fit, slack: float) -> Any:
    if fit.constraint is None or measured.constraint is None:
        return fit.constraint is measured.constraint
    ours, theirs = (list(constraints_on(fit.model, each.constraint).values()) for each in (fit, measured))
    if list(map(type, ours)) != list(map(type, theirs)):
        return False
    # A fit of the objects in another order has its constraint in that order too.
    if fit.labels and measured.labels and fit.labels != measured.labels:
        return True
    # A basis is not unique, so the two are compared by what they do.
    probe = np.random.default_rng(0).standard_normal(fit.A.shape).astype(fit.A.dtype)
    if (capacity := object_capacity(fit.model)) and takes_padding(ours):
        ours, theirs = padded_constraint((ours, theirs), {OBJECTS: capacity})
        probe = resized(probe, (capacity, None))
    return xp.asarray(_largest_difference.hasty(None, ours, theirs, probe)) <= slack


def _starts_agree(xp: ModuleType, fit: Fit, slack: Any) -> Any:
    """Tell whether the fit is one of the starts, and none of the others is better."""
    above = fit.starts.objective - final(fit)
    is_the_fit = (xp.abs(above) <= slack) & (fit.starts.n_iter == fit.n_iter) & (fit.starts.status == fit.status)
    return is_the_fit.any() & ~(above < -4 * slack).any()


def _details_agree(xp: ModuleType, fit: Fit, measured: Fit, slack: float) -> Any:
    same_order = not (fit.labels and measured.labels) or fit.labels == measured.labels
    agree = xp.asarray(True)
    # A balanced fit from an older file lacks its weights.
    for name in measured.details.keys() - {"curvature", VIOLATION} - (set(BALANCE) - fit.details.keys()):
        if name not in fit.details:
            return False
        ours, theirs = (1.0 * each.details[name] for each in (fit, measured))
        ours, theirs = (ours, theirs) if same_order else (xp.sort(ours), xp.sort(theirs))
        size = xp.abs(theirs).max() + (slack * measured.total if name == PENALTY else 0)
        agree &= xp.abs(ours - theirs).max() <= slack * size
    return agree


def _agree(xp: ModuleType, ours: Any, theirs: Any, slack: Any) -> Any:
    return (xp.abs(ours - theirs) <= slack) | (xp.isnan(ours) & xp.isnan(theirs))


def _baselines_agree(xp: ModuleType, fit: Fit, measured: Fit, slack: float) -> Any:
    """Compare what the recomputed loss ignores: the kind of loss, the names, Pearson's statistic, any variances."""
    ours, theirs = fit.baseline, measured.baseline
    if ours is None or theirs is None:
        return ours is theirs
    if type(ours.loss) is not type(theirs.loss) or set(fit.coefficients) != set(measured.coefficients):
        return False
    if fit.variances.keys() != measured.variances.keys():
        return False
    agree = xp.abs(ours.pearson - theirs.pearson) <= slack * (theirs.pearson + measured.total)
    for kind, variance in measured.variances.items():
        agree &= xp.abs(fit.variances[kind] - variance) <= slack * variance
    return agree


def _size_of_table(fit: Fit) -> float:
    """Return the table's norm in the units of the loss, and at least one."""
    norm = float(np.asarray(fit.checksum)[0])
    return max(norm**2 if fit.baseline is None or fit.baseline.loss.scalable else norm, 1)


def misreported(
    xp: ModuleType, fit: Fit, measured: Fit, sums: Sums, figures: dict[str, float], table: Table, method: str | None
) -> dict[str, Any]:
    """Return, for each field besides the model, the loss and the status, whether it is wrong.

    `measured` is the gradient fitter's view of the fit, and `method` the one that the caller named, if any.
    `figures` has what was recomputed without any fitter, and takes the place of that view.
    """
    limits = Limits.of(fit.loss)
    slack, named = limits.gain * xp.where(sums.total > 0, sums.total, 1), NAMED_METHODS.get(fit.method)
    ridge: Any = measured.ridge
    cells: Any = measured.n_observed
    right = {
        "total": xp.abs(fit.total - sums.total) <= slack,
        "explained": xp.abs((1 - fit.explained) * sums.total - sums.loss) <= slack,
        "stationarity": xp.abs(fit.stationarity - measured.stationarity) <= limits.gradient + measured.stationarity,
        "n_iter": xp.isfinite(fit.history).sum() == fit.n_iter + 1,
        "history": xp.abs(final(fit) - final(measured)) <= slack,
        "starts": _starts_agree(xp, fit, slack),
        "details": _details_agree(xp, fit, measured, limits.gradient),
        "constraint": _same_constraints(xp, fit, measured, limits.gradient),
        "slices": not (fit.slices and table.slices) or set(fit.slices) == set(table.slices),
        "fitter": fit.fitter == measured.fitter,
        "method": method in (None, fit.method),
        "monotone": named is None or named.monotone == fit.monotone,
        "ridge": fit.ridge is None or xp.abs(fit.ridge - ridge) <= limits.gain * ridge,
        "diagonal": fit.diagonal is None or fit.diagonal == (sums.diagonal > 0),
        "weighted": fit.weighted is None or fit.weighted == measured.weighted,
    }
    likelihood = fit.baseline is not None and not fit.baseline.loss.scalable
    if "total" in figures:
        # The search of the effects alone stops at its tolerance, and a total of zero stands for one at rounding.
        room = limits.gradient * figures["total"] + (fit.total == 0) * limits.gain * _size_of_table(measured)
        right["total"] &= abs(fit.total - figures["total"]) <= room
    for name in ("n_observed", "df", "n_parameters", "log_likelihood"):
        if getattr(fit, name) is None:
            continue
        # A log-likelihood is a sum over the cells, and as uncertain as the loss that is part of it.
        size = 0 if name != "log_likelihood" else cells + (sums.total if likelihood else 0)
        if fit.variances and name in ("df", "n_parameters"):  # They are then no whole numbers.
            size = cells
        expected = figures.get(name, getattr(measured, name))
        right[name] = _agree(xp, getattr(fit, name), expected, limits.gradient * size)
    if not likelihood:
        # The logarithm of a loss that is only rounding has no digits to compare.
        right["log_likelihood"] = right.get("log_likelihood", True) | (sums.loss <= 1000 * slack)
    if fit.checksum is not None and measured.checksum is not None:
        room = limits.gradient * xp.nansum(measured.checksum)
        right["checksum"] = _agree(xp, fit.checksum, measured.checksum, room).all()
    if fit.shares is not None and measured.shares is not None:
        # A share of a faint part magnifies the rounding of the parameters.
        pairs = zip(fit.shares, measured.shares, strict=True)
        right["shares"] = xp.stack([_agree(xp, a, b, limits.gradient**0.5 * (1 + xp.abs(b))) for a, b in pairs]).all()
    right["baseline"] = _baselines_agree(xp, fit, measured, limits.gradient)
    return {name: xp.logical_not(ok) for name, ok in right.items()}
