"""The few sizes that small tables and their models are padded to, so that many share each compiled program."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxdedicom.core.description import DIMENSIONS, OBJECTS
from jaxdedicom.core.model import Model
from jaxdedicom.linalg.operators import SMALL
from jaxdedicom.runtime.compiling import Program, is_plain_call
from jaxdedicom.runtime.ownership import is_ours

_OBJECTS = (16, 32, 48, 64, 96, SMALL)
_DIMENSIONS = (4, 6, 8, 12)
"""An iteration's cost grows with the square of the width or faster, so these lie closer together."""


def bucket(size: int, sizes: tuple[int, ...]) -> int:
    """Return the first of the sizes that is large enough, or `size` itself."""
    return next((room for room in sizes if size <= room), size)


def padded_sizes(n: int, rank: int, axes: tuple[str, ...] = (OBJECTS,)) -> dict[str, int] | None:
    """Return the sizes that the given axes are padded to; None where the table is too large to gain by it."""
    if n > _OBJECTS[-1] or rank > _DIMENSIONS[-1] or not axes:
        return None
    return {OBJECTS: bucket(n, _OBJECTS), DIMENSIONS: bucket(rank, _DIMENSIONS) if DIMENSIONS in axes else rank}


def resized(x: Any, sizes: Sequence[int | None], fill: float = 0) -> np.ndarray:
    """Pad or crop the last axes of an array in NumPy. None leaves an axis as it is."""
    x = np.asarray(x)
    kept = x.ndim - len(sizes)
    shape = (*x.shape[:kept], *(new or old for new, old in zip(sizes, x.shape[kept:], strict=True)))
    common = tuple(slice(min(pair)) for pair in zip(shape, x.shape, strict=True))
    result = np.full(shape, fill, x.dtype)
    result[common] = x[common]
    return result


def resized_model(model: Any, sizes: dict[str, int]) -> Any:
    """Pad or crop one model or a batch. A spare object has no loadings, and a factor of one, such as its bias."""
    axes = model.axes
    return model.replace(
        **{
            k: resized(x, [sizes.get(axis) for axis in axes[k]], axes[k] == (OBJECTS,))
            for k, x in model.parameters().items()
        }
    )


def object_capacity(model: Model, *others: Any) -> int | None:
    """Return how many objects a fitted model may be padded to in a plain call with these other arguments."""
    sizes = padded_sizes(model.A.shape[-2], model.A.shape[-1])
    return sizes[OBJECTS] if sizes and is_ours(type(model)) and is_plain_call((model, others)) else None


def with_padded_objects(change: Program, static: Any, model: Model) -> Any:
    """Apply a compiled change of form that leaves objects without loadings alone."""
    room = object_capacity(model)
    if room is None:
        return change(static, model)
    changed = change.hasty(static, resized_model(model, {OBJECTS: room}))
    return jax.device_put(resized_model(changed, {OBJECTS: model.A.shape[-2]}))
