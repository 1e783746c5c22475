"""The distinct optima that independent starts reach, for the fits that have no proof."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxdedicom.core.status import ConvergenceWarning
from jaxdedicom.data.arguments import key_bits, whole_number
from jaxdedicom.data.table import TableLike, as_table
from jaxdedicom.data.tracing import inside_trace
from jaxdedicom.data.warn import warn
from jaxdedicom.fitting.types import Fitter, Key
from jaxdedicom.models.catalog import unwrapped
from jaxdedicom.results.fit import Fit
from jaxdedicom.results.grid import Grid, Report
from jaxdedicom.runtime.progress import working
from jaxdedicom.runtime.threads import on_all_cores
from jaxdedicom.verify.measures import Limits, quiet
from jaxdedicom.verify.recompute import factors_of

_SAME_TERM = {8: 1e-3, 4: 3e-2}
"""The share of its norm by which the term of one optimum may differ between two runs, by the bytes of a float."""
_SHOWN = 20
_AT_ONCE = 32
"""The fits that are held before those of a known optimum are dropped."""


@dataclass(frozen=True, eq=False, repr=False)
class LocalOptima(Report):
    """The result of `local_optima`.

    Attributes
    ----------
    fits : tuple of Fit
        One for each distinct optimum, the best first.
    shares : array
        The share of all the starts that reached each.
    unseen : float
        The estimated chance that one more start reaches an optimum that is not among them.
    n_starts, n_unconverged : int
        A start that did not converge has reached no optimum, so the shares then sum to less than one.
    best_unconverged : Fit or None
        One of those starts, if it fits better than every optimum.
    """

    fits: tuple[Fit, ...]
    shares: np.ndarray
    unseen: float
    n_starts: int
    n_unconverged: int
    best_unconverged: Fit | None

    def _grid(self) -> Grid:
        columns = {name: [float(getattr(fit, name)) for fit in self.fits] for name in ("explained", "loss")}
        columns |= {"objective": list(map(_objective, self.fits)), "share": list(self.shares)}
        return Grid.of_columns({"optimum": range(len(self.fits))}, {name: np.array(x) for name, x in columns.items()})

    def _remarks(self) -> list[str]:
        found = "1 optimum" if len(self.fits) == 1 else f"{len(self.fits)} distinct optima"
        lines = [
            f"{self.n_starts} independent starts reached {found}.",
            f"Another start has an estimated chance of {self.unseen:.1%} to reach a new one.",
        ]
        if self.n_unconverged:
            lines.append(f"{self.n_unconverged} of the starts did not converge.")
        if self.best_unconverged is not None:
            share = float(self.best_unconverged.explained)
            lines.append(f"One of those fits better than any optimum, and explains {share:.4%}.")
        return lines

    def __repr__(self) -> str:
        shown = zip(self.fits[:_SHOWN], self.shares, strict=False)
        cells = [[f"{fit.explained:.4%}", f"{fit.loss:.6g}", f"{_objective(fit):.6g}", f"{x:.1%}"] for fit, x in shown]
        lines = self._remarks()
        if cells:
            lines.append(Grid({"optimum": range(len(cells))}, self._grid().columns, np.array(cells, object)).text())
        if hidden := len(self.fits) - len(cells):
            lines.append(f"  ... and {hidden:,} worse ones")
        return "\n".join(lines)


def _objective(fit: Fit) -> float:
    """Return what the one start of a fit reached, or infinity if that is no number."""
    return float(np.nan_to_num(np.asarray(fit.starts.objective)[0], nan=np.inf, posinf=np.inf))


class _Optimum:
    """The best fit at one optimum so far, and how many starts have reached it."""

    def __init__(self, fit: Fit) -> None:
        self.fit, self.count, self.objective, self.factors = fit, 1, _objective(fit), factors_of(np, fit.model)

    def _overlap(self, other: "_Optimum") -> float:
        (U, M, V), (P, N, Q) = self.factors, other.factors
        return float(((U.mT @ P @ N) * (M @ V.mT @ Q)).sum())

    def is_the_same(self, other: "_Optimum") -> bool:
        """Tell whether two runs ended at one objective with one term. Tied optima differ in the second alone."""
        loss = np.asarray(self.fit.loss)
        slack = Limits.of(loss).gain * max(self.objective, 0) + Limits.of(loss).rise * float(self.fit.total)
        if abs(self.objective - other.objective) > slack:
            return False
        squares = self._overlap(self) + other._overlap(other)
        return squares - 2 * self._overlap(other) <= _SAME_TERM[loss.itemsize] ** 2 * squares / 2


def _add(optima: list[_Optimum], new: _Optimum) -> None:
    """Count a run for the optimum that it reached, of which the best run is kept."""
    for i, known in enumerate(optima):
        if known.is_the_same(new):
            optima[i] = min(known, new, key=lambda optimum: optimum.objective)
            optima[i].count = known.count + 1
            return
    optima.append(new)


def _report(optima: list[_Optimum], n_starts: int, unconverged: Fit | None) -> LocalOptima:
    optima = sorted(optima, key=lambda optimum: optimum.objective)
    counts = np.array([optimum.count for optimum in optima], int)
    if optima and unconverged is not None:
        margin = Limits.of(unconverged.loss).gain * float(unconverged.total)
        unconverged = unconverged if _objective(unconverged) < optima[0].objective - margin else None
    if unconverged is not None:
        finding = "a start that did not converge fits better than every optimum" if optima else "no start converged"
        warn(f"local_optima: {finding}. {unconverged.message}", ConvergenceWarning)
    # Good (1953): the chance of a new kind is the share of the draws whose kind came up only once.
    unseen = float((counts == 1).sum() / n_starts) if optima else np.nan
    fits = tuple(optimum.fit for optimum in optima)
    return LocalOptima(fits, counts / n_starts, unseen, n_starts, n_starts - int(counts.sum()), unconverged)


def local_optima(
    fitter: Fitter, X: TableLike, rank: int, n_starts: int = 200, *, key: Key = None, **options: Any
) -> LocalOptima:
    """Fit from many independent random starts, and return the distinct optima that they reach.

    Parameters
    ----------
    fitter : callable
        Such as `dedicom` or `gipscal`.
    X, rank, **options
        Passed to the fitter, which gets one random start at a time. There is no `init`.
    n_starts : int
    key : jax.random.key or int, optional
        For the starts. The result is repeatable without one.

    Returns
    -------
    LocalOptima
        Printable, with `fits`, `shares`, `unseen` and `to_frame()`.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> optima = jd.local_optima(jd.dedicom, [[3.0, 0], [0, -2]], 1, n_starts=40)
    >>> [round(float(fit.loss)) for fit in optima.fits]
    [4, 9]
    """
    if inside_trace():
        raise ValueError("local_optima cannot run under jit or vmap, since it returns a varying number of fits.")
    fitter, options = unwrapped(fitter, options)
    if not (isinstance(init := options.pop("init", "random"), str) and init == "random"):
        raise ValueError("init has no place in local_optima, whose starts are all random. Leave it out.")
    n_starts, table = whole_number(n_starts, "n_starts", 1), as_table(X)
    keys = np.random.default_rng(np.asarray(key_bits(key))).integers(2**63, size=n_starts).tolist()

    def one_start(key: int) -> Fit:
        with quiet():
            return fitter(table, rank, **options | {"init": "random", "n_starts": 1, "key": key})

    optima: list[_Optimum] = []
    unconverged: list[Fit] = []
    with working("Looking for local optima"):
        # The first start runs alone: it raises any error in the options, and compiles what the others share.
        for part in [keys[:1], *(keys[first : first + _AT_ONCE] for first in range(1, n_starts, _AT_ONCE))]:
            for fit in on_all_cores(one_start, part):
                if jax.device_get(fit.converged):
                    _add(optima, _Optimum(fit))
                else:
                    unconverged = [min([*unconverged, fit], key=_objective)]
    return _report(optima, n_starts, unconverged[0] if unconverged else None)
