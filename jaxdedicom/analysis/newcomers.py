"""The arguments of `project`: the cells between new objects and those of a fit."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxdedicom.analysis.residuals import Fitted
from jaxdedicom.core.description import Part
from jaxdedicom.data.cellwise import cellwise
from jaxdedicom.data.conversion import is_frame, is_sparse, numbers
from jaxdedicom.data.factor import Factor
from jaxdedicom.data.labels import distinct, find, is_range_index, positions
from jaxdedicom.data.messages import listing
from jaxdedicom.data.table import Table, TableLike
from jaxdedicom.data.types import DataFrame, Label, Labels
from jaxdedicom.fitting.types import Covariates
from jaxdedicom.results.baseline import FittedLevels
from jaxdedicom.results.fit import Fit


class _Side(NamedTuple):
    """What the new objects send, or what they receive."""

    cells: np.ndarray  # (slices, new, old)
    names: Labels | None


def _labelled(values: np.ndarray, old: Iterable[Label], fit: Fit, name: str) -> np.ndarray:
    """Put the last axis in the fit's order. An old object that is not listed has a missing cell."""
    cells = np.full((len(values), len(fit.A)), np.nan)
    cells[:, positions(distinct(old, name), fit.labels or range(len(fit.A)), name, "the fit")] = values
    return cells


def _from_frame(frame: DataFrame, fit: Fit, name: str) -> _Side:
    """Read a DataFrame that has a row for each new object."""
    incoming = name == "received"
    # An axis that pandas numbered by default says nothing about the objects.
    new, old = (None if is_range_index(axis) else axis.tolist() for axis in frame.axes)
    if old is None or not (fit.labels or set(old) <= set(range(len(fit.A)))):
        by_position = _one_slice(numbers(frame.T if incoming else frame, name), fit, name)
        return by_position._replace(names=new and tuple(new))
    labels = set(fit.labels or ())
    if set(new or ()) & labels and not set(old) & labels:
        axis = "index" if incoming else "columns"
        raise ValueError(f"{name} must have the fit's objects in its {axis}. Transpose it.")
    return _Side(_labelled(numbers(frame, name), old, fit, name)[None], new and distinct(new, name))


def _one_slice(given: Any, fit: Fit, name: str) -> _Side:
    n = len(fit.A)
    incoming = name == "received"
    if isinstance(given, Mapping):
        return _Side(_labelled(numbers(list(given.values()), name)[None], list(given), fit, name)[None], None)
    if hasattr(given, "iloc"):
        if not is_frame(given):
            return _from_frame(given.to_frame().T, fit, name)
        return _from_frame(given.T if incoming else given, fit, name)
    cells = np.asarray(numbers(given.toarray() if is_sparse(given) else given, name), float)
    wanted = f"({n}, new objects)" if incoming else f"(new objects, {n})"
    if cells.ndim not in (1, 2) or n not in cells.shape or not cells.size:
        raise ValueError(f"{name} must have shape {wanted}, or ({n},) for one new object, but has shape {cells.shape}.")
    cells = np.atleast_2d(cells.T if incoming else cells)
    return _Side((cells if cells.shape[1] == n else cells.T)[None], None)


def _side(given: Any, fit: Fit, fitted: Fitted, name: str) -> _Side:
    if not fitted.stacked:
        return _one_slice(given, fit, name)
    count = len(fitted.M)
    if is_frame(given) or not hasattr(given, "__len__") or len(given) != count:
        raise ValueError(f"{name} must be a list, dict or array with the cells of each of the fit's {count} slices.")
    if isinstance(given, Mapping):
        parts = list(given.values())
        order = positions(fit.slices or range(count), list(given), "The fit", name)
        given = [parts[k] for k in order]
    sides = _matched([_one_slice(part, fit, name) for part in given], f"The slices of {name}")
    return _Side(np.concatenate([side.cells for side in sides]), sides[0].names)


def _matched(sides: list[_Side], what: str) -> list[_Side]:
    """Give all the sides the same new objects, in one order."""
    names = next((side.names for side in sides if side.names), None)
    counts_differ = len({side.cells.shape[1] for side in sides}) > 1
    names_differ = len({frozenset(side.names) for side in sides if side.names}) > 1
    if counts_differ or names_differ:
        raise ValueError(f"{what} must have the same new objects. Use NaN for the cells that are missing.")
    orders = [positions(names, side.names, what) if names and side.names else slice(None) for side in sides]
    return [_Side(side.cells[:, order], names) for side, order in zip(sides, orders, strict=True)]


def _labels(fit: Fit, names: Labels | None, count: int) -> Labels | None:
    if fit.labels is None and names is None:
        return None
    old = fit.labels or tuple(range(len(fit.A)))
    if names is None:
        candidates = [f"new {i + 1}" for i in range(count + len(old))]
        names = tuple(name for name in candidates if name not in old)[:count]
    if taken := set(names) & set(old):
        raise ValueError(f"The fit already has {listing(taken)}. Give each new object a label of its own.")
    return (*old, *names)


def _require_known_ratings(cells: np.ndarray, name: str, fit: Fit) -> None:
    ratings = np.unique(fit.baseline.loss.values)  # type: ignore[union-attr]
    if (new := ~np.isin(cells.astype(ratings.dtype), ratings) & ~np.isnan(cells)).any():
        raise ValueError(f"{name} has {cells[new][0]:g}, but the fit's ratings are {listing(ratings.tolist(), 12)}.")


def new_cells(
    fit: Fit, fitted: Fitted, sent: TableLike | None, received: TableLike | None
) -> tuple[np.ndarray, Labels | None]:
    """Return the cells, shaped (new, sent and received, slices, old), and the labels of all the objects."""
    given = {name: x for name, x in (("sent", sent), ("received", received)) if x is not None}
    if not given or (fit.part is Part.SKEW and len(given) < 2):
        needed = "both sent and received, whose difference a skew model fits" if given else "sent, received or both"
        raise ValueError(f"project needs {needed}: the cells between the new objects and the fit's.")
    sides = _matched([_side(x, fit, fitted, name) for name, x in given.items()], "sent and received")
    cells = np.full((2, *sides[0].cells.shape), np.nan)
    low, high = (-np.inf, np.inf) if fit.baseline is None else fit.baseline.loss.bounds
    for name, side in zip(given, sides, strict=True):
        if (bad := np.isinf(side.cells) | (side.cells < low) | (side.cells > high)).any():
            allowed = "finite" if low == -high else f"in [{low:g}, {high:g}]"
            raise ValueError(
                f"{name} has {side.cells[bad][0]:g}, but a cell must be {allowed}. Make it NaN to leave it out."
            )
        if "cuts" in fit.loss_parameters:
            _require_known_ratings(side.cells, name, fit)
        cells[int(name == "received")] = side.cells
    if fit.part is Part.SKEW:
        cells = (cells - cells[::-1]) / 2
    return cells.transpose(2, 0, 1, 3), _labels(fit, sides[0].names, cells.shape[2])


def _what_is_needed(fit: Fit, has_offset: bool) -> str:
    """Name the covariates or the offset that a fit has."""
    if fit.coefficients:
        return f"covariates {listing(fit.coefficients)}"
    return "an offset" if has_offset else "neither"


def _of_a_factor(given: object, name: Label, levels: Labels, fitted: FittedLevels, like: Table) -> np.ndarray:
    """Return what a factor adds to each cell, and NaN for a level that the fit does not have."""
    if not isinstance(given, Factor):
        raise ValueError(f"covariate {name!r} was a Factor in the fit. Pass one, of the old and the new objects.")
    values = [np.nan if at is None else fitted.values[at] for at in find(given.levels, levels)]
    codes = cellwise(given.codes, like, f"covariate {name!r}")
    return np.array([*values, np.nan])[np.nan_to_num(codes, nan=-1).astype(int)]


def total_offset(
    fit: Fit, labels: Labels | None, size: int, covariates: Covariates, offset: TableLike | None
) -> np.ndarray | None:
    """Return what `Baseline.known` is for the old and the new objects together."""
    baseline = fit.baseline
    old = None if baseline is None else baseline.known
    given = covariates or {}
    nothing_given = not given and offset is None
    if old is None and nothing_given:
        return None
    if old is None or nothing_given or not isinstance(given, Mapping) or set(given) != set(fit.coefficients):
        needed = _what_is_needed(fit, old is not None)
        raise ValueError(
            f"project needs the covariates and the offset that the fit has ({needed}), as tables of the old and the "
            "new objects together."
        )
    assert baseline is not None
    n = len(fit.A)
    like = Table(np.broadcast_to(0.0, (*old.shape[:-2], size, size)), labels, fit.slices)
    total = like.values + (0 if offset is None else cellwise(offset, like, "offset"))
    for name, beta, origin in zip(baseline.names, baseline.beta, baseline.origins, strict=True):
        total = total + float(beta) * (cellwise(given[name], like, f"covariate {name!r}") - np.float64(origin))
    for (name, levels), fitted in zip(baseline.factors, baseline.levels, strict=True):
        total = total + _of_a_factor(given[name], name, levels, fitted, like)
    total = np.where(np.isfinite(total), total, np.nan)
    if np.nanmax(np.abs(total[..., :n, :n] - old), initial=0) > 1e-3 * np.nanmax(np.abs(old), initial=0):
        raise ValueError("Among the old objects, covariates and offset differ from the fit's. Pass the same ones.")
    total[..., :n, :n] = old
    return total
