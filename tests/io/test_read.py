"""The entry point: its options, and real files."""

import csv
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.sparse import csr_array, issparse

from jaxdedicom.io.read import read_table

DATA = Path(__file__).resolve().parents[3] / "shared" / "data"
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the public tables in ../shared/data are absent")
TABLE = ",a,b\na,0,2\nb,3,\n"


def test_path_that_is_no_file(tmp_path):
    with pytest.raises(FileNotFoundError):
        read_table(tmp_path / "absent.csv")
    with pytest.raises(ValueError, match="cannot be opened"):
        read_table(tmp_path)


def test_notes_say_how_the_file_was_understood(read):
    assert read(TABLE).notes == (
        "Read a square table of 2 objects.",
        "Missing: 1 cell.",
        "Cells are separated by commas.",
        "Labels are in line 1 and the first column.",
    )


def test_square_table_made_sparse_keeps_its_missing_cells(read):
    assert_array_equal(read(TABLE, sparse=True).values.toarray(), [[0, 2], [3, np.nan]])


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (TABLE, {"layout": "wide"}),
        (TABLE, {"header": 0}),
        (TABLE, {"delimiter": ";;"}),
        (TABLE, {"encoding": "klingon"}),
        (TABLE, {"sheet": 1}),
        (TABLE, {"columns": ["a", "b"]}),
        (TABLE, {"columns": {"source": None}}),
        (TABLE, {"columns": {"source": 1}, "layout": "table"}),
        ("from,to\na,b", {"columns": {"source": 0}}),
        ("from,to\na,b", {"columns": {"source": 1, "target": "from"}}),
        ("from,to\na,b", {"match": "common"}),
        ("*Vertices 2\n*Arcs\n1 2", {"header": True}),
    ],
)
def test_bad_or_idle_option_is_named(read, text, options):
    with pytest.raises(ValueError, match=rf"\b{next(iter(options))}[= ]"):
        read(text, **options)


def cells_of(table):
    """Map the names of each cell that is not 0 to its value, with None for a missing one."""
    parts = table.values if table.slices else [table.values]
    found = {}
    for name, part in zip(table.slices or [None], parts, strict=True):
        entries = csr_array(part).tocoo()
        for i, j, value in zip(*(a.tolist() for a in (*entries.coords, entries.data)), strict=True):
            found[name, table.labels[i], table.labels[j]] = value if value == value else None
    return found


def clean_cells(name):
    """Do the same for a cleaned file, without the reader."""
    with (DATA / name).open(encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    if name.startswith("edges_"):
        return {(None, *row): 1.0 for row in rows}
    if not name.startswith("threeway_"):
        rows = [(None, row[0], *pair) for row in rows for pair in zip(header[1:], row[1:], strict=True)]
    return {tuple(key): float(text) if text else None for *key, text in rows if not text or float(text)}


@needs_data
@pytest.mark.parametrize(
    ("name", "clean"),
    [
        *((path.name, path.name) for path in sorted(DATA.glob("*.csv")) if not path.name.startswith("nodes_")),
        ("raw/wiki-Vote.txt", "edges_wiki_vote.csv"),
        ("raw/email-Eu-core.txt", "edges_email_eu_core.csv"),
        ("raw/ErasmusFlows.net", "erasmus_since2014.csv"),
        ("raw/Learning-mobility-flows-since-2014.csv", "erasmus_since2014.csv"),
    ],
)
def test_real_files_need_no_options(name, clean):
    table = read_table(DATA / name)
    assert issparse(table.values) == ("wiki" in name)
    assert cells_of(table) == clean_cells(clean)


@needs_data
@pytest.mark.parametrize(
    ("raw", "clean"), [("PRISON.DAT", "friendship_prison.csv"), ("SAMPSON.DAT", "threeway_sampson.csv")]
)
def test_real_ucinet_files(raw, clean):
    assert_array_equal(read_table(DATA / "raw" / raw).values, np.nan_to_num(read_table(DATA / clean).values))


@needs_data
def test_real_triples():
    cells = cells_of(read_table(DATA / "raw/Nations_train.txt"))
    assert len(cells) == 1592
    assert cells.items() <= clean_cells("threeway_nations.csv").items()


@needs_data
def test_real_two_mode_matrix():
    table = read_table(DATA / "raw/SocialWorkJ.mat")
    assert (table.values.shape, table.labels[-1], table.values[0, 14]) == ((18, 18), "SWRes&Abs", 73)


@needs_data
def test_real_matrix_with_codes():
    with pytest.warns(UserWarning, match=r"missing=\[9, 10, 11\]"):
        table = read_table(DATA / "raw/s50-network1.dat")
    assert_array_equal(table.values, np.loadtxt(DATA / "raw/s50-network1.dat"))


@needs_data
@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("raw/dining_prefs.mtx", "line 3.*'pattern'.*layout='edges'"),
        ("raw/state_to_state_migrations_table_2016.xls", r"line \d.*header takes several rows"),
        ("nodes_email_eu_core_departments.csv", "line 1.*columns="),
    ],
)
def test_real_files_that_are_refused(name, message):
    if name.endswith(".xls"):
        pytest.importorskip("xlrd")
    with pytest.raises(ValueError, match=message):
        read_table(DATA / name)
