"""`Simplex`, the constraints that `&` makes, and a user's own."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxdedicom as jd

rng = np.random.default_rng(0)
SHARES = np.vstack([np.eye(3), rng.dirichlet(np.ones(3), 5)])
R = np.array([[5.0, 2, 0.5], [1, 4, 2], [0.2, 0.5, 3]])
X = SHARES @ R @ SHARES.T
ANCHORS = jd.Pattern(SHARES > 0)


@dataclass
class Between(jd.Constraint):
    low: float
    high: float

    def project(self, A):
        return jnp.clip(A, self.low, self.high)


def best_by_slsqp(X, rank, least_relation):
    """Return the least share of the squares that SciPy leaves, with the shares and R as constrained variables."""
    n, size = len(X), len(X) * rank
    X = X / np.linalg.norm(X)

    def loss_and_gradient(x):
        A, R = x[:size].reshape(n, rank), x[size:].reshape(rank, rank)
        E = A @ R @ A.T - X
        return (E**2).sum(), 2 * np.r_[(E @ A @ R.T + E.T @ A @ R).ravel(), (A.T @ E @ A).ravel()]

    sums = scipy.optimize.LinearConstraint(np.c_[np.kron(np.eye(n), np.ones(rank)), np.zeros((n, rank**2))], 1, 1)
    rules = {"bounds": [(0, 1)] * size + [(least_relation, None)] * rank**2, "constraints": sums, "method": "SLSQP"}
    draw = np.random.default_rng(1)
    starts = [np.r_[draw.dirichlet(np.ones(rank), n).ravel(), draw.uniform(0, 0.2, rank**2)] for _ in range(8)]
    limits = {"maxiter": 2000, "ftol": 1e-15}
    return min(scipy.optimize.minimize(loss_and_gradient, x, jac=True, options=limits, **rules).fun for x in starts)


@pytest.mark.full
@pytest.mark.parametrize("name", ["bitterling", "morse_rothkopf"])
@pytest.mark.parametrize("nonnegative", [False, True])
def test_shares_reach_the_optimum_of_scipy_on_real_tables(real, name, nonnegative):
    table = real(name)
    fit = jd.dedicom(table, 3, constraint=jd.Simplex() & jd.Nonnegative() if nonnegative else jd.Simplex())
    assert fit.converged
    assert fit.A.min() >= 0
    np.testing.assert_allclose(fit.A.sum(1), 1, atol=1e-12)
    expected = best_by_slsqp(np.asarray(table.values), 3, 0 if nonnegative else None)
    assert 1 - fit.explained == pytest.approx(expected, abs=1e-8)


@pytest.mark.full
def test_a_type_that_recedes_is_not_converged_and_a_pure_object_holds_it(real):
    # SciPy finds no minimum here either: one column of its shares falls to 3e-4 as R grows.
    table, shares = real("mobility_occupational_status"), jd.Simplex() & jd.Nonnegative()
    with pytest.warns(jd.ConvergenceWarning, match="makes one object pure"):
        fit = jd.dedicom(table, 3, constraint=shares, n_starts=8)
    receding, free = fit.A.max(0).argmin(), np.ones((8, 3), bool)
    free[fit.A[:, receding].argmax()] = np.arange(3) == receding
    assert jd.dedicom(table, 3, constraint=shares & jd.Pattern(free), n_starts=8).converged


def test_the_projection_is_the_nearest_point_of_the_simplex():
    A = np.vstack([np.random.default_rng(2).normal(size=(20, 4)), np.zeros(4), np.full(4, 7.0), [3, 3, 0, 0]])
    shifts = [scipy.optimize.brentq(lambda t, a=a: np.maximum(a - t, 0).sum() - 1, -9, 9, xtol=1e-15) for a in A]
    np.testing.assert_allclose(jd.Simplex().project(jnp.asarray(A)), np.maximum(A - np.c_[shifts], 0), atol=1e-12)


@pytest.mark.slow
def test_pure_objects_fix_planted_shares_which_are_the_memberships_and_are_saved(tmp_path):
    fit = jd.dedicom(X, 3, constraint=jd.Simplex() & ANCHORS & jd.Nonnegative(), n_starts=4, tol=1e-11)
    np.testing.assert_allclose(fit.R, R, atol=1e-7)
    np.testing.assert_allclose(jd.memberships(fit).iloc[:, :3], SHARES, atol=1e-7)
    jd.save(fit, tmp_path / "fit.npz")
    again = jd.load(tmp_path / "fit.npz")
    assert (str(again), repr(again.constraint)[:11]) == (str(fit), "Simplex() &")
    np.testing.assert_array_equal(again.constraint.project(-fit.A), fit.constraint.project(-fit.A))
    for refused in (jd.rotate, lambda fit: jd.normalize(fit, "unit_sum"), lambda fit: jd.project(fit, X[:1], X[:1])):
        with pytest.raises(ValueError, match="Simplex"):
            refused(fit)


def test_uniqueness_says_what_shares_leave_open():
    report = jd.uniqueness(jd.Simplex())
    assert report.unique is False
    assert "towards the same mixture" in str(report)


@pytest.mark.full
def test_a_constraints_numbers_can_be_mapped_over_but_not_differentiated():
    def least(low):
        return jd.dedicom(X, 2, constraint=Between(low, 1.0), n_starts=4).A.min()

    lows = jnp.array([0.6, 0.7])
    assert (jax.vmap(least)(lows) >= lows).all()
    with pytest.raises(ValueError, match="no derivative with respect to the numbers in a constraint"):
        jax.grad(least)(0.6)


def own(project):
    return type("Mine", (jd.Constraint,), {"project": staticmethod(project)})()


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("Simplex & Subspace has no exact", lambda: jd.Simplex() & jd.Subspace(SHARES)),
        ("Between & Nonnegative has no exact", lambda: Between(0.0, 1.0) & jd.Nonnegative()),
        ("needs a method project", lambda: jd.dedicom(X, 2, constraint=jd.Constraint())),
        ("shape of A", lambda: jd.dedicom(X, 2, constraint=own(lambda A: A[0]))),
        ("changes its own result", lambda: jd.dedicom(X, 2, constraint=own(lambda A: A / 2))),
        ("does not return the nearest", lambda: jd.dedicom(X, 2, constraint=own(jnp.abs))),
        ("must sum to one", lambda: jd.dedicom(X, 2, constraint=jd.Simplex() & jd.Pattern(np.eye(8, 2) > 0))),
        ("Simplex", lambda: jd.gipscal(X, 2, constraint=jd.Simplex())),
        ("Simplex", lambda: jd.dedicom(X, 2, constraint=jd.Simplex(), method="columnwise")),
        ("Simplex", lambda: jd.intervals(jd.dedicom, X, 2, constraint=jd.Simplex(), loss="poisson")),
    ],
)
def test_what_cannot_work_is_refused_by_name(message, call):
    with pytest.raises(ValueError, match=message):
        call()
