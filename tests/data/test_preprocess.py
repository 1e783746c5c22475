import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO, BCSR
from numpy.testing import assert_allclose, assert_array_equal

import jaxdedicom as jd

NAMES = list("abcd")
X = np.array([[4.0, 1, 9, 2], [3, 7, 5, 16], [8, 2, 6, 1], [1, 4, 3, 5]])
HOLES = np.where(np.isin(X, (9, 7)), np.nan, X)
SPARSE = np.array([[4.0, 0, 9, 0], [3, 0, 0, 16], [0, 0, 0, 0], [0, 4, 3, 0]])


def regression_residuals(X):
    i, j = np.nonzero(~np.isnan(X))
    design = np.hstack([np.eye(len(X))[i], np.eye(len(X))[j]])
    left = X.copy()
    left[i, j] -= design @ np.linalg.lstsq(design, X[i, j])[0]
    return left


CASES = {
    "rows": (jd.normalize_rows, lambda X: X / np.maximum(np.nansum(X, 1, keepdims=True), 1)),
    "log": (lambda X, **options: jd.log_transform(X, 1, **options), lambda X: np.log(X + 1)),
    "sqrt": (jd.sqrt_transform, np.sqrt),
    "symmetric": (lambda X, **options: jd.split_parts(X, **options).symmetric, lambda X: (X + X.T) / 2),
    "skew": (lambda X, **options: jd.split_parts(X, **options).skew, lambda X: (X - X.T) / 2),
    "center": (jd.double_center, regression_residuals),
}
every = pytest.mark.parametrize(("transform", "expected"), CASES.values(), ids=CASES)
keeping_zeros = pytest.mark.parametrize(("transform", "expected"), list(CASES.values())[:-1], ids=list(CASES)[:-1])


def close(actual, desired):
    assert_allclose(actual, desired, atol=1e-12)


@every
def test_arrays_keep_their_kind_and_missing_cells(transform, expected):
    for table in (X.astype(int), X.tolist()):
        assert type(transform(table)) is np.ndarray
        close(transform(table), expected(X))
    close(transform(HOLES), expected(HOLES))
    close(transform(X, diagonal=False), expected(np.where(np.eye(4), np.nan, X)))
    assert isinstance(transform(jnp.asarray(HOLES)), jax.Array)
    assert transform(np.float32(HOLES)).dtype == np.float32
    masked = transform(np.ma.masked_less(np.nan_to_num(HOLES, nan=-5), 0))
    assert_array_equal(masked.mask, np.isnan(expected(HOLES)))
    close(masked.filled(np.nan), expected(HOLES))


@every
def test_labels_are_kept_and_columns_matched_by_them(transform, expected):
    frame, wanted = (pd.DataFrame(x, NAMES, NAMES)[list("cadb")] for x in (HOLES, expected(HOLES)))
    pd.testing.assert_frame_equal(transform(frame), wanted)
    pd.testing.assert_frame_equal(transform({"then": frame, "now": frame})["now"], wanted)
    table = transform(jd.Table(np.stack([X, HOLES]), NAMES, ["then", "now"], ("a note",)))
    assert (table.labels, table.slices, table.notes) == (tuple(NAMES), ("then", "now"), ("a note",))
    close(table.values, [expected(X), expected(HOLES)])


@every
def test_jit(transform, expected):
    compiled = jax.jit(transform)
    for table in (X, HOLES):
        result = compiled(jd.Table(np.float32(table), NAMES))
        assert (result.labels, result.values.dtype) == (tuple(NAMES), np.float32)
        assert_allclose(result.values, expected(table), atol=1e-5)


@keeping_zeros
def test_scipy_sparse_stays_sparse(transform, expected):
    for kind in (sp.csr_array, sp.coo_matrix, sp.lil_array):
        result = transform(kind(SPARSE.astype(int)))
        assert type(result) is kind
        close(result.toarray(), expected(SPARSE))
    close(transform(sp.csr_array(SPARSE), diagonal=False).toarray(), expected(SPARSE * (1 - np.eye(4))))
    stack = transform(jd.Table([sp.csr_array(X), sp.csr_array(SPARSE)], NAMES))
    close([part.toarray() for part in stack.values], [expected(X), expected(SPARSE)])
    close(transform(sp.coo_array(np.stack([X, SPARSE]))).toarray(), [expected(X), expected(SPARSE)])


@pytest.mark.slow
@keeping_zeros
def test_jax_sparse_with_repeats_and_padding(transform, expected):
    index = np.vstack([np.argwhere(SPARSE)] * 2 + [[4, 4]])
    matrix = BCOO((np.r_[SPARSE[SPARSE > 0] + 1, -np.ones(6), -7], index), shape=(4, 4))
    for result in (transform(matrix), jax.jit(transform)(matrix)):
        assert isinstance(result, BCOO)
        close(result.todense(), expected(SPARSE))


def test_bcsr_stays_bcsr():
    result = jd.sqrt_transform(BCSR.from_scipy_sparse(sp.csr_array(SPARSE)))
    assert isinstance(result, BCSR)
    close(result.todense(), np.sqrt(SPARSE))


def test_shares():
    def share(X):
        return np.nansum((X - X.T) ** 2) / (np.nansum((X - X.T) ** 2) + np.nansum((X + X.T) ** 2))

    parts = jd.split_parts(np.stack([X, HOLES, 0 * X]))
    close(parts.skew_share, [share(X), share(HOLES), 0])
    close(parts.symmetric_share, [1 - share(X), 1 - share(HOLES), 1])
    close(jd.split_parts([sp.csr_array(SPARSE), sp.csr_array(0 * X)]).skew_share, [share(SPARSE), 0])
    for size in (1e-25, 1e25):
        assert_allclose(jd.split_parts(np.float32(size * X)).skew_share, share(X), rtol=1e-5)


def test_centring_a_band_with_an_unobserved_object():
    i, j = np.indices((40, 40))
    band = np.where((abs(i - j) <= 1) & (i != 20) & (j != 20), np.random.default_rng(0).normal(size=i.shape), np.nan)
    close(jd.double_center(band), regression_residuals(band))


def test_centring_a_traced_stack_is_a_projection():
    stack = np.stack([HOLES, HOLES.T])
    slope = jax.jit(jax.grad(lambda X: jnp.nansum(jnp.nan_to_num(jd.double_center(X)) ** 2) / 2))(stack)
    close(slope, np.nan_to_num([regression_residuals(part) for part in stack]))


def test_logarithm_and_its_derivative_beside_missing_cells():
    close(jd.log_transform(1e-300 * HOLES), np.log(1e-300 * HOLES))
    slope = jax.jit(jax.grad(lambda offset: jnp.nansum(jd.log_transform(HOLES, offset))))(0.5)
    close(slope, np.nansum(1 / (HOLES + 0.5)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jd.sqrt_transform(jd.Table(X - 2, NAMES)), "-1 at row 'a', column 'b', which is negative"),
        (lambda: jd.sqrt_transform({"now": sp.csr_array(-SPARSE)}), r"X\['now'\] has -4 at row 0, column 0"),
        (lambda: jd.normalize_rows(np.stack([X, -X])), "of slice 1, which cannot be a share"),
        (lambda: jd.log_transform(SPARSE), "0 at row 0, column 1, which has no logarithm.*offset=1 "),
        (lambda: jd.log_transform(X - 4, 1), "with offset=1. Pass an offset above 3"),
        (lambda: jd.log_transform(1 - np.eye(3)), "or diagonal=False"),
        (lambda: jd.log_transform(X, [1, 2]), "offset must be one finite number"),
        (lambda: jd.log_transform(sp.csr_array(X)), "sparse.*offset=1"),
        (lambda: jd.double_center(sp.csr_array(X)), "sparse, and double centring would fill"),
        (lambda: jd.double_center(X * np.inf), "infinite"),
        (lambda: jd.split_parts(X[:3]), "must be square"),
    ],
)
def test_errors_name_the_cell_and_the_remedy(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("transform", [jd.sqrt_transform, jd.log_transform, jd.normalize_rows])
def test_bad_cell_under_a_trace_does_not_pass_for_missing(transform):
    result = jax.jit(transform)(np.where(X == 16, -1, HOLES))
    assert_array_equal(np.isinf(result), X == 16)
    assert_array_equal(np.isnan(result), np.isnan(HOLES))


def test_pearsons_residuals_are_those_of_independence_or_quasi_independence():
    from scipy.stats import chi2_contingency

    X = np.random.default_rng(0).poisson(20, (5, 5)).astype(float)
    expected = chi2_contingency(X).expected_freq
    np.testing.assert_allclose(jd.pearson_residuals(X), (X - expected) / expected**0.5)
    movers = np.outer([1.0, 2, 3, 4, 0], [5.0, 1, 2, 2, 3]) + 50 * np.eye(5)
    for transform in (jd.pearson_residuals, jax.jit(jd.pearson_residuals, static_argnames="diagonal")):
        np.testing.assert_allclose(transform(movers, diagonal=False), np.where(np.eye(5), np.nan, 0), atol=1e-9)


def test_standardized_margins_are_one_and_keep_the_odds_ratios():
    X = np.random.default_rng(0).gamma(1, size=(2, 5, 5)) * np.geomspace(1, 1e4, 5)[None, None]
    scaled = jd.standardize_margins(X)
    np.testing.assert_allclose([scaled.sum(1), scaled.sum(2)], 1)
    np.testing.assert_allclose(jd.double_center(np.log(scaled / X)), 0, atol=1e-12)
    np.testing.assert_allclose(jax.jit(jd.standardize_margins)(X), scaled)
    impossible = np.array([[0.0, 1, 1], [1, 0, 0], [1, 0, 0]])
    with pytest.raises(ValueError, match="too many zeros"):
        jd.standardize_margins(impossible)
    assert np.isinf(jax.jit(jd.standardize_margins)(impossible)).all()
    with pytest.raises(ValueError, match="negative"):
        jd.standardize_margins(-X)
