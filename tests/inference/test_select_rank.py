from functools import partial
from types import SimpleNamespace

import jax
import numpy as np
import pytest
import scipy.sparse

import jaxdedicom as jd
from jaxdedicom.inference.select_rank import _folds, _scores


def planted(seed, n=30, rank=3, noise=0.3):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((n, rank))
    X = A @ (rng.standard_normal((rank, rank)) + 2 * np.eye(rank)) @ A.T
    return X + noise * X.std() * rng.standard_normal(X.shape)


def test_the_planted_rank_is_found():
    reports = [jd.select_rank(jd.dedicom, planted(seed), [4, 2, 3], n_starts=1) for seed in range(10)]
    assert sum(report.rank == 3 for report in reports) >= 9
    report = reports[0]
    assert report.ranks.tolist() == [2, 3, 4]
    assert (report.error > 1 - report.explained).all()
    assert report.explained[1] == pytest.approx(1 / 1.09, abs=0.02)
    assert "*    3" in str(report)


def test_an_exact_table_gets_its_own_rank():
    assert jd.select_rank(jd.dedicom, planted(0, rank=2, noise=0), [2, 3, 4], n_starts=1).rank == 2


def test_cells_left_out_play_no_part(compilations):
    X, holes = planted(1), np.random.default_rng(0).random((30, 30)) < 0.1
    by_nan = jd.select_rank(jd.dedicom, np.where(holes, np.nan, X), [3], n_starts=1)
    with compilations() as seen:
        weighted = partial(jd.dedicom, weights=7.0 * ~holes, n_starts=1)
        by_weight = jd.select_rank(weighted, np.where(holes, 1e9, X), [3])
    np.testing.assert_allclose(by_weight.error, by_nan.error, rtol=1e-5)
    assert not seen


def test_the_ridge_is_chosen_with_the_rank_in_the_same_programs(compilations):
    X, ridges = planted(2, noise=3), [1.0, 0, 0.1]
    alone = {ridge: jd.select_rank(jd.dedicom, X, [2, 3], n_starts=1, ridge=ridge) for ridge in (0, 0.1, 1.0)}
    with compilations() as seen:
        report = jd.select_rank(jd.dedicom, X, [2, 3], n_starts=1, ridge=ridges)
    assert not seen
    best = min(alone.values(), key=lambda each: each.error.min())
    assert best.ridge > 0
    assert (report.ridge, report.rank, report.error.tolist()) == (best.ridge, best.rank, best.error.tolist())
    assert list(report.by_ridge) == [each.ridge for each in alone.values()] == [0, 0.1, 1]
    assert report.to_frame().loc[0.1].equals(alone[0.1].to_frame())
    assert f"Rank {best.rank} with ridge {best.ridge:g} is recommended" in str(report)
    assert f"{alone[0].error[1]:.2%}" in str(report)
    assert (alone[0.1].by_ridge, alone[0.1].to_frame().index.names) == ({}, ["rank"])
    ax = jd.plot.rank_selection(report)
    others = [each.error.tolist() for each in alone.values() if each is not best]
    assert [line.get_ydata().tolist() for line in ax.lines if line.get_gid() == "ridge"] == others


@pytest.mark.slow
@pytest.mark.full
def test_a_further_ridge_compiles_nothing_for_a_wrapper_with_a_penalty(compilations):
    def wrapper(X, rank, **options):
        return jd.dedicom(X, rank, **options)

    def count(ridges):
        with compilations() as seen:
            jd.select_rank(wrapper, planted(0, 8), [1], n_starts=1, ridge=ridges, penalty=jd.Attributes(np.eye(8), 1.0))
        return len(seen)

    count([0.1])
    assert count([0, 0.1, 1]) == count([0.1]) > 0


def test_each_fold_is_scored_under_its_own_loss(baseline_of):
    X, folds = np.array([[0.0, 4], [4, 0]]), np.array([[-1, 0], [1, -1]])
    losses = jax.tree.map(lambda _: np.array([1.0, 3.0]), jd.losses.Huber(1.0))
    both = np.ones(2)
    fits = SimpleNamespace(
        part="whole", baseline=baseline_of(losses, {}), total=both, explained=both, status=both, diagonal=both
    )
    held = _scores(slice(0, 2), fits, np.zeros((2, 2, 2)), X, np.ones((2, 2)), folds)["held"]
    np.testing.assert_allclose(held[:, 0], [1 * (2 * 4 - 1), 3 * (2 * 4 - 3)])


def test_degenerate_folds_are_counted_and_their_error_is_bounded():
    X = 0.01 * np.random.default_rng(0).standard_normal((30, 30))
    X[0, 1:] = X[1:, 0] = 1 + np.arange(29) % 2
    X[0, 0] = np.nan
    X[1:3, 3:] += 1
    X[3:, 1:3] += 1
    X[1:3, 1:3] = np.nan
    report = jd.select_rank(jd.dedicom, X, [2, 3], n_starts=1)
    assert report.n_degenerate.sum() > 0
    assert (report.n_degenerate <= report.n_unconverged).all()
    assert (report.error < 10).all()


@pytest.mark.slow
def test_skew_noise_cannot_be_predicted_and_the_symmetric_part_is_ignored():
    noise = np.random.default_rng(0).standard_normal((12, 12))
    report = jd.select_rank(jd.skew_dedicom, 50 + noise, [2], n_starts=1)
    squares = np.linalg.svd(noise - noise.T, compute_uv=False) ** 2
    assert report.explained[0] == pytest.approx(squares[:2].sum() / squares.sum())
    assert report.error[0] > 1
    assert "No rank predicts" in str(report)


@pytest.mark.slow
def test_a_diagonal_that_the_fitter_ignores_is_not_scored():
    a = np.linspace(1, 2, 8)
    table = jd.Table(np.outer(a, a) + 100 * np.eye(8), labels=list("abcdefgh"))
    assert jd.select_rank(jd.minres, table, [1], n_starts=1).error[0] < 1e-10


def test_folds_keep_pairs_together_and_spread_each_object():
    observed = np.ones((2, 20, 20), bool)
    observed[0, 1, 2] = observed[0, 2, 1] = False
    folds = _folds(observed, 5, np.random.default_rng(0))
    np.testing.assert_array_equal(folds, folds.mT)
    np.testing.assert_array_equal(folds >= 0, observed)
    assert np.ptp(np.bincount(folds[np.triu(observed)])) <= 1
    assert max((folds == fold).sum(-1).max() for fold in range(5)) <= 6


@pytest.mark.parametrize(
    ("X", "ranks", "options", "message"),
    [
        (scipy.sparse.eye(100_000, format="csr"), [1], {}, "74.5 GiB"),
        (np.eye(6), 3, {}, "ranks must list"),
        (np.eye(6), [1, 7], {}, "from 1 to 6"),
        (np.eye(6), [1], {"init": np.ones((6, 1))}, "held-out"),
        (np.eye(6), [1], {"ridge": []}, "ridge must be .* empty list"),
        (np.eye(6), [1], {"ridge": [0.1, -1]}, "ridge must be .* non-negative"),
        (np.eye(3), [1], {}, "Lower n_folds"),
        (planted(0), [3], {"n_starts": 1, "weights": -np.ones((30, 30))}, "non-negative"),
    ],
)
def test_bad_input(X, ranks, options, message):
    with pytest.raises(ValueError, match=message):
        jd.select_rank(jd.dedicom, X, ranks, **options)
