"""Check a fit against the gradient fitter, which shares its loss and none of its update formulas."""

from dataclasses import dataclass, replace
from functools import reduce
from operator import or_
from types import ModuleType
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array

from jaxdedicom.core.method import Method
from jaxdedicom.core.status import Status
from jaxdedicom.data.conversion import is_sparse
from jaxdedicom.data.table import Table, TableLike, as_table
from jaxdedicom.data.tracing import array_module, inside_trace
from jaxdedicom.fitting.options import fit_in_order, method_name
from jaxdedicom.fitting.plan import default_tol
from jaxdedicom.fitting.types import Fitter, Keywords
from jaxdedicom.linalg.pytree import pytree
from jaxdedicom.linalg.small import eps
from jaxdedicom.methods.auto import Auto
from jaxdedicom.methods.gradient import Gradient
from jaxdedicom.models.catalog import SPECS, compile_side_by_side, unwrapped
from jaxdedicom.results.fit import Fit
from jaxdedicom.runtime.progress import working
from jaxdedicom.verify.figures import independent_figures
from jaxdedicom.verify.measures import (
    GRADIENT_STEPS,
    Check,
    Limits,
    Verdict,
    all_held,
    final,
    gradient_options,
    largest_rise,
    problem_options,
    quiet,
    share,
    undecided,
)
from jaxdedicom.verify.recompute import Sums, recomputed
from jaxdedicom.verify.record import misreported
from jaxdedicom.verify.second_order import CurvatureProbe
from jaxdedicom.verify.watchers import Audited

_ASIDE = 1e-3
"""From this far off, a gradient fit also leaves a saddle that is flat to the second order."""


@pytree
@dataclass(frozen=True, eq=False, repr=False)
class CrossCheck(Check):
    """The result of `cross_check`, a pytree. Changes of the loss are shares of the table's sum of squares.

    Attributes
    ----------
    fit, independent : Fit
        The fit that was checked, and the gradient fit from random starts.
    gradient : scalar
        The stationarity of `fit`, by automatic differentiation.
    curvature : scalar
        The least second derivative of the objective per squared change of the reconstruction: negative at a saddle,
        and NaN where it could not be found.
    loss_error : scalar
        How far the reported loss is from that of `fit.reconstruct()` on the caller's table.
    misreported : dict of bool
        For each other field of the fit, whether it disagrees with what was recomputed.
    improvement : scalar
        What a gradient fit gains when it starts beside `fit`.
    rise : scalar
        The largest rise in `fit.history`, or in the losses recomputed from the method's iterates.
    difference : scalar
        The objective of `fit` less that of `independent`.
    same_table : bool scalar
        False where a function of the user's fitted other cells or weights than it was given.
    """

    fit: Fit
    independent: Fit
    gradient: Array
    loss_error: Array
    improvement: Array
    rise: Array
    difference: Array
    curvature: Array
    misreported: dict[str, Array]
    same_table: Array
    _name: ClassVar[str] = "cross-check"
    _figures_shown: ClassVar[tuple[str, ...]] = (
        "better_optimum",
        "gradient",
        "curvature",
        "loss_error",
        "improvement",
        "rise",
        "difference",
    )

    def _verdicts(self) -> list[Verdict]:
        limits, stationary = Limits.of(self.gradient), self.gradient <= Limits.of(self.gradient).gradient
        return [
            Verdict.of(self.fit.converged),
            Verdict.of(stationary),
            Verdict.of(self.curvature >= limits.curvature, stationary & (self.curvature == self.curvature)),
            Verdict.of(self.loss_error <= limits.gain, self.same_table),
            Verdict.of(~reduce(or_, self.misreported.values()), self.same_table),
            Verdict.of(self.improvement <= limits.gain),
            Verdict.of((self.rise <= limits.rise) | (self.fit.method == "gradient")),
        ]

    @property
    def passed(self) -> Array:
        """Whether the fit is a correctly reported local optimum, and no least-squares step raised the loss."""
        return all_held(self._verdicts())

    @property
    def inconclusive(self) -> Array:
        """Whether no test failed, but one could not be made. The check has then not passed."""
        return undecided(self._verdicts())

    @property
    def better_optimum(self) -> Array:
        """Whether the independent fit found a better optimum. That calls for more starts, and is no failure."""
        return self.difference > Limits.of(self.gradient).gain

    def _comparison(self) -> str:
        theirs = f"an independent gradient fit explains {float(self.independent.explained):.4%}"
        if abs(self.difference) <= Limits.of(self.gradient).gain:
            return f"{theirs}: the same optimum"
        if not self.better_optimum:
            return f"{theirs}: {'a worse local optimum' if self.independent.converged else 'worse, and unconverged'}"
        if self.passed:
            return f"{theirs}: a better local optimum. This fit is right but not the best; raise n_starts"
        return f"{theirs}: better than this fit"

    def _second_order(self) -> str:
        if not self.gradient <= Limits.of(self.gradient).gradient:
            return "the curvature is not tested away from a stationary point"
        if np.isnan(self.curvature):
            return "the search for the least curvature did not settle"
        saddle = self.curvature < Limits.of(self.gradient).curvature
        return f"least curvature {self.curvature:.2g}" + (": a saddle point. Use other starts" if saddle else "")

    def _figures(self) -> tuple[str, str]:
        if not self.same_table:
            cause = "the loss cannot be recomputed: the function fits other cells or weights than it is given"
            return cause, "pass those to cross_check as X and weights, with the library's own fitter"
        wrong = ", ".join(name for name, flag in self.misreported.items() if flag)
        loss = f"the recomputed loss differs by {self.loss_error:.1e} (limit {Limits.of(self.gradient).gain:.0e})"
        return loss, f"misreported: {wrong}" if wrong else "the other figures agree with it"

    def _lines(self) -> list[tuple[Verdict | None, str]]:
        fit, limits = self.fit, Limits.of(self.gradient)
        rose = self.rise > limits.rise
        history = f"the loss rose by up to {self.rise:.1e}" if rose else "the loss never rose"
        texts = [
            f"{fit.method} explains {fit.explained:.4%}: {Status(int(fit.status)).name} after {fit.n_iter} iterations",
            f"autodiff gradient at the solution {self.gradient:.1e} (limit {limits.gradient:.0e})",
            self._second_order(),
            *self._figures(),
            f"a gradient fit started beside it gains {self.improvement:.1e} (limit {limits.gain:.0e})",
            history + (f"; method {fit.method!r} is not monotone" if rose and not fit.monotone else ""),
        ]
        return [*zip(self._verdicts(), texts, strict=True), (None, self._comparison())]


def _as_start(fit: Fit, aside: float = 0) -> Fit:
    """Return the fit, with its loadings moved aside by a share of their size. An invalid fit gets some parameters."""
    xp, rng = array_module(fit), np.random.default_rng(0)
    model = jax.tree.map(lambda x: xp.where(xp.isfinite(xp.asarray(x)), xp.asarray(x), 1), fit.model)
    for name in model.loadings if aside and model.A.size else ():
        A = getattr(model, name)
        model = model.replace(**{name: A + aside * xp.sqrt((A * A).mean()) * rng.normal(size=A.shape).astype(A.dtype)})
    if fit.baseline is None:
        return replace(fit, model=model)
    effects, beta = jax.tree.map(lambda x: xp.nan_to_num(xp.asarray(x)), (fit.baseline.effects, fit.baseline.beta))
    return replace(fit, model=model, baseline=replace(fit.baseline, effects=effects, beta=beta))


def _replayed(fitter: Fitter, X: TableLike, rank: int, options: Keywords, fit: Fit) -> Fit | None:
    """Fit again with the losses recomputed from the iterates. "auto" and "gradient" do just that themselves."""
    if options.get("method", "auto") in ("auto", "gradient", Auto()) or type(options["method"]) is Gradient:
        return None
    starts = {"n_starts": len(fit.starts.status)} if isinstance(options.get("init", "auto"), str) else {}
    return fitter(X, rank, **options | starts | {"method": Audited.of(options["method"])})


def _sums(fit: Fit, measured: Fit, table: Table, options: Keywords, direct: bool) -> Sums:
    """Recompute a fit's sums. Only its result tells whether a function of the user's left out the diagonal."""
    diagonal = options.get("diagonal", True) if direct else measured.diagonal
    sums = recomputed(fit_in_order(fit, table), table, options.get("weights"), diagonal, measured.ridge)
    return sums if fit.baseline is None else sums._replace(total=array_module(measured).asarray(measured.total))


def _loss_error(xp: ModuleType, fit: Fit, measured: Fit, sums: Sums, sparse: bool) -> Any:
    """Return the error as a share of the table's squares; for a close fit, of a thousand times the loss itself."""
    error, size = xp.maximum(xp.abs(fit.loss - sums.loss), xp.abs(measured.loss - sums.loss)), sums.total
    if not (sparse or fit.baseline):
        size = xp.minimum(size, 1000 * sums.loss + 10 * eps(fit.loss) * size)
    return error / xp.where(size > 0, size, 1)


def _relations_gradient(xp: ModuleType, sums: Sums) -> Any:
    """Return how far R is from its regression on the table itself, which a balanced fit's own loss does not see."""
    size = xp.abs(sums.table_products).max()
    return xp.abs(sums.fitted_products - sums.table_products).max() / xp.where(size > 0, size, 1)


def _figures(table: Table, options: Keywords, sums: Sums, direct: bool, fits: tuple) -> dict[str, Any]:
    """Return the fields of a `CrossCheck` besides its two fits."""
    xp = array_module((fits, sums))
    fit, measured, polished, independent, replay = jax.device_get(fits) if xp is np else fits
    method = options.get("method")
    method = method_name(method) if isinstance(method, Method) else method
    own = {}
    if xp is np and not inside_trace():
        own = independent_figures(fit_in_order(fit, table), table, options, bool(sums.diagonal), float(sums.loss))
    wrong = misreported(xp, fit, measured, sums, own, table, method)
    gain, gradient, rise = Limits.of(fit.loss).gain, measured.stationarity, largest_rise(fit)
    if replay is not None:
        wrong["history"] |= ~(replay.details["misstated"] <= gain)
        rise = xp.maximum(rise, largest_rise(replay))
    if options.get("balance") is not None:
        gradient = xp.maximum(gradient, _relations_gradient(xp, sums))
    figures = {
        "gradient": gradient,
        "curvature": measured.details["curvature"],
        "loss_error": _loss_error(xp, fit, measured, sums, is_sparse(table.values)),
        "improvement": share(xp.maximum(final(measured) - final(polished), 0), measured),
        "rise": rise,
        "difference": share(final(measured) - final(independent), measured),
    }
    # Under a loss the total is not among the sums. Two fits that agree against the caller's table then show another.
    unexplained = (xp.abs(measured.loss - fit.loss) <= gain * sums.total) & (figures["loss_error"] > gain)
    other_table = unexplained if fit.baseline else xp.abs(measured.total - sums.total) > gain * sums.total
    same_table = direct | ~other_table
    figures = {name: xp.asarray(x, measured.loss.dtype) for name, x in figures.items()}
    return jax.device_put(figures | {"misreported": wrong, "same_table": same_table})


def cross_check(fitter: Fitter, X: TableLike, rank: int, *, fit: Fit | None = None, **options: Any) -> CrossCheck:
    """Fit a table, and check the answer by automatic differentiation of the same loss.

    Parameters
    ----------
    fitter : callable
        Such as `dedicom` or `gipscal`.
    X, rank, **options
        Passed to the fitter.
    fit : Fit, optional
        An existing fit of this table with these options, to check in place of a new one.

    Returns
    -------
    CrossCheck
        Print it, or read `passed`. It works under `jit` and `vmap`.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> bool(jd.cross_check(jd.dedicom, [[1.0, 0, 0], [0, 2, 0], [1, 1, -2]], 2).passed)
    True
    """
    (fitter, options), probe = unwrapped(fitter, options), CurvatureProbe()
    anew = problem_options(options) | {"method": probe, "init": "random", "key": options.get("key")}
    table = as_table(X)
    with quiet(), working("Cross-checking"):
        fit = fitter(X, rank, **options) if fit is None else fit
        tol = default_tol(fit.loss.dtype)
        anew |= {"n_starts": min(len(fit.starts.status) + 1, 4), "tol": tol, "max_iter": GRADIENT_STEPS}
        at, beside = (
            gradient_options(options, _as_start(fit, aside), bound, probe)
            for aside, bound in ((0, np.inf), (_ASIDE, tol / 10))
        )
        compile_side_by_side(fitter, table, rank, anew, at)
        measured, polished, independent = (fitter(X, rank, **each) for each in (at, beside, anew))
        direct = any(fitter is ours for ours in SPECS)
        fits = fit, measured, polished, independent, _replayed(fitter, X, rank, options, fit)
        figures = _figures(table, options, _sums(fit, measured, table, options, direct), direct, fits)
    details = {name: x for name, x in independent.details.items() if name != "curvature"}
    return CrossCheck(fit, replace(independent, method="gradient", details=details), **figures)
