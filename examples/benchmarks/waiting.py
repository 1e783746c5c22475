"""Time what a user of a small table waits for, in new processes, beside an earlier commit and a NumPy loop.

Each time is a whole process, imports included. Run it in a git checkout, with --data naming the real tables.
"""

import argparse
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
PRELUDE = """
import sys, warnings, jax, numpy as np, jaxdedicom as jd
jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore")
"""
ANALYSIS = f"""{PRELUDE}
import pandas as pd
X = pd.read_csv(sys.argv[1], index_col=0) ** 0.5
print(jd.dedicom(X, 3), jd.dedicom(X, 4), fit := jd.dedicom(X, 3, diagonal=False), jd.rotate(fit))
print(jd.cross_check(jd.dedicom, X, 3, fit=fit, diagonal=False), jd.gipscal(X, 4, diagonal=False))
print(jd.select_rank(jd.dedicom, X, range(1, 7), diagonal=False), jd.bootstrap(jd.dedicom, X, 3, diagonal=False))
"""
COUNTS = f"""{PRELUDE}
import pandas as pd
X = pd.read_csv(sys.argv[1], index_col=0)
counts, place = dict(loss="poisson", diagonal=False), np.arange(len(X))
both = dict(counts, covariates=dict(steps=np.log1p(abs(place[:, None] - place))))
print(jd.dedicom(X, 0, **counts), jd.dedicom(X, 0, **both), jd.dedicom(X, 1, **both), fit := jd.dedicom(X, 2, **both))
print(jd.dedicom(X, 2, **counts), jd.select_rank(jd.dedicom, X, range(4), n_folds=5, n_starts=4, **both))
print(jd.cross_check(jd.dedicom, X, 2, fit=fit, **both), jd.intervals(jd.dedicom, X, 2, **both))
print(jd.bootstrap(jd.dedicom, X, 2, n_replicates=200, **both))
"""
LOOP = f"""{PRELUDE}
from peers import planted
print(sum(float(jd.dedicom(X, 3).explained) for X in planted(2, 16, 3, 0.5, (200,))))
"""
FIRST_CALL = f"""{PRELUDE}
from peers import planted
print(jd.dedicom(planted(1, 36, 3, 0.5), 3))
"""
NUMPY = """
from peers import numpy_takane, planted
print(numpy_takane(planted(1, 36, 3, 0.5), 3, 1e-8))
"""


def seconds(package, cache, *arguments):
    environment = os.environ | {"PYTHONPATH": f"{package}{os.pathsep}{HERE}", "JAXDEDICOM_CACHE": cache}
    began = time.perf_counter()
    ran = subprocess.run([sys.executable, *arguments], env=environment, cwd=cache, capture_output=True, text=True)
    if ran.returncode not in (0, 3):  # The command line's 3 is a result that did not converge.
        sys.exit(ran.stderr)
    return time.perf_counter() - began


def in_turn(package, *calls):
    """Time some processes one after the other, the first with an empty cache."""
    with tempfile.TemporaryDirectory() as cache:
        return [seconds(package, cache, *arguments) for arguments in calls]


def cases(data):
    """Give groups of processes that share a cache, each under its row's name."""
    if data is not None:
        yield {
            "a Poisson analysis of Erasmus 2012, empty cache": ("-c", COUNTS, data / "erasmus_2012.csv"),
            "then of Erasmus since 2014": ("-c", COUNTS, data / "erasmus_since2014.csv"),
        }
        yield {
            "an analysis of the Morse table, empty cache": ("-c", ANALYSIS, data / "morse_rothkopf.csv"),
            "then of the Erasmus table": ("-c", ANALYSIS, data / "erasmus_since2014.csv"),
        }
        yield {
            "`jaxdedicom rank`, US migration, empty cache": (
                "-m",
                "jaxdedicom",
                "rank",
                data / "us_state_migration_2016.csv",
            )
        }
    yield {"200 plain fits of 16 x 16, empty cache": ("-c", LOOP)}
    yield {"one fit of 36 x 36, empty cache": ("-c", FIRST_CALL), "the same again": ("-c", FIRST_CALL)}


@contextmanager
def package_at(commit):
    """Give a folder that holds the package as it was at a commit."""
    archive = subprocess.run(["git", "archive", commit, "jaxdedicom"], cwd=ROOT, capture_output=True, check=True)
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        yield folder


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=lambda text: Path(text).resolve(), help="folder with the real tables")
    parser.add_argument("--against", default="1db56b1", help="the commit to compare with")
    args = parser.parse_args()
    with package_at(args.against) as earlier:
        for package in (ROOT, earlier):
            in_turn(package, ("-m", "compileall", "-q", Path(package, "jaxdedicom")))
        print(f"| work | now | {args.against} | speed-up |\n| --- | --- | --- | --- |")
        for group in cases(args.data):
            for name, now, then in zip(
                group, *(in_turn(package, *group.values()) for package in (ROOT, earlier)), strict=True
            ):
                print(f"| {name} | {now:.1f} s | {then:.1f} s | {then / now:.1f}x |", flush=True)
    print(f"One start of Takane's algorithm in NumPy on the 36 x 36 table: {in_turn(ROOT, ('-c', NUMPY))[0]:.1f} s")


if __name__ == "__main__":
    main()
