"""The negative binomial's size and the ordinal loss's cuts, against likelihoods that SciPy maximises."""

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.stats
from scipy.special import expit

import jaxdedicom as jd

N = 12
RNG = np.random.default_rng(0)
Z, WEIGHTS = RNG.normal(size=(N, N)), RNG.integers(1, 4, (N, N)).astype(float)
COUNTS = RNG.poisson(RNG.gamma(3, 10 / 3 * np.exp(0.5 * Z))).astype(float)
RATINGS = 1.0 + np.digitize(Z + RNG.logistic(size=(N, N)), [-1.5, 0, 0.5, 2])
BINOMIAL = {"loss": "negative_binomial", "effects": "constant", "covariates": {"z": Z}}
ORDINAL = {"loss": "ordinal", "effects": "none", "covariates": {"z": Z}}


def of_counts(theta):
    beta, size, constant = theta
    return scipy.stats.nbinom.logpmf(COUNTS, size, size / (size + np.exp(constant + beta * Z)))


def of_ratings(theta):
    cuts, at = np.r_[-np.inf, theta[1:], np.inf], RATINGS.astype(int)
    return np.log(expit(cuts[at] - theta[0] * Z) - expit(cuts[at - 1] - theta[0] * Z))


def maximised(cells, start, weights=1):
    options = {"xatol": 1e-10, "fatol": 1e-13, "maxiter": 10**4, "maxfev": 10**4}
    found = scipy.optimize.minimize(lambda x: -(weights * cells(x)).sum(), start, method="Nelder-Mead", options=options)
    return found.x, -found.fun


def slopes(function, x, h=1e-4):
    return np.array([(function(x + h * step) - function(x - h * step)) / (2 * h) for step in np.eye(len(x))])


CASES = [
    pytest.param(COUNTS, BINOMIAL, of_counts, [0.5, 3, 2], "size", id="negative binomial"),
    pytest.param(RATINGS, ORDINAL, of_ratings, [1, -1.5, 0, 0.5, 2], "cuts", id="ordinal"),
]


def test_bad_ratings_are_named():
    for message, X in [
        ("only one distinct rating, 3", np.full((3, 3), 3.0)),
        ("225 distinct values.*up to 200. Group them", np.arange(225.0).reshape(15, 15)),
        ("the loss ordinal", scipy.sparse.csr_array(RATINGS)),
    ]:
        with pytest.raises(ValueError, match=message):
            jd.dedicom(X, 1, loss="ordinal")


@pytest.mark.slow
@pytest.mark.parametrize(("X", "options", "cells", "start", "name"), CASES)
def test_the_fit_has_the_greatest_likelihood(X, options, cells, start, name, tmp_path):
    expected, greatest = maximised(cells, start, WEIGHTS)
    fit = jd.dedicom(X, 0, weights=WEIGHTS, **options)
    found = np.r_[fit.coefficients["z"], np.ravel(fit.loss_parameters[name])]
    np.testing.assert_allclose(found, expected[: len(found)], atol=1e-5)
    assert (fit.log_likelihood, fit.aic) == pytest.approx((greatest, 2 * len(start) - 2 * greatest), abs=1e-7)
    assert fit.df == N * N - len(start) + (name == "size")
    assert f"\n{name}: " in repr(fit)
    jd.save(fit, tmp_path / "fit")
    assert repr(jd.load(tmp_path / "fit")) == repr(fit)


@pytest.mark.full
@pytest.mark.parametrize(("X", "options", "cells", "start", "name"), CASES)
def test_the_errors_are_those_of_the_likelihood(X, options, cells, start, name):
    theta = maximised(cells, start)[0]
    covariance = np.linalg.inv(-slopes(lambda x: slopes(lambda y: cells(y).sum(), x), theta))
    scores = slopes(cells, theta)
    of_pairs = (np.triu(scores) + np.tril(scores, -1).mT).reshape(len(theta), -1)
    sandwich = covariance @ of_pairs @ of_pairs.T @ covariance

    def errors(report):
        return np.r_[report.standard_error["coefficients"], np.ravel(report.standard_error[name])]

    model = errors(jd.intervals(jd.dedicom, X, 0, **options))
    np.testing.assert_allclose(model, np.diag(covariance)[: len(model)] ** 0.5, rtol=1e-4)
    # The correction for leverage enlarges them a little.
    by_pairs = errors(jd.intervals(jd.dedicom, X, 0, errors="pairs", **options))
    np.testing.assert_allclose(by_pairs, np.diag(sandwich)[: len(model)] ** 0.5, rtol=0.1)
    replicated = jd.bootstrap(jd.dedicom, X, 0, n_replicates=400, **options)
    np.testing.assert_allclose(errors(replicated), model, rtol=0.25)
    assert name in repr(replicated)


@pytest.mark.full
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_size_is_found_at_any_mean_and_is_infinite_without_overdispersion(dtype):
    rng = np.random.default_rng(1)
    shocks = rng.gamma(4, 1 / 4, (N, N))
    limit = scipy.stats.gamma.fit(shocks.ravel(), floc=0)[0]
    for mean in (1e5, 1e9):
        fit = jd.dedicom(np.rint(mean * shocks).astype(dtype), 0, loss="negative_binomial", effects="constant")
        assert (fit.converged, fit.loss_parameters["size"]) == (True, pytest.approx(limit, rel=2e-3))
    for mean in (3, 100, 1e5):
        steady = rng.binomial(int(2 * mean), 0.5, (N, N)).astype(dtype)
        with pytest.warns(UserWarning, match="as good as infinite. Use loss='poisson'"):
            fit = jd.dedicom(steady, 0, loss="negative_binomial", effects="constant")
        assert fit.log_likelihood == pytest.approx(scipy.stats.poisson.logpmf(steady, steady.mean()).sum(), rel=1e-4)


@pytest.mark.full
def test_no_increasing_transformation_changes_an_ordinal_fit():
    X, options = np.rint(8 * (Z + Z.T * np.arange(N) / N)), {"loss": "ordinal", "ridge": 0.1, "n_starts": 6}
    fit, other = (jd.dedicom(cells, 2, **options) for cells in (X, np.exp(X / 4) - 7))
    assert (fit.converged, len(fit.loss_parameters["cuts"])) == (True, len(np.unique(X)) - 1)
    for found, expected in [(other.A, fit.A), (other.R, fit.R), (other.starts.objective, fit.starts.objective)]:
        np.testing.assert_array_equal(found, expected)
    eta = fit.model.reconstruct() + fit.effects["rows"][:, None] + fit.effects["columns"][None]
    chances = np.diff(expit(np.r_[-np.inf, fit.loss_parameters["cuts"], np.inf] - np.asarray(eta)[..., None]))
    np.testing.assert_allclose(fit.reconstruct(), chances @ np.unique(X), atol=1e-10)
    assert jd.cross_check(jd.dedicom, X, 2, **options).passed


@pytest.mark.full
@pytest.mark.filterwarnings("ignore:.*never sends")
def test_two_ratings_are_ties():
    ties = np.where(np.arange(N)[:, None] == 4, 0, RATINGS > 3)
    ordinal, bernoulli = (jd.dedicom(ties, 0, loss=loss, covariates={"z": Z}) for loss in ("ordinal", "bernoulli"))
    assert ordinal.loss_parameters["cuts"] == pytest.approx([0], abs=1e-12)
    for name in ("loss", "total", "df", "aic"):
        assert getattr(ordinal, name) == pytest.approx(getattr(bernoulli, name))
    np.testing.assert_allclose(ordinal.reconstruct(), bernoulli.reconstruct(), atol=1e-7)


@pytest.mark.full
def test_cuts_take_the_place_of_a_factors_first_level():
    groups = np.random.default_rng(2).integers(0, 3, (N, N))
    as_factor = jd.dedicom(RATINGS, 0, **ORDINAL | {"covariates": {"g": jd.Factor(groups)}})
    as_dummies = jd.dedicom(RATINGS, 0, **ORDINAL | {"covariates": {1: groups == 1, 2: groups == 2}})
    np.testing.assert_allclose(as_factor.coefficients["g"], [0, *as_dummies.coefficients.values()], atol=1e-6)
    np.testing.assert_allclose(as_factor.loss_parameters["cuts"], as_dummies.loss_parameters["cuts"], atol=1e-6)
    assert as_factor.df == as_dummies.df
    with pytest.raises(ValueError, match="'one' is collinear with the cuts"):
        jd.dedicom(RATINGS, 0, **ORDINAL | {"covariates": {"one": np.ones((N, N))}})


@pytest.mark.full
def test_a_covariate_that_orders_the_ratings_perfectly_does_not_converge():
    with pytest.warns(jd.ConvergenceWarning, match="degenerate"):
        jd.dedicom(1.0 * np.digitize(Z, [-1, 0, 1]), 0, **ORDINAL)


@pytest.mark.full
def test_each_table_of_a_batch_has_its_own_ratings():
    tables = np.stack([RATINGS, np.minimum(RATINGS, 3), 0 * RATINGS])
    batch = jax.jit(jax.vmap(lambda X: jd.dedicom(X, 0, **ORDINAL)))(tables)
    assert batch.status.tolist() == [jd.Status.CONVERGED, jd.Status.CONVERGED, jd.Status.INVALID_INPUT]
    fewer = jd.dedicom(tables[1], 0, **ORDINAL)
    np.testing.assert_allclose(batch.loss_parameters["cuts"][1], [*fewer.loss_parameters["cuts"], np.nan, np.nan], 1e-6)
    np.testing.assert_allclose(batch.reconstruct()[1], fewer.reconstruct(), rtol=1e-6)
    assert repr(batch[1]).splitlines()[3:] == repr(fewer).splitlines()[3:]


@pytest.mark.full
def test_a_new_object_is_placed_by_its_ratings():
    fit = jd.dedicom(RATINGS[:-1, :-1], 0, loss="ordinal")
    cuts, sent = np.r_[-np.inf, fit.loss_parameters["cuts"], np.inf], RATINGS[-1, :-1].astype(int)

    def cells(effect):
        eta = effect[0] + np.asarray(fit.effects["columns"])
        return np.log(expit(cuts[sent] - eta) - expit(cuts[sent - 1] - eta))

    larger = jd.project(fit, sent=sent, received=RATINGS[:-1, -1])
    assert larger.effects["rows"][-1] == pytest.approx(maximised(cells, [1.0])[0][0], abs=1e-5)
    with pytest.raises(ValueError, match=r"sent has 2\.5, but the fit's ratings are"):
        jd.project(fit, sent=np.full(N - 1, 2.5))


@pytest.mark.full
def test_fits_are_tested_by_their_likelihoods():
    fits = {loss: jd.dedicom(COUNTS, 0, **BINOMIAL | {"loss": loss}) for loss in ("poisson", "negative_binomial")}
    row = jd.compare(fits, nested=True).iloc[1]
    change = 2 * float(fits["negative_binomial"].log_likelihood - fits["poisson"].log_likelihood)
    assert (row["df_change"], row["p_value"]) == (1, pytest.approx(scipy.stats.chi2.sf(change, 1) / 2, rel=1e-6, abs=0))
    fits = {"cuts": jd.dedicom(RATINGS, 0, **ORDINAL | {"covariates": None}), "z": jd.dedicom(RATINGS, 0, **ORDINAL)}
    counts = np.unique(RATINGS, return_counts=True)[1]
    change = 2 * (maximised(of_ratings, [1, -1.5, 0, 0.5, 2])[1] - counts @ np.log(counts / counts.sum()))
    assert jd.compare(fits, nested=True)["deviance_change"]["z"] == pytest.approx(change)


@pytest.mark.full
def test_the_rank_of_ratings_is_chosen_by_their_order_alone():
    a = np.resize([1, -1], N)
    X = 1.0 + np.digitize(2 * np.outer(a, a) + Z, [-2, -1, 1, 2])
    options = {"loss": "ordinal", "effects": "none", "ridge": 0.03, "n_folds": 4}
    report, other = (jd.select_rank(jd.dedicom, cells, [0, 1, 3], **options) for cells in (X, 10**X))
    assert report.rank == 1
    np.testing.assert_array_equal(report.error, other.error)


@pytest.mark.full
def test_the_figures_of_statsmodels(real):
    km = {"log_km": jd.log_transform(real("us_state_distance_km"), diagonal=False)}
    fit = jd.dedicom(real("us_state_migration_2016"), 0, loss="negative_binomial", covariates=km)
    found = fit.loss_parameters["size"], fit.coefficients["log_km"], fit.log_likelihood
    assert found == pytest.approx((1.03344, -1.269925, -20286.740), rel=5e-6)
    monks = real("threeway_sampson")
    like, earlier = (monks.values[monks.slices.index(name)] for name in ("like", "like_m1"))
    fit = jd.dedicom(like, 0, loss="ordinal", effects="none", covariates={"earlier": earlier, "returned": like.T})
    assert (*fit.coefficients.values(), fit.log_likelihood) == pytest.approx(
        (1.928845, 0.448236, -133.582726), abs=2e-6
    )
