import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdedicom as jd

rng = np.random.default_rng(0)
X, DIRECTION = rng.normal(size=(2, 4, 4))
TIED = np.diag([3.0, 3, 1, 0.5])


@jax.jit
def outputs(X):
    fit = jd.dedicom(X, 2, n_starts=1, tol=1e-13)
    return fit.loss, fit.reconstruct()


jacobian = jax.jit(jax.vmap(jax.jacrev(outputs)))


@pytest.mark.slow
def test_tied_and_skew_tables_have_finite_and_correct_derivatives():
    tables = np.stack([TIED, X - X.T, X])
    loss, table = jacobian(tables)
    np.testing.assert_allclose(loss[0], np.diag([0, 0, 2, 1]), atol=1e-12)
    for i, at in enumerate(tables):
        expected = (outputs(at + 1e-6 * DIRECTION)[1] - outputs(at - 1e-6 * DIRECTION)[1]) / 2e-6
        np.testing.assert_allclose(jnp.tensordot(table[i], DIRECTION), expected, atol=1e-6)
        np.testing.assert_allclose(loss[i], 2 * (at - outputs(at)[1]), atol=1e-9)


@pytest.mark.slow
def test_forward_mode_and_second_derivatives():
    def loss(t):
        return outputs(X + t * DIRECTION)[0]

    first, second = jax.jit(lambda t: jax.jvp(jax.grad(loss), (t,), (1.0,)))(0.0)
    assert float(first) == pytest.approx(float(loss(1e-5) - loss(-1e-5)) / 2e-5, rel=1e-7)
    assert float(second) == pytest.approx(float(loss(1e-4) - 2 * loss(0.0) + loss(-1e-4)) / 1e-8, rel=1e-5)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_iteration_limit():
    def memory(max_iter):
        slope = jax.grad(lambda X: jd.dedicom(X, 2, n_starts=1, max_iter=max_iter).R.sum())
        return jax.jit(slope).lower(X).compile().memory_analysis().temp_size_in_bytes

    # At most the history itself: unrolling would keep every iterate.
    assert memory(10_010) - memory(10) <= 8 * 10_000


@pytest.mark.slow
def test_nonnegative_factors_have_their_derivative_where_unique_and_one_that_fits_the_reconstruction_elsewhere():
    def outcome(t, X, dX):
        fit = jd.dedicom(X + t * dX, 3, constraint=jd.Nonnegative(), tol=1e-12, n_starts=1)
        return fit.A, fit.R, fit.reconstruct()

    with_change = jax.jit(lambda t, *tables: jax.jvp(lambda t: outcome(t, *tables), (t,), (1.0,)))
    for unique in (True, False):
        rng = np.random.default_rng(0)
        A = rng.uniform(0.5, 1, (12, 3)) * (np.eye(3).repeat(4, 0) + (0 if unique else rng.uniform(0.2, 0.4, (12, 3))))
        X = A @ (np.diag([3.0, 2, 1]) + (not unique) * 0.3) @ A.T + 0.02 * rng.normal(size=(12, 12)) - 0.05 * unique
        tables = X, rng.normal(size=(12, 12))
        (A, R, _), (dA, dR, dX) = with_change(0.0, *tables)
        up, down = (with_change(t, *tables)[0] for t in (1e-5, -1e-5))
        for found, a, b in list(zip((dA, dR, dX), up, down, strict=True))[0 if unique else 2 :]:
            np.testing.assert_allclose(found, (a - b) / 2e-5, atol=1e-4)
        np.testing.assert_allclose(dA @ R @ A.T + A @ dR @ A.T + A @ R @ dA.T, dX, atol=1e-9)


G, MOVE = rng.normal(size=(2, 7, 4))
COUNTS = rng.poisson(30 * rng.uniform(0.5, 2, (7, 7))) * 1.0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("constraint", "options"),
    [
        (lambda G: jd.Subspace(jnp.c_[G, 1e3 * G[:, :1]]), {}),
        pytest.param(lambda G: jd.ColumnSubspaces([G[:, :2], G[:, 2:]]), {"diagonal": False}, marks=pytest.mark.full),
        pytest.param(jd.Subspace, {"loss": "poisson", "ridge": 0.01}, marks=pytest.mark.full),
    ],
    ids=["repeated column", "columns", "poisson"],
)
def test_a_fit_follows_its_subspace(constraint, options):
    start = jd.dedicom(COUNTS, 2, constraint=constraint(G), **options)

    def results(t):
        fit = jd.dedicom(COUNTS, 2, constraint=constraint(G + t * MOVE), init=start, tol=1e-12, **options)
        return jnp.r_[fit.loss, fit.A.ravel(), fit.reconstruct().ravel()]

    with_slopes = jax.jit(lambda t: (results(t), jax.jacrev(results)(t)))
    expected = (with_slopes(1e-5)[0] - with_slopes(-1e-5)[0]) / 2e-5
    assert abs(expected[0]) > 1
    np.testing.assert_allclose(with_slopes(0.0)[1], expected, rtol=1e-5, atol=1e-5)


def test_the_projector_on_a_subspace_has_its_second_derivative_even_for_an_orthonormal_basis():
    Q = np.linalg.qr(G).Q

    def expected(t):
        B = Q + t * MOVE
        return B @ jnp.linalg.solve(B.T @ B, B.T)

    def found(t):
        return jd.Subspace(Q + t * MOVE).prepare(Q.dtype).project(np.eye(7))

    bends = [jax.jit(jax.jacfwd(jax.jacrev(projector)))(0.0) for projector in (found, expected)]
    np.testing.assert_allclose(*bends, atol=1e-10)


SMALL_COUNTS = rng.poisson(20, (4, 4)) + 1.0
SETTINGS = {
    "covariate": lambda t: {"rank": 0, "loss": "poisson", "covariates": {"z": X + t * DIRECTION}},
    "offset": lambda t: {"rank": 0, "loss": "poisson", "offset": t * DIRECTION},
    "size": lambda t: {"rank": 0, "loss": jd.losses.NegativeBinomial(5 + t)},
    "delta": lambda t: {"rank": 1, "loss": jd.losses.Huber(3 + t)},
    "balance": lambda t: {"rank": 2, "balance": (1.0, 2 + t)},
}


@pytest.mark.full
@pytest.mark.parametrize("name", SETTINGS)
def test_a_setting_has_its_derivative_and_the_record_of_the_search_has_none(name):
    def outcome(t):
        fit = jd.dedicom(SMALL_COUNTS, n_starts=1, tol=1e-11, **SETTINGS[name](t))
        return fit.reconstruct(), fit.history[0] + fit.starts.objective[0]

    with_change = jax.jit(lambda t: jax.jvp(outcome, (t,), (1.0,)))
    (above, _), (below, _) = (with_change(t)[0] for t in (1e-4, -1e-4))
    change, of_the_record = with_change(0.0)[1]
    assert np.abs(change).max() > 1e-3
    np.testing.assert_allclose(change, (above - below) / 2e-4, atol=1e-4)
    assert of_the_record == 0
