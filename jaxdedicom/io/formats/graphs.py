"""Read a NetworkX graph, and through NetworkX the formats GraphML, GEXF and GML."""

import io
import re
from collections.abc import Hashable
from dataclasses import replace
from numbers import Real
from typing import Any

from jaxdedicom.data.graphs import graph_entries
from jaxdedicom.data.table import Table
from jaxdedicom.data.warn import ignoring_warnings_of
from jaxdedicom.io.assemble import from_entries, tell_apart
from jaxdedicom.io.formats.npy import as_floats
from jaxdedicom.io.reading import Reading, explaining_damage, quote, quote_all, require
from jaxdedicom.io.text.cells import factorize
from jaxdedicom.io.text.names import named, rules_out_amounts
from jaxdedicom.io.text.numerals import cell_text

XML_FORMATS = {"graphml": "GraphML", "gexf": "GEXF"}
GML_START = re.compile(rb'(?:\s|#.*+|(?!graph\b)\w++\s++(?:"[^"]*+"|[\d.]++(?=\s))){0,100}+graph\s*\[')
_TIMES = {"start", "end", "spells", "timestamp"}


def read_graph(graph: Any, reading: Reading) -> tuple[str, Table]:
    """Read a graph in memory. As in NetworkX, its values are the weights unless others are chosen."""
    return "a graph", _tabulate(graph, "weight", reading)


def read_xml_graph(data: bytes, root: str, reading: Reading) -> tuple[str, Table]:
    """Read a GraphML or GEXF file, which declares no entities."""
    kind = f"{XML_FORMATS[root]} file"
    reading.reject_options(f"a {kind}", "encoding")
    networkx = require("networkx", "graphs", f"a {kind}")
    with explaining_damage(kind), ignoring_warnings_of("networkx"):
        graph = getattr(networkx, f"read_{root}")(io.BytesIO(data))
    if len(re.findall(rb"<graph[\s>]", data)) > 1:
        reading.warn("The file has several graphs, or nested ones, and only the first was read.")
    if graph.number_of_edges() < (listed := len(re.findall(rb"<edge\s", data))):
        reading.warn(f"Only {graph.number_of_edges():,} of {listed:,} edges were read. Give each an id of its own.")
    # The identifiers of GraphML are often the names themselves, and other attributes then describe them.
    numbered = all(re.fullmatch(r"n?\d+", str(node)) for node in graph)
    return f"a {kind}", _read_stored(graph, root == "gexf" or numbered, reading)


def read_gml(text: bytes, reading: Reading) -> tuple[str, Table]:
    """Read a GML file."""
    networkx = require("networkx", "graphs", "a GML file")
    # NetworkX refuses repeated edges unless the file announces them, which other programs do not.
    start = len(GML_START.findall(text[:1_000_000])[0])
    with explaining_damage("GML file"):
        graph = networkx.parse_gml((text[:start] + b" multigraph 1 " + text[start:]).decode(), label=None)
    return "a GML file", _read_stored(graph, True, reading)


def _read_stored(graph: Any, by_label: bool, reading: Reading) -> Table:
    """Read a graph from a file, whose writer may call the weights otherwise and keep the labels in an attribute."""
    edges = [attributes for *_, attributes in graph.edges(data=True)]
    defaults = graph.graph.get("edge_default") or {}
    for attributes in edges:
        attributes.update(defaults | attributes)
    names = list(dict.fromkeys(name for attributes in edges for name in attributes))
    weight = _weight_attribute(names)
    relations = [names[j] for j in named(names, "slice")]
    if relations and "slice" not in (reading.columns or {}):
        reading.warn(
            f"All edges were added up. Pass columns={{'slice': {quote(relations[0])}}} for a slice of each kind."
        )
    if _TIMES.intersection(names):
        reading.warn("The times of the edges were dropped: each edge counts once, whatever its period.")
    numeric = {name for attributes in edges for name, x in attributes.items() if isinstance(x, Real)}
    others = sorted(name for name in numeric - _TIMES - {*relations, "networkx_key"} if not rules_out_amounts(name))
    if weight is None and others and "value" not in (reading.columns or {}):
        reading.warn(
            f"Each edge counts 1. Pass columns={{'value': {quote(others[0])}}} if that attribute is the value."
        )

    table = _tabulate(graph, weight, reading)
    labels = [
        cell_text(attributes.get("label", attributes.get("name")) if by_label else None) or cell_text(node)
        for node, attributes in graph.nodes(data=True)
    ]
    return replace(table, labels=tuple(tell_apart(labels, list(graph), reading)))


def _weight_attribute(names: list[str]) -> str | None:
    """Choose the attribute that holds the values: the weight, or else the first that is named like a value."""
    if "weight" in names:
        return "weight"
    matches = named(names, "value")
    return names[matches[0]] if matches else None


def _tabulate(graph: Any, weight: Hashable, reading: Reading) -> Table:
    reading.reject_options(
        "a graph", "layout", "header", "match", "totals", "decimal", "delimiter", "encoding", "sheet"
    )
    chosen = reading.columns or {}
    edges = [attributes for *_, attributes in graph.edges(data=True)]
    names = list(dict.fromkeys(name for attributes in edges for name in attributes))
    if set(chosen) - {"value", "slice"}:
        raise ValueError("a graph has its sources and targets, so the columns to choose are the value and the slice.")
    if absent := [name for name in chosen.values() if name is not None and name not in names]:
        raise ValueError(f"no edge has the attribute {absent[0]!r}. They have {quote_all(map(str, names)) or 'none'}.")
    weight = chosen.get("value", weight)
    by = chosen.get("slice")
    if by is not None and not all(by in attributes for attributes in edges):
        raise ValueError(f"some edges lack the attribute {by!r}, which names the slice. Give it to each.")
    slices, layers = (None, None) if by is None else factorize([attributes[by] for attributes in edges])
    entries = graph_entries(graph, list(graph), weight, layers)

    reading.note(f"Values are the attribute {weight!r}, or 1 without it." if weight in names else "Each edge counts 1.")
    if unused := [str(name) for name in names if name not in (weight, by)]:
        reading.note(f"Attributes not used: {quote_all(unused)}.")
    if not graph.is_directed():
        reading.note("Undirected edges count in both directions.")
    return from_entries(entries._replace(values=as_floats(entries.values, reading)), list(graph), slices, reading)
