import jax
import numpy as np
import pytest

import jaxdedicom as jd

NAMES = [name for name in jd.simulate.__all__ if name != "Planted"]


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_counts_scatter_around_the_true_model(name):
    X, weights, truth = jax.tree.map(np.asarray, getattr(jd.simulate, name)(1, 24, 4, counts=1e6, missing=0.2))
    mean, seen = np.asarray(truth.reconstruct()), weights > 0
    np.testing.assert_array_equal(np.isnan(X), ~seen)
    np.testing.assert_array_equal(X[seen], np.abs(X[seen]).round())
    assert seen.mean() == pytest.approx(0.8, abs=0.06)
    if name == "skew_dedicom":
        mean = mean + 1e6
    if name in ("skew_dedicom", "minres"):
        np.testing.assert_array_equal(seen, seen.T)
    assert mean.mean() == pytest.approx(1e6)
    counted = seen & (mean > 1)
    assert np.std((X - mean)[counted] / np.sqrt(mean[counted])) == pytest.approx(1, abs=0.15)


def test_settings_can_be_mapped_over_and_mean_what_they_say():
    def draw(x):
        return jd.simulate.dedicom(jax.random.key(0), 30, 3, noise=x, asymmetry=2 * x, simple=x)

    levels = np.array([0, 0.5, 1])
    X, weights, truth = jax.tree.map(np.asarray, jax.vmap(draw)(levels))
    signal = truth.A @ truth.R @ truth.A.mT
    np.testing.assert_allclose((X - signal).std((1, 2)) / signal.std((1, 2)), levels, atol=0.06)
    K, S = (np.linalg.norm(truth.R + sign * truth.R.mT, axis=(1, 2)) for sign in (-1, 1))
    np.testing.assert_allclose(K / S, 2 * levels, atol=1e-12)
    own = np.repeat(np.eye(3), 10, axis=0)
    np.testing.assert_allclose(truth.A[2], truth.A[0] * own)
    assert weights.all()


@pytest.mark.slow
def test_small_counts_are_poisson():
    X, _, truth = jd.simulate.dedicom(1, 24, 4, counts=3.0)
    assert np.mean(np.asarray(X) == 0) == pytest.approx(np.exp(-np.asarray(truth.reconstruct())).mean(), abs=0.04)


def test_minres_gives_a_correlation_table():
    X = np.asarray(jd.simulate.minres(0, 8, 2).X)
    np.testing.assert_array_equal(X, X.T)
    np.testing.assert_array_equal(np.diag(X), 1)
    assert np.linalg.eigvalsh(X)[0] >= 0.2


@pytest.mark.parametrize(
    ("name", "rank", "settings", "message"),
    [
        ("dedicom", 7, {}, "rank"),
        ("dedicom", 2, {"noise": -1}, "noise"),
        ("dedicom", 2, {"missing": 20}, "from 0 to 1"),
        ("minres", 2, {"asymmetry": 1}, "not a setting"),
        ("skew_dedicom", 3, {}, "even"),
        ("biased_dedicom", 2, {"bias": "left"}, "bias"),
    ],
)
def test_bad_settings(name, rank, settings, message):
    with pytest.raises(ValueError, match=message):
        getattr(jd.simulate, name)(0, 6, rank, **settings)
