"""Scaling the rows and columns of a non-negative table to given sums (Deming & Stephan, 1940)."""

from types import ModuleType

import jax.numpy as jnp
import numpy as np

from jaxdedicom.linalg import loops
from jaxdedicom.linalg.types import AnyArray

_SWEEPS, _TRACED_SWEEPS = 20_000, 1000


def scaled_to(table: AnyArray, rows: AnyArray, columns: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return the table scaled to these sums, and for each slice whether it got there.

    NumPy sweeps until it does. Under a trace the number of sweeps is fixed, so that they can be differentiated.
    """
    xp: ModuleType = np if isinstance(table, np.ndarray) else jnp
    precision = float(np.finfo(table.dtype).eps)

    def sweep(table: AnyArray) -> AnyArray:
        for axis, wanted in ((-2, columns), (-1, rows)):
            sums = table.sum(axis, keepdims=True)
            table = table * (wanted / xp.where(sums > 0, sums, 1))
        return table

    def within(table: AnyArray, share: float) -> AnyArray:
        return (xp.abs(table.sum(-2, keepdims=True) - columns) <= share * columns).all((-2, -1), keepdims=True)

    if xp is jnp:
        table = loops.fori_loop(0, _TRACED_SWEEPS, lambda _, table: sweep(table), table)
    else:
        for _ in range(_SWEEPS):
            table = sweep(table)
            if within(table, precision**0.8).all():
                break
    return table, within(table, precision**0.5)
