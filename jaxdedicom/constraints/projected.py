"""Constraints that are known only by their projection, such as a user's own."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdedicom.constraints.fixed_axes import FixedAxes, squares_of_terms, with_larger_sides_up
from jaxdedicom.core.constraint import Constraint, FeasibleSet
from jaxdedicom.core.description import Freedom, UpdateKind
from jaxdedicom.data.tracing import inside_trace, traced
from jaxdedicom.data.types import Labels
from jaxdedicom.linalg.padding import UNPADDED, TrueSizes
from jaxdedicom.linalg.pytree import pytree
from jaxdedicom.linalg.small import eps
from jaxdedicom.linalg.types import DType, Scalar
from jaxdedicom.runtime.closures import digest
from jaxdedicom.runtime.ownership import is_ours

_STATIC = {"static": True}


class Projected(FixedAxes):
    """A set in which the columns of A may be neither mixed nor rescaled. The methods work on its `Face`."""

    kept_by: ClassVar[frozenset[UpdateKind]] = frozenset()
    least_starts: ClassVar[int] = 96
    separable: ClassVar[bool] = False
    interchangeable: ClassVar[bool] = False
    by_projection: ClassVar[bool] = True

    def require_equations(self, complaint: str) -> None:
        raise ValueError(complaint.format(self.name))

    def doubts_of_uniqueness(self) -> tuple[str, ...]:
        return (f"The conditions cover subspaces and zero patterns, not {self.name}.",)

    def freedom_left(self, freedom: Freedom) -> Freedom:
        return Freedom.NONE

    def tangent(self, change: Array) -> Array:
        return change

    def adapt(self, A: Array, true_sizes: TrueSizes) -> Array:
        return with_larger_sides_up(A)

    def start_from(self, A: Array, adapt: Any, true_sizes: TrueSizes) -> Array:
        # Most sets are made for loadings of about one, and would flatten much smaller ones into a single point.
        sized = A / jnp.maximum(jnp.abs(A).max(0, keepdims=True), jnp.finfo(A.dtype).tiny)
        return super().start_from(sized, adapt, true_sizes)

    def standardized(self, A: Array) -> Array:
        return A

    def canonical(self, model: Any, true_sizes: TrueSizes = UNPADDED) -> Any:
        return model.with_loadings_kept(self)

    def n_turns(self, A: Array, rank: Array | int) -> Scalar:
        # Where the set has room, the axes can still be changed a little.
        return rank**2

    def cancelling(self, U: Array, M: Array, V: Array) -> Array | None:
        return squares_of_terms(U, M, V)

    def remedy_for_drift(self) -> str:
        return f"if the columns of A are merging while R grows, {self.name} does not keep them far enough apart"


@pytree
@dataclass(frozen=True, eq=False)
class Own(Projected):
    """A user's `Constraint`. It is held at arm's length, so that its attributes can have any names."""

    numbers: list[Array]  # Its floats and arrays, which are traced.
    kind: type[Constraint] = field(metadata=_STATIC)
    layout: tuple[Any, tuple] = field(metadata=_STATIC)  # Of its attributes, with None in the places of the numbers.
    code: Hashable = field(default=None, metadata=_STATIC)  # What tells apart the values that it reads elsewhere.

    @classmethod
    def of(cls, constraint: Constraint) -> "Own":
        """Take a user's constraint as it is now."""
        if type(constraint).project is Constraint.project:
            raise ValueError(f"constraint {type(constraint).__name__} needs a method project(self, A).")
        leaves, structure = jax.tree.flatten(vars(constraint))
        for leaf in leaves:
            if not (_is_number(leaf) or isinstance(leaf, Hashable)):
                raise ValueError(
                    f"constraint {type(constraint).__name__} holds a {type(leaf).__name__}. "
                    "Keep arrays, numbers and text in it."
                )
        others = tuple(None if _is_number(leaf) else leaf for leaf in leaves)
        return cls([leaf for leaf in leaves if _is_number(leaf)], type(constraint), (structure, others))

    @property
    def name(self) -> str:
        return self.kind.__name__

    def project(self, A: Array) -> Array:
        (structure, others), numbers = self.layout, iter(self.numbers)
        constraint = object.__new__(self.kind)
        vars(constraint).update(structure.unflatten(next(numbers) if x is None else x for x in others))
        projected = constraint.project(A)
        if getattr(projected, "shape", None) != A.shape:
            raise ValueError(f"{self.name}.project(A) must return an array of the shape of A, {A.shape}.")
        return jnp.asarray(projected, A.dtype)

    def bind(self, labels: Labels | None, n: int, rank: int | None) -> "Own":
        if rank is None:
            return self
        trial = np.random.default_rng(0).standard_normal((n, rank)).astype(jnp.result_type(float))
        code = digest(Own.project, self, trial)
        if not (inside_trace() or traced(self)):
            _check_projection(self, trial)
        return Own(self.numbers, self.kind, self.layout, code)

    def prepare(self, dtype: DType) -> "Own":
        return jax.tree.map(_without_derivative, self)


def feasible_set(constraint: Constraint) -> FeasibleSet:
    """Return any constraint as the fitters work with it."""
    return constraint if isinstance(constraint, FeasibleSet) else Own.of(constraint)


def is_own(constraint: object) -> bool:
    """Tell whether a fitter's `constraint` has code of a user's in it."""
    return isinstance(constraint, Own) or (isinstance(constraint, Constraint) and not is_ours(type(constraint)))


def _is_number(x: object) -> bool:
    return isinstance(x, (float, np.floating, np.ndarray, jax.Array))


@jax.custom_jvp
def _without_derivative(x: Array) -> Array:
    return x


@_without_derivative.defjvp
def _refuse_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    raise ValueError("A fit has no derivative with respect to the numbers in a constraint of your own. Use a penalty.")


def _check_projection(constraint: Own, trial: np.ndarray) -> None:
    """Raise unless `project` seems to give the nearest point of a set."""

    def project(A: np.ndarray) -> np.ndarray:
        return np.asarray(constraint.project(jnp.asarray(A, trial.dtype)), float)

    nearest = project(trial)
    size = np.linalg.norm(trial) + np.linalg.norm(nearest)
    if not np.linalg.norm(project(nearest) - nearest) <= eps(trial) ** 0.5 * size:
        raise ValueError(
            f"{constraint.name}.project(A) changes its own result, or is not finite. It must return loadings that "
            "obey the constraint, and leave those that already do as they are."
        )
    nudges = 0.01 * np.random.default_rng(1).standard_normal((3, *trial.shape))
    distances = [np.linalg.norm(project(trial + nudge) - trial) for nudge in (*nudges, *-nudges)]
    if min(distances) < np.linalg.norm(nearest - trial) - 16 * eps(trial) * size:
        raise ValueError(
            f"{constraint.name}.project(A) does not return the nearest loadings that obey the constraint, in the sum "
            "of squares. A fit would stop short of its optimum. If there is no such formula, write a Model whose "
            "parameters obey the constraint by their form, or use a penalty."
        )
