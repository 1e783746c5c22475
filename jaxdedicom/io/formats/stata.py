"""Read a Stata file, through pandas."""

import io
import re
from types import ModuleType

from jaxdedicom.data.table import Table
from jaxdedicom.data.types import DataFrame
from jaxdedicom.data.warn import ignoring_warnings_of
from jaxdedicom.io.formats.frames import column_of, read_columns
from jaxdedicom.io.reading import Reading, explaining_damage, require
from jaxdedicom.io.text.columns import locate
from jaxdedicom.io.text.names import named

# Before version 13, a file begins with its format's number, its byte order and the number 1.
STATA_START = re.compile(rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01[\x00\x01]")


def read_stata(data: bytes, size: int, reading: Reading) -> tuple[str, Table]:
    """Read an edge list or a square table from a file that takes `size` bytes on disk.

    A column with value labels is read as those, unless it holds the values.
    """
    reading.reject_options("a Stata file", "header", "delimiter", "encoding", "sheet")
    pandas = require("pandas", "stats", "a Stata file")
    # pandas warns of text that it had to read as Latin-1, and of dates with leap seconds.
    with explaining_damage("Stata file"), ignoring_warnings_of("pandas|jaxdedicom"):
        stored = pandas.read_stata(io.BytesIO(data), convert_dates=False, convert_categoricals=False)
        shown = _as_shown(data, pandas, reading)
    header = list(stored.columns)
    value = (reading.columns or {}).get("value")
    values = named(header, "value") if value is None else [locate(value, header, len(header))]
    columns = []
    for j, name in enumerate(header):
        # pandas turns a plain year into its first day.
        is_year = shown[name].dtype.kind == "M" and (shown[name].dt.year == stored[name]).any()
        columns.append(column_of((stored if j in values or is_year else shown)[name], name, reading))
    # A label for one code, such as that of a refusal, does not make a factor of a column of numbers.
    reading.categories = {name: x for name, x in reading.categories.items() if all(isinstance(y, str) for y in x)}
    return read_columns(header, columns, size, reading)


def _as_shown(data: bytes, pandas: ModuleType, reading: Reading) -> DataFrame:
    """Read the file with its dates and its value labels."""
    try:
        return pandas.read_stata(io.BytesIO(data))
    except ValueError:
        frame = pandas.read_stata(io.BytesIO(data), convert_categoricals=False)
    reading.warn("Several codes of a column have the same value label, so all columns were read as their codes.")
    return frame
