"""Fit one table from two processes that each hold only their own rows; then share a simulation study between them.

Run without arguments, this starts both workers on this machine. On a cluster, run `worker` on each host with
the address of the first.
"""

import argparse
import json
import socket
import subprocess
import sys

import jax
import numpy as np
import scipy.sparse as sp
from jax.experimental.multihost_utils import process_allgather

import jaxdedicom as jd

N, RANK, TABLES = 600, 2, 200


def load(rows):
    """Stand in for reading some rows of a network from a file."""
    A = np.random.default_rng(0).uniform(size=(N, RANK)) ** 3
    chances = A[rows] @ np.array([[0.5, 0.3], [0.0, 0.4]]) @ A.T
    return (np.stack([np.random.default_rng([1, i]).uniform(size=N) for i in rows]) < chances) * 1.0


def fit(X):
    found = jd.dedicom(X, RANK, diagonal=False, n_starts=1)
    # Every process has the whole fit, and can print it, save it or go on from it.
    return [float(found.explained), *np.asarray(found.R).ravel().tolist(), *np.asarray(found.A)[-1].tolist()]


def recovery(seed):
    X, _, truth = jd.simulate.dedicom(seed, 16, 3, noise=0.5)
    return jd.congruence(jd.dedicom(X, 3, n_starts=1), truth).mean()


def study():
    """Every device simulates and fits its own share of the tables. Only the results travel."""
    everywhere = jax.NamedSharding(jax.make_mesh((jax.device_count(),), ("tables",)), jax.P("tables"))
    seeds = jax.make_array_from_callback((TABLES,), everywhere, lambda mine: np.arange(TABLES)[mine])
    return process_allgather(jax.jit(jax.vmap(recovery))(seeds), tiled=True).tolist()


def worker(address, index, count):
    jax.distributed.initialize(address, count, index, coordinator_bind_address=address, initialization_timeout=120)
    mine = load(np.array_split(np.arange(N), count)[index])
    results = {"dense": fit(jd.shard_rows(mine)), "sparse": fit(jd.shard_rows(sp.csr_array(mine))), "study": study()}
    print(json.dumps(results))
    jax.distributed.shutdown()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--worker", nargs=2, metavar=("ADDRESS", "INDEX"))
    role = parser.parse_args().worker
    jax.config.update("jax_enable_x64", True)
    if role:
        return worker(role[0], int(role[1]), 2)

    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, __file__, "--worker", address]
    workers = [subprocess.Popen([*command, index], stdout=subprocess.PIPE, text=True) for index in "01"]
    try:
        outputs = [process.communicate(timeout=300)[0] for process in workers]
    finally:
        for process in workers:
            process.kill()
    alone = fit(load(np.arange(N)))
    print(f"one process: explained {alone[0]:.8f}")
    congruences = study()
    for index, output in enumerate(outputs):
        results = json.loads(next(line for line in output.splitlines() if line.startswith("{")))
        np.testing.assert_allclose(results.pop("study"), congruences, rtol=1e-6)
        print(f"worker {index}, study: mean congruence {np.mean(congruences):.4f}, the same as in one process")
        for kind, found in results.items():
            np.testing.assert_allclose(found, alone, rtol=1e-6)
            print(f"worker {index}, {kind}: explained {found[0]:.8f}, the same R")


if __name__ == "__main__":
    main()
