"""The options that all fitters share, and their checks."""

from typing import Any

import numpy as np

from jaxdedicom.core.constraint import FREE, Constraint
from jaxdedicom.data.conversion import numbers
from jaxdedicom.data.labels import positions
from jaxdedicom.data.table import Labels
from jaxdedicom.data.tracing import traced


def bind(constraint: Any, labels: Labels | None, n: int, rank: int | None) -> Constraint:
    """Check a fitter's `constraint` argument."""
    if constraint is None:
        return FREE
    if not isinstance(constraint, Constraint):
        raise ValueError(
            "constraint must be Subspace(G), ColumnSubspaces([...]), Pattern(free) or Nonnegative(), but is "
            f"of type {type(constraint).__name__}."
        )
    return constraint.bind(labels, n, rank)


def start_loadings(init: Any, labels: Labels | None, n: int, rank: int, dtype: Any) -> Any:
    """Check starting loadings, and put those of a labelled DataFrame in the table's order."""
    A = numbers(init, "init")
    if A.shape != (n, rank):
        raise ValueError(f"init must have one row per object and one column per dimension, {(n, rank)}, not {A.shape}.")
    if labels is not None and hasattr(init, "columns") and type(init.index).__name__ != "RangeIndex":
        A = A[positions(labels, init.index.tolist(), "X", "init")]
    if not traced(A) and not np.isfinite(np.asarray(A)).all():
        raise ValueError("init has NaN or infinite loadings. Pass finite ones.")
    return A.astype(dtype)
