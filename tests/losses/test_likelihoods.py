"""Losses, effects, covariates and offsets, against independent fits and closed forms."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.special
import scipy.stats

import jaxdedicom as jd
from jaxdedicom.losses.counts import Poisson

N, NAMES = 9, list("abcdefghi")
rng = np.random.default_rng(0)
Z, Y, OFFSET, OFF = *rng.normal(size=(3, N, N)) * [[[1]], [[1]], [[0.2]]], ~np.eye(N, dtype=bool)
LOADINGS = rng.normal(size=(N, 2))
TERM = 0.3 * LOADINGS @ np.array([[1, 0.6], [-0.3, 1]]) @ LOADINGS.T
COUNTS = rng.poisson(np.exp(3 + 0.4 * Z + TERM + rng.normal(0, 0.4, (N, 1)))).astype(float)
SHARES, TRIALS = rng.binomial(12, scipy.special.expit(0.5 * Z)) / 12, np.full((N, N), 12.0)
DESIGN = np.c_[Z.ravel(), Y.ravel(), np.eye(N).repeat(N, 0), np.tile(np.eye(N), (N, 1))][OFF.ravel()]
KNOWN = {"covariates": {"z": Z, "y": Y}, "offset": OFFSET, "diagonal": False}
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("loss", "X", "family", "density"),
    [
        ("poisson", COUNTS, (np.exp, lambda m: m, lambda m: m), scipy.stats.poisson.logpmf),
        pytest.param(
            jd.losses.NegativeBinomial(3),
            COUNTS,
            (np.exp, lambda m: m + m * m / 3, lambda m: m),
            lambda x, m: scipy.stats.nbinom.logpmf(x, 3, 3 / (3 + m)),
            marks=slow,
        ),
        pytest.param(
            "bernoulli",
            SHARES,
            (scipy.special.expit, lambda m: m - m * m, lambda m: m - m * m),
            lambda x, m: scipy.stats.binom.logpmf(np.rint(12 * x), 12, m),
            marks=slow,
        ),
        pytest.param(
            "squares",
            COUNTS,
            (lambda eta: eta, np.ones_like, np.ones_like),
            lambda x, m: scipy.stats.norm.logpdf(x, m, np.std(x - m)),
            marks=slow,
        ),
    ],
    ids=["poisson", "negative binomial", "bernoulli", "squares"],
)
def test_rank_zero_is_the_generalised_linear_model(loss, X, family, density, glm):
    weight = 12 if loss == "bernoulli" else 1
    beta, means, covariance = glm(X[OFF], DESIGN, *family, OFFSET[OFF], weight)
    options = KNOWN | {"loss": loss, "effects": "both", "weights": TRIALS if loss == "bernoulli" else None}
    report = jd.intervals(jd.dedicom, X, 0, **options)
    fit, k = report.fit, 2 * N + 1
    assert (fit.converged, fit.df, list(fit.coefficients)) == (True, OFF.sum() - k, ["z", "y"])
    np.testing.assert_allclose(list(fit.coefficients.values()), beta[:2], rtol=1e-6)
    np.testing.assert_allclose(fit.reconstruct()[OFF], means, rtol=1e-6)
    np.testing.assert_allclose(fit.predict([0, 3], [1, 2]), np.asarray(fit.reconstruct())[[0, 3], [1, 2]])
    likelihood, k = density(X[OFF], means).sum(), k + (loss == "squares")
    assert (fit.aic, fit.bic) == pytest.approx((2 * k - 2 * likelihood, np.log(OFF.sum()) * k - 2 * likelihood))
    dispersion = (weight * (X[OFF] - means) ** 2 / family[1](means)).sum() / fit.df
    np.testing.assert_allclose(
        report.standard_error["coefficients"], np.sqrt(dispersion * np.diag(covariance)[:2]), 1e-5
    )
    assert "coefficient of z" in str(fit)
    assert "\ncoefficients\n  z " in str(report)


def poisson(X=COUNTS, rank=2, **options):
    return jd.dedicom(
        X, rank, **{"loss": "poisson", "diagonal": False, "covariates": {"z": Z}, "n_starts": 8} | options
    )


def test_a_fit_meets_its_likelihood_equations_and_has_the_documented_form():
    fit = poisson()
    means, A, R = (np.asarray(x) for x in (fit.reconstruct(), fit.A, fit.R))
    E = (COUNTS - means) * OFF
    for equation in (E.sum(0), E.sum(1), (E * Z).sum(), E @ A @ R.T + E.T @ A @ R, A.T @ E @ A):
        np.testing.assert_allclose(equation, 0, atol=1e-3)
    eta = fit.effects["rows"][:, None] + fit.effects["columns"][None, :] + fit.coefficients["z"] * Z + A @ R @ A.T
    np.testing.assert_allclose(np.exp(eta), means)
    np.testing.assert_allclose(np.c_[A.T @ A, A.sum(0), [fit.effects["columns"].sum()] * 2], np.eye(2, 4), atol=1e-12)
    assert fit.df == N * (N - 1) - (2 * N - 1) - 2 * (N - 1) - 1
    assert np.nanmax(np.diff(fit.history)) <= 1e-10
    np.testing.assert_allclose(jd.rotate(fit).reconstruct(), means)


def test_labelled_covariates_are_matched_and_a_fit_is_saved_whole(tmp_path):
    frame = pd.DataFrame(np.where(OFF, Z, np.nan), NAMES, NAMES).iloc[::-1, np.roll(np.arange(N), 2)]
    fit = poisson(jd.Table(COUNTS, NAMES), covariates={"=z": frame})
    assert fit.loss == pytest.approx(float(poisson().loss))
    assert np.isnan(fit.predict("a", "a"))
    jd.save(fit, tmp_path / "fit.npz")
    again = jd.load(tmp_path / "fit.npz")
    assert str(again) == str(fit)
    np.testing.assert_array_equal(again.reconstruct(), fit.reconstruct())


def test_an_object_that_never_sends_gets_zeros_and_spoils_nothing():
    X = COUNTS * (np.arange(N) != 2)[:, None]
    with pytest.warns(UserWarning, match="'c' never sends"):
        fit = poisson(jd.Table(X, NAMES))
    with pytest.warns(UserWarning, match="2 has no informative cell as a sender"):
        without = poisson(np.where(X.any(1, keepdims=True), X, np.nan))
    assert (fit.df, fit.dispersion) == pytest.approx((float(without.df), float(without.dispersion)), rel=1e-6)
    assert fit.n_parameters == without.n_parameters + 1
    assert fit.converged
    assert not fit.reconstruct()[2].any()
    assert fit.loss == pytest.approx(float(without.loss))
    assert "-inf" in str(fit)


def test_separation_is_degenerate_and_overdispersion_is_named():
    with pytest.warns(jd.ConvergenceWarning, match="separated by 'z'.*leave out a covariate"):
        fit = poisson(COUNTS * (Z < 1), covariates={"z": 1.0 * (Z >= 1)})
    assert fit.status == jd.Status.DEGENERATE
    assert "too eager" in str(poisson(50 * COUNTS + 0.5))
    assert "too eager" not in str(poisson(COUNTS / 2))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"X": jd.Table(COUNTS * np.where(np.eye(N, k=1), -1, 1), NAMES)},
            r"X has -\d+ at row 'a', column 'b'.*poisson",
        ),
        ({"X": scipy.sparse.csr_array(-COUNTS)}, r"outside \[0, inf\]"),
        ({"loss": "bernoulli"}, r"outside \[0, 1\]"),
        ({"loss": "gamma"}, "loss must be"),
        ({"effects": "row"}, "effects must be"),
        ({"covariates": Z}, "covariates must be a dict"),
        ({"covariates": {"km": Z[1:, 1:]}}, "covariate 'km' must have the shape"),
        ({"covariates": {"km": np.where(Z > 2, np.nan, Z)}}, "covariate 'km' has nan at row"),
        ({"offset": np.where(Z > 2, -np.inf, Z)}, "offset has -inf at row"),
        (
            {"X": jd.Table(COUNTS, NAMES), "covariates": {"km": jd.Table(Z[1:, 1:], NAMES[1:])}},
            "'a', which covariate 'km' lacks",
        ),
        ({"covariates": {"size": Z[:, :1] + Y[:1]}}, "covariate 'size' is collinear with the effects"),
        ({"covariates": {"z": Z, "twice": 2 * Z + 1}}, "covariate 'twice' is collinear with the effects and 'z'"),
        ({"covariates": {"own": np.eye(N)}, "effects": "none"}, "covariate 'own' is zero"),
        ({"method": "takane"}, "method 'takane' is for plain least squares"),
        ({"constraint": jd.Nonnegative()}, "Nonnegative is for plain least squares"),
        ({"balance": "equal"}, "balance is for plain least squares"),
        ({"rank": 0, "effects": "none", "covariates": None}, "rank must be"),
        ({"X": scipy.sparse.eye(30_000, format="csr"), "covariates": None}, "at most 400,000,000"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        poisson(**options)


def test_a_loss_needs_a_positive_setting_and_its_three_methods():
    with pytest.raises(ValueError, match="size must be one positive number"):
        jd.losses.NegativeBinomial(0)
    with pytest.raises(ValueError, match="has no method deviance"):
        poisson(loss=type("Mine", (jd.losses.Loss,), {})())


PLANES = jd.Pattern(np.repeat(np.arange(N)[:, None] != 0, 2, 1))


@pytest.mark.full
@slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("name", "options"),
    [
        pytest.param("skew_dedicom", {}, marks=pytest.mark.full),
        pytest.param(
            "gipscal", {"effects": "columns", "loss": jd.losses.NegativeBinomial(500)}, marks=pytest.mark.full
        ),
        pytest.param("escoufier_grorud", {"constraint": PLANES}, marks=pytest.mark.full),
        ("dual_domain", {"effects": "rows", "constraint": jd.Subspace(np.vander(np.linspace(-1, 1, N), 7))}),
        ("dedicom3", {}),
        pytest.param("rescal", {"effects": "constant"}, marks=pytest.mark.full),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_every_model_is_stationary_and_counts_its_parameters(name, options):
    X, weights, _ = getattr(jd.simulate, name)(0, N, 2, loss="poisson", counts=200.0, missing=0.05)
    fit = getattr(jd, name)(X, 2, **{"loss": "poisson", "n_starts": 8} | options)
    assert fit.converged
    assert np.nanmax(np.diff(fit.history)) <= 1e-12 * fit.history[0]
    theta, unravel = jax.flatten_util.ravel_pytree((fit.model, fit.baseline.effects))

    def eta(theta):
        model, effects = unravel(theta)
        if "constraint" in options:
            model = model.replace(**{k: fit.constraint.project(getattr(model, k)) for k in model.loadings})
        return sum(effects.values(), model.reconstruct())[np.asarray(weights) > 0]

    J, x, means = (
        np.asarray(jax.jit(jax.jacfwd(eta))(theta)),
        np.asarray(X)[np.asarray(weights) > 0],
        np.exp(eta(theta)),
    )
    size = getattr(options.get("loss"), "size", np.inf)
    assert fit.df == len(J) - np.linalg.matrix_rank(J, 1e-8)
    assert np.abs(J.T @ ((x - means) / (1 + means / size))).max() < 1e-2


@slow
def test_a_loss_of_ones_own_is_fitted():
    class Mine(jd.losses.Loss):
        bounds = (0, np.inf)
        mean, link = staticmethod(jnp.exp), staticmethod(jnp.log)

        def deviance(self, x, eta):
            return 2 * (jnp.exp(eta) - x - x * (eta - jnp.log(x)))

    fit = poisson(COUNTS + 1, loss=Mine())
    assert fit.loss == pytest.approx(float(poisson(COUNTS + 1).loss))
    assert np.isnan(fit.aic)


@pytest.mark.full
@slow
def test_a_sparse_table_gets_the_fit_of_a_dense_one():
    X = np.random.default_rng(0).poisson(np.exp(np.outer(*[np.linspace(-1, 1, 300)] * 2) - 1)).astype(float)
    options = {"loss": "poisson", "diagonal": False, "n_starts": 1}
    dense, sparse = (jd.dedicom(table, 1, **options) for table in (X, scipy.sparse.csr_array(X)))
    assert sparse.converged
    assert (sparse.loss, sparse.df, sparse.aic) == pytest.approx((float(dense.loss), float(dense.df), float(dense.aic)))
    large = scipy.sparse.random(1500, 1500, 1e-4, "csr", rng=0)
    memory = jax.jit(lambda: jd.dedicom(large, 1, **options).loss).lower().compile().memory_analysis()
    assert memory.temp_size_in_bytes < 8 * 1500**2


@pytest.mark.full
@slow
def test_float32_stays_and_a_bad_table_of_a_batch_spoils_no_other():
    tables = np.stack([COUNTS, -COUNTS, 1e6 * COUNTS]).astype(np.float32)
    fits = jax.jit(jax.vmap(poisson))(tables)
    assert fits.status.tolist() == [jd.Status.CONVERGED, jd.Status.INVALID_INPUT, jd.Status.CONVERGED]
    assert {x.dtype.name for x in jax.tree.leaves(fits)} <= {"float32", "int32", "bool"}
    np.testing.assert_allclose(fits.loss[::2] / np.float32([1, 1e6]), poisson().loss, rtol=1e-4)
    np.testing.assert_allclose(fits.reconstruct()[0][OFF], poisson().reconstruct()[OFF], rtol=2e-3)


@slow
def test_the_check_notices_a_corrupted_baseline_and_a_fit_is_a_start_in_another_order():
    options, table = (
        {"loss": "poisson", "diagonal": False, "covariates": {"z": Z}, "n_starts": 8},
        jd.Table(COUNTS, NAMES),
    )
    fit = poisson(table)
    assert jd.cross_check(jd.dedicom, table, 2, fit=fit, **options).passed
    for name in ("effects", "beta", "known", "pearson"):
        wrong = replace(fit.baseline, **{name: jax.tree.map(lambda x: 1.01 * x, getattr(fit.baseline, name))})
        assert not jd.cross_check(jd.dedicom, table, 2, fit=replace(fit, baseline=wrong), **options).passed, name
    moved = jd.Table(COUNTS[::-1, ::-1], NAMES[::-1])
    again = poisson(moved, covariates={"z": Z[::-1, ::-1]}, init=fit, n_starts=1, tol=1e-6)
    assert (again.n_iter, again.loss) == (0, pytest.approx(float(fit.loss)))


@slow
def test_held_out_deviance_finds_the_planted_rank_and_the_residual_plot_is_pearsons():
    X = jd.simulate.dedicom(0, 16, 1, loss="poisson", counts=100.0).X
    selection = jd.select_rank(jd.dedicom, X, [0, 1, 2], loss="poisson", n_starts=3)
    assert selection.rank == 1
    assert selection.error[0] > 1 > 0.1 > selection.error[1] > 1 - selection.explained[1]
    fit = poisson()
    shown = jd.plot.residuals(fit, COUNTS).images[0].get_array()
    np.testing.assert_allclose(shown[OFF], ((COUNTS - fit.reconstruct()) / np.sqrt(fit.reconstruct()))[OFF])


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_tables_that_the_effects_fit_exactly_are_wholly_explained():
    for X in (0 * COUNTS, 0 * COUNTS + 3, np.outer(COUNTS[0], COUNTS[1])):
        fit = poisson(X)
        assert (fit.converged, fit.explained) == (True, 1)
        np.testing.assert_allclose(fit.reconstruct()[OFF], X[OFF], rtol=1e-6)


def test_poissons_written_slopes_are_the_derivatives_of_its_deviance():
    x, eta, loss = jnp.array([0.0, 0.5, 3, 1e6]), jnp.array([-2.0, 1, 0, 13]), Poisson()
    np.testing.assert_allclose(loss.slope(x, eta), jax.grad(lambda eta: loss.deviance(x, eta).sum() / 2)(eta))
    second = jax.vmap(jax.hessian(lambda eta, x: loss.deviance(x, eta) / 2))(eta, x)
    np.testing.assert_allclose(loss.information(eta), second)
