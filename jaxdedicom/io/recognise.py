"""Tell the format of a file from its contents, and hand it to its reader."""

import io
import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from jaxdedicom.data.table import Table
from jaxdedicom.io.formats.attribute_list import ATTRIBUTE_LINE, read_attribute_list
from jaxdedicom.io.formats.compressed import unpack
from jaxdedicom.io.formats.edges import read_edges
from jaxdedicom.io.formats.frames import PARQUET_MAGIC, read_parquet
from jaxdedicom.io.formats.graph_text import GML_START, is_node_link, read_gml, read_node_link
from jaxdedicom.io.formats.graph_xml import XML_FORMATS, read_xml_graph
from jaxdedicom.io.formats.matlab import is_matlab, read_matlab
from jaxdedicom.io.formats.matrix_market import read_matrix_market
from jaxdedicom.io.formats.npy import NPY_MAGIC, read_npy
from jaxdedicom.io.formats.ntriples import TRIPLE, read_ntriples
from jaxdedicom.io.formats.pajek import read_pajek
from jaxdedicom.io.formats.r import read_r
from jaxdedicom.io.formats.r_objects import R_START
from jaxdedicom.io.formats.sheets import is_workbook, read_sheet
from jaxdedicom.io.formats.stacked import is_table, read_tables
from jaxdedicom.io.formats.stata import STATA_START, read_stata
from jaxdedicom.io.formats.ucinet import read_ucinet
from jaxdedicom.io.limits import xml_root
from jaxdedicom.io.reading import Reading, Row, plural, quote, quote_all
from jaxdedicom.io.text.bulk import split_long_text
from jaxdedicom.io.text.delimited import split_rows
from jaxdedicom.io.text.layout import drop_count, find_data
from jaxdedicom.io.text.lines import as_utf8, lines_of, refuse_binary
from jaxdedicom.io.text.numerals import Formula

_GRID_OPTIONS = ("header", "columns", "totals", "delimiter")
_OTHER_FORMATS = {
    b"%PDF-": "a PDF. Save the table as CSV",
    b"\x28\xb5\x2f\xfd": "a Zstandard archive. Unpack it first",
    b"7z\xbc\xaf": "a 7-Zip archive. Unpack it first",
    b"$FL2@(#)": "in the format of SPSS. Save the table as CSV or for Stata",
    b"$FL3@(#)": "in the format of SPSS. Save the table as CSV or for Stata",
    b"ARROW1\0\0": "in Arrow's Feather format. Save the table as Parquet",
    b"\x89HDF\r\n": "in the HDF5 format. Save the table as CSV or Parquet",
    b"SQLite format 3\0": "an SQLite database. Save the table as CSV",
}
_PAJEK = re.compile(r"\*(vertices|network)\b", re.IGNORECASE)
# A header of labels may begin with DL too, so the keyword must stand alone or before another keyword.
_UCINET = re.compile(r"dl:?($|[\s,]+(n[mrc]?\s*(=|\s\d)|format\b))", re.IGNORECASE)
_MARKUP = re.compile(r'<(\?xml|!doctype|html|table)\b|[\[{]\s*([\[{"]|$)|@(prefix|base)\s.*<', re.IGNORECASE)

Pending = Callable[[], Table]
"""The rest of the work on a long edge list. It no longer needs the file, whose memory the caller can free first."""


def read_file(data: bytes, reading: Reading) -> tuple[str, Table | Pending]:
    """Give the kind of file and its table."""
    size = len(data)
    data = unpack(data, reading)
    for magic, advice in _OTHER_FORMATS.items():
        if data.startswith(magic):
            raise ValueError(f"the file is {advice}.")
    if data.startswith(NPY_MAGIC):
        kind = "a NumPy array"
        reading.reject_options(kind, *_GRID_OPTIONS, "layout", "match", "decimal", "encoding", "sheet")
        return kind, read_npy(data, reading)
    if is_matlab(data):
        kind = "a MATLAB array"
        reading.reject_options(kind, *_GRID_OPTIONS, "layout", "match", "decimal", "encoding")
        return kind, read_matlab(data, reading)
    if data.startswith(PARQUET_MAGIC):
        return read_parquet(data, reading)
    if STATA_START.match(data):
        return read_stata(data, size, reading)
    if R_START.match(data):
        return read_r(data, size, reading)
    if is_workbook(data):
        return _read_workbook(data, reading)
    reading.reject_options("a text file", "sheet")
    if (root := xml_root(io.BytesIO(data))) in XML_FORMATS:
        return read_xml_graph(data, root, reading)
    return _read_text(as_utf8(data, reading), reading)


def _read_text(text: bytes, reading: Reading) -> tuple[str, Table | Pending]:
    filled = (line.strip() for line in lines_of(text) if line.strip())
    first = next(filled, "")
    is_matrix_market = first.lower().startswith(("%%matrixmarket", "%matrixmarket"))
    while first.startswith(("%", "#")):
        first = next(filled, "")
    # With columns of the user's choice, triples are read like any other edge list.
    if TRIPLE.match(first) and reading.columns in (None, {"slice": None}):
        return "an N-Triples file", read_ntriples(text, reading)
    refuse_binary(text)  # Only the literals of triples may hold any character.
    if is_matrix_market:
        kind = "a Matrix Market file"
        reading.reject_options(kind, *_GRID_OPTIONS, "match")
        return kind, read_matrix_market(list(lines_of(text)), reading)
    for pattern, kind, read in (
        (_PAJEK, "a Pajek network", read_pajek),
        (_UCINET, "a UCINET DL file", read_ucinet),
    ):
        if pattern.match(first):
            reading.reject_options(kind, *_GRID_OPTIONS, "layout")
            return kind, read(list(lines_of(text)), reading)
    if GML_START.match(text):
        return read_gml(text, reading)
    if is_node_link(text):
        return read_node_link(text, reading)
    if _MARKUP.match(first):
        raise ValueError("the file looks like JSON, HTML, Turtle or XML of another kind. Save the table as CSV.")
    if ATTRIBUTE_LINE.fullmatch(first) and not reading.header:
        return "an edge list", read_attribute_list(lines_of(text), reading)
    if pending := _start_long_edge_list(text, reading):
        return "an edge list", pending
    return _read_rows(*split_rows(lines_of(text), reading), reading)


def _start_long_edge_list(text: bytes, reading: Reading) -> Pending | None:
    """Find the layout of a long file from a sample of its lines. Give None unless it is a long edge list."""
    if (parts := split_long_text(text, reading)) is None:
        return None
    sample, bulk = parts
    trial = replace(reading, notes=list(reading.notes), warnings=list(reading.warnings))
    rows, commented = split_rows(sample.values(), trial, sample)
    rows = find_data(drop_count(rows, int(bulk.kept.sum()), trial), commented, trial)
    if is_table(rows, trial):
        return None
    reading.notes, reading.warnings = trial.notes, trial.warnings
    return partial(read_edges, rows, trial, bulk)


def _read_rows(rows: list[Row], commented: Row | None, reading: Reading) -> tuple[str, Table]:
    rows = find_data(drop_count(rows, 0, reading), commented, reading)
    if is_table(rows, reading):
        return "a square table", read_tables(rows, reading)
    return "an edge list", read_edges(rows, reading)


def _read_workbook(data: bytes, reading: Reading) -> tuple[str, Table]:
    reading.reject_options("a workbook", "delimiter", "encoding")
    name, rows, others = read_sheet(data, reading)
    kept = [row for row in rows if not row.cells[0].startswith("# ") or any(row.cells[1:])]
    if len(kept) < len(rows):
        reading.note(f"Skipped {plural(len(rows) - len(kept), 'comment line')}.")
    try:
        kind, table = _read_rows(kept, None, reading)
        for label in (*(table.labels or ()), *(table.slices or ())):
            if isinstance(label, Formula):
                raise ValueError(label.explain())
    except ValueError as error:
        # A formula in place of a label may be what made the layout unclear.
        formula = next((cell for row in rows for cell in row.cells if isinstance(cell, Formula)), None)
        advice = f" {formula.explain()}" if formula and "holds the formula" not in str(error) else ""
        advice += f" Pass sheet= to read {quote_all(others)} instead." if others else ""
        raise ValueError(f"sheet {quote(name)}: {error}{advice}") from None
    return kind, table
