"""Arguments that have a value for each cell of a table, such as its weights."""

from typing import Any

import numpy as np

from jaxdedicom.data.conversion import is_sparse, shape_of
from jaxdedicom.data.labels import positions
from jaxdedicom.data.messages import about
from jaxdedicom.data.table import Table, TableLike, as_table, in_order
from jaxdedicom.data.tracing import is_sharded, traced
from jaxdedicom.data.types import Labels


def cellwise(given: TableLike, table: Table, name: str) -> Any:
    """Return an argument with a value for each cell, or for each cell of one slice, in the order of the table.

    Labelled values are matched by label. An array's values belong to the cells that they sat on in the caller's table.
    A covariate or an offset may have further objects, which are ignored.
    """
    if is_sparse(given):
        raise ValueError(about(name, f"must be dense, because an unlisted value is ambiguous. Pass {name}.toarray()."))
    argument = as_table(given, name)
    if is_sparse(argument.values):
        raise ValueError(about(name, "must be dense, because an unlisted value is ambiguous. Read with sparse=False."))
    if name != "weights":
        argument = _without_further_objects(argument, table.labels, name)
    shape = shape_of(table.values)
    values = in_order(argument, table.labels, None, name)
    if argument.slices and table.slices:
        values = values[np.array(positions(table.slices, argument.slices, "X", name))]
    if values.shape not in (shape, shape[-2:]):
        raise ValueError(about(name, f"must have the shape of X, {shape}, but has shape {values.shape}."))
    if argument.labels is None and table.layouts and not argument.layouts:
        rows, columns = np.array(table.layouts).swapaxes(0, 1)
        if values.ndim == 3:
            values = values[np.arange(len(rows))[:, None, None], rows[:, :, None], columns[:, None, :]]
        elif len(set(table.layouts)) == 1:
            values = values[np.ix_(rows[0], columns[0])]
        else:
            raise ValueError(about(name, "has no labels, and the slices of X differ in order. Pass a DataFrame."))
    return values if traced(values) or is_sharded(values) else np.asarray(values)


def _without_further_objects(argument: Table, labels: Labels | None, name: str) -> Table:
    if labels is None or argument.labels is None or len(argument.labels) <= len(labels):
        return argument
    at = np.array(positions(labels, argument.labels, "The table", name))
    return Table(argument.values[..., at[:, None], at], labels, argument.slices)
