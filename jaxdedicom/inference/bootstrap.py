"""Bootstrap intervals for a fit's parameters."""

from typing import Any

import numpy as np

from jaxdedicom.analysis.recovery import Loadings, align
from jaxdedicom.core.description import OBJECTS
from jaxdedicom.core.model import Model
from jaxdedicom.core.status import ConvergenceWarning, Status
from jaxdedicom.core.tolerance import default_tol
from jaxdedicom.data.arguments import choice, key_bits, whole_number
from jaxdedicom.data.messages import UndeterminedWarning
from jaxdedicom.data.table import Table, TableLike
from jaxdedicom.data.warn import warn
from jaxdedicom.fitting.types import Fitter, Key, Keywords
from jaxdedicom.inference.asymmetry import may_be_zero
from jaxdedicom.inference.dispersion import warn_of_unequal_slices
from jaxdedicom.inference.estimates import aligner, checked_level, coefficients_of, estimates
from jaxdedicom.inference.refit import Refits, read_call
from jaxdedicom.inference.reports import Bootstrap, converged_share, jump_notice
from jaxdedicom.inference.resampling import resampler
from jaxdedicom.inference.strengths import warn_of_weak_reference
from jaxdedicom.results.fit import Fit, bare, constraints_on
from jaxdedicom.results.remedies import for_failed_refits
from jaxdedicom.runtime.progress import working

_MAX_ITER = 200
_MANY_FAILED = 0.05
_FAR = 1e30
"""What stands for infinity, between which and a number no quantile can be interpolated."""


def _noise(fit: Fit, X: np.ndarray, counts: bool) -> float:
    """Return the noise as a share of the table's norm."""
    if counts:
        return (np.sum(X, dtype=float) / (np.sum(np.square(X, dtype=float)) or 1)) ** 0.5
    return max(1 - float(fit.explained), 0) ** 0.5


def _stretches(model: Model, residuals: np.ndarray | None, level: float) -> dict[str, Any]:
    """Return the factor by which each parameter's intervals are widened, given the weighted residuals.

    A variance that rests on a few large residuals is itself uncertain. The factor is Student's t over the normal
    quantile, with the degrees of freedom of Satterthwaite (1946): for an object, from its own row and column.
    """
    if residuals is None or not model.A.size:
        return {}
    from scipy.special import ndtri, stdtrit  # A fifth of a second that no other call should wait for.

    def stretch(terms: np.ndarray) -> np.ndarray:
        squares = (terms**2).sum(-1)
        # Normal errors would allow three times this, but the largest errors of skewed counts are seldom in the table.
        freedom = terms.sum(-1) ** 2 / np.where(squares > 0, squares, 1)
        return stdtrit(np.maximum(freedom, 2), (1 + level) / 2) / ndtri((1 + level) / 2)

    n, (sender, receiver) = len(model.A), (_pull(getattr(model, model.loadings[side])) for side in (0, -1))
    squares = (residuals.reshape(-1, n, n).astype(float) / (np.abs(residuals).max() or 1)) ** 2
    sent, received = np.hstack(squares * receiver), np.hstack(squares.mT * sender)
    each, whole = stretch(np.hstack([sent, received])), stretch((sent * sender[:, None]).ravel())
    stretches = {}
    for name, axes in model.axes.items():
        by_object = axes[:1] == (OBJECTS,)
        stretches[name] = np.expand_dims(each, tuple(range(1, len(axes)))) if by_object else whole
    return stretches


def _pull(A: Any) -> np.ndarray:
    """Return each object's leverage, by which its cells weigh on the other objects' loadings."""
    return (np.linalg.qr(np.asarray(A, float)).Q ** 2).sum(1)


def _replicate_options(found: Fit, options: Keywords, noise: float) -> Keywords:
    each = {k: x for k, x in options.items() if k not in ("weights", "n_starts", "key") and x is not None}
    # Digits far below the sampling error cost iterations and change no interval.
    each.setdefault("tol", max(1e-5 * float(noise) * (found.baseline is None), default_tol(found.loss.dtype)))
    if found.method == "auto":
        each.setdefault("max_iter", _MAX_ITER)
    return each | {
        "init": found.model if found.baseline is None else bare(found, model=found.model, baseline=found.baseline)
    }


def _quantiles(x: np.ndarray, wanted: np.ndarray, shares: list[float]) -> np.ndarray:
    """Return quantiles over the replicates, and NaN where one is infinite or many replicates have no value.

    An infinite level of a factor is the far tail of its replicates. The few that leave a level open are passed over.
    """
    if np.isfinite(x).all():
        return np.where(wanted, np.quantile(x, shares, axis=0), np.nan)
    wanted = wanted & (np.isnan(x).mean(0) < _MANY_FAILED)
    quantiles = np.nanquantile(np.where(wanted, x.clip(-_FAR, _FAR), 0), shares, axis=0)
    largest = np.where(np.isfinite(x), np.abs(x), 0).max(0)
    return np.where(wanted & (np.abs(quantiles).max(0) <= largest), quantiles, np.nan)


def _bounds(x: np.ndarray, estimate: np.ndarray, level: float, stretch: Any, least: float) -> np.ndarray:
    """Return the lower and upper limits."""
    if len(x) < 2:
        return np.full((2, *estimate.shape), np.nan, estimate.dtype)
    low, middle, high = _quantiles(x, np.isfinite(estimate), [(1 - level) / 2, 0.5, (1 + level) / 2])
    # The replicates stand off from the estimate as the estimate does from the truth, so that bias is in them twice.
    # A long tail may be the estimate's own error or that of the way back from it, so it counts on both sides.
    center, reach = 2 * estimate - middle, stretch * np.maximum(high - middle, middle - low)
    return np.maximum([center - reach, center + reach], least).astype(estimate.dtype)


def _standard_error(replicates: np.ndarray, estimate: np.ndarray) -> np.ndarray:
    if len(replicates) < 2:
        return np.full_like(estimate, np.nan)
    finite = np.isfinite(replicates)
    usable = np.isfinite(estimate) & (finite.mean(0) > 1 - _MANY_FAILED)
    return np.where(usable, np.where(finite, replicates, 0).std(0, ddof=1, where=finite | ~usable), np.nan)


def _jumped(model: Model, estimate: dict[str, np.ndarray], replicates: dict[str, np.ndarray]) -> int:
    """Count the replicates in which some direction of the loadings is nearer to right angles than to the fit's."""
    if not model.A.size:
        return 0
    far = np.zeros(len(replicates["A"]), bool)
    for name in model.loadings:
        A, others = estimate[name].astype(float), replicates[name].astype(float)
        # With the inverse of each side's A'A, the cross products give the squared cosines of the principal angles.
        cross = np.linalg.qr(A).Q.T @ others
        squares = np.linalg.eigvalsh(cross @ np.linalg.pinv(others.mT @ others, hermitian=True) @ cross.mT)
        lengths = np.linalg.norm(A, axis=0) * np.linalg.norm(others, axis=1)
        far |= (squares[:, 0] < 0.5) | ((A * others).sum(1) < 0.5**0.5 * lengths).any(1)
    return int(far.sum())


def bootstrap(
    fitter: Fitter,
    X: TableLike,
    rank: int,
    *,
    n_replicates: int = 1000,
    resample: str = "residuals",
    level: float = 0.95,
    target: Loadings | None = None,
    key: Key = None,
    progress: bool = False,
    **options: Any,
) -> Bootstrap:
    """Return intervals for the parameters of a fit.

    Each replicate is fitted from the table's own fit and aligned to it, so the intervals are for the fit's
    axes. They are shifted to remove the estimate's median bias, and reach as far as the longer tail of the
    replicates on both sides. An interval for δ reaches zero unless tables without that bimension rarely give one
    as strong. Replicates that do not converge, or that jump to another optimum, are counted.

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
        allows unequal variances and counts the model's misfit as noise; under a likelihood it draws from the fitted
        means, with the estimated dispersion. "counts" draws each cell from a Poisson
        distribution around its count, which suits a table of independent events.
    level : float
        The share of intervals that should contain the truth.
    target : Fit, model or array of shape (n, rank), optional
        Align the fit to this first, to get intervals for rotated axes.
    key : jax.random.key or int, optional
        For the replicates and the random starts. The result is repeatable without one.
    progress : bool
        Show a progress bar.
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
    level = checked_level(level)
    if counts and ((cells < 0) | (cells != np.round(cells))).any():
        raise ValueError("resample='counts' needs whole, non-negative cells in X. Use resample='residuals'.")
    options = options if key is None else options | {"key": key}
    with working("Bootstrapping"):
        unaligned = fitter(table, rank, **options)
        if not estimates(unaligned):
            raise ValueError("A fit of rank 0 without covariates has nothing to give intervals for. Raise the rank.")
        fit = unaligned if target is None else align(unaligned, target)
        noise = _noise(fit, cells, counts)
        implied = 1 if options.get("diagonal", True) else ~np.eye(W.shape[-1], dtype=bool)
        weights, like = None if np.all(np.equal(W, implied)) else W, Table(cells, table.labels, table.slices)
        refits = Refits(fitter, like, weights, rank, _replicate_options(unaligned, options, noise), n_replicates)
        align_all = aligner(unaligned, fit.model)
        tables = resampler(fit, cells, W, counts, np.asarray(key_bits(options.get("key"))))
        found, status = refits.run(
            lambda span: (tables.draw(span), weights),
            lambda _, fits, __: (align_all(fits.model) | coefficients_of(fits, fit), fits.status),
            progress,
        )
        zero: Any = (
            may_be_zero(fit, cells, W, tables, refits, weights, level) if fit.model.freedom.paired and rank > 1 else []
        )

    if tables.pools_dispersion:
        warn_of_unequal_slices("bootstrap", unaligned, table, W)
    kept = status == Status.CONVERGED
    if kept.mean() < 1 - _MANY_FAILED:
        doubt = f"bootstrap: {converged_share(status)}. The intervals are in doubt."
        warn(doubt + for_failed_refits(unaligned, status, cells), ConvergenceWarning)
    estimate = estimates(fit)
    replicates = {name: found[name][kept] for name in estimate}
    constraint = constraints_on(fit.model, fit.constraint)["A"]
    lowest = dict.fromkeys(estimate, constraint.on_others().lowest) | {"A": constraint.lowest}
    lowest |= dict.fromkeys((*fit.model.unsigned, "size"), 0)
    # Replicates that ran off are the tail of the distribution. Without them it would look narrow.
    counted = kept | ((status == Status.DEGENERATE) & (kept.sum() > 1))
    always_finite = [status, *(x for name, x in found.items() if name in fit.model.axes)]
    counted &= np.all([np.isfinite(x).reshape(len(x), -1).all(1) for x in always_finite], 0)
    stretch = _stretches(fit.model, None if tables.residuals is None else W * tables.residuals, level)
    bounds = {
        name: _bounds(found[name][counted], x, level, stretch.get(name, 1.0), lowest[name])
        for name, x in estimate.items()
    }
    lower, upper = ({name: x[i] for name, x in bounds.items()} for i in range(2))
    error = {name: _standard_error(replicates[name], x) for name, x in estimate.items()}
    for k in np.flatnonzero(zero):
        forwards, backwards = (2 * k, 2 * k + 1), (2 * k + 1, 2 * k)
        lower["delta"][k] = 0
        lower["R"][forwards] = min(lower["R"][forwards], 0)
        upper["R"][backwards] = max(upper["R"][backwards], 0)
    warn_of_weak_reference("bootstrap", fit, error)
    jumped = _jumped(fit.model, estimate, replicates)
    if jumped > _MANY_FAILED * kept.sum():
        warn(f"bootstrap: {jump_notice(jumped)}", UndeterminedWarning)
    parametric = tables.residuals is None and not counts
    return Bootstrap(fit, estimate, lower, upper, error, replicates, status, level, resample, jumped, parametric)
