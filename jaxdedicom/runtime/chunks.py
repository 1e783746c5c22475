"""Many runs of one function, in chunks of bounded memory that share one compilation."""

import math
from collections.abc import Callable
from functools import partial
from itertools import chain
from typing import Any

import jax
import numpy as np

from jaxdedicom.data.arguments import whole_number
from jaxdedicom.data.tracing import traced
from jaxdedicom.linalg.batching import has_batched_lapack
from jaxdedicom.runtime.compiling import refuse_after_fork
from jaxdedicom.runtime.progress import bar, report, working
from jaxdedicom.runtime.threads import on_all_cores

_LEAST = 4
"""A few members are not worth several calls."""
_SHARES = 32
"""Work is cut into this many pieces or more, so that all cores get some. It must not depend on their number, since the
size of a batch decides how its members are rounded."""


@partial(jax.jit, static_argnums=0)
def _run(function: Callable[..., Any], members: Any, args: tuple) -> Any:
    return jax.vmap(lambda member: function(member, *args))(members)


def map_in_chunks(
    function: Callable[..., Any], inputs: Any, *args: Any, chunk_size: int = 1000, progress: bool | str = False
) -> Any:
    """Return what `jax.vmap(function)` would, on all cores, with only one chunk in the memory of each.

    Parameters
    ----------
    function : callable
        Called as ``function(member, *args)``. It is compiled once, and not again in a later call with the same
        function object and shapes. If it calls `jax.numpy.linalg` itself, the chunks run one after another, and JAX
        spreads those calls over the cores.
    inputs : array, or tuple or dict of arrays
        One member per entry of the first axis. They are sliced chunk by chunk, so a memory map stays on disk.
    *args : arrays or pytrees of arrays
        The same for every member.
    chunk_size : int
        The most members in a chunk. The results do not depend on the number of cores.
    progress : bool or str
        Show a progress bar, with this title if it is text.

    Returns
    -------
    pytree of NumPy arrays
        The results, stacked. Return only what you need from `function`: a whole `Fit` carries its history.

    Examples
    --------
    >>> import numpy as np, jaxdedicom as jd
    >>> jd.map_in_chunks(lambda x, power: x**power, np.arange(5), 2, chunk_size=2).tolist()
    [0, 1, 4, 9, 16]
    """
    refuse_after_fork()
    if traced((inputs, args)):
        raise ValueError("map_in_chunks gathers its results on the host. Inside jit or vmap, use jax.lax.map.")
    sizes = {tuple(getattr(x, "shape", ())[:1]) for x in jax.tree.leaves(inputs)}
    if len(sizes) != 1 or sizes & {(), (0,)}:
        raise ValueError(
            f"inputs must be arrays with one first axis of at least one member, but their first axes are "
            f"{sorted(sizes)}. Turn lists into arrays, and pass what all members share after inputs."
        )
    (total,) = sizes.pop()
    most = min(whole_number(chunk_size, "chunk_size", 1), max(share_of(total), _LEAST))
    jaxprs: list[Any] = []

    def run(span: slice) -> Any:
        members = jax.tree.map(lambda x: x[span], inputs)
        if not jaxprs:
            jaxprs.append(_run.trace(function, members, args).jaxpr)
        return _run(function, members, args)

    with working("Mapping in chunks"):
        return in_chunks(run, total, most, progress, together=lambda: not has_batched_lapack(jaxprs[0]))


def share_of(total: int) -> int:
    """Return how many of some members one core takes at a time."""
    return math.ceil(total / _SHARES)


def even_chunk(total: int, most: int) -> int:
    """Return the size of the fewest equal chunks that cover `total` members."""
    return math.ceil(total / math.ceil(total / most))


def in_chunks(
    run: Callable[[slice], Any],
    total: int,
    most: int,
    progress: bool | str,
    together: Callable[[], bool] = lambda: False,
) -> Any:
    """Call a function on spans of one length that cover `total` members, and join its results in NumPy.

    The first span does any compiling. After it, `together` tells whether the others may run on all cores.
    """
    size = even_chunk(total, most)
    # The last chunk steps back to keep the compiled shape.
    spans = [slice(min(done, total - size), min(done + size, total)) for done in range(0, total, size)]
    results: list[np.ndarray] = []
    first = jax.block_until_ready(run(spans[0]))
    mapped = on_all_cores if len(spans) > 2 and together() else map
    for span, chunk in zip(spans, chain([first], mapped(run, spans[1:])), strict=True):
        leaves, tree = jax.tree.flatten(chunk)
        results = results or [np.empty((total, *x.shape[1:]), x.dtype) for x in leaves]
        for result, x in zip(results, leaves, strict=True):
            result[span] = x
        if progress:
            title = progress if isinstance(progress, str) else ""
            report(f"{title} {bar(span.stop, total)}".strip())
    return jax.tree.unflatten(tree, results)
