import numpy as np
import pandas as pd
import pytest
from scipy.optimize import nnls

import jaxdedicom as jd

rng = np.random.default_rng(0)
N, NAMES = 8, list("abcdefgh")
A, R, D = rng.normal(size=(N, 3)), rng.normal(size=(3, 3)), rng.uniform(0.3, 1.5, (6, 3))
X = A @ (D[:, :, None] * R * D[:, None, :]) @ A.T


@pytest.mark.full
def test_a_planted_three_way_model_is_recovered_up_to_order_and_scale():
    fit = jd.dedicom3(X, 3, diagonal=False)
    cosines = np.asarray(fit.A).T @ A / np.linalg.norm(A, axis=0)
    order = np.abs(cosines).argmax(1)
    np.testing.assert_allclose(np.abs(cosines).max(1), 1, atol=1e-9)
    np.testing.assert_allclose(fit.model.D, (D / np.sqrt((D**2).mean(0)))[:, order], atol=1e-5)
    np.testing.assert_allclose(fit.reconstruct(), X, atol=1e-4)


@pytest.mark.slow
def test_a_ridge_cures_a_degenerate_three_way_fit(real):
    with pytest.warns(jd.ConvergenceWarning, match="ridge"):
        fit = jd.dedicom3(real("threeway_mobility_erikson"), 2)
    assert fit.status == jd.Status.DEGENERATE
    assert fit.n_iter < 500
    assert jd.dedicom3(real("threeway_mobility_erikson"), 2, ridge=1e-3).converged


@pytest.mark.slow
def test_slices_are_aligned_by_label_and_keep_their_names():
    frames = {f"t{k}": pd.DataFrame(X[k], NAMES, NAMES) for k in range(4)}
    frames["t1"] = frames["t1"].loc[NAMES[::-1], NAMES[::-1]]
    frames["t2"] = frames["t2"].loc[NAMES[1:], NAMES[1:]]
    fit = jd.rescal(frames, 3)
    assert (fit.labels, fit.slices) == (tuple(NAMES), tuple(frames))
    np.testing.assert_allclose(fit.reconstruct(), X[:4], atol=1e-5)
    np.testing.assert_allclose(fit.predict(["a", "c"], "b", ["t2", "t0"]), X[[2, 0], [0, 2], 1], atol=1e-5)
    np.testing.assert_allclose(fit.predict("a", "b"), X[:4, 0, 1], atol=1e-5)

    new = jd.fit_slice(fit, pd.DataFrame(X[5], NAMES, NAMES).loc[NAMES[:0:-1], NAMES[1:]])
    np.testing.assert_allclose(fit.A @ new @ fit.A.T, X[5], atol=1e-5)


def test_slices_of_different_sizes_need_labels():
    with pytest.raises(ValueError, match="differ in size"):
        jd.rescal([X[0], X[1, 1:, 1:]], 2)


@pytest.mark.full
@pytest.mark.parametrize("fitter", [jd.rescal, jd.dedicom3])
def test_nonnegative_fits_take_empty_slices_and_objects(fitter):
    stack = np.abs(A) @ (D[:, :, None] * np.abs(R) * D[:, None, :]) @ np.abs(A).T
    stack[2] = stack[:, 4] = stack[:, :, 4] = 0
    fit = fitter(stack, 3, constraint=jd.Nonnegative(), n_starts=8)
    assert fit.explained == pytest.approx(1, abs=1e-8)
    assert all((x >= 0).all() for x in fit.model.parameters().values())
    if fitter is jd.rescal:
        expected = nnls(np.kron(fit.A, fit.A), X[0].ravel())[0].reshape(3, 3)
        np.testing.assert_allclose(jd.fit_slice(fit, X[0]), expected, atol=1e-7)


def test_a_single_start_on_a_larger_stack_finds_an_exact_model_at_once():
    rng = np.random.default_rng(1)
    A = rng.normal(size=(64, 3)) * [1, 0.1, 0.01]
    X = A @ rng.normal(size=(4, 3, 3)) @ A.T
    fit = jd.rescal(X, 3, n_starts=1)
    assert (fit.converged, fit.n_iter) == (True, 0)
    np.testing.assert_allclose(fit.reconstruct(), X, atol=1e-9)
    assert fit.loss < 1e-20 * fit.total
