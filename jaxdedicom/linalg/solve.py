"""Iterative kernels: conjugate gradients, bisection and the secular equation."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxdedicom.linalg import loops
from jaxdedicom.linalg.small import divide, eigh, eps, mm, root
from jaxdedicom.linalg.types import Flag, PyTree, Scalar, Tree


def inner(a: PyTree, b: PyTree) -> Array:
    """Return the inner product of two pytrees."""
    first, *others = [(x * y).sum() for x, y in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True)]
    return sum(others, first)


def add(a: PyTree, b: PyTree, times: Scalar = 1) -> PyTree:
    """Return a + times * b for pytrees."""
    return jax.tree.map(lambda x, y: x + times * y, a, b)


def choose(condition: Array, a: PyTree, b: PyTree) -> PyTree:
    """Return one of two pytrees."""
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)


def repeated(step: Callable[[Tree], tuple[Tree, Flag]], first: Tree, wanted: Flag) -> Tree:
    """Take a step, if that is `wanted`, and go on for as long as it returns true beside its result."""
    return loops.while_loop(lambda carry: carry[1], lambda carry: step(carry[0]), (first, jnp.asarray(wanted)))[0]


def conjugate_gradients(
    operator: Callable[[Tree], Tree],
    b: Tree,
    precondition: Callable[[Tree], Tree],
    rtol: Scalar,
    atol: Scalar,
    limit: int,
    least_residual: bool = False,
) -> Tree:
    """Solve a semidefinite system from zero; a direction without curvature ends the search.

    `jax.scipy.sparse.linalg.cg` divides by that curvature, and the systems here are often singular. Where b is not
    quite in the range of such a system, the iterates come close and then run off; `least_residual` returns the closest.
    """
    z = precondition(b)
    size = inner(b, z)
    target = jnp.maximum(rtol**2 * size, atol**2)

    def advance(carry: tuple) -> tuple:
        count, x, closest, residual, direction, size = carry
        image = operator(direction)
        curvature = inner(direction, image)
        curved = curvature > 16 * eps(size) * size
        length = jnp.where(curved, size / curvature, 0)
        residual = add(residual, image, -length)
        z = precondition(residual)
        new = jnp.where(curved, inner(residual, z), 0)
        x = add(x, direction, length)
        if least_residual:
            closest = choose(curved & (new < closest[1]), (x, new), closest)
        return count + 1, x, closest, residual, add(z, direction, new / size), new

    def going(carry: tuple) -> Array:
        count, *_, size = carry
        return (count < limit) & (size > target)

    zero = jax.tree.map(jnp.zeros_like, b)
    start = (0, zero, (zero, size) if least_residual else None, b, z, size)
    _, last, closest, *_ = loops.while_loop(going, advance, start)
    return closest[0] if least_residual else last


def projected_least_squares(
    slope: Callable[[Array], Array], project: Callable[[Array], Array], x: Array, limit: int
) -> Array:
    """Minimise a convex quadratic with gradient `slope` over a convex cone, by accelerated projected steps from x."""
    base = slope(jnp.zeros_like(x))

    def power(_: Array, v: Array) -> Array:
        return slope(divide(v, root(inner(v, v)))) - base

    top = loops.fori_loop(0, 30, power, jnp.ones_like(x))
    length = divide(0.9, root(inner(top, top)))

    def advance(carry: tuple) -> tuple:
        count, x, y, age, _ = carry
        new = project(y - length * slope(y))
        age = jnp.where(inner(y - new, new - x) > 0, 0, age + 1)
        count = count + 1
        ahead = new + age / (age + 3) * (new - x)
        moving = jnp.abs(new - y).max() > 16 * eps(x) * new.max()
        return count, new, ahead, age, moving

    def going(carry: tuple) -> Array:
        count, *_, moving = carry
        return moving & (count < limit)

    x = project(x)
    start = (0, x, x, jnp.zeros((), x.dtype), jnp.asarray(True))
    return loops.while_loop(going, advance, start)[1]


def bisect(falling: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Find the root of a decreasing function between two positive numbers, to full precision."""

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.sqrt(bracket[0]) * jnp.sqrt(bracket[1])
        return choose(falling(middle) > 0, (middle, bracket[1]), (bracket[0], middle))

    return loops.fori_loop(0, jnp.finfo(low.dtype).bits, halve, (low, high))[1]


def backtrack(coefficients: tuple[Array, ...], first: Scalar = 1.0) -> Array:
    """Return the longest of first, first / 2, ... at which c₁t + c₂t² + ... has fallen enough, or zero."""
    t = first * 0.5 ** jnp.arange(24, dtype=coefficients[0].dtype)
    change = sum(c * t ** (power + 1) for power, c in enumerate(coefficients))
    return jnp.where(change <= 0.01 * coefficients[0] * t, t, 0).max()


def secular(S: Array, w: Array, weight: Scalar, level: Scalar, slope: float) -> Array:
    """Solve (S + μI) b = w with weight * b'b = level + slope * μ and S + μI positive semidefinite.

    With weight = level = 1 and slope = 0, b minimises b'Sb - 2w'b on the unit sphere (ten Berge & Nevels,
    1977). With weight = 2v, level = 2vx and slope = 1, it minimises b'Sb - 2w'b + v(x - b'b)² (ten Berge, 1991).
    """
    values, K = (x[..., ::-1] for x in eigh(S))
    w = mm(K.T, w[:, None])[:, 0]
    gaps = values - values[0]

    def surplus(t: Array) -> Array:
        squared_length = ((w / (gaps + t)) ** 2).sum()
        return weight * squared_length - level - slope * (t - values[0])

    size = root((w * w).sum())
    scale_on_sphere = jnp.abs(values).max() + size
    scale = scale_on_sphere + slope * (jnp.abs(level) + jnp.cbrt(weight * size**2))
    scale = jnp.where(scale > 0, scale, 1)
    low = eps(S) * scale
    t = bisect(surplus, low, 2 * scale)
    b = w / (gaps + t)
    # The hard case: w has no part along the lowest eigenvector, which then makes up the missing length.
    sign = jnp.where(b[0] < 0, -1, 1)
    lowest = sign * root(b[0] ** 2 - divide(surplus(t), jnp.asarray(weight, S.dtype)))
    b = b.at[0].set(jnp.where(surplus(low) < 0, lowest, b[0]))
    return mm(K, b[:, None])[:, 0]
