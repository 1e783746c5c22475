"""A table with its labels, and every accepted form of one brought to that: floats with NaN for missing cells."""

from collections import OrderedDict
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxdedicom.data import remedies
from jaxdedicom.data.conversion import float_type, is_frame, is_jax_sparse, is_sparse, numbers, shape_of
from jaxdedicom.data.frames import crossed, labelled_frame, side_by_side
from jaxdedicom.data.graphs import graph_values, is_graph
from jaxdedicom.data.labels import cell_names, distinct, find, is_range_index, positions, row_axes, unmatched
from jaxdedicom.data.margins import warn_of_margins
from jaxdedicom.data.messages import listing
from jaxdedicom.data.storage.sparse import to_csr
from jaxdedicom.data.tracing import traced
from jaxdedicom.data.types import DataFrame, Labels, SparseMatrix
from jaxdedicom.linalg.pytree import pytree

Layout = tuple[tuple[int, ...], tuple[int, ...]]


@dataclass(frozen=True, eq=False)
class Listed:
    """Which cells had a line in the list that a table was read from. None if the user has said what the rest are."""

    cells: np.ndarray | None = None


# The mask serves only to warn, so it stays out of traces. As a leaf it would be mapped and differentiated, and as
# static data it would compile a program for each table.
jax.tree_util.register_pytree_node(Listed, lambda _: ((), None), lambda *_: Listed())


@pytree
@dataclass(frozen=True, eq=False)
class Table:
    """A square table, or a stack of them, with the names of its objects.

    Attributes
    ----------
    values : array of shape (n, n) or (k, n, n), sparse matrix, or list of k sparse matrices
        Rows send and columns receive, both in the order of `labels`. NaN is a missing cell.
        A NetworkX graph is turned into its table, with the nodes as labels.
    labels : tuple or None
        The n objects.
    slices : tuple or None
        The k slices of a three-way table.
    notes : tuple of str
        How `read_table` understood the file.
    covariates : dict
        The [covariate columns](reading-files.md#covariates) that `read_table` was asked for, by name: a `Table` for
        numbers and a `Factor` for text. Pass it to a fitter as ``covariates=``. Transforms leave it as it is.
    """

    values: Any
    labels: Labels | None = field(default=None, metadata={"static": True})
    slices: Labels | None = field(default=None, metadata={"static": True})
    notes: tuple[str, ...] = field(default=(), metadata={"static": True})
    layouts: tuple[Layout, ...] = field(default=(), repr=False, kw_only=True, metadata={"static": True})
    """Where the rows and columns of each slice stood in the caller's own tables, if any has moved."""
    covariates: dict[str, Any] = field(default_factory=dict, repr=False, kw_only=True)
    listed: Listed = field(default=Listed(), repr=False, kw_only=True)

    def __post_init__(self) -> None:
        for name in ("labels", "slices"):
            names = getattr(self, name)
            if names is not None:
                object.__setattr__(self, name, tuple(names.tolist() if hasattr(names, "tolist") else names))
        if is_graph(self.values):
            # Labels that are the nodes give their order, and other labels rename them.
            nodes = self.labels if self.labels and set(self.labels) == set(self.values) else tuple(self.values)
            object.__setattr__(self, "values", graph_values(self.values, nodes))
            object.__setattr__(self, "labels", self.labels or nodes)
        if isinstance(self.covariates, Mapping):
            # Unlike a plain dict, this keeps its order through jit.
            renamed = OrderedDict((name, self._named_alike(Z)) for name, Z in self.covariates.items())
            object.__setattr__(self, "covariates", renamed)

    def _named_alike(self, covariate: object) -> object:
        """Return a covariate with the names of this table, if the table's objects or slices have been renamed."""
        if isinstance(covariate, Table):
            labels, slices = _renamed(covariate.labels, self.labels), _renamed(covariate.slices, self.slices)
            return replace(covariate, labels=labels, slices=slices)
        if isinstance(codes := getattr(covariate, "codes", None), Table):  # A factor holds its table inside it.
            covariate = copy(covariate)
            vars(covariate)["codes"] = self._named_alike(codes)
        return covariate

    def to_frame(self) -> DataFrame:
        """Return a DataFrame whose rows send and whose columns receive.

        A stack has its slices one below the other. A sparse table gives its entries as an edge list, with the columns
        "source", "target" and "value", and "slice" before them for a stack.

        Examples
        --------
        >>> import jaxdedicom as jd
        >>> float(jd.Table([[0, 3], [1, 0]], labels=["a", "b"]).to_frame().loc["a", "b"])
        3.0
        """
        if traced(self):
            raise ValueError("The table is traced, so it has no values yet. Return it from jit or vmap first.")
        table = as_table(self)
        if is_sparse(table.values):
            return _edge_list(table)
        objects = table.labels or range(table.values.shape[-1])
        rows = crossed(row_axes(table.labels, table.slices, table.values.shape))
        return labelled_frame(np.array(table.values, float).reshape(-1, len(objects)), rows, objects)


TableLike: TypeAlias = Table | ArrayLike | DataFrame | SparseMatrix | Sequence["TableLike"] | Mapping[Any, "TableLike"]
"""What a table may be given as. A NetworkX graph will do too."""


def _renamed(old: Labels | None, new: Labels | None) -> Labels | None:
    """Return the new names if they replace the old ones. The same names in another order are matched by label."""
    replaced = old and new and len(old) == len(new) and set(old) != set(new)
    return new if replaced else old


def _edge_list(table: Table) -> DataFrame:
    """Return the entries of a sparse table or stack."""
    *slices, n, _ = shape_of(table.values)
    entries = to_csr(table.values).tocoo()
    places = entries.row // n, entries.row % n, entries.col % n
    columns = cell_names(table.labels, table.slices, bool(slices), *places) | {"value": entries.data}
    return labelled_frame(side_by_side(list(columns.values())), {}, list(columns))


def _from_frame(frame: DataFrame, name: str) -> Table:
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


def as_table(X: TableLike, name: str = "X") -> Table:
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
    values: Any = X if is_sparse(X) else numbers(X, name)
    _check_square(tuple(values.shape), name)
    return Table(values)


def is_one_table(x: object) -> bool:
    """Tell whether `x` is a `Table`, a graph or anything with two axes."""
    return isinstance(x, Table) or is_graph(x) or len(getattr(x, "shape", ())) == 2


def _is_table(x: object) -> bool:
    if isinstance(x, (list, tuple)):
        return bool(x) and isinstance(x[0], (list, tuple))
    return is_one_table(x)


def _stack(parts: Sequence[TableLike], slices: Labels | None, name: str) -> Table:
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
    for slice_labels in labelled:
        earlier: Labels = labels or ()
        labels = (*earlier, *unmatched(slice_labels, earlier))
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
    layouts = []
    unmoved = tuple(range(len(labels)))
    for table in tables:
        at = positions(labels, table.labels or labels, "X")
        rows, columns = table.layouts[0] if table.layouts else (unmoved, unmoved)
        row_places = tuple(rows[i] for i in at)
        column_places = tuple(columns[i] for i in at)
        layouts.append((row_places, column_places))
    return () if set(layouts) == {(unmoved, unmoved)} else tuple(layouts)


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
