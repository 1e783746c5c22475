"""Open an OpenDocument spreadsheet, through python-calamine."""

import inspect
import io
import zipfile
from collections.abc import Iterator
from typing import IO
from xml.etree.ElementTree import Element, iterparse

from jaxdedicom.io.formats.workbook import FREE_SPAN, Book, Sheet, cell_name, explaining_workbook, formula_at
from jaxdedicom.io.limits import check_span, check_unpacked
from jaxdedicom.io.reading import require

_OFFICE, _TABLE, _TEXT = (f"{{urn:oasis:names:tc:opendocument:xmlns:{x}:1.0}}" for x in ("office", "table", "text"))
_CALC_TYPE = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}value-type"


def open_ods(data: bytes, archive: zipfile.ZipFile) -> Book:
    """Open a workbook whose zip archive is within the limits."""
    calamine = require("python_calamine", "excel", "an OpenDocument file")
    with explaining_workbook():
        extras = _survey(archive.open("content.xml"), len(data))
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
    # From version 0.12 on, calamine warns unless it is told whether to load merged cells. The survey has them already.
    asks = "load_merged_cells" in inspect.signature(book.get_sheet_by_name).parameters
    options = {"load_merged_cells": False} if asks else {}

    def sheet_of(name: str) -> Sheet:
        sheet = book.get_sheet_by_name(name, **options)
        top, left = sheet.start or (0, 0)
        rows = {
            i: {j: value for j, value in enumerate(row, left) if value != ""}
            for i, row in enumerate(sheet.to_python(), top)
        }
        for i, row in extras[name].rows.items():
            rows.setdefault(i, {}).update(row)
        return Sheet(dict(sorted(rows.items())), extras[name].merges)

    return [s.name for s in book.sheets_metadata if s.visible == calamine.SheetVisibleEnum.Visible], sheet_of


def _survey(content: IO[bytes], packed: int) -> dict[str, Sheet]:
    """Give what calamine leaves out of each sheet: merged cells, errors, and formulas without a result.

    A count can repeat a cell a billion times, and calamine builds every sheet whole, so this also checks the limits.
    """
    sheets = {}
    sheet = Sheet({}, [])
    top = height = width = earlier = filled = size = 0
    for _, element in iterparse(content):
        if element.tag == _TABLE + "table-row":
            rows = _count(element, "number-rows-repeated")
            for left, columns, cell in _filled_cells(element):
                height = top + rows
                width = max(width, left + columns)
                filled += 1
                check_span(earlier + height * width, filled // 10, FREE_SPAN // 4, cell_name(height - 1, width - 1))
                check_unpacked(size := size + rows * columns * _length(cell), packed, "Save the table as CSV.")
                _record(sheet, cell, range(top, height), range(left, left + columns))
            top += rows
            element.clear()
        elif element.tag == _TABLE + "table":
            sheets[element.get(_TABLE + "name", "")] = sheet
            sheet = Sheet({}, [])
            earlier += height * width
            top = height = width = 0
    return sheets


def _count(element: Element, name: str) -> int:
    return max(1, int(element.get(_TABLE + name, 1)))


def _filled_cells(row: Element) -> Iterator[tuple[int, int, Element]]:
    """Give the first column of each cell that holds anything, how often it is repeated, and the cell."""
    left = 0
    for cell in row:
        columns = _count(cell, "number-columns-repeated")
        if len(cell) or any(key.startswith(_OFFICE) or key == _TABLE + "formula" for key in cell.attrib):
            yield left, columns, cell
        left += columns


def _length(cell: Element) -> int:
    """Count the characters of a cell, in which one element may stand for a run of any number of spaces."""
    runs = cell.iter(_TEXT + "s")
    spaces = sum(abs(int(run.get(_TEXT + "c", 1))) for run in runs)
    return spaces + sum(map(len, [*cell.itertext(), *cell.attrib.values()]))


def _record(sheet: Sheet, cell: Element, rows: range, columns: range) -> None:
    tall, wide = _count(cell, "number-rows-spanned"), _count(cell, "number-columns-spanned")
    if tall * wide > 1:
        sheet.merges.append((rows[0], rows[0] + tall, columns[0], columns[0] + wide))
    formula = cell.get(_TABLE + "formula", "").removeprefix("of:")
    error = "".join(cell.itertext()) if cell.get(_CALC_TYPE) == "error" else None
    if error or (formula and _OFFICE + "value-type" not in cell.attrib and not len(cell)):
        for i in rows:
            sheet.rows.setdefault(i, {}).update({j: error or formula_at(i, j, formula) for j in columns})
