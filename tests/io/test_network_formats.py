"""Matrix Market, Pajek and UCINET DL."""

import io
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.io import mmwrite
from scipy.sparse import coo_array

nan = np.nan
MM = "%%MatrixMarket matrix coordinate "
ABC = '*Vertices 3\n1 "a" 0.1 0.2\n2 b\n3 "c d"\n'
X = [[0, 2, 0], [1, 0, 1], [0, 0, 0]]


@pytest.mark.parametrize("form", [np.asarray, coo_array])
@pytest.mark.parametrize(("symmetry", "sign"), [("general", 0), ("symmetric", 1), ("skew-symmetric", -1)])
def test_matrix_market_as_scipy_writes_it(read, form, symmetry, sign):
    values = np.random.default_rng(0).integers(-9, 9, (4, 4)) / 4
    values = values + sign * values.T
    mmwrite(file := io.BytesIO(), form(values), symmetry=symmetry)
    assert_array_equal(read(file.getvalue()).values, values)


@pytest.mark.parametrize(
    "text",
    [MM + "pattern general\n3 3 3\n1 2 2\n2 1 1\n2 3 1", MM + "real symmetric\n3 3 3\n1 2 2\n2 1 1\n2 3 1"],
)
def test_matrix_market_header_that_contradicts_the_entries(read, text):
    with pytest.raises(ValueError, match=r"line \d.*header says.*layout='edges'"):
        read(text)
    assert_array_equal(read(text, layout="edges").values, X)


@pytest.mark.parametrize(
    "text",
    [
        ABC + "*Arcs\n1 2 2 c Blue\n2 1 c Red\n2 3",
        "% made by hand\n*Network test\n" + ABC + "*arcs\n1 2\n2 3\n*edges\n1 2",
        ABC + "*Arcslist\n1 2 2\n2 1 3\n*Edges\n*Partition p\n*Vertices 3\n1\n1\n2",
        ABC + "*Matrix\n0 2 0\n1 0 1\n0 0 0",
        '*Vertices 6 3\n1 a\n2 b\n3 "c d"\n4 b\n5 a\n6 "c d"\n*Matrix\n2 0 0\n0 1 1\n0 0 0',
        'DL N=3\nLABELS:\na,b,"c d"\nDATA:\n0 2 0 1\n0 1 0 0 0',
        'dl nr = 3, nc = 3\nrow labels:\na b "c d"\ncol labels:\nb a "c d"\ndata:\n2 0 0\n0 1 1\n0 0 0',
        'dl n=3 format=fullmatrix labels embedded\ndata:\nb a "c d"\na 2 0 0\nb 0 1 1\n"c d" 0 0 0',
        'dl n=3 format=edgelist1\nlabels embedded:\ndata:\na b 2\nb a\nb "c d" 1',
        'dl n 3 format = edgelist1\nlabels:\na,b\n"c d"\ndata:\n1 2 2\n2 1\n2 3',
    ],
)
def test_forms_of_one_network(read, text):
    table = read(text)
    assert (table.labels, table.slices) == (("a", "b", "c d"), None)
    assert_array_equal(table.values, X)


@pytest.mark.parametrize(
    "text",
    [
        '*Vertices 2\n*Arcs :1 "like"\n1 2 3\n*Edges :2 "help"\n1 2',
        '*Vertices 2\n*Arcs :1 "like"\n*Arcs :2 "help"\n*Arcs\n2: 1 2\n1: 1 2 3\n2: 2 1',
        "DL N=2 NM=2\nMATRIX LABELS:\nlike\nhelp\nDATA:\n0 3\n0 0\n0 1\n1 0",
        "DL N=2 NM=2 FORMAT=EDGELIST1\nLEVEL LABELS:\nlike help\nDATA:\n1 2 3\n!\n1 2\n2 1",
    ],
)
def test_several_relations(read, text):
    table = read(text)
    assert (table.labels, table.slices) == (("1", "2"), ("like", "help"))
    assert_array_equal(table.values, [[[0, 3], [0, 0]], [[0, 1], [1, 0]]])


@pytest.mark.parametrize(
    ("form", "data"), [("fullmatrix", "1 2 1 3 2 3"), ("upperhalf", "1 2 3"), ("lowerhalf", "1 2 3")]
)
def test_absent_diagonal_is_missing(read, form, data):
    table = read(f"DL N=3 FORMAT={form} DIAGONAL ABSENT\nDATA:\n{data}")
    assert_array_equal(table.values, [[nan, 1, 2], [1, nan, 3], [2, 3, nan]])


def test_table_whose_first_label_is_dl(read):
    assert read("DL,N\nDL,1,2\nN,3,4").labels == ("DL", "N")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (MM + "complex general\n1 1 0", "line 1.*'complex'"),
        (MM + "real general\n2 3 0", "line 2.*not square"),
        (MM + "real general\n2 2 2\n1 2 1", "line 2.*declares 2 entries"),
        (MM + "real general\n2 2 1\n0 1 1", "line 3.*'0'"),
        (ABC, "line 1.*no \\*Arcs"),
        (ABC + "*Arcs\n1 4", "line 6.*'4'"),
        (ABC + "*Arcs\n1 2 heavy", "line 6.*'heavy'"),
        (ABC + "*Matrix\n0 1 0", "line 5.*9 cells"),
        (ABC + "*Arcs\n1 2\n" + ABC, "line 7.*second network"),
        ("*Vertices 2\n1 New York\n2 Los Angeles\n*Arcs\n1 2", "line 2.*double quotes"),
        ("*Vertices 2 1\n1 a\n2 b\n*Edges\n1 2", "line 1.*labels of rows and columns differ"),
        ("DL N=2\nDATA:\n0 1 1", "line 1.*4 cells"),
        ("DL N=2\n0 1\n1 0", "line 2.*DATA:"),
        ("DL NR=2 NC=3\nDATA:\n", "line 1.*square"),
        ("DL N=2\nLABELS:\na b c\nDATA:\n0 1 1 0", "line 3.*3 row labels"),
        ("DL N=2 FORMAT=BLOCKMATRIX\nDATA:", "line 1.*not supported"),
        ("DL N=2 FORMAT=EDGELIST1 LABELS EMBEDDED\nDATA:\na b\nb c", "line 4.*'c'"),
    ],
)
def test_faults_are_refused(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@pytest.mark.parametrize(
    "text",
    [
        MM + "real general\n9000000 9000000 0",
        "%%MatrixMarket matrix array real general\n20000 20000\n1",
        "*Vertices 9000000\n*Arcs\n1 2",
        "DL N=20000\nDATA:\n1",
        "DL N=2 NM=9000000\nDATA:\n1",
    ],
)
def test_declared_size_is_refused_before_allocating(read, text):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"line \d.*past the limit of [\d,]+"):
            read(text)
        assert tracemalloc.get_traced_memory()[1] < 2_000_000
    finally:
        tracemalloc.stop()
