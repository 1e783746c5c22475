"""The cells of a NetworkX graph."""

import sys
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from jaxdedicom.data.entries import Entries, add_up, is_better_sparse, mirror

Edge = tuple[Hashable, Hashable, dict[Hashable, Any]]
"""A source, a target and the attributes."""


def is_graph(x: object) -> bool:
    """Tell whether `x` is a NetworkX graph, without importing NetworkX."""
    module = sys.modules.get("networkx")
    return module is not None and isinstance(x, module.Graph)


def edge_entries(edges: Iterable[Edge], nodes: Sequence[Hashable], weight: Hashable = "weight") -> Entries:
    """List a cell for each edge. As in NetworkX, an edge without the weight counts 1."""
    position = {node: i for i, node in enumerate(nodes)}
    ends, values = [], []
    for source, target, attributes in edges:
        value = attributes.get(weight, 1)
        try:
            values.append(np.nan if value is None else float(value))
        except (TypeError, ValueError):
            raise ValueError(
                f"The edge from {source!r} to {target!r} has the {weight} {value!r}, which is no number. Correct it."
            ) from None
        ends.append((position[source], position[target]))
    rows, columns = np.array(ends, np.int64).reshape(-1, 2).T
    return Entries(rows, columns, np.array(values))


def graph_values(graph: Any, nodes: Sequence[Hashable]) -> Any:
    """Return a graph's table in the order of `nodes`; sparse if it is large."""
    entries = mirror(edge_entries(graph.edges(data=True), nodes), not graph.is_directed())
    values = add_up(entries, len(nodes))
    return values if is_better_sparse(entries, len(nodes)) else values.toarray()
