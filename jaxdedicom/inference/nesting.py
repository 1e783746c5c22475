"""Whether one fit's model is a special case of another's, as far as two fits of one table can show."""

import jax
import numpy as np

from jaxdedicom.core.description import Freedom
from jaxdedicom.core.loss import Loss
from jaxdedicom.core.model import Model
from jaxdedicom.core.predictors import CONSTANT, EFFECTS
from jaxdedicom.data.messages import listing
from jaxdedicom.losses.measurements import Squares
from jaxdedicom.results.fit import Fit, constraints_on
from jaxdedicom.verify.proof.bounds import Family
from jaxdedicom.verify.proof.spectra import Form


def loss_of(fit: Fit) -> Loss:
    """Return a fit's loss, also where that is plain least squares."""
    return Squares() if fit.baseline is None else fit.baseline.loss


def fits_its_loss(fit: Fit) -> bool:
    """Tell whether the loss has parameters that were fitted."""
    return bool(fit.loss_parameters)


def has_shrunken_effects(fit: Fit) -> bool:
    """Tell whether the parameters of a fit are counted by how much they are shrunk, and so not in whole numbers."""
    return bool(fit.variances)


def slack(*fits: Fit) -> float:
    """Return the relative difference that rounding and the tolerance can make between the figures of some fits."""
    return max(float(np.finfo(fit.loss.dtype).eps) for fit in fits) ** 0.5


def has_same_loss(small: Fit, large: Fit) -> bool:
    """Tell whether two fits have the same kind of loss, with the same numbers in it."""
    one, other = loss_of(small), loss_of(large)
    if type(one) is not type(other):
        return False
    pairs = zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True)
    return all(np.shape(x) == np.shape(y) and np.allclose(x, y, rtol=slack(small, large), atol=0) for x, y in pairs)


def adds_a_factor(small: Fit, large: Fit) -> bool:
    """Tell whether the larger fit has a factor of its own, whose levels may hold what it seems to lack."""
    return any(np.ndim(x) and name not in small.coefficients for name, x in large.coefficients.items())


def _other_loss(small: Fit, large: Fit) -> str | None:
    one, other = loss_of(small), loss_of(large)
    if has_same_loss(small, large) or (fits_its_loss(large) and isinstance(other, type(one))):
        return None
    if one.name == other.name:
        return f"its loss, {one.name}, has other settings"
    return f"its loss is {one.name}, and not {other.name}"


def _effects_name(fit: Fit) -> str:
    return next(name for name, kinds in EFFECTS.items() if set(kinds) == fit.effects.keys())


def _other_effects(small: Fit, large: Fit) -> str | None:
    lacking = small.effects.keys() - large.effects.keys()
    if large.effects or adds_a_factor(small, large):
        lacking -= {CONSTANT}
    if not lacking:
        return None
    return f"its effects are {_effects_name(small)!r}, which {_effects_name(large)!r} do not include"


def _other_covariates(small: Fit, large: Fit) -> str | None:
    lacking = [name for name in small.coefficients if name not in large.coefficients]
    if not lacking or adds_a_factor(small, large):
        return None
    return f"only it has the covariate {listing(lacking)}"


def _other_offset(small: Fit, large: Fit) -> str | None:
    """Compare what the effects and the offset alone leave, since a fit keeps neither its offset nor its weights."""
    if small.effects.keys() != large.effects.keys() or not has_same_loss(small, large):
        return None
    if has_shrunken_effects(small) or has_shrunken_effects(large):
        return None
    has_known_part = small.baseline is not None and small.baseline.known is not None
    # An offset is a covariate whose coefficient is one, so a new covariate may have taken its place.
    if has_known_part and large.coefficients.keys() - small.coefficients.keys():
        return None
    if np.isclose(small.total, large.total, rtol=slack(small, large), atol=0):
        return None
    return "its offset or its weights differ"


def _parameters(model: Model) -> set[tuple[str, tuple[str, ...]]]:
    return {(name, model.axes[name]) for name in model.estimated()}


def _extends(large: Model, small: Model) -> bool:
    """Tell whether a model is another with more parameters, or with fewer ties between the weights of its planes."""
    if large.slice_weights and small.slice_strengths:
        return True
    unties_planes = large.freedom is Freedom.PLANES and small.freedom.inner_products
    same_kind = large.freedom is small.freedom or not (large.freedom.paired or small.freedom.paired)
    return (same_kind or unties_planes) and _parameters(small) <= _parameters(large)


def _holds_any_such_table(large: Model, small: Fit) -> bool:
    """Tell whether a model with free relations has the rank for all the tables of a fit's model."""
    family = Family.of(small)
    # One matrix of loadings needs the columns of both sides where those differ.
    sides = 2 if family.form is Form.SEPARATE and len(large.loadings) == 1 else 1
    return large.free_relations and large.A.shape[1] >= sides * family.rank


def _other_model(small: Fit, large: Fit) -> str | None:
    rank, larger_rank = small.A.shape[1], large.A.shape[1]
    if small.part is not large.part:
        return f"it is fitted to the {small.part} part of the table, and not to the {large.part} one"
    if rank > larger_rank:
        return None if adds_a_factor(small, large) else f"its rank, {rank}, is the higher"
    if not rank or _extends(large.model, small.model) or _holds_any_such_table(large.model, small):
        return None
    return f"its model, from {small.fitter}, is no special case of that from {large.fitter} with these options"


def _other_constraint(small: Fit, large: Fit) -> str | None:
    """Try the smaller fit's loadings on the larger one's constraint, which they meet if their own is stricter."""
    if large.constraint is None or not small.A.size or small.A.shape != large.A.shape:
        return None
    for name, constraint in constraints_on(large.model, large.constraint).items():
        A = np.asarray(getattr(small.model, name, small.A), large.A.dtype)
        if small.labels and large.labels and set(small.labels) == set(large.labels):
            A = A[[small.labels.index(label) for label in large.labels]]
        if np.abs(constraint.project(jax.device_put(A)) - A).max() > slack(small, large) * np.abs(A).max():
            return f"its loadings do not obey the other's constraint {constraint.name}"
    return None


def _no_gain(small: Fit, large: Fit) -> str | None:
    counts = [float(np.asarray(fit.n_parameters)) for fit in (small, large)]
    if counts[1] > counts[0] or has_shrunken_effects(small) or has_shrunken_effects(large):
        return None
    return f"it has {counts[0]:,.0f} parameters, and the other no more ({counts[1]:,.0f})"


def why_not_nested(small: Fit, large: Fit) -> str | None:
    """Say, of the first of two fits of one table, why it is no special case of the second; None if it may be."""
    checks = (_other_loss, _other_effects, _other_covariates, _other_model, _other_constraint, _other_offset, _no_gain)
    return next(filter(None, (check(small, large) for check in checks)), None)
