"""Totals among the lines of a list, among slices, and inside a square table."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

X = np.array([[0, 57, 81, 58], [63, 0, 52, 55], [26, 51, 0, 60], [33, 61, 62, 0]])
Y = X.T % 7
PAIRS = [(i, j) for i in range(4) for j in range(4) if i != j]
LIST = "from,to,n\n" + "".join(f"p{i},p{j},{X[i, j]}\n" for i, j in PAIRS)


def sent(name, sums=None):
    return "".join(f"p{i},{name},{total}\n" for i, total in enumerate(X.sum(1) if sums is None else sums))


def received(name):
    return "".join(f"{name},p{j},{total}\n" for j, total in enumerate(X.sum(0)))


def by_kind(**tables):
    lines = (f"p{i},p{j},{kind},{table[i, j]}\n" for i, j in PAIRS for kind, table in tables.items())
    return "from,to,kind,n\n" + "".join(lines)


@pytest.mark.parametrize(
    "totals",
    [
        sent("World"),
        sent("W00"),
        received("Mundial"),
        sent("000") + received("000"),
        sent("Any") + received("Every") + f"Every,Any,{X.sum()}",
        sent("World", X.sum(1) + 1),
    ],
)
def test_total_partners_are_dropped(read, totals):
    assert_array_equal(read(LIST + totals, warns="Dropped the totals on line 14").values, X)
    assert len(read(LIST + totals, totals=False).labels) > 4


def test_total_of_moves_may_leave_out_those_who_stay(read):
    stayers = "".join(f"p{i},p{i},900\n" for i in range(4))
    assert_array_equal(read(LIST + stayers + sent("World"), warns="'World'").values, X + 900 * np.eye(4))


def test_world_with_partners_that_are_not_listed_warns(read):
    text = LIST + sent("World", 2 * X.sum(1))
    assert len(read(text, warns="'World' is a total.*totals=True").labels) == 5
    assert_array_equal(read(text, totals=True).values, X)


@pytest.mark.parametrize("lines", [sent("World", [3, 70, 5, 1]), sent("Hub", 2 * X.sum(1))])
def test_objects_that_are_no_sums_stay(read, lines):
    assert len(read(LIST + lines).labels) == 5


@pytest.mark.parametrize("name", ["T", "Total", "persons"])
def test_total_category_counts_once(read, name):
    text = by_kind(F=X, M=Y, **{name: X + Y})
    added = read(text, columns={"slice": None}, warns=f"total '{name}' in column 'kind'")
    assert_array_equal(added.values, X + Y)
    assert_array_equal(read(text, columns={"slice": "kind"}, warns=f"slice '{name}'").values, [X, Y])


def test_total_category_stands_in_for_parts_that_are_withheld(read):
    text = by_kind(F=X, M=Y, T=X + Y).replace("p0,p1,F,57", "p0,p1,F,").replace(f"p0,p1,M,{Y[0, 1]}", "p0,p1,M,")
    assert_array_equal(read(text, columns={"slice": None}, warns="total 'T'").values, X + Y)


def test_a_year_is_no_total(read):
    text = by_kind(**{"2019": X, "2020": 2 * X, "2021": 3 * X})
    assert len(read(text, columns={"slice": "kind"}).slices) == 3


def test_advice_on_the_slice_names_times_first(read):
    with pytest.raises(ValueError, match="'slice': 'TIME_PERIOD'"):
        read("from,to,sex,TIME_PERIOD,n\na,b,F,2020,1\na,b,M,2020,2\na,b,F,2021,3")


def test_total_of_stacked_tables_is_found_by_its_sums(read):
    tables = {"men": X, "women": Y, "persons": X + Y}
    rows = (f"{kind},p{i},{','.join(map(str, table[i]))}\n" for kind, table in tables.items() for i in range(4))
    assert_array_equal(read("sex,from,p0,p1,p2,p3\n" + "".join(rows), warns="slice 'persons'").values, [X, Y])


@pytest.mark.parametrize("name", ["Total", "Razem"])
@pytest.mark.parametrize("spacer", ["", ","])
@pytest.mark.parametrize("below", ["", "Imports,1,2,3,4,{}10,{}\n"])
def test_totals_before_further_columns_and_rows(read, name, spacer, below):
    rows = zip(["p0", "p1", "p2", "p3", name], np.vstack([X, X.sum(0)]), strict=True)
    lines = (f"{label},{','.join(map(str, row))},{spacer}{row.sum()},{spacer}-9\n" for label, row in rows)
    text = f",p0,p1,p2,p3,{spacer}{name},{spacer}Net\n" + "".join(lines) + below.format(spacer, spacer)
    assert_array_equal(read(text, match="common", warns=f"row '{name}'.*column '{name}'").values, X)


def test_object_named_like_a_total_inside_a_table_stays(read):
    assert len(read(",a,b,Total,c\na,1,2,9,4\nb,5,6,7,8\nTotal,1,1,1,1\nc,2,3,4,5").labels) == 4
