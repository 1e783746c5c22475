"""Row-by-row alternating least squares (ten Berge & Kiers, 1989; Kiers & Takane, 1993, 1994)."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdedicom.core.constraint import FeasibleSet
from jaxdedicom.core.description import UpdateKind
from jaxdedicom.core.method import State
from jaxdedicom.core.model import Model
from jaxdedicom.core.problem import Problem
from jaxdedicom.core.squares.regression import regressed
from jaxdedicom.data.tracing import traced
from jaxdedicom.linalg import loops
from jaxdedicom.linalg.small import add_axes, divide, inverse, mm, sum_slices, swap
from jaxdedicom.linalg.solve import backtrack, secular
from jaxdedicom.linalg.types import Scalar
from jaxdedicom.methods.harshman import regression
from jaxdedicom.methods.update import Relaxed, filled, finished


class _Row(NamedTuple):
    """The loss in one row u: u'Hu - 2r'u + Σ_k w_k (x_k - u'M_k u)², the last for the diagonal cells."""

    H: Array
    r: Array
    w: Array
    x: Array
    M: Array
    free: Array


def _regression(row: _Row, u: Array, relaxation: Scalar) -> Array:
    """Take the regression step, which is exact without a diagonal cell and is shortened if one spoils it."""
    slopes = ((row.M + swap(row.M)) * u[None, None, :]).sum(-1)
    errors = row.x - (slopes * u[None, :]).sum(-1) / 2
    pull = row.r - (row.H * u[None, :]).sum(-1) + ((row.w * errors)[:, None] * slopes).sum(0)
    H = row.H + mm(slopes.T, row.w[:, None] * slopes)
    d = (inverse(jnp.where(row.free[:, None] & row.free[None, :], H, 0)) * pull[None, :]).sum(-1)
    first = (slopes * d[None, :]).sum(-1)
    second = (row.M * jnp.outer(d, d)[None]).sum((1, 2))
    quartic = (
        -2 * (pull * d).sum(),
        (H * jnp.outer(d, d)).sum() - 2 * (row.w * errors * second).sum(),
        2 * (row.w * first * second).sum(),
        (row.w * second**2).sum(),
    )
    return u + backtrack(quartic, relaxation) * d


def _exact(row: _Row, u: Array) -> Array:
    """Solve a row whose diagonal cell is fitted by a'a plus a constant (ten Berge, 1991)."""
    fixed = jnp.where(row.free, 0, u)
    x = row.x[0] - (row.M[0] * jnp.outer(fixed, fixed)).sum()
    # Fixed entries get a curvature above all others, so the hard case never picks them.
    stiff = (jnp.trace(row.H) + jnp.abs(2 * row.w[0] * x)) * jnp.eye(len(u), dtype=u.dtype)
    S = jnp.where(row.free[:, None] & row.free[None, :], row.H, stiff)
    r = jnp.where(row.free, row.r - (row.H * fixed[None, :]).sum(-1), 0)
    return jnp.where(row.free, secular(S, r, 2 * row.w[0], 2 * row.w[0] * x, 1.0), u)


@dataclass(frozen=True)
class Rowwise(Relaxed):
    """Update one row of A at a time, then the rest of the model: `method="rowwise"`. Monotone.

    Without the diagonal each row is a regression. A fitted diagonal cell makes it a quartic, which GIPSCAL
    solves exactly and other models by a safeguarded regression step.

    Parameters
    ----------
    relaxation : float
        Each row's step is multiplied by this; above 1 over-relaxes. Only for models of the form A R A'.
    """

    monotone: ClassVar[bool] = True
    dense: ClassVar[bool] = True

    def takes(self, constraint: FeasibleSet) -> bool:
        return UpdateKind.ROWS in constraint.kept_by

    def step(self, problem: Problem, state: State) -> State:
        model = state.model
        if len(model.loadings) > 1:
            return self._two_domains(problem, model)
        if model.freedom.inner_products and (traced(self.relaxation) or self.relaxation != 1):
            raise ValueError("relaxation does not apply to GIPSCAL's exact row update. Use method='rowwise'.")
        model = model.replace(A=self._sweep(problem, model))
        return finished(problem, filled(problem, model), model.renormalized(problem))

    def _two_domains(self, problem: Problem, model: Model) -> State:
        # With A on one side only, its rows do not interact and can all be regressed at once.
        for name in model.loadings:
            old = getattr(model, name)
            model = model.replace(**{name: old + self.relaxation * (regression(problem, model, name) - old)})
        return State.at(problem, regressed(problem, model.renormalized(problem)))

    def _sweep(self, problem: Problem, model: Model) -> Array:
        n, p = model.A.shape
        U, M, _ = model.factors()
        U = U.reshape(n, -1)
        M = add_axes(M, 3)
        # A ridge is a second observation of zero in every cell.
        W, WX = add_axes(problem.W + problem.ridge, 3), add_axes(problem.W * problem.X, 3)
        mask = problem.constraint.mask()
        free = jnp.pad(jnp.ones((n, p), bool) if mask is None else mask, ((0, 0), (0, U.shape[1] - p)))

        def update(i: Array, U: Array) -> Array:
            others = (jnp.arange(n) != i)[None, :, None]
            F = jnp.concatenate([mm(U, swap(M)) * others, mm(U, M) * others], axis=1)
            w, wx = (jnp.concatenate([T[:, i, :], T[:, :, i]], axis=1)[..., None] for T in (W, WX))
            H = sum_slices(mm(swap(F), w * F))
            r = (F * wx).sum((0, 1))
            row = _Row(H, r, W[:, i, i], divide(WX[:, i, i], W[:, i, i]), M, free[i])
            exact = model.freedom.inner_products
            return U.at[i].set(_exact(row, U[i]) if exact else _regression(row, U[i], self.relaxation))

        return loops.fori_loop(0, n, update, U)[:, :p]
