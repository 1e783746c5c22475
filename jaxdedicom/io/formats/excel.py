"""Read the rows of an Excel sheet, through openpyxl (.xlsx) or xlrd (.xls)."""

import io
import math
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from datetime import datetime
from importlib import import_module
from typing import Any

from jaxdedicom.io.assemble import MAX_CELLS
from jaxdedicom.io.reading import Reading, Row, quote, quote_all
from jaxdedicom.io.text.lines import tidy
from jaxdedicom.io.text.numerals import StoredNumber, is_whole

XLSX_MAGIC = b"PK\x03\x04"
XLS_MAGIC = b"\xd0\xcf\x11\xe0"
MAX_UNPACKED_BYTES = 1_000_000_000

# The name of each sheet, visible ones first, and a function that gives the values in a sheet's rows.
_Book = tuple[list[str], Callable[[str], Iterable[Iterable[Any]]]]


def read_sheet(data: bytes, reading: Reading) -> tuple[str, list[Row], list[str]]:
    """Give the name of the chosen sheet, its rows that are not blank, and the names of the other sheets.

    Without a choice, the first sheet that holds anything is read.
    """
    with warnings.catch_warnings():
        # openpyxl warns of styles and extensions that it would lose on saving.
        warnings.filterwarnings("ignore", module="openpyxl")
        names, values_of = _open_xlsx(data) if data.startswith(XLSX_MAGIC) else _open_xls(data)
        for name in names if reading.sheet is None else [_choose(names, reading.sheet)]:
            with _explaining_damage():
                rows = _to_rows(values_of(name))
            if rows:
                break
        else:
            raise ValueError("the sheet holds no data.")
    # Sheets before the first filled one are empty, so only later ones could have been meant.
    others = names[names.index(name) + 1 :] if reading.sheet is None else []
    if others:
        choose = f" Pass sheet= to confirm it or choose {quote_all(others)}." if reading.of_table else ""
        reading.warn(f"Read the sheet {quote(name)}.{choose}")
    else:
        reading.note(f"Read the sheet {quote(name)}.")
    width = max(len(row.cells) for row in rows)
    if width * len(rows) > MAX_CELLS:
        raise ValueError(f"the sheet spans {width * len(rows):,} cells, past the limit of {MAX_CELLS:,}.")
    return name, [Row(row.line, row.cells + [""] * (width - len(row.cells))) for row in rows], others


def _require(module: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise ValueError(
            f"reading this Excel file needs {module}. Install it with: pip install 'jaxdedicom[excel]'"
        ) from None


@contextmanager
def _explaining_damage() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # The readers pass on whatever their zip, XML and struct layers raise.
        raise ValueError(
            f"the file is not a readable Excel workbook ({error}). Save it as .xlsx or CSV, with no password."
        ) from error


def _open_xlsx(data: bytes) -> _Book:
    with _explaining_damage(), zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = archive.infolist()
    if not any(part.filename.endswith("workbook.xml") for part in parts):
        raise ValueError("the file is a zip archive but no Excel workbook. Unpack it, or save it as CSV.")
    if (size := sum(part.file_size for part in parts)) > MAX_UNPACKED_BYTES:
        raise ValueError(f"the workbook unpacks to {size:,} bytes, past the limit of {MAX_UNPACKED_BYTES:,}.")
    openpyxl = _require("openpyxl")
    with _explaining_damage():
        results, formulas = (
            openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=only) for only in (True, False)
        )

    def values_of(name: str) -> Iterator[list[Any]]:
        for book in (results, formulas):
            book[name].reset_dimensions()  # Some writers declare a wrong extent.
        for cells, written in zip(results[name].rows, formulas[name].values, strict=True):
            # A formula without a stored result would pass for an empty cell, so its text stands in.
            yield [
                formula if cell.value is None and cell.data_type == "n" else cell.value
                for cell, formula in zip(cells, written, strict=True)
            ]

    return [sheet.title for sheet in results.worksheets if sheet.sheet_state == "visible"], values_of


def _open_xls(data: bytes) -> _Book:
    xlrd = _require("xlrd")
    with _explaining_damage():
        book = xlrd.open_workbook(file_contents=data, logfile=io.StringIO())

    def value(cell: Any) -> Any:
        # xlrd hands over errors and dates as plain numbers.
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        return cell.value

    names = [sheet.name for sheet in book.sheets() if not sheet.visibility]
    return names, lambda name: (map(value, row) for row in book.sheet_by_name(name).get_rows())


def _choose(names: list[str], sheet: str | int) -> str:
    if isinstance(sheet, str) and sheet in names:
        return sheet
    if is_whole(str(sheet)) and 1 <= int(sheet) <= len(names):
        return names[int(sheet) - 1]
    raise ValueError(f"sheet={sheet!r} was not found. Give a position from 1 or one of {quote_all(names, 20)}.")


def _to_rows(values: Iterable[Iterable[Any]]) -> list[Row]:
    rows, size = [], 0
    for line, row in enumerate(values, 1):
        cells = list(map(_text, row))
        if (size := size + len(cells)) > MAX_CELLS:
            raise ValueError(f"the sheet is past the limit of {MAX_CELLS:,} cells")
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(Row(line, cells))
    return rows


def _text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value):
        return StoredNumber(repr(value).removesuffix(".0"))
    return tidy(str(value)).replace("\n", " ").strip()
