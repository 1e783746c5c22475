"""Placing new objects in a fit, whose own parameters stay as they are."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxdedicom.analysis.newcomers import known_part, new_cells
from jaxdedicom.analysis.residuals import Fitted
from jaxdedicom.core.description import OBJECTS
from jaxdedicom.core.loss import Loss
from jaxdedicom.core.model import Model
from jaxdedicom.core.predictors import COLUMNS, CONSTANT, ROWS
from jaxdedicom.core.status import ConvergenceWarning, Status
from jaxdedicom.data.messages import UndeterminedWarning, listing
from jaxdedicom.data.warn import warn
from jaxdedicom.losses.measurements import Squares
from jaxdedicom.results.baseline import PINNED
from jaxdedicom.results.fit import Fit, constraints_on, require_one_fit
from jaxdedicom.runtime.compiling import Program

_SIDES = (ROWS, COLUMNS)
"""The effect that a new object has in the cells that it sends, and in those that it receives."""
_FLAT = 1e-9
"""The curvature, where each parameter had one at the start, below which the cells do not hold a direction."""


class _Newcomer(NamedTuple):
    """The problem of one new object. Its cells are shaped (sent and received, slices, old objects)."""

    model: Model  # Of this object alone, at the start.
    own: dict[str, Any]  # The parameters and effects to find, at the start.
    partners: Any  # What its row of U, and its row of V, is multiplied by.
    fixed: Any  # All else in η.
    cells: Any
    counted: Any
    loss: Loss
    ridge: Any

    def parts(self, x: Array) -> tuple[Array, Array]:
        """Return the model's own term in the cells, and η."""
        own = ravel_pytree(self.own)[1](x)
        U, _, V = self.model.replace(**own["model"]).reconstruction_factors()
        term = jnp.einsum("sknp,sp->skn", self.partners, jnp.stack([U.ravel(), V.ravel()]))
        effects = jnp.stack([own["effects"].get(kind, jnp.zeros(term.shape[1])) for kind in _SIDES])
        return term, jnp.where(self.counted, term + effects[..., None] + self.fixed, 0)


@Program
def _objective(_: None, new: _Newcomer, x: Array) -> tuple[Array, Array]:
    def value(x: Array) -> Array:
        term, eta = new.parts(x)
        cells = jnp.where(new.counted, new.cells, new.loss.mean(jnp.zeros(())))
        return jnp.where(new.counted, new.loss.deviance(cells, eta), 0).sum() + new.ridge * (term**2).sum()

    return jax.value_and_grad(value)(x)


@Program
def _information(_: None, new: _Newcomer, x: Array) -> Array:
    term, eta = (J.reshape(-1, len(x)) for J in jax.jacfwd(new.parts)(x))
    weights = jnp.where(new.counted, new.loss.information(new.parts(x)[1]), 0).reshape(-1, 1)
    return eta.T @ (weights * eta) + new.ridge * term.T @ term


def _solved(new: _Newcomer, lowest: float) -> tuple[Any, Status, int]:
    """Return the parameters, how the search ended, and how many directions the cells leave open."""
    from scipy.optimize import minimize

    start = np.concatenate([x.ravel() for x in jax.tree.leaves(new.own)] or [[]])
    if not len(start):
        return start, Status.CONVERGED, 0
    first = np.asarray(_information(None, new, start))
    # In these units the objective and the curvature in each parameter are one, whatever the units of the table.
    size, curvature = max(float(_objective(None, new, start)[0]), 1e-300), np.diag(first)
    step = np.sqrt(size / np.where(curvature > 0, curvature, np.inf))

    def scaled(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = map(np.asarray, _objective(None, new, start + step * z))
        return (value / size, slope * step / size) if np.isfinite(slope).all() and np.isfinite(value) else (1e30, 0 * z)

    least = np.where(step > 0, (lowest - start) / np.where(step > 0, step, 1), -np.inf)
    limits = {"ftol": 0, "gtol": 1e-12, "maxcor": 30, "maxiter": 2000, "maxls": 60}
    found = minimize(scaled, 0 * start, jac=True, bounds=[(x, None) for x in least], options=limits)
    x = np.maximum(start + step * found.x, lowest)
    before, after = (
        np.linalg.eigvalsh(step[:, None] * H * step / size) for H in (first, np.asarray(_information(None, new, x)))
    )
    slope = np.where((found.x <= least) & (found.jac > 0), 0, found.jac)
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
    finite = loss.scalable | (np.abs(effect) < PINNED)
    return np.where(finite, effect, 0).sum(1) / np.maximum(finite.sum(1), 1)


def _template(fit: Fit, fitted: Fitted) -> _Newcomer:
    """Return the problem of a new object, still without its cells. It starts as the average of the old ones."""
    model = jax.tree.map(lambda x: np.asarray(x, float), fit.model)
    average = {k: x.mean(0, keepdims=True) for k, x in model.parameters().items() if model.axes[k][:1] == (OBJECTS,)}
    loss = Squares() if fit.baseline is None else jax.tree.map(lambda x: np.asarray(x, float), fit.baseline.loss)
    effects, blank = _effects(fit, len(fitted.M)), np.zeros((len(fitted.M), fitted.n))
    own = {
        "model": {name: x for name, x in average.items() if name in model.estimated()},
        "effects": {kind: _typical(effects[kind], loss) for kind in _SIDES if kind in effects},
    }
    partners = np.stack([fitted.V @ fitted.M.mT, fitted.U @ fitted.M])
    fixed = np.stack([blank + effects.get(kind, 0) + effects.get(CONSTANT, 0) for kind in _SIDES[::-1]])
    ridge = np.asarray(0 if fit.ridge is None else fit.ridge, float)
    return _Newcomer(model.replace(**average), own, partners, fixed, fixed, fixed, loss, ridge)


def _placed(template: _Newcomer, cells: np.ndarray, known: Any, lowest: float) -> tuple[dict[str, Any], Status, bool]:
    """Fit one new object. An effect whose cells all lie on one bound is infinite, and those cells then do not count."""
    loss, fixed = template.loss, template.fixed + known
    counted = ~np.isnan(cells) & (loss.scalable | (np.abs(template.fixed) < PINNED / 2))
    if np.isnan(fixed[counted]).any():
        raise ValueError(
            "A covariate or the offset is missing where a new object has a cell. Fill it in, or make that cell NaN."
        )
    pinned, has_effect = np.zeros(cells.shape[:2]), np.array([[kind in template.own["effects"]] for kind in _SIDES])
    for sign, bound in zip((-1, 1), loss.bounds, strict=True):
        # An old object's own infinite effect is larger, and so still decides the cell that they share.
        pinned[has_effect & counted.any(-1) & (~counted | (cells == bound)).all(-1)] = sign * PINNED
    counted &= pinned[..., None] == 0
    new = template._replace(fixed=np.where(counted, fixed, 0), cells=np.where(counted, cells, 0), counted=counted)
    x, status, free = _solved(new, lowest)
    own = jax.device_get(ravel_pytree(new.own)[1](x))
    effects = {
        kind: np.where(pin != 0, pin, own["effects"][kind])
        for kind, pin in zip(_SIDES, pinned, strict=True)
        if kind in own["effects"]
    }
    return template.model.parameters() | own["model"] | effects, status, bool(free <= np.count_nonzero(pinned))


def _enlarged(fit: Fit, found: list[dict[str, Any]], known: Any) -> dict[str, Any]:
    """Return the model, baseline and details of the fit, with the new objects last."""

    def joined(old: Any, name: str, axis: int) -> Any:
        shape = [1 if i == axis % old.ndim else size for i, size in enumerate(old.shape)]
        return np.concatenate([old, *(own[name].reshape(shape) for own in found)], axis).astype(old.dtype)

    model, baseline = fit.model, fit.baseline
    names = [name for name in model.parameters() if model.axes[name][:1] == (OBJECTS,)]
    if baseline is not None:
        effects = {
            k: x if k == CONSTANT else joined(x, k, -2 if k == ROWS else -1) for k, x in baseline.effects.items()
        }
        baseline = replace(baseline, effects=effects, known=None if known is None else known.astype(fit.A.dtype))
    unknown = np.full(len(found), np.nan, fit.A.dtype)
    details = {k: np.append(x, unknown) if np.shape(x) == fit.A.shape[:1] else x for k, x in fit.details.items()}
    model = model.replace(**{name: joined(getattr(model, name), name, 0) for name in names})
    return {"model": model, "baseline": baseline, "details": details}


def _warn(names: Any, statuses: list[Status], determined: list[bool], ridge: bool) -> None:
    if open_ := [name for name, known in zip(names, determined, strict=True) if not known]:
        cause = (
            "too few observed cells to determine every parameter. What is left open stays near the old objects' mean"
        )
        warn(f"project: {listing(open_)} ha{'s' if len(open_) == 1 else 've'} {cause}.", UndeterminedWarning)
    if failed := [name for name, status in zip(names, statuses, strict=True) if status != Status.CONVERGED]:
        remedy = (
            f"Project into a fit with a {'larger ' * ridge}ridge, which holds loadings that would grow without bound"
        )
        warn(f"project: the search did not converge for {listing(failed)}. {remedy}.", ConvergenceWarning)


def project(fit: Fit, sent: Any = None, received: Any = None, *, covariates: Any = None, offset: Any = None) -> Fit:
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
    fitted, lowest = Fitted(fit), min(own.lowest for own in constraints_on(fit.model, fit.constraint).values())
    cells, labels = new_cells(fit, fitted, sent, received)
    n, size = fitted.n, fitted.n + len(cells)
    names, known = (labels or range(size))[n:], known_part(fit, labels, size, covariates, offset)
    if empty := [name for name, own in zip(names, cells, strict=True) if np.isnan(own).all()]:
        raise ValueError(f"project has no observed cell for {listing(empty)}. Give each new object at least one.")

    def known_for(i: int) -> Any:
        return 0 if known is None else np.stack([known[..., i, :n], known[..., :n, i]]).reshape(2, -1, n)

    with jax.enable_x64(True):
        template = _template(fit, fitted)
        results = [_placed(template, own, known_for(i), lowest) for i, own in enumerate(cells, n)]
    found, statuses, determined = (list(column) for column in zip(*results, strict=True))
    _warn(names, statuses, determined, bool(template.ridge > 0))
    status: Any = np.int32(fit.status or max(statuses))
    constraint = fit.constraint if np.isfinite(lowest) else None
    return jax.device_put(
        replace(fit, **_enlarged(fit, found, known), labels=labels, status=status, constraint=constraint)
    )
