"""Kiers, ten Berge, Takane and de Leeuw (1990), with the corrected figures of its 3 x 3 example."""

import jax
import numpy as np
import pytest

import jaxdedicom as jd
from jaxdedicom.methods import Damped, Modified, Takane

X = np.array([[1.0, 0, 0], [0, 2, 0], [1, 1, -2]])
START = np.array([[0.0, 1], [1, 0], [0, 0]])
PROBLEM = jd.make_problem(X)


def losses(method, A, steps):
    def advance(state, _):
        state = method.step(PROBLEM, state)
        return state, (state.objective, state.model.A)

    return jax.jit(lambda A: jax.lax.scan(advance, method.init(PROBLEM, A), length=steps)[1])(A)


def test_the_example_of_the_paper():
    assert Takane().init(PROBLEM, START).objective == pytest.approx(6.0)
    plain, iterates = losses(Takane(), START, 2)
    np.testing.assert_allclose(plain, [6.297, 6.724], atol=5e-4)
    modified, damped = losses(Modified(), iterates[0], 2)
    np.testing.assert_allclose(modified, [5.798, 5.650], atol=5e-4)
    assert losses(Takane(), damped[0], 2)[0][0] == pytest.approx(6.129, abs=5e-4)


def test_the_modified_algorithm_does_not_creep_to_the_local_optimum():
    fit = jd.dedicom(X, 2, method="modified", init=START)
    assert fit.converged
    assert fit.n_iter < 200
    assert fit.loss == pytest.approx(5.5788, abs=1e-4)


@pytest.mark.parametrize("init", ["symmetric", "squares"])
def test_the_rational_starts_reach_the_best_optimum(init):
    values, vectors = np.linalg.eigh(X + X.T if init == "symmetric" else X.T @ X + X @ X.T)
    A = vectors[:, np.argsort(-np.abs(values))[:2]]
    fit = jd.dedicom(X, 2, method="takane", init=init)
    assert fit.history[0] == pytest.approx((X**2).sum() - ((A.T @ X @ A) ** 2).sum())
    assert fit.loss == pytest.approx(1.53002, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("alpha", ["singular", "singular_table", "eigen", "eigen_table"])
def test_each_alpha_is_that_of_the_kronecker_product(alpha):
    A = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 2)))[0]
    R = A.T @ X @ A
    product = np.kron(X, X if alpha.endswith("table") else R)
    value = np.linalg.norm(product, 2) if "singular" in alpha else np.linalg.eigvalsh(-product - product.T)[-1] / 2
    B = np.linalg.qr(X @ A @ R.T + X.T @ A @ R + 2 * value * A)[0]
    history, iterates = losses(Damped(alpha), A, 30)
    np.testing.assert_allclose(iterates[0] @ iterates[0].T, B @ B.T, atol=1e-9)
    assert np.diff(history).max() < 1e-13


def test_the_sufficient_condition_is_that_of_the_kronecker_product():
    rng = np.random.default_rng(1)
    tables = [sign * (rng.normal(size=(3, 3)) + shift * np.eye(3)) for shift in range(6) for sign in (1, -1, 1)]
    expected = [np.linalg.eigvalsh(np.kron(T, T) + np.kron(T.T, T.T))[0] >= 0 for T in tables]
    assert 3 < sum(expected) < len(tables) - 3
    assert [bool(jd.takane_is_monotone(T)) for T in tables] == expected


def test_an_unknown_alpha_is_refused():
    with pytest.raises(ValueError, match="alpha must be one of"):
        Damped("large")
