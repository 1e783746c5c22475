"""Splitting a table by rows over devices and processes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxdedicom.data.conversion import float_type, is_sparse, numbers
from jaxdedicom.data.storage.sparse import to_csr
from jaxdedicom.data.table import Table, TableLike
from jaxdedicom.data.types import SparseMatrix


def shard_rows(X: TableLike, devices: Sequence[jax.Device] | None = None) -> Any:
    """Spread a table's rows over devices, so that a fitter never holds all of it on one.

    Parameters
    ----------
    X : array, SciPy sparse matrix, or Table of either
        With one process, the whole table. Under `jax.distributed`, this process's own consecutive rows, with
        the processes in order. A dense table's rows must divide evenly among the devices.
    devices : list of jax.Device, optional
        All devices by default.

    Returns
    -------
    Array or BCOO
        To pass to a fitter, in every process alike.

    Examples
    --------
    >>> import jax, numpy as np, jaxdedicom as jd
    >>> jd.shard_rows(np.eye(4), jax.devices()[:1]).shape
    (4, 4)
    """
    if isinstance(X, Table):
        return replace(X, values=shard_rows(X.values, devices))
    if isinstance(X, list) and is_sparse(X):
        return [shard_rows(part, devices) for part in X]
    mesh = Mesh(np.array(jax.devices() if devices is None else devices), ("rows",))
    if is_sparse(X):
        return _shard_entries(to_csr(X), mesh)
    X = np.asarray(numbers(X, "X"))
    n = X.shape[-1]
    if X.ndim < 2 or X.shape[-2] * mesh.size != n * len(mesh.local_devices) or n % mesh.size:
        raise ValueError(
            f"X has shape {X.shape}, which is not this process's equal share of a square table on {mesh.size} "
            "devices. Use a number of devices that divides n, or pad the table with rows and columns of zeros."
        )
    sharding = NamedSharding(mesh, PartitionSpec(*[None] * (X.ndim - 2), "rows"))
    # A CPU device would use the caller's memory in place, and see whatever is written there later.
    copy = X.astype(float_type(X.dtype, "X"), copy=True)
    return jax.make_array_from_process_local_data(sharding, copy, (*X.shape[:-2], n, n))


def _shard_entries(csr: SparseMatrix, mesh: Mesh) -> SparseMatrix:
    """Give each device a run of rows with about equally many entries, padded to one length."""
    from jax.experimental import multihost_utils, sparse

    n = csr.shape[1]
    parts = len(mesh.local_devices)
    cuts = csr.indptr[np.searchsorted(csr.indptr, np.linspace(0, csr.nnz, parts + 1))]
    sizes = np.array([[csr.shape[0], max(np.diff(cuts).max(), 1)]], np.int32)
    if parts < mesh.size:
        sizes = np.asarray(multihost_utils.process_allgather(sizes[0]))
    if sizes[:, 0].sum() != n:
        raise ValueError(f"X must be square over all processes, but has {sizes[:, 0].sum()} rows and {n} columns.")
    first = sizes[: jax.process_index() if parts < mesh.size else 0, 0].sum()
    entries = csr.tocoo()
    longest = sizes[:, 1].max()
    values = np.zeros((parts, longest), csr.dtype)
    index = np.full((parts, longest, 2), n, np.int32)
    for part in range(parts):
        run = slice(cuts[part], cuts[part + 1])
        length = run.stop - run.start
        values[part, :length] = entries.data[run]
        index[part, :length] = np.stack([entries.row[run] + first, entries.col[run]], axis=1)
    sharding = NamedSharding(mesh, PartitionSpec("rows"))
    spread = [jax.make_array_from_process_local_data(sharding, x) for x in (values.ravel(), index.reshape(-1, 2))]
    return sparse.BCOO((spread[0], spread[1]), shape=(n, n), unique_indices=True)
