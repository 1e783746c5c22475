"""An earlier fit's baseline as the start of a call that may have other covariates, factors or another loss."""

from typing import Any

import numpy as np

from jaxdedicom.core.glm.parameters import OF_THE_LOSS, VARIANCES, GlmParameters
from jaxdedicom.core.levels import factor_kind
from jaxdedicom.core.loss import FittedLoss
from jaxdedicom.core.model import Model
from jaxdedicom.core.predictors import Predictors
from jaxdedicom.data.labels import find
from jaxdedicom.data.tracing import array_module
from jaxdedicom.data.types import Label, Labels
from jaxdedicom.fitting.plan import Names
from jaxdedicom.results.baseline import Baseline, with_constant


def _levels(baseline: Baseline, name: Label, levels: Labels) -> Any:
    """Return a factor's earlier coefficients, and zero for a level that is new."""
    xp = array_module(baseline)
    for (earlier_name, earlier_levels), fitted in zip(baseline.factors, baseline.levels, strict=False):
        if earlier_name == name:
            places = np.array([-1 if at is None else at for at in find(levels, earlier_levels)])
            return xp.append(xp.asarray(fitted.values), 0)[places]
    return np.zeros(len(levels))


def _nuisance(baseline: Baseline, predictors: Predictors) -> dict[str, Any]:
    xp, nuisance = array_module(baseline), {}
    if isinstance(baseline.loss, FittedLoss) and type(baseline.loss) is type(predictors.loss):
        # The room for cuts differs between a plain call and a traced one.
        free, room = baseline.loss.free(), len(predictors.loss.free())
        nuisance[OF_THE_LOSS] = xp.append(free, xp.zeros(room))[:room]
    if baseline.shrinkage is not None and predictors.shrunk:
        nuisance[VARIANCES] = -xp.log(xp.asarray(baseline.shrinkage.precisions))
    return nuisance


def earlier_parameters(term: Model, baseline: Baseline, predictors: Predictors, names: Names) -> GlmParameters:
    """Return a term with what a baseline of the same kinds of effect has of the call's other parameters."""
    xp, dtype = array_module(baseline), term.A.dtype
    old = dict(zip(baseline.names, xp.asarray(baseline.beta), strict=True))
    beta = xp.asarray([old.get(name, 0) for name in names.covariates], dtype).reshape(-1, 1)
    origins = dict(zip(names.covariates, predictors.origins, strict=True))
    moves = xp.asarray([origins.get(name, 0) for name in baseline.names], dtype) - xp.asarray(baseline.origins, dtype)
    effects = with_constant(baseline.effects, (xp.asarray(baseline.beta) * moves).sum(), baseline.loss)
    effects = effects | {factor_kind(i): _levels(baseline, *factor) for i, factor in enumerate(names.factors)}
    effects, nuisance = (
        {k: xp.asarray(x, dtype) for k, x in part.items()} for part in (effects, _nuisance(baseline, predictors))
    )
    return GlmParameters(term, effects, beta, nuisance)
