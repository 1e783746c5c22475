"""What the fitters need to know about a loss."""

import math
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdedicom.data.storage.base import Storage
from jaxdedicom.linalg.types import AnyArray, Flag, Scalar


class Loss:
    """The cost of a cell as a function of its linear predictor η, with its link.

    A subclass writes `deviance`, `mean` and `link`, each cell by cell with `jax.numpy`. Slopes and working weights
    come from automatic differentiation. Its float and array attributes are traced, so new values compile nothing.

    Attributes
    ----------
    bounds : pair of floats
        The range of a cell. Where a bound is finite, the mean reaches it only as η goes to infinity.
    default_effects : str
        The `effects` of a call that does not name them.

    Examples
    --------
    >>> import jax.numpy as jnp, jaxdedicom as jd
    >>> class Gamma(jd.losses.Loss):
    ...     mean, link = staticmethod(jnp.exp), staticmethod(jnp.log)
    ...     def deviance(self, x, eta):
    ...         return 2 * (eta - jnp.log(x) + x * jnp.exp(-eta) - 1)
    >>> jd.dedicom([[1.0, 2], [3, 6]], 0, loss=Gamma()).reconstruct().round(3).tolist()
    [[1.0, 2.0], [3.0, 6.0]]
    """

    bounds: ClassVar[tuple[float, float]] = (-math.inf, math.inf)
    default_effects: ClassVar[str] = "both"
    scalable: ClassVar[bool] = False
    """Whether η has the units of the cells, so that `rescaled` gives the same fit of a table in other units."""
    unit_dispersion: ClassVar[bool] = False
    """Whether the likelihood itself fixes the variance of a cell."""
    keeps_digits: ClassVar[bool] = False
    """Whether the deviance of a closely fitted cell is precise, and no difference of much larger terms."""
    has_cuts: ClassVar[bool] = False
    """Whether fitted cut points lie on the scale of η, so that they take up any constant in it."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, _flatten, _unflatten)

    def deviance(self, x: Array, eta: Array) -> Array:
        """Return twice the log-likelihood that a cell loses against its best η."""
        raise NotImplementedError

    def mean(self, eta: Array) -> Array:
        """Return the fitted cell."""
        raise NotImplementedError

    def link(self, mean: Array) -> Array:
        """Return the η that has this mean."""
        raise NotImplementedError

    def slope(self, x: Array, eta: Array) -> Array:
        """Return half the derivative of the deviance."""
        return jax.jvp(lambda eta: self.deviance(x, eta) / 2, (eta,), (jnp.ones_like(eta),))[1]

    def information(self, eta: Array) -> Array:
        """Return the Fisher information: the derivative of the slope for a cell that equals its mean."""
        x = self.mean(eta)
        return jax.jvp(lambda eta: self.slope(x, eta), (eta,), (jnp.ones_like(eta),))[1]

    def working_weight(self, x: Array, eta: Array) -> Array:
        """Return the curvature that a step assumes."""
        return self.information(eta)

    def saturated(self, x: Array, weight: Array) -> Array:
        """Return a weighted cell's log-likelihood at its best η; NaN for a loss that is no likelihood."""
        return jnp.full_like(x, jnp.nan)

    def rescaled(self, unit: Array) -> Self:
        """Return the loss for cells that are divided by `unit`."""
        return self

    def draw(self, rng: np.random.Generator, mean: np.ndarray, weight: np.ndarray, dispersion: float) -> Any:
        """Return new cells for the bootstrap, with the loss's variance times the dispersion over the weight.

        None has it resample the residuals.
        """
        return None

    @property
    def finite_bounds(self) -> tuple[bool, bool]:
        """Whether there is a lower bound, and an upper one."""
        return math.isfinite(self.bounds[0]), math.isfinite(self.bounds[1])

    @property
    def is_bounded(self) -> bool:
        """Whether a cell can lie on a bound, so that a parameter can be infinite."""
        return any(self.finite_bounds)

    @property
    def name(self) -> str:
        """What a summary calls the loss."""
        return type(self).__name__


def _flatten(loss: Loss) -> tuple[list, tuple]:
    # A loss that was rebuilt may hold JAX's placeholders, so it remembers which attributes were its numbers.
    attributes = {name: x for name, x in vars(loss).items() if name != "_numbers"}
    numbers = vars(loss).get("_numbers")
    numbers = numbers or tuple(
        k for k, x in attributes.items() if isinstance(x, (float, np.floating, np.ndarray, jax.Array))
    )
    others = tuple((name, x) for name, x in attributes.items() if name not in numbers)
    return [attributes[name] for name in numbers], (type(loss), numbers, others)


def _unflatten(fixed: tuple, values: Any) -> Loss:
    kind, numbers, others = fixed
    loss = object.__new__(kind)
    vars(loss).update(others, _numbers=numbers, **dict(zip(numbers, values, strict=True)))
    return loss


class FittedLoss(Loss):
    """A likelihood with parameters of its own, which the search moves along with η.

    Its deviance is measured from a saturated model that does not depend on them, so that it is their objective too.
    """

    def for_cells(self, observed: np.ndarray | None) -> Self:
        """Check a table's observed cells, and return the loss with the shapes that they need. A trace gives None."""
        return self

    def for_search(self, storage: Storage) -> tuple[Self, Storage, Flag]:
        """Return the loss with first values, the table that is searched, and whether the cells suit the loss."""
        return self, storage, True

    def as_searched(self) -> Self:
        """Return the same loss for the cells of that table."""
        return self

    def free(self) -> AnyArray:
        """Return the parameters as a vector that may take any values. With cuts, its first entry moves them all."""
        raise NotImplementedError

    def at(self, free: Array) -> Self:
        """Return the loss with these `free` parameters."""
        raise NotImplementedError

    def free_curvature(self, x: Array, eta: Array, weight: Array) -> Array:
        """Estimate half the curvature of some weighted cells' deviance in each `free` parameter."""
        raise NotImplementedError

    def estimates(self) -> dict[str, Any]:
        """Return the parameters as `Fit.loss_parameters` gives them."""
        raise NotImplementedError

    def counts(self) -> tuple[Scalar, Scalar]:
        """Return what they add to the parameters that AIC charges for, and to those that `df` leaves out."""
        raise NotImplementedError

    def drift(self) -> Scalar:
        """Return a number that passes one where they have run off."""
        return 0
