"""The cells of a NetworkX graph."""

import sys
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from jaxdedicom.data.entries import Entries, add_up, is_better_sparse, mirror


def is_graph(x: object) -> bool:
    """Tell whether `x` is a NetworkX graph, without importing NetworkX."""
    module = sys.modules.get("networkx")
    return module is not None and isinstance(x, module.Graph)


def graph_entries(
    graph: Any, nodes: Sequence[Hashable], weight: Hashable = "weight", layers: np.ndarray | None = None
) -> Entries:
    """List a graph's cells as NetworkX does: an edge without the weight counts 1, and an undirected loop once.

    `layers` has the slice of each edge, in the graph's order.
    """
    position = {node: i for i, node in enumerate(nodes)}
    ends, values = [], []
    for source, target, attributes in graph.edges(data=True):
        value = attributes.get(weight, 1)
        try:
            values.append(np.nan if value is None else float(value))
        except (TypeError, ValueError):
            raise ValueError(
                f"The edge from {source!r} to {target!r} has the {weight} {value!r}, which is no number. Correct it."
            ) from None
        ends.append((position[source], position[target]))
    rows, columns = np.array(ends, np.int64).reshape(-1, 2).T
    entries = Entries(rows, columns, np.array(values), layers)
    return entries if graph.is_directed() else mirror(entries)


def graph_values(graph: Any, nodes: Sequence[Hashable]) -> Any:
    """Return a graph's table in the order of `nodes`; sparse if it is large."""
    entries = graph_entries(graph, nodes)
    values = add_up(entries, len(nodes))
    return values if is_better_sparse(entries, len(nodes)) else values.toarray()
