"""Check a fit against the gradient fitter, which shares its loss and none of its update formulas."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import or_
from types import ModuleType
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxdedicom.core.method import Method
from jaxdedicom.core.model import Model
from jaxdedicom.core.status import Status
from jaxdedicom.core.tolerance import default_tol
from jaxdedicom.data.arguments import key_bits
from jaxdedicom.data.conversion import is_sparse
from jaxdedicom.data.table import Table, TableLike, as_table
from jaxdedicom.data.tracing import array_module, inside_trace
from jaxdedicom.fitting.options import fit_in_order, method_name
from jaxdedicom.fitting.types import Fitter, Keywords
from jaxdedicom.linalg.pytree import pytree
from jaxdedicom.linalg.small import eps
from jaxdedicom.methods.auto import Auto
from jaxdedicom.methods.gradient import Gradient
from jaxdedicom.models.catalog import compile_side_by_side, spec_of, unwrapped
from jaxdedicom.results.fit import Fit
from jaxdedicom.runtime.progress import working
from jaxdedicom.verify.feasibility import violation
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
from jaxdedicom.verify.outside import Solution, as_fit, lacks_baseline, require_solution
from jaxdedicom.verify.proof.certificate import Certificate, certify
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
    fit, independent, rival : Fit
        The fit that was checked, the gradient fit from random starts, and the default search from other starts.
    proof : Certificate
        What `certify` says of the fit. It has no part in `passed`.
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
    violation : scalar
        How far the parameters are from obeying the constraint, as a share of their size.
    difference, shortfall : scalar
        The objective of `fit` less that of `independent`, and less that of `rival`.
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
    violation: Array
    shortfall: Array
    rival: Fit
    proof: Certificate
    origin: str | None = field(default=None, metadata={"static": True})  # What was judged, if it came from elsewhere.
    _name: ClassVar[str] = "cross-check"
    _figures_shown: ClassVar[tuple[str, ...]] = (
        "better_optimum",
        "gradient",
        "curvature",
        "loss_error",
        "improvement",
        "rise",
        "difference",
        "violation",
        "shortfall",
    )

    def _verdicts(self) -> dict[str, Verdict]:
        limits, stationary = Limits.of(self.gradient), self.gradient <= Limits.of(self.gradient).gradient
        verdicts = {
            "status": Verdict.of(self.fit.converged),
            "violation": Verdict.of(self.violation <= limits.violation),
            "gradient": Verdict.of(stationary),
            "curvature": Verdict.of(
                self.curvature >= limits.curvature, stationary & (self.curvature == self.curvature)
            ),
            "loss": Verdict.of(self.loss_error <= limits.gain, self.same_table),
            "record": Verdict.of(~reduce(or_, self.misreported.values()), self.same_table),
            "improvement": Verdict.of(self.improvement <= limits.gain),
            "rise": Verdict.of((self.rise <= limits.rise) | (self.fit.method == "gradient")),
        }
        # A solution from elsewhere has no record of its own to be true or false.
        idle = {"status", "record", "rise"} if self.origin else set()
        if self.fit.constraint is None:
            idle.add("violation")
        return {name: verdict for name, verdict in verdicts.items() if name not in idle}

    @property
    def passed(self) -> Array:
        """Whether the fit is a correctly reported local optimum, and no least-squares step raised the loss."""
        return all_held(self._verdicts().values())

    @property
    def inconclusive(self) -> Array:
        """Whether no test failed, but one could not be made. The check has then not passed."""
        return undecided(list(self._verdicts().values()))

    @property
    def better_optimum(self) -> Array:
        """Whether `independent` or `rival` found a better optimum. That calls for more starts, and is no failure."""
        gain = Limits.of(self.gradient).gain
        return (self.difference > gain) | (self.shortfall > gain)

    def _comparison(self, name: str, other: Fit, difference: Array) -> str:
        theirs, gain = f"{name} explains {float(other.explained):.4%}", Limits.of(self.gradient).gain
        if abs(difference) <= gain:
            return f"{theirs}: {'as good as this fit' if self.better_optimum else 'the same optimum'}"
        if not difference > gain:
            return f"{theirs}: {'a worse local optimum' if other.converged else 'worse, and unconverged'}"
        if self.passed:
            return f"{theirs}: a better local optimum. This fit is right but not the best; raise n_starts"
        return f"{theirs}: better than this fit"

    def _notes(self) -> list[str]:
        notes = [self._comparison("an independent gradient fit", self.independent, self.difference)]
        if self.shortfall > max(float(self.difference), 0) + Limits.of(self.gradient).gain:
            notes.append(self._comparison("a new search from many starts", self.rival, self.shortfall))
        return [self.proof.message, *notes]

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
        loss, record = self._figures()
        ending = f"{Status(int(fit.status)).name} after {fit.n_iter} iterations"
        departure = f"{self.violation:.1e} (limit {limits.violation:.0e})"
        texts = {
            "status": f"{fit.method} explains {fit.explained:.4%}: {ending}",
            "violation": f"the parameters depart from the constraint by {departure}",
            "gradient": f"autodiff gradient at the solution {self.gradient:.1e} (limit {limits.gradient:.0e})",
            "curvature": self._second_order(),
            "loss": loss,
            "record": record,
            "improvement": f"a gradient fit started beside it gains {self.improvement:.1e} (limit {limits.gain:.0e})",
            "rise": history + (f"; method {fit.method!r} is not monotone" if rose and not fit.monotone else ""),
        }
        lines: list[tuple[Verdict | None, str]] = []
        if self.origin:
            lines.append((None, f"{self.origin} explains {fit.explained:.4%}"))
        lines += [(verdict, texts[name]) for name, verdict in self._verdicts().items()]
        return lines + [(None, note) for note in self._notes()]


class _Fits(NamedTuple):
    """The fits that a check compares."""

    checked: Fit
    measured: Fit  # The gradient fitter's view of it, without a step.
    polished: Fit  # A gradient fit from beside it.
    independent: Fit
    rival: Fit
    replay: Fit | None


def _as_start(fit: Fit, aside: float = 0) -> Fit:
    """Return the fit, with its loadings moved aside by a share of their size. An invalid fit gets some parameters."""
    xp, rng = array_module(fit), np.random.default_rng(0)
    model = jax.tree.map(lambda x: xp.where(xp.isfinite(xp.asarray(x)), xp.asarray(x), 1), fit.model)
    for name in model.loadings if aside and model.A.size else ():
        A = getattr(model, name)
        model = model.replace(**{name: A + aside * xp.sqrt((A * A).mean()) * rng.normal(size=A.shape).astype(A.dtype)})
    if fit.baseline is None:
        return replace(fit, model=model)
    baseline = jax.tree.map(lambda x: xp.nan_to_num(xp.asarray(x), nan=1), replace(fit.baseline, known=None))
    return replace(fit, model=model, baseline=baseline)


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


def _figures(table: Table, options: Keywords, sums: Sums, direct: bool, fits: _Fits) -> dict[str, Any]:
    """Return the fields of a `CrossCheck` besides its fits and its proof."""
    xp = array_module((fits, sums))
    fit, measured, polished, independent, rival, replay = jax.device_get(fits) if xp is np else fits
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
        "shortfall": share(final(measured) - final(rival), measured),
    }
    # Under a loss the total is not among the sums. Two fits that agree against the caller's table then show another.
    unexplained = (xp.abs(measured.loss - fit.loss) <= gain * sums.total) & (figures["loss_error"] > gain)
    other_table = unexplained if fit.baseline else xp.abs(measured.total - sums.total) > gain * sums.total
    same_table = direct | ~other_table
    figures = {name: xp.asarray(x, measured.loss.dtype) for name, x in figures.items()}
    return jax.device_put(figures | {"misreported": wrong, "same_table": same_table})


def _from_elsewhere(fit: Solution | None, options: Keywords) -> Solution | None:
    """Return the solution to judge as it stands, if there is one: a start that may take no step is one too."""
    if fit is not None:
        require_solution(fit)
        return None if isinstance(fit, Fit) else fit
    init = options.get("init")
    return init if isinstance(init, (Fit, Model, Mapping)) and options.get("max_iter") == 0 else None


def _without_curvature(fit: Fit) -> Fit:
    details = {name: x for name, x in fit.details.items() if name != "curvature"}
    return replace(fit, method="gradient", details=details)


def _as_it_stands(solution: Fit, measured: Fit) -> Fit:
    """Return a solution from elsewhere with the gradient fitter's figures, and beside effects in its form too."""
    xp = array_module(measured)
    stationary = xp.asarray(measured.stationarity) <= Limits.of(measured.loss).gradient
    status = xp.where(stationary | (xp.asarray(measured.status) != Status.CONVERGED), measured.status, Status.MAX_ITER)
    status = jax.device_put(status.astype(np.int32))
    model = solution.model if solution.baseline is None else measured.model
    return replace(
        _without_curvature(measured), model=model, status=status, starts=measured.starts._replace(status=status[None])
    )


def _with_loss(fit: Fit, sums: Sums) -> Fit:
    """Return a fit with the loss of its own parameters, which the gradient fitter may have had to make feasible."""
    xp = array_module((fit, sums))
    explained = 1 - sums.loss / xp.where(sums.total > 0, sums.total, 1)
    loss, explained = jax.device_put([xp.asarray(x, fit.loss.dtype) for x in (sums.loss, explained)])
    return replace(fit, loss=loss, explained=explained)


def _origin(solution: Solution | None, template: Fit) -> str | None:
    if solution is None:
        return None
    if lacks_baseline(solution, template):
        return "the given term, with effects and coefficients that were fitted to it,"
    return "the given solution"


def cross_check(fitter: Fitter, X: TableLike, rank: int, *, fit: Solution | None = None, **options: Any) -> CrossCheck:
    """Fit a table, and check the answer by automatic differentiation of the same loss.

    Parameters
    ----------
    fitter : callable
        Such as `dedicom` or `gipscal`.
    X, rank, **options
        Passed to the fitter.
    fit : Fit, model or dict, optional
        An existing fit of this table with these options, to check in place of a new one. A solution from elsewhere is
        a model or a dict of its parameters, such as `{"A": A, "R": R}`, in any rotation or scaling. It is judged as it
        stands. Under a loss the dict may have "effects" and "coefficients" too, as a `Fit` gives them.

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
    table, outside, key = as_table(X), _from_elsewhere(fit, options), options.get("key")
    options = options if outside is None else problem_options(options)
    anew = problem_options(options) | {"method": probe, "init": "random", "key": key}
    with quiet(), working("Cross-checking"):
        rival = fitter(X, rank, **problem_options(options) | {"key": key_bits(key) + np.uint32(1)})
        if outside is not None:
            fit = as_fit(outside, rival, fitter, table, options)
        elif not isinstance(fit, Fit):
            fit = fitter(X, rank, **options)
        tol = default_tol(fit.loss.dtype)
        anew |= {"n_starts": min(len(fit.starts.status) + 1, 4), "tol": tol, "max_iter": GRADIENT_STEPS}
        at, beside = (
            gradient_options(options, _as_start(fit, aside), bound, probe)
            for aside, bound in ((0, np.inf), (_ASIDE, tol / 10))
        )
        compile_side_by_side(fitter, table, rank, anew, at)
        measured, polished, independent = (fitter(X, rank, **each) for each in (at, beside, anew))
        given, direct = fit, spec_of(fitter) is not None
        fit = fit if outside is None else _as_it_stands(fit, measured)
        sums = _sums(fit, measured, table, options, direct)
        fit = fit if outside is None else _with_loss(fit, sums)
        fits = _Fits(fit, measured, polished, independent, rival, _replayed(fitter, X, rank, options, fit))
        figures = _figures(table, options, sums, direct, fits)
        figures["violation"] = jax.device_put(violation(fit_in_order(given, table).model, measured.constraint))
        proof = certify(fit, table)
    origin = _origin(outside, rival)
    return CrossCheck(fit, _without_curvature(independent), **figures, rival=rival, proof=proof, origin=origin)
