"""Takane's algorithm and its monotone versions (Kiers, ten Berge, Takane & de Leeuw, 1990)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdedicom.core.constraint import FeasibleSet
from jaxdedicom.core.description import UpdateKind
from jaxdedicom.core.method import Method, State
from jaxdedicom.core.model import Model
from jaxdedicom.core.problem import Problem
from jaxdedicom.data.arguments import choice
from jaxdedicom.data.tracing import traced
from jaxdedicom.linalg import loops
from jaxdedicom.linalg.small import add_axes, eps, gram, hashed_uniform, mm, qr, root, sum_slices, swap
from jaxdedicom.linalg.spectral import extreme_eigenvalues, spectral_norm
from jaxdedicom.linalg.triples import Triples
from jaxdedicom.linalg.types import Flag, Scalar
from jaxdedicom.methods.update import as_setting, filled, finished

_MARGIN = 0.05
DAMPED_STEPS = "damped_steps"
"""The detail in which a fit by `Modified` keeps how many of its steps were damped."""


class _Damping(NamedTuple):
    """What the damped methods remember between steps."""

    of_table: Array | None  # The table's part of α, unless it changes at each step.
    steps: Array  # The steps in which Takane's own would not do.


def _target(work: Problem, model: Model, A: Array) -> tuple[Array, Array]:
    """Return R = A'XA, or the nearest R that the model allows, and G = XAR' + X'AR."""
    U = add_axes(A, len(work.table.shape))
    if isinstance(work.table, Triples):
        R = model.constraint_on(work, "R").project(work.table.core(U, U))
        return R, work.constraint.project(jnp.add(*work.table.pooled(A, R, A)))
    XA, XtA = work.table.products(U, U)
    R = model.constraint_on(work, "R").project(mm(A.T, XA))
    return R, work.constraint.project(sum_slices(mm(XA, swap(R)) + mm(XtA, R)))


def _basis(work: Problem, G: Array) -> Array:
    Q = qr(G)[0]
    # Where G has no full rank, QR completes it from outside any subspace.
    return Q if work.constraint.basis() is None else qr(work.constraint.project(Q))[0]


@dataclass(frozen=True)
class Takane(Method):
    """Replace A by an orthonormal basis of XAR' + X'AR: `method="takane"`. Fast, but the loss can rise."""

    def takes(self, constraint: FeasibleSet) -> bool:
        return UpdateKind.BASIS in constraint.kept_by

    def step(self, problem: Problem, state: State) -> State:
        work = filled(problem, state.model)
        A, cache = self._advanced(work, state)
        return finished(problem, work, state.model.replace(A=A), cache)

    def _advanced(self, work: Problem, state: State) -> tuple[Array, _Damping | None]:
        """Return the next loadings and cache."""
        return _basis(work, _target(work, state.model, state.model.A)[1]), state.cache


@dataclass(frozen=True)
class Damped(Takane):
    """Replace A by an orthonormal basis of XAR' + X'AR + 2αA: `method="damped"`. Monotone.

    Parameters
    ----------
    alpha : {"singular", "singular_table", "eigen", "eigen_table"} or float
        The paper's four choices: the largest singular value of X ⊗ R or of X ⊗ X, or the largest eigenvalue of
        the symmetric part of -X ⊗ R or of -X ⊗ X (zero if that is negative). "eigen" damps least and costs most.
        A number is α itself, in the squared units of the cells. It may be traced, and promises no monotonicity.
    """

    alpha: str | Scalar = "singular"

    def __post_init__(self) -> None:
        if self._rule:
            choice(self.alpha, "alpha", ("singular", "singular_table", "eigen", "eigen_table"))
            return
        alpha = as_setting(self.alpha)
        if alpha is None or not (traced(alpha) or self.accepts({"alpha": alpha})):
            raise ValueError(
                f"alpha must name one of the paper's choices or be a number from 0 up, not {self.alpha!r}."
            )
        vars(self)["alpha"] = alpha

    @property
    def _rule(self) -> str | None:
        return self.alpha if isinstance(self.alpha, str) else None

    @property
    def monotone(self) -> bool:  # type: ignore[override]
        return self._rule is not None

    @property
    def dense(self) -> bool:  # type: ignore[override]
        return self._rule == "eigen_table"

    def split(self) -> tuple[Method, dict[str, Scalar]]:
        if isinstance(self.alpha, str):
            return self, {}
        return self.with_numbers({"alpha": 0.0}), {"alpha": self.alpha}

    def with_numbers(self, numbers: Mapping[str, Any], unit: Scalar = 1) -> Method:
        return super().with_numbers({name: alpha / unit / unit for name, alpha in numbers.items()})

    def accepts(self, numbers: Mapping[str, Any]) -> Flag:
        return not numbers or (numbers["alpha"] >= 0) & (numbers["alpha"] < math.inf)

    def init(self, problem: Problem, start: Model | Array) -> State:
        # Holes are filled anew at each step, so only a complete table's part of α can be kept.
        of_table = self._of_table(problem) if problem.complete else None
        return super().init(problem, start)._replace(cache=_Damping(of_table, jnp.zeros_like(problem.total, jnp.int32)))

    def _of_table(self, work: Problem) -> Any:
        if self._rule in ("eigen", None):
            return None
        if self._rule == "eigen_table":
            return self._eigenvalue(work, work.X)
        return spectral_norm(work.table, work.total.dtype)

    @staticmethod
    def _eigenvalue(work: Problem, R: Array) -> Array:
        def kronecker(E: Array) -> Array:
            XE, XtE = work.table.products(E, E)
            return -(mm(XE, R.T) + mm(XtE, R)) / 2

        start = hashed_uniform((work.table.shape[-1], len(R)), R.dtype)
        _, highest = extreme_eigenvalues(kronecker, start)
        return jnp.maximum(highest, 0)

    def _damped(self, work: Problem, state: State, R: Array, G: Array) -> Array:
        kept = state.cache and state.cache.of_table
        table_part = self._of_table(work) if kept is None else kept
        if self._rule is None:
            alpha = jnp.asarray(self.alpha, R.dtype)
        elif self.alpha == "eigen":
            alpha = self._eigenvalue(work, R)
        elif self.alpha == "singular":
            alpha = table_part * root(jnp.linalg.eigvalsh(gram(R))[-1])
        else:
            alpha = table_part if self.alpha == "eigen_table" else table_part**2
        # The last term keeps the columns of A that G and α both leave undetermined.
        return _basis(work, G + (2 * alpha + eps(R) * (R * R).sum()) * state.model.A)

    def _advanced(self, work: Problem, state: State) -> tuple[Array, _Damping | None]:
        return self._damped(work, state, *_target(work, state.model, state.model.A)), state.cache


@dataclass(frozen=True)
class Modified(Damped):
    """Take Takane's step where it helps and the damped one elsewhere: `method="modified"`. Monotone.

    ``fit.details["damped_steps"]`` counts the damped steps of the best start.

    Parameters
    ----------
    alpha : str or float
        As for `Damped`.
    accept : {"sufficient", "any"}
        The gain for which Takane's step is kept: a twentieth of what the slope promises, or any gain, as in the
        paper. With "any" the iterates can creep along a near-cycle for ever.
    """

    accept: str = "sufficient"

    def __post_init__(self) -> None:
        super().__post_init__()
        choice(self.accept, "accept", ("sufficient", "any"))

    def report(self, problem: Problem, state: State) -> dict[str, Array]:
        return {DAMPED_STEPS: state.cache.steps} if isinstance(state.cache, _Damping) else {}

    def _advanced(self, work: Problem, state: State) -> tuple[Array, _Damping | None]:
        A = state.model.A
        R, G = _target(work, state.model, A)
        B = _basis(work, G)
        R_next, G_next = _target(work, state.model, B)
        turn = mm(B.T, A)
        move = mm(B - mm(A, turn.T), turn)
        slope = ((G - mm(A, mm(A.T, G))) * move).sum()
        gain = (R_next**2).sum() - (R**2).sum()
        # Within rounding, the slopes at both ends give the gain more precisely than its own difference.
        by_slopes = 2 * (slope + (mm(G_next - mm(B, mm(B.T, G_next)), turn) * move).sum())
        gain = jnp.where(jnp.abs(gain) < 16 * eps(R) * (R**2).sum(), by_slopes, gain)
        needed = _MARGIN * jnp.abs(slope) if self.accept == "sufficient" else 0
        helps = gain > needed
        cache = state.cache and state.cache._replace(steps=state.cache.steps + ~helps)
        return loops.cond(helps, lambda: B, lambda: self._damped(work, state, R, G)), cache
