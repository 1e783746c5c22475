"""How often do the 95% intervals of `jd.intervals` contain the truth, and the tests of symmetry reject it at 5%?

Each design draws tables from one planted model with a covariate, and aligns that model to each fit.
"""

import argparse
import warnings

import jax
import numpy as np
from scipy.special import expit

import jaxdedicom as jd

BETA = 0.3
# The loss, the number of objects, and what draws a table from the linear predictor.
DESIGNS = {
    "Poisson counts": ("poisson", 20, lambda rng, eta: rng.poisson(20 * np.exp(eta))),
    "counts in groups of five": ("poisson", 20, lambda rng, eta: 5 * rng.poisson(4 * np.exp(eta))),
    "negative binomial counts, fitted as Poisson": (
        "poisson",
        20,
        lambda rng, eta: rng.poisson(rng.gamma(10, 2 * np.exp(eta))),
    ),
    "normal errors": ("squares", 20, lambda rng, eta: rng.normal(eta, 0.3)),
    "ties": ("bernoulli", 80, lambda rng, eta: rng.binomial(1, expit(eta - 0.5))),
}


def coverage(loss, n, draw, tables):
    """Return the share of covering intervals for each parameter, among the fits that converged."""
    rng, truth = np.random.default_rng(0), jd.simulate.dedicom(0, n, 2, loss="poisson").model
    Z = rng.normal(size=(n, n))
    eta = truth.reconstruct() + BETA * Z + rng.normal(0, 0.3, (n, 1)) + rng.normal(0, 0.3, (1, n))
    options, hits = {"loss": loss, "effects": "both", "covariates": {"z": Z}, "n_starts": 4}, []
    for _ in range(tables):
        report = jd.intervals(jd.dedicom, draw(rng, np.asarray(eta)), 2, **options)
        near = jd.align(truth, report.fit)
        true = {"coefficients": BETA, "A": near.A, "R": near.R, "net_flows": near.R - near.R.T}
        inside = {name: (report.lower[name] <= x) & (x <= report.upper[name]) for name, x in true.items()}
        inside["net_flows"] = inside["net_flows"][0, 1]
        hits += [[np.mean(x) for x in inside.values()]] * bool(report.fit.converged)
    return dict(zip(true, np.mean(hits, 0), strict=True)) | {"converged": len(hits) / tables}


def level(mean, tables):
    """Return how often each test rejects tables of 10 objects for which it holds."""
    rng = np.random.default_rng(0)
    S, sizes = rng.uniform(0.25, 0.75, (10, 10)) * mean, rng.uniform(0.5, 1.5, (10, 1))
    symmetry = [jd.symmetry_test(rng.poisson(S + S.T)).symmetry for _ in range(tables)]
    quasi = [jd.symmetry_test(rng.poisson(sizes * (S + S.T))).quasi_symmetry for _ in range(tables)]
    return [np.mean([test.p_value < 0.05 for test in tests]) for tests in (symmetry, quasi)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", type=int, default=200, help="per design; the tests get five times as many")
    parser.add_argument("--designs", type=int, default=len(DESIGNS), help="run only the first few designs")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")  # The fits that did not converge are counted.
    for name, design in list(DESIGNS.items())[: args.designs]:
        print(f"{name}:", ", ".join(f"{k} {x:.1%}" for k, x in coverage(*design, args.tables).items()), flush=True)
    for mean in (50, 10, 3):
        print(
            "mean count {}: symmetry rejected in {:.1%}, quasi-symmetry in {:.1%}".format(
                mean, *level(mean, 5 * args.tables)
            )
        )


if __name__ == "__main__":
    main()
