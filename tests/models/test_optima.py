"""Default options reach the best fits known for the real tables."""

import json
from pathlib import Path

import numpy as np
import pytest

import jaxdedicom as jd

OPTIMA = Path(__file__).resolve().parents[3] / "shared" / "reference" / "optima.json"
KNOWN = json.loads(OPTIMA.read_text()) if OPTIMA.exists() else []


@pytest.mark.optima
@pytest.mark.filterwarnings("ignore::jaxdedicom.ConvergenceWarning")
@pytest.mark.parametrize("known", KNOWN or [None], ids=lambda k: k and f"{k['model']}-{k['table']}-{k['rank']}")
def test_best_known_optimum(known, real):
    table = real(known["table"])
    X = np.sqrt(table.values) if known.get("transform") == "sqrt" else table.values
    options = {name: known[name] for name in ("diagonal", "variant") if name in known}
    if known["model"] == "gipscal":
        options["constant"] = known.get("constant", False)
    if "free" in known:
        options["constraint"] = jd.Pattern.from_clusters([names.split() for names in known["free"]])
    fit = getattr(jd, known["model"])(jd.Table(X, table.labels), known["rank"], **options)

    X = (X - X.T) / 2 if known["model"] == "skew_dedicom" else X
    X = X if known.get("diagonal", True) else np.where(np.eye(X.shape[-1]), np.nan, X)
    U, M, V = map(np.asarray, fit.model.factors())
    explained = 1 - np.nansum((X - U @ M @ np.swapaxes(V, -1, -2)) ** 2) / np.nansum(X**2)
    assert float(fit.explained) == pytest.approx(explained, abs=1e-9)
    if known["settled"]:
        assert int(fit.status) == jd.Status.CONVERGED
        assert explained >= known["explained"] - 1e-6
    else:
        assert explained >= known["explained"] - 2e-3
        assert int(fit.status) in (jd.Status.CONVERGED, jd.Status.DEGENERATE)
        assert int(fit.status) == jd.Status.DEGENERATE or known["model"] != "gipscal"
