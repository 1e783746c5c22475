"""What the parsers share while one file is read: the options, the notes and the wording of errors."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from jaxdedicom.data.messages import listing


class Row(NamedTuple):
    """The trimmed cells of one line, with its number in the file or sheet, counted from 1."""

    line: int
    cells: list[str]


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

    of_table: bool = True
    """False for a file beside the table, to which `sheet` and `delimiter` do not apply, so that none is offered."""

    found_delimiter: str | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def note(self, sentence: str) -> None:
        """Record how something was understood."""
        self.notes.append(sentence)

    def warn(self, sentence: str) -> None:
        """Record a guess or a change that the user should check."""
        self.note(sentence)
        self.warnings.append(sentence)

    def reject_options(self, kind: str, *names: str) -> None:
        """Raise if one of the named options was given, since it has no effect on this kind of file."""
        for name in names:
            if getattr(self, name) is not None:
                option = "choosing columns" if name == "columns" else f"the option {name}="
                raise ValueError(f"{option} does not apply to {kind}. Leave it out.")


def fault(line: int, message: str) -> ValueError:
    """Make the error for something wrong on one line."""
    return ValueError(f"line {line}: {message}")


def quote(text: str) -> str:
    """Quote a piece of the file, cut to a length that suits a message."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def quote_all(texts: Iterable[str], most: int = 5) -> str:
    """Quote the first few of some pieces of the file, and count the rest."""
    return listing(texts, most, quote)


def plural(number: int, noun: str) -> str:
    """Write a number with its noun, in the plural where that is due."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
