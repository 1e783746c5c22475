"""What the columns of an edge list hold, as far as a sample tells, and how a message names them."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from jaxdedicom.io.reading import Reading, fault, quote
from jaxdedicom.io.text.cells import Column, as_list, factorize
from jaxdedicom.io.text.layout import mostly_values
from jaxdedicom.io.text.names import ROLES
from jaxdedicom.io.text.numerals import cell_text

_SAMPLE = 1000

Roles = dict[str, int | None]


@dataclass
class Columns:
    """The columns of an edge list, and the roles that are settled so far."""

    header: Sequence[str] | None
    cells: Sequence[Column]
    line: int
    reading: Reading
    roles: Roles
    covariates: list[int] = field(default_factory=list)
    years: dict[int, str] = field(default_factory=dict)
    """The columns of values with the year of each, where each year has one."""
    direction: int | None = None
    """The column that says of each edge whether it is directed."""

    def __post_init__(self) -> None:
        self.heads = [list(map(cell_text, as_list(column[:_SAMPLE]))) for column in self.cells]
        self.numeric = [_is_numeric(head, self.reading) for head in self.heads]

    def title(self, j: int | None) -> str:
        if j is None:
            return "None"
        return quote(self.header[j]) if self.header else str(j + 1)

    def name(self, j: int) -> str:
        return self.header[j] if self.header else ""

    def option(self, **roles: int | None) -> str:
        return "columns={" + ", ".join(f"{role!r}: {self.title(j)}" for role, j in roles.items()) + "}"

    def unsure(self, cause: str, **example: int | None) -> ValueError:
        return fault(self.line, f"{cause}. Choose the columns by name or position, such as {self.option(**example)}.")

    def free(self) -> list[int]:
        # The full stop that ends each line of triples is no column of missing values.
        has_full_stops = not self.header and len(self.cells) == 4 and set(self.heads[-1]) == {"."}
        width = 3 if has_full_stops else len(self.cells)
        taken = {*self.roles.values(), *self.covariates, *self.years, self.direction}
        return [j for j in range(width) if j not in taken]

    def ends(self) -> list[int]:
        return [j for role in ROLES[:2] if (j := self.roles.get(role)) is not None]

    def sample_along(self, j: int) -> list[str]:
        """Give cells from all along a column, since a sorted file has few distinct ones at its top."""
        column = self.cells[j]
        step = 1 + len(column) // (2 * _SAMPLE)
        return list(map(cell_text, as_list(column[::step])))

    def distinct(self, j: int) -> set:
        return set(factorize(self.cells[j])[0]) - {""}

    def overlap(self, i: int, j: int) -> bool:
        """Tell whether two columns share a label. Their tops nearly always settle it."""
        shared_at_top = (set(self.heads[i]) & set(self.heads[j])) - {""}
        return bool(shared_at_top or self.distinct(i) & self.distinct(j))

    def repeats(self, j: int) -> bool:
        """Tell whether a column holds any cell twice. Its top nearly always settles it."""
        column = self.cells[j]
        return _has_repeats(column[:_SAMPLE]) or _has_repeats(column)


def _has_repeats(column: Column) -> bool:
    """Tell whether any cell occurs twice."""
    distinct, _ = factorize(column)
    return len(distinct) < len(column)


def _is_numeric(head: list[str], reading: Reading) -> bool:
    sample = [cell for cell in head if cell]
    return bool(sample) and mostly_values(sample, reading)
