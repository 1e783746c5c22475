"""Guard against a covariate or an offset that was read from a list, and is 0 only where the list has no line."""

import numpy as np

from jaxdedicom.data.cellwise import cellwise
from jaxdedicom.data.conversion import is_sparse, shape_of
from jaxdedicom.data.messages import Advice, Message, about
from jaxdedicom.data.table import Table
from jaxdedicom.data.warn import warn

_MIRROR = Advice("mirror a list", "read it with unlisted='mirror'")
_ZERO = Advice("unlisted are zero", "read it with unlisted='zero'")
_LEAVE_OUT = Advice("leave out unlisted", "read that with unlisted='missing'")


def check_list(given: object, table: Table, seen: np.ndarray | None, name: str) -> None:
    """Warn where a list lacks a pair that the table has observed, and refuse a covariate that is the table's own list.

    `seen` marks the observed cells, and is None where a trace hides them.
    """
    if seen is None or not isinstance(given, Table) or given.listed.cells is None:
        return
    if given.listed.cells.shape != shape_of(given.values):
        return  # The values were replaced by others.
    if name != "offset" and _is_same(given, table, seen):
        problem = "has the very values of the table, which cannot be regressed on itself. Choose another column."
        raise ValueError(about(name, problem))
    listed = cellwise(Table(given.listed.cells, given.labels, given.slices), table, name) > 0
    lacking = seen & ~listed
    if not lacking.any():
        return
    *_, i, j = np.unravel_index(lacking.argmax(), lacking.shape)
    labels = table.labels or range(lacking.shape[-1])
    finding = (
        f"does not list {np.count_nonzero(lacking):,} of the observed pairs, such as {labels[i]!r} to {labels[j]!r}, "
        "and counts as 0 there. "
    )
    warn(about(name, Message(finding, _remedy(listed, lacking), " If 0 is right, ", _ZERO, ".")))


def _is_same(given: Table, table: Table, seen: np.ndarray) -> bool:
    if is_sparse(table.values) or given.labels != table.labels or given.values.shape != seen.shape:
        return False
    return bool(seen.any()) and np.array_equal(given.values[seen], np.asarray(table.values)[seen])


def _remedy(listed: np.ndarray, lacking: np.ndarray) -> str:
    off_diagonal = ~np.eye(listed.shape[-1], dtype=bool)
    if not (lacking & off_diagonal).any():
        return "They all lie on the diagonal, which diagonal=False leaves out."
    if not (listed & listed.mT & off_diagonal).any():
        return Message("It gives each pair once, so ", _MIRROR, " if a value holds in both directions.")
    return Message("Add those pairs, or, if the table lacks them too, ", _LEAVE_OUT, ".")
