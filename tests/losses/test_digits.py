"""The likelihoods keep their digits at any size of count, against decimal arithmetic and SciPy."""

from decimal import Decimal, localcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import scipy.stats

import jaxdedicom as jd
from jaxdedicom.losses.counts import Bernoulli, Poisson

COUNTS = [0, 1, 3, 14, 15, 16, 1e3, 1e6, 1e9]
GAPS = [-60, -25, -3, -0.3, 0.3, 3, 25, 60]
precisions = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def exact_negative_binomial(x, eta, size):
    """Return the deviance, slope and information by their textbook formulas, with 120 digits."""
    with localcontext(prec=120):
        x, k, mean = Decimal(float(x)), Decimal(size), Decimal(float(eta)).exp()
        deviance = 2 * ((x * (x / mean).ln() if x else 0) - (x + k) * ((x + k) / (mean + k)).ln())
        return float(deviance), float(k * (mean - x) / (mean + k)), float(k * mean / (mean + k))


@precisions
@pytest.mark.parametrize("size", [0.25, 3.0, 1e7])
def test_the_negative_binomial_and_its_derivatives(size, dtype):
    x = np.repeat(COUNTS, len(GAPS)).astype(dtype)
    eta = (np.log(np.maximum(x, 1)) + np.tile(GAPS, len(COUNTS))).astype(dtype)
    expected = np.transpose([exact_negative_binomial(*cell, size) for cell in zip(x, eta, strict=True)])

    @jax.jit
    def found(loss):
        by_autodiff = jax.grad(lambda eta: loss.deviance(x, eta).sum() / 2)(eta)
        return loss.deviance(x, eta), loss.slope(x, eta), loss.information(eta), by_autodiff

    loss = jax.tree.map(dtype, jd.losses.NegativeBinomial(size))
    # A logarithm near 20 is rounded by 10 eps, and a gap of 0.3 magnifies that.
    np.testing.assert_allclose(found(loss), expected[[0, 1, 2, 1]], rtol=200 * np.finfo(dtype).eps, atol=1e-30)


def exact_bernoulli(x, eta):
    """Return the deviance, slope and information by their textbook formulas, with 120 digits."""
    with localcontext(prec=120):
        x, mean = Decimal(float(x)), 1 / (1 + Decimal(-float(eta)).exp())
        deviance = 2 * sum(seen * (seen / fitted).ln() for seen, fitted in ((x, mean), (1 - x, 1 - mean)) if seen)
        return float(deviance), float(mean - x), float(mean * (1 - mean))


@precisions
def test_a_share_and_its_derivatives(dtype):
    x = np.repeat([0, 1e-6, 0.01, 0.3, 0.5, 0.8, 0.999, 1], len(GAPS)).astype(dtype)
    eta = (np.nan_to_num(scipy.special.logit(x), posinf=0, neginf=0) + np.tile(GAPS, 8)).astype(dtype)
    expected = np.transpose([exact_bernoulli(*cell) for cell in zip(x, eta, strict=True)])

    @jax.jit
    def found(loss):
        by_autodiff = jax.grad(lambda eta: loss.deviance(x, eta).sum() / 2)(eta)
        return loss.deviance(x, eta), loss.slope(x, eta), loss.information(eta), by_autodiff

    np.testing.assert_allclose(found(Bernoulli()), expected[[0, 1, 2, 1]], rtol=200 * np.finfo(dtype).eps)


class Gamma(jd.losses.Loss):
    """A loss whose terms cancel in a close fit, as most do that are written from a textbook."""

    mean, link = staticmethod(jnp.exp), staticmethod(jnp.log)

    def deviance(self, x, eta):
        return 2 * (eta - jnp.log(x) + x * jnp.exp(-eta) - 1)


@pytest.mark.slow
@pytest.mark.parametrize("loss", [Bernoulli(), Gamma()], ids=["shares", "own"])
def test_an_exact_fit_converges_in_float32(loss):
    for seed in range(10):
        X = loss.mean(np.add.outer(*np.random.default_rng(seed).normal(size=(2, 5)))).astype(np.float32)
        fit = jd.dedicom(X, 0, loss=loss)
        assert fit.converged
        np.testing.assert_allclose(fit.reconstruct(), X, rtol=1e-4)


@precisions
def test_saturated_log_likelihoods(dtype):
    x, ones = np.array(COUNTS), np.ones(len(COUNTS))
    cases = [
        (Poisson(), x, ones, scipy.stats.poisson.pmf(x, x)),
        (jd.losses.NegativeBinomial(3), x, ones, scipy.stats.nbinom.pmf(x, 3, 3 / (3 + x))),
        (Bernoulli(), ones / 4, 4 * x, scipy.stats.binom.pmf(x, 4 * x, 0.25)),
    ]
    for loss, cells, weights, density in cases:
        found = jax.jit(loss.saturated)(cells.astype(dtype), weights.astype(dtype))
        # SciPy's own Poisson density of a billion has only five digits.
        np.testing.assert_allclose(found, np.log(density), atol=2e-5)
        if dtype is np.float64:
            np.testing.assert_allclose(found[:7], np.log(density[:7]), atol=1e-11)


@pytest.mark.slow
@precisions
def test_a_negative_binomial_fit_solves_its_equations_at_any_mean(dtype):
    rng = np.random.default_rng(0)
    z, noise = rng.normal(size=(2, 14, 14))
    for mean, size in [(1e2, 0.3), (1e5, 3.0), (1e9, 1.0)]:
        X = np.rint(mean * np.exp(noise - z))
        fit = jd.dedicom(X.astype(dtype), 0, loss=jd.losses.NegativeBinomial(size), covariates={"z": z})
        means = np.asarray(fit.reconstruct(), float)
        scores = (X - means) / (means + size)
        assert fit.converged
        np.testing.assert_allclose([*scores.sum(0), *scores.sum(1), (scores * z).sum()], 0, atol=0.02)
        likelihood = scipy.stats.nbinom.logpmf(X, size, size / (size + means)).sum()
        assert fit.aic == pytest.approx(2 * 28 - 2 * likelihood, abs=0.01)
