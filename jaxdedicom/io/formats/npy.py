"""Read a NumPy .npy file."""

import io
import math
from tokenize import TokenError

import numpy as np
from numpy.lib import format as npy_format

from jaxdedicom.data.table import Table
from jaxdedicom.io.assemble import check_size, from_dense, numbered
from jaxdedicom.io.reading import Reading
from jaxdedicom.io.text.numerals import blank_codes

NPY_MAGIC = b"\x93NUMPY"


def read_npy(data: bytes, reading: Reading) -> Table:
    """Read an array of shape (n, n) or (k, n, n). Its header is checked first, and nothing is unpickled."""
    file = io.BytesIO(data)
    try:
        old = npy_format.read_magic(file) == (1, 0)
        shape, fortran, dtype = (npy_format.read_array_header_1_0 if old else npy_format.read_array_header_2_0)(file)
    except (ValueError, SyntaxError, TypeError, TokenError):
        raise ValueError("the header of the .npy file is damaged. Save the array again.") from None
    if dtype.kind not in "biuf":
        raise ValueError(f"the array holds {dtype}, not real numbers. Save it as floats.")
    if len(shape) not in (2, 3) or shape[-1] != shape[-2]:
        raise ValueError(f"the array has shape {shape}, not (n, n) or (k, n, n). Put any slices first.")
    check_size(shape[-1], math.prod(shape[:-2]), dense=True)
    if len(data) - file.tell() < math.prod(shape) * dtype.itemsize:
        raise ValueError(f"the file is too short for its declared shape {shape}. Save the array again.")
    flat = np.frombuffer(data, dtype, math.prod(shape), file.tell())
    values = as_floats(flat.reshape(shape, order="F" if fortran else "C"), reading)
    slices = numbered(shape[0]) if len(shape) == 3 else None
    return from_dense(values, numbered(shape[-1]), slices, reading)


def as_floats(stored: np.ndarray, reading: Reading) -> np.ndarray:
    """Copy stored numbers to float64, with NaN for the codes of missing values."""
    values = stored.astype(np.float64, order="C")
    if np.isinf(values).any():
        where = np.argwhere(np.isinf(values))[0].tolist()
        raise ValueError(f"the cell at {where} is infinite. Use NaN for a missing value.")
    return blank_codes(values, reading)
