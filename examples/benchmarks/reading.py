"""Time `read_table` on large files beside `pandas.read_csv` plus `factorize`, and measure its peak memory.

Each reading has a process of its own, and the two readers take turns. Imports are not timed, but count as memory.
pandas stops at codes and values; `read_table` also works out the layout, checks the labels and builds the table.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd


def write_edges(path, count, whole=True):
    """Write edges between a twentieth as many named objects."""
    rng = np.random.default_rng(0)
    names = np.array([f"user_{i}" for i in range(count // 20)], object)
    source, target = names[rng.integers(len(names), size=(2, count))]
    weight = rng.integers(1, 100, count) if whole else rng.random(count)
    pd.DataFrame({"source": source, "target": target, "weight": weight}).to_csv(path, index=False)


def write_square(path, n):
    names = [f"place_{i}" for i in range(n)]
    pd.DataFrame(np.random.default_rng(0).integers(0, 1000, (n, n)), names, names).to_csv(path)


CASES = {
    "1m": ("1 million edges", partial(write_edges, count=1_000_000)),
    "2m": ("2 million edges", partial(write_edges, count=2_000_000)),
    "2m-real": ("2 million edges, 17 digits", partial(write_edges, count=2_000_000, whole=False)),
    "10m": ("10 million edges", partial(write_edges, count=10_000_000)),
    "square": ("5,000 x 5,000 table", partial(write_square, n=5000)),
}


def by_pandas(path):
    if path.stem == "square":
        return pd.read_csv(path, index_col=0).to_numpy(float).sum()
    frame = pd.read_csv(path)
    pd.factorize(pd.concat([frame["source"], frame["target"]]))
    return frame["weight"].sum()


def measure(ours, path):
    """Return the seconds of one reading, the peak of the process in GiB, and the sum of the values."""
    if ours:
        from jaxdedicom import read_table
    start = time.perf_counter()
    total = read_table(path).values.sum() if ours else by_pandas(path)
    seconds = time.perf_counter() - start
    return (
        seconds,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2 ** (30 if sys.platform == "darwin" else 20),
        total,
    )


def apart(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"some of {', '.join(CASES)}; by default all")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    print("| file | MB | read_table, s | pandas, s | ratio | read_table, GiB | pandas, GiB |\n" + "| --- " * 7 + "|")
    for case in arguments.cases or CASES:
        title, write = CASES[case]
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, f"{case}.csv")
            apart(write, path)
            runs = [[apart(measure, ours, path) for ours in (True, False)] for _ in range(arguments.repeats)]
            size = path.stat().st_size / 1e6
        (seconds, peak, total), (their_seconds, their_peak, their_total) = np.median(runs, axis=0)
        np.testing.assert_allclose(total, their_total)
        times = f"{seconds:.2f} | {their_seconds:.2f} | {seconds / their_seconds:.2f}"
        print(f"| {title} | {size:.0f} | {times} | {peak:.2f} | {their_peak:.2f} |", flush=True)


if __name__ == "__main__":
    main()
