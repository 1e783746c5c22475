"""What a fitter adds to its model: the starts, methods and checks that suit it."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxdedicom.core.constraint import FeasibleSet
from jaxdedicom.core.counting import CellCounts
from jaxdedicom.core.description import BIMENSIONS, DIMENSIONS, OBJECTS, SLICES
from jaxdedicom.core.model import Model
from jaxdedicom.core.predictors import Predictors
from jaxdedicom.core.problem import Problem
from jaxdedicom.data.storage.base import Storage
from jaxdedicom.linalg.types import Flag, PyTree


@dataclass(frozen=True)
class ModelSpec:
    """One fitter. A subclass gives `name` and `model`; its fields are the fitter's static options."""

    name: ClassVar[str]
    model: ClassVar[type[Model]]
    methods: ClassVar[tuple[str, ...]] = ()
    """The names of the papers' methods that suit it, besides "auto" and "gradient"."""
    rational: ClassVar[tuple[str, ...]] = ("closed", "symmetric", "positive", "hermitian")
    """The kinds of `spectral.eigenvectors` that `init="auto"` begins with."""
    even_rank: ClassVar[bool] = False
    """Whether the rank must be a whole number of bimensions."""
    nonnegative: ClassVar[bool] = False
    """Whether it takes the constraints that are no subspaces: `Nonnegative`, `Simplex` and a user's own."""
    reducible: ClassVar[bool] = False
    """Whether a complete fit within a subspace G is the fit of G'XG."""
    states_all_freedom: ClassVar[bool] = True
    """Whether the model's description accounts for every change that leaves a complete table's fit alone."""
    centres: ClassVar[bool] = True
    """Whether adding a constant to a column of the loadings changes the table only as row and column effects do."""
    penalty_chooses_axes: ClassVar[bool] = False
    """Whether `Model.at_reported_scale` removes all the freedom but that of turning, ordering and reflecting axes."""
    takes_rank_zero: ClassVar[bool] = True
    """Whether nothing is left of the model without dimensions, so that effects and covariates can be fitted alone."""

    @property
    def paired(self) -> bool:
        """Whether the dimensions come in bimensions."""
        return bool(self.model.with_axes(BIMENSIONS))

    @property
    def padded_axes(self) -> tuple[str, ...]:
        """The axes along which zeros change no fit. Added dimensions would mix with bimensions or slice weights."""
        return (OBJECTS,) if self.paired or self.model.slice_weights else (OBJECTS, DIMENSIONS)

    @classmethod
    def configured(cls, **options: Any) -> tuple["ModelSpec", PyTree]:
        """Check the fitter's own options; return the specification with the static ones, and the traced ones."""
        return cls(), None

    def beside_effects(self) -> "ModelSpec":
        """Return the specification without any parameter that effects would repeat."""
        return self

    def is_counted_by_description(self, constraint: FeasibleSet) -> bool:
        """Tell whether the parameters that a complete table identifies can be counted without a Jacobian."""
        return self.states_all_freedom and not constraint.by_projection

    def doubts_count(self, problem: Problem, term: Model, counts: CellCounts) -> Flag:
        """Tell whether the description may have counted too many for this fit, however ample its cells are."""
        return not self.is_counted_by_description(problem.constraint)

    def squares_only(self) -> str | None:
        """Name the option that takes no loss, effects, covariates or offset."""
        return None

    def dense_for(self) -> str | None:
        """Name the fitter or option that reads single cells, which a sparse table does not offer."""
        return None

    def check(self, constraint: FeasibleSet, storage: Storage) -> None:
        """Raise where the model does not take this constraint or table."""

    def passes_check(self, storage: Storage) -> Flag:
        """Tell whether a traced table would have passed `check`."""
        return True

    def default_starts(self, complete: bool, constraint: FeasibleSet) -> int:
        """Return how many starts find the best optimum of a small table."""
        return max(32 if complete else 96, constraint.least_starts)

    def equivalent_table(self, storage: Storage) -> Storage:
        """Return a table that gives every model of this fitter the same loss, and is better to fit."""
        return storage

    def substitute_table(self, storage: Storage, settings: PyTree) -> tuple[Storage, dict[str, Array]] | None:
        """Return any table that chooses the loadings in place of X, and the details that say how it was made.

        NaN marks invalid input.
        """
        return None

    def new_model(self, **parameters: Array) -> Model:
        """Return the model with these parameters and the fitter's static options."""
        return self.model(**parameters)

    def adopted(self, model: Model) -> Model:
        """Return an earlier fit's model as `new_model` would make it, if the two differ only in class."""
        return model

    def n_stored(self, shape: tuple[int, ...], rank: int, predictors: Predictors | None) -> int:
        """Return how many numbers the parameters of a fit hold, whether or not the cells identify them."""
        count = sum(map(math.prod, self.shapes(shape[-1], rank, shape[0]).values()))
        if predictors is not None:
            count += sum(math.prod(predictors.shape_of(kind, shape)) for kind in predictors.all_kinds)
            count += len(predictors.origins)
        return count

    def shapes(self, n: int, rank: int, slices: int) -> dict[str, tuple[int, ...]]:
        """Return the shape of each parameter."""
        sizes = {OBJECTS: n, DIMENSIONS: rank, BIMENSIONS: rank // 2, SLICES: slices}
        return {name: tuple(map(sizes.__getitem__, self.model.axes[name])) for name in self.model.parameter_names()}

    def has_form(self, model: Model, shape: tuple[int, ...]) -> bool:
        """Tell whether a model has the class, options and shapes of this fitter's, for a table of this shape."""
        parameters, (n, rank) = model.parameters(), model.A.shape
        if {name: jnp.shape(x) for name, x in parameters.items()} != self.shapes(n, rank, shape[0]):
            return False
        ours = self.new_model(**parameters)
        structures: list[object] = [jax.tree.structure(ours), jax.tree.structure(model)]
        return type(ours) is type(model) and structures[0] == structures[1]

    def blank(self, problem: Problem, A: Array) -> Model:
        """Return a model with these loadings, zeros that await a regression, and ones in any other parameter."""
        shapes = self.shapes(len(A), A.shape[1], problem.table.shape[0])
        filled = {name: jnp.full(shape, name not in self.model.linear, A.dtype) for name, shape in shapes.items()}
        return self.new_model(**filled | dict.fromkeys(self.model.loadings, A))

    def start(self, problem: Problem, A: Array, seed: Array | None) -> Model:
        """Return a start from loadings that only suggest a subspace. `seed` is None for a user's own."""
        return self.blank(problem, A).as_start(problem)

    def reported_form(self, problem: Problem, model: Model) -> Model:
        """Return the model in its documented form, whatever form the method worked in."""
        return model.canonical(problem)
