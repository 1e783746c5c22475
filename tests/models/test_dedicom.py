import jax
import numpy as np
import pandas as pd
import pytest

import jaxdedicom as jd

N = 9
rng = np.random.default_rng(0)
X = rng.normal(size=(N, N))
Q = np.linalg.qr(rng.normal(size=(N, N)))[0]
NAMES = list("abcdefghi")


def tail(table, rank):
    return (np.linalg.svd(table, compute_uv=False)[rank:] ** 2).sum()


TIED = Q @ np.kron(np.diag([2.0, 2, 2, 1, 0]), [[0, 1], [-1, 0]])[:N, :N] @ Q.T


@pytest.mark.parametrize(
    ("table", "rank", "loss"),
    [
        (X, 1, (X**2).sum() - (np.linalg.eigvalsh(X + X.T) ** 2).max() / 4),
        (X + X.T, 3, tail(X + X.T, 3)),
        (Q @ np.diag([3.0, -3, 2, -2, 1, 0, 0, 0, 0]) @ Q.T, 3, 5.0),
        (X - X.T, 1, tail(X - X.T, 0)),
        (X - X.T, 2, tail(X - X.T, 2)),
        (X - X.T, 3, tail(X - X.T, 2)),
        (TIED, 2, 18.0),
        (Q[:, :3] @ X[:3, :3] @ Q[:, :3].T, 3, 0.0),
        (Q[:, :2] @ X[:2, :2] @ Q[:, :2].T, 3, 0.0),
        (X, N, 0.0),
    ],
    ids=["rank 1", "symmetric", "±λ", "skew 1", "skew 2", "skew 3", "tied skew", "exact", "above exact", "rank n"],
)
@pytest.mark.filterwarnings("ignore:.*spare dimension")
def test_closed_forms_need_no_iteration(table, rank, loss):
    fit = jd.dedicom(table, rank)
    assert fit.converged
    assert fit.n_iter == 0
    assert float(fit.loss) == pytest.approx(loss, abs=1e-10)


def test_stationarity_is_the_projected_gradient_of_the_fit():
    with pytest.warns(jd.ConvergenceWarning, match="Raise max_iter"):
        fit = jd.dedicom(X, 3, n_starts=1, max_iter=2)
    A, R = np.asarray(fit.A), np.asarray(fit.R)
    G = X @ A @ R.T + X.T @ A @ R
    assert fit.status == jd.Status.MAX_ITER
    assert float(fit.stationarity) == pytest.approx(np.linalg.norm(G - A @ A.T @ G) / (R**2).sum())
    assert jd.dedicom(X, 3, init=fit).history[0] == pytest.approx(float(fit.loss))


@pytest.mark.full
def test_the_default_finds_the_best_optimum_of_pure_noise():
    tables = np.random.default_rng(1).normal(size=(20, N, N))
    many = jax.vmap(lambda X: jd.dedicom(X, 3, init="random", n_starts=200))(tables)
    assert (many.starts.objective.max(1) > many.loss + 1e-3).mean() > 0.5
    np.testing.assert_allclose([jd.dedicom(X, 3).loss for X in tables], many.loss, rtol=1e-9)


def test_equal_fits_look_equal():
    fit, order = jd.dedicom(X, 3), np.random.default_rng(2).permutation(N)
    np.testing.assert_allclose(jd.dedicom(X[order][:, order], 3, key=4).A, fit.A[order], atol=1e-6)
    np.testing.assert_allclose(jd.dedicom(X, 3, init=fit.A @ X[:3, :3]).R, fit.R, atol=1e-6)
    strength = np.asarray(fit.R @ fit.R.T + fit.R.T @ fit.R)
    np.testing.assert_allclose(strength, np.diag(np.sort(np.diag(strength))[::-1]), atol=1e-7)
    assert (fit.A.max(0) > -fit.A.min(0)).all()


def test_a_frame_is_matched_by_label_and_printed_with_its_labels():
    fit = jd.dedicom(pd.DataFrame(X, NAMES, NAMES)[NAMES[::-1]], 3)
    np.testing.assert_allclose(fit.reconstruct(), jd.dedicom(X, 3).reconstruct())
    assert fit.labels == tuple(NAMES)
    assert fit.predict("b", ["c", "a"]).tolist() == pytest.approx(fit.reconstruct()[1, [2, 0]].tolist())
    assert f"explained {fit.explained:.2%}" in str(fit)
    assert f"\n  i  {fit.A[8, 0]:6.3f}" in str(fit)
    with pytest.raises(ValueError, match="'z', which the fit lacks"):
        fit.predict("z", "a")


@pytest.mark.slow
@pytest.mark.parametrize(("weights", "w_s", "w_k"), [((1, 3), 1, 3), ((0, 1), 0, 1), ("equal", None, None)])
def test_balance_is_dedicom_of_the_reweighted_parts(weights, w_s, w_k):
    table = X + 2 * X.T
    S, K = (table + table.T) / 2, (table - table.T) / 2
    if weights == "equal":
        w_s, w_k = 1 / np.linalg.norm(S), 1 / np.linalg.norm(K)
    A, fit = np.asarray(jd.dedicom(w_s * S + w_k * K, 2).A), jd.dedicom(table, 2, balance=weights)
    np.testing.assert_allclose(fit.reconstruct(), A @ A.T @ table @ A @ A.T, atol=1e-6)


def test_balance_refuses_what_it_cannot_do():
    for message, options in [
        ("two non-negative weights", {"balance": (0, 0)}),
        ("missing together", {"balance": "equal", "weights": np.triu(np.ones((N, N)))}),
        ("Nonnegative", {"balance": "equal", "constraint": jd.Nonnegative()}),
    ]:
        with pytest.raises(ValueError, match=message):
            jd.dedicom(X, 2, **options)


def test_a_nonnegative_fit_leaves_zeros_and_meets_the_kkt_conditions():
    table, start = np.abs(X) * (X > -0.3), np.eye(N, 3)
    fit = jd.dedicom(table, 3, constraint=jd.Nonnegative(), init=start)
    A, R = np.asarray(fit.A), np.asarray(fit.R)
    E = A @ R @ A.T - table
    assert fit.converged
    assert (A[3:] > 0).any()
    assert (A == 0).any()
    for x, gradient in ((A, E @ A @ R.T + E.T @ A @ R), (R, A.T @ E @ A)):
        assert x.min() >= 0
        assert np.abs(np.minimum(x, gradient)).max() < 1e-6


@pytest.mark.slow
def test_one_start_under_vmap_is_that_of_a_plain_call_and_keeps_the_closed_forms():
    draws = np.random.default_rng(5)
    A, R, noise = draws.normal(size=(12, 2)), np.array([[2.0, 1], [-1, 1]]), draws.normal(size=(12, 12))
    tables = np.stack([A @ R @ A.T, noise + noise.T, A @ R @ A.T + 0.3 * noise, noise, 0 * noise])
    fits = jax.jit(jax.vmap(lambda X: jd.dedicom(X, 2, n_starts=1)))(tables)
    assert fits.converged.all()
    assert fits.n_iter[:2].tolist() == [0, 0]
    for table, history in zip(tables[1:4], fits.history[1:], strict=False):
        assert float(history[0]) == pytest.approx(float(jd.dedicom(table, 2, n_starts=1).history[0]), rel=1e-6)
