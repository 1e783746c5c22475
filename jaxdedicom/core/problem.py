"""The data, weights, ridge and constraint of one fit."""

from dataclasses import dataclass, field, replace

import jax.numpy as jnp
from jax import Array

from jaxdedicom.core.constraint import FREE, FeasibleSet
from jaxdedicom.core.description import UpdateKind
from jaxdedicom.core.predictors import Predictors
from jaxdedicom.data.storage.base import Storage
from jaxdedicom.data.storage.weighted import Block, OneBlock, WeightedTable, WeightSums
from jaxdedicom.data.storage.whole import Whole
from jaxdedicom.linalg.operators import (
    SMALL,
    Dense,
    Filled,
    Operator,
    Stack,
    on_diagonal,
)
from jaxdedicom.linalg.padding import UNPADDED, TrueSizes
from jaxdedicom.linalg.pytree import pytree
from jaxdedicom.linalg.small import add_axes, mm, row_dots, sum_slices, swap


@pytree
@dataclass(frozen=True, eq=False)
class Problem:
    """What an update step is given. Build one with `make_problem`.

    Attributes
    ----------
    weights : Array or None
        None where every fitted cell has weight one.
    total : scalar
        Σ w x².
    ridge : scalar
    hollow : bool
        Whether an unweighted table has its diagonal left out.
    """

    table: Operator  # Each cell times its weight.
    total: Array
    ridge: Array
    constraints: tuple[FeasibleSet, ...] = (FREE,)
    skip_diagonal: bool = field(default=False, metadata={"static": True})
    weight_sums: WeightSums | None = None  # Where there are weights.
    true_sizes: TrueSizes = UNPADDED
    outside: Array | None = None  # In a reduced problem, the part of `sum_slices` that the subspace leaves out.
    predictors: Predictors | None = None  # With them, `sum_slices` is only the scale of the objective.
    terms: tuple = ()  # Each `Term` of the objective besides the cells' loss and the ridge.

    @property
    def hollow(self) -> bool:
        return self.skip_diagonal

    @property
    def X(self) -> Array:
        """The table as a dense array, with zeros in the cells that are left out."""
        return self.table.cells()[0] if isinstance(self.table, WeightedTable) else self.table.dense(self.total.dtype)

    @property
    def weights(self) -> Array | None:
        return self.table.cells()[1] if isinstance(self.table, WeightedTable) else None

    @property
    def W(self) -> Array:
        """The weight of every cell, as a dense array."""
        if self.weights is not None:
            return self.weights
        ones = jnp.ones(self.table.shape, self.total.dtype)
        return jnp.where(on_diagonal(ones), 0, ones) if self.skip_diagonal else ones

    @property
    def weighted_table(self) -> WeightedTable:
        """The table as something to sweep over, with weights of one and zero if it has no others."""
        return self.table if isinstance(self.table, WeightedTable) else OneBlock.of(self.X, self.W)

    @property
    def glm(self) -> Predictors:
        """The predictors of a problem that has them."""
        assert self.predictors is not None
        return self.predictors

    @property
    def sums(self) -> WeightSums:
        """The sums over the weights of a problem that has weights."""
        assert self.weight_sums is not None
        return self.weight_sums

    @property
    def mean_weight(self) -> Array | int:
        """The mean weight of each slice's cells."""
        return 1 if self.weight_sums is None else self.weight_sums.mean_weight

    @property
    def constraint(self) -> FeasibleSet:
        """The constraint on A."""
        return self.constraints[0]

    @property
    def strictest(self) -> FeasibleSet:
        """The constraint that leaves the axes the least freedom."""
        return min(self.constraints, key=lambda constraint: UpdateKind.BASIS in constraint.kept_by)

    @property
    def complete(self) -> bool:
        """Whether all cells count equally."""
        return self.weight_sums is None and not self.skip_diagonal

    @property
    def explicit(self) -> bool:
        """Whether the loss is summed cell by cell."""
        return self.weight_sums is not None or (
            isinstance(self.table, (Dense, Stack)) and self.table.shape[-1] <= SMALL
        )

    @property
    def energy(self) -> Array:
        """Σx² over the observed cells, whatever their weights."""
        return self.total if self.weight_sums is None else self.weight_sums.energy

    def observed(self) -> Array | None:
        """Return, shaped (n, 1), which objects have an observed cell; None where all do."""
        if self.weight_sums is None:
            return None
        rows, columns = self.weight_sums.weights
        return sum_slices(rows + swap(columns)) > 0

    def reduced(self, G: Array) -> "Problem":
        """Return the same complete problem on the subspace with the orthonormal basis G (Kiers & Takane, 1993)."""
        sides = add_axes(G, len(self.table.shape))
        table = self.table.core(sides, sides)
        outside = jnp.maximum(self.total - (table**2).sum(), 0)
        return Problem(Dense(table), self.total, self.ridge, true_sizes=self.true_sizes.within(G), outside=outside)

    def rescaled(self, rows: Array, columns: Array) -> "Problem":
        """Return the problem with each row and column of the table multiplied by a factor."""
        X = rows[:, None] * self.X * columns[None, :]
        return scale_problem(Whole(X, self.weights, skip_diagonal=self.skip_diagonal), self.ridge, self.constraints)[0]

    def imputed(self, U: Array, M: Array, V: Array) -> "Problem":
        """Return the complete problem that majorises this one at the reconstruction U M V' (Kiers, 1997).

        With weights of zero and one it is the table with its holes filled from the model.
        """
        if self.complete:
            return self
        if not isinstance(self.table, WeightedTable):
            return replace(self, table=Filled(self.table, row_dots(mm(U, M), V)), skip_diagonal=False)
        heaviest = self.table.heaviest()

        def filled(block: Block) -> Array:
            fitted = mm(block.rows(U), M, swap(V))
            return fitted + block.W / heaviest * (block.X - fitted)

        return Problem(self.table.mapped(filled), self.energy, self.ridge / heaviest, self.constraints)


def scale_problem(
    storage: Storage,
    ridge: Array,
    constraints: tuple[FeasibleSet, ...] = (FREE,),
    *,
    normalise: bool = False,
    true_sizes: TrueSizes = UNPADDED,
) -> tuple[Problem, Array, Array]:
    """Build a problem from a stored table; also return the units of its cells and of its weights.

    Fitters normalise, so that no power of the data's scale can overflow and no tolerance depends on it.
    """
    table, squares, unit, weight = storage.scaled(normalise)
    unit, weight, weight_sums = jnp.asarray(unit, storage.dtype), jnp.asarray(weight, storage.dtype), None
    if isinstance(table, WeightedTable):
        squares, weight_sums = table.weight_totals(true_sizes)
    assert squares is not None
    skip_diagonal = not (storage.complete or storage.weighted)
    return Problem(table, squares, ridge / weight, constraints, skip_diagonal, weight_sums, true_sizes), unit, weight
