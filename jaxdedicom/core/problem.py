"""The data, weights, ridge and constraint of one fit."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdedicom.core.constraint import FREE, Constraint
from jaxdedicom.data.storage.blocked import Block, Blocked, Mapped, Visit
from jaxdedicom.linalg.operators import (
    SMALL,
    Dense,
    Filled,
    Mirrored,
    Operator,
    Stack,
    careful_norm,
    norm,
    on_diagonal,
    small_table,
    sum_of_squares,
)
from jaxdedicom.linalg.small import mm, row_dots, swap, total
from jaxdedicom.linalg.sparse import Sparse


class Tally(NamedTuple):
    """Sums over a weighted table. A pair is by rows, shaped (..., n, 1), and by columns, shaped (..., 1, n)."""

    weights: tuple[Array, Array]  # Σ w
    cells: tuple[Array, Array]  # Σ w x
    energy: Array
    observed: Array  # The share of the cells that count.

    def mean_weight(self) -> Array:
        """Return that of each slice, shaped (..., 1, 1)."""
        return self.weights[0].mean(-2, keepdims=True) / self.weights[0].shape[-2]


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
    tally: Tally | None = None  # Where there are weights, also if a `Blocked` table holds them.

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
        return self.tally is None and not self.hollow

    @property
    def explicit(self) -> bool:
        """Whether the loss is summed cell by cell."""
        return self.tally is not None or (isinstance(self.table, (Dense, Stack)) and self.table.shape[-1] <= SMALL)

    @property
    def energy(self) -> Array:
        """Σx² over the observed cells, whatever their weights."""
        return self.total if self.tally is None else self.tally.energy

    def observed(self) -> Array | None:
        """Return, shaped (n, 1), which objects have an observed cell; None where all do."""
        if self.tally is None:
            return None
        rows, columns = self.tally.weights
        return total(rows + swap(columns)) > 0

    def sweep(self, visit: Visit) -> tuple[Any, Any]:
        """Visit the cells and their weights, in one block unless the table is `Blocked`."""
        return self.table.sweep(visit) if isinstance(self.table, Blocked) else visit(Block(self.X, self.W))

    def mapped(self, cells: Callable[[Block], Array]) -> Operator:
        """Return the table that a function makes of the cells and their weights."""
        return Mapped(self.table, cells) if isinstance(self.table, Blocked) else Dense(cells(Block(self.X, self.W)))

    def tallied(self) -> tuple[Array, Tally]:
        """Compute Σ w x² and the other sums over the cells."""

        def visit(block: Block) -> tuple[Any, Any]:
            X, W = block.X, block.W
            rows, columns = ([T.sum(axis, keepdims=True) for T in (W, W * X)] for axis in (-1, -2))
            return rows, (columns, (W * X * X).sum(), (X * X).sum(), (W > 0).sum(dtype=X.dtype))

        rows, (columns, squares, energy, count) = self.sweep(visit)
        share = count / float(math.prod(self.table.shape))
        return squares, Tally((rows[0], columns[0]), (rows[1], columns[1]), energy, share)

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


def _with_tally(problem: Problem) -> Problem:
    squares, tally = problem.tallied()
    return replace(problem, total=squares, tally=tally)


def _normalised(table: Blocked) -> tuple[Blocked, Array, Array]:
    """Scale a blocked table as `pose` does a whole one."""
    fixed = jax.lax.stop_gradient(table)
    weight = fixed.sweep(lambda block: (block.W.max(-1, keepdims=True), None))[0].max()
    sizes, _ = fixed.sweep(lambda block: (careful_norm(jnp.sqrt(block.W / weight) * block.X, by_row=True), None))
    size = careful_norm(sizes)
    unit = jnp.where(size == 0, 1, size)
    return replace(table, unit=unit, weight=weight), unit, weight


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
    if isinstance(X, Blocked):
        X, unit, weight = _normalised(X) if normalise else (X, unit, weight)
        return _with_tally(Problem(X, None, None, unit, ridge / weight, constraints)), unit, weight
    if normalise and weights is not None:
        weight = jax.lax.stop_gradient(weights.max())
        weights, ridge = weights / weight, ridge / weight
    if normalise:
        if size is None:
            size = X.norm() if isinstance(X, Sparse) else norm(X if weights is None else jnp.sqrt(weights) * X)
        unit = jnp.where(size == 0, 1, size)
    if weights is not None:
        values = X / unit
        problem = Problem(small_table(weights * values), values, weights, unit, ridge, constraints)
        return _with_tally(problem), unit, weight
    table: Operator
    if isinstance(X, Sparse):
        table = X = X.scaled(1 / unit)
        squares = X.sum_of_squares()
    elif isinstance(X, Mirrored):
        table, squares = replace(X, factor=1 / unit), jnp.square(jnp.asarray(size) / unit)
    elif X.shape[-1] <= SMALL:
        table, squares = small_table(X / unit), ((X / unit) ** 2).sum()
    else:
        table, squares = Dense(X, 1 / unit, in_place), _unit_squares(X, unit) if normalise else sum_of_squares(X)
    return Problem(table, None, None, squares, ridge, constraints, hollow), unit, weight


@jax.custom_jvp
def _unit_squares(X: Array, unit: Array) -> Array:
    """Return Σ(x / unit)² where `unit` is the norm of X, or one for a zero table."""
    return jax.lax.cond(unit == 1, lambda: sum_of_squares(X), lambda: unit / unit)


@_unit_squares.defjvp
def _unit_squares_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    X, unit = primals
    return _unit_squares(X, unit), 2 * (X / unit * tangents[0]).sum() / unit
