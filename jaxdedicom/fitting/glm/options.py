"""The options `loss`, `effects`, `covariates` and `offset`, checked against a table."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxdedicom.core.loss import Loss
from jaxdedicom.core.predictors import EFFECTS, WHOLE_FIT, Predictors, margin
from jaxdedicom.data.arguments import choice, flag
from jaxdedicom.data.cellwise import cellwise
from jaxdedicom.data.containers import open_cells
from jaxdedicom.data.conversion import float_type, is_sparse, shape_of
from jaxdedicom.data.messages import about, listing
from jaxdedicom.data.storage.copies import empty
from jaxdedicom.data.table import Table, TableLike
from jaxdedicom.data.tracing import is_sharded, traced
from jaxdedicom.data.types import Label
from jaxdedicom.linalg.types import DType
from jaxdedicom.losses.measurements import Squares
from jaxdedicom.losses.names import checked_loss, in_precision

_SWEEPS = 500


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


def _known_table(given: TableLike, name: str, table: Table, seen: np.ndarray | None, dtype: np.dtype) -> Any:
    Z = cellwise(given, table, name)
    if traced(Z):
        return Z.astype(dtype)
    if seen is not None:
        cells = open_cells(Table(np.broadcast_to(Z, seen.shape), table.labels, table.slices), True, name)
        cells.refuse(
            ~np.isfinite(cells.values) & seen, "where X is observed", "Fill it in, or leave that cell of X out."
        )
    return np.asarray(Z, dtype)


def _beyond_effects(Z: np.ndarray, seen: np.ndarray, kinds: tuple[str, ...]) -> np.ndarray:
    """Return what the effects do not explain of a covariate in the observed cells, as a share of its size."""
    Z = np.where(seen, Z.astype(float), 0)
    Z /= np.linalg.norm(Z) or 1
    counts = {kind: np.maximum(margin(seen, kind), 1) for kind in kinds}  # type: ignore[arg-type]
    for _ in range(_SWEEPS):
        before = np.linalg.norm(Z)
        for kind in kinds:
            np.subtract(Z, margin(Z, kind) / counts[kind], out=Z, where=seen)  # type: ignore[arg-type]
        if not 1e-12 < np.linalg.norm(Z) < (1 - 1e-10) * before:
            break
    return Z


def _without_a_coefficient(name: Label, kinds: tuple[str, ...], others: list[Label]) -> str:
    """Say what a covariate repeats."""
    causes = ["the effects"] if kinds else []
    if others:
        causes.append(listing(others))
    cause = f"collinear with {' and '.join(causes)}" if causes else "zero"
    remedy = "Leave it out, or change effects" if kinds else "Leave it out"
    return f"covariate {name!r} is {cause} in the observed cells, so it has no coefficient. {remedy}."


def _check_independent(
    covariates: dict[Label, np.ndarray], seen: np.ndarray, kinds: tuple[str, ...], dtype: np.dtype
) -> None:
    earlier: dict[Label, np.ndarray] = {}
    for name, Z in covariates.items():
        rest = _beyond_effects(Z, seen, kinds)
        others: list[Label] = []
        for other, Y in earlier.items() if np.linalg.norm(rest) > np.finfo(dtype).eps ** 0.6 else ():
            overlap = np.vdot(Y, rest)
            if abs(overlap) > 1e-6 * np.linalg.norm(rest):
                others.append(other)
            rest = rest - overlap * Y
        if np.linalg.norm(rest) <= np.finfo(dtype).eps ** 0.6:
            raise ValueError(_without_a_coefficient(name, kinds, others))
        earlier[name] = rest / np.linalg.norm(rest)


def _stacked(covariates: list[Any], ndim: int, dtype: DType) -> Any:
    """Return the covariates as one array. Where none differs between the slices of a stack, it holds each once."""
    shape = np.broadcast_shapes((1,) * ndim, *(Z.shape for Z in covariates))
    if traced(covariates):
        return jnp.stack([jnp.broadcast_to(Z, shape) for Z in covariates])
    # JAX reads this copy in place, where it would have made one of each covariate.
    stacked = empty((len(covariates), *shape), np.dtype(dtype))
    for place, Z in zip(stacked, covariates, strict=True):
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
    dtype, seen = (
        float_type((X[0] if isinstance(X, list) else X).dtype, "X"),
        _observed(table, options.weights, diagonal),
    )
    _check_range(table, loss, seen, diagonal)
    if is_sparse(X) and (given or options.offset is not None):
        seen = np.broadcast_to(diagonal | ~np.eye(shape_of(X)[-1], dtype=bool), shape_of(X))
    covariates = {name: _known_table(Z, f"covariate {name!r}", table, seen, dtype) for name, Z in given.items()}
    offset = None if options.offset is None else _known_table(options.offset, "offset", table, seen, dtype)
    if seen is not None and seen.any() and not traced(list(covariates.values())):
        _check_independent(covariates, seen, kinds, dtype)
    stacked = _stacked(list(covariates.values()), len(shape_of(X)), dtype) if covariates else None
    return Predictors(in_precision(loss, dtype), stacked, offset, kinds, WHOLE_FIT), tuple(covariates)
