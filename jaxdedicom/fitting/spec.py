"""What a fitter adds to its model: the starts, methods and checks that suit it."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxdedicom.core.constraint import Constraint
from jaxdedicom.core.description import BIMENSIONS, DIMENSIONS, OBJECTS, SLICES
from jaxdedicom.core.model import Model
from jaxdedicom.core.problem import Problem
from jaxdedicom.data.storage.base import Storage


@dataclass(frozen=True)
class ModelSpec:
    """One fitter. A subclass gives `name` and `model`; its fields are the fitter's static options."""

    name: ClassVar[str]
    model: ClassVar[type[Model]]
    methods: ClassVar[tuple[str, ...]] = ()
    """The names of the papers' methods that suit it, besides "auto" and "gradient"."""
    rational: ClassVar[tuple[str, ...]] = ("closed", "symmetric", "positive", "hermitian")
    """The kinds of `starts.eigenvectors` that `init="auto"` begins with."""
    even_rank: ClassVar[bool] = False
    """Whether the rank must be a whole number of bimensions."""
    nonnegative: ClassVar[bool] = False
    """Whether the `Nonnegative` constraint is offered."""
    reducible: ClassVar[bool] = False
    """Whether a complete fit within a subspace G is the fit of G'XG."""

    @property
    def paired(self) -> bool:
        """Whether the dimensions come in bimensions."""
        return bool(self.model.with_axes(BIMENSIONS))

    @property
    def padded_axes(self) -> tuple[str, ...]:
        """The axes along which zeros change no fit. Spare dimensions would mix with bimensions or slice weights."""
        return (OBJECTS,) if self.paired or self.model.slice_weights else (OBJECTS, DIMENSIONS)

    @classmethod
    def configured(cls, **own: Any) -> tuple["ModelSpec", Any]:
        """Check the fitter's own options; return the family with the static ones, and the traced ones."""
        return cls(), None

    def beside_effects(self) -> "ModelSpec":
        """Return the family without any parameter that effects would repeat."""
        return self

    def dense_for(self) -> str | None:
        """Name the fitter or option that reads single cells, which a sparse table does not offer."""
        return None

    def check(self, constraint: Constraint, storage: Storage) -> None:
        """Raise where the model does not take this constraint or table."""

    def passes_check(self, storage: Storage) -> Any:
        """Tell whether a traced table would have passed `check`."""
        return True

    def default_starts(self, complete: bool, constraint: Constraint) -> int:
        """Return how many starts find the best optimum of a small table."""
        return max(32 if complete else 96, constraint.least_starts)

    def equivalent_table(self, storage: Storage) -> Storage:
        """Return a table that gives every model of this family the same loss, and is better to fit."""
        return storage

    def substitute_table(self, storage: Storage, settings: Any) -> Storage | None:
        """Return a table that chooses the loadings in place of X, if there is one. NaN marks invalid input."""
        return None

    def new_model(self, **parameters: Array) -> Model:
        """Return the model with these parameters and the fitter's static options."""
        return self.model(**parameters)

    def adopted(self, model: Model) -> Model:
        """Return an earlier fit's model as `new_model` would make it, if the two differ only in class."""
        return model

    def blank(self, problem: Problem, A: Array) -> Model:
        """Return a model with these loadings, zeros that await a regression, and ones in any other parameter."""
        n, p = A.shape
        sizes = {OBJECTS: n, DIMENSIONS: p, BIMENSIONS: p // 2, SLICES: problem.table.shape[0]}
        filled = {
            name: jnp.full([sizes[axis] for axis in self.model.axes[name]], name not in self.model.linear, A.dtype)
            for name in self.model.parameter_names()
        }
        return self.new_model(**filled | dict.fromkeys(self.model.loadings, A))

    def start(self, problem: Problem, A: Array, seed: Array | None) -> Model:
        """Return a start from loadings that only suggest a subspace. `seed` is None for a user's own."""
        return self.blank(problem, A).as_start(problem)

    def reported_form(self, problem: Problem, model: Model) -> Model:
        """Return the model in its documented form, whatever form the method worked in."""
        return model.canonical(problem)
