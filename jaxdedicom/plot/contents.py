"""What the figures read from a fit, as NumPy arrays, and their refusals."""

from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np

from jaxdedicom.analysis.residuals import factors
from jaxdedicom.core.status import Status
from jaxdedicom.data.labels import find
from jaxdedicom.data.messages import listing
from jaxdedicom.data.types import Label, Labels
from jaxdedicom.plot.canvas import RED, Axes, caption, text
from jaxdedicom.results.fit import Fit, require_one_fit
from jaxdedicom.results.grid import leading_rows

Objects: TypeAlias = Label | Iterable[Label]
"""One or more labels or positions, or None for the default choice."""

MOST = 40
"""The objects that a figure names where it cannot name all."""
ALL = 60
"""Up to this many objects, a figure names them all."""


def check(fit: Fit, plot: str, of_dimensions: bool = True) -> None:
    """Raise unless `fit` is one fit whose values can be seen."""
    require_one_fit(fit, f"plot.{plot}", "draw")
    if of_dimensions and not fit.A.size:
        raise ValueError(f"plot.{plot} draws dimensions, and a fit of rank 0 has none. Use plot.residuals.")


def doubt(fit: Fit) -> str:
    """Return what a title says of a fit that did not converge."""
    status = Status(int(fit.status))
    return {Status.CONVERGED: "", Status.DEGENERATE: " of a degenerate fit"}.get(status, " of an unconverged fit")


def fit_caption(ax: Axes, fit: Fit, subject: str, details: str = "", x: str = "", y: str = "") -> None:
    """Set the title and the names of the axes, and mark a fit that did not converge."""
    caption(ax, subject + doubt(fit) + details, x, y)
    if doubt(fit):
        ax.title.set(color=RED, fontweight="bold")


def names(fit: Fit) -> Sequence[Label]:
    """Return the objects' labels, or their positions."""
    return fit.labels or range(len(fit.A))


def locate(wanted: Objects, labels: Labels | None, size: int, what: str) -> list[int]:
    """Return the positions of labels. A number is a position unless the labels are numbers themselves."""
    wanted = wanted.tolist() if hasattr(wanted, "tolist") else wanted
    listed: list[Any] = list(wanted) if isinstance(wanted, (list, tuple, range, set)) else [wanted]
    places = find(listed, labels or range(size))
    if None in places and labels and not any(str(label).isdigit() for label in labels):
        for k, name in enumerate(listed):
            if places[k] is None:
                (places[k],) = find([name], range(size))
    absent = [name for name, i in zip(listed, places, strict=True) if i is None]
    if absent:
        raise ValueError(f"{what} names {listing(absent)}, but the fit has {listing(labels or range(size))}.")
    return [i for i in places if i is not None]


def chosen(fit: Fit, objects: Objects, sizes: np.ndarray) -> np.ndarray:
    """Return the objects asked for; by default all, or of many those that lead in some column of `sizes`."""
    if objects is not None:
        return np.array(list(dict.fromkeys(locate(objects, fit.labels, len(fit.A), "objects"))), int)
    return leading_rows(sizes, len(sizes) if len(sizes) <= ALL else MOST)


def slice_index(fit: Fit, M: np.ndarray, slice: Label) -> int:
    """Return the position of a slice."""
    if M.ndim == 2:
        raise ValueError(f"slice needs a three-way fit, but this is a fit by {fit.fitter}. Leave it out.")
    return locate([slice], fit.slices, len(M), "slice")[0]


def slice_caption(fit: Fit, k: int) -> str:
    """Return the words that a title adds for slice k."""
    return f", slice {text(fit.slices[k] if fit.slices else k)}"


def of_slice(fit: Fit, slice: Label) -> tuple[np.ndarray, str]:
    """Return the relations in one table, or their mean over a stack, and the words that say which."""
    M = factors(fit)[1]
    if slice is not None:
        k = slice_index(fit, M, slice)
        return M[k], slice_caption(fit, k)
    return (M.mean(0), ", mean of the slices") if M.ndim == 3 else (np.asarray(fit.R, float), "")
