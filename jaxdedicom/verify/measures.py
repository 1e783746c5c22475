"""What both checks measure, and how they print it."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from operator import and_, or_
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxdedicom.core.feasibility import violation_limit
from jaxdedicom.core.status import ConvergenceWarning
from jaxdedicom.data.messages import UndeterminedWarning
from jaxdedicom.data.tracing import array_module
from jaxdedicom.data.warn import withheld
from jaxdedicom.fitting.types import Keywords
from jaxdedicom.linalg.small import eps
from jaxdedicom.linalg.types import AnyArray
from jaxdedicom.results.fit import Fit
from jaxdedicom.results.grid import Grid, Report, has_values, in_notebook, members, paragraphs
from jaxdedicom.runtime.executable import unwatched

_SEARCH = ("method", "init", "n_starts", "key", "tol", "max_iter")
GRADIENT_STEPS = 2000


class Limits(NamedTuple):
    """What passes. They follow the dtype and not the fit's `tol`, so a loose `tol` cannot pass a poor fit."""

    gradient: float
    gain: float
    rise: float
    curvature: float
    move: float
    violation: float

    @classmethod
    def of(cls, like: AnyArray) -> "Limits":
        """Return the limits for an array's dtype."""
        if like.dtype.itemsize == 8:
            return cls(1e-5, 1e-8, 256 * eps(like), -1e-5, 1e-4, violation_limit(like))
        return cls(1e-3, 3e-5, 64 * eps(like), -3e-3, 2e-2, violation_limit(like))


@contextmanager
def quiet() -> Iterator[None]:
    """Silence warnings about the fits, which a check reports in its own way."""
    with withheld(ConvergenceWarning, UndeterminedWarning), np.errstate(all="ignore"), unwatched():
        yield


def problem_options(options: Keywords) -> Keywords:
    """Return the options that define the loss, without those that steer the search."""
    return {name: value for name, value in options.items() if name not in _SEARCH}


def gradient_options(options: Keywords, fit: Fit, tol: Any, method: Any = "gradient") -> Keywords:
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


class Check(Report):
    """The report of a check. A subclass has `passed` and `inconclusive`, and says what it found in `_lines`."""

    _name: ClassVar[str]
    _figures_shown: ClassVar[tuple[str, ...]]

    def _lines(self) -> list[tuple[Verdict | None, str]]:
        """Return each finding with its verdict, or with None where it only informs."""
        raise NotImplementedError

    def _outcome(self) -> tuple[str, list[tuple[str, str]]]:
        """Return the overall verdict, and for a single check the mark and text of each finding."""
        check = jax.device_get(self)
        passed, unsure = np.asarray(check.passed), np.asarray(check.inconclusive)
        if passed.ndim:
            doubts = f", {unsure.sum()} inconclusive" if unsure.any() else ""
            return f"{self._name}: {passed.sum()} of {passed.size} passed{doubts}", []
        findings = [(verdict.mark if verdict else "note", text) for verdict, text in check._lines()]
        return f"{self._name}: {'PASSED' if passed else 'inconclusive' if unsure else 'FAILED'}", findings

    def _grid(self) -> Grid:
        check = jax.device_get(self)
        names = ("passed", "inconclusive", *self._figures_shown)
        return members({name: getattr(check, name) for name in names}, np.shape(check.passed))

    def _repr_html_(self) -> str | None:
        if not has_values(self):
            return None
        verdict, findings = self._outcome()
        table = Grid({}, ["result", "finding"], np.array(findings, object)).html() if findings else ""
        return in_notebook(paragraphs([verdict]) + table)

    def __repr__(self) -> str:
        if not has_values(self):
            return f"{self._name} (values not available)"
        verdict, findings = self._outcome()
        return "\n".join([verdict, *(f"  {mark:<4}  {text}" for mark, text in findings)])
