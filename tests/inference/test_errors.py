"""Standard errors of both kinds against a design matrix in NumPy, and the bootstrap against them."""

import numpy as np
import pytest
import scipy.stats

import jaxdedicom as jd

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("test_hard_tables")]

N = 14
Z, Y = np.random.default_rng(0).normal(size=(2, N, N))
MEANS = 200 * np.exp(0.3 * Z + 0.7 * Y[0][:, None] + 0.7 * Y[1][None, :])
COUNTS = np.random.default_rng(1).poisson(MEANS).astype(float)
SHOCKS = (lambda E: np.exp(0.4 * (E + E.T)))(np.random.default_rng(2).normal(size=(N, N)))
FLOWS = np.random.default_rng(3).poisson(MEANS * SHOCKS).astype(float)
POISSON = {"loss": "poisson", "covariates": {"z": Z, "y": Y}}
CENTRING = np.eye(N) - 1 / N


def covariances(J, weights, residuals):
    """Return the inverse information, and the sandwich in which each pair is left out in turn. J has a table's axes."""
    flat = J.reshape(-1, J.shape[-1])
    information = flat.T @ (weights.reshape(-1, 1) * flat)
    inverse, pairs = np.linalg.pinv(information, 1e-10, hermitian=True), 0
    for i, j in zip(*np.triu_indices(N), strict=True):
        cells = np.zeros(weights.shape, bool)
        cells[..., i, j] = cells[..., j, i] = True
        without = information - J[cells].T @ (weights[cells][:, None] * J[cells])
        move = np.linalg.pinv(without, 1e-10, hermitian=True) @ J[cells].T @ residuals[cells]
        pairs += np.outer(move, move)
    return inverse, pairs


def baseline_design():
    rows, columns = np.broadcast_arrays(np.eye(N)[:, None, :], CENTRING[None, :, :])
    return np.concatenate([Z[..., None], Y[..., None], rows, columns], -1)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_every_error_of_the_baseline_is_that_of_a_design_matrix(dtype):
    model = jd.intervals(jd.dedicom, FLOWS.astype(dtype), 0, 1, **POISSON)
    pairs = jd.intervals(jd.dedicom, FLOWS.astype(dtype), 0, errors="pairs", **POISSON)
    means = np.asarray(model.fit.reconstruct(), float)
    picks = dict(
        zip(("coefficients", "row_effects", "column_effects"), np.split(np.eye(2 + 2 * N), [2, 2 + N]), strict=True)
    )
    picks["net_scores"] = CENTRING @ (picks["row_effects"] - picks["column_effects"])
    for report, covariance in zip((model, pairs), covariances(baseline_design(), means, FLOWS - means), strict=True):
        assert report.standard_error.keys() == picks.keys()
        for name, pick in picks.items():
            np.testing.assert_allclose(report.standard_error[name], np.diag(pick @ covariance @ pick.T) ** 0.5, 1e-4)
    t = pairs.estimate["coefficients"] / pairs.standard_error["coefficients"]
    np.testing.assert_allclose(pairs.p_value["coefficients"], 2 * scipy.stats.t.sf(np.abs(t), pairs.fit.df), 1e-4)
    flows = jd.net_flows(pairs)
    np.testing.assert_allclose(
        flows["score"], CENTRING @ (pairs.fit.effects["rows"] - pairs.fit.effects["columns"]), atol=1e-5
    )
    np.testing.assert_allclose(flows["upper"] - flows["lower"], 2 * 1.974 * flows["standard_error"], 1e-3)


@pytest.mark.parametrize("stacked", [False, pytest.param(True, marks=pytest.mark.full)])
def test_errors_by_pairs_of_the_relations_are_those_of_a_design_matrix(stacked):
    A = np.linalg.qr(Y[:, :2]).Q
    R = np.array([[[300.0, 80], [-40, 200]], [[100, 0], [50, 400]]])[: 2 if stacked else 1]
    X = A @ R @ A.T + SHOCKS * np.random.default_rng(4).normal(size=(len(R), N, N)) / 100
    report = jd.intervals(jd.rescal if stacked else jd.dedicom, X if stacked else X[0], 2, errors="pairs")
    A, R = np.asarray(report.fit.A), np.asarray(report.fit.R).reshape(R.shape)
    # A moves at right angles to itself, so that R is that of the fit's own axes.
    of_R = np.einsum("kl,ia,jb->kijlab", np.eye(len(R)), A, A).reshape(*X.shape, -1)
    away = np.eye(N) - A @ A.T
    of_A = np.einsum("im,kab,jb->kijma", away, R, A) + np.einsum("jm,kba,ib->kijma", away, R, A)
    J = np.concatenate([of_R, of_A.reshape(*X.shape, -1)], -1)
    expected = np.diag(covariances(J, np.ones(X.shape), X - A @ R @ A.T)[1]) ** 0.5
    found = np.concatenate([report.standard_error[name].ravel() for name in ("R", "A")])
    np.testing.assert_allclose(found, expected, rtol=1e-3)


def test_the_default_warns_where_its_errors_are_too_small_and_pairs_cover():
    with pytest.warns(UserWarning, match=r"coefficient of 'z'.*errors='pairs'"):
        jd.intervals(jd.dedicom, FLOWS, 0, loss="poisson", covariates={"z": Z + Z.T})
    jd.intervals(jd.dedicom, COUNTS, 0, **POISSON)
    hits = []
    for seed in range(100):
        rng = np.random.default_rng(seed)
        E = rng.normal(size=(N, N))
        report = jd.intervals(jd.dedicom, rng.poisson(MEANS * np.exp(0.3 * (E + E.T))), 0, errors="pairs", **POISSON)
        hits.append(report.lower["coefficients"][0] <= 0.3 <= report.upper["coefficients"][0])
    assert np.mean(hits) >= 0.88


@pytest.mark.full
@pytest.mark.parametrize(
    ("unit", "weight"), [(1, 1), (1, 1 / N**2), (1e-6, 1), (1e6, 50)], ids=["plain", "weights", "small", "large"]
)
def test_the_bootstrap_agrees_with_intervals_in_any_units(unit, weight):
    options = POISSON | {"weights": np.full((N, N), weight)}
    expected = jd.intervals(jd.dedicom, COUNTS, 0, **POISSON).standard_error["coefficients"]
    for report in (jd.intervals, jd.bootstrap):
        found = report(jd.dedicom, unit * COUNTS, 0, **options).standard_error["coefficients"]
        np.testing.assert_allclose(found, expected, rtol=0.08 if report is jd.bootstrap else 1e-5)


@pytest.mark.parametrize(
    "loss",
    [jd.losses.NegativeBinomial(4.0), jd.losses.counts.Poisson(), jd.losses.counts.Bernoulli()],
    ids=lambda x: x.name,
)
@pytest.mark.parametrize("dispersion", [0.3, 1, 8])
def test_drawn_cells_have_the_variance_of_the_loss_times_the_dispersion(loss, dispersion):
    mean, weight = np.full(200_000, 0.4), np.full(200_000, 20.0)
    variance = {"poisson": 0.4, "bernoulli": 0.24}.get(loss.name, 0.44) * dispersion / 20
    cells = loss.draw(np.random.default_rng(0), mean, weight, dispersion)
    assert (cells.mean(), cells.var()) == pytest.approx((0.4, variance), rel=0.02)


def test_single_ties_have_dispersion_one_whatever_their_common_weight():
    ties = (np.random.default_rng(0).logistic(size=(N, N)) < 0.5 * Z).astype(np.float32)
    options = POISSON | {"loss": "bernoulli"}
    given = jd.intervals(jd.dedicom, ties, 0, 1, **options)
    assert jd.intervals(jd.dedicom, ties, 0, **options).dispersion == 1
    weighted = jd.intervals(jd.dedicom, ties, 0, weights=np.full((N, N), 7), **options)
    np.testing.assert_allclose(weighted.upper["coefficients"], given.upper["coefficients"], rtol=1e-3)


@pytest.mark.full
@pytest.mark.filterwarnings("ignore:.*that the residuals call for")
def test_slices_of_unlike_dispersion_are_not_pooled_silently():
    other = np.random.default_rng(5).poisson(MEANS).astype(float)
    jd.intervals(jd.rescal, [COUNTS, other], 0, **POISSON)
    for report in (jd.intervals, jd.bootstrap):
        with pytest.warns(UserWarning, match=r"differ in dispersion.* in 'calm' to .* in 'wild'"):
            report(jd.rescal, {"wild": 20 * other, "calm": COUNTS}, 0, **POISSON)


def test_each_coefficient_is_printed_in_its_own_digits():
    report = jd.intervals(jd.dedicom, COUNTS, 0, loss="poisson", covariates={"far": 1000 * Z, "y": Y})
    assert f"{report.estimate['coefficients'][0]:.2e} [" in str(report)
    assert f"p = {report.p_value['coefficients'][1]:.2g}" in str(report)
    assert f"{report.fit.coefficients['far']:.4g}" in report.fit._repr_html_()
    assert report.to_frame()["p_value"].notna().sum() == 2


def test_what_intervals_cannot_do_is_refused_before_the_fit(compilations):
    with compilations() as compiled:
        with pytest.raises(ValueError, match="6,500 parameters"):
            jd.intervals(jd.dedicom, np.ones((80, 80)) + np.eye(80), 50)
        with pytest.raises(ValueError, match="errors must be"):
            jd.intervals(jd.dedicom, COUNTS, 1, errors="robust")
    assert compiled == []
