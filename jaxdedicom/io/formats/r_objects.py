"""Get the data frames, arrays and sparse matrices out of a file of R's, through the rdata package.

Its parser is used without its converter, which fails on a whole workspace for one object that it does not know, and
on the tables of `table()`, whose axes have no names.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from jaxdedicom.data.warn import ignoring_warnings_of
from jaxdedicom.io.limits import check_unpacked
from jaxdedicom.io.reading import explaining_damage, require
from jaxdedicom.io.text.cells import Column

if TYPE_CHECKING:
    from rdata.parser import RObject

R_START = re.compile(rb"(RD[XAB][23]\r?\n)?(X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n)")
_REMEDY = "Save the table as CSV if you trust it."
# Python holds each text that R has deferred as an object of about this size.
_TEXT_BYTES = 200
_TIME_UNITS = {"Date": "D", "POSIXct": "s"}


@dataclass
class RValue:
    """An object of R's, and the encoding of the session that saved it."""

    parsed: "RObject"
    encoding: str

    @property
    def type(self) -> str:
        """R's own name for the kind of storage, such as REAL, STR or VEC."""
        return self.parsed.info.type.name

    @cached_property
    def attributes(self) -> dict[str, "RValue"]:
        """The attributes that are not NULL."""
        pairs = _pairs(self.parsed.attributes, self.encoding)
        return {name: value for name, value in pairs if value.type != "NILVALUE"}

    def attribute(self, name: str) -> list:
        """Give the cells of an attribute, or none if it is absent."""
        return list(self.attributes[name].cells()) if name in self.attributes else []

    def parts(self) -> list["RValue"]:
        """Give the members of a list, and none of anything else."""
        return [RValue(part, self.encoding) for part in self.parsed.value] if self.type == "VEC" else []

    def is_vector(self) -> bool:
        """Tell whether this holds real numbers, truth values or text."""
        return self.type in ("LGL", "INT", "REAL", "STR")

    def cells(self) -> Column:
        """Give an array of floats with NaN for NA, or for text, factors and dates a list with '' for NA."""
        if self.type == "STR":
            return [_text(cell, self.encoding) for cell in self.parsed.value]
        if not self.is_vector():
            return []
        classes = self.attribute("class")
        stored = self.parsed.value
        if "integer64" in classes:
            stored = np.ma.masked_equal(stored.view(np.int64), np.iinfo(np.int64).min)
        numbers = np.ma.filled(stored.astype(float), np.nan)
        if "factor" in classes:
            return np.array(["", *self.attribute("levels")], object)[np.nan_to_num(numbers).astype(int)].tolist()
        for unit in (_TIME_UNITS[name] for name in classes if name in _TIME_UNITS):
            return [text.replace("NaT", "") for text in numbers.astype(f"datetime64[{unit}]").astype(str).tolist()]
        return numbers


def _text(characters: "RObject", encoding: str) -> str:
    from rdata.conversion import convert_char

    text = convert_char(characters, default_encoding=encoding) or ""
    return text if isinstance(text, str) else text.decode("cp1252", "replace")


def _pairs(node: "RObject | None", encoding: str) -> Iterator[tuple[str, RValue]]:
    """Go through a chain of named values, such as a workspace or the attributes of an object."""
    while node is not None and node.info.type.name == "LIST" and node.tag is not None:
        symbol = node.tag.referenced_object or node.tag
        value, node = node.value
        yield _text(symbol.value, encoding), RValue(value, encoding)


def load_objects(data: bytes, size: int) -> dict[str, RValue]:
    """Give the objects of an unpacked file that takes `size` bytes on disk. The one object of an .rds has no name."""
    parser = require("rdata.parser", "stats", "a file of R's")
    expanded = len(data)

    def counted(expand: Callable, name: bytes) -> Callable:
        """Count a compact vector, such as 1:1e9, before it is written out."""

        def checked(state: "RObject") -> tuple:
            nonlocal expanded
            if name.startswith(b"compact"):
                expanded += 8 * max(0, int(state.value[0]))
            elif name == b"deferred_string":
                expanded += _TEXT_BYTES * len(state.value[0].value)
            check_unpacked(expanded, size, _REMEDY)
            return expand(state)

        return checked

    constructors = {name: counted(expand, name) for name, expand in parser.DEFAULT_ALTREP_MAP.items()}
    is_workspace = data.startswith(b"RD")
    with explaining_damage("file of R's", "Save the table alone, with saveRDS."), ignoring_warnings_of("rdata"):
        file = parser.parse_data(data, altrep_constructor_dict=constructors, extension=None if is_workspace else ".rds")
    encoding = file.extra.encoding or "UTF-8"
    return dict(_pairs(file.object, encoding)) if is_workspace else {"": RValue(file.object, encoding)}
