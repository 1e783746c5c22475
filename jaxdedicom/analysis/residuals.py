"""A fit beside the table that it was fitted to, a few rows at a time, so that a sparse table never becomes dense."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxdedicom.core.description import Part
from jaxdedicom.core.loss import Loss
from jaxdedicom.data.cellwise import cellwise
from jaxdedicom.data.conversion import is_sparse, shape_of
from jaxdedicom.data.labels import positions
from jaxdedicom.data.storage.sparse import refuse_sparse, to_csr
from jaxdedicom.data.storage.weighted import pair_weights
from jaxdedicom.data.table import Table, TableLike, as_table, in_order
from jaxdedicom.results.fit import Fit
from jaxdedicom.runtime.compiling import Program

_BLOCK = 2**21
"""The cells that are looked at together."""
_MOST_SEARCHED = 2**28
"""The cells among which the largest residuals are sought, in the rows that fit worst."""


def factors(fit: Fit) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return U, M and V of the term U M V'; for a stack, only M has a slice axis."""
    U, M, V = (np.asarray(x, float) for x in fit.model.reconstruction_factors())
    return U.reshape(U.shape[-2:]), M, V.reshape(V.shape[-2:])


def spans(count: int, width: int) -> Iterator[slice]:
    """Cut some rows of this width into blocks of bounded size."""
    step = max(1, _BLOCK // max(width, 1))
    return (slice(first, first + step) for first in range(0, count, step))


@Program
def _means(_: None, loss: Loss, eta: Array) -> Array:
    return loss.mean(eta)


@Program
def _deviance_and_variance(_: None, loss: Loss, cells: Array, eta: Array) -> tuple[Array, Array]:
    slope = jax.jvp(loss.mean, (eta,), (jax.numpy.ones_like(eta),))[1]
    return loss.deviance(cells, eta), slope**2 / loss.information(eta)


class Fitted:
    """The rows of one fit's reconstruction, in NumPy."""

    def __init__(self, fit: Fit) -> None:
        self.U, M, self.V = factors(fit)
        self.n = len(self.U)
        self.stacked = M.ndim == 3
        self.baseline = jax.device_get(fit.baseline)
        self.M = M.reshape(math.prod(M.shape[:-2]), *M.shape[-2:])

    def predictor(self, k: int, rows: np.ndarray) -> np.ndarray:
        """Return η in some rows of slice k."""
        term = self.U[rows] @ self.M[k] @ self.V.T

        def pick(T: np.ndarray) -> np.ndarray:
            T = T[k] if self.stacked else T
            return T[rows] if len(T) > 1 else T

        return term if self.baseline is None else self.baseline.predictor(term, pick)

    def means(self, eta: np.ndarray) -> np.ndarray:
        """Apply the inverse link."""
        if self.baseline is None or self.baseline.loss.scalable:
            return eta
        return np.asarray(_means(None, self.baseline.loss, eta.astype(self.baseline.beta.dtype)), float)

    def rows(self, k: int, rows: np.ndarray) -> np.ndarray:
        """Return the fitted cells in some rows of slice k."""
        return self.means(self.predictor(k, rows))


def slices_like(fit: Fit, X: TableLike, name: str = "X") -> list[Any]:
    """Return the slices of a table in the order of a fit, each a NumPy array or a CSR matrix."""
    table = as_table(X, name)
    n = len(fit.A)
    shape = (*factors(fit)[1].shape[:-2], n, n)
    if shape_of(table.values) != shape:
        raise ValueError(
            f"{name} must be shaped like the table that was fitted, {shape}, not {shape_of(table.values)}."
        )
    if isinstance(table.values, list):
        parts = [to_csr(part) for part in table.values]
    elif is_sparse(table.values):
        whole = to_csr(table.values)
        parts = [whole[start : start + n, start : start + n] for start in range(0, whole.shape[0], n)]
    else:
        parts = list(np.asarray(table.values).reshape(-1, n, n))
    if fit.slices and table.slices:
        parts = [parts[k] for k in positions(fit.slices, table.slices, "The fit", name)]
    return [in_order(Table(part, table.labels), fit.labels, None, name) for part in parts]


def dense_rows(part: Any, rows: np.ndarray) -> np.ndarray:
    """Return a copy of some rows of a slice."""
    return (part[rows].toarray() if is_sparse(part) else part[rows]).astype(float)


class Rows(NamedTuple):
    """Some rows of one slice. A cell that the fit left out is NaN in all but `fitted`."""

    observed: np.ndarray
    fitted: np.ndarray
    standardized: np.ndarray  # Pearson's residuals under a likelihood, and otherwise the plain ones.
    loss: np.ndarray  # Each cell's part of `Fit.loss`.
    weights: np.ndarray


class Comparison:
    """One fit and its table. A skew fit is compared with the table's skew part."""

    def __init__(self, fit: Fit, X: TableLike, weights: TableLike | None = None, diagonal: bool | None = None) -> None:
        table = as_table(X)
        self.fit = fit
        self.fitted = Fitted(fit)
        self.parts = slices_like(fit, table)
        self.weights = None
        if weights is not None:
            refuse_sparse(table.values, "weights")
            W = np.broadcast_to(cellwise(weights, table, "weights"), shape_of(table.values))
            self.weights = [1.0 * W for W in slices_like(fit, Table(W, table.labels, table.slices), "weights")]
        if fit.part is Part.SKEW:
            self.parts = [(1.0 * part - part.T) / 2 for part in self.parts]
            self.weights = self.weights and [pair_weights(W, W.T) for W in self.weights]
        self.likelihood = fit.baseline is not None and not fit.baseline.loss.scalable
        self.diagonal = _has_diagonal(fit, table) if diagonal is None else diagonal

    def _observed(self, k: int, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cells = dense_rows(self.parts[k], rows)
        W = np.ones_like(cells) if self.weights is None else self.weights[k][rows]
        W[np.arange(len(rows)), rows] *= self.diagonal
        counted = (W > 0) & np.isfinite(cells)
        return np.where(counted, cells, np.nan), np.where(counted, W, np.nan)

    def _judged(self, cells: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """Return each cell's loss, and the variance that the loss implies."""
        baseline = self.fitted.baseline
        if baseline is None:
            return (cells - eta) ** 2, 1.0
        cells, eta = (np.broadcast_to(x, cells.shape).astype(baseline.beta.dtype) for x in (cells, eta))
        loss, variance = (np.asarray(x, float) for x in _deviance_and_variance(None, baseline.loss, cells, eta))
        # A cell whose η is infinite is fitted exactly.
        return np.where(np.isnan(cells), np.nan, np.nan_to_num(loss)), variance if self.likelihood else 1.0

    def rows(self, k: int, rows: np.ndarray) -> Rows:
        """Compare some rows of slice k."""
        cells, W = self._observed(k, rows)
        eta = self.fitted.predictor(k, rows)
        means = self.fitted.means(eta)
        loss, variance = self._judged(cells, eta)
        standard_deviation = np.sqrt(np.where(variance > 0, variance, 1))
        return Rows(cells, means, (cells - means) / standard_deviation, W * loss, W)

    def _blocks(self) -> Iterator[np.ndarray]:
        n = self.fitted.n
        return (np.arange(n)[span] for span in spans(n, n))

    def _margins(self, cells: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Sum what a function makes of each block of rows, for each sender and for each receiver."""
        sums = np.zeros((2, self.fitted.n))
        for rows in self._blocks():
            values = cells(rows)
            sums[0, rows] = np.nansum(values, 1)
            sums[1] += np.nansum(values, 0)
        return sums

    def _sparse_squares(self, k: int, M: np.ndarray) -> np.ndarray:
        """Return the margins of (X - U M V')² from the entries alone."""
        X = self.parts[k].astype(float)
        X.data[~np.isfinite(X.data)] = 0
        L, V = self.fitted.U @ M, self.fitted.V
        left_out = 0 if self.diagonal else (X.diagonal() - (L * V).sum(1)) ** 2
        sides = []
        for Y, P, Q in ((X, L, V), (X.T, V, L)):
            observed_squares = Y.multiply(Y).sum(1)
            products = (P * (Y @ Q)).sum(1)
            fitted_squares = (P @ (Q.T @ Q) * P).sum(1)
            sides.append(observed_squares - 2 * products + fitted_squares - left_out)
        return np.maximum(sides, 0)

    def _losses(self, k: int) -> np.ndarray:
        if is_sparse(self.parts[k]) and self.fit.baseline is None:
            return self._sparse_squares(k, self.fitted.M[k])
        return self._margins(lambda rows: self.rows(k, rows).loss)

    @cached_property
    def losses(self) -> np.ndarray:
        """The loss in each object's row and in its column, shaped (slices, 2, n)."""
        return np.stack([self._losses(k) for k in range(len(self.parts))])

    def _totals(self, k: int) -> np.ndarray:
        """Return the loss of each row and column without the fit: at zero, or beside a baseline at its own mean."""
        if is_sparse(self.parts[k]) and self.fit.baseline is None:
            return self._sparse_squares(k, 0 * self.fitted.M[k])
        levels = np.zeros((2, self.fitted.n))
        if self.fit.baseline is not None:
            sums = self._margins(lambda rows: np.multiply(*self._observed(k, rows)))
            mass = self._margins(lambda rows: self._observed(k, rows)[1])
            levels = np.asarray(self.fit.baseline.loss.link(sums / np.where(mass > 0, mass, np.nan)))

        def at_level(side: int, rows: np.ndarray) -> np.ndarray:
            cells, W = self._observed(k, rows)
            return W * self._judged(cells, levels[1] if side else levels[0, rows, None])[0]

        return np.stack([self._margins(partial(at_level, side))[side] for side in (0, 1)])

    def explained(self) -> np.ndarray:
        """Return the share explained of each object's row and of its column; NaN where nothing is to explain."""
        totals = sum(self._totals(k) for k in range(len(self.parts)))
        return 1 - self.losses.sum(0) / np.where(totals > 0, totals, np.nan)

    def largest(self, count: int) -> np.ndarray:
        """Return the cells of largest loss, as rows of slice, source, target, observed, fitted and standardized."""
        n = self.fitted.n
        by_row = self.losses[:, 0].ravel()
        order = np.argsort(-by_row, kind="stable")[: max(1, _MOST_SEARCHED // n)]
        worst = np.empty((0, 7))  # Each cell's loss comes before the six figures that are returned.
        for span in spans(len(order), n):
            # No cell has more loss than its whole row.
            if len(worst) == count and by_row[order[span][0]] <= worst[-1, 0]:
                break
            slices, sources = np.divmod(order[span], n)
            for k in np.unique(slices):
                rows = sources[slices == k]
                block = self.rows(k, rows)
                i, j = np.unravel_index(best_of(block.loss.ravel(), count), block.loss.shape)
                place = [np.full_like(i, k), rows[i], j]
                figures = [block.observed[i, j], block.fitted[i, j], block.standardized[i, j]]
                worst = np.vstack([worst, np.transpose([block.loss[i, j], *place, *figures])])
                worst = worst[best_of(worst[:, 0], count)]
        return worst[:, 1:]


def _has_diagonal(fit: Fit, table: Table) -> bool:
    if fit.diagonal is not None:
        return bool(fit.diagonal)
    # A file of format 1 does not say, but the loss of an unweighted fit shows it.
    without, whole = (Comparison(fit, table, diagonal=counted).losses[:, 0].sum() for counted in (False, True))
    loss = float(fit.loss)
    return fit.part is not Part.SYMMETRIC and not abs(without - loss) < 0.01 * (whole - without) - 1e-5 * loss


def best_of(values: np.ndarray, count: int) -> np.ndarray:
    """Return the positions of the largest values that are not NaN, the largest first and ties in their order."""
    usable = np.flatnonzero(~np.isnan(values))
    if len(usable) > count:
        usable = usable[values[usable] >= np.partition(values[usable], -count)[-count]]
    return usable[np.argsort(-values[usable], kind="stable")[:count]]
