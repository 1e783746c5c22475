"""What the specifications of GraphML, GEXF and GML say and NetworkX does otherwise, and node-link JSON."""

import json

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxdedicom.io import limits

nx = pytest.importorskip("networkx")
WEIGHT = '<key id="w" for="edge" attr.name="weight" attr.type="double"/>'
TIMED = '<attributes class="edge" mode="dynamic"><attribute id="weight" title="Weight" type="double"/></attributes>'


def graphml(edges, keys="", default="directed"):
    graph = f'<graph edgedefault="{default}"><node id="a"/><node id="b"/>{edges}</graph>'
    return f'<graphml xmlns="http://graphml.graphdrawing.org/xmlns">{keys}{graph}</graphml>'


def gexf(edges, settings='defaultedgetype="directed"', declared="", space="http://gexf.net/1.3"):
    nodes = '<nodes><node id="a" label="A" start="1"/><node id="b" label="B"/></nodes>'
    return f'<gexf xmlns="{space}"><graph {settings}>{declared}{nodes}<edges>{edges}</edges></graph></gexf>'


def edge(more="", inside="", ends="ab"):
    return f'<edge source="{ends[0]}" target="{ends[1]}" {more}>{inside}</edge>'


def weights(*values):
    return "<attvalues>" + "".join(f'<attvalue for="weight" {value}/>' for value in values) + "</attvalues>"


def gml(edges, settings="directed 1"):
    return f'graph [\n{settings}\nnode [ id 0 label "a 1e5\n  x" ] node [ id 1 _z 1 ]\n{edges}\n]'


FILES = {
    "default for all": (
        graphml(edge(), '<key id="w" attr.name="weight" attr.type="int"><default> 5 </default></key>'),
        (5, 0),
    ),
    "directed=0": (graphml(edge('directed="0"')), (1, 1)),
    "directed among undirected": (graphml(edge() + edge('directed="true"', ends="ba"), "", "undirected"), (1, 2)),
    "key without a name": (graphml(edge("", '<data key="weight">2.5</data>'), '<key id="weight"/>'), (2.5, 0)),
    "empty data": (graphml(edge("", '<data key="w"/>'), WEIGHT), (1, 0)),
    "shared id": (graphml(2 * edge('id="e"', '<data key="w">2</data>'), WEIGHT), (4, 0)),
    "no namespace": (graphml(edge()).replace(' xmlns="http://graphml.graphdrawing.org/xmlns"', ""), (1, 0)),
    "Gephi 0.9": (gexf(edge('weight="3"'), space="http://www.gexf.net/1.3"), (3, 0)),
    "GEXF 1.2": (gexf(edge('weight="3"'), space="http://www.gexf.net/1.2draft"), (3, 0)),
    "undirected by default": (gexf(edge() + edge('type="directed"', ends="ba"), ""), (1, 2)),
    "undirected among directed": (gexf(edge() + edge('type="undirected" weight="2"')), (3, 2)),
    "mutual": (gexf(edge('type="mutual" weight="2"'), 'defaultedgetype="undirected"'), (2, 2)),
    "mutual by default": (gexf(edge(), 'defaultedgetype="mutual"'), (1, 1)),
    "weight without times": (gexf(edge('weight="1"', weights('value="7"')), declared=TIMED), (7, 0)),
    "types of GEXF 1.3": (gexf(edge("", weights('value="7"')), declared=TIMED.replace("double", "short")), (7, 0)),
    "exponents": (
        gml("edge [ source 0 target 1 weight 2e-05 ] edge [ source 1 target 0 weight -3E+15 ]"),
        (2e-5, -3e15),
    ),
    "NaN": (gml("edge [ source 0 target 1 weight NaN ]"), (np.nan, 0)),
    "GML edge's direction": (gml("edge [ source 0 target 1 ] edge [ source 1 target 0 directed 1 ]", ""), (1, 2)),
    "GML shared key": (gml(2 * "edge [ source 0 target 1 key 0 ] "), (2, 0)),
}


@pytest.mark.parametrize("name", FILES)
def test_valid_files(read, name):
    text, (there, back) = FILES[name]
    assert_array_equal(read(text).values, [[0, there], [back, 0]])


def test_text_in_gml_stays_as_written(read):
    assert read(gml("")).labels == ("a 1e5 x", "1")
    assert read("graph [ node [ id 0 label nan ] ]").labels == ("nan",)


def test_nested_graphs_belong_to_the_whole(read):
    inner = f'<node id="g"><graph edgedefault="undirected"><node id="c"/>{edge(ends="ca")}</graph></node>'
    table = read(graphml(edge() + inner))
    assert (table.labels, np.argwhere(table.values).tolist()) == (("a", "b", "g", "c"), [[0, 1], [0, 3], [3, 0]])


def test_kinds_of_edges(read):
    text = gexf(edge('kind="friend" weight="2"') + edge('kind="enemy" weight="5"') + edge())
    assert read(text, warns="'slice': 'kind'").values.sum() == 8
    table = read(text, columns={"slice": "kind"})
    assert (table.slices, table.values[:, 0, 1].tolist()) == (("friend", "enemy", "default"), [2, 5, 1])


@pytest.mark.parametrize(
    ("first", "second", "slices"),
    [
        ('start="9" end="9"', 'start="10" end="10"', ("9", "10")),
        ('timestamp="9"', 'timestamp="10"', ("9", "10")),
        ('start="2019-01-01" end="2019-06-01"', 'start="2019-06-01"', ("2019-01-01", "2019-06-01")),
        ('endopen="10"', 'start="10"', ("at first", "10")),
    ],
)
def test_weights_over_time(read, first, second, slices):
    changing = edge("", weights(f'value="2" {first}', f'value="3" {second}'))
    late = edge('weight="4"', f"<spells><spell {second}/></spells>", "ba")
    text = gexf(changing + late + edge(ends="bb"), declared=TIMED)
    table = read(text)
    assert table.slices == slices
    assert_array_equal(table.values, [[[0, 2], [0, 1]], [[0, 3], [4, 1]]])
    assert_array_equal(read(text, columns={"slice": None}).values, [[0, 5], [4, 2]])


def test_times_are_limited(read, monkeypatch):
    monkeypatch.setattr(limits, "FREE_BYTES", 1000)
    edges = "".join(edge("", weights(f'value="1" start="{time}"')) for time in range(400))
    with pytest.raises(ValueError, match="past the limit"):
        read(gexf(edges, declared=TIMED))


def test_times_of_plain_edges_warn(read):
    assert read(gexf(edge('start="2019"')), warns="times of the edges were dropped").values.sum() == 1


def test_advice_passes_over_dummies_and_distances(read):
    read(gml("edge [ source 0 target 1 border 1 distance 30 trade 7 ]"), warns="'value': 'trade'")


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiDiGraph])
@pytest.mark.parametrize("name", ["links", "edges"])
def test_node_link_json_of_networkx(read, kind, name):
    graph = kind([("b", "é", {"weight": 2}), ("b", "é", {"weight": 0.5}), ("é", "c")])
    graph.add_node("alone")
    table = read(json.dumps(nx.node_link_data(graph, edges=name), indent=1))
    assert table.labels == tuple(graph)
    assert_array_equal(table.values, nx.to_numpy_array(graph))


@pytest.mark.parametrize(
    ("nodes", "ends"),
    [
        ([{"name": "a"}, {"name": "b"}], (0, 1)),
        ([{"name": "a"}, {"name": "b"}], "ab"),
        ([{"id": "a"}, {"id": "b"}], (0, 1)),
        ([{"name": "a"}, {"name": "b"}], (0.0, "1")),
        ([{"id": 1, "label": "a"}, {"id": 0, "label": "b"}], (1, 0)),
        ([{"key": "n1", "attributes": {"label": "a"}}, {"key": "n2", "attributes": {"label": "b"}}], ("n1", "n2")),
    ],
)
def test_node_link_json_of_other_writers(read, nodes, ends):
    links = [{"source": ends[0], "target": ends[1], "value": 3}] * 2
    table = read(json.dumps({"nodes": nodes, "links": links}))
    assert (table.labels, table.values.tolist()) == (("a", "b"), [[0, 6], [0, 0]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (graphml("<hyperedge/>"), "hyperedges"),
        ("<gexf/>", "holds no graph"),
        (gexf(edge())[:-9], "not a readable GEXF"),
        ('{"nodes": [{"id": "a"}], "links": [{"source": "a", "target": "z"}]}', "not among the nodes"),
        ('{"nodes": [{"id": "a"}, {"id": "a"}], "links": []}', 'same "id"'),
        ('{"nodes": [], "adjacency": []}', '"links" or "edges"'),
        ('{"nodes": [', "not a readable node-link JSON"),
    ],
)
def test_faults_are_refused(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)
