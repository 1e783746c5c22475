"""The data, weights, ridge and constraint of one fit."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdedicom.core.constraint import FREE, Constraint
from jaxdedicom.linalg.operators import (
    SMALL,
    Dense,
    Filled,
    Mirrored,
    Operator,
    Stack,
    norm,
    on_diagonal,
    small_table,
    sum_of_squares,
)
from jaxdedicom.linalg.small import lead, mm, row_dots, swap, total
from jaxdedicom.linalg.sparse import Sparse


@jax.tree_util.register_dataclass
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
    values: Array | None  # The cells themselves, where there are weights.
    weights: Array | None
    total: Array
    ridge: Array
    constraints: tuple[Constraint, ...] = (FREE,)
    hollow: bool = field(default=False, metadata={"static": True})

    @property
    def X(self) -> Array:
        """The table as a dense array, with zeros in the cells that are left out."""
        return self.table.dense(self.total.dtype) if self.values is None else self.values

    @property
    def W(self) -> Array:
        """The weight of every cell, as a dense array."""
        if self.weights is not None:
            return self.weights
        ones = jnp.ones(self.table.shape, self.total.dtype)
        return jnp.where(on_diagonal(ones), 0, ones) if self.hollow else ones

    @property
    def constraint(self) -> Constraint:
        """The constraint on A."""
        return self.constraints[0]

    @property
    def complete(self) -> bool:
        """Whether all cells count equally."""
        return self.weights is None and not self.hollow

    @property
    def explicit(self) -> bool:
        """Whether the loss is summed cell by cell."""
        return self.weights is not None or (isinstance(self.table, (Dense, Stack)) and self.table.shape[-1] <= SMALL)

    @property
    def energy(self) -> Array:
        """Σx² over the observed cells, whatever their weights."""
        return self.total if self.values is None else (self.values**2).sum()

    def observed(self) -> Array | None:
        """Return, shaped (n, 1), which objects have an observed cell; None where all do."""
        if self.weights is None:
            return None
        weights = total(self.weights)
        return (weights.sum(0) + weights.sum(1) > 0)[:, None]

    def reduced(self, table: Array) -> "Problem":
        """Return the same complete problem on a subspace, where its table is `table`."""
        return Problem(Dense(table), None, None, self.total, self.ridge)

    def rescaled(self, rows: Array, columns: Array) -> "Problem":
        """Return the problem with each row and column of the table multiplied by a factor."""
        X = rows[:, None] * self.X * columns[None, :]
        return pose(X, self.weights, self.hollow, self.ridge, self.constraints)[0]

    def imputed(self, U: Array, M: Array, V: Array) -> "Problem":
        """Return the complete problem that majorises this one at the reconstruction U M V' (Kiers, 1997).

        With weights of zero and one it is the table with its holes filled from the model.
        """
        if self.complete:
            return self
        if self.weights is None:
            return replace(self, table=Filled(self.table, row_dots(mm(U, M), V)), hollow=False)
        heaviest = self.weights.max()
        fitted = mm(U, M, swap(V))
        table = Dense(fitted + self.weights / heaviest * (self.X - fitted))
        return Problem(table, None, None, self.energy, self.ridge / heaviest, self.constraints)


def clean(X: Any, weights: Array | None, hollow: bool) -> tuple[Any, Array | None]:
    """Put zeros in the cells that are left out, whatever they held."""
    if weights is not None:
        weights = jnp.broadcast_to(lead(weights.astype(X.dtype), X.ndim), X.shape)
        ignored = (weights == 0) | on_diagonal(X) if hollow else weights == 0
        return jnp.where(ignored, 0, X), jnp.where(ignored, 0, weights)
    if hollow and not isinstance(X, Sparse):
        X = jnp.where(on_diagonal(X), 0, X)
    return X, None


def pose(
    X: Any,
    weights: Array | None,
    hollow: bool,
    ridge: Array,
    constraints: tuple[Constraint, ...],
    normalise: bool = False,
    size: Array | None = None,
    in_place: bool = False,
) -> tuple[Problem, Array, Array]:
    """Build a problem from a cleaned table; also return the units of its cells and of its weights.

    Fitters normalise, so that no power of the data's scale can overflow and no tolerance depends on it.
    `size` is the norm of X, if that is known, and `in_place` says that X is no copy.
    """
    unit = weight = jnp.ones((), X.dtype)
    if normalise and weights is not None:
        weight = jax.lax.stop_gradient(weights.max())
        weights, ridge = weights / weight, ridge / weight
    if normalise:
        if size is None:
            size = X.norm() if isinstance(X, Sparse) else norm(X if weights is None else jnp.sqrt(weights) * X)
        unit = jnp.where(size == 0, 1, size)
    table: Operator
    values = None
    if isinstance(X, Sparse):
        table = X = X.scaled(1 / unit)
        squares = X.sum_of_squares()
    elif isinstance(X, Mirrored):
        table, squares = replace(X, factor=1 / unit), jnp.square(jnp.asarray(size) / unit)
    elif weights is not None:
        values, hollow = X / unit, False
        table, squares = small_table(weights * values), (weights * values * values).sum()
    elif X.shape[-1] <= SMALL:
        table, squares = small_table(X / unit), ((X / unit) ** 2).sum()
    else:
        table, squares = Dense(X, 1 / unit, in_place), _unit_squares(X, unit) if normalise else sum_of_squares(X)
    return Problem(table, values, weights, squares, ridge, constraints, hollow), unit, weight


@jax.custom_jvp
def _unit_squares(X: Array, unit: Array) -> Array:
    """Return Σ(x / unit)² where `unit` is the norm of X, or one for a zero table."""
    return jax.lax.cond(unit == 1, lambda: sum_of_squares(X), lambda: unit / unit)


@_unit_squares.defjvp
def _unit_squares_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    X, unit = primals
    return _unit_squares(X, unit), 2 * (X / unit * tangents[0]).sum() / unit
