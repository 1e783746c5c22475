"""Make the table of a NetworkX graph, which may have come from a file."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np

from jaxdedicom.data.graphs import Edge, edge_entries
from jaxdedicom.data.table import Table
from jaxdedicom.io.assemble import tell_apart
from jaxdedicom.io.formats.npy import as_floats
from jaxdedicom.io.formats.periods import LIFE, PERIOD, History, at_each_time, latest
from jaxdedicom.io.lists import Details, from_entries
from jaxdedicom.io.reading import NoSuchColumn, Reading, quote, quote_all
from jaxdedicom.io.text.cells import factorize
from jaxdedicom.io.text.covariates import read_covariate
from jaxdedicom.io.text.names import named, rules_out_amounts, suggests_covariate
from jaxdedicom.io.text.numerals import cell_text

if TYPE_CHECKING:
    from networkx import Graph

DIRECTED = "jaxdedicom_directed"
"""The attribute of a stored edge that says whether it counts one way only.

NetworkX has no graph with edges of both kinds, so every file is read as directed and carries this along.
"""
_TIMES = {"start", "end"}


def read_graph(graph: "Graph", reading: Reading) -> tuple[str, Table]:
    """Read a graph in memory. As in NetworkX, its values are the weights unless others are chosen."""
    return "a graph", _tabulate(list(graph), list(graph.edges(data=True)), not graph.is_directed(), "weight", reading)


def read_stored(graph: "Graph", by_label: bool, size: int, reading: Reading) -> Table:
    """Read the graph of a file of `size` bytes, whose writer may call the weights otherwise and keep labels apart."""
    defaults = graph.graph.get("edge_default", {})
    edges = [(source, target, defaults | attributes) for source, target, attributes in graph.edges(data=True)]
    chosen = reading.columns or {}
    weight = chosen.get("value", _weight_attribute(edges))
    if any(isinstance(attributes.get(weight), History) for *_, attributes in edges):
        edges = at_each_time(edges, weight, size)
        if "slice" not in chosen:
            reading.columns = {**chosen, "slice": PERIOD}
            reading.note("The values change over time, so there is a slice for each time at which one begins.")
        elif chosen["slice"] is not None:
            reading.warn("The values change over time, and those of all times were added up.")
    elif any(LIFE in attributes or not _TIMES.isdisjoint(attributes) for *_, attributes in edges):
        reading.warn("The times of the edges were dropped: each edge counts once, whatever its period.")
    undirected = np.array([not attributes.pop(DIRECTED) for *_, attributes in edges], bool)
    edges = [(source, target, latest(attributes)) for source, target, attributes in edges]
    if "slice" not in chosen:
        _warn_of_kinds(edges, reading)
    if weight is None and "value" not in chosen:
        _warn_of_other_numbers(edges, reading)

    table = _tabulate(list(graph), edges, undirected, weight, reading)
    labels = [
        cell_text(attributes.get("label", attributes.get("name")) if by_label else None) or cell_text(node)
        for node, attributes in graph.nodes(data=True)
    ]
    return replace(table, labels=tuple(tell_apart(labels, list(graph), reading)))


def _attribute_names(edges: Sequence[Edge]) -> list[Hashable]:
    return list(dict.fromkeys(name for *_, attributes in edges for name in attributes))


def _weight_attribute(edges: Sequence[Edge]) -> str | None:
    """Choose the attribute that holds the values: the weight, or else the first that is named like a value."""
    names = list(map(str, _attribute_names(edges)))
    if "weight" in names:
        return "weight"
    matches = named(names, "value")
    return names[matches[0]] if matches else None


def _warn_of_kinds(edges: Sequence[Edge], reading: Reading) -> None:
    names = list(map(str, _attribute_names(edges)))
    relations = [names[j] for j in named(names, "slice")]
    if len({str(attributes.get("kind")) for *_, attributes in edges}) > 1:
        relations.append("kind")
    if relations:
        reading.warn(
            f"All edges were added up. Pass columns={{'slice': {quote(relations[0])}}} for a slice of each kind."
        )


def _warn_of_other_numbers(edges: Sequence[Edge], reading: Reading) -> None:
    """Point out the numeric attribute that is likeliest to be the value: a dummy or a distance only if none else is."""
    numbers: dict[str, set[Real]] = {}
    for *_, attributes in edges:
        for name, x in attributes.items():
            if isinstance(x, Real):
                numbers.setdefault(str(name), set()).add(x)
    idle = {*_TIMES, "networkx_key", "networkx_key_", "key", *reading.covariates}
    others = [name for name in numbers if not (name in idle or rules_out_amounts(name) or named([name], "slice"))]
    if others:
        likeliest = min(others, key=lambda name: (numbers[name] <= {0, 1}, suggests_covariate(name), name))
        reading.warn(
            f"Each edge counts 1. Pass columns={{'value': {quote(likeliest)}}} if that attribute is the value."
        )


def _tabulate(
    nodes: list[Hashable], edges: Sequence[Edge], undirected: np.ndarray | bool, weight: Hashable, reading: Reading
) -> Table:
    reading.reject_options(
        "a graph", "layout", "header", "match", "totals", "decimal", "delimiter", "encoding", "sheet"
    )
    chosen = reading.columns or {}
    names = _attribute_names(edges)
    weight = chosen.get("value", weight)
    by = chosen.get("slice")
    _check_choice(chosen, names, weight, reading)
    if by is not None and not all(by in attributes for *_, attributes in edges):
        raise ValueError(f"some edges lack the attribute {by!r}, which names the slice. Give it to each.")
    slices, layers = (None, None) if by is None else factorize([attributes[by] for *_, attributes in edges])
    entries = edge_entries(edges, nodes, weight)
    entries = entries._replace(values=as_floats(entries.values, reading), slices=layers)

    reading.note(f"Values are the attribute {weight!r}, or 1 without it." if weight in names else "Each edge counts 1.")
    if unused := [str(name) for name in names if name not in (weight, by, PERIOD, *reading.covariates)]:
        reading.note(f"Attributes not used: {quote_all(unused)}.")
    covariates = {}
    for name in reading.covariates:
        column = [attributes.get(name) for *_, attributes in edges]
        no_lines = np.zeros(len(edges), int)
        covariates[str(name)] = read_covariate(str(name), column, no_lines, reading, name in reading.factors)
    return from_entries(entries, nodes, slices, reading, Details(covariates, undirected))


def _check_choice(
    chosen: Mapping[str, str | int | None], names: list[Hashable], weight: Hashable, reading: Reading
) -> None:
    for end in ("source", "target"):
        if (key := chosen.get(end)) is not None:
            raise NoSuchColumn.of(key, "a graph has its sources and targets, so those are no columns to choose.")
    for key in reading.chosen_columns():
        if key not in names:
            have = quote_all(str(name) for name in names if name != PERIOD) or "none"
            raise NoSuchColumn.of(key, f"no edge has the attribute {key!r}. They have {have}.")
    if weight in reading.covariates:
        raise ValueError(f"the attribute {weight!r} holds the values, and cannot be regressed on itself.")
