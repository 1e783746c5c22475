"""Small plain fits share a few padded programs, and nobody can tell."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxdedicom as jd
from jaxdedicom.fitting import layout, ranges, route
from jaxdedicom.fitting.layout import PaddedLayout, layout_of
from jaxdedicom.models.catalog import planned
from jaxdedicom.runtime import threads

pytestmark = pytest.mark.filterwarnings("ignore::jaxdedicom.ConvergenceWarning")


def table(n, slices=(), seed=0):
    rng = np.random.default_rng(seed)
    A = rng.uniform(0.2, 1.2, (n, 5)) ** 3 * rng.uniform(0.5, 1.5, (*slices, 1, 5))
    return A @ (2 * np.eye(5) + rng.normal(size=(5, 5))) @ A.mT + rng.normal(scale=0.2, size=(*slices, n, n))


def holes(X):
    return np.where(np.arange(X.size).reshape(X.shape) % 13 == 5, np.nan, X)


def without_origins(baseline):
    """Undo the shift of the covariates, which is chosen from the cells that can be seen, and so differs in a trace."""
    if baseline is None or baseline.known is None:
        return baseline
    known = baseline.known + baseline.level
    return replace(baseline, effects=baseline.reported_effects(), known=known, origins=0 * baseline.origins)


def assert_agree(plain, traced):
    assert jax.tree.structure(plain) == jax.tree.structure(traced)
    for found, expected in zip(jax.tree.leaves(plain), jax.tree.leaves(traced), strict=True):
        assert (type(found), found.shape, found.dtype) == (type(expected), expected.shape, expected.dtype)
    np.testing.assert_allclose(plain.history[:3], traced.history[:3], rtol=1e-5, atol=1e-12)
    assert plain.loss == pytest.approx(float(traced.loss), rel=1e-7, abs=1e-12)
    assert (plain.status, plain.diagonal, plain.ridge) == (traced.status, traced.diagonal, traced.ridge)
    assert (plain.df, plain.n_observed) == (traced.df, traced.n_observed)
    others = [jax.tree.leaves((x.total, without_origins(x.baseline), x.constraint)) for x in (plain, traced)]
    for padded, exact in zip(*others, strict=True):
        np.testing.assert_allclose(padded, exact, rtol=1e-5, atol=1e-5)
    for name, x in plain.model.parameters().items():
        np.testing.assert_allclose(x, getattr(traced.model, name), atol=1e-5, err_msg=name)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def full(*values):
    return pytest.param(*values, marks=pytest.mark.full)


def counts(n, slices=(), seed=0):
    X = table(n, slices, seed)
    return np.random.default_rng(seed).poisson(40 * np.exp(X / X.std() / 2)).astype(float)


def covariates(n, count):
    return dict(enumerate(np.random.default_rng(1).normal(size=(count, n, n))))


def pattern(n, rank):
    return jd.Pattern((np.arange(n)[:, None] + np.arange(rank)) % (rank + 1) > 0)


def basis(n, m, seed=2):
    return np.c_[np.ones(n), np.random.default_rng(seed).normal(size=(n, m - 1))]


POISSON = {"loss": "poisson", "diagonal": False, "ridge": 0.01}


@pytest.mark.parametrize(
    ("fitter", "X", "rank", "options"),
    [
        (jd.dedicom, table(11), 3, {}),
        slow(jd.dedicom, holes(table(13)), 1, {"ridge": 0.01, "key": 5}),
        slow(jd.gipscal, table(9), 2, {"ridge": 0.05, "diagonal": False}),
        full(jd.dedicom, table(37), 5, {"diagonal": False}),
        full(jd.dedicom, table(100), 3, {"init": "random"}),
        full(jd.dedicom, table(3), 3, {"init": "symmetric"}),
        full(jd.dedicom, -table(10) - table(10).T, 2, {"balance": (1, 2)}),
        full(jd.dedicom, table(10), 3, {"method": "gradient", "diagonal": False, "ridge": 0.01}),
        full(jd.dedicom, table(10), 3, {"init": np.eye(10, 3) * [1, 0, 1], "n_starts": 1}),
        full(jd.skew_dedicom, holes(table(11)), 4, {"ridge": 0.01}),
        full(jd.skew_dedicom, table(11), 2, {"diagonal": False}),
        full(jd.gipscal, table(17), 3, {"ridge": 0.05}),
        full(jd.gipscal, table(9), 4, {"variant": "chino", "method": "gradient", "ridge": 0.05}),
        full(jd.escoufier_grorud, table(9), 4, {}),
        full(jd.biased_dedicom, abs(table(9)) + 1, 2, {"ridge": 0.01}),
        full(jd.dual_domain, table(9), 3, {"diagonal": False, "ridge": 0.01}),
        full(jd.minres, table(9) + table(9).T, 3, {"ridge": 0.01}),
        full(jd.dedicom3, table(9, (3,)), 2, {"ridge": 0.01, "diagonal": False}),
        slow(jd.rescal, holes(table(9, (3,))), 3, {}),
        slow(jd.dedicom, counts(11), 2, POISSON | {"covariates": covariates(11, 1), "offset": table(11) / 50}),
        full(jd.dedicom, counts(9), 3, POISSON | {"constraint": jd.Subspace(basis(9, 6))}),
        full(jd.gipscal, counts(9) / 40, 0, POISSON | {"effects": "none", "covariates": covariates(9, 3)}),
        slow(jd.dedicom, table(11), 3, {"constraint": pattern(11, 3), "ridge": 0.01}),
        slow(jd.dedicom, table(11), 2, {"constraint": jd.Subspace(basis(11, 5))}),
        full(jd.dedicom, abs(table(11)), 3, {"constraint": jd.Nonnegative(), "ridge": 0.01}),
        full(
            jd.dedicom,
            table(9),
            2,
            {"constraint": jd.ColumnSubspaces([basis(9, 4), basis(9, 12, 3)[:, 1:6]]), "init": "symmetric"},
        ),
        full(jd.dedicom, counts(9), 2, POISSON | {"constraint": pattern(9, 2), "method": "gradient"}),
        full(jd.dedicom, holes(table(11)), 2, {"constraint": jd.Subspace(basis(11, 5))}),
        full(jd.dedicom, counts(9), 2, POISSON | {"init": basis(9, 2), "n_starts": 1}),
        full(jd.dual_domain, table(9), 2, {"constraint": (pattern(9, 2), jd.Subspace(basis(9, 5))), "ridge": 0.01}),
        full(jd.dual_domain, table(9), 2, {"effects": "columns", "ridge": 0.01}),
        full(jd.skew_dedicom, counts(9), 2, POISSON),
        full(jd.skew_dedicom, table(9), 2, {"constraint": jd.Subspace(basis(9, 5))}),
        full(jd.gipscal, counts(9), 3, POISSON | {"effects": "none"}),
        full(jd.biased_dedicom, abs(table(9)) + 1, 2, {"ridge": 0.01, "constraint": pattern(9, 2)}),
        full(jd.minres, table(9) + table(9).T, 2, {"ridge": 0.01, "constraint": pattern(9, 2)}),
        full(jd.dedicom3, counts(9, (3,)), 2, POISSON | {"covariates": covariates(9, 1)}),
        full(jd.rescal, counts(9, (3,)) / 500, 3, POISSON | {"loss": "bernoulli", "effects": "constant"}),
        full(jd.rescal, holes(table(9, (3,))), 3, {"relations": "equal"}),
        full(jd.rescal, counts(9, (3,)), 2, POISSON | {"relations": "proportional"}),
    ],
    ids=lambda x: getattr(x, "__name__", ""),
)
@pytest.mark.filterwarnings("ignore:The communality", "ignore:.*spare dimension")
def test_every_start_of_a_padded_fit_is_that_of_the_exact_one(fitter, X, rank, options):
    options = {"n_starts": 8} | options | ({"weights": ~np.isnan(X)} if np.isnan(X).any() else {})
    assert isinstance(layout_of(planned(fitter, X, rank, options)), PaddedLayout)

    def fit(X, tol):
        return fitter(X, rank, **options, tol=tol)

    # A long run can end elsewhere by rounding alone, so the starts are compared before their first step.
    traced = jax.jit(fit)
    np.testing.assert_allclose(
        fit(X, np.inf).starts.objective, traced(X, np.inf).starts.objective, rtol=1e-5, atol=1e-12
    )
    assert_agree(fit(X, 1e-8), traced(X, 1e-8))


@pytest.mark.parametrize("rank", [1, 2, 3, 4])
@pytest.mark.filterwarnings("ignore:.*spare dimension")
def test_a_spare_dimension_stays_among_the_real_objects(rank):
    for X in (np.zeros((4, 4)), np.ones((4, 4)), -np.eye(4), np.diag([0.0, 0, 0, 1])):
        fit = jd.dedicom(X, rank)
        np.testing.assert_allclose(fit.A.T @ fit.A, np.eye(rank), atol=1e-12)
        assert fit.loss == pytest.approx((np.linalg.svdvals(X)[rank:] ** 2).sum(), abs=1e-12)


@pytest.mark.slow
def test_a_fit_of_another_model_gives_any_method_its_loadings():
    X = table(9)
    start = jd.gipscal(X, 2, ridge=0.05, diagonal=False)
    Q = np.linalg.qr(start.A).Q
    for method in ("auto", "gradient"):
        fit = jd.dedicom(X, 2, init=start, method=method)
        assert fit.history[0] == pytest.approx((X**2).sum() - ((Q.T @ X @ Q) ** 2).sum())


def test_other_ranks_sizes_holes_limits_and_folds_compile_nothing(compilations):
    jd.dedicom(table(12), 2)
    jd.dedicom(table(12), 2, diagonal=False)
    with compilations() as seen:
        for n, rank in ((5, 1), (16, 4), (9, 3)):
            str(jd.dedicom(table(n), rank, n_starts=rank, max_iter=10 * n))
            str(jd.dedicom(holes(table(n)), rank, init="random", ridge=0.1))
            str(jd.dedicom(table(n), rank, weights=np.abs(table(n, seed=1)), diagonal=False))
        str(jd.select_rank(jd.dedicom, table(14), range(1, 5)))
    assert seen == []


def test_replicates_and_checks_of_another_size_compile_nothing_and_share_the_loop(compilations):
    def analyse(X):
        fit = jd.dedicom(X, 2)
        return str((jd.rotate(fit), jd.cross_check(jd.dedicom, X, 2, fit=fit), jd.bootstrap(jd.dedicom, X, 2)))

    jd.dedicom(table(12), 2)
    with compilations() as first:
        jd.bootstrap(jd.dedicom, table(12), 2, n_replicates=10)
    assert not [names for names in first if "search_program" in str(names)]
    analyse(table(12))
    with compilations() as again:
        assert "PASSED" in analyse(table(15))
    assert again == []


def test_refits_are_single_fits_whatever_the_number_of_cores(monkeypatch):
    tables = np.stack([table(10, seed=seed) for seed in range(19)])
    fit = route.PlainFit(layout_of(planned(jd.dedicom, tables[0], 2, {"n_starts": 3})))
    singles = np.stack([jd.dedicom(X, 2, n_starts=3).A for X in tables])
    for cores in (1, 2, 5):
        for module in (route, threads):
            monkeypatch.setattr(module, "usable_cores", lambda cores=cores: cores)
        fits, fitted = fit.fit_many(tables, None)
        np.testing.assert_array_equal(fits.A, singles)
        np.testing.assert_allclose(list(fitted), singles @ fits.R @ singles.mT, atol=1e-12)


@pytest.mark.slow
def test_a_wrapper_gets_the_report_of_the_fitter_it_wraps():
    def wrapper(X, rank, **options):
        return jd.dedicom(X, rank, **options)

    X, options = table(12), {"ridge": 0.01, "n_starts": 1}
    np.testing.assert_allclose(
        jd.select_rank(wrapper, X, [2], **options).error,
        jd.select_rank(jd.dedicom, X, [2], **options).error,
        rtol=1e-6,
    )


def test_shapes_stay_exact_inside_a_trace_and_for_a_step_of_ones_own():
    shapes = []

    def step(X, A):
        shapes.append((X.shape, A.shape))
        return X @ A

    jd.dedicom(table(5), 2, method=jd.methods.Update(step), n_starts=1)
    assert set(shapes) == {((5, 5), (5, 2))}
    with_constant_table = jax.jit(lambda: isinstance(layout_of(planned(jd.dedicom, table(5), 2, {})), PaddedLayout))
    assert not with_constant_table()


def test_an_option_may_be_a_numpy_string():
    assert jd.dedicom(table(5), 2, init=np.str_("squares")).loss == jd.dedicom(table(5), 2, init="squares").loss


@pytest.mark.slow
@pytest.mark.parametrize(
    "options_for",
    [
        lambda n, rank: POISSON | {"covariates": covariates(n, rank - 1)},
        full(lambda n, rank: {"constraint": jd.Subspace(basis(n, n - 4)), "diagonal": False}),
        full(lambda n, rank: {"constraint": pattern(n, rank), "diagonal": False}),
    ],
    ids=["poisson", "subspace", "pattern"],
)
@pytest.mark.filterwarnings("ignore:bootstrap.*jumped to another optimum", "ignore:.*Use errors='pairs'")
def test_an_analysis_under_a_loss_or_a_constraint_serves_other_sizes_and_ranks(options_for, compilations):
    def analyse(n):
        X, options = counts(n), options_for(n, 2) | {"n_starts": 4}
        reports = [check(jd.dedicom, X, 2, **options) for check in (jd.cross_check, jd.intervals)]
        reports += [jd.bootstrap(jd.dedicom, X, 2, n_replicates=20, **options)]
        return str((reports, jd.select_rank(jd.dedicom, X, [2], n_folds=3, **options)))

    analyse(12)
    with compilations() as seen:
        assert "PASSED" in analyse(15)
        for n, rank in ((9, 1), (16, 3)):
            str(jd.dedicom(counts(n), rank, **options_for(n, rank)))
    assert seen == []


def traced_size(count):
    request = planned(jd.dedicom, counts(12), 2, POISSON | {"covariates": covariates(12, count)})
    jaxpr = jax.make_jaxpr(lambda: route.begin_fit(request)())()
    return str(jaxpr).count("\n")


@pytest.mark.slow
def test_sixty_four_covariates_make_no_longer_a_program_than_two():
    assert traced_size(64) < 1.05 * traced_size(2)


@pytest.mark.slow
@pytest.mark.xdist_group("test_likelihoods")
def test_only_the_search_repeats_and_separation_waits_for_a_cell_near_a_bound(monkeypatch):
    steps, call = [], route._PlainRoute.call
    monkeypatch.setattr(
        route._PlainRoute, "call", lambda self, step, *rest: steps.append(step) or call(self, step, *rest)
    )
    monkeypatch.setattr(layout, "_LEAST_DIVIDED", 0)
    monkeypatch.setattr(ranges, "usable_cores", lambda: 2)
    fit = route.PlainFit(layout_of(planned(jd.dedicom, counts(9), 2, POISSON | {"covariates": covariates(9, 1)})))
    fit.fit_one()
    assert steps.count("search") > 1
    assert [step for step in steps if step != "search"] == ["prepare", "baseline", "baseline", "sources", "finish"]
    assert fit.executables["baseline"] is fit.executables["search"]
    assert "separation" not in fit.executables


def test_a_long_limit_is_not_paid_for_by_sixteen_histories():
    capacities = [layout_of(planned(jd.dedicom, table(9), 2, {"max_iter": limit})).capacity for limit in (None, 10**6)]
    assert capacities == [16, 1]
