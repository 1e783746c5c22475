"""Time simulation studies and a network of many relations beside their peers. Each case has a process of its own.

The method is that of run.py.
"""

import argparse
import os
import subprocess
import sys
import time
import warnings
from functools import partial

import jax
import numpy as np
import peers
import scipy.sparse as sp
from run import OPTIONS, TOL, compare, compiled, in_turns, peak

import jaxdedicom as jd

CASES = {}


def case(function):
    CASES[function.__name__] = function
    return function


def explained(X):
    return jd.dedicom(X, 3, **OPTIONS).explained


def against_takane(name, X, ours):
    rivals = {"Takane": lambda: [peers.numpy_takane(table, 3, TOL) for table in X]}
    compare(name, ours, rivals, lambda As: np.mean([*map(peers.explained, X, As)]))


@case
def sharded():
    jax.config.update("jax_num_cpu_devices", 2)
    X, fits = peers.planted(2, 16, 3, 0.5, (20_000,)), jax.jit(jax.vmap(explained))
    halves = jax.NamedSharding(jax.make_mesh((2,), ("tables",)), jax.P("tables"))
    against_takane("20,000 tables under jit(vmap), on two devices", X, lambda: fits(jax.device_put(X, halves)))


def recovery(key):
    X, _, truth = jd.simulate.dedicom(key, 16, 3, noise=0.5, simple=0.7)
    A = jd.align(jd.rotate(jd.dedicom(X, 3, **OPTIONS)), truth).A
    return ((A * truth.A).sum(0) / ((A * A).sum(0) * (truth.A**2).sum(0)) ** 0.5).mean()


@case
def study():
    keys = jax.random.split(jax.random.key(0), 2000)
    rivals = {"NumPy": lambda: [peers.numpy_recovery(seed, 16, 3, 0.5, TOL) for seed in range(len(keys))]}
    compare("a study of 2,000 tables (mean congruence)", lambda: jd.map_in_chunks(recovery, keys), rivals)


def graph():
    """Return 200 relations between 15,000 entities, with 300,000 entries and heavy tails."""
    rng, n, shares = np.random.default_rng(0), 15_000, 1 / np.arange(1, 201)
    sizes = (300_000 * shares / shares.sum()).astype(int) + 1
    return [sp.csr_array((np.ones(m), (n * rng.uniform(size=(2, m)) ** 3).astype(int)), shape=(n, n)) for m in sizes]


@case
def relations():
    X = graph()
    A = np.linalg.qr(np.random.default_rng(1).normal(size=(X[0].shape[0], 20)))[0]
    runs = {k: partial(jd.rescal, X, 20, init=A, tol=0, max_iter=k) for k in (1, 11)}
    results = in_turns(compiled(runs) | {"peer": partial(peers.scipy_rescal_step, X, [x.T.tocsr() for x in X], A)})
    (few, short), (more, long), (_, theirs) = results.values()
    ours = (long - short) / int(more.n_iter - few.n_iter)
    print(f"200 relations, one iteration: {ours:.3f} s; RESCAL-ALS in SciPy {theirs:.3f} s; {theirs / ours:.1f}x")


@case
def relations_memory():
    began, rng = time.perf_counter(), np.random.default_rng(2)
    fit = jd.rescal(graph(), 20, n_starts=1, max_iter=10)
    np.asarray(fit.predict(*rng.integers(15_000, size=(2, 200_000)), rng.integers(200, size=200_000)))
    seconds = time.perf_counter() - began
    print(f"200 relations, 10 iterations and 200,000 predictions: {seconds:.0f} s cold, peak {peak() / 2**30:.2f} GiB")


def weighted_memory(name, place, **options):
    rng, n = np.random.default_rng(0), 8000
    X, W = rng.uniform(size=(n, n)), rng.uniform(size=(n, n))
    jd.dedicom(X[:1100, :1100], 5, n_starts=1, max_iter=2)  # Loads the parts of the compiler that a large table needs.
    before = peak()
    jd.dedicom(place(X), 5, weights=place(W), n_starts=1, max_iter=2, **options)
    print(f"weighted, n = {n:,}, {name}: peak {(peak() - before) / X.nbytes:.2f} times the table")


@case
def takane_memory():
    weighted_memory("modified Takane", np.asarray, method="modified")


@case
def sharded_memory():
    jax.config.update("jax_num_cpu_devices", 2)
    weighted_memory("on two devices, their own copies included", jd.shard_rows)


@case
def counts_memory():
    weighted_memory("Poisson", np.asarray, loss="poisson")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; all by default")
    cases = parser.parse_args().cases or list(CASES)
    if set(cases) - set(CASES):
        parser.error(f"the cases are {', '.join(CASES)}")
    if len(cases) > 1:
        for name in cases:
            subprocess.run([sys.executable, __file__, name], check=True)
        return
    os.environ["JAXDEDICOM_CACHE"] = "off"
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jd.ConvergenceWarning)
    CASES[cases[0]]()


if __name__ == "__main__":
    main()
