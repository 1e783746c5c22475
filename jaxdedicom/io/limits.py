"""The limits on everything in a file that expands: archives, XML entities and sheets."""

import io
import zipfile
from contextlib import suppress
from typing import IO, NoReturn
from xml.parsers import expat

from jaxdedicom.data.entries import MAX_CELLS
from jaxdedicom.io.reading import PastLimit

FREE_BYTES = 100_000_000
MAX_RATIO = 200
MAX_UNPACKED_BYTES = 1_000_000_000
BOUNDED_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
"""With its other methods, `zipfile` inflates a piece whole before it looks at the declared size."""


def check_unpacked(size: int, packed: int, remedy: str = "Unpack it yourself if you trust it.") -> None:
    """Refuse `size` bytes that come out of a file of `packed` bytes, if they are too many."""
    limit = min(MAX_UNPACKED_BYTES, max(FREE_BYTES, MAX_RATIO * packed))
    if size > limit:
        raise PastLimit(f"the contents unpack past the limit of {limit:,} bytes for a file of this size. {remedy}")


def open_zip(data: bytes, remedy: str) -> zipfile.ZipFile:
    """Open a zip archive whose parts are within the limit."""
    archive = zipfile.ZipFile(io.BytesIO(data))
    if any(part.compress_type not in BOUNDED_METHODS for part in archive.infolist()):
        raise PastLimit(f"the zip archive uses a compression other than the usual deflate. {remedy}")
    check_unpacked(sum(part.file_size for part in archive.infolist()), len(data), remedy)
    return archive


def xml_root(file: IO[bytes]) -> str:
    """Give the name of an XML document's root, or '' if it is no XML. One that declares entities is refused."""
    names: list[str] = []

    def refuse(*_: object) -> NoReturn:
        raise PastLimit("the XML declares entities, which can expand past any limit of memory. Remove them.")

    parser = expat.ParserCreate()
    parser.EntityDeclHandler = refuse
    parser.StartElementHandler = lambda name, _: names.append(name)
    with suppress(expat.ExpatError, LookupError):
        # Entities are declared before the root, so the rest need not be read.
        while not names and (piece := file.read(1 << 16)):
            parser.Parse(piece)
    return names[0].rpartition(":")[2] if names else ""


def check_span(span: int, filled: int, free: int, last_cell: str) -> None:
    """Refuse a sheet that spans too many cells, or far more than `free` with next to nothing in them."""
    limit = min(MAX_CELLS, free + 1000 * filled)
    if span > limit:
        raise PastLimit(
            f"the sheet reaches to {last_cell}, past the limit of {limit:,} cells for what it holds. "
            "Delete the stray or formatted cells outside the table, or save the table as CSV."
        )
