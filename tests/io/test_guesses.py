"""Layouts and columns that the reader must work out, ask about or warn of."""

import ast
import re

import numpy as np
import pytest
from numpy.testing import assert_array_equal

nan = np.nan
GAMES = ["1,Ayr,2-1,Bute", "1,Coll,0-3,Dale", "2,Bute,1-1,Coll", "2,Dale,4-0,Ayr"]
TRIPLES = "0 0 1\n1 0 2\n2 1 3\n3 0 4\n4 1 0\n1 1 4\n"


def advised(message):
    return ast.literal_eval(re.search(r"columns=(\{.*?\})", str(message))[1])


@pytest.mark.parametrize(
    "text",
    [
        "\n".join(["Runde,Heim,Ergebnis,Gast", *GAMES]),
        "from,to,week\na,b,1\nb,c,1\nc,a,2\na,c,2",
        "Season,home,away\n2019,a,b\n2019,b,c\n2020,c,a\n2020,a,c",
    ],
)
def test_rounds_are_not_taken_for_values(read, text):
    with pytest.raises(ValueError, match="which column, if any, holds the values") as error:
        read(text)
    assert read(text, columns=advised(error.value)).values.sum() == 4


@pytest.mark.parametrize(
    "text",
    [
        "from,to,grade\na,b,1\nb,a,2",
        "a b 2019\nb a 2020",
        "a 1 b\nb 2 a",
        "a b 1\nb c 2\nc a 3\na c 4\nc b 5",
        "0 1 0\n1 2 0\n2 3 1\n3 4 0\n4 0 1",
    ],
)
def test_whole_numbers_without_a_telling_name_warn(read, text):
    column = 2 if text.startswith("a 1") else 3
    guessed = read(text, warns="read as the values.*'value': .*to confirm.*'slice'")
    assert_array_equal(read(text, columns={"value": column}).values, guessed.values)


@pytest.mark.parametrize("name", ["calls", "rating", "Number of migrants"])
def test_a_name_of_amounts_settles_it(read, name):
    assert_array_equal(read(f"from,to,{name}\na,b,1\nb,a,2").values, [[0, 1], [2, 0]])


@pytest.mark.parametrize("header", ["S P O", "h r t", "head_id relation_id tail_id"])
def test_numbered_triples(read, header):
    table = read(f"{header}\n{TRIPLES}")
    assert (table.slices, table.values.sum(), table.values[1, 2, 3]) == (("0", "1"), 6, 1)


def test_closing_full_stop_is_no_value(read):
    assert_array_equal(read("a p b .\nb p a .\nb q a .").values, [[[0, 1], [1, 0]], [[0, 0], [1, 0]]])


def test_few_entries_between_many_warn(read):
    read(TRIPLES, warns="columns={'source': 1, 'slice': 2, 'target': 3}")
    assert read(TRIPLES, columns={"source": 1, "slice": 2, "target": 3}).values.shape == (2, 5, 5)


def test_first_line_that_counts_the_others(read):
    table = read("5\n0 1 0\n1 2 0\n2 3 1\n3 4 0\n4 0 1", warns="read as the slice")
    assert_array_equal(table.values.sum(axis=(1, 2)), [3, 2])
    assert_array_equal(read("2 4\n1 2 5\n2 1 7\n1 1 3\n2 2 4").values, [[3, 5], [7, 4]])


def test_advice_names_the_columns_that_share_most_labels(read):
    text = "Div,Home,Away,Full,Half,Goals\nL,a,b,H,D,1\nL,c,d,A,A,2\nL,b,c,D,H,0\nL,d,a,H,H,1"
    with pytest.raises(ValueError, match="not clear") as error:
        read(text)
    assert advised(error.value) == {"source": "Home", "target": "Away"}


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("from,to,winner\nAyr,Bute,Ayr\nBute,Ayr,Bute", {"columns": {"value": 3}}),
        (",a,b\na,1,b\nb,2,3", {}),
        ("from,to,n\na,b,2-1\nb,a,3", {}),
        ("from,to,n\na,b,$5\nb,a,3", {}),
    ],
)
def test_labels_and_amounts_are_not_offered_as_missing(read, text, options):
    with pytest.raises(ValueError, match="where a finite number belongs") as error:
        read(text, **options)
    assert "missing=" not in str(error.value)


@pytest.mark.parametrize(("one", "other"), [("Acme Inc", "Acme Inc."), ("NHK", "ＮＨＫ"), ("7", "７"), ("ｶﾅ", "カナ")])
def test_twins_warn(read, one, other):
    assert len(read(f"from,to\nx,{one}\n{other},x\nx,x", warns=f"'{one}' and '{other}'").labels) == 3


def test_match_all_keeps_the_objects_of_either_side(read):
    text = ",out,a,b\nin,0,6,3\na,2,4,\nb,5,1,3"
    with pytest.raises(ValueError, match="Correct the labels, or pass match='all'"):
        read(text)
    table = read(text, match="all")
    assert table.labels == ("in", "a", "b", "out")
    assert_array_equal(table.values, [[0, 6, 3, 0], [0, 4, nan, 2], [0, 1, 3, 5], [0, 0, 0, 0]])
    assert_array_equal(read("*Vertices 2 1\n1 a\n2 b\n*Arcs\n1 2 4", match="all").values, [[0, 4], [0, 0]])
    assert_array_equal(read("DL N=1\nROW LABELS:\na\nCOL LABELS:\nb\nDATA:\n4", match="all").values, [[0, 4], [0, 0]])


@pytest.mark.parametrize(
    "text",
    [
        ",place,a,b\n0,a,1,2\n1,b,3,4",
        '"","place","a","b"\n"1","a",1,2\n"2","b",3,4',
        ",place,A,B\n0,a,1,2\n1,b,3,4",
        ",place,a,b,note\n0,a,1,2,ok\n1,b,3,4,ok",
        "year,place,b,a\n2020,a,2,1\n2020,b,4,3",
        "   |   after\nbefore |  a    b\n-------+------\n     a |  1    2\n     b |  3    4",
        "|   | a | b |\n|---|--:|--:|\n| a | 1 | 2 |\n| b | 3 | 4 |",
        "a b {'weight': 2}\na a {}\nb a {'weight': np.float64(3.0), 'hue': 'a, b'}\nb b {'weight': 4}",
        "%%MatrixMarket matrix array unsigned-integer general\n2 2\n1\n3\n2\n4",
        "dl n=2\nlabels:\na=b\ndata:\n1 2\n3 4",
        "dl n=2 format=edgelist1\nlabels embedded\ndata:\na b 2\nA a 1\nB a 3\nb B 4",
    ],
)
def test_forms_of_one_table(read, text):
    table = read(text)
    assert table.labels == (("1", "2") if text.startswith("%") else ("a", "b"))
    assert_array_equal(table.values, [[1, 2], [3, 4]])


@pytest.mark.parametrize(
    "text",
    [
        "year,from,a,b\n2020,a,NA,2\n2020,b,3,4\n2021,a,5,6\n2021,b,7,8",
        "Moves\n\nyear;;a;b\n2020;a;;2,0\n;b;3;4\n2021;b;7;8\n;a;5;6,000",
        "from,year,a,b\na,2020,,2\nb,2020,3,4\na,2021,5,6\nb,2021,7,8",
        "from,year,a,b\na,2020,,2\na,2021,5,6\nb,2020,3,4\nb,2021,7,8",
        "from,a,b,year\na,,2,2020\nb,3,4,2020\nfrom,a,b,year\na,5,6,2021\nb,7,8,2021",
        ",year,from,a,b\n0,2020,a,,2\n1,2020,b,3,4\n2,2021,a,5,6\n3,2021,b,7,8",
        "year,from,1,2\n2020,1,,2\n2020,2,3,4\n2021,1,5,6\n2021,2,7,8",
    ],
)
def test_stacked_tables(read, text):
    table = read(text)
    assert table.slices == ("2020", "2021")
    assert_array_equal(table.values, [[[nan, 2], [3, 4]], [[5, 6], [7, 8]]])
    assert_array_equal(read(text, columns={"slice": None}).values, [[nan, 8], [10, 12]])


def test_twins_in_different_slices_warn(read):
    assert len(read("year,from,a,bc\n1,a,1,2\n1,bc,3,4\n2,a,5,6\n2,BC,7,8", warns="'bc' and 'BC'").labels) == 3


def test_pajek_times_signs_and_shared_labels(read):
    assert_array_equal(read("*Vertices 2\n*Arcs\n1 2 5 [1, 3-*]\n2 1 [2]", warns="times").values, [[0, 5], [1, 0]])
    assert_array_equal(read("*Vertices 2\n*Arcslist\n1 -2").values, [[0, 1], [0, 0]])
    assert read("*Vertices 3\n1 a\n2 a\n3 b\n*Arcs\n1 2", warns="label 'a'").labels == ("a (1)", "a (2)", "b")


def test_node_lists_are_binary(read):
    assert_array_equal(read("dl n=2 format=nodelist1\ndata:\n1 2 2\n1 2").values, [[0, 1], [0, 0]])
