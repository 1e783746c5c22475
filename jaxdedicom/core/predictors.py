"""The loss of a problem that is not plain least squares, and what its linear predictor has besides U M V'."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxdedicom.core.loss import Loss
from jaxdedicom.data.storage.weighted import Block, WeightedTable
from jaxdedicom.linalg.padding import without_padding
from jaxdedicom.linalg.pytree import pytree
from jaxdedicom.linalg.small import add_axes
from jaxdedicom.linalg.types import AnyArray, Scalar
from jaxdedicom.runtime.padding import resized

ROWS, COLUMNS, CONSTANT = "rows", "columns", "constant"
EFFECTS = {"none": (), CONSTANT: (CONSTANT,), ROWS: (ROWS,), COLUMNS: (COLUMNS,), "both": (ROWS, COLUMNS)}
"""The kinds of effect that each value of the option `effects` stands for."""
Effects = dict[str, Array]
"""An array for each kind, with an axis of length one wherever it does not vary."""
NULL_FIT, BASELINE_FIT, WHOLE_FIT = (np.array(parts, np.int32) for parts in ((0, 0), (1, 0), (1, 1)))
"""Whether the covariates and the term take part, in each of the searches that lead to a fit."""
Pick = Callable[[Any], AnyArray]


def margin(T: Array, kind: str) -> Array:
    """Sum a table over the cells that share each effect of one kind."""
    return T.sum({ROWS: (-1,), COLUMNS: (-2,), CONSTANT: (-2, -1)}[kind], keepdims=True)


def spread_over(block: Block, effects: Effects) -> Array | int:
    """Return the sum of some effects in a block's cells."""
    return sum(block_part(block, x) for x in effects.values())


def effect_shape(kind: str, n: int) -> tuple[int, int]:
    """Return the last two axes of one kind of effect, among n objects."""
    return n if kind == ROWS else 1, n if kind == COLUMNS else 1


def resized_effects(effects: Effects, n: int) -> dict[str, Any]:
    """Pad or crop the effects of one fit or a batch to n objects, in NumPy."""
    return {kind: resized(x, effect_shape(kind, n)) for kind, x in effects.items()}


def margins(
    table: WeightedTable, kinds: tuple[str, ...], cells: Callable[[Block], list[Array]]
) -> dict[str, list[Array]]:
    """Sum the arrays that `cells` makes of each block of a weighted table, for each kind of effect."""

    def visit(block: Block) -> tuple[dict, dict]:
        sums = {kind: [margin(T, kind) for T in cells(block)] for kind in kinds}
        return {ROWS: sums.pop(ROWS)} if ROWS in sums else {}, sums

    rows, others = table.sweep(visit)
    return rows | others


def linear_predictor(term: AnyArray, effects: Effects, fixed: AnyArray | None, pick: Pick | None = None) -> Any:
    """Return η = effects + offset + Σ β Z + U M V' in some cells, in NumPy or JAX. No other code adds it up.

    `term` is U M V' in those cells, and `fixed` is the offset plus Σ β Z there. `pick` takes them from an effect.
    """
    eta = term if fixed is None else term + fixed
    for x in effects.values():
        eta = eta + (x if pick is None else pick(x))
    return eta


def block_part(block: Block, x: Array) -> Array:
    """Return a block's part of an array that has a row for each object, or one for all."""
    return block.rows(x) if x.shape[-2] > 1 else x


class CovariateBasis(NamedTuple):
    """The combinations of the covariates that the search works with: orthonormal, and orthogonal to the effects.

    In those, one coefficient can move without the others or the effects having to follow, at any precision.
    """

    centres: Effects  # What the effects explain of each covariate.
    mixing: Array  # Upper triangular. Its column is zero for a covariate that adds nothing to the earlier ones.

    @property
    def independent(self) -> Array:
        """Which covariates have a coefficient."""
        return jnp.diagonal(self.mixing) != 0

    def coefficients(self, beta: Array) -> Array:
        """Return the coefficients of the caller's covariates, from those of the combinations."""
        return jnp.matmul(self.mixing, beta, precision="highest")

    def of_combinations(self, coefficients: Array) -> Array:
        """Undo `coefficients`."""
        invertible = self.mixing + jnp.diag(~self.independent).astype(self.mixing.dtype)
        return solve_triangular(invertible, jnp.where(self.independent[:, None], coefficients, 0))


@pytree
@dataclass(frozen=True, eq=False)
class Predictors:
    """The loss, and the known parts of η = effects + offset + Σ β Z + U M V'."""

    loss: Loss
    covariates: Array | None
    """All the Z along a first axis, so that their number does not lengthen a program. Each is less its origin."""
    origins: AnyArray
    """A typical value of each covariate. The effects can take it up, and float32 has no digits to spare for it."""
    offset: Array | None
    kinds: tuple[str, ...] = field(metadata={"static": True})
    active: AnyArray
    """How many covariates count, and whether U M V' does. Padding does not, and in the null fit neither does."""
    basis: CovariateBasis | None = None
    pinned: Effects | None = None
    """Zero, or the value that stands for infinity where all of an effect's cells lie on one bound."""
    eta_unit: Array | None = None
    """The change of η that changes a mean by about its own size. None where that is one."""

    @property
    def n_covariates(self) -> Any:
        """How many of the covariates count."""
        return self.active[0]

    @property
    def has_term(self) -> Any:
        """Whether U M V' counts."""
        return self.active[1] > 0

    @property
    def natural_step(self) -> Scalar:
        """The `eta_unit` as a number."""
        return 1 if self.eta_unit is None else self.eta_unit

    def limited_to(self, parts: AnyArray) -> "Predictors":
        """Return the predictors of the `NULL_FIT`, the `BASELINE_FIT` or the `WHOLE_FIT`."""
        return replace(self, active=self.active * parts)

    def weights(self, block: Block) -> Array:
        """Return a block's weights without the cells that a pinned effect fits exactly."""
        if not self.pinned:
            return block.W
        return jnp.where(spread_over(block, {kind: jnp.abs(x) for kind, x in self.pinned.items()}) > 0, 0, block.W)

    def counted(self, block: Block) -> tuple[Array, Array]:
        """Return a block's cells and `weights`, with a cell that any loss takes wherever the weight is zero."""
        W = self.weights(block)
        return jnp.where(W > 0, block.X, self.loss.mean(jnp.zeros((), W.dtype))), W

    @staticmethod
    def observed(block: Block, Z: Array) -> Array:
        """Return a block's part of the covariates or the offset, which may hold anything in an unobserved cell."""
        ndim = max(Z.ndim, block.X.ndim)
        return jnp.where(add_axes(block.W, ndim) > 0, add_axes(block.rows(Z), ndim), 0)

    def magnitude(self, block: Block, eta: Array) -> Array:
        """Return the size to which η's rounding is in proportion. The effects may be cancelling a large offset."""
        return jnp.abs(eta) if self.offset is None else jnp.abs(eta) + jnp.abs(self.observed(block, self.offset))

    def centred(self, block: Block, centres: Effects) -> Array:
        """Return a block's part of each covariate, less its centre."""
        assert self.covariates is not None
        return self.observed(block, self.covariates) - spread_over(block, centres)

    def combinations(self, block: Block) -> Array:
        """Return a block's part of the covariates in their `basis`, with zeros for those that do not count."""
        assert self.basis is not None
        Z = jnp.tensordot(self.basis.mixing.T, self.centred(block, self.basis.centres), 1, precision="highest")
        return without_padding(Z, self.n_covariates, 0)


def combined(beta: Array, Z: Array) -> Array:
    """Return Σ β Z, for covariates along the first axis."""
    return jnp.tensordot(beta.ravel(), Z, 1, precision="highest")
