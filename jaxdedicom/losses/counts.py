"""Likelihoods for counts and ties. Each deviance is written around the cell's best η, where it keeps its digits."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jaxdedicom.core.loss import FittedLoss, Loss
from jaxdedicom.data.arguments import positive
from jaxdedicom.data.tracing import array_module
from jaxdedicom.linalg.small import eps
from jaxdedicom.linalg.types import AnyArray, Scalar

_STIRLING = (1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
_SERIES_FROM = 15
"""From here on, those terms of Stirling's series are exact in float64."""
_MOST_EVENTS = 1e15
"""NumPy cannot draw a much larger count."""
_FAR_GAP = 20
"""A difference of logarithms whose exponential is still far from overflowing float32."""


def _log(x: Array) -> Array:
    """Return the logarithm, and zero for zero."""
    return jnp.log(jnp.where(x > 0, x, 1))


def _stirling_series(large: Array) -> Array:
    return jnp.polyval(jnp.asarray(_STIRLING, large.dtype), large**-2) / large


def _stirling_error(x: Array) -> Array:
    """Return what Stirling's formula misses of log x!, for a positive x."""
    large, small = jnp.where(x < _SERIES_FROM, _SERIES_FROM, x), jnp.where(x < _SERIES_FROM, x, 1)
    directly = gammaln(small + 1) - small * jnp.log(small) + small - jnp.log(2 * math.pi * small) / 2
    return jnp.where(x < _SERIES_FROM, directly, _stirling_series(large))


def _beyond_stirling(x: Array) -> Array:
    """Return log x! - (x log x - x), also where x is no whole number.

    A saturated log-likelihood is a sum of these, since its terms x log x cancel. Left to cancel in floating point,
    they would take all the digits of a large count with them.
    """
    large = jnp.where(x < _SERIES_FROM, _SERIES_FROM, x)
    series = jnp.log(2 * math.pi * large) / 2 + _stirling_series(large)
    small = jnp.where(x < _SERIES_FROM, x, 1)
    return jnp.where(x < _SERIES_FROM, gammaln(small + 1) - small * _log(small) + small, series)


def _log_mixture(share: Array, gap: Array) -> Array:
    """Return log(1 - share + share exp(gap)) for a share up to a half, to full precision at any gap."""
    near = jnp.log1p(share * jnp.expm1(jnp.minimum(gap, _FAR_GAP)))
    far = jnp.logaddexp(jnp.log1p(-share), _log(share) + gap)
    return jnp.where(gap < _FAR_GAP, near, far)


class Poisson(Loss):
    """Counts with a log link."""

    bounds: ClassVar[tuple[float, float]] = (0, math.inf)
    keeps_digits: ClassVar[bool] = True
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
        return -weight * _beyond_stirling(x)

    def draw(self, rng: np.random.Generator, mean: np.ndarray, weight: np.ndarray, dispersion: float) -> np.ndarray:
        # Events that come in batches of this size have the variance that the residuals show.
        batch = np.maximum(dispersion / weight, mean / _MOST_EVENTS)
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
        It stays as it is given. `loss="negative_binomial"` estimates it.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> fit = jd.dedicom([[1.0, 2], [3, 10]], 0, loss=jd.losses.NegativeBinomial(2), effects="constant")
    >>> round(float(fit.predict(0, 0)), 3)
    4.0
    """

    size: Scalar

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", positive(self.size, "size"))

    def deviance(self, x: Array, eta: Array) -> Array:
        # Exchanging the count and the size only turns the gap's sign. Written for the smaller, the terms cancel least.
        k = self.size
        smaller, gap = jnp.where(x < k, x, k), jnp.where(x < k, eta - _log(x), _log(x) - eta)
        of_a_count = (x + k) * _log_mixture(smaller / (x + k), gap) - smaller * gap
        return 2 * jnp.where(x > 0, of_a_count, k * jax.nn.softplus(self._log_odds(eta)))

    def _log_odds(self, eta: Array) -> Array:
        """Return log(μ / size), whose sigmoid is μ / (μ + size)."""
        return eta - jnp.log(jnp.asarray(self.size, jnp.result_type(eta)))

    def slope(self, x: Array, eta: Array) -> Array:
        return self.information(eta) - x * jax.nn.sigmoid(-self._log_odds(eta))

    def information(self, eta: Array) -> Array:
        return jax.nn.sigmoid(self._log_odds(eta)) * self.size

    def saturated(self, x: Array, weight: Array) -> Array:
        k = jnp.full_like(x, self.size)
        return weight * (_beyond_stirling(x + k) - _beyond_stirling(x) - _beyond_stirling(k) - jnp.log1p(x / k))

    def draw(self, rng: np.random.Generator, mean: np.ndarray, weight: np.ndarray, dispersion: float) -> np.ndarray:
        shape = self.size * weight / dispersion
        return super().draw(rng, rng.gamma(shape, mean / shape), weight, dispersion)

    @property
    def name(self) -> str:
        return "negative binomial"


class FittedNegativeBinomial(NegativeBinomial, FittedLoss):
    """The same with the size fitted. A cell's best size is infinite, so the saturated model is Poisson's."""

    def deviance(self, x: Array, eta: Array) -> Array:
        k = jnp.asarray(self.size, jnp.result_type(eta))
        lost_to_the_size = jnp.log1p(x / k) / 2 + _stirling_error(k) - _stirling_error(x + k)
        return super().deviance(x, eta) + 2 * jnp.where(x > 0, lost_to_the_size, 0)

    def saturated(self, x: Array, weight: Array) -> Array:
        return Poisson.saturated(self, x, weight)

    def free(self) -> AnyArray:
        xp = array_module(self)
        return xp.log(xp.asarray(self.size))[None]

    def at(self, free: Array) -> Self:
        return jax.tree.map(lambda _: jnp.exp(free[0]), self)

    def free_curvature(self, x: Array, eta: Array, weight: Array) -> Array:
        # Cells that vary no more than Poisson's send the size to infinity. The floor ends that before rounding does.
        return (weight * (jax.nn.sigmoid(self._log_odds(eta)) ** 2 / 2 + eps(eta) ** 0.5)).sum()[None]

    def estimates(self) -> dict[str, Any]:
        return {"size": self.size}

    def counts(self) -> tuple[Scalar, Scalar]:
        # Like a dispersion, the size moves no mean.
        return 1, 0


class Bernoulli(Loss):
    """Ties with a logit link. A cell may be a share, with its number of trials as its weight."""

    bounds: ClassVar[tuple[float, float]] = (0, 1)
    keeps_digits: ClassVar[bool] = True
    unit_dispersion: ClassVar[bool] = True

    def deviance(self, x: Array, eta: Array) -> Array:
        # Exchanging successes and failures only turns η's sign. Written for the rarer, the terms cancel least.
        rarer, log_odds = jnp.where(x < 0.5, x, 1 - x), jnp.where(x < 0.5, eta, -eta)
        gap = log_odds - _log(rarer / (1 - rarer))
        return 2 * jnp.where(rarer > 0, _log_mixture(rarer, gap) - rarer * gap, jax.nn.softplus(log_odds))

    def slope(self, x: Array, eta: Array) -> Array:
        return (1 - x) * jax.nn.sigmoid(eta) - x * jax.nn.sigmoid(-eta)

    def information(self, eta: Array) -> Array:
        return jax.nn.sigmoid(eta) * jax.nn.sigmoid(-eta)

    def mean(self, eta: Array) -> Array:
        return jax.nn.sigmoid(eta)

    def link(self, mean: Array) -> Array:
        return jnp.log(mean) - jnp.log1p(-mean)

    def saturated(self, x: Array, weight: Array) -> Array:
        return _beyond_stirling(weight) - _beyond_stirling(weight * x) - _beyond_stirling(weight * (1 - x))

    def draw(self, rng: np.random.Generator, mean: np.ndarray, weight: np.ndarray, dispersion: float) -> np.ndarray:
        # This many trials have the variance that the residuals show. The two whole numbers around it take turns.
        wanted = np.clip(weight / dispersion, 1, _MOST_EVENTS)
        fewer = np.floor(wanted)
        one_more = rng.random(mean.shape) < (wanted - fewer) * (fewer + 1) / wanted
        trials = (fewer + one_more).astype(np.int64)
        return rng.binomial(trials, mean) / trials

    @property
    def name(self) -> str:
        return "bernoulli"
