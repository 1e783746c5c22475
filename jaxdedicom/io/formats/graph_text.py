"""Read GML and node-link JSON through NetworkX, after rewriting what it would refuse or misread."""

import json
import re
from typing import Any

from jaxdedicom.data.table import Table
from jaxdedicom.io.formats.graphs import DIRECTED, read_stored
from jaxdedicom.io.reading import Reading, explaining_damage, require
from jaxdedicom.io.text.numerals import cell_text, is_whole

GML_START = re.compile(rb'(?:\s|#.*+|(?!graph\b)\w++\s++(?:"[^"]*+"|[\d.]++(?=\s))){0,100}+graph\s*\[')
_GML_TOKENS = re.compile(
    r'(?P<text>"[^"]*")|(?P<comment>#.*)|(?P<name>\b(?:id|label|source|target)\s+[A-Za-z]\w*)'
    r"|(?<![\w.])(?:(?P<digits>\d+)(?=[eE][+-]?\d+\b)|(?P<special>(?i:nan|inf))(?=\s*(?:\]|[A-Za-z]))"
    r"|(?P<directed>directed)(?=\s+\d)|(?P<key>key|_\w*)(?=\s+[-+.\d\"\[]))"
)
_ENDS = ("source", "target")
_NODE_KEYS = ("id", "key", "name", "label")

_Record = dict[str, Any]


def read_gml(text: bytes, reading: Reading) -> tuple[str, Table]:
    """Read a GML file."""
    networkx = require("networkx", "graphs", "a GML file")
    start = len(GML_START.findall(text[:1_000_000])[0])
    head, body = (_GML_TOKENS.sub(_respelt, part.decode()) for part in (text[:start], text[start:]))
    with explaining_damage("GML file"):
        # NetworkX refuses repeated edges unless the file announces them, which other programs do not.
        graph = networkx.parse_gml(f"{head} directed 1 multigraph 1 {body}", label=None)
    graph.graph = {"edge_default": {DIRECTED: graph.graph.get(DIRECTED, False)}}
    return "a GML file", read_stored(graph, True, len(text), reading)


def _respelt(token: re.Match[str]) -> str:
    """Write a token as NetworkX needs it. It would take 2e-05 for the number 2 and a key named e."""
    match token.lastgroup:
        case "text":
            return re.sub(r"\s*\n\s*", " ", token[0])
        case "name":
            return token[0]
        case "comment":
            return ""
        case "digits":
            return f"{token[0]}.0"
        case "special":
            return token[0].upper()
        case "directed":
            return DIRECTED
    # A key may not begin with an underscore, and two edges may not share the attribute "key".
    return "networkx_key" if token[0] == "key" else f"x{token[0]}"


def is_node_link(text: bytes) -> bool:
    """Tell the JSON of NetworkX and D3 from other text."""
    return re.match(rb'\s*\{\s*"', text) is not None and b'"nodes"' in text


def read_node_link(text: bytes, reading: Reading) -> tuple[str, Table]:
    """Read an object with a list of "nodes" and one of "links" or "edges"."""
    kind = "node-link JSON file"
    networkx = require("networkx", "graphs", f"a {kind}")
    with explaining_damage(kind):
        document = json.loads(text)
    nodes, links = document.get("nodes"), document.get("links", document.get("edges"))
    if not (isinstance(nodes, list) and isinstance(links, list) and all(map(_is_link, links))):
        raise ValueError(
            'the JSON has no list of "nodes" beside one of "links" or "edges" that each have a "source" and a '
            '"target". Save the graph in that form, or the table as CSV.'
        )
    nodes = [_flattened(node) if isinstance(node, dict) else {"id": node} for node in nodes]
    links = list(map(_flattened, links))
    key = _identifying_key(nodes, links)
    if key is None:
        nodes = [{"label": node.get("label", node.get("name", node.get("id")))} for node in nodes]
        links = [link | {end: int(cell_text(link[end])) for end in _ENDS} for link in links]
    with explaining_damage(kind):
        # NetworkX merges the links of a pair that share a key.
        plain = {"nodes": nodes, "edges": [link | {"key": None} for link in links]}
        graph = networkx.node_link_graph(plain, directed=True, name=key or "id", edges="edges")
    if len(graph) < len(nodes):
        raise ValueError(f'several nodes have the same "{key}". Give each one of its own.')
    if "directed" not in document:
        reading.note("The file does not say whether it is directed, so each link counts from its source only.")
    graph.graph = {"edge_default": {DIRECTED: document.get("directed", True)}}
    numbered = all(re.fullmatch(r"n?\d+", str(node)) for node in graph)
    return f"a {kind}", read_stored(graph, numbered, len(text), reading)


def _is_link(link: object) -> bool:
    return isinstance(link, dict) and "source" in link and "target" in link


def _flattened(record: _Record) -> _Record:
    """Lift the attributes that some writers keep one level down."""
    inner = record.get("attributes", record.get("data"))
    if not isinstance(inner, dict):
        return record
    return inner | {name: x for name, x in record.items() if x is not inner}


def _identifying_key(nodes: list[_Record], links: list[_Record]) -> str | None:
    """Find the attribute by which links name their ends. None means by position, as in D3."""
    ends = [link[end] for link in links for end in _ENDS]
    written = set(map(repr, ends))
    for key in _NODE_KEYS:
        if all(key in node for node in nodes) and written <= {repr(node[key]) for node in nodes}:
            return key
    if all(is_whole(text) and int(text) < len(nodes) for text in map(cell_text, ends)):
        return None
    raise ValueError("some links name a node that is not among the nodes, by its id, name or position. Add it.")
