"""Read N-Triples, through pyoxigraph."""

import re

import numpy as np

from jaxdedicom.data.entries import Entries
from jaxdedicom.data.table import Table
from jaxdedicom.io.lists import from_entries
from jaxdedicom.io.reading import Reading, explaining_damage, plural, require
from jaxdedicom.io.text.cells import factorize

TRIPLE = re.compile(r'(<[^<>\s]*>|_:\S+)\s*<[^<>\s]*>\s*[<_"].*\.\s*(#.*)?$')


def read_ntriples(text: bytes, reading: Reading) -> Table:
    """Read subjects as sources, objects as targets and predicates as slices."""
    reading.reject_options("N-Triples", "layout", "header", "match", "totals", "missing", "decimal")
    reading.reject_covariates("N-Triples")
    rdf = require("pyoxigraph", "graphs", "N-Triples")
    links: dict[tuple[str, ...], None] = {}
    literals = 0
    with explaining_damage("N-Triples file", "Correct that line."):
        for triple in rdf.parse(text, rdf.RdfFormat.N_TRIPLES, lenient=True):
            if isinstance(triple.object, rdf.Literal):
                literals += 1
            else:
                # A graph is a set of triples, so one that is stated again counts once.
                links[tuple(str(term).strip("<>") for term in (triple.subject, triple.object, triple.predicate))] = None
    if not links:
        raise ValueError("no triple links two objects: each ends in a literal, such as a name or a number.")
    if literals:
        reading.warn(f"Skipped {plural(literals, 'triple')} with a literal, such as a name or a number, as the object.")
    labels, ends = factorize([end for link in links for end in link[:2]])
    entries = Entries(ends[0::2], ends[1::2], np.ones(len(links)))
    if reading.columns:
        return from_entries(entries, labels, None, reading)
    slices, layers = factorize([link[2] for link in links])
    return from_entries(entries._replace(slices=layers), labels, slices, reading)
