"""The search for a multiplier under which the quadratic form is negative.

The form's top eigenvalue is convex in the multiplier. Each round improves a few leading eigenvectors (Knyazev, 2001)
and takes one step against a smoothed maximum of their values. Nothing is proven here: a poor search only loses a proof.
"""

from typing import NamedTuple

import numpy as np

from jaxdedicom.linalg.types import AnyArray
from jaxdedicom.verify.proof.backend import backend_of
from jaxdedicom.verify.proof.expansion import Expansion

_DIRECTIONS = 6
_ROUNDS = 150
_SETTLING = 8
"""The rounds that the directions get before the multiplier first moves, and before any verdict on them."""
_FIRST_SOFTNESS, _COOLING = 0.03, 0.98
"""The distance below the top within which an eigenvalue counts, and its factor for each round."""
_STEP, _MOMENTUM = 0.5, 0.8
_CORNER_STEP = 20
"""The top eigenvalue curves far less along the corner than along μ, so the corner takes longer steps."""
_DEPENDENT = 10
"""Below minus this, a direction that repeats the others is never among the leading ones."""


class Search(NamedTuple):
    """The state of the search. Directions are symmetric matrices in the units of `Expansion.scales`."""

    rounds: AnyArray
    multiplier: AnyArray
    velocity: AnyArray
    directions: AnyArray
    earlier: AnyArray
    values: AnyArray
    residuals: AnyArray

    @property
    def is_spent(self) -> AnyArray:
        return self.rounds >= _ROUNDS

    def largest_ratio(self, expansion: Expansion) -> AnyArray:
        """Return the largest q(E) / ‖E‖² among the directions."""
        return (self.values / ((self.directions * expansion.scales[None]) ** 2).sum((1, 2))).max()


def _without_trace(expansion: Expansion, Z: AnyArray) -> AnyArray:
    xp = expansion.xp
    trace = xp.diag(xp.diagonal(expansion.scales))[None]
    return Z - trace * (Z * trace).sum((1, 2), keepdims=True) / (trace**2).sum()


def _orthonormal(expansion: Expansion, directions: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return an orthonormal basis of some directions, with zeros in place of dependent ones; and which those are."""
    xp, precision = expansion.xp, np.finfo(directions.dtype)
    rows = directions.reshape(len(directions), -1)
    rows = rows / xp.maximum(xp.linalg.norm(rows, axis=1, keepdims=True), precision.tiny)
    sizes, axes = xp.linalg.eigh(rows @ rows.T)
    dependent = sizes <= precision.eps**0.6
    basis = (axes.T / xp.sqrt(xp.where(dependent, np.inf, sizes))[:, None] @ rows).reshape(directions.shape)
    return _without_trace(expansion, (basis + basis.mT) / 2), dependent


def _refined(expansion: Expansion, search: Search) -> Search:
    """Take the best directions among the present ones, the earlier ones and the residuals."""
    xp, count, scales = expansion.xp, len(search.directions), expansion.scales[None]
    basis, dependent = _orthonormal(expansion, xp.concatenate([search.directions, search.residuals, search.earlier]))
    images = _without_trace(expansion, scales * expansion.applied(search.multiplier, scales * basis))
    projected = xp.tensordot(basis, images, ((1, 2), (1, 2))) - _DEPENDENT * xp.diag(dependent.astype(basis.dtype))
    values, vectors = (x[..., -count:] for x in xp.linalg.eigh(projected))
    directions, images = (xp.tensordot(vectors.T, x, 1) for x in (basis, images))
    residuals = images - values[:, None, None] * directions
    return search._replace(directions=directions, earlier=search.directions, values=values, residuals=residuals)


def _stepped(expansion: Expansion, search: Search) -> Search:
    """Move the free parts of the multiplier, μ and the corner, against the leading directions."""
    xp, E = expansion.xp, search.directions * expansion.scales[None]
    softness = _FIRST_SOFTNESS * _COOLING ** search.rounds.astype(E.dtype)
    shares = xp.exp((search.values - search.values[-1]) / softness)
    pull = xp.tensordot(shares / shares.sum(), E @ E, 1)
    signs, strength = np.diag(expansion.signs), expansion.strength
    of_level = signs * strength.min() ** 2 * (signs * pull).sum()
    of_corner = xp.outer(strength, strength) * pull * expansion.corner
    length = xp.where(search.rounds < _SETTLING, 0, _STEP * softness)
    velocity = _MOMENTUM * search.velocity + length * (of_level + _CORNER_STEP * of_corner)
    return search._replace(rounds=search.rounds + 1, multiplier=search.multiplier + velocity, velocity=velocity)


def first_search(expansion: Expansion) -> Search:
    """Return the state at the first guess, with random directions."""
    xp, multiplier = expansion.xp, expansion.first_multiplier()
    n, dtype = len(multiplier), multiplier.dtype
    count = min(_DIRECTIONS, n * (n + 1) // 2 - 1)
    noise = np.random.default_rng(0).standard_normal((3, count, n, n)).astype(dtype)
    directions, earlier, residuals = (_without_trace(expansion, Z + Z.mT) for Z in noise)
    return Search(xp.asarray(0), multiplier, 0 * multiplier, directions, earlier, xp.zeros(count, dtype), residuals)


def continued(expansion: Expansion, search: Search, wanted: AnyArray) -> Search:
    """If that is `wanted`, search on until the form seems negative or the rounds are spent."""

    def going(now: Search) -> AnyArray:
        error = (now.residuals[-1] ** 2).sum() ** 0.5
        seems_negative = (now.rounds >= search.rounds + _SETTLING) & (now.values[-1] + error < 0)
        return wanted & ~now.is_spent & ~seems_negative

    def one_round(now: Search) -> Search:
        return _refined(expansion, _stepped(expansion, now))

    return backend_of(expansion).while_loop(going, one_round, search)
