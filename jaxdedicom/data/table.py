"""A table with its labels."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

from jaxdedicom.data.graphs import graph_values, is_graph
from jaxdedicom.linalg.pytree import pytree

Labels = tuple[Hashable, ...]
Layout = tuple[tuple[int, ...], tuple[int, ...]]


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
    """

    values: Any
    labels: Labels | None = field(default=None, metadata={"static": True})
    slices: Labels | None = field(default=None, metadata={"static": True})
    notes: tuple[str, ...] = field(default=(), metadata={"static": True})
    layouts: tuple[Layout, ...] = field(default=(), repr=False, kw_only=True, metadata={"static": True})
    """Where the rows and columns of each slice stood in the caller's own tables, if any has moved."""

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

    def to_frame(self) -> Any:
        """Return a DataFrame whose rows send and whose columns receive.

        A stack has its slices one below the other. A sparse table gives its entries as an edge list, with the columns
        "source", "target" and "value", and "slice" before them for a stack.

        Examples
        --------
        >>> import jaxdedicom as jd
        >>> float(jd.Table([[0, 3], [1, 0]], labels=["a", "b"]).to_frame().loc["a", "b"])
        3.0
        """
        from jaxdedicom.data.table_grid import table_grid  # It builds on the conversions, which need this class.

        return table_grid(self).frame()
