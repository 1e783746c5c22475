"""The files of Stata and R. Those of R are written here in its ASCII serialization, as "R Internals" describes it."""

import gzip
import io
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxdedicom.io import limits

rdata = pytest.importorskip("rdata")
nan = np.nan
X = np.array([[0, 2.5], [3, 0]])
EDGES = pd.DataFrame({"origin": ["é", "b"], "dest": ["b", "é"], "flow": [2.5, 3]})
NIL = [254]


def dta(frame, **options):
    frame.to_stata(file := io.BytesIO(), **{"write_index": False, "version": 118} | options)
    return file.getvalue()


def text(cell):
    return [9, -1] if cell is None else [0x40009, len(cell), cell]


def pairs(named):
    return [word for name, value in named.items() for word in (0x402, 1, *text(name), *value)] + NIL


def vector(cells, **attributes):
    """Serialize texts, numbers, or a list of objects that are serialized already."""
    if isinstance(cells[0], list):
        kind, words = 19, [word for part in cells for word in part]
    elif isinstance(cells[0], str):
        kind, words = 16, [word for cell in cells for word in text(cell)]
    else:
        kind, words = 14 if isinstance(cells[0], float) else 13, ["NA" if x is None else x for x in cells]
    named = {name.rstrip("_"): value for name, value in attributes.items()}
    return [kind + 0x200 * bool(named), len(cells), *words, *(pairs(named) if named else [])]


def array(values, *axes):
    names = {"dimnames": vector([vector(list(axis)) if axis else NIL for axis in axes])} if axes else {}
    return vector(np.ravel(values, "F").astype(float).tolist(), dim=vector(list(np.shape(values))), **names)


def frame(row_names=None, **columns):
    more = {"row.names": vector(row_names)} if row_names else {}
    return vector(list(columns.values()), names=vector(list(columns)), class_=vector(["data.frame"]), **more)


def sparse(kind, **slots):
    about = {"Dim": vector([2, 2]), "Dimnames": vector([vector(["a", "b"]), NIL]), "class": vector([kind])}
    return [0x319, *pairs({name: vector(cells) for name, cells in slots.items()} | about)]


def rds(words):
    return "\n".join(map(str, ["A", 3, 262400, 197888, 5, "UTF-8", *words, ""])).encode()


def rda(**objects):
    return b"RDA3\n" + rds(pairs(objects))


@pytest.mark.parametrize("version", [114, 117, 118])
def test_stata(read, version):
    table = read(dta(EDGES, version=version))
    assert table.labels == ("é", "b")
    assert_array_equal(table.values, X)
    with pytest.raises(ValueError, match="not a readable Stata file"):
        read(dta(EDGES, version=version)[:300])


def test_stata_with_value_labels_years_and_covariates(read):
    stored = pd.DataFrame({"origin": [4, 8], "dest": [8, 4], "flow": [1, 2], "pact": [1, 0], "km": [5, 9]})
    stored["year"] = pd.to_datetime(["2019", "2020"])
    lands = {4: "a", 8: "b"}
    labels = {"origin": lands, "dest": lands, "flow": {1: "low"}, "pact": {0: "without", 1: "with"}}
    data = dta(stored, value_labels=labels, convert_dates={"year": "ty"})
    table = read(data, columns={"slice": "year", "covariates": ["pact", "km"]})
    assert (table.labels, table.slices) == (("a", "b"), ("2019", "2020"))
    assert (table.covariates["pact"].levels, table.covariates["km"].values[1, 1, 0]) == (("without", "with"), 9)
    assert_array_equal(table.values, [[[nan, 1], [nan, nan]], [[nan, nan], [2, nan]]])


def test_stata_with_codes_as_floats_and_a_square_table(read):
    assert read(dta(EDGES.assign(origin=[1.0, 2.0], dest=[2.0, 1.0]))).labels == ("1", "2")
    assert_array_equal(read(dta(pd.DataFrame(X, ["a", "b"], ["a", "b"]), write_index=True)).values, X)


@pytest.mark.parametrize(
    "value",
    [
        array(X, "ab", "ab"),
        array(X, "", "ab"),
        array(X[:, ::-1], "ab", "ba"),
        frame(["a", "b"], a=vector([0, 3]), b=vector([2.5, 0.0])),
        frame(
            origin=vector([2, 1], levels=vector(["b", "a"]), class_=vector(["factor"])),
            dest=vector(["b", "a"]),
            flow=vector([2.5, 3.0]),
            shapes=vector([vector([1]), vector([2])]),
        ),
        vector([array(X, "ab", "ab"), vector(["remark"])], names=vector(["Y", "about"])),
        sparse("dgCMatrix", i=[1, 0], p=[0, 1, 2], x=[3.0, 2.5]),
        sparse("dgTMatrix", i=[1, 0], j=[0, 1], x=[3.0, 2.5]),
    ],
    ids=range(8),
)
def test_tables_of_r(read, value):
    table = read(gzip.compress(rds(value)))
    assert table.labels == ("a", "b")
    assert_array_equal(table.values, X)


def test_binary_files_of_r(read, tmp_path):
    edges = EDGES.astype({"origin": object, "dest": object})
    rdata.write_rds(tmp_path / "one", edges)
    rdata.write_rda(tmp_path / "several", {"edges": edges, "n": np.arange(3)}, compression="xz")
    for name in ("one", "several"):
        table = read((tmp_path / name).read_bytes())
        assert table.labels == ("é", "b")
        assert_array_equal(table.values, X)


@pytest.mark.parametrize(
    "value",
    [
        array(np.dstack([X, X.T]), "ab", "ab", "xy"),
        array([X, X.T], "xy", "ab", "ab"),
        vector([array(X, "ab", "ab"), array(X, "ba", "ba")], names=vector(["x", "y"])),
    ],
    ids=range(3),
)
def test_stacks_of_r(read, value):
    table = read(rds(value))
    assert (table.labels, table.slices) == (("a", "b"), ("x", "y"))
    assert_array_equal(table.values, [X, X.T])


def test_dates_missing_values_and_levels_of_r(read):
    pact = vector([2, None], levels=vector(["none", "free"]), class_=vector(["factor"]))
    days = vector([0.0, 366.0], class_=vector(["Date"]))
    data = rds(frame(origin=vector(["a", "b"]), dest=vector(["b", "a"]), n=vector([4, None]), day=days, pact=pact))
    table = read(data, columns={"slice": "day", "covariates": ["pact"]})
    assert (table.slices, table.covariates["pact"].levels) == (("1970-01-01", "1971-01-02"), ("free",))
    assert np.argwhere(~np.isnan(table.values)).tolist() == [[0, 0, 1]]


def test_symmetric_matrix_margins_and_edges_of_r(read):
    assert_array_equal(read(rds(sparse("nsCMatrix", i=[0], p=[0, 0, 1]))).values, [[0, 1], [1, 0]])
    names = ["a", "b", "Sum"]
    margins = array([[0, 2.5, 2.5], [3, 0, 3], [3, 2.5, 5.5]], names, names)
    assert_array_equal(read(rds(margins), warns="Dropped the totals").values, X)
    assert_array_equal(read(rds(vector(list("aabbba"), dim=vector([3, 2])))).values, [[0, 2], [1, 0]])


def test_workspace(read):
    data = rda(X=array(X), Y=array(X.T), n=vector([2]))
    with pytest.raises(ValueError, match=r"'X', 'Y' could each.*sheet='X'"):
        read(data)
    assert_array_equal(read(data, sheet="Y").values, X.T)
    with pytest.raises(ValueError, match=r"an R file, but none of its objects \('n'\)"):
        read(rda(n=vector([2])))
    with pytest.raises(ValueError, match="not a readable file of R's"):
        read(data[:-30])


def test_what_expands_is_limited(read, monkeypatch):
    about = [2, 1, *text("compact_intseq"), 2, 1, *text("base"), 2, *vector([13]), *NIL]
    with pytest.raises(ValueError, match="past the limit"):
        read(rds([238, *about, *vector([1e9, 1.0, 1.0]), *NIL]))
    monkeypatch.setattr(limits, "FREE_BYTES", 1000)
    repeated = pd.DataFrame({"origin": pd.Categorical(["a" * 20_000] * 2000), "dest": "b"})
    with pytest.raises(ValueError, match="past the limit"):
        read(dta(repeated))


@pytest.mark.parametrize(("module", "data"), [("pandas", b"<stata_dta>"), ("rdata.parser", rds(NIL))])
def test_absent_parser_names_its_extra(read, monkeypatch, module, data):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ValueError, match=r"jaxdedicom\[stats\]"):
        read(data)


@pytest.mark.parametrize(
    "data", [b"$FL2@(#) SPSS", b"\x80\x04\x95\x81\x00\x01", bytes(range(256)), b"\x01\x00\x81\x00\x00\xd8" + b"a\0" * 9]
)
def test_binary_file_gets_no_advice_on_encodings(read, data):
    with pytest.raises(ValueError, match="Save the table as CSV") as error:
        read(data)
    assert "encoding" not in str(error.value).rpartition("input:")[2]
