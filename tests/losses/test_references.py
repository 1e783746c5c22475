"""The best deviances known for real tables, and figures from R."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.stats

import jaxdedicom as jd

REFERENCE = Path(__file__).resolve().parents[3] / "shared" / "reference" / "counts.json"
CASES = json.loads(REFERENCE.read_text()) if REFERENCE.exists() else []
pytestmark = [pytest.mark.optima, pytest.mark.filterwarnings("ignore::UserWarning")]


def covariates(name, n, real):
    if name == "steps":
        return {name: np.abs(np.subtract.outer(np.arange(n), np.arange(n)))}
    return name and {name: jd.log_transform(real("us_state_distance_km"), diagonal=False)}


@pytest.mark.parametrize(
    "case", CASES, ids=lambda case: "-".join(str(case.get(k, "")) for k in ("model", "table", "rank", "covariate"))
)
def test_the_default_reaches_the_best_deviance(case, real):
    X = real(case["table"])
    known = covariates(case.get("covariate"), len(X.labels), real)
    fit = getattr(jd, case["model"])(X, case["rank"], loss="poisson", diagonal=False, covariates=known)
    assert (fit.converged, fit.df) == (True, case["df"])
    # The reference has four decimals.
    assert fit.loss == pytest.approx(case["deviance"], rel=1e-6, abs=5e-5)
    assert list(fit.coefficients.values()) == pytest.approx([case["coefficient"]] if known else [], abs=5e-5)


def test_the_figures_of_glm_and_gnm(real):
    glass, options = real("mobility_glass"), {"loss": "poisson", "diagonal": False}
    for rank, figures in enumerate([(408.3663, 29, 643.0343), (22.9797, 23, 269.6477)]):
        fit = jd.dedicom(glass, rank, **options)
        assert (fit.loss, fit.df, fit.aic) == pytest.approx(figures, abs=5e-5)
    test = jd.symmetry_test(glass)
    assert (*test.symmetry[:2], *test.quasi_symmetry[:2]) == pytest.approx((54.0110, 21, 15.5806, 15), abs=5e-5)
    assert jd.symmetry_test(real("journal_citations_2010")).quasi_symmetry[:2] == pytest.approx(
        (1688.1121, 825), rel=1e-6
    )
    ties = jd.dedicom(real("friendship_vandebunt_missing"), 0, loss="bernoulli", diagonal=False)
    assert (ties.loss, ties.df) == pytest.approx((643.3336, 721), abs=5e-5)


def test_the_gravity_model(real):
    options = {"loss": "poisson", "diagonal": False, "covariates": covariates("log_km", 51, real)}
    for dispersion, error in ((1, 0.00052263), (None, 0.0152609)):
        report = jd.intervals(jd.dedicom, real("us_state_migration_2016"), 0, dispersion, **options)
        assert (report.fit.loss, report.fit.df) == pytest.approx((1825854.51, 2448), abs=0.005)
        assert report.estimate["coefficients"][0] == pytest.approx(-1.0508021, abs=5e-8)
        assert report.standard_error["coefficients"][0] == pytest.approx(error, rel=2e-5)
    report = jd.intervals(jd.dedicom, real("us_state_migration_2016"), 0, errors="pairs", **options)
    assert report.standard_error["coefficients"][0] == pytest.approx(0.04253, abs=5e-6)


def held_out(fitter, path, rank, **options):
    """Return a tenth of a network's cells, and their chances of a tie by a fit of the others."""
    X = 1.0 * (np.nan_to_num(jd.read_table(path, sparse=False).values) > 0)
    held = (np.random.default_rng(0).random(X.shape) < 0.1) & ~np.eye(X.shape[-1], dtype=bool)
    fit = fitter(np.where(held, np.nan, X), rank, loss="bernoulli", max_iter=150, **options)
    return X[held] > 0, np.asarray(fit.reconstruct())[held]


@pytest.mark.filterwarnings("ignore::jaxdedicom.ConvergenceWarning")
def test_held_out_emails_are_predicted(shared):
    ties, chances = held_out(jd.dedicom, shared / "data" / "edges_email_eu_core.csv", 16, ridge=3e-3, diagonal=False)
    auc = scipy.stats.mannwhitneyu(chances[ties], chances[~ties]).statistic / ties.sum() / (~ties).sum()
    assert auc > 0.96


@pytest.mark.filterwarnings("ignore::jaxdedicom.ConvergenceWarning")
@pytest.mark.parametrize("effects", ["constant", "random"])
def test_held_out_kinship_terms_are_predicted(shared, effects):
    ties, chances = held_out(jd.rescal, shared / "data" / "threeway_kinship.csv", 25, ridge=1e-2, effects=effects)
    assert chances[ties].min() > 0
    found = ties[np.argsort(-chances)]
    assert (np.cumsum(found) / np.arange(1, len(found) + 1))[found].mean() > 0.91
