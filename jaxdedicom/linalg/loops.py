"""JAX's loops and `cond`, in a form that `shard_map` accepts with its defaults.

There, a value's type says over which devices it varies. A loop's carry must keep its type, so one that
begins as a constant is marked as varying like whatever it will become.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdedicom.linalg.types import Flag, PyTree, Scalar, Tree


def _in_shard_map() -> bool:
    """Tell whether a `shard_map` is being traced that checks how values vary."""
    axes = jax.sharding.get_abstract_mesh().manual_axes
    return bool(axes) and bool(_varying_axes(lambda: lax.pcast(jnp.zeros(()), axes, to="varying")))


def _varying_axes(function: Callable[..., PyTree], *arguments: PyTree) -> frozenset:
    """Return the mesh axes over which any result of a function varies."""
    results = jax.make_jaxpr(function)(*arguments).out_avals
    return frozenset().union(*(x.manual_axis_type.varying for x in results))


def _marked(tree: Tree, axes: frozenset) -> Tree:
    def mark(x: Array) -> Array:
        missing = axes - jax.typeof(x).manual_axis_type.varying
        return lax.pcast(x, tuple(sorted(missing)), to="varying") if missing else x

    return jax.tree.map(mark, tree)


def varies(x: Scalar) -> bool:
    """Tell whether `shard_map` keeps track of an array as one that differs between devices."""
    return bool(jax.typeof(x).manual_axis_type.varying)


def varying_like(tree: Tree, *others: PyTree) -> Tree:
    """Mark a pytree as varying wherever any part of it or of the others does.

    JAX sums a derivative over the devices on which its variable is the same. That would mix the fits of different
    tables, so all that is differentiated must be marked.
    """
    if not _in_shard_map():
        return tree
    types = map(jax.typeof, jax.tree.leaves((tree, others)))
    return _marked(tree, frozenset().union(*(x.manual_axis_type.varying for x in types)))


def while_loop(going: Callable[[PyTree], Flag], body: Callable[[PyTree], PyTree], first: PyTree) -> PyTree:
    """Do what `lax.while_loop` does."""
    if not _in_shard_map():
        return lax.while_loop(going, body, first)
    axes = _varying_axes(lambda carry: (carry, going(carry), body(carry)), first)
    return lax.while_loop(going, lambda carry: _marked(body(carry), axes), _marked(first, axes))


def fori_loop(lower: Scalar, upper: Scalar, body: Callable[[Array, PyTree], PyTree], first: PyTree) -> PyTree:
    """Do what `lax.fori_loop` does."""
    if not _in_shard_map():
        return lax.fori_loop(lower, upper, body, first)
    axes = _varying_axes(lambda i, carry: (upper, carry, body(i, carry)), lower, first)
    return lax.fori_loop(lower, upper, lambda i, carry: _marked(body(i, carry), axes), _marked(first, axes))


def scan(step: Callable[[PyTree, PyTree], tuple[PyTree, PyTree]], first: PyTree, rows: PyTree) -> tuple[PyTree, PyTree]:
    """Do what `lax.scan` does."""
    if not _in_shard_map():
        return lax.scan(step, first, rows)

    def first_step(carry: PyTree, rows: PyTree) -> PyTree:
        first_row = jax.tree.map(lambda x: x[0], rows)
        return carry, step(carry, first_row)

    axes = _varying_axes(first_step, first, rows)
    return lax.scan(lambda carry, row: _marked(step(carry, row), axes), _marked(first, axes), rows)


def cond(condition: Flag, if_true: Callable[[], PyTree], if_false: Callable[[], PyTree]) -> PyTree:
    """Do what `lax.cond` does; under `shard_map`, by working out both branches."""
    if not _in_shard_map():
        return lax.cond(condition, if_true, if_false)
    # Under `vmap`, JAX makes a `cond` choose between its operands, and then fails on those that did not vary before.
    return jax.tree.map(partial(jnp.where, condition), if_true(), if_false())
