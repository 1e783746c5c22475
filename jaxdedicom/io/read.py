"""Read a table from a file: check the options, recognise the format and report what was found."""

import os
import re
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np

from jaxdedicom.data.table import Table
from jaxdedicom.io.formats.edges import read_edges
from jaxdedicom.io.formats.excel import XLS_MAGIC, XLSX_MAGIC, read_sheet
from jaxdedicom.io.formats.matrix_market import read_matrix_market
from jaxdedicom.io.formats.npy import NPY_MAGIC, read_npy
from jaxdedicom.io.formats.pajek import read_pajek
from jaxdedicom.io.formats.square import read_square
from jaxdedicom.io.formats.ucinet import read_ucinet
from jaxdedicom.io.reading import Reading, Row, plural, quote, quote_all
from jaxdedicom.io.text.columns import ROLES
from jaxdedicom.io.text.delimited import split_rows
from jaxdedicom.io.text.layout import find_data, is_square_table
from jaxdedicom.io.text.lines import read_lines

_GRID_OPTIONS = ("header", "columns", "totals", "delimiter")
_OTHER_FORMATS = {
    b"\x1f\x8b": "a gzip archive. Unpack it first",
    b"\xfd7zXZ": "an xz archive. Unpack it first",
    b"BZh91AY": "a bzip2 archive. Unpack it first",
    b"MATLAB 5": "a MATLAB file. Save the table as CSV",
    b"%PDF-": "a PDF. Save the table as CSV",
}
_PAJEK = re.compile(r"\*(vertices|network)\b", re.IGNORECASE)
# A header of labels may begin with DL too, so the keyword must stand alone or before another keyword.
_UCINET = re.compile(r"dl:?($|[\s,]+(n[mrc]?\s*(=|\s\d)|format\b))", re.IGNORECASE)
_MARKUP = re.compile(r'<(\?xml|!doctype|html|table)\b|[\[{]\s*([\[{"]|$)', re.IGNORECASE)


def read_table(
    path: str | os.PathLike[str],
    *,
    layout: Literal["table", "edges"] | None = None,
    header: bool | None = None,
    columns: Mapping[str, str | int | None] | None = None,
    match: Literal["position", "common"] | None = None,
    totals: bool | None = None,
    missing: str | float | Iterable[str | float] | None = None,
    decimal: Literal[".", ","] | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    sparse: bool | None = None,
) -> Table:
    """Read a square table, or a stack of them, from a file.

    The contents tell the format: a table or an edge list as delimited text or in Excel, Matrix Market, Pajek,
    UCINET DL, or ``.npy``. An option left at None is worked out from the file; where the file leaves it open,
    the error or warning names the option.

    Parameters
    ----------
    path : str or path-like
    layout : {"table", "edges"}, optional
        Whether a line is a row of a square table or one edge. For Matrix Market, "edges" takes the entries
        as they are listed, whatever the header says of symmetry and values.
    header : bool, optional
        Whether the first row below any title holds labels or column names.
    columns : mapping, optional
        The columns of an edge list. Keys are "source", "target", "value" and "slice"; each value is a name or
        a position counted from 1. Roles left out are worked out. None says there is no value or no slice.
    match : {"position", "common"}, optional
        What to do when the labels of rows and columns differ: pair them in order under the rows' labels, or
        keep the objects that both sides have.
    totals : bool, optional
        True drops the totals row and column even if they do not add up; False keeps them as data.
    missing : str, number, or several of them, optional
        Codes for a missing value, besides an empty cell and the usual spellings of NA.
    decimal : {".", ","}, optional
        The decimal mark. The other mark may separate thousands.
    delimiter : str, optional
        The one character between cells; " " stands for any run of white space.
    encoding : str, optional
        The encoding of a text file, such as "cp1250".
    sheet : str or int, optional
        The Excel sheet, by name or by position counted from 1.
    sparse : bool, optional
        Whether the values are sparse. By default, only a large list of edges is.

    Returns
    -------
    Table
        `values` is a float64 array of shape (n, n) or (k, n, n) with NaN for missing cells, or a SciPy
        ``csr_array`` or a list of k of them. `labels` and `slices` are strings, and `notes` says how the file
        was understood.

    Raises
    ------
    FileNotFoundError
        If there is no such file.
    ValueError
        If the file is wrong, ambiguous or past a size limit, or an option does not apply to it.

    Warns
    -----
    UserWarning
        If totals were dropped, or something was guessed that should be checked, such as a code page.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "calls.csv")
    ...     _ = path.write_text("from,to,calls\\nAda,Bo,3\\nBo,Ada,1\\nAda,Bo,2\\n")
    ...     table = read_table(path)
    >>> table.labels
    ('Ada', 'Bo')
    >>> table.values
    array([[0., 5.],
           [1., 0.]])
    """
    reading = Reading(
        layout, header, columns, match, totals, _codes(missing), decimal, delimiter, encoding, sheet, sparse
    )
    _check_options(reading)
    try:
        data = Path(path).read_bytes()
    except FileNotFoundError:
        raise
    except OSError as error:
        raise ValueError(f"{os.fspath(path)}: cannot be opened as a file: {error.strerror}.") from error
    try:
        kind, table = _read(data, reading)
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from error.__cause__
    for sentence in reading.warnings:
        warnings.warn(f"{os.fspath(path)}: {sentence}", stacklevel=2)
    return replace(table, notes=(*_summarise(kind, table), *reading.notes))


def _codes(missing: str | float | Iterable[str | float] | None) -> tuple[str, ...] | None:
    if missing is None:
        return None
    several = missing if isinstance(missing, Iterable) and not isinstance(missing, str) else [missing]
    return tuple(str(code).strip().removesuffix(".0") for code in several)


def _check_options(reading: Reading) -> None:
    choices = {"layout": ("table", "edges"), "match": ("position", "common"), "decimal": (".", ",")}
    for name, allowed in (choices | dict.fromkeys(("header", "totals", "sparse"), (True, False))).items():
        value = getattr(reading, name)
        # header=0 means "the first row" in pandas, so it must not pass for False.
        if value is not None and not (isinstance(value, type(allowed[0])) and value in allowed):
            raise ValueError(f"{name} must be {allowed[0]!r}, {allowed[1]!r} or None, not {value!r}.")
    delimiter = reading.delimiter
    if delimiter is not None and (not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ValueError(f"delimiter must be one character such as ';', not {delimiter!r}.")
    if (columns := reading.columns) is not None:
        if not isinstance(columns, Mapping) or not set(columns) <= set(ROLES):
            raise ValueError(f"columns must map some of {quote_all(ROLES)} to columns, not {columns!r}.")
        if any(columns.get(role, "") is None for role in ("source", "target")):
            raise ValueError("columns cannot do without a source or a target; only the others may be None.")
        if reading.layout == "table":
            raise ValueError("columns are chosen in an edge list only, so leave out layout='table'.")


def _read(data: bytes, reading: Reading) -> tuple[str, Table]:
    """Give the kind of file and its table."""
    for magic, advice in _OTHER_FORMATS.items():
        if data.startswith(magic):
            raise ValueError(f"the file is {advice}.")
    if data.startswith(NPY_MAGIC):
        kind = "a NumPy array"
        reading.reject_options(kind, *_GRID_OPTIONS, "layout", "match", "decimal", "encoding", "sheet")
        return kind, read_npy(data, reading)
    if data.startswith((XLSX_MAGIC, XLS_MAGIC)):
        return _read_workbook(data, reading)

    reading.reject_options("a text file", "sheet")
    lines = read_lines(data, reading)
    filled = (line.strip() for line in lines if line.strip())
    first = next(filled, "")
    if first.lower().startswith(("%%matrixmarket", "%matrixmarket")):
        kind = "a Matrix Market file"
        reading.reject_options(kind, *_GRID_OPTIONS, "match")
        return kind, read_matrix_market(lines, reading)
    while first.startswith(("%", "#")):
        first = next(filled, "")
    for pattern, kind, read in (
        (_PAJEK, "a Pajek network", read_pajek),
        (_UCINET, "a UCINET DL file", read_ucinet),
    ):
        if pattern.match(first):
            reading.reject_options(kind, *_GRID_OPTIONS, "layout")
            return kind, read(lines, reading)
    if _MARKUP.match(first):
        raise ValueError("the file looks like JSON, XML or HTML. Save the table as CSV.")
    return _read_rows(*split_rows(lines, reading), reading)


def _read_workbook(data: bytes, reading: Reading) -> tuple[str, Table]:
    reading.reject_options("an Excel file", "delimiter", "encoding")
    name, rows, others = read_sheet(data, reading)
    kept = [row for row in rows if not row.cells[0].startswith("# ") or any(row.cells[1:])]
    if len(kept) < len(rows):
        reading.note(f"Skipped {plural(len(rows) - len(kept), 'comment line')}.")
    try:
        return _read_rows(kept, None, reading)
    except ValueError as error:
        advice = f" Pass sheet= to read {quote_all(others)} instead." if others else ""
        raise ValueError(f"sheet {quote(name)}: {error}{advice}") from None


def _read_rows(rows: list[Row], commented: Row | None, reading: Reading) -> tuple[str, Table]:
    rows = find_data(rows, commented, reading)
    if is_square_table(rows, reading):
        return "a square table", read_square(rows, reading)
    return "an edge list", read_edges(rows, reading)


def _summarise(kind: str, table: Table) -> list[str]:
    parts = table.values if isinstance(table.values, list) else [table.values]
    dense = isinstance(table.values, np.ndarray)
    size = plural(len(table.labels or ()), "object")
    size += f" in {plural(len(table.slices), 'slice')}" if table.slices else ""
    notes = [f"Read {kind} of {size}{'' if dense else ', kept sparse'}."]
    if absent := sum(int(np.isnan(part if dense else part.data).sum()) for part in parts):
        notes.append(f"Missing: {plural(absent, 'cell')}.")
    return notes
