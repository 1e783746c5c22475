"""Time UNIDIFF and quasi-symmetry beside R's gnm, to the same deviance.

gnm gets its fastest form, in which the largest factor is eliminated, and its time leaves out starting R and reading the
table. Both sides get their best time; for UNIDIFF, gnm's is that of the luckiest of its random starts.
"""

import argparse
import io
import os
import shutil
import subprocess
import sys
import timeit
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import jaxdedicom as jd

SAME = 1e-6
"""The relative difference up to which two deviances are the same."""
GNM = """
suppressMessages(library(gnm))
cells <- read.table(file("stdin"), col.names = c("slice", "from", "to", "x"))
cells[1:3] <- lapply(cells[1:3], factor)
cells$pair <- with(cells, Symm(from, to))
cells$row <- with(cells, interaction(slice, from))
for (seed in 1:8) {
  set.seed(seed)
  time <- system.time(fit <- gnm(%s, family = poisson, data = cells, verbose = FALSE))
  if (inherits(fit, "gnm")) cat(time[["elapsed"]], format(deviance(fit), digits = 12), "\\n")
}
"""


def unidiff(X, **options):
    return jd.rescal(X, X.shape[-1] - 1, relations="proportional", loss="poisson", n_starts=1, **options)


def quasi_symmetry(X, **options):
    return jd.dedicom(X, 0, loss="poisson", diagonal=False, covariates={"pairs": jd.covariates.pairs(X)}, **options)


class Case(NamedTuple):
    table: str
    fit: Callable[..., jd.Fit]
    diagonal: bool
    in_gnm: str


CASES = {
    "unidiff": Case(
        "threeway_mobility_erikson", unidiff, True, "x ~ slice:to + Mult(Exp(slice), from:to), eliminate = row"
    ),
    # Beside the pairs, the effects of the columns add nothing to those of the rows.
    "quasi-symmetry": Case("us_state_migration_2016", quasi_symmetry, False, "x ~ from, eliminate = pair"),
}


def gnm(rscript, case, X):
    """Return the time and the deviance of each of gnm's runs."""
    stack = X.reshape(-1, *X.shape[-2:])
    k, i, j = np.indices(stack.shape).reshape(3, -1)
    cells = io.StringIO()
    np.savetxt(cells, np.c_[k, i, j, stack.ravel()][(i != j) | case.diagonal], "%d")
    ran = subprocess.run(
        [rscript, "-e", GNM % case.in_gnm], input=cells.getvalue(), capture_output=True, text=True, check=False
    )
    if not ran.stdout:
        sys.exit(f"gnm gave no fit:\n{ran.stderr}")
    return np.loadtxt(io.StringIO(ran.stdout), ndmin=2).T


def row(name, data, rscript):
    case = CASES[name]
    X = np.nan_to_num(jd.read_table(data / f"{case.table}.csv").values)
    ours = partial(case.fit, X, tol=1e-4)
    cold, *later = timeit.repeat(lambda: jax.block_until_ready(ours()), number=1, repeat=50)
    fit, warm, best = ours(), min(later), float(case.fit(X).loss)
    assert fit.converged
    assert fit.loss <= best * (1 + SAME), (fit.loss, best)
    compiled = jax.jit(lambda X: case.fit(X, tol=1e-4).loss)
    in_jit = min(timeit.repeat(lambda: compiled(X).block_until_ready(), number=1, repeat=50))
    theirs = "| | "
    if rscript:
        seconds, deviances = gnm(rscript, case, X)
        reached = seconds[np.abs(deviances - best) <= SAME * best]
        assert reached.size, (deviances, best)
        theirs = f"{reached.min():.3g} s | {reached.min() / warm:.1f}x | {reached.min() / in_jit:.1f}x"
    return f"| {name} | {best:.3f} | {cold:.1f} s | {1e3 * warm:.3g} ms | {1e3 * in_jit:.3g} ms | {theirs} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"some of {', '.join(CASES)}; by default all")
    parser.add_argument("--data", type=Path, required=True, help="folder with the real tables")
    parser.add_argument("--rscript", default=shutil.which("Rscript"), help="of an R that has gnm")
    arguments = parser.parse_args()
    os.environ["JAXDEDICOM_CACHE"] = "off"  # A cold time includes compiling.
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")  # Some pairs of states have no move in either direction.
    print("| fit | deviance | cold | warm | inside jit | gnm | speed-up, warm | inside jit |\n" + "| --- " * 8 + "|")
    for name in arguments.cases or CASES:
        print(row(name, arguments.data, arguments.rscript), flush=True)


if __name__ == "__main__":
    main()
