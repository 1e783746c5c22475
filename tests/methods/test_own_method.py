"""A subclass of `Method` runs in the library's loop through its public hooks."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest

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


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize("method", [jd.methods.Update(damped), ReadsAGlobal()], ids=["function", "class"])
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
