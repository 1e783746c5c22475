"""The least eigenvalue of a pair of symmetric operators, by the locally optimal method of Knyazev (2001)."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxdedicom.linalg import loops
from jaxdedicom.linalg.small import divide, eigh, eps, mm, root, whiten

_FEWEST_STEPS, _MOST_STEPS = 12, 600


def least_ratio(
    apply: Callable[[Array], tuple[Array, Array]], precondition: Callable[[Array], Array], start: Array, shift: Array
) -> Array:
    """Return the least d'(H + shift P)d / d'(G + shift P)d, or NaN where the search does not settle on a sign.

    `apply` gives H d and G d, and `precondition` applies the inverse of P. G may be singular: where both H and G
    vanish the ratio is one.
    """
    floor = eps(start) ** 0.5

    def advance(carry: tuple) -> tuple:
        # Each of the three is a direction with its images under the two shifted operators.
        count, best, last, ratio, _, residual = carry
        direction = precondition(residual)
        error = root((direction * residual).sum())
        basis = jnp.stack([best, jnp.stack([direction, *(x + shift * residual for x in apply(direction))]), last])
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
        settled = (count >= _FEWEST_STEPS) & ((error <= 0.005 * jnp.abs(ratio) + 10 * floor**0.75) | (size <= 0.1))
        return count + 1, new, jnp.where(count == 0, 0, last), ratio, settled, new[1] - (new[0] * new[1]).sum() * new[2]

    nothing = jnp.zeros((3, len(start)), start.dtype)
    first = 0, nothing, nothing, jnp.zeros((), start.dtype), jnp.asarray(False), start
    *_, ratio, settled, _ = loops.while_loop(lambda carry: ~carry[4] & (carry[0] < _MOST_STEPS), advance, first)
    # Every ratio is an upper bound on the least, so a negative one needs no settling.
    return jnp.where(settled | (ratio < 0), ratio, jnp.nan)
