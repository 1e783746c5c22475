"""Likelihoods for counts and ties. Each deviance is written around the cell's best η, where it keeps its digits."""

import math
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jaxdedicom.core.loss import Loss
from jaxdedicom.data.arguments import positive
from jaxdedicom.linalg.types import Scalar


def _log(x: Array) -> Array:
    """Return the logarithm, and zero for zero."""
    return jnp.log(jnp.where(x > 0, x, 1))


def _log_factorial(x: Array) -> Array:
    """Return log x!, also where x is no whole number."""
    return gammaln(x + 1)


class Poisson(Loss):
    """Counts with a log link."""

    bounds: ClassVar[tuple[float, float]] = (0, math.inf)
    unit_dispersion: ClassVar[bool] = True

    def deviance(self, x: Array, eta: Array) -> Array:
        gap = eta - _log(x)
        return 2 * jnp.where(x > 0, x * (jnp.expm1(gap) - gap), jnp.exp(eta))

    def mean(self, eta: Array) -> Array:
        return jnp.exp(eta)

    def link(self, mean: Array) -> Array:
        return jnp.log(mean)

    def slope(self, x: Array, eta: Array) -> Array:
        # Written out, this and the information share one exponential, which makes a fit half as fast again.
        return jnp.exp(eta) - x

    def information(self, eta: Array) -> Array:
        return jnp.exp(eta)

    def saturated(self, x: Array, weight: Array) -> Array:
        return weight * (x * _log(x) - x - _log_factorial(x))

    def draw(self, rng: np.random.Generator, mean: np.ndarray, weight: np.ndarray, dispersion: float) -> np.ndarray:
        # Events that come in batches of this size have the variance that the residuals show.
        batch = max(dispersion, 1) / weight
        return batch * rng.poisson(mean / batch)

    @property
    def name(self) -> str:
        return "poisson"


@dataclass(frozen=True, eq=False)
class NegativeBinomial(Poisson):
    """Overdispersed counts with a log link: a cell with mean μ has variance μ + μ² / `size`.

    Parameters
    ----------
    size : float
        It is not estimated. Compare the `aic` of a few values.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> fit = jd.dedicom([[1.0, 2], [3, 10]], 0, loss=jd.losses.NegativeBinomial(2), effects="constant")
    >>> round(float(fit.predict(0, 0)), 3)
    4.0
    """

    size: Scalar
    slope, information = Loss.slope, Loss.information

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", positive(self.size, "size"))

    def deviance(self, x: Array, eta: Array) -> Array:
        gap = eta - _log(x)
        both = x + self.size
        excess = jnp.where(x > 0, x * jnp.expm1(gap), jnp.exp(eta))
        return 2 * (both * jnp.log1p(excess / both) - x * gap)

    def saturated(self, x: Array, weight: Array) -> Array:
        k = self.size
        ways = gammaln(x + k) - gammaln(k) - _log_factorial(x)
        log_likelihood = ways + x * _log(x / (x + k)) - k * jnp.log1p(x / k)
        return weight * log_likelihood

    def draw(self, rng: np.random.Generator, mean: np.ndarray, weight: np.ndarray, dispersion: float) -> np.ndarray:
        return super().draw(rng, rng.gamma(self.size * weight, mean / (self.size * weight)), weight, dispersion)

    @property
    def name(self) -> str:
        return "negative binomial"


class Bernoulli(Loss):
    """Ties with a logit link. A cell may be a share, with its number of trials as its weight."""

    bounds: ClassVar[tuple[float, float]] = (0, 1)
    unit_dispersion: ClassVar[bool] = True

    def deviance(self, x: Array, eta: Array) -> Array:
        of_successes = x * (_log(x) + jax.nn.softplus(-eta))
        of_failures = (1 - x) * (_log(1 - x) + jax.nn.softplus(eta))
        return 2 * (of_successes + of_failures)

    def mean(self, eta: Array) -> Array:
        return jax.nn.sigmoid(eta)

    def link(self, mean: Array) -> Array:
        return jnp.log(mean) - jnp.log1p(-mean)

    def saturated(self, x: Array, weight: Array) -> Array:
        ways = _log_factorial(weight) - _log_factorial(weight * x) - _log_factorial(weight * (1 - x))
        return ways + weight * (x * _log(x) + (1 - x) * _log(1 - x))

    def draw(self, rng: np.random.Generator, mean: np.ndarray, weight: np.ndarray, dispersion: float) -> np.ndarray:
        trials = np.maximum(np.rint(weight), 1).astype(int)
        return rng.binomial(trials, mean) / trials

    @property
    def name(self) -> str:
        return "bernoulli"
