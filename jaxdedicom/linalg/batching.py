"""Batching by a loop, where `vmap`'s own rule is slow or unsafe on a CPU."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

_TWO_LANES = 512


def one_by_one(function: Callable[..., Any], lanes: int = 1) -> Callable[..., Any]:
    """Make `vmap` call a function of arrays for each member of the batch in turn, on a CPU.

    A batched `while_loop` runs every member as long as the slowest. A batched LAPACK call waits for XLA's
    threads, so two at once can wait for each other for ever. The result has no reverse-mode derivative: use it
    inside a `custom_jvp`, or behind `stop_gradient`.

    XLA runs independent loops on different cores, so a long batch is split over `lanes` of them.
    """
    if jax.default_backend() != "cpu":
        return function
    mapped = custom_vmap(function)

    @mapped.def_vmap
    def rule(size: int, batched: Any, *args: Any) -> tuple[Any, Any]:
        leaves, tree = jax.tree.flatten(args)
        varying = jax.tree.leaves(batched)

        def member(index: Array) -> Any:
            own = [
                lax.dynamic_index_in_dim(x, index, keepdims=False) if flag else x
                for x, flag in zip(leaves, varying, strict=True)
            ]
            return mapped(*jax.tree.unflatten(tree, own))

        parts = np.array_split(np.arange(size, dtype=np.uint32), lanes if size >= _TWO_LANES else 1)
        results = jax.tree.map(lambda *x: jnp.concatenate(x), *(lax.map(member, part) for part in parts))
        return results, jax.tree.map(lambda _: True, results)

    return mapped
