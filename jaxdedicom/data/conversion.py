"""Telling the kinds of container apart, and turning their cells into floats."""

import math
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdedicom.data.messages import Message
from jaxdedicom.data.tracing import traced
from jaxdedicom.linalg.types import DType


def is_frame(x: object) -> bool:
    """Tell whether `x` is a DataFrame, without importing pandas."""
    return all(hasattr(x, name) for name in ("index", "columns", "to_numpy"))


def is_jax_sparse(x: object) -> bool:
    """Tell whether `x` is a BCOO or BCSR matrix."""
    module = sys.modules.get("jax.experimental.sparse")
    return module is not None and isinstance(x, (module.BCOO, module.BCSR))


def is_sparse(x: object) -> bool:
    """Tell whether `x` is a sparse matrix or a list of them."""
    if isinstance(x, (list, tuple)):
        return any(is_sparse(part) for part in x[:1])
    return hasattr(x, "tocsr") or is_jax_sparse(x)


def shape_of(values: Any) -> tuple[int, ...]:
    """Return the shape of a `Table`'s values."""
    return (len(values), *values[0].shape) if isinstance(values, list) else tuple(values.shape)


def float_type(dtype: DType, name: str) -> np.dtype:
    """Return the float type that values of `dtype` are fitted in."""
    if jnp.issubdtype(dtype, jnp.complexfloating):
        raise ValueError(f"{name} has complex cells. Pass real numbers, such as {name}.real or abs({name}).")
    if jnp.issubdtype(dtype, jnp.floating):
        return jax.dtypes.canonicalize_dtype(np.float32 if jnp.dtype(dtype).itemsize <= 4 else np.float64)
    return jax.dtypes.canonicalize_dtype(np.float64)


def numbers(x: Any, name: str) -> Any:
    """Return an array of real numbers, with NaN for masked cells and None. Nothing is copied needlessly."""
    if is_frame(x):
        if any(dtype.kind == "c" for dtype in x.dtypes):
            float_type(np.complex128, name)
        single = {str(dtype).lower() for dtype in x.dtypes} == {"float32"}
        x = _converted(lambda: x.to_numpy(dtype=np.float32 if single else np.float64, na_value=np.nan), name)
    elif isinstance(x, (list, tuple)) and traced(x):
        x = jnp.asarray(x)
    elif isinstance(x, (list, tuple)) and _has_mask(x):
        x = _converted(lambda: np.stack([numbers(part, name) for part in x]), name)
    elif isinstance(x, (str, bytes)) or hasattr(x, "__fspath__"):
        raise ValueError(f"{name} must be numbers, not the text or path {x!r}. Read a file with read_table.")
    elif not isinstance(x, (jax.Array, np.ma.MaskedArray)):
        x = _converted(lambda: np.asarray(x), name)
    if x.dtype.kind in "OUS":
        x = _converted(lambda: x.astype(np.float64), name)
    elif x.dtype.kind in "Mm":
        raise ValueError(f"{name} holds dates or durations. Convert them to numbers.")
    dtype = float_type(x.dtype, name)
    if isinstance(x, np.ma.MaskedArray):
        return np.ma.filled(x.astype(dtype), np.nan)
    return x


def _has_mask(rows: object) -> bool:
    """Tell whether nested lists hold a masked array, whose mask NumPy would drop."""
    if isinstance(rows, (list, tuple)):
        return bool(rows) and np.iterable(rows[0]) and any(map(_has_mask, rows))
    return isinstance(rows, np.ma.MaskedArray)


def _converted(convert: Callable[[], np.ndarray], name: str) -> np.ndarray:
    try:
        return convert()
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be a table of numbers with rows of equal length ({error}). "
            "In a DataFrame, put the labels in the index."
        ) from None


MAX_DENSE_CELLS = 2**28


def refuse_dense(shape: tuple[int, ...], dtype: DType, what: str, remedy: str, limit: float = MAX_DENSE_CELLS) -> None:
    """Raise where a dense array would have more than `limit` cells."""
    cells = math.prod(shape)
    if cells > limit:
        size = cells * jnp.dtype(dtype).itemsize / 2**30
        amount = f"{size:,.1f} GiB" if size >= 1 else f"{size * 1024:.3g} MiB"
        need = f"{what} needs a dense table of {' x '.join(map(str, shape))}, which would take {amount} of memory. "
        raise ValueError(Message(need, remedy))
