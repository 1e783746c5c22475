"""A subclass of `Method` runs in the library's loop through its public hooks."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxdedicom as jd

X = np.array([[3.0, 2, 0, 1], [0, 2, 1, 0], [1, 0, 1, 0], [0, 1, 0, 0.5]])


@dataclass(frozen=True)
class Shifted(jd.methods.Method):
    """Takane's step with a shift that `init` keeps in the state, beside a count of the steps."""

    monotone: ClassVar[bool] = True

    def init(self, problem, start):
        return super().init(problem, start)._replace(cache=(problem.total, 0))

    def step(self, problem, state):
        X, A, R, (shift, steps) = problem.X, state.model.A, state.model.R, state.cache
        A = jnp.linalg.qr(X @ A @ R.T + X.T @ A @ R + 2 * shift * A).Q
        return jd.methods.State.at(problem, jd.DedicomModel(A, A.T @ X @ A), (shift, steps + 1))

    def report(self, problem, state):
        return {"steps": state.cache[1]}


@pytest.mark.full
def test_it_is_iterated_reported_and_checked():
    fit = jd.dedicom(X, 2, method=Shifted(), n_starts=1)
    assert (fit.converged, fit.method, fit.monotone, fit.details["steps"]) == (True, "Shifted", True, fit.n_iter)
    np.testing.assert_allclose(fit.reconstruct(), jd.dedicom(X, 2).reconstruct(), atol=1e-6)
    assert jd.check_step(Shifted(), X, 2, n_starts=2).passed
    with pytest.raises(ValueError, match="'Shifted' has no algorithm for the constraint Nonnegative"):
        jd.dedicom(X, 2, method=Shifted(), constraint=jd.Nonnegative())


@pytest.mark.slow
@pytest.mark.parametrize("base", [jd.methods.Auto, jd.methods.Gradient, jd.methods.Takane])
def test_the_loop_begins_with_the_init_of_a_subclass(base):
    class FromTheCorner(base):
        def init(self, problem, start):
            return super().init(problem, jnp.eye(4, 2))

    fit = jd.dedicom(X, 2, method=FromTheCorner(), n_starts=1)
    assert fit.history[0] == pytest.approx((X**2).sum() - (X[:2, :2] ** 2).sum())
    assert fit.converged


DAMPING = {"alpha": 0.0}


def damped(X, A):
    R = A.T @ X @ A
    return X @ A @ R.T + X.T @ A @ R + DAMPING["alpha"] * A


class ReadsAGlobal(jd.methods.Method):
    def step(self, problem, state):
        return jd.methods.Update(damped).step(problem, state)


def damped_in_a_jit_in_a_branch(X, A):
    return jax.lax.cond(X.any(), jax.jit(lambda X, A: damped(X, A)), lambda X, A: A, X, A)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [jd.methods.Update(damped), ReadsAGlobal(), jd.methods.Update(damped_in_a_jit_in_a_branch)],
    ids=["function", "class", "inner jit"],
)
@pytest.mark.filterwarnings("ignore:.*within the iteration limit")
def test_a_step_follows_the_values_that_it_reads(method, monkeypatch, compilations):
    table, A = np.random.default_rng(0).normal(size=(5, 5)), np.eye(5, 2)
    unit = table / np.linalg.norm(table)
    for alpha in (0.0, 0.3, np.full((5, 2), 0.1), np.full((5, 2), 0.2)):
        monkeypatch.setitem(DAMPING, "alpha", alpha)
        B = np.linalg.qr(damped(unit, A)).Q
        fit = jd.dedicom(table, 2, method=method, init=A, max_iter=1)
        assert fit.explained == pytest.approx(((B.T @ unit @ B) ** 2).sum())
    with compilations() as compiled:
        jd.dedicom(table.T, 2, method=method, init=A, max_iter=1)
    assert not compiled


@pytest.mark.parametrize("method", [jd.methods.Implicit(), jd.methods.Auto(), jd.methods.Gradient()], ids=repr)
@pytest.mark.slow
def test_bare_loadings_get_an_r_for_each_slice_of_a_stack(method):
    stack, A = np.stack([X, X.T, X @ X]), np.linalg.qr(X[:, :2]).Q
    state = jax.jit(method.init)(jd.make_problem(stack), A)
    fitted = A @ A.T @ stack @ A @ A.T
    np.testing.assert_allclose(state.model.reconstruct(), fitted, atol=1e-12)
    assert state.objective == pytest.approx(((stack - fitted) ** 2).sum())


@dataclass(frozen=True)
class Projected(jd.methods.Method):
    """A short gradient step, which claims to keep any constraint and may forget to."""

    keeps: bool

    def takes(self, constraint):
        return True

    def step(self, problem, state):
        X, A, R = problem.X, state.model.A, state.model.R
        E = X - A @ R @ A.T
        A = A + 0.3 * (E @ A @ R.T + E.T @ A @ R)
        A = problem.constraint.project(A) if self.keeps else A
        back = jnp.linalg.solve(A.T @ A, A.T)
        return jd.methods.State.at(problem, jd.DedicomModel(A, back @ X @ back.T))


@pytest.mark.slow
def test_a_step_that_breaks_its_constraint_does_not_converge():
    free = np.array([[1, 0], [1, 0], [0, 1], [0, 1]], bool)
    options = {"constraint": jd.Pattern(free), "n_starts": 1}
    kept = jd.dedicom(X, 2, method=Projected(True), **options)
    assert (kept.converged, kept.details["violation"]) == (True, 0)
    assert kept.loss == pytest.approx(float(jd.dedicom(X, 2, constraint=jd.Pattern(free)).loss))
    with pytest.warns(jd.ConvergenceWarning, match="step of Projected breaks the constraint"):
        broken = jd.dedicom(X, 2, method=Projected(False), **options)
    assert (broken.status, broken.stationarity <= 1e-8) == (jd.Status.STALLED, True)
    assert np.abs(broken.A[~free]).max() > 0.01


rng = np.random.default_rng(1)
A0, Z = rng.normal(size=(8, 2)) / 2, rng.normal(size=(8, 8))
COUNTS = rng.poisson(np.exp(4 + 0.1 * Z + A0 @ np.array([[1, 0.5], [-0.3, 0.8]]) @ A0.T / 2)) * 1.0
POISSON = {"loss": "poisson", "covariates": {"z": Z}, "ridge": 0.1}


def curvatures(A, R):
    return (((A @ R) ** 2).sum(0) + ((A @ R.T) ** 2).sum(0))[None, :] + 1e-12


def gradient_step(X, A):
    """Step down the slope in A at the best R. Any projection leaves its fixed points stationary."""
    back = jnp.linalg.solve(A.T @ A, A.T)
    R = back @ X @ back.T
    E = X - A @ R @ A.T
    return A + (E @ A @ R.T + E.T @ A @ R) / (2 * curvatures(A, R))


@dataclass(frozen=True)
class Descent(jd.methods.Method):
    takes_any_loss = True

    def takes(self, constraint):
        return True

    def step(self, problem, state):
        slope = jax.grad(jd.objective, 1)(problem, state.model).A
        A, R = state.model.A, state.model.R
        A = A - slope / (4 * jnp.maximum(problem.X.max(), 1) * curvatures(A, R))
        model = state.model.replace(A=problem.constraint.project(A))
        return jd.methods.State.at(problem, jd.methods.fit_others(problem, model))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "options"),
    [
        (jd.methods.Update(gradient_step), POISSON),
        (jd.methods.Update(gradient_step), {"constraint": jd.Pattern(np.eye(2)[np.arange(8) % 2])}),
        pytest.param(Descent(), POISSON, marks=pytest.mark.full),
        pytest.param(jd.methods.Update(gradient_step), {"constraint": jd.Subspace(Z[:, :4])}, marks=pytest.mark.full),
    ],
    ids=["poisson", "pattern", "class", "subspace"],
)
def test_a_step_for_the_loadings_alone_reaches_the_optimum_under_a_loss_or_a_constraint(method, options):
    table = COUNTS if "loss" in options else np.log(COUNTS) - 4
    best = jd.dedicom(table, 2, **options)
    start = best.A + 0.02 * Z[:, :2]
    fit = jd.dedicom(table, 2, method=method, init=start, tol=1e-6, **options)
    assert (fit.converged, fit.n_iter > 5) == (True, True)
    np.testing.assert_allclose(fit.reconstruct(), best.reconstruct(), rtol=1e-3, atol=1e-4)


@pytest.mark.slow
def test_the_others_are_those_of_a_regression_on_the_loadings():
    products = {f"{i}{j}": np.outer(A0[:, i], A0[:, j]) for i in range(2) for j in range(2)}
    regression = jd.dedicom(COUNTS, 0, loss="poisson", covariates=products | {"z": Z})
    problem = jd.make_problem(COUNTS, loss="poisson", covariates={"z": Z})
    bare = jd.DedicomModel(A0, np.zeros((2, 2)))
    model = jax.jit(jd.methods.fit_others)(problem, jax.jit(Descent().init)(problem, bare).model)
    np.testing.assert_array_equal(model.A, A0)
    np.testing.assert_allclose(model.R.ravel(), [regression.coefficients[name] for name in products], atol=1e-6)
    assert jax.jit(jd.objective)(problem, model) == pytest.approx(float(regression.loss))
    with pytest.raises(ValueError, match="must be that of a method's state"):
        jd.objective(problem, bare)


@pytest.mark.full
def test_the_others_of_nonnegative_loadings_are_those_of_nonnegative_least_squares():
    A = np.abs(A0) / np.linalg.norm(A0, axis=0)
    problem = jd.make_problem(Z + 0.3, constraint=jd.Nonnegative())
    expected = scipy.optimize.nnls(np.kron(A, A), (Z + 0.3).ravel())[0]
    assert 0 < np.count_nonzero(expected) < 4
    found = jax.jit(jd.methods.fit_others)(problem, jd.DedicomModel(A, np.ones((2, 2))))
    np.testing.assert_allclose(found.R.ravel(), expected, atol=1e-8)


def forgot_a_transpose(X, A):
    return gradient_step(X, A) + X @ A @ (A.T @ (X - X.T) @ A) / (4 * (X**2).sum())


@pytest.mark.full
@pytest.mark.parametrize(
    ("step", "options", "passes"),
    [(gradient_step, POISSON, True), (forgot_a_transpose, POISSON, False), (Descent(), None, True)],
    ids=["right", "wrong", "nonnegative"],
)
def test_a_step_is_checked_under_a_loss_or_a_bound(step, options, passes):
    report = jd.check_step(step, COUNTS, 2, n_starts=2, **options or {"constraint": jd.Nonnegative()})
    assert (report.passed, report.inconclusive) == (passes, False), report


@pytest.mark.slow
def test_without_loadings_a_step_has_nothing_to_do():
    fit = jd.dedicom(COUNTS, 0, method=jd.methods.Update(gradient_step), **POISSON)
    assert (fit.method, fit.loss) == ("auto", jd.dedicom(COUNTS, 0, **POISSON).loss)
    with pytest.raises(ValueError, match="rank must be"):
        jd.check_step(gradient_step, COUNTS, 0, **POISSON)


def test_a_class_is_told_how_to_take_a_loss():
    with pytest.raises(ValueError, match="set takes_any_loss = True"):
        jd.dedicom(COUNTS, 2, method=Shifted(), loss="poisson")
