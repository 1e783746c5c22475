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


@pytest.mark.full
def test_plain_takane_fails_on_the_example():
    check = jd.cross_check(jd.dedicom, X, 2, init=START, method="takane")
    assert not check.passed
    assert check.rise > 0.01
    assert not jd.check_step("takane", X, 2, init=START).monotone


@pytest.mark.full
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
        pytest.param(lambda X, A: A, True, False, marks=pytest.mark.full),
        pytest.param(lambda X, A: A * np.nan, False, False, marks=pytest.mark.full),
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


def symmetric(eigenvalues):
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=(len(eigenvalues),) * 2)).Q
    return Q * eigenvalues @ Q.T, Q


@pytest.mark.parametrize(("columns", "curvature"), [([0, 1], 1 - 2 / 4), ([0, 2], 1 - 4 / 2), ([0, 3], 1 - 4 / 1.9)])
def test_the_least_curvature_at_eigenvectors_is_one_less_a_ratio_of_eigenvalues(columns, curvature):
    S, Q = symmetric([9, 4, 2, 1.9, 0.5, -1])
    check = jd.cross_check(jd.dedicom, S, 2, init=Q[:, columns])
    assert check.fit.converged
    assert check.curvature == pytest.approx(curvature, abs=2e-3)
    assert bool(check.passed) == (curvature > 0) == ("saddle" not in str(check))


def test_a_valley_of_equal_optima_passes():
    check = jd.cross_check(jd.dedicom, symmetric([9, 4, 4, 1, 0.5])[0], 2)
    assert check.passed, check
    assert check.curvature == pytest.approx(0, abs=1e-4)


def test_a_function_that_changes_the_table_is_inconclusive_and_one_that_passes_it_on_is_checked():
    check = jd.cross_check(lambda X, rank, **options: jd.dedicom(X + 1, rank, **options), GENTLE, 2)
    assert (check.passed, check.inconclusive) == (False, True)
    assert str(check).startswith("cross-check: inconclusive")
    S = symmetric([9, 4, 2, 1, 0.5, -1])[0] + 3
    assert jd.cross_check(lambda X, rank, **options: jd.dedicom(X, rank, diagonal=False, **options), S, 1).passed


def test_a_fault_in_the_fitters_own_preparation_is_found(monkeypatch):
    monkeypatch.setattr("jaxdedicom.data.storage.choice._converted", lambda x, dtype: np.asarray(x, dtype).T)
    assert not jd.cross_check(jd.dedicom, GENTLE, 2).passed


@pytest.mark.slow
def test_the_independent_fit_of_a_subspace_is_not_reduced(monkeypatch):
    table, constraint = np.random.default_rng(1).normal(size=(5, 5)), jd.Subspace(np.vander(np.arange(5.0), 3))
    monkeypatch.setattr(jd.Problem, "reduced", None)
    assert jd.dedicom(table, 1, constraint=constraint, method="gradient").converged


class Flatterer(jd.methods.Takane):
    """It never admits to a rise."""

    def step(self, problem, state):
        new = super().step(problem, state)
        return new._replace(objective=jax.numpy.minimum(new.objective, state.objective))


@pytest.mark.slow
def test_a_method_that_hides_its_rises_is_found_out():
    check = jd.cross_check(jd.dedicom, X, 2, init=START, method=Flatterer())
    assert np.nanmax(np.diff(check.fit.history)) <= 0
    assert check.rise == pytest.approx((6.724 - 6.297) / 11, abs=1e-3)
    assert check.misreported["history"]
    steps = jd.check_step(Flatterer(), X, 2, init=START)
    assert not steps.monotone
    assert "its own losses differ" in str(steps)


@pytest.mark.full
@pytest.mark.parametrize(
    ("direction", "right"),
    [
        (takane, True),
        (lambda X, A: X @ A @ (A.T @ X @ A).T, False),
        pytest.param(lambda X, A: takane(X, A) * np.array([[1, 0]]), False, marks=pytest.mark.full),
    ],
    ids=["whole", "one term", "one column"],
)
def test_a_short_step_is_judged_by_its_direction(direction, right):
    table = np.random.default_rng(0).normal(size=(6, 6)) + np.diag([5.0, 4, 0, 0, 0, 0])
    check = jd.check_step(lambda X, A: A + 1e-6 * direction(X, A), table, 2)
    assert not check.fits.converged.any()
    assert (check.passed, check.inconclusive) == (right, False), check


@pytest.mark.full
def test_a_step_that_was_never_seen_to_rest_is_inconclusive():
    check = jd.check_step("damped", GENTLE, 2, max_iter=1)
    assert (check.passed, check.inconclusive) == (False, True)
    assert "no run came to rest" in str(check)


@pytest.mark.full
def test_the_default_method_states_its_losses_truly():
    assert jd.check_step("auto", GENTLE, 2).passed
