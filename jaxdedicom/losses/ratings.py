"""The cumulative logit, for cells of which only the order counts (McCullagh, 1980)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdedicom.core.loss import FittedLoss
from jaxdedicom.data.messages import Argument, Message
from jaxdedicom.data.storage.base import Storage
from jaxdedicom.data.storage.weighted import Block, WeightedTable
from jaxdedicom.data.tracing import array_module
from jaxdedicom.linalg import loops
from jaxdedicom.linalg.small import add_axes, divide
from jaxdedicom.linalg.solve import repeated
from jaxdedicom.linalg.types import AnyArray
from jaxdedicom.runtime.padding import RATING_CAPACITIES, capacity_for, resized

MOST_RATINGS = RATING_CAPACITIES[-1]
_FAR_GAP = 30
"""The distance between two cuts at which the ratings on either side of them never overlap."""
_KNOTS, _TAIL = 256, 12
"""The link is interpolated at this many points, up to this far beyond the outer cuts."""


def _density(x: Array) -> Array:
    return jax.nn.sigmoid(x) * jax.nn.sigmoid(-x)


def _distinct(table: WeightedTable, like: Array) -> tuple[Array, Array]:
    """Return the observed values in order, as many as fit, with the largest repeated; and whether there are more."""

    def next_above(value: Array) -> Array:
        return -table.largest(lambda block: jnp.where((block.W > 0) & (value < block.X), -block.X, -jnp.inf))

    def add(carry: tuple[Array, Array, Array]) -> tuple[tuple[Array, Array, Array], Array]:
        count, values, value = carry
        values, following = jnp.where(jnp.arange(len(like)) >= count, value, values), next_above(value)
        return (count + 1, values, following), jnp.isfinite(following) & (count + 1 < len(like))

    first = jnp.int32(0), jnp.zeros_like(like), next_above(jnp.full_like(like[0], -jnp.inf))
    _, values, beyond = repeated(add, first, True)
    return values, jnp.isfinite(beyond)


@dataclass(frozen=True, eq=False)
class Ordinal(FittedLoss):
    """Ratings: a cell is at most the k-th value with probability sigmoid(cuts[k] - η).

    The arrays have room for more values than the table has, so that tables share programs. The largest value fills it.
    """

    values: Any
    cuts: Any
    shares: Any  # Of the cells' weight, for each value.

    unit_dispersion = keeps_digits = has_cuts = True

    @classmethod
    def with_room_for(cls, count: int) -> Self:
        capacity = capacity_for(count, RATING_CAPACITIES)
        return cls(np.zeros(capacity), np.arange(capacity - 1.0), np.zeros(capacity))

    def for_cells(self, observed: np.ndarray | None) -> Self:
        if observed is None or not observed.size:
            return self.with_room_for(MOST_RATINGS)
        values = np.unique(observed)
        if len(values) == 1:
            raise ValueError(f"X has only one distinct rating, {values[0]:g}, and an ordinal loss needs two or more.")
        if len(values) > MOST_RATINGS:
            problem = f"X has {len(values):,} distinct values, and an ordinal "
            grouping = "numpy.digitize(X, numpy.nanquantile(X, numpy.arange(1, 20) / 20)), with missing cells kept NaN"
            remedy = f" takes up to {MOST_RATINGS}. Group them: round them, or make twenty equal groups by {grouping}."
            raise ValueError(Message(problem, Argument("loss"), remedy))
        blank = self.with_room_for(len(values))
        return replace(blank, values=resized(values, blank.values.shape, values.max()))

    def for_search(self, storage: Storage) -> tuple[Self, Storage, Array]:
        table: Any = lax.stop_gradient(storage).scaled(False).table
        values, too_many = _distinct(table, jnp.asarray(self.values))
        found = replace(self, values=values)

        def masses(block: Block) -> tuple[None, Array]:
            return None, jnp.zeros_like(values).at[found._ranks(block.X)].add(block.W)

        shares = table.sweep(masses)[1]
        shares = divide(shares, shares.sum())
        below, above = jnp.cumsum(shares)[:-1], jnp.cumsum(shares[::-1])[-2::-1]
        cuts = jnp.where(found._is_cut, jnp.log(below) - jnp.log(above), 0)
        X = lax.stop_gradient(storage.stored)
        ranked = replace(storage, X=jnp.where(jnp.isfinite(X), found._ranks(X).astype(X.dtype), X))  # type: ignore[call-arg]
        first = replace(found, values=values + found._following_their_cells(storage), cuts=cuts, shares=shares)
        return first, ranked, ~too_many & found._is_cut[0]

    def _following_their_cells(self, storage: Storage) -> Array:
        """Return zeros with the derivative of each value: the mean change of its cells."""

        def sums(block: Block) -> tuple[None, list[Array]]:
            ranks, seen = self._ranks(block.X), (block.W > 0).astype(block.X.dtype)
            return None, [jnp.zeros_like(self.values).at[ranks].add(x) for x in (block.X, seen)]

        table: Any = storage.scaled(False).table
        means = divide(*table.sweep(sums)[1])[self._ranks(self.values)]
        return means - lax.stop_gradient(means)

    def as_searched(self) -> Self:
        return replace(self, values=self._ranks(self.values).astype(self.values.dtype))

    @property
    def _is_cut(self) -> Any:
        return self.values[..., 1:] > self.values[..., :-1]

    def _ranks(self, x: Array) -> Array:
        """Return the position of each cell's value. One that the fit has not seen counts as the next above it."""
        way = "compare_all" if len(self.values) <= RATING_CAPACITIES[0] else "scan_unrolled"
        return jnp.searchsorted(self.values, jnp.minimum(x, self.values[-1]), method=way)

    @property
    def bounds(self) -> tuple[Any, Any]:  # type: ignore[override]
        return self.values[..., 0], self.values[..., -1]

    @property
    def finite_bounds(self) -> tuple[bool, bool]:
        return True, True

    def _centre(self, cuts: AnyArray) -> Any:
        """Return the mean of some cuts by the cells beside each, which a change in a rare rating hardly moves."""
        beside = (self.shares[1:] + self.shares[:-1]) * self._is_cut
        return (beside * cuts).sum() / (beside.sum() + (beside.sum() == 0))

    def free(self) -> Any:
        xp = array_module(self)
        loss = jax.tree.map(xp.asarray, self)
        return xp.append(loss._centre(loss.cuts), xp.log(xp.where(loss._is_cut[1:], xp.diff(loss.cuts), 1)))

    def at(self, free: Array) -> Self:
        cuts = jnp.cumsum(jnp.where(self._is_cut, jnp.exp(free.at[0].set(0)), 0))
        return replace(self, cuts=cuts - self._centre(cuts) + free[0])

    def free_curvature(self, x: Array, eta: Array, weight: Array) -> Array:
        return jnp.append((weight * self.working_weight(x, eta)).sum(), weight.sum() * self.shares[1:-1])

    def estimates(self) -> dict[str, Any]:
        xp = array_module(self)
        is_cut = jax.tree.map(xp.asarray, self)._is_cut
        cuts = xp.where(is_cut, xp.asarray(self.cuts), np.nan)
        return {"cuts": cuts[..., : is_cut.sum(-1).max()] if xp is np else cuts}

    def counts(self) -> tuple[Array, Array]:
        gaps = self._is_cut[1:].sum()
        return gaps, gaps

    def drift(self) -> Array:
        return (jnp.where(self._is_cut[1:], jnp.diff(self.cuts), 0).max() / _FAR_GAP) ** 4

    def _sides(self, x: Array, eta: Array) -> tuple[Array, Array, Array, Array]:
        """Return by how much η is below each cell's lower cut and above its upper one, and which of those it has."""
        ranks, cuts = self._ranks(x), jnp.asarray(self.cuts)
        lower, upper = (jnp.take(cuts, at, mode="clip") for at in (jnp.maximum(ranks - 1, 0), ranks))
        return lower - eta, eta - upper, ranks > 0, x < self.values[-1]

    def deviance(self, x: Array, eta: Array) -> Array:
        # The difference of two sigmoids is a product of three factors, and none of those loses digits.
        short, over, has_lower, has_upper = self._sides(x, eta)
        gaps = jnp.where(self._is_cut[1:], jnp.diff(self.cuts), 1)
        narrowness = jnp.pad(jnp.where(self._is_cut[1:], -jnp.log(-jnp.expm1(-gaps)), 0), 1)
        tails = jnp.where(has_lower, jax.nn.softplus(short), 0) + jnp.where(has_upper, jax.nn.softplus(over), 0)
        return 2 * (tails + jnp.take(narrowness, self._ranks(x), mode="clip"))

    def slope(self, x: Array, eta: Array) -> Array:
        short, over, has_lower, has_upper = self._sides(x, eta)
        return has_upper * jax.nn.sigmoid(over) - has_lower * jax.nn.sigmoid(short)

    def working_weight(self, x: Array, eta: Array) -> Array:
        short, over, has_lower, has_upper = self._sides(x, eta)
        return has_upper * _density(over) + has_lower * _density(short)

    def _over_cuts(self, summand: Callable[[Array], Array], eta: Array) -> Array:
        """Sum a function of each cut's position, one cut at a time, so that memory does not grow with their number."""

        def add(total: Array, k: Array) -> tuple[Array, None]:
            wanted = jnp.asarray(self._is_cut)[k]
            return loops.cond(wanted, lambda: total + summand(k), lambda: total), None

        return loops.scan(add, jnp.zeros_like(eta), jnp.arange(len(self.cuts)))[0]

    def information(self, eta: Array) -> Array:
        cuts = jnp.asarray(self.cuts)
        outer = jnp.pad(jnp.where(self._is_cut, cuts, jnp.inf), 1, constant_values=(-jnp.inf, jnp.inf))

        def summand(k: Array) -> Array:
            # A cut adds its density to the working weight of the two ratings beside it.
            either = jax.nn.sigmoid(outer[k + 2] - eta) - jax.nn.sigmoid(outer[k] - eta)
            return _density(eta - cuts[k]) * either

        return self._over_cuts(summand, eta)

    def mean(self, eta: Array) -> Array:
        steps, cuts = jnp.diff(self.values), jnp.asarray(self.cuts)
        above_the_least = self._over_cuts(lambda k: steps[k] * jax.nn.sigmoid(eta - cuts[k]), eta)
        return jnp.minimum(self.values[0] + above_the_least, self.values[-1])

    def link(self, mean: Array) -> Array:
        """Invert `mean` to some four digits. On the scale of the log odds between the bounds it is nearly straight."""
        last = jnp.where(self._is_cut, self.cuts, self.cuts[0]).max()
        knots = jnp.linspace(self.cuts[0] - _TAIL, last + _TAIL, _KNOTS, dtype=last.dtype)
        beyond, steps = knots[:, None] - add_axes(self.cuts, 2), jnp.diff(self.values)[None, :]
        at_knots = jnp.log((steps * jax.nn.sigmoid(beyond)).sum(1) / (steps * jax.nn.sigmoid(-beyond)).sum(1))
        log_odds = jnp.log(mean - self.values[0]) - jnp.log(self.values[-1] - mean)
        inside = jnp.clip(log_odds, at_knots[0], at_knots[-1])
        return jnp.interp(inside, at_knots, knots) + (log_odds - inside)

    def saturated(self, x: Array, weight: Array) -> Array:
        return jnp.zeros_like(x)

    def draw(self, rng: np.random.Generator, mean: np.ndarray, weight: np.ndarray, dispersion: float) -> np.ndarray:
        values, cuts = np.asarray(self.values), self.estimates()["cuts"]
        eta = np.asarray(self.link(jnp.clip(mean.astype(values.dtype), values[0], values[-1])), float)
        return values[np.searchsorted(cuts, eta + rng.logistic(size=mean.shape))]

    @property
    def name(self) -> str:
        return "ordinal"
