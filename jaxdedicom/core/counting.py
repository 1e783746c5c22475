"""How many cells a fit has to go on, and how many parameters they identify by the model's own description."""

import math
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdedicom.core.constraint import FeasibleSet
from jaxdedicom.core.description import BIMENSIONS, DIMENSIONS, OBJECTS, SLICES, Freedom, Part
from jaxdedicom.core.model import Model
from jaxdedicom.core.predictors import COLUMNS, ROWS, margin, margins
from jaxdedicom.core.problem import Problem
from jaxdedicom.data.storage.weighted import Block
from jaxdedicom.linalg import loops
from jaxdedicom.linalg.padding import without_padding
from jaxdedicom.linalg.small import eps, lengths, sum_slices, swap
from jaxdedicom.linalg.solve import repeated
from jaxdedicom.linalg.types import AnyArray, Scalar

_Mask = Callable[[Block], Array]


class CellCounts(NamedTuple):
    """A fit's cells, and the rank of the model's Jacobian in them."""

    observed: AnyArray
    parameters: AnyArray  # The rank in the observed cells, which AIC charges for.
    informative: AnyArray  # The observed cells whose fitted value is not certain.
    identified: AnyArray  # The rank in those.
    doubtful: AnyArray  # Whether the cells are so few or so scattered that the description may count too many.
    adjustment: AnyArray | None = None  # What a fitted loss and shrinkage add to `parameters` and to `identified`.


class _Coverage(NamedTuple):
    """How many cells count in each row and in each column."""

    rows: Array
    columns: Array

    @classmethod
    def of(cls, problem: Problem, counted: _Mask) -> "_Coverage":
        sums = margins(problem.weighted_table, (ROWS, COLUMNS), lambda block: [counted(block).astype(block.W.dtype)])
        return cls(sums[ROWS][0], sums[COLUMNS][0])

    def objects(self, sides: int) -> list[Array]:
        """Count the objects that have a cell, for each matrix of loadings."""
        sends, receives = (sum_slices(x) > 0 for x in (self.rows, swap(self.columns)))
        return [sends.sum(), receives.sum()] if sides > 1 else [(sends | receives).sum()]

    def is_ample(self, problem: Problem, rank: Array | int) -> Array:
        """Tell whether each object meets most others, and often enough to place it, as in a complete table."""
        n = problem.true_sizes.n_objects(self.rows)
        fewest = without_padding(jnp.minimum(self.rows, swap(self.columns)), problem.true_sizes.objects, -2, jnp.inf)
        fewest = fewest.min()
        return (fewest > n / 2) & ((fewest >= n - 1) | (fewest > 2 * rank + 2))


def observations(problem: Problem, part: Part) -> tuple[Array, Array]:
    """Return the number of observed cells and the sum of their log weights. Mirrored cells count as one."""
    if problem.weight_sums is None:
        n = jnp.asarray(problem.table.shape[-1] if problem.true_sizes.objects is None else problem.true_sizes.objects)
        n = n.astype(problem.total.dtype)
        counts = math.prod(problem.table.shape[:-2]) * jnp.stack([n * (n - 1), n * (not problem.skip_diagonal)])
        logs = jnp.zeros_like(counts)
    else:
        counts, logs = problem.weight_sums.counts, problem.weight_sums.log_weights
    if part is Part.WHOLE:
        return counts.sum(), logs.sum()
    return counts[0] / 2, logs[0] / 2


def shiftable(problem: Problem, model: Model, kinds: Collection[str]) -> dict[str, Array]:
    """Tell, for each column of each matrix of loadings, whether the effects can make up for adding a constant."""
    needed = [{COLUMNS}, {ROWS}] if len(model.loadings) > 1 else [{ROWS, COLUMNS}]
    ones, shifts = problem.true_sizes.zeroed(jnp.ones_like(model.A)), {}
    for name, taking_up in zip(model.loadings, needed, strict=True):
        constraint = model.constraint_on(problem, name)
        lost = jnp.abs(constraint.project(ones) - ones).max(0, keepdims=True)
        allowed, real = lost < eps(ones) ** 0.5, ones[:1] > 0
        shifts[name] = allowed & real & (taking_up <= set(kinds) and not constraint.by_projection)
    return shifts


def _turns(freedom: Freedom, constraint: FeasibleSet, A: Array, rank: Array | int) -> Scalar:
    """Count the independent changes of the loadings that their freedom and constraint leave open."""
    if not freedom.paired:
        return {Freedom.NONE: 0, Freedom.SCALING: rank}.get(freedom, constraint.n_turns(A / lengths(A), rank))
    mixing, planes = constraint.mixing(A / lengths(A)), rank // 2
    between_planes = mixing[: 2 * planes : 2, : 2 * planes : 2]
    pairs = ((between_planes & between_planes.T).sum() - planes) / 2
    return {Freedom.SKEW_PLANES: 4 * (planes + pairs), Freedom.UNITARY: planes + 2 * pairs}.get(freedom, planes)


def _term_parameters(problem: Problem, model: Model, objects: list, kinds: Collection[str] = ()) -> Scalar:
    """Count the parameters of U M V' that a table in general position identifies, beside these kinds of effect."""
    n, rank = objects[0], problem.true_sizes.n_dimensions(model.A)
    sizes: dict[str, Any] = {OBJECTS: n, DIMENSIONS: rank, BIMENSIONS: rank // 2, SLICES: problem.table.shape[0]}
    count: Scalar = 0
    for name in sorted(model.estimated().keys() & model.parameters().keys() - set(model.loadings)):
        count += math.prod(sizes[axis] for axis in model.axes[name])
    for name, placed in zip(model.loadings, objects, strict=True):
        constraint = model.constraint_on(problem, name)
        count += constraint.n_free(placed, rank) - _turns(model.freedom, constraint, getattr(model, name), rank)
    if kinds:
        count -= sum(x.sum() for x in shiftable(problem, model, kinds).values())
    return count - model.n_redundant(n, rank)


def _n_groups(problem: Problem, counted: _Mask, coverage: _Coverage, ample: Array) -> Array:
    """Count, over all slices, the groups of rows and columns that cells link. Each has one constant to share."""
    sending = coverage.rows > 0

    def grown(carry: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        reached, count = carry
        table = problem.weighted_table
        received = margins(table, (COLUMNS,), lambda block: [(counted(block) & block.rows(reached)).astype(jnp.int32)])
        columns = received[COLUMNS][0] > 0
        rows = table.joined(lambda block: (counted(block) & columns).any(-1, keepdims=True))
        # Where a group has stopped growing, the first row that is left begins the next.
        stopped, left = ~(rows & ~reached).any(-2, keepdims=True), sending & ~rows
        first = stopped & left & (jnp.cumsum(left, -2) == 1)
        return (rows | first, count + first.sum(dtype=jnp.int32)), left.any()

    slices = jnp.where(ample, sending.any(-2).sum(dtype=jnp.int32), 0)
    return repeated(grown, (jnp.zeros_like(sending), slices), ~ample)[1]


def _baseline_parameters(problem: Problem, counted: _Mask, coverage: _Coverage, ample: Array) -> Array:
    """Count the effects that have a cell, less the constants that rows and columns share, and the coefficients."""
    predictors = problem.glm
    sums = [margin(coverage.columns if kind == COLUMNS else coverage.rows, kind) for kind in predictors.kinds]
    count = sum((x > 0).sum() for x in sums) + (0 if predictors.basis is None else predictors.basis.independent.sum())
    count += predictors.has_intercept
    return jnp.asarray(count - _n_groups(problem, counted, coverage, ample) if len(sums) > 1 else count)


def _n_levels(problem: Problem, counted: _Mask) -> Scalar:
    """Count the levels of all the factors that have a cell."""
    predictors, table = problem.glm, problem.weighted_table
    sums = predictors.margins(table, tuple(predictors.factors), lambda block: [counted(block).astype(block.W.dtype)])
    return sum((cells > 0).sum() for (cells,) in sums.values())


def squares_counts(problem: Problem, model: Model) -> CellCounts:
    """Return the counts of a plain least-squares fit, in which no cell is certain."""
    true_sizes, sides = problem.true_sizes, len(model.loadings)
    objects: list = [true_sizes.n_objects(model.A)] * sides
    doubtful = jnp.asarray(False)
    if problem.weight_sums is not None:
        coverage = _Coverage.of(problem, lambda block: block.W > 0)
        objects, doubtful = coverage.objects(sides), ~coverage.is_ample(problem, true_sizes.n_dimensions(model.A))
    cells = observations(problem, model.part)[0]
    parameters = jnp.asarray(_term_parameters(problem, model, objects), cells.dtype)
    return CellCounts(cells, parameters, cells, parameters, doubtful)


def glm_counts(problem: Problem, term: Model | None, has_term: Array) -> CellCounts:
    """Return the counts of a fit with predictors. An infinite effect makes its cells certain."""
    predictors = problem.glm

    def count(_: None, with_certain_cells: Array) -> tuple[None, tuple[Array, Array, Array]]:
        def counted(block: Block) -> Array:
            return jnp.where(with_certain_cells, block.W, predictors.weights(block)) > 0

        coverage = _Coverage.of(problem, counted)
        ample = coverage.is_ample(problem, 0 if term is None else problem.true_sizes.n_dimensions(term.A))
        parameters = _baseline_parameters(problem, counted, coverage, ample)
        if term is not None:
            of_term = _term_parameters(problem, term, coverage.objects(len(term.loadings)), predictors.kinds)
            parameters += jnp.where(has_term, of_term, 0)
        cells, doubtful = coverage.rows.sum(), has_term & ~ample
        if predictors.aliasing is not None:
            redundant, foreseen = (jnp.where(with_certain_cells, x[0], x[1]) for x in predictors.aliasing)
            parameters += _n_levels(problem, counted) - redundant
            # No description says how much of the term a factor repeats.
            doubtful = has_term | (cells != foreseen)
        return None, (cells, parameters.astype(cells.dtype), doubtful)

    cells, parameters, doubtful = loops.scan(count, None, jnp.array([True, False] if predictors.pinned else [True]))[1]
    return CellCounts(
        cells[0], parameters[0], cells[-1], parameters[-1], doubtful.any() if predictors.factors else doubtful[-1]
    )
