"""Archives, Parquet, graph files, MATLAB, N-Triples and OpenDocument, and the limits on what they expand to."""

import bz2
import gzip
import io
import lzma
import struct
import sys
import tarfile
import zipfile
import zlib

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy.io import savemat
from scipy.sparse import csc_array

from jaxdedicom.io import limits

CSV = b",a,b\na,0,2.5\nb,3,0\n"
X = np.array([[0, 2.5], [3, 0]])
TRIPLES = "<x:a> <x:p> <x:b> .\n# remark\n<x:b> <x:q> _:c .\n<x:a> <x:p> <x:b> .\n"


def saved(write):
    write(file := io.BytesIO())
    return file.getvalue()


def zipped(parts):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return file.getvalue()


def tarred(data):
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w:gz") as archive:
        part = tarfile.TarInfo("t.csv")
        part.size = len(data)
        archive.addfile(part, io.BytesIO(data))
    return file.getvalue()


def mat(**variables):
    return saved(lambda file: savemat(file, variables, do_compression=True))


def cell_array(*items):
    cells = np.empty(len(items), object)
    cells[:] = items
    return cells


def ods(*rows):
    spaces = " ".join(f'xmlns:{x}="urn:oasis:names:tc:opendocument:xmlns:{x}:1.0"' for x in ("office", "table", "text"))
    body = "".join(
        row if row.startswith("<table:table-row") else f"<table:table-row>{row}</table:table-row>" for row in rows
    )
    sheet = f'<office:body><office:spreadsheet><table:table table:name="S">{body}</table:table></office:spreadsheet>'
    return zipped(
        {
            "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
            "META-INF/manifest.xml": "<manifest/>",
            "content.xml": f"<office:document-content {spaces}>{sheet}</office:body></office:document-content>",
        }
    )


def cells(*values, more=""):
    return "".join(
        f'<table:table-cell office:value-type="string" {more}><text:p>{x}</text:p></table:table-cell>'
        if isinstance(x, str)
        else f'<table:table-cell office:value-type="float" office:value="{x}" {more}/>'
        for x in values
    )


def xlsx(rows, merged=(), **stray):
    book = pytest.importorskip("openpyxl").Workbook()
    for row in rows:
        book.active.append(row)
    for span in merged:
        book.active.merge_cells(span)
    for name, value in stray.items():
        book.active[name] = value
    return saved(book.save)


PACKERS = [gzip.compress, bz2.compress, lzma.compress, tarred, lambda x: zipped({"d/t": x, "__MACOSX/d/._t": "x"})]


@pytest.mark.parametrize("pack", PACKERS)
def test_archives(read, pack, monkeypatch):
    assert_array_equal(read(pack(CSV)).values, X)
    with pytest.raises(ValueError, match="not a readable"):
        read(pack(CSV)[:-15])
    monkeypatch.setattr(limits, "FREE_BYTES", 1000)
    with pytest.raises(ValueError, match="past the limit"):
        read(pack(CSV + b"\n" * 1_000_000))


def test_archive_must_hold_one_plain_file(read):
    with pytest.raises(ValueError, match="2 files: 'a', 'b'"):
        read(zipped({"a": CSV, "b": CSV}))
    with pytest.raises(ValueError, match="another archive"):
        read(gzip.compress(gzip.compress(CSV)))


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame({"to": ["b", "a"], "from": pd.Categorical(["a", "b"]), "weight": np.float32([2.5, 3])}),
        pd.DataFrame({"from": ["a", "b"], "to": ["b", "a"], "n": [2.5, 3]}).set_index(["from", "to"]),
        pd.DataFrame(X, ["a", "b"], ["a", "b"]),
        pd.DataFrame(X, ["a", "b"], ["a", "b"]).reset_index(),
    ],
)
def test_parquet(read, frame):
    pytest.importorskip("pyarrow")
    table = read(saved(frame.to_parquet))
    assert table.labels == ("a", "b")
    assert_array_equal(table.values, X)


def test_parquet_with_a_range_as_its_index(read):
    pytest.importorskip("pyarrow")
    table = read(pd.DataFrame(X, pd.RangeIndex(2, 0, -1), ["2", "1"]).to_parquet())
    assert (table.labels, table.values.tolist()) == (("2", "1"), X.tolist())
    edges = pd.DataFrame({"target": [1, 0], "weight": [2.5, 3]}, pd.RangeIndex(2, name="source"))
    assert_array_equal(read(edges.to_parquet()).values, X)


@pytest.mark.parametrize("kind", ["graphml", "gexf", "gml"])
def test_graph_files(read, kind):
    nx = pytest.importorskip("networkx")
    graph = nx.MultiDiGraph([("é", "b", {"weight": 2}), ("é", "b", {"weight": 0.5}), ("b", "é", {"weight": 3})])
    graph.add_node("alone")
    write = getattr(nx, f"write_{kind}")
    table = read(saved(lambda file: write(graph, file)))
    assert table.labels == ("é", "b", "alone")
    assert_array_equal(table.values, np.pad(X, (0, 1)))
    data = saved(lambda file: write(nx.Graph([("a", "b", {"cost": 4})]), file))
    assert_array_equal(read(data, warns="columns={'value': 'cost'}").values, [[0, 1], [1, 0]])
    assert_array_equal(read(data, columns={"value": "cost"}).values, [[0, 4], [4, 0]])


def test_gml_with_values_and_repeated_edges(read):
    pytest.importorskip("networkx")
    edge = "edge [ source 7 target 8 value 2 ]"
    table = read(f'Creator "x"\ngraph\n[ directed 1 node [ id 7 label "a" ] node [ id 8 ] {edge} {edge} ]')
    assert table.labels == ("a", "8")
    assert_array_equal(table.values, [[0, 4], [0, 0]])


def test_triples(read):
    pytest.importorskip("pyoxigraph")
    table = read(TRIPLES + '<x:a> <x:name> "A\x02b" .\n', warns="1 triple with a literal")
    assert (table.labels, table.slices) == (("x:a", "x:b", "_:c"), ("x:p", "x:q"))
    assert (np.argwhere(table.values).tolist(), table.values.sum()) == ([[0, 0, 1], [1, 1, 2]], 2)
    assert read(TRIPLES, columns={"slice": None}).values.shape == (3, 3)


def test_matlab(read):
    table = read(mat(X=X, n=2, names=cell_array("a", "bc")))
    assert table.labels == ("a", "bc")
    assert_array_equal(table.values, X)
    assert_array_equal(read(mat(Problem={"A": csc_array(X), "id": 1})).values, X)
    for stack in (np.dstack([X, X.T, 2 * X]), cell_array(*map(csc_array, (X, X.T, 2 * X)))):
        assert_array_equal(read(mat(T=stack)).values, [X, X.T, 2 * X])
    with pytest.raises(ValueError, match=r"'X', 'Y'.*sheet='X'"):
        read(mat(X=X, Y=X.T))
    assert_array_equal(read(mat(X=X, Y=X.T), sheet="Y").values, X.T)
    with pytest.raises(ValueError, match="-v7"):
        read(b"MATLAB 7.3".ljust(124) + b"\0\2IM")


def test_matlab_object_beside_the_table_is_left_out(read):
    def element(kind, data):
        return struct.pack("=II", kind, len(data)) + data + bytes(-len(data) % 8)

    # An object has the class 17, three names in place of dimensions, and a matrix that points to its contents.
    pointer = saved(lambda file: savemat(file, {"x": np.uint32(1)}))[128:]
    names = b"".join(element(1, name) for name in (b"labels", b"MCOS", b"string"))
    plain = element(14, element(6, struct.pack("=II", 17, 0)) + names + pointer)
    packed = zlib.compress(plain)
    for variable in (plain, struct.pack("=II", 15, len(packed)) + packed):
        assert_array_equal(read(mat(X=X) + variable).values, X)


def test_opendocument(read):
    pytest.importorskip("python_calamine")
    wide = 'table:number-columns-repeated="1024"'
    tall = '<table:table-row table:number-rows-repeated="1048000">{}</table:table-row>'
    rest = tall.format(f"<table:table-cell {wide}/>")
    header = cells("from", "to", "n")
    merged = (
        cells("a", more='table:number-rows-spanned="2"') + cells("a", 0),
        "<table:covered-table-cell/>" + cells("b", 2.5),
    )
    assert_array_equal(read(ods(header, *merged, cells("b", "a", 3), rest)).values, X)
    with pytest.raises(ValueError, match="Cell C2"):
        read(ods(header, cells("a", "b") + '<table:table-cell table:formula="of:=1+2"/>'))
    with pytest.raises(ValueError, match="past the limit"):
        read(ods(tall.format(cells(1, more=wide))))


def test_merged_cells_hold_their_value_but_a_title_stays_one(read):
    rows = [["Moves"], ["from", "to", "n"], ["a", "a", 0], [None, "b", 2.5], ["b", "a", 3]]
    assert_array_equal(read(xlsx(rows, ["A1:C1", "A3:A4"])).values, X)


def test_formulas_that_were_never_calculated(read):
    with pytest.raises(ValueError, match="Cell A3 holds the formula '=B2'"):
        read(xlsx([["from", "to"], ["a", "b"], ["=B2", "a"]]))

    def with_results(*results):
        archive = zipfile.ZipFile(io.BytesIO(xlsx([[None, "a", "b"], ["a", "=1-1", "=5/2"], ["b", 3, 0]])))
        parts = {name: archive.read(name).replace(b"<v></v>", b"<v />") for name in archive.namelist()}
        for result in results:
            parts["xl/worksheets/sheet1.xml"] = parts["xl/worksheets/sheet1.xml"].replace(
                b"<v />", b"<v>%g</v>" % result, 1
            )
        return parts

    with pytest.raises(ValueError, match="Cell B2"):
        read(zipped(with_results(0, 0)))
    assert_array_equal(read(zipped(parts := with_results(0, 2.5)), warns="cell B2").values, X)
    parts["xl/workbook.xml"] = parts["xl/workbook.xml"].replace(b'fullCalcOnLoad="1"', b"")
    assert_array_equal(read(zipped(parts)).values, X)


def test_stray_cell_is_named(read):
    with pytest.raises(ValueError, match="XFD1, past the limit"):
        read(xlsx([[1]] * 200, XFD1=1))


def test_entities_are_refused(read):
    declared = '<!DOCTYPE g [<!ENTITY a "aaaa">]>'
    for data in (f"{declared}<graphml>&a;</graphml>".encode("utf-16"), zipped({"xl/workbook.xml": f"{declared}<w/>"})):
        with pytest.raises(ValueError, match="declares entities"):
            read(data)


def test_matlab_and_parquet_are_limited(read, monkeypatch):
    pytest.importorskip("pyarrow")
    monkeypatch.setattr(limits, "FREE_BYTES", 1000)
    repeated = pd.DataFrame({"from": pd.Categorical(["a" * 1000] * 2000), "to": "b"})
    for data in (mat(X=np.zeros((500, 500))), saved(lambda file: repeated.to_parquet(file, compression="gzip"))):
        with pytest.raises(ValueError, match="past the limit"):
            read(data)


@pytest.mark.parametrize(
    ("module", "extra", "data"),
    [
        ("pyarrow", "arrow", b"PAR1\x15"),
        ("networkx", "graphs", "<graphml/>"),
        ("networkx", "graphs", "graph [ ]"),
        ("pyoxigraph", "graphs", TRIPLES),
        ("python_calamine", "excel", ods()),
    ],
    ids=range(5),
)
def test_absent_parser_names_its_extra(read, monkeypatch, module, extra, data):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ValueError, match=rf"needs {module}.*jaxdedicom\[{extra}\]"):
        read(data)
