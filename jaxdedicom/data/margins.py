"""Telling a table's totals from its objects."""

import re

import numpy as np

from jaxdedicom.data.types import Labels
from jaxdedicom.data.warn import warn

_TOTAL = re.compile(
    r"((grand|row|col|column)[ _.]?)?(totals?|sums?)|all|overall|totale|totaal|totalt|summe|summa|somme|suma"
    r"|gesamt(ergebnis|summe)?|insgesamt|total g[eé]n[eé]ral|итого|всего|[合总總][计計]|σ|∑",
    re.IGNORECASE,
)
_PERHAPS_TOTAL = re.compile(
    rf"{_TOTAL.pattern}|(the |whole )?world( total)?|wld|welt|monde|mundo|_?t|tot|both( sexes)?|(all|totals?)[ _,:-].*",
    re.IGNORECASE,
)
NAMED_SLACK = 0.02
"""The share by which what is named like a total may differ from the sum, since published figures are rounded."""


def is_total(label: str) -> bool:
    """Tell whether a label is a usual word for a total."""
    return _TOTAL.fullmatch(label.strip("(): ")) is not None


def may_be_total(label: str) -> bool:
    """Tell whether a label is a word for a total, or one such as "World" or "T" that as often means something else."""
    return _PERHAPS_TOTAL.fullmatch(label.strip("(): ")) is not None


def adds_up(values: np.ndarray, row: int, corner: int | list[int], named: bool) -> bool:
    """Tell whether a row is the sum of the others: roughly if its label says so, else beyond chance."""
    inner = np.delete(values, corner, axis=1)
    margin, body = inner[row], np.nan_to_num(np.delete(inner, row, axis=0))
    error, size = np.abs(margin - body.sum(axis=0)), np.abs(body).sum(axis=0)
    if named:
        return bool(np.nansum(error) <= NAMED_SLACK * size.sum())
    telling = min(body.shape) >= 3 and np.count_nonzero(body) >= 2 * len(margin)
    return bool(telling and np.all(error <= 1e-9 * size))


def warn_of_margins(values: np.ndarray, labels: Labels, name: str) -> None:
    """Warn where the first or last object of a DataFrame is the sum of the others, as in a crosstab with margins."""
    if len(labels) <= 2:
        return
    for i in (0, len(labels) - 1):
        named = is_total(str(labels[i]))
        # The corner of a total is the largest cell of its row, which spares most large tables the sums.
        if (
            (named or values[i, i] == values[i].max())
            and adds_up(values, i, i, named)
            and adds_up(values.T, i, i, named)
        ):
            drop = f"{name}.drop(index={labels[i]!r}, columns={labels[i]!r})"
            message = f"Row and column {labels[i]!r} of {name} hold the totals of the others, yet count as an object."
            warn(f"{message} Pass {drop} to leave them out.")
