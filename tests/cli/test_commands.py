import csv
import json
import re
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import jaxdedicom as jd
from jaxdedicom.cli import arguments, commands
from jaxdedicom.core.biases import BiasedModel
from jaxdedicom.core.model import RescalModel
from jaxdedicom.inference.select_rank import RankSelection
from jaxdedicom.models.dedicom3 import Dedicom3Model
from jaxdedicom.models.dual import DualModel

PAGE = Path(__file__).parents[2] / "docs" / "command-line.md"
FIT = "fit t.csv --rank 2"
STACK = "slice,source,target,value\n" + "".join(f"{k},{i},{j},1\n" for k in "xy" for i in "abcdef" for j in "abcdef")


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


def rows(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)


@pytest.fixture
def fit(run):
    return jd.dedicom(jd.read_table("t.csv"), 2)


@pytest.fixture
def stand_in(fit, monkeypatch):
    """Put a function that records its call and returns a ready fit in a fitter's place."""

    def install(name="dedicom", **changes):
        call = {}

        def fitter(X, rank, **options):
            call.update(options, X=X)
            return replace(fit, **changes)

        monkeypatch.setitem(vars(jd), name, fitter)
        return call

    return install


@pytest.mark.slow
def test_the_manual_runs(run):
    ran = []
    for block in re.findall(r"```sh\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL):
        name, content, lines = re.fullmatch(r"cat > (\S+) <<'END'\n(.*)END\n(.*)", block, re.DOTALL).groups()
        Path(name).write_text(content)
        ran += [run(line.removeprefix("jaxdedicom ")) for line in lines.splitlines()]
    assert [each.code for each in ran] == [0, 0, 0]
    assert "Rank 2 is recommended" in ran[0].out
    assert all(
        text in ran[1].out for text in ("Read a square table of 6", "Rotated by varimax", "Bergen", "cross-check")
    )
    for name in ("loadings", "relations", "residuals", "history", "biplot1", "bimension1"):
        assert Path(f"results/{name}.png").read_bytes().startswith(b"\x89PNG")
    A = np.array(strict(ran[2].out)["A"])
    assert (A != 0).tolist() == 3 * [[True, False]] + 3 * [[False, True]]
    np.testing.assert_allclose(A.sum(0), 1)


def test_the_manual_names_every_flag(run):
    flags = set(re.findall(r"--[a-z-]+", run("fit --help").out + run("rank --help").out))
    assert flags == set(re.findall(r"--[a-z][a-z-]+", PAGE.read_text(encoding="utf-8")))


def test_json_and_files_hold_the_fit_without_matplotlib(run, fit, no_plots):
    code, out, err = run(f"{FIT} --json --out new/folder")
    result = strict(out)
    assert (code, result["status"], result["labels"]) == (0, "CONVERGED", list(fit.labels))
    assert (result["A"], result["R"], result["loss"]) == (fit.A.tolist(), fit.R.tolist(), float(fit.loss))
    assert "pip install 'jaxdedicom[plot]'" in err
    loadings = rows("new/folder/loadings.csv")
    assert [row[0] for row in loadings[:4]] == ["object", "'=SUM(A1)", "Łódź", "007"]
    assert [list(map(float, row[1:])) for row in loadings[1:]] == result["A"]
    assert list(map(float, rows("new/folder/relations.csv")[1][1:])) == result["R"][0]
    assert jd.load("new/folder/fit.npz").A.tolist() == result["A"]
    assert "  header=True " in Path("new/folder/summary.txt").read_text(encoding="utf-8")


def test_rank_passes_its_flags_and_writes_json_and_files(run, monkeypatch):
    calls, none = [], np.zeros(2, int)
    found = RankSelection(4, np.array([2, 4]), A[0], np.array([np.nan, 0.5]), A[0], np.array([0, 3]), none, none, 3)
    monkeypatch.setitem(vars(jd), "select_rank", lambda *given, **options: calls.append((given, options)) or found)
    code, out, _ = run("rank t.csv --model skew_dedicom --n-folds 3 --json --out o --progress")
    (((fitter, _, ranks), options),) = calls
    assert (fitter, list(ranks), options) == (jd.skew_dedicom, [2, 4], {"n_folds": 3, "progress": True})
    assert (code, strict(out)["rank"], strict(out)["error"]) == (3, 4, [None, 0.5])
    assert rows("o/ranks.csv")[2] == ["4", "1.0", "0.5", "1.0", "0", "0", "DEGENERATE"]
    assert Path("o/ranks.png").exists()


def test_rank_chooses_among_ridges(run):
    result = strict(run("rank t.csv --ranks 1 --ridge 0.5,0 --n-folds 3 --json --out o").out)
    errors = {each["ridge"]: each["error"] for each in result["by_ridge"]}
    assert list(errors) == [0, 0.5]
    assert result["error"] == errors[result["ridge"]] == min(errors.values())
    assert [row[:2] for row in rows("o/ridges.csv")] == [["ridge", "rank"], ["0.0", "1"], ["0.5", "1"]]


def test_running_out_of_memory_is_one_line(run, monkeypatch):
    monkeypatch.setattr(commands, "_search", lambda *_: np.empty(2**58))
    code, _, err = run(FIT)
    assert (code, "not enough memory" in err) == (1, True)


@pytest.mark.parametrize(
    ("model", "flags", "options"),
    [
        ("dedicom", "--balance 1,3 --ridge 0 --seed 0", {"balance": (1, 3), "ridge": 0, "key": 0}),
        ("skew_dedicom", "--no-diagonal --method rowwise", {"diagonal": False, "method": "rowwise"}),
        ("gipscal", "--variant chino --no-constant", {"variant": "chino", "constant": False}),
        ("escoufier_grorud", "--tol 1e-3 --max-iter 7", {"tol": 1e-3, "max_iter": 7}),
        ("biased_dedicom", "--bias both --side data", {"bias": "both", "side": "data"}),
        ("dual_domain", "--init random --n-starts 2", {"init": "random", "n_starts": 2}),
        ("minres", "--no-diagonal", {}),
        ("dedicom3", "", {}),
        ("rescal", "", {}),
    ],
)
def test_flags_reach_each_fitter(model, flags, options, run, stand_in):
    assert set(options) <= set(getattr(jd, model).__kwdefaults__)
    if model in ("dedicom3", "rescal"):
        Path("t.csv").write_text(STACK)
    call = stand_in(model)
    assert run(f"{FIT} --model {model.replace('_', '-')} {flags}").code == 0
    assert call == options | {"X": call["X"]}
    assert model in arguments.MODELS


def test_files_become_weights_constraints_and_starts(run, stand_in, fit, no_plots):
    call = stand_in()
    run(f"{FIT} --out o")
    run(f"{FIT} --weights t.csv --init o/fit.npz --subspace o/loadings.csv")
    assert call["weights"].values[0, 1] == 62
    assert call["init"].A.tolist() == call["constraint"].G.tolist() == fit.A.tolist()
    run(f"{FIT} --column-subspace o/loadings.csv --column-subspace t.csv")
    assert [G.shape for G in call["constraint"].bases] == [(6, 2), (6, 6)]
    run(f"{FIT} --nonnegative")
    assert isinstance(call["constraint"], jd.Nonnegative)


def test_reading_flags_and_transforms_make_the_table(run, stand_in):
    call = stand_in()
    Path("t.csv").write_text("n:to:by:year\n8:b:a:1\n?:a:b:1\n3:c:a:1\n99:a:a:2\n")
    flags = "--delimiter : --source by --target 2 --value n --no-slice --missing ? --no-diagonal"
    assert run(f"{FIT} {flags} --transform log1p --transform normalize-rows").code == 0
    np.testing.assert_allclose(call["X"].values[0, 1:], np.log([9, 4]) / np.log(36))
    assert np.isnan(call["X"].values[1, 0])


@pytest.mark.parametrize(
    ("name", "cells", "expected"),
    [
        ("pearson-residuals", "a,6,2\nb,2,6", [[1, -1], [-1, 1]]),
        ("standardize-margins", "a,30,20\nb,1,6", [[0.75, 0.25], [0.25, 0.75]]),
    ],
)
def test_transforms_take_the_margins_out_of_counts(run, stand_in, name, cells, expected):
    call = stand_in()
    Path("t.csv").write_text(f",a,b\n{cells}\n")
    assert run(f"fit t.csv --rank 1 --transform {name}").code == 0
    np.testing.assert_allclose(call["X"].values, expected, atol=1e-6)


def test_json_has_the_shares(run, fit):
    X, fitted = np.asarray(jd.read_table("t.csv").values), np.asarray(fit.reconstruct())
    E = X - fitted
    parts = {"centered": (E, X - X.mean()), "symmetric": (E + E.T, X + X.T), "skew": (E - E.T, X - X.T)}
    expected = {name: 1 - (missed**2).sum() / (whole**2).sum() for name, (missed, whole) in parts.items()}
    assert strict(run(f"{FIT} --json").out)["shares"] == pytest.approx(expected)


def test_json_has_the_simplest_rank_within_one_standard_error(run, monkeypatch):
    error, none = np.array([0.55, 0.5]), np.zeros(2, int)
    found = RankSelection(4, np.array([2, 4]), 1 - error, error, np.full(2, 0.1), none, none, none, 3)
    monkeypatch.setitem(vars(jd), "select_rank", lambda *_, **__: found)
    result = strict(run("rank t.csv --json").out)
    assert (result["rank"], result["simplest_rank"]) == (4, 2)


A, R = np.arange(12.0).reshape(6, 2), np.eye(2)


@pytest.mark.parametrize(
    ("model", "key", "name", "last"),
    [
        (DualModel(A, R, -A), "B", "receiver_loadings", ["f", "-10.0", "-11.0"]),
        (BiasedModel(A, R, A[:, 0], A[:, 1]), "row_bias", "objects", ["f", "10.0", "11.0"]),
        (Dedicom3Model(A, R, A[:2]), "D", "slice_weights", ["'@y", "2.0", "3.0"]),
        (RescalModel(A, A[:4].reshape(2, 2, 2)), "R", "relations", ["'@y", "dim2", "6.0", "7.0"]),
    ],
)
def test_a_models_own_parameters_are_written(model, key, name, last, run, stand_in, no_plots):
    stand_in(model=model, slices=("x", "@y"))
    assert strict(run(f"{FIT} --json --out o").out)[key] == getattr(model, key).tolist()
    assert rows(f"o/{name}.csv")[-1] == last


def test_an_unconverged_fit_has_its_own_code_and_valid_json(run, stand_in):
    stand_in(status=np.int32(jd.Status.DEGENERATE), stationarity=np.array(np.nan), model=jd.DedicomModel(A, R + np.inf))
    code, out, _ = run(f"{FIT} --json")
    assert (code, strict(out)["stationarity"], strict(out)["R"][0]) == (3, None, [None, None])
    assert "--ridge 1e-3" in run(FIT).out


@pytest.mark.slow
def test_a_wrong_fit_fails_the_cross_check(run, fit, monkeypatch):
    monkeypatch.setattr(commands, "_search", lambda *_: (replace(fit, loss=2 * fit.loss), False))
    code, out, _ = run(f"{FIT} --cross-check --json")
    assert (code, strict(out)["cross_check"]["passed"]) == (4, False)


def test_an_impossible_step_or_file_does_not_lose_the_fit(run, stand_in, no_plots):
    stand_in(constraint=jd.Nonnegative())
    Path("o/loadings.csv").mkdir(parents=True)
    Path("o/biplot3.png").touch()
    code, out, err = run(f"{FIT} --rotate varimax --out o")
    assert (code, "explained" in out, "Rotated" in out) == (1, True, False)
    assert re.search(r"(?s)would break.*Could not write o.loadings.csv.*not of this fit: biplot3.png", err)
    assert jd.load("o/fit.npz").converged
    assert rows("o/relations.csv")


@pytest.mark.filterwarnings("default::jaxdedicom.ConvergenceWarning")
def test_a_large_table_shows_progress_and_survives_an_interrupt(run, stand_in, monkeypatch):
    stand_in(status=np.int32(jd.Status.MAX_ITER), n_iter=np.int32(50), history=np.ones(51))

    def impatient(first, *arguments, **options):
        if "init" in options:
            raise KeyboardInterrupt
        return first(*arguments, **options)

    monkeypatch.setitem(vars(jd), "dedicom", partial(impatient, jd.dedicom))
    monkeypatch.setattr(commands, "_LARGE", 36)
    code, _, err = run(f"{FIT} --out o --cross-check")
    assert (code, jd.load("o/fit.npz").n_iter) == (130, 50)
    assert re.search(r"(?s)iteration 50: explained.*interrupted.*--init", err)


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("", 2, "required"),
        ("fit t.csv", 2, "--rank"),
        ("fit t.csv --rank two", 2, "whole number"),
        (f"{FIT} --ridge nan", 2, "--ridge"),
        (f"{FIT} --balance 1", 2, "two weights"),
        (f"{FIT} --no-constant", 2, "--no-constant needs --model gipscal"),
        (f"{FIT} --to-gipscal --rotate promax", 2, "excludes"),
        (f"{FIT} --nonnegative --subspace t.csv", 2, "combines with neither"),
        ("rank t.csv --ranks 3-1", 2, "list of ranks"),
        ("rank t.csv --ranks 7", 1, "Each of --ranks"),
        ("fit absent.csv --rank 2", 1, "absent.csv: No such file"),
        ("fit t.csv --rank 7", 1, "--rank must be a whole number from 1 to 6"),
        ("fit stack.csv --rank 2", 1, "2 slices.*--model rescal"),
        (f"{FIT} --model rescal", 1, "one table.*--slice"),
        (f"{FIT} --model minres", 1, "The table must be symmetric.*--no-diagonal"),
        (f"{FIT} --transform log", 1, "--transform log1p"),
        (f"{FIT} --sheet 1", 1, "--sheet does not apply"),
        (f"{FIT} --init best", 1, "neither a file nor"),
        (f"{FIT} --init t.csv", 1, "not a saved fit"),
        (f"{FIT} --column-subspace t.csv", 1, "2 times"),
        (f"{FIT} --out t.csv", 1, "is a file"),
        ("fit relations.csv --rank 2 --out .", 1, "could overwrite the input"),
    ],
)
def test_bad_input_gives_one_line(line, code, message, run):
    Path("stack.csv").write_text(STACK)
    Path("relations.csv").write_bytes(Path("t.csv").read_bytes())
    ran = run(line)
    assert (ran.code, ran.out) == (code, "")
    assert re.fullmatch(f"jaxdedicom: error: .*{message}.*\n", ran.err)


@pytest.mark.slow
def test_a_gravity_model_from_files(run):
    table = jd.read_table("t.csv")
    steps = np.abs(np.subtract.outer(np.arange(6), np.arange(6)))
    rows = [["", *table.labels], *([name, *row] for name, row in zip(table.labels, steps.tolist(), strict=True))]
    Path("steps.csv").write_text("\n".join(",".join(map(str, row)) for row in rows), encoding="utf-8")
    ran = run("fit t.csv --rank 0 --loss poisson --covariate steps.csv --no-diagonal --json --out results")
    expected = jd.dedicom(table, 0, loss="poisson", covariates={"steps": steps}, diagonal=False)
    found = json.loads(ran.out)
    assert (ran.code, found["df"]) == (0, 18)
    assert found["coefficients"] == {"steps": pytest.approx(float(expected.coefficients["steps"]))}
    assert {path.name for path in Path("results").iterdir()} == {
        "fit.npz",
        *("fitted.csv", "residuals.csv", "pearson_residuals.csv", "object_fit.csv", "report.html"),
        *("summary.txt", "objects.csv", "net_flows.csv", "coefficients.csv"),
        *("residuals.png", "history.png", "net_flows.png", "coefficients.png"),
    }
    assert jd.load("results/fit.npz").aic == pytest.approx(found["aic"])


@pytest.mark.parametrize(
    ("flags", "message"),
    [("--loss huber", "huber:DELTA"), ("--model minres --effects both", "takes no --effects")],
)
def test_a_loss_that_cannot_be_meant_is_a_wrong_flag(run, flags, message):
    ran = run(f"fit t.csv --rank 1 {flags}")
    assert (ran.code, message in ran.err) == (2, True)


@pytest.mark.full
def test_factors_random_effects_and_fitted_losses_give_what_the_library_gives(run):
    rng = np.random.default_rng(0)
    zones, counts = rng.choice(["=near", "far"], (10, 10)), rng.negative_binomial(3, 0.1, (10, 10))
    lines = [f"p{i},p{j},{counts[i, j]},{zones[i, j]}\n" for i, j in np.ndindex(10, 10)]
    Path("long.csv").write_text("from,to,count,zone\n" + "".join(lines))
    flags = "--loss negative_binomial --effects random --covariate zone --factor diagonal --intervals --out o --json"
    ran = run(f"fit long.csv --rank 0 {flags}")
    covariates = {"zone": jd.Factor(zones), "diagonal": jd.covariates.diagonal(counts)}
    expected = jd.dedicom(counts, 0, loss="negative_binomial", effects="random", covariates=covariates)
    found = json.loads(ran.out)
    assert ran.code == 0, ran.err
    assert found["levels"]["zone"] == ["=near", "far"]
    assert found["coefficients"]["zone"] == pytest.approx(expected.coefficients["zone"].tolist())
    assert found["loss_parameters"]["size"] == pytest.approx(float(expected.loss_parameters["size"]))
    assert found["variances"]["rows"] == pytest.approx(float(expected.variances["rows"]))
    assert found["intervals"]["lower"]["size"] < found["loss_parameters"]["size"]
    assert "zone[far]" in Path("o/coefficients.csv").read_text(encoding="utf-8")
    assert "zone[=near]" in Path("o/report.html").read_text(encoding="utf-8")
    ran = run("fit long.csv --rank 0 --loss ordinal --effects none --covariate zone --intervals --out p")
    assert "cuts" in ran.out, ran.err


@pytest.mark.full
def test_shares_and_attributes_give_what_the_library_gives(run):
    table, sizes = jd.read_table("t.csv"), [3.0, 2, 2, 1, 0, 1]
    rows = [f"{label},{size}\n" for label, size in zip(table.labels, sizes, strict=True)]
    Path("a.csv").write_text("".join(rows[::-1]), encoding="utf-8")
    ran = run(f"{FIT} --simplex --nonnegative --attributes a.csv --attribute-weight 50 --n-starts 4 --json")
    options = {"constraint": jd.Simplex() & jd.Nonnegative(), "penalty": jd.Attributes(sizes, 50.0), "n_starts": 4}
    expected, found = jd.dedicom(table, 2, **options), json.loads(ran.out)
    assert ran.code == 0, ran.err
    assert found["details"]["penalty"] == pytest.approx(float(expected.details["penalty"]))
    np.testing.assert_allclose(found["A"], expected.A, atol=1e-6)
