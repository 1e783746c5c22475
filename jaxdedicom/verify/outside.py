"""A solution from elsewhere, as a fit that the checks can judge. None of the given parameters is changed."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxdedicom.core.description import OBJECTS, Freedom
from jaxdedicom.core.model import Model, Parameters
from jaxdedicom.data.cellwise import cellwise
from jaxdedicom.data.conversion import numbers
from jaxdedicom.data.labels import is_range_index, positions
from jaxdedicom.data.messages import listing
from jaxdedicom.data.table import Table
from jaxdedicom.data.tracing import array_module, traced
from jaxdedicom.data.types import Label
from jaxdedicom.fitting.options import fit_in_order
from jaxdedicom.fitting.types import Fitter, Keywords
from jaxdedicom.linalg.gower import block_weights, blocks, gower
from jaxdedicom.linalg.small import mm
from jaxdedicom.linalg.types import AnyArray
from jaxdedicom.models.gipscal import gipscal_form
from jaxdedicom.results.baseline import PINNED, Baseline, FittedLevels
from jaxdedicom.results.fit import Fit
from jaxdedicom.verify.measures import Limits, problem_options

Solution = Fit | Model | Mapping[str, Any]
_OF_THE_BASELINE = ("effects", "coefficients")


def _array(x: ArrayLike, name: str, like: AnyArray, table: Table, by_object: bool) -> AnyArray:
    """Return a given parameter in the shape and precision of the fitter's own, and in the order of the table."""
    what = f"fit[{name!r}]"
    values = numbers(x, what)
    if values.shape != like.shape and not values.size == like.size <= 1:
        raise ValueError(f"{what} must have shape {like.shape} for this table and rank, but has shape {values.shape}.")
    index: Any = getattr(x, "index", None)
    if by_object and table.labels and hasattr(x, "iloc") and not is_range_index(index):
        values = values[positions(table.labels, index.tolist(), "X", what)]
    return values.reshape(like.shape).astype(like.dtype)


def _finite(x: AnyArray, name: str) -> AnyArray:
    if not traced(x) and not np.isfinite(x).all():
        raise ValueError(f"fit[{name!r}] has NaN or infinite values. Pass finite ones.")
    return x


def _agrees(given: AnyArray, implied: AnyArray) -> Array:
    size = jnp.maximum(jnp.abs(given).max(initial=0), jnp.abs(implied).max(initial=0))
    return jnp.abs(given - implied).max(initial=0) <= Limits.of(given).violation * size


def _in_bimensions(template: Model, A: Array, R: Array) -> tuple[Parameters, Array]:
    """Return the A and δ of a paired model from any A and R, and whether R can take that form at all."""
    skew = template.freedom is Freedom.SKEW_PLANES
    delta, symmetric = block_weights(R), 0 if skew else jnp.eye(len(R), dtype=R.dtype)
    # Axes that are bimensions already stay as they are, since a constraint may refer to them.
    as_given = _agrees(R, symmetric + blocks(delta, len(R)))
    if skew:
        Q, turned = gower((R - R.T) / 2)
        loadings, possible = mm(A, Q), _agrees(R, -R.T)
    else:
        (loadings, turned), possible = gipscal_form(A, R), jnp.linalg.eigvalsh(R + R.T)[0] > 0
    return {"A": jnp.where(as_given, A, loadings), "delta": jnp.where(as_given, delta, turned)}, possible


def _given_parameters(named: Mapping[str, Any], template: Model, table: Table, fitter: str) -> Parameters:
    offered = template.reported()
    if unknown := [name for name in named if name not in offered]:
        raise ValueError(f"fit has {listing(unknown)}, but the parameters of {fitter} are {listing(offered, 8)}.")
    arrays = {
        name: _array(x, name, offered[name], table, template.axes[name][:1] == (OBJECTS,)) for name, x in named.items()
    }
    return {name: jax.device_put(_finite(x, name)) for name, x in arrays.items()}


def _model(named: Mapping[str, Any], template: Model, table: Table, fitter: str) -> Model:
    """Return the fitter's model with the given parameters, or raise where they do not make one."""
    given, in_form = _given_parameters(named, template, table, fitter), {}
    if template.freedom.paired and given.keys() >= {"A", "R"} and "delta" not in given:
        converted, in_form["R"] = _in_bimensions(template, given["A"], given.pop("R"))
        given |= converted
    free = template.estimated().keys() & template.parameters().keys()
    free -= {"delta"} if template.freedom is Freedom.UNITARY else set()
    if lacking := sorted(free - given.keys()):
        raise ValueError(f"fit lacks {listing(lacking)}. A solution of {fitter} needs {listing(sorted(free), 8)}.")
    model = template.replace(**{name: x for name, x in given.items() if name in free})
    # The model ignores or corrects what it does not estimate, so that must be right as it was given.
    implied = model.reported() | ({"delta": block_weights(model.reported()["R"])} if model.freedom.paired else {})
    in_form |= {name: _agrees(x, implied[name]) for name, x in given.items() if name not in free or name == "delta"}
    for name, holds in in_form.items():
        if traced(holds):
            model = model.replace(A=jnp.where(holds, model.A, np.nan))
        elif not holds:
            raise ValueError(f"fit[{name!r}] does not have the form that {fitter} gives it with these options.")
    return model


def _given_levels(given: ArrayLike, name: Label, like: FittedLevels) -> FittedLevels:
    """Return a factor's given coefficients. NaN stands for a level that was dropped, as it does in R."""
    values = _array(given, f"coefficients/{name}", like.values, Table(None), False)
    xp = array_module(values)
    return like._replace(values=xp.clip(xp.nan_to_num(xp.asarray(values)), -PINNED, PINNED))


def _given_baseline(named: Mapping[str, Any], template: Fit, table: Table) -> Baseline:
    """Return the template's baseline with effects and coefficients that are given as a `Fit` reports them."""
    baseline: Any = template.baseline
    for part in _OF_THE_BASELINE:
        wanted, given = getattr(template, part).keys(), named.get(part, {})
        if not isinstance(given, Mapping) or given.keys() != wanted:
            raise ValueError(f"fit[{part!r}] must be a dict with the keys {list(wanted)}, as a Fit's own is.")
    if template.loss_parameters:
        raise ValueError("fit cannot give the parameters of a loss. Give only the term, to which all else is fitted.")
    xp, effects = array_module((template, dict(named))), {}
    for kind, x in template.effects.items():
        values = _array(named["effects"][kind], f"effects/{kind}", x, table, x.ndim == 1)
        values = _finite(xp.clip(xp.asarray(values), -PINNED, PINNED), f"effects/{kind}")
        effects[kind] = values.reshape(baseline.effects[kind].shape)
    beta = _finite(
        xp.asarray([named["coefficients"][name] for name in baseline.names], template.loss.dtype), "coefficients"
    )
    levels = [
        _given_levels(named["coefficients"][name], name, x)
        for name, x in zip(template.levels, baseline.levels, strict=True)
    ]
    return replace(baseline, effects=effects, beta=beta, origins=xp.zeros_like(beta), levels=tuple(levels))


def _fitted_baseline(fitter: Fitter, table: Table, options: Keywords, model: Model) -> Baseline | None:
    """Return the effects and coefficients that suit a given term best."""
    offset = model.reconstruct()
    if options.get("offset") is not None:
        offset = offset + jnp.broadcast_to(cellwise(options["offset"], table, "offset"), offset.shape)
    return fitter(table, 0, **problem_options(options) | {"offset": offset, "constraint": None}).baseline


def lacks_baseline(solution: Solution, template: Fit) -> bool:
    """Tell whether a solution gives only its term, where the fitter has effects or coefficients too."""
    has_some = isinstance(solution, Fit) or (isinstance(solution, Mapping) and solution.keys() & set(_OF_THE_BASELINE))
    return bool(template.effects or template.coefficients) and not has_some


def require_solution(solution: object) -> None:
    """Raise unless `cross_check` can take this as its `fit`."""
    if not isinstance(solution, (Fit, Model, Mapping)):
        kind = type(solution).__name__
        raise ValueError(f"fit must be a Fit, a model or a dict of parameters, as in {{'A': A, 'R': R}}, not a {kind}.")


def as_fit(solution: Solution, template: Fit, fitter: Fitter, table: Table, options: Keywords) -> Fit:
    """Return a solution in the form of `template`, a fit of the same call. Only its parameters are the solution's."""
    if isinstance(solution, Fit):
        solution = fit_in_order(solution, table)
        named = solution.model.parameters() | {part: getattr(solution, part) for part in _OF_THE_BASELINE}
    else:
        named = dict(solution.parameters() if isinstance(solution, Model) else solution)
    of_the_term = {name: x for name, x in named.items() if name not in _OF_THE_BASELINE}
    model = _model(of_the_term, template.model, table, template.fitter) if template.A.size else template.model
    if template.baseline is None:
        if any(named.get(part) for part in _OF_THE_BASELINE):
            raise ValueError("fit has effects or coefficients. Pass the loss, effects and covariates that it has too.")
        return replace(template, model=model)
    if template.variances and not (isinstance(solution, Fit) and solution.variances):
        # With the term as an offset the effects have other information, and so the objective is another.
        raise ValueError(
            "With effects='random', fit must be a Fit with random effects, since other programs approximate their "
            "likelihood in other ways. Pass init=A in place of fit to check the optimum that those loadings lead to."
        )
    if lacks_baseline(solution, template):
        return replace(template, model=model, baseline=_fitted_baseline(fitter, table, options, model))
    if isinstance(solution, Fit) and (solution.loss_parameters or solution.variances):
        return replace(template, model=model, baseline=solution.baseline)
    return replace(template, model=model, baseline=_given_baseline(named, template, table))
