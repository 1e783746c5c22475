"""Each field of a fit, and each term of the papers' updates, is corrupted in turn. The checks must notice."""

from dataclasses import dataclass, fields, replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdedicom as jd
from jaxdedicom.core.squares.regression import regressed

rng = np.random.default_rng(0)
LOADINGS = rng.normal(size=(7, 2))
X = LOADINGS @ np.array([[3.0, 1.5], [-1, 2]]) @ LOADINGS.T + 0.7 * rng.normal(size=(7, 7)) + 1
TABLE, W = jd.Table(X, list("abcdefg")), rng.uniform(0.5, 2, (7, 7))
# Without zeros, two terms of the columnwise update would only mix the columns, which changes no fit.
OVERLAPPING = np.array([[1, 0]] * 3 + [[1, 1]] + [[0, 1]] * 3, bool)
OPTIONS = {"weights": W, "ridge": 1e-3, "method": "auto"}
CORRUPTIONS = {
    "model": lambda model: model.replace(R=model.R + 0.01),
    "loss": lambda x: x * 1.0001,
    "explained": lambda x: x + 1e-6,
    "total": lambda x: x * 1.0001,
    "n_iter": lambda x: x - 1,
    "status": lambda x: x + 1,
    "stationarity": lambda x: x + 1e-3,
    "history": lambda x: x * 0.999,
    "starts": lambda starts: starts._replace(objective=starts.objective.at[-1].multiply(0.9)),
    "constraint": lambda _: jd.Nonnegative(),
    "labels": lambda labels: labels[::-1],
    "fitter": lambda _: "rescal",
    "method": lambda _: "damped",
    "monotone": lambda x: not x,
    "ridge": lambda x: 2 * x,
    "diagonal": lambda x: ~x,
    "weighted": lambda x: ~x,
    "n_observed": lambda x: x + 1,
    "df": lambda x: x - 1,
    "n_parameters": lambda x: x + 1,
    "checksum": lambda x: x * 1.001,
    "log_likelihood": lambda x: x + 0.01,
    "shares": lambda shares: shares._replace(skew=shares.skew + 0.02),
}


def test_every_field_has_a_corruption():
    assert {*CORRUPTIONS, "details", "slices", "baseline", "dimensions"} == {field.name for field in fields(jd.Fit)}


@pytest.mark.slow
@pytest.mark.parametrize("name", CORRUPTIONS)
def test_a_corrupted_field_fails(name):
    fit = jd.dedicom(TABLE, 2, **OPTIONS)
    assert jd.cross_check(jd.dedicom, TABLE, 2, fit=fit, **OPTIONS).passed
    wrong = replace(fit, **{name: CORRUPTIONS[name](getattr(fit, name))})
    check = jd.cross_check(jd.dedicom, TABLE, 2, fit=wrong, **OPTIONS)
    assert (check.passed, check.inconclusive) == (False, False), check


@pytest.mark.full
@pytest.mark.filterwarnings("ignore:The communality")
def test_corrupted_details_and_slices_fail():
    S, stack = LOADINGS @ LOADINGS.T + 0.02 * (X + X.T), jd.Table([X, X.T + W], slices=["x", "y"])
    factors, slices = jd.minres(S, 2), jd.rescal(stack, 2)
    for fitter, table, fit, change in [
        (jd.minres, S, factors, {"details": factors.details | {"communality": 1.01 * factors.details["communality"]}}),
        (jd.minres, S, factors, {"details": factors.details | {"heywood": ~factors.details["heywood"]}}),
        (jd.rescal, stack, slices, {"slices": ("y", "x")}),
        (jd.rescal, stack, slices, {"slices": ("x", "z")}),
    ]:
        assert jd.cross_check(fitter, table, 2, fit=fit).passed
        assert not jd.cross_check(fitter, table, 2, fit=replace(fit, **change)).passed


@pytest.mark.full
def test_a_balanced_fit_with_another_r_fails_even_if_its_figures_follow():
    fit = jd.dedicom(X, 2, balance="equal")
    assert jd.cross_check(jd.dedicom, X, 2, fit=fit, balance="equal").passed
    model = fit.model.replace(R=1.00003 * fit.R)
    loss = ((X - model.reconstruct()) ** 2).sum()
    wrong = replace(fit, model=model, loss=loss, explained=1 - loss / fit.total)
    assert not jd.cross_check(jd.dedicom, X, 2, fit=wrong, balance="equal").passed


@dataclass(frozen=True)
class Mutated(jd.methods.Method):
    """An update whose term k is halved if the ridge is k / 10**40. All the mutants then share one compiled loop."""

    update: object

    def takes(self, constraint):
        return True

    def step(self, problem, state):
        def term(k, x):
            return jnp.where(jnp.round(problem.ridge * 1e40) == k, 0.5, 1) * x

        return jd.methods.State.at(problem, self.update(problem, state.model, term))


def orthonormal(problem, model, A):
    return regressed(problem, model.replace(A=jnp.linalg.qr(A).Q))


def damped_1990(problem, model, term):
    X, A = problem.X, model.A
    R = A.T @ X @ A
    S, K = (R + R.T) / 2, term(3, R - R.T) / 2
    return orthonormal(problem, model, term(1, X @ A @ (S - K)) + term(2, X.T @ A @ (S + K)) + 2 * A)


def implicit_1981(problem, model, term):
    X, A, R = problem.X, model.A, model.R
    S, K, Rs, Rk = (X + X.T) / 2, (X - X.T) / 2, (R + R.T) / 2, (R - R.T) / 2
    new = (term(1, S @ A @ Rs.T) + term(2, K @ A @ Rk.T)) @ jnp.linalg.inv(Rs @ Rs.T + Rk @ Rk.T)
    return orthonormal(problem, model, (A + new) / 2)


def columnwise_1993(problem, model, term):
    X, A, R = problem.X, model.A, model.R
    for column in range(2):
        rest = A.at[:, column].set(0)
        E, y, z, r = X - term(1, rest @ R @ rest.T), rest @ R[:, column], rest @ R[column], R[column, column]
        half = term(2, jnp.outer(y, z)) - term(3, r * E)
        w = term(4, E.T @ y) + term(5, E @ z) - term(6, r * (y + z))
        # One majorised step towards the unit vector that minimises a'(half + half')a - 2w'a.
        a = w - (half + half.T) @ A[:, column] + 2 * jnp.linalg.norm(half) * A[:, column]
        a = a * OVERLAPPING[:, column]
        A = A.at[:, column].set(a / jnp.linalg.norm(a))
    return regressed(problem, model.replace(A=A, R=R))


def rows(X, A, M, term):
    """Regress each row of A on its row and column of X, without the diagonal."""

    def update(i, A):
        others = jnp.where(jnp.arange(len(A))[:, None] == i, 0, A)
        F, G = others @ M.T, others @ M
        H = term(1, F.T @ F) + term(2, G.T @ G)
        return A.at[i].set(jnp.linalg.solve(H, term(3, F.T @ X[i]) + term(4, G.T @ X[:, i])))

    return jax.lax.fori_loop(0, len(A), update, A)


def rowwise_1993(problem, model, term):
    return orthonormal(problem, model, rows(problem.X, model.A, model.R, term))


def gipscal_1994(problem, model, term):
    X, W = problem.X, problem.W
    A = rows(X - term(5, model.constant), model.A, model.R, term)
    plane = jnp.outer(A[:, 0], A[:, 1]) - jnp.outer(A[:, 1], A[:, 0])
    constant = (term(6, W * X) - term(7, W * (A @ A.T))).sum() / W.sum()
    return model.replace(A=A, delta=(term(8, X * plane).sum() / (plane**2).sum())[None], constant=constant)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("update", "terms", "options"),
    [
        (damped_1990, 3, {}),
        pytest.param(implicit_1981, 2, {}, marks=pytest.mark.full),
        pytest.param(columnwise_1993, 6, {"constraint": jd.Pattern(OVERLAPPING)}, marks=pytest.mark.full),
        pytest.param(rowwise_1993, 4, {"diagonal": False}, marks=pytest.mark.full),
        pytest.param(gipscal_1994, 8, {"diagonal": False, "fitter": jd.gipscal}, marks=pytest.mark.full),
    ],
    ids=lambda x: getattr(x, "__name__", ""),
)
def test_an_update_passes_and_fails_with_any_term_halved(update, terms, options):
    checks = [jd.check_step(Mutated(update), X, 2, ridge=k * 1e-40, n_starts=3, **options) for k in range(terms + 1)]
    assert checks[0].passed, checks[0]
    assert [k for k, check in enumerate(checks) if check.passed or check.inconclusive] == [0]
