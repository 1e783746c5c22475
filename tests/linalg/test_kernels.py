import jax
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import minimize

from jaxdedicom.linalg.gower import blocks, gower
from jaxdedicom.linalg.operators import Dense, Stack
from jaxdedicom.linalg.small import _padded, hashed_uniform, inverse, mm, qr, whiten
from jaxdedicom.linalg.solve import secular
from jaxdedicom.linalg.sparse import Tiles
from jaxdedicom.linalg.spectral import extreme_eigenvalues, settled_eigenvectors

solve = jax.jit(secular)


def quadratic(seed, hard):
    rng = np.random.default_rng(seed)
    Q = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    w = rng.normal(size=3) * ([0, 0.1, 0.1] if hard else 1)
    return Q @ np.diag(np.cumsum(rng.uniform(0.5, 1, 3))) @ Q.T, Q @ w, rng.normal(size=(8, 3))


@pytest.mark.parametrize("hard", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_the_secular_equation_gives_the_global_minimum(seed, hard):
    S, w, starts = quadratic(seed, hard)

    def on_sphere(b):
        b = b / np.linalg.norm(b)
        return b @ S @ b - 2 * w @ b

    def quartic(b):
        return b @ S @ b - 2 * w @ b + 0.7 * (4 - b @ b) ** 2

    b = np.asarray(solve(S, w, 1.0, 1.0, 0.0))
    assert b @ b == pytest.approx(1)
    for loss, found in ((on_sphere, b), (quartic, np.asarray(solve(S, w, 1.4, 5.6, 1.0)))):
        assert loss(found) == pytest.approx(min(minimize(loss, start).fun for start in starts), abs=1e-8)


def test_whiten_drops_dependent_columns_and_inverse_is_generalised():
    A = np.random.default_rng(0).normal(size=(7, 4))
    A[:, 2] = A[:, 0] - 3 * A[:, 1]
    G = A.T @ A
    np.testing.assert_allclose(whiten(G).T @ G @ whiten(G), np.diag([1, 1, 0, 1]), atol=1e-12)
    np.testing.assert_allclose(G @ inverse(G) @ G, G, atol=1e-11)


@pytest.mark.parametrize("delta", [[3.0, 1.0], [2.0, 2.0], [1.0, 0.0], [0.0, 0.0]])
def test_gower_with_tied_and_zero_values(delta):
    turn = np.linalg.qr(np.random.default_rng(1).normal(size=(5, 5)))[0]
    K = turn @ blocks(np.array(delta), 5) @ turn.T
    Q, found = gower(K)
    np.testing.assert_allclose(found, delta, atol=1e-12)
    np.testing.assert_allclose(Q.T @ Q, np.eye(5), atol=1e-12)
    np.testing.assert_allclose(Q @ blocks(found, 5) @ Q.T, K, atol=1e-12)


def test_lanczos_bounds_hold_beyond_the_exact_size():
    S = np.random.default_rng(2).normal(size=(200, 200))
    S += S.T
    values = np.linalg.eigvalsh(S)
    low, high = extreme_eigenvalues(lambda v: S @ v, hashed_uniform((200,), float))
    assert 1.01 * values[0] <= low <= values[0] + 1e-10
    assert values[-1] - 1e-10 <= high <= 1.01 * values[-1]


def test_tiles_multiply_empty_and_very_long_rows():
    rng = np.random.default_rng(3)
    X = rng.normal(size=(300, 300)) * (rng.uniform(size=(300, 300)) < rng.uniform(size=(300, 1)) ** 6)
    X[7], V = 1, rng.normal(size=(300, 3))
    assert not X.any(1).all()
    np.testing.assert_allclose(jax.jit(Tiles.times)(Tiles.of(sp.csr_array(X)), V), X @ V, atol=1e-11)


@pytest.mark.parametrize("overlap", [0, 1, 1e5])
def test_a_tall_qr_is_orthonormal_however_close_the_columns(overlap):
    A = np.random.default_rng(4).normal(size=(400, 4))
    A += overlap * A[:, :1]
    Q, T = jax.jit(qr)(A)
    np.testing.assert_allclose(Q.T @ Q, np.eye(4), atol=1e-14)
    np.testing.assert_allclose(Q @ T, A, atol=1e-13 * np.abs(A).max())


def test_a_tall_product_and_its_derivatives():
    rng = np.random.default_rng(5)
    a, b, weights = rng.normal(size=(400, 4)), rng.normal(size=(4, 3)), rng.normal(size=(400, 3))
    product, pull = jax.vjp(mm, a, b)
    for found, expected in zip((product, *pull(weights)), (a @ b, weights @ b.T, a.T @ weights), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("slices", [1, 3])
def test_a_stack_multiplies_each_table_with_one_matrix_or_with_its_own(slices):
    rng = np.random.default_rng(6)
    X, V = rng.normal(size=(3, 5, 5)), rng.normal(size=(slices, 5, 2))
    np.testing.assert_allclose(Stack.of(X).products(V, V), [X @ V, X.swapaxes(1, 2) @ V], atol=1e-13)
    np.testing.assert_array_equal(Stack.of(X).dense(float), X)


@pytest.mark.parametrize(("n", "p"), [(2560, 1), (2560, 10), (2560, 22), (2531, 3)])
def test_a_table_in_main_memory_has_its_products_in_a_fraction_of_its_size(n, p):
    rng = np.random.default_rng(7)
    X, U = rng.normal(size=(n, n)), rng.normal(size=(n, p))
    products = jax.jit(lambda X, U: Dense(X, 2.0, in_place=True).products(U, U)).lower(X, U).compile()
    np.testing.assert_allclose(products(X, U), [2 * X @ U, 2 * X.T @ U], atol=1e-11)
    assert products.memory_analysis().temp_size_in_bytes < 0.35 * X.nbytes


@pytest.mark.parametrize(
    ("simd", "widths"),
    [
        ({"baseline": ["X86_V2"], "found": ["X86_V3"]}, [1, 4, 8, 12]),
        ({"baseline": ["SSE"], "found": ["AVX2"], "not found": ["AVX512F"]}, [1, 4, 8, 12]),
        ({"found": ["AVX2", "AVX512F"]}, [1, 4, 8, 16]),
        ({"found": ["X86_V3", "X86_V4"]}, [1, 4, 8, 16]),
        ({"baseline": ["NEON"]}, [1, 4, 8, 16]),
    ],
)
def test_columns_are_padded_to_the_registers_of_the_processor(simd, widths, monkeypatch):
    monkeypatch.setattr(np, "show_config", lambda mode: {"SIMD Extensions": simd})
    rng = np.random.default_rng(8)
    X, V = rng.normal(size=(200, 200)), rng.normal(size=(200, 10))
    for p, width in zip((1, 2, 5, 10), widths, strict=True):
        assert _padded(V[:, :p]).shape == (200, width)
        np.testing.assert_allclose(mm(X, V[:, :p]), X @ V[:, :p], atol=1e-12)


def test_subspace_iteration_gives_the_leading_eigenvectors_or_says_that_it_did_not():
    Q, settle = (
        np.linalg.qr(np.random.default_rng(0).normal(size=(12, 12)))[0],
        jax.jit(settled_eigenvectors, static_argnums=1),
    )
    for rest, findable in ((0.1, True), (0, True), (0.98, False)):
        vectors, found = settle(Q * np.array([[9, 3, 1, *rest * np.linspace(1, 0.1, 9)]]) @ Q.T, 3)
        assert found == findable
        assert not found or np.allclose(np.abs(Q.T @ vectors), np.eye(12, 3), atol=1e-6)
    for deficient in (np.zeros((12, 12)), Q[:, :2] @ Q[:, :2].T, np.full((12, 12), np.nan)):
        assert not settle(deficient, 3)[1]
