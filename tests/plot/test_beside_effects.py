"""What is drawn and said of a fit whose effects hold most of its asymmetry."""

import re
from dataclasses import replace

import numpy as np
import pytest

import jaxdedicom as jd
from jaxdedicom.inference.reports import Intervals
from jaxdedicom.losses.counts import Poisson
from jaxdedicom.results.baseline import PINNED

NAMES = tuple("abcde$")
A = np.linalg.qr(np.c_[np.ones(6), [3, 2, -1, -4, 0.5, -0.5], [0, 1, 0, 0.5, 3, -4.5]]).Q[:, 1:]
R = np.array([[2.0, 0.9], [-0.3, 1]])
SENDING, RECEIVING = np.array([1.0, 0, 2, 0.5, -1, 0.2]), np.array([0.0, 1, -1, 0.3, 0.2, -0.5])
SCORES = (SENDING - RECEIVING) - (SENDING - RECEIVING).mean()
Z = np.random.default_rng(0).normal(size=(6, 6))


@pytest.fixture
def fit(holding, baseline_of):
    baseline = baseline_of(Poisson(), {"rows": SENDING[:, None], "columns": RECEIVING[None, :]}, z=(0.3, Z))
    return holding(jd.DedicomModel(A, R), baseline=baseline, labels=NAMES)


def with_limits(fit):
    estimate = {"net_scores": SCORES, "coefficients": np.array([0.3])}
    lower, upper, error = (
        {name: x * sign + by for name, x in estimate.items()} for sign, by in ((1, -0.2), (1, 0.2), (0, 0.1))
    )
    return Intervals(fit, estimate, lower, upper, error, 0.95, 1.0)


def words(ax):
    return " ".join([ax.get_title(), ax.get_xlabel(), *(text.get_text() for text in ax.texts)])


def test_a_plane_states_its_share_of_all_the_asymmetry_and_claims_no_net_flow(fit):
    eta = SENDING[:, None] + RECEIVING[None, :] + 0.3 * Z + A @ R @ A.T
    whole, plane = eta - eta.T, A @ (R - R.T) @ A.T
    said = words(jd.plot.bimension(fit))
    assert f"the plane has {(plane**2).sum() / (whole**2).sum():.1%} of" in said
    assert "what remains beside the effects and covariates" in said
    assert "net flow" not in said
    assert "of what remains" in words(jd.plot.biplot(fit))


def test_net_flows_are_ranked_with_their_intervals(fit, part):
    np.testing.assert_allclose(jd.net_flows(fit).loc[list(NAMES), "score"], SCORES)
    ax, order = jd.plot.net_flows(with_limits(fit)), np.argsort(-SCORES)
    assert [label.get_text() for label in ax.get_yticklabels()] == [NAMES[i] for i in order]
    np.testing.assert_allclose(part(ax, "estimates").get_offsets()[:, 0], SCORES[order])
    np.testing.assert_allclose(np.array(part(ax, "intervals").get_segments())[:, 0, 0], SCORES[order] - 0.2)
    with pytest.raises(ValueError, match="effects='both'"):
        jd.net_flows(replace(fit, baseline=None))


def test_an_infinite_or_unobserved_effect_is_no_part_of_the_centre(fit):
    effects = fit.baseline.effects | {"rows": np.r_[-PINNED, SENDING[1:]][:, None]}
    unobserved = fit.baseline.unobserved | {"columns": (np.arange(6) == 1)[None, :]}
    fit = replace(fit, baseline=replace(fit.baseline, effects=effects, unobserved=unobserved))
    np.testing.assert_allclose(jd.net_flows(fit)["score"], [-np.inf, np.nan, *SCORES[2:] - SCORES[2:].mean()])
    assert re.search("−∞.*undetermined", words(jd.plot.net_flows(fit)))
    assert re.search(r"has \d+\.\d%", words(jd.plot.bimension(fit)))


def test_the_poles_of_a_dimension_are_told_apart(fit):
    main = jd.memberships(fit)["main"]
    assert {main["a"], main["d"]} == {"dim1 (+)", "dim1 (-)"}
    assert main["a"] == main["b"]
    said = words(jd.plot.relations(fit))
    assert all(f"{name} (+)" in said or f"{name} (−)" in said for name in "abcd")
    assert set(jd.memberships(replace(fit, baseline=None, model=jd.DedicomModel(A + 0.2, R)))["main"]) == {
        "dim1",
        "dim2",
    }


def test_the_map_has_each_object_at_its_loadings(fit, part):
    np.testing.assert_allclose(part(jd.plot.loading_map(fit, ("dim2", 0)), "objects").get_offsets(), A[:, ::-1])
    np.testing.assert_allclose(
        part(jd.plot.loading_map(fit, 1), "estimates").get_offsets()[:, 0], np.sort(A[:, 1])[::-1]
    )
    with pytest.raises(ValueError, match="two different ones"):
        jd.plot.loading_map(fit, (1, 1))


def test_coefficients_are_drawn_with_their_intervals(fit, part):
    ax = jd.plot.coefficients(with_limits(fit))
    np.testing.assert_allclose(part(ax, "intervals").get_segments()[0][:, 0], [0.1, 0.5])
    assert ax.get_title() == "Coefficients, with 95% intervals"
    with pytest.raises(ValueError, match="has none"):
        jd.plot.coefficients(replace(fit, baseline=None))
