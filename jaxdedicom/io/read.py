"""Read a table from a file, a frame or a graph: check the options and report what was found."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from jaxdedicom.data.graphs import is_graph
from jaxdedicom.data.remedies import is_any_frame
from jaxdedicom.data.table import Table
from jaxdedicom.data.warn import warn
from jaxdedicom.io.formats.frames import read_frame
from jaxdedicom.io.formats.graphs import read_graph
from jaxdedicom.io.reading import NoSuchColumn, Reading, plural, quote_all
from jaxdedicom.io.recognise import read_file
from jaxdedicom.io.text.names import ROLES
from jaxdedicom.io.text.numerals import cell_text
from jaxdedicom.runtime.progress import working

_LISTS = ("covariates", "factors")


def read_table(
    path: str | os.PathLike[str] | Any,
    *,
    layout: Literal["table", "edges"] | None = None,
    header: bool | None = None,
    columns: Mapping[str, str | int | Sequence[str | int] | None] | None = None,
    unlisted: Literal["zero", "missing", "mirror"] | None = None,
    match: Literal["position", "common", "all"] | None = None,
    totals: bool | None = None,
    missing: str | float | Iterable[str | float] | None = None,
    decimal: Literal[".", ","] | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    sparse: bool | None = None,
) -> Table:
    """Read a square table, or a stack of them, from a file, from an edge list in a DataFrame, or from a graph.

    The contents of a file tell its format: a table or an edge list as delimited text, in a workbook, in
    Parquet or as Stata and R save it; Matrix Market, Pajek, UCINET DL, GraphML, GML, GEXF, node-link JSON, N-Triples,
    MATLAB or ``.npy``; any of them compressed. An option left at None is worked out from the file; where the file
    leaves it open, the error or warning names the option.

    Parameters
    ----------
    path : str, path-like, pandas or Polars DataFrame, or NetworkX graph
    layout : {"table", "edges"}, optional
        Whether a line is a row of a square table or one edge. For Matrix Market, "edges" takes the entries
        as they are listed, whatever the header says of symmetry and values.
    header : bool, optional
        Whether the first row below any title holds labels or column names.
    columns : mapping, optional
        The columns of an edge list. Keys are "source", "target", "value" and "slice"; each value is a name or
        a position counted from 1. Roles left out are worked out. None says there is no value or no slice.
        "covariates" is a list of further columns, of which those with text become factors; "factors" lists columns
        that are factors whatever they hold. For a graph, all but the source and the target name attributes of edges.
    unlisted : {"zero", "missing", "mirror"}, optional
        What a pair is that a list has no line for: 0, missing, or the same as the opposite pair (and missing if that
        has no line either). By default it is 0, or missing if there are covariates.
    match : {"position", "common", "all"}, optional
        What to do when the labels of rows and columns differ: pair them in order under the rows' labels, keep
        the objects that both sides have, or keep those of either side, with 0 in the added cells.
    totals : bool, optional
        True drops what is named like a total even if it does not add up; False keeps all totals as data.
    missing : str, number, or several of them, optional
        Codes for a missing value, besides an empty cell and the usual spellings of NA.
    decimal : {".", ","}, optional
        The decimal mark. The other mark may separate thousands.
    delimiter : str, optional
        The one character between cells; " " stands for any run of white space.
    encoding : str, optional
        The encoding of a text file, such as "cp1250".
    sheet : str or int, optional
        The sheet of a workbook or the variable of a MATLAB or R file, by name or by position counted from 1.
    sparse : bool, optional
        Whether the values are sparse. By default, only a large list of edges is.

    Returns
    -------
    Table
        `values` is a float64 array of shape (n, n) or (k, n, n) with NaN for missing cells, or a SciPy
        ``csr_array`` or a list of k of them. `labels` and `slices` are strings if they come from a file, and
        otherwise keep their types. `covariates` has the covariate columns by name, and `notes` says how the input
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
        layout, header, None, match, totals, _codes(missing), decimal, delimiter, encoding, sheet, sparse, unlisted
    )
    _choose_columns(columns, reading)
    _check_options(reading)
    read: Callable[[Any, Reading], tuple[str, Table]]
    if is_graph(path):
        name, read = "The graph", read_graph
    elif is_any_frame(path):
        name, read = "The frame", read_frame
    elif isinstance(path, str | os.PathLike):
        name, read = os.fspath(path), _read_path
    else:
        raise TypeError(f"path must be a file's path, a DataFrame or a NetworkX graph, not {type(path).__name__}.")
    try:
        with working("Reading"), working(Path(name).name):
            kind, table = read(path, reading)
    except NoSuchColumn as error:
        raise NoSuchColumn.of(error.key, f"{name}: {error}") from None
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from error.__cause__
    for sentence in reading.warnings:
        warn(f"{name}: {sentence}")
    return replace(table, notes=(*_summarise(kind, table), *reading.notes))


def _read_path(path: str | os.PathLike[str], reading: Reading) -> tuple[str, Table]:
    try:
        data = Path(path).read_bytes()
    except FileNotFoundError:
        raise
    except OSError as error:
        raise ValueError(f"cannot be opened as a file: {error.strerror}.") from error
    kind, table_or_pending = read_file(data, reading)
    del data
    table = table_or_pending if isinstance(table_or_pending, Table) else table_or_pending()
    labels, slices = (names and tuple(map(_plain_text, names)) for names in (table.labels, table.slices))
    return kind, replace(table, labels=labels, slices=slices)


def _plain_text(label: object) -> str:
    """Turn the numbers and dates of a typed file, and the parsers' own kinds of text, into plain strings."""
    return str(label if isinstance(label, str) else cell_text(label))


def _codes(missing: str | float | Iterable[str | float] | None) -> tuple[str, ...] | None:
    if missing is None:
        return None
    several = missing if isinstance(missing, Iterable) and not isinstance(missing, str) else [missing]
    return tuple(str(code).strip().removesuffix(".0") for code in several)


def _choose_columns(columns: Mapping[str, Any] | None, reading: Reading) -> None:
    if columns is None:
        return
    if not isinstance(columns, Mapping) or not set(columns) <= {*ROLES, *_LISTS}:
        raise ValueError(f"columns must map some of {quote_all(ROLES + _LISTS, 6)} to columns, not {columns!r}.")
    if any(columns.get(role, "") is None for role in ("source", "target")):
        raise ValueError("columns needs a source and a target; only the other roles may be None.")
    if reading.layout == "table":
        raise ValueError("columns are chosen in an edge list only, so leave out layout='table'.")
    reading.columns = {role: key for role, key in columns.items() if role in ROLES}
    covariates, reading.factors = (_several(columns.get(name), name) for name in _LISTS)
    reading.covariates = tuple(dict.fromkeys(covariates + reading.factors))


def _several(keys: object, name: str) -> tuple[str | int, ...]:
    """Give a list of columns, or a single one, as a tuple."""
    if keys is None:
        return ()
    several = tuple(keys) if isinstance(keys, Iterable) and not isinstance(keys, str) else (keys,)
    if not all(isinstance(key, str | int | np.integer) for key in several):
        raise ValueError(f"columns must give the {name} as a list of names or positions, not {keys!r}.")
    return several


def _check_options(reading: Reading) -> None:
    choices = {
        "layout": ("table", "edges"),
        "unlisted": ("zero", "missing", "mirror"),
        "match": ("position", "common", "all"),
        "decimal": (".", ","),
    }
    for name, allowed in (choices | dict.fromkeys(("header", "totals", "sparse"), (True, False))).items():
        value = getattr(reading, name)
        # header=0 means "the first row" in pandas, so it must not pass for False.
        if value is not None and not (isinstance(value, type(allowed[0])) and value in allowed):
            raise ValueError(f"{name} must be {', '.join(map(repr, allowed))} or None, not {value!r}.")
    delimiter = reading.delimiter
    if delimiter is not None and (not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ValueError(f"delimiter must be one character such as ';', not {delimiter!r}.")


def _summarise(kind: str, table: Table) -> list[str]:
    parts = table.values if isinstance(table.values, list) else [table.values]
    dense = isinstance(table.values, np.ndarray)
    size = plural(len(table.labels or ()), "object")
    size += f" in {plural(len(table.slices), 'slice')}" if table.slices else ""
    notes = [f"Read {kind} of {size}{'' if dense else ', kept sparse'}."]
    if absent := sum(int(np.isnan(part if dense else part.data).sum()) for part in parts):
        notes.append(f"Missing: {plural(absent, 'cell')}.")
    return notes
