"""From ``--covariate``, ``--offset`` and ``--factor`` to tables. The first two name a file or a column."""

from argparse import Namespace
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from os.path import exists, samefile
from pathlib import Path
from typing import NamedTuple

import numpy as np

import jaxdedicom as jd
from jaxdedicom.data.covariates import diagonal, pairs
from jaxdedicom.data.factor import Factor
from jaxdedicom.data.table import Table
from jaxdedicom.fitting.types import Keywords
from jaxdedicom.io.reading import NoSuchColumn

_UNLISTED = ("mirror", "zero")
_PREFIXES = ("log", "factor", *_UNLISTED)
_READY_MADE: dict[str, Callable[[Table], Factor]] = {
    "pairs": pairs,
    "directed_pairs": partial(pairs, directed=True),
    "diagonal": diagonal,
}


class Term(NamedTuple):
    """What one flag asks for, such as log:km or mirror:distances.csv."""

    text: str
    source: str
    """A file, or else a column of the table's own file."""
    prefixes: frozenset[str]

    @property
    def is_file(self) -> bool:
        """Whether there is a file of this name, which comes before a column."""
        return exists(self.source) and not Path(self.source).is_dir()


def _term(text: str) -> Term:
    term = Term(text, text, frozenset())
    while not term.is_file:
        prefix, _, rest = term.source.partition(":")
        if prefix not in _PREFIXES or not rest:
            break
        term = Term(text, rest, term.prefixes | {prefix})
    if term.prefixes >= {"log", "factor"} or term.prefixes.issuperset(_UNLISTED):
        raise ValueError(f"The prefixes of {text!r} exclude each other. Keep one of them.")
    if not term.is_file and term.prefixes.intersection(_UNLISTED):
        raise ValueError(f"There is no file {term.source!r}. For a column, use --unlisted in place of the prefix.")
    return term


def terms_of(arguments: Namespace) -> list[Term]:
    """Return the covariates and the offset."""
    return [_term(text) for text in (*(arguments.covariate or ()), arguments.offset) if text]


def column_options(terms: Iterable[Term]) -> dict[str, list[str]]:
    """Return what the option `columns` needs in order to read the terms that are columns."""
    columns = [term for term in terms if not term.is_file]
    factors = [term.source for term in columns if "factor" in term.prefixes]
    return {"covariates": [term.source for term in columns], "factors": factors} if columns else {}


def covariates_of(arguments: Namespace, table: Table, reading: Keywords) -> dict[str, Table | Factor]:
    """Return the covariates by name. `reading` has the options for those that are files."""
    terms = [_term(text) for text in arguments.covariate or ()]
    for term in terms:
        if term.is_file and samefile(term.source, arguments.file) and arguments.sheet is None:
            raise ValueError(
                f"--covariate {term.text} is the table itself, which cannot be regressed on itself. "
                "To use another column of that file, give the column's name."
            )
    columns = _columns_by_source(arguments, table)
    names = [_name(term, columns) for term in terms]
    if len(set(names)) < len(names):
        names = arguments.covariate
    given = {name: _table_of(term, table, columns, reading) for name, term in zip(names, terms, strict=True)}
    if taken := given.keys() & set(arguments.factor or ()):
        raise ValueError(f"--factor {min(taken)} has the name of a covariate. Rename that column or file.")
    return given | {kind: _READY_MADE[kind](table) for kind in arguments.factor or ()}


def offset_of(arguments: Namespace, table: Table, reading: Keywords) -> Table:
    """Return the offset."""
    offset = _table_of(_term(arguments.offset), table, _columns_by_source(arguments, table), reading)
    if isinstance(offset, Factor):
        raise ValueError(f"--offset {arguments.offset} has levels, but an offset needs numbers.")
    return offset


def _columns_by_source(arguments: Namespace, table: Table) -> dict[str, str]:
    """Return the name in `table.covariates` of each column, which may have been given by its position."""
    sources = list(dict.fromkeys(term.source for term in terms_of(arguments) if not term.is_file))
    if len(sources) != len(table.covariates):
        raise ValueError("A column is given both by its name and by its position. Use one of them.")
    return dict(zip(sources, table.covariates, strict=True))


def _name(term: Term, columns: dict[str, str]) -> str:
    name = Path(term.source).stem if term.is_file else columns[term.source]
    return f"log({name})" if "log" in term.prefixes else name


def _table_of(term: Term, table: Table, columns: dict[str, str], reading: Keywords) -> Table | Factor:
    if term.is_file:
        unlisted = next((prefix for prefix in _UNLISTED if prefix in term.prefixes), None)
        values = read_beside(term.source, reading | {"unlisted": unlisted})
    else:
        values = table.covariates[columns[term.source]]
    if isinstance(values, Factor) and "log" in term.prefixes:
        raise ValueError(f"{term.source!r} holds levels, which have no logarithm. Leave out log:.")
    if "log" in term.prefixes:
        return _logarithm(values)
    return Factor(values) if "factor" in term.prefixes and term.is_file else values


def _logarithm(table: Table) -> Table:
    """Take logarithms. A cell that has none, such as a distance of 0, is refused only if the fit needs it."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return replace(table, values=np.log(table.values))


def read_beside(path: str, reading: Keywords) -> Table:
    """Read a further table with the flags of the first, but for those that name a column which this file lacks."""
    try:
        return jd.read_table(path, **reading)
    except NoSuchColumn as error:
        columns = {role: key for role, key in reading["columns"].items() if key != error.key}
        return read_beside(path, reading | {"columns": columns or None})
