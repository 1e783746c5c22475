"""What a fit's linear predictor has besides the model's own term, and the loss that turns it into a mean."""

from dataclasses import dataclass, field, replace
from typing import Any

from jax import Array

from jaxdedicom.core.description import OBJECTS
from jaxdedicom.core.loss import Loss
from jaxdedicom.core.predictors import Effects, Pick, linear_predictor, resized_effects
from jaxdedicom.linalg.pytree import pytree
from jaxdedicom.linalg.types import AnyArray
from jaxdedicom.runtime.padding import resized

PINNED = 2.0**14
"""An effect of this size or more stands for an infinite one."""


@pytree
@dataclass(frozen=True, eq=False)
class Baseline:
    """The loss, effects and coefficients of a fit."""

    loss: Loss
    effects: Effects
    beta: Array  # (covariates,)
    known: Array | None  # offset + Σ β Z, shaped like X; NaN where one of them is missing.
    pearson: Array  # The sum of the squared Pearson residuals.
    names: tuple[Any, ...] = field(default=(), metadata={"static": True})

    def predictor(self, term: AnyArray, pick: Pick | None = None) -> Any:
        """Return η where U M V' is `term`: in all cells, or in those that `pick` takes from a table or an effect."""
        fixed = self.known if pick is None or self.known is None else pick(self.known)
        return linear_predictor(term, self.effects, fixed, pick)

    def resized(self, n: int, covariates: int) -> "Baseline":
        """Pad or crop the baseline of one fit or a batch in NumPy."""
        fixed: Any = None if self.known is None else resized(self.known, (n, n))
        beta: Any = resized(self.beta, (covariates,))
        return replace(self, effects=resized_effects(self.effects, n), beta=beta, known=fixed)

    def reordered(self, axis: str, order: Any) -> "Baseline":
        """Return the baseline of one fit with its objects or slices in another order."""

        def moved(x: Any) -> Any:
            if axis != OBJECTS:
                return x[order]
            rows = x[..., order, :] if x.shape[-2] > 1 else x
            return rows[..., order] if x.shape[-1] > 1 else rows

        known = None if self.known is None else moved(self.known)
        return replace(self, effects={kind: moved(x) for kind, x in self.effects.items()}, known=known)
