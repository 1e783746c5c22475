"""Tests between nested fits, against R's `anova` and closed forms."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.stats

import jaxdedicom as jd

N = 9
rng = np.random.default_rng(0)
A, (Y, Z) = rng.normal(size=(N, 2)), rng.normal(size=(2, N, N))
X = A @ np.array([[2.0, 1], [-0.5, 1]]) @ A.T + rng.normal(scale=0.3, size=(N, N))
COUNTS = rng.poisson(30 * np.exp(0.1 * Z))
POISSON = {"loss": "poisson"}


def long(test):
    return pytest.mark.slow(pytest.mark.full(test))


def last_row(*fits, **options):
    return jd.compare(dict(zip("abc", fits, strict=False)), nested=True, **options).iloc[-1]


def assert_untested(reason, *fits):
    with pytest.warns(UserWarning, match=f"'b' has no p-value against 'a'.*{reason}"):
        row = last_row(*fits)
    assert np.isnan(row["p_value"])
    assert row["test"] == ""
    assert row["deviance_change"] == pytest.approx(float(fits[0].loss - fits[1].loss))


@pytest.fixture(scope="module")
def free():
    return jd.dedicom(X, 2)


@pytest.fixture(scope="module")
def tied(free):
    """What a fit with three parameters fewer might have reached."""
    return replace(free, loss=1.2 * free.loss, df=free.df + 3, n_parameters=free.n_parameters - 3)


def test_least_squares_gets_an_f_test_or_a_chi_square_at_a_given_variance(tied, free):
    table, df = jd.compare({"tied": tied, "free": free}, nested=True), N * N - 2 * N
    assert table["test"].tolist() == ["", "F"]
    np.testing.assert_allclose(table["df_change"], [np.nan, 3])
    np.testing.assert_allclose(table["p_value"], [np.nan, scipy.stats.f.sf(0.2 * df / 3, 3, df)])
    np.testing.assert_array_equal(table["qaic"], table["aic"])
    row = last_row(tied, free, dispersion=0.09)
    assert row[["test", "p_value"]].tolist() == ["chi-square", pytest.approx(scipy.stats.chi2.sf(free.loss / 0.45, 3))]


def test_no_p_value_is_given_where_no_test_holds(tied, free):
    assert_untested("ranks differ.*select_rank", jd.dedicom(X, 1), free)
    assert_untested("'a' has a ridge", replace(tied, ridge=np.float64(0.1)), free)
    assert_untested("'b' has a ridge or a penalty", tied, replace(free, details={"penalty": np.float64(1)}))
    assert_untested("'a' has bounds", replace(tied, constraint=jd.Nonnegative()), free)
    assert_untested("local optimum", tied, replace(free, loss=2 * free.loss))
    assert_untested("Give dispersion", tied, replace(free, df=0 * free.df))
    with pytest.warns(UserWarning, match="^compare: 'a' did not converge"):
        assert_untested("'a' did not converge", replace(tied, status=np.int32(jd.Status.MAX_ITER)), free)


def test_bad_input_names_its_cause(tied, free):
    for message, fits, options in [
        ("different tables.*not nested", (tied, jd.dedicom(X + 1, 2)), {}),
        ("'a' is not nested in 'b': its rank, 2, is the higher", (free, jd.dedicom(X, 1)), {}),
        ("has 18 parameters, and the other no more", (free, tied), {}),
        ("offset or its weights differ", (tied, replace(free, total=2 * free.total)), {}),
        ("Fit it again", (tied, replace(free, n_parameters=None)), {}),
        ("dispersion must be one positive", (tied, free), {"dispersion": 0}),
    ]:
        with pytest.raises(ValueError, match=message):
            last_row(*fits, **options)
    with pytest.raises(ValueError, match="Pass nested=True"):
        jd.compare({"free": free}, dispersion=1)
    with pytest.raises(ValueError, match="nested needs a dict"):
        jd.compare(replace(free, loss=np.ones(2)), nested=True)


@long
@pytest.mark.parametrize(
    ("options", "dispersion", "test", "changes", "p_values"),
    [
        (POISSON, 1, "chi-square", [786.98633298, 23.35852535], [3.643304676e-173, 8.467606517e-06]),
        (POISSON, None, "F", [786.98633298, 23.35852535], [2.298989772e-18, 1.707760507e-02]),
        ({"effects": "both"}, None, "F", [76650.89286, 27056.09545], [0.0003072286735, 0.0709834051845]),
    ],
    ids=["poisson", "quasipoisson", "gaussian"],
)
def test_the_table_is_that_of_anova_in_r(real, options, dispersion, test, changes, p_values):
    i, j = np.indices((7, 7))
    steps, others = {"steps": abs(i - j)}, {"same": i == j, "up": i > j}
    sets = {"none": None, "steps": steps, "all": steps | others}
    fits = {name: jd.dedicom(real("mobility_glass"), 0, covariates=each, **options) for name, each in sets.items()}
    table = jd.compare(fits, nested=True, dispersion=dispersion)
    assert table["test"].tolist() == ["", test, test]
    np.testing.assert_allclose(table[["deviance_change", "df_change"]][1:], np.c_[changes, [1, 2]], rtol=1e-7)
    np.testing.assert_allclose(table["p_value"][1:], p_values, rtol=1e-5)
    overdispersed = options == POISSON and dispersion is None
    expected = 2 * 170.6966019 / 2.530224743 + 2 * 17 if overdispersed else table.loc["all", "aic"]
    assert table.loc["all", "qaic"] == pytest.approx(expected, rel=1e-5)


@long
@pytest.mark.filterwarnings("ignore:.*never sends")
def test_counts_that_vary_as_they_should_get_a_likelihood_ratio_also_beside_infinite_effects():
    silent = COUNTS * (np.arange(N) > 0)[:, None]
    fits = [jd.dedicom(silent, 0, effects=effects, **POISSON) for effects in ("columns", "both")]
    row, sums = last_row(*fits), silent.sum(1)
    statistic = 2 * scipy.special.xlogy(sums, sums / sums.mean()).sum()
    assert (row["test"], row["df_change"], row["deviance_change"]) == ("chi-square", N - 1, pytest.approx(statistic))
    assert fits[0].df - fits[1].df != N - 1


@long
def test_other_losses_effects_covariates_and_offsets_are_refused():
    def fit(**options):
        return jd.dedicom(COUNTS, 0, **POISSON | options)

    y, both = {"y": Y}, {"y": Y, "z": Z}
    for message, small, large in [
        ("its loss is poisson, and not negative binomial", {}, {"loss": jd.losses.NegativeBinomial(3)}),
        ("has other settings", *({"loss": jd.losses.NegativeBinomial(size)} for size in (2, 3))),
        ("effects are 'both', which 'columns' do not include", {}, {"effects": "columns", "covariates": both}),
        ("only it has the covariate 'y'", {"covariates": y}, {"covariates": {"z": Z, "w": Y * Z}}),
        ("offset", {}, {"covariates": y, "offset": Z / 10}),
    ]:
        with pytest.raises(ValueError, match=message):
            last_row(fit(**small), fit(**large))
    assert last_row(fit(offset=Z / 10), fit(covariates={"z": Z}))["p_value"] > 0.01


@long
@pytest.mark.filterwarnings("ignore:.*did not converge", "ignore::jaxdedicom.ConvergenceWarning")
def test_models_and_constraints_must_contain_each_other(free):
    inside, other = (jd.dedicom(X, 2, constraint=jd.Subspace(G)) for G in (np.c_[A, Y[0]], Y[:, :5]))
    wider, dual = jd.dedicom(X, 2, constraint=jd.Subspace(np.c_[A, Y[:2].T])), jd.dual_domain(X, 2)
    assert last_row(inside, wider)["df_change"] == 2
    assert last_row(inside, free, dual)[["df_change", "test"]].tolist() == [2 * N - 4, "F"]
    with pytest.raises(ValueError, match="do not obey the other's constraint Subspace"):
        last_row(inside, other)
    with pytest.raises(ValueError, match="from dual_domain, is no special case of that from dedicom"):
        last_row(dual, jd.dedicom(X, 3))


@long
def test_constant_fluidity_is_tested_against_unidiff_and_that_against_free_relations(real):
    table = real("threeway_mobility_erikson")
    fits = {x: jd.rescal(table, 8, relations=x, n_starts=1, **POISSON) for x in ("equal", "proportional")}
    row = jd.compare(fits, nested=True, dispersion=1).loc["proportional"]
    assert row["p_value"] == pytest.approx(np.exp((186.61852 - 212.71647) / 2), rel=1e-4)
    stack = np.array([X, 2 * X + Y / 10, X - Z / 10])
    equal, proportional, free = (jd.rescal(stack, 2, relations=x) for x in ("equal", "proportional", "free"))
    assert last_row(equal, proportional, free)["df_change"] == 3 * 4 - 4 - 2
    with pytest.raises(ValueError, match="no special case"):
        last_row(free, proportional)


@long
def test_a_factor_may_hold_covariates_of_other_names(real):
    table, (i, j) = real("mobility_glass"), np.indices((7, 7))

    def fit(effects="both", **covariates):
        return jd.dedicom(table, 0, diagonal=False, effects=effects, covariates=covariates, **POISSON)

    pairs = jd.covariates.pairs(table)
    row = last_row(fit("none", pairs=pairs), fit(pairs=pairs), dispersion=1)
    assert row[["deviance_change", "df_change"]].tolist() == pytest.approx([54.0110 - 15.5806, 21 - 15], abs=2e-4)
    assert last_row(fit(steps=abs(i - j)), fit(pairs=pairs))["df_change"] == 29 - 1 - 15
    with pytest.raises(ValueError, match="factors do not hold its covariates"):
        last_row(fit(steps=abs(i - j)), fit(kind=jd.Factor((i * j) % 4)))


@long
def test_a_fitted_size_is_tested_from_its_bound_and_random_effects_are_not_tested():
    spread = np.random.default_rng(1).negative_binomial(30, 0.5, (N, N))
    fits = [jd.dedicom(spread, 0, loss=loss) for loss in ("poisson", "negative_binomial")]
    statistic = 2 * float(fits[1].log_likelihood - fits[0].log_likelihood)
    assert last_row(*fits)["p_value"] == pytest.approx(scipy.stats.chi2.sf(statistic, 1) / 2)
    larger = jd.dedicom(spread, 0, loss="negative_binomial", covariates={"z": Z})
    assert last_row(*fits, larger)[["test", "df_change"]].tolist() == ["chi-square", 1]
    shrunken = [jd.dedicom(COUNTS, 0, effects="random", covariates=each, **POISSON) for each in (None, {"z": Z})]
    assert_untested("'a' has random effects", *shrunken)
