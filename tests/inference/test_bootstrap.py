from functools import partial

import numpy as np
import pytest
import scipy.sparse

import jaxdedicom as jd
from jaxdedicom.inference.resampling import _leverage
from jaxdedicom.models.dual import DualModel

A = np.linalg.qr(np.random.default_rng(0).standard_normal((16, 2))).Q
TRUTH = jd.DedicomModel(A, np.array([[30.0, 8], [-4, 20]]))
LABELS = [f"o{i}" for i in range(16)]
run = partial(jd.bootstrap, partial(jd.dedicom, n_starts=1), rank=2, n_replicates=300)


def table(seed, noise=0.5):
    return jd.Table(A @ TRUTH.R @ A.T + noise * np.random.default_rng(seed).standard_normal((16, 16)), LABELS)


def test_intervals_cover_the_truth_and_errors_match_theory():
    hits, errors = {"A": [], "R": []}, []
    for seed in range(40):
        report = run(table(seed), key=seed)
        truth = jd.align(TRUTH, report.fit)
        for name, found in hits.items():
            found.append((report.lower[name] <= getattr(truth, name)) & (getattr(truth, name) <= report.upper[name]))
        errors.append(report.standard_error["R"])
    assert 0.92 < np.mean(hits["A"]) < 0.98
    assert np.mean(hits["R"]) > 0.89
    # With orthonormal loadings an entry of R has the noise's own standard deviation.
    assert np.mean(errors) == pytest.approx(0.5, rel=0.15)


def test_a_second_table_compiles_nothing_and_the_key_decides(compilations):
    first = run(table(0))
    with compilations() as seen:
        again, other, _ = run(table(0)), run(table(0), key=1), run(table(1), level=0.5)
    assert not seen
    np.testing.assert_array_equal(first.lower["A"], again.lower["A"])
    assert not np.allclose(first.lower["A"], other.lower["A"])
    assert "300 of 300 replicates converged" in str(first)
    assert f"{first.upper['A'][15, 1]:.3f}" in next(line for line in str(first).splitlines() if "o15" in line)


def test_a_target_sets_the_axes():
    target = A @ np.array([[1.0, 0.5], [0, 1]])
    report = run(table(0, noise=1e-3), target=target)
    for bound in (report.lower, report.estimate, report.upper):
        np.testing.assert_allclose(bound["A"], target, atol=1e-3)


def test_unconverged_replicates_are_counted_and_left_out():
    with pytest.warns(jd.ConvergenceWarning) as caught:
        report = run(table(0), tol=0.0)
    assert "left out" in str(caught[-1].message)
    assert report.n_unconverged == 300 - len(report.replicates["A"]) > 0
    assert "left out" in str(report)


@pytest.mark.slow
def test_counts_give_the_poisson_error_of_delta():
    # δ of two objects is half the difference of their counts.
    report = jd.bootstrap(
        jd.skew_dedicom, [[np.nan, 900], [400, 0]], 2, resample="counts", n_replicates=500, n_starts=1
    )
    assert report.estimate["delta"][0] == pytest.approx(250)
    assert report.standard_error["delta"][0] == pytest.approx(1300**0.5 / 2, rel=0.1)
    assert "bimension 1" in str(report)


def test_leverage_of_the_singular_value_decomposition():
    h = (A**2).sum(1)
    found = _leverage(DualModel(A, TRUTH.R, A), None, np.ones((16, 16)))
    np.testing.assert_allclose(found, 1 - np.outer(1 - h, 1 - h), atol=1e-5)


@pytest.mark.parametrize(
    ("X", "options", "message"),
    [
        (scipy.sparse.eye(100_000, format="csr"), {}, "GiB"),
        (table(0), {"resample": "counts"}, "whole, non-negative"),
        (table(0), {"resample": "rows"}, "resample"),
        (table(0), {"level": 95}, "level"),
        (table(0), {"n_replicates": 1}, "n_replicates"),
    ],
)
def test_bad_input(X, options, message):
    with pytest.raises(ValueError, match=message):
        run(X, **options)


@pytest.mark.parametrize("oblique", [False, True])
def test_replicates_keep_the_form_of_the_target_and_jumps_are_counted(oblique):
    X = 30 * np.outer(A[:, 0], A[:, 0]) + np.random.default_rng(1).standard_t(3, (16, 16))
    target = jd.rotate(jd.dedicom(X, 2, n_starts=1), "promax" if oblique else "varimax")
    with pytest.warns(UserWarning, match="jumped to another optimum"):
        report = run(X, target=target)
    found = report.replicates["A"]
    np.testing.assert_allclose(found.mT @ found - np.asarray(target.A.T @ target.A), 0, atol=1e-8)
    assert np.abs(report.replicates["R"]).max() < 4 * np.linalg.norm(X)
    assert f"{report.n_jumped} of the replicates jumped" in str(report)


@pytest.mark.full
@pytest.mark.parametrize("resample", ["residuals", "counts"])
@pytest.mark.parametrize("fitter", [jd.skew_dedicom, jd.gipscal])
@pytest.mark.filterwarnings("ignore:bootstrap.*jumped to another optimum", "ignore:bootstrap.*replicates converged")
@pytest.mark.filterwarnings("ignore:gipscal. The solution is degenerate")  # A spare dimension fits the noise.
def test_the_interval_of_delta_keeps_its_level_at_zero_and_finds_a_real_one(fitter, resample):
    def excludes_zero(seed, strength):
        rng = np.random.default_rng(seed)
        a, (p, q) = rng.uniform(1, 3, 12), rng.uniform(-1, 1, (2, 12))
        planted = strength * (np.outer(p, p + 0.7 * q) + np.outer(q, q - 0.7 * p) + 2)
        report = jd.bootstrap(
            fitter, rng.poisson(10 * np.outer(a, a) * (strength == 0) + planted), 2, resample=resample, n_replicates=100
        )
        assert (report.lower["delta"][0] > 0) == (report.lower["R"][0, 1] > 0)
        return report.lower["delta"][0] > 0

    assert sum(excludes_zero(seed, 0) for seed in range(40)) <= 4
    assert all(excludes_zero(seed, 100) for seed in range(5))


@pytest.mark.full
@pytest.mark.filterwarnings("ignore:bootstrap.*jumped to another optimum")
def test_intervals_cover_overdispersed_counts():
    hits = []
    for seed in range(40):
        X, _, truth = jd.simulate.dedicom(seed, 16, 2, counts=50.0, simple=0.7, noise=0.7)
        report = run(X, key=seed)
        A = jd.align(truth, report.fit).A
        hits.append((report.lower["A"] <= A) & (report.upper["A"] >= A))
    assert np.mean(hits) > 0.9
