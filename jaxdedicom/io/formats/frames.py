"""Read data that comes in named columns: a pandas or Polars frame, a Parquet file, or the frame of Stata or R."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxdedicom.data.remedies import is_crosstab
from jaxdedicom.data.table import Table
from jaxdedicom.data.types import Label
from jaxdedicom.io.formats.edges import from_columns
from jaxdedicom.io.formats.stacked import is_table, read_tables
from jaxdedicom.io.limits import check_unpacked
from jaxdedicom.io.reading import Reading, Row, explaining_damage, require
from jaxdedicom.io.text.cells import Cells, Column
from jaxdedicom.io.text.lines import tidy
from jaxdedicom.io.text.numerals import as_text, is_whole

if TYPE_CHECKING:
    from pyarrow import Array, ChunkedArray
    from pyarrow.parquet import FileMetaData

PARQUET_MAGIC = b"PAR1\x15"
_TEXT_OPTIONS = ("header", "delimiter", "encoding", "sheet")
_SAMPLE = 200
_REMEDY = "Save the table as CSV if you trust it."


def read_frame(frame: Any, reading: Reading) -> tuple[str, Table]:
    """Read an edge list from a pandas or Polars frame."""
    reading.reject_options("a frame", *_TEXT_OPTIONS, "match")
    decided = reading.layout == "edges" or reading.columns is not None
    if reading.layout == "table" or (not decided and _is_square(frame)):
        raise ValueError(
            "this is a square table and no edge list. A fitter takes it as a pandas DataFrame with the labels in the "
            "index, and a stack as a dict of such frames. If each row is an edge, pass layout='edges'."
        )
    if hasattr(frame, "iloc"):
        # Grouping leaves the source and the target in the index.
        levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
        frame = frame.reset_index(levels or None) if levels or frame.index.nlevels > 1 else frame
        series = [column for _, column in frame.items()]
    else:
        series = frame.get_columns()
    header = [str(name).strip() for name in frame.columns]
    columns = [column_of(column, name, reading) for name, column in zip(header, series, strict=True)]
    numbered = list(frame.columns) == list(range(len(columns)))
    return "an edge list", _read_edges(None if numbered else header, columns, reading)


def _is_square(frame: Any) -> bool:
    """Recognise a crosstab, a table with its labels in the first column, and a square block of numbers."""
    height, width = frame.shape
    if hasattr(frame, "iloc") and frame.index.nlevels > 1:
        return set(frame.columns) <= set(frame.index.levels[-1]) and width > 1
    if is_crosstab(frame) or list(frame.columns) == list(range(height)):
        return True
    if not 0 < height <= 2 * width:
        return False
    first = (frame.iloc[:, 0] if hasattr(frame, "iloc") else frame.to_series()).to_list()
    if not isinstance(first[0], str):
        return False
    shared_labels = set(first) & set(frame.columns[1:])
    return 2 * len(shared_labels) >= width


def column_of(series: Any, name: str, reading: Reading) -> Column:
    """Give an array of numbers, or else a list in which an absent entry is an empty cell. Note any categories."""
    if hasattr(series.dtype, "categories") and hasattr(series.dtype.categories, "to_list"):
        reading.categories[name] = series.dtype.categories.to_list()
    absent = (series.isna() if hasattr(series, "iloc") else series.is_null()).to_numpy()
    if not absent.any() and (values := series.to_numpy()).dtype.kind in "biuf" and values.ndim == 1:
        return values
    cells = series.to_list()
    for i in np.flatnonzero(absent):
        cells[i] = ""
    return cells


def _read_edges(header: list[str] | None, columns: Sequence[Column], reading: Reading) -> Table:
    if len(columns) < 2 or not len(columns[0]):
        raise ValueError("an edge list needs a column of sources, a column of targets, and at least one row.")
    return from_columns(header, columns, 0, np.arange(1, len(columns[0]) + 1), reading)


def read_parquet(data: bytes, reading: Reading) -> tuple[str, Table]:
    """Read an edge list or a square table. Its columns become text, and are then judged like those of a CSV file."""
    reading.reject_options("a Parquet file", *_TEXT_OPTIONS)
    return _read_by_layout(*_parquet_columns(data, reading), reading)


def read_columns(header: list[str] | None, columns: list[Column], size: int, reading: Reading) -> tuple[str, Table]:
    """Read the typed columns of a file of `size` bytes, in which one stored text may stand in many cells."""
    cells = (cell for column in columns if isinstance(column, list) for cell in column)
    check_unpacked(sum(len(cell) for cell in cells if isinstance(cell, str)), size, _REMEDY)
    columns = [_tidied(column) if isinstance(column, list) else column for column in columns]
    reading.categories = {name: _tidied(levels) for name, levels in reading.categories.items()}
    if header is None:
        return "an edge list", _read_edges(None, columns, reading)
    return _read_by_layout(header, columns, reading)


def _tidied(cells: list[Label]) -> list[Label]:
    """Trim the texts, as in a CSV file."""
    tidied = {cell: tidy(cell).strip() for cell in set(cells) if isinstance(cell, str)}
    return [tidied[cell] if isinstance(cell, str) else cell for cell in cells]


def _read_by_layout(header: list[str], columns: Sequence[Column], reading: Reading) -> tuple[str, Table]:
    height = min(len(columns[0]) if columns else 0, max(_SAMPLE, 2 * len(columns)))
    if height and is_table(_rows(header, [column[:height] for column in columns]), reading):
        return "a square table", read_tables(_rows(header, columns), reading)
    reading.reject_options("an edge list", "match")
    return "an edge list", _read_edges(header, columns, reading)


def _rows(header: list[str], columns: Sequence[Column]) -> list[Row]:
    body = [Row(i, list(cells)) for i, cells in enumerate(zip(*map(as_text, columns), strict=True), 1)]
    return [Row(0, header), *body]


def _parquet_columns(data: bytes, reading: Reading) -> tuple[list[str], list[Cells]]:
    parquet, pa = (require(module, "arrow", "a Parquet file") for module in ("pyarrow.parquet", "pyarrow"))
    with explaining_damage("Parquet file"):
        about = parquet.read_metadata(pa.BufferReader(data))
        check_unpacked(_declared_size(about), len(data), _REMEDY)
        flat = [field.name for field in about.schema.to_arrow_schema() if not pa.types.is_nested(field.type)]
        table = parquet.ParquetFile(pa.BufferReader(data), read_dictionary=flat).read(flat)
        chunks = (chunk for column in table.columns for chunk in column.chunks)
        check_unpacked(sum(map(_text_size, chunks)), len(data), _REMEDY)
        # pandas stores its index last.
        indices = (table.schema.pandas_metadata or {}).get("index_columns", ())
        index = [name for name in indices if name in flat]
        names = index + [name for name in flat if name not in index]
        columns = [_as_cells(table[name]) for name in names]
        for counter in (entry for entry in indices if isinstance(entry, dict)):
            _restore_range(counter, names, columns, reading)
    if len(flat) < len(about.schema.to_arrow_schema()):
        reading.note("Columns of lists or records were left out.")
    if any(pa.types.is_floating(kind) or pa.types.is_decimal(kind) for kind in table.schema.types):
        reading.decimal = "."
    return ["" if name.startswith("__index_level_") else name.strip() for name in names], columns


def _restore_range(counter: dict[str, Any], names: list[str], columns: list[Cells], reading: Reading) -> None:
    """Add the RangeIndex that pandas keeps only in the metadata, if it has a name or labels a square table's rows."""
    numbers = range(counter["start"], counter["stop"], counter["step"])
    if not columns or len(numbers) != len(columns[0]):
        return  # Another program has dropped rows, and left the metadata as it was.
    name = "" if counter["name"] is None else str(counter["name"])
    labels_rows = len(numbers) <= len(names) and set(map(str, numbers)) <= set(names)
    if labels_rows or name:
        # Positions that the user gives count the stored columns.
        by_position = any(is_whole(str(key)) for key in reading.chosen_columns())
        at = len(names) if by_position else 0
        names.insert(at, name)
        columns.insert(at, Cells(list(map(str, numbers))))


def _declared_size(about: "FileMetaData") -> int:
    """Give the bytes that a Parquet file unpacks to, by its own account."""
    size = 0
    for i in range(about.num_row_groups):
        for j in range(about.num_columns):
            part = about.row_group(i).column(j)
            # A run of equal cells takes next to no room in the file, so each cell counts too.
            size += max(part.total_uncompressed_size, 4 * part.num_values)
    return size


def _text_size(chunk: "Array") -> int:
    """Give the bytes that a piece of a column takes once each entry of its dictionary is written out."""
    import pyarrow.compute as pc

    if not hasattr(chunk, "dictionary"):
        return 0
    return pc.sum(pc.binary_length(chunk.dictionary.cast("large_string")).take(chunk.indices)).as_py() or 0


def _as_cells(column: "ChunkedArray") -> Cells:
    import pyarrow as pa
    import pyarrow.compute as pc

    # Widening first keeps the exact value of a single-precision number.
    text = (column.cast("float64") if pa.types.is_floating(column.type) else column).cast("large_string")
    if pa.types.is_timestamp(column.type):
        text = pc.replace_substring_regex(text, r"( 00:00:00)?(\.0+)?$", "")
    return Cells(pc.utf8_trim_whitespace(text.fill_null("")))
