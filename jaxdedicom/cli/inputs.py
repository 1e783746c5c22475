"""From the flags to a table and a fitter's options."""

import warnings
from argparse import Namespace
from functools import partial, reduce
from operator import and_
from pathlib import Path

import numpy as np

import jaxdedicom as jd
from jaxdedicom.cli.arguments import OWN_OPTIONS
from jaxdedicom.cli.console import Console
from jaxdedicom.cli.constraint_file import read_constraint
from jaxdedicom.cli.covariates import column_options, covariates_of, offset_of, read_beside, terms_of
from jaxdedicom.cli.wording import with_flags
from jaxdedicom.core.constraint import Constraint
from jaxdedicom.core.description import Part
from jaxdedicom.data.conversion import is_sparse, shape_of
from jaxdedicom.data.messages import message_of
from jaxdedicom.data.table import Table
from jaxdedicom.fitting.options import NAMED_STARTS
from jaxdedicom.fitting.spec import ModelSpec
from jaxdedicom.fitting.types import Keywords
from jaxdedicom.io.reading import NoSuchColumn, Reading, plural
from jaxdedicom.io.text.names import ROLES
from jaxdedicom.losses.counts import NegativeBinomial
from jaxdedicom.losses.measurements import Huber
from jaxdedicom.models.catalog import SPECS

_READING = ("layout", "header", "match", "totals", "missing", "decimal", "delimiter", "encoding", "sheet", "sparse")
_LOSSES = {"negative_binomial": NegativeBinomial, "huber": Huber}
_FITTING = ("effects", "diagonal", "ridge", "method", "init", "n_starts", "key", "tol", "max_iter", *OWN_OPTIONS)
_LARGE_FILE = 50_000_000


def spec_of(arguments: Namespace) -> type[ModelSpec]:
    """Return what describes the chosen model."""
    return next(spec for spec in SPECS.values() if spec.name == arguments.model)


def input_files(arguments: Namespace) -> list[str]:
    """Return the user's own files, which nothing may overwrite."""
    named = (
        arguments.file,
        arguments.weights,
        arguments.subspace,
        arguments.pattern,
        arguments.attributes,
    )
    tables = (term.source for term in terms_of(arguments) if term.is_file)
    return [path for path in (*named, *(arguments.column_subspace or ()), *tables) if path is not None]


def _reading_options(arguments: Namespace) -> Keywords:
    columns = {role: getattr(arguments, role) or None for role in ROLES if getattr(arguments, role) is not None}
    return {name: getattr(arguments, name) for name in _READING} | {"columns": columns or None}


def _read_with_covariates(arguments: Namespace) -> Table:
    options = _reading_options(arguments) | {"unlisted": arguments.unlisted}
    further = column_options(terms_of(arguments))
    if further:
        options["columns"] = (options["columns"] or {}) | further
    try:
        return jd.read_table(arguments.file, **options)
    except NoSuchColumn as error:
        if error.key in further.get("covariates", ()):
            raise ValueError(f"There is no file {error.key!r}, and it is no column either. {error}") from None
        raise


def read(arguments: Namespace, console: Console) -> tuple[Table, list[str]]:
    """Return the transformed table, and sentences on how it came about."""
    large = Path(arguments.file).is_file() and Path(arguments.file).stat().st_size >= _LARGE_FILE
    shown = (large or None) if arguments.progress is None else arguments.progress
    with console.working("Reading", shown), warnings.catch_warnings(record=True) as raised:
        table = _read_with_covariates(arguments)
    for warning in raised:
        console.warn(message_of(warning.message))
    notes = [with_flags(note) for note in table.notes]
    if _is_blank(table):
        raise ValueError(
            f"{arguments.file}: every cell is 0 or missing, so there is nothing to fit. "
            f"Check how the file was understood: {' '.join(notes)}"
        )
    shape = shape_of(table.values)
    if len(shape) > spec_of(arguments).model.table_ndim():
        raise ValueError(
            f"{arguments.file} holds {plural(shape[0], 'slice')}, but {arguments.model} fits one table. "
            "Use --model rescal or --model dedicom3, or add up the slices of an edge list with --no-slice."
        )
    if len(shape) < spec_of(arguments).model.table_ndim():
        raise ValueError(
            f"{arguments.file} holds one table, but {arguments.model} fits a stack of them. "
            "Use --model dedicom, or name an edge list's column of slices with --slice."
        )
    for name in arguments.transform:
        table = _transformed(table, name, arguments)
        notes.append(f"Applied the transform {name}.")
    return table, notes


def _is_blank(table: Table) -> bool:
    parts = table.values if isinstance(table.values, list) else [table.values]
    stored = (part.data if is_sparse(part) else part for part in parts)
    return all(np.all((cells == 0) | np.isnan(cells)) for cells in stored)


def _transformed(table: Table, name: str, arguments: Namespace) -> Table:
    diagonal = arguments.diagonal is None
    if name in ("log", "log1p"):
        return jd.log_transform(table, float(name == "log1p"), diagonal=diagonal)
    return (jd.sqrt_transform if name == "sqrt" else getattr(jd, name))(table, diagonal=diagonal)


def _by_object(arguments: Namespace, table: Table, path: str, pattern: bool = False) -> np.ndarray:
    reading = Reading(decimal=arguments.decimal, encoding=arguments.encoding, of_table=False)
    return read_constraint(path, [str(label) for label in table.labels or ()], reading, pattern=pattern)


def _constraint_from_files(arguments: Namespace, table: Table) -> Constraint | None:
    numbers = partial(_by_object, arguments, table)
    if arguments.pattern is not None:
        free = numbers(arguments.pattern, pattern=True)
        if free.shape[1] != arguments.rank:
            raise ValueError(
                f"{arguments.pattern} has {plural(free.shape[1], 'column')} after the labels, but --rank is "
                f"{arguments.rank}. A pattern has one for each dimension."
            )
        return jd.Pattern(free)
    if arguments.column_subspace is not None:
        if len(arguments.column_subspace) != arguments.rank:
            raise ValueError(
                f"Give --column-subspace once for each dimension, {plural(arguments.rank, 'time')} in all."
            )
        return jd.ColumnSubspaces([numbers(path) for path in arguments.column_subspace])
    return None if arguments.subspace is None else jd.Subspace(numbers(arguments.subspace))


def _constraint(arguments: Namespace, table: Table) -> Constraint | None:
    parts = [
        jd.Simplex() if arguments.simplex else None,
        jd.Nonnegative() if arguments.nonnegative else None,
        _constraint_from_files(arguments, table),
    ]
    return reduce(and_, filter(None, parts)) if any(parts) else None


def fitter_options(arguments: Namespace, table: Table) -> Keywords:
    """Return the options that the flags set; the fitter's own defaults hold for the rest."""
    options = {name: getattr(arguments, name) for name in _FITTING} | {"constraint": _constraint(arguments, table)}
    if spec_of(arguments).model.part is Part.SYMMETRIC:
        del options["diagonal"]  # It never fits the diagonal.
    reading: Keywords = _reading_options(arguments) | {"sheet": None, "missing": None, "sparse": False}
    options["weights"] = arguments.weights and read_beside(arguments.weights, reading)
    options["offset"] = arguments.offset and offset_of(arguments, table, reading)
    options["covariates"] = covariates_of(arguments, table, reading) or None
    if arguments.attributes is not None:
        weight = 1.0 if arguments.attribute_weight is None else arguments.attribute_weight
        options["penalty"] = jd.Attributes(_by_object(arguments, table, arguments.attributes), weight)
    if arguments.loss:
        name, *setting = arguments.loss
        options["loss"] = _LOSSES[name](*setting) if setting else name
    if arguments.init not in (None, *NAMED_STARTS):
        try:
            options["init"] = jd.load(arguments.init)
        except FileNotFoundError:
            raise ValueError(
                f"--init {arguments.init} is neither a file nor one of {', '.join(NAMED_STARTS)}."
            ) from None
    return {name: value for name, value in options.items() if value is not None}
