"""Standard errors of all that a fit reports: from the model's information, or from the residuals of its pairs."""

import math
from collections.abc import Callable

import numpy as np

from jaxdedicom.core.glm.parameters import GlmParameters
from jaxdedicom.inference.neighbourhood import Neighbourhood
from jaxdedicom.inference.reports import Estimates

MOST_HAT_ENTRIES = 2**26
_FLAT = 1e-12
"""The share of the largest eigenvalue of the scaled information up to which a direction has none."""
_LEAK = 1e-6
"""The share of its variance by which an estimate may change along the flat directions, and still be determined."""
_SATURATED = 1e-6
"""Where one less the leverage is below this, a residual is zero whatever the cell."""


def hat_entries(shape: tuple[int, ...]) -> int:
    """Return how many numbers the blocks of the hat matrix have, for all the pairs of a table."""
    return (2 * math.prod(shape[:-1])) ** 2


def _principal_steps(information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return independent steps of the parameters of one standard error each, and the steps that change no cell."""
    size = np.sqrt(np.maximum(np.diag(information), 0))
    moving = size > 0
    values, vectors = np.linalg.eigh((information / np.outer(*[np.where(moving, size, 1)] * 2))[np.ix_(moving, moving)])
    steps = np.zeros((len(values), len(size)))
    steps[:, moving] = vectors.T / size[moving]
    curved = values > _FLAT * values.max(initial=0)
    return steps[curved] / np.sqrt(values[curved])[:, None], steps[~curved]


def _enlarged(residuals: np.ndarray, hat: np.ndarray) -> np.ndarray:
    """Multiply each pair's residuals by the inverse of I - H, H being its block of the hat matrix.

    That is what they would be in a fit without that pair. Where a pair alone decides a parameter there is no such fit,
    and a residual of the usual size stands in.
    """
    stack = residuals.reshape(-1, *residuals.shape[-2:])
    i, j = np.triu_indices(stack.shape[-1])
    pairs = np.concatenate([stack[:, i, j], stack[:, j, i] * (i != j)]).T
    leverages, axes = np.linalg.eigh(hat[:, :, i, j].transpose(2, 0, 1))
    usual = np.sqrt((stack**2).sum() / max(np.count_nonzero(stack) - leverages.sum(), 1))
    along = np.einsum("pca,pc->pa", axes, pairs)
    along = np.where(1 - leverages > _SATURATED, along / np.maximum(1 - leverages, _SATURATED), usual)
    enlarged = np.empty_like(stack)
    forwards, backwards = np.split(np.einsum("pca,pa->cp", axes, along), 2)
    enlarged[:, j, i] = backwards
    enlarged[:, i, j] = forwards
    return enlarged.reshape(residuals.shape)


class Covariance:
    """The errors of the parameters around a fit, carried through its reported form by central differences."""

    def __init__(self, around: Neighbourhood, estimates_of: Callable[[GlmParameters], Estimates]) -> None:
        self.around, self.information = around, around.information()
        self.steps, flat = _principal_steps(np.asarray(self.information.matrix))
        theta, steps = np.asarray(self.information.parameters), np.concatenate([self.steps, flat])
        # Each step is short beside the parameters, but clear of their rounding.
        size = np.abs(theta) + (np.median(np.abs(theta[theta != 0])) if theta.any() else 1)
        lengths = np.finfo(float).eps ** (1 / 3) / np.abs(steps / size).max(1, keepdims=True)
        self.slopes, self.undetermined = {}, {}
        for name, x in estimates_of(around.after(np.concatenate([lengths * steps, -lengths * steps]))).items():
            forwards, backwards = np.split(x, 2)
            slopes = (forwards - backwards).T / (2 * lengths[:, 0])
            self.slopes[name], leaks = np.split(slopes, [len(self.steps)], -1)
            self.undetermined[name] = ((leaks**2).sum(-1) > _LEAK * (self.slopes[name] ** 2).sum(-1)).T

    def _errors(self, variance: Callable[[np.ndarray], np.ndarray]) -> Estimates:
        share = float(self.information.curvature_share)
        return {name: np.sqrt(np.maximum(variance(x), 0)).T / share for name, x in self.slopes.items()}

    def model_errors(self, dispersion: float) -> Estimates:
        """Return the errors if each cell has the variance that the loss and its weight imply, times the dispersion."""
        return self._errors(lambda slopes: dispersion * float(self.information.unit_variance) * (slopes**2).sum(-1))

    def pair_errors(self) -> Estimates:
        """Return the errors if only different pairs are independent (the sandwich of Bell & McCaffrey, 2002)."""
        first = self.around.pair_sums(self.steps)
        residuals = _enlarged(np.asarray(first.residuals), np.asarray(first.hat))
        covariance = self.around.pair_sums(self.steps, residuals).spread @ self.steps.T
        return self._errors(lambda slopes: (slopes @ covariance * slopes).sum(-1))
