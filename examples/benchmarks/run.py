"""Time jaxdedicom beside its peers, in one run, and compare the answers.

Fits are float64 with tol=1e-6 and one start, and take a NumPy or SciPy table as a user would pass it. A time is
the best of a few seconds of calls; "cold" is the first call, which compiles. Cases on real tables need --data.
"""

import argparse
import os
import re
import subprocess
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import peers
import scipy.sparse as sp
from peers import planted

import jaxdedicom as jd

TOL = 1e-6
OPTIONS = {"tol": TOL, "n_starts": 1}
CASES = {}
DATA = None


def case(function):
    CASES[function.__name__] = function
    return function


def timed(run, budget=1.0, repeats=500):
    """Return the result, the first time and the best time of `repeats` calls, within about `budget` seconds."""
    time.sleep(0.3)  # BLAS threads spin for a while after their last call.
    times = []
    while len(times) < repeats and sum(times[1:]) + min(times, default=0) < budget:
        began = time.perf_counter()
        result = jax.block_until_ready(run())
        times.append(time.perf_counter() - began)
    return result, times[0], min(times)


def in_turns(runs, rounds=4):
    """Return each run's result and best time. They take turns, because a shared machine has slow spells."""
    results = {}
    for _ in range(rounds):
        for name, run in runs.items():
            before = results[name][1] if name in results else np.inf
            if name not in results or before < 3:
                result, _, best = timed(run)
                results[name] = result, min(best, before)
    return results


def compiled(runs):
    jax.block_until_ready([run() for run in runs.values()])
    return runs


def compare(name, ours, rivals, score=np.mean):
    """Print one row: `ours` returns explained shares, and `score` makes a peer's result into one."""
    jax.clear_caches()
    _, cold, _ = timed(ours, repeats=1)
    results = in_turns({None: ours} | rivals)
    share, warm = results.pop(None)
    fastest = min(best for _, best in results.values())
    theirs = "; ".join(f"{peer} {best:.3g} s ({score(result):.6f})" for peer, (result, best) in results.items())
    print(
        f"| {name} | {cold:.1f} s | {warm:.3g} s ({np.mean(share):.6f}) | {theirs} | {fastest / warm:.1f}x |",
        flush=True,
    )


def real(name, **options):
    if DATA is None or not (DATA / name).exists():
        raise FileNotFoundError(f"needs {name} in the folder given by --data")
    return jd.read_table(DATA / name, **options).values


def complete(name, X, rank):
    rivals = {"Takane": lambda: peers.numpy_takane(X, rank, TOL), "pymanopt": lambda: peers.pymanopt_cg(X, rank, TOL)}
    compare(name, lambda: jd.dedicom(X, rank, **OPTIONS).explained, rivals, lambda A: peers.explained(X, A))


@case
def hard():
    complete("n = 2000, rank 8 for a true 5", planted(1, 2000, 5, 1), 8)


@case
def easy():
    complete("n = 2000, rank 8 for a true 8", planted(1, 2000, 8, 1), 8)


@case
def email():
    X = real("edges_email_eu_core.csv", sparse=False)
    complete("e-mail network, dense, rank 10", X, 10)
    # The library sees that this table is mostly zeros. A peer could be told so, and under jit nobody can see it.
    fit = partial(jd.dedicom, rank=10, **OPTIONS)
    for name, ours, form in (("peer made sparse", fit, sp.csr_array), ("under jit", jax.jit(fit), np.asarray)):
        rivals = {"Takane": lambda form=form: peers.numpy_takane(form(X), 10, TOL)}
        compare(f"the same, {name}", lambda ours=ours: ours(X).explained, rivals, partial(peers.explained, X))


@case
def missing():
    X = planted(2, 16, 3, 0.5, (1000,))
    W = np.random.default_rng(3).uniform(size=X.shape) > 0.2
    A = np.stack([peers.rational_start(table, 3) for table in X * W])
    fits = jax.jit(jax.vmap(lambda X, W, A: jd.dedicom(X, 3, weights=W, init=A, tol=TOL)))
    rivals = {
        "imputation": lambda: [peers.numpy_imputation(*args, TOL) for args in zip(X, W, A, strict=True)],
        "L-BFGS": lambda: [peers.scipy_dedicom(x, a, TOL, observed=w) for x, w, a in zip(X, W, A, strict=True)],
    }
    compare("1,000 tables of 16 x 16, 20% missing", lambda: fits(X, W, A).explained, rivals)


@case
def pattern():
    X = planted(1, 1000, 5, 1)
    # The route of Kiers and Takane (1993): rotate, and free each object's large loadings.
    rotated = jd.rotate(jd.dedicom(X, 5, **OPTIONS))
    free = np.asarray(jd.Pattern.from_fit(rotated, 0.02).free)
    A = np.asarray(rotated.A) * free
    A /= np.linalg.norm(A, axis=0)
    compare(
        "overlapping pattern, n = 1000",
        lambda: jd.dedicom(X, 5, constraint=jd.Pattern(free), init=A, tol=TOL).explained,
        {"L-BFGS": lambda: peers.scipy_dedicom(X, A, TOL, free=free)},
    )


@case
def gipscal():
    X = planted(1, 1000, 4, 1)
    A = np.asarray(jd.gipscal(X, 4, n_starts=1, max_iter=0).A)
    rivals = {"L-BFGS": lambda: peers.scipy_gipscal(X, A, TOL)}
    compare("GIPSCAL, n = 1000", lambda: jd.gipscal(X, 4, init=A, tol=TOL).explained, rivals)


@case
def kinship():
    X = real("threeway_kinship.csv")

    def share(fitted):
        return 1 - peers.squares(X - fitted) / peers.squares(X)

    for rank in (10, 25):
        history = np.asarray(jd.rescal(X, rank, **OPTIONS).history)
        for name, peer in (("rescal 0.4", peers.package_rescal), ("NumPy ALS", peers.numpy_rescal)):
            reached = np.flatnonzero(1 - history / peers.squares(X) >= max(share(peer(X, rank)) for _ in range(5)))
            steps = int(reached[0]) if reached.size else len(history) - 1
            compare(
                f"kinship, rank {rank}, to the peer's loss" + ("" if reached.size else " (not reached)"),
                lambda rank=rank, steps=steps: jd.rescal(X, rank, **OPTIONS, max_iter=steps).explained,
                {name: lambda rank=rank, peer=peer: peer(X, rank)},
                share,
            )


@case
def links():
    X = real("threeway_kinship.csv")
    folds = np.random.default_rng(0).integers(10, size=X.shape)
    models = {
        "held-out cells missing": lambda W, p: jd.rescal(
            X, p, weights=W, ridge=0.01, n_starts=1, tol=1e-4
        ).reconstruct(),
        "held-out cells zero": lambda W, p: jd.rescal(X * W, p, **OPTIONS).reconstruct(),
        "rescal 0.4": lambda W, p: peers.package_rescal(X * W, p),
        "NumPy ALS": lambda W, p: peers.numpy_rescal(X * W, p),
    }

    def area(scores, truth):
        hits = truth[np.argsort(-scores)]
        return (np.cumsum(hits) / np.arange(1, len(hits) + 1)) @ hits / hits.sum()

    for rank in (10, 25):
        areas = {
            name: np.mean([area(np.asarray(fit(folds != k, rank))[folds == k], X[folds == k]) for k in range(3)])
            for name, fit in models.items()
        }
        print(f"link prediction, rank {rank}: " + "; ".join(f"{name} {x:.3f}" for name, x in areas.items()), flush=True)


@case
def derivative():
    for n in (36, 1000):
        X = jnp.asarray(planted(1, n, 5, 1))

        def asymmetry(X):
            R = jd.dedicom(X, 5, **OPTIONS).R
            return ((R - R.T) ** 2).sum()

        runs = {f: partial(jax.jit(f), X) for f in (asymmetry, jax.grad(asymmetry))}
        fit, gradient = (best for _, best in in_turns(compiled(runs)).values())
        print(
            f"gradient through a fit, n = {n}: {gradient * 1e3:.3g} ms, {gradient / fit:.1f} times the fit", flush=True
        )


@case
def iteration():
    for dtype in (np.float64, np.float32):
        X = jnp.asarray(planted(1, 4096, 5, 1), dtype)
        runs = {}
        for width in (10, 12, 16):  # The least that an iteration must do, with X' ready and at the best padding.
            runs[width] = partial(jax.jit(lambda X, T, V: (X @ V, T @ V)), X, X.T, X[:, :width])
        for how, wrap in (("called plainly", lambda f: f), ("under jit", jax.jit)):
            for k in (2, 27):
                runs[how, k] = partial(wrap(partial(jd.dedicom, rank=10, n_starts=1, tol=0, max_iter=k)), X)
        results = in_turns(compiled(runs))
        times = {"the two products alone": min(results[width][1] for width in (10, 12, 16))}
        for how in ("called plainly", "under jit"):
            (few, short), (more, long) = results[how, 2], results[how, 27]
            times[how] = (long - short) / int(more.n_iter - few.n_iter)
        for how, step in times.items():
            ratio = step / times["the two products alone"]
            print(f"one iteration, n = 4096, {X.dtype}, {how}: {step * 1e3:.1f} ms, {ratio:.2f} times the products")


def peak():
    """Return this process's peak memory in bytes."""
    status = Path("/proc/self/status")  # Linux only; getrusage would count the parent process too.
    return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) * 1024 if status.exists() else np.nan


def dense_memory():
    X = np.random.default_rng(0).uniform(size=(16_000, 16_000))
    jd.dedicom(X[:1100, :1100], 10, n_starts=1, max_iter=2)  # Loads the parts of the compiler that a large table needs.
    before = peak()
    for what in ("complete", "no diagonal", "holes"):
        if what == "holes":
            X[::3, ::5] = np.nan
        jd.dedicom(X, 10, diagonal=what != "no diagonal", n_starts=1, max_iter=2)
        print(f"dense, n = {len(X):,}, {what}: peak so far {(peak() - before) / X.nbytes:.2f} times the table")


def network(n):
    """Fit a network with 10 n entries and power-law degrees, and print this process's time and peak memory."""
    rng = np.random.default_rng(0)
    ends = [rng.permutation(n).astype(np.int32)[(n * rng.uniform(size=10 * n) ** 3).astype(np.int32)] for _ in "ij"]
    X = sp.coo_array((np.ones(10 * n), ends), shape=(n, n)).tocsr()
    del ends
    fit = partial(jd.dedicom, X, 10, diagonal=False, n_starts=1, tol=0)
    (few, _, short), (more, _, long) = (timed(lambda k=k: int(fit(max_iter=k).n_iter), 999, 3) for k in (1, 21))
    step = (long - short) / (more - few)
    print(f"sparse, n = {n:,}: start {short:.1f} s, {step:.2f} s per iteration, peak {peak() / 2**30:.2f} GiB")


@case
def fresh_processes():
    for argument in ("dense_memory", "100000", "1000000"):
        subprocess.run([sys.executable, __file__, "--alone", argument], check=True)


def main():
    global DATA
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; all by default")
    parser.add_argument("--data", type=Path, help="folder with the real tables")
    parser.add_argument("--alone", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if set(args.cases) - set(CASES):
        parser.error(f"the cases are {', '.join(CASES)}")
    os.environ["JAXDEDICOM_CACHE"] = "off"  # A cold time includes compiling.
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jd.ConvergenceWarning)
    if args.alone:
        return network(int(args.alone)) if args.alone.isdigit() else globals()[args.alone]()
    DATA = args.data
    print("| work | cold | warm (explained) | peers (explained) | speed-up |\n| --- | --- | --- | --- | --- |")
    for name in args.cases or CASES:
        try:
            CASES[name]()
        except (FileNotFoundError, ImportError) as error:
            print(f"{name} skipped: {error}")


if __name__ == "__main__":
    main()
