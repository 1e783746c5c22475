import json
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxdedicom as jd
from jaxdedicom.cli import results


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.addresses, self.text = set(), [], ""
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.xdist_group("test_commands")
@pytest.mark.slow
def test_one_command_writes_every_table_and_a_page_that_needs_nothing(run):
    label = "<script src=//x>"
    Path("t.csv").write_text(Path("t.csv").read_text(encoding="utf-8").replace("007", label), encoding="utf-8")
    line = "fit t.csv --rank 2 --rotate varimax --bootstrap 20 --out out"
    assert run(line).code == 0
    names = ("loadings", "fitted", "residuals", "intervals")
    loadings, fitted, residuals, intervals = (pd.read_csv(f"out/{name}.csv", index_col=0) for name in names)
    np.testing.assert_allclose(fitted, jd.load("out/fit.npz").reconstruct())
    np.testing.assert_allclose(fitted + residuals, jd.read_table("t.csv").values, atol=1e-9)
    np.testing.assert_allclose(intervals.loc["A", "estimate"], loadings.to_numpy().ravel(), atol=1e-7)
    assert fitted.columns[0] == fitted.index[0] == "'=SUM(A1)"
    page = Page("out/report.html")
    assert {"img", "table"} <= page.tags
    assert not {"script", "link"} & page.tags
    assert all(address.startswith(("#", "data:image/png")) for address in page.addresses)
    assert all(words in page.text for words in (label, f"jaxdedicom {line}", "CONVERGED", "95% intervals"))


@pytest.mark.xdist_group("test_commands")
@pytest.mark.filterwarnings("default::jaxdedicom.ConvergenceWarning")
def test_a_large_table_gets_its_largest_residuals_and_a_page_shows_the_warnings(run, monkeypatch):
    monkeypatch.setattr(results, "_MOST_CELLS", 35)
    monkeypatch.setattr(results.Results, "figures", lambda _: ())
    assert run("fit t.csv --rank 2 --max-iter 0 --out out").code == 3
    listed = pd.read_csv("out/residuals.csv")
    assert listed["residual"].abs().is_monotonic_decreasing
    assert not Path("out/fitted.csv").exists()
    assert 'class="alert">dedicom: The fit did not converge' in Path("out/report.html").read_text(encoding="utf-8")


@pytest.mark.xdist_group("test_hard_tables")
@pytest.mark.full
@pytest.mark.filterwarnings("default::UserWarning")
def test_intervals_come_with_either_kind_of_errors_and_the_page_reads_them_beside_the_effects(run):
    rng = np.random.default_rng(0)
    Z, shocks = (T + T.T for T in rng.normal(size=(2, 14, 14)))
    X = rng.poisson(200 * np.exp(Z + 0.7 * shocks))
    for name, table in (("t.csv", X), ("z.csv", Z)):
        pd.DataFrame(table, list("abcdefghijklmn"), list("abcdefghijklmn")).to_csv(name)
    line = "fit t.csv --loss poisson --covariate z.csv --intervals"
    assert "Use --intervals pairs." in run(f"{line} --rank 0").err
    found = json.loads(run(f"{line} pairs --rank 2 --json --out out").out)["intervals"]
    expected = jd.intervals(jd.dedicom, X, 2, loss="poisson", covariates={"z": Z}, errors="pairs")
    assert found["errors"] == "pairs"
    assert found["p_value"]["coefficients"] == pytest.approx(expected.p_value["coefficients"], rel=1e-4)
    np.testing.assert_allclose(pd.read_csv("out/net_flows.csv", index_col=0), jd.net_flows(expected), rtol=1e-4)
    assert all(Path(f"out/{name}.png").exists() for name in ("coefficients", "net_flows", "loading_map"))
    assert all(words in Page("out/report.html").text for words in ("two opposite poles", "only what remains"))
