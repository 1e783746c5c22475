"""The options `loss`, `effects`, `covariates` and `offset`, checked against a table."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxdedicom.core.loss import Loss
from jaxdedicom.core.predictors import EFFECTS, WHOLE_FIT, Predictors
from jaxdedicom.data.arguments import choice, flag
from jaxdedicom.data.cellwise import cellwise
from jaxdedicom.data.containers import open_cells
from jaxdedicom.data.conversion import float_type, is_sparse, shape_of
from jaxdedicom.data.messages import about
from jaxdedicom.data.pairs import warn_of_repeated_pairs
from jaxdedicom.data.storage.copies import empty
from jaxdedicom.data.table import Table, TableLike
from jaxdedicom.data.tracing import is_sharded, traced
from jaxdedicom.data.unlisted import check_list
from jaxdedicom.fitting.glm.collinearity import check_independent
from jaxdedicom.linalg.types import DType
from jaxdedicom.losses.measurements import Squares
from jaxdedicom.losses.names import checked_loss, in_precision


def _observed(table: Table, weights: TableLike | None, diagonal: bool) -> np.ndarray | None:
    """Return which cells count; None where a trace hides that, or the table is sparse and all of them do."""
    if is_sparse(table.values) or traced((table, weights)) or is_sharded(table.values):
        return None
    seen = ~np.isnan(np.asarray(table.values))
    seen &= True if weights is None else np.asarray(cellwise(weights, table, "weights")) > 0
    np.einsum("...ii->...i", seen)[...] &= diagonal
    return seen


def _check_range(table: Table, loss: Loss, seen: np.ndarray | None, diagonal: bool) -> None:
    low, high = loss.bounds
    if (low, high) == (-np.inf, np.inf) or traced(table) or (seen is None and not is_sparse(table.values)):
        return
    problem = f"which is outside [{low:g}, {high:g}], the range of the loss {loss.name}"
    for part in table.values if isinstance(table.values, list) else [table.values]:
        one = Table(part, table.labels) if isinstance(table.values, list) else table
        cells = open_cells(one, diagonal or seen is not None, "X")
        outside = ((cells.values < low) | (cells.values > high)) & (True if seen is None else seen)
        cells.refuse(outside, problem, "Correct it, leave it out, or use another loss.")


def _known_table(given: TableLike, name: str, table: Table, seen: np.ndarray | None) -> Any:
    Z = cellwise(given, table, name)
    check_list(given, table, seen, name)
    if traced(Z):
        return Z
    if seen is not None:
        cells = open_cells(Table(np.broadcast_to(Z, seen.shape), table.labels, table.slices), True, name)
        cells.refuse(
            ~np.isfinite(cells.values) & seen, "where X is observed", "Fill it in, or leave that cell of X out."
        )
    return np.asarray(Z, None if Z.dtype.kind == "f" else float)


def _origin(Z: Any, seen: np.ndarray | None) -> float:
    """Return a typical value of a covariate, in few enough digits to be the same number in either precision."""
    if traced(Z):
        return 0
    counted = np.isfinite(Z) if seen is None else seen.reshape(-1, *Z.shape).any(0)
    mantissa, exponent = np.frexp(np.median(Z[counted]) if counted.any() else 0)
    return float(np.ldexp(float(np.float32(mantissa)), exponent))


@np.errstate(over="ignore")
def _stacked(covariates: list[Any], origins: list[float], ndim: int, dtype: DType) -> Any:
    """Return the covariates less their origins as one array, which holds each once unless one differs by slice."""
    shape = np.broadcast_shapes((1,) * ndim, *(Z.shape for Z in covariates))
    shifted = (Z if traced(Z) else np.subtract(Z, x, dtype=float) for Z, x in zip(covariates, origins, strict=True))
    if traced(covariates):
        return jnp.stack([jnp.broadcast_to(Z.astype(dtype), shape) for Z in shifted])
    # JAX reads this copy in place, where it would have made one of each covariate.
    stacked = empty((len(covariates), *shape), np.dtype(dtype))
    for place, Z in zip(stacked, shifted, strict=True):
        place[...] = Z
    return stacked


def checked_predictors(table: Table, options: Any) -> tuple[Predictors | None, tuple]:
    """Return the predictors of a call and the names of its covariates; None for plain least squares."""
    loss, given = checked_loss(options.loss), {} if options.covariates is None else options.covariates
    kinds = EFFECTS[choice(loss.default_effects if options.effects is None else options.effects, "effects", EFFECTS)]
    if not isinstance(given, Mapping):
        raise ValueError(about("covariates", "must be a dict of tables by name, as in {'distance': D}."))
    if type(loss) is Squares and not (kinds or given) and options.offset is None:
        return None, ()
    X, diagonal = table.values, flag(options.diagonal, "diagonal")
    dtype = float_type((X[0] if isinstance(X, list) else X).dtype, "X")
    seen = _observed(table, options.weights, diagonal)
    _check_range(table, loss, seen, diagonal)
    if not loss.scalable:
        warn_of_repeated_pairs(X, seen)
    if is_sparse(X) and (given or options.offset is not None):
        seen = np.broadcast_to(diagonal | ~np.eye(shape_of(X)[-1], dtype=bool), shape_of(X))
    covariates = {name: _known_table(Z, f"covariate {name!r}", table, seen) for name, Z in given.items()}
    offset = None if options.offset is None else _known_table(options.offset, "offset", table, seen).astype(dtype)
    tables = list(covariates.values())
    origins = [_origin(Z, seen) if kinds else 0 for Z in tables]
    if covariates and seen is not None and seen.any() and not traced(tables):
        check_independent(covariates, origins, seen, kinds, dtype)
    stacked = _stacked(tables, origins, len(shape_of(X)), dtype) if covariates else None
    predictors = Predictors(in_precision(loss, dtype), stacked, np.array(origins, dtype), offset, kinds, WHOLE_FIT)
    return predictors, tuple(covariates)
