"""Bootstrap intervals for a fit's parameters."""

import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxdedicom.analysis.recovery import align, aligned, landmarks
from jaxdedicom.core.description import Part
from jaxdedicom.core.status import ConvergenceWarning, Status
from jaxdedicom.data.arguments import choice, key_bits, whole_number
from jaxdedicom.fitting.chunks import map_in_chunks
from jaxdedicom.fitting.fit import Fit, constraints_on
from jaxdedicom.fitting.options import default_tol
from jaxdedicom.fitting.summary import axis_names, by_slice, printable
from jaxdedicom.inference.refit import Refit, fitted_cells, read_call, tables_per_chunk
from jaxdedicom.linalg.batching import one_by_one
from jaxdedicom.linalg.operators import on_diagonal
from jaxdedicom.linalg.small import eps, gram, lengths, mm, swap, whiten

_MAX_ITER = 200
_LEAST_FREEDOM = 0.1
"""The floor on one minus the leverage."""
_JACOBIAN = 2**22
"""The most cells x parameters for which each cell gets its own leverage."""
_ROWS = 40
_MANY_FAILED = 0.05


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """What `bootstrap` found. The dictionaries have an array for "A", "R" and each other parameter of the model.

    Attributes
    ----------
    fit : Fit
        The fit of the table itself.
    estimate, lower, upper, standard_error : dict of ndarray
    replicates : dict of ndarray
        The aligned parameters of the replicates that converged, along the first axis.
    status : ndarray, shape (n_replicates,)
        The `Status` of every replicate.
    level : float
    resample : str
    """

    fit: Fit
    estimate: dict[str, np.ndarray]
    lower: dict[str, np.ndarray]
    upper: dict[str, np.ndarray]
    standard_error: dict[str, np.ndarray]
    replicates: dict[str, np.ndarray]
    status: np.ndarray
    level: float
    resample: str

    @property
    def n_unconverged(self) -> int:
        """How many replicates did not converge and were left out."""
        return int((self.status != Status.CONVERGED).sum())

    def __repr__(self) -> str:
        fit, (n, p) = self.fit, self.fit.A.shape
        lines = [
            f"{fit.fitter}: {n:,} objects, rank {p}, {100 * self.level:g}% intervals from resampled {self.resample}",
            _tally(self.status),
        ]
        if not fit.converged:
            lines.append(f"The table's own fit: {fit.message}")
        for name in (name for name in self.estimate if name in fit.model.parameter_names()):
            x = self.estimate[name]
            bounds = np.stack([x, self.lower[name], self.upper[name]], -1)
            names = list(map(partial(axis_names, fit), fit.model.axes[name], x.shape))[-2:] or [[""]]
            lay_out = partial(_intervals, rows=names[0], columns=list(names[1]) if x.ndim > 1 else [])
            lines += by_slice(fit, name, bounds, lay_out) if x.ndim == 3 else ["", name, *lay_out(bounds)]
        return "\n".join(lines)


def _tally(status: np.ndarray) -> str:
    failed = Counter(Status(code).name for code in status[status != Status.CONVERGED])
    causes = ", ".join(f"{number:,} {name}" for name, number in failed.most_common())
    text = f"{len(status) - failed.total():,} of {len(status):,} replicates converged"
    return f"{text}; the rest are left out ({causes})" if failed else text


def _intervals(bounds: np.ndarray, rows: Any, columns: list[str]) -> list[str]:
    """Lay out a labelled matrix of estimates with their intervals."""
    largest = np.abs(bounds[np.isfinite(bounds)]).max(initial=0) or 1
    form = f"z.{np.clip(2 - int(np.log10(largest)), 0, 3) + (largest < 1)}f" if 1e-2 < largest < 1e7 else ".2e"
    bounds = bounds.reshape(len(rows), -1, 3)
    shown = bounds[:_ROWS]
    size = max(len(f"{x:{form}}") for x in shown.ravel())
    cells = [["{} [{}, {}]".format(*(f"{x:{form}}".rjust(size) for x in cell)) for cell in row] for row in shown]
    table = [("", [printable(name) for name in columns])] * bool(columns) + [
        (printable(rows[i]), row) for i, row in enumerate(cells)
    ]
    side = max(len(name) for name, _ in table)
    lines = [f"  {name:<{side}}" + "".join(text.rjust(3 * size + 8) for text in row) for name, row in table]
    return lines + [f"  ... and {len(bounds) - _ROWS:,} more"] * (len(bounds) > _ROWS)


def _leverage(model: Any, constraint: Any, W: Array) -> Array:
    """Return the diagonal of the hat matrix of the model, linearised at the fit."""
    theta, unravel = ravel_pytree(model)
    if W.size * theta.size > _JACOBIAN:
        return jnp.full_like(W, theta.size / (W > 0).sum())
    each = constraints_on(model, constraint)

    def cells(step: Array) -> Array:
        moved = unravel(theta + jnp.where(theta == each["A"].lowest, 0, step))
        free = {k: c.project(getattr(moved, k)) for k, c in each.items()}
        fitted = moved.replace(**free).reconstruct()
        return (jnp.sqrt(W) * (fitted + swap(fitted) if model.part is Part.SYMMETRIC else fitted)).ravel()

    J = jax.jacfwd(cells)(jnp.zeros_like(theta))
    J = J / jnp.maximum(jnp.abs(J).max(0, keepdims=True), jnp.finfo(J.dtype).tiny)
    J = J / lengths(J)
    # The small ridge removes the directions that leave the reconstruction alone.
    T = whiten(gram(J) + eps(J) ** 0.5 * jnp.eye(theta.size, dtype=J.dtype))
    return (mm(J, T) ** 2).sum(1).reshape(W.shape)


@partial(jax.jit, static_argnums=3)
def _residuals(fit: tuple, X: Array, W: Array, symmetric: bool) -> tuple[Array, Array]:
    """Return the fitted table, and its residuals enlarged by what fitting took from them."""
    model, constraint, diagonal = fit
    (cells, weights), fitted = fitted_cells(model.part, diagonal, X, W), model.reconstruct(np.inf)
    h = _leverage(model, constraint, weights)
    if symmetric or model.part is Part.SKEW:
        h = jnp.where(on_diagonal(X), h, h + swap(h))
    return fitted, jnp.where(weights > 0, (cells - fitted) / jnp.maximum(1 - h, _LEAST_FREEDOM), 0)


@dataclass(frozen=True)
class _Draws:
    """Normal multipliers, or Poisson counts with the given means, drawn for one chunk of replicates at a time."""

    shape: tuple[int, int]
    seed: np.ndarray
    means: np.ndarray | None

    def __getitem__(self, span: slice) -> np.ndarray:
        rng, shape = np.random.default_rng([*self.seed, span.start]), (span.stop - span.start, self.shape[1])
        if self.means is None:
            return rng.standard_normal(shape, np.float32)
        return rng.poisson(self.means, shape).astype(self.means.dtype)


def _sources(mirrored: np.ndarray) -> np.ndarray:
    """Number the draws of one replicate; a mirrored cell shares that of the cell across the diagonal."""
    index = (np.cumsum(~mirrored, dtype=np.int32) - 1).reshape(mirrored.shape)
    return np.where(mirrored, index.swapaxes(-1, -2), index)


def _replicate(drawn: Array, sources: Array, base: Any, W: Any, refit: Refit, target: dict) -> tuple[Any, Array]:
    fit = refit(drawn[sources] if base is None else base[0] + drawn[sources] * base[1], W)
    # Columns with constraints of their own are told apart by those constraints.
    permute = all(c.interchangeable for c in constraints_on(fit.model, fit.constraint).values())
    return aligned(fit.model, fit.constraint, target, False, permute)[0].estimated(), fit.status


def _replicate_in_turn(*args: Any) -> tuple[Any, Array]:
    """Finish each replicate before the next, so that its table stays in the cache."""
    return one_by_one(_replicate)(*args)


def _bounds(x: np.ndarray, estimate: np.ndarray, level: float, stretch: float, least: float) -> np.ndarray:
    """Return the lower and upper limits and the standard error."""
    if len(x) < 2:
        return np.full((3, *estimate.shape), np.nan, estimate.dtype)
    low, middle, high = np.quantile(x, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0)
    # The replicates stand off from the estimate as the estimate does from the truth, so that bias is in them twice.
    limits = np.maximum(2 * estimate - middle + stretch * (np.stack([low, high]) - middle), least)
    return np.stack([*limits, x.std(0, ddof=1)]).astype(estimate.dtype)


def bootstrap(
    fitter: Callable[..., Fit],
    X: Any,
    rank: int,
    *,
    n_replicates: int = 1000,
    resample: str = "residuals",
    level: float = 0.95,
    target: Any = None,
    key: Any = None,
    progress: bool = False,
    **options: Any,
) -> Bootstrap:
    """Return intervals for the parameters of a fit.

    Each replicate is fitted from the table's own fit and aligned to it, so the intervals are for the fit's
    axes. They are percentile intervals, shifted to remove the estimate's median bias. Replicates that do not
    converge are counted and left out.

    Parameters
    ----------
    fitter : callable
        Any fitter, a `functools.partial` of one, or a function that passes its keywords on to one.
    X : table
        As for the fitter, but not sparse.
    rank : int
    n_replicates : int
    resample : {"residuals", "counts"}
        "residuals" multiplies the residuals of each pair of cells by one normal draw (a wild bootstrap), which
        allows unequal variances and counts the model's misfit as noise. "counts" draws each cell from a Poisson
        distribution around its count, which suits a table of independent events.
    level : float
        The share of intervals that should contain the truth.
    target : Fit, model or array of shape (n, rank), optional
        Align the fit to this first, to get intervals for rotated axes.
    key : jax.random.key or int, optional
        For the replicates and the random starts. The result is repeatable without one.
    progress : bool
        Show a progress bar. Needs the `cli` extra.
    **options
        For the fitter. With `method="auto"`, `max_iter` is 200 by default for the replicates.

    Returns
    -------
    Bootstrap
        Printable. ``report.lower["A"]`` and ``report.upper["A"]`` bound the loadings.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> report = jd.bootstrap(jd.dedicom, [[400, 200], [200, 100]], 1, resample="counts", n_replicates=200)
    >>> round(float(report.estimate["R"][0, 0])), bool(440 < report.lower["R"][0, 0] < 480)
    (500, True)
    """
    fitter, table, cells, W, options = read_call(fitter, X, options, "bootstrap")
    n_replicates = whole_number(n_replicates, "n_replicates", 2)
    counts = choice(resample, "resample", ("residuals", "counts")) == "counts"
    if not isinstance(level, (float, np.floating)) or not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, as in 0.95, but is {level!r}.")
    if counts and ((cells < 0) | (cells != np.round(cells))).any():
        raise ValueError("resample='counts' needs whole, non-negative cells in X. Use resample='residuals'.")
    options = options if key is None else options | {"key": key}
    fit = fitter(table, rank, **options)
    start, fit = fit.model, fit if target is None else align(fit, target)

    seed, below = np.asarray(key_bits(options.get("key"))), np.tri(W.shape[-1], k=-1, dtype=bool)
    both = (W > 0) & (W.swapaxes(-1, -2) > 0) & below
    symmetric = fit.part is Part.SYMMETRIC or bool(both.any() and (cells == cells.swapaxes(-1, -2))[both].all())
    mirrored = both & symmetric if counts else np.broadcast_to(below, W.shape)
    draws = _Draws((n_replicates, int((~mirrored).sum())), seed, cells[~mirrored] if counts else None)
    if counts:
        base, stretch = None, 1.0
        noise = (np.sum(cells, dtype=float) / (np.sum(np.square(cells, dtype=float)) or 1)) ** 0.5
    else:
        base = _residuals((fit.model, fit.constraint, fit.diagonal), cells, W, symmetric)
        noise = max(1 - float(fit.explained), 0) ** 0.5
        # The variance of an object's loadings is estimated from its own few pairs of cells, hence Student's t.
        pairs = ((W > 0) | (W.swapaxes(-1, -2) > 0)).sum() / W.shape[-1]
        from scipy.special import ndtri, stdtrit  # A fifth of a second that no other call should wait for.

        stretch = float(stdtrit(max(pairs, 1), (1 + level) / 2) / ndtri((1 + level) / 2))

    each = {k: x for k, x in options.items() if k not in ("weights", "n_starts", "key") and x is not None}
    # Digits far below the sampling error cost iterations and change no interval.
    each.setdefault("tol", max(1e-5 * float(noise), default_tol(cells.dtype)))
    if fit.method == "auto":
        each.setdefault("max_iter", _MAX_ITER)
    implied = 1 if options.get("diagonal", True) else ~np.eye(W.shape[-1], dtype=bool)
    refit = Refit.of(fitter, table, rank, each | {"init": start})
    found, status = map_in_chunks(
        _replicate_in_turn,
        draws,
        *(_sources(mirrored), base, None if np.all(np.equal(W, implied)) else W, refit, landmarks(fit.model)),
        chunk_size=tables_per_chunk(cells),
        progress=progress,
    )

    kept = status == Status.CONVERGED
    if kept.mean() < 1 - _MANY_FAILED:
        warnings.warn(
            f"bootstrap: {_tally(status)}, so the intervals may be too narrow. Add a ridge, lower the rank or "
            "raise max_iter.",
            ConvergenceWarning,
            stacklevel=2,
        )
    estimate = {name: np.asarray(x) for name, x in fit.model.estimated().items()}
    replicates = {name: found[name][kept] for name in estimate}
    lowest = constraints_on(fit.model, fit.constraint)["A"].lowest
    bounds = {
        name: _bounds(replicates[name], x, level, stretch, 0 if name in fit.model.unsigned else lowest)
        for name, x in estimate.items()
    }
    lower, upper, error = ({name: x[i] for name, x in bounds.items()} for i in range(3))
    return Bootstrap(fit, estimate, lower, upper, error, replicates, status, float(level), resample)
