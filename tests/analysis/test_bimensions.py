from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdedicom as jd
from jaxdedicom.models.gipscal import GipscalModel
from jaxdedicom.models.skew import SkewModel

A = np.random.default_rng(0).normal(size=(9, 5))
J = np.array([[0.0, 1], [-1, 0]])
DELTA = np.array([0.4479, 0.0904])  # The weights of the 1994 paper's example.
X = A[:, :4] @ (np.eye(4) + np.kron(np.diag(DELTA), J)) @ A[:, :4].T


@pytest.fixture(scope="module")
def dedicom():
    return jd.dedicom(jd.Table(X, labels=list("abcdefghi")), 4, n_starts=1)


@pytest.fixture(scope="module")
def gipscal(dedicom):
    return replace(dedicom, model=GipscalModel(*map(jnp.asarray, (A, DELTA, 0.3))), fitter="gipscal")


def test_angles_are_the_papers(gipscal):
    assert_allclose(jd.bimensions(gipscal).angle, [24.1, 5.2], atol=0.05)


@pytest.mark.parametrize("plane", [0, 1])
def test_inner_products_and_contributions_are_the_bimensions_part(gipscal, plane):
    found, own = jd.bimensions(gipscal), A[:, 2 * plane : 2 * plane + 2]
    symmetric, skew = own @ own.T, DELTA[plane] * own @ J @ own.T
    assert_allclose(found.rows[plane] @ found.columns[plane].T, symmetric + skew, atol=1e-12)
    assert_allclose([found.symmetric[plane], found.skew[plane]], [(symmetric**2).sum(), (skew**2).sum()])
    rows, columns = (np.asarray(x[plane]) @ [1, 1j] for x in (found.rows, found.columns))
    assert_allclose(columns / rows, np.exp(-1j * np.arctan(DELTA[plane])))


def test_parts_add_up_to_the_fit(gipscal):
    found = jd.bimensions(gipscal)
    whole = np.einsum("lia,lja->ij", found.rows, found.columns) + found.single @ found.single.T + found.constant
    assert_allclose(whole, X + np.outer(A[:, 4], A[:, 4]) + 0.3, atol=1e-12)


def test_dedicom_goes_through_the_theorem(dedicom):
    found = jd.bimensions(dedicom)
    assert_allclose(found.delta, DELTA, atol=1e-6)
    assert found.labels == tuple("abcdefghi")
    with pytest.raises(ValueError, match="not positive definite"):
        jd.bimensions(replace(dedicom, model=dedicom.model.scaled(-1.0)))


def test_skew_fit_turns_by_a_right_angle_even_in_an_empty_plane(dedicom):
    Q = np.linalg.qr(A[:, :4])[0]
    found = jd.bimensions(replace(dedicom, model=SkewModel(jnp.asarray(Q), jnp.array([3.0, 0]))))
    assert_allclose([found.angle, found.symmetric, found.skew], [[90, 90], [0, 0], [18, 0]])
    assert_allclose(found.rows[0] @ found.columns[0].T, 3 * Q[:, :2] @ J @ Q[:, :2].T, atol=1e-12)
    assert_allclose(found.rows[1], 0)


def test_rank_one_has_no_bimension(gipscal):
    found = jd.bimensions(replace(gipscal, model=gipscal.model.replace(A=A[:, :1], delta=DELTA[:0])))
    assert found.rows.shape == (0, 9, 2)
    assert f"last dimension: symmetric SS {(A[:, 0] ** 2).sum() ** 2:.5g}" in str(found)


def test_jit_batches_and_derivatives(gipscal):
    def angles(delta):
        return jd.bimensions(replace(gipscal, model=gipscal.model.replace(delta=delta))).angle

    assert_allclose(jax.jit(jax.jacfwd(angles))(DELTA), np.diag(np.degrees(1 / (1 + DELTA**2))))
    batch = jd.bimensions(jax.tree.map(lambda x: jnp.stack([x, x]), gipscal))
    assert_allclose(batch.columns[1], jd.bimensions(gipscal).columns)
    assert "batch of shape (2,)" in str(batch)


def test_printed_table(gipscal):
    lines = str(jd.bimensions(gipscal)).splitlines()
    assert lines[1].split()[:3] == ["1", "0.4479", "24.1°"]
    assert lines[-1] == "constant: 0.3"
