"""Which cells of a concrete table count. The checks work on masks, and keep no copy of the table or its weights."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdedicom.data.conversion import shape_of
from jaxdedicom.data.messages import UndeterminedWarning, about, listing
from jaxdedicom.data.table import Table
from jaxdedicom.data.tracing import is_sharded, traced
from jaxdedicom.data.types import Label
from jaxdedicom.data.warn import warn
from jaxdedicom.linalg.operators import SMALL, on_diagonal
from jaxdedicom.linalg.types import AnyArray, DType


def _cell(where: np.ndarray, table: Table) -> str:
    *k, i, j = (int(x) for x in np.unravel_index(where.argmax(), where.shape))
    names = table.labels or range(where.shape[-1])
    inside = f" of slice {(table.slices or range(len(where)))[k[0]]!r}" if k else ""
    return f"row {names[i]!r}, column {names[j]!r}{inside}"


def _diagonal(mask: np.ndarray) -> np.ndarray:
    return np.einsum("...ii->...i", mask)


@partial(jax.jit, static_argnums=1)
def _finite(X: Array, skip_diagonal: bool) -> Array:
    return (jnp.isfinite(X) | (skip_diagonal & on_diagonal(X))).all()


def _find_holes(X: AnyArray, W: AnyArray | None, table: Table, skip_diagonal: bool) -> tuple[np.ndarray | None, bool]:
    """Return where a table is NaN, or None if nowhere or on a diagonal that is left out; and whether it is."""
    if is_sharded(X):
        with jax.ensure_compile_time_eval():
            if W is not None or _finite(X, skip_diagonal):
                return None, skip_diagonal
        raise ValueError("X is split over devices and has NaN or infinite cells. Pass weights=jnp.isfinite(X).")
    X = np.asarray(X)
    with np.errstate(all="ignore"):
        if np.isfinite(X.sum()):
            return None, skip_diagonal
    if not traced(W):
        infinite = np.isinf(X) if W is None else np.isinf(X) & (np.asarray(W) > 0)
        _diagonal(infinite)[...] &= not skip_diagonal
        if infinite.any():
            raise ValueError(
                f"X has an infinite cell (for {X.dtype}) at {_cell(infinite, table)}. Make it NaN or give it "
                "weight 0 to leave it out."
            )
    holes = np.isnan(X)
    only_diagonal = np.count_nonzero(holes) == np.count_nonzero(_diagonal(holes))
    if W is None and only_diagonal and (skip_diagonal or (X.shape[-1] > SMALL and _diagonal(holes).all())):
        return None, True
    return holes if holes.any() else None, skip_diagonal


def check_observed(W: AnyArray | None, holes: np.ndarray | None, table: Table, skip_diagonal: bool, skew: bool) -> None:
    """Raise for a bad weight of a cell that is there, or if no cell counts; warn of objects without one."""
    n = shape_of(table.values)[-1]
    if traced(W) or is_sharded(W) or (W is None and holes is None and (n > 1 or not skip_diagonal)):
        return
    shape = (n, n) if W is None else W.shape
    counted = np.ones(shape, bool) if holes is None else ~holes
    _diagonal(counted)[...] &= not skip_diagonal
    if W is not None:
        bad = counted & ~(np.isfinite(W) & (W >= 0))
        if bad.any():
            raise ValueError(
                about(
                    "weights",
                    f"must be finite and non-negative, but is {np.broadcast_to(W, bad.shape)[bad][0]} at "
                    f"{_cell(bad, table)}. Use 0 to leave a cell out.",
                )
            )
        counted &= W > 0
    pairs: Any = counted.reshape(-1, n, n).any(0)
    seen = (pairs & pairs.T).any(0) if skew else pairs.any(0) | pairs.any(1)
    if not seen.any():
        raise ValueError(
            "X has no observed cell: all are missing, have weight 0 or lie on a diagonal that is left out. "
            "Check X, weights and diagonal."
        )
    unseen = [(table.labels or range(n))[i] for i in np.flatnonzero(~seen)]
    if unseen:
        effect = "the loadings there are zero, unless a subspace sets them"
        warn(f"No cell of {listing(unseen, 20)} is observed, so {effect}.", UndeterminedWarning)
    _warn_of_groups(pairs & pairs.T if skew else pairs | pairs.T, table.labels or range(n))


def _warn_of_groups(linked: np.ndarray, names: Sequence[Label]) -> None:
    """Warn where the observed pairs leave groups apart, or only ever join two sides."""
    groups = []
    steps = np.full(len(linked), -1)
    for first in np.flatnonzero(linked.any(0)):
        if steps[first] < 0:
            before = steps < 0
            front = np.array([first])
            step = 0
            while front.size:
                steps[front] = step
                step += 1
                front = np.flatnonzero(linked[front].any(0) & (steps < 0))
            groups.append(np.flatnonzero(before & (steps >= 0)))
    sides = [np.flatnonzero((steps >= 0) & (steps % 2 == side)) for side in (0, 1)]
    if len(groups) > 1:
        where, remedy = "between", "Fit each group on its own, or observe cells between them."
    elif len(sides[1]) and not any(linked[i, side].any() for side in sides for i in side):
        groups = sides
        where, remedy = "within either of", "Only the fitted cells between them mean anything."
    else:
        return

    def members(group: np.ndarray) -> str:
        return f"({listing((names[i] for i in group), 4)})"

    named = listing(groups, 3, members)
    effect = "so the data do not determine the fitted cells there, nor how the groups' loadings compare"
    warn(f"No cell {where} the groups {named} is observed, {effect}. {remedy}", UndeterminedWarning)


def survey(
    table: Table, W: AnyArray | None, dtype: DType, skip_diagonal: bool, skew: bool
) -> tuple[np.ndarray | None, bool]:
    """Check what can be seen of a dense table and its weights; return its holes and whether to skip its diagonal."""

    @np.errstate(over="ignore")
    def as_fitted(x: Any) -> Any:
        if x is None or traced(x) or is_sharded(x):
            return x
        return np.asarray(x, None if x.dtype.kind in "biu" else dtype)

    X, W = as_fitted(table.values), as_fitted(W)
    holes = None
    if not traced(X):
        holes, skip_diagonal = _find_holes(X, W, table, skip_diagonal)
    check_observed(W, holes, table, skip_diagonal, skew)
    return holes, skip_diagonal
