"""What a fit's linear predictor has besides the model's own term, and the loss that turns it into a mean."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxdedicom.core.description import OBJECTS
from jaxdedicom.core.loss import Loss
from jaxdedicom.core.predictors import COLUMNS, CONSTANT, ROWS, Effects, Pick, linear_predictor, resized_effects
from jaxdedicom.data.tracing import array_module
from jaxdedicom.data.types import Label, Labels
from jaxdedicom.linalg.pytree import pytree
from jaxdedicom.linalg.types import AnyArray
from jaxdedicom.runtime.padding import resized

PINNED = 2.0**50
"""Times a power of two, this stands for an infinite effect. It outweighs all else that η can hold."""
LEAST_PINNED = 2.0**14
"""The same in saved fits up to format 3."""


def is_infinite(effect: AnyArray, loss: Loss) -> AnyArray:
    """Tell which effects stand for infinite ones. Their size alone would not, since a finite effect can have any."""
    xp = array_module(effect)
    size = xp.abs(xp.asarray(effect))
    return loss.is_bounded & (size >= LEAST_PINNED) & (xp.frexp(size)[0] == 0.5)


def with_constant(effects: Effects, constant: AnyArray, loss: Loss) -> Effects:
    """Add a constant to η, through the finite effects of the rows if there are any. A batch has one for each fit."""
    kind = next((kind for kind in (ROWS, CONSTANT, COLUMNS) if kind in effects), None)
    if kind is None:
        return effects
    xp = array_module((effects, constant))
    x = xp.asarray(effects[kind])
    constant = xp.reshape(constant, np.shape(constant) + (1,) * (x.ndim - np.ndim(constant)))
    return effects | {kind: xp.where(is_infinite(x, loss), x, x + constant.astype(x.dtype))}


def _written(level: Label) -> str:
    return ", ".join(map(str, level)) if isinstance(level, tuple) else str(level)


class FittedLevels(NamedTuple):
    """The coefficients of one factor."""

    values: AnyArray  # An infinite one is stored as an infinite effect is.
    undetermined: AnyArray  # The levels without a cell, and those that are dropped but for the reference.

    def resized(self, size: int) -> "FittedLevels":
        return FittedLevels(resized(self.values, (size,)), resized(self.undetermined, (size,)))


class Shrinkage(NamedTuple):
    """For the random effects of the rows, and those of the columns."""

    variances: AnyArray
    precisions: AnyArray  # What their squares are multiplied by in the objective: the dispersion over the variance.


@pytree
@dataclass(frozen=True, eq=False)
class Baseline:
    """The loss, effects and coefficients of a fit. The effects and `known` go with each covariate less its origin."""

    loss: Loss
    effects: Effects
    beta: Array  # (covariates,)
    known: Array | None  # offset + Σ β Z + factors, shaped like X; NaN where one of them is missing.
    pearson: Array  # The sum of the squared Pearson residuals.
    origins: AnyArray
    unidentified: AnyArray  # The covariates that add nothing to the effects and the earlier ones. Their β is zero.
    separating: AnyArray  # Those whose β is on its way to infinity, while the model's term stays finite.
    unobserved: Effects  # Which effects have no informative cell, the infinite ones included.
    names: tuple[Any, ...] = field(default=(), metadata={"static": True})
    levels: tuple[FittedLevels, ...] = ()
    factors: tuple[tuple[Label, Labels], ...] = field(default=(), metadata={"static": True})  # With their levels.
    shrinkage: Shrinkage | None = None

    @property
    def level(self) -> Any:
        """Σ β · origin, which the caller's own covariates add to η and take from the effects."""
        xp = array_module(self)
        return (xp.asarray(self.beta) * xp.asarray(self.origins)).sum(-1)

    def reported_effects(self) -> Effects:
        """Return the effects that go with the caller's own covariates."""
        return with_constant(self.effects, -self.level, self.loss) if self.beta.size else self.effects

    def coefficients(self) -> Any:
        """Return β and then the levels of each factor, with NaN for what the cells do not determine."""
        xp = array_module(self)
        parts = [xp.where(xp.asarray(self.unidentified), np.nan, xp.asarray(self.beta))]
        for values, undetermined in jax.tree.map(xp.asarray, self.levels):
            values = xp.where(is_infinite(values, self.loss), xp.copysign(np.inf, values), values)
            parts.append(xp.where(undetermined, np.nan, values))
        return xp.concatenate(parts, -1)

    def coefficient_names(self) -> list[Label]:
        """Name all of those. A level is named after its factor, as in "region[north]"."""
        of_levels = (f"{name}[{_written(level)}]" for name, levels in self.factors for level in levels)
        return [*self.names, *of_levels]

    def by_name(self, coefficients: AnyArray) -> dict[Label, Any]:
        """Part something that is laid out as they are: a number for each covariate, a vector for each factor."""
        named, first = {name: coefficients[..., i] for i, name in enumerate(self.names)}, len(self.names)
        for name, levels in self.factors:
            named[name], first = coefficients[..., first : first + len(levels)], first + len(levels)
        return named

    def for_predicting(self) -> "Baseline":
        """Return the baseline without its names and levels, on which a program should not depend."""
        return replace(self, names=(), levels=(), factors=())

    def named(self, flags: AnyArray) -> list[Label]:
        """Name the covariates that are flagged in one fit, or in any of a batch."""
        flagged = np.atleast_1d(np.any(flags, tuple(range(np.ndim(flags) - 1))))
        return [name for name, is_flagged in zip(self.names, flagged, strict=False) if is_flagged]

    def predictor(self, term: AnyArray, pick: Pick | None = None) -> Any:
        """Return η where U M V' is `term`: in all cells, or in those that `pick` takes from a table or an effect."""
        fixed = self.known if pick is None or self.known is None else pick(self.known)
        return linear_predictor(term, self.effects, fixed, pick)

    def resized(self, n: int, covariates: int, levels: Sequence[int] = ()) -> "Baseline":
        """Pad or crop the baseline of one fit or a batch in NumPy."""
        by_covariate = ("beta", "origins", "unidentified", "separating")
        changes: dict[str, Any] = {name: resized(getattr(self, name), (covariates,)) for name in by_covariate}
        changes["known"] = None if self.known is None else resized(self.known, (n, n))
        changes |= {name: resized_effects(getattr(self, name), n) for name in ("effects", "unobserved")}
        sized = zip(self.levels, levels, strict=True)
        changes["levels"] = tuple(factor.resized(size) for factor, size in sized)
        return replace(self, **changes)

    def reordered(self, axis: str, order: Any) -> "Baseline":
        """Return the baseline of one fit with its objects or slices in another order."""

        def moved(x: Any) -> Any:
            if axis != OBJECTS:
                return x[order]
            rows = x[..., order, :] if x.shape[-2] > 1 else x
            return rows[..., order] if x.shape[-1] > 1 else rows

        effects, unobserved, known = jax.tree.map(moved, (self.effects, self.unobserved, self.known))
        return replace(self, effects=effects, unobserved=unobserved, known=known)
