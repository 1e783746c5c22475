"""Dimensions that set two groups of objects against each other."""

import numpy as np

from jaxdedicom.core.predictors import COLUMNS, ROWS
from jaxdedicom.results.fit import Fit

_CENTRED = 1e-3
"""The share of the loadings' absolute sum up to which their sum counts as zero."""


def has_two_poles(fit: Fit, A: np.ndarray) -> np.ndarray:
    """Tell, for each column of a fit's loadings, whether its sign says on which side an object lies.

    That holds where the objects' sizes have been taken out, by effects or by centring the table. Elsewhere a dimension
    is a group, and a negative loading is a small correction.
    """
    beside_effects = fit.baseline is not None and bool(fit.baseline.effects.keys() & {ROWS, COLUMNS})
    centred = np.abs(A.sum(0)) <= _CENTRED * np.abs(A).sum(0)
    both_signs = np.minimum(A.max(0), -A.min(0)) > _CENTRED * np.abs(A).max(0)
    return (centred | beside_effects) & both_signs
