"""Placing new objects in a fit, whose own parameters stay as they are."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxdedicom.analysis.newcomers import new_cells, total_offset
from jaxdedicom.analysis.residuals import Fitted
from jaxdedicom.core.description import OBJECTS
from jaxdedicom.core.loss import Loss
from jaxdedicom.core.model import Model
from jaxdedicom.core.predictors import COLUMNS, CONSTANT, ROWS, linear_predictor
from jaxdedicom.core.status import ConvergenceWarning, Status
from jaxdedicom.core.terms import PENALTY
from jaxdedicom.data.messages import UndeterminedWarning, listing
from jaxdedicom.data.table import TableLike
from jaxdedicom.data.types import Label
from jaxdedicom.data.warn import warn
from jaxdedicom.fitting.types import Covariates
from jaxdedicom.linalg.pytree import in_float64
from jaxdedicom.linalg.types import AnyArray, PyTree
from jaxdedicom.losses.measurements import Squares
from jaxdedicom.results.baseline import LEAST_PINNED, PINNED, Baseline, is_infinite
from jaxdedicom.results.fit import Fit, constraints_on, require_one_fit
from jaxdedicom.runtime.compiling import Program

_SIDES = (ROWS, COLUMNS)
"""The effect that a new object has in the cells that it sends, and in those that it receives."""
_FLAT = 1e-9
"""The curvature, where each parameter had one at the start, below which the cells do not hold a direction."""


class _Newcomer(NamedTuple):
    """The problem of one new object. Its cells are shaped (sent and received, slices, old objects)."""

    model: Model  # Of this object alone, at the start.
    unknowns: PyTree  # The parameters and effects to find, at the start.
    partners: np.ndarray  # What its row of U, and its row of V, is multiplied by.
    fixed: np.ndarray  # All else in η.
    cells: np.ndarray
    counted: np.ndarray
    loss: Loss
    ridge: np.ndarray
    prior: PyTree = None  # Under random effects, their mean in each slice and their precision, for each side.

    def parts(self, x: Array) -> tuple[Array, Array]:
        """Return the model's own term in the cells, and η."""
        values = ravel_pytree(self.unknowns)[1](x)
        U, _, V = self.model.replace(**values["model"]).reconstruction_factors()
        term = jnp.einsum("sknp,sp->skn", self.partners, jnp.stack([U.ravel(), V.ravel()]))
        effects = jnp.stack([values["effects"].get(kind, jnp.zeros(term.shape[1])) for kind in _SIDES])
        eta = linear_predictor(term, {"newcomer": effects[..., None]}, self.fixed)
        return term, jnp.where(self.counted, eta, 0)

    def shrunk(self, x: Array) -> Array:
        """Return the numbers whose squares random effects add: each one's distance from the old objects' mean."""
        if self.prior is None:
            return x[:0]
        means, precisions = self.prior
        effects = ravel_pytree(self.unknowns)[1](x)["effects"]
        return (jnp.sqrt(precisions)[:, None] * (jnp.stack([effects[kind] for kind in _SIDES]) - means)).ravel()


@Program
def _objective(_: None, new: _Newcomer, x: Array) -> tuple[Array, Array]:
    def value(x: Array) -> Array:
        term, eta = new.parts(x)
        cells = jnp.where(new.counted, new.cells, new.loss.mean(jnp.zeros(())))
        penalties = new.ridge * (term**2).sum() + (new.shrunk(x) ** 2).sum()
        return jnp.where(new.counted, new.loss.deviance(cells, eta), 0).sum() + penalties

    return jax.value_and_grad(value)(x)


@Program
def _predictor(_: None, new: _Newcomer, x: Array) -> Array:
    return new.parts(x)[1]


@Program
def _information(_: None, new: _Newcomer, x: Array) -> Array:
    term, eta = (J.reshape(-1, len(x)) for J in jax.jacfwd(new.parts)(x))
    weights = jnp.where(new.counted, new.loss.information(new.parts(x)[1]), 0).reshape(-1, 1)
    shrunk = jax.jacfwd(new.shrunk)(x)
    return eta.T @ (weights * eta) + new.ridge * term.T @ term + shrunk.T @ shrunk


def _solved(new: _Newcomer, lowest: float) -> tuple[Any, Status, int]:
    """Return the parameters, how the search ended, and how many directions the cells leave open."""
    from scipy.optimize import minimize

    start = np.concatenate([x.ravel() for x in jax.tree.leaves(new.unknowns)] or [[]])
    if not len(start):
        return start, Status.CONVERGED, 0
    first = np.asarray(_information(None, new, start))
    # In these units the objective and the curvature in each parameter are one, whatever the units of the table.
    size = max(float(_objective(None, new, start)[0]), 1e-300)
    curvature = np.diag(first)
    step = np.sqrt(size / np.where(curvature > 0, curvature, np.inf))

    def scaled(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = map(np.asarray, _objective(None, new, start + step * z))
        if not (np.isfinite(slope).all() and np.isfinite(value)):
            return 1e30, 0 * z
        return value / size, slope * step / size

    def curvatures(information: np.ndarray) -> np.ndarray:
        return np.linalg.eigvalsh(step[:, None] * information * step / size)

    least = np.where(step > 0, (lowest - start) / np.where(step > 0, step, 1), -np.inf)
    limits = {"ftol": 0, "gtol": 1e-12, "maxcor": 30, "maxiter": 2000, "maxls": 60}
    result = minimize(scaled, 0 * start, jac=True, bounds=[(x, None) for x in least], options=limits)
    x = np.maximum(start + step * result.x, lowest)
    before = curvatures(first)
    after = curvatures(np.asarray(_information(None, new, x)))
    slope = np.where((result.x <= least) & (result.jac > 0), 0, result.jac)
    status = Status.CONVERGED if np.abs(slope).max() <= 1e-6 else Status.MAX_ITER
    # A direction whose curvature is lost on the way leads to infinity.
    status = Status.DEGENERATE if (after > _FLAT).sum() < (before > _FLAT).sum() else status
    return x, status, int((before <= _FLAT).sum())


def _effects(fit: Fit, count: int) -> dict[str, np.ndarray]:
    """Return each effect with a row for each of `count` slices."""
    effects = {} if fit.baseline is None else fit.baseline.effects
    return {kind: np.asarray(x, float).reshape(count, -1) for kind, x in effects.items()}


def _typical(effect: np.ndarray, loss: Loss) -> np.ndarray:
    """Return the mean of each slice's finite effects."""
    finite = ~is_infinite(effect, loss)
    return np.where(finite, effect, 0).sum(1) / np.maximum(finite.sum(1), 1)


def _template(fit: Fit, fitted: Fitted) -> _Newcomer:
    """Return the problem of a new object, still without its cells. It starts as the average of the old ones."""
    model = in_float64(fit.model)
    average = {k: x.mean(0, keepdims=True) for k, x in model.parameters().items() if model.axes[k][:1] == (OBJECTS,)}
    loss = Squares() if fit.baseline is None else in_float64(fit.baseline.loss)
    effects = _effects(fit, len(fitted.M))
    blank = np.zeros((len(fitted.M), fitted.n))
    unknowns = {
        "model": {name: x for name, x in average.items() if name in model.estimated()},
        "effects": {kind: _typical(effects[kind], loss) for kind in _SIDES if kind in effects},
    }
    partners = np.stack([fitted.V @ fitted.M.mT, fitted.U @ fitted.M])
    fixed = np.stack([blank + effects.get(kind, 0) + effects.get(CONSTANT, 0) for kind in _SIDES[::-1]])
    counted = ~np.asarray(is_infinite(fixed, loss))
    ridge = np.asarray(0 if fit.ridge is None else fit.ridge, float)
    prior = None
    if fit.baseline is not None and fit.baseline.shrinkage is not None:
        means = np.stack([_typical(effects[kind], loss) for kind in _SIDES])
        prior = means, np.asarray(fit.baseline.shrinkage.precisions, float)
    return _Newcomer(model.replace(**average), unknowns, partners, fixed, blank, counted, loss, ridge, prior)


def _at_its_own_level(new: _Newcomer) -> _Newcomer:
    """Start the effects where they fit the mean of the object's cells, which may be far from any old object's."""
    if not new.unknowns["effects"]:
        return new
    eta = _predictor(None, new, ravel_pytree(new.unknowns)[0])
    count = np.maximum(new.counted.sum(-1), 1)
    observed, fitted = (np.where(new.counted, x, 0).sum(-1) / count for x in (new.cells, new.loss.mean(eta)))
    with np.errstate(invalid="ignore"):
        gaps = np.asarray(new.loss.link(observed)) - np.asarray(new.loss.link(fitted))
    gaps_by_side = dict(zip(_SIDES, np.where(np.isfinite(gaps), gaps, 0), strict=True))
    effects = {kind: x + gaps_by_side[kind] for kind, x in new.unknowns["effects"].items()}
    return new._replace(unknowns=new.unknowns | {"effects": effects})


def _placed(
    template: _Newcomer, cells: np.ndarray, offsets: np.ndarray | float, lowest: float
) -> tuple[dict[str, AnyArray], Status, bool]:
    """Fit one new object. An effect whose cells all lie on one bound is infinite, and those cells then do not count."""
    loss = template.loss
    fixed = template.fixed + offsets
    counted = ~np.isnan(cells) & template.counted
    if np.isnan(fixed[counted]).any():
        raise ValueError(
            "A covariate or the offset is missing where a new object has a cell, or a factor has a level there that "
            "the fit has no coefficient for. Fill it in, or make that cell NaN."
        )
    # An infinite level decides its cells.
    counted &= ~(loss.is_bounded & (np.abs(offsets) >= PINNED / 2))
    # An old object's own infinite effect must be larger, so that it still decides the cell that they share.
    least_pinned = max(np.abs(template.fixed[~template.counted]).min(initial=2 * PINNED) / 2, LEAST_PINNED)
    pinned = np.zeros(cells.shape[:2])
    has_effect = np.array([[kind in template.unknowns["effects"] and template.prior is None] for kind in _SIDES])
    for sign, bound in zip((-1, 1), loss.bounds, strict=True):
        pinned[has_effect & counted.any(-1) & (~counted | (cells == bound)).all(-1)] = sign * least_pinned
    counted &= pinned[..., None] == 0
    new = template._replace(fixed=np.where(counted, fixed, 0), cells=np.where(counted, cells, 0), counted=counted)
    new = _at_its_own_level(new)
    x, status, free = _solved(new, lowest)
    solution = jax.device_get(ravel_pytree(new.unknowns)[1](x))
    effects = {
        kind: np.where(pin != 0, pin, solution["effects"][kind])
        for kind, pin in zip(_SIDES, pinned, strict=True)
        if kind in solution["effects"]
    }
    unobserved = {
        f"unobserved {kind}": ~side.any(-1) & (new.prior is None) for kind, side in zip(_SIDES, counted, strict=True)
    }
    parameters = template.model.parameters() | solution["model"] | effects | unobserved
    return parameters, status, bool(free <= np.count_nonzero(pinned))


def _joined(old: AnyArray, newcomers: list[dict[str, AnyArray]], name: str, axis: int) -> Any:
    """Return a parameter or an effect with each new object's part appended along the axis of the objects."""
    shape = list(old.shape)
    shape[axis] = 1
    parts = [newcomer[name].reshape(shape) for newcomer in newcomers]
    return np.concatenate([old, *parts], axis).astype(old.dtype)


def _enlarged_baseline(baseline: Baseline, newcomers: list[dict[str, AnyArray]], known: Any) -> Baseline:
    """Return the baseline with the effects of the new objects last."""
    effects, unobserved = dict(baseline.effects), dict(baseline.unobserved)
    for kind, axis in ((ROWS, -2), (COLUMNS, -1)):
        if kind in effects:
            effects[kind] = _joined(effects[kind], newcomers, kind, axis)
            unobserved[kind] = _joined(unobserved[kind], newcomers, f"unobserved {kind}", axis)
    return replace(baseline, effects=effects, unobserved=unobserved, known=known)


def _enlarged(fit: Fit, newcomers: list[dict[str, AnyArray]], offsets: Any) -> dict[str, PyTree]:
    """Return the model, baseline and details of the fit, with the new objects last."""
    model, baseline = fit.model, fit.baseline
    names = [name for name in model.parameters() if model.axes[name][:1] == (OBJECTS,)]
    if baseline is not None:
        offsets = None if offsets is None else offsets.astype(fit.A.dtype)
        baseline = _enlarged_baseline(baseline, newcomers, offsets)
    blanks = np.full(len(newcomers), np.nan, fit.A.dtype)
    details: dict[str, AnyArray] = {}
    for name, x in fit.details.items():
        per_object = np.shape(x) == fit.A.shape[:1]
        details[name] = np.append(x, blanks) if per_object else x
    model = model.replace(**{name: _joined(getattr(model, name), newcomers, name, 0) for name in names})
    return {"model": model, "baseline": baseline, "details": details}


def _warn(names: Sequence[Label], statuses: list[Status], determined: list[bool], ridge: bool) -> None:
    if undetermined := [name for name, is_determined in zip(names, determined, strict=True) if not is_determined]:
        verb = "has" if len(undetermined) == 1 else "have"
        cause = (
            "too few observed cells to determine every parameter. What is left open stays near the old objects' mean"
        )
        warn(f"project: {listing(undetermined)} {verb} {cause}.", UndeterminedWarning)
    if failed := [name for name, status in zip(names, statuses, strict=True) if status != Status.CONVERGED]:
        penalty = "a larger ridge" if ridge else "a ridge"
        remedy = f"Project into a fit with {penalty}, which holds loadings that would grow without bound"
        warn(f"project: the search did not converge for {listing(failed)}. {remedy}.", ConvergenceWarning)


def project(
    fit: Fit,
    sent: TableLike | None = None,
    received: TableLike | None = None,
    *,
    covariates: Covariates = None,
    offset: TableLike | None = None,
) -> Fit:
    """Place new objects in a fit from their cells with the old ones, under the fit's own loss and ridge.

    Each new object gets loadings, and any effects or biases, of its own. Nothing else changes, and cells between two
    new objects play no part.

    Parameters
    ----------
    fit : Fit
    sent : DataFrame or array of shape (new, old), optional
        From the new objects to the old. NaN is missing, and so is an old object that a DataFrame lacks. One new
        object can be a vector, a Series or a dict. For a stack, give a list or dict with one of these for each slice.
    received : DataFrame or array of shape (old, new), optional
        From the old objects to the new.
    covariates, offset : optional
        If the fit has them: tables of the old and the new objects together.

    Returns
    -------
    Fit
        With the new objects last. Its figures, such as `explained`, remain those of the old table. A `Nonnegative`
        constraint holds for the new objects too; any other says nothing about them, and is dropped.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> fit = jd.dedicom([[1.0, 2], [2, 4]], 1)
    >>> larger = jd.project(fit, sent=[3.0, float("nan")])
    >>> round(float(larger.predict(1, 2)), 3)
    6.0
    """
    require_one_fit(fit, "project")
    fit = jax.device_get(fit)
    fitted = Fitted(fit)
    on_loadings = constraints_on(fit.model, fit.constraint)["A"]
    if on_loadings.by_projection:
        raise ValueError(f"project cannot hold new objects to the constraint {on_loadings.name}. Fit the larger table.")
    if PENALTY in fit.details:
        raise ValueError("project cannot apply the fit's penalty to new objects. Fit the larger table.")
    lowest = on_loadings.lowest
    cells, labels = new_cells(fit, fitted, sent, received)
    n, size = fitted.n, fitted.n + len(cells)
    names = (labels or range(size))[n:]
    offsets = total_offset(fit, labels, size, covariates, offset)
    if empty := [name for name, its_cells in zip(names, cells, strict=True) if np.isnan(its_cells).all()]:
        raise ValueError(f"project has no observed cell for {listing(empty)}. Give each new object at least one.")

    def offsets_of(i: int) -> np.ndarray | float:
        return 0 if offsets is None else np.stack([offsets[..., i, :n], offsets[..., :n, i]]).reshape(2, -1, n)

    with jax.enable_x64(True):
        template = _template(fit, fitted)
        results = [_placed(template, its_cells, offsets_of(i), lowest) for i, its_cells in enumerate(cells, n)]
    newcomers, statuses, determined = (list(column) for column in zip(*results, strict=True))
    _warn(names, statuses, determined, bool(template.ridge > 0))
    status: Any = np.int32(fit.status or max(statuses))
    constraint = on_loadings.on_others() if np.isfinite(lowest) else None
    return jax.device_put(
        replace(fit, **_enlarged(fit, newcomers, offsets), labels=labels, status=status, constraint=constraint)
    )
