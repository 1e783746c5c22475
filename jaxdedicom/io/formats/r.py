"""Read the table in R's .rds or .rda file: a data frame, a matrix, an array, a list of matrices or a sparse matrix."""

import re
from dataclasses import replace

import numpy as np

from jaxdedicom.data.entries import Entries, mirror
from jaxdedicom.data.table import Table
from jaxdedicom.data.warn import ignoring_warnings_of
from jaxdedicom.io.assemble import arrange, check_labels, check_size, from_dense, match_columns, numbered
from jaxdedicom.io.formats.frames import read_columns
from jaxdedicom.io.formats.npy import as_floats
from jaxdedicom.io.formats.r_objects import RValue, load_objects
from jaxdedicom.io.formats.sheets import choose_variable
from jaxdedicom.io.formats.square import without_margins
from jaxdedicom.io.formats.stacked import stack_tables
from jaxdedicom.io.lists import from_entries
from jaxdedicom.io.reading import Reading, explaining_damage, quote_all
from jaxdedicom.io.text.cells import Column
from jaxdedicom.io.text.numerals import as_text

# The Matrix package's classes of real, logical and pattern matrices, general or symmetric, by columns or by triplets.
_SPARSE = re.compile(r"[dln][gs][CT]Matrix")

_Axes = list[list[str]]
"""The names along each axis of an array; an empty list where there are none."""


def read_r(data: bytes, size: int, reading: Reading) -> tuple[str, Table]:
    """Read an unpacked file that takes `size` bytes on disk."""
    reading.reject_options("a file of R's", "header", "delimiter", "encoding")
    objects = load_objects(data, size)
    # rdata warns of text that is not in the encoding that the file declares.
    with ignoring_warnings_of("rdata"):
        value = _choose_table(objects, reading)
        if _is_frame(value) or _is_matrix_of_edges(value, reading):
            with explaining_damage("file of R's"):
                header, columns = _columns(value, reading)
            return read_columns(header, columns, size, reading)
        reading.reject_options("a matrix", "columns", "decimal")
        return "a matrix of R's", _read_sparse(value, reading) if _is_sparse(value) else _read_arrays(value, reading)


def _choose_table(objects: dict[str, RValue], reading: Reading) -> RValue:
    if list(objects) == [""] and not _is_table(objects[""]):
        # A list of a table and other things is searched as a workspace is.
        objects = dict(zip(objects[""].attribute("names"), objects[""].parts(), strict=False)) or objects
    names = [name for name, value in objects.items() if _is_table(value)]
    if not names:
        held = f"none of its objects ({quote_all(objects)}) is" if any(objects) else "its object is not"
        raise ValueError(
            f"this is an R file, but {held} a data frame, a matrix or a stack of matrices. "
            "Convert it in R, as with as.data.frame() or as.matrix()."
        )
    if names == [""]:
        reading.reject_options("a file of one object", "sheet")
        return objects[""]
    return objects[choose_variable(names, reading)]


def _is_frame(value: RValue) -> bool:
    return "data.frame" in value.attribute("class")


def _shape(value: RValue) -> tuple[int, ...]:
    return tuple(map(int, value.attribute("dim"))) if value.is_vector() else ()


def _is_sparse(value: RValue) -> bool:
    return _SPARSE.fullmatch("".join(value.attribute("class"))) is not None


def _is_numeric_matrix(value: RValue) -> bool:
    return len(_shape(value)) == 2 and value.type != "STR"


def _is_table(value: RValue) -> bool:
    is_stack = bool(value.parts()) and all(map(_is_numeric_matrix, value.parts()))
    return _is_frame(value) or len(_shape(value)) in (2, 3) or is_stack or _is_sparse(value)


def _axes(value: RValue, attribute: str, ndim: int) -> _Axes:
    names = value.attributes.get(attribute)
    if names is None or len(names.parts()) != ndim:
        return [[]] * ndim
    return [as_text(part.cells()) for part in names.parts()]


def _is_matrix_of_edges(value: RValue, reading: Reading) -> bool:
    """Recognise a matrix of text, or a long one without names for its rows, such as igraph gives."""
    if len(shape := _shape(value)) != 2:
        return False
    if reading.layout or reading.columns is not None:
        return reading.layout != "table" or value.type == "STR"
    return value.type == "STR" or (shape[0] > shape[1] + 1 and not _axes(value, "dimnames", 2)[0])


def _columns(value: RValue, reading: Reading) -> tuple[list[str] | None, list[Column]]:
    """Give the names and the columns of a data frame or a matrix. Row names that are text come first."""
    if not _is_frame(value):
        height, width = _shape(value)
        cells = value.cells()
        if height * width != len(cells) or not height:
            raise ValueError("a matrix is empty, or lacks some of its cells")
        _, names = _axes(value, "dimnames", 2)
        return names or None, [cells[start : start + height] for start in range(0, len(cells), height)]
    header, columns = [], []
    for name, part in zip(value.attribute("names"), value.parts(), strict=True):
        if not part.is_vector() or len(_shape(part)) > 1:
            reading.note("Columns of lists or matrices were left out.")
            continue
        header.append(name.strip())
        columns.append(part.cells())
        if "factor" in part.attribute("class"):
            reading.categories[name.strip()] = part.attribute("levels")
    row_names = value.attributes.get("row.names")
    if row_names and row_names.type == "STR" and _are_labels(row_names.cells(), header):
        header, columns = ["", *header], [row_names.cells(), *columns]
    if len(set(map(len, columns))) > 1:
        raise ValueError("the columns of a data frame differ in length")
    return header, columns


def _are_labels(row_names: Column, header: list[str]) -> bool:
    """Tell the labels of a square table's rows from the names that rbind() makes up for the lines of a list."""
    made_up = all(re.search(r"\.\d+$", str(name)) for name in row_names)
    return len(row_names) <= 2 * len(header) and not made_up


def _array(value: RValue) -> tuple[np.ndarray, _Axes]:
    shape = _shape(value)
    with explaining_damage("file of R's"):
        return np.asarray(value.cells(), float).reshape(shape, order="F"), _axes(value, "dimnames", len(shape))


def _read_arrays(value: RValue, reading: Reading) -> Table:
    if len(_shape(value)) == 2:
        return _labelled(*_array(value), reading)
    if parts := value.parts():
        names, matrices = value.attribute("names"), list(map(_array, parts))
    else:
        values, axes = _array(value)
        at = _slice_axis(values.shape, axes)
        reading.note(f"The slices were taken from dimension {at + 1}.")
        names = axes.pop(at)
        check_size(max(values.shape[at - 1], values.shape[at - 2]), values.shape[at], dense=True)
        matrices = [(matrix, axes) for matrix in np.moveaxis(values, at, 0)]
    names = names or numbered(len(matrices))
    check_labels(names, [0] * len(names), "slice")
    dense = replace(reading, sparse=False)
    tables = [_labelled(values, axes, dense) for values, axes in matrices]
    return stack_tables(dict(zip(names, tables, strict=True)), reading)


def _slice_axis(shape: tuple[int, ...], axes: _Axes) -> int:
    """Find the axis that the other two have most in common without. In R it is usually the last."""

    def likeness(at: int) -> tuple[int, bool]:
        i, j = (axis for axis in range(3) if axis != at)
        return len(set(axes[i]) & set(axes[j])), shape[i] == shape[j]

    return max((2, 0, 1), key=likeness)


def _side_labels(shape: tuple[int, ...], axes: _Axes) -> tuple[list[str], list[str]]:
    """Give the labels of the rows and of the columns. A side without any takes those of the other, or numbers."""
    if len(shape) != 2:
        raise ValueError("the matrix does not say how many rows and columns it has. Save it again.")
    check_size(min(shape))
    check_size(max(shape))
    if not all(axes) and shape[0] != shape[1]:
        raise ValueError(f"the matrix has {shape[0]:,} rows and {shape[1]:,} columns, and is not a square table.")
    rows = axes[0] or axes[1] or numbered(shape[0])
    columns = axes[1] or rows
    if (len(rows), len(columns)) != shape:
        raise ValueError("the matrix does not have one name for each row and column. Save it again.")
    check_labels(rows, [0] * len(rows), "row")
    check_labels(columns, [0] * len(columns), "column")
    return rows, columns


def _labelled(values: np.ndarray, axes: _Axes, reading: Reading) -> Table:
    rows, columns = _side_labels(values.shape, axes)
    lines = list(range(1, len(rows) + 1))
    values, rows, columns, _ = without_margins(as_floats(values, reading), rows, columns, lines, reading)
    labels, at_row, at_column = match_columns(rows, columns, 0, reading)
    return from_dense(arrange(values, at_row, at_column), labels, None, reading)


def _read_sparse(value: RValue, reading: Reading) -> Table:
    from scipy.sparse import coo_array

    shape = tuple(map(int, value.attribute("Dim")))
    rows, columns = _side_labels(shape, _axes(value, "Dimnames", 2))
    slots = {name: np.asarray(value.attributes[name].cells()) for name in "ijpx" if name in value.attributes}
    with explaining_damage("file of R's"):
        i, x = slots["i"].astype(int), slots.get("x", np.ones(len(slots["i"])))
        j = slots["j"].astype(int) if "j" in slots else _column_of_each(slots["p"], len(i))
        matrix = coo_array((x, (i, j)), shape)
    labels, at_row, at_column = match_columns(rows, columns, 0, reading)
    i, j = _places(at_row, shape[0])[matrix.row], _places(at_column, shape[1])[matrix.col]
    kept = (i >= 0) & (j >= 0)
    entries = Entries(i[kept], j[kept], as_floats(matrix.data[kept], reading))
    symmetric = "".join(value.attribute("class"))[1] == "s"
    return from_entries(mirror(entries, symmetric), labels, None, reading)


def _column_of_each(pointers: np.ndarray, total: int) -> np.ndarray:
    """Give the column of each entry, from where each column begins."""
    counts = np.diff(pointers).astype(int)
    if counts.min(initial=0) < 0 or counts.sum() != total:
        raise ValueError("the columns of a sparse matrix do not add up to its entries")
    return np.repeat(np.arange(len(counts)), counts)


def _places(picked: np.ndarray, count: int) -> np.ndarray:
    """Give the object of each row or column, or -1, from the row or column of each object."""
    places = np.full(count, -1)
    places[picked[picked >= 0]] = np.flatnonzero(picked >= 0)
    return places
