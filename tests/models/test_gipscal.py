import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdedicom as jd

N = 9
J = np.array([[0.0, 1], [-1, 0]])


def planted(rank, delta, constant=0.0):
    A = np.random.default_rng(rank).normal(size=(N, rank))
    R = np.eye(rank) + np.pad(np.kron(np.diag(delta), J), (0, rank % 2))
    return A, A @ R @ A.T + constant


NOISY = planted(4, [1.5, 0.4], 0.7)[1] + 0.2 * np.random.default_rng(0).normal(size=(N, N))
WEIGHTS = np.random.default_rng(1).uniform(0.5, 2, (N, N)) * (np.arange(N * N).reshape(N, N) % 11 != 3)


def hermitian_fit(X, planes):
    """Escoufier and Grorud's closed form, from the real matrix of twice the size that the 1994 paper uses."""
    S, K = (X + X.T) / 2, (X - X.T) / 2
    values, vectors = np.linalg.eigh(np.block([[S, -K], [K, S]]))
    values, vectors = values[-2 * planes :].clip(0), vectors[:, -2 * planes :]
    H = vectors @ np.diag(values) @ vectors.T
    return H[:N, :N] + H[N:, :N]


@pytest.mark.full
@pytest.mark.parametrize("constant", [0.0, 0.7])
@pytest.mark.parametrize(("rank", "delta"), [(4, [1.5, 0.4]), (3, [0.8])])
def test_planted_model_is_recovered(rank, delta, constant):
    A, X = planted(rank, delta, constant)
    fit = jd.gipscal(X, rank, constant=bool(constant), n_starts=1)
    assert fit.converged
    assert_allclose(fit.reconstruct(), X, atol=1e-5)
    assert_allclose(fit.model.delta, delta, atol=1e-5)
    assert_allclose(fit.model.constant, constant, atol=1e-5)
    # Section 5: A is unique up to a turn within each bimension.
    for first in range(0, rank, 2):
        own, true = np.asarray(fit.A)[:, first : first + 2], A[:, first : first + 2]
        assert_allclose(own @ own.T, true @ true.T, atol=1e-4)


@pytest.mark.slow
def test_constant_stays_zero_when_left_out():
    with_it, without = (jd.gipscal(NOISY, 4, constant=constant, n_starts=1) for constant in (True, False))
    assert without.model.constant == 0
    assert without.loss > with_it.loss
    # Equation 10.
    assert_allclose(with_it.model.constant, (NOISY - with_it.A @ with_it.R @ with_it.A.T).mean(), atol=1e-7)


@pytest.mark.slow
def test_chino_recovers_a_table_made_with_his_matrix():
    R_I = np.array([[0, 1, -1, 1], [-1, 0, 1, -1], [1, -1, 0, 1], [-1, 1, -1, 0]])
    A = planted(4, [0, 0])[0]
    X = A @ A.T + 0.6 * A @ R_I @ A.T + 0.3
    fit = jd.gipscal(X, 4, variant="chino", n_starts=1)
    assert_allclose(fit.reconstruct(), X, atol=1e-5)
    assert_allclose(fit.model.delta, 0.6 * np.array([np.sqrt(2) + 1, np.sqrt(2) - 1]), atol=1e-5)


@pytest.mark.slow
def test_chino_keeps_his_proportions_at_a_cost():
    chino, free = jd.gipscal(NOISY, 4, variant="chino", n_starts=1), jd.gipscal(NOISY, 4, n_starts=1)
    assert_allclose(chino.model.delta[0] / chino.model.delta[1], 3 + 2 * np.sqrt(2))
    assert chino.loss > 1.01 * free.loss


def test_escoufier_grorud_is_the_closed_form():
    fit = jd.escoufier_grorud(NOISY, 4)
    assert fit.converged
    assert fit.n_iter == 0
    assert_allclose(fit.model.delta, 1)
    assert_allclose(fit.reconstruct(), hermitian_fit(NOISY, 2), atol=1e-10)
    assert_allclose(fit.loss, ((NOISY - hermitian_fit(NOISY, 2)) ** 2).sum())


@pytest.mark.parametrize("values", [(3, 1, -9), (3, -1, -9), (-3, -1, -9)])
@pytest.mark.filterwarnings("ignore:.*spare dimension")
def test_escoufier_grorud_uses_only_positive_eigenvalues(values):
    Z = np.linalg.qr(np.random.default_rng(2).normal(size=(N, 3, 2)) @ [1, 1j])[0]
    H = Z @ np.diag(values) @ Z.conj().T
    fit = jd.escoufier_grorud(H.real + H.imag, 4)
    assert_allclose(fit.loss, sum(x**2 for x in values if x < 0))
    assert_allclose(fit.reconstruct(), hermitian_fit(H.real + H.imag, 2), atol=1e-10)


def test_escoufier_grorud_needs_an_even_rank():
    with pytest.raises(ValueError, match="rank must be even"):
        jd.escoufier_grorud(NOISY, 3)


@pytest.mark.full
@pytest.mark.parametrize(("fitter", "options"), [(jd.gipscal, {"weights": np.ones((N, N))}), (jd.dedicom, {})])
def test_escoufier_grorud_starts_the_wider_models(fitter, options):
    start = jd.escoufier_grorud(NOISY, 4)
    fit = fitter(NOISY, 4, init=start, **options)
    assert fit.converged
    assert fit.history[0] <= start.loss
    assert_allclose(fit.loss, fitter(NOISY, 4, n_starts=1).loss, rtol=1e-8)


@pytest.mark.full
@pytest.mark.parametrize(
    ("options", "W"),
    [({}, np.ones((N, N))), ({"diagonal": False}, 1 - np.eye(N)), ({"weights": WEIGHTS}, WEIGHTS)],
    ids=["complete", "off-diagonal", "weighted"],
)
def test_rowwise_is_monotone_and_agrees_with_auto(options, W):
    X, start = np.where(W == 0, 1e3, NOISY), jd.escoufier_grorud(NOISY, 4)
    rowwise = jd.gipscal(X, 4, method="rowwise", init=start, **options)
    auto = jd.gipscal(X, 4, weights=W, init=start)
    history = np.asarray(rowwise.history)[: int(rowwise.n_iter) + 1]
    assert rowwise.converged
    assert history[-1] < 0.9 * history[0]
    assert np.diff(history).max() <= 1e-12 * history[0]
    assert_allclose(rowwise.loss, (W * (X - np.asarray(rowwise.reconstruct())) ** 2).sum())
    assert_allclose(rowwise.loss, auto.loss, rtol=1e-8)
    assert_allclose(rowwise.model.delta, auto.model.delta, rtol=1e-4)


@pytest.mark.slow
def test_float32_does_not_take_a_runaway_for_a_minimum(real):
    with pytest.warns(jd.ConvergenceWarning, match="degenerate"):
        fit = jd.gipscal(real("erasmus_2012").values.astype(np.float32), 2, constant=False)
    assert fit.status == jd.Status.DEGENERATE
