"""The parameters of a fit, under the names of their objects, dimensions and slices."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxdedicom.core.description import BIMENSIONS, DIMENSIONS, OBJECTS, SLICES
from jaxdedicom.core.predictors import CONSTANT
from jaxdedicom.data.types import Label
from jaxdedicom.results.baseline import is_infinite
from jaxdedicom.results.grid import Grid
from jaxdedicom.results.types import FitLike

_HEADINGS = {OBJECTS: "object", DIMENSIONS: "from", BIMENSIONS: "bimension", SLICES: "slice"}


def dimension_names(fit: FitLike) -> list[str]:
    """Return what a fit's dimensions are called wherever they are shown."""
    return list(fit.dimensions or (f"dim{i + 1}" for i in range(fit.A.shape[-1])))


def axis_names(fit: FitLike, axis: str, size: int) -> Sequence[Label]:
    """Return the names of the positions along one axis of a parameter."""
    if axis == DIMENSIONS:
        return dimension_names(fit)
    if axis == BIMENSIONS:
        return [f"bimension {i + 1}" for i in range(size)]
    return {OBJECTS: fit.labels, SLICES: fit.slices}.get(axis) or range(size)


def reference_slice(fit: FitLike) -> Label:
    """Return the name of the slice whose strength is the unit of the others."""
    strengths = np.asarray(getattr(fit.model, str(fit.model.slice_strengths)))
    return axis_names(fit, SLICES, len(strengths))[int(np.argmax(strengths == 1))]


def infinite_where_pinned(fit: FitLike, effect: ArrayLike) -> np.ndarray:
    """Return an effect as it is shown."""
    x = np.asarray(effect)
    return x if fit.baseline is None else np.where(is_infinite(x, fit.baseline.loss), np.copysign(np.inf, x), x)


def _effects(fit: FitLike) -> dict[str, np.ndarray]:
    return {
        kind if kind == CONSTANT else f"{kind[:-1]} effect": infinite_where_pinned(fit, x)
        for kind, x in fit.effects.items()
    }


def per_object(fit: FitLike) -> dict[str, np.ndarray]:
    """Return the parameters and details that are one number for each object."""
    named = {name: getattr(fit.model, name) for name in fit.model.with_axes(OBJECTS)} | fit.details
    named |= {name: x for name, x in _effects(fit).items() if name != CONSTANT}
    return {name: np.asarray(x) for name, x in named.items() if np.shape(x) == fit.A.shape[:1]}


def _grid(fit: FitLike, x: ArrayLike, axes: tuple[str, ...], columns: Sequence[Label] | None = None) -> Grid:
    """Lay out an array. Its last axis has the given columns, or else those that `axes` names."""
    names = [axis_names(fit, axis, size) for axis, size in zip(axes, np.shape(x), strict=False)]
    columns = names.pop() if columns is None else columns
    headings = [_HEADINGS.get(axis, axis) for axis in axes]
    if axes == (DIMENSIONS,):
        headings = ["dimension"]
    return Grid.of_array(x, dict(zip(headings, names, strict=False)), columns)


def loss_axis(fit: FitLike, name: str) -> list[str]:
    """Name the entries of one of a loss's parameters. A cut is named by the two values that it parts."""
    loss: Any = fit.baseline and fit.baseline.loss
    if not loss.has_cuts:
        return [name]
    return [f"{below:g} | {above:g}" for below, above in pairwise(np.unique(loss.values))]


def parameter_grids(fit: FitLike) -> dict[str, Grid]:
    """Return each parameter of one fit, then any "effects", "coefficients", the loss's own and "variances"."""
    grids = {}
    parameters = fit.model.reported() if fit.A.size else {}
    for name, x in parameters.items():
        if x.size:
            grids[name] = _grid(fit, x, fit.model.axes[name], None if x.ndim > 1 else [name])
    if effects := _effects(fit):
        axes: tuple[str, ...] = (SLICES,) if fit.model.table_ndim() == 3 else ()
        if CONSTANT not in effects:
            axes += (OBJECTS,)
        grids["effects"] = _grid(fit, np.stack(list(effects.values()), -1), axes, list(effects))
    if fit.baseline is not None and fit.coefficients:
        beta = np.array(fit.baseline.coefficients(), float)[:, None]
        grids["coefficients"] = Grid({"covariate": fit.baseline.coefficient_names()}, ["coefficient"], beta, "z.4g")
    for name, x in fit.loss_parameters.items():
        grids[name] = Grid({"position": loss_axis(fit, name)}, [name], np.reshape(x, (-1, 1)), "z.4g")
    if fit.variances:
        variances = np.array(list(fit.variances.values()), float)[:, None]
        grids["variances"] = Grid({"effects": list(fit.variances)}, ["variance"], variances, "z.4g")
    return grids
