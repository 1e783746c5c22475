"""How often do the 95% intervals of `jd.intervals` contain the truth, and the tests of symmetry reject it at 5%?

Each design draws tables from one planted model with a covariate, and aligns that model to each fit.
"""

import argparse
import itertools
import warnings

import jax
import numpy as np
from scipy.special import expit

import jaxdedicom as jd

BETA = 0.3
SHOCK = 0.3
"""The standard deviation of the logarithm of a flow around its mean."""


def ties(rng, eta):
    """Draw ties that lie just inside the bounds, since `intervals` withholds those of R for exact ones."""
    return rng.binomial(1, expit(eta - 0.5)).clip(1e-12, 1 - 1e-12)


# The loss, the number of objects, what draws a table from the linear predictor, and any other effects than both.
DESIGNS = {
    "Poisson counts": ("poisson", 20, lambda rng, eta: rng.poisson(20 * np.exp(eta))),
    "counts in groups of five": ("poisson", 20, lambda rng, eta: 5 * rng.poisson(4 * np.exp(eta))),
    "negative binomial counts, fitted as Poisson": (
        "poisson",
        20,
        lambda rng, eta: rng.poisson(rng.gamma(10, 2 * np.exp(eta))),
    ),
    "normal errors": ("squares", 20, lambda rng, eta: rng.normal(eta, 0.3)),
    "ties": ("bernoulli", 80, ties),
    "ties, with random effects": ("bernoulli", 80, ties, "random"),
}


def log_normal(rng, eta, correlation):
    """Draw counts whose spread is in proportion to their mean, and whose opposite cells may vary together."""
    own, pair = rng.normal(size=(2, *eta.shape))
    shocks = np.sqrt(1 - correlation) * own + np.sqrt(correlation / 2) * (pair + pair.T)
    return rng.poisson(50 * np.exp(eta + SHOCK * shocks - SHOCK**2 / 2))


FLOWS = {
    "Poisson": lambda rng, eta: rng.poisson(50 * np.exp(eta)),
    "spread in proportion to the mean": lambda rng, eta: log_normal(rng, eta, 0),
    "the same, and opposite cells correlate": lambda rng, eta: log_normal(rng, eta, 0.8),
}


def hits(report, truth, beta):
    """Return the share of each parameter's intervals that contain the truth."""
    true = {"coefficients": beta}
    if truth is not None:
        near = jd.align(truth, report.fit)
        true |= {"A": near.A, "R": near.R, "net_flows": near.R - near.R.T}
    inside = {name: (report.lower[name] <= x) & (x <= report.upper[name]) for name, x in true.items()}
    return {name: x[0, 1] if name == "net_flows" else np.mean(x) for name, x in inside.items()}


def coverage(tables, truth, beta, **options):
    """Describe the coverage among the fits that converged, and how many of all were advised to use errors by pairs."""
    found, advised = [], 0
    for X in tables:
        with warnings.catch_warnings(record=True) as raised:
            warnings.simplefilter("always")
            report = jd.intervals(jd.dedicom, X, 0 if truth is None else 2, n_starts=4, **options)
        advised += any("errors='pairs'" in str(warning.message) for warning in raised)
        if report.fit.converged:
            found.append(hits(report, truth, beta))
    shares = {name: np.mean([each[name] for each in found]) for name in found[0]}
    shares |= {"converged": len(found) / len(tables), "warned": advised / len(tables)}
    return ", ".join(f"{name} {share:.1%}" for name, share in shares.items())


def of_similar_objects(count, loss, n, draw, effects="both"):
    rng, truth = np.random.default_rng(0), jd.simulate.dedicom(0, n, 2, loss="poisson").model
    Z = rng.normal(size=(n, n))
    eta = np.asarray(truth.reconstruct() + BETA * Z + rng.normal(0, 0.3, (n, 1)) + rng.normal(0, 0.3, (1, n)))
    tables = [draw(rng, eta) for _ in range(count)]
    dispersion = 1 if draw is ties else None
    return coverage(tables, truth, BETA, loss=loss, effects=effects, covariates={"z": Z}, dispersion=dispersion)


def of_flows(draw, rank, errors, count, n=30):
    """Flows between places of log-normal sizes, in inverse proportion to their distance."""
    rng, truth = np.random.default_rng(0), jd.simulate.dedicom(0, n, 2, loss="poisson").model if rank else None
    places, sizes = rng.uniform(size=(n, 2)), rng.normal(size=n)
    Z = np.log(np.linalg.norm(places[:, None] - places[None], axis=-1) + np.eye(n))
    eta = np.add.outer(sizes, sizes) - Z + (np.asarray(truth.reconstruct()) if rank else 0)
    tables = [draw(rng, eta) for _ in range(count)]
    return coverage(tables, truth, -1, loss="poisson", diagonal=False, covariates={"log_km": Z}, errors=errors)


def level(mean, tables):
    """Return how often each test rejects tables of 10 objects for which it holds."""
    rng = np.random.default_rng(0)
    S, sizes = rng.uniform(0.25, 0.75, (10, 10)) * mean, rng.uniform(0.5, 1.5, (10, 1))
    symmetry = [jd.symmetry_test(rng.poisson(S + S.T)).symmetry for _ in range(tables)]
    quasi = [jd.symmetry_test(rng.poisson(sizes * (S + S.T))).quasi_symmetry for _ in range(tables)]
    return [np.mean([test.p_value < 0.05 for test in tests]) for tests in (symmetry, quasi)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", type=int, default=300, help="per design; the tests get five times as many")
    parser.add_argument("--designs", type=int, default=len(DESIGNS), help="run only the first few designs of each kind")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for name, design in list(DESIGNS.items())[: args.designs]:
        print(f"{name}: {of_similar_objects(args.tables, *design)}", flush=True)
    flows = list(itertools.product(FLOWS, (0, 2), ("model", "pairs")))
    for name, rank, errors in flows if args.designs >= len(FLOWS) else flows[: args.designs]:
        print(f"flows, {name}, rank {rank}, {errors}: {of_flows(FLOWS[name], rank, errors, args.tables)}", flush=True)
    warnings.simplefilter("ignore")  # At low counts, some objects of a table never send.
    for mean in (50, 10, 3):
        print(
            "mean count {}: symmetry rejected in {:.1%}, quasi-symmetry in {:.1%}".format(
                mean, *level(mean, 5 * args.tables)
            )
        )


if __name__ == "__main__":
    main()
