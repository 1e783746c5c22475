"""What float32 can and cannot determine, and that a fit says which."""

import re

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import jaxdedicom as jd


def heavy_tailed(seed, n, rank=6):
    rng = np.random.default_rng(seed)
    A = rng.uniform(0, 1, (n, rank)) ** 4 * np.minimum(rng.pareto(0.7, n) + 1, 1e4)[:, None]
    return rng.poisson(A @ rng.uniform(0, 1, (rank, rank)) @ A.T).astype(np.float32)


def loss_of(fit, X):
    A, R = np.asarray(fit.A, float), np.asarray(fit.R, float)
    return ((X.astype(float) - A @ R @ A.T) ** 2).sum()


@pytest.mark.parametrize("n", [60, pytest.param(300, marks=pytest.mark.slow)])
def test_weak_dimensions_of_heavy_tailed_counts_are_found(n):
    for seed in range(6):
        X = heavy_tailed(seed, n)
        X = X + X.T
        fit = jd.dedicom(X, 6)
        assert fit.converged
        assert loss_of(fit, X) < 1.05 * np.sort(np.linalg.eigvalsh(X.astype(float)) ** 2)[:-6].sum()
        assert fit.loss == pytest.approx(loss_of(fit, X), rel=0.05)


@pytest.mark.parametrize(("dtype", "mean"), [(np.float32, 1e2), (np.float32, 1e4), (np.float64, 1e5)])
@pytest.mark.parametrize("init", ["auto", "random"])
def test_a_large_common_mean_hides_no_dimension(dtype, mean, init):
    rng = np.random.default_rng(0)
    A = np.c_[np.ones(60), rng.normal(size=(60, 4))]
    R = scipy.linalg.block_diag(mean, np.eye(4) + 0.3 * rng.normal(size=(4, 4)))
    X = (A @ R @ A.T + 0.1 * rng.normal(size=(60, 60))).astype(dtype)
    fit = jd.dedicom(X, 5, init=init, n_starts=4)
    assert fit.converged
    assert np.degrees(scipy.linalg.subspace_angles(np.asarray(fit.A, float), A)[0]) < 2
    assert fit.loss == pytest.approx(loss_of(fit, X), rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("diagonal", [True, False])
def test_the_loss_of_a_close_fit_of_a_large_table_keeps_its_digits(form, diagonal):
    rng = np.random.default_rng(0)
    X = (1000 + rng.normal(size=(150, 150))).astype(np.float32)
    fit = jd.dedicom(form(X), 1, diagonal=diagonal, n_starts=1)
    residuals = X - np.asarray(fit.reconstruct(), float)
    assert fit.loss == pytest.approx((residuals**2).sum() - (not diagonal) * (np.diag(residuals) ** 2).sum(), rel=1e-3)


def test_a_loss_too_large_for_float32_is_not_converged():
    with pytest.warns(jd.ConvergenceWarning, match="too large for float32.*float64"):
        fit = jd.dedicom(np.float32(1e20) * heavy_tailed(2, 60), 6)
    assert not fit.converged
    assert np.isfinite(fit.R).all()


def test_a_dimension_too_weak_for_float32_is_named():
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=(60, 5))).Q
    with pytest.warns(UserWarning, match="1 spare dimension in 5.*float64"):
        jd.dedicom((Q * [1, 0.5, 0.2, 0.1, 1e-8] @ Q.T).astype(np.float32), 5)


@pytest.mark.full
@pytest.mark.filterwarnings("ignore::jaxdedicom.ConvergenceWarning")
def test_a_single_start_never_takes_a_runaway_for_a_minimum_or_a_stall():
    found = set()
    for seed in range(200):
        X = np.random.default_rng(seed).normal(size=(7, 7))
        single = jd.gipscal(X.astype(np.float32), 3, init="random", n_starts=1, key=seed)
        if jd.gipscal(X, 3, init=single, tol=1e-11).status == jd.Status.DEGENERATE:
            found.add(int(single.status))
    assert found == {jd.Status.DEGENERATE}


def loose_products(function, *arguments):
    """Count the products in a program that a GPU would make in TF32."""
    text = str(jax.make_jaxpr(function)(*arguments))
    return text.count("dot_general[") - len(re.findall(r"precision=\(Precision.HIGHEST, Precision.HIGHEST\)", text))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fitter", "methods"),
    [
        (jd.dedicom, ["gradient", "harshman", "columnwise", "rowwise", jd.methods.Modified("eigen"), "damped"]),
        *((fitter, ["rowwise"]) for fitter in (jd.skew_dedicom, jd.gipscal, jd.dual_domain, jd.minres)),
        *((fitter, []) for fitter in (jd.escoufier_grorud, jd.biased_dedicom, jd.dedicom3, jd.rescal)),
    ],
    ids=lambda x: getattr(x, "__name__", ""),
)
def test_every_product_asks_for_full_precision(fitter, methods):
    stack = (2,) * (fitter in (jd.dedicom3, jd.rescal))
    small, large = (jax.ShapeDtypeStruct((*stack, n, n), np.float32) for n in (40, 300))
    assert loose_products(lambda X: fitter(X, 2, weights=X), small) == 0
    for method in ("auto", *methods):
        assert loose_products(lambda X, method=method: fitter(X, 2, method=method), large) == 0, method


def test_double_centring_asks_for_full_precision_and_a_plain_product_is_counted():
    X = np.ones((40, 40), np.float32)
    assert loose_products(jax.grad(lambda X: jd.double_center(X).std()), X) == 0
    assert loose_products(lambda X: X @ X, X) == 1
