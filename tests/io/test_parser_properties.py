"""What is written is read back, and a damaged file gives a sound table or a ValueError."""

import csv
import io
import warnings

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from jaxdedicom.io.read import read_table
from jaxdedicom.io.text.numerals import to_float

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)

AWKWARD = ["NA", "nan", "007", "7", "1.5", "a,b", "c;d", "New York", "é", "東京", "to", "-", "=A1", "it's"]
numbers = st.integers(-4000, 4000).map(lambda quarters: quarters / 4)
dialects = st.tuples(
    st.sampled_from([",", ";", "\t", "|"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from(["", "Moves in one year\n", "# a comment\n\n"]),
)


@st.composite
def tables(draw, cells=numbers):
    labels = draw(st.lists(st.sampled_from(AWKWARD), min_size=2, max_size=5, unique=True))
    n = len(labels)
    return tuple(labels), np.reshape(draw(st.lists(cells, min_size=n * n, max_size=n * n)), (n, n))


def write(rows, dialect):
    delimiter, line_end, encoding, preamble = dialect
    mark = "," if delimiter == ";" else "."
    file = io.StringIO()
    csv.writer(file, delimiter=delimiter, lineterminator=line_end).writerows(
        [c if isinstance(c, str) else f"{c:g}".replace("nan", "").replace(".", mark) for c in row] for row in rows
    )
    return (preamble + file.getvalue()).encode(encoding)


@seeded
@given(tables(numbers | st.just(np.nan)), dialects, st.data())
def test_square_table_round_trip(read, table, dialect, data):
    labels, values = table
    order = data.draw(st.permutations(range(len(labels))))
    rows = [["", *(labels[j] for j in order)], *([a, *values[i, order]] for i, a in enumerate(labels))]
    result = read(write(rows, dialect), totals=False, header=True)
    assert result.labels == labels
    assert_array_equal(result.values, values)


@seeded
@given(tables(), dialects, st.permutations(range(3)))
def test_edge_list_round_trip(read, table, dialect, order):
    labels, values = table
    rows = [["source", "target", "value"]]
    rows += [[labels[i], labels[j], part] for (i, j), value in np.ndenumerate(values) for part in (value - 1, 1)]
    result = read(write([[row[j] for j in order] for row in rows], dialect))
    back = [result.labels.index(label) for label in labels]
    assert_array_equal(result.values[np.ix_(back, back)], values)


def network_files(labels, values):
    n = len(labels)
    arcs = "".join(f"{i + 1} {j + 1} {value}\n" for (i, j), value in np.ndenumerate(values) if value)
    matrix = "".join(" ".join(map(str, row)) + "\n" for row in values)
    vertices = f"*Vertices {n}\n" + "".join(f'{i} "{label}"\n' for i, label in enumerate(labels, 1))
    names = "LABELS:\n" + "".join(f'"{label}"\n' for label in labels)
    return [
        f"{vertices}*Arcs\n{arcs}",
        f"{vertices}*Matrix\n{matrix}",
        f"DL N={n}\n{names}DATA:\n{matrix}",
        f"DL N={n} FORMAT=EDGELIST1\n{names}DATA:\n{arcs}",
        f"%%MatrixMarket matrix coordinate real general\n{n} {n} {np.count_nonzero(values)}\n{arcs}",
    ]


@seeded
@given(tables())
def test_network_formats_round_trip(read, table):
    labels, values = table
    for text in network_files(labels, values):
        result = read(text)
        assert result.labels == labels or text.startswith("%%")
        assert_array_equal(result.values, values)


@seeded
@given(st.integers(-(10**12), 10**12), st.sampled_from([",.", ".,", " ,", "'."]))
def test_grouped_numbers_round_trip(cents, marks):
    text = f"{cents / 100:,.2f}".translate(str.maketrans(",.", marks))
    assert to_float(text, marks[1]) == cents / 100


SAMPLES = [
    *network_files(("a", "b", "c"), np.arange(9).reshape(3, 3)),
    ",a,b,Total\na,1,2,3\nb,3,,3\nTotal,4,2,6\n",
    "Title\n# note\nslice;from;to;n\nx;a;b;1,5\ny;b;a;2\n",
    "1 2\n2 3\n3 1\n",
    "0,1,2,3\n4,,5,6\n7,8,0,9\n1,2,3,0\n",
    '*Vertices 4 2\n1 a\n2 b\n3 b\n4 a\n*Edges :1 "x"\n1 3\n4 2\n',
    "dl n=2 nm=2 labels embedded\ndata:\na b\na 0 1\nb 1 0\na b\na 0 1\nb 1 0\n",
]


def test_damaged_files_give_a_sound_table_or_name_the_file(tmp_path):
    rng = np.random.default_rng(0)
    pieces = ["", "", "", *',;\t "#%*:!-.0129ax\n\n', ",,", "\n\n", "Total"]
    path, refusals = tmp_path / "damaged", []
    for trial in range(1500):
        text = SAMPLES[trial % len(SAMPLES)]
        for _ in range(rng.integers(1, 4)):
            start = rng.integers(len(text) + 1)
            text = text[:start] + rng.choice(pieces) + text[start + rng.choice([0, 1, 1, 2, 8, 99]) :]
        path.write_text(text)
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                table = read_table(path, sparse=False)
        except ValueError as error:
            refusals.append(str(error))
            continue
        n = len(set(table.labels))
        assert table.values.shape == ((len(table.slices), n, n) if table.slices else (n, n)), text
        assert not np.isinf(table.values).any(), text
    # The reader's own messages are sentences; one that leaks from NumPy or Python has no full stop.
    assert [message for message in refusals if not (message.startswith(str(path)) and message[-1] == ".")] == []
    assert 100 < len(refusals) < 1400
