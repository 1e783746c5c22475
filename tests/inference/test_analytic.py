import numpy as np
import pytest
import scipy.stats

import jaxdedicom as jd

A = np.linalg.qr(np.random.default_rng(0).standard_normal((12, 2))).Q


def test_with_orthonormal_loadings_the_errors_of_r_and_the_net_flow_are_those_of_a_cell():
    X = A @ np.array([[30.0, 8], [-4, 20]]) @ A.T
    report = jd.intervals(jd.dedicom, X, 2, dispersion=0.25)
    np.testing.assert_allclose(report.standard_error["R"], 0.5, rtol=1e-5)
    np.testing.assert_allclose(report.standard_error["net_flows"], 0.5 * 2**0.5 * (1 - np.eye(2)), atol=1e-5)
    np.testing.assert_allclose(report.upper["R"] - report.estimate["R"], 0.5 * 1.959964, rtol=1e-5)
    assert "net_flows" in str(report)


@pytest.mark.slow
def test_a_plain_fit_has_the_criteria_of_a_normal_model():
    rng = np.random.default_rng(0)
    X, W = rng.normal(size=(12, 12)) + 2, rng.uniform(1, 3, (12, 12))
    fit, off = jd.dedicom(X, 1, weights=W, diagonal=False), ~np.eye(12, dtype=bool)
    spread = np.sqrt(fit.loss / 132 / W)
    likelihood = scipy.stats.norm.logpdf(X, fit.reconstruct(), spread)[off].sum()
    assert (fit.df, fit.aic) == pytest.approx((132 - 12, 2 * 13 - 2 * likelihood))
    assert jd.dedicom(X, 3).df == 144 - 36
    assert jd.dual_domain(X, 3).df == (12 - 3) ** 2
    assert jd.skew_dedicom(X, 2).df == 10 * 9 / 2


@pytest.mark.full
@pytest.mark.filterwarnings("ignore:.*Use errors='pairs'")  # A false alarm, as on one in six tables this small.
def test_analytic_and_bootstrap_intervals_agree_and_cover_overdispersed_counts():
    Z, hits = np.random.default_rng(0).normal(size=(12, 12)), []
    truth = jd.DedicomModel(A - A.mean(0), np.array([[6.0, 2], [-1, 4]]))
    options = {"loss": "poisson", "covariates": {"z": Z, "a": Z.T}, "n_starts": 4}
    for seed in range(100):
        X = 4 * np.random.default_rng(seed).poisson(np.exp(4 + 0.3 * Z + truth.reconstruct()) / 4)
        report = jd.intervals(jd.dedicom, X, 2, **options)
        near = jd.align(truth, report.fit)
        values = {"coefficients": np.array([0.3, 0]), "A": near.A, "R": near.R}
        hits.append([np.mean((report.lower[k] <= x) & (x <= report.upper[k])) for k, x in values.items()])
    np.testing.assert_allclose(np.mean(hits, 0), 0.95, atol=0.035)
    resampled = jd.bootstrap(jd.dedicom, X, 2, n_replicates=300, **options)
    assert "from tables drawn from the fitted model" in repr(resampled)
    for name in values:
        np.testing.assert_allclose(resampled.standard_error[name], report.standard_error[name], rtol=0.25)


@pytest.mark.full
def test_symmetry_has_its_closed_form_and_both_tests_keep_their_level():
    rng = np.random.default_rng(0)
    S, sizes = (lambda T: T + T.T)(rng.uniform(10, 40, (8, 8))), rng.uniform(0.5, 2, (8, 1))
    X = rng.poisson(S)
    pairs = np.stack([X[np.triu_indices(8, 1)], X.T[np.triu_indices(8, 1)]])
    deviance = scipy.stats.power_divergence(pairs, lambda_="log-likelihood").statistic.sum()
    assert jd.symmetry_test(X).symmetry[:3] == pytest.approx((deviance, 28, scipy.stats.chi2.sf(deviance, 28)))
    symmetric, quasi = ([jd.symmetry_test(rng.poisson(means)) for _ in range(300)] for means in (S, sizes * S))
    for p_values in ([test.symmetry.p_value for test in symmetric], [test.quasi_symmetry.p_value for test in quasi]):
        assert scipy.stats.kstest(p_values, "uniform").pvalue > 0.01
    assert max(test.symmetry.p_value for test in quasi) < 0.01
    assert "too eager" in str(jd.symmetry_test(20 * X))
    X = np.where(np.eye(8, k=1), np.nan, X)
    assert jd.symmetry_test(X).quasi_symmetry.df == 28 - 7 - 7
    with pytest.raises(ValueError, match="which is no count"):
        jd.symmetry_test(-X)


@pytest.mark.full
def test_single_ties_get_no_intervals_for_their_relations():
    a = np.resize([1, -1], 30)
    ties = np.random.default_rng(0).logistic(size=(30, 30)) < 1.5 * np.outer(a, a)
    with pytest.warns(UserWarning, match="those of R, net_flows are NaN. Single ties"):
        report = jd.intervals(jd.dedicom, ties, 1, loss="bernoulli", effects="random", ridge=0.01)
    assert np.isnan([report.lower["R"], report.upper["R"], report.standard_error["net_flows"]]).all()
    assert np.isfinite(report.lower["A"]).all()
    assert report.estimate["R"] > 0


@pytest.mark.slow
def test_loadings_that_are_mostly_noise_get_a_warning(recwarn):
    noise = np.random.default_rng(0).normal(size=(48, 48))
    jd.intervals(jd.dedicom, noise + 2, 1)
    assert not recwarn
    with pytest.warns(UserWarning, match="inflates R"):
        jd.intervals(jd.dedicom, noise + 0.15, 1)
