"""Loadings and residuals as coloured tables."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdedicom.core.description import Part
from jaxdedicom.data.arguments import flag
from jaxdedicom.data.conversion import as_table, in_order, is_sparse, shape_of
from jaxdedicom.data.labels import positions
from jaxdedicom.data.storage.sparse import to_csr
from jaxdedicom.data.table import Table
from jaxdedicom.fitting.fit import Fit
from jaxdedicom.fitting.summary import dimension_names
from jaxdedicom.plot.canvas import INK, SMALL_FONT, Axes, axes, caption, name_ticks, text
from jaxdedicom.plot.contents import check, chosen, factors, names, slice_index

_MISSING = "#999999"


def _heatmap(
    ax: Axes, values: np.ndarray, rows: Sequence[Any], columns: Sequence[Any], what: str, signed: bool = True
) -> float:
    """Draw a table with zero in white and missing cells in grey; return the size that has the deepest colour."""
    from matplotlib import colormaps

    top = float(np.abs(values[np.isfinite(values)]).max(initial=0)) or 1.0
    colors = colormaps["RdBu" if signed else "Blues"].with_extremes(bad=_MISSING)
    image = ax.imshow(values, cmap=colors, vmin=-top * signed, vmax=top, aspect="auto", interpolation="nearest")
    bar = ax.figure.colorbar(image, ax=ax, aspect=30, shrink=0.8, pad=0.03)
    bar.set_label(what, fontsize=9)
    bar.ax.tick_params(labelsize=SMALL_FONT)
    ax.grid(False)
    ax.tick_params(length=0)
    name_ticks(ax, "x", columns)
    name_ticks(ax, "y", rows)
    return top


def _margin(labels: Sequence[Any]) -> float:
    """Return the inches that the longest label takes."""
    return 0.07 * max(len(text(label)) for label in labels)


def _shown(fit: Fit, objects: Any, sizes: np.ndarray) -> np.ndarray:
    shown = chosen(fit, objects, sizes)
    if not len(shown):
        raise ValueError("objects is empty. Name at least one object, or leave it out.")
    return shown


def loadings(fit: Fit, ax: Axes | None = None, *, objects: Any = None) -> Axes:
    """Draw A as a coloured table, with the objects grouped by the dimension of their largest loading.

    Parameters
    ----------
    fit : Fit
        Of any model. A dual-domain fit shows B beside A.
    ax : matplotlib Axes, optional
    objects : list of labels, optional
        The rows to show, in this order. By default all, or of more than 60 the 40 that lead on some dimension.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> jd.plot.loadings(jd.dedicom([[1.0, 2], [-1, 4]], 2)).get_title()
    'Loadings'
    """
    check(fit, "loadings")
    sides, (n, rank) = fit.model.loadings, fit.A.shape
    A = np.hstack([np.asarray(getattr(fit.model, side), float) for side in sides])
    columns = [f"{side} {name}" if len(sides) > 1 else name for side in sides for name in dimension_names(rank)]
    shown = _shown(fit, objects, np.abs(A))
    if objects is None:
        main = np.abs(A[shown, :rank]).argmax(1)
        shown = shown[np.lexsort((-A[shown, main], main))]
    values, rows = A[shown], [names(fit)[i] for i in shown]
    ax = axes(ax, min(0.65 * len(columns), 8) + _margin(rows) + 1.5, max(0.16 * len(rows) + 0.9, 2.6))
    top = _heatmap(ax, values, rows, columns, "loading")
    if len(sides) > 1:
        ax.axvline(rank - 0.5, color=INK, linewidth=1)
    width, height = np.array(ax.get_window_extent().size) * 72 / ax.figure.dpi / values.shape[::-1]
    if width > 22 and height > 7.5 and 1e-2 <= top < 1e5:
        digits = int(np.clip(2 - np.floor(np.log10(top)), 0, 4)) - (top < 1)
        for (i, j), value in np.ndenumerate(values):
            written, color = f"{value:z.{digits}f}".replace("-", "−"), "white" if abs(value) > 0.6 * top else INK
            ax.text(j, i, written if value else "", ha="center", va="center", fontsize=7, color=color, in_layout=False)
    caption(ax, "Loadings" if len(shown) == n else f"Loadings of {len(shown)} of {n:,} objects")
    return ax


def _tables(fit: Fit, X: Any, shape: tuple[int, ...]) -> list[Any]:
    """Return the slices of what was fitted, in the fit's order, each a NumPy array or a CSR matrix."""
    table = as_table(X)
    if shape_of(table.values) != shape:
        raise ValueError(f"X must be the table that was fitted, of shape {shape}, not {shape_of(table.values)}.")
    values, n = table.values, shape[-1]
    if is_sparse(values):
        whole = to_csr(values)
        parts = [whole[start : start + n, start : start + n] for start in range(0, whole.shape[0], n)]
    else:
        parts = list(np.asarray(values).reshape(-1, n, n))
    if fit.slices and table.slices:
        parts = [parts[k] for k in positions(fit.slices, table.slices, "The fit", "X")]
    parts = [in_order(Table(part.astype(float), table.labels), fit.labels, None, "X") for part in parts]
    return [(part - part.T) / 2 for part in parts] if fit.part is Part.SKEW else parts


def _squares(X: Any, L: np.ndarray, V: np.ndarray) -> np.ndarray:
    """Return the squared residuals of X - L V' for each object: in its row, its column, and its diagonal cell."""
    own = np.nan_to_num(X.diagonal() - (L * V).sum(1), posinf=0, neginf=0) ** 2
    if not is_sparse(X):
        cells = np.nan_to_num(X - L @ V.T, copy=False, posinf=0, neginf=0) ** 2
        return np.stack([cells.sum(1) - own, cells.sum(0) - own, own], axis=1)
    X = X.copy()
    X.data[~np.isfinite(X.data)] = 0
    inside = (X.diagonal() - (L * V).sum(1)) ** 2
    sides = [
        Y.multiply(Y).sum(1) - 2 * (P * (Y @ Q)).sum(1) + (P @ (Q.T @ Q) * P).sum(1) - inside
        for Y, P, Q in ((X, L, V), (X.T, V, L))
    ]
    return np.stack([*sides, own], axis=1)


def _pearson_residuals(fit: Any, parts: list[Any]) -> list[np.ndarray]:
    """Return each slice's residuals over the standard deviation that the loss implies."""
    loss, means = fit.baseline.loss, np.asarray(fit.reconstruct(), float).reshape(-1, *parts[0].shape)
    eta = loss.link(jnp.asarray(means))
    spread = np.asarray(jax.jvp(loss.mean, (eta,), (jnp.ones_like(eta),))[1] / jnp.sqrt(loss.information(eta)))
    errors = np.stack([part.toarray() if is_sparse(part) else part for part in parts]) - means
    return list(np.divide(errors, spread, out=errors, where=spread > 0))


def residuals(
    fit: Fit, X: Any, ax: Axes | None = None, *, slice: Any = None, objects: Any = None, diagonal: bool | None = None
) -> Axes:
    """Draw X minus the fit as a coloured table, with missing cells in grey; under a likelihood, Pearson's residuals.

    Parameters
    ----------
    fit : Fit
        Of any model. A skew fit is compared with the skew part of X.
    X : table
        In any form that the fitters take. Under plain least squares a sparse one is never made dense.
    ax : matplotlib Axes, optional
    slice : slice name, optional
        For a three-way fit. By default each cell shows the root mean square over the slices.
    objects : list of labels, optional
        The rows and columns to show, in this order. By default all, or of more than 60 the 40 fitted worst.
    diagonal : bool, optional
        False greys the diagonal. By default it is grey if the fit left it out.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> X = [[1.0, 2], [-1, 4]]
    >>> jd.plot.residuals(jd.dedicom(X, 2), X).get_title()
    'Residuals'
    """
    check(fit, "residuals", of_dimensions=False)
    U, M, V = factors(fit)
    n, stack = len(U), M.reshape(math.prod(M.shape[:-2]), *M.shape[-2:])
    parts = _tables(fit, X, (*M.shape[:-2], n, n))
    drawn = list(range(len(stack))) if slice is None else [slice_index(fit, M, slice)]
    if fit.baseline is not None:
        # The residuals take the place of the table, and nothing is left to subtract.
        parts, stack = _pearson_residuals(fit, parts), 0 * stack
    squares = np.stack([_squares(part, U @ R, V) for part, R in zip(parts, stack, strict=True)])
    if diagonal is None and fit.diagonal is not None:
        diagonal = bool(fit.diagonal)
    elif diagonal is None:
        # A file of format 1 does not say, but the loss of an unweighted fit shows it.
        off, on = squares[..., 0].sum() - float(fit.loss), squares[..., 2].sum()
        diagonal = fit.part is not Part.SYMMETRIC and not abs(off) < 0.01 * on - 1e-5 * float(fit.loss)
    diagonal = flag(diagonal, "diagonal")
    shown = _shown(fit, objects, squares[drawn][..., : 2 + diagonal].sum((0, 2))[:, None])
    shown = np.sort(shown) if objects is None else shown
    blocks = [parts[k][shown][:, shown] for k in drawn]
    cells = np.ma.masked_invalid([b.toarray() if is_sparse(b) else b for b in blocks])
    cells = cells - U[shown] @ stack[drawn] @ V[shown].T
    pooled = M.ndim == 3 and slice is None
    values = np.ma.filled(np.ma.sqrt((cells**2).mean(0)) if pooled else cells[0], np.nan)
    if not diagonal:
        np.fill_diagonal(values, np.nan)
    labels = [names(fit)[i] for i in shown]
    side = max(0.14 * len(shown), 3.4) + _margin(labels)
    ax = axes(ax, side + 1.6, side + 0.8)
    ax.set_box_aspect(1)
    measure = "observed − fitted" if fit.baseline is None or fit.baseline.loss.scalable else "Pearson residual"
    _heatmap(ax, values, labels, labels, "root mean square over slices" if pooled else measure, not pooled)
    title = "Residuals" + (" of the skew part" if fit.part is Part.SKEW else "")
    title += "" if slice is None else f", slice {text((fit.slices or range(len(M)))[drawn[0]])}"
    title += "" if len(shown) == n else f", {len(shown)} of {n:,} objects"
    caption(ax, title, "receiver (column)", "sender (row)")
    return ax
