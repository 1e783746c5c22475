"""Choosing the rank, and the ridge, by cross-validation over held-out cells."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxdedicom.core.loss import Loss
from jaxdedicom.core.status import Status
from jaxdedicom.data.arguments import key_bits, number, whole_number
from jaxdedicom.data.factor import Factor
from jaxdedicom.data.frames import crossed
from jaxdedicom.data.messages import Argument, Message, about, listing
from jaxdedicom.data.table import Table, TableLike
from jaxdedicom.fitting.padded import on_padded_cells
from jaxdedicom.fitting.types import Fitter, Key, Keywords
from jaxdedicom.inference.refit import Refits, fitted_cells, read_call
from jaxdedicom.losses.names import checked_loss
from jaxdedicom.models.catalog import planned
from jaxdedicom.results.fit import Fit
from jaxdedicom.results.grid import Grid, Report
from jaxdedicom.results.remedies import explained_status, for_failed_refits
from jaxdedicom.runtime.compiling import Program
from jaxdedicom.runtime.progress import working

_TEXT_WIDTHS = {"rank": 5, "explained": 11, "held-out error": 16, "standard error": 16}
_STARTS = 8
_FEW_CELLS = 2**16
"""Up to this size a fitter's own choice of starts is more than a fold needs."""


@dataclass(frozen=True, eq=False, repr=False)
class RankSelection(Report):
    """What `select_rank` found. Each array has one entry per rank, and is for the chosen `ridge`.

    Attributes
    ----------
    rank : int
        The rank with the least held-out error; between exact fits, the lowest.
    ranks : ndarray
        In rising order.
    explained : ndarray
        The share explained by the fit of all observed cells.
    error, standard_error : ndarray
        Σ w (x - x̂)² / Σ w x², with each cell predicted by the fold that held it out; its standard error over folds.
        Under a loss or with effects, the held-out deviance over `Fit.total`.
    status : ndarray
        The `Status` of the fit of all observed cells.
    n_degenerate, n_unconverged : ndarray
        The folds whose fit was degenerate, and those that did not converge for any reason, that one included.
    n_folds : int
    advice : str
        What to do about folds, or a fit of all cells, that did not converge; empty where nothing is wrong.
    ridge : float
        The one that was given; of several, that with the least held-out error at any rank.
    by_ridge : dict from float to RankSelection
        Where several were tried, the report of each alone, in rising order. Otherwise empty.
    """

    rank: int
    ranks: np.ndarray
    explained: np.ndarray
    error: np.ndarray
    standard_error: np.ndarray
    status: np.ndarray
    n_degenerate: np.ndarray
    n_unconverged: np.ndarray
    n_folds: int
    advice: str = ""
    ridge: float = 0.0
    by_ridge: dict[float, "RankSelection"] = field(default_factory=dict)

    @property
    def simplest_rank(self) -> int:
        """The lowest rank whose held-out error is within one standard error of the best rank's."""
        best = self.ranks.tolist().index(self.rank)
        return int(self.ranks[np.argmax(self.error <= self.error[best] + self.standard_error[best])])

    def _grid(self) -> Grid:
        names = ("explained", "error", "standard_error", "n_unconverged", "n_degenerate")
        reports = list(self.by_ridge.values()) or [self]
        figures = {name: np.concatenate([getattr(report, name) for report in reports]) for name in names}
        status = {"status": [Status(int(code)).name for report in reports for code in report.status]}
        ridges = {"ridge": list(self.by_ridge)} if self.by_ridge else {}
        return Grid.of_columns(crossed(ridges | {"rank": self.ranks.tolist()}), figures | status)

    def _remarks(self) -> list[str]:
        simplest = "No lower rank" if self.simplest_rank == self.rank else f"Rank {self.simplest_rank}"
        lowest = "" if self.simplest_rank == self.rank else "the lowest "
        ridge = f" with ridge {self.ridge:g}" if self.by_ridge else ""
        lines = [
            f"Rank {self.rank}{ridge} is recommended by {self.n_folds}-fold cross-validation.",
            f"{simplest} is {lowest}within one standard error of it.",
        ]
        at = self.ranks.tolist().index(self.rank)
        if self.rank == 0 and len(self.ranks) > 1:
            lines.append("No rank predicts the held-out cells better than rank 0, which has no dimensions.")
        elif self.error[at] >= 1 and self.ranks[0] > 0:
            lines.append("No rank predicts the held-out cells better than a model without any dimension would.")
        elif 0 < at == len(self.ranks) - 1:
            lines.append("This is the highest rank tried, so a higher one may predict better.")
        if self.by_ridge and self.rank and self.ridge == max(self.by_ridge):
            lines.append("This is the largest ridge tried, so a larger one may predict better.")
        return [*lines, self.advice] if self.advice else lines

    def _errors_by_ridge(self) -> str:
        """Return the held-out errors, with a row for each rank and a column for each ridge."""
        errors = np.array([[f"{x:.2%}" for x in report.error] for report in self.by_ridge.values()], object).T
        grid = Grid({"rank": [f"rank {rank}" for rank in self.ranks]}, [f"ridge {x:g}" for x in self.by_ridge], errors)
        return f"held-out error\n{grid.text()}"

    def __repr__(self) -> str:
        best, simplest, *notes = self._remarks()
        shares = [[f"{x:.2%}" for x in column] for column in (self.explained, self.error, self.standard_error)]
        cells = np.array([self.ranks.tolist(), *shares], object).T
        marks = ["*" if rank == self.rank else "" for rank in self.ranks]
        table = Grid({"best": marks}, list(_TEXT_WIDTHS), cells).text(list(_TEXT_WIDTHS.values()), indent=0)
        folds = ["unconverged folds", *map(_folds_text, self.n_unconverged, self.n_degenerate)]
        lines = [f"{line}  {text}" for line, text in zip(table.splitlines(), folds, strict=True)]
        tables = ["\n".join(lines), self._errors_by_ridge()] if self.by_ridge else ["\n".join(lines)]
        return "\n\n".join([f"{best}\n{simplest}", *tables, *notes])


def _folds_text(unconverged: int, degenerate: int) -> str:
    return f"{unconverged} ({degenerate} degenerate)" if degenerate else str(unconverged)


def _folds(observed: np.ndarray, n_folds: int, rng: np.random.Generator) -> np.ndarray:
    """Give each observed pair of cells (i, j) and (j, i) a fold, spreading each object's pairs over the folds."""
    n = observed.shape[-1]
    stack = observed.reshape(-1, n, n)
    k, i, j = np.nonzero(np.triu(stack | stack.swapaxes(1, 2)))
    if len(k) < n_folds:
        raise ValueError(f"X has {len(k)} observed pairs of cells, too few for {n_folds} folds. Lower n_folds.")
    # As in a round-robin tournament, no object appears twice in a round of one slice.
    seats = rng.permuted(np.tile(np.arange(n), (len(stack), 1)), axis=1)
    rounds = rng.permutation(n)[(seats[k, i] + seats[k, j]) % n]
    place = np.argsort(np.argsort(rounds + rng.random(len(k))))
    folds = np.full(stack.shape, -1, np.int32)
    folds[k, i, j] = folds[k, j, i] = place * n_folds // len(k)
    return folds.reshape(observed.shape)


def _with_lone_levels_kept(folds: np.ndarray, covariates: object) -> np.ndarray:
    """Hold out no cell that its fold could not predict, because a factor has that cell's level in no other fold."""
    given = covariates if isinstance(covariates, Mapping) else {}
    for name, factor in ((name, Z) for name, Z in given.items() if isinstance(Z, Factor)):
        held = folds >= 0
        codes = np.nan_to_num(np.broadcast_to(factor.codes.values, folds.shape)[held]).astype(int)
        levels_by_fold = np.unique(np.stack([codes, folds[held]]), axis=1)[0]
        folds = folds.copy()
        folds[held] = np.where(np.bincount(levels_by_fold)[codes] > 1, folds[held], -1)
        if (folds < 0).all():
            raise ValueError(
                f"Each level of covariate {name!r} is held out whole, with its pair of cells, so no fold can predict "
                "any cell. Compare the ranks by aic or bic."
            )
    return folds


def _as_ranks(cells: np.ndarray, W: np.ndarray) -> np.ndarray:
    """Return each rating's position among those observed, so that no score depends on their spacing."""
    return np.searchsorted(np.unique(cells[W > 0]), cells).astype(cells.dtype) * (W > 0)


def _without(span: slice, X: np.ndarray, W: np.ndarray, folds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the table and its weights without each of some folds."""
    held = np.equal.outer(np.arange(span.start, span.stop), folds)
    return np.where(held, 0, X), np.where(held, 0, W)


def _deviances(loss: Loss, cells: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Return each cell's deviance. A mean stays half an event in a whole row away from a bound, where it has no η."""
    (low, high), smallest = loss.bounds, np.abs(cells[cells != 0]).min(initial=1)
    gap = 0.5 * smallest / cells.shape[-1]
    return np.asarray(
        on_padded_cells(_deviances_at, loss, cells, np.clip(means, low + gap, high - gap).astype(cells.dtype))
    )


@Program
def _deviances_at(_: None, loss: Loss, cells: Array, means: Array) -> Array:
    return loss.deviance(cells, loss.link(means))


def _scores(
    span: slice, fits: Fit, fitted: Iterable[np.ndarray], X: np.ndarray, W: np.ndarray, folds: np.ndarray
) -> dict[str, Any]:
    """Return what some folds miss of their held-out cells. Sums come as pairs: off the diagonal, and on it."""
    cells, weights = fitted_cells(fits.part, X, W)
    unit, diagonal = max(np.abs(cells).max(), np.finfo(X.dtype).tiny), np.eye(X.shape[-1], dtype=bool)

    def parted(terms: np.ndarray) -> list[float]:
        return [
            np.where(diagonal, 0, weights * terms).sum(dtype=float),
            np.where(diagonal, weights * terms, 0).sum(dtype=float),
        ]

    def missed(member: int, predicted: np.ndarray) -> list[float]:
        held = folds == span.start + member
        # A fit that runs off in a hole pays for it, but cannot make the error infinite.
        limit = 3 * np.abs(np.where(held, 0, cells)).max()
        predicted = np.clip(np.nan_to_num(predicted), -limit, limit)
        if fits.baseline is None:
            return parted((np.where(held, cells - predicted, 0) / unit) ** 2)
        loss = jax.tree.map(lambda x: x[member], fits.baseline.loss)
        return parted(np.where(held, _deviances(loss, cells, predicted), 0))

    held = np.array([missed(member, table) for member, table in enumerate(fitted)])
    whole = parted((cells / unit) ** 2) if fits.baseline is None else np.stack([fits.total, 0 * fits.total], 1)
    sums = {"held": held, "total": np.broadcast_to(whole, held.shape)}
    return sums | {"explained": fits.explained, "status": fits.status, "diagonal": fits.diagonal}


def _shares(runs: dict[str, np.ndarray]) -> np.ndarray:
    """Return each fold's error, shaped (ranks, folds), in units whose mean is the held-out share."""
    # The fit of all cells says whether the diagonal counts, which minres and a user's wrapper decide unasked.
    total, counted = runs["total"][0, -1], np.array([1, runs["diagonal"][0, -1]])
    held = runs["held"][:, :-1] @ counted
    return held * held.shape[1] / (total @ counted or 1)


def _advice(fits: dict[int, Fit], status: np.ndarray, best: int, cells: np.ndarray) -> Message:
    """Say what went wrong at the best rank and in the folds, given a fit of each rank and every fold's status."""
    parts, of_best = [], Status(status[list(fits).index(best), -1])
    if of_best != Status.CONVERGED:
        parts += [f"On all cells at rank {best}: ", explained_status(of_best, fits[best]), " "]
    if ran_off := [rank for rank, folds in zip(fits, status[:, :-1], strict=True) if Status.DEGENERATE in folds]:
        ranks = "ranks" if len(ran_off) > 1 else "rank"
        cause = f"Folds ran off at {ranks} {listing(ran_off, 12)}, which inflates the error there."
        # The ranks below are in the report already.
        parts += [cause, for_failed_refits(fits[ran_off[0]], status[:, :-1], cells, may_lower_rank=False), " "]
    return Message(*parts[:-1])


def _ridges(options: Keywords) -> list[Keywords]:
    """Return the option for each ridge to try, in rising order; where none is given, the fitter keeps its own."""
    if "ridge" not in options:
        return [{}]
    given = options["ridge"]
    listed = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
    if not listed:
        raise ValueError(about("ridge", "must be a number or a list such as [1e-3, 1e-2], but is an empty list."))
    return [{"ridge": ridge} for ridge in sorted({float(number(x, "ridge", float)) for x in listed})]


def _first_of_the_least(errors: np.ndarray, dtype: np.dtype) -> int:
    """Return the position of the least error. A margin keeps rounding from deciding between exact fits."""
    return int((errors <= errors.min() + 100 * np.finfo(dtype).eps).argmax())


def _selection(
    found: list[dict[str, np.ndarray]], samples: dict[int, Fit], cells: np.ndarray, ridge: float | None = None
) -> RankSelection:
    """Return the report for one ridge, from the scores and some fits of each rank."""
    runs, tried = {name: np.stack([run[name] for run in found]) for name in found[0]}, list(samples)
    shares, status = _shares(runs), runs["status"]
    error, n_folds = shares.mean(1), shares.shape[1]
    best = tried[_first_of_the_least(error, cells.dtype)]
    return RankSelection(
        rank=best,
        ranks=np.array(tried),
        explained=runs["explained"][:, -1],
        error=error,
        standard_error=shares.std(1, ddof=1) / np.sqrt(n_folds),
        status=status[:, -1],
        n_degenerate=(status[:, :-1] == Status.DEGENERATE).sum(1),
        n_unconverged=(status[:, :-1] != Status.CONVERGED).sum(1),
        n_folds=n_folds,
        advice=_advice(samples, status, best, cells),
        ridge=float(np.asarray(samples[best].ridge).flat[0]) if ridge is None else ridge,
    )


def select_rank(
    fitter: Fitter,
    X: TableLike,
    ranks: Iterable[int],
    *,
    n_folds: int = 10,
    key: Key = None,
    progress: bool = False,
    **options: Any,
) -> RankSelection:
    """Recommend a rank by how well each one predicts cells that the fit has not seen.

    Cells (i, j) and (j, i) are held out together, and each fold's starts see its training cells only.

    Parameters
    ----------
    fitter : callable
        Any fitter, a `functools.partial` of one, or a function that passes its keywords on to one.
    X : table
        As for the fitter, but not sparse.
    ranks : iterable of int
    n_folds : int
    key : jax.random.key or int, optional
        For the folds and the random starts. The result is repeatable without one.
    progress : bool
        Show a progress bar for each rank.
    **options
        For the fitter. `n_starts` is 8 by default, and fewer for a large table. `ridge` may be a list, from which the
        best is chosen together with the rank, on the same folds and without further compiling.

    Returns
    -------
    RankSelection
        Print it, or draw it with `plot.rank_selection`.

    Examples
    --------
    >>> import numpy as np, jaxdedicom as jd
    >>> a = np.arange(1.0, 7)
    >>> report = jd.select_rank(jd.dedicom, np.outer(a, a), [1], n_starts=1)
    >>> print(report.rank, f"{report.error[0]:.3f}")
    1 0.000
    """
    fitter, table, cells, W, options = read_call(fitter, X, options, "Choosing a rank")
    listed = list(ranks) if np.iterable(ranks) else []
    if not listed:
        raise ValueError(f"ranks must list the ranks to try, as in range(1, 6), but is {ranks!r}.")
    lowest = 0 if {"loss", "effects", "covariates"} & options.keys() else 1
    tried = sorted(
        {
            whole_number(rank, Message("Each of ", Argument("ranks")), lowest, W.shape[-1], ", the number of objects")
            for rank in listed
        }
    )
    n_folds = whole_number(n_folds, "n_folds", 2)
    init = options.get("init", "auto")
    if not isinstance(init, str):
        raise ValueError(
            about("init", "must name a start, such as 'auto': an array or a Fit may have seen the held-out cells.")
        )
    seed = np.asarray(key_bits(options.get("key") if key is None else key))
    folds = _with_lone_levels_kept(_folds(W > 0, n_folds, np.random.default_rng(seed)), options.get("covariates"))
    if checked_loss(options.get("loss", "squares")).has_cuts:
        cells = _as_ranks(cells, W)
    each = {name: value for name, value in options.items() if name != "weights"} | {"key": seed[:2]}
    if init in ("auto", "random") and each.get("n_starts") is None and W.size <= _FEW_CELLS:
        each["n_starts"] = _STARTS

    ridges, like, occasion = _ridges(options), Table(cells, table.labels, table.slices), object()
    without = partial(_without, X=cells, W=W, folds=folds)

    def with_ridge(ridge: Keywords) -> RankSelection:
        found, samples = [], {}

        def scores(span: slice, fits: Fit, fitted: Iterable[np.ndarray]) -> dict[str, Any]:
            samples[fits.A.shape[-1]] = fits
            return _scores(span, fits, fitted, cells, W, folds)

        # No cell is in the last fold, which makes it the fit of all cells. All ranks are compiled side by side.
        refits = {rank: Refits(fitter, like, W, rank, each | ridge, n_folds + 1, True, occasion) for rank in tried}
        which = f", ridge {ridge['ridge']:g}" if len(ridges) > 1 else ""
        for rank, of_rank in refits.items():
            found.append(of_rank.run(without, scores, progress and f"rank {rank}{which}"))
            if found[-1]["status"][-1] == Status.INVALID_INPUT:
                fitter(table, rank, **options | ridge)  # In a call of its own, the fitter names the cause.
                raise ValueError(Status.INVALID_INPUT.message)
        return _selection(found, samples, cells, **ridge)

    with working("Choosing the rank"):
        planned(fitter, table, tried[0], options | ridges[0])  # Bad options are named before the folds blur the cause.
        reports = [with_ridge(ridge) for ridge in ridges]
    if len(reports) == 1:
        return reports[0]
    best = reports[_first_of_the_least(np.array([report.error.min() for report in reports]), cells.dtype)]
    return replace(best, by_ridge={report.ridge: report for report in reports})
