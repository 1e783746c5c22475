"""A fit's degrees of freedom, total and log-likelihood, from the caller's table in NumPy's float64.

None of it uses the fitters' formulas or their search: the parameters are counted by the rank of a Jacobian, the effects
alone are fitted by Newton's method on a design matrix, and the likelihoods are written as in a textbook.
"""

import math
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxdedicom.core.description import Part
from jaxdedicom.core.loss import Loss
from jaxdedicom.core.model import Model
from jaxdedicom.core.status import Status
from jaxdedicom.data.cellwise import cellwise
from jaxdedicom.data.conversion import shape_of
from jaxdedicom.data.factor import Factor
from jaxdedicom.data.table import Table
from jaxdedicom.fitting.padded import on_padded_cells, padded_with_constraint
from jaxdedicom.fitting.types import Keywords
from jaxdedicom.linalg.pytree import in_float64
from jaxdedicom.losses.counts import Bernoulli, FittedNegativeBinomial, NegativeBinomial, Poisson
from jaxdedicom.losses.measurements import Squares
from jaxdedicom.results.baseline import Baseline
from jaxdedicom.results.fit import Fit, constraints_on
from jaxdedicom.runtime.compiling import Program
from jaxdedicom.verify.recompute import counted_rows

_MOST_ENTRIES = 2**23
"""Cells x parameters: the size of the Jacobian, which is held whole."""
_NEWTON_STEPS = 200


@Program
def _term_jacobian(_: None, model: Model, constraint: Any) -> Array:
    """Return the derivative of the term's cells in the parameters that are estimated."""
    constraints = constraints_on(model, constraint)
    theta, unravel = ravel_pytree({name: x for name, x in model.parameters().items() if name in model.estimated()})

    def cells(flat: Array) -> Array:
        moved = unravel(flat)
        term = model.replace(
            **moved | {k: each.on_equations(moved[k]) for k, each in constraints.items()}
        ).reconstruct()
        return term + term.T if model.part is Part.SYMMETRIC else term

    return jax.jacfwd(cells)(theta)


def _of_the_term(fit: Fit) -> np.ndarray:
    """Return the term's Jacobian at random parameters, where a spare dimension of the fit does not lower its rank."""
    rng, n, model = np.random.default_rng(0), len(fit.A), in_float64(fit.model)
    for name in sorted(model.estimated().keys() & model.parameters().keys()):
        shape = getattr(model, name).shape
        model = model.replace(**{name: rng.uniform(0.3, 1.5, shape) * rng.choice([-1, 1], shape)})
    padded = padded_with_constraint(model, in_float64(fit.constraint))
    return np.asarray(_term_jacobian.hasty(None, *padded))[..., :n, :n, :]


def _dummies(groups: Iterable[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """Return a table of ones and zeros for each number in some tables that group the cells, along the last axis."""
    columns = [np.equal.outer(np.broadcast_to(x, shape), np.unique(x)) for x in groups]
    return np.concatenate([np.zeros((*shape, 0)), *columns], -1)


def _rank(J: np.ndarray) -> int:
    lengths = np.linalg.norm(J, axis=0)
    present = lengths > 1e-10 * lengths.max(initial=0)
    J = J[:, present] / lengths[present]
    return int((np.linalg.eigvalsh(J.T @ J) > 1e-11).sum())


def _informative(x: np.ndarray, observed: np.ndarray, dummies: np.ndarray, bounds: Iterable[float]) -> np.ndarray:
    """Leave out the cells of each dummy that has them all on one bound, until no such dummy is left."""
    kept, count = observed.copy(), -1
    while kept.sum() != count:
        count = kept.sum()
        for bound in bounds:
            on_the_bound = ~dummies[kept & (x != bound)].any(0)
            kept &= ~dummies[..., on_the_bound].any(-1)
    return kept


def _factor_codes(fit: Fit, table: Table, options: Keywords) -> list[np.ndarray] | None:
    """Return each cell's level in each of the fit's factors, if the caller has them."""
    given = options.get("covariates") or {}
    if not all(isinstance(given.get(name), Factor) for name in fit.levels):
        return None
    return [np.nan_to_num(cellwise(given[name].codes, table, f"covariate {name!r}")).astype(int) for name in fit.levels]


@Program
def _newton_terms(_: None, loss: Loss, x: Array, eta: Array) -> Array:
    deviance, slope = jax.jvp(lambda eta: loss.deviance(x, eta), (eta,), (jnp.ones_like(eta),))
    return jnp.stack([deviance, slope / 2, loss.working_weight(x, eta), loss.link(x)])


def _null_deviance(loss: Loss, x: np.ndarray, w: np.ndarray, offset: np.ndarray, dummies: np.ndarray) -> float | None:
    """Return the least deviance of the effects and the offset alone; None if Newton's method does not settle."""
    counted, design = w > 0, dummies[w > 0]

    def terms(effects: np.ndarray) -> np.ndarray:
        eta = np.where(counted, offset + dummies @ effects, 0)
        return on_padded_cells(_newton_terms, loss, x, eta)[:, counted]

    def regressed(weights: np.ndarray, products: np.ndarray) -> np.ndarray:
        return np.linalg.lstsq(design.T @ (weights[:, None] * design), design.T @ products)[0]

    links = terms(np.zeros(design.shape[1]))[3] - offset[counted]
    effects = regressed(1.0 * np.isfinite(links), np.where(np.isfinite(links), links, 0))
    for _ in range(_NEWTON_STEPS):
        deviances, slopes, weights, _ = w[counted] * np.asarray(terms(effects))
        step, deviance = regressed(weights, slopes), deviances.sum()
        if slopes @ design @ step <= 1e-11 * deviance + 1e-24 * weights.sum():
            return float(deviance)
        halvings = (effects - step / 2**k for k in range(40))
        better = next((trial for trial in halvings if w[counted] @ terms(trial)[0] < deviance), None)
        if better is None:
            break
        effects = better
    return None


def _offset(baseline: Baseline, table: Table, options: Keywords) -> np.ndarray | None:
    """Take the covariates out of the fit's known part, if the caller has them. A constant does not matter."""
    offset = np.zeros(shape_of(table.values))
    if baseline.levels:  # An infinite level has taken the digits of all that was added to it.
        return offset if options.get("offset") is None else offset + cellwise(options["offset"], table, "offset")
    offset += 0 if baseline.known is None else baseline.known
    covariates = options.get("covariates") or {}
    if not set(baseline.names) <= set(covariates):
        return None
    for name, beta, origin in zip(baseline.names, baseline.beta, baseline.origins, strict=True):
        offset -= float(beta) * (cellwise(covariates[name], table, f"covariate {name!r}") - np.float64(origin))
    return offset


def _log_likelihood(fit: Fit, x: np.ndarray, w: np.ndarray, deviance: float) -> float:
    """Return the log-likelihood of the observed cells, given as vectors, from their deviance."""
    from scipy.special import gammaln, xlogy

    loss = Squares() if fit.baseline is None else fit.baseline.loss
    if type(loss) is Squares:
        copies = 1 if fit.part is Part.WHOLE else 2  # Each pair is in the cells and in the loss twice.
        return float(np.log(w).sum() - len(x) * (np.log(2 * np.pi * deviance / len(x)) + 1)) / 2 / copies
    if loss.has_cuts:
        saturated = 0 * w
    elif type(loss) in (Poisson, FittedNegativeBinomial):
        saturated = w * (xlogy(x, x) - x - gammaln(x + 1))
    elif type(loss) is NegativeBinomial:
        k = float(loss.size)
        saturated = w * (gammaln(x + k) - gammaln(k) - gammaln(x + 1) + xlogy(x, x / (x + k)) - k * np.log1p(x / k))
    elif type(loss) is Bernoulli:
        ways = gammaln(w + 1) - gammaln(w * x + 1) - gammaln(w - w * x + 1)
        saturated = ways + w * (xlogy(x, x) + xlogy(1 - x, 1 - x))
    else:
        return math.nan
    return float(saturated.sum() - deviance / 2)


def _cells(fit: Fit, table: Table, options: Keywords, diagonal: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells that the fit answers to, and their weights."""
    W = None if options.get("weights") is None else cellwise(options["weights"], table, "weights")
    x, w, _ = counted_rows(np, table.values, W, slice(None), diagonal and fit.part is Part.WHOLE, fit.part)
    return x, (w + w.mT) / 2 if fit.part is Part.SYMMETRIC else w


def _total(
    fit: Fit, table: Table, options: Keywords, x: np.ndarray, w: np.ndarray, dummies: np.ndarray
) -> float | None:
    """Return the deviance of the effects alone, unless its loss has parameters that the fit does not tell."""
    if fit.baseline is None or fit.loss_parameters:
        return None
    offset, informative = (
        _offset(fit.baseline, table, options),
        _informative(x, w > 0, dummies, fit.baseline.loss.bounds),
    )
    if offset is None or not np.isfinite(offset[informative]).all():
        return None
    return _null_deviance(in_float64(fit.baseline.loss), x, w * informative, offset, dummies)


def _counts(fit: Fit, x: np.ndarray, observed: np.ndarray, dummies: np.ndarray) -> dict[str, float]:
    """Return the number of parameters and the degrees of freedom."""
    baseline, copies = fit.baseline, 1 if fit.part is Part.WHOLE else 2
    informative = _informative(x, observed, dummies, () if baseline is None else baseline.loss.bounds)
    J = np.concatenate([dummies, _of_the_term(fit)], -1) if fit.A.size else dummies
    others = 0 if baseline is None else int((~np.asarray(baseline.unidentified)).sum())
    if "cuts" in fit.loss_parameters:  # One of them is a constant.
        J = np.concatenate([J, np.ones((*x.shape, 1))], -1)
        others += len(np.unique(x[observed])) - 2
    parameters = _rank(J[observed]) + others + ("size" in fit.loss_parameters)
    counts = {"n_parameters": min(parameters, observed.sum() / copies)}
    if int(fit.status) != Status.DEGENERATE:  # Separation makes further cells certain.
        counts["df"] = max(informative.sum() / copies - _rank(J[informative]) - others, 0)
    return counts


def independent_figures(fit: Fit, table: Table, options: Keywords, diagonal: bool, deviance: float) -> dict[str, float]:
    """Return what can be recomputed of a fit in NumPy, in the table's order; nothing for a large one."""
    shape, effects = shape_of(table.values), {} if fit.baseline is None else fit.baseline.effects
    size = sum(x.size for x in jax.tree.leaves((fit.model, effects))) + sum(map(len, fit.levels.values()))
    if size * math.prod(shape) > _MOST_ENTRIES or int(fit.status) == Status.INVALID_INPUT:
        return {}
    (x, w), codes = _cells(fit, table, options, diagonal), _factor_codes(fit, table, options)
    observed, groups = w > 0, [np.arange(effect.size).reshape(effect.shape) for effect in effects.values()]
    figures = {"log_likelihood": _log_likelihood(fit, x[observed], w[observed], deviance)}
    figures["n_observed"] = observed.sum() / (1 if fit.part is Part.WHOLE else 2)
    if fit.variances or codes is None:  # Shrunken effects are no whole parameters.
        return figures
    with jax.enable_x64(True):
        if (total := _total(fit, table, options, x, w, _dummies(groups, shape))) is not None:
            figures["total"] = total
        return figures | _counts(fit, x, observed, _dummies(groups + codes, shape))
