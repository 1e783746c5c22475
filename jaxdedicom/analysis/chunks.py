"""Many runs of one function, in chunks of bounded memory that share one compilation."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxdedicom.core.fit import Fit
from jaxdedicom.core.inputs import count, read_data, refuse_sparse
from jaxdedicom.core.table import Table
from jaxdedicom.core.tables import as_table, traced

_CELLS = 2**22
"""The cells of all the tables in one chunk of refits."""


@partial(jax.jit, static_argnums=0)
def _run(function: Callable[..., Any], members: Any, args: tuple) -> Any:
    return jax.vmap(lambda member: function(member, *args))(members)


def _bar(progress: bool | str, total: int) -> Any:
    if not progress:
        return nullcontext()
    try:
        from tqdm.auto import tqdm
    except ImportError:
        raise ImportError("progress needs tqdm. Run pip install 'jaxdedicom[cli]', or leave out progress.") from None
    return tqdm(total=total, desc=progress if isinstance(progress, str) else None)


def map_in_chunks(
    function: Callable[..., Any], inputs: Any, *args: Any, chunk_size: int = 1000, progress: bool | str = False
) -> Any:
    """Return what `jax.vmap(function)` would, holding only one chunk on the device at a time.

    Parameters
    ----------
    function : callable
        Called as ``function(member, *args)``. It is compiled once, and not again in a later call with the same
        function object and shapes.
    inputs : array, or tuple or dict of arrays
        One member per entry of the first axis. They are sliced chunk by chunk, so a memory map stays on disk.
    *args : arrays or pytrees of arrays
        The same for every member.
    chunk_size : int
        The most members in a chunk.
    progress : bool or str
        Show a progress bar, with this title if it is text. Needs the `cli` extra.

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
    if traced((inputs, args)):
        raise ValueError("map_in_chunks gathers its results on the host. Inside jit or vmap, use jax.lax.map.")
    sizes = {tuple(getattr(x, "shape", ())[:1]) for x in jax.tree.leaves(inputs)}
    if len(sizes) != 1 or sizes & {(), (0,)}:
        raise ValueError(
            f"inputs must be arrays with one first axis of at least one member, but their first axes are "
            f"{sorted(sizes)}. Turn lists into arrays, and pass what all members share after inputs."
        )
    (total,) = sizes.pop()
    size = math.ceil(total / math.ceil(total / count(chunk_size, "chunk_size", 1)))
    results: list[np.ndarray] = []
    with _bar(progress, total) as bar:
        for done in range(0, total, size):
            # The last chunk steps back to keep the compiled shape.
            span = slice(min(done, total - size), min(done + size, total))
            leaves, tree = jax.tree.flatten(_run(function, jax.tree.map(lambda x, at=span: x[at], inputs), args))
            results = results or [np.empty((total, *x.shape[1:]), x.dtype) for x in leaves]
            for result, x in zip(results, leaves, strict=True):
                result[span] = x
            if bar is not None:
                bar.update(span.stop - done)
    return jax.tree.unflatten(tree, results)


def tables_per_chunk(X: np.ndarray) -> int:
    """Return how many refits of a table like X share a chunk."""
    return max(1, _CELLS // X.size)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Refit:
    """A fitter with its options, as a pytree: new values of the numeric options compile nothing."""

    numeric: dict[str, Any]
    fixed: tuple = field(metadata={"static": True})
    fitter: Callable[..., Fit] = field(metadata={"static": True})
    rank: int = field(metadata={"static": True})
    names: tuple = field(metadata={"static": True})

    @classmethod
    def of(cls, fitter: Callable[..., Fit], table: Table, rank: int, options: dict[str, Any]) -> "Refit":
        """Split the options into those that can be traced and those that choose the code."""
        numeric = {
            name: value
            for name, value in options.items()
            if all(isinstance(x, (float, np.floating, np.ndarray, jax.Array)) for x in jax.tree.leaves(value))
            or (name == "balance" and not isinstance(value, str))
        }
        fixed = tuple(sorted((name, value) for name, value in options.items() if name not in numeric))
        return cls(numeric, fixed, fitter, rank, (table.labels, table.slices))

    def __call__(self, X: Any, weights: Any) -> Fit:
        return self.fitter(Table(X, *self.names), self.rank, weights=weights, **dict(self.fixed), **self.numeric)


def read_call(
    fitter: Any, X: Any, options: dict[str, Any], what: str
) -> tuple[Callable[..., Fit], Table, np.ndarray, np.ndarray, dict[str, Any]]:
    """Return the bare fitter, the table, its cells with zeros in the holes, their weights, and all the options."""
    while isinstance(fitter, partial) and not fitter.args:
        fitter, options = fitter.func, fitter.keywords | options
    if not callable(fitter):
        raise ValueError(f"fitter must be a function such as jaxdedicom.dedicom, but is {fitter!r}.")
    table = as_table(X)
    refuse_sparse(table.values, what)
    if traced((table, list(options.values()))):
        raise ValueError(f"{what} makes a report on the host and compiles its own fits. Call it outside jit and vmap.")
    data = read_data(table, options.get("weights"), options.get("diagonal", True), warn=False)
    cells = np.asarray(data.X)
    W = np.broadcast_to(np.asarray(1 if data.weights is None else data.weights, cells.dtype), cells.shape)
    if data.hollow:
        W = np.where(np.eye(W.shape[-1], dtype=bool), 0, W)
    return fitter, table, np.where(W > 0, cells, 0), W, options
