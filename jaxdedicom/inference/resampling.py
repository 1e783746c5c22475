"""The tables that the bootstrap fits: the fitted one with new residuals, or new counts."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxdedicom.core.description import Part
from jaxdedicom.core.model import Model
from jaxdedicom.fitting.padded import fitted_table, padded_with_constraint
from jaxdedicom.inference.dispersion import implied_dispersion
from jaxdedicom.inference.refit import fitted_cells
from jaxdedicom.linalg.small import eps, gram, lengths, mm, swap, whiten
from jaxdedicom.results.fit import Fit, constraints_on
from jaxdedicom.runtime.compiling import Program
from jaxdedicom.runtime.padding import resized

_LEAST_FREEDOM = 0.1
"""The floor on one minus the leverage."""
_JACOBIAN = 2**22
"""The most cells x parameters for which each cell gets its own leverage."""


def _leverage(model: Any, constraint: Any, W: Array) -> Array:
    """Return the diagonal of the hat matrix of the model, linearised at the fit."""
    theta, unravel = ravel_pytree(model)
    each = constraints_on(model, constraint)

    def cells(step: Array) -> Array:
        moved = unravel(theta + jnp.where(theta == each["A"].lowest, 0, step))
        free = {k: c.project(getattr(moved, k)) for k, c in each.items()}
        fitted = moved.replace(**free).reconstruct()
        return (jnp.sqrt(W) * (fitted + swap(fitted) if model.part is Part.SYMMETRIC else fitted)).ravel()

    J = jax.jacfwd(cells)(jnp.zeros_like(theta))
    J = J / jnp.maximum(jnp.abs(J).max(0, keepdims=True), jnp.finfo(J.dtype).tiny)
    J = J / lengths(J)
    # The small ridge removes the directions that leave the reconstruction alone.
    T = whiten(gram(J) + eps(J) ** 0.5 * jnp.eye(theta.size, dtype=J.dtype))
    return (mm(J, T) ** 2).sum(1).reshape(W.shape)


@Program
def _fitted(_: None, model: Model, constraint: Any, W: Array | None) -> tuple[Array, Array | None]:
    return model.reconstruct(np.inf), _leverage(model, constraint, W) if W is not None else None


def _fitted_and_leverage(fit: Fit, W: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the fitted table and each cell's leverage, which in a large table is the same for all."""
    if fit.baseline is not None:
        return fitted_table(fit), np.full_like(W, np.asarray(fit.n_parameters) / np.asarray(fit.n_observed))
    n, parameters = W.shape[-1], sum(x.size for x in jax.tree.leaves(fit.model))
    model, constraint = padded_with_constraint(fit.model, fit.constraint)
    weights = resized(W, (len(model.A),) * 2) if W.size * parameters <= _JACOBIAN else None
    fitted, leverage = _fitted(None, model, constraint, weights)
    if leverage is None:
        return resized(fitted, (n, n)), np.full_like(W, parameters / (W > 0).sum())
    return resized(fitted, (n, n)), resized(leverage, (n, n))


def _enlarged_residuals(fit: Fit, X: np.ndarray, W: np.ndarray, symmetric: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the fitted table, and its residuals enlarged by what fitting took from them."""
    (cells, W), diagonal = fitted_cells(fit.part, X, W), np.eye(W.shape[-1], dtype=bool)
    W = np.where(diagonal & (not np.asarray(fit.diagonal)), 0, W)
    fitted, leverage = _fitted_and_leverage(fit, W)
    if symmetric or fit.part is Part.SKEW:
        leverage = np.where(diagonal, leverage, leverage + leverage.mT)
    return fitted, np.where(W > 0, (cells - fitted) / np.maximum(1 - leverage, _LEAST_FREEDOM), 0)


class Resampler(NamedTuple):
    """How the tables of the replicates are drawn."""

    around: Callable[[np.ndarray, slice], np.ndarray]  # Gives those of a span from the table that they vary around.
    mean: np.ndarray
    residuals: np.ndarray | None  # Where those are what is resampled.
    pools_dispersion: bool = False  # Whether all cells are drawn with one that is estimated.

    def draw(self, span: slice) -> np.ndarray:
        """Return the tables of a span of replicates."""
        return self.around(self.mean, span)


def _from_the_likelihood(fit: Fit, X: np.ndarray, W: np.ndarray, seed: np.ndarray) -> Resampler | None:
    """Return what draws cells as the fit's loss describes them; None if it does not."""
    loss: Any = fit.baseline and jax.device_get(fit.baseline.loss)
    weights = np.where(W > 0, W, W.max()).astype(float)
    if loss is None or loss.draw(np.random.default_rng(0), np.zeros(0), np.ones(0), 1.0) is None:
        return None
    known = implied_dispersion(fit, X, W)
    dispersion = known or float(jax.device_get(fit).dispersion)
    # A fit that leaves no residual says nothing about the dispersion, so the likelihood is taken at its word.
    if not (np.isfinite(dispersion) and np.asarray(fit.explained) < 1 - 100 * eps(W)):
        dispersion = known or 1.0

    def around(mean: np.ndarray, span: slice) -> np.ndarray:
        means = np.broadcast_to(np.where(W > 0, mean, 0), (span.stop - span.start, *W.shape)).astype(float)
        return loss.draw(np.random.default_rng([*seed, span.start]), means, weights, dispersion).astype(W.dtype)

    return Resampler(around, fitted_table(fit), None, pools_dispersion=not known)


def resampler(fit: Fit, X: np.ndarray, W: np.ndarray, counts: bool, seed: np.ndarray) -> Resampler:
    """Return what draws new counts, or the fitted table with new residuals."""
    if not counts and (modelled := _from_the_likelihood(fit, X, W, seed)):
        return modelled
    below = np.tri(W.shape[-1], k=-1, dtype=bool)
    both = (W > 0) & (W.mT > 0) & below
    symmetric = fit.part is Part.SYMMETRIC or bool(both.any() and (X.mT == X)[both].all())
    # A mirrored cell shares the draw of the cell across the diagonal.
    mirrored = both & symmetric if counts else np.broadcast_to(below, W.shape)
    index = (np.cumsum(~mirrored, dtype=np.int32) - 1).reshape(mirrored.shape)
    index = np.where(mirrored, index.mT, index)
    fitted, residuals = (X, None) if counts else _enlarged_residuals(fit, X, W, symmetric)

    def around(mean: np.ndarray, span: slice) -> np.ndarray:
        rng, shape = np.random.default_rng([*seed, span.start]), (span.stop - span.start, (~mirrored).sum())
        if residuals is None:
            return rng.poisson(np.where(W > 0, mean, 0)[~mirrored].clip(0), shape).astype(X.dtype).take(index, 1)
        tables = rng.standard_normal(shape, np.float32).take(index, 1) * residuals
        tables = np.add(tables, np.where(W > 0, mean, 0), out=tables)
        return tables if fit.baseline is None else tables.clip(*fit.baseline.loss.bounds)

    return Resampler(around, fitted, residuals)
