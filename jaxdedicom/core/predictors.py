"""The loss of a problem that is not plain least squares, and what its linear predictor has besides U M V'."""

from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxdedicom.core.loss import Loss
from jaxdedicom.data.storage.weighted import Block
from jaxdedicom.linalg.pytree import pytree
from jaxdedicom.linalg.small import add_axes

ROWS, COLUMNS, CONSTANT = "rows", "columns", "constant"
EFFECTS = {"none": (), CONSTANT: (CONSTANT,), ROWS: (ROWS,), COLUMNS: (COLUMNS,), "both": (ROWS, COLUMNS)}
"""The kinds of effect that each value of the option `effects` stands for."""
Effects = dict[str, Array]
"""An array for each kind, with an axis of length one wherever it does not vary."""


def margin(T: Array, kind: str) -> Array:
    """Sum a table over the cells that share each effect of one kind."""
    return T.sum({ROWS: (-1,), COLUMNS: (-2,), CONSTANT: (-2, -1)}[kind], keepdims=True)


def spread_over(block: Block, effects: Effects) -> Any:
    """Return the sum of some effects in a block's cells."""
    return sum(block.rows(x) if kind == ROWS else x for kind, x in effects.items())


def margins(table: Any, kinds: tuple[str, ...], cells: Any) -> dict[str, list[Array]]:
    """Sum the arrays that `cells` makes of each block of a weighted table, for each kind of effect."""

    def visit(block: Block) -> tuple[Any, Any]:
        sums = {kind: [margin(T, kind) for T in cells(block)] for kind in kinds}
        return {ROWS: sums.pop(ROWS)} if ROWS in sums else {}, sums

    rows, others = table.sweep(visit)
    return rows | others


@pytree
@dataclass(frozen=True, eq=False)
class Predictors:
    """The loss, and the known parts of η = effects + offset + Σ β Z + U M V'."""

    loss: Loss
    covariates: tuple[Array, ...]
    offset: Array | None
    kinds: tuple[str, ...] = field(metadata={"static": True})
    centres: tuple[Effects, ...] = ()
    """What the effects explain of each covariate. It is taken out, so that β can move without moving them."""
    pinned: Effects | None = None
    """Zero, or the value that stands for infinity where all of an effect's cells lie on one bound."""

    def weights(self, block: Block) -> Array:
        """Return a block's weights without the cells that a pinned effect fits exactly."""
        if not self.pinned:
            return block.W
        return jnp.where(spread_over(block, {kind: jnp.abs(x) for kind, x in self.pinned.items()}) > 0, 0, block.W)

    @staticmethod
    def observed(block: Block, Z: Array) -> Array:
        """Return a block's part of a covariate or the offset, which may hold anything in an unobserved cell."""
        return jnp.where(block.W > 0, add_axes(block.rows(Z), block.X.ndim), 0)

    def centred(self, block: Block) -> list[Array]:
        """Return a block's part of each covariate, less its centre."""
        pairs = zip(self.covariates, self.centres, strict=True)
        return [self.observed(block, Z) - spread_over(block, centre) for Z, centre in pairs]
