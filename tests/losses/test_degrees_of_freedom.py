"""`df` is the informative cells less the rank of the Jacobian there, whatever is missing or disconnected."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxdedicom as jd

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::UserWarning", "ignore::jaxdedicom.ConvergenceWarning"),
]
full = pytest.mark.full

N = 12
ROW, COLUMN = np.indices((N, N))
Z = np.random.default_rng(0).normal(size=(N, N))
PATTERNS = {
    "complete": ROW >= 0,
    "no diagonal": ROW != COLUMN,
    "a missing row": ROW != 3,
    "two groups": (ROW < 6) == (COLUMN < 6),
    "two sides": (ROW < 5) != (COLUMN < 5),
    "an object with one pair": ((ROW != 0) & (COLUMN != 0)) | (ROW + COLUMN == 1),
    "scattered": np.random.default_rng(1).random((N, N)) < 0.6,
}
POISSON = {"loss": "poisson", "covariates": {"z": Z}}


def table(fitter, dtype=float):
    X = np.random.default_rng(2).poisson(30, (3, N, N)).astype(dtype)
    if fitter is jd.minres:
        return X[0] + X[0].T
    return X if fitter in (jd.rescal, jd.dedicom3) else X[0]


def jacobians_df(fit, counted, covariates):
    """Count by the singular values of the Jacobian, at random parameters."""
    model, rng = jax.tree.map(lambda x: np.asarray(x, float), fit.model), np.random.default_rng(3)
    free = {k: x for k, x in model.parameters().items() if k in model.estimated()}
    effects = {} if fit.baseline is None else fit.baseline.effects
    theta, unravel = ravel_pytree((free, jax.tree.map(lambda x: np.zeros(x.shape), effects)))

    def eta(theta):
        parameters, effects = unravel(theta)
        if fit.constraint is not None:
            parameters |= {k: fit.constraint.project(parameters[k]) for k in model.loadings}
        term = model.replace(**parameters).reconstruct()
        return sum(effects.values(), term + term.T if fit.part == "symmetric" else term)[counted]

    J = np.column_stack([jax.jit(jax.jacfwd(eta))(rng.normal(size=theta.size)), *(x[counted] for x in covariates)])
    return len(J) - np.linalg.matrix_rank(J, 1e-7)


def counted_cells(fit, observed):
    """Return the cells that count, with one for each pair where the two are mirrored."""
    if fit.part == "whole":
        return np.broadcast_to(observed, np.shape(fit.reconstruct()))
    return np.triu(observed & observed.T if fit.part == "skew" else observed | observed.T, 1)


@pytest.mark.parametrize(
    ("fitter", "rank", "options"),
    [
        (jd.dedicom, 0, POISSON),
        (jd.dedicom, 2, POISSON),
        (jd.dedicom, 3, {}),
        pytest.param(jd.dual_domain, 2, POISSON, marks=full),
        pytest.param(jd.dual_domain, 2, {}, marks=full),
        pytest.param(jd.skew_dedicom, 2, {}, marks=full),
        pytest.param(jd.skew_dedicom, 2, POISSON, marks=full),
        pytest.param(jd.gipscal, 3, {}, marks=full),
        pytest.param(jd.gipscal, 4, {"variant": "chino"}, marks=full),
        pytest.param(jd.escoufier_grorud, 2, {}, marks=full),
        pytest.param(jd.minres, 2, {}, marks=full),
        pytest.param(jd.biased_dedicom, 2, {}, marks=full),
        pytest.param(jd.biased_dedicom, 2, {"bias": "both"}, marks=full),
        pytest.param(jd.biased_dedicom, 2, {"side": "data"}, marks=full),
        pytest.param(jd.biased_dedicom, 2, {"side": "data", "bias": "both"}, marks=full),
        pytest.param(jd.biased_dedicom, 2, {"bias": "both", "constraint": jd.Subspace(Z[:, :7])}, marks=full),
        pytest.param(jd.rescal, 2, {"loss": "poisson"}, marks=full),
        pytest.param(jd.dedicom3, 2, {}, marks=full),
        pytest.param(jd.dedicom, 2, {"constraint": jd.Pattern(np.c_[ROW[:, 0] < 8, ROW[:, 0] > 3])}, marks=full),
        pytest.param(jd.dedicom, 2, {"constraint": jd.Subspace(Z[:, :7])}, marks=full),
    ],
    ids=lambda x: "-".join(x) if isinstance(x, dict) else getattr(x, "__name__", x),
)
@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=full)])
def test_df_is_that_of_the_jacobian(fitter, rank, options, dtype):
    found, expected = {}, {}
    for name, observed in PATTERNS.items():
        fit = fitter(table(fitter, dtype), rank, weights=1.0 * observed, n_starts=1, max_iter=3, **options)
        found[name] = float(fit.df)
        expected[name] = jacobians_df(fit, counted_cells(fit, observed), options.get("covariates", {}).values())
    assert found == expected


def test_certain_cells_give_no_df_and_aic_still_charges_for_their_effects():
    X = table(jd.dedicom) * (COLUMN % 2)
    fit = jd.dedicom(X, 0, **POISSON)
    assert (fit.n_observed, fit.df, fit.n_parameters) == (N * N, N * 6 - (N + 6 - 1) - 1, 2 * N)
    assert fit.aic == pytest.approx(4 * N - 2 * fit.log_likelihood)
    fit = jd.dedicom(X, 2, ridge=0.1, **POISSON)
    assert fit.df == jacobians_df(fit, X > 0, [Z])
    assert jd.cross_check(jd.dedicom, X, 2, fit=fit, ridge=0.1, **POISSON).passed


def test_a_batch_counts_each_of_its_patterns():
    masks = np.stack(list(PATTERNS.values())).astype(float)

    def df(weights):
        return jd.dedicom(table(jd.dedicom), 3, weights=weights, n_starts=1, max_iter=3).df

    assert jax.jit(jax.vmap(df))(masks).tolist() == [df(weights) for weights in masks]


@full
def test_the_groups_of_a_table_too_large_to_factorise_are_counted():
    group = np.arange(1100) % 5
    X = np.random.default_rng(0).poisson(5, (1100, 1100)).astype(float)
    fit = jd.dedicom(X, 0, loss="poisson", weights=group[:, None] == group[None, :])
    assert fit.df == 5 * 219**2


def test_a_model_of_ones_own_is_counted_whatever_it_states():
    @jax.tree_util.register_dataclass
    @dataclass(frozen=True)
    class Symmetric(jd.Model):
        A: jax.Array
        R: jax.Array

        def factors(self):
            return self.A, (self.R + self.R.T) / 2, self.A

    assert jd.make_fitter(Symmetric)(table(jd.dedicom), 2, n_starts=1, max_iter=3).df == N * N - (2 * N - 1)


def test_the_dispersion_of_minres_is_the_variance_of_a_cell():
    rng = np.random.default_rng(0)
    A, errors = rng.normal(size=(16, 2)), np.triu(rng.normal(0, 0.1, (16, 16)), 1)
    fit = jd.minres(A @ A.T + errors + errors.T + np.eye(16), 2)
    residuals = np.triu(A @ A.T + errors - fit.reconstruct(), 1)
    assert fit.dispersion == pytest.approx((residuals**2).sum() / (120 - 31))
    assert fit.dispersion == pytest.approx(0.01, rel=0.3)


@pytest.mark.parametrize("field", ["df", "total", "log_likelihood"])
def test_the_check_notices_a_figure_that_the_fitter_always_gets_wrong(field):
    def fitter(X, rank, by=1.0, **options):
        fit = jd.dedicom(X, rank, **options)
        wrong = replace(fit, **{field: jnp.asarray(np.asarray(getattr(fit, field)) + by)})
        return replace(wrong, explained=1 - wrong.loss / wrong.total)

    X, options = table(jd.dedicom), POISSON | {"offset": Z.T / 10}
    assert jd.cross_check(fitter, X, 0, by=0.0, **options).passed
    assert [name for name, wrong in jd.cross_check(fitter, X, 0, **options).misreported.items() if wrong] == [field]
