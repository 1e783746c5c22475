"""The loss of a problem that is not plain least squares, and what its linear predictor has besides U M V'."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxdedicom.core.levels import Aliasing, Levels
from jaxdedicom.core.loss import FittedLoss, Loss
from jaxdedicom.data.storage.weighted import Block, WeightedTable
from jaxdedicom.linalg.padding import without_padding
from jaxdedicom.linalg.pytree import pytree
from jaxdedicom.linalg.small import add_axes
from jaxdedicom.linalg.solve import choose
from jaxdedicom.linalg.types import AnyArray, Scalar
from jaxdedicom.runtime.padding import resized

ROWS, COLUMNS, CONSTANT = "rows", "columns", "constant"
RANDOM = "random"
EFFECTS = {
    "none": (),
    CONSTANT: (CONSTANT,),
    ROWS: (ROWS,),
    COLUMNS: (COLUMNS,),
    "both": (ROWS, COLUMNS),
    RANDOM: (ROWS, COLUMNS),
}
"""The kinds of effect that each value of the option `effects` stands for."""
Effects = dict[str, Array]
"""An array for each kind, with an axis of length one wherever it does not vary. In the search, each factor's vector of
coefficients is one more kind."""
NULL_FIT, BASELINE_FIT, WHOLE_FIT = (np.array(parts, np.int32) for parts in ((0, 0, 0), (1, 0, 1), (1, 1, 1)))
"""Whether the covariates, the term and the factors take part, in each of the searches that lead to a fit."""
Pick = Callable[[Any], AnyArray]


def margin(T: Array, kind: str) -> Array:
    """Sum a table over the cells that share each effect of one kind."""
    return T.sum({ROWS: (-1,), COLUMNS: (-2,), CONSTANT: (-2, -1)}[kind], keepdims=True)


def has_both(kinds: Collection[str]) -> bool:
    """Tell whether the rows and the columns both have effects."""
    return ROWS in kinds and COLUMNS in kinds


def effect_shape(kind: str, n: int) -> tuple[int, int]:
    """Return the last two axes of one kind of effect, among n objects."""
    return n if kind == ROWS else 1, n if kind == COLUMNS else 1


def resized_effects(effects: Effects, n: int, levels: Mapping[str, int] | None = None) -> dict[str, Any]:
    """Pad or crop the effects of one fit or a batch to n objects, and any factors to these levels, in NumPy."""
    shapes = {kind: (size,) for kind, size in (levels or {}).items()}
    return {kind: resized(x, shapes.get(kind) or effect_shape(kind, n)) for kind, x in effects.items()}


def margins(
    table: WeightedTable,
    kinds: tuple[str, ...],
    cells: Callable[[Block], list[Array]],
    factors: Mapping[str, Levels] | None = None,
) -> dict[str, list[Array]]:
    """Sum the arrays that `cells` makes of each block of a weighted table, for each kind of effect."""

    def summed(T: Array, kind: str, block: Block) -> Array:
        return factors[kind].sums(T, block) if factors and kind in factors else margin(T, kind)

    def visit(block: Block) -> tuple[dict, dict]:
        sums = {kind: [summed(T, kind, block) for T in cells(block)] for kind in kinds}
        return {ROWS: sums.pop(ROWS)} if ROWS in sums else {}, sums

    rows, others = table.sweep(visit)
    return rows | others


def linear_predictor(term: AnyArray, effects: Effects, fixed: AnyArray | None, pick: Pick | None = None) -> Any:
    """Return η = effects + offset + Σ β Z + factors + U M V' in some cells. No other code adds it up.

    `term` is U M V' in those cells, and `fixed` has the offset, Σ β Z and the factors there.
    `pick` takes them from an effect. All are in NumPy or in JAX.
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
    """The loss, and the known parts of η = effects + offset + Σ β Z + factors + U M V'."""

    loss: Loss
    covariates: Array | None
    """All the Z along a first axis, so that their number does not lengthen a program. Each is less its origin."""
    origins: AnyArray
    """A typical value of each covariate. The effects can take it up, and float32 has no digits to spare for it."""
    offset: Array | None
    kinds: tuple[str, ...] = field(metadata={"static": True})
    active: AnyArray
    """How many covariates count, and whether U M V' and the factors do. Padding does not, and in the null fit none."""
    factors: dict[str, Levels] = field(default_factory=dict)
    aliasing: Aliasing | None = None
    shrunk: bool = field(default=False, metadata={"static": True})
    """Whether the effects are random."""
    basis: CovariateBasis | None = None
    pinned: Effects | None = None
    """Zero, or the value that stands for infinity where all of an effect's cells lie on one bound."""
    eta_unit: Array | None = None
    """The change of η that changes a mean by about its own size. None where that is one."""
    pinned_without_factors: Effects | None = None
    effect_information: Effects | None = None
    """Where the effects are random, each one's sum of working weights."""
    reported_loss: FittedLoss | None = None
    """A fitted loss for the caller's own cells, where `loss` is for those that are searched."""

    @property
    def all_kinds(self) -> tuple[str, ...]:
        """The kinds of effect, and then the factors."""
        return *self.kinds, *self.factors

    @property
    def free_kinds(self) -> tuple[str, ...]:
        """The kinds of effect that can take up a change elsewhere at no cost. Of random ones, only their mean can."""
        return (CONSTANT,) if self.shrunk else self.kinds

    @property
    def has_intercept(self) -> bool:
        """Whether the cuts of the loss are all that takes up a constant."""
        return self.loss.has_cuts and not self.kinds

    @property
    def has_null_fit(self) -> bool:
        """Whether anything is left to fit without the covariates, the factors and the term."""
        return bool(self.kinds) or isinstance(self.loss, FittedLoss)

    @property
    def has_factors(self) -> Any:
        """Whether the factors count."""
        return self.active[2] > 0

    def shape_of(self, kind: str, table: tuple[int, ...]) -> tuple[int, ...]:
        """Return the shape of one kind of effect, for a table of this shape."""
        return (self.factors[kind].size,) if kind in self.factors else (*table[:-2], *effect_shape(kind, table[-1]))

    def spread(self, block: Block, effects: Effects) -> Array | int:
        """Return the sum of some effects and factors in a block's cells."""
        return sum(
            self.factors[kind].spread(x, block) if kind in self.factors else block_part(block, x)
            for kind, x in effects.items()
        )

    def margins(
        self, table: WeightedTable, kinds: tuple[str, ...], cells: Callable[[Block], list[Array]]
    ) -> dict[str, list[Array]]:
        """Return the `margins`, of which some kinds may be factors."""
        return margins(table, kinds, cells, self.factors)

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
        limited = replace(self, active=self.active * parts)
        if self.pinned_without_factors is None:
            return limited
        return replace(limited, pinned=choose(limited.has_factors, self.pinned, self.pinned_without_factors))

    def weights(self, block: Block) -> Array:
        """Return a block's weights without the cells that a pinned effect fits exactly."""
        if not self.pinned:
            return block.W
        return jnp.where(self.spread(block, {kind: jnp.abs(x) for kind, x in self.pinned.items()}) > 0, 0, block.W)

    def counted(self, block: Block) -> tuple[Array, Array]:
        """Return a block's cells and `weights`, with a cell that any loss takes wherever the weight is zero."""
        W = self.weights(block)
        harmless = self.loss.bounds[0] if self.loss.has_cuts else self.loss.mean(jnp.zeros((), W.dtype))
        return jnp.where(W > 0, block.X, harmless), W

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
        return self.observed(block, self.covariates) - self.spread(block, centres)

    def combinations(self, block: Block) -> Array:
        """Return a block's part of the covariates in their `basis`, with zeros for those that do not count."""
        assert self.basis is not None
        Z = jnp.tensordot(self.basis.mixing.T, self.centred(block, self.basis.centres), 1, precision="highest")
        return without_padding(Z, self.n_covariates, 0)


def combined(beta: Array, Z: Array) -> Array:
    """Return Σ β Z, for covariates along the first axis."""
    return jnp.tensordot(beta.ravel(), Z, 1, precision="highest")
