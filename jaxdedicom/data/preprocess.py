"""Transformations to apply before fitting (Kiers & Takane, 1994, section 9).

Each returns the kind of table it was given, with its labels and missing cells, and treats the slices of a stack
one by one. Under a trace, where it cannot raise, a cell that has no transform becomes infinite: NaN would pass for
a missing cell, whereas every fitter refuses an infinite one.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxdedicom.data.arguments import flag
from jaxdedicom.data.containers import Cells, transformed
from jaxdedicom.data.messages import MAKE_DENSE, Advice, Message
from jaxdedicom.data.table import TableLike
from jaxdedicom.data.tracing import traced
from jaxdedicom.linalg import loops
from jaxdedicom.linalg.batching import one_by_one
from jaxdedicom.linalg.scaling import scaled_to
from jaxdedicom.linalg.small import mm
from jaxdedicom.linalg.types import AnyArray, Scalar


class Parts(NamedTuple):
    """X = symmetric + skew.

    Attributes
    ----------
    symmetric, skew : tables of the kind of X
        (X + X') / 2 and (X - X') / 2.
    symmetric_share, skew_share : scalar, or one per slice
        Their shares of the sum of squares, which add up to one. A zero table counts as symmetric.
    """

    symmetric: Any
    skew: Any
    symmetric_share: Any
    skew_share: Any


def _observed(cells: Cells) -> Any:
    return cells.xp.where(cells.xp.isnan(cells.values), 0, cells.values)


def _apply(X: TableLike, change: Callable[[Cells, AnyArray], AnyArray], diagonal: bool) -> Any:
    """Give new values to the observed cells. `change` also gets the values with zero for the missing ones."""

    def transform(cells: Cells) -> tuple[list[Cells], int]:
        values = change(cells, _observed(cells))
        xp = jax.numpy if traced(values) else cells.xp
        values = xp.where(cells.xp.isnan(cells.values), np.nan, values)
        return [replace(cells, values=values)], 0

    return transformed(X, transform, flag(diagonal, "diagonal"))[0][0]


def _refuse_sparse(cells: Cells, what: str, remedy: str) -> None:
    if cells.index is not None:
        raise ValueError(Message(f"{cells.name} is sparse, and {what} would fill its zeros. ", remedy))


def _mean_size(symmetric: Cells, skew: Cells) -> AnyArray:
    """Return for each cell the mean of |symmetric| + |skew| over its slice."""
    _, totals = symmetric.sums(abs(_observed(symmetric)) + abs(_observed(skew)), 2)
    return totals / symmetric.shape[-1] ** 2


def _squares_by_slice(part: Cells, unit: AnyArray, xp: ModuleType) -> AnyArray:
    """Return each slice's sum of squares in the given units."""
    squares = (_observed(part) / xp.where(unit > 0, unit, 1)) ** 2
    return part.sums(squares, 2)[0]


def split_parts(X: TableLike, *, diagonal: bool = True) -> Parts:
    """Split a table into its symmetric and skew parts, and give each part's share of the sum of squares.

    Parameters
    ----------
    X : array, masked array, DataFrame, Table, sparse matrix, or a stack of them
        Where one cell of a pair is missing, both are missing in both parts.
    diagonal : bool
        False treats the diagonal as missing; in a sparse table it is dropped.

    Returns
    -------
    Parts
        The named tuple `symmetric`, `skew`, `symmetric_share`, `skew_share`.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> parts = jd.split_parts([[0, 3], [1, 0]])
    >>> print(parts.skew.tolist(), f"{parts.skew_share:.0%}")
    [[0.0, 1.0], [-1.0, 0.0]] 20%
    """

    def split(cells: Cells) -> tuple[list[Cells], AnyArray]:
        xp = cells.xp
        parts = [cells.with_transpose(1), cells.with_transpose(-1)]
        # Squares are taken in units of the mean cell, where they neither overflow nor vanish.
        unit = _mean_size(*parts)
        symmetric, skew = (_squares_by_slice(part, unit, xp) for part in parts)
        return parts, skew / xp.where(skew > 0, symmetric + skew, 1)

    (symmetric, skew), share = transformed(X, split, flag(diagonal, "diagonal"))
    return Parts(symmetric, skew, 1 - share, share)


def normalize_rows(X: TableLike, *, diagonal: bool = True) -> Any:
    """Divide each row by the sum of its observed cells, so that counts become shares of what an object sends.

    A row of zeros stays zero, and a negative cell is an error. The arguments are those of `split_parts`.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> jd.normalize_rows([[1, 3], [0, 0]]).tolist()
    [[0.25, 0.75], [0.0, 0.0]]
    """

    def shares(cells: Cells, values: AnyArray) -> AnyArray:
        cells.refuse(values < 0, "which cannot be a share of its row", "Shift the table, or use double_center.")
        sums = cells.sums(values, 1)[1]
        return cells.xp.where(values < 0, np.inf, values / cells.xp.where(sums > 0, sums, 1))

    return _apply(X, shares, diagonal)


def log_transform(X: TableLike, offset: Scalar = 0.0, *, diagonal: bool = True) -> Any:
    """Return the natural logarithm of X + offset.

    Parameters
    ----------
    X, diagonal
        As for `split_parts`.
    offset : float
        Must make every observed cell positive. With 1, zeros stay zero, which a sparse table requires.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> jd.log_transform([[0, 9], [1, 0]], offset=1).round(2).tolist()
    [[0.0, 2.3], [0.69, 0.0]]
    """
    hidden = traced(offset)
    if np.ndim(offset) or not (hidden or (np.asarray(offset).dtype.kind in "fiu" and np.isfinite(offset))):
        raise ValueError(f"offset must be one finite number, but is {offset!r}.")
    shift: Any = offset if hidden else float(offset)
    keeps_zeros = not hidden and shift == 1

    def logarithm(cells: Cells, values: AnyArray) -> AnyArray:
        if not keeps_zeros:
            _refuse_sparse(cells, "a logarithm", "Pass offset=1 (static under jit), which keeps them.")
        xp = jax.numpy if hidden else cells.xp
        added = shift.astype(values.dtype) if hidden else shift
        bad = (values + added <= 0) & ~xp.isnan(cells.values)
        if xp is np and bad.any():
            above = f"Pass an offset above {-values.min():zg}, such as offset={1 - values.min():g} for log(x + offset)"
            only_diagonal = cells.index is None and bad.sum() == np.einsum("...ii", bad.astype(int)).sum()
            shifted = Advice("log of zero", above) if values.min() == 0 else above
            remedy = Message(shifted, ", or diagonal=False." if only_diagonal else ".")
            cells.refuse(bad, f"which has no logarithm{f' with offset={shift:g}' if shift else ''}", remedy)
        values = xp.where(values + added > 0, values, 1 + abs(added) - added)
        return xp.where(bad, -np.inf, xp.log1p(values) if keeps_zeros else xp.log(values + added))

    return _apply(X, logarithm, diagonal)


def sqrt_transform(X: TableLike, *, diagonal: bool = True) -> Any:
    """Return the square root of each cell, which evens out the variance of counts.

    A negative cell is an error. The arguments are those of `split_parts`.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> jd.sqrt_transform([[0, 9], [4, 1]]).tolist()
    [[0.0, 3.0], [2.0, 1.0]]
    """

    def root(cells: Cells, values: AnyArray) -> AnyArray:
        cells.refuse(values < 0, "which is negative and has no square root", "Shift the table, or make it NaN.")
        xp = cells.xp
        return xp.where(values < 0, np.inf, (values > 0) * xp.sqrt(xp.where(values > 0, values, 1)))

    return _apply(X, root, diagonal)


def _centered(X: AnyArray) -> AnyArray:
    X = X - X.mean(-1, keepdims=True)
    return X - X.mean(-2, keepdims=True)


def _solve(S: Array, b: Array) -> Array:
    """Solve symmetric systems under a trace, one at a time and differentiably."""
    if S.ndim > 2:
        return jax.vmap(_solve)(S, b)
    solve = one_by_one(jax.numpy.linalg.solve)
    return jax.lax.custom_linear_solve(lambda x: mm(S, x), b, lambda _, y: solve(S, y), symmetric=True)


def _centered_with_holes(X: AnyArray, W: AnyArray, xp: ModuleType) -> AnyArray:
    """Return the residuals of the least-squares row and column effects on the cells where W is one."""
    per_row, per_column = (xp.maximum(W.sum(axis, keepdims=True), 1) for axis in (-1, -2))

    def within_rows(Y: AnyArray) -> AnyArray:
        return W * (Y - (W * Y).sum(-1, keepdims=True) / per_row)

    # The normal equations of the column effects are singular, as a constant can move between rows and columns.
    # A slight ridge makes them solvable, and each further pass removes what it left.
    ridge = 128 * float(np.finfo(X.dtype).eps)
    matmul: Callable[..., AnyArray] = np.matmul if xp is np else mm
    solve: Callable[..., AnyArray] = np.linalg.solve if xp is np else _solve
    on_diagonal = per_column * (1 + ridge) * xp.broadcast_to(xp.eye(X.shape[-1]) > 0, X.shape)
    normal = on_diagonal - matmul(W.swapaxes(-1, -2), W / per_row)
    X = within_rows(X)
    for _ in range(3):
        X = within_rows(X - solve(normal, X.sum(-2)[..., None]).swapaxes(-1, -2))
    return X


def double_center(X: TableLike, *, diagonal: bool = True) -> Any:
    """Remove row and column effects, so that the observed cells of each row and column sum to zero (Chino, 1990).

    With missing cells the effects are the least-squares ones, which takes time of order n³. A sparse table is
    refused. The arguments are those of `split_parts`.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> jd.double_center([[1, 2], [3, 8]]).tolist()
    [[1.0, -1.0], [-1.0, 1.0]]
    """

    def center(cells: Cells, values: AnyArray) -> AnyArray:
        _refuse_sparse(cells, "double centring", Message("Pass ", MAKE_DENSE, " if it fits in memory."))
        xp = cells.xp
        W = (~xp.isnan(cells.values)).astype(values.dtype)
        if_complete = partial(_centered, values)
        with_holes = partial(_centered_with_holes, values, W, xp)
        if xp is np:
            return if_complete() if W.all() else with_holes()
        result = loops.cond(W.all(), if_complete, with_holes)
        return xp.where(xp.isfinite(result), result, np.inf)

    return _apply(X, center, diagonal)


def _scaled(cells: Cells, table: AnyArray, rows: AnyArray, columns: AnyArray, failure: str) -> AnyArray:
    """Return a table scaled to the given sums; where its zeros make that impossible, raise or give infinities."""
    table, reached = scaled_to(table, rows, columns)
    if cells.xp is np and not reached.all():
        raise ValueError(f"{cells.name} has too many zeros or missing cells {failure}. Add a small constant to it.")
    return cells.xp.where(reached, table, np.inf)


def _margins_of_counts(cells: Cells, values: AnyArray, what: str) -> tuple[AnyArray, AnyArray]:
    if cells.index is not None:
        raise ValueError(Message(f"{cells.name} is sparse, and {what} needs a dense table. Pass ", MAKE_DENSE, "."))
    cells.refuse(values < 0, "which is negative and so no count", "Make it NaN, or use double_center.")
    return values.sum(-1, keepdims=True), values.sum(-2, keepdims=True)


def pearson_residuals(X: TableLike, *, diagonal: bool = True) -> Any:
    """Return (x - e) / √e, where e is the count expected if senders chose their receivers independently.

    This takes the sizes of the objects out of a table of counts. With missing cells, e is that of quasi-independence:
    it has the table's own sums over the observed cells. An empty row or column gives zeros. The arguments are those
    of `split_parts`, but a sparse table is refused.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> jd.pearson_residuals([[6, 2], [2, 6]]).tolist()
    [[1.0, -1.0], [-1.0, 1.0]]
    """

    def residuals(cells: Cells, values: AnyArray) -> AnyArray:
        xp = cells.xp
        margins = _margins_of_counts(cells, values, "subtracting expected counts")
        observed = (~xp.isnan(cells.values)).astype(values.dtype)
        expected = _scaled(cells, observed, *margins, "to have expected counts")
        pearson = (values - expected) / xp.sqrt(xp.where(expected > 0, expected, 1))
        return xp.where((values < 0) | ~xp.isfinite(expected), np.inf, pearson)

    return _apply(X, residuals, diagonal)


def standardize_margins(X: TableLike, *, diagonal: bool = True) -> Any:
    """Scale the rows and columns until each sums to one, which keeps every odds ratio (Mosteller, 1968).

    An empty row or column stays zero; if there are more of one kind, the columns share the rows' total equally. Some
    patterns of zeros allow no such scaling, and are an error. The arguments are those of `split_parts`, but a sparse
    table is refused.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> jd.standardize_margins([[30, 20], [1, 6]]).round(3).tolist()
    [[0.75, 0.25], [0.25, 0.75]]
    """

    def standardized(cells: Cells, values: AnyArray) -> AnyArray:
        rows, columns = ((x > 0).astype(values.dtype) for x in _margins_of_counts(cells, values, "scaling the margins"))
        columns = columns * rows.sum(-2, keepdims=True) / cells.xp.maximum(columns.sum(-1, keepdims=True), 1)
        return cells.xp.where(values < 0, np.inf, _scaled(cells, values, rows, columns, "for equal margins"))

    return _apply(X, standardized, diagonal)
