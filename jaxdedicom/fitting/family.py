"""What a model adds to the shared fitter: its starts and the methods that suit it."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxdedicom.core.constraint import Constraint
from jaxdedicom.core.loop import Method
from jaxdedicom.core.model import DedicomModel, Model
from jaxdedicom.core.problem import Problem
from jaxdedicom.data.storage.choice import Data
from jaxdedicom.linalg.small import qr
from jaxdedicom.methods.auto import Auto
from jaxdedicom.methods.gradient import Gradient

EVERYWHERE: dict[str, Method] = {"auto": Auto(), "gradient": Gradient()}


@dataclass(frozen=True)
class Family:
    """One fitter. Its fields are the fitter's static options."""

    name: ClassVar[str]
    ndim: ClassVar[int] = 2
    domains: ClassVar[int] = 1
    """How many matrices of loadings can have a constraint of their own."""
    methods: ClassVar[dict[str, Method]] = EVERYWHERE
    rational: ClassVar[tuple[str, ...]] = ("closed", "symmetric", "positive", "hermitian")
    """The kinds of `starts.eigenvectors` that `init="auto"` begins with."""
    skew: ClassVar[bool] = False
    """Whether the skew part is fitted."""
    paired: ClassVar[bool] = False
    """Whether the dimensions come in bimensions."""
    nonnegative: ClassVar[bool] = False
    """Whether the `Nonnegative` constraint is offered."""
    reducible: ClassVar[bool] = True
    """Whether a complete fit within a subspace G is the fit of G'XG."""

    def dense_for(self) -> str | None:
        """Name the fitter or option that reads single cells, which a sparse table does not offer."""
        return None

    def check(self, rank: int, constraints: tuple[Constraint, ...], data: Data) -> None:
        """Raise where the model does not take this rank, constraint or table."""

    def accepts(self, X: Any, weights: Array | None) -> Any:
        """Tell whether a traced table would have passed `check`."""
        return True

    def effort(self, complete: bool, constraint: Constraint) -> int:
        """Return how many starts find the best optimum of a small table."""
        return 32 if complete and not constraint.bounded else 96

    def arranged(self, X: Any, weights: Array | None) -> tuple[Any, Array | None]:
        """Return a table and weights that give every model of this family the same loss."""
        return X, weights

    def transform(self, X: Any, weights: Array | None, settings: Any) -> Any:
        """Return the table to fit in place of X, or None for X itself. NaN marks invalid input."""
        return None

    def blank(self, problem: Problem, A: Array) -> Model:
        """Return a model with these loadings, whose linear parameters await a regression."""
        return DedicomModel(A, jnp.zeros((A.shape[1],) * 2, A.dtype))

    def start(self, problem: Problem, A: Array, seed: Array | None) -> Model:
        """Return a start from loadings that only suggest a subspace. `seed` is None for a user's own."""
        model = self.blank(problem, A)
        return model.replace(A=qr(A)[0]) if model.orthonormal(problem) else model.tidy(problem)

    def finish(self, problem: Problem, model: Model) -> Model:
        """Return the model in its documented form."""
        return model.canonical(problem)
