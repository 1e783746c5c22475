"""Check one update step: does it lower the loss, and are its fixed points the stationary points?"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdedicom.core.method import Method
from jaxdedicom.core.status import Status
from jaxdedicom.data.arguments import whole_number
from jaxdedicom.fitting.fit import Fit
from jaxdedicom.fitting.options import default_tol
from jaxdedicom.fitting.waiting import working
from jaxdedicom.linalg.pytree import pytree
from jaxdedicom.methods import Update
from jaxdedicom.models.dedicom import dedicom
from jaxdedicom.verify.measures import Fitter, Limits, final, gradient_options, largest_rise, quiet, report, share


@pytree
@dataclass(frozen=True, eq=False, repr=False)
class StepCheck:
    """The result of `check_step`, a pytree. Changes of the loss are shares of the table's sum of squares.

    Attributes
    ----------
    fits : Fit
        The step iterated from each start, as a batch.
    rise : scalar
        The largest rise of the objective in any one step.
    gradient : scalar
        The largest stationarity, by automatic differentiation, of the points where the step came to rest.
    departure : scalar
        The most by which the step changes the objective when it starts at a stationary point.
    """

    fits: Fit
    rise: Array
    gradient: Array
    departure: Array

    @property
    def monotone(self) -> Array:
        """Whether no step raised the objective or made it infinite."""
        return self.rise <= Limits.of(self.rise).rise

    @property
    def stationary(self) -> Array:
        """Whether the step rests at stationary points, and only there."""
        limits = Limits.of(self.rise)
        return (self.gradient <= limits.gradient) & (self.departure <= limits.gain)

    @property
    def passed(self) -> Array:
        """Whether the step is both `monotone` and `stationary`."""
        return self.monotone & self.stationary

    def _lines(self) -> list[tuple[Any, str]]:
        limits, status = Limits.of(self.rise), self.fits.status
        moving = int((status == Status.MAX_ITER).sum())
        return [
            (self.monotone, "the loss never rose" if self.monotone else f"the loss rose by up to {self.rise:.1e}"),
            (self.gradient <= limits.gradient, f"autodiff gradient where the step rests {self.gradient:.1e}"),
            (self.departure <= limits.gain, f"from a stationary point it moves the loss by {self.departure:.1e}"),
            (None, f"{int(self.fits.converged.sum())} of {len(status)} runs converged, {moving} still moving"),
        ]

    def __repr__(self) -> str:
        return report("step check", self.passed, self._lines)


def check_step(
    step: Any,
    X: Any,
    rank: int,
    *,
    fitter: Fitter = dedicom,
    init: Any = "random",
    n_starts: int | None = None,
    max_iter: int = 1000,
    **options: Any,
) -> StepCheck:
    """Iterate an update step from several starts, and check it by automatic differentiation of the loss.

    Parameters
    ----------
    step : function, Method or str
        A function ``update(X, A) -> A`` as for `methods.Update`, a method object, or a method's name.
    X, rank, **options
        Passed to the fitter.
    fitter : callable
        The model that the step is meant for.
    init : str, array or Fit
    n_starts : int, optional
        Eight random starts by default; any other `init` is one start.
    max_iter : int
        Steps per start. A run that is still moving by then is no failure.

    Returns
    -------
    StepCheck
        Print it, or read `passed`, `monotone` and `stationary`.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> def forgot_a_transpose(X, A):
    ...     R = A.T @ X @ A
    ...     return X @ A @ R + X.T @ A @ R
    >>> bool(jd.check_step(forgot_a_transpose, [[3.0, 2, 0], [0, 2, 1], [1, 0, 1]], 2).stationary)
    False
    """
    method = step if isinstance(step, (str, Method)) or not callable(step) else Update(step)
    random = isinstance(init, str) and init == "random"
    n_starts = whole_number(
        n_starts if n_starts is not None else 8 if random else 1, "n_starts", 1, jnp.inf if random else 1
    )
    key = options.pop("key", None)
    key = jax.random.key(key or 0) if key is None or isinstance(key, int) else key

    def examine(key: Array) -> tuple[Fit, Array, Array, Array]:
        fit = fitter(X, rank, **options, method=method, init=init, n_starts=1, key=key, max_iter=max_iter)
        measured = fitter(X, rank, **gradient_options(options, fit, jnp.inf))
        resting = fit.converged | (fit.status == Status.STALLED)
        optimum = fitter(X, rank, **gradient_options(options, fit, default_tol(fit.loss.dtype)))
        moved = fitter(X, rank, **options | {"tol": 0.0}, method=method, init=optimum, n_starts=1, max_iter=1)
        departure = jnp.where(optimum.converged, share(jnp.abs(final(moved) - moved.history[0]), fit), 0)
        # The loop ends a run whose objective is no longer finite, and repeats the last finite one.
        broke = (fit.status == Status.DEGENERATE) & (final(fit) == fit.history[jnp.maximum(fit.n_iter - 1, 0)])
        rise = jnp.where(broke | (fit.status == Status.INVALID_INPUT), jnp.inf, largest_rise(fit))
        return fit, rise, jnp.where(resting, measured.stationarity, 0), departure

    with quiet(), working("Checking the step"):
        fits, *measures = jax.vmap(examine)(jax.random.split(key, n_starts))
    return StepCheck(fits, *(x.max() for x in measures))
