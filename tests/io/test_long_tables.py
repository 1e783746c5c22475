"""Long tables: their covariates, the pairs that they leave out, and who sends."""

import io
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxdedicom as jd
from jaxdedicom.data.cellwise import cellwise
from jaxdedicom.data.unlisted import check_list
from jaxdedicom.io.text import bulk

nan = np.nan
LONG = "from,to,trade,km,pact\na,b,5,10.5,none\nb,a,0,10.5,union\na,c,7,30,free\nc,b,2,20,none\n"
TRADE = [[nan, 5, 7], [0, nan, nan], [nan, 2, nan]]
KM = [[nan, 10.5, 30], [10.5, nan, nan], [nan, 20, nan]]
PACT = [[nan, 1, 0], [2, nan, nan], [nan, 1, nan]]
COLUMNS = {"covariates": ["pact", "km"]}
OFF_DIAGONAL = ~np.eye(3, dtype=bool)


def assert_is_long(table):
    assert (table.labels, list(table.covariates)) == (("a", "b", "c"), ["pact", "km"])
    assert_array_equal(table.values, TRADE)
    pact, km = table.covariates.values()
    assert (km.labels, pact.codes.labels, pact.levels) == (table.labels, table.labels, ("free", "none", "union"))
    assert_array_equal(km.values, KM)
    assert_array_equal(pact.codes.values, PACT)


@pytest.mark.parametrize("text", [LONG, LONG.replace(",", ";").replace(".", ","), "Trade, 2020\n" + LONG])
@pytest.mark.parametrize("columns", [COLUMNS, {"value": "trade", "covariates": (5, "4")}])
def test_covariates_from_text(read, text, columns):
    assert_is_long(read(text, columns=columns))


def test_covariates_from_frames_parquet_and_graphs(read):
    frame = pd.read_csv(io.StringIO(LONG))
    assert_is_long(jd.read_table(frame, columns=COLUMNS))
    assert_is_long(jd.read_table(pytest.importorskip("polars").read_csv(LONG.encode()), columns=COLUMNS))
    assert_is_long(read(frame.to_parquet(), columns=COLUMNS))
    nx = pytest.importorskip("networkx")
    graph = nx.from_pandas_edgelist(frame, "from", "to", True, nx.DiGraph)
    assert_is_long(jd.read_table(graph, columns=COLUMNS | {"value": "trade"}))


def test_covariates_of_a_long_file_keep_their_lines(read, monkeypatch):
    monkeypatch.setattr(bulk, "LONG", 0)
    i, j = np.indices((60, 60))
    lines = (f"p{a},p{b},{a + b},{a / 4 - b},{'xy'[int(a > b)]}\n" for a, b in zip(i.flat, j.flat, strict=True))
    table = read("from,to,trade,km,pact\n" + "".join(lines), columns=COLUMNS)
    assert_array_equal(table.covariates["km"].values, i / 4 - j)
    assert_array_equal(table.covariates["pact"].codes.values, i > j)


def test_levels_of_factors(read):
    text = "from,to,n,zone,land\na,b,1,10,NA\nb,a,2,9,EU\na,a,3,,EU"
    land, zone = read(text, columns={"covariates": "land", "factors": ["zone"]}).covariates.values()
    assert (land.levels, zone.levels) == (("EU",), ("9", "10"))
    assert read(text, columns={"factors": ["land"]}).covariates["land"].levels == ("EU", "NA")
    ordered = pd.Categorical([2, 1], categories=[3, 2, 1])
    frame = pd.DataFrame({"from": ["a", "b"], "to": ["b", "a"], "n": [1, 2], "zone": ordered})
    zone = jd.read_table(frame, columns={"covariates": ["zone"]}).covariates["zone"]
    assert zone.levels == (2, 1)
    assert_array_equal(zone.codes.values, [[nan, 0], [1, nan]])


def test_covariates_of_a_stack_and_of_repeated_pairs(read):
    text = "year,from,to,n,km,pact\n2020,a,b,1,4,0\n2021,a,b,2,4,1\n2021,b,a,3,4,1"
    pact = read(text, columns={"slice": "year", "covariates": ["km", "pact"]}).covariates["pact"]
    assert pact.slices == ("2020", "2021")
    assert_array_equal(pact.values, [[[nan, 0], [nan, nan]], [[nan, 1], [1, nan]]])
    added = read(text, columns={"slice": None, "covariates": ["km"]})
    assert (added.values[0, 1], added.covariates["km"].values[0, 1]) == (3, 4)
    with pytest.raises(ValueError, match="'a' to 'b' occurs with different entries in the covariate 'pact'"):
        read(text, columns={"slice": None, "covariates": ["pact"]})


def test_decimal_mark_of_the_values_holds_for_covariates(read):
    table = read("from;to;n;km\na;b;1,5;1.200\nb;a;2;1.200", columns={"covariates": ["km"]})
    assert table.covariates["km"].values[0, 1] == 1200


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (LONG, {"columns": {"value": "trade", "covariates": [3]}}, "regressed on itself"),
        ("from,to,n,km\na,b,1,2", {"columns": {"covariates": ["n"]}}, "regressed on itself"),
        (LONG, {"columns": {"covariates": ["trade", "km", "pact"]}}, "regressed on itself"),
        (LONG, {"columns": {"covariates": ["miles"]}}, "'miles', which is missing or ambiguous"),
        (LONG, {"columns": {"covariates": [1.5]}}, "list of names or positions"),
        (LONG.replace("30", "far"), {"columns": COLUMNS}, r"line 4.*missing='far'.*'factors': \['km'\]"),
        (LONG, {"columns": COLUMNS, "sparse": True}, "cannot be sparse"),
        (LONG, {"unlisted": "nan"}, "unlisted must be"),
        (",a,b\na,1,2\nb,3,4", {"unlisted": "missing"}, "unlisted= does not apply"),
        ("*Vertices 2\n*Arcs\n1 2", {"columns": COLUMNS}, "no such columns"),
        ("*Vertices 20000\n*Arcs\n1 2", {"unlisted": "missing"}, "past the limit"),
    ],
)
def test_faults_are_refused(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


def test_unlisted_pairs(read):
    trade = {"value": "trade"}
    assert_array_equal(read(LONG, columns=trade, unlisted="missing").values, TRADE)
    assert_array_equal(read(LONG, columns=trade, unlisted="mirror").values, [[nan, 5, 7], [0, nan, 2], [7, 2, nan]])
    zeros = read(LONG, columns=COLUMNS, unlisted="zero")
    assert_array_equal(zeros.values, np.nan_to_num(TRADE))
    assert_array_equal(zeros.covariates["km"].values, KM)


def test_covariates_survive_transforms_renaming_and_jit(read):
    table = read(LONG, columns=COLUMNS)
    assert_is_long(replace(jd.sqrt_transform(table), values=table.values))
    assert_is_long(jax.jit(lambda x: x)(table))
    pact, km = replace(table, labels="xyz").covariates.values()
    assert pact.codes.labels == km.labels == ("x", "y", "z")


def test_which_pairs_were_listed_is_no_part_of_the_pytree(read):
    one, other = read("from,to\na,b\nb,a"), read("from,to\na,b\nb,b")
    assert jax.tree.structure(one) == jax.tree.structure(other)
    assert len(jax.tree.leaves(one)) == 1


@pytest.mark.parametrize(
    ("lines", "seen", "message"),
    [
        ("c,b,1\nc,a,2\nb,a,3", OFF_DIAGONAL, "3 of the observed pairs, such as 'a' to 'b'.*unlisted='mirror'"),
        ("a,b,1\nb,a,1\na,c,2\nc,a,2\nb,c,3", OFF_DIAGONAL, "1 of the .* 'c' to 'b'.*unlisted='missing'"),
        ("a,b,1\nb,a,1\na,c,2\nc,a,2\nb,c,3\nc,b,3", np.ones((3, 3), bool), "diagonal=False"),
    ],
)
def test_list_that_lacks_an_observed_pair_warns(read, lines, seen, message):
    table = jd.Table(np.ones((3, 3)), "abc")
    with pytest.warns(UserWarning, match=message):
        check_list(given := read("from,to,n\n" + lines), table, seen, "offset")
    check_list(given, table, cellwise(given, table, "offset") > 0, "offset")
    check_list(read("from,to,n\n" + lines, unlisted="zero"), table, seen, "offset")


def test_list_is_no_covariate_of_itself(read):
    table, copy = (read(LONG, columns={"value": "trade"}) for _ in range(2))
    with pytest.raises(ValueError, match="regressed on itself"):
        jd.dedicom(table, 0, loss="poisson", covariates={"trade": copy})


def test_covariate_may_have_further_objects():
    table = jd.Table(np.ones((2, 2)), "ca")
    wider = jd.Table(np.arange(9).reshape(3, 3), "abc")
    assert_array_equal(cellwise(wider, table, "offset"), [[8, 6], [2, 0]])
    with pytest.raises(ValueError, match="'c', which offset lacks"):
        cellwise(replace(wider, labels="abd"), table, "offset")


@pytest.mark.slow
@pytest.mark.full
def test_absent_lines_leave_a_planted_coefficient_alone(read):
    km = np.random.default_rng(0).uniform(1, 3, (7, 7))
    pairs = [(i, j) for i in range(7) for j in range(7) if i != j and (i + 2 * j) % 5]
    text = "from,to,trade,km\n" + "".join(f"p{i},p{j},{np.exp(6 + i / 9 - km[i, j])},{km[i, j]}\n" for i, j in pairs)
    table = read(text, columns={"covariates": ["km"]})
    assert_allclose(jd.dedicom(table, 0, loss="poisson", covariates=table.covariates).coefficients["km"], -1, 1e-6)
    flows, distances = (read(text, columns={"value": name}) for name in ("trade", "km"))
    with pytest.warns(UserWarning, match="covariate 'km' does not list"):
        jd.dedicom(flows, 0, loss="poisson", covariates={"km": distances}, diagonal=False)


@pytest.mark.parametrize("names", ["iso_d,iso_o", "imp,exp", "ImpCode,ExpCode", "d,o", "land_j,land_i", "buyer,seller"])
def test_names_of_the_ends_are_obeyed(read, names):
    assert_array_equal(read(f"{names},flow\nb,a,1\na,b,2").values, [[0, 1], [2, 0]])
    table = read(f"year,{names},flow,gdp_d,gdp_o\n2020,8,4,1,5.5,3.5\n2020,4,8,2,3.5,5.5")
    assert_array_equal(table.values, [[0, 1], [2, 0]])


@pytest.mark.parametrize("header", ["iso_d,iso3_o,flow", "destino,origen,flow", "importer_iso,exporter_iso,v"])
def test_names_of_the_ends_need_not_be_spelt_alike(read, header):
    assert_array_equal(read(f"{header}\nb,a,1.5\na,b,2").values, [[0, 1.5], [2, 0]])


def test_name_of_a_column_may_differ_in_case(read):
    assert list(read(LONG, columns={"value": "Trade", "covariates": ["KM"]}).covariates) == ["km"]


def test_undirected_lines_count_both_ways(read):
    text = "Source,Target,Type,Weight,km\na,b,Undirected,2,7\na,b,Directed,1,7\nb,b,Undirected,5,0"
    table = read(text, columns={"covariates": ["km"]})
    assert_array_equal(table.values, [[nan, 3], [2, 5]])
    assert_array_equal(table.covariates["km"].values, [[nan, 7], [7, 0]])


@pytest.mark.parametrize(
    "header", ["from,to,2019,2020", "home,host,2019,2020", "from,to,X2019,X2020", "from,to,value_2019,value_2020"]
)
def test_a_column_for_each_year(read, header):
    text = f"{header}\na,b,1,2.5\nb,a,3,"
    table = read(text)
    assert table.slices == ("2019", "2020")
    assert_array_equal(table.values, [[[0, 1], [3, 0]], [[0, 2.5], [nan, 0]]])
    assert_array_equal(read(text, columns={"slice": None}).values, [[0, 3.5], [nan, 0]])
    assert_array_equal(read(text, columns={"value": header.split(",")[2]}).values, [[0, 1], [3, 0]])


def test_years_of_a_covariate_are_not_the_values(read):
    with pytest.raises(ValueError, match="'value': 'trade'"):
        read("from,to,gdp_2019,gdp_2020,trade\na,b,1,2,5\nb,a,3,4,6")


@pytest.mark.parametrize("names", ["borders,distance,trade,gdp", "x1,x2,trade,x4"])
def test_advice_on_the_value_passes_over_dummies_distances_and_sizes(read, names):
    with pytest.raises(ValueError, match="'value': 'trade'"):
        read(f"from,to,{names}\na,b,1,30,5,9\nb,a,1,30,6,8\na,c,0,40,7,9")


def test_text_under_the_name_of_a_value_gives_way_to_numbers(read):
    assert read("freq,from,to,OBS_VALUE\nA,a,b,3\nA,b,a,4").values.sum() == 7


def test_percentages(read):
    assert_allclose(read(";a;b\na;12,5 %;0\nb;100%;").values, [[0.125, 0], [1, nan]])
    assert read("from,to,trips,share\na,b,3,75%\nb,a,1,25%").values.sum() == 4
