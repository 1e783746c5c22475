"""The few sizes that small arrays are padded to, so that many share each compiled program."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from jaxdedicom.linalg.operators import SMALL

OBJECT_CAPACITIES = (16, 32, 48, 64, 96, SMALL)
DIMENSION_CAPACITIES = (4, 6, 8, 12)
"""An iteration's cost grows with the square of the width or faster, so these lie closer together."""
COVARIATE_CAPACITIES = (2, 4, 8, 16, 32, 64)
RATING_CAPACITIES = (8, 32, 200)
START_CAPACITIES = (128, 1024)
ITERATION_CAPACITIES = (2000, 10_000)
"""The first holds the steps of `cross_check` too, whose gradient fits can then finish in the same program."""


def capacity_for(size: int, capacities: tuple[int, ...]) -> int:
    """Return the first of the capacities that is large enough, or `size` itself."""
    return next((capacity for capacity in capacities if size <= capacity), size)


def resized(x: ArrayLike, sizes: Sequence[int | None], fill: float = 0) -> np.ndarray:
    """Pad or crop the last axes of an array in NumPy. None leaves an axis as it is."""
    x = np.asarray(x)
    kept = x.ndim - len(sizes)
    last = [old if new is None else new for new, old in zip(sizes, x.shape[kept:], strict=True)]
    result = np.full((*x.shape[:kept], *last), fill, x.dtype)
    common = tuple(slice(min(pair)) for pair in zip(result.shape, x.shape, strict=True))
    result[common] = x[common]
    return result
