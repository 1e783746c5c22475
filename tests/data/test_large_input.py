"""The forms in which a large dense table enters compiled code all stand for that table."""

import gc
import mmap
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdedicom as jd
from jaxdedicom.data.storage.blocked import Blocked
from jaxdedicom.data.storage.choice import store
from jaxdedicom.linalg.operators import Dense, Mirrored
from jaxdedicom.linalg.sparse import Sparse

N = 512
products = jax.jit(lambda table, V: table.products(V, V))


def read(X, diagonal=True, skew=False):
    return store(jd.Table(X), None, diagonal, skew=skew, products_only=True)


def network(seed, shape=(N, N)):
    rng = np.random.default_rng(seed)
    group = np.arange(shape[-1]) % 2
    return rng.poisson(np.array([[0.04, 0.02], [0.001, 0.03]])[group][:, group], shape)


def at_offset(X, cells):
    """Copy X to so many cells past an aligned address, between NaNs."""
    raw = np.full(X.size + 64, np.nan, X.dtype)
    start = -raw.ctypes.data % 64 // X.itemsize + cells
    copy = raw[start : start + X.size].reshape(X.shape)
    copy[...] = X
    return copy


@pytest.mark.parametrize(("n", "dtype", "offsets"), [(1451, np.float64, range(8)), (2048, np.float32, (0, 1, 15))])
def test_a_borrowed_table_is_multiplied_in_place_at_any_address(n, dtype, offsets):
    rng = np.random.default_rng(0)
    X, V = rng.normal(size=(n, n)).astype(dtype), rng.normal(size=(n, 5)).astype(dtype)
    for offset in offsets:
        given = at_offset(X, offset)
        data = read(given)
        assert np.shares_memory(data.table.borrowed, given)
        for part in (data.table.borrowed, data.table.transpose):
            assert jax.device_put(part).unsafe_buffer_pointer() == part.ctypes.data
        np.testing.assert_allclose(products(data.table, V), [X @ V, X.T @ V], atol=1e4 * np.finfo(dtype).eps)
        assert data.norm == pytest.approx(np.linalg.norm(X.astype(float)), rel=8 * float(np.finfo(dtype).eps))


@pytest.mark.slow
def test_a_borrowed_table_has_its_closed_form_and_is_left_alone():
    rng = np.random.default_rng(1)
    A = np.linalg.qr(rng.normal(size=(1451, 2)))[0]
    X = at_offset(A @ np.array([[3.0, 2], [-1, 1]]) @ A.T, 2)
    X.flags.writeable = False
    assert isinstance(read(X).table, Mirrored)
    assert jax.eval_shape(jax.jit(lambda: jax.tree.leaves(read(X).table))) == [jax.ShapeDtypeStruct(X.shape, X.dtype)]
    for given in (X, jnp.asarray(X)):
        fit = jd.dedicom(given, 2, n_starts=1)
        assert fit.converged
        assert float(fit.total) == pytest.approx(15, rel=1e-12)
        np.testing.assert_allclose(fit.reconstruct(), X, atol=1e-12)


@pytest.mark.parametrize(("diagonal", "skew"), [(True, False), (False, False), (True, True)])
@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, np.int32, lambda X: X > 3.5, lambda X: X * 1e-200])
def test_reading_takes_at_most_one_copy(form, diagonal, skew, allocated):
    X = form(np.random.default_rng(2).normal(1, size=(1451, 1451)))
    read(X, diagonal, skew)  # SciPy is imported on first use.
    assert allocated(lambda: read(X, diagonal, skew))[1] < 1.1 * 8 * X.size


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the resident memory from /proc")
def test_the_copy_is_gone_when_a_fit_returns():
    def resident():
        return int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE

    X = np.outer(*np.random.default_rng(2).normal(size=(2, 3000)))
    jd.dedicom(X, 2, n_starts=1)
    gc.collect()
    jnp.zeros(()).block_until_ready()  # By now JAX has let go of the first copy in any case.
    before, held = resident(), []
    for _ in range(10):
        jd.dedicom(X, 2, n_starts=1)
        held.append(resident() - before)
    assert max(held) < 0.1 * X.nbytes


@pytest.mark.full
def test_a_copy_that_a_derivative_still_needs_is_kept():
    X = np.outer(*np.random.default_rng(2).normal(size=(2, 1451)))
    R, pull = jax.vjp(lambda ridge: jd.dedicom(X, 1, n_starts=1, ridge=ridge).R[0, 0], 0.25)
    assert pull(1.0)[0] == pytest.approx(-R / 1.25)


@pytest.mark.parametrize(("diagonal", "skew"), [(True, False), (False, False), (True, True)])
@pytest.mark.parametrize("shape", [(N, N), (3, 300, 300)])
def test_the_forms_of_a_table_have_its_cells(shape, diagonal, skew):
    for X, form in ((network(0, shape), Sparse), (network(0, shape) + 1, Dense)):
        cells = (X - X.swapaxes(-1, -2)) / 2 if skew else X * (1 - np.eye(shape[-1]) * (not diagonal))
        data, V = read(X, diagonal, skew), np.random.default_rng(3).normal(size=(shape[-1], 2))
        assert isinstance(data.stored, form)
        if form is Sparse:
            np.testing.assert_allclose(products(data.matrix, V), [cells @ V, cells.swapaxes(-1, -2) @ V], atol=1e-12)
        else:
            np.testing.assert_array_equal(data.cells()[0], cells)
            assert data.norm == pytest.approx(np.linalg.norm(cells))


def test_every_pattern_of_few_entries_has_the_same_shapes():
    rng, room = np.random.default_rng(4), N * N // 20
    V, shapes = rng.normal(size=(N, 2)), set()
    for degrees in ([], [1], [25] * N, [65] * 201, [N] * 25, [64] * 129 + [1] * 383, [61] * 130 + [13] * 382):
        assert sum(degrees) <= room
        X = np.zeros((N, N))
        for i, degree in enumerate(degrees):
            X[i, rng.choice(N, degree, replace=False)] = 1 + rng.uniform(size=degree)
        table = read(X).matrix
        shapes.add(tuple(x.shape for x in jax.tree.leaves(table)))
        np.testing.assert_allclose(products(table, V), [X @ V, X.T @ V], atol=1e-11)
    assert len(shapes) == 1


@pytest.mark.full
def test_a_table_of_mostly_zeros_gets_its_dense_fit_and_compiles_once(compilations):
    def fit(X):
        return jd.dedicom(X, 2, diagonal=False)

    X, other = network(5).astype(float), network(6).astype(float)
    np.fill_diagonal(X, np.nan)
    found, dense = fit(X), jax.jit(fit)(X)
    np.testing.assert_allclose(found.reconstruct(), dense.reconstruct(), atol=1e-7)
    assert found.starts.objective.shape == dense.starts.objective.shape
    with compilations() as seen:
        fit(other)
    assert not seen


@pytest.mark.parametrize("table", [network(7), network(7) + 1, network(7, (1451, 1451)) + 1], ids=["few", "all", "big"])
def test_cells_that_are_not_finite_are_found_in_every_form(table):
    X = table.astype(float)
    X[-1, 3] = np.nan
    data = read(X)
    weights = data.sweep(lambda block: (block.W, None))[0] if isinstance(data, Blocked) else data.weights
    np.testing.assert_array_equal(weights, ~np.isnan(X))
    X[-1, 3] = -np.inf
    with pytest.raises(ValueError, match=f"infinite cell .* row {len(X) - 1}, column 3"):
        read(X)
    X[-1, 3] = 0
    np.fill_diagonal(X, np.nan)
    assert (read(X).skip_diagonal, read(X).weighted) == (True, False)


@pytest.mark.parametrize("scale", [0, 1e-200, 1e200])
def test_the_norm_survives_squares_that_do_not(scale):
    X = network(8, (200, 200)) + 1.0
    assert read(scale * X).norm == pytest.approx(scale * np.linalg.norm(X), rel=1e-14, abs=0)
