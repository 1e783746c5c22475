"""Read a MATLAB file of version 5 to 7, through SciPy."""

import io
import math
import struct
import zlib
from collections.abc import Iterator, Mapping
from typing import TypeAlias

import numpy as np
from scipy.sparse import coo_array, issparse

from jaxdedicom.data.entries import Entries
from jaxdedicom.data.table import Table
from jaxdedicom.data.types import SparseMatrix
from jaxdedicom.io.assemble import check_size, from_dense, numbered
from jaxdedicom.io.formats.npy import as_floats
from jaxdedicom.io.formats.sheets import choose_variable
from jaxdedicom.io.limits import check_unpacked
from jaxdedicom.io.lists import from_entries
from jaxdedicom.io.reading import Reading, explaining_damage, quote, quote_all

_HEADER_BYTES = 128
_COMPRESSED = 15
_OPAQUE_CLASS = 17
_REMEDY = "Save the table alone, with save -v6, if you trust it."

_Variable: TypeAlias = np.ndarray | SparseMatrix


def is_matlab(data: bytes) -> bool:
    """Tell a MATLAB file by the version and byte order that end its header."""
    return data[124:_HEADER_BYTES] in (b"\0\1IM", b"\1\0MI", b"\0\2IM", b"\2\0MI")


def read_matlab(data: bytes, reading: Reading) -> Table:
    """Read the one square array, or cell array of square matrices, with any labels that are saved beside it."""
    if 2 in data[124:126]:
        raise ValueError("the file is of MATLAB's version 7.3, which is not read. Save it again with save -v7.")
    with explaining_damage("MATLAB file"):
        _check_unpacked_size(data)
        variables = dict(_flatten(_load(data, reading)))
    value = variables[_choose_table(variables, reading)]
    if not issparse(value) and value.ndim == 3 and value.dtype != object and value.shape[0] == value.shape[1]:
        say = reading.warn if value.shape[1] == value.shape[2] else reading.note
        say("The slices were taken from the last dimension, as is usual in MATLAB.")
        value = np.moveaxis(value, -1, 0)
    stacked = value.dtype == object or value.ndim == 3
    parts = [value]
    if stacked:
        parts = list(value.ravel() if value.dtype == object else value)
    n = parts[0].shape[0]
    k = len(parts)
    check_size(n, k, dense=not any(map(issparse, parts)))
    labels = _names(variables, n, "objects", reading)
    slices = None
    if stacked:
        slices = numbered(k) if k == n else _names(variables, k, "slices", reading)
    if not any(map(issparse, parts)):
        return from_dense(as_floats(np.stack(parts) if stacked else value, reading), labels, slices, reading)
    listed = [coo_array(part) for part in parts]
    rows, columns, values = (np.concatenate([getattr(part, x) for part in listed]) for x in ("row", "col", "data"))
    layers = np.repeat(np.arange(k), [part.nnz for part in listed])
    return from_entries(Entries(rows, columns, as_floats(values, reading), layers), labels, slices, reading)


def _load(data: bytes, reading: Reading) -> dict[str, _Variable]:
    """Load the variables one by one, since SciPy cannot list a file that holds one of MATLAB's objects."""
    from scipy.io import loadmat, whosmat
    from scipy.io.matlab import varmats_from_mat

    variables = {}
    declared = 0
    for name, file in varmats_from_mat(io.BytesIO(data)):
        if _is_object(file.getvalue()):
            reading.note("Variables of MATLAB's own classes, such as string and table, were left out.")
        elif name:  # The variable without a name holds the contents of all the objects.
            # SciPy allocates a cell array or a structure as declared, before it finds that the contents are absent.
            declared += sum(math.prod(shape) for _, shape, kind in whosmat(file) if kind in ("cell", "struct"))
            check_unpacked(8 * declared, len(data), _REMEDY)
            variables[name] = loadmat(file)[name]
    return variables


def _byte_order(data: bytes) -> str:
    return "<" if data[126:_HEADER_BYTES] == b"IM" else ">"


def _is_object(data: bytes) -> bool:
    """Tell whether the one variable of a file is of MATLAB's own classes, from the flags after its first two tags."""
    word, variable = struct.Struct(f"{_byte_order(data)}I"), data[_HEADER_BYTES:]
    if word.unpack_from(variable)[0] == _COMPRESSED:
        variable = zlib.decompressobj().decompress(variable[8:], 20)
    return word.unpack_from(variable, 16)[0] & 0xFF == _OPAQUE_CLASS


def _check_unpacked_size(data: bytes) -> None:
    """Inflate the variables in small pieces and only count them, since SciPy has no limit."""
    order = _byte_order(data)
    start = _HEADER_BYTES
    size = 0
    while start + 8 <= len(data):
        kind, length = struct.unpack_from(f"{order}II", data, start)
        stream = zlib.decompressobj()
        variable = io.BytesIO(data[start + 8 : start + 8 + length])
        while kind == _COMPRESSED and (piece := variable.read(1 << 14)):
            check_unpacked(size := size + len(stream.decompress(piece)), len(data), _REMEDY)
        start += 8 + length


def _flatten(variables: Mapping[str, _Variable], prefix: str = "") -> Iterator[tuple[str, _Variable]]:
    """Go through the variables, and through the fields of structures under names such as Problem.A."""
    for name, value in variables.items():
        if not hasattr(value, "dtype"):
            continue
        if value.dtype.names and value.size == 1:
            yield from _flatten({field: value[field].item() for field in value.dtype.names}, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def _is_table(value: _Variable) -> bool:
    if value.dtype != object:
        return _is_real_square(value)
    parts = value.ravel()
    shapes = {np.shape(part) for part in parts}
    if len(shapes) != 1:
        return False
    return all(np.ndim(part) == 2 and _is_real_square(part) for part in parts)


def _is_real_square(value: _Variable) -> bool:
    """Recognise a square matrix of real numbers, or a stack of them with the slices first or last."""
    if value.ndim not in (2, 3) or value.dtype.kind not in "biuf" or 0 in value.shape:
        return False
    first, n, *last = value.shape
    return n > 1 and n in (first, *last)


def _choose_table(variables: dict[str, _Variable], reading: Reading) -> str:
    names = [name for name, value in variables.items() if _is_table(value)]
    if not names:
        raise ValueError(
            f"none of the variables ({quote_all(variables)}) is a square array of real numbers. "
            "If one is a list of edges, save it as CSV."
        )
    return choose_variable(names, reading)


def _names(variables: dict[str, _Variable], count: int, what: str, reading: Reading) -> list[str]:
    """Give the one list of so many distinct names in the file, or else numbers."""
    lists = {name: _texts(value) for name, value in variables.items() if value.dtype.kind in "OU"}
    fitting = [name for name, texts in lists.items() if len(texts) == len(set(texts) - {""}) == count]
    if len({tuple(lists[name]) for name in fitting}) > 1:
        reading.warn(f"{quote_all(fitting)} could each name the {what}, so these were numbered instead.")
    elif fitting:
        reading.note(f"The {what} are named by the variable {quote(fitting[0])}.")
        return lists[fitting[0]]
    return numbered(count)


def _texts(value: np.ndarray) -> list[str]:
    """Give the rows of a character matrix or the cells of a cell array, with '' for what is no text."""
    texts = []
    for cell in map(np.asarray, value.ravel()):
        is_text = cell.dtype.kind == "U" and cell.size == 1
        texts.append(cell.item().strip() if is_text else "")
    return texts
