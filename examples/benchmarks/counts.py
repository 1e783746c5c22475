"""Time one start of a Poisson fit of US migration beside SciPy's L-BFGS and R's gnm.

All fit row and column effects without the diagonal, and each is timed until its deviance is within 1e-6 of the best.
gnm runs if Rscript is on the path and has the package.
"""

import argparse
import os
import shutil
import subprocess
from functools import partial
from pathlib import Path

import jax
import numpy as np
import peers
from run import in_turns, timed

import jaxdedicom as jd

GNM = """
suppressMessages(library(gnm))
X <- as.matrix(read.table(file("stdin")))
cells <- data.frame(x = c(X), from = factor(c(row(X))), to = factor(c(col(X))))[c(row(X) != col(X)), ]
for (seed in 1:5) {
  set.seed(seed)
  time <- system.time(fit <- try(gnm(x ~ from + to + %s, family = poisson, data = cells, verbose = FALSE)))
  if (inherits(fit, "gnm")) cat(time[["elapsed"]], format(deviance(fit), digits = 12), "\\n")
}
"""
CASES = [(jd.dedicom, 1, "MultHomog(from, to)"), (jd.dual_domain, 2, "instances(Mult(from, to), 2)")]


def gnm(X, term, goal):
    """Return the median time of those of five random starts that reach the goal; NaN without R or any such start."""
    if not shutil.which("Rscript"):
        return np.nan
    cells = "\n".join(" ".join(map(str, row)) for row in X)
    printed = subprocess.run(
        ["Rscript", "-e", GNM % term], input=cells, capture_output=True, text=True, check=False
    ).stdout
    runs = [[float(word) for word in line.split()] for line in printed.splitlines()]
    return np.median([seconds for seconds, reached in runs if reached <= goal] or [np.nan])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="folder with us_state_migration_2016.csv")
    table = jd.read_table(parser.parse_args().data / "us_state_migration_2016.csv")
    os.environ["JAXDEDICOM_CACHE"] = "off"  # A cold time includes compiling.
    jax.config.update("jax_enable_x64", True)
    X = np.where(np.eye(len(table.labels)), 0, table.values)
    print("| fit | cold | warm | L-BFGS | the same, scaled | gnm |\n| --- | --- | --- | --- | --- | --- |")
    for fitter, rank, term in CASES:

        def ours(fitter=fitter, rank=rank):
            return fitter(X, rank, loss="poisson", diagonal=False, n_starts=1, tol=1e-4).loss

        cold = timed(ours, repeats=1)[1]
        goal = float(fitter(X, rank, loss="poisson", diagonal=False).loss) * (1 + 1e-6)
        lbfgs = partial(peers.scipy_poisson, X, rank, goal, two_sides=fitter is jd.dual_domain)
        results = in_turns({"ours": ours} | {scaled: partial(lbfgs, scaled=scaled) for scaled in (False, True)})
        assert all(reached <= goal for reached, _ in results.values()), (goal, results)
        warm, *others = *(seconds for _, seconds in results.values()), gnm(X, term, goal)
        theirs = " | ".join(f"{seconds:.3g} s, {seconds / warm:.1f}x" for seconds in others)
        print(f"| `{fitter.__name__}`, rank {rank} | {cold:.1f} s | {warm:.3g} s | {theirs} |", flush=True)


if __name__ == "__main__":
    main()
