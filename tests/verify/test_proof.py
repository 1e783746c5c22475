"""The proof of the global optimum, against exhaustive search, closed forms and known local optima."""

import itertools
from dataclasses import replace

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import jaxdedicom as jd
from jaxdedicom.verify.proof import bounds
from jaxdedicom.verify.proof.excess import excess
from jaxdedicom.verify.proof.expansion import expansion_around

pytestmark = pytest.mark.xdist_group("test_proof")
N = 9
RNG = np.random.default_rng(0)
LOADINGS = RNG.uniform(size=(N, 2)) ** 3
X = LOADINGS @ np.array([[9.0, 5], [1, 6]]) @ LOADINGS.T + 0.1 * RNG.normal(size=(N, N))
G = np.linalg.qr(np.c_[LOADINGS + 0.1 * RNG.normal(size=(N, 2)), RNG.normal(size=(N, 3))]).Q
STACK = np.stack([X, X.T + 0.1 * RNG.normal(size=(N, N)), 0.5 * X])
PAPER = np.array([[1.0, 0, 0], [0, 2, 0], [1, 1, -2]])
both_precisions = pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.slow)])


def sphere(count):
    """Return unit vectors that cover half the sphere evenly."""
    height, turn = (np.arange(count) + 0.5) / count, np.pi * (1 + 5**0.5) * np.arange(count)
    return np.c_[np.sqrt(1 - height**2) * np.cos(turn), np.sqrt(1 - height**2) * np.sin(turn), height]


def explained(T, P):
    return ((P[..., None, :, :] @ T @ P[..., None, :, :]) ** 2).sum((-3, -2, -1))


def projector(v, rank):
    along = v[..., :, None] * v[..., None, :] / (v**2).sum(-1)[..., None, None]
    return along if rank == 1 else np.eye(3) - along


@pytest.mark.parametrize("rank", [1, 2])
def test_no_subspace_of_a_tiny_table_exceeds_a_bound_and_only_the_best_reaches_it(rank):
    rng, grid, proven, worse = np.random.default_rng(rank), sphere(4000), 0, 0
    for slices in (1, 1, 1, 2) * 3:
        T = bounds.normalised(rng.normal(size=(slices, 3, 3)))
        starts = [grid[explained(T, projector(grid, rank)).argmax()], *rng.normal(size=(3, 3))]
        ends = [scipy.optimize.minimize(lambda v, T=T: -explained(T, projector(v, rank)), v, tol=1e-9) for v in starts]
        best = -min(end.fun for end in ends)
        for v in [*(end.x for end in ends), starts[-1]]:
            expansion = expansion_around(T, np.linalg.eigh(projector(v, rank))[1][:, -rank:])
            gap = excess(expansion, np.asarray(1.0), np.asarray(1e-12))
            assert expansion.explained() + gap >= best - 1e-14
            proven, worse = proven + (gap < 1e-9), worse + (best - expansion.explained() > 1e-6)
    assert proven >= 20
    assert worse >= 14


def test_the_form_is_what_another_subspace_gains_under_any_multiplier():
    T, rng = bounds.normalised(STACK), np.random.default_rng(1)
    expansion, corner = expansion_around(T, rng.normal(size=(N, 3))), rng.normal(size=(N, N))
    multiplier = expansion.first_multiplier() + 0.3 * np.diag(expansion.signs) + expansion.corner * (corner + corner.T)
    Q = np.linalg.qr(rng.normal(size=(N, 3))).Q
    E = Q @ Q.T - np.diag(expansion.inside)
    e = expansion.coordinates(E / expansion.scales**2)
    form = e @ expansion.matrix(multiplier) @ e
    gain = explained(expansion.Y, Q @ Q.T) - expansion.explained()
    assert e @ expansion.coordinates(expansion.G * expansion.corner) + form == pytest.approx(gain)
    assert (E * expansion.applied(multiplier, E[None])).sum() == pytest.approx(form)


@both_precisions
def test_the_local_optimum_of_the_1990_paper_is_not_proven_and_the_best_is(dtype):
    T = PAPER.astype(dtype)
    local, best = (jd.local_optima(jd.dedicom, T, 2, 30).fits[i] for i in (-1, 0))
    assert (local.loss, best.loss) == pytest.approx((5.5788, 1.53002), abs=1e-4)
    proof, doubt = jd.certify(best, T), jd.certify(local, T)
    assert (proof.proven, doubt.proven, proof.bound.dtype) == (True, False, dtype)
    assert best.explained <= proof.bound <= best.explained + 100 * np.finfo(dtype).eps + 1e-9
    assert best.explained <= doubt.bound
    assert "Not proven" in doubt.message


@both_precisions
@pytest.mark.parametrize("seed", range(3))
def test_no_fit_exceeds_a_bound(seed, dtype):
    rng = np.random.default_rng(seed)
    T = (rng.normal(size=(7, 7)) * 10.0 ** rng.integers(-12, 12) * (1 + 30 * seed * rng.uniform(size=(7, 1)))).astype(
        dtype
    )
    fits = list(jd.local_optima(jd.dedicom, T, 2 + seed % 2, 16).fits)
    with pytest.warns(jd.ConvergenceWarning):
        fits.append(jd.dedicom(T, 2 + seed % 2, init="random", n_starts=1, max_iter=2))
    proofs = [jd.certify(fit, T) for fit in fits]
    assert max(fit.explained for fit in fits) <= min(proof.bound for proof in proofs)
    assert not any(proof.proven for proof in proofs[1:])


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("T", "rank", "share"),
    [
        (np.eye(N), 2, 2 / N),
        (np.diag([3.0, 2, -2, 2, 1]), 2, 13 / 22),
        (np.kron(np.eye(2), [[2.0, 3], [0, 1]]), 2, None),
        (np.zeros((4, 4)), 2, 1),
        (np.ones((4, 4)), 2, 1),
        (PAPER, 3, 1),
        (np.array([[2.0]]), 1, 1),
    ],
    ids=["identity", "tie", "twin blocks", "zero", "constant", "full rank", "one object"],
)
def test_tied_and_trivial_optima(T, rank, share):
    fit = jd.dedicom(T, rank)
    proof = jd.certify(fit, T)
    assert proof.proven
    assert proof.bound == pytest.approx(share or float(fit.explained), abs=1e-9)


def test_a_fit_is_judged_by_its_parameters_and_the_table_alone():
    fit = jd.dedicom(X, 2)
    assert jd.certify(replace(fit, loss=2 * fit.loss, explained=0 * fit.loss, status=fit.status + 1), X).proven
    assert jd.certify(jd.normalize(jd.rotate(fit, "promax"), "unit_length"), X).proven
    assert not jd.certify(replace(fit, model=jd.DedicomModel(fit.A, fit.R.T)), X).proven
    for other in (X.T, 2 * X, X[::-1, ::-1], X + 1e-2 * np.eye(N)):
        proof = jd.certify(fit, other)
        assert not proof.proven
        assert proof.bound >= jd.dedicom(other, 2).explained
        assert "another table" in proof.message
    with pytest.raises(ValueError, match=r"X has shape \(3, 3\)"):
        jd.certify(fit, PAPER)
    with pytest.raises(ValueError, match="infinite"):
        jd.certify(fit, np.where(np.eye(N), np.inf, X))


def test_a_ridge_and_another_order_of_the_objects():
    table, order = jd.Table(X, labels=list("abcdefghi")), np.roll(np.arange(N), 2)
    proof = jd.certify(jd.dedicom(table, 2, ridge=0.5), table.to_frame().iloc[order, order])
    assert proof.proven
    assert proof.bound == pytest.approx(float(jd.dedicom(X, 2).explained), abs=1e-9)
    assert jd.certify(jd.dedicom(X, 2, ridge=0.5, weights=np.full((N, N), 3)), X).proven
    assert not jd.certify(replace(jd.dedicom(X, 2), ridge=np.asarray(0.5)), X).proven


@pytest.mark.parametrize(
    ("options", "why"),
    [
        ({"diagonal": False}, "missing cells"),
        ({"weights": 1 + np.eye(N)}, "weights"),
        ({"weights": np.where(X > 0.3, 1, 0.1)}, "weights"),
        pytest.param({"loss": "poisson"}, "likelihood", marks=pytest.mark.slow),
    ],
)
def test_where_there_is_no_proof_it_says_why(options, why):
    T = np.where(X > 0.3, X, 0) + ("loss" in options)
    proof = jd.certify(jd.dedicom(T, 1, **options), T)
    assert (proof.proven, proof.bound) == (False, 1)
    assert why in proof.message


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fitter", "T", "options"),
    [
        (jd.rescal, STACK, {"ridge": 0.1}),
        (jd.dedicom, X, {"constraint": jd.Subspace(G)}),
        (jd.dedicom, X, {"balance": (1, 3)}),
        pytest.param(jd.dedicom, X, {"balance": "equal"}, marks=pytest.mark.full),
        (jd.skew_dedicom, X, {"ridge": 0.1}),
        (jd.escoufier_grorud, X, {"ridge": 0.1}),
        (jd.dual_domain, X, {}),
        pytest.param(jd.dual_domain, X, {"constraint": (jd.Subspace(G), None)}, marks=pytest.mark.full),
        pytest.param(jd.escoufier_grorud, X, {"constraint": jd.Subspace(G)}, marks=pytest.mark.full),
        (jd.gipscal, X, {"constant": False}),
        (jd.dedicom, X, {"constraint": jd.Pattern(np.tri(N, 2, dtype=bool))}),
    ],
    ids=lambda x: getattr(x, "__name__", " ".join(x) if isinstance(x, dict) else ""),
)
def test_each_model_that_reaches_its_bound_is_proven_and_a_near_miss_is_not(fitter, T, options):
    fit = fitter(T, 2, **options)
    proof = jd.certify(fit, T)
    assert proof.proven
    assert proof.bound >= fit.explained
    if not options.keys() & {"ridge", "balance"}:
        assert proof.bound == pytest.approx(float(fit.explained), abs=1e-9)
    assert not jd.certify(replace(fit, model=fit.model.replace(A=fit.A * 1.001)), T).proven


@pytest.mark.slow
def test_a_special_case_inherits_the_bound_and_a_broken_constraint_is_no_optimum():
    free, fit = jd.dedicom(X, 2), jd.dedicom(X, 2, constraint=jd.Pattern(LOADINGS > 0.1))
    proof = jd.certify(fit, X)
    assert not proof.proven
    assert proof.bound == pytest.approx(float(free.explained), abs=1e-9)
    assert "break its constraint" in jd.certify(replace(free, constraint=fit.constraint), X).message
    with_constant = jd.gipscal(X, 2)
    assert free.explained < with_constant.explained <= jd.certify(with_constant, X).bound


@pytest.mark.slow
def test_a_sparse_or_large_table_gets_a_cheap_bound(monkeypatch):
    T = np.where(X > 0.5, X, 0)
    fit, sparse = jd.dedicom(T, 2), scipy.sparse.csr_array(T)
    proof, squares = jd.certify(fit, sparse), (T**2).sum()
    assert proof.bound == pytest.approx(np.linalg.eigvalsh(T @ T.T + T.T @ T)[-2:].sum() / 2 / squares)
    assert "cheap bound" in proof.message
    monkeypatch.setattr(bounds, "_MOST_DENSE_CELLS", 10)
    T = np.random.default_rng(2).normal(size=(N, N))
    for form in (T, scipy.sparse.csr_array(T)):
        expected = np.linalg.norm(T @ T.T) / (T**2).sum()
        assert jd.certify(jd.dedicom(T, 1), form).bound == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_under_jit_and_vmap_it_gives_what_single_calls_give(dtype):
    tables = np.random.default_rng(3).normal(size=(8, 7, 7)).astype(dtype)
    fits = [jd.dedicom(T, 2, init="random", n_starts=1) for T in tables]
    singles, batch = (
        [jd.certify(*pair) for pair in zip(fits, tables, strict=True)],
        jax.tree.map(lambda *x: np.stack(x), *fits),
    )
    tables[-1, 0, 0] = np.nan
    proofs = jax.jit(jax.vmap(jd.certify))(batch, tables)
    assert proofs.proven.tolist() == [bool(proof.proven) for proof in singles[:-1]] + [False]
    assert 1 < proofs.proven.sum() < 7
    assert (proofs.bound[:-1] >= np.array([jd.dedicom(T, 2).explained for T in tables[:-1]])).all()
    assert proofs.bound.dtype == dtype
    assert proofs.to_frame()["proven"].sum() == int(proofs.message.split()[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fitter", "options"),
    [
        (jd.dedicom, {}),
        pytest.param(jd.dedicom, {"balance": "equal"}, marks=pytest.mark.full),
        pytest.param(jd.dedicom, {"constraint": jd.Subspace(G)}, marks=pytest.mark.full),
        pytest.param(jd.dedicom, {"constraint": jd.Pattern(np.ones((N, 2), bool))}, marks=pytest.mark.full),
        pytest.param(jd.skew_dedicom, {}, marks=pytest.mark.full),
    ],
    ids=["plain", "balance", "subspace", "pattern", "skew"],
)
def test_a_batch_of_fits_of_one_table_is_taken_as_it_is(fitter, options):
    best = fitter(X, 2, **options)
    worse = replace(best, model=best.model.scaled(0.9))
    proofs = jd.certify(jax.tree.map(lambda *x: np.stack(x), best, worse), X)
    assert proofs.proven.tolist() == [True, False]
    np.testing.assert_allclose(proofs.bound, jd.certify(best, X).bound, atol=1e-7)


REAL = {
    **dict.fromkeys(("bitterling", "mobility_glass", "threeway_sampson", "threeway_nations"), (2, 3, 4, 5)),
    "threeway_mobility_erikson": (2, 3, 4, 5),
    "friend_occupations": (2, 3, 4, 5, 6),
    **dict.fromkeys(("morse_rothkopf", "erasmus_2012"), (2, 3, 4)),
    "erasmus_since2014": (3, 6),
    "journal_citations_2010": (3, 5),
    "us_state_migration_2016": (2, 4),
}


@pytest.mark.optima
@pytest.mark.parametrize("name", REAL)
def test_the_fits_of_real_tables_are_proven(name, real):
    T = np.nan_to_num(bounds._dense(real(name).values))
    T = np.sqrt(T) if name.startswith(("journal", "us")) else T
    for rank in itertools.filterfalse(lambda rank: (name, rank) == ("threeway_sampson", 3), REAL[name]):
        assert jd.certify((jd.rescal if T.ndim == 3 else jd.dedicom)(T, rank), T).proven
