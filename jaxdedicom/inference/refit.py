"""Calling a fitter again on other cells of one table."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdedicom.core.description import Part
from jaxdedicom.data.conversion import as_table
from jaxdedicom.data.storage.choice import store
from jaxdedicom.data.storage.sparse import refuse_sparse
from jaxdedicom.data.storage.whole import Whole
from jaxdedicom.data.table import Table
from jaxdedicom.data.tracing import traced
from jaxdedicom.fitting.fit import Fit
from jaxdedicom.linalg.operators import on_diagonal

_CELLS = 2**22
"""The cells of all the tables in one chunk of refits."""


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
    storage = store(table, options.get("weights"), options.get("diagonal", True), warn=False)
    cells, W = (storage.X, storage.weights) if isinstance(storage, Whole) else storage.cells()
    cells = np.asarray(cells)
    W = np.broadcast_to(np.asarray(1 if W is None else W, cells.dtype), cells.shape)
    if storage.hollow:
        W = np.where(np.eye(W.shape[-1], dtype=bool), 0, W)
    return fitter, table, np.where(W > 0, cells, 0), W, options


def fitted_cells(part: Part, diagonal: Any, X: Array, W: Array) -> tuple[Array, Array]:
    """Return the cells that a fit of this table answers to, and their weights."""
    cells, weights = Whole(X, W, skew=part is Part.SKEW).cells()
    assert weights is not None
    return cells, jnp.where(on_diagonal(X) & ~diagonal, 0, weights)
