"""The estimates of many nearby fits, on the axes of one."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxdedicom.analysis.recovery import aligned_in_form, landmarks
from jaxdedicom.core.description import OBJECTS
from jaxdedicom.core.model import Model
from jaxdedicom.fitting.padded import padded_with_constraint
from jaxdedicom.results.fit import Fit
from jaxdedicom.runtime.compiling import Program
from jaxdedicom.runtime.padding import resized

_ALIGNED_AT_ONCE = 125


@Program
def _aligned_each(_: None, models: Model, constraint: Any, target: Model) -> dict[str, Array]:
    def one(model: Model) -> dict[str, Array]:
        return aligned_in_form(model.in_terms_of(target), constraint, landmarks(target)).estimated()

    return lax.map(one, models)


def aligner(found: Fit, target: Model) -> Callable[[Model], dict[str, np.ndarray]]:
    """Begin compiling, and return the function that gives the estimates of a batch of models aligned to a target."""
    n, axes = len(target.A), target.axes
    if not target.A.size:
        return lambda models: {}
    padded, constraint = padded_with_constraint(target, found.constraint)
    capacity, shared = {OBJECTS: len(padded.A)}, (constraint, padded)

    def batch(models: Model, first: int) -> Model:
        members = np.minimum(np.arange(first, first + _ALIGNED_AT_ONCE), len(models.A) - 1)
        return jax.tree.map(lambda x: x[members], models).resized(capacity)

    def align_all(models: Model) -> dict[str, np.ndarray]:
        count = len(models.A)
        parts = [_aligned_each(None, batch(models, first), *shared) for first in range(0, count, _ALIGNED_AT_ONCE)]
        joined = jax.tree.map(lambda *x: np.concatenate(x)[:count], *parts)
        return {name: resized(x, [{OBJECTS: n}.get(axis) for axis in axes[name]]) for name, x in joined.items()}

    _aligned_each.begin_if_plain(None, batch(jax.tree.map(lambda x: np.asarray(x)[None], target), 0), *shared)
    return align_all


def estimates(fit: Fit) -> dict[str, np.ndarray]:
    """Return what a fit gets intervals for."""
    found = {name: np.asarray(x) for name, x in jax.device_get(fit.model).estimated().items()} if fit.A.size else {}
    if fit.baseline is not None and fit.baseline.coefficient_names():
        found["coefficients"] = fit.baseline.coefficients()
    return found | jax.device_get(fit).loss_parameters


def _cuts_like(losses: Any, like: Any) -> np.ndarray:
    same_ratings = (losses.values[:, : len(like.values)] == np.asarray(like.values)[None]).all(1, keepdims=True)
    return np.where(same_ratings, losses.cuts, np.nan)


def coefficients_of(fits: Fit, like: Fit) -> dict[str, np.ndarray]:
    """Return any coefficients and parameters of the loss of a batch, by their names in a report.

    An unidentified β is zero. A level that a replicate leaves open is NaN, as are cuts between other ratings.
    """
    baseline = jax.device_get(fits.baseline)
    if baseline is None:
        return {}
    found = {"coefficients": np.concatenate([baseline.beta, baseline.coefficients()[:, baseline.beta.shape[1] :]], 1)}
    for name, x in like.loss_parameters.items():
        if baseline.loss.has_cuts:
            found[name] = _cuts_like(baseline.loss, like.baseline.loss)[:, : len(x)]  # type: ignore[union-attr]
        else:
            found[name] = getattr(baseline.loss, name)
    return found


def checked_level(level: Any) -> float:
    """Return the share of intervals that should contain the truth."""
    if not isinstance(level, (float, np.floating)) or not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, as in 0.95, but is {level!r}.")
    return float(level)
