"""The numbers of a method as the subject of a study, and the varimax start."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdedicom as jd

rng = np.random.default_rng(0)
X = 10 * rng.uniform(size=(6, 6))
START = np.linalg.qr(rng.normal(size=(6, 2))).Q


@pytest.mark.full
@pytest.mark.filterwarnings("ignore::jaxdedicom.ConvergenceWarning")
def test_a_mapped_alpha_gives_the_papers_step_in_the_units_of_the_table():
    def one_step(alpha):
        return jd.dedicom(X, 2, method=jd.methods.Damped(alpha), init=START, n_starts=1, max_iter=1)

    fits, R = jax.vmap(one_step)(jnp.array([0.0, 300.0, -1.0])), START.T @ X @ START
    for i, alpha in enumerate([0.0, 300.0]):
        A = np.linalg.qr(X @ START @ R.T + X.T @ START @ R + 2 * alpha * START).Q
        assert fits[i].history[1] == pytest.approx((X**2).sum() - ((A.T @ X @ A) ** 2).sum())
    assert fits.status[2] == jd.Status.INVALID_INPUT
    assert not fits.monotone


@pytest.mark.full
def test_a_mapped_relaxation_gives_the_single_calls():
    def fit(relaxation):
        return jd.dedicom(X, 2, method=jd.methods.Rowwise(relaxation), init=START, n_starts=1)

    fits = jax.vmap(fit)(jnp.array([0.5, 1.3]))
    assert fits.n_iter.tolist() == [fit(0.5).n_iter, fit(1.3).n_iter]
    assert fits.n_iter[0] != fits.n_iter[1]


@pytest.mark.full
@pytest.mark.parametrize("order", [[0, 1, 2, 3], [2, 3, 0, 1]])
def test_the_varimax_start_gives_each_cluster_its_plane(order):
    free = np.kron(np.eye(2), np.ones((5, 2))) > 0
    A = free * np.random.default_rng(1).normal(size=(10, 4))
    K = A @ np.kron(np.diag([2.0, 1]), [[0, 1], [-1, 0]]) @ A.T
    fit = jd.skew_dedicom(K, 4, constraint=jd.Pattern(free[:, order]), init="varimax", n_starts=1)
    assert fit.history[0] < 1e-12 * fit.total
