"""What a fit's linear predictor has besides the model's own term, and the loss that turns it into a mean."""

from dataclasses import dataclass, field, replace
from typing import Any

from jax import Array

from jaxdedicom.core.description import OBJECTS
from jaxdedicom.core.loss import Loss
from jaxdedicom.core.predictors import COLUMNS, ROWS, Effects
from jaxdedicom.linalg.pytree import pytree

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

    def added_to(self, term: Array) -> Array:
        """Return η for the whole table."""
        return sum(self.effects.values(), term if self.known is None else term + self.known)

    def added_at(self, term: Array, i: Array, j: Array, k: Array | None) -> Array:
        """Return η for the cell (i, j) of slice k, or of every slice."""
        at, slices = {ROWS: (i, 0), COLUMNS: (0, j)}, ... if k is None else k
        parts = [x[(slices, *at.get(kind, (0, 0)))] for kind, x in self.effects.items()]
        return sum(parts, term if self.known is None else term + self.known[slices, i, j])

    def reordered(self, axis: str, order: Any) -> "Baseline":
        """Return the baseline of one fit with its objects or slices in another order."""

        def moved(x: Any) -> Any:
            if axis != OBJECTS:
                return x[order]
            return x[..., order if x.shape[-2] > 1 else slice(None), :][..., order if x.shape[-1] > 1 else slice(None)]

        known = None if self.known is None else moved(self.known)
        return replace(self, effects={kind: moved(x) for kind, x in self.effects.items()}, known=known)
