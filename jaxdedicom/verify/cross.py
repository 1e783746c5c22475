"""Check a fit against the gradient fitter, which shares its loss and none of its update formulas."""

from dataclasses import dataclass, replace
from functools import reduce
from operator import and_
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdedicom.core.status import Status
from jaxdedicom.data.tracing import traced
from jaxdedicom.fitting.compiling import Program
from jaxdedicom.fitting.fit import Fit, bare
from jaxdedicom.fitting.options import default_tol
from jaxdedicom.fitting.waiting import working
from jaxdedicom.linalg.pytree import pytree
from jaxdedicom.models.catalog import compile_side_by_side
from jaxdedicom.verify.measures import (
    GRADIENT_STEPS,
    Fitter,
    Limits,
    final,
    gradient_options,
    largest_rise,
    problem_options,
    quiet,
    report,
    share,
)


@pytree
@dataclass(frozen=True, eq=False, repr=False)
class CrossCheck:
    """The result of `cross_check`, a pytree. Changes of the loss are shares of the table's sum of squares.

    Attributes
    ----------
    fit, independent : Fit
        The fit that was checked, and the gradient fit from random starts.
    gradient : scalar
        The stationarity of `fit`, by automatic differentiation.
    loss_error : scalar
        How far the reported loss is from the loss of the reported parameters.
    improvement : scalar
        What a gradient fit gains when it starts at `fit`.
    rise : scalar
        The largest rise in `fit.history`.
    difference : scalar
        The objective of `fit` less that of `independent`.
    """

    fit: Fit
    independent: Fit
    gradient: Array
    loss_error: Array
    improvement: Array
    rise: Array
    difference: Array

    def _verdicts(self) -> tuple[Array, ...]:
        limits = Limits.of(self.gradient)
        return (
            self.fit.converged,
            self.gradient <= limits.gradient,
            self.loss_error <= limits.gain,
            self.improvement <= limits.gain,
            (self.rise <= limits.rise) | (self.fit.method == "gradient"),
        )

    @property
    def passed(self) -> Array:
        """Whether the fit is a correctly reported local optimum, and no least-squares step raised the loss."""
        return reduce(and_, self._verdicts())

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
        return f"{theirs}: better than this fit, which is no optimum"

    def _lines(self) -> list[tuple[Any, str]]:
        fit, limits = self.fit, Limits.of(self.gradient)
        rose = self.rise > limits.rise
        history = f"the loss rose by up to {self.rise:.1e}" if rose else "the loss never rose"
        texts = [
            f"{fit.method} explains {fit.explained:.4%}: {Status(int(fit.status)).name} after {fit.n_iter} iterations",
            f"autodiff gradient at the solution {self.gradient:.1e} (limit {limits.gradient:.0e})",
            f"the recomputed loss differs by {self.loss_error:.1e} (limit {limits.gain:.0e})",
            f"a gradient fit started there gains {self.improvement:.1e} (limit {limits.gain:.0e})",
            history + (f"; method {fit.method!r} is not monotone" if rose and not fit.monotone else ""),
        ]
        return [*zip(self._verdicts(), texts, strict=True), (None, self._comparison())]

    def __repr__(self) -> str:
        own = self if traced(self) else jax.device_get(self)
        return report("cross-check", own.passed, own._lines)


@Program
def _measures(_: None, fit: Fit, measured: Fit, polished: Fit, independent: Fit) -> dict[str, Array]:
    return {
        "gradient": measured.stationarity,
        "loss_error": share(jnp.abs(measured.loss - fit.loss), measured),
        "improvement": share(jnp.maximum(final(measured) - final(polished), 0), measured),
        "rise": largest_rise(fit),
        "difference": share(final(measured) - final(independent), measured),
    }


def _as_start(fit: Fit) -> Fit:
    """Give an invalid fit, which fails by its status, some parameters to start from."""
    xp: Any = jnp if traced(fit) else np
    invalid = xp.asarray(fit.status) == Status.INVALID_INPUT
    return replace(fit, model=jax.tree.map(lambda x: xp.where(invalid, 1, x), fit.model))


def cross_check(fitter: Fitter, X: Any, rank: int, *, fit: Fit | None = None, **options: Any) -> CrossCheck:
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
    anew = problem_options(options) | {"method": "gradient", "init": "random", "key": options.get("key")}
    anew |= {"max_iter": GRADIENT_STEPS}
    with quiet(), working("Cross-checking"):
        fit = fitter(X, rank, **options) if fit is None else fit
        tol, start = default_tol(fit.loss.dtype), _as_start(fit)
        anew |= {"n_starts": min(len(fit.starts.status) + 1, 4), "tol": tol}
        compile_side_by_side(fitter, X, rank, anew, gradient_options(options, start, tol))
        measured, polished = (
            fitter(X, rank, **gradient_options(options, start, bound)) for bound in (np.inf, tol / 10)
        )
        independent = fitter(X, rank, **anew)
        records = (bare(own, history=own.history) for own in (fit, measured, polished, independent))
        return CrossCheck(fit, independent, **_measures.hasty(None, *records))
