from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdedicom as jd
from jaxdedicom.core.model import RescalModel
from jaxdedicom.models.gipscal import GipscalModel

RANDOM = np.random.default_rng(0)
A = RANDOM.normal(size=(9, 4))
Q = np.linalg.qr(A)[0]
T = RANDOM.normal(size=(4, 4))
R = T @ (np.eye(4) + np.kron(np.diag([1.5, 0.4]), [[0, 1], [-1, 0]])) @ T.T
INDEFINITE = np.diag([3.0, 2, 1, -1])


@pytest.fixture(scope="module")
def fit():
    return jd.dedicom(jd.Table(A @ R @ A.T, labels=list("abcdefghi")), 4, n_starts=1)


def holding(fit, A, R, **changes):
    return replace(fit, model=jd.DedicomModel(jnp.asarray(A), jnp.asarray(R)), **changes)


def test_theorem_finds_the_planted_form(fit):
    form = jd.to_gipscal(fit)
    assert_allclose(form.model.delta, [1.5, 0.4], atol=1e-6)
    assert_allclose(form.reconstruct(), fit.reconstruct(), atol=1e-10)
    assert (form.labels, form.loss, form.status, form.fitter) == (fit.labels, fit.loss, fit.status, "gipscal")
    assert jd.to_gipscal(form) is form


@pytest.mark.parametrize("size", [1e-12, 1, 1e12])
def test_form_depends_on_neither_the_axes_nor_the_scale(fit, size):
    lengths = np.diag([1e-5, 1, 10, 1e5])
    back = np.linalg.inv(lengths)
    form = jd.to_gipscal(holding(fit, A @ lengths, size * back @ R @ back))
    assert_allclose(form.A / np.sqrt(size), jd.to_gipscal(fit).A, atol=1e-5)


def test_odd_rank_in_float32(fit):
    form = jd.to_gipscal(holding(fit, np.float32(A[:, :3]), np.float32(R[:3, :3])))
    assert form.A.dtype == np.float32
    assert_allclose(form.reconstruct(), A[:, :3] @ R[:3, :3] @ A[:, :3].T, atol=1e-3)


@pytest.mark.parametrize("R", [INDEFINITE, np.diag([3.0, 2, 1, 0]), np.zeros((4, 4))])
def test_symmetric_part_must_be_positive_definite(fit, R):
    with pytest.raises(ValueError, match=r"symmetric part of R is not positive definite.*near_equivalence\(X, 4\)"):
        jd.to_gipscal(holding(fit, A, R))


def test_status_tells_under_a_trace_and_spoils_no_other_fit(fit):
    batch = jax.tree.map(lambda *x: jnp.stack(x), fit, holding(fit, A, INDEFINITE))
    for forms in (jax.jit(jax.vmap(jd.to_gipscal))(batch), jd.to_gipscal(batch)):
        assert forms.status.tolist() == [jd.Status.CONVERGED, jd.Status.INVALID_INPUT]
        assert_allclose(forms.model.delta, [[1.5, 0.4], [np.nan, np.nan]], atol=1e-6)


def test_constraints_are_kept_or_refused(fit):
    kept = jd.to_gipscal(replace(fit, constraint=jd.Subspace(Q)))
    assert_allclose(Q @ Q.T @ kept.A, kept.A, atol=1e-6)
    for constraint in (jd.Nonnegative(), jd.Pattern(A > 0)):
        with pytest.raises(ValueError, match=f"break the constraint {type(constraint).__name__}"):
            jd.to_gipscal(replace(fit, constraint=constraint))


def test_other_models_are_refused_by_name(fit):
    with pytest.raises(ValueError, match="rescal has no GIPSCAL form"):
        jd.to_gipscal(replace(fit, model=RescalModel(A, R[None]), fitter="rescal"))
    with pytest.raises(ValueError, match="takes a Fit"):
        jd.to_gipscal(R)


@pytest.mark.parametrize(
    ("last", "verdict"), [(0.5, "Equivalent"), (-0.2, "Nearly equivalent"), (-0.9, "Not equivalent")]
)
def test_gap_is_the_share_of_the_negative_eigenvalue(last, verdict):
    values = np.array([3, 2, 1, last])
    report = jd.near_equivalence(Q @ np.diag(values) @ Q.T, 4, n_starts=1)
    assert_allclose(report.eigenvalues, values, atol=1e-7)
    assert_allclose(report.gap, min(last, 0) ** 2 / (values**2).sum(), atol=1e-7)
    assert (report.equivalent, report.nearly_equivalent) == (last > 0, last > -0.5)
    assert str(report).splitlines()[-1].startswith(verdict)
    assert "dedicom explains 100.00%" in str(jax.tree.map(np.asarray, report))


def test_margin_decides_what_is_near():
    assert jd.near_equivalence(Q @ INDEFINITE @ Q.T, 4, n_starts=1, margin=0.07).nearly_equivalent
    with pytest.raises(ValueError, match="margin must be"):
        jd.near_equivalence(R, 2, margin=-1)
    with pytest.raises(ValueError, match="only one takes constant"):
        jd.near_equivalence(R, 2, constant=True)


@pytest.mark.parametrize("rank", [1, 4, 5])
def test_chino_form_has_his_matrix_and_the_same_reconstruction(fit, rank):
    # The singular values of R_I are cotangents.
    sizes = 1 / np.tan((2 * np.arange(rank // 2) + 1) * np.pi / (2 * rank))
    loadings = np.random.default_rng(rank).normal(size=(9, rank))
    model = GipscalModel(*map(jnp.asarray, (loadings, 0.6 * sizes, 0.3)), variant="chino")
    L, b, R_I, c = map(np.asarray, jd.chino_form(replace(fit, model=model)))
    printed = np.array([[0, 1, -1, 1], [-1, 0, 1, -1], [1, -1, 0, 1], [-1, 1, -1, 0]])
    assert_allclose(R_I[:4, :4], printed[:rank, :rank])
    assert_allclose(b, 0.6 * (rank > 1))
    assert_allclose(L @ L.T + b * L @ R_I @ L.T + c, model.reconstruct(), atol=1e-12)


def test_chino_form_needs_his_proportions_and_free_axes(fit):
    form = jd.to_gipscal(fit)
    with pytest.raises(ValueError, match="variant='chino'"):
        jd.chino_form(form)
    with pytest.raises(ValueError, match="break the constraint Pattern"):
        jd.chino_form(replace(form, model=form.model.replace(variant="chino"), constraint=jd.Pattern(A > 0)))
