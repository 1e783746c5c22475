from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.path import Path

import jaxdedicom as jd
from jaxdedicom.inference.reports import Bootstrap
from jaxdedicom.models.gipscal import GipscalModel

A = np.array([[3.0, 0], [0, 1], [0, -1], [1, 0]])
LABELS = tuple("abcd")


@pytest.fixture
def plane(holding):
    return holding(GipscalModel(A, np.zeros(1), np.zeros(())), "gipscal", labels=LABELS)


def entries(ax):
    return [words.get_text() for words in ax.get_legend().get_texts()]


def test_groups_are_matched_by_label_and_receivers_can_be_left_out(plane, part):
    ax = jd.plot.biplot(plane, groups=pd.Series({"d": "$x$", "c": "_y", "a": "$x$"}), receivers=False)
    assert entries(ax) == ["$x$", "_y", "others"]
    np.testing.assert_allclose(part(ax, "rows 0").get_offsets(), A[[0, 3]])
    assert not [child for child in ax.get_children() if child.get_gid() == "columns"]
    for wrong, message in (([1, 2], "one entry for each"), ({"z": 1}, "none of"), ("abcd", "dict or a Series")):
        with pytest.raises(ValueError, match=message):
            jd.plot.bimension(plane, groups=wrong)


def test_a_legend_is_sorted_unless_the_groups_have_an_order_of_their_own(plane):
    assert entries(jd.plot.bimension(plane, groups=[10, 9, 10, 2])) == ["2", "9", "10"]
    sizes = pd.Series(pd.Categorical(["big", "small", "big", "small"], ["small", "middling", "big"]), LABELS)
    assert entries(jd.plot.bimension(plane, groups=sizes)) == ["small", "big"]


def test_a_title_stays_inside_a_small_figure(plane):
    figure, ax = pyplot.subplots(figsize=(2.4, 2.4), layout="constrained")
    jd.plot.bimension(replace(plane, model=plane.model.replace(delta=np.ones(1) / 3)), ax=ax)
    figure.canvas.draw()
    for words in (ax.title, ax.xaxis.label):
        box = words.get_window_extent()
        assert 0 <= box.x0 < box.x1 <= figure.bbox.width


def test_axes_have_their_shares_and_only_the_fits_own_dimensions_have_its_names(plane, holding):
    ax = jd.plot.biplot(plane.name_dimensions(["size", "side"]))
    assert (ax.get_xlabel(), ax.get_ylabel()) == (
        f"size ({100 / 104:.1%} of the fit)",
        f"side ({4 / 104:.1%} of the fit)",
    )
    turned = holding(jd.DedicomModel(A, np.array([[2.0, 1], [0.5, 2]])))
    assert jd.plot.biplot(turned).get_xlabel().startswith("GIPSCAL axis 1")


def test_an_ellipse_holds_its_share_of_the_replicates(plane):
    replicates = A[None] + np.random.default_rng(0).normal(size=(2000, 4, 2)) @ np.array([[0.2, 0.1], [0, 0.05]])
    report = Bootstrap(plane, {"A": A}, {}, {}, {}, {"A": replicates}, np.zeros(2000), 0.9, "residuals")
    (outline,) = jd.plot.biplot(plane, ellipses=report, objects=["b"]).patches
    assert Path(outline.get_xy()).contains_points(replicates[:, 1]).mean() == pytest.approx(0.9, abs=0.01)
    with pytest.raises(ValueError, match="another fit"):
        jd.plot.biplot(plane, ellipses=replace(report, estimate={"A": A[::-1] + 1}))


def test_residuals_are_ordered_by_group(plane):
    errors = np.arange(16.0).reshape(4, 4)
    ax = jd.plot.residuals(plane, A @ A.T + errors, groups=["x", "y", "x", "y"])
    np.testing.assert_allclose(ax.images[0].get_array(), errors[np.ix_([0, 2, 1, 3], [0, 2, 1, 3])])


def test_many_relations_are_a_heat_map_unless_arrows_are_asked_for(holding):
    R = np.arange(49.0).reshape(7, 7)
    fit = holding(jd.DedicomModel(np.eye(9, 7), R))
    np.testing.assert_array_equal(jd.plot.relations(fit).images[0].get_array(), R)
    assert not jd.plot.relations(fit, style="arrows").images


@pytest.mark.parametrize("plot", [jd.plot.loadings, jd.plot.relations, lambda fit: jd.plot.residuals(fit, A @ A.T)])
def test_a_degenerate_fit_is_marked(plane, plot):
    assert "degenerate" in plot(replace(plane, status=np.int32(jd.Status.DEGENERATE))).get_title()
    assert "degenerate" not in plot(plane).get_title()
