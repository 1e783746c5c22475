"""Batching by a loop, where `vmap`'s own rule is slow or unsafe on a CPU."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun, jaxprs_in_params

from jaxdedicom.linalg.settings import with_present_settings
from jaxdedicom.linalg.types import PyTree, Tree

_LAPACK = {
    *("cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu", "qr", "schur", "svd"),
    *("triangular_solve", "tridiagonal"),
}
_MOST_COPIED = 2**20
"""A batch is dealt out to the devices unless an argument of one member has more numbers than this. So large a table may
itself be spread over them."""


def _traced_outside_vmap(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Call a function that was traced in a thread of its own, where no `vmap` is under way.

    `vmap` withholds from `shard_map` the explicit axis that its batch lies on, even in a rule that has the whole batch.
    """
    mesh = jax.sharding.get_abstract_mesh()

    def trace(types: PyTree) -> tuple[ClosedJaxpr, PyTree]:
        with jax.sharding.use_abstract_mesh(mesh):
            return jax.make_jaxpr(function, return_shape=True)(*types)

    def stand_in(x: Array) -> jax.ShapeDtypeStruct:
        aval = jax.typeof(x)
        sharding = None if aval.sharding.mesh.empty else aval.sharding
        return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type, sharding=sharding)

    # The library's pool will not do, since a thread that waits for one of its tasks may run that task itself.
    with ThreadPoolExecutor(1) as thread:
        jaxpr, shapes = thread.submit(with_present_settings(trace), jax.tree.map(stand_in, arguments)).result()
    return jax.tree.unflatten(jax.tree.structure(shapes), jaxpr_as_fun(jaxpr)(*jax.tree.leaves(arguments)))


def _mesh_of(members: list[Array]) -> jax.sharding.AbstractMesh | None:
    """Return the first mesh of several devices that one of the arrays lies on."""
    for x in members:
        mesh = jax.typeof(x).sharding.mesh
        if mesh.size > 1:
            return mesh
    return None


def _stated_batch_axes(members: list[Array]) -> str | tuple[str, ...] | None:
    """Return the mesh axes over which the type of one of the arrays says that the batch is split."""
    for x in members:
        spec = jax.typeof(x).sharding.spec
        if spec and spec[0]:
            return spec[0]
    return None


def _on_each_device(
    loop: Callable[[list[Array], list[Array]], Tree], members: list[Array], shared: list[Array]
) -> Tree:
    """Let each device loop over its own part of a batch. One loop over all of it would gather the batch."""
    mesh = _mesh_of(members)
    size = len(members[0])
    member_sizes = [x.size // max(len(x), 1) for x in members]
    shared_sizes = [np.size(x) for x in shared]
    if mesh is None or mesh.manual_axes or max(member_sizes + shared_sizes) > _MOST_COPIED:
        return loop(members, shared)
    # Explicit axes say where the batch lies. Otherwise only the compiler knows, and all the devices take a share.
    stated = _stated_batch_axes(members)
    if stated is None and (mesh.explicit_axes or size % mesh.size):
        return loop(members, shared)
    split = jax.P(stated or mesh.axis_names)
    if stated is not None:
        members = jax.sharding.reshard(members, jax.NamedSharding(mesh, split))
        shared = jax.sharding.reshard(shared, jax.NamedSharding(mesh, jax.P()))
    local = jax.shard_map(loop, mesh=mesh, in_specs=(split, jax.P()), out_specs=split, check_vma=False)
    return _traced_outside_vmap(local, members, shared)


def one_by_one(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Make `vmap` call a function of arrays for each member of the batch in turn, on a CPU.

    A batched `while_loop` runs every member as long as the slowest. A batched LAPACK call waits for XLA's
    threads, so two at once can wait for each other for ever. The result has no reverse-mode derivative: use it
    inside a `custom_jvp`, or behind `stop_gradient`.
    """
    if jax.default_backend() != "cpu":
        return function
    mapped = custom_vmap(function)

    @mapped.def_vmap
    def rule(size: int, batched: PyTree, *args: PyTree) -> tuple[PyTree, PyTree]:
        leaves, tree = jax.tree.flatten(args)
        varying = jax.tree.leaves(batched)

        def loop(members: list[Array], shared: list[Array]) -> PyTree:
            def member(parts: list[Array]) -> PyTree:
                sources = {True: iter(parts), False: iter(shared)}
                return mapped(*jax.tree.unflatten(tree, [next(sources[v]) for v in varying]))

            return lax.map(member, members)

        members = [x for x, varies in zip(leaves, varying, strict=True) if varies]
        shared = [x for x, varies in zip(leaves, varying, strict=True) if not varies]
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
