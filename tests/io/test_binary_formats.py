"""Excel workbooks and .npy files."""

import io
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxdedicom.io import limits
from jaxdedicom.io.formats.sheets import XLS_MAGIC

TABLE = [[None, "007", 7], ["007", 1.234, None], [7, "30", 4]]
VALUES = [[1.234, np.nan], [30, 4]]


def workbook(**sheets):
    book = pytest.importorskip("openpyxl").Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


@pytest.mark.parametrize(
    "rows", [TABLE, [["Moves"], ["# draft"], [], *([None, *row] for row in TABLE), [], ["Provisional"]]]
)
def test_sheet(read, rows):
    table = read(workbook(Moves=rows))
    assert table.labels == ("007", "7")
    assert {type(label) for label in table.labels} == {str}
    assert_array_equal(table.values, VALUES)


def test_choice_of_sheet(read):
    data = workbook(Moves=TABLE, Calls=[["from", "to"], ["a", "b"]])
    assert_array_equal(read(data, warns="sheet=.*'Calls'").values, VALUES)
    assert read(data, sheet="Calls").labels == read(data, sheet=3).labels == ("a", "b")
    with pytest.raises(ValueError, match="'Moves', 'Calls'"):
        read(data, sheet="Trips")


def test_formula_without_a_result_is_not_a_missing_cell(read):
    with pytest.raises(ValueError, match=r"line 3.*=1\+2"):
        read(workbook(Moves=[*TABLE[:2], [7, "=1+2", 4]]))
    table = read(workbook(Moves=[*TABLE, ["Total", "=SUM(B2:B3)", "=SUM(C2:C3)"]]), warns="totals")
    assert_array_equal(table.values, VALUES)


def test_missing_extra_says_what_to_install(read, monkeypatch):
    data = workbook(Moves=TABLE)
    for module, content in (("openpyxl", data), ("xlrd", XLS_MAGIC)):
        monkeypatch.setitem(sys.modules, module, None)
        with pytest.raises(ValueError, match=r"jaxdedicom\[excel\]"):
            read(content)


def test_damaged_or_oversized_workbook(read, monkeypatch):
    data = workbook(Moves=TABLE)
    with pytest.raises(ValueError, match="not a readable Excel workbook"):
        read(data[:500])
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(ValueError, match="past the limit of 1,000"):
        read(data)


@pytest.mark.parametrize(
    "array", [np.arange(9).reshape(3, 3).T, np.eye(2, dtype=bool), np.arange(8, dtype=">f4").reshape(2, 2, 2)]
)
def test_npy(read, array):
    table = read(npy(array))
    assert (table.values.dtype, table.labels[0]) == (np.float64, "1")
    assert table.slices == (("1", "2") if array.ndim == 3 else None)
    assert_array_equal(table.values, array)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (npy(np.ones((2, 3))), "shape"),
        (npy(np.eye(2, dtype=object)), "not real numbers"),
        (npy(np.full((1, 1), np.inf)), "infinite"),
        (npy(np.eye(2))[:-1], "too short"),
        (npy(np.eye(2))[:20], "damaged"),
        (npy(np.eye(2)).replace(b"(2, 2), }        ", b"(20000, 20000), }"), "past the limit"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_faulty_npy(read, data, message):
    with pytest.raises(ValueError, match=message):
        read(data)
