import jax
import numpy as np
import pytest
from scipy.linalg import block_diag, orthogonal_procrustes, subspace_angles
from scipy.optimize import linear_sum_assignment

import jaxdedicom as jd
from jaxdedicom.analysis.recovery import aligned
from jaxdedicom.core.biases import BiasedModel
from jaxdedicom.core.model import RescalModel
from jaxdedicom.models.dedicom3 import Dedicom3Model
from jaxdedicom.models.dual import DualModel
from jaxdedicom.models.gipscal import GipscalModel
from jaxdedicom.models.minres import MinresModel
from jaxdedicom.models.skew import SkewModel

rng = np.random.default_rng(0)
A, B, R, T, D = (rng.standard_normal(shape) for shape in [(9, 4), (9, 4), (4, 4), (4, 4), (3, 4)])
BACK, Q, ORDER, SIGNS = np.linalg.inv(T), np.linalg.qr(T).Q, [2, 0, 3, 1], np.array([1.0, -1, -1, 1])


def turn(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def disguises():
    stack, delta, zero = np.stack([R, R.T]), np.array([2.0, 0.5]), np.zeros(())
    swapped = (A @ block_diag(turn(1), turn(-2)))[:, [2, 3, 0, 1]]
    U = np.linalg.qr(T[:2, :2] + 1j * T[2:, 2:]).Q
    unitary = np.kron(U.real, np.eye(2)) + np.kron(U.imag, turn(np.pi / 2))
    a, d = 2 * SIGNS, 3 * SIGNS[ORDER]
    slices = np.array([[1], [-1], [1]]) * D * d
    three = Dedicom3Model((A * a)[:, ORDER], (R / np.outer(a * d, a * d))[ORDER][:, ORDER], slices[:, ORDER])
    escoufier = GipscalModel(A, np.ones(2), zero, "escoufier_grorud", False)
    odd = GipscalModel(np.c_[A, B[:, 0]], delta, zero)
    return {
        "dedicom": (jd.DedicomModel(A, R), jd.DedicomModel(A @ T, BACK @ R @ BACK.T)),
        "rescal": (RescalModel(A, stack), RescalModel(A @ T, BACK @ stack @ BACK.T)),
        "dual": (DualModel(A, R, B), DualModel(A @ T, BACK @ R @ Q, B @ Q)),
        "minres": (MinresModel(A, np.eye(4)), MinresModel(A @ Q, np.eye(4))),
        "skew": (SkewModel(A, delta), SkewModel(swapped, delta[::-1])),
        "gipscal": (odd, GipscalModel(np.c_[swapped, -B[:, 0]], delta[::-1], zero)),
        "escoufier_grorud": (escoufier, escoufier.replace(A=A @ unitary)),
        "dedicom3": (Dedicom3Model(A, R, D), three),
    }


@pytest.mark.parametrize("name", disguises())
def test_align_undoes_a_models_indeterminacy(name):
    truth, disguised = disguises()[name]
    for found, wanted in zip(*map(jax.tree.leaves, (jd.align(disguised, truth), truth)), strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-9)


@pytest.mark.parametrize("name", ["dedicom", "skew", "dedicom3"])
def test_an_unrelated_target_leaves_the_reconstruction(name):
    model = disguises()[name][0]
    np.testing.assert_allclose(jd.align(model, model.replace(A=B)).reconstruct(), model.reconstruct(), atol=1e-9)


def test_a_target_at_right_angles_loses_no_dimension():
    model = jd.DedicomModel(np.eye(9, 4), R)
    np.testing.assert_allclose(jd.align(model, np.eye(9, 4, -2)).reconstruct(), model.reconstruct(), atol=1e-12)


def test_orthogonal_alignment_of_a_batch_under_jit_is_procrustes():
    batch = jd.DedicomModel(np.stack([A, A @ T]), np.stack([R, R]))
    found = jax.jit(lambda models: jd.align(models, B, orthogonal=True))(batch)
    np.testing.assert_allclose(found.A, [x @ orthogonal_procrustes(x, B)[0] for x in batch.A], atol=1e-10)


def test_a_pattern_moves_with_its_columns_and_nested_columns_mix():
    free = np.repeat([[1, 0, 0, 0], [1, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]], [3, 2, 2, 2], axis=0) > 0
    truth, mixing = A * free, np.diag(SIGNS) + np.diag([0.5, 0, 0], -1)
    model = jd.DedicomModel((truth @ mixing)[:, ORDER], R)
    found, pattern = jax.jit(aligned, static_argnums=(3, 4))(
        model, jd.Pattern(free[:, ORDER]), {"A": truth}, False, True
    )
    np.testing.assert_allclose(found.A, truth, atol=1e-10)
    np.testing.assert_array_equal(pattern.free, free)
    np.testing.assert_allclose(found.reconstruct(), model.reconstruct(), atol=1e-10)


@pytest.mark.parametrize("rank", [3, 8])
def test_congruence_of_loadings_is_the_best_matching(rank):
    x, y = np.random.default_rng(rank).standard_normal((2, 12, rank))
    cosines = np.abs((y / np.linalg.norm(y, axis=0)).T @ (x / np.linalg.norm(x, axis=0)))
    np.testing.assert_allclose(jd.congruence(x, y), cosines[linear_sum_assignment(-cosines)])


def test_congruence_of_a_model_is_the_cosine_to_its_span():
    wanted = [np.cos(subspace_angles(A, B[:, [i]])[0]) for i in range(4)]
    np.testing.assert_allclose(jd.congruence(jd.DedicomModel(A, R), jd.DedicomModel(B, R)), wanted)


def test_angles_match_scipy_down_to_tiny_ones():
    for other in (B[:, :2], A[:, :2] + 1e-9 * B[:, :2]):
        np.testing.assert_allclose(jd.subspace_angles(A, other), subspace_angles(A, other), rtol=1e-5)


def test_mismatches_are_named():
    with pytest.raises(ValueError, match="objects and rank"):
        jd.align(jd.DedicomModel(A, R), B[:, :2])
    with pytest.raises(ValueError, match="Fit or a model"):
        jd.align(A, B)
    with pytest.raises(ValueError, match="convert_bias"):
        jd.align(*(BiasedModel(A, R, np.ones(9), np.ones(9), bias) for bias in ("row", "column")))
