"""Graphs and frames as tables, and the advice for what is not yet a square table."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxdedicom as jd
from jaxdedicom.data.table import as_table

nx = pytest.importorskip("networkx")
pl = pytest.importorskip("polars")


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph])
@pytest.mark.parametrize("convert", [jd.read_table, jd.Table, as_table])
def test_graph_gives_the_matrix_of_networkx(kind, convert):
    graph = kind([(7, "7", {"weight": 2}), (7, "7", {"weight": 0.5}), ("7", (1, 2)), (7, 7, {"weight": 3})])
    graph.add_node("alone")
    table = convert(graph)
    assert table.labels == (7, "7", (1, 2), "alone")
    assert_array_equal(table.values, nx.to_numpy_array(graph))


def test_attributes_of_a_graph():
    graph = nx.DiGraph([("a", "b", {"weight": 2, "n": 5, "year": 2020}), ("b", "a", {"n": 7, "year": 2021})])
    assert_array_equal(jd.read_table(graph, columns={"value": None}).values, [[0, 1], [1, 0]])
    table = jd.read_table(graph, columns={"value": "n", "slice": "year"})
    assert table.slices == (2020, 2021)
    assert_array_equal(table.values, [[[0, 5], [0, 0]], [[0, 0], [7, 0]]])
    with pytest.raises(ValueError, match="no edge has the attribute 'm'"):
        jd.read_table(graph, columns={"value": "m"})
    with pytest.raises(ValueError, match="'heavy', which is no number"):
        as_table(nx.Graph([(1, 2, {"weight": "heavy"})]))


def test_graphs_go_wherever_tables_do():
    graph = nx.DiGraph([("a", "b", {"weight": 4})])
    assert_array_equal(jd.Table(graph, ("b", "a")).values, [[0, 0], [4, 0]])
    assert_array_equal(as_table([graph, graph.reverse()]).values, [[[0, 4], [0, 0]], [[0, 0], [4, 0]]])
    root = jd.sqrt_transform(graph)
    assert (root.labels, root.values[0, 1]) == (("a", "b"), 2)
    assert jd.Table(nx.path_graph(2001)).values.nnz == 4000


@pytest.mark.parametrize("library", [pd, pl])
def test_edge_list_in_a_frame(library):
    frame = library.DataFrame(
        {"to": [2, 10, 2, 2], "from": [10, 2, 10, 2], "n": [1.5, 3, 1, None], "wave": list("xyxy")}
    )
    table = jd.read_table(frame)
    assert (table.labels, table.slices, type(table.labels[0])) == ((2, 10), ("x", "y"), int)
    assert_array_equal(table.values, [[[0, 0], [2.5, 0]], [[np.nan, 3], [0, 0]]])
    assert_array_equal(jd.read_table(frame, columns={"value": None, "slice": None}).values, [[1, 1], [2, 0]])
    with pytest.raises(ValueError, match="line 2: the target is empty"):
        jd.read_table(library.DataFrame({"from": ["a", "b"], "to": ["b", None]}))


def test_grouped_frame():
    counts = pd.DataFrame({"old": list("aab"), "new": list("bba")}).value_counts().to_frame()
    assert_array_equal(jd.read_table(counts).values, [[0, 2], [1, 0]])


@pytest.mark.parametrize("library", [pd, pl])
@pytest.mark.parametrize(
    "columns",
    [
        {"source": [0, 1, 2], "target": [1, 2, 0], "weight": [1, 1, 1]},
        {"old": ["a", "b", "b"], "new": ["b", "a", "b"], "n": [1, 2, 3]},
        {"old": [1, 2, 3, 4], "new": [2, 3, 4, 1]},
    ],
)
def test_fitter_sends_an_edge_list_to_read_table(library, columns):
    with pytest.raises(ValueError, match=r"edge list.*read_table\(X\)"):
        jd.dedicom(library.DataFrame(columns), 1)


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame(np.eye(3), list("abc"), list("abc")),
        pd.DataFrame(np.eye(3)),
        jd.Table(np.ones((2, 2, 2)), ("a", "b")).to_frame(),
        pl.DataFrame({"x": ["a", "b"], "a": [1, 2], "b": [3, 4]}),
    ],
)
def test_square_frame_is_not_read_as_edges(frame):
    with pytest.raises(ValueError, match="square table and no edge list"):
        jd.read_table(frame)


@pytest.mark.parametrize("margins", [False, True])
@pytest.mark.parametrize(
    ("old", "new"),
    [("aabc", "abba"), ("aabb", "bccc"), ("ab", "cd"), ("aab", "cde"), ((0, 1, 2), (0, 1, 1)), ((1, 2, 2), (2, 3, 1))],
)
def test_advice_for_a_crosstab_gives_its_table(old, new, margins):
    scope = {"X": pd.crosstab(pd.Series(list(old)), pd.Series(list(new)), margins=margins)}
    with pytest.raises(ValueError, match="crosstab") as error:
        as_table(scope["X"])
    exec(str(error.value).partition("zeros: ")[2], scope)
    table, labels = as_table(scope["X"]), sorted({*old, *new})
    pairs = list(zip(old, new, strict=True))
    assert list(table.labels) == labels
    assert_array_equal(table.values, [[pairs.count((a, b)) for b in labels] for a in labels])


def test_slices_last_are_to_be_moved():
    with pytest.raises(ValueError, match=r"numpy.moveaxis\(X, -1, 0\)"):
        jd.rescal(np.ones((4, 4, 3)), 1)
