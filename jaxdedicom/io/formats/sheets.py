"""Choose a sheet of a workbook, and give its rows as text."""

import io
import zipfile
from bisect import bisect_left

from jaxdedicom.data.warn import ignoring_warnings_of
from jaxdedicom.io.formats.excel import open_xls, open_xlsx
from jaxdedicom.io.formats.opendocument import open_ods
from jaxdedicom.io.formats.workbook import Book, Merge, Sheet, cell_name, explaining_workbook
from jaxdedicom.io.limits import check_span, open_zip, xml_root
from jaxdedicom.io.reading import Reading, Row, quote, quote_all
from jaxdedicom.io.text.numerals import cell_text, is_whole

ZIP_MAGIC = b"PK\x03\x04"
XLS_MAGIC = b"\xd0\xcf\x11\xe0"
_FREE_CELLS = 2_000_000


def is_workbook(data: bytes) -> bool:
    """Tell an Excel or OpenDocument file from other files, zip archives among them."""
    if not data.startswith(ZIP_MAGIC):
        return data.startswith(XLS_MAGIC)
    with explaining_workbook("Excel workbook or zip archive"):
        names = zipfile.ZipFile(io.BytesIO(data)).namelist()
    return any(name.endswith("workbook.xml") for name in names) or {"mimetype", "content.xml"} <= set(names)


def read_sheet(data: bytes, reading: Reading) -> tuple[str, list[Row], list[str]]:
    """Give the name of the chosen sheet, its rows that are not blank, and the names of the other sheets.

    Without a choice, the first sheet that holds anything is read.
    """
    # openpyxl warns of styles and extensions that it would lose on saving.
    with ignoring_warnings_of("openpyxl"):
        names, sheet_of = _open(data, reading)
        for name in names if reading.sheet is None else [choose(names, reading.sheet)]:
            with explaining_workbook():
                rows = _to_rows(sheet_of(name), reading)
            if rows:
                break
        else:
            raise ValueError("the sheet holds no data.")
    # Sheets before the first filled one are empty, so only later ones could have been meant.
    others = names[names.index(name) + 1 :] if reading.sheet is None else []
    if others:
        confirm = f" Pass sheet= to confirm it or choose {quote_all(others)}." if reading.of_table else ""
        reading.warn(f"Read the sheet {quote(name)}.{confirm}")
    else:
        reading.note(f"Read the sheet {quote(name)}.")
    return name, rows, others


def choose(names: list[str], sheet: str | int) -> str:
    """Give the name that the option `sheet` picks."""
    if isinstance(sheet, str) and sheet in names:
        return sheet
    if is_whole(str(sheet)) and 1 <= int(sheet) <= len(names):
        return names[int(sheet) - 1]
    raise ValueError(f"sheet={sheet!r} was not found. Give a position from 1 or one of {quote_all(names, 20)}.")


def choose_variable(names: list[str], reading: Reading) -> str:
    """Give the one variable of a file that could be the table, or the one that the option `sheet` picks."""
    if reading.sheet is None and len(names) > 1:
        raise ValueError(f"{quote_all(names)} could each be the table. Choose one, as in sheet={quote(names[0])}.")
    name = choose(names, 1 if reading.sheet is None else reading.sheet)
    reading.note(f"Read the variable {quote(name)}.")
    return name


def _open(data: bytes, reading: Reading) -> Book:
    if data.startswith(XLS_MAGIC):
        return open_xls(data)
    with explaining_workbook():
        archive = open_zip(data, "Save the table as CSV.")
        for part in archive.infolist():
            xml_root(archive.open(part))
    return open_ods(data, archive) if "content.xml" in archive.namelist() else open_xlsx(data, archive, reading)


def _to_rows(sheet: Sheet, reading: Reading) -> list[Row]:
    """Give the rows that are not blank, all of one width."""
    texts = {}
    for i, values in sheet.rows.items():
        row = {j: text for j, value in values.items() if (text := cell_text(value))}
        if row:
            texts[i] = row
    if not texts:
        return []
    used = set().union(*texts.values())
    widest = max(texts, key=lambda i: max(texts[i]))
    width = max(used) + 1
    # Where nine in ten columns are empty, a stray cell has made the sheet wide, however full the table is.
    has_stray_cell = width > 10 * len(used) + 100
    filled = 0 if has_stray_cell else sum(map(len, texts.values()))
    check_span(width * len(texts), filled, _FREE_CELLS, cell_name(widest, width - 1))
    _fill_merged(texts, sheet.merges, width, reading)
    return [Row(i + 1, _padded(row, width)) for i, row in texts.items()]


def _padded(row: dict[int, str], width: int) -> list[str]:
    """Give all the cells of a row, the empty ones included."""
    return [row.get(j, "") for j in range(width)]


def _fill_merged(texts: dict[int, dict[int, str]], merges: list[Merge], width: int, reading: Reading) -> None:
    """Let merged cells hold their value throughout, but not in a row of their own: that is a title or a footnote."""
    numbers = list(texts)
    covered = 0
    for top, bottom, left, right in merges:
        rows = numbers[bisect_left(numbers, top) : bisect_left(numbers, bottom)]
        span = range(left, min(right, width))
        if (covered := covered + len(rows) * len(span)) > len(numbers) * width:
            raise ValueError("its merged cells overlap")
        for i in rows if (text := texts.get(top, {}).get(left, "")) else ():
            if any(j not in span for j in texts[i]):
                texts[i].update(dict.fromkeys(span, text))
                reading.note("Merged cells hold their value throughout.")
