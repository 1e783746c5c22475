"""A multiplicative bias for each sender and receiver (Harshman, 1981), in a table or a stack."""

from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxdedicom.core.constraint import FeasibleSet
from jaxdedicom.core.curvature import Factors
from jaxdedicom.core.description import OBJECTS, PLAIN_AXES, Freedom, ParameterAxes
from jaxdedicom.core.model import Model
from jaxdedicom.core.problem import Problem
from jaxdedicom.linalg.padding import UNPADDED, TrueSizes
from jaxdedicom.linalg.pytree import pytree
from jaxdedicom.linalg.small import divide, eps, root, rowwise
from jaxdedicom.linalg.types import AnyArray

FORMS = ("row", "column", "both")


@dataclass(frozen=True, eq=False)
class Biased(Model):
    """A R A' with biases, on the side of the model or of the data."""

    A: Array
    R: Array
    row_bias: Array
    column_bias: Array
    bias: str = field(default="row", metadata={"static": True})
    axes: ClassVar[ParameterAxes] = PLAIN_AXES | {"row_bias": (OBJECTS,), "column_bias": (OBJECTS,)}
    freedom: ClassVar[Freedom] = Freedom.MIXING
    free_relations: ClassVar[bool] = True

    def _free(self) -> list[str]:
        return [f"{side}_bias" for side in ("row", "column") if self.bias in (side, "both")]

    def _biases(self) -> tuple[Array, Array]:
        """Return the row and column biases, with constant ones on a side that has none."""
        free = self._free()
        r = self.row_bias if "row_bias" in free else jnp.ones_like(self.row_bias)
        c = self.column_bias if "column_bias" in free else jnp.ones_like(self.row_bias)
        return r, c

    def _along(self, name: str, cells: Array) -> Array:
        return cells.sum(1 if name == "row_bias" else 0)

    def estimated(self) -> dict[str, Array]:
        return {"A": self.A, "R": self.R} | {name: getattr(self, name) for name in self._free()}

    def n_redundant(self, n: Any, rank: Any) -> Any:
        return 1 + n if self.bias == "both" else 1  # R takes up a common factor, and A one bias of each pair.

    def check_comparable(self, other: Model) -> None:
        if isinstance(other, Biased) and other.bias != self.bias:
            raise ValueError(
                f"fit has bias {self.bias!r} and target {other.bias!r}, so their A's differ. Use convert_bias."
            )


@pytree
@dataclass(frozen=True, eq=False)
class BiasedModel(Biased):
    """X = diag(row_bias) A R A' diag(column_bias).

    Attributes
    ----------
    A : Array, shape (n, p)
    R : Array, shape (p, p)
    row_bias, column_bias : Array, shape (n,)
        Each has geometric mean one, and is all ones on a side without a bias.
    bias : {"row", "column", "both"}
    """

    def factors(self) -> Factors:
        r, c = self._biases()
        return r[..., None] * self.A, self.R, c[..., None] * self.A

    def curvature(self, problem: Problem, rows: Array, columns: Array) -> dict[str, Array]:
        r, c = (b[:, None, None] for b in self._biases())
        of_row_bias, of_column_bias = [(rowwise(self.A, H) * self.A).sum(1)[:, None, None] for H in (rows, columns)]
        rows, columns = (H if H.ndim == 3 else H[None] for H in (rows, columns))
        return {"A": r * r * rows + c * c * columns, "row_bias": of_row_bias, "column_bias": of_column_bias}

    def with_both_sides_free(self, problem: Problem) -> Self:
        # With both sides free, a bias of infinity on one side is a harmless zero on the other.
        return self.replace(bias="both") if problem.constraint.separable else self

    def drift(self, problem: Problem) -> Array:
        ratio = jnp.maximum(jnp.abs(self.row_bias), jnp.abs(self.column_bias)).max()
        return (ratio**2 if self.bias == "both" else ratio) * 20 * eps(self.A) ** 0.5

    def remedy_for_drift(self) -> str:
        return "where an object only sends or only receives, the bias may need its other form"

    def with_others_updated(self, problem: Problem) -> Self:
        model = self
        for name in self._free():
            fitted = model.replace(**{name: jnp.ones_like(self.row_bias)}).reconstruct()
            size = self._along(name, (problem.W + problem.ridge) * fitted**2)
            b = divide(self._along(name, problem.W * problem.X * fitted), size)
            model = model.replace(**{name: jnp.where(size > eps(size) ** 2 * size.max(), b, 1)})
        return model

    def converted(
        self, bias: str, constraint: FeasibleSet, true_sizes: TrueSizes = UNPADDED, by: AnyArray | None = None
    ) -> Self:
        """Return the form with the same reconstruction that has its bias on the given side, or both times `by`."""
        r, c = self._biases()
        A, R = self.A, self.R
        size = jnp.maximum(jnp.abs(r), jnp.abs(c))
        presence = size * root((A * A).sum(1))
        present = presence > eps(A) ** 0.5 * presence.max()
        if constraint.separable:
            # An object that only sends or only receives would need an infinite bias.
            least = eps(A) ** 0.5 * size + (size == 0)
            r_safe, c_safe = (jnp.where(jnp.abs(b) < least, least, b) for b in (r, c))
            middle = jnp.sign(c_safe) * jnp.sqrt(jnp.abs(r_safe * c_safe))
            moved = {"row": c_safe, "column": r_safe, "both": middle}[bias] if by is None else 1 / jnp.asarray(by)
            A, r, c = moved[:, None] * A, r / moved, c / moved
        biases = {}
        for name, b in (("row_bias", r), ("column_bias", c)):
            biases[name] = jnp.ones_like(b)
            if bias in (name.split("_")[0], "both"):
                # Zeros and runaways stay out of the geometric mean.
                limit = eps(A) ** (0.125 if bias == "both" else 0.25)
                middling = jnp.nanmedian(jnp.where(present, jnp.abs(jax.lax.stop_gradient(b)), jnp.nan))
                counted = present & (jnp.abs(b) > limit * middling) & (limit * jnp.abs(b) < middling)
                mean = jnp.exp(jnp.log(jnp.where(counted, jnp.abs(b), 1)).sum() / jnp.maximum(counted.sum(), 1))
                mean = jnp.where(jnp.where(counted, jnp.sign(b), 0).sum() < 0, -mean, mean)
                biases[name] = jnp.where(present, b / mean, 1)
                R = R * mean
        return constraint.canonical(self.replace(A=A, R=R, bias=bias, **biases), true_sizes)

    def canonical(self, problem: Problem) -> Self:
        return self.converted(self.bias, problem.constraint, problem.true_sizes)
