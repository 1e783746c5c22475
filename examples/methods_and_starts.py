"""Which method, from which start, ends at the global optimum?

Kiers, ten Berge, Takane and de Leeuw (1990) ran Takane's algorithm and its modification from two rational starts on 17
random tables. All converged quickly and none needed the modification, but nothing could tell whether they had found the
best fit. This repeats the comparison on more tables, and asks `jd.certify` about each run.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import jaxdedicom as jd

N, RANK = 8, 2
METHODS = ("takane", "modified", "damped", "columnwise")
STARTS = {"symmetric": "X + X'", "squares": "X'X + XX'", "random": "random"}
TABLES = {
    "uniform cells": lambda key: jax.random.uniform(key, (N, N)),
    "normal cells": lambda key: jax.random.normal(key, (N, N)),
}
certify = jax.jit(jax.vmap(jd.certify))


def describe(fits, tables, best):
    """Return the percentages of runs that are proven, surely not the best, and not monotone; and the steps."""
    rose = (jnp.diff(fits.history) > 1e-10 * fits.total[:, None]).any(1)
    events = certify(fits, tables).proven, fits.explained < best.explained - 1e-6, rose
    return "".join(f"{100 * float(event.mean()):>9.1f}" for event in events) + f"{np.median(fits.n_iter):>9.0f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", type=int, default=500, help="of each kind")
    parser.add_argument("--methods", nargs="+", default=METHODS, choices=METHODS)
    parser.add_argument("--starts", nargs="+", default=list(STARTS), choices=STARTS)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    keys = jax.random.split(jax.random.key(0), args.tables)
    tables = {name: jax.vmap(draw)(keys) for name, draw in TABLES.items()}
    best = {name: jax.vmap(lambda X: jd.dedicom(X, RANK))(batch) for name, batch in tables.items()}
    print(f"{'':<24}" + "".join(f"{name:>36}" for name in tables))
    print(f"{'method':<12}{'start':<12}" + f"{'proven':>9}{'worse':>9}{'rose':>9}{'steps':>9}" * len(tables))
    print(f"{'the default':<24}" + "".join(describe(best[name], tables[name], best[name]) for name in tables))
    for method in args.methods:
        for start in args.starts:

            def run(X, key, method=method, start=start):
                return jd.dedicom(X, RANK, method=method, init=start, n_starts=1, key=key, max_iter=1000)

            runs = {name: jax.vmap(run)(batch, keys) for name, batch in tables.items()}
            cells = "".join(describe(runs[name], tables[name], best[name]) for name in tables)
            print(f"{method:<12}{STARTS[start]:<12}{cells}", flush=True)


if __name__ == "__main__":
    main()
