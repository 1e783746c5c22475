"""Factors, against dummies in a design matrix and against figures from R."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxdedicom as jd
from jaxdedicom.data.cellwise import cellwise
from jaxdedicom.data.table import as_table
from jaxdedicom.fitting.glm import aliasing
from jaxdedicom.fitting.glm.aliasing import Dummies, dropped_levels
from jaxdedicom.inference import select_rank

N = 9
RNG = np.random.default_rng(0)
GROUPS = RNG.integers(0, 3, (N, N))
Z = RNG.normal(size=(N, N))
X = RNG.poisson(30 * np.exp(0.3 * Z + np.array([0, 0.4, -0.5])[GROUPS] + RNG.normal(0, 0.3, (N, 1)))).astype(float)
KINDS = jd.Factor(np.array(["far", "near", "own"])[GROUPS])
POISSON = {"loss": "poisson", "covariates": {"kind": KINDS, "z": Z}}
ROWS, COLUMNS = np.indices((N, N))


def dummies(*tables):
    return np.concatenate([np.equal.outer(np.ravel(T), np.unique(T)) for T in tables], 1) * 1.0


def independent_columns(design):
    """Keep each column that adds to those before it, as R does."""
    ranks = [np.linalg.matrix_rank(design[:, : k + 1]) for k in range(design.shape[1])]
    return np.diff([0, *ranks]) > 0


def test_levels_come_from_arrays_frames_and_stacks():
    frame = pd.DataFrame([["b", None], ["a", "b"]], index=["x", "y"], columns=["y", "x"])
    factor = jd.Factor(frame)
    assert (factor.levels, factor.codes.labels) == (("a", "b"), ("x", "y"))
    np.testing.assert_array_equal(factor.codes.values, [[np.nan, 1], [1, 0]])
    assert jd.Factor(frame.astype(pd.CategoricalDtype(["b", "c", "a"]))).levels == ("b", "a")
    stack = jd.Factor({2019: [[10, 2], [2, 2]], 2020: [[2, 2], [2, 3]]})
    assert (stack.levels, stack.codes.slices, stack.codes.values[:, 1, 1].tolist()) == (
        (2, 3, 10),
        (2019, 2020),
        [0, 1],
    )
    assert jd.Factor(GROUPS) == jd.Factor(GROUPS.tolist()) != KINDS


def test_the_ready_made_covariates():
    table = jd.Table(np.ones((3, 3)), list("abc"))
    pairs, directed = (jd.covariates.pairs(table, directed=x).codes.values for x in (False, True))
    assert (pairs == pairs.T).all()
    assert (len(np.unique(pairs)), len(np.unique(directed))) == (6, 9)
    assert jd.covariates.pairs(table, directed=True).levels[int(directed[2, 0])] == ("c", "a")
    same = jd.covariates.same(pd.Series(["f", None, "f"], list("cab")))
    np.testing.assert_array_equal(same.values[0], [1, np.nan, 1])
    assert same.labels == ("c", "a", "b")
    assert jd.covariates.difference({"a": 1, "b": 4.5}).values.tolist() == [[0, 3.5], [3.5, 0]]
    shuffled = as_table(pd.DataFrame(np.eye(3), index=list("abc"), columns=list("cab")))
    assert cellwise(jd.covariates.difference([0, 1, 3]), shuffled, "z")[0].tolist() == [0, 1, 3]
    with pytest.raises(ValueError, match=r"must be numbers.*Use same"):
        jd.covariates.difference(["x", "y"])
    with pytest.raises(ValueError, match="one value for each object"):
        jd.covariates.same(np.eye(3))


@pytest.mark.parametrize("seed", range(12))
def test_the_dropped_levels_are_those_that_earlier_columns_imply(seed):
    rng = np.random.default_rng(seed)
    counted = rng.random((N, N)) < rng.uniform(0.2, 1)
    choices = [
        GROUPS,
        ROWS // 2,
        np.minimum(ROWS, COLUMNS) * N + np.maximum(ROWS, COLUMNS),
        np.diag(np.arange(1, N + 1)),
    ]
    tables = [choices[i] for i in rng.permutation(4)[: 1 + seed % 3]]
    effects = [Dummies.of_effect(kind, counted) for kind in ("rows", "columns")[: seed % 4]]
    found = dropped_levels(effects, [Dummies.of_table(T, T.max() + 1, counted) for T in tables])
    design = [each.matrix().toarray() for each in effects] + [np.roll(dummies(T[counted]), -1, 1) for T in tables]
    kept = np.split(independent_columns(np.concatenate(design, 1)), np.cumsum([part.shape[1] for part in design]))
    for T, dropped, expected in zip(tables, found, kept[len(effects) :], strict=False):
        assert dropped[np.unique(T[counted])].tolist() == np.roll(~expected, 1).tolist()


def test_bad_factors_are_named():
    holed = np.where((ROWS == 1) & (COLUMNS == 2), np.nan, GROUPS)
    for message, covariates in [
        ("'kind' has nan at row 1, column 2, a missing level where X is observed", {"kind": jd.Factor(holed)}),
        ("'kind' must have the shape of X", {"kind": jd.Factor(GROUPS[1:, 1:])}),
        ("'z' is collinear with the effects and the factors", {"pairs": jd.covariates.pairs(X), "z": Z + Z.T}),
    ]:
        with pytest.raises(ValueError, match=message):
            jd.dedicom(X, 0, loss="poisson", covariates=covariates)
    with pytest.raises(ValueError, match="Make it outside jit"):
        jax.make_jaxpr(jd.Factor)(GROUPS)


@pytest.mark.slow
def test_a_factor_is_its_dummies(glm, tmp_path):
    design = np.c_[Z.ravel(), dummies(GROUPS)[:, 1:], dummies(ROWS, COLUMNS)]
    beta, means, _ = glm(X.ravel(), design, np.exp, lambda mu: mu, lambda mu: mu)
    fit = jd.dedicom(X, 0, **POISSON)
    np.testing.assert_allclose([fit.coefficients["z"], *fit.coefficients["kind"]], np.insert(beta[:3], 1, 0), atol=1e-7)
    np.testing.assert_allclose(fit.reconstruct().ravel(), means, rtol=1e-6)
    assert (fit.df, fit.levels) == (N * N - np.linalg.matrix_rank(design), {"kind": ("far", "near", "own")})
    independence = X.sum(1)[:, None] * X.sum(0) / X.sum()
    assert fit.total == pytest.approx(2 * (X * np.log(X / independence)).sum())
    assert "factor kind: far 0; near 0." in repr(fit)
    assert jd.to_frames(fit)["coefficients"].index.tolist() == ["z", "kind[far]", "kind[near]", "kind[own]"]
    jd.save(fit, tmp_path / "fit")
    assert repr(jd.load(tmp_path / "fit")) == repr(fit)


@pytest.mark.full
def test_intervals_the_bootstrap_and_the_plot_have_the_levels(glm):
    design = np.c_[Z.ravel(), dummies(GROUPS)[:, 1:], dummies(ROWS, COLUMNS)]
    errors = np.insert(np.diag(glm(X.ravel(), design, np.exp, lambda mu: mu, lambda mu: mu)[2])[:3] ** 0.5, 1, 0)
    report = jd.intervals(jd.dedicom, X, 0, dispersion=1, **POISSON)
    np.testing.assert_allclose(report.standard_error["coefficients"], errors, rtol=1e-5, atol=1e-9)
    as_covariates = {"z": Z, "near": GROUPS == 1, "own": GROUPS == 2}
    by_pairs = [
        jd.intervals(jd.dedicom, X, 0, errors="pairs", **POISSON | c) for c in ({}, {"covariates": as_covariates})
    ]
    np.testing.assert_allclose(np.delete(by_pairs[0].lower["coefficients"], 1), by_pairs[1].lower["coefficients"], 1e-5)
    replicated = jd.bootstrap(jd.dedicom, X, 0, n_replicates=400, **POISSON).standard_error["coefficients"]
    np.testing.assert_allclose(replicated, errors * float(report.fit.dispersion) ** 0.5, rtol=0.15)
    assert [label.get_text() for label in jd.plot.coefficients(report).get_yticklabels()][2] == "kind[near]"
    assert "kind[own]" in repr(report)


@pytest.mark.full
def test_absorbed_and_infinite_levels_are_reported_and_counted():
    with pytest.warns(UserWarning, match="coefficients of 'region' are NaN"):
        absorbed = jd.dedicom(X, 0, loss="poisson", covariates={"region": jd.Factor(ROWS // 3), "z": Z})
    plain = jd.dedicom(X, 0, loss="poisson", covariates={"z": Z})
    assert (absorbed.df, absorbed.aic) == (plain.df, pytest.approx(plain.aic))
    np.testing.assert_array_equal(absorbed.coefficients["region"], [0, np.nan, np.nan])
    empty = jd.dedicom(np.where(GROUPS == 0, 0, X), 0, **POISSON)
    left_out = jd.dedicom(np.where(GROUPS == 0, np.nan, X), 0, **POISSON)
    assert empty.converged
    assert (empty.df, empty.n_parameters) == (left_out.df, left_out.n_parameters + 1)
    np.testing.assert_allclose(empty.coefficients["kind"], [-np.inf, 0, left_out.coefficients["kind"][2]], atol=1e-7)
    assert (empty.reconstruct()[GROUPS == 0] == 0).all()
    assert jd.cross_check(jd.dedicom, np.where(GROUPS == 0, 0, X), 0, **POISSON).passed


@pytest.mark.full
def test_other_factors_and_sizes_compile_nothing(compilations):
    jd.dedicom(X, 0, **POISSON)
    with compilations() as compiled:
        jd.dedicom(X[2:, 2:], 0, loss="poisson", covariates={"own": jd.covariates.diagonal(X[2:, 2:])})
    assert compiled == []


@pytest.mark.full
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_diagonal_as_a_factor_is_the_diagonal_left_out_however_large(dtype):
    stayers, options = (X + 1e4 * np.diag(X.sum(1))).astype(dtype), {"loss": "poisson", "ridge": 1e-3, "n_starts": 8}
    fit = jd.dedicom(stayers, 1, covariates={"own": jd.covariates.diagonal(X)}, **options)
    without = jd.dedicom(stayers, 1, diagonal=False, **options)
    assert fit.converged
    assert (fit.loss, fit.df) == (
        pytest.approx(float(without.loss), rel=1e-7 if dtype is np.float64 else 1e-3),
        without.df,
    )


@pytest.mark.full
def test_pair_effects_in_a_stack(glm):
    rng = np.random.default_rng(1)
    pact = rng.random((3, N, N)) < 0.3
    trade = rng.poisson(X * np.exp(0.4 * pact + rng.normal(0, 0.2, (3, N, 1)))).astype(float)
    k, i, j = np.indices(trade.shape)
    design = np.c_[pact.ravel(), dummies(k * N + i, k * N + j, i * N + j)]
    beta, _, covariance = glm(trade.ravel(), design, np.exp, lambda mu: mu, lambda mu: mu)
    covariates = {"pact": pact, "pair": jd.covariates.pairs(trade, directed=True)}
    report = jd.intervals(jd.rescal, trade, 0, dispersion=1, loss="poisson", covariates=covariates)
    assert report.fit.coefficients["pact"] == pytest.approx(beta[0], abs=1e-7)
    assert report.fit.df == trade.size - np.linalg.matrix_rank(design)
    assert report.standard_error["coefficients"][0] == pytest.approx(covariance[0, 0] ** 0.5, rel=1e-5)


@pytest.mark.full
def test_a_term_that_a_factor_partly_repeats_is_counted_rightly():
    options = {"loss": "poisson", "ridge": 0.1, "n_starts": 4, "covariates": {"pairs": jd.covariates.pairs(X)}}
    fit = jd.dedicom(X, 2, **options)
    # Beside the pairs only the term's skew part counts: one plane of centred loadings.
    assert fit.df == (N - 1) * (N - 2) // 2 - (2 * N - 5)
    assert jd.cross_check(jd.dedicom, X, 2, **options).passed


@pytest.mark.full
def test_twenty_thousand_levels_take_a_few_tables_of_memory():
    rng, n = np.random.default_rng(2), 200
    mean = 20 * np.exp(rng.normal(0, 0.3, (n, n)))
    counts = rng.poisson((mean + mean.T) * rng.uniform(0.5, 2, (n, 1))).astype(float)
    pairs = jd.covariates.pairs(counts)
    program = jax.jit(lambda X: jd.dedicom(X, 0, loss="poisson", covariates={"pairs": pairs})).lower(counts).compile()
    fit, expected = program(counts), jd.symmetry_test(counts).quasi_symmetry
    assert (fit.converged, fit.df, fit.loss) == (True, expected.df, pytest.approx(expected.deviance))
    assert program.memory_analysis().temp_size_in_bytes < 60 * counts.nbytes


@pytest.mark.full
def test_past_the_limit_only_references_are_dropped_and_a_warning_says_so(monkeypatch):
    monkeypatch.setattr(aliasing, "MOST_DUMMIES", 5)
    with pytest.warns(UserWarning, match="df may be too low"):
        fit = jd.dedicom(X, 0, **POISSON)
    assert fit.df == N * N - 2 * N - 2


def test_cells_with_a_level_of_their_own_are_not_held_out():
    folds = select_rank._folds(X >= 0, 5, np.random.default_rng(0))
    kept = select_rank._with_lone_levels_kept(folds, {"own": jd.covariates.diagonal(X), "z": Z})
    np.testing.assert_array_equal(kept, np.where(ROWS == COLUMNS, -1, folds))
    with pytest.raises(ValueError, match="Each level of covariate 'pairs' is held out whole"):
        jd.select_rank(jd.skew_dedicom, X, [0, 2], loss="poisson", covariates={"pairs": jd.covariates.pairs(X)})


@pytest.mark.full
def test_factors_are_tested_against_each_other():
    pairs = {"pairs": jd.covariates.pairs(X)}
    covariates = {"independence": None, "own cells": {"own": jd.covariates.diagonal(X)}, "quasi-symmetry": pairs}
    fits = {name: jd.dedicom(X, 0, loss="poisson", covariates=each) for name, each in covariates.items()}
    assert jd.compare(fits, nested=True)["df_change"].tolist()[1:] == [N, N * (N - 3) // 2]
    fits = {
        effects: jd.dedicom(X, 0, loss="poisson", effects=effects, covariates=pairs) for effects in ("none", "both")
    }
    tests, change = jd.symmetry_test(X), jd.compare(fits, nested=True)["deviance_change"]["both"]
    assert change == pytest.approx(tests.symmetry.deviance - tests.quasi_symmetry.deviance)


@pytest.mark.full
def test_a_new_object_is_placed_beside_a_factor():
    fit = jd.dedicom(X[:-1, :-1], 0, loss="poisson", covariates={"kind": jd.Factor(GROUPS[:-1, :-1])})
    larger = jd.project(fit, sent=X[-1, :-1], received=X[:-1, -1], covariates={"kind": jd.Factor(GROUPS)})
    shape = np.exp(fit.effects["columns"] + np.asarray(fit.coefficients["kind"])[GROUPS[-1, :-1]])
    np.testing.assert_allclose(larger.reconstruct()[-1, :-1], shape * X[-1, :-1].sum() / shape.sum(), rtol=1e-6)
    with pytest.raises(ValueError, match="a level there that the fit has no coefficient for"):
        jd.project(fit, sent=X[-1, :-1], covariates={"kind": jd.Factor(np.where(ROWS == N - 1, 7, GROUPS))})


@pytest.mark.full
@pytest.mark.parametrize(
    ("table", "fitter", "rank", "factor", "diagonal", "deviance", "df"),
    [
        ("mobility_occupational_status", jd.dedicom, 1, jd.covariates.diagonal, True, 32.56098, 34),
        ("mobility_occupational_status", jd.dedicom, 0, jd.covariates.pairs, True, 22.93476, 21),
        ("mobility_ocg1973", jd.dedicom, 0, jd.covariates.pairs, True, 46.23352, 6),
        ("mobility_ocg1973", jd.skew_dedicom, 2, jd.covariates.pairs, True, 0.08265, 1),
        ("mobility_glass", jd.dedicom, 0, jd.covariates.pairs, False, 15.5806, 15),
        ("journal_citations_2010", jd.dedicom, 0, jd.covariates.pairs, False, 1688.1121, 825),
    ],
)
def test_the_figures_of_gnm(real, table, fitter, rank, factor, diagonal, deviance, df):
    cells = real(table)
    fit = fitter(cells, rank, loss="poisson", diagonal=diagonal, covariates={"factor": factor(cells)})
    assert (fit.converged, fit.loss, fit.df) == (True, pytest.approx(deviance, rel=3e-6, abs=5e-6), df)
    if table.startswith("journal"):
        scores = jd.net_flows(fit)["score"][["JRSS-B", "AoS", "Bka", "JASA"]]
        np.testing.assert_allclose(scores, [2.09112, 1.37674, 1.28842, 1.26195], atol=1e-5)
