import re
import tracemalloc
from dataclasses import replace

import jax
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.special import xlogy

import jaxdedicom as jd
from jaxdedicom.losses.counts import Poisson
from jaxdedicom.models.dedicom3 import Dedicom3Model
from jaxdedicom.models.gipscal import GipscalModel
from jaxdedicom.models.skew import SkewModel


def off_diagonal(counts):
    return np.where(np.eye(9, dtype=bool), np.nan, counts.values)


def test_frames_hold_the_fit_as_labelled_floats(fit, counts, tmp_path):
    frames = jd.to_frames(fit.name_dimensions(["size", "side"]), counts.to_frame().iloc[::-1])
    fitted = np.asarray(fit.A @ fit.R @ fit.A.T)
    errors = off_diagonal(counts) - fitted
    assert frames["A"].loc["=b", "side"] == fit.A[1, 1]
    assert frames["R"].loc["size", "side"] == fit.R[0, 1]
    np.testing.assert_allclose(frames["fitted"], fitted)
    np.testing.assert_allclose(frames["residuals"], errors)
    for side, axis in (("sender", 1), ("receiver", 0)):
        expected = 1 - np.nansum(errors**2, axis) / np.nansum(off_diagonal(counts) ** 2, axis)
        np.testing.assert_allclose(frames["objects"][f"explained_as_{side}"], expected)
        assert frames["objects"][f"loss_as_{side}"].sum() == pytest.approx(float(fit.loss))
    i, j = np.unravel_index(np.nanargmax(errors**2), errors.shape)
    assert frames["largest_residuals"].index[0] == (counts.labels[i], counts.labels[j])
    assert all((frame.dtypes == np.float64).all() for frame in frames.values())
    assert "size" in frames["R"].round(2).to_latex()
    frames["R"].to_excel(tmp_path / "R.xlsx")
    np.testing.assert_allclose(pd.read_excel(tmp_path / "R.xlsx", index_col=0, engine="openpyxl"), fit.R)


def test_weights_and_the_skew_part_count_as_in_the_fit(holding):
    rng = np.random.default_rng(0)
    X, W, A = rng.normal(size=(5, 5)), rng.integers(0, 3, (5, 5)), rng.normal(size=(5, 2))
    plain = jd.to_frames(holding(jd.DedicomModel(A, np.eye(2))), X, weights=W)
    np.testing.assert_allclose(plain["objects"]["loss_as_receiver"], (W * (X - A @ A.T) ** 2).sum(0))
    np.testing.assert_array_equal(plain["residuals"].isna(), W == 0)
    skew = holding(SkewModel(A, np.array([2.0])))
    np.testing.assert_allclose(jd.to_frames(skew, X)["residuals"], (X - X.T) / 2 - skew.reconstruct(), atol=1e-14)


def test_a_likelihood_gives_means_deviances_and_pearsons_residuals(holding, baseline_of):
    rng = np.random.default_rng(1)
    A, rows, Z = rng.normal(size=(5, 1)), rng.normal(size=(5, 1)) + 2, rng.normal(size=(5, 5))
    baseline = baseline_of(Poisson(), {"rows": rows}, z=(0.3, Z))
    means = np.exp(rows + 0.3 * Z + 0.5 * A @ A.T)
    X = rng.poisson(means)
    frames = jd.to_frames(holding(jd.DedicomModel(A, np.array([[0.5]])), baseline=baseline), X)

    def deviance(means):
        return 2 * (xlogy(X, X / means) - X + means).sum(1)

    np.testing.assert_allclose(frames["fitted"], means)
    np.testing.assert_allclose(frames["pearson_residuals"], (X - means) / means**0.5)
    np.testing.assert_allclose(
        frames["objects"]["explained_as_sender"], 1 - deviance(means) / deviance(X.mean(1)[:, None])
    )
    assert frames["coefficients"].loc["z", "coefficient"] == 0.3
    np.testing.assert_array_equal(frames["effects"], rows)


def test_a_stack_has_its_slices_one_below_the_other(holding):
    rng = np.random.default_rng(2)
    model = Dedicom3Model(rng.normal(size=(4, 2)), rng.normal(size=(2, 2)), rng.normal(size=(3, 2)))
    fit = holding(model, slices=("x", "y", "z"), labels=((0, 1), "b", 7, "d"))
    frames = jd.to_frames(fit)
    np.testing.assert_allclose(frames["fitted"].loc["y"], model.reconstruct()[1])
    assert frames["D"].loc["z", "dim1"] == model.D[2, 0]
    assert frames["A"].index.tolist() == [(0, 1), "b", 7, "d"]


@pytest.mark.full
def test_a_large_sparse_table_is_never_made_dense(holding):
    rng, n = np.random.default_rng(3), 30_000
    X = sp.random_array((n, n), density=3 / n, random_state=rng, format="lil")
    X[17, 5], A = 40.0, rng.normal(size=(n, 2)) / 100
    fit, X = holding(jd.DedicomModel(A, np.eye(2))), X.tocsr()
    tracemalloc.start()
    frames, links = jd.to_frames(fit, X), jd.top_links(fit, list(range(300)), 2, exclude=X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < n * n * 8 / 20
    assert set(frames) == {"A", "R", "objects", "largest_residuals"}
    assert frames["largest_residuals"]["residual"].iloc[0] == pytest.approx(40 - A[17] @ A[5])
    assert frames["objects"]["loss_as_sender"][17] == pytest.approx(((X[[17]].toarray() - A[17] @ A.T) ** 2).sum())
    assert len(links) == 600


def test_the_summary_gives_the_shares_of_the_harder_parts(fit, counts):
    X, fitted = off_diagonal(counts), np.asarray(fit.reconstruct())
    E = X - fitted
    expected = [1 - np.nansum(E**2) / np.nansum((X - np.nanmean(X)) ** 2)]
    expected += [1 - np.nansum((E + sign * E.T) ** 2) / np.nansum((X + sign * X.T) ** 2) for sign in (1, -1)]
    np.testing.assert_allclose(fit.shares, expected)
    assert "{:.1%} of the centered table, {:.1%} of the symmetric part, {:.1%} of the skew".format(*expected) in str(
        fit
    )
    symmetric = jd.dedicom(X + X.T, 2, n_starts=2)
    assert np.isnan(symmetric.shares.skew)
    assert "skew" not in str(symmetric)


def test_a_complete_table_is_centered_without_its_padding(counts):
    X = np.nan_to_num(counts.values)
    fit = jd.dedicom(X, 2, n_starts=2)
    assert fit.shares.centered == pytest.approx(1 - float(fit.loss) / X.var() / X.size)


def test_compare_has_a_row_for_each_fit_and_warns_of_unlike_ones(fit, counts):
    lower = jd.dedicom(counts, 1, diagonal=False, n_starts=2)
    table = jd.compare({"one": lower, "two": fit})
    assert list(table.select_dtypes(int)) == ["rank", "df", "converged"]
    latex = table.rename(index={"one": "50% & more"}).round(2).to_latex(float_format="%.2f")
    assert not re.search(r"(?<!\\)[_%]", latex)
    assert "two & 2 & " in latex
    shuffled = np.array(counts.values)
    shuffled[0, 1], shuffled[2, 3] = shuffled[2, 3], shuffled[0, 1]
    for other in (np.sqrt(counts.values), shuffled):
        with pytest.warns(UserWarning, match="different tables.*'other'"):
            jd.compare({"one": lower, "other": jd.dedicom(other, 1, diagonal=False, n_starts=2)})
    jd.compare({"one": lower, "reordered": jd.dedicom(counts.values[::-1, ::-1], 1, diagonal=False, n_starts=2)})
    assert table.loc["two", ["rank", "explained", "aic", "converged"]].tolist() == [2, fit.explained, fit.aic, 1]
    with pytest.warns(UserWarning, match="different numbers of cells"):
        jd.compare({"off": lower, "whole": jd.dedicom(counts, 1, n_starts=2)})
    with pytest.warns(UserWarning, match="'cut' did not converge"):
        jd.compare({"cut": replace(fit, status=np.int32(jd.Status.MAX_ITER))})


def test_names_follow_the_dimensions_and_go_with_them(fit, tmp_path):
    named = fit.name_dimensions(["size", "side"])
    jd.save(named, tmp_path / "f.npz")
    assert jd.load(tmp_path / "f.npz").dimensions == jd.normalize(named, "unit_length").dimensions == ("size", "side")
    assert jd.align(fit, named).dimensions == named.dimensions
    assert jd.rotate(named).dimensions is jd.align(named, fit).dimensions is None
    assert "side" in str(named)
    assert "dim2" not in str(named) + named._repr_html_()
    for wrong in ("ab", ["a"], ["a", "a"], [1, 2], {"a": "b", "c": "d"}):
        with pytest.raises(ValueError, match="names must"):
            fit.name_dimensions(wrong)


def test_a_table_converts_to_a_frame(counts):
    assert counts.to_frame().loc["=b", "c"] == counts.values[1, 2]
    stack = jd.Table([sp.csr_array([[0, 2], [0, 0]]), sp.csr_array([[0, 0], [5, 0]])], ["a", "b"], ["x", "y"])
    assert stack.to_frame().to_numpy().tolist() == [["x", "a", "b", 2], ["y", "b", "a", 5]]


def test_reports_convert_to_frames_and_escape_their_labels(fit, counts):
    report = jd.bootstrap(jd.dedicom, counts, 2, diagonal=False, n_starts=2, n_replicates=20)
    assert report.to_frame().loc[("A", "=b", "dim2"), "upper"] == report.upper["A"][1, 1]
    selection = jd.select_rank(jd.dedicom, counts, [1, 2], diagonal=False, n_folds=5, n_starts=2)
    assert selection.to_frame().loc[2, "error"] == selection.error[1]
    for labelled in (fit, report):
        assert "&lt;b&gt;a&lt;/b&gt;" in labelled._repr_html_()
        assert "<b>" not in labelled._repr_html_()
    assert "<table" in selection._repr_html_()
    assert jd.uniqueness(fit).to_frame()["unique"].tolist() == [False]


@pytest.mark.full
def test_the_other_reports_convert_too(fit, counts):
    check = jd.cross_check(jd.dedicom, counts, 2, fit=fit, diagonal=False)
    assert check.to_frame().loc[0, "gradient"] == check.gradient
    symmetry, near = jd.symmetry_test(counts), jd.near_equivalence(counts, 2)
    assert symmetry.to_frame().loc["quasi_symmetry", "df"] == symmetry.quasi_symmetry.df
    assert near.to_frame().loc[0, "gap"] == near.gap
    planes = jd.bimensions(near.gipscal)
    assert planes.to_frame().loc[1, "angle"] == planes.angle[0]
    limits = jd.intervals(jd.gipscal, counts, 2, errors="pairs")
    assert limits.to_frame().loc[("constant", "", ""), "lower"] == limits.lower["constant"]
    assert all("<table" in report._repr_html_() for report in (check, symmetry, near, planes, limits))


def test_memberships_are_shares_that_ignore_the_lengths_of_the_columns(holding):
    A = np.array([[3.0, 0], [4, 30], [0, -40], [0, 0]])
    found = jd.memberships(holding(jd.DedicomModel(A, np.eye(2)), labels=tuple("abcd")))
    np.testing.assert_allclose(found[["dim1", "dim2"]], [[1, 0], [0.64, 0.36], [0, 1], [np.nan] * 2])
    assert found["main"].tolist()[:3] == ["dim1", "dim1", "dim2"]
    planes = GipscalModel(np.array([[3.0, 4, 0], [0, 0, 2]]), np.ones(1), np.zeros(()))
    assert jd.memberships(holding(planes))["main"].tolist() == ["bimension 1", "dim3"]


def test_top_links_skip_the_source_and_what_is_excluded(holding):
    a = np.array([[4.0], [3], [2], [1]])
    fit = holding(jd.DedicomModel(a, np.ones((1, 1))), labels=tuple("wxyz"))
    assert jd.top_links(fit, "x").to_numpy().tolist() == [["w", 12], ["y", 6], ["z", 3]]
    assert jd.top_links(fit, "x", 1, exclude=["w"])["target"].tolist() == ["y"]
    known = pd.DataFrame(0.0, list("zyxw"), list("zyxw"))
    known.loc["w", "x"], known.loc["w", "y"] = 1, np.nan
    assert jd.top_links(fit, ["w", "z"], 1, known).to_numpy().tolist() == [["w", "y", 8], ["z", "w", 4]]
    assert jd.top_links(fit, "x", exclude=nx.path_graph("wxyz"))["target"].tolist() == ["z"]
    assert jd.top_links(fit, "x", exclude=list("wyz")).empty
    stack = holding(Dedicom3Model(a, np.ones((1, 1)), np.array([[1.0], [2]])), slices=("low", "high"))
    assert jd.top_links(stack, 3, 1).to_numpy().tolist() == [["high", 0, 16]]
    assert jd.top_links(stack, 3, 1, slice="low").to_numpy().tolist() == [[0, 4]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: jd.to_frames(fit, np.ones((3, 3))), "shaped like the table"),
        (lambda fit: jd.to_frames(jax.tree.map(lambda x: np.stack([x, x]), fit)), "not a batch"),
        (lambda fit: jd.compare([fit]), "dict from names"),
        (lambda fit: jd.top_links(fit, "nobody"), "'nobody'"),
        (lambda fit: jd.top_links(fit, "c", 0), "k must"),
        (lambda fit: jd.top_links(fit, "c", slice=0), "three-way"),
    ],
)
def test_bad_input_is_named(fit, call, message):
    with pytest.raises(ValueError, match=message):
        call(fit)
