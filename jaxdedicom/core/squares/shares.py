"""What a least-squares fit explains of the harder parts of a table, which a large mean can hide."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdedicom.core.description import Part
from jaxdedicom.core.model import Model
from jaxdedicom.core.problem import Problem
from jaxdedicom.data.storage.blocked import Blocked
from jaxdedicom.data.storage.weighted import pair_weights
from jaxdedicom.linalg.padding import without_padding
from jaxdedicom.linalg.small import divide, eps, mm, swap

_MOST_CELLS = 500**2
"""The shares take several dense copies of the table, which would slow a larger fit and break its promise on memory."""


class Shares(NamedTuple):
    """The shares that a least-squares fit explains of three parts of its table; NaN for a part that is empty.

    Attributes
    ----------
    centered : scalar
        Of the variation about the mean of the observed cells: the usual R².
    symmetric, skew : scalar
        Of (X + X') / 2 and of (X - X') / 2, over the pairs of cells that are both observed.
    """

    centered: Array
    symmetric: Array
    skew: Array

    @classmethod
    def unknown(cls, like: Array) -> "Shares":
        """Return the shares of a fit that has none."""
        return cls(*[jnp.full((), jnp.nan, like.dtype)] * 3)


def explained_shares(problem: Problem, model: Model) -> Shares:
    """Return the shares of a plain least-squares fit."""
    shape, n = problem.table.shape, problem.true_sizes.objects
    large = math.prod(shape) > _MOST_CELLS or isinstance(problem.table, Blocked)
    if large or model.part is Part.SKEW:
        return Shares.unknown(problem.total)
    X, W = problem.X, without_padding(without_padding(problem.W, n), n, -2)
    U, M, V = model.reconstruction_factors()
    E, pairs = jnp.where(W > 0, X - mm(U, M, swap(V)), 0), pair_weights(W, swap(W))

    def share(weights: Array, part: Array, missed: Array) -> Array:
        squares = (weights * part**2).sum()
        # A part that is nothing but the rounding of the cells has nothing to explain.
        empty = squares <= (16 * eps(X)) ** 2 * problem.total
        return jnp.where(empty, jnp.nan, 1 - divide((weights * missed**2).sum(), squares))

    centered = share(W, X - divide((W * X).sum(), W.sum()), E)
    return Shares(centered, share(pairs, X + swap(X), E + swap(E)), share(pairs, X - swap(X), E - swap(E)))
