"""The options `loss`, `effects`, `covariates` and `offset`, checked against a table."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxdedicom.core.loss import FittedLoss, Loss
from jaxdedicom.core.predictors import EFFECTS, RANDOM, Predictors
from jaxdedicom.data.arguments import choice, flag
from jaxdedicom.data.cellwise import cellwise
from jaxdedicom.data.containers import open_cells
from jaxdedicom.data.conversion import float_type, is_sparse, shape_of
from jaxdedicom.data.factor import Factor
from jaxdedicom.data.messages import about
from jaxdedicom.data.pairs import warn_of_repeated_pairs
from jaxdedicom.data.storage.copies import empty
from jaxdedicom.data.storage.sparse import refuse_sparse
from jaxdedicom.data.table import Table, TableLike
from jaxdedicom.data.tracing import is_sharded, traced
from jaxdedicom.data.types import Label
from jaxdedicom.data.unlisted import check_list
from jaxdedicom.fitting.glm.collinearity import check_independent
from jaxdedicom.fitting.glm.factors import checked_factors
from jaxdedicom.fitting.plan import NO_NAMES, Names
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


def _for_cells(loss: Loss, table: Table, seen: np.ndarray | None, diagonal: bool) -> Loss:
    """Check the cells against the loss, and return it with the shapes that they need."""
    if loss.has_cuts:
        refuse_sparse(table.values, f"the loss {loss.name}")
    else:
        _check_range(table, loss, seen, diagonal)
    if not loss.scalable:
        warn_of_repeated_pairs(table.values, seen)
    if not isinstance(loss, FittedLoss):
        return loss
    return loss.for_cells(None if seen is None else np.asarray(table.values, _dtype(table))[seen])


def _dtype(table: Table) -> np.dtype:
    return float_type((table.values[0] if isinstance(table.values, list) else table.values).dtype, "X")


def _with_covariates(
    predictors: Predictors, given: Mapping[Label, TableLike], table: Table, seen: np.ndarray | None
) -> Predictors:
    covariates = {name: _known_table(Z, f"covariate {name!r}", table, seen) for name, Z in given.items()}
    tables, dtype = list(covariates.values()), _dtype(table)
    origins = [_origin(Z, seen) if predictors.kinds else 0 for Z in tables]
    if seen is not None and seen.any() and not traced(tables):
        check_independent(covariates, origins, seen, predictors, dtype)
    stacked = _stacked(tables, origins, len(shape_of(table.values)), dtype)
    active = np.array([len(covariates), 1, 1], np.int32)
    return replace(predictors, covariates=stacked, origins=np.array(origins, dtype), active=active)


def checked_predictors(table: Table, options: Any) -> tuple[Predictors | None, Names]:
    """Return the predictors of a call and the names of its covariates; None for plain least squares."""
    loss, given = checked_loss(options.loss), {} if options.covariates is None else options.covariates
    effects = choice(loss.default_effects if options.effects is None else options.effects, "effects", EFFECTS)
    if not isinstance(given, Mapping):
        raise ValueError(about("covariates", "must be a dict of tables by name, as in {'distance': D}."))
    if type(loss) is Squares and not (EFFECTS[effects] or given) and options.offset is None:
        return None, NO_NAMES
    X, diagonal, dtype = table.values, flag(options.diagonal, "diagonal"), _dtype(table)
    seen = _observed(table, options.weights, diagonal)
    loss = in_precision(_for_cells(loss, table, seen, diagonal), dtype)
    if is_sparse(X) and (given or options.offset is not None):
        seen = np.broadcast_to(diagonal | ~np.eye(shape_of(X)[-1], dtype=bool), shape_of(X))
    offset = None if options.offset is None else _known_table(options.offset, "offset", table, seen).astype(dtype)
    no_covariates = np.array([0, 1, 1], np.int32)
    predictors = Predictors(
        loss, None, np.zeros(0, dtype), offset, EFFECTS[effects], no_covariates, shrunk=effects == RANDOM
    )
    factors = {name: Z for name, Z in given.items() if isinstance(Z, Factor)}
    numeric = {name: Z for name, Z in given.items() if name not in factors}
    if factors:
        levels, aliasing = checked_factors(factors, table, seen, diagonal, predictors)
        predictors = replace(predictors, factors=levels, aliasing=aliasing)
    if numeric:
        predictors = _with_covariates(predictors, numeric, table, seen)
    return predictors, Names(tuple(numeric), tuple((name, factor.levels) for name, factor in factors.items()))
