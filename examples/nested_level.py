"""How often do the tests of `jd.compare(..., nested=True)` reject a true model at the 5% level?

Each design draws tables from the smaller of two models, and fits both.
"""

import argparse
import warnings
from functools import partial

import jax
import numpy as np
from scipy.special import expit
from scipy.stats import chi2

import jaxdedicom as jd

N = 12
_rng = np.random.default_rng(0)
COVARIATES = dict(zip("yz", _rng.normal(size=(2, N, N)), strict=True))
EFFECTS = _rng.normal(0, 0.4, (N, 1)) + _rng.normal(0, 0.4, (1, N))
A = _rng.normal(size=(N, 2))
TERM = 0.3 * A @ np.array([[1, 0.6], [-0.3, 1]]) @ A.T


def counts(rng, eta, mean=20, dispersion=1):
    """Draw counts whose variance is their mean times the dispersion."""
    means = mean * np.exp(eta)
    return rng.poisson(means if dispersion == 1 else rng.gamma(means / (dispersion - 1), dispersion - 1))


def shocked(rng, eta):
    """Draw counts whose spread is in proportion to their mean."""
    return counts(rng, eta + rng.normal(0, 0.3, eta.shape))


def covariates(draw, loss, rank=0):
    """Test two covariates that have no effect."""
    fit = partial(jd.dedicom, rank=rank, loss=loss, effects="both", n_starts=4 if rank else None)
    return partial(draw, eta=EFFECTS + (TERM if rank else 0)), fit, partial(fit, covariates=COVARIATES)


def relations(draw, loss, rank, smaller, larger):
    """Test a difference between three slices that have none."""
    fit = partial(jd.rescal, rank=rank, loss=loss, effects="both", n_starts=1 if rank == N - 1 else 4)
    stack = np.stack([EFFECTS + TERM] * 3)
    return partial(draw, eta=stack), partial(fit, relations=smaller), partial(fit, relations=larger)


def normal(rng, eta, scale=0.3):
    return rng.normal(eta, scale)


def ties(rng, eta):
    return rng.binomial(1, expit(eta))


DESIGNS = {
    "two covariates; Poisson counts": covariates(counts, "poisson"),
    "the same, at a mean count of 2": covariates(partial(counts, mean=2), "poisson"),
    "the same, at dispersion 1.2": covariates(partial(counts, dispersion=1.2), "poisson"),
    "the same, at dispersion 4": covariates(partial(counts, dispersion=4), "poisson"),
    "the same, with spread in proportion to the mean": covariates(shocked, "poisson"),
    "two covariates at rank 2; Poisson counts": covariates(counts, "poisson", 2),
    "two covariates at rank 2; normal errors": covariates(normal, "squares", 2),
    "two covariates; single ties": covariates(ties, "bernoulli"),
    "equal in proportional at full rank; Poisson counts": relations(counts, "poisson", N - 1, "equal", "proportional"),
    "the same, with ten times the counts": relations(
        partial(counts, mean=200), "poisson", N - 1, "equal", "proportional"
    ),
    "equal in proportional at rank 2; dispersion 4": relations(
        partial(counts, dispersion=4), "poisson", 2, "equal", "proportional"
    ),
    "proportional in free at rank 2; normal errors": relations(normal, "squares", 2, "proportional", "free"),
    "the same, with a third of the noise": relations(partial(normal, scale=0.1), "squares", 2, "proportional", "free"),
    "rank 0 in rank 1; Poisson counts": (
        partial(counts, eta=EFFECTS),
        partial(jd.dedicom, rank=0, loss="poisson"),
        partial(jd.dedicom, rank=1, loss="poisson", n_starts=8),
    ),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", type=int, default=500)
    parser.add_argument("--designs", type=int, default=len(DESIGNS), help="run only the first so many")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    print("| design | tested | by F | rejected | by a plain chi-square |\n| --- | --- | --- | --- | --- |")
    for name, (draw, smaller, larger) in list(DESIGNS.items())[: arguments.designs]:
        rng, rows = np.random.default_rng(1), []
        for _ in range(arguments.tables):
            X = draw(rng)
            row = jd.compare({"smaller": smaller(X), "larger": larger(X)}, nested=True).loc["larger"]
            plain = chi2.sf(row["deviance_change"], row["df_change"])
            rows.append([row["test"] != "", row["test"] == "F", row["p_value"] < 0.05, plain < 0.05])
        tested, by_f, rejected, plainly = np.mean(rows, 0)
        level = f"{100 * rejected / tested:.1f}" if tested else ""
        plain_level = "" if smaller.keywords["loss"] == "squares" else f"{100 * plainly:.1f}"
        print(f"| {name} | {100 * tested:.0f} | {100 * by_f:.0f} | {level} | {plain_level} |", flush=True)


if __name__ == "__main__":
    main()
