"""Batching by a loop, where `vmap`'s own rule is slow or unsafe on a CPU."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax
from jax.custom_batching import custom_vmap


def one_by_one(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make `vmap` call a function of arrays for each member of the batch in turn, on a CPU.

    A batched `while_loop` runs every member as long as the slowest. A batched LAPACK call waits for XLA's
    threads, so two at once can wait for each other for ever. The result has no reverse-mode derivative: use it
    inside a `custom_jvp`, or behind `stop_gradient`.
    """
    if jax.default_backend() != "cpu":
        return function
    mapped = custom_vmap(function)

    @mapped.def_vmap
    def rule(size: int, batched: Any, *args: Any) -> tuple[Any, Any]:
        leaves, tree = jax.tree.flatten(args)
        varying = jax.tree.leaves(batched)

        def member(parts: list[Array]) -> Any:
            own = iter(parts)
            return mapped(
                *jax.tree.unflatten(tree, [next(own) if v else x for x, v in zip(leaves, varying, strict=True)])
            )

        results = lax.map(member, [x for x, v in zip(leaves, varying, strict=True) if v])
        return results, jax.tree.map(lambda _: True, results)

    return mapped
