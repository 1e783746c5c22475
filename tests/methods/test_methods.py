"""Every paper method reaches the optimum that `auto` does, and keeps its promise of monotonicity."""

import jax
import numpy as np
import pytest

import jaxdedicom as jd
from jaxdedicom.methods import Harshman, Implicit, Rowwise

N = 8
rng = np.random.default_rng(0)
FREE = np.array([[1, 0]] * 3 + [[1, 1]] * 2 + [[0, 1]] * 3, bool)
A = rng.uniform(0.6, 1.4, (N, 2)) * (FREE + 0.1)
D = np.array([[[1.0, 0.4]], [[0.5, 1.2]], [[1.0, 1.0]]])
STACK = (A * D) @ np.array([[2.0, 1.2], [0.2, 1.5]]) @ np.swapaxes(A * D, 1, 2) + rng.uniform(0, 0.2, (3, N, N))
X = STACK[2]
W = rng.uniform(0.5, 2, (N, N)) * (rng.uniform(size=(N, N)) > 0.1)
WEIGHTED = {"weights": W, "ridge": 0.01}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fitter", "table", "options", "methods"),
    [
        (jd.dedicom, X, WEIGHTED, ["damped", "modified", "implicit", "columnwise", "rowwise", Rowwise(1.5)]),
        (jd.dedicom, X, {"diagonal": False, "constraint": jd.Pattern(FREE)}, ["rowwise", "columnwise"]),
        pytest.param(
            jd.dedicom,
            X,
            {"diagonal": False, "constraint": jd.Subspace(np.c_[A, W[:, :2]])},
            ["modified", "columnwise"],
            marks=pytest.mark.full,
        ),
        pytest.param(jd.biased_dedicom, X, {"bias": "column", **WEIGHTED}, ["implicit"], marks=pytest.mark.full),
        pytest.param(jd.biased_dedicom, X, {"side": "data", **WEIGHTED}, ["implicit"], marks=pytest.mark.full),
        pytest.param(jd.dual_domain, X, WEIGHTED, ["rowwise"], marks=pytest.mark.full),
        pytest.param(jd.rescal, STACK, WEIGHTED, ["implicit", "rowwise"], marks=pytest.mark.full),
        pytest.param(jd.dedicom3, STACK, WEIGHTED, ["columnwise"], marks=pytest.mark.full),
    ],
    ids=["weights", "pattern", "subspace", "bias", "data_bias", "dual", "rescal", "dedicom3"],
)
def test_methods_agree(fitter, table, options, methods):
    best = fitter(table, 2, **options, n_starts=1)
    for method in methods:
        fit = fitter(table, 2, **options, n_starts=1, method=method)
        assert fit.converged, method
        np.testing.assert_allclose(fit.reconstruct(), best.reconstruct(), atol=1e-5, err_msg=str(method))
        assert not fit.monotone or np.nanmax(np.diff(fit.history)) < 1e-14 * fit.total, method


def partitioned(A, R):
    """Harshman's regression of [S | K] on [R_s A' | R_k A']."""
    return np.hstack([X + X.T, X - X.T]) @ np.linalg.pinv(np.hstack([(R + R.T) @ A.T, (R - R.T) @ A.T]))


@pytest.mark.parametrize("method", [Implicit(), Implicit(1.3), Harshman()], ids=repr)
def test_the_steps_of_1981_are_the_partitioned_regressions(method):
    start = np.linalg.qr(W[:, :2])[0]
    R = start.T @ X @ start
    B = partitioned(start, R)
    B = partitioned(B, R) if isinstance(method, Harshman) else start + method.relaxation * (B - start)
    problem = jd.make_problem(X)
    found = np.asarray(method.step(problem, method.init(problem, start)).model.A)
    np.testing.assert_allclose(found @ found.T, B @ np.linalg.pinv(B), atol=1e-9)


@pytest.mark.slow
def test_two_a_als_reports_that_its_loadings_end_apart(real):
    # Thousands of steps later they wander, and rounding decides where the last one lands.
    with pytest.warns(jd.ConvergenceWarning, match="ended apart"):
        fit = jd.dedicom(real("erasmus_2012"), 4, method="harshman", init="squares", max_iter=1000)
    assert fit.details["gap"] > 0.01
    assert fit.explained < 0.9455


def test_two_a_als_can_end_together():
    fit = jd.dedicom(X, 2, method="harshman", n_starts=1)
    assert fit.converged
    assert fit.details["gap"] < 1e-6


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jd.dedicom(X, 2, method="takane", constraint=jd.Pattern(FREE)), "Use method 'auto'.*'columnwise'"),
        (lambda: jd.dedicom(X, 2, method="rowwise", constraint=jd.Subspace(A)), "no algorithm for the constraint"),
        (lambda: jd.gipscal(X, 2, method=jd.methods.Takane()), "gipscal has no method Takane"),
        (lambda: jd.gipscal(X, 2, constraint=jd.Nonnegative()), "works with dedicom, dedicom3 and rescal"),
        (lambda: Implicit(2.5), "relaxation must be"),
    ],
)
def test_a_combination_without_an_algorithm_names_what_works(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
def test_accelerated_steps_do_not_depend_on_the_units_of_the_table():
    rng, method = np.random.default_rng(7), jd.methods.Auto()
    table, start, step = rng.normal(size=(8, 8)), rng.normal(size=(8, 2)), jax.jit(method.step)
    ends = []
    for unit in (1.0, 1e30):
        problem = jd.make_problem(unit * table)
        state = jax.jit(method.init)(problem, start)
        for _ in range(6):
            state = step(problem, state)
        ends.append(state.model.A)
    np.testing.assert_allclose(*ends, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["takane", "damped", "modified", "harshman", "implicit", "columnwise", "rowwise"])
def test_the_methods_of_the_papers_work_in_float32(method):
    fit = jd.dedicom(X.astype(np.float32), 2, method=method, n_starts=1)
    assert (fit.converged, fit.A.dtype, fit.history.dtype) == (True, np.float32, np.float32)
    np.testing.assert_allclose(fit.reconstruct(), jd.dedicom(X, 2).reconstruct(), atol=2e-3 * X.max())
    assert not fit.monotone or np.nanmax(np.diff(fit.history)) < 1e-6 * fit.total
