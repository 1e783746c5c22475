"""The sizes that a small model is padded to, for the fit itself and for the programs that work on its result."""

import math
from collections.abc import Hashable, Mapping

import jax
import numpy as np

from jaxdedicom.core.constraint import FeasibleSet
from jaxdedicom.core.description import BIMENSIONS, DIMENSIONS, OBJECTS
from jaxdedicom.core.loss import Loss
from jaxdedicom.core.model import Model
from jaxdedicom.linalg.types import PyTree, Tree
from jaxdedicom.results.baseline import Baseline
from jaxdedicom.results.fit import Fit
from jaxdedicom.runtime.compiling import Program, is_plain_call
from jaxdedicom.runtime.ownership import is_ours
from jaxdedicom.runtime.padding import DIMENSION_CAPACITIES, OBJECT_CAPACITIES, capacity_for, resized


def padded_sizes(n: int, rank: int, axes: tuple[str, ...] = (OBJECTS,)) -> dict[str, int] | None:
    """Return the sizes that the given axes are padded to; None where the table is too large to gain by it."""
    if n > OBJECT_CAPACITIES[-1] or rank > DIMENSION_CAPACITIES[-1] or not axes:
        return None
    width = capacity_for(rank, DIMENSION_CAPACITIES) if DIMENSIONS in axes else rank
    return {OBJECTS: capacity_for(n, OBJECT_CAPACITIES), DIMENSIONS: width, BIMENSIONS: width // 2}


def takes_padding(constraints: PyTree) -> bool:
    """Tell whether zeros can be added to loadings under one constraint, several or none."""
    each = jax.tree.leaves(constraints, is_leaf=lambda x: isinstance(x, FeasibleSet))
    return not any(constraint.by_projection for constraint in each)


def padded_constraint(constraints: Tree, sizes: Mapping[str, int]) -> Tree:
    """Pad one constraint, several or none. Without a size for the dimensions, those stay as they are."""

    def padded(constraint: FeasibleSet) -> FeasibleSet:
        return constraint.padded(sizes[OBJECTS], sizes.get(DIMENSIONS))

    return jax.tree.map(padded, constraints, is_leaf=lambda x: isinstance(x, FeasibleSet))


def object_capacity(model: Model, *others: PyTree) -> int | None:
    """Return how many objects a fitted model may be padded to in a plain call with these other arguments."""
    sizes = padded_sizes(model.A.shape[-2], model.A.shape[-1])
    return sizes[OBJECTS] if sizes and is_ours(type(model)) and is_plain_call((model, others)) else None


def with_padded_objects(change: Program, static: Hashable, model: Model) -> PyTree:
    """Apply a compiled change of form that leaves objects without loadings alone."""
    capacity = object_capacity(model)
    if capacity is None:
        return change(static, model)
    changed = change.hasty(static, model.resized({OBJECTS: capacity}))
    return jax.device_put(changed.resized({OBJECTS: model.A.shape[-2]}))


def on_padded_cells(program: Program, loss: Loss, *tables: PyTree) -> PyTree:
    """Apply a compiled function of a loss, cell by cell, to tables of one shape."""
    shape = tables[0].shape[-2:]
    if max(shape) > OBJECT_CAPACITIES[-1] or not is_ours(type(loss)) or not is_plain_call((loss, tables)):
        return program.hasty(None, loss, *tables)
    capacity = [capacity_for(size, OBJECT_CAPACITIES) for size in shape]
    return resized(program.hasty(None, loss, *(resized(table, capacity) for table in tables)), shape)


def padded_with_constraint(model: Model, constraint: PyTree) -> tuple[Model, PyTree]:
    """Return a fitted model and its `Fit.constraint` in NumPy, with their objects padded if they are few."""
    capacity = object_capacity(model)
    if capacity is None or not takes_padding(constraint):
        return jax.device_get((model, constraint))
    return model.resized({OBJECTS: capacity}), padded_constraint(constraint, {OBJECTS: capacity})


@Program
def _fitted_table(_: None, model: Model, baseline: Baseline | None) -> jax.Array:
    term = model.reconstruct(math.inf)
    return term if baseline is None else baseline.loss.mean(baseline.predictor(term))


def fitted_table(fit: Fit) -> np.ndarray:
    """Return what `reconstruct` does for one fit, by a program that tables of similar size share."""
    n, capacity = len(fit.A), object_capacity(fit.model)
    baseline = fit.baseline and fit.baseline.for_predicting()
    if capacity is None or (baseline and not is_ours(type(baseline.loss))):
        return np.asarray(_fitted_table(None, fit.model, baseline))
    model, baseline = fit.model.resized({OBJECTS: capacity}), baseline and baseline.resized(capacity, 0)
    return resized(_fitted_table.hasty(None, model, baseline), (n, n))
