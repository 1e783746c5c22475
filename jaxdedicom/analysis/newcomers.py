"""The arguments of `project`: the cells between new objects and those of a fit."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxdedicom.analysis.residuals import Fitted
from jaxdedicom.core.description import Part
from jaxdedicom.data.cellwise import cellwise
from jaxdedicom.data.conversion import is_frame, is_sparse, numbers
from jaxdedicom.data.labels import distinct, is_range_index, positions
from jaxdedicom.data.messages import listing
from jaxdedicom.data.table import Table
from jaxdedicom.data.types import Labels
from jaxdedicom.results.fit import Fit


class _Side(NamedTuple):
    """What the new objects send, or what they receive."""

    cells: np.ndarray  # (slices, new, old)
    names: Labels | None


def _labelled(values: np.ndarray, old: Any, fit: Fit, name: str) -> np.ndarray:
    """Put the last axis in the fit's order. An old object that is not listed has a missing cell."""
    cells = np.full((len(values), len(fit.A)), np.nan)
    cells[:, positions(distinct(old, name), fit.labels or range(len(fit.A)), name, "the fit")] = values
    return cells


def _one_slice(given: Any, fit: Fit, name: str) -> _Side:
    n, incoming = len(fit.A), name == "received"
    if isinstance(given, Mapping):
        return _Side(_labelled(numbers(list(given.values()), name)[None], list(given), fit, name)[None], None)
    if hasattr(given, "iloc"):
        frame = given.to_frame().T if not is_frame(given) else given.T if incoming else given
        # An axis that pandas numbered by default says nothing about the objects.
        new, old = (None if is_range_index(axis) else axis.tolist() for axis in frame.axes)
        if old is not None and (fit.labels or set(old) <= set(range(n))):
            if set(new or ()) & set(fit.labels or ()) and not set(old) & set(fit.labels or ()):
                raise ValueError(
                    f"{name} must have the fit's objects in its {'index' if incoming else 'columns'}. Transpose it."
                )
            return _Side(_labelled(numbers(frame, name), old, fit, name)[None], new and distinct(new, name))
        return _one_slice(numbers(frame.T if incoming else frame, name), fit, name)._replace(names=new and tuple(new))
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
        given = [list(given.values())[k] for k in positions(fit.slices or range(count), list(given), "The fit", name)]
    sides = _matched([_one_slice(part, fit, name) for part in given], f"The slices of {name}")
    return _Side(np.concatenate([side.cells for side in sides]), sides[0].names)


def _matched(sides: list[_Side], what: str) -> list[_Side]:
    """Give all the sides the same new objects, in one order."""
    names = next((side.names for side in sides if side.names), None)
    if len({side.cells.shape[1] for side in sides}) > 1 or any(
        set(s.names or names) != set(names) for s in sides if names
    ):
        raise ValueError(f"{what} must have the same new objects. Use NaN for the cells that are missing.")
    orders = [positions(names, side.names, what) if names and side.names else slice(None) for side in sides]
    return [_Side(side.cells[:, order], names) for side, order in zip(sides, orders, strict=True)]


def _labels(fit: Fit, names: Labels | None, count: int) -> Labels | None:
    if fit.labels is None and names is None:
        return None
    old = fit.labels or tuple(range(len(fit.A)))
    if names is None:
        free = (name for i in range(count + len(old)) if (name := f"new {i + 1}") not in old)
        names = tuple(free)[:count]
    if taken := set(names) & set(old):
        raise ValueError(f"The fit already has {listing(taken)}. Give each new object a label of its own.")
    return (*old, *names)


def new_cells(fit: Fit, fitted: Fitted, sent: Any, received: Any) -> tuple[np.ndarray, Labels | None]:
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
        cells[int(name == "received")] = side.cells
    if fit.part is Part.SKEW:
        cells = (cells - cells[::-1]) / 2
    return cells.transpose(2, 0, 1, 3), _labels(fit, sides[0].names, cells.shape[2])


def known_part(fit: Fit, labels: Labels | None, size: int, covariates: Any, offset: Any) -> np.ndarray | None:
    """Return offset + Σ β Z for the old and the new objects together."""
    old, given = None if fit.baseline is None else fit.baseline.known, covariates or {}
    if old is None and not given and offset is None:
        return None
    if (
        old is None
        or not isinstance(given, Mapping)
        or set(given) != set(fit.coefficients)
        or not (given or offset is not None)
    ):
        needed = (
            f"covariates {listing(fit.coefficients)}" if fit.coefficients else "neither" if old is None else "an offset"
        )
        raise ValueError(
            f"project needs the covariates and the offset that the fit has ({needed}), as tables of the old and the "
            "new objects together."
        )
    n, like = len(fit.A), Table(np.broadcast_to(0.0, (*old.shape[:-2], size, size)), labels, fit.slices)
    known = like.values + (0 if offset is None else cellwise(offset, like, "offset"))
    for name, beta in fit.coefficients.items():
        known = known + float(beta) * cellwise(given[name], like, f"covariate {name!r}")
    known = np.where(np.isfinite(known), known, np.nan)
    if np.nanmax(np.abs(known[..., :n, :n] - old), initial=0) > 1e-3 * np.nanmax(np.abs(old), initial=0):
        raise ValueError("Among the old objects, covariates and offset differ from the fit's. Pass the same ones.")
    known[..., :n, :n] = old
    return known
