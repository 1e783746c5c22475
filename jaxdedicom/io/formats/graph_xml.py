"""Read GraphML and GEXF through NetworkX, after rewriting what it would refuse or misread in a valid file."""

import io
import re
from collections.abc import Iterator
from types import ModuleType
from typing import TYPE_CHECKING
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from jaxdedicom.data.table import Table
from jaxdedicom.data.warn import ignoring_warnings_of
from jaxdedicom.io.formats.graphs import DIRECTED, read_stored
from jaxdedicom.io.formats.periods import LIFE, History, Spell
from jaxdedicom.io.reading import Reading, explaining_damage, require
from jaxdedicom.io.text.numerals import is_number

if TYPE_CHECKING:
    from networkx import MultiDiGraph

XML_FORMATS = {"graphml": "GraphML", "gexf": "GEXF"}
_NAMESPACES = {"graphml": "http://graphml.graphdrawing.org/xmlns", "gexf": "http://gexf.net/1.3"}
_GEXF_NUMBERS = ("byte", "short", "integer", "long", "biginteger", "float", "double", "bigdecimal")
_GEXF_TYPES = dict.fromkeys(_GEXF_NUMBERS, "double") | {"boolean": "boolean"}
_RESERVED = ("id", "key", "networkx_key")
"""NetworkX tells edges apart by attributes of these names."""
_TIME_MARKS = ("start", "end", "startopen", "endopen", "timestamp")


def read_xml_graph(data: bytes, format_: str, reading: Reading) -> tuple[str, Table]:
    """Read a GraphML or GEXF file, which declares no entities."""
    kind = f"{XML_FORMATS[format_]} file"
    reading.reject_options(f"a {kind}", "encoding")
    networkx = require("networkx", "graphs", f"a {kind}")
    with explaining_damage(kind):
        root = _without_namespace(ElementTree.fromstring(data))
    graphs = root.findall("graph")
    if not graphs:
        raise ValueError(f"the {kind} holds no graph.")
    if root.find(".//hyperedge") is not None:
        raise ValueError("the graph has hyperedges, which a table cannot hold. Save each as edges between two nodes.")
    if len(graphs) > 1:
        reading.warn("The file has several graphs, and only the first was read.")
    for other in graphs[1:]:
        root.remove(other)
    with explaining_damage(kind), ignoring_warnings_of("networkx"):
        graph = (_read_gexf if format_ == "gexf" else _read_graphml)(root, graphs[0], networkx)
    # The identifiers of GraphML are often the names themselves, and other attributes then describe them.
    numbered = all(re.fullmatch(r"n?\d+(::n\d+)*", str(node)) for node in graph)
    return f"a {kind}", read_stored(graph, format_ == "gexf" or numbered, len(data), reading)


def _without_namespace(root: Element) -> Element:
    """Strip the root's namespace from all tags. Writers spell it in many ways, and NetworkX knows only a few."""
    namespace = root.tag[: root.tag.find("}") + 1]
    for element in root.iter():
        element.tag = element.tag.removeprefix(namespace)
    return root


def _as_file(root: Element) -> io.BytesIO:
    root.set("xmlns", _NAMESPACES[root.tag])
    return io.BytesIO(ElementTree.tostring(root))


def _read_graphml(root: Element, top: Element, networkx: ModuleType) -> "MultiDiGraph":
    for key in root.findall("key"):
        _complete_key(key, top)
    nodes: list[Element] = []
    edges: list[Element] = []
    directed = []
    # The nodes and edges of nested graphs belong to the whole, and each graph has its own default direction.
    for graph in list(top.iter("graph")):
        nodes += graph.findall("node")
        for edge in graph.findall("edge"):
            own = edge.attrib.pop("directed", None)
            directed.append(graph.get("edgedefault") == "directed" if own is None else own.strip() in ("true", "1"))
            edge.set("id", str(len(edges)))  # NetworkX merges edges that share an id.
            edges.append(edge)
    for element in nodes + edges:
        element.attrib.pop("yfiles.foldertype", None)
        element[:] = [data for data in element.findall("data") if len(data) or _trim(data)]
    top[:] = nodes + edges
    top.set("edgedefault", "directed")
    whole = networkx.read_graphml(_as_file(root), force_multigraph=True)
    for *_, place, attributes in whole.edges(keys=True, data=True):
        attributes[DIRECTED] = directed[place]
    return whole


def _trim(element: Element) -> str:
    element.text = (element.text or "").strip()
    return element.text


def _complete_key(key: Element, top: Element) -> None:
    """Write out what the specification lets a key leave unsaid."""
    key.attrib.setdefault("attr.name", key.get("id", ""))
    if key.get("for", "all") == "all":
        key.set("for", "edge")  # NetworkX reads the data of any key, but applies no default that is for all.
    key[:] = [default for default in key.findall("default") if _trim(default)]
    if "attr.type" not in key.attrib:
        texts = [_trim(data) for data in top.iter("data") if data.get("key") == key.get("id")]
        texts += [_trim(default) for default in key]
        numeric = key.get("for") == "edge" and all(is_number(text) and "," not in text for text in texts if text)
        key.set("attr.type", "double" if numeric else "string")


def _read_gexf(root: Element, top: Element, networkx: ModuleType) -> "MultiDiGraph":
    # Only the labels of nodes are needed, and nested nodes belong to the whole.
    nodes = Element("nodes")
    nodes.extend(Element("node", _kept(node, "id", "label")) for node in top.iter("node"))
    declared = Element("attributes", {"class": "edge", "mode": "dynamic"})
    declared.extend(_edge_attributes(top))
    listed = list(top.iter("edge"))
    spells: list[Spell] = []
    edges = Element("edges")
    edges.extend(_plain_edge(edge, i, spells) for i, edge in enumerate(listed))
    default = top.get("defaultedgetype", "undirected")
    top[:] = [declared, nodes, edges]
    top.attrib = {"defaultedgetype": "directed", "timeformat": "integer"}
    graph = networkx.MultiDiGraph(networkx.read_gexf(_as_file(root), version="1.3"))
    has_kinds = any("kind" in edge.attrib for edge in listed)
    for *_, attributes in graph.edges(data=True):
        edge = listed[int(attributes.pop("id"))]
        attributes.update({name: _history(x, spells) for name, x in attributes.items() if isinstance(x, list)})
        attributes.update(_kept(edge, "start", "end", "timestamp", "kind"))
        attributes[DIRECTED] = edge.get("type", default) == "directed"
        if has_kinds:
            attributes.setdefault("kind", "default")
        if life := _life(edge):
            attributes[LIFE] = life
    return graph


def _kept(element: Element, *names: str) -> dict[str, str]:
    return {name: element.attrib[name] for name in names if name in element.attrib}


def _edge_attributes(top: Element) -> Iterator[Element]:
    """Declare the edges' attributes in the types that NetworkX knows, under ids that it gives no meaning to."""
    yield Element("attribute", id="_weight", title="weight", type="double")
    for attribute in top.iterfind("attributes[@class='edge']/attribute"):
        identifier, kind = attribute.attrib["id"], attribute.get("type", "").lower()
        title = "weight" if identifier == "weight" else attribute.get("title", identifier)
        if title in _RESERVED:
            title += "_"
        plain = Element("attribute", id=f"_{identifier}", title=title, type=_GEXF_TYPES.get(kind, "string"))
        plain.extend(default for default in attribute.findall("default") if _trim(default))
        yield plain


def _plain_edge(edge: Element, place: int, spells: list[Spell]) -> Element:
    """Give an edge without its type and times. Each value has, for its times, the place of its spell in `spells`."""
    plain = Element("edge", _kept(edge, "source", "target", "weight", "label"), id=str(place))
    values = SubElement(plain, "attvalues")
    for value in edge.iterfind("attvalues/attvalue"):
        identifier = value.get("for") or value.attrib["id"]
        if text := value.get("value", "").strip():
            at = str(len(spells))
            spells.append(_spell(value))
            SubElement(values, "attvalue", {"for": f"_{identifier}"}, value=text, start=at, end=at)
            if identifier == "weight":
                plain.attrib.pop("weight", None)
    return plain


def _history(values: list[tuple[object, int, int]], spells: list[Spell]) -> object:
    """Give an attribute's values with their spells, or its one value if that has no time."""
    history = History((spells[place], value) for value, place, _ in values)
    return history if any(spell.start or spell.end for spell, _ in history) else history.last()


def _spell(element: Element) -> Spell:
    start, end, start_open, end_open, timestamp = (element.get(mark, "").strip() for mark in _TIME_MARKS)
    return Spell(timestamp or start or start_open, timestamp or end or end_open, bool(end_open))


def _life(edge: Element) -> list[Spell]:
    """List the spells in which an edge exists, in any of the notations of GEXF 1.1 to 1.3."""
    spells = [_spell(element) for element in (edge, *edge.iterfind("spells/spell"), *edge.iterfind("slices/slice"))]
    spells += [Spell(time, time) for time in re.findall(r"[^<>\[\],;\s]+", edge.get("timestamps", ""))]
    spells += [Spell(*ends) for ends in re.findall(r"\[\s*([^,\s]+)\s*,\s*([^\]\s]+)", edge.get("intervals", ""))]
    return [spell for spell in spells if spell.start or spell.end]
