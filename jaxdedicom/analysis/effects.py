"""A fit's effects as estimates, and the net flows that they imply."""

import jax
import numpy as np

from jaxdedicom.core.predictors import COLUMNS, CONSTANT, ROWS, Effects
from jaxdedicom.results.fit import Fit
from jaxdedicom.results.parameters import infinite_where_pinned

EFFECT_NAMES = {ROWS: "row_effects", COLUMNS: "column_effects", CONSTANT: "constant_effect"}
SCORES = "net_scores"
_SPARE_AXES = {ROWS: (-1,), COLUMNS: (-2,), CONSTANT: (-2, -1)}


def _with_scores(effects: dict[str, np.ndarray], scored: np.ndarray | None = None) -> dict[str, np.ndarray]:
    """Name the effects, and add each object's row effect less its column effect, centred among the `scored`."""
    named = {EFFECT_NAMES[kind]: x for kind, x in effects.items()}
    if not effects.keys() & {ROWS, COLUMNS}:
        return named
    with np.errstate(invalid="ignore"):
        scores = np.subtract(effects.get(ROWS, 0), effects.get(COLUMNS, 0))
    scored = np.isfinite(scores) if scored is None else scored
    centre = np.where(scored, scores, 0).sum(-1, keepdims=True) / np.maximum(scored.sum(-1, keepdims=True), 1)
    return named | {SCORES: scores - centre.astype(scores.dtype)}


def effect_estimates(fit: Fit) -> dict[str, np.ndarray]:
    """Return one fit's effects and net scores by their names in a report. One without a cell to go on is NaN."""
    if fit.baseline is None:
        return {}
    fit, effects = jax.device_get(fit), {}
    assert fit.baseline is not None
    for kind, stored in fit.effects.items():
        x = infinite_where_pinned(fit, stored)
        effects[kind] = np.where(np.isfinite(x) & fit.baseline.unobserved[kind].reshape(x.shape), np.nan, x)
    return _with_scores(effects)


def nearby_effect_estimates(batch: Effects, estimate: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return the same for the finite effects of a batch of models near the fit that has this `estimate`."""
    effects = {kind: np.squeeze(x, _SPARE_AXES[kind]) for kind, x in batch.items()}
    return _with_scores(effects, np.isfinite(estimate[SCORES]) if SCORES in estimate else None)
