"""Losses for measurements, whose fitted cell is η itself."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxdedicom.core.loss import Loss
from jaxdedicom.data.arguments import positive


class Squares(Loss):
    """Least squares."""

    default_effects: ClassVar[str] = "none"
    scalable: ClassVar[bool] = True
    keeps_digits: ClassVar[bool] = True

    def deviance(self, x: Array, eta: Array) -> Array:
        return (x - eta) ** 2

    def mean(self, eta: Array) -> Array:
        return eta

    def link(self, mean: Array) -> Array:
        return mean

    @property
    def name(self) -> str:
        return "squares"


@dataclass(frozen=True, eq=False)
class Huber(Squares):
    """Squares for residuals up to `delta`, and a straight line beyond, so that outliers count less (Huber, 1964).

    Parameters
    ----------
    delta : float
        In the units of the cells; about 1.35 standard deviations of the ordinary errors is usual.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> fit = jd.dedicom([[1.0, 1], [1, 100]], 0, loss=jd.losses.Huber(0.3), effects="constant")
    >>> round(float(fit.effects["constant"]), 2)
    1.1
    """

    delta: Any

    def __post_init__(self) -> None:
        object.__setattr__(self, "delta", positive(self.delta, "delta"))

    def deviance(self, x: Array, eta: Array) -> Array:
        residual = x - eta
        return jnp.where(
            jnp.abs(residual) <= self.delta, residual**2, self.delta * (2 * jnp.abs(residual) - self.delta)
        )

    def working_weight(self, x: Array, eta: Array) -> Array:
        # The parabola with this curvature lies above the loss, where the true curvature is zero.
        return self.delta / jnp.maximum(jnp.abs(x - eta), self.delta)

    def rescaled(self, unit: Array) -> "Huber":
        return jax.tree.map(lambda delta: delta / unit, self)

    @property
    def name(self) -> str:
        return "Huber"
