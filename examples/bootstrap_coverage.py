"""How often do the bootstrap's 95% intervals contain the truth?

Each design plants tables, bootstraps each one, aligns the planted model to the fit, and counts the parameters
that fall inside their intervals. The table of results is printed and written to coverage.csv.
"""

import argparse
import csv
import warnings
from collections import defaultdict
from pathlib import Path

import jax
import numpy as np

import jaxdedicom as jd

# The fitter, objects, rank, the generator's settings, and what is resampled.
DESIGNS = [
    ("dedicom", 20, 2, {"noise": 0.3}, "residuals"),
    ("dedicom", 20, 2, {"noise": 1.0}, "residuals"),
    ("dedicom", 20, 2, {"counts": 50.0, "simple": 0.7}, "residuals"),
    ("dedicom", 20, 2, {"counts": 50.0, "simple": 0.7}, "counts"),
    ("dedicom", 20, 2, {"counts": 50.0, "simple": 0.7, "noise": 0.7}, "residuals"),
    ("dedicom", 30, 2, {"pareto": 1.5}, "residuals"),
    ("dedicom", 30, 2, {"pareto": 1.5}, "counts"),
    ("gipscal", 12, 2, {"noise": 0.3}, "residuals"),
    *((name, 20, 2, {"noise": 0.3}, "residuals") for name in ("skew_dedicom", "escoufier_grorud", "biased_dedicom")),
    *((name, 20, 2, {"noise": 0.3}, "residuals") for name in ("dual_domain", "minres", "dedicom3", "rescal")),
]


def planted(name, seed, n, rank, settings):
    """Return a table and its true model. With "pareto", they are counts between objects of heavy-tailed sizes."""
    if "pareto" not in settings:
        X, _, truth = getattr(jd.simulate, name)(seed, n, rank, **settings)
        return X, truth
    rng, model = np.random.default_rng(seed), jd.simulate.dedicom(seed, n, rank, counts=20.0, simple=0.7).model
    truth = model.replace(A=model.A * (1 + rng.pareto(settings["pareto"], (n, 1))))
    return rng.poisson(truth.reconstruct()), truth


def varying(report):
    """Name the parameters that are estimated. The R of a model with bimensions only repeats δ."""
    names = [name for name, error in report.standard_error.items() if not (error < 1e-9).all()]
    return [name for name in names if name != "R" or "delta" not in report.estimate]


def coverage(name, n, rank, settings, resample, tables, replicates):
    """Return each parameter's share of covering intervals in each table, and the share of replicates left out."""
    shares, left_out = defaultdict(list), 0
    for seed in range(tables):
        X, truth = planted(name, seed, n, rank, settings)
        report = jd.bootstrap(getattr(jd, name), X, rank, n_replicates=replicates, resample=resample, key=seed)
        truth = jd.align(truth, report.fit)
        left_out += report.n_unconverged
        for parameter in varying(report) if report.fit.converged else ():
            value = np.asarray(getattr(truth, parameter))
            shares[parameter].append(np.mean((report.lower[parameter] <= value) & (value <= report.upper[parameter])))
    return shares, left_out / (tables * replicates)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", type=int, default=100, help="planted tables per design")
    parser.add_argument("--replicates", type=int, default=300)
    parser.add_argument("--designs", type=int, default=len(DESIGNS), help="run only the first few designs")
    parser.add_argument("--out", type=Path, default=Path("."), help="folder for coverage.csv")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")  # Unconverged replicates are counted in the last column.

    rows = [("design", "resample", "parameter", "coverage", "standard error", "left out")]
    layout = "{:<54}{:<11}{:<11}{:>9}{:>16}{:>10}"
    print(layout.format(*rows[0]))
    for name, n, rank, settings, resample in DESIGNS[: args.designs]:
        shares, left_out = coverage(name, n, rank, settings, resample, args.tables, args.replicates)
        design = " ".join([name, f"n={n}", f"rank={rank}", *(f"{k}={x:g}" for k, x in settings.items())])
        for parameter, found in shares.items():
            figures = np.mean(found), np.std(found) / np.sqrt(len(found)), left_out
            rows.append((design, resample, parameter, *(f"{x:.1%}" for x in figures)))
            print(layout.format(*rows[-1]), flush=True)
    args.out.mkdir(parents=True, exist_ok=True)
    with open(args.out / "coverage.csv", "w", newline="") as file:
        csv.writer(file).writerows(rows)


if __name__ == "__main__":
    main()
