"""What both checks measure, and how they print it."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdedicom.core.status import ConvergenceWarning
from jaxdedicom.fitting.fit import Fit
from jaxdedicom.linalg.small import divide, eps

Fitter = Callable[..., Fit]
_SEARCH = ("method", "init", "n_starts", "key", "tol", "max_iter")
GRADIENT_STEPS = 2000


class Limits(NamedTuple):
    """What passes. They follow the dtype and not the fit's `tol`, so a loose `tol` cannot pass a poor fit."""

    gradient: float
    gain: float
    rise: float

    @classmethod
    def of(cls, like: Array) -> "Limits":
        """Return the limits for an array's dtype."""
        return cls(1e-5, 1e-8, 256 * eps(like)) if like.dtype.itemsize == 8 else cls(1e-3, 3e-5, 64 * eps(like))


@contextmanager
def quiet() -> Iterator[None]:
    """Silence convergence warnings, which a check reports in its own way."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        yield


def problem_options(options: dict[str, Any]) -> dict[str, Any]:
    """Return the options that define the loss, without those that steer the search."""
    return {name: value for name, value in options.items() if name not in _SEARCH}


def gradient_options(options: dict[str, Any], fit: Fit, tol: Any) -> dict[str, Any]:
    """Return the options that continue a fit with the gradient fitter; an infinite `tol` only measures it."""
    search = {"method": "gradient", "init": fit, "n_starts": 1, "tol": tol, "max_iter": GRADIENT_STEPS}
    return problem_options(options) | search


def final(fit: Fit) -> Array:
    """Return the objective at which a fit ended."""
    return fit.history[fit.n_iter]


def share(change: Array, fit: Fit) -> Array:
    """Return a change of the objective as a share of the table's sum of squares."""
    return divide(change, fit.total)


def largest_rise(fit: Fit) -> Array:
    """Return the largest rise of the objective in one iteration, as a share of the table's sum of squares."""
    changes = jnp.diff(fit.history)
    return share(jnp.where(changes > 0, changes, 0).max(initial=0), fit)


def report(name: str, passed: Array, lines: Callable[[], list[tuple[Any, str]]]) -> str:
    """Lay out a report; each line has its verdict, or None where it only informs."""
    try:
        verdicts = np.asarray(passed, bool)
    except TypeError:
        return f"{name} (values not available)"
    if verdicts.ndim:
        return f"{name}: {verdicts.sum()} of {verdicts.size} passed"
    marks = [f"  {'note' if ok is None else 'ok' if ok else 'FAIL':<4}  {text}" for ok, text in lines()]
    return "\n".join([f"{name}: {'PASSED' if verdicts else 'FAILED'}", *marks])
