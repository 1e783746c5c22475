"""Check one update step: does it lower the loss, and are its fixed points the stationary points?"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdedicom.core.method import Method
from jaxdedicom.core.status import Status
from jaxdedicom.core.tolerance import default_tol
from jaxdedicom.data.arguments import whole_number
from jaxdedicom.data.table import TableLike
from jaxdedicom.fitting.types import Fitter, Init, Keywords
from jaxdedicom.linalg.pytree import pytree
from jaxdedicom.linalg.small import divide, eps
from jaxdedicom.methods import Update
from jaxdedicom.models.catalog import compile_side_by_side
from jaxdedicom.models.dedicom import dedicom
from jaxdedicom.results.fit import Fit, bare
from jaxdedicom.runtime.compiling import Program, is_plain_call
from jaxdedicom.runtime.progress import working
from jaxdedicom.verify.measures import (
    Check,
    Limits,
    Verdict,
    all_held,
    final,
    gradient_options,
    largest_rise,
    quiet,
    undecided,
)
from jaxdedicom.verify.watchers import Audited, LineSearched

_RANDOM_STARTS = 8


@pytree
@dataclass(frozen=True, eq=False, repr=False)
class StepCheck(Check):
    """The result of `check_step`, a pytree. Changes of the loss are shares of the table's sum of squares.

    Attributes
    ----------
    fits : Fit
        The step iterated from each start, as a batch.
    rise : scalar
        The largest rise of the objective in any one step, recomputed from the iterates.
    gradient : scalar
        The largest stationarity, by automatic differentiation, of the points where the step came to rest.
    departure : scalar
        The most by which the step changes the objective when it starts at a stationary point.
    move : scalar
        How far it moves the reconstruction from there, over how far it moves it from a point nearby.
    misstated : scalar
        The most by which the method's own objective differed from the recomputed one.
    n_rested, n_probed : scalar
        The runs in which the step, or its direction, led to a stationary point; and the stationary points at which
        it was tried.
    """

    fits: Fit
    rise: Array
    gradient: Array
    departure: Array
    move: Array
    misstated: Array
    n_rested: Array
    n_probed: Array
    _name: ClassVar[str] = "step check"
    _figures_shown: ClassVar[tuple[str, ...]] = (
        "rise",
        "gradient",
        "departure",
        "move",
        "misstated",
        "n_rested",
        "n_probed",
    )

    def _verdicts(self) -> list[Verdict]:
        limits = Limits.of(self.rise)
        rests, stays = self.gradient <= limits.gradient, (self.departure <= limits.gain) & (self.move <= limits.move)
        return [
            Verdict.of(self.rise <= limits.rise),
            Verdict(rests & (self.n_rested > 0), ~rests),
            Verdict(stays & (self.n_probed > 0), ~stays),
            Verdict.of(self.misstated <= limits.gain),
        ]

    @property
    def monotone(self) -> Array:
        """Whether no step raised the objective or made it infinite."""
        return self._verdicts()[0].held

    @property
    def stationary(self) -> Array:
        """Whether the step was seen to rest at stationary points, and only there."""
        return all_held(self._verdicts()[1:3])

    @property
    def passed(self) -> Array:
        """Whether the step is `monotone` and `stationary`, and states its objective truly."""
        return all_held(self._verdicts())

    @property
    def inconclusive(self) -> Array:
        """Whether no test failed, but one had no evidence. The check has then not passed."""
        return undecided(self._verdicts())

    def _lines(self) -> list[tuple[Verdict | None, str]]:
        (monotone, rests, stays, truthful), status = self._verdicts(), self.fits.status
        resting = f"autodiff gradient where the step rests {self.gradient:.1e}"
        staying = f"from a stationary point it moves {self.move:.1e} times as far as from one nearby"
        staying += f", and the loss by {self.departure:.1e}"
        misstated = f"its own losses differ from those of its iterates by {self.misstated:.1e}"
        moving = (status == Status.MAX_ITER).sum()
        return [
            (monotone, "the loss never rose" if monotone.held else f"the loss rose by up to {self.rise:.1e}"),
            (rests, resting if any(rests) else "no run came to rest. Raise max_iter, or try another table"),
            (stays, staying if any(stays) else "it could not be tried at a stationary point. Use float64 or a ridge"),
            *([(truthful, misstated)] if truthful.failed else []),
            (None, f"{self.fits.converged.sum()} of {len(status)} runs converged, {moving} still moving"),
        ]


def _judged(fit: Fit, followed: Fit, optimum: Fit) -> dict[str, Array]:
    """Judge one start from the step's own run, its `LineSearched` continuation, and the probe at a stationary point."""
    limits, precision, probe = Limits.of(fit.loss), eps(fit.loss), optimum.details
    noise, nearby = 8 * precision, probe["move nearby"]
    # A short step stops making visible progress while the gradient is still large. That is no fixed point.
    rate = jnp.where(nearby > noise, divide(nearby, probe["gradient nearby"]), jnp.inf)

    def stuck(run: Fit, gain: Array) -> Array:
        resolution = jnp.maximum(100 * noise / rate, 40 * jnp.sqrt(precision / gain))
        return jnp.where((run.status == Status.STALLED) & (run.stationarity > resolution), run.stationarity, 0)

    # Where its direction leads no further, a step either rests or climbs.
    climb = jnp.where(stuck(followed, jnp.ones_like(rate)) > limits.gradient, followed.details["change"], 0)
    arrived = jnp.where(followed.stationarity <= limits.gradient, followed.stationarity, 0)
    at_rest = jnp.where(fit.converged, fit.stationarity * (fit.stationarity <= limits.gradient), stuck(fit, rate))
    led_to = jnp.where(climb > limits.rise, 0, stuck(followed, jnp.ones_like(rate)))

    # The loop ends a run whose objective is no longer finite, and repeats the last finite one.
    broke = (fit.status == Status.DEGENERATE) & (final(fit) == fit.history[jnp.maximum(fit.n_iter - 1, 0)])
    rise = jnp.maximum(jnp.where(fit.n_iter > 0, largest_rise(fit), jnp.maximum(probe["change nearby"], 0)), climb)
    rise = jnp.where(broke | (fit.status == Status.INVALID_INPUT) | jnp.isnan(rise), jnp.inf, rise)

    tried = (optimum.stationarity <= limits.gradient / 30) & jnp.isfinite(probe["move"]) & jnp.isfinite(nearby)
    return {
        "rise": rise,
        "gradient": jnp.maximum(at_rest, jnp.maximum(led_to, arrived)),
        "departure": jnp.where(tried, jnp.abs(probe["change"]), 0),
        "move": jnp.where(tried, jnp.maximum(probe["move"] - noise, 0) / jnp.maximum(nearby, noise), 0),
        "misstated": fit.details["misstated"],
        "n_rested": followed.stationarity <= limits.gradient,
        "n_probed": tried & (nearby > 20 * noise),
    }


@Program
def _over_starts(_: None, *runs: Fit) -> dict[str, Array]:
    figures = jax.vmap(_judged)(*runs)
    return {name: x.sum() if x.dtype == bool else x.max() for name, x in figures.items()}


def check_step(
    step: Any,
    X: TableLike,
    rank: int,
    *,
    fitter: Fitter = dedicom,
    init: Init = "random",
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
        Steps per start. A run that is still moving by then is continued along the step's direction, as far as is
        best each time, for as many steps again.

    Returns
    -------
    StepCheck
        Print it, or read `passed`, `inconclusive`, `monotone` and `stationary`.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> def forgot_a_transpose(X, A):
    ...     R = A.T @ X @ A
    ...     return X @ A @ R + X.T @ A @ R
    >>> bool(jd.check_step(forgot_a_transpose, [[3.0, 2, 0], [0, 2, 1], [1, 0, 1]], 2).stationary)
    False
    """
    rank = whole_number(rank, "rank", 1)
    method = step if isinstance(step, (str, Method)) or not callable(step) else Update(step)
    random = isinstance(init, str) and init == "random"
    if n_starts is None:
        n_starts = _RANDOM_STARTS if random else 1
    n_starts = whole_number(n_starts, "n_starts", 1, jnp.inf if random else 1)
    key = options.pop("key", None)
    key = jax.random.key(key or 0) if key is None or isinstance(key, int) else key

    audited, line_searched = Audited.of(method), LineSearched.of(method)

    iterating = options | {"method": audited, "init": init, "n_starts": 1, "max_iter": max_iter}

    def following(start: Fit, tol: float) -> Keywords:
        return gradient_options(options, start, tol, line_searched) | {"max_iter": max_iter}

    def examine(key: Array) -> tuple[Fit, Fit, Fit]:
        fit = fitter(X, rank, **iterating | {"key": key})
        near_enough, tol = Limits.of(fit.loss).gradient / 3, default_tol(fit.loss.dtype)
        optimum = fitter(X, rank, **gradient_options(options, fit, tol))
        return fit, fitter(X, rank, **following(fit, near_enough)), fitter(X, rank, **following(optimum, jnp.inf))

    with quiet(), working("Checking the step"):
        keys = jax.random.split(key, n_starts)
        if is_plain_call((X, init, options)):
            # After an edit of the step, plain calls compile only the two searches that run it, and those side by side.
            any_fit = fitter(X, rank, **iterating | {"method": "gradient", "max_iter": 0})
            compile_side_by_side(fitter, X, rank, following(any_fit, 0), iterating)
            fits, *others = jax.device_put(jax.tree.map(lambda *xs: np.stack(xs), *map(examine, keys)))
        else:
            fits, *others = jax.vmap(examine)(keys)
        runs = (bare(run, history=run.history, details=run.details) for run in (fits, *others))
        figures = _over_starts.hasty(None, *runs)
    return StepCheck(replace(fits, details={k: x for k, x in fits.details.items() if k != "misstated"}), **figures)
