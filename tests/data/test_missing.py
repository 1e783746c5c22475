import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import jaxdedicom as jd

N, NAMES = 10, list("abcdefghij")
rng = np.random.default_rng(0)
A = rng.normal(size=(N, 2))
TRUE = A @ np.array([[2.0, 1.2], [-0.4, 1.5]]) @ A.T
X = TRUE + rng.normal(scale=0.3, size=(N, N))
HOLES = rng.uniform(size=(N, N)) < 0.2


def test_nan_a_mask_and_zero_weights_are_one_thing():
    fit = jd.dedicom(np.where(HOLES, np.nan, X), 2)
    for other in (
        jd.dedicom(np.ma.array(np.where(HOLES, 1e300, X), mask=HOLES), 2),
        jd.dedicom(np.where(HOLES, np.inf, X), 2, weights=~HOLES),
        jd.dedicom(np.where(HOLES, None, X).tolist(), 2),
        jd.dedicom(pd.DataFrame(X).mask(HOLES).astype("Float64"), 2),
    ):
        np.testing.assert_array_equal(other.reconstruct(), fit.reconstruct())


def test_the_missing_cells_of_an_exact_table_are_predicted():
    np.testing.assert_allclose(jd.dedicom(np.where(HOLES, np.nan, TRUE), 2).reconstruct(), TRUE, atol=1e-5)


def test_leaving_out_the_diagonal_equals_weighting_it_zero():
    fit = jd.dedicom(np.where(np.eye(N), np.inf, X), 2, diagonal=False)
    np.testing.assert_allclose(fit.reconstruct(), jd.dedicom(X, 2, weights=1 - np.eye(N)).reconstruct(), atol=1e-6)


def test_weights_and_ridge_mean_what_the_manual_says():
    W = np.random.default_rng(1).uniform(0, 5, (N, N))

    def objective(theta):
        fitted = theta[4:].reshape(N, 2) @ theta[:4].reshape(2, 2) @ theta[4:].reshape(N, 2).T
        return (W * (X - fitted) ** 2).sum() + 0.2 * (fitted**2).sum()

    frame = pd.DataFrame(W, NAMES, NAMES).loc[NAMES[::-1], NAMES[::-1]]
    fit = jd.dedicom(jd.Table(X, NAMES), 2, weights=frame, ridge=0.2)
    expected = minimize(objective, np.r_[2, 1.2, -0.4, 1.5, A.ravel()]).fun
    assert float(fit.history[fit.n_iter]) == pytest.approx(expected, rel=1e-8)
    assert float(jd.objective(jd.make_problem(X, weights=W, ridge=0.2), fit.model)) == pytest.approx(expected, rel=1e-8)


def test_an_unobserved_object_is_named_and_gets_zero_loadings():
    table = pd.DataFrame(X, NAMES, NAMES)
    table.loc["c"] = table["c"] = np.nan
    with pytest.warns(UserWarning, match="No cell of 'c'"):
        fit = jd.dedicom(table, 2)
    assert fit.converged
    assert not fit.A[2].any()


def test_a_cell_that_runs_off_is_reported_early_and_a_ridge_cures_it():
    # A star: rank 1 fits it ever better as the centre's own cell grows.
    star = np.zeros((N, N))
    star[0, 1:] = star[1:, 0] = 1
    with pytest.warns(jd.ConvergenceWarning, match="ridge"):
        fit = jd.dedicom(star, 1, diagonal=False)
    assert fit.status == jd.Status.DEGENERATE
    assert fit.n_iter < 100
    assert jd.dedicom(star, 1, diagonal=False, ridge=1e-3).converged


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (pd.DataFrame(np.eye(2), ["a", "b"], ["a", "c"]), "'b' is only among the rows and 'c' only among the columns"),
        (pd.DataFrame(np.eye(2), ["a", "a"], ["a", "a"]), "repeats the label 'a'"),
        (pd.DataFrame([["x", 1], ["y", 2]]), "table of numbers"),
        ([[1, 2], [3]], "rows of equal length"),
        (jd.Table(np.eye(2), ["a"]), "1 labels"),
        ("table.csv", "read_table"),
    ],
)
def test_a_table_that_cannot_be_understood_is_refused(table, message):
    with pytest.raises(ValueError, match=message):
        jd.dedicom(table, 1)


@pytest.mark.parametrize(
    ("table", "options", "fitted"),
    [
        (X, {}, True),
        (X, {"diagonal": False}, False),
        (np.where(np.eye(N), np.nan, X), {}, False),
        (X, {"weights": 1 - np.eye(N)}, False),
        (X, {"weights": 1 - np.diag(np.arange(N) > 0)}, True),
        (X, {"weights": ~HOLES, "diagonal": False}, False),
    ],
)
def test_a_fit_remembers_whether_the_diagonal_counted(table, options, fitted):
    fit = jd.dedicom(table, 2, ridge=0.25, **options)
    assert (fit.diagonal, fit.ridge, fit.part) == (fitted, 0.25, "whole")
