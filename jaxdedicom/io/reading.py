"""What the parsers share while one file is read: the options, the notes and the wording of errors."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib import import_module
from types import ModuleType
from typing import NamedTuple

from jaxdedicom.data.messages import listing
from jaxdedicom.data.types import Label


class PastLimit(ValueError):
    """A file expands to more than is read. It need not be damaged."""


class NoSuchColumn(ValueError):
    """The option `columns` asks for a column, or for an attribute of edges, that is not there."""

    key: str | int = ""

    @classmethod
    def of(cls, key: str | int, message: str) -> "NoSuchColumn":
        """Make the error for one name or position."""
        error = cls(message)
        error.key = key
        return error


class Row(NamedTuple):
    """The trimmed cells of one line, with its number in the file or sheet, counted from 1."""

    line: int
    cells: Sequence[str]


@dataclass
class Reading:
    """The options of one `read_table` call, and what has been learnt about the file so far."""

    layout: str | None = None
    header: bool | None = None
    columns: Mapping[str, str | int | None] | None = None
    match: str | None = None
    totals: bool | None = None
    missing: tuple[str, ...] | None = None
    decimal: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    sparse: bool | None = None
    unlisted: str | None = None
    covariates: tuple[str | int, ...] = ()
    """The columns of covariates, factors included. `columns` has only the four roles."""
    factors: tuple[str | int, ...] = ()

    of_table: bool = True
    """False for a file beside the table, to which `sheet` and `delimiter` do not apply, so that none is offered."""

    found_delimiter: str | None = None
    found_decimal: str | None = None
    """The decimal mark that an earlier column has proved."""
    counted: bool = False
    """Whether the first line gave the number of the others."""
    categories: dict[str, list[Label]] = field(default_factory=dict)
    """The levels of each column that a frame or a file declares to be categorical."""
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def note(self, sentence: str) -> None:
        """Record how something was understood."""
        if sentence not in self.notes:
            self.notes.append(sentence)

    def warn(self, sentence: str) -> None:
        """Record a guess or a change that the user should check."""
        self.note(sentence)
        if sentence not in self.warnings:
            self.warnings.append(sentence)

    def chosen_columns(self) -> list[str | int]:
        """List the names and positions that the option `columns` gives."""
        return [key for key in (*(self.columns or {}).values(), *self.covariates) if key is not None]

    def reject_options(self, kind: str, *names: str) -> None:
        """Raise if one of the named options was given, since it has no effect on this kind of file."""
        if "columns" in names:
            self.reject_covariates(kind)
        for name in names:
            if getattr(self, name) is not None:
                option = "choosing columns" if name == "columns" else f"the option {name}="
                raise ValueError(f"{option} does not apply to {kind}. Leave it out.")

    def reject_covariates(self, kind: str) -> None:
        """Raise if covariates were asked of a kind of file that has no columns to hold them."""
        if self.covariates:
            key = self.covariates[0]
            raise NoSuchColumn.of(key, f"the chosen columns include {key!r}, but {kind} has no such columns.")


def fault(line: int, message: str) -> ValueError:
    """Make the error for something wrong on one line. The names of a frame's columns are on line 0."""
    return ValueError(f"line {line}: {message}" if line else message)


def require(module: str, extra: str, kind: str) -> ModuleType:
    """Import the parser of a kind of file, or say which extra has it."""
    try:
        return import_module(module)
    except ImportError:
        raise ValueError(
            f"reading {kind} needs {module.partition('.')[0]}. Install it with: pip install 'jaxdedicom[{extra}]'"
        ) from None


@contextmanager
def explaining_damage(kind: str, remedy: str = "Check that it is whole, or save it again.") -> Iterator[None]:
    """Turn whatever another library's parser raises into a sentence."""
    try:
        yield
    except PastLimit:
        raise
    except Exception as error:  # The parsers pass on whatever their zip, XML and struct layers raise.
        raise ValueError(f"the file is not a readable {kind} ({error}). {remedy}") from error


def quote(text: str) -> str:
    """Quote a piece of the file, cut to a length that suits a message."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def quote_all(texts: Iterable[str], most: int = 5) -> str:
    """Quote the first few of some pieces of the file, and count the rest."""
    return listing(texts, most, quote)


def plural(number: int, noun: str) -> str:
    """Write a number with its noun, in the plural where that is due."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
