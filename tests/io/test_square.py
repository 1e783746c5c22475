"""Square tables in delimited text."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

nan = np.nan
LABELS = ("Köln", "New York", "Oslo")
VALUES = [[0, 1250.5, 3], [7, nan, 2], [5, 6, 0]]
CLEAN = ",Köln,New York,Oslo\nKöln,0,1250.5,3\nNew York,7,,2\nOslo,5,6,0\n"
SPACED = 'Köln "New York" Oslo\nKöln 0 1250.5 3\n"New York"   7 NA 2\nOslo 5 6 0\n'
BARE = "0 1 2 3\n4 0 5 6\n7 8 0 9\n1 2 3 0\n"

FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    **{f"line end {end!r}": CLEAN.replace("\n", end) for end in ("\r", "\r\n", "\r\r\n", "\n\n", ",\n")},
    **{f"delimiter {mark!r}": CLEAN.replace(",", mark) for mark in ("\t", ";", "|", " , ", ",\t")},
    "decimal comma": CLEAN.replace(",", ";").replace("1250.5", "1.250,5"),
    "thousands": CLEAN.replace("1250.5", '"1,250.5"'),
    "declared delimiter": "sep=;\n" + CLEAN.replace(",", ";"),
    "comments": '# a 5" disk, or two\n' + CLEAN.replace("\nOslo", "\n% more\nOslo"),
    "commented header": "# " + CLEAN,
    "hash in the corner": "#" + CLEAN,
    "title": "Moves\n" + CLEAN,
    "year as title": "2020\n" + CLEAN,
    "title with commas": "Moves, by city, in 2020, final\n\n" + CLEAN,
    "padded title": "Moves,,,\n,,,\n" + CLEAN,
    "captions": "From,To,,\n" + CLEAN,
    "footnotes": CLEAN + "\nSource: a census, 2020\nProvisional figures\n",
    "named corner": "from/to" + CLEAN,
    "no corner": CLEAN[1:],
    "no corner, padded": CLEAN[1:].replace("Oslo\n", "Oslo,\n", 1),
    "pandas index name": "to" + CLEAN.replace("\n", "\nfrom,,,\n", 1),
    "left margin": "".join(f",{line}\n" for line in CLEAN.splitlines()),
    "white space": SPACED,
    "white space, title": "Moves between cities in 2020\n" + SPACED,
    "white space, decimal comma": SPACED.replace(".", ","),
    "shuffled": ",Oslo,Köln,New York\nKöln,3,0,1250.5\nNew York,2,7,\nOslo,0,5,6\n",
    "labels last": "Köln,New York,Oslo,\n0,1250.5,3,Köln\n7,,2,New York\n5,6,0,Oslo\n",
    "labels last, under a name": "Köln,New York,Oslo,from\n0,1250.5,3,Köln\n7,,2,New York\n5,6,0,Oslo\n",
    "spacer column": ",Köln,,New York,Oslo\nKöln,0,,1250.5,3\nNew York,7,,,2\nOslo,5,,6,0\n",
    "spacer column, header only": "Köln,,New York,Oslo\n0,,1250.5,3\n7,,,2\n5,,6,0\n",
    "header only": "Köln,New York,Oslo\n0,1250.5,3\n7,,2\n5,6,0\n",
    "row labels only": CLEAN.partition("\n")[2],
    "respelt header": CLEAN.replace("Köln,New York", "KÖLN,New.York"),
    "decomposed accent": CLEAN.replace("ö", "o\u0308", 1),
    "wrapped label": CLEAN.replace("New York", '"New\nYork"', 1),
    "dash on the diagonal": CLEAN.replace(",,", ",-,"),
    "remarks": ",Köln,New York,Oslo,Note\nKöln,0,1250.5,3,ok\nNew York,7,,2,\nOslo,5,6,0,ok\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_saved_forms_read_alike(read, form):
    table = read(FORMS[form])
    assert (table.labels, table.slices, table.values.dtype) == (LABELS, None, np.float64)
    assert_array_equal(table.values, VALUES)


@pytest.mark.parametrize("data", [CLEAN.encode("cp1252"), CLEAN.encode().replace("ö".encode(), b"\xf6", 1)])
def test_guessed_code_page_warns(read, data):
    assert read(data, warns="Line 1 is not UTF-8.*encoding=").labels == LABELS


def test_stated_code_page(read):
    assert read(CLEAN.replace("Köln", "Łódź").encode("cp1250"), encoding="cp1250").labels[0] == "Łódź"


@pytest.mark.parametrize(
    "labels",
    [
        ("NA", "nan", "007", "7"),
        ("3", "1", "2", "0"),
        ("source", "target", "value", "to"),
        ("#a", "#b", "c", "%d"),
    ],
)
@pytest.mark.parametrize("corner", [",", "id,", ""])
def test_labels_stay_text(read, labels, corner):
    labels = labels[::-1] if not corner and labels[0] == "#a" else labels
    rows = [f"{label},{row.replace(' ', ',')}" for label, row in zip(labels, BARE.splitlines(), strict=True)]
    table = read("\n".join([corner + ",".join(labels), *rows]))
    assert table.labels == labels
    assert_array_equal(table.values, np.loadtxt(BARE.splitlines()))


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("5", [[5]]),
        (",a\na,5", [[5]]),
        ("0.5,1\n2,3", [[0.5, 1], [2, 3]]),
        ("a,b\na,1,\nb,2,", [[1, nan], [2, nan]]),
        (",1,0\n1,,1\n1,1,", [[nan, 1, 0], [1, nan, 1], [1, 1, nan]]),
        (",a,b\na,1,2\nb,,", [[1, 2], [nan, nan]]),
        (",a,b\na,TRUE,FALSE\nb,−1,1e3", [[1, 0], [-1, 1000]]),
        ("Friendship in one class of pupils\n" + BARE, np.loadtxt(BARE.splitlines())),
        ("0 1 2 3\n" + BARE, np.loadtxt(BARE.splitlines())),
    ],
)
def test_small_and_unlabelled_tables(read, text, values):
    assert_array_equal(read(text).values, values)


def test_three_by_three_numbers_may_be_edges(read):
    text = "1 2 5\n2 3 6\n3 1 7"
    assert read(text, warns="layout='edges'").values[0, 2] == 5
    assert read(text, layout="table").values[0, 2] == 5
    assert read(text, layout="edges").values[0, 1] == 5


@pytest.mark.parametrize(
    "text",
    [
        ",a,b,c,Total\na,1,2,3,6\nb,4,5,6,15\nc,7,8,9,24\nTotal,12,15,18,45",
        ",a,b,c,Razem\na,1,2,3,6\nb,4,5,6,15\nc,7,8,9,24\nRazem,12,15,18,45",
        ",a,b,c,Sent\na,1,2,3,6\nb,4,5,6,15\nc,7,8,9,24\nReceived,12,15,18,",
        ",a,b,c,\na,1,2,3,6\nb,4,5,6,15\nc,7,8,9,24\n,12,15,18,45",
        ",All,a,b,c\nAll,45,12,15,18\na,6,1,2,3\nb,15,4,5,6\nc,24,7,8,9",
        ",a,b,c,Sum\na,1,2,3,6\nb,4,5,6,15\nc,7,8,9,24",
        ",a,b,c\na,1,2,3\nb,4,5,6\nc,7,8,9\nGrand Total,12,15,18",
        "a,b,c,Total\n1,2,3,6\n4,5,6,15\n7,8,9,24\n12,15,18,45",
        "1,2,3,6\n4,5,6,15\n7,8,9,24\n12,15,18,45",
    ],
)
def test_totals_are_dropped_with_a_warning(read, text):
    table = read(text, warns="Dropped the totals")
    assert_array_equal(table.values, np.arange(1, 10).reshape(3, 3))
    assert any("Dropped the totals" in note for note in table.notes)


def test_rare_codes_among_ties_warn(read):
    text = "0 1 1 9\n1 0 1 0\n1 1 0 0\n0 0 1 0"
    assert read(text, warns=r"missing=\[9\]").values[0, 3] == 9
    assert np.isnan(read(text, missing=9.0).values[0, 3])


def test_point_that_may_separate_thousands_warns(read):
    assert read("\ta\tb\na\t1.250\t830\nb\t12\t0", warns="decimal=','").values[0, 0] == 1.25


FALSE_TOTAL = ",a,Total\na,1,2\nTotal,3,4"


@pytest.mark.parametrize(
    ("text", "message", "options", "values"),
    [
        (",a,x\na,1,2\nb,3,4", "line 1.*'b'.*'x'.*match='position'", {"match": "position"}, [[1, 2], [3, 4]]),
        (",a,x\na,1,2\nb,3,4", "match='common'", {"match": "common"}, [[1]]),
        (",a,b\na,1,2\n\nb,?,4", r"line 4.*missing='\?'", {"missing": "?"}, [[1, 2], [nan, 4]]),
        (",a,b\na,1,-\nb,3,4", "line 2.*missing='-'", {"missing": ["-", 4]}, [[1, nan], [3, nan]]),
        (";a;b\na;1.234;2\nb;3;4", "line 2.*decimal=", {"decimal": ","}, [[1234, 2], [3, 4]]),
        (',a,b\na,"1,234",2\nb,3,4', "line 2.*decimal=", {"decimal": ","}, [[1.234, 2], [3, 4]]),
        (FALSE_TOTAL, "line 3.*totals=True", {"totals": True}, [[1]]),
        (FALSE_TOTAL, "totals=False", {"totals": False}, [[1, 2], [3, 4]]),
        (
            "0,1,2,3\n1,0,5,0\n2,6,0,0\n3,0,0,1",
            "line 1.*header=",
            {"header": True},
            [[0, 5, 0], [6, 0, 0], [0, 0, 1]],
        ),
        (":a:b\na:1:2\nb:3:4", "delimiter=", {"delimiter": ":"}, [[1, 2], [3, 4]]),
    ],
)
def test_the_named_option_settles_a_refusal(read, text, message, options, values):
    with pytest.raises(ValueError, match=message):
        read(text)
    assert_array_equal(read(text, **options).values, values)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no data"),
        ("# only a comment\n", "no data"),
        (",a,b\n", "line 1.*no rows"),
        (",a,a\na,1,2\nb,3,4", "line 1.*'a' is repeated"),
        (",a,b\na,1,2\na,3,4", "line 3.*'a' is repeated"),
        (",a,b,c\na,1,2,3\nb,4,5\nc,7,8,9", "line 3.*3 cells where others have 4"),
        (",a,b,c\r\r\na,1,2,3\r\r\nb,4,5,6,7\r\r\nc,7,8,9", "line 3.*5 cells"),
        (",a,b,c\na,1,2,3\nb,4,5,6", "only the columns have 'c'"),
        (",a,b\na,1,inf\nb,3,4", "line 2.*finite"),
        (",a,b\na,1,1e999\nb,3,4", "line 2.*finite"),
        (",a,b\na,1,1_0\nb,3,4", "line 2.*'1_0'"),
        (";a;b\na;1,5;2\nb;3.5;4", "line 2.*line 3"),
        (',a,b\na,"1,2\nb,3,4', "line 2.*quotation mark"),
        ("5 5 5 5\n" + BARE, "5 rows and 4 columns"),
        ("1 2 3\n4 5 6", "line 1.*not a square table"),
        (",1,2\n3,0,1\n4,3,0", "line 1.*header=True"),
        (",a,b\na,x,2\nb,y,4", "line 2.*'x'"),
        (BARE.replace("0 1 2 3", "0 1 2"), "line 1.*3 cells"),
        (BARE.replace("0 1 2 3", "0 1 x 3"), "line 1.*'x'"),
        (BARE.replace("0 1 2 3", "x 1 2 3"), "line 1"),
        (",a,b\n,men,men\na,1,2\nb,3,4", "line 2.*header takes several rows"),
        ("a,b\n1,\x002", "line 2.*binary"),
        (b"\x1f\x8b\x08", "gzip"),
        ('[["a", "b"]]', "JSON"),
    ],
)
def test_faults_are_refused(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)
