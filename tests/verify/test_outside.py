"""Solutions from elsewhere, other optima, and a model whose freedom is not stated."""

from dataclasses import dataclass

import jax
import numpy as np
import pandas as pd
import pytest

import jaxdedicom as jd

pytestmark = pytest.mark.xdist_group("test_checks")
N = 9
RNG = np.random.default_rng(0)
LOADINGS, W = RNG.uniform(size=(N, 2)) ** 3, RNG.uniform(0.5, 1.5, (N, N))
X = LOADINGS @ np.array([[9.0, 5], [1, 6]]) @ LOADINGS.T + 0.1 * RNG.normal(size=(N, N))
MIXING = np.array([[30.0, 0.02], [-10, 0.05]])


def mixed(fit):
    back = np.linalg.inv(MIXING)
    return {"A": np.asarray(fit.A) @ MIXING, "R": back @ np.asarray(fit.R) @ back.T}


@pytest.mark.slow
def test_a_solution_is_judged_as_it_stands_in_any_basis():
    best = jd.dedicom(X, 2, weights=W)
    check = jd.cross_check(jd.dedicom, X, 2, weights=W, fit=mixed(best))
    assert check.passed
    assert "the given solution explains" in str(check)
    np.testing.assert_array_equal(check.fit.A, mixed(best)["A"])
    wrong = jd.DedicomModel(best.A, best.R.T)
    for how in ({"fit": wrong}, {"init": wrong, "max_iter": 0}):
        check = jd.cross_check(jd.dedicom, X, 2, weights=W, **how)
        assert (check.passed, check.inconclusive, check.fit.converged) == (False, False, False)
        assert check.fit.loss == pytest.approx(float((W * (X - wrong.reconstruct()) ** 2).sum()))


@pytest.mark.slow
def test_loadings_are_matched_by_label_and_the_check_shows_the_proof():
    table = jd.Table(X, labels=list("abcdefghi"))
    A, R = mixed(jd.dedicom(X, 2)).values()
    check = jd.cross_check(jd.dedicom, table, 2, fit={"A": pd.DataFrame(A, table.labels)[::-1], "R": R.tolist()})
    assert check.passed
    assert check.proof.proven
    assert "Proven to be the global optimum" in str(check)


@pytest.mark.parametrize(
    ("solution", "complaint"),
    [
        (LOADINGS, "a model or a dict"),
        ({"A": LOADINGS}, "lacks 'R'"),
        ({"A": LOADINGS, "R": np.eye(2), "D": 1}, "has 'D', but"),
        ({"A": LOADINGS, "R": np.eye(3)}, r"fit\['R'\] must have shape \(2, 2\)"),
        ({"A": np.nan * LOADINGS, "R": np.eye(2)}, "NaN"),
        ({"A": LOADINGS, "R": np.eye(2), "effects": {"rows": np.ones(N)}}, "has effects"),
    ],
)
def test_what_is_no_solution_is_refused(solution, complaint):
    with pytest.raises(ValueError, match=complaint):
        jd.cross_check(jd.dedicom, X, 2, fit=solution)


@pytest.mark.parametrize(
    "constraint",
    [
        pytest.param(jd.Pattern(LOADINGS > 0.1), marks=pytest.mark.slow),
        pytest.param(jd.Nonnegative(), marks=pytest.mark.full),
        pytest.param(jd.Subspace(np.eye(N)[:, 1:]), marks=pytest.mark.full),
    ],
    ids=lambda x: type(x).__name__,
)
def test_a_constraint_that_is_broken_by_a_hair_fails(constraint):
    fit = jd.dedicom(X, 2, constraint=constraint)
    assert jd.cross_check(jd.dedicom, X, 2, constraint=constraint, fit=fit.model).passed
    A = np.array(fit.A)
    A.flat[np.abs(A).argmin()] = -1e-5
    check = jd.cross_check(jd.dedicom, X, 2, constraint=constraint, fit={"A": A, "R": fit.R})
    assert (check.passed, check.proof.proven) == (False, False)
    assert "FAIL  the parameters depart from the constraint" in str(check)


@pytest.mark.parametrize(
    ("fitter", "options"),
    [
        pytest.param(jd.skew_dedicom, {}, marks=pytest.mark.slow),
        pytest.param(jd.gipscal, {"constant": False}, marks=pytest.mark.full),
        pytest.param(jd.escoufier_grorud, {}, marks=pytest.mark.full),
    ],
)
def test_a_model_of_bimensions_takes_any_a_and_r_that_have_its_form(fitter, options):
    solution = mixed(fitter(X, 2, **options))
    assert jd.cross_check(fitter, X, 2, fit=solution, **options).passed
    with pytest.raises(ValueError, match=r"fit\['R'\] does not have the form"):
        jd.cross_check(fitter, X, 2, fit=solution | {"R": np.diag([1.0, -1])}, **options)


@pytest.mark.full
@pytest.mark.parametrize(
    ("fitter", "T", "options"),
    [
        (jd.gipscal, X, {}),
        (jd.gipscal, X, {"variant": "chino"}),
        (jd.biased_dedicom, X + 1, {}),
        (jd.biased_dedicom, X + 1, {"side": "data"}),
        (jd.dual_domain, X, {}),
        (jd.minres, X + X.T, {}),
        (jd.dedicom3, np.stack([X, 2 * X + W]), {"ridge": 1e-3}),
        (jd.rescal, np.stack([X, X.T]), {}),
        (jd.dedicom, X, {"balance": (1, 2)}),
        (jd.dedicom, X.astype(np.float32), {}),
    ],
    ids=lambda x: getattr(x, "__name__", " ".join(x) if isinstance(x, dict) else ""),
)
@pytest.mark.filterwarnings("ignore:The communality")
def test_every_fitter_takes_its_parameters(fitter, T, options):
    parameters = fitter(T, 2, **options).model.parameters()
    assert jd.cross_check(fitter, T, 2, fit=parameters, **options).passed
    assert not jd.cross_check(fitter, T, 2, fit=parameters | {"A": 1.02 * parameters["A"]}, **options).passed


@pytest.mark.slow
def test_a_solution_under_a_loss_brings_its_effects_or_has_them_fitted():
    counts = np.random.default_rng(1).poisson(20 * np.exp(X / 4))
    options = {"loss": "poisson", "covariates": {"w": W + 100}}
    fit = jd.dedicom(counts, 2, **options)
    whole = mixed(fit) | {"effects": fit.effects, "coefficients": fit.coefficients}
    assert jd.cross_check(jd.dedicom, counts, 2, fit=whole, **options).passed
    shifted = whole | {"effects": fit.effects | {"rows": fit.effects["rows"] + 0.01}}
    assert not jd.cross_check(jd.dedicom, counts, 2, fit=shifted, **options).passed
    check = jd.cross_check(jd.dedicom, counts, 2, fit=fit.model, **options)
    assert check.passed
    assert "fitted to it" in str(check)
    assert not jd.cross_check(jd.dedicom, counts, 2, fit=jd.DedicomModel(fit.A, fit.R.T), **options).passed


@pytest.mark.full
def test_solutions_are_checked_under_vmap():
    A, R = mixed(jd.dedicom(X, 2)).values()
    checks = jax.jit(jax.vmap(lambda R: jd.cross_check(jd.dedicom, X, 2, fit={"A": A, "R": R})))(np.stack([R, R.T]))
    assert checks.passed.tolist() == checks.proof.proven.tolist() == [True, False]


def test_the_optima_of_a_diagonal_table_are_its_entries():
    optima = jd.local_optima(jd.dedicom, np.diag([3.0, -3, 1]), 1, 60)
    # Only the two extremes are local maxima of |a'Xa|. They tie, and are still two.
    assert [float(fit.loss) for fit in optima.fits] == pytest.approx([10, 10])
    assert sorted(float(fit.R[0, 0]) for fit in optima.fits) == pytest.approx([-3, 3])
    assert (optima.shares.sum(), optima.unseen, optima.n_unconverged) == (pytest.approx(1), 0, 0)
    assert optima.to_frame()["share"].tolist() == optima.shares.tolist()
    assert "60 independent starts reached 2 distinct optima" in str(optima)
    assert jd.local_optima(jd.dedicom, np.eye(3), 1, 5).unseen == 1


def test_starts_that_do_not_converge_are_no_optima():
    with pytest.warns(jd.ConvergenceWarning, match="no start converged"):
        optima = jd.local_optima(jd.dedicom, X, 2, 3, max_iter=1)
    assert (optima.fits, optima.n_unconverged, len(optima.to_frame())) == ((), 3, 0)
    assert "3 of the starts did not converge" in str(optima)
    with pytest.raises(ValueError, match="init has no place"):
        jd.local_optima(jd.dedicom, X, 2, init="squares")


@pytest.mark.optima
def test_the_check_finds_what_is_better_than_each_local_optimum(real):
    T, options = real("erasmus_2012"), {"diagonal": False, "ridge": 1e-3}
    best, *worse = jd.local_optima(jd.dedicom, T, 6, 40, **options).fits
    checks = [jd.cross_check(jd.dedicom, T, 6, fit=fit, **options) for fit in (best, *worse[:4])]
    assert [bool(check.better_optimum) for check in checks] == [False] + [True] * 4
    assert all(check.passed for check in checks)
    assert all("a better local optimum" in str(check) for check in checks[1:])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Softmax(jd.Model):
    A: jax.Array
    R: jax.Array

    def factors(self):
        shares = jax.nn.softmax(self.A, axis=1)
        return shares, self.R, shares


@pytest.mark.full
def test_a_freedom_that_a_model_does_not_state_is_no_saddle():
    fitter = jd.make_fitter(Softmax)
    for rng in map(np.random.default_rng, range(3)):
        A, R = rng.dirichlet(np.full(3, 2), 12), rng.uniform(0, 1, (3, 3)) + 2 * np.eye(3)
        check = jd.cross_check(fitter, A @ R @ A.T + 0.02 * rng.normal(size=(12, 12)), 3)
        assert check.passed
        # The model is DEDICOM whose span holds a constant, which the free fit need not do.
        assert check.fit.explained <= check.proof.bound < 1
