"""Where each object belongs, and whom it is most likely to choose."""

from collections.abc import Iterable
from typing import TypeGuard

import jax
import numpy as np

from jaxdedicom.analysis.poles import has_two_poles
from jaxdedicom.analysis.residuals import Fitted, best_of, dense_rows, slices_like, spans
from jaxdedicom.data.arguments import whole_number
from jaxdedicom.data.conversion import is_frame, is_sparse
from jaxdedicom.data.graphs import is_graph
from jaxdedicom.data.labels import cell_names
from jaxdedicom.data.table import Table, TableLike
from jaxdedicom.data.types import DataFrame, Label, Labels
from jaxdedicom.linalg.types import DType
from jaxdedicom.results.fit import Fit, index_of, require_dimensions, require_one_fit
from jaxdedicom.results.grid import Grid
from jaxdedicom.results.parameters import dimension_names


def _are_shares(A: np.ndarray, dtype: DType) -> bool:
    return bool((A >= 0).all() and (np.abs(A.sum(1) - 1) < 100 * np.finfo(dtype).eps).all())


def memberships(fit: Fit) -> DataFrame:
    """Return each object's shares of the dimensions, and its main one, as a DataFrame.

    A share is a squared loading over the sum of the object's squared loadings, once each column of A has length one.
    It ignores the sign, so rotate a DEDICOM fit first. A centred dimension, as beside effects, has two opposite poles,
    and "main" then says which: "dim1 (+)" or "dim1 (-)". A GIPSCAL or skew fit has shares of its bimensions,
    since the axes within those are arbitrary. For a dual-domain fit they are the senders' shares. Loadings that
    are shares already, as under `Simplex`, are returned as they are.

    Returns
    -------
    DataFrame
        A column for each dimension, summing to one in each row, and "main". An object without loadings has NaN.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> fit = jd.rotate(jd.dedicom([[9.0, 12, 3], [12, 16, 4], [6, 8, 5]], 2))
    >>> jd.memberships(fit.name_dimensions(["core", "edge"]))["main"].tolist()
    ['core', 'core', 'edge']
    """
    require_one_fit(fit, "memberships")
    require_dimensions(fit, "memberships")
    A, names = np.asarray(fit.model.loading_matrix(), float), dimension_names(fit)
    squares, poles = A**2, np.where(has_two_poles(fit, A), np.where(A > 0, " (+)", " (-)"), "")
    if fit.model.freedom.paired:
        squares = np.add.reduceat(squares, range(0, len(names), 2), axis=1)
        pairs = len(names) // 2
        unpaired = names[2 * pairs :]
        names = [f"bimension {i + 1}" for i in range(pairs)] + unpaired
        poles = np.hstack([np.full((len(A), pairs), ""), poles[:, 2 * pairs :]])
    if "main" in names:
        raise ValueError("A dimension is named 'main', which is the column for each object's main one. Rename it.")
    squares /= np.where(squares.any(0), squares.sum(0), 1)
    if not fit.model.freedom.paired and _are_shares(A, fit.A.dtype):
        squares = A
    present = squares.sum(1) > np.finfo(fit.A.dtype).eps ** 2 * 1e4 / len(squares)
    shares = squares / np.where(present, squares.sum(1), np.nan)[:, None]
    main = [f"{names[k]}{poles[i, k]}" if present[i] else None for i, k in enumerate(squares.argmax(1))]
    columns = dict(zip(names, shares.T, strict=True)) | {"main": main}
    return Grid.of_columns({"object": fit.labels or range(len(shares))}, columns).frame()


def _is_table(exclude: object) -> TypeGuard[TableLike]:
    if isinstance(exclude, (Table, dict)) or is_frame(exclude) or is_sparse(exclude) or is_graph(exclude):
        return True
    first = exclude[0] if isinstance(exclude, list) and exclude else None
    return getattr(exclude, "ndim", 0) > 1 or isinstance(first, list) or getattr(first, "ndim", 0) > 0


def _positions(names: object, labels: Labels | None, size: int, what: str) -> np.ndarray:
    return np.asarray(index_of(list(names) if isinstance(names, (set, frozenset)) else names, labels, size, what))


def top_links(
    fit: Fit,
    source: Label | Iterable[Label],
    k: int = 10,
    exclude: TableLike | Label | Iterable[Label] = None,
    *,
    slice: Label = None,
) -> DataFrame:
    """Return the targets with the largest fitted cells from a source, which is never one of them.

    Only the source's own row is worked out, so the fit may be of any size.

    Parameters
    ----------
    fit : Fit
    source : label, or list of labels
        Positions for a table without labels.
    k : int
        The most targets for each source.
    exclude : table, or list of labels, optional
        Leave out the cells that are non-zero in a table, such as the links already known; or these targets.
    slice : slice name, optional
        For a stack. Without it all the slices compete.

    Returns
    -------
    DataFrame
        "target" and "fitted", the largest first; before them "slice" for a whole stack, and "source" for a list.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> table = jd.Table([[1.0, 2, 3], [2, 4, 6], [3, 6, 9]], labels=["a", "b", "c"])
    >>> jd.top_links(jd.dedicom(table, 1), "c")["target"].tolist()
    ['b', 'a']
    """
    require_one_fit(fit, "top_links")
    fitted = Fitted(jax.device_get(fit))
    k = whole_number(k, "k", 1)
    if slice is not None and not fitted.stacked:
        raise ValueError(f"slice needs a three-way fit, but this is a fit by {fit.fitter}. Leave it out.")
    sources = _positions(source, fit.labels, fitted.n, "source")
    slices = np.arange(len(fitted.M)) if slice is None else _positions(slice, fit.slices, len(fitted.M), "slice")
    links = slices_like(fit, exclude, "exclude") if _is_table(exclude) else None
    barred = _positions([] if exclude is None or links else exclude, fit.labels, fitted.n, "exclude")

    def candidates(in_slice: int, rows: np.ndarray) -> np.ndarray:
        # Means that round to their bound still differ in η.
        eta = fitted.predictor(in_slice, rows)
        eta[np.arange(len(rows)), rows] = eta[:, barred] = np.nan
        if links is None:
            return eta
        return np.where(np.abs(dense_rows(links[in_slice], rows)) > 0, np.nan, eta)

    top_cells = [np.empty((4, 0))]
    for span in spans(sources.size, slices.size * fitted.n):
        rows = sources.ravel()[span]
        all_slices = np.hstack([candidates(in_slice, rows) for in_slice in slices.ravel().tolist()])
        for row, eta in zip(rows, all_slices, strict=True):
            best = best_of(eta, k)
            which_slices, targets = np.divmod(best, fitted.n)
            top_cells.append(np.stack([slices.ravel()[which_slices], np.full_like(best, row), targets, eta[best]]))
    *at, eta = np.hstack(top_cells)
    columns = cell_names(fit.labels, fit.slices, fitted.stacked and slices.ndim > 0, *(x.astype(int) for x in at))
    if not sources.ndim:
        del columns["source"]
    return Grid.of_columns({}, columns | {"fitted": fitted.means(eta)}).frame().astype({"fitted": float})
