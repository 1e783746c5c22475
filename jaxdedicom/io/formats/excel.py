"""Open an Excel workbook, through openpyxl (.xlsx) or xlrd (.xls)."""

import io
import re
import zipfile
from typing import TYPE_CHECKING

from jaxdedicom.io.formats.workbook import FREE_SPAN, Book, Merge, Sheet, cell_name, explaining_workbook, formula_at
from jaxdedicom.io.limits import check_span
from jaxdedicom.io.reading import Reading, require

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet
    from xlrd.sheet import Cell

# In its streaming mode openpyxl skips merged cells, and it reports this flag as set where it is absent.
_MERGED = re.compile(rb"""mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)""")
_NOT_CALCULATED = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")


def open_xlsx(data: bytes, archive: zipfile.ZipFile, reading: Reading) -> Book:
    """Open a workbook whose zip archive is within the limits."""
    openpyxl = require("openpyxl", "excel", "this Excel file")
    with explaining_workbook():
        results, formulas = (
            openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=only) for only in (True, False)
        )
        settings = next(name for name in archive.namelist() if name.endswith("workbook.xml"))
        calculated = not _NOT_CALCULATED.search(archive.read(settings))

    def sheet_of(name: str) -> Sheet:
        rows, written = _read_cells(results[name], formulas[name])
        if not calculated:
            _doubt_zeros(rows, written, reading)
        merges: list[Merge] = []
        for reference in _MERGED.findall(archive.read(results[name]._worksheet_path)):
            left, top, right, bottom = openpyxl.utils.range_boundaries(reference.decode())
            merges.append((top - 1, bottom, left - 1, right))
        return Sheet(rows, merges)

    return [sheet.title for sheet in results.worksheets if sheet.sheet_state == "visible"], sheet_of


def _read_cells(
    results: "ReadOnlyWorksheet", formulas: "ReadOnlyWorksheet"
) -> tuple[dict[int, dict[int, object]], dict[tuple[int, int], str]]:
    """Give a sheet's values, and the text of each formula that has a stored result."""
    for sheet in (results, formulas):
        sheet.reset_dimensions()  # Some writers declare a wrong extent.
    rows: dict[int, dict[int, object]] = {}
    written = {}
    span = filled = 0
    for i, (cells, sources) in enumerate(zip(results.rows, formulas.rows, strict=True)):
        for j in [j for j, source in enumerate(sources) if source.value is not None]:
            value, source = cells[j].value, sources[j].value
            if sources[j].data_type == "f":
                text = source if isinstance(source, str) else getattr(source, "text", None) or "="
                if value is None and cells[j].data_type == "n":
                    value = formula_at(i, j, text)
                else:
                    written[i, j] = text
            rows.setdefault(i, {})[j] = value
        # Even an empty row takes as long as several cells.
        span += max(len(cells), 16)
        filled += len(rows.get(i, ()))
        check_span(span, filled // 10, FREE_SPAN, cell_name(i, max(len(cells) - 1, 0)))
    return rows, written


def _doubt_zeros(rows: dict[int, dict[int, object]], written: dict[tuple[int, int], str], reading: Reading) -> None:
    """Deal with the 0 that a program stores for a formula when it leaves the calculating to Excel."""
    zeros = [(i, j) for i, j in written if rows[i][j] == 0]
    if len(zeros) == len(written):
        for i, j in zeros:
            rows[i][j] = formula_at(i, j, written[i, j])
    elif zeros:
        reading.warn(
            f"The formula in cell {cell_name(*zeros[0])} was read as 0, but may never have been calculated. "
            "To be sure, open the workbook in a spreadsheet program, recalculate it and save it."
        )


def open_xls(data: bytes) -> Book:
    """Open a workbook in the binary format of Excel 97 to 2003."""
    xlrd = require("xlrd", "excel", "this Excel file")
    with explaining_workbook():
        book = xlrd.open_workbook(file_contents=data, logfile=io.StringIO(), formatting_info=True, ragged_rows=True)

    def value(cell: "Cell") -> object:
        # xlrd hands over errors and dates as plain numbers.
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        return cell.value

    def sheet_of(name: str) -> Sheet:
        sheet = book.sheet_by_name(name)
        rows = {
            i: {j: value(sheet.cell(i, j)) for j, stored in enumerate(sheet.row_values(i)) if stored != ""}
            for i in range(sheet.nrows)
        }
        return Sheet(rows, sheet.merged_cells)

    return [sheet.name for sheet in book.sheets() if not sheet.visibility], sheet_of
