"""The least eigenvalue of a pair of symmetric operators, by the locally optimal method of Knyazev (2001)."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdedicom.linalg import loops
from jaxdedicom.linalg.small import divide, eigh, eps, mm, root, whiten

_FEWEST_STEPS, _MOST_STEPS = 12, 600


class _Search(NamedTuple):
    """`best` and `last` each hold a direction with its images under the two shifted operators."""

    steps: Array | int
    best: Array
    last: Array
    ratio: Array
    settled: Array
    residual: Array


def least_ratio(
    apply: Callable[[Array], tuple[Array, Array]], precondition: Callable[[Array], Array], start: Array, shift: Array
) -> Array:
    """Return the least d'(H + shift P)d / d'(G + shift P)d, or NaN where the search does not settle on a sign.

    `apply` gives H d and G d, and `precondition` applies the inverse of P. G may be singular: where both H and G
    vanish the ratio is one.
    """
    floor = eps(start) ** 0.5

    def advance(search: _Search) -> _Search:
        count, best, last, ratio, _, residual = search
        direction = precondition(residual)
        error = root((direction * residual).sum())
        images = [x + shift * residual for x in apply(direction)]
        basis = jnp.stack([best, jnp.stack([direction, *images]), last])
        basis = divide(basis, root((basis[:, 0] * basis[:, 2]).sum(1))[:, None, None])
        # The floor gives a direction that is missing, or that the other two span, the harmless ratio of one.
        top, bottom = (mm(basis[:, 0], basis[:, i].T) + floor * jnp.eye(3, dtype=start.dtype) for i in (1, 2))
        T = whiten((bottom + bottom.T) / 2)
        weights = mm(T, eigh(mm(T.T, top, T))[1][:, -1:])[:, :, None]
        weights = jnp.where(count == 0, jnp.arange(3)[:, None, None] == 1, weights)
        last = (weights * basis)[1:].sum(0)
        new = weights[0] * basis[0] + last
        size = (new[0] * new[2]).sum()
        # Where no ratio is below one, the floor's direction wins and has no length. One is then the answer.
        new = jnp.where(size > 0.1, divide(new, root(size)), best)
        ratio = jnp.where(size > 0.1, (new[0] * new[1]).sum(), 1)
        may_stop = count >= _FEWEST_STEPS
        accurate = error <= 0.005 * jnp.abs(ratio) + 10 * floor**0.75
        settled = may_stop & (accurate | (size <= 0.1))
        steps = count + 1
        last = jnp.where(count == 0, 0, last)
        residual = new[1] - (new[0] * new[1]).sum() * new[2]
        return _Search(steps, new, last, ratio, settled, residual)

    def going(search: _Search) -> Array:
        return ~search.settled & (search.steps < _MOST_STEPS)

    nothing = jnp.zeros((3, len(start)), start.dtype)
    first = _Search(0, nothing, nothing, jnp.zeros((), start.dtype), jnp.asarray(False), start)
    end = loops.while_loop(going, advance, first)
    # Every ratio is an upper bound on the least, so a negative one needs no settling.
    return jnp.where(end.settled | (end.ratio < 0), end.ratio, jnp.nan)
