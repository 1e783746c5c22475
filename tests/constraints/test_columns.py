import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import orth

import jaxdedicom as jd

LABELS = list("abcdefgh")
FREE = np.array([[1, 0]] * 3 + [[1, 1]] * 2 + [[0, 1]] * 3, bool)
A = np.random.default_rng(0).uniform(0.5, 1, (8, 2)) * FREE
R = np.array([[4.0, 2], [-1, 3]])
X = A @ R @ A.T + 0.05 * np.random.default_rng(1).normal(size=(8, 8))
TABLE = jd.Table(X, labels=LABELS)
BASES = list(np.random.default_rng(2).normal(size=(2, 8, 3)))


def assert_proportional(found, expected):
    found = np.asarray(found)
    assert_allclose(found, expected * (found * expected).sum(0) / (expected**2).sum(0), atol=1e-6)
    assert_allclose(np.linalg.norm(found, axis=0), 1)


@pytest.fixture(scope="module")
def fit():
    return jd.dedicom(TABLE, 2, constraint=jd.Pattern(FREE), n_starts=1)


def test_planted_column_subspaces_are_recovered_up_to_scale():
    planted = np.column_stack([G @ [1, -2, 0.5] for G in BASES])
    fit = jd.dedicom(planted @ R @ planted.T, 2, constraint=jd.ColumnSubspaces(BASES), init="symmetric")
    assert_proportional(fit.A, planted)
    assert jd.uniqueness(fit)


def test_the_symmetric_start_is_the_papers_for_each_column():
    start = jd.dedicom(X, 2, constraint=jd.ColumnSubspaces(BASES), init="symmetric", tol=np.inf)
    pairs = [np.linalg.eigh(P @ (X + X.T) @ P) for P in (orth(G) @ orth(G).T for G in BASES)]
    assert_proportional(start.A, np.column_stack([V[:, np.abs(values).argmax()] for values, V in pairs]))


def test_fixed_loadings_are_exactly_zero_and_the_others_stationary(fit):
    L, M = np.asarray(fit.A), np.asarray(fit.R)
    E = X - L @ M @ L.T
    assert_array_equal(L != 0, FREE)
    assert_allclose((E @ L @ M.T + E.T @ L @ M)[FREE], 0, atol=1e-4)
    assert (E**2).sum() < ((X - A @ R @ A.T) ** 2).sum()


@pytest.mark.parametrize(
    "pattern",
    [
        jd.Pattern.from_clusters([list("edcba"), list("hgfed")]),
        jd.Pattern.from_clusters({"left": list("abcde"), "right": np.array(list("defgh"))}),
        jd.Pattern(pd.DataFrame(FREE, index=LABELS).iloc[[5, 2, 7, 0, 1, 6, 3, 4]]),
    ],
    ids=["clusters", "named clusters", "frame"],
)
def test_patterns_are_aligned_by_label(fit, pattern):
    assert_allclose(jd.dedicom(TABLE, 2, constraint=pattern, n_starts=1).A, fit.A)


def test_an_object_in_no_cluster_has_zero_loadings():
    fit = jd.dedicom(X, 2, constraint=jd.Pattern.from_clusters([[0, 1, 2], [5, 6, 7]]), n_starts=1)
    assert_array_equal(fit.A != 0, FREE & ~FREE.all(1, keepdims=True))


def test_from_fit_thresholds_and_keeps_each_objects_largest_loading(fit):
    size = np.abs(fit.A)
    assert_array_equal(jd.Pattern.from_fit(fit, 0.01).free, FREE)
    assert_array_equal(jd.Pattern.from_fit(fit, 1.0).free, np.eye(2)[size.argmax(1)])
    assert_array_equal(jd.Pattern.from_fit(fit, 0.45, keep_largest=False).free, size > 0.45)
    assert jd.Pattern.from_fit(fit, 0.1).labels == tuple(LABELS)


@pytest.mark.slow
def test_vmap_over_patterns_compiles_once_and_flags_an_empty_column(fit):
    traces = []

    @jax.jit
    @jax.vmap
    def study(pattern):
        traces.append(pattern)
        fit = jd.dedicom(X, 2, constraint=pattern, n_starts=1)
        return fit.A, fit.status

    loadings, _ = study(jd.Pattern(np.stack([FREE, FREE[:, ::-1]])))
    assert_allclose(loadings, [fit.A, np.asarray(fit.A)[:, ::-1]], atol=1e-6)
    _, status = study(jd.Pattern(np.stack([FREE, FREE & [True, False]])))
    assert_array_equal(status, [jd.Status.CONVERGED, jd.Status.INVALID_INPUT])
    assert len(traces) == 1


def test_dual_domain_takes_a_pattern_for_each_side():
    B = np.roll(A, 2, axis=0)
    fit = jd.dual_domain(A @ R @ B.T, 2, constraint=(jd.Pattern(FREE), jd.Pattern(B != 0)), n_starts=1)
    for found, planted in ((fit.A, A), (fit.model.B, B)):
        assert_array_equal(found != 0, planted != 0)
        assert_proportional(found, planted)


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        (jd.Pattern(FREE & [True, False]), r"no free loading in column 1 \(dim2\)"),
        (jd.Pattern.from_clusters([["a", "zebra"], ["b"]]), "'zebra'"),
        (jd.Pattern(FREE[:, :1]), "one column per dimension"),
        (jd.Pattern(A), "only True"),
        (jd.ColumnSubspaces([BASES[0], 0 * BASES[1]]), "dim2"),
        (jd.ColumnSubspaces(BASES[:1]), "one basis per dimension"),
    ],
)
def test_errors_name_the_cause(constraint, message):
    with pytest.raises(ValueError, match=message):
        jd.dedicom(TABLE, 2, constraint=constraint)


@pytest.mark.parametrize("fitter", [jd.skew_dedicom, jd.gipscal, jd.escoufier_grorud])
@pytest.mark.parametrize(
    "constraint", [jd.Pattern(FREE[:, [0, 0, 0, 1]]), jd.ColumnSubspaces([BASES[0]] * 3 + BASES[1:])]
)
def test_a_constraint_that_differs_within_a_bimension_is_refused(fitter, constraint):
    with pytest.raises(ValueError, match="bimension 2"):
        fitter(X, 4, constraint=constraint)
