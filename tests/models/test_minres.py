import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jaxdedicom as jd

LOADINGS = np.array([[0.9, 0], [0.8, 0], [0.6, 0], [0, 0.7], [0, 0.6], [0, 0.5]])
PHI = np.array([[1, 0.4], [0.4, 1]])


def correlations(loadings, variances=1.0):
    X = loadings @ PHI @ loadings.T
    np.fill_diagonal(X, variances)
    return jd.Table(X, labels=list("abcdef"))


@pytest.mark.parametrize("variances", [1.0, 50.0, 0.0])
def test_planted_factors_are_recovered_on_principal_axes_whatever_the_diagonal(variances):
    fit, common = jd.minres(correlations(LOADINGS, variances), 2), LOADINGS @ PHI @ LOADINGS.T
    A = np.asarray(fit.A)
    assert_allclose(A @ A.T, common, atol=1e-6)
    assert_allclose(A.T @ A, np.diag(np.linalg.eigvalsh(common)[:-3:-1]), atol=1e-6)
    assert_array_equal(fit.R, np.eye(2))
    assert_allclose(fit.details["communality"], np.diag(common), atol=1e-6)
    assert not np.any(fit.details["heywood"])


@pytest.mark.full
def test_a_pattern_started_from_a_rotated_fit_gives_the_factor_correlations():
    rotated = jd.rotate(jd.minres(correlations(LOADINGS), 2))
    fit = jd.minres(correlations(LOADINGS), 2, constraint=jd.Pattern.from_fit(rotated, 0.3), init=rotated)
    assert_array_equal(fit.A != 0, LOADINGS != 0)
    assert_allclose(fit.A, LOADINGS, atol=1e-6)
    assert_allclose(fit.R, PHI, atol=1e-6)


def test_a_heywood_case_is_reported_by_name():
    loadings = np.vstack([[1.1, 0], LOADINGS[1:]])
    with pytest.warns(UserWarning, match="communality of 'a' exceeds its variance"):
        fit = jd.minres(correlations(loadings), 2)
    assert_array_equal(np.flatnonzero(fit.details["heywood"]), [0])
    assert_allclose(fit.details["communality"][0], 1.21, atol=1e-5)


def test_an_asymmetric_table_is_refused():
    with pytest.raises(ValueError, match="must be symmetric"):
        jd.minres(np.triu(np.ones((6, 6))), 2)


def test_one_triangle_gives_the_fit_of_the_whole_table():
    rng = np.random.default_rng(0)
    X = np.corrcoef(rng.normal(size=(7, 2)) @ rng.normal(size=(2, 300)) + rng.normal(size=(7, 300)))
    whole, half = (jd.minres(table, 2, n_starts=1) for table in (X, np.where(np.tri(7), X, np.nan)))
    np.testing.assert_allclose(half.A, whole.A, atol=1e-6)
    assert float(half.loss) == pytest.approx(float(whole.loss) / 2)


def with_a_negative_factor():
    """Return correlations whose second strongest dimension has negative variance, and the best two real factors."""
    rng = np.random.default_rng(3)
    A = np.linalg.qr(np.c_[np.ones(12), rng.normal(size=(12, 2))]).Q
    X = A * [4, -1.2, 0.9] @ A.T
    off = 1 - np.eye(12)

    def loss(L):
        E = off * (L.reshape(12, 2) @ L.reshape(12, 2).T - X)
        return (E**2).sum(), 4 * (E @ L.reshape(12, 2)).ravel()

    best = scipy.optimize.minimize(loss, (A[:, [0, 2]] * [2, 1]).ravel(), jac=True, tol=1e-12)
    return X * off + np.eye(12), best.fun


@pytest.mark.parametrize(
    "method",
    [
        "auto",
        pytest.param("rowwise", marks=pytest.mark.slow),
        *(pytest.param(method, marks=pytest.mark.full) for method in ("gradient", "columnwise", "modified")),
    ],
)
def test_factors_have_positive_variance_by_default(method):
    X, best = with_a_negative_factor()
    fit = jd.minres(X, 2, method=method, init="auto", n_starts=2)
    assert fit.converged
    assert_array_equal(fit.R, np.eye(2))
    assert fit.loss == pytest.approx(best, rel=1e-7)
    assert method == "gradient" or np.nanmax(np.diff(fit.history)) < 1e-13


@pytest.mark.slow
def test_an_option_allows_negative_variance_and_the_check_tells_the_two_apart():
    X, best = with_a_negative_factor()
    with pytest.warns(UserWarning, match="not positive semidefinite"):
        fit = jd.minres(X, 2, proper=False)
    assert_array_equal(fit.R, np.diag([1, -1]))
    assert fit.loss < best
    assert jd.cross_check(jd.minres, X, 2).passed
    assert not jd.cross_check(jd.minres, X, 2, fit=fit).passed
