"""How much of all the asymmetry that a fit has lies in one of its planes."""

import numpy as np

from jaxdedicom.analysis.effects import SCORES, effect_estimates
from jaxdedicom.results.baseline import PINNED
from jaxdedicom.results.fit import Fit

Factors = tuple[np.ndarray, np.ndarray, np.ndarray]
_TURN = np.array([[0.0, 1], [-1, 0]])


def inner_product(one: Factors, other: Factors) -> float:
    """Return that of two tables U M V', without forming them."""
    (U, M, V), (P, N, Q) = one, other
    return float(((U.T @ P @ N) * (M @ V.T @ Q)).sum())


def _in_slice(x: np.ndarray, ndim: int, k: int | None) -> np.ndarray:
    """Return slice k of an array that has `ndim` axes for one table, or else the mean of the slices."""
    if x.ndim == ndim:
        return x
    with np.errstate(invalid="ignore"):
        return x.mean(0) if k is None else x[k]


def skew_share(fit: Fit, R: np.ndarray, k: int | None, points: np.ndarray, weight: float) -> float:
    """Return a plane's share of the skew part of η, whose other parts are the rest of R, the effects and covariates.

    That is its part of the squares of the term's skew part, over the squares of the whole. It is cut off at one where
    a covariate cancels the term. Objects with an infinite effect are left out. `R` is that of slice k, or their mean.
    """
    A = np.asarray(fit.A, float)
    scores = _in_slice(effect_estimates(fit).get(SCORES, np.zeros(len(A))), 1, k)
    kept, rank = np.isfinite(scores), len(R)
    U = np.column_stack([A, scores, np.ones(len(A))])[kept]
    M = np.zeros((rank + 2, rank + 2))
    M[:rank, :rank], M[rank:, rank:] = (R - R.T) / 2, _TURN / 2
    whole, plane = (U, M, U), (points[kept], weight * _TURN, points[kept])
    term = (A[kept], M[:rank, :rank], A[kept])
    own, squares = inner_product(plane, term), inner_product(whole, whole)
    if fit.baseline is not None and fit.baseline.known is not None:
        known = np.asarray(fit.baseline.known, float)
        is_certain = fit.baseline.loss.is_bounded & (np.abs(known) >= PINNED / 2)  # By an infinite level of a factor.
        known = _in_slice(np.where(is_certain, np.nan, known), 2, k)[np.ix_(kept, kept)]
        skew = np.nan_to_num(known - known.T) / 2
        squares += 2 * ((U.T @ skew @ U) * M).sum() + (skew**2).sum()
    return float(own / (max(squares, own) or 1))
