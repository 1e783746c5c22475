import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import polar

import jaxdedicom as jd
from jaxdedicom.core.model import RescalModel
from jaxdedicom.models.catalog import SPECS
from jaxdedicom.models.dedicom3 import Dedicom3Model
from jaxdedicom.models.dual import DualModel
from jaxdedicom.models.gipscal import GipscalModel
from jaxdedicom.models.skew import SkewModel

A, B = np.random.default_rng(0).normal(size=(2, 6, 2))
R = np.array([[3.0, 2], [-1, 1]])
APART = np.repeat(np.eye(2, dtype=bool), 3, axis=0)
CENTRED = A - [0, A[:, 1].mean()]
EXPECTED = {
    "unit_sum": lambda L: L / L.sum(0),
    "unit_length": lambda L: L / np.linalg.norm(L, axis=0),
    "orthonormal": lambda L: polar(L / np.linalg.norm(L, axis=0))[0],
}


def as_fit(model, constraint=None):
    fitter = next(family.name for family in SPECS.values() if family.model is type(model))
    return jd.Fit(model, *np.zeros(7, int), None, {}, constraint, fitter=fitter)


def patterned(free):
    return as_fit(jd.DedicomModel(A * free, R), jd.Pattern(free))


@pytest.mark.parametrize(
    ("model", "scaling"),
    [
        *((jd.DedicomModel(A, R), scaling) for scaling in EXPECTED),
        (DualModel(A, R, B), "unit_sum"),
        (RescalModel(A, np.stack([R, R @ R])), "orthonormal"),
        (Dedicom3Model(A, R, B), "unit_sum"),
    ],
    ids=lambda x: x if isinstance(x, str) else type(x).__name__,
)
def test_loadings_are_scaled_and_the_reconstruction_stays(model, scaling):
    fit = jd.normalize(as_fit(model), scaling)
    for name in model.loadings:
        assert_allclose(getattr(fit.model, name), EXPECTED[scaling](getattr(model, name)), atol=1e-12)
    assert_allclose(fit.reconstruct(), model.reconstruct(), atol=1e-12)
    assert fit.converged


def test_unit_sums_make_r_the_totals_between_clusters():
    X = (A * APART) @ R @ (A * APART).T
    assert_allclose(jd.normalize(patterned(APART), "unit_sum").R, APART.T @ X @ APART)


@pytest.mark.parametrize("scaling", EXPECTED)
def test_zeros_of_a_pattern_stay_exact(scaling):
    assert_array_equal(jd.normalize(patterned(APART), scaling).A != 0, APART)


def test_overlapping_clusters_cannot_be_made_orthonormal():
    with pytest.raises(ValueError, match="break the constraint"):
        jd.normalize(patterned(APART | APART[[0, 1, 3, 3, 4, 5]]), "orthonormal")


def test_orthonormal_bimensions_are_the_singular_planes():
    model = SkewModel(np.hstack([np.linalg.qr(A).Q, np.linalg.qr(B).Q]), np.array([1.0, 2]))
    fit, K = jd.normalize(as_fit(model), "orthonormal"), np.asarray(model.reconstruct())
    assert_allclose(fit.model.delta, np.linalg.svd(K).S[:4:2])
    assert_allclose(fit.reconstruct(), K, atol=1e-12)


@pytest.mark.parametrize(
    ("loadings", "scaling", "message"),
    [(CENTRED, "unit_sum", "dim2 sum to zero"), (A * [0, 1], "unit_length", "dim1 are all zero")],
)
def test_a_column_that_cannot_be_scaled_is_named(loadings, scaling, message):
    with pytest.raises(ValueError, match=message):
        jd.normalize(as_fit(jd.DedicomModel(loadings, R)), scaling)


def test_a_zero_sum_is_flagged_in_a_batch_and_under_a_trace():
    batch = jax.tree.map(lambda *x: np.stack(x), *(as_fit(jd.DedicomModel(L, R)) for L in (A, CENTRED)))
    with pytest.warns(UserWarning, match="1 of 2 fits"):
        eager = jd.normalize(batch, "unit_sum")
    for fits in (eager, jax.jit(jd.normalize, static_argnums=1)(batch, "unit_sum")):
        assert_array_equal(fits.status, [jd.Status.CONVERGED, jd.Status.INVALID_INPUT])
        assert_allclose(fits.reconstruct(), [A @ R @ A.T, CENTRED @ R @ CENTRED.T], atol=1e-12)


def test_derivative_is_right_where_the_loadings_are_orthonormal_already():
    Q, exact = np.linalg.qr(A).Q, EXPECTED["orthonormal"]
    slope = jax.jvp(lambda L: jd.normalize(as_fit(jd.DedicomModel(L, R)), "orthonormal").A, (Q,), (B,))[1]
    assert_allclose(slope, (exact(Q + 1e-6 * B) - exact(Q - 1e-6 * B)) / 2e-6, atol=1e-7)


@pytest.mark.parametrize(
    ("model", "scaling", "message"),
    [
        (GipscalModel(A, np.ones(1), np.zeros(())), "unit_length", "cannot be normalized"),
        (SkewModel(A, np.ones(1)), "unit_sum", "skew_dedicom"),
        (Dedicom3Model(A, R, B), "orthonormal", "dedicom3"),
        (jd.DedicomModel(A, R), "unit", "'unit_sum', 'unit_length', 'orthonormal'"),
    ],
)
def test_refusals_name_their_cause(model, scaling, message):
    with pytest.raises(ValueError, match=message):
        jd.normalize(as_fit(model), scaling)
