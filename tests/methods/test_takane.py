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


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*within the iteration limit")
def test_the_papers_own_rule_keeps_any_gain():
    table, A = np.diag([1, -0.99, 0.2]), np.array([[0.8], [0.6], [0]])
    fits = [
        jd.dedicom(table, 1, method=jd.methods.Modified(accept=rule), init=A, max_iter=12)
        for rule in ("any", "sufficient")
    ]

    def loss(A):
        return (table**2).sum() - ((A.T @ table @ A) ** 2).sum()

    losses = [loss(A)]
    for _ in range(12):
        R = A.T @ table @ A
        G = table @ A @ R.T + table.T @ A @ R
        B, alpha = np.linalg.qr(G).Q, np.linalg.norm(table, 2) * np.linalg.norm(R, 2)
        A = B if loss(B) < loss(A) else np.linalg.qr(G + 2 * alpha * A).Q
        losses.append(loss(A))
    np.testing.assert_allclose(fits[0].history, losses, rtol=1e-9)
    assert not np.allclose(fits[1].history, losses, rtol=1e-9)
    with pytest.raises(ValueError, match="accept must be"):
        jd.methods.Modified(accept="all")


def test_the_condition_for_one_step_is_that_of_the_kronecker_product():
    rng, seen = np.random.default_rng(0), set()
    for _ in range(60):
        table = rng.choice([-1, 1]) * (rng.normal(size=(4, 4)) + rng.uniform(1, 3) * np.eye(4))
        A = np.linalg.qr(rng.normal(size=(4, 2))).Q
        product = np.kron(table, A.T @ table @ A)
        holds = np.linalg.eigvalsh(product + product.T)[0] >= 0
        assert jd.takane_is_monotone(table, A) == holds
        seen.add((holds, bool(jd.takane_is_monotone(table))))
    assert seen == {(True, True), (True, False), (False, False)}


@pytest.mark.slow
def test_the_loss_within_a_subspace_counts_what_lies_outside_it():
    rng = np.random.default_rng(0)
    table, constraint = rng.normal(size=(8, 8)), jd.Subspace(rng.normal(size=(8, 4)))
    fit = jd.dedicom(table, 2, constraint=constraint, method="damped", n_starts=1)
    assert fit.loss == pytest.approx(((table - fit.reconstruct()) ** 2).sum())
    assert fit.history[fit.n_iter] == pytest.approx(float(fit.loss))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*within the iteration limit")
def test_the_modified_algorithm_counts_its_damped_steps_also_in_stages():
    # In the paper's example Takane's own step would raise the loss twice in a row from this iterate.
    options = {"method": Modified(accept="any"), "init": losses(Takane(), START, 1)[1][0]}
    assert jd.dedicom(X, 2, max_iter=2, **options).details["damped_steps"] == 2
    assert jd.fit_in_stages(jd.dedicom, X, 2, every=1, max_iter=2, **options).details["damped_steps"] == 2
    fit = jd.dedicom(X @ X.T, 2, max_iter=2, **options)
    assert (fit.n_iter, fit.details["damped_steps"]) == (2, 0)
