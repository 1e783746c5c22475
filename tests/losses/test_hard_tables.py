"""Tables and covariates on which a likelihood's fit is easily wrong without a word, in both precisions."""

import numpy as np
import pytest

import jaxdedicom as jd

pytestmark = pytest.mark.slow
both_precisions = pytest.mark.parametrize("dtype", [np.float32, np.float64])

N = 14
Z, Y = np.random.default_rng(0).normal(size=(2, N, N))
SIZES = Y[0][:, None] + Y[1][None, :]
COUNTS = np.random.default_rng(1).poisson(20 * np.exp(0.3 * Z + 0.5 * SIZES)).astype(float)
EFFECTS = np.c_[np.eye(N).repeat(N, 0), np.tile(np.eye(N), (N, 1))[:, 1:]]
POISSON = (np.exp, lambda m: m, lambda m: m)


def poisson(X=COUNTS, rank=0, **covariates):
    return jd.dedicom(X, rank, loss="poisson", covariates=covariates, n_starts=4)


def errors(X=COUNTS, dispersion=1, **covariates):
    return jd.intervals(jd.dedicom, X, 0, dispersion, loss="poisson", covariates=covariates)


def design(*covariates):
    return np.column_stack([*(x.ravel() for x in covariates), EFFECTS])


@both_precisions
@pytest.mark.parametrize(("stayers", "rank"), [(1e7, 0), (1e9, 0), (1e5, 1)])
def test_a_dominant_diagonal_does_not_hide_the_other_cells(dtype, stayers, rank):
    X = np.where(np.eye(N), stayers, COUNTS)
    fit = poisson(X.astype(dtype), rank, z=Z, own=np.eye(N))
    means = np.asarray(poisson(X, rank, z=Z, own=np.eye(N)).reconstruct())
    # At the optimum the score of each object's sending less its receiving is zero, and the diagonal is no part of it.
    np.testing.assert_allclose((X - means).sum(0), (X - means).sum(1), atol=1e-2)
    assert fit.converged
    assert fit.loss == pytest.approx(2 * (X * np.log(X / means) - X + means).sum(), abs=0.5)


def test_a_term_that_float32_cannot_follow_beside_such_a_diagonal_is_not_converged():
    with pytest.warns(jd.ConvergenceWarning, match="use float64"):
        poisson(np.where(np.eye(N), 1e8, COUNTS).astype(np.float32), 1, z=Z, own=np.eye(N))


@both_precisions
@pytest.mark.parametrize(("origin", "unit"), [(1e5, 1), (-3e7, 1), (0, 1e-20), (1e21, 1e20)])
def test_nothing_depends_on_the_origin_or_the_units_of_a_covariate(dtype, origin, unit, glm):
    beta, means, covariance = glm(COUNTS.ravel(), design(Z, Y), *POISSON)
    report = errors(COUNTS.astype(dtype), z=origin + unit * Z, y=Y)
    assert report.fit.converged
    np.testing.assert_allclose(report.estimate["coefficients"] * [unit, 1], beta[:2], atol=1e-4)
    np.testing.assert_allclose(report.standard_error["coefficients"] * [unit, 1], np.diag(covariance)[:2] ** 0.5, 1e-3)
    np.testing.assert_allclose(np.ravel(report.fit.reconstruct()), means, rtol=1e-3)
    assert np.isfinite(jd.to_frames(report.fit)["effects"].to_numpy()).all()


def test_effects_are_those_of_the_covariate_as_it_was_given_and_a_fit_starts_another_origin():
    fit = poisson(z=Z + 1e5)
    eta = fit.effects["rows"][:, None] + fit.effects["columns"][None, :] + fit.coefficients["z"] * (Z + 1e5)
    np.testing.assert_allclose(np.exp(eta), fit.reconstruct(), rtol=1e-9)
    assert jd.dedicom(COUNTS, 0, loss="poisson", covariates={"z": Z - 7}, init=fit, tol=1e-6).n_iter == 0


def test_a_large_effect_is_not_an_infinite_one():
    fit = jd.dedicom(COUNTS, 0, loss="poisson", offset=1e5 * SIZES)
    assert fit.converged
    assert np.isfinite(jd.to_frames(fit)["effects"].to_numpy()).all()


@both_precisions
def test_nearly_collinear_covariates_get_their_coefficients_and_errors(dtype, glm):
    beta, _, covariance = glm(COUNTS.ravel(), design(Z, Y), *POISSON)
    back = np.linalg.inv([[1, 1], [0, 3e-4]])
    report = errors(COUNTS.astype(dtype), z=Z, nearly=Z + 3e-4 * Y)
    expected = np.diag(back @ covariance[:2, :2] @ back.T) ** 0.5
    np.testing.assert_allclose(report.estimate["coefficients"], back @ beta[:2], atol=0.01 * expected[0])
    np.testing.assert_allclose(report.standard_error["coefficients"], expected, rtol=5e-3)


@pytest.mark.parametrize(
    "rounded",
    [
        SIZES.round(6),
        (SIZES + 25).round(2),
        np.rint(1000 * SIZES),
        SIZES.astype(np.float32),
        SIZES.astype(np.float32).astype(float),
        np.vectorize(lambda x: float(f"{x:.4g}"))(1e9 * SIZES),
        (SIZES + 25).astype(np.float32).astype(str).astype(float),
    ],
    ids=["six decimals", "two decimals", "whole", "float32", "once float32", "four digits", "float32 as text"],
)
def test_a_covariate_that_repeats_the_effects_is_refused_once_it_is_rounded(rounded):
    with pytest.raises(ValueError, match=r"'sizes' is collinear with the effects.*rounding"):
        poisson(z=Z, sizes=rounded)


def test_a_covariate_that_was_worked_out_from_rounded_values_gets_a_warning():
    with pytest.warns(UserWarning, match="'sizes' is nearly collinear with the effects"):
        poisson(z=Z, sizes=np.log(np.rint(1e6 * np.exp(SIZES))))


def test_a_rounded_copy_gets_a_warning_and_exact_small_numbers_none():
    with pytest.warns(UserWarning, match="'miles' is nearly collinear"):
        poisson(miles=np.rint(500 * Z / 1.609), km=500 * Z)
    steps = np.abs(np.subtract.outer(np.arange(N), np.arange(N)))
    assert poisson(steps=steps, one_cell=np.eye(N, k=N - 1)).converged


@both_precisions
@pytest.mark.parametrize("graded", [False, True])
def test_a_separating_covariate_is_named_and_the_others_keep_their_errors(dtype, graded, glm):
    closed = (Y > 1) * (Y - 0.9 if graded else 1.0)
    X, kept = COUNTS * (closed == 0), closed.ravel() == 0
    _, means, covariance = glm(X.ravel()[kept], design(Z)[kept], *POISSON)
    df = kept.sum() - 2 * N
    dispersion = ((X.ravel()[kept] - means) ** 2 / means).sum() / df
    with pytest.warns(jd.ConvergenceWarning, match="separated by 'closed', so"):
        report = errors(X.astype(dtype), None, closed=closed, z=Z)
    assert (report.fit.status, report.fit.df) == (jd.Status.DEGENERATE, df)
    np.testing.assert_allclose(
        report.standard_error["coefficients"], [np.nan, (dispersion * covariance[0, 0]) ** 0.5], 2e-3
    )


@pytest.mark.parametrize("dtype", [np.float32, pytest.param(np.float64, marks=pytest.mark.full)])
def test_complete_separation_is_degenerate_and_a_ridge_on_the_term_is_not(dtype):
    with pytest.warns(jd.ConvergenceWarning, match="separated by 'z'"):
        fit = jd.dedicom((Z > 0).astype(dtype), 0, loss="bernoulli", covariates={"z": Z, "y": Y})
    assert fit.status == jd.Status.DEGENERATE
    groups = np.arange(N) % 2
    ties = (groups[:, None] == groups[None, :]) & (Y < 1.5)
    assert jd.dedicom(ties.astype(dtype), 1, loss="bernoulli", ridge=1e-2).converged


@both_precisions
def test_an_unidentified_coefficient_is_nan(dtype):
    X, only_there = COUNTS * (np.arange(N) != 3)[:, None], Y * (np.arange(N) == 3)[:, None] + SIZES
    with pytest.warns(UserWarning, match="never sends"), pytest.warns(UserWarning, match="coefficient of 'y' is NaN"):
        report = errors(X.astype(dtype), y=only_there, z=Z)
    for figures in (report.estimate, report.lower, report.upper, report.standard_error, report.p_value):
        assert np.isnan(figures["coefficients"]).tolist() == [True, False]
    assert report.fit.df == 13 * N - (13 + N - 1) - 1
    assert np.isfinite(report.fit.reconstruct()).all()


def test_a_table_that_holds_each_pair_twice_gets_a_warning():
    with pytest.warns(UserWarning, match="symmetric, so it holds each pair twice") as raised:
        poisson(COUNTS + COUNTS.T)
    assert raised[0].filename == __file__
    with pytest.warns(UserWarning, match="sum to 1, so it holds each pair twice"):
        poisson((COUNTS / (COUNTS + COUNTS.T)).round(3))


@pytest.mark.full
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_link_of_ones_own_may_have_any_units(dtype):
    class Plain(jd.losses.Loss):
        mean = link = staticmethod(lambda x: x)

        def deviance(self, x, eta):
            return (x - eta) ** 2

    X = Y[:, :2] @ np.array([[1, 0.6], [-0.3, 1]]) @ Y[:, :2].T + 0.1 * Z
    expected = jd.dedicom(X, 2, effects="both").loss
    for unit, origin in ((1e-6, 0), (1e6, 0), (1000, 50000)):
        fit = jd.dedicom((unit * X + origin).astype(dtype), 2, loss=Plain(), n_starts=2)
        assert fit.converged
        assert fit.loss / unit**2 == pytest.approx(float(expected), rel=1e-3)


def test_every_start_within_a_subspace_moves_off():
    rng = np.random.default_rng(0)
    X, G = rng.poisson(30 * rng.uniform(0.5, 2, (7, 7))), rng.normal(size=(7, 4))
    fit = jd.dedicom(X, 2, loss="poisson", ridge=1.0, constraint=jd.Subspace(G), n_starts=40)
    assert (fit.starts.status == jd.Status.CONVERGED).all()
