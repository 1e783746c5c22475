"""What a model tells the shared machinery, and the plain model that the others vary."""

from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxdedicom.core.constraint import FREE, Constraint
from jaxdedicom.core.problem import Problem
from jaxdedicom.data.conversion import MAX_DENSE_CELLS, refuse_dense
from jaxdedicom.linalg.small import eigh, eps, gram, lengths, mm, qr, signs, swap, total, whiten

Factors = tuple[Array, Array, Array]
Metric = Array | tuple[Array, Array]


def runaway(like: Array) -> float:
    """Return the factor by which a sum of squares must outgrow its natural size to count as running off.

    float32 loses sight of the slope sooner, and would take a runaway for a minimum before reaching the larger.
    """
    return 1e4 if like.dtype.itemsize == 8 else 300.0


class Model:
    """A pytree of parameters whose reconstruction is U M V'.

    Subclasses are frozen dataclasses. U and V depend on the loadings, and M is affine in the `linear`
    parameters. For a stack of tables U and V have a slice axis of length one.
    """

    A: Array
    loadings: ClassVar[tuple[str, ...]] = ("A",)
    """The parameters that constraints apply to."""
    linear: ClassVar[tuple[str, ...]] = ("R",)
    """The parameters that a regression gives once the others are known."""
    plain: ClassVar[bool] = False
    """Whether M is the one linear parameter, without restriction or extra penalty."""
    spans: ClassVar[bool] = False
    """Whether only the span of unconstrained loadings matters."""
    sizeless: ClassVar[bool] = True
    """Whether the lengths of the loadings' columns are immaterial."""

    def factors(self) -> Factors:
        """Return U, M and V."""
        raise NotImplementedError

    def reconstruction_factors(self) -> Factors:
        """Return the factors of the reconstruction in the units of the data."""
        return self.factors()

    def reconstruct(self, max_cells: float = MAX_DENSE_CELLS) -> Array:
        """Return the fitted table, missing cells included; refuse one of more than `max_cells` cells."""
        U, M, V = self.reconstruction_factors()
        remedy = "Ask for single cells with fit.predict, or raise max_cells."
        refuse_dense((*M.shape[:-2], U.shape[-2], V.shape[-2]), M.dtype, "reconstruct()", remedy, max_cells)
        return mm(U, M, swap(V))

    def parameters(self) -> dict[str, Array]:
        """Return the arrays by name."""
        own: Any = self
        return {f.name: getattr(self, f.name) for f in fields(own) if not f.metadata.get("static")}

    def replace(self, **parameters: Any) -> Self:
        """Return a copy with some parameters changed."""
        own: Any = self
        return replace(own, **parameters)

    def constraint_on(self, problem: Problem, name: str) -> Constraint:
        """Return the constraint on one parameter."""
        if name in self.loadings:
            return problem.constraints[self.loadings.index(name) % len(problem.constraints)]
        return problem.constraint if problem.constraint.bounded else FREE

    def orthonormal(self, problem: Problem) -> bool:
        """Tell whether `tidy` leaves the loadings orthonormal."""
        return self.spans and all(c.rotatable for c in problem.constraints)

    def scaled(self, unit: Array) -> Self:
        """Return the model whose reconstruction is `unit` times this one's."""
        return self.replace(**{name: unit * getattr(self, name) for name in self.linear})

    def view(self, problem: Problem) -> Problem:
        """Return the problem that U M V' is fitted to."""
        return problem

    def excess(self, problem: Problem) -> Any:
        """Return what the ridge penalises besides the reconstruction; quadratic in the linear parameters."""
        return 0

    def drift(self, problem: Problem) -> Any:
        """Return a number that passes one where the parameters have run off."""
        return 0

    def metric(self, left: Array, right: Array) -> dict[str, Metric]:
        """Approximate each linear parameter's curvature from U'U and V'V: a diagonal or Kronecker factors."""
        return {"R": (left, right)}

    def curvature(self, problem: Problem, rows: Array, columns: Array) -> dict[str, Array]:
        """Return the least-squares curvature of each row of the other parameters, from those of U and V."""
        p = self.A.shape[-1]
        return {"A": (rows + columns)[..., :p, :p]}

    def tidy(self, problem: Problem) -> Self:
        """Undo what a step did to the form of the loadings. The linear parameters then need a regression."""
        if self.orthonormal(problem):
            change = {name: mm(A, whiten(gram(A))) for name, A in self._loadings()}
        else:
            change = {name: A / lengths(A) for name, A in self._loadings() if self.sizeless}
        return self.replace(**change)

    def _loadings(self) -> list[tuple[str, Array]]:
        return [(name, getattr(self, name)) for name in self.loadings]

    def resumed(self, problem: Problem) -> "Model":
        """Return an earlier fit's model in the form that the steps expect."""
        return self.canonical(problem)

    def opened(self, problem: Problem) -> "Model":
        """Return the same model in the parameters that are easiest to optimise."""
        return self

    def refined(self, problem: Problem) -> Self:
        """Take the alternating least-squares step for parameters that are neither loadings nor linear."""
        return self

    def canonical(self, problem: Problem) -> "Model":
        """Return the one documented form among those with this reconstruction."""
        raise NotImplementedError


def standard_axes(A: Array, R: Array, constraint: Constraint) -> tuple[Array, Array]:
    """Return A and R in the documented form: principal axes, or unit columns where a constraint fixes the axes."""
    if constraint.rotatable:
        A, T = qr(A)
        R = mm(T, R, T.T)
        strength = total(mm(R, swap(R)) + gram(R))
        # A skew table's axes come in tied pairs; the order of the objects then decides.
        ramp = jnp.linspace(1, 0, len(A), dtype=A.dtype)[:, None] ** 2
        Q = eigh(strength + eps(A) ** (2 / 3) * jnp.abs(strength).max() * mm(A.T, ramp * A))[1]
        A = mm(A, Q)
        sign = signs(A)
        return A * sign, mm((Q * sign).T, R, Q * sign)
    size = lengths(A) * signs(A)
    A, R = A / size, R * (size.T * size).reshape((1,) * (R.ndim - 2) + R.shape[-2:])
    if constraint.bounded:
        order = jnp.argsort(-total((R * R).sum(-1) + (R * R).sum(-2), 1))
        A, R = A[:, order], R[..., order, :][..., order]
    return A, R


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class DedicomModel(Model):
    """X = A R A'.

    Attributes
    ----------
    A : Array, shape (n, p)
    R : Array, shape (p, p)
    """

    A: Array
    R: Array
    plain: ClassVar[bool] = True
    spans: ClassVar[bool] = True

    def factors(self) -> Factors:
        return self.A, self.R, self.A

    def resumed(self, problem: Problem) -> Model:
        if not problem.constraint.rotatable:
            return DedicomModel.canonical(self, problem)
        A, T = qr(self.A)
        return self.replace(A=A, R=mm(T, self.R, T.T))

    def canonical(self, problem: Problem) -> Self:
        A, R = standard_axes(self.A, self.R, problem.constraint)
        return self.replace(A=A, R=R)
