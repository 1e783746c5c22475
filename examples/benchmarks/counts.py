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
import scipy.optimize
from run import in_turns, timed
from scipy.special import xlogy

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


def lbfgs(X, rank, two_sides, scaled, goal):
    """Return the deviance at which L-BFGS stops: from the log residuals' leading vectors."""
    n, off = len(X), 1 - np.eye(len(X))
    rows, columns = X.sum(1), X.sum(0)
    effects = np.log(rows), np.log(columns / X.sum())
    residuals = off * (np.log(X + 0.5) - effects[0][:, None] - effects[1])
    residuals -= residuals.mean(0) + residuals.mean(1, keepdims=True) - residuals.mean()
    U, sizes, Vt = np.linalg.svd(residuals if two_sides else (residuals + residuals.T) / 2)
    start = [*effects, *((side[:, :rank] * sizes[:rank] ** 0.5).T for side in (U, Vt.T)[: 1 + two_sides])]
    # Measuring each parameter by the root of its object's margin takes a careful user most of the way to scoring.
    units = np.vstack([rows, columns, *[rows] * rank, *[columns] * (rank * two_sides)]) ** (-0.5 * scaled)
    constant = (xlogy(X, X) - X).sum()

    def deviance(z):
        theta = z.reshape(-1, n) * units
        A, B = theta[2 : 2 + rank], theta[-rank:]
        eta = theta[0][:, None] + theta[1] + A.T @ B
        means = off * np.exp(eta)
        E = means - X
        sides = [B @ E.T, A @ E] if two_sides else [A @ (E + E.T)]
        gradient = np.vstack([E.sum(1), E.sum(0), *sides])
        return 2 * (constant + means.sum() - np.vdot(X, eta)), 2 * (gradient * units).ravel()

    def stop_at_goal(intermediate_result):
        if intermediate_result.fun <= goal:
            raise StopIteration

    options = {"maxiter": 20_000, "maxfun": 40_000, "ftol": 0, "gtol": 0}
    z = (np.vstack(start) / units).ravel()
    return scipy.optimize.minimize(deviance, z, jac=True, method="L-BFGS-B", callback=stop_at_goal, options=options).fun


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
        peers = {scaled: partial(lbfgs, X, rank, fitter is jd.dual_domain, scaled, goal) for scaled in (False, True)}
        results = in_turns({"ours": ours} | peers)
        assert all(reached <= goal for reached, _ in results.values()), (goal, results)
        warm, *others = *(seconds for _, seconds in results.values()), gnm(X, term, goal)
        theirs = " | ".join(f"{seconds:.3g} s, {seconds / warm:.1f}x" for seconds in others)
        print(f"| `{fitter.__name__}`, rank {rank} | {cold:.1f} s | {warm:.3g} s | {theirs} |", flush=True)


if __name__ == "__main__":
    main()
