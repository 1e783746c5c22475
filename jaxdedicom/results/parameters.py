"""The parameters of a fit, under the names of their objects, dimensions and slices."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxdedicom.core.description import BIMENSIONS, DIMENSIONS, OBJECTS, SLICES
from jaxdedicom.core.predictors import CONSTANT
from jaxdedicom.results.baseline import PINNED
from jaxdedicom.results.grid import Grid

_HEADINGS = {OBJECTS: "object", DIMENSIONS: "from", BIMENSIONS: "bimension", SLICES: "slice"}


def dimension_names(fit: Any) -> list[str]:
    """Return what a fit's dimensions are called wherever they are shown."""
    return list(fit.dimensions or (f"dim{i + 1}" for i in range(fit.A.shape[-1])))


def axis_names(fit: Any, axis: str, size: int) -> Sequence[Any]:
    """Return the names of the positions along one axis of a parameter."""
    if axis in (DIMENSIONS, BIMENSIONS):
        return dimension_names(fit) if axis == DIMENSIONS else [f"bimension {i + 1}" for i in range(size)]
    return {OBJECTS: fit.labels, SLICES: fit.slices}.get(axis) or range(size)


def infinite_where_pinned(fit: Any, effect: Any) -> np.ndarray:
    """Return an effect as it is shown."""
    x = np.asarray(effect)
    return x if fit.baseline.loss.scalable else np.where(np.abs(x) >= PINNED, np.copysign(np.inf, x), x)


def _effects(fit: Any) -> dict[str, np.ndarray]:
    return {
        kind if kind == CONSTANT else f"{kind[:-1]} effect": infinite_where_pinned(fit, x)
        for kind, x in fit.effects.items()
    }


def per_object(fit: Any) -> dict[str, np.ndarray]:
    """Return the parameters and details that are one number for each object."""
    named = {name: getattr(fit.model, name) for name in fit.model.with_axes(OBJECTS)} | fit.details
    named |= {name: x for name, x in _effects(fit).items() if name != CONSTANT}
    return {name: np.asarray(x) for name, x in named.items() if np.shape(x) == fit.A.shape[:1]}


def _grid(fit: Any, x: Any, axes: tuple[str, ...], columns: Sequence[Any] | None = None) -> Grid:
    """Lay out an array. Its last axis has the given columns, or else those that `axes` names."""
    names = [axis_names(fit, axis, size) for axis, size in zip(axes, np.shape(x), strict=False)]
    columns = names.pop() if columns is None else columns
    headings = [_HEADINGS.get(axis, axis) for axis in axes]
    if axes == (DIMENSIONS,):
        headings = ["dimension"]
    return Grid.of_array(x, dict(zip(headings, names, strict=False)), columns)


def parameter_grids(fit: Any) -> dict[str, Grid]:
    """Return each parameter of one fit, then any "effects" and "coefficients"."""
    grids = {}
    for name, x in fit.model.reported().items() if fit.A.size else ():
        if x.size:
            grids[name] = _grid(fit, x, fit.model.axes[name], None if x.ndim > 1 else [name])
    if effects := _effects(fit):
        axes = (SLICES,) * (fit.model.table_ndim() - 2) + (OBJECTS,) * (CONSTANT not in effects)
        grids["effects"] = _grid(fit, np.stack(list(effects.values()), -1), axes, list(effects))
    if fit.coefficients:
        grids["coefficients"] = Grid.of_array(fit.baseline.beta, {"covariate": fit.baseline.names}, ["coefficient"])
    return grids
