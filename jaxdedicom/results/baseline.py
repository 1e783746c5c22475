"""What a fit's linear predictor has besides the model's own term, and the loss that turns it into a mean."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxdedicom.core.description import OBJECTS
from jaxdedicom.core.loss import Loss
from jaxdedicom.core.predictors import COLUMNS, Effects, Pick, linear_predictor, resized_effects
from jaxdedicom.data.tracing import array_module
from jaxdedicom.data.types import Label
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
    if not effects:
        return effects
    kind = min(effects, key=lambda kind: kind == COLUMNS)
    xp = array_module((effects, constant))
    x = xp.asarray(effects[kind])
    constant = xp.reshape(constant, np.shape(constant) + (1,) * (x.ndim - np.ndim(constant)))
    return effects | {kind: xp.where(is_infinite(x, loss), x, x + constant.astype(x.dtype))}


@pytree
@dataclass(frozen=True, eq=False)
class Baseline:
    """The loss, effects and coefficients of a fit. The effects and `known` go with each covariate less its origin."""

    loss: Loss
    effects: Effects
    beta: Array  # (covariates,)
    known: Array | None  # offset + Σ β Z, shaped like X; NaN where one of them is missing.
    pearson: Array  # The sum of the squared Pearson residuals.
    origins: AnyArray
    unidentified: AnyArray  # The covariates that add nothing to the effects and the earlier ones. Their β is zero.
    separating: AnyArray  # Those whose β is on its way to infinity, while the model's term stays finite.
    unobserved: Effects  # Which effects have no informative cell, the infinite ones included.
    names: tuple[Any, ...] = field(default=(), metadata={"static": True})

    @property
    def level(self) -> Any:
        """Σ β · origin, which the caller's own covariates add to η and take from the effects."""
        xp = array_module(self)
        return (xp.asarray(self.beta) * xp.asarray(self.origins)).sum(-1)

    def reported_effects(self) -> Effects:
        """Return the effects that go with the caller's own covariates."""
        return with_constant(self.effects, -self.level, self.loss) if self.beta.size else self.effects

    def coefficients(self) -> Any:
        """Return β, with NaN for a coefficient that the cells do not determine."""
        xp = array_module(self)
        return xp.where(xp.asarray(self.unidentified), np.nan, xp.asarray(self.beta))

    def named(self, flags: AnyArray) -> list[Label]:
        """Name the covariates that are flagged in one fit, or in any of a batch."""
        flagged = np.atleast_1d(np.any(flags, tuple(range(np.ndim(flags) - 1))))
        return [name for name, is_flagged in zip(self.names, flagged, strict=False) if is_flagged]

    def predictor(self, term: AnyArray, pick: Pick | None = None) -> Any:
        """Return η where U M V' is `term`: in all cells, or in those that `pick` takes from a table or an effect."""
        fixed = self.known if pick is None or self.known is None else pick(self.known)
        return linear_predictor(term, self.effects, fixed, pick)

    def resized(self, n: int, covariates: int) -> "Baseline":
        """Pad or crop the baseline of one fit or a batch in NumPy."""
        by_covariate = ("beta", "origins", "unidentified", "separating")
        changes: dict[str, Any] = {name: resized(getattr(self, name), (covariates,)) for name in by_covariate}
        changes["known"] = None if self.known is None else resized(self.known, (n, n))
        changes |= {name: resized_effects(getattr(self, name), n) for name in ("effects", "unobserved")}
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
