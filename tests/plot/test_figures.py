import io
import subprocess
import sys
from dataclasses import replace
from types import SimpleNamespace

import jax
import matplotlib
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxdedicom as jd
from jaxdedicom.core.model import RescalModel
from jaxdedicom.models.dedicom3 import Dedicom3Model
from jaxdedicom.models.dual import DualModel
from jaxdedicom.models.skew import SkewModel

RANDOM = np.random.default_rng(0)
A, E = RANDOM.normal(size=(9, 4)), RANDOM.normal(size=(9, 9))
R = np.array([[4.0, 2, 0, 0], [-1, 3, 0, 0], [0, 0, 2, 0.5], [0, 0, 0, 1]])
D = np.array([[1.0, 2, 1, 1], [0.5, 1, 3, 1]])
X = A @ R @ A.T + E
NAMES = tuple("abcdefghi")


@pytest.fixture(scope="module")
def fit(holding):
    return holding(jd.DedicomModel(A, R), labels=NAMES, loss=(E**2).sum())


@pytest.fixture(scope="module")
def three(holding):
    return holding(Dedicom3Model(A, R, D), "dedicom3", labels=NAMES, slices=("then", "now"))


def cells(ax):
    return ax.images[0].get_array().filled(np.nan)


def words(texts):
    return [text.get_text() for text in texts]


def test_loadings_are_grouped_by_their_main_dimension(fit):
    ax = jd.plot.loadings(fit)
    order = [NAMES.index(name) for name in words(ax.get_yticklabels())]
    assert_allclose(cells(ax), A[order])
    assert abs(cells(ax)).argmax(1).tolist() == sorted(abs(A).argmax(1))
    assert_allclose(ax.images[0].get_clim(), abs(A).max() * np.array([-1, 1]))


def test_dual_fit_shows_both_sides(holding, part):
    dual = holding(DualModel(A, R, 2 * A), "dual_domain")
    assert_allclose(cells(jd.plot.loadings(dual, objects=[3, 1])), np.hstack([A, 2 * A])[[3, 1]])
    ax = jd.plot.relations(dual)
    assert np.hypot(*(part(ax, "0->1").get_xydata()[-1] - part(ax, "B2").get_xy().mean(0))) < 0.4


def test_arrows_run_from_row_to_column_with_the_size_and_sign_of_r(fit, part):
    ax = jd.plot.relations(fit)
    nodes = np.array([part(ax, f"dim{i + 1}").get_xy().mean(0) for i in range(4)])
    assert {line.get_gid() for line in ax.lines} - {None} == {f"{i}->{j}" for i, j in np.argwhere(R)}
    for i, j in np.argwhere(R):
        line = part(ax, f"{i}->{j}")
        assert [np.hypot(*(nodes - end).T).argmin() for end in line.get_xydata()[[0, -1]]] == [i, j]
        assert line.is_dashed() == (R[i, j] < 0)
        assert f"{R[i, j]:g}".replace("-", "−") in words(ax.texts)
    widths = np.array([part(ax, f"{i}->{j}").get_linewidth() for i, j in np.argwhere(R)])
    assert np.corrcoef(widths, abs(R[R != 0]))[0, 1] == pytest.approx(1)


def test_relations_of_a_stack(holding, three):
    assert {"4", "2"} <= set(words(jd.plot.relations(three).texts))
    assert {"18", "1.5"} <= set(words(jd.plot.relations(three, "now").texts))
    ax = jd.plot.relations(holding(RescalModel(A, np.stack([1e4 * R, 2e4 * R])), "rescal"))
    assert ax.get_title().endswith("mean of the slices, in units of 1,000")
    assert {"60", "−15"} <= set(words(ax.texts))


def test_residuals_are_matched_by_label_and_keep_missing_cells(fit):
    hole = np.where(E > 1.5, np.nan, 0)
    frame = pd.DataFrame(X + hole, NAMES, NAMES).iloc[::-1]
    assert_allclose(cells(jd.plot.residuals(fit, frame)), E + hole)


def test_diagonal_that_was_left_out_is_grey(holding):
    off = np.where(np.eye(9), np.nan, E)
    # A fit from a file of format 1 shows it only by its loss.
    for record in ({"diagonal": np.False_}, {"diagonal": None, "loss": np.nansum(off**2)}):
        fit = holding(jd.DedicomModel(A, R), **record)
        for table in (X, sp.csr_array(X)):
            assert_allclose(cells(jd.plot.residuals(fit, table)), off)
        assert_allclose(cells(jd.plot.residuals(fit, X, diagonal=True)), E)
    assert_allclose(cells(jd.plot.residuals(replace(fit, diagonal=np.True_), X)), E)


def test_residuals_of_a_skew_fit(holding):
    model = SkewModel(A, np.array([2.0, 1]))
    ax = jd.plot.residuals(holding(model, "skew_dedicom"), X)
    assert_allclose(cells(ax), (X - X.T) / 2 - A @ np.asarray(model.R) @ A.T, atol=1e-12)


def test_residuals_of_a_stack(three):
    then, now = (A @ np.diag(d) @ R @ np.diag(d) @ A.T for d in D)
    stack = {"now": now + 7 * E, "then": then + E}
    assert_allclose(cells(jd.plot.residuals(three, stack, slice="now")), 7 * E)
    assert_allclose(cells(jd.plot.residuals(three, stack)), 5 * abs(E))


def test_large_sparse_fit_shows_the_objects_that_matter(holding):
    n, odd = 100_000, np.arange(40) * 2000 + 7
    loadings = np.zeros((n, 1))
    loadings[:2, 0] = 1, -2
    rows, columns = np.r_[0, 0, 1, 1, odd], np.r_[0, 1, 0, 1, np.roll(odd, 1)]
    table = sp.coo_array((np.r_[3.0, -6, -6, 12, np.full(40, 0.5)], (rows, columns)), shape=(n, n))
    fit = holding(jd.DedicomModel(loadings, np.array([[3.0]])), loss=np.float64(10))
    ax = jd.plot.residuals(fit, table)
    assert words(ax.get_yticklabels()) == list(map(str, odd))
    assert_allclose(cells(ax), 0.5 * np.roll(np.eye(40), -1, axis=1))
    assert cells(jd.plot.loadings(fit))[[0, -1], 0].tolist() == [1, -2]


def test_histories_lie_above_the_lowest_objective(holding):
    fits = [
        holding(jd.DedicomModel(A, R), history=np.array(history), n_iter=steps, method=method)
        for history, steps, method in (([9, 3, 2.0, np.nan], 2, "auto"), ([9, 6, 5, 4.0], 3, "takane"))
    ]
    ax = jd.plot.histories(fits)
    assert_allclose(ax.lines[0].get_xydata(), [[0, 7], [1, 1], [2, 0]], atol=1e-12)
    assert_allclose(ax.lines[1].get_ydata(), [7, 4, 3, 2])
    assert words(ax.get_legend().texts) == ["auto", "takane"]
    assert ax.lines[0].get_linestyle() != ax.lines[1].get_linestyle()


def test_slice_weights(three):
    ax = jd.plot.slice_weights(three)
    assert_allclose([line.get_ydata() for line in ax.lines[:4]], D.T)
    assert words(ax.get_xticklabels()) == ["then", "now"]


def test_rank_selection(part):
    report = SimpleNamespace(
        ranks=[1, 2, 4], explained=[0.6, 0.9, 0.95], error=[0.5, 0.2, 0.3], standard_error=[0.1, 0.02, 0.05], rank=2
    )
    ax = jd.plot.rank_selection(report)
    curve, _, (bars,) = ax.containers[0]
    assert_allclose(curve.get_xydata(), [[1, 0.5], [2, 0.2], [4, 0.3]])
    assert_allclose(bars.get_segments()[0], [[1, 0.4], [1, 0.6]])
    assert_allclose(part(ax, "fitted").get_ydata(), [0.4, 0.1, 0.05])
    assert part(ax, "chosen").get_xdata()[0] == 2


@pytest.mark.parametrize(
    "draw",
    [
        lambda fit, ax: jd.plot.biplot(fit, ax=ax, slice="$5-$10"),
        lambda fit, ax: jd.plot.bimension(fit, pair=("$5-$10", "_b"), ax=ax),
        lambda fit, ax: jd.plot.loadings(fit, ax=ax),
        lambda fit, ax: jd.plot.relations(fit, "$5-$10", ax=ax),
        lambda fit, ax: jd.plot.residuals(fit, np.ones((2, 9, 9)), ax=ax),
        lambda fit, ax: jd.plot.slice_weights(fit, ax=ax),
        lambda fit, ax: jd.plot.histories({"$5-$10": fit, "_b": fit}, ax=ax),
    ],
)
def test_labels_are_drawn_as_typed_on_the_given_axes(holding, draw):
    labels = ("$5-$10", "_b", r"$\oops{$", *NAMES[3:])
    loadings = A * np.array([9, 9, 9, 1, 1, 1, 1, 1, 1])[:, None]
    fit = holding(Dedicom3Model(loadings, R, D), "dedicom3", labels=labels, slices=labels[:2])
    ax, file = Figure().add_subplot(), io.StringIO()
    assert draw(fit, ax) is ax
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(file, format="svg")
    assert "$5-$10" in file.getvalue()
    assert "_b" in file.getvalue()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: jd.plot.slice_weights(fit), "a fit by dedicom lacks"),
        (lambda fit: jd.plot.residuals(fit, X[:3, :3]), "the table that was fitted"),
        (lambda fit: jd.plot.loadings(jax.tree.map(lambda x: np.stack([x, x]), fit)), "not a batch"),
        (lambda fit: jax.jit(jd.plot.loadings)(fit), "cannot draw under jit"),
        (lambda fit: jd.plot.loadings(X), "takes a Fit"),
        (lambda fit: jd.plot.histories([]), "fits is empty"),
        (lambda fit: jd.plot.rank_selection(fit), "report of select_rank"),
    ],
)
def test_refusals(fit, call, message):
    with pytest.raises(ValueError, match=message):
        call(fit)


def test_missing_matplotlib_names_the_extra(fit, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"jaxdedicom\[plot\]"):
        jd.plot.loadings(fit)


def test_importing_the_plots_does_not_load_matplotlib(pytestconfig):
    code = "import sys, jaxdedicom.plot; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], cwd=pytestconfig.rootpath).returncode == 0
