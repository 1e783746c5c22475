"""Every accepted form of a table, brought to one: a `Table` of floats with NaN for missing cells."""

import math
import sys
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdedicom.data import remedies
from jaxdedicom.data.graphs import is_graph
from jaxdedicom.data.labels import distinct, find, is_range_index, positions
from jaxdedicom.data.margins import warn_of_margins
from jaxdedicom.data.messages import Message, about, listing
from jaxdedicom.data.table import Labels, Layout, Table
from jaxdedicom.data.tracing import spread, traced


def is_frame(x: Any) -> bool:
    """Tell whether `x` is a DataFrame, without importing pandas."""
    return all(hasattr(x, name) for name in ("index", "columns", "to_numpy"))


def is_jax_sparse(x: Any) -> bool:
    """Tell whether `x` is a BCOO or BCSR matrix."""
    module = sys.modules.get("jax.experimental.sparse")
    return module is not None and isinstance(x, (module.BCOO, module.BCSR))


def is_sparse(x: Any) -> bool:
    """Tell whether `x` is a sparse matrix or a list of them."""
    if isinstance(x, (list, tuple)):
        return any(is_sparse(part) for part in x[:1])
    return hasattr(x, "tocsr") or is_jax_sparse(x)


def shape_of(values: Any) -> tuple[int, ...]:
    """Return the shape of a `Table`'s values."""
    return (len(values), *values[0].shape) if isinstance(values, list) else tuple(values.shape)


def float_type(dtype: Any, name: str) -> Any:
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
        single = len(x.dtypes) > 0 and all(str(dtype).lower() == "float32" for dtype in x.dtypes)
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


def _has_mask(rows: Any) -> bool:
    """Tell whether nested lists hold a masked array, whose mask NumPy would drop."""
    if isinstance(rows, (list, tuple)):
        return bool(rows) and np.iterable(rows[0]) and any(map(_has_mask, rows))
    return isinstance(rows, np.ma.MaskedArray)


def _converted(convert: Any, name: str) -> Any:
    try:
        return convert()
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be a table of numbers with rows of equal length ({error}). "
            "In a DataFrame, put the labels in the index."
        ) from None


def _from_frame(frame: Any, name: str) -> Table:
    values = numbers(frame, name)
    if values.shape[0] != values.shape[1] and remedies.is_crosstab(frame) and frame.index.is_unique:
        raise ValueError(remedies.for_labels(frame, name))
    _check_square(values.shape, name)
    rows, columns = (distinct(axis.tolist(), name) for axis in (frame.index, frame.columns))
    order = find(rows, columns)
    if None not in order and len(set(order)) == len(order):
        moved, unmoved = tuple(positions(rows, columns, name)), tuple(range(len(rows)))
        table = Table(values, rows) if moved == unmoved else Table(values[:, moved], rows, layouts=((unmoved, moved),))
        if name != "weights":
            warn_of_margins(table.values, rows, name)
        return table
    # An axis that pandas numbered by default says nothing about the objects.
    for unnamed, named in ((frame.columns, rows), (frame.index, columns)):
        if is_range_index(unnamed) and unnamed.start == 0 and isinstance(named[0], str):
            return Table(values, named)
    raise ValueError(remedies.for_labels(frame, name))


def _check_square(shape: tuple[int, ...], name: str) -> None:
    if 0 in shape:
        raise ValueError(f"{name} is empty (shape {shape}). Pass a table with at least one object.")
    if len(shape) < 2 or shape[-1] != shape[-2]:
        raise ValueError(
            f"{name} must be square, with the same objects in rows and columns, but has shape {shape}. "
            + remedies.for_shape(shape, name)
        )


def as_table(X: Any, name: str = "X") -> Table:
    """Return any accepted table or stack of tables as a `Table`."""
    if is_graph(X):
        X = Table(X)
    if remedies.is_any_frame(X):
        remedies.refuse_edge_list(X, name)
    if isinstance(X, Table):
        inner = as_table(X.values, name)
        shape = shape_of(inner.values)
        for names, count, what in ((X.labels, shape[-1], "labels"), (X.slices, shape[0], "slice names")):
            if names is not None and len(distinct(names, name)) != count:
                raise ValueError(f"{name} has {len(names)} {what} for values of shape {shape}. Give one each.")
        return Table(
            inner.values, X.labels or inner.labels, X.slices or inner.slices, layouts=X.layouts or inner.layouts
        )
    if is_frame(X):
        return _from_frame(X, name)
    if isinstance(X, Mapping) and not is_sparse(X):
        return _stack(list(X.values()), tuple(X), name)
    if isinstance(X, (list, tuple)) and X and _is_table(X[0]):
        return _stack(list(X), None, name)
    if isinstance(X, (list, tuple)) and len({tuple(row.index) for row in X if hasattr(row, "iloc")}) > 1:
        raise ValueError(f"The rows of {name} are Series with different indexes. Pass pandas.DataFrame({name}).")
    values = X if is_sparse(X) else numbers(X, name)
    _check_square(tuple(values.shape), name)
    return Table(values)


def _is_table(x: Any) -> bool:
    if isinstance(x, (list, tuple)):
        return bool(x) and isinstance(x[0], (list, tuple))
    return isinstance(x, Table) or is_graph(x) or len(getattr(x, "shape", ())) == 2


def _stack(parts: list[Any], slices: Labels | None, name: str) -> Table:
    if not parts:
        raise ValueError(f"{name} is empty. Pass at least one table.")
    names = slices or range(len(parts))
    tables = [as_table(part, f"{name}[{key!r}]") for key, part in zip(names, parts, strict=True)]
    shapes = [shape_of(table.values) for table in tables]
    if any(len(shape) != 2 for shape in shapes):
        raise ValueError(f"Each slice of {name} must be one square table, but the shapes are {listing(shapes)}.")
    labelled = [table.labels for table in tables if table.labels is not None]
    if len(labelled) < len(tables) and (len(set(shapes)) > 1 or len(set(labelled)) > 1):
        raise ValueError(
            f"The slices of {name} differ in size or order (shapes {listing(shapes)}) and not all have labels to "
            "align them by. Pass DataFrames, or slices with the same objects in the same order."
        )
    labels: Labels | None = None
    for own in labelled:
        labels = (*(labels or ()), *(x for x, i in zip(own, find(own, labels or ()), strict=True) if i is None))
    values = [t.values if t.labels is None else in_order(t, labels, np.nan, name) for t in tables]
    if any(is_sparse(part) for part in values):
        if not all(is_sparse(part) for part in values):
            raise ValueError(f"{name} mixes sparse and dense slices. Make them all sparse or all dense.")
        return Table(values, labels, slices)
    return Table((jnp if traced(values) else np).stack(values), labels, slices, layouts=_layouts(tables, labels))


def _layouts(tables: list[Table], labels: Labels | None) -> tuple[Layout, ...]:
    """Return where each slice had the stack's objects. Slices that lack some have no array shaped like them all."""
    if labels is None or any(len(table.labels or labels) < len(labels) for table in tables):
        return ()
    layouts, unmoved = [], tuple(range(len(labels)))
    for table in tables:
        at, (rows, columns) = positions(labels, table.labels or labels, "X"), (table.layouts or [(unmoved,) * 2])[0]
        layouts.append((tuple(rows[i] for i in at), tuple(columns[i] for i in at)))
    return () if set(layouts) == {(unmoved, unmoved)} else tuple(layouts)


def cellwise(given: Any, table: Table, name: str) -> Any:
    """Return an argument with a value for each cell, or for each cell of one slice, in the order of the table.

    Labelled values are matched by label. An array's values belong to the cells that they sat on in the caller's table.
    """
    if is_sparse(given):
        raise ValueError(about(name, f"must be dense, because an unlisted value is ambiguous. Pass {name}.toarray()."))
    own, shape = as_table(given, name), shape_of(table.values)
    values = in_order(own, table.labels, None, name)
    if own.slices and table.slices:
        values = values[np.array(positions(table.slices, own.slices, "X", name))]
    if values.shape not in (shape, shape[-2:]):
        raise ValueError(about(name, f"must have the shape of X, {shape}, but has shape {values.shape}."))
    if own.labels is None and table.layouts:
        rows, columns = np.array(table.layouts).swapaxes(0, 1)
        if values.ndim == 3:
            values = values[np.arange(len(rows))[:, None, None], rows[:, :, None], columns[:, None, :]]
        elif len(set(table.layouts)) == 1:
            values = values[np.ix_(rows[0], columns[0])]
        else:
            raise ValueError(about(name, "has no labels, and the slices of X differ in order. Pass a DataFrame."))
    return values if traced(values) or spread(values) else np.asarray(values)


def in_order(table: Table, labels: Labels | None, fill: float | None, name: str) -> Any:
    """Return a table's values in the order of `labels`; cells of objects it lacks are `fill`, or an error."""
    if labels is None or table.labels is None or table.labels == labels:
        return table.values
    at = np.array(positions(table.labels, labels, name))
    if len(at) < len(labels) and (fill is None or is_sparse(table.values)):
        positions(labels, table.labels, "The table", name)
    if is_jax_sparse(table.values):
        raise ValueError(f"A JAX sparse slice of {name} cannot be reordered. Give all slices the same labels.")
    order = np.full(len(labels), -1)
    order[at] = np.arange(len(at))
    values = table.values.tocsr() if is_sparse(table.values) else table.values
    values = values[..., order, :][..., order] if values.ndim > 2 else values[order][:, order]
    if len(at) == len(labels):
        return values
    present = np.broadcast_to(np.outer(order >= 0, order >= 0), values.shape)
    return (jnp if traced(values) else np).where(present, values.astype(float_type(values.dtype, name)), fill)


MAX_DENSE_CELLS = 2**28


def refuse_dense(shape: tuple[int, ...], dtype: Any, what: str, remedy: str, limit: float = MAX_DENSE_CELLS) -> None:
    """Raise where a dense array would have more than `limit` cells."""
    cells = math.prod(shape)
    if cells > limit:
        size = cells * jnp.dtype(dtype).itemsize / 2**30
        amount = f"{size:,.1f} GiB" if size >= 1 else f"{size * 1024:.3g} MiB"
        need = f"{what} needs a dense table of {' x '.join(map(str, shape))}, which would take {amount} of memory. "
        raise ValueError(Message(need, remedy))
