"""The limit on what a saved fit may unpack to."""

import math
import os
import zipfile
from typing import BinaryIO

from numpy.lib import format as npy_format

from jaxdedicom.io.limits import BOUNDED_METHODS

FREE_BYTES = 500_000_000
MAX_RATIO = 100
_LONGEST_HISTORY = 1_000_001


def excess(file: BinaryIO) -> str | None:
    """Say why a saved fit is not to be unpacked, or return None. No array is read."""
    packed = file.seek(0, os.SEEK_END)
    archive = zipfile.ZipFile(file)
    parts = archive.infolist()
    if any(part.compress_type not in BOUNDED_METHODS for part in parts):
        return "is not a saved fit: it is compressed in a way that jaxdedicom.save does not use."
    size = sum(part.file_size for part in parts)
    limit = max(FREE_BYTES, MAX_RATIO * packed)
    if size <= limit or size - _explained_bytes(archive) <= limit:
        return None
    return (
        f"unpacks to {size:,} bytes, past the limit of {limit:,} for a file of its size. If you trust it, "
        "copy it uncompressed with numpy.savez(copy, **numpy.load(path)), and load the copy."
    )


def _explained_bytes(archive: zipfile.ZipFile) -> int:
    """Count the two arrays that a real fit may hold with next to no information, if their shapes suit the rest.

    The history of each fit in a batch is padded with NaN, and an offset may be the same in every cell.
    """
    batch, history, loadings, offset = (_shape(archive, name) for name in ("loss", "history", "model/A", "known"))
    cells = 0
    if history and history[:-1] == batch == loadings[:-2] and history[-1] <= _LONGEST_HISTORY:
        cells += math.prod(history)
    if len(offset) >= 2 and offset[-2:] == 2 * loadings[-2:-1]:
        cells += math.prod(offset)
    return 8 * cells


def _shape(archive: zipfile.ZipFile, name: str) -> tuple[int, ...]:
    if f"{name}.npy" not in archive.namelist():
        return ()
    with archive.open(f"{name}.npy") as file:
        return npy_format.read_array_header_1_0(file)[0] if npy_format.read_magic(file) == (1, 0) else ()
