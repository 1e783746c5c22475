"""Read the edge list that NetworkX writes by default, where each line ends in a dictionary of attributes."""

import ast
import re
from collections.abc import Iterable
from functools import cache

import numpy as np

from jaxdedicom.data.table import Table
from jaxdedicom.io.formats.edges import from_columns
from jaxdedicom.io.reading import Reading, fault
from jaxdedicom.io.text.numerals import cell_text

ATTRIBUTE_LINE = re.compile(r"([^{]+?)([ \t,;|])(\{(?:'.*)?\})")
_NUMPY_SCALAR = re.compile(r"np\.\w+\(([^()]*)\)")
_NOT_AN_EDGE = (
    "this is not a source, a target and a dictionary of plain attributes, as NetworkX writes them. "
    "If labels hold spaces, write the file again with tabs between the cells."
)


def read_attribute_list(lines: Iterable[str], reading: Reading) -> Table:
    """Read each attribute as a further column. As in NetworkX, an edge without a weight has the weight 1."""
    reading.reject_options("an edge list", "match")
    # Few dictionaries differ, and parsing one is slow.
    parse = cache(lambda text: dict(ast.literal_eval(_NUMPY_SCALAR.sub(r"\1", text))))
    numbers, ends, attributes = [], [], []
    for number, line in enumerate(map(str.strip, lines), 1):
        if not line or line.startswith(("#", "%")):
            continue
        match = ATTRIBUTE_LINE.fullmatch(line)
        if match is None:
            raise fault(number, _NOT_AN_EDGE)
        pair, delimiter, dictionary = match.groups()
        try:
            source, target = pair.split(None if delimiter == " " else delimiter)
            attributes.append(parse(dictionary))
        except (ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
            raise fault(number, _NOT_AN_EDGE) from None
        numbers.append(number)
        ends.append((source.strip(), target.strip()))
    names = list(dict.fromkeys(name for edge in attributes for name in edge))
    if "weight" in names:
        reading.columns = {"value": "weight", **(reading.columns or {})}
    reading.columns = {"source": 1, "target": 2, **(reading.columns or {})}
    columns = []
    for name in names:
        default = 1 if name == "weight" else None
        columns.append([cell_text(edge.get(name, default)) for edge in attributes])
    header = ["source", "target", *map(str, names)]
    return from_columns(header, [*zip(*ends, strict=True), *columns], numbers[0], np.array(numbers), reading)
