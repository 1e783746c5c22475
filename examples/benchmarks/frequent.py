"""Time the work that is run most often, beside an earlier commit and beside a peer in NumPy or SciPy.

Each case has a process of its own for each commit. The method is that of run.py. Run it in a git checkout, with --data
naming the real tables.
"""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import peers
from run import OPTIONS, TOL, compiled, in_turns
from waiting import HERE, ROOT, package_at

import jaxdedicom as jd

COUNTS = {"loss": "poisson", "diagonal": False}
CASES = {}


class Work(NamedTuple):
    """What is timed. Both sides return explained shares, or else deviances, which are printed for comparison."""

    ours: Callable
    peer: Callable | None = None
    share: float = 1  # Of the work that a slow peer is given.
    warm: bool = True


def case(title):
    def register(function):
        CASES[function.__name__] = title, function
        return function

    return register


def explained(X):
    return jd.dedicom(X, 3, **OPTIONS).explained


def takane_loop(X):
    return lambda: [peers.explained(table, peers.numpy_takane(table, 3, TOL)) for table in X]


@case("20,000 tables through `map_in_chunks`")
def chunks(_):
    X = peers.planted(2, 16, 3, 0.5, (20_000,))
    return Work(lambda: jd.map_in_chunks(explained, X)[:1000], takane_loop(X[:1000]), 0.05)


@case("the same under `jit(vmap(...))`")
def mapped(_):
    X, fits = peers.planted(2, 16, 3, 0.5, (20_000,)), jax.jit(jax.vmap(explained))
    return Work(lambda: np.asarray(fits(X))[:1000], takane_loop(X[:1000]), 0.05)


@case("1,000 tables with the default 32 starts")
def all_starts(_):
    X = peers.planted(2, 16, 3, 0.5, (1000,))

    def best(X):
        return jd.dedicom(X, 3, tol=TOL).explained

    return Work(
        lambda: jd.map_in_chunks(best, X)[:50], lambda: [peers.numpy_multistart(x, 3, TOL, 32) for x in X[:50]], 0.05
    )


@case("1,000 Poisson tables, rank 1")
def many_counts(_):
    X = peers.planted_counts(2, 16, 1, (1000,))

    def deviance(X):
        return jd.dedicom(X, 1, n_starts=1, tol=1e-4, **COUNTS).loss

    goals = jd.map_in_chunks(deviance, X)[:200] * (1 + 1e-6)
    return Work(
        lambda: jd.map_in_chunks(deviance, X)[:200],
        lambda: [peers.scipy_poisson(table, 1, goal) for table, goal in zip(X, goals, strict=False)],
        0.2,
    )


@case("a Python loop of 200 plain fits")
def plain_loop(_):
    X = peers.planted(2, 16, 3, 0.5, (200,))
    return Work(lambda: [float(explained(table)) for table in X], takane_loop(X))


@case("`check_step` after an edit of the step, 12 objects, compiling included")
def edited_step(_):
    X, dampings = peers.planted(1, 12, 3, 0.5), iter(np.linspace(1, 2, 1000))

    def check():
        damping = next(dampings)

        def step(X, A):
            R = A.T @ X @ A
            return X @ A @ R.T + X.T @ A @ R + damping * (X * X).sum() * A

        return jd.check_step(step, X, 3).fits.explained.max()

    return Work(check)


@case("one Poisson start on US migration, rank 1")
def migration(data):
    table = jd.read_table(data / "us_state_migration_2016.csv")
    X = np.where(np.eye(len(table.labels)), 0, table.values)
    goal = float(jd.dedicom(X, 1, **COUNTS).loss) * (1 + 1e-6)
    return Work(lambda: jd.dedicom(X, 1, n_starts=1, tol=1e-4, **COUNTS).loss, partial(peers.scipy_poisson, X, 1, goal))


@case("a default Poisson fit and its `cross_check`, n = 500, rank 3, compiling included")
def checked_counts(_):
    X = peers.planted_counts(1, 500, 3)

    def check():
        fit = jd.dedicom(X, 3, **COUNTS)
        assert jd.cross_check(jd.dedicom, X, 3, fit=fit, **COUNTS).passed
        return fit.loss

    return Work(check, warm=False)


@case("no diagonal, n = 1000, rank 5")
def no_diagonal(_):
    X = peers.planted(1, 1000, 5, 1)
    A = peers.rational_start(X, 5)
    return Work(
        lambda: jd.dedicom(X, 5, diagonal=False, init=A, tol=TOL).explained,
        partial(peers.numpy_imputation, X, None, A, TOL, tuned=False),
    )


@case("1,000 bootstrap replicates, Morse table, rank 3")
def replicates(data):
    X = jd.read_table(data / "morse_rothkopf.csv").values
    fitted = np.asarray(jd.dedicom(X, 3).reconstruct())

    def loop():
        rng = np.random.default_rng(0)
        for _ in range(1000):
            peers.numpy_takane(fitted + rng.choice((X - fitted).ravel(), X.shape), 3, TOL)
        return peers.explained(X, peers.numpy_takane(X, 3, TOL))

    return Work(lambda: jd.bootstrap(jd.dedicom, X, 3, n_replicates=1000, **OPTIONS).fit.explained, loop)


@case("Wikipedia votes, sparse, n = 7115, rank 10")
def votes(data):
    X = jd.read_table(data / "edges_wiki_vote.csv", sparse=True).values
    return Work(
        lambda: jd.dedicom(X, 10, **OPTIONS).explained, lambda: peers.explained(X, peers.numpy_takane(X, 10, TOL))
    )


def measured(work, with_peer):
    """Return the mean result and the seconds of our side, and of the peer if there is one."""
    if not work.warm:
        began = time.perf_counter()
        return [(float(work.ours()), time.perf_counter() - began)]
    runs = compiled({"ours": work.ours}) | ({"peer": work.peer} if with_peer and work.peer else {})
    results = in_turns(runs, rounds=2).values()
    return [(float(np.mean(x)), seconds / share) for (x, seconds), share in zip(results, (1, work.share), strict=False)]


def in_a_process(package, name, data):
    """Measure a case with the package in this folder. Only the present one is timed beside the peer."""
    environment = os.environ | {"PYTHONPATH": f"{package}{os.pathsep}{HERE}", "JAXDEDICOM_CACHE": "off"}
    command = [sys.executable, __file__, name, "--data", data, "--alone", "peer" if package == ROOT else "ours"]
    return json.loads(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; all by default")
    parser.add_argument("--data", type=lambda text: Path(text).resolve(), required=True, help="folder of real tables")
    parser.add_argument("--against", default="1db56b1", help="the commit to compare with")
    parser.add_argument("--alone", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if set(args.cases) - set(CASES):
        parser.error(f"the cases are {', '.join(CASES)}")
    if args.alone:
        jax.config.update("jax_enable_x64", True)
        warnings.simplefilter("ignore", jd.ConvergenceWarning)
        print(json.dumps(measured(CASES[args.cases[0]][1](args.data), args.alone == "peer")))
        return
    print(f"| work | now (result) | {args.against} | the peer |\n| --- | --- | --- | --- |")
    with package_at(args.against) as earlier:
        for name in args.cases or CASES:
            (result, now), *peer = in_a_process(ROOT, name, args.data)
            rivals = *in_a_process(earlier, name, args.data), *peer
            theirs = " | ".join(f"{seconds:.3g} s ({x:.7g}), {seconds / now:.2f}x" for x, seconds in rivals)
            print(f"| {CASES[name][0]} | {now:.3g} s ({result:.7g}) | {theirs} |", flush=True)


if __name__ == "__main__":
    main()
