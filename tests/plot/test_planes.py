from itertools import combinations

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxdedicom as jd
from jaxdedicom.core.model import RescalModel
from jaxdedicom.models.dual import DualModel
from jaxdedicom.models.gipscal import GipscalModel
from jaxdedicom.models.skew import SkewModel

A = np.random.default_rng(0).normal(size=(9, 4))
Q = np.linalg.qr(A)[0]
J = np.array([[0.0, 1], [-1, 0]])
DELTA = np.array([1.5, 0.2])
K = np.kron(np.diag(DELTA), J)
NAMES = tuple("abcdefghi")


@pytest.fixture(scope="module")
def gipscal(holding):
    return holding(GipscalModel(A, DELTA, 0.3), "gipscal", labels=NAMES)


def points(artist):
    return np.asarray(artist.get_offsets())


def shown(ax):
    return [label for label in ax.texts if label.get_visible() and label.get_text() and hasattr(label, "xy")]


@pytest.mark.parametrize("plane", [0, 1])
def test_biplot_inner_products_are_the_bimensions_cells(gipscal, part, plane):
    ax, own = jd.plot.biplot(gipscal, plane), A[:, 2 * plane : 2 * plane + 2]
    rows, columns = points(part(ax, "rows")), points(part(ax, "columns"))
    assert_allclose(rows @ columns.T, own @ (np.eye(2) + DELTA[plane] * J) @ own.T, atol=1e-12)
    assert ax.get_aspect() == 1
    assert {label.get_text() for label in shown(ax)} == set(NAMES)
    for label in shown(ax):
        side = columns if label.get_fontstyle() == "italic" else rows
        assert_allclose(label.xy, side[NAMES.index(label.get_text())])


def test_biplot_of_a_slice_and_of_the_mean(holding, part):
    fit = holding(RescalModel(A, np.stack([np.eye(4) + K, 3 * (np.eye(4) + K)])), "rescal", slices=("then", "now"))
    for slice, size in (("now", 3), (0, 1), (None, 2)):
        ax = jd.plot.biplot(fit, slice=slice)
        cells = points(part(ax, "rows")) @ points(part(ax, "columns")).T
        assert_allclose(cells, size * A[:, :2] @ (np.eye(2) + 1.5 * J) @ A[:, :2].T, atol=1e-9)


@pytest.mark.parametrize("pair", [("b", "e"), ("e", "b")])
def test_triangle_is_the_skew_part_and_its_arrow_follows_the_flow(gipscal, part, pair):
    ax = jd.plot.bimension(gipscal, pair=pair)
    skew = 1.5 * A[1, :2] @ J @ A[4, :2]
    sender, receiver = (1, 4) if skew > 0 else (4, 1)
    assert_allclose(points(part(ax, "objects")), A[:, :2])
    assert_allclose(part(ax, "triangle").get_xy()[:3], [[0, 0], A[sender, :2], A[receiver, :2]])
    assert_allclose([part(ax, "direction").xyann, part(ax, "direction").xy], A[[sender, receiver], :2])
    assert f"{NAMES[sender]} → {NAMES[receiver]}: skew part {abs(skew):.3g}" in ax.get_legend().texts[0].get_text()
    assert ax.get_aspect() == 1


@pytest.mark.parametrize("model", [SkewModel(Q, DELTA), jd.DedicomModel(2 * Q, (K - np.diag([1, 2, 3, 4])) / 4)])
def test_twice_the_area_is_the_skew_part(holding, part, model):
    P = points(part(jd.plot.bimension(holding(model), 1), "objects"))
    assert_allclose(P @ J @ P.T, 0.2 * Q[:, 2:] @ J @ Q[:, 2:].T, atol=1e-12)


def test_labels_of_hundreds_of_objects_stay_apart_at_any_size(holding):
    many = np.random.default_rng(1).normal(size=(600, 2))
    fit = holding(GipscalModel(many, DELTA[:1], 0.0), "gipscal", labels=tuple(f"object {i}" for i in range(600)))
    ax = jd.plot.biplot(fit)
    for size in (7, 3.5):
        ax.figure.set_size_inches(size, size)
        ax.figure.draw_without_rendering()
        boxes = [label.get_window_extent() for label in shown(ax)]
        assert 15 <= len(boxes) <= 80
        assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))
        assert all(ax.bbox.padded(0.5).count_contains(box.corners()) == 4 for box in boxes)
        assert shown(ax)[0].get_text() == f"object {np.hypot(*many.T).argmax()}"


def test_objects_chooses_the_labels(gipscal):
    ax = Figure().add_subplot()
    assert jd.plot.bimension(gipscal, ax=ax, objects=["c", "a"]) is ax
    assert [label.get_text() for label in shown(ax)] == ["c", "a"]
    assert shown(jd.plot.biplot(gipscal, objects=[])) == []


def test_degenerate_fit_says_so(holding):
    fit = holding(GipscalModel(A, 1e3 * DELTA, 0.0), "gipscal", status=np.int32(jd.Status.DEGENERATE))
    assert "degenerate" in jd.plot.biplot(fit).get_title()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bimension": 2}, "bimension must be a whole number from 0 to 1"),
        ({"pair": ("a", "z")}, "pair names 'z'"),
        ({"pair": ("a", "a")}, "two different objects"),
        ({"slice": 0}, "slice needs a three-way fit"),
        ({"ax": [1]}, "one matplotlib Axes"),
    ],
)
def test_bad_arguments(gipscal, options, message):
    with pytest.raises(ValueError, match=message):
        jd.plot.bimension(gipscal, **options)


@pytest.mark.parametrize(
    ("plot", "model", "fitter", "message"),
    [
        (jd.plot.biplot, DualModel(A, K, A), "dual_domain", "dual_domain lacks"),
        (jd.plot.biplot, jd.DedicomModel(A, -np.eye(4)), "dedicom", "not positive definite"),
        (jd.plot.bimension, jd.DedicomModel(A, np.eye(4)), "minres", "minres has none"),
        (jd.plot.bimension, jd.DedicomModel(A[:, :1], np.eye(1)), "dedicom", "rank 1"),
    ],
)
def test_models_without_a_plane_are_refused(holding, plot, model, fitter, message):
    with pytest.raises(ValueError, match=message):
        plot(holding(model, fitter))
