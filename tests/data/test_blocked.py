"""A large table with weights or holes is read in blocks of rows, and gets the fit that it would get whole."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdedicom as jd
from jaxdedicom.core.model import RescalModel
from jaxdedicom.core.objective import evaluate
from jaxdedicom.core.problem import scale_problem
from jaxdedicom.data.storage import choice
from jaxdedicom.data.storage.blocked import Blocked

N = 301  # Eight blocks of 37 rows, and a last one that repeats 32.
rng = np.random.default_rng(0)
A = rng.normal(size=(N, 2))
STACK = A @ rng.normal(size=(2, 2, 2)) @ A.T + rng.normal(size=(2, N, N))
X = STACK[0]
W = rng.uniform(0, 3, (N, N)) * (rng.uniform(size=(N, N)) > 0.2)
HOLES = rng.uniform(size=(N, N)) < 0.1


@pytest.fixture
def by_blocks(monkeypatch):
    monkeypatch.setattr(choice, "UNCACHED", 0)


def read(X, W, diagonal=True, skew=False):
    storage = choice.store(jd.Table(X), W, diagonal, skew=skew, products_only=True)
    assert isinstance(storage, Blocked)
    return storage


def counted(X, W, diagonal, skew):
    W = np.where(np.isnan(X), 0, 1.0 if W is None else W) * (1 - np.eye(N) * (not diagonal))
    if skew:
        with np.errstate(all="ignore"):
            X, W = (X - X.T) / 2, 2 / (1 / W + 1 / W.T)
    return np.where(W > 0, X, 0), W


@pytest.mark.slow
@pytest.mark.parametrize(
    ("table", "weights", "diagonal", "skew", "trace"),
    [
        (np.where(HOLES, np.nan, STACK), None, True, False, False),
        (np.where(W == 0, np.inf, STACK), W, False, False, True),
        (np.where(HOLES, np.nan, X), np.where(HOLES, np.nan, W), False, True, False),
        (np.where(W == 0, np.nan, X), W, True, True, True),
        (X.astype(int), W > 0, True, True, False),
    ],
    ids=["holes", "traced", "skew", "traced skew", "counts and a mask"],
)
def test_loss_gradient_and_sums_are_those_of_the_cells(table, weights, diagonal, skew, trace, by_blocks):
    rng = np.random.default_rng(1)
    A, R = rng.normal(size=(N, 5)), rng.normal(size=(*table.shape[:-2], 5, 5))
    model = (RescalModel if table.ndim == 3 else jd.DedicomModel)(A, R)

    def measure(blocked):
        problem = scale_problem(blocked, jnp.zeros(()))[0]
        return problem.total, problem.weight_sums, evaluate(problem, model)

    if trace:
        total, tally, point = jax.jit(lambda X, W: measure(read(X, W, diagonal, skew)))(table, weights)
    else:
        total, tally, point = jax.jit(measure)(read(table, weights, diagonal, skew))
    x, w = counted(table, weights, diagonal, skew)
    E = w * (A @ R @ A.T - x)
    slope = (E @ A @ R.mT + E.mT @ A @ R).reshape(-1, N, 5).sum(0)
    assert float(point.objective) == pytest.approx((E * (A @ R @ A.T - x)).sum(), rel=1e-12)
    np.testing.assert_allclose(point.gradient["A"], slope, atol=1e-12 * abs(slope).max())
    np.testing.assert_allclose(
        [total, tally.energy, tally.observed, tally.diagonal],
        [(w * x * x).sum(), (x * x).sum(), (w > 0).mean(), np.einsum("...ii", w).sum()],
    )
    for sums, cells in ((tally.weights, w), (tally.cells, w * x)):
        for found, axis in zip(sums, (-1, -2), strict=True):
            np.testing.assert_allclose(found, cells.sum(axis, keepdims=True), atol=1e-10)


@pytest.mark.parametrize("name", ["X", "W", "weights"])
def test_a_problem_never_passes_off_something_else_as_its_cells(name, by_blocks):
    problem = jax.jit(scale_problem)(read(X, W), 0.0)[0]
    with pytest.raises(TypeError, match="Blocked does not give all its cells"):
        getattr(problem, name)


@pytest.mark.slow
def test_a_method_of_ones_own_gets_the_cells_of_a_large_table(by_blocks):
    class Reads(jd.methods.Auto):
        def report(self, problem, state):
            return {"ratio": (problem.W * problem.X**2).sum() / problem.total}

    assert jd.dedicom(X, 2, weights=W, init=A, method=Reads()).details["ratio"] == pytest.approx(1)


@pytest.mark.slow
def test_the_fit_is_that_of_the_whole_table_at_any_scale_and_bad_input_is_reported(monkeypatch):
    def fitter():
        return jax.jit(lambda X, W, ridge: jd.dedicom(X, 2, weights=W, ridge=ridge, n_starts=1))

    weights = W * (np.arange(N) > 0) * (np.arange(N) > 0)[:, None]
    whole = fitter()(X, weights, 0.1)
    monkeypatch.setattr(choice, "UNCACHED", 0)
    fit = fitter()
    for unit, weight in ((1, 1), (1e-170, 1e200), (1e170, 1e-200)):
        found = fit(unit * X, weight * weights, weight * 0.1)
        assert found.converged
        assert not found.A[0].any()
        np.testing.assert_allclose(found.history[:3] / (unit * weight * unit), whole.history[:3], rtol=1e-10)
        np.testing.assert_allclose(found.reconstruct() / unit, whole.reconstruct(), atol=1e-6)
    last = np.arange(N * N).reshape(N, N) == N * N - 2
    for table, bad in ((X, np.where(last, -1, W)), (X, 0 * W), (np.where(last, np.nan, X), W + 1)):
        assert fit(table, bad, 0.1).status == jd.Status.INVALID_INPUT


@pytest.mark.full
def test_the_loss_has_the_derivatives_of_the_envelope_theorem(by_blocks):
    def loss(X, W):
        fit = jd.dedicom(X, 2, weights=W, init=A)
        return fit.loss, X - fit.reconstruct()

    (dX, dW), residuals = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(X, W)
    np.testing.assert_allclose(dX, 2 * W * residuals, atol=1e-6)
    np.testing.assert_allclose(dW, np.where(W > 0, residuals**2, 0), atol=1e-6)


@pytest.mark.slow
def test_a_weighted_fit_inside_jit_copies_neither_the_table_nor_its_weights():
    table, mask = (jax.ShapeDtypeStruct((4096, 4096), dtype) for dtype in (float, bool))
    compiled = jax.jit(lambda X, W: jd.dedicom(X, 2, weights=W, n_starts=1)).lower(table, mask).compile()
    assert compiled.memory_analysis().temp_size_in_bytes / (8 * 4096**2) < 0.25


@pytest.mark.parametrize("skew", [False, True])
@pytest.mark.parametrize(("kind", "copies"), [(None, 1), (bool, 1.125), (int, 2), (float, 2)])
def test_reading_copies_the_table_and_its_weights_at_most_once(kind, copies, skew, allocated):
    table = np.random.default_rng(2).normal(size=(1451, 1451))
    weights = kind and (table > 0).astype(kind)
    table[::3, ::5] = np.nan
    blocked, peak = allocated(lambda: read(table, weights, skew=skew))
    assert skew * table.nbytes <= peak < copies * table.nbytes + 6 * 2**20  # A few blocks of 1 MiB.
    for part in jax.tree.leaves((blocked.X, blocked.W)):
        assert jax.device_put(part).unsafe_buffer_pointer() == part.ctypes.data


@pytest.mark.full
@pytest.mark.parametrize("method", ["modified", pytest.param("harshman", marks=pytest.mark.full)])
def test_a_papers_method_takes_the_same_steps_by_blocks(method, monkeypatch):
    def history():
        with pytest.warns(jd.ConvergenceWarning):
            return jd.dedicom(X, 2, weights=W, method=method, init=X[:, :2], max_iter=4).history

    whole = history()
    monkeypatch.setattr(choice, "UNCACHED", 0)
    np.testing.assert_allclose(history(), whole, rtol=1e-10)


@pytest.mark.skipif(not hasattr(os, "sysconf"), reason="the size of the memory is unknown")
def test_a_method_that_needs_the_whole_weighted_table_is_refused_beyond_the_machines_memory(monkeypatch):
    monkeypatch.setattr(choice.os, "sysconf", lambda _: 1000)
    with pytest.raises(ValueError, match="takes 8 copies of X"):
        jd.dedicom(X, 2, weights=W, method="rowwise")
