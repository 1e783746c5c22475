"""The option `penalty`, and `Attributes`."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize

import jaxdedicom as jd

rng = np.random.default_rng(0)
N, NAMES = 8, list("abcdefgh")
A = rng.uniform(size=(N, 2))
X = A @ np.array([[3.0, 2], [0.2, 2]]) @ A.T + rng.uniform(0, 0.3, (N, N))
D = rng.normal(size=(N, 3))
DIFFERENCES = np.diff(np.eye(N), axis=0)


def roughness(model, weight=0.5):
    return weight * (jnp.diff(model.A, axis=0) ** 2).sum()


def best_by_bfgs(stack, D, weight, rank):
    """Return SciPy's least joint sum of squares over A, every R and V, where NaN in D is missing."""
    (k, n, _), m = stack.shape, D.shape[1]

    def objective_and_gradient(x):
        A, R, V = np.split(x, [n * rank, n * rank + k * rank**2])
        A, R, V = A.reshape(n, rank), R.reshape(k, rank, rank), V.reshape(rank, m)
        E, F = A @ R @ A.T - stack, np.nan_to_num(A @ V - D)
        of_A = (E @ A @ R.mT + E.mT @ A @ R).sum(0) + weight * F @ V.T
        gradient = np.r_[of_A.ravel(), (A.T @ E @ A).ravel(), weight * (A.T @ F).ravel()]
        return (E**2).sum() + weight * (F**2).sum(), 2 * gradient

    starts = np.random.default_rng(1).normal(scale=0.3, size=(8, rank * (n + k * rank + m)))
    return min(scipy.optimize.minimize(objective_and_gradient, x, jac=True, tol=1e-10).fun for x in starts)


@pytest.mark.full
@pytest.mark.parametrize(("name", "fitter"), [("morse_rothkopf", jd.dedicom), ("threeway_sampson", jd.rescal)])
def test_attributes_reach_the_optimum_of_scipy_on_real_tables(real, name, fitter):
    table = real(name)
    cells, n = np.nan_to_num(np.asarray(table.values)), len(table.labels)
    cells /= np.linalg.norm(cells)
    known = np.c_[np.ones(n), np.arange(n) % 2, np.linspace(-1, 1, n)]
    known[1, 2] = known[4, 1] = np.nan
    attributes = jd.Attributes(pd.DataFrame(known, table.labels).iloc[::-1], 0.002)
    fit = fitter(jd.Table(cells, table.labels, table.slices), 3, penalty=attributes)
    expected = best_by_bfgs(cells.reshape(-1, n, n), known, 0.002, 3)
    assert fit.converged
    assert fit.loss + fit.details["penalty"] == pytest.approx(expected, abs=1e-9)
    residuals = known - fit.A @ attributes.coefficients(fit)
    assert fit.details["penalty"] == pytest.approx(0.002 * np.nansum(residuals**2))


@pytest.mark.slow
def test_a_penalty_sees_orthonormal_loadings_and_has_the_optimum_of_its_closed_form():
    # Beside so faint a table only the penalty counts, so A spans the smoothest eigenvectors.
    fit = jd.dedicom(1e-4 * X, 2, penalty=roughness, n_starts=2)
    smoothest = np.linalg.eigvalsh(DIFFERENCES.T @ DIFFERENCES)[:2]
    assert fit.details["penalty"] == pytest.approx(0.5 * smoothest.sum(), rel=1e-9)
    assert fit.details["penalty"] == pytest.approx(float(roughness(fit.model)))
    np.testing.assert_allclose(fit.A.T @ fit.A, np.eye(2), atol=1e-12)


def unequal_roughness(model):
    return roughness(model, 0.1) + 0.2 * (jnp.diff(model.A[:, 1]) ** 2).sum()


def unequal_roughness_of_both_sides(model):
    return unequal_roughness(model) + unequal_roughness(model.replace(A=model.B))


def sparseness(model):
    return 0.3 * jnp.sqrt(model.A**2 + 0.01).sum()


def first_column_negative(model):
    return ((model.A[:, 0] + 0.3) ** 2).sum()


def columns_tied(model):
    return ((model.A[:4, 0] + model.A[4:, 1]) ** 2).sum()


@pytest.mark.full
@pytest.mark.parametrize(
    ("fitter", "table", "penalty"),
    [
        (jd.dedicom, X, sparseness),
        (jd.dedicom, X, first_column_negative),
        (jd.dedicom, X, columns_tied),
        (jd.dual_domain, X, unequal_roughness_of_both_sides),
        (jd.dedicom3, np.stack([X, X * np.outer(A[:, 0], A[:, 0])]), unequal_roughness),
    ],
)
def test_the_start_decides_neither_the_order_nor_the_signs_of_axes_that_a_penalty_chooses(fitter, table, penalty):
    options = {"penalty": penalty, "ridge": 1e-3, "init": "random", "n_starts": 12}
    first, *others = (fitter(table, 2, key=key, **options) for key in range(5))
    assert first.details["penalty"] == pytest.approx(float(penalty(first.model)))
    assert ((table - first.reconstruct()) ** 2).sum() == pytest.approx(float(first.loss))
    assert penalty is not first_column_negative or (first.A[:, 0] < 0).all()
    for other in others:
        for name, x in first.model.parameters().items():
            np.testing.assert_allclose(getattr(other.model, name), x, atol=1e-5)


@pytest.mark.full
def test_a_weight_can_be_mapped_over_and_differentiated():
    def loss(weight):
        return jd.dedicom(X, 2, penalty=lambda model: roughness(model, weight), n_starts=2, tol=1e-12).loss

    below, above = jax.vmap(loss)(jnp.array([0.4999, 0.5001]))
    assert jax.grad(loss)(0.5) == pytest.approx(float(above - below) / 2e-4, rel=1e-5)


@pytest.mark.full
@pytest.mark.parametrize("fitter", [jd.biased_dedicom, jd.skew_dedicom, jd.dual_domain])
def test_other_models_report_the_penalty_that_they_minimised(fitter):
    check = jd.cross_check(fitter, X, 2, penalty=lambda model: roughness(model, 0.02), n_starts=4)
    assert check.passed, check
    assert check.fit.details["penalty"] == pytest.approx(float(roughness(check.fit.model, 0.02)))


@pytest.mark.full
def test_a_penalised_fit_works_in_float32_and_with_the_bootstrap_saving_and_the_proof(tmp_path):
    options = {"penalty": [roughness, jd.Attributes(D, 0.01)], "n_starts": 2}
    report = jd.bootstrap(jd.dedicom, X, 2, n_replicates=20, **options)
    assert (report.lower["R"] < report.upper["R"]).all()
    single = jd.dedicom(X.astype(np.float32), 2, **options)
    assert (single.converged, single.details["penalty"].dtype) == (True, np.float32)
    assert single.explained == pytest.approx(float(report.fit.explained), abs=1e-5)
    jd.save(report.fit, tmp_path / "fit.npz")
    fit = jd.load(tmp_path / "fit.npz")
    assert fit.details["penalty"] == report.fit.details["penalty"]
    assert "has a penalty" in str(jd.certify(fit, X))
    with pytest.raises(ValueError, match="cannot apply the fit's penalty"):
        jd.project(fit, X[:1], X[:1])


@pytest.mark.full
def test_new_attributes_compile_nothing_and_a_changed_function_is_noticed(compilations):
    jd.dedicom(X, 2, penalty=jd.Attributes(D, 0.01), n_starts=2)
    with compilations() as compiled:
        jd.dedicom(X, 2, penalty=jd.Attributes(D[::-1], 0.02), n_starts=2)
    assert compiled == []
    weights = [0.5]

    def changing(model):
        return roughness(model, weights[0])

    before = jd.dedicom(X, 2, penalty=changing, n_starts=2)
    weights[0] = 2.0
    assert jd.dedicom(X, 2, penalty=changing, n_starts=2).loss > 1.01 * before.loss


@pytest.mark.parametrize(
    ("message", "options"),
    [
        ("For a number, use ridge", {"penalty": 0.1}),
        (r"one real number.*\(8, 2\)", {"penalty": lambda model: model.A**2}),
        ("returns None", {"penalty": lambda model: None}),
        ("'takane' has no step for a penalty", {"penalty": roughness, "method": "takane"}),
        ("balance does not work with a penalty", {"penalty": roughness, "balance": "equal"}),
        ("one row per object", {"penalty": jd.Attributes(D[1:])}),
        ("infinite values", {"penalty": jd.Attributes(D * np.inf)}),
        ("weight of Attributes", {"penalty": jd.Attributes(D, -1.0)}),
        ("'a'", {"penalty": jd.Attributes(pd.DataFrame(D, NAMES).iloc[1:])}),
    ],
)
def test_a_penalty_that_cannot_work_is_refused_by_name(message, options):
    with pytest.raises(ValueError, match=message):
        jd.dedicom(jd.Table(X, NAMES), 2, **options)


def test_intervals_refuse_a_penalty():
    with pytest.raises(ValueError, match="a penalty"):
        jd.intervals(jd.dedicom, X, 2, loss="poisson", penalty=roughness)


class Descent(jd.methods.Method):
    takes_penalty = True

    def slope(self, problem, model):
        return jax.grad(jd.objective, 1)(problem, model).A

    def step(self, problem, state):
        A = jnp.linalg.qr(state.model.A - 0.05 * self.slope(problem, state.model)).Q
        return jd.methods.State.at(problem, jd.methods.fit_others(problem, state.model.replace(A=A)))


class Forgetful(Descent):
    def slope(self, problem, model):
        return jax.grad(lambda model: ((problem.X - model.reconstruct()) ** 2).sum())(model).A


@pytest.mark.full
@pytest.mark.parametrize(("step", "right"), [("auto", True), (Descent(), True), (Forgetful(), False)])
def test_check_step_tells_whether_a_step_minds_the_penalty(step, right):
    check = jd.check_step(step, X, 2, penalty=roughness, n_starts=2)
    assert (bool(check.passed), bool(check.stationary), bool(check.inconclusive)) == (right, right, False), check
