"""The last step of a fit: the best run in its reported form and in the units of the data."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdedicom.core.constraint import FeasibleSet
from jaxdedicom.core.counting import CellCounts, observations, squares_counts
from jaxdedicom.core.description import Part
from jaxdedicom.core.loop import Run
from jaxdedicom.core.model import Model
from jaxdedicom.core.objective import criterion
from jaxdedicom.core.problem import Problem
from jaxdedicom.core.squares.loss import misfit
from jaxdedicom.core.squares.regression import regressed_exactly
from jaxdedicom.core.squares.shares import Shares, explained_shares
from jaxdedicom.core.status import Status
from jaxdedicom.core.terms import all_terms, total_value
from jaxdedicom.data.tracing import array_module
from jaxdedicom.fitting.derivatives import as_minimum
from jaxdedicom.fitting.penalty import penalty_details, reported_form
from jaxdedicom.fitting.prepare import ScaledProblem
from jaxdedicom.fitting.spec import ModelSpec
from jaxdedicom.linalg.small import divide
from jaxdedicom.results.fit import Fit, Starts


class Estimates(NamedTuple):
    """A result at unit scale."""

    model: Model  # In its reported form.
    loss: Array
    total: Array
    drift: Array
    log_likelihood: Array  # Of the cells in their own units.
    shares: Shares


class Finished(NamedTuple):
    """A fit, with what tells whether it needs a closer look."""

    fit: Fit
    counts: CellCounts
    near_bound: Array | None = None  # Whether the fit should be tested for separation.
    fitted: Any = None  # The reconstruction of a padded table, by which folds are scored.


def with_counts(fit: Fit, counts: CellCounts) -> Fit:
    """Return a fit, or a batch, with the figures that follow from these counts."""
    xp = array_module((fit, counts))
    observed, parameters, informative, identified = map(xp.asarray, counts[:4])
    if counts.adjustment is not None:
        adjustment = xp.asarray(counts.adjustment)
        parameters, identified = parameters + adjustment[..., 0], identified + adjustment[..., 1]

    def blanked(x: Array) -> Array:
        return xp.where(xp.asarray(fit.status) == Status.INVALID_INPUT, np.nan, x).astype(fit.loss.dtype)

    df, n_parameters = xp.maximum(informative - identified, 0), xp.minimum(parameters, observed)
    return replace(fit, n_observed=blanked(observed), df=blanked(df), n_parameters=blanked(n_parameters))


def normal_log_likelihood(scaled: ScaledProblem, loss: Array, part: Part) -> Array:
    """Return that of normal errors whose precisions are the weights times the best common factor."""
    count, log_weights = observations(scaled.original, part)
    variance = jnp.maximum(loss / count / (1 if part is Part.WHOLE else 2), jnp.finfo(loss.dtype).tiny)
    per_cell = jnp.log(2 * np.pi * variance) + 1 + 2 * jnp.log(scaled.unit)
    return (log_weights - count * per_cell) / 2


def packed(scaled: ScaledProblem, best: Run, estimates: Estimates) -> Fit:
    """Return the fit in the units of the data, blanked where the input was invalid. It still lacks its `Asides`."""
    unit, loss, blanked, none = scaled.unit, estimates.loss, scaled.blanked, best.history
    total = scaled.in_units(estimates.total, unit)
    status = jnp.where((best.status == Status.CONVERGED) & jnp.isinf(total), Status.STALLED, best.status)
    bound = [None if type(c) is FeasibleSet else c for c in scaled.original.constraints]
    return Fit(
        model=jax.tree.map(blanked, estimates.model.scaled(unit)),
        loss=scaled.in_units(loss, unit),
        explained=blanked(1 - divide(loss, estimates.total)),
        total=total,
        n_iter=blanked(best.n_iter),
        status=scaled.coded(jnp.where((estimates.drift > 1) & ~best.paused, Status.DEGENERATE, status)),
        stationarity=blanked(best.stationarity),
        history=none,
        starts=Starts(none, none, none),
        details=scaled.details | jax.tree.map(blanked, penalty_details(scaled.original, estimates.model)),
        constraint=bound[0] if len(bound) == 1 else tuple(bound),
        diagonal=scaled.diagonal,
        log_likelihood=blanked(estimates.log_likelihood),
        shares=Shares(*map(blanked, estimates.shares)),
        checksum=blanked(scaled.checksum),
        weighted=jnp.asarray(scaled.original.weight_sums is not None and scaled.original.sums.uneven),
    )


def _unseen_zeroed(problem: Problem, model: Model) -> Model:
    """Give zero loadings to objects without an observed cell, unless a constraint or a penalty places them."""
    observed = problem.observed()
    if observed is None or problem.terms or not all(c.separable for c in problem.constraints):
        return model
    return model.replace(**{name: jnp.where(observed, getattr(model, name), 0) for name in model.loadings})


def _reported(spec: ModelSpec, scaled: ScaledProblem, best: Run) -> tuple[Model, Array]:
    """Return the best run's model in its reported form, and its loss on the original table."""
    original, searched = scaled.original, scaled.searched
    model = best.model if scaled.substitute is None else regressed_exactly(original, best.model)
    loss = best.objective - total_value(all_terms(searched), searched, model)
    model = _unseen_zeroed(original, reported_form(spec, original, _unseen_zeroed(original, model)))
    if scaled.substitute is not None or searched.terms or model.problem_for_factors(searched) is not searched:
        loss = misfit(original, *model.reconstruction_factors(), by_cells=True)
    return model, loss - lax.stop_gradient(jnp.minimum(loss, 0))


def squares_fit(spec: ModelSpec, scaled: ScaledProblem, found: Run, *_: None) -> Finished:
    """Return a least-squares fit from what the search found."""
    best, original = as_minimum(scaled.searched, found), scaled.original
    model, loss = _reported(spec, scaled, best)
    estimates = Estimates(
        model=model,
        loss=loss,
        total=original.total,
        drift=criterion(original).drift(model),
        log_likelihood=normal_log_likelihood(scaled, loss, model.part),
        shares=explained_shares(original, model),
    )
    counts = squares_counts(*lax.stop_gradient((original, model)))
    counts = counts._replace(doubtful=counts.doubtful | spec.doubts_count(original, model, counts))
    return Finished(packed(scaled, best, estimates), counts)
