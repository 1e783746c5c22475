import numpy as np
import pandas as pd
import pytest

import jaxdedicom as jd

rng = np.random.default_rng(0)
A, BIAS = rng.uniform(size=(9, 2)) ** 2, np.exp(rng.normal(scale=0.3, size=9))
BIAS /= np.exp(np.log(BIAS).mean())
PLAIN = A @ np.array([[2.0, 1.2], [0.2, 1.5]]) @ A.T
X = BIAS[:, None] * PLAIN


@pytest.mark.full
@pytest.mark.parametrize(("side", "power"), [("model", 1), ("data", -1)])
def test_a_planted_bias_is_recovered_without_the_diagonal(side, power):
    fit = jd.biased_dedicom(X, 2, side=side, diagonal=False, tol=1e-11)
    np.testing.assert_allclose(fit.model.row_bias, BIAS**power, atol=1e-6)
    np.testing.assert_allclose(fit.reconstruct(), X, atol=1e-6)


@pytest.mark.full
def test_the_model_side_forms_convert_into_each_other():
    fit = jd.biased_dedicom(X, 2, diagonal=False, tol=1e-11)
    for form, rows, columns in [("column", 0, -1), ("both", 0.5, -0.5), ("row", 1, 0)]:
        fit = jd.convert_bias(fit, form)
        np.testing.assert_allclose(fit.model.row_bias, BIAS**rows, atol=1e-6)
        np.testing.assert_allclose(fit.model.column_bias, BIAS**columns, atol=1e-6)
        np.testing.assert_allclose(fit.reconstruct(), X, atol=1e-6)


@pytest.mark.slow
def test_any_diagonal_moves_between_the_biases_and_the_loadings():
    names, d = list("abcdefghi"), np.geomspace(0.5, 2, 9)
    fit = jd.biased_dedicom(jd.Table(X, names), 2, diagonal=False, tol=1e-11)
    moved = jd.convert_bias(fit, pd.Series(3 * d, names)[::-1])
    np.testing.assert_allclose([moved.model.row_bias, moved.model.column_bias], [BIAS * d, d], atol=1e-6)
    np.testing.assert_allclose(moved.reconstruct(), X, atol=1e-6)
    for bad, message in [(d[1:], "9 numbers"), (d - 2, "without a zero")]:
        with pytest.raises(ValueError, match=message):
            jd.convert_bias(fit, bad)


@pytest.mark.full
def test_an_object_that_only_sends_has_no_finite_row_bias():
    with pytest.warns(jd.ConvergenceWarning, match="other form"):
        fit = jd.biased_dedicom(PLAIN * (np.arange(9) > 0), 2, diagonal=False)
    assert fit.status == jd.Status.DEGENERATE
    assert fit.explained == pytest.approx(1)


@pytest.mark.slow
def test_a_data_side_bias_that_drifts_is_reported_and_a_ridge_holds_it():
    # Two dimensions fit any one row exactly, and in so small a table nothing stops that row from taking all the weight.
    noise = np.random.default_rng(1).normal(size=(4, 4))
    with pytest.warns(jd.ConvergenceWarning, match="degenerate"):
        assert jd.biased_dedicom(noise, 2, side="data").status == jd.Status.DEGENERATE
    fit = jd.biased_dedicom(noise, 2, side="data", ridge=0.01)
    assert fit.converged
    assert np.prod(fit.model.row_bias) == pytest.approx(1)


@pytest.mark.slow
def test_dual_domain_is_the_truncated_svd_and_fills_holes():
    noisy = X + np.random.default_rng(2).normal(size=X.shape)
    fit = jd.dual_domain(noisy, 2)
    assert fit.n_iter == 0
    np.testing.assert_allclose(fit.R, np.diag(np.linalg.svd(noisy, compute_uv=False)[:2]), atol=1e-9)
    np.testing.assert_allclose(jd.dual_domain(np.where(np.eye(9, k=2), np.nan, X), 2).reconstruct(), X, atol=1e-5)


@pytest.mark.full
def test_additive_and_multiplicative_biases_are_told_apart():
    draw = np.random.default_rng(0)
    loadings, bias = draw.normal(size=(14, 2)), np.exp(draw.normal(scale=0.3, size=14))
    term = bias[:, None] * (loadings @ np.array([[2.0, 1.2], [0.2, 1.5]]) @ loadings.T)
    table = term + draw.normal(size=(14, 1)) + draw.normal(size=14)
    fit = jd.biased_dedicom(table, 2, effects="both", tol=1e-11)
    np.testing.assert_allclose(fit.model.row_bias, bias / np.exp(np.log(bias).mean()), atol=1e-6)
    np.testing.assert_allclose(fit.reconstruct(), table, atol=1e-6)


@pytest.mark.full
def test_the_bias_of_a_stack_is_recovered_converted_and_saved(tmp_path):
    scaled = A * np.array([[[1.0, 0.4]], [[0.5, 1.2]], [[1.0, 1.0]]])
    stack = BIAS[:, None] * (scaled @ np.array([[2.0, 1.2], [0.2, 1.5]]) @ scaled.mT)
    fit = jd.dedicom3(stack, 2, bias="row", tol=1e-11)
    np.testing.assert_allclose(fit.model.row_bias, BIAS, atol=1e-6)
    jd.save(jd.convert_bias(fit, "column"), tmp_path / "fit.npz")
    other = jd.load(tmp_path / "fit.npz")
    np.testing.assert_allclose(other.model.column_bias, 1 / BIAS, atol=1e-6)
    np.testing.assert_allclose(other.reconstruct(), stack, atol=1e-6)
