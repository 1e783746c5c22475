"""With pyarrow, a long or wide file gives the table, notes, warnings and errors that it gives without."""

import sys
import warnings

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxdedicom.io.read import read_table
from jaxdedicom.io.reading import Reading
from jaxdedicom.io.text import bulk, cells, delimited, layout, numbered
from jaxdedicom.io.text.numerals import parse_numbers

pytest.importorskip("pyarrow")

NUMBERS = ["1", "25", "0", "007", "2.5", "0.125", "1.250", "1,5", "1,250", "1.250,5", "-3", "1e3", "1e999", ".5", "5."]
ODD_CELLS = ["", "NA", "?", "x y", " a ", "é", "Total", "#a", "5%", "true", '"q"', '"a,b"', '"open', 'a"b', "\u3000c"]
ODD_LINES = ["", "# remark", "// remark", "Source: a census", "New Yo", "a", ",,", "Total,,9", '"New', 'York",a,1']


@pytest.fixture(autouse=True)
def _small_files_count_as_large(monkeypatch):
    for module, sizes in (
        (bulk, {"LONG": 0, "BLOCK": 600, "HEAD": 70, "_TAIL": 35}),
        (delimited, {"HEAD": 70, "_SAMPLE": 30}),
        (layout, {"_SAMPLE": 30}),
        (cells, {"WIDE": 3, "_BLOCK": 64}),
    ):
        for name, size in sizes.items():
            monkeypatch.setattr(module, name, size)


def outcome(path, **options):
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        try:
            table = read_table(path, sparse=False, **options)
        except ValueError as error:
            return str(error)
    return table.labels, table.slices, table.values.tobytes(), table.notes, [str(w.message) for w in raised]


def without_pyarrow(path, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "pyarrow", None)
        return outcome(path, **options)


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def written(rows, rng):
    """Give the text of some rows in a random dialect, with a few slips."""
    for _ in range(rng.integers(3)):
        row = pick(rng, rows)
        row[rng.integers(len(row))] = pick(rng, NUMBERS + ODD_CELLS + rows[0])
    delimiter, quote, end = (
        pick(rng, [",", ",", ";", "\t", " ", "  ", ", "]),
        pick(rng, ["", "", '"']),
        pick(rng, ["", "", ","]),
    )
    lines = [delimiter.join([quote + row[0] + quote, *row[1:]]) + end * (delimiter == ",") for row in rows]
    for _ in range(rng.integers(3)):
        lines.insert(pick(rng, [0, len(lines), rng.integers(len(lines))]), pick(rng, [*ODD_LINES, lines[0]]))
    return pick(rng, ["\n", "\r\n"]).join(lines) + pick(rng, ["", "\n"])


def edge_list(rng):
    prefix = pick(rng, ["", "n"])
    labels = [f"{prefix}{i}" for i in range(60)]
    values = pick(rng, [["1", "25", "300"], ["0.5", "2.25", "1e-3"], ["1.250", "12"]])
    header = pick(rng, [["from", "to"], ["from", "to", "n"], ["home", "host", "grade"], ["from", "to", "n", "layer"]])
    rows = [[pick(rng, x) for x in (labels, labels, values, "pq")][: len(header)] for _ in range(400)]
    return written([header] * rng.integers(2) + rows, rng)


def square_table(rng):
    labels = pick(rng, [list("abcdefghi"), list("123456789")])
    values = pick(rng, [["1", "25", "0"], ["0.5", "2.25", "NA"]])
    rows = [["", *labels], *([a, *("-" if a == b else pick(rng, values) for b in labels)] for a in labels)]
    return written(pick(rng, [rows, rows, rows[1:], [row[1:] for row in rows[1:]]]), rng)


@pytest.mark.parametrize("make", [edge_list, square_table])
def test_both_ways_agree(make, tmp_path):
    path, refused = tmp_path / "table", 0
    for seed in range(60):
        rng = np.random.default_rng(seed)
        path.write_bytes(make(rng).encode())
        options = pick(rng, [{}, {}, {"missing": ["?", 25]}, {"header": True}])
        expected = without_pyarrow(path, **options)
        assert outcome(path, **options) == expected, seed
        refused += isinstance(expected, str)
    assert 5 < refused < 50


@pytest.mark.parametrize("line", ["{},{},{}", '"{}","{}",{}', " {}  {}\t{}"])
def test_python_sees_only_a_sample_of_a_long_list(read, line):
    rng = np.random.default_rng(0)
    edges, expected = rng.integers(0, 200, (3000, 3)), np.zeros((200, 200))
    np.add.at(expected, tuple(edges.T[:2]), edges[:, 2])
    text = "\n".join(line.format(*edge) for edge in [("from", "to", "weight"), *edges])
    assert len(bulk.split_long_text(text.encode(), Reading())[0]) < 1000
    assert_array_equal(read(text).values, expected)


@pytest.mark.parametrize(
    "head", ["%%MatrixMarket matrix coordinate real general\n9 9 20", "*Vertices 9\n*Arcs :1\n1 2\n*Edges :2"]
)
def test_numbered_lines_agree(head, tmp_path, monkeypatch):
    path, refused = tmp_path / "network", 0
    for seed in range(40):
        rng = np.random.default_rng(seed)
        rows = rng.integers(1, 10, (20, 3)).astype(str).tolist()
        rows[rng.integers(20)][rng.integers(3)] = pick(rng, [*NUMBERS, "", "c", "[1]"])
        path.write_text("\n".join([head, *map(" ".join, rows), ""]) + "\n")
        monkeypatch.setattr(numbered, "MANY", 100)
        expected = outcome(path)
        monkeypatch.setattr(numbered, "MANY", 10)
        assert outcome(path) == expected, seed
        refused += isinstance(expected, str)
    assert 0 < refused < 35


def test_numbers_agree_in_value_and_in_message():
    def parsed(texts):
        reading = Reading(missing=("2.5",), found_delimiter="\t")
        try:
            return parse_numbers(texts, lambda i: i + 1, reading).tobytes(), reading.notes
        except ValueError as error:
            return str(error)

    rng = np.random.default_rng(0)
    for _ in range(200):
        kinds = [pick(rng, NUMBERS + ODD_CELLS[:3] + ["9.5", "0.1234567890123456789"]) for _ in range(3)]
        texts = [pick(rng, kinds) for _ in range(rng.integers(1, 150))]
        assert parsed(cells.Cells(texts)) == parsed(texts), kinds


def test_a_column_that_is_encoded_in_parts_has_its_labels_in_order_of_appearance(monkeypatch):
    from jaxdedicom.io.text import cells

    monkeypatch.setattr(cells, "_BLOCK", 2)
    monkeypatch.setattr(cells, "usable_cores", lambda: 3)
    labels, codes = cells.factorize(cells.Cells(list("bab"), list("cadb")))
    assert (labels, codes.tolist()) == (list("bacd"), [0, 1, 0, 2, 1, 3, 0])
