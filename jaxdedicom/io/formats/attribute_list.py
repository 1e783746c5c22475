"""Read the edge list that NetworkX writes by default, where each line ends in a dictionary of attributes."""

import ast
import re
from collections.abc import Iterable
from functools import cache
from typing import Any

import numpy as np

from jaxdedicom.data.table import Table
from jaxdedicom.io.formats.edges import from_columns
from jaxdedicom.io.reading import Reading, fault
from jaxdedicom.io.text.numerals import cell_text

ATTRIBUTE_LINE = re.compile(r"([^{]+?)([ \t,;|])(\{(?:'.*)?\})")
_NUMPY_SCALAR = re.compile(r"np\.\w+\(([^()]*)\)")


def read_attribute_list(lines: Iterable[str], reading: Reading) -> Table:
    """Read each attribute as a further column. As in NetworkX, an edge without a weight has the weight 1."""
    reading.reject_options("an edge list", "match")
    # Few dictionaries differ, and parsing one is slow.
    parse = cache(lambda text: dict(ast.literal_eval(_NUMPY_SCALAR.sub(r"\1", text))))
    numbers, ends, attributes = [], [], []
    for number, line in enumerate(map(str.strip, lines), 1):
        if not line or line.startswith(("#", "%")):
            continue
        found: Any = ATTRIBUTE_LINE.fullmatch(line)
        try:
            source, target = found[1].split(None if found[2] == " " else found[2])
            attributes.append(parse(found[3]))
        except (ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
            raise fault(
                number,
                "this is not a source, a target and a dictionary of plain attributes, as NetworkX writes them. "
                "If labels hold spaces, write the file again with tabs between the cells.",
            ) from None
        numbers.append(number)
        ends.append((source.strip(), target.strip()))
    names = list(dict.fromkeys(name for own in attributes for name in own))
    if "weight" in names:
        reading.columns = {"value": "weight", **(reading.columns or {})}
    reading.columns = {"source": 1, "target": 2, **(reading.columns or {})}
    columns = [[cell_text(own.get(name, 1 if name == "weight" else None)) for own in attributes] for name in names]
    header = ["source", "target", *map(str, names)]
    return from_columns(header, [*zip(*ends, strict=True), *columns], numbers[0], np.array(numbers), reading)
