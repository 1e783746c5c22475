"""Batching by a loop, where `vmap`'s own rule is slow or unsafe on a CPU."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend.core import jaxpr_as_fun, jaxprs_in_params

from jaxdedicom.linalg.settings import with_present_settings

_LAPACK = {
    *("cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu", "qr", "schur", "svd"),
    *("triangular_solve", "tridiagonal"),
}
_MOST_COPIED = 2**20
"""A batch is dealt out to the devices unless an argument of one member has more numbers than this. So large a table may
itself be spread over them."""


def _traced_outside_vmap(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function that was traced in a thread of its own, where no `vmap` is under way.

    `vmap` withholds from `shard_map` the explicit axis that its batch lies on, even in a rule that has the whole batch.
    """
    mesh = jax.sharding.get_abstract_mesh()

    def trace(types: Any) -> Any:
        with jax.sharding.use_abstract_mesh(mesh):
            return jax.make_jaxpr(function, return_shape=True)(*types)

    def stand_in(x: Any) -> Any:
        own = jax.typeof(x)
        return jax.ShapeDtypeStruct(
            own.shape, own.dtype, weak_type=own.weak_type, sharding=None if own.sharding.mesh.empty else own.sharding
        )

    with ThreadPoolExecutor(1) as thread:
        jaxpr, shapes = thread.submit(with_present_settings(trace), jax.tree.map(stand_in, arguments)).result()
    return jax.tree.unflatten(jax.tree.structure(shapes), jaxpr_as_fun(jaxpr)(*jax.tree.leaves(arguments)))


def _on_each_device(loop: Callable[[list[Array], list[Array]], Any], members: list[Array], shared: list[Array]) -> Any:
    """Let each device loop over its own part of a batch. One loop over all of it would gather the batch."""
    mesh = next((own for x in members if (own := jax.typeof(x).sharding.mesh).size > 1), None)
    size, sizes = len(members[0]), [x.size // max(len(x), 1) for x in members] + [np.size(x) for x in shared]
    if mesh is None or mesh.manual_axes or max(sizes) > _MOST_COPIED:
        return loop(members, shared)
    # Explicit axes say where the batch lies. Otherwise only the compiler knows, and all the devices take a share.
    stated = next((spec[0] for x in members if (spec := jax.typeof(x).sharding.spec) and spec[0]), None)
    if stated is None and (mesh.explicit_axes or size % mesh.size):
        return loop(members, shared)
    split = jax.P(stated or mesh.axis_names)
    if stated is not None:
        members, shared = (
            jax.sharding.reshard(x, jax.NamedSharding(mesh, own)) for x, own in ((members, split), (shared, jax.P()))
        )
    local = jax.shard_map(loop, mesh=mesh, in_specs=(split, jax.P()), out_specs=split, check_vma=False)
    return _traced_outside_vmap(local, members, shared)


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

        def loop(members: list[Array], shared: list[Array]) -> Any:
            def member(parts: list[Array]) -> Any:
                sources = {True: iter(parts), False: iter(shared)}
                return mapped(*jax.tree.unflatten(tree, [next(sources[v]) for v in varying]))

            return lax.map(member, members)

        members, shared = ([x for x, v in zip(leaves, varying, strict=True) if v == wanted] for wanted in (True, False))
        results = _on_each_device(loop, members, shared)
        return results, jax.tree.map(lambda _: True, results)

    return mapped


def has_batched_lapack(jaxpr: Any) -> bool:
    """Tell whether a traced function factorises several matrices in one call, and so must not run twice at once."""
    return any(
        (step.primitive.name in _LAPACK and step.invars[0].aval.ndim > 2)
        or any(map(has_batched_lapack, jaxprs_in_params(step.params)))
        for step in jaxpr.eqns
    )
