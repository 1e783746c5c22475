from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.optimize import minimize

import jaxdedicom as jd
from jaxdedicom.core.biases import BiasedModel
from jaxdedicom.core.model import RescalModel
from jaxdedicom.models.dedicom3 import Dedicom3Model
from jaxdedicom.models.dual import DualModel
from jaxdedicom.models.gipscal import GipscalModel
from jaxdedicom.models.minres import MinresModel
from jaxdedicom.models.skew import SkewModel

A, B = np.random.default_rng(0).normal(size=(2, 9, 3))
R = np.array([[5.0, 2, -1], [0, 3, 1], [2, -1, 1]])
CLUSTERS = np.repeat(np.eye(3), 3, axis=0) / np.sqrt(3)


def as_fit(model, constraint=None, fitter="dedicom"):
    return jd.Fit(model, *np.zeros(7), None, {}, constraint, labels=tuple("abcdefghi"), fitter=fitter)


def plain(A, R=R):
    return as_fit(jd.DedicomModel(A, R))


def criterion(L, kaiser=True):
    squares = np.abs(L) ** 2
    return (squares / squares.sum(1, keepdims=True) if kaiser else squares).var(0).sum()


def reference_varimax(L, kaiser=True, starts=10):
    """Return every optimum that the textbook SVD iteration, damped, reaches from random starts; best first."""
    N = L / np.linalg.norm(L, axis=1, keepdims=True) if kaiser else L
    T = np.linalg.qr(np.random.default_rng(1).normal(size=(starts, 3, 3))).Q
    for _ in range(600):
        M = N @ T
        U, _, Vt = np.linalg.svd(N.T @ (M**3 - M * (M**2).mean(1, keepdims=True)) + 0.3 * T)
        T = U @ Vt
    return sorted(L @ T, key=lambda M: -criterion(M, kaiser))


def reference_promax(L):
    U = np.linalg.lstsq(L, np.sign(L) * L**4)[0]
    return L @ U * np.sqrt(np.diag(np.linalg.inv(U.T @ U)))


def assert_same_columns(found, expected):
    cosines = np.asarray(found).T @ (expected / np.linalg.norm(expected, axis=0))
    match = np.abs(cosines).argmax(1)
    assert_allclose(found, expected[:, match] * np.sign(cosines[range(len(match)), match]), atol=1e-6)


@pytest.mark.parametrize("kaiser", [True, False])
def test_varimax_matches_the_svd_iteration(kaiser):
    fit = jd.rotate(plain(A), "varimax", kaiser=kaiser)
    assert_same_columns(fit.A, reference_varimax(np.linalg.qr(A).Q, kaiser)[0])
    assert_allclose(fit.reconstruct(), A @ R @ A.T, atol=1e-12)
    assert fit.labels == tuple("abcdefghi")


def test_promax_matches_a_regression_on_fourth_powers():
    fit, expected = jd.rotate(plain(A), "promax"), reference_promax(reference_varimax(np.linalg.qr(A).Q)[0])
    assert_same_columns(fit.A, expected / np.linalg.norm(expected, axis=0))
    assert_allclose(fit.reconstruct(), A @ R @ A.T, atol=1e-12)


@pytest.mark.parametrize("method", ["varimax", "promax"])
def test_signs_and_order_do_not_depend_on_the_axes_given(method):
    back = np.linalg.inv(B[:3])
    fit, other = jd.rotate(plain(A), method), jd.rotate(plain(A @ B[:3], back @ R @ back.T), method)
    assert_allclose(other.A, fit.A, atol=1e-9)
    L, squares = np.asarray(fit.A), np.asarray(fit.R) ** 2
    assert (L.max(0) > -L.min(0)).all()
    assert (np.diff(squares.sum(0) + squares.sum(1)) < 0).all()


def test_leaves_a_saddle():
    halfway = np.array([[1, 1, 0], [1, -1, 0], [0, 0, np.sqrt(2)]]) / np.sqrt(2)
    assert_same_columns(jd.rotate(plain(CLUSTERS @ halfway)).A, CLUSTERS)


def test_leaves_a_local_optimum():
    optima = reference_varimax(np.linalg.qr(np.random.default_rng(89).normal(size=(9, 3))).Q)
    assert criterion(optima[-1]) < criterion(optima[0]) - 1e-3
    assert_same_columns(jd.rotate(plain(optima[-1])).A, optima[0])


@pytest.mark.parametrize("size", [0, 1e-14])
def test_an_object_without_loadings_has_no_say(size):
    L = np.asarray(jd.rotate(plain(np.vstack([size * A[:1], A[1:]]))).A)
    assert_same_columns(L[1:], reference_varimax(np.linalg.qr(A[1:]).Q)[0])
    assert size or not L[0].any()


@pytest.mark.parametrize("method", ["varimax", "promax"])
@pytest.mark.parametrize("loadings", [0 * A, A * [1, 1, 0], np.ones((9, 3))], ids=["zero", "empty", "constant"])
def test_deficient_loadings_keep_their_reconstruction(loadings, method):
    assert_allclose(jd.rotate(plain(loadings), method).reconstruct(), loadings @ R @ loadings.T, atol=1e-10)


def test_float32_stays_float32_at_any_scale():
    fit = jd.rotate(plain(np.float32(A), np.float32(1e25 * R)))
    assert fit.A.dtype == fit.R.dtype == np.float32
    assert_allclose(fit.A, jd.rotate(plain(A)).A, atol=1e-4)


def test_a_batch_under_jit_gives_the_single_results_beside_a_bad_fit():
    batch = jax.tree.map(lambda *x: np.stack(x), plain(A), plain(B), plain(np.nan * A))
    found = np.asarray(jax.jit(jd.rotate)(batch).A)
    assert_allclose(found[:2], [jd.rotate(plain(A)).A, jd.rotate(plain(B)).A], atol=1e-9)


@pytest.mark.full
def test_gradient_matches_finite_differences():
    def summary(L):
        return (jd.rotate(plain(L), "promax").A * B).sum()

    step = np.cos(np.arange(27.0)).reshape(9, 3)
    slope = (summary(A + 1e-6 * step) - summary(A - 1e-6 * step)) / 2e-6
    assert_allclose(np.vdot(jax.jit(jax.grad(summary))(A), step), slope, rtol=1e-6)


@pytest.mark.parametrize(
    "model",
    [RescalModel(A, np.stack([R, R @ R])), DualModel(A, R, B), BiasedModel(A, R, np.exp(B[:, 0]), np.ones(9))],
    ids=["rescal", "dual", "biased"],
)
def test_other_models_turn_each_matrix_of_loadings(model):
    fit = jd.rotate(as_fit(model))
    assert_allclose(fit.reconstruct(), model.reconstruct(), atol=1e-10)
    for name in model.loadings:
        assert_same_columns(getattr(fit.model, name), np.asarray(jd.rotate(plain(getattr(model, name))).A))


def test_minres_turns_the_factor_loadings():
    fit, expected = as_fit(MinresModel(A, np.eye(3))), reference_varimax(A)[0]
    oblique = jd.rotate(fit, "promax")
    assert_same_columns(oblique.A, reference_promax(expected))
    assert_allclose(np.diag(oblique.R), 1)
    assert_allclose(oblique.reconstruct(), A @ A.T, atol=1e-10)
    orthogonal = jd.rotate(oblique)
    assert_same_columns(orthogonal.A, expected)
    assert_allclose(orthogonal.R, np.eye(3), atol=1e-10)


def test_skew_fits_keep_bimensions_and_reach_the_best_combined_rotation():
    Q, delta = np.linalg.qr(np.hstack([A, B])).Q, np.array([3.0, 2, 1])
    fit = jd.rotate(as_fit(SkewModel(Q, delta)))
    assert_allclose(fit.reconstruct(), SkewModel(Q, delta).reconstruct(), atol=1e-12)
    L = np.asarray(fit.A)
    assert_allclose((L.T @ L) * np.kron(np.eye(3), np.ones((2, 2))), np.eye(6), atol=1e-12)
    assert (np.diff(fit.model.delta) < 0).all()

    def planes(L, delta):
        return (L[:, ::2] + 1j * L[:, 1::2]) * np.sqrt(delta)

    def loss(x):
        S = x.reshape(3, 3)
        return -criterion(planes(Q, delta) @ expm(S - S.T + 1j * (S + S.T)))

    best = min(minimize(loss, x).fun for x in np.random.default_rng(0).normal(size=(3, 9)))
    assert_allclose(criterion(planes(L, np.asarray(fit.model.delta))), -best, rtol=1e-6)


@pytest.mark.parametrize("delta", [[2.0, 2, 2], [2.0, 1, 0], [0.0, 0, 0]])
def test_tied_and_empty_bimensions_keep_their_reconstruction(delta):
    model = SkewModel(np.linalg.qr(np.hstack([A, B])).Q, np.array(delta))
    assert_allclose(jd.rotate(as_fit(model)).reconstruct(), model.reconstruct(), atol=1e-12)


def test_a_subspace_is_kept():
    G = np.linalg.qr(np.hstack([A, B[:, :1]])).Q
    L = np.asarray(jd.rotate(replace(plain(A), constraint=jd.Subspace(G)), "promax").A)
    assert_allclose(G @ G.T @ L, L, atol=1e-12)


@pytest.mark.parametrize(
    ("fit", "options", "named"),
    [
        (replace(plain(A), constraint=jd.Pattern(A > 0)), {}, "Pattern"),
        (replace(plain(A), constraint=jd.ColumnSubspaces([A, A, B])), {}, "ColumnSubspaces"),
        (replace(plain(A), constraint=jd.Nonnegative()), {}, "Nonnegative"),
        (as_fit(DualModel(A, R, B), (None, jd.Pattern(B > 0))), {}, "Pattern"),
        (as_fit(Dedicom3Model(A, R, B), fitter="dedicom3"), {}, "dedicom3"),
        (as_fit(GipscalModel(A, np.ones(1), np.zeros(())), fitter="gipscal"), {}, "gipscal"),
        (as_fit(SkewModel(A[:, :2], np.ones(1))), {"method": "promax"}, "bimensions"),
        (plain(A), {"method": "oblimin"}, "'varimax', 'promax'"),
        (plain(A), {"kaiser": "yes"}, "kaiser"),
        (A, {}, "must be the Fit"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_refusals_name_their_cause(fit, options, named):
    with pytest.raises(ValueError, match=named):
        jd.rotate(fit, **options)
