"""Tables past the sizes at which the library changes its products, starts and steps."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental import sparse as jsparse

import jaxdedicom as jd

pytestmark = pytest.mark.slow
N = 300
rng = np.random.default_rng(0)
GROUP = np.eye(2)[np.arange(N) % 2] * rng.uniform(0.2, 1, (N, 1))
STACK = (
    rng.uniform(size=(2, N, N)) < GROUP @ np.array([[[0.6, 0.3], [0.02, 0.4]], [[0.3, 0], [0.2, 0.6]]]) @ GROUP.T
) * 1.0
X = STACK[0]


def shuffled_with_repeats(X):
    i, j = np.nonzero(X)
    order = np.random.default_rng(1).permutation(2 * len(i))
    return sp.coo_matrix((np.r_[X[i, j] * 3, X[i, j] * -2][order], (np.r_[i, i][order], np.r_[j, j][order])), X.shape)


@pytest.mark.filterwarnings("ignore:.*too large for float32")
def test_a_large_fit_is_monotone_and_reports_true_figures():
    fit = jd.dedicom(X, 4, n_starts=1)
    A = np.asarray(fit.A)
    R = A.T @ X @ A
    G = X @ A @ R.T + X.T @ A @ R
    assert fit.converged
    assert np.nanmax(np.diff(fit.history)) < 1e-14 * fit.total
    assert np.linalg.norm(G - A @ A.T @ G) / (R**2).sum() < 1.01e-8
    assert float(fit.loss) == pytest.approx(((X - A @ R @ A.T) ** 2).sum(), rel=1e-12)
    for scale in (1e-25, 1e25):
        single = jd.dedicom((scale * X).astype(np.float32), 4, n_starts=1)
        assert single.converged == np.isfinite(single.loss) == (scale < 1)
        assert float(single.explained) == pytest.approx(float(fit.explained), abs=1e-4)


@pytest.mark.parametrize(
    ("fitter", "options"),
    [
        (jd.dedicom, {"diagonal": False, "ridge": 0.01, "constraint": jd.Pattern(GROUP > 0)}),
        pytest.param(jd.skew_dedicom, {}, marks=pytest.mark.full),
        pytest.param(jd.gipscal, {"diagonal": False}, marks=pytest.mark.full),
        (jd.rescal, {}),
        pytest.param(jd.dedicom3, {"diagonal": False}, marks=pytest.mark.full),
    ],
    ids=lambda x: getattr(x, "__name__", ""),
)
def test_sparse_equals_dense(fitter, options):
    table = STACK if fitter in (jd.rescal, jd.dedicom3) else X
    given = [shuffled_with_repeats(part) for part in table.reshape(-1, N, N)]
    before = given[0].copy()
    fit = fitter(given if table.ndim == 3 else given[0], 2, n_starts=1, **options)
    np.testing.assert_allclose(fit.reconstruct(), fitter(table, 2, n_starts=1, **options).reconstruct(), atol=1e-6)
    residuals = ((table - table.T) / 2 if fitter is jd.skew_dedicom else table) - np.asarray(fit.reconstruct())
    assert float(fit.loss) == pytest.approx((residuals**2 * (1 - np.eye(N) * ("diagonal" in options))).sum())
    assert np.array_equal(given[0].data, before.data)
    assert np.array_equal(given[0].row, before.row)


@pytest.mark.full
def test_every_sparse_format_gives_one_fit_and_passes_the_cross_check():
    def fit(X):
        return jd.dedicom(X, 2, n_starts=1, diagonal=False)

    coo = shuffled_with_repeats(X)
    check = jd.cross_check(jd.dedicom, coo, 2, n_starts=1, diagonal=False)
    assert check.passed, check
    bcoo = jsparse.BCOO((coo.data, np.c_[coo.row, coo.col]), shape=X.shape)
    forms = [sp.csc_array(X > 0), sp.lil_matrix(X), sp.dok_array(X), bcoo, jsparse.BCSR.from_scipy_sparse(coo.tocsr())]
    for other in (*map(fit, forms), jax.jit(fit)(bcoo)):
        np.testing.assert_allclose(other.A, check.fit.A, atol=1e-7)


@pytest.mark.full
def test_a_sparse_fit_has_derivatives():
    def slope(table):
        return jax.jit(jax.grad(lambda ridge: jd.dedicom(table, 2, n_starts=1, ridge=ridge).R[0, 0]))(0.25)

    # On a complete table R is proportional to 1 / (1 + ridge).
    assert float(slope(sp.csr_array(X))) == pytest.approx(-float(jd.dedicom(X, 2, n_starts=1).R[0, 0]) / 1.25**2)


def test_what_needs_a_dense_table_is_refused_with_its_size():
    huge = sp.eye_array(100_000, format="csr")
    for options in ({"weights": huge}, {"method": "rowwise"}, {"balance": "equal"}):
        with pytest.raises(ValueError, match=r"74\.5 GiB"):
            jd.dedicom(huge, 2, **options)
    with pytest.raises(ValueError, match=r"74\.5 GiB.*predict"):
        jd.DedicomModel(np.ones((100_000, 1)), np.ones((1, 1))).reconstruct()


@pytest.mark.full
@pytest.mark.parametrize("diagonal", [True, False])
def test_a_dense_fit_allocates_no_mask_and_at_most_one_copy(diagonal):
    table = jax.ShapeDtypeStruct((2000, 2000), np.float64)
    memory = jax.jit(lambda X: jd.dedicom(X, 2, diagonal=diagonal, n_starts=1)).lower(table).compile().memory_analysis()
    assert memory.temp_size_in_bytes / (8 * 2000**2) < (0.1 if diagonal else 1.1)


@pytest.mark.full
@pytest.mark.parametrize(("dtype", "least", "most"), [(float, 0.1, 0.35), (int, 1, 1.1)])
def test_only_a_table_read_in_place_spends_memory_on_strips(dtype, least, most):
    table = jax.ShapeDtypeStruct((4096, 4096), dtype)
    memory = jax.jit(lambda X: jd.dedicom(X, 10, n_starts=1)).lower(table).compile().memory_analysis()
    assert least < memory.temp_size_in_bytes / (8 * 4096**2) < most


def test_a_table_split_over_four_devices():
    script = Path(__file__).with_name("four_devices.py")
    flags = f"{os.environ.get('XLA_FLAGS', '')} --xla_force_host_platform_device_count=4"
    environment = os.environ | {"XLA_FLAGS": flags, "PYTHONPATH": str(script.parents[2])}
    result = subprocess.run([sys.executable, script], env=environment, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stderr
