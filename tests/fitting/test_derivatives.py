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
