"""What both checks measure, and how they print it."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from operator import and_, or_
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxdedicom.core.status import ConvergenceWarning
from jaxdedicom.data.messages import UndeterminedWarning
from jaxdedicom.data.tracing import array_module, traced
from jaxdedicom.fitting.compiling import unwatched
from jaxdedicom.fitting.fit import Fit
from jaxdedicom.linalg.small import eps

Fitter = Callable[..., Fit]
_SEARCH = ("method", "init", "n_starts", "key", "tol", "max_iter")
GRADIENT_STEPS = 2000


class Limits(NamedTuple):
    """What passes. They follow the dtype and not the fit's `tol`, so a loose `tol` cannot pass a poor fit."""

    gradient: float
    gain: float
    rise: float
    curvature: float
    move: float

    @classmethod
    def of(cls, like: Array) -> "Limits":
        """Return the limits for an array's dtype."""
        if like.dtype.itemsize == 8:
            return cls(1e-5, 1e-8, 256 * eps(like), -1e-5, 1e-4)
        return cls(1e-3, 3e-5, 64 * eps(like), -3e-3, 2e-2)


@contextmanager
def quiet() -> Iterator[None]:
    """Silence warnings about the fits, which a check reports in its own way."""
    with warnings.catch_warnings(), np.errstate(all="ignore"), unwatched():
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.simplefilter("ignore", UndeterminedWarning)
        yield


def problem_options(options: dict[str, Any]) -> dict[str, Any]:
    """Return the options that define the loss, without those that steer the search."""
    return {name: value for name, value in options.items() if name not in _SEARCH}


def gradient_options(options: dict[str, Any], fit: Fit, tol: Any, method: Any = "gradient") -> dict[str, Any]:
    """Return the options that continue a fit with the gradient fitter; an infinite `tol` only measures it."""
    search = {"method": method, "init": fit, "n_starts": 1, "tol": tol, "max_iter": GRADIENT_STEPS}
    return problem_options(options) | search


def final(fit: Fit) -> Array:
    """Return the objective at which a fit ended."""
    return fit.history[array_module(fit.n_iter).minimum(fit.n_iter, len(fit.history) - 1)]


def share(change: Array, fit: Fit) -> Array:
    """Return a change of the objective as a share of the table's sum of squares."""
    return change / array_module(fit.total).where(fit.total > 0, fit.total, 1)


def largest_rise(fit: Fit) -> Array:
    """Return the largest rise of the objective in one iteration, as a share of the table's sum of squares."""
    xp = array_module(fit.history)
    changes = xp.diff(fit.history)
    return share(xp.where(changes > 0, changes, 0).max(initial=0), fit)


class Verdict(NamedTuple):
    """One test of a check. It passes only on evidence: what neither held nor failed is inconclusive."""

    held: Any
    failed: Any

    @classmethod
    def of(cls, ok: Any, tested: Any = True) -> "Verdict":
        """Return the verdict of a test that counts only where it could be made."""
        return cls(ok & tested, ~ok & tested)

    @property
    def mark(self) -> str:
        return "ok" if self.held else "FAIL" if self.failed else "?"


def all_held(verdicts: Iterable[Verdict]) -> Array:
    """Tell whether a check passed."""
    return reduce(and_, (verdict.held for verdict in verdicts))


def undecided(verdicts: Sequence[Verdict]) -> Array:
    """Tell whether a check neither passed nor found a fault."""
    return ~(all_held(verdicts) | reduce(or_, (verdict.failed for verdict in verdicts)))


def report(name: str, check: Any, lines: Callable[[Any], list[tuple[Verdict | None, str]]]) -> str:
    """Lay out a report; each line has its verdict, or None where it only informs."""
    if traced(check):
        return f"{name} (values not available)"
    check = jax.device_get(check)
    passed, unsure = np.asarray(check.passed), np.asarray(check.inconclusive)
    if passed.ndim:
        return f"{name}: {passed.sum()} of {passed.size} passed" + f", {unsure.sum()} inconclusive" * bool(unsure.any())
    marks = [f"  {verdict.mark if verdict else 'note':<4}  {text}" for verdict, text in lines(check)]
    return "\n".join([f"{name}: {'PASSED' if passed else 'inconclusive' if unsure else 'FAILED'}", *marks])
