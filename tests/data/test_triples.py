import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import jaxdedicom as jd
from jaxdedicom.core.model import RescalModel
from jaxdedicom.core.objective import evaluate
from jaxdedicom.core.problem import scale_problem
from jaxdedicom.core.squares.regression import regressed_exactly
from jaxdedicom.data.storage.choice import store
from jaxdedicom.fitting.route import traced_fit
from jaxdedicom.linalg.spectral import sketch
from jaxdedicom.linalg.triples import Triples
from jaxdedicom.models.catalog import planned


def graph(n, sizes, seed=0):
    rng = np.random.default_rng(seed)
    return [
        sp.csr_array((rng.uniform(1, 2, m), (n * rng.uniform(size=(2, m)) ** 4).astype(int)), (n, n)) for m in sizes
    ]


SLICES = graph(260, [700, 0, 40, 300, 1, 90])
DENSE = np.stack([X.toarray() for X in SLICES])


@pytest.mark.parametrize("diagonal", [True, False])
@pytest.mark.slow
def test_sums_over_the_entries_are_those_of_the_dense_stack(diagonal):
    rng, W = np.random.default_rng(1), (1 - np.eye(260) * (not diagonal))[None]
    A, R, X = rng.normal(size=(260, 3)), rng.normal(size=(6, 3, 3)), DENSE * W
    storage = store(jd.Table(SLICES), None, diagonal, products_only=True)
    assert isinstance(storage.stored, Triples)

    @jax.jit
    def measure(storage, A, R):
        problem, model = scale_problem(storage, jnp.asarray(0.1))[0], RescalModel(A, R)
        view, products = sketch(problem.table, 3, A.dtype, A), problem.table.products(A[None], A[None])
        return (
            evaluate(problem, model),
            jd.objective(problem, model),
            regressed_exactly(problem, model).R,
            view,
            products,
        )

    point, value, best, view, products = measure(storage, A, R)
    fitted = A @ R @ A.T
    E = (W + 0.1) * fitted - X
    np.testing.assert_allclose([point.objective, value], (W * (fitted - X) ** 2 + 0.1 * fitted**2).sum())
    np.testing.assert_allclose(point.gradient["A"], (E @ A @ R.mT + E.mT @ A @ R).sum(0), rtol=1e-9)
    np.testing.assert_allclose(point.gradient["R"], A.T @ E @ A, rtol=1e-9)
    np.testing.assert_allclose(A.T @ ((W + 0.1) * (A @ np.asarray(best) @ A.T) - X) @ A, 0, atol=1e-8)
    np.testing.assert_allclose([view.sent, view.received], [(A.T @ T @ T.mT @ A).sum(0) for T in (X, X.mT)], rtol=1e-9)
    np.testing.assert_allclose(products, [X @ A, X.mT @ A], atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fitter", "options"), [(jd.rescal, {"method": "takane"}), (jd.dedicom3, {"diagonal": False, "ridge": 0.01})]
)
def test_a_fit_of_the_entries_is_that_of_the_dense_stack(fitter, options):
    fit = fitter(SLICES, 2, n_starts=1, **options)
    dense = jax.jit(lambda X: fitter(X, 2, init=fit, **options))(DENSE)
    assert fit.converged
    assert dense.n_iter <= 1
    assert float(dense.loss) == pytest.approx(float(fit.loss), rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"diagonal": False}, {"method": "implicit"}])
def test_memory_follows_the_entries(options):
    plan, inputs, controls = planned(jd.rescal, graph(5000, [100] * 200), 10, {"n_starts": 1} | options)
    memory = (
        jax.jit(traced_fit.function, static_argnums=0).lower((plan, 0), inputs, controls).compile().memory_analysis()
    )
    assert memory.temp_size_in_bytes < 200 * 5000 * 10 * 8 / 2


def test_predictions_of_triples_need_no_memory_for_other_slices():
    from jaxdedicom.results.fit import _cells

    rng = np.random.default_rng(2)
    A, R, (i, j, k) = rng.normal(size=(200, 8)), rng.normal(size=(200, 8, 8)), rng.integers(200, size=(3, 100_001))
    compiled = _cells.lower(RescalModel(A, R), None, i, j, k).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 16 * 2**20
    np.testing.assert_allclose(
        compiled(RescalModel(A, R), None, i, j, k), np.einsum("na,nab,nb->n", A[i], R[k], A[j]), atol=1e-12
    )
