"""Random effects, against the analysis of variance, a penalised likelihood in NumPy, and planted variances."""

import jax
import numpy as np
import pytest
from scipy.special import expit

import jaxdedicom as jd

N = 14
RNG = np.random.default_rng(0)
SENDING, RECEIVING = RNG.normal(0, 1, (N, 1)), RNG.normal(0, 0.7, (1, N))
TIES = 1.0 * (RNG.random((N, N)) < expit(SENDING + RECEIVING - 1))
TIES[0], TIES[:, 1] = 0, 0
RANDOM = {"loss": "bernoulli", "effects": "random", "diagonal": False}
OFF = ~np.eye(N, dtype=bool)
DUMMIES = np.c_[np.ones(N * N), np.repeat(np.eye(N), N, 0), np.tile(np.eye(N), (N, 1))][OFF.ravel()]


@pytest.mark.slow
def test_the_effects_are_those_of_a_penalised_likelihood(tmp_path):
    fit = jd.dedicom(TIES, 0, **RANDOM)
    chances = np.asarray(fit.reconstruct())
    assert fit.converged
    assert chances.min() > 0.01
    for kind, axis in (("rows", 1), ("columns", 0)):
        effects = np.asarray(fit.effects[kind])
        scores = np.where(OFF, TIES - chances, 0).sum(axis)
        np.testing.assert_allclose(scores, (effects - effects.mean()) / fit.variances[kind], atol=1e-6)
    information = DUMMIES.T @ ((chances * (1 - chances))[OFF][:, None] * DUMMIES)
    penalty = np.diag(np.repeat([0, 1 / fit.variances["rows"], 1 / fit.variances["columns"]], [1, N, N]))
    effective = np.trace(np.linalg.solve(information + penalty, information))
    assert fit.n_parameters == pytest.approx(effective, rel=0.02)
    assert fit.df == pytest.approx(float(OFF.sum() - fit.n_parameters))
    assert fit.aic == pytest.approx(float(fit.loss + 2 * fit.n_parameters))
    assert "effects random" in repr(fit)
    jd.save(fit, tmp_path / "fit")
    assert repr(jd.load(tmp_path / "fit")) == repr(fit)


@pytest.mark.full
def test_the_warning_about_infinite_effects_names_them():
    with pytest.warns(UserWarning, match="never sends.*effects='random'"):
        jd.dedicom(TIES, 0, **RANDOM | {"effects": "both"})


@pytest.mark.full
@pytest.mark.parametrize("unit", [1, 1e9])
def test_under_least_squares_the_variances_are_those_of_the_analysis_of_variance(unit):
    rng, n = np.random.default_rng(1), 30
    Y = rng.normal(0, 1, (n, 1)) + rng.normal(0, 0.5, (1, n)) + rng.normal(0, 2, (n, n))
    rows, columns = Y.mean(1) - Y.mean(), Y.mean(0) - Y.mean()
    error = ((Y - Y.mean() - rows[:, None] - columns) ** 2).sum() / (n - 1) ** 2
    fit = jd.dedicom(unit * Y, 0, effects="random", weights=np.full((n, n), 1 / unit))
    for kind, means in (("rows", rows), ("columns", columns)):
        assert fit.variances[kind] / unit**2 == pytest.approx(means.var() - error / n, rel=0.06)


@pytest.mark.full
def test_planted_variances_and_a_property_of_the_senders_are_recovered():
    rng, n = np.random.default_rng(2), 90
    age, sending, receiving = rng.normal(size=(n, 1)), rng.normal(0, 0.8, (n, 1)), rng.normal(0, 0.5, (1, n))
    ties = 1.0 * (rng.random((n, n)) < expit(0.6 * age + sending + receiving - 1.5))
    report = jd.intervals(jd.dedicom, ties, 0, covariates={"age": age + 0 * ties}, **RANDOM)
    assert list(report.fit.variances.values()) == pytest.approx([sending.var(), receiving.var()], rel=0.25)
    # The error is that of a regression on the senders, and not on the cells.
    assert report.standard_error["coefficients"][0] == pytest.approx(0.85 / n**0.5, rel=0.2)
    assert report.lower["coefficients"][0] < 0.6 < report.upper["coefficients"][0]


@pytest.mark.full
def test_an_object_without_cells_gets_the_mean_and_a_new_one_is_shrunk_too():
    unseen = np.where(np.arange(N)[:, None] == 3, np.nan, TIES)
    rows = np.asarray(jd.dedicom(unseen, 0, **RANDOM).effects["rows"])
    assert rows[3] == pytest.approx(np.delete(rows, 3).mean())
    fit = jd.dedicom(TIES, 0, **RANDOM)
    larger = jd.project(fit, sent=np.zeros(N), received=np.ones(N))
    deviation = larger.effects["rows"][-1] - fit.effects["rows"].mean()
    assert -larger.reconstruct()[-1, :-1].sum() == pytest.approx(float(deviation / fit.variances["rows"]), rel=1e-5)


@pytest.mark.full
def test_a_separating_covariate_is_still_found_and_an_empty_row_is_not():
    some = np.random.default_rng(4).random((N, N)) < 0.2
    with pytest.warns(jd.ConvergenceWarning, match="separated by 'z'"):
        jd.dedicom(TIES, 0, covariates={"z": (TIES == 0) & some}, **RANDOM)
    rare = np.zeros((48, 48))
    rare[0, 1:9] = rare[10:20, 0] = 1
    assert jd.dedicom(rare, 0, **RANDOM).converged


@pytest.mark.full
def test_a_stack_with_an_empty_slice_and_a_batch():
    with pytest.warns(UserWarning, match="never send"):
        fit = jd.rescal(np.stack([TIES, 0 * TIES]), 0, **RANDOM)
    single = jd.dedicom(TIES, 0, **RANDOM)
    assert (fit.converged, fit.loss) == (True, pytest.approx(float(single.loss), rel=1e-6))
    batch = jax.vmap(lambda X: jd.dedicom(X, 0, **RANDOM))(np.stack([TIES.T, TIES]))
    assert batch.variances["columns"][0] == pytest.approx(float(single.variances["rows"]), rel=1e-5)


@pytest.mark.full
def test_the_bootstrap_agrees_with_the_intervals():
    z = np.random.default_rng(3).normal(size=(N, N))
    reports = [method(jd.dedicom, TIES, 0, covariates={"z": z}, **RANDOM) for method in (jd.intervals, jd.bootstrap)]
    assert reports[1].n_unconverged == 0
    assert reports[1].standard_error["coefficients"] == pytest.approx(
        reports[0].standard_error["coefficients"], rel=0.2
    )


@pytest.mark.full
def test_cross_check_takes_a_whole_fit_and_refuses_a_term_alone():
    options = RANDOM | {"ridge": 0.05}
    fit = jd.dedicom(TIES, 1, **options)
    assert jd.cross_check(jd.dedicom, TIES, 1, fit=fit, **options).passed
    with pytest.raises(ValueError, match="effects='random', fit must be a Fit"):
        jd.cross_check(jd.dedicom, TIES, 1, fit={"A": fit.A, "R": fit.R}, **options)
