"""Bootstrap intervals for a fit's parameters."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxdedicom.analysis.recovery import align, aligned, landmarks
from jaxdedicom.core.description import OBJECTS
from jaxdedicom.core.model import Model
from jaxdedicom.core.status import ConvergenceWarning, Status
from jaxdedicom.data.arguments import choice, key_bits, whole_number
from jaxdedicom.data.table import Table
from jaxdedicom.fitting.buckets import object_room, resized, resized_model
from jaxdedicom.fitting.compiling import Program
from jaxdedicom.fitting.fit import Fit, constraints_on
from jaxdedicom.fitting.options import default_tol
from jaxdedicom.fitting.waiting import working
from jaxdedicom.inference.intervals import Bootstrap, converged_share
from jaxdedicom.inference.refit import Refits, read_call
from jaxdedicom.inference.resampling import resampler

_MAX_ITER = 200
_ALIGNED_AT_ONCE = 125
_MANY_FAILED = 0.05


@Program
def _aligned_each(_: None, models: Model, constraint: Any, target: dict[str, Array]) -> dict[str, Array]:
    # Columns with constraints of their own are told apart by those constraints.
    permute = all(own.interchangeable for own in constraints_on(models, constraint).values())
    return lax.map(lambda model: aligned(model, constraint, target, False, permute)[0].estimated(), models)


def _aligner(found: Fit, target: Model) -> Callable[[Model], dict[str, np.ndarray]]:
    """Begin compiling, and return the function that gives the estimates of a batch of models aligned to a target."""
    n, axes = len(target.A), target.axes
    room = {OBJECTS: (object_room(target) if found.constraint is None else None) or n}
    shared = found.constraint, landmarks(resized_model(target, room))

    def batch(models: Model, first: int) -> Model:
        members = np.minimum(np.arange(first, first + _ALIGNED_AT_ONCE), len(models.A) - 1)
        return resized_model(jax.tree.map(lambda x: x[members], models), room)

    def align_all(models: Model) -> dict[str, np.ndarray]:
        count = len(models.A)
        parts = [_aligned_each(None, batch(models, first), *shared) for first in range(0, count, _ALIGNED_AT_ONCE)]
        joined = jax.tree.map(lambda *x: np.concatenate(x)[:count], *parts)
        return {name: resized(x, [{OBJECTS: n}.get(axis) for axis in axes[name]]) for name, x in joined.items()}

    _aligned_each.begin_if_plain(None, batch(jax.tree.map(lambda x: np.asarray(x)[None], target), 0), *shared)
    return align_all


def _spread(fit: Fit, X: np.ndarray, W: np.ndarray, counts: bool, level: float) -> tuple[float, float]:
    """Return the noise as a share of the table's norm, and the factor by which the intervals are widened."""
    if counts:
        return (np.sum(X, dtype=float) / (np.sum(np.square(X, dtype=float)) or 1)) ** 0.5, 1.0
    from scipy.special import ndtri, stdtrit  # A fifth of a second that no other call should wait for.

    # The variance of an object's loadings is estimated from its own few pairs of cells, hence Student's t.
    pairs, tail = ((W > 0) | (W.mT > 0)).sum() / W.shape[-1], (1 + level) / 2
    return max(1 - float(fit.explained), 0) ** 0.5, float(stdtrit(max(pairs, 1), tail) / ndtri(tail))


def _replicate_options(found: Fit, options: dict[str, Any], noise: float) -> dict[str, Any]:
    each = {k: x for k, x in options.items() if k not in ("weights", "n_starts", "key") and x is not None}
    # Digits far below the sampling error cost iterations and change no interval.
    each.setdefault("tol", max(1e-5 * float(noise), default_tol(found.loss.dtype)))
    if found.method == "auto":
        each.setdefault("max_iter", _MAX_ITER)
    return each | {"init": found.model}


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
    with working("Bootstrapping", not progress):
        own = fitter(table, rank, **options)
        fit = own if target is None else align(own, target)
        noise, stretch = _spread(fit, cells, W, counts, level)
        implied = 1 if options.get("diagonal", True) else ~np.eye(W.shape[-1], dtype=bool)
        weights, like = None if np.all(np.equal(W, implied)) else W, Table(cells, table.labels, table.slices)
        refits = Refits(fitter, like, weights, rank, _replicate_options(own, options, noise), n_replicates)
        align_all = _aligner(own, fit.model)
        draw = resampler(fit, cells, W, counts, np.asarray(key_bits(options.get("key"))))
        found, status = refits.run(
            lambda span: (draw(span), weights), lambda _, fits, __: (align_all(fits.model), fits.status), progress
        )

    kept = status == Status.CONVERGED
    if kept.mean() < 1 - _MANY_FAILED:
        warnings.warn(
            f"bootstrap: {converged_share(status)}, so the intervals may be too narrow. Add a ridge, lower the rank or "
            "raise max_iter.",
            ConvergenceWarning,
            stacklevel=2,
        )
    estimate = {name: np.asarray(x) for name, x in jax.device_get(fit.model).estimated().items()}
    replicates = {name: found[name][kept] for name in estimate}
    lowest = constraints_on(fit.model, fit.constraint)["A"].lowest
    bounds = {
        name: _bounds(replicates[name], x, level, stretch, 0 if name in fit.model.unsigned else lowest)
        for name, x in estimate.items()
    }
    lower, upper, error = ({name: x[i] for name, x in bounds.items()} for i in range(3))
    return Bootstrap(fit, estimate, lower, upper, error, replicates, status, float(level), resample)
