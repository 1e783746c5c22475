"""Whether a bimension is more than noise.

δ is a length, so its replicates lie above zero even for a symmetric table, and no percentile of them can reach it.
Each bimension is therefore also compared with fits of tables that lack it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from jaxdedicom.core.description import Freedom
from jaxdedicom.inference.refit import Refits
from jaxdedicom.inference.resampling import Resampler
from jaxdedicom.results.fit import Fit, constraints_on


def _strengths(model: Any) -> np.ndarray:
    """Return the singular value of each bimension's skew part, for one model or a batch."""
    A, delta = np.asarray(model.A, float), np.asarray(model.delta, float)
    P, Q = (A[..., side : 2 * delta.shape[-1] : 2] for side in (0, 1))
    squared_area = (P * P).sum(-2) * (Q * Q).sum(-2) - (P * Q).sum(-2) ** 2
    return np.abs(delta) * np.sqrt(np.maximum(squared_area, 0))


def _skew_part(model: Any, planes: np.ndarray) -> np.ndarray:
    A, delta = np.asarray(model.A), np.asarray(model.delta)
    half = (A[:, 2 * planes] * delta[planes]) @ A[:, 2 * planes + 1].T
    return half - half.T


def _without(fit: Fit, kept: np.ndarray, X: np.ndarray, W: np.ndarray, resampler: Resampler) -> Callable[..., Any]:
    """Return what draws tables with the symmetric part of X, only the kept bimensions, and new skew noise."""
    model, baseline = fit.model, fit.baseline
    paired, skew = (W > 0) & (W.T > 0), _skew_part(model, kept)
    dropped = _skew_part(model, np.arange(len(model.delta))) - skew
    if baseline is not None:
        # Effects and covariates are asymmetric too, so here the tables vary around the fit without those bimensions.
        return partial(
            resampler.around, np.asarray(baseline.loss.mean(baseline.predictor(model.reconstruct() - dropped)))
        )
    mean = np.where(paired, (X + X.T) / 2 + skew, X - dropped)

    def draw(span: slice) -> np.ndarray:
        noise = resampler.draw(span) - resampler.mean
        return (mean + np.where(paired, (noise - noise.mT) / 2, 0)).astype(X.dtype)

    return draw


def may_be_zero(
    fit: Fit, X: np.ndarray, W: np.ndarray, resampler: Resampler, refits: Refits, weights: Any, level: float
) -> np.ndarray:
    """Tell, for each δ, whether tables without its bimension give one as strong too often to rule out zero."""
    model, strengths = fit.model, _strengths(fit.model)
    order, doubtful = np.argsort(-strengths), np.zeros(len(strengths), bool)
    ranked = constraints_on(model, fit.constraint)["A"].interchangeable

    def by_chance(plane: int, kept: np.ndarray) -> bool:
        draw = _without(fit, kept, X, W, resampler)
        found = refits.run(lambda span: (draw(span), weights), lambda _, fits, __: _strengths(fits.model), False)
        rivals = np.sort(found)[:, -1 - len(kept)] if ranked else found[:, plane]
        return bool(np.mean(~(rivals < strengths[plane])) >= (1 - level) / 2)

    if model.freedom is Freedom.ORDERED_PLANES:  # Chino's weights are one number.
        return doubtful | any(by_chance(plane, order[:0]) for plane in order[:1])
    for place, plane in enumerate(order if model.freedom is not Freedom.UNITARY else ()):
        doubtful[plane] = (ranked and doubtful.any()) or by_chance(
            plane, order[:place] if ranked else np.delete(order, place)
        )
    return doubtful
