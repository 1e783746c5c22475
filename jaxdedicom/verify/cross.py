"""Check a fit against the gradient fitter, which shares its loss and none of its update formulas."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdedicom.core.status import Status
from jaxdedicom.fitting.fit import Fit
from jaxdedicom.fitting.options import default_tol
from jaxdedicom.verify.measures import (
    Fitter,
    Limits,
    by_gradient,
    final,
    largest_rise,
    problem_options,
    quiet,
    report,
    share,
)


@jax.tree_util.register_dataclass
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
        return jnp.stack(self._verdicts()).all(0)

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
        return report("cross-check", self.passed, self._lines)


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
    with quiet():
        fit = fitter(X, rank, **options) if fit is None else fit
        tol = default_tol(fit.loss.dtype)
        # An invalid fit has no parameters to start from, and fails by its status.
        start = jax.tree.map(lambda x: jnp.where(fit.status == Status.INVALID_INPUT, jnp.ones_like(x), x), fit)
        measured, polished = (by_gradient(fitter, X, rank, options, start, bound) for bound in (jnp.inf, tol / 10))
        search = {"method": "gradient", "init": "random", "key": options.get("key"), "max_iter": 2000, "tol": tol}
        independent = fitter(X, rank, **problem_options(options), **search, n_starts=min(len(fit.starts.status) + 1, 4))
    return CrossCheck(
        fit=fit,
        independent=independent,
        gradient=measured.stationarity,
        loss_error=share(jnp.abs(measured.loss - fit.loss), measured),
        improvement=share(jnp.maximum(final(measured) - final(polished), 0), measured),
        rise=largest_rise(fit),
        difference=share(final(measured) - final(independent), measured),
    )
