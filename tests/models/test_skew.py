import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxdedicom as jd
from jaxdedicom.linalg.gower import gower

SEXUAL = ["QU", "LE", "HDP", "SK"]


def planted(n, delta):
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=(n, 2 * len(delta)))).Q
    return Q @ np.kron(np.diag(delta), [[0, 1], [-1, 0]]) @ Q.T


def distances(A):
    """A plane may be turned at will, so the paper's loadings are compared by their distance from its origin."""
    A = np.asarray(A)
    return np.hypot(A[:, ::2], A[:, 1::2]).T


def by_clusters(table, first, second):
    return jd.skew_dedicom(table, 4, constraint=jd.Pattern.from_clusters([first, first, second, second]))


@pytest.mark.parametrize("delta", [[3, 2, 1], [2, 2, 2], [3, 3, 0], [1, 0, 0], [0, 0, 0]], ids=str)
def test_gower_decomposition_of_odd_order_with_tied_and_zero_values(delta):
    K = planted(7, delta)
    Q, found = map(np.asarray, jax.jit(gower)(K))
    assert_allclose(found, delta, atol=1e-12)
    assert_allclose(Q.T @ Q, np.eye(7), atol=1e-12)
    assert_allclose(Q.T @ K @ Q, np.pad(np.kron(np.diag(delta), [[0, 1], [-1, 0]]), (0, 1)), atol=1e-12)


@pytest.mark.parametrize("delta", [[3, 2, 1], [2, 2, 2], [3, 1, 1], [1, 0, 0], [0, 0, 0]], ids=str)
@pytest.mark.filterwarnings("ignore:.*spare dimension")
def test_the_fit_is_the_truncated_decomposition_of_the_skew_part(delta):
    fit = jd.skew_dedicom(planted(12, delta) + np.ones((12, 12)), 4)
    A = np.asarray(fit.A)
    assert fit.converged
    assert_allclose(fit.model.delta, delta[:2], atol=1e-8)
    assert_allclose(fit.loss, 2 * delta[2] ** 2, atol=1e-8)
    assert_allclose(A.T @ A, np.eye(4), atol=1e-10)


def test_table_2_unconstrained(real):
    fit = jd.skew_dedicom(real("bitterling"), 4)
    delta = np.asarray(fit.model.delta)
    assert_allclose(delta, [104.79, 17.23], atol=0.005)
    assert_allclose(fit.explained, 0.9737, atol=5e-5)
    assert_allclose(fit.explained * delta[0] ** 2 / (delta**2).sum(), 0.9480, atol=5e-5)
    sexual = [[-0.19, -0.55, 0.48, -0.04], [-0.42, -0.02, -0.01, -0.38], [-0.15, 0.82, 0.26, -0.01]]
    assert_allclose(distances(fit.A[5:8]), distances(sexual), atol=0.01)


def test_table_2_overlapping_clusters(real):
    table = real("bitterling")
    fit = by_clusters(table, SEXUAL, [name for name in table.labels if name not in ("LE", "HDP")])
    assert_allclose(fit.explained, 0.9577, atol=5e-5)
    assert_allclose(fit.model.delta, [112.57, 26.17], atol=0.005)
    first = [[-0.66, 0.12], [-0.20, -0.35], [0.63, -0.45], [0.37, 0.81]]
    assert_allclose(distances(fit.A[5:9, :2]), distances(first), atol=0.01)
    assert_array_equal(np.flatnonzero(distances(fit.A)[1] == 0), [6, 7])
    assert jd.uniqueness(fit)


def test_clusters_without_overlap_are_separate_analyses(real):
    table = real("bitterling")
    fit = by_clusters(table, SEXUAL, [name for name in table.labels if name not in SEXUAL])
    K, inside = (table.values - table.values.T) / 2, np.isin(table.labels, SEXUAL)
    assert_allclose(fit.model.delta, [np.linalg.norm(K[np.ix_(part, part)], 2) for part in (inside, ~inside)])
    assert_allclose(fit.explained, 0.9432, atol=5e-5)


@pytest.mark.slow
def test_missing_cells_are_recovered_and_their_mirror_images_ignored():
    K = planted(7, [3])
    X = K.copy()
    X[[0, 2, 5], [1, 6, 3]], X[[1, 6, 3], [0, 2, 5]] = np.nan, 100
    assert_allclose(jd.skew_dedicom(X, 2, n_starts=1).reconstruct(), K, atol=1e-6)


def test_an_odd_rank_is_refused():
    with pytest.raises(ValueError, match="rank must be even"):
        jd.skew_dedicom(planted(7, [1]), 3)
