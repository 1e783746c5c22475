from dataclasses import replace

import jax
import numpy as np
import optax
import pytest

import jaxdedicom as jd

X = np.array([[1.0, 0, 0], [0, 2, 0], [1, 1, -2]])
START = np.array([[0.0, 1], [1, 0], [0, 0]])
GENTLE = np.array([[3.0, 2, 0], [0, 2, 1], [1, 0, 1]])


def test_a_right_fit_passes_and_a_local_optimum_is_told_from_an_error():
    best, local = (jd.cross_check(jd.dedicom, X, 2, init=A) for A in (np.eye(3)[:, 1:], START))
    assert best.passed
    assert not best.better_optimum
    assert "PASSED" in str(best)
    assert local.passed
    assert local.better_optimum
    assert "a better local optimum" in str(local)


def test_a_loose_tolerance_does_not_pass():
    check = jd.cross_check(jd.dedicom, X, 2, init=START, tol=0.5)
    assert check.fit.converged
    assert check.improvement > 1e-3
    assert not check.passed
    assert "FAIL  autodiff gradient" in str(check)


def test_a_doctored_fit_does_not_pass():
    fit = jd.dedicom(X, 2, init=START)
    for wrong in (
        replace(fit, model=fit.model.replace(R=fit.R.T * 1.01)),
        replace(fit, loss=fit.loss * 0.99),
        replace(fit, history=fit.history.at[2].add(1)),
        replace(fit, status=fit.status + jd.Status.MAX_ITER),
    ):
        assert not jd.cross_check(jd.dedicom, X, 2, fit=wrong).passed


@pytest.mark.slow
def test_plain_takane_fails_on_the_example():
    check = jd.cross_check(jd.dedicom, X, 2, init=START, method="takane")
    assert not check.passed
    assert check.rise > 0.01
    assert not jd.check_step("takane", X, 2, init=START).monotone


@pytest.mark.slow
def test_cross_check_under_vmap():
    tables = np.stack([X, X * np.nan, GENTLE])
    checks = jax.vmap(lambda X: jd.cross_check(jd.dedicom, X, 2, init=START))(tables)
    assert checks.passed.tolist() == [True, False, True]
    assert str(checks) == "cross-check: 2 of 3 passed"


def takane(X, A):
    R = A.T @ X @ A
    return X @ A @ R.T + X.T @ A @ R


def no_transpose(X, A):
    R = A.T @ X @ A
    return X @ A @ R + X.T @ A @ R


@pytest.mark.slow
@pytest.mark.parametrize(
    ("step", "monotone", "stationary"),
    [
        (lambda X, A: takane(X, A) + 40 * A, True, True),
        (no_transpose, False, False),
        (lambda X, A: A, True, False),
        (lambda X, A: A * np.nan, False, True),
    ],
    ids=["damped", "missing transpose", "idle", "nan"],
)
def test_check_step_judges_a_users_function(step, monotone, stationary):
    check = jd.check_step(step, GENTLE, 2)
    assert (bool(check.monotone), bool(check.stationary)) == (monotone, stationary), check
    assert ("PASSED" if monotone and stationary else "FAILED") in str(check)


def test_any_optax_optimiser_runs_in_the_same_loop():
    fit = jd.dedicom(X, 2, method=jd.methods.Gradient(optax.adam(0.01)), init="squares", tol=1e-6)
    assert fit.converged
    assert fit.loss == pytest.approx(1.53002, abs=1e-5)
