"""Dataclasses as pytrees that JAX cannot mistake for one another."""

from collections.abc import Iterable, Iterator
from dataclasses import fields
from typing import Any, TypeVar

import jax
import numpy as np

from jaxdedicom.linalg.types import PyTree, Tree

Class = TypeVar("Class", bound=type)


def pytree(kind: Class) -> Class:
    """Register a dataclass as `jax.tree_util.register_dataclass` does, but with the class as part of its structure.

    JAX takes the structures of two such dataclasses for equal if they have as many fields. When their hashes
    collide, `jit` then runs the program of one for the other: a free fit for a non-negative one, say.
    """
    static = [f.name for f in fields(kind) if f.metadata.get("static")]
    traced = [f.name for f in fields(kind) if f.name not in static]
    keys = [jax.tree_util.GetAttrKey(name) for name in traced]

    def flatten(node: object) -> tuple[list, tuple]:
        return [getattr(node, name) for name in traced], (kind, *(getattr(node, name) for name in static))

    def flatten_with_keys(node: object) -> tuple[list, tuple]:
        children, fixed = flatten(node)
        return list(zip(keys, children, strict=True)), fixed

    def unflatten(fixed: Any, children: Iterable[PyTree]) -> object:
        return kind(**dict(zip((*static, *traced), (*fixed[1:], *children), strict=True)))

    jax.tree_util.register_pytree_with_keys(kind, flatten_with_keys, unflatten, flatten)
    return kind


def classes_in(tree: PyTree) -> tuple[type, ...]:
    """Return the classes of a pytree's nodes, by which a static argument can tell apart a user's own dataclasses."""

    def below(structure: Any) -> Iterator[type]:
        if node := structure.node_data():
            yield node[0]
        for child in structure.children():
            yield from below(child)

    return tuple(below(jax.tree.structure(tree)))


def in_float64(tree: Tree) -> Tree:
    """Return a pytree with NumPy arrays of float64 in place of its floats."""
    return jax.tree.map(lambda x: np.asarray(x, float if np.asarray(x).dtype.kind == "f" else None), tree)
