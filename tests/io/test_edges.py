"""Edge lists and long tables in delimited text."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.sparse import csr_array

BODY = "a,b,1.5\nb,c,2\nc,a,3\na,c,4\n"
CLEAN = "source,target,value\n" + BODY
VALUES = [[0, 1.5, 4], [0, 0, 2], [3, 0, 0]]

FORMS = {
    "clean": CLEAN,
    "no header": BODY,
    "unknown names": "home,host,students\n" + BODY,
    "commented header": "# Flows\n# to from n\nb a 1.5\nc b 2\na c 3\nc a 4\n",
    "prose comment": "# from sender to receiver, weighted\n" + BODY,
    "title": "Flows, 2020\n" + CLEAN,
    "title as wide as the list": "Flows, by city, 2020\n" + CLEAN,
    "title and unknown names": "Flows, 2020\nhome,host,students\n" + BODY,
    "title and no header": "Flows between cities\n" + BODY,
    "footnote": CLEAN + "\nFigures are provisional\n",
    "decimal comma": BODY.replace(",", ";").replace(".", ","),
    "white space": CLEAN.replace(",", "  "),
    "white space, title": "Flows between cities\n" + CLEAN.replace(",", " "),
    "trailing delimiter": BODY.replace("\n", ",\n"),
    "other order": "Weight,To,From\n1.5,b,a\n2,c,b\n3,a,c\n4,c,a\n",
    "one known name": "recipient,donor,gifts\nb,a,1.5\nc,b,2\na,c,3\nc,a,4\n",
    "pandas index": ",source,target,trips\n0,a,b,1.5\n1,b,c,2\n2,c,a,3\n3,a,c,4\n",
    "R row names": '"from" "to" "n"\n"1" "a" "b" 1.5\n"2" "b" "c" 2\n"3" "c" "a" 3\n"4" "a" "c" 4\n',
    "Gephi": "Source,Target,Type,Id,Weight\na,b,Arc,0,1.5\nb,c,Arc,1,2\nc,a,Arc,2,3\na,c,Arc,3,4",
    "repeated edge": CLEAN.replace("c,4", "c,1") + "a,c,3\n",
    "two files joined": CLEAN.replace("c,a", "source,target,value\nc,a"),
}


@pytest.mark.parametrize("form", FORMS)
def test_saved_forms_read_alike(read, form):
    table = read(FORMS[form])
    assert (table.labels, table.slices) == (("a", "b", "c"), None)
    assert_array_equal(table.values, VALUES)


@pytest.mark.parametrize("totals", ["Total,,10.5", "Total,10.5", "Total,Total,10.5", "a,All,5.5\nb,All,2\nc,All,3"])
def test_totals_are_dropped_with_a_warning(read, totals):
    assert_array_equal(read(CLEAN + totals, warns="totals on line 6").values, VALUES)


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("NA,nan,1\n007,7,2\nnan,007,3\n7,NA,4", ("NA", "nan", "007", "7")),
        ("from,to\nNA,nan\n007,7", ("NA", "nan", "007", "7")),
        ("10 2\n2 9\n9 10", ("2", "9", "10")),
        ("10 2\t1\n2 9\t1\n9 10\t1\n9 2\t1", ("2", "9", "10")),
        ("a,b\nb,c", ("a", "b", "c")),
        ("a,b,1", ("a", "b")),
        ("#jax,#numpy,3\n#numpy,#scipy,1", ("#jax", "#numpy", "#scipy")),
        ("from,to\nShell,Total\nTotal,BP\nBP,Shell", ("Shell", "Total", "BP")),
        ("Korea, South;Chad;1,5\nChad;Korea, South;2,5", ("Korea, South", "Chad")),
        ("Flows, 2020\nsource,target\na,b\nb,a", ("a", "b")),
    ],
)
def test_labels(read, text, labels):
    warns = "No source is also a target" if text == "a,b,1" else None
    assert read(text, warns=warns).labels == labels


def test_empty_value_is_missing_and_unlisted_pair_is_zero(read):
    assert_array_equal(read("a,b,\nb,a,2\nb,b,NA").values, [[0, np.nan], [2, np.nan]])


@pytest.mark.parametrize(
    "text",
    [
        "slice,source,target,value\nlike,a,b,1\nhelp,b,a,1\nlike,b,a,1",
        "head\trelation\ttail\na\tlike\tb\nb\thelp\ta\nb\tlike\ta",
        "a like b\nb help a\nb like a",
        "like,a,b,1\nhelp,b,a,1\nlike,b,a,1",
        "a,b,like,1\nb,a,help,1\nb,a,like,1",
    ],
)
def test_three_way(read, text):
    table = read(text)
    assert (table.labels, table.slices) == (("a", "b"), ("like", "help"))
    assert_array_equal(table.values, [[[0, 1], [1, 0]], [[0, 0], [1, 0]]])
    assert_array_equal([part.toarray() for part in read(text, sparse=True).values], table.values)


def test_large_lists_stay_sparse_unless_told(read):
    text = "".join(f"{i} {(i + 1) % 2001}\n" for i in range(2001))
    values = read(text).values
    assert isinstance(values, csr_array)
    assert (values.shape, values.dtype, values[2000, 0]) == ((2001, 2001), np.float64, 1)
    assert_array_equal(read(text, sparse=False).values, values.toarray())


@pytest.mark.parametrize(
    ("text", "message"),
    [(CLEAN + "#a,b,9", "Line 6.*comment"), ("Oslo,Rome\nRome,OSLO", "'Oslo' and 'OSLO'")],
)
def test_doubtful_lines_warn(read, text, message):
    assert len(read(text, warns=message).labels) == 3


YEARS = "year,from,to,n\n2020,a,b,1\n2021,a,b,2\n2021,b,a,4"


@pytest.mark.parametrize(
    ("text", "message", "options", "values"),
    [
        (YEARS, "'slice': 'year'", {"columns": {"slice": "year"}}, [[[0, 1], [0, 0]], [[0, 2], [4, 0]]]),
        (YEARS, "None", {"columns": {"slice": None}}, [[0, 3], [4, 0]]),
        ("from,to,men,women\na,b,1,2\nb,a,3,4", "'value'", {"columns": {"value": "men"}}, [[0, 1], [3, 0]]),
        ("a,b,1,2\nb,a,3,4", "'value': 4", {"columns": {"value": "4"}}, [[0, 2], [4, 0]]),
        ("a b 1600000000\nb a 1600000001", "times", {"columns": {"value": None}}, [[0, 1], [1, 0]]),
        ("pupil,friend\na,b\nb,a", "line 1.*header=True", {"header": True}, [[0, 1], [1, 0]]),
        ("a,b,x\nb,a,2\na,a,1", "line 1.*missing='x'", {"missing": "x"}, [[1, np.nan], [2, 0]]),
    ],
)
def test_the_named_option_settles_a_refusal(read, text, message, options, values):
    with pytest.raises(ValueError, match=message):
        read(text)
    assert_array_equal(read(text, **options).values, values)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("source,target,value\n", "line 1.*no edge"),
        (CLEAN + "b,a\n", "line 6.*2 cells"),
        ("from,to,n\na,b,1\nb,a,2,9", "line 3.*4 cells"),
        ("a,b,one\nb,a,two\na,a,3", "line 1.*'one'"),
        (CLEAN + "d,,", "line 6.*target is empty"),
        (CLEAN + "b", "line 6.*1 cell"),
        ("from,to\nOslo,Rome\nRome,Oslo\nOs", "line 4.*1 cell"),
        ("x,y\n" + BODY, "line 1"),
        ("x,y,1,2\n" + BODY, "line 1"),
        (CLEAN + ",a,1\n", "line 6.*source is empty"),
        ("source,target\n" + BODY, "line 1.*2 names"),
        ("a,b,$5\nb,a,$5\n", "line 1.*'\\$5'"),
        ("from,to,share\na,b,5%\nb,a,7\n", "line 3.*'7' has no percent sign"),
        ("1 2 3 4\n2 1 3 4\n1 1 5 5\n", "columns="),
    ],
)
def test_faults_are_refused(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)
