"""The code in the manual and the scripts in examples/ run, and do what they say."""

import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import pytest

import jaxdedicom as jd

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = {
    "als_against_gradient": (["dual_domain"], r"dual_domain +rowwise +CONVERGED"),
    "analytic_coverage": (["--tables", "2", "--designs", "1"], r"(?s)converged 100.0%.*mean count 3"),
    "bootstrap_coverage": (["--tables", "2", "--replicates", "50", "--designs", "1"], r"\d"),
    "constrain_after_rotation": ([], r"[Uu]nique"),
    "demo": ([], r"(?s)explained 7[789]\.\d\d%.*cross-check: PASSED"),
    "draw_plots": ([], r""),
    "methods_and_starts": (["--tables", "4", "--methods", "takane", "--starts", "random"], r"takane +random +\d"),
    "missing_cells": ([], r"dual_domain ridge 0.05"),
    "nested_level": (["--tables", "3", "--designs", "1"], r"Poisson counts \| 100 \|"),
    "own_model": ([], r"(?s)CONVERGED.*push\n +a +-1\.0.*PASSED.*200 of 200 replicates.*grows by 0\.0[67]"),
    "simulation_study": (["--tables", "16"], r"all +\d"),
    "slide_vector": ([], r"(?s)The fit converged.*slide: 0\.(49|5[01])"),
    "three_way": ([], r"R \(row sends to column\) in slice last"),
    "what_drives_asymmetry": ([], r"derivative ([+-])0\.\d+ +refit \1"),
}

SHORT = {"slide_vector", "what_drives_asymmetry"}


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.fixture
def as_a_user(tmp_path, monkeypatch):
    """Give a page or an example an empty folder and JAX's own defaults, in place of the suite's."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")
    shutil.copytree(ROOT / "examples" / "data", tmp_path / "examples" / "data")
    jax.config.update("jax_enable_x64", False)
    with jax.numpy_rank_promotion("allow"):
        yield
    jax.config.update("jax_enable_x64", True)


def with_its_marks(page):
    # Each of these pages compiles for a minute or more.
    long = ("extending", "factors", "us-migration", "coming-from-r", "counts-and-ties", "random-effects")
    return pytest.param(page, id=page.stem, marks=[pytest.mark.full] if page.stem in long else [])


@pytest.mark.slow
@pytest.mark.parametrize("page", [with_its_marks(page) for page in PAGES if blocks(page)])
def test_the_code_of_a_page_runs_and_converges_where_it_does_not_say_otherwise(page, as_a_user, recwarn):
    names = {}
    for block in blocks(page):
        exec(compile(block, page.name, "exec"), names)
        unconverged = [str(w.message) for w in recwarn if w.category is jd.ConvergenceWarning]
        assert bool(unconverged) == ("# Warns" in block), (unconverged, block)
        recwarn.clear()


def test_every_link_leads_somewhere_and_every_page_is_listed():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
    assert all(f"(docs/{page.name})" in PAGES[0].read_text(encoding="utf-8") for page in PAGES[1:])


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    names = [*jd.__all__, *jd.methods.__all__, *jd.losses.__all__, *jd.plot.__all__]
    assert [name for name in names if not re.search(rf"`{name}\b", reference)] == []
    filled = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^::: jaxdedicom\.(\w+)$", filled, re.M)) == sorted(jd.__all__)


def test_no_example_goes_untested():
    assert {path.stem for path in (ROOT / "examples").glob("*.py")} == {*EXAMPLES, "two_processes"}


@pytest.mark.slow
@pytest.mark.xdist_group("examples")
@pytest.mark.parametrize("name", [x if x in SHORT else pytest.param(x, marks=pytest.mark.full) for x in EXAMPLES])
def test_an_example_runs(name, as_a_user, tmp_path, monkeypatch, capsys):
    arguments, expected = EXAMPLES[name]
    monkeypatch.setattr(sys, "argv", [name, *arguments])
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    assert re.search(expected, capsys.readouterr().out) if expected else list(tmp_path.glob("*.png"))


@pytest.mark.slow
@pytest.mark.xdist_group("examples")
def test_the_demo_parts_vowels_from_consonants(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    table = runpy.run_path(str(ROOT / "examples" / "demo.py"))["letter_pairs"]()
    fit = jd.rotate(jd.dedicom(jd.sqrt_transform(table), 2))
    side = dict(zip(fit.labels, fit.A.argmax(1).tolist(), strict=True))
    assert {side[letter] for letter in "aeiou"} == {side["a"]}
    assert {side[letter] for letter in "cdlmnrst"} == {1 - side["a"]}


@pytest.mark.full
def test_two_processes_get_the_answer_of_one(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    script = ROOT / "examples" / "two_processes.py"
    result = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=400, check=False)
    assert (result.stdout.count("the same R"), result.stdout.count("the same as in one")) == (4, 2), result.stderr


def test_a_model_of_ones_own_takes_few_lines_and_only_public_names():
    source = (ROOT / "examples" / "own_model.py").read_text(encoding="utf-8")
    assert len(source.splitlines()) < 60
    assert "jaxdedicom." not in source
    assert set(re.findall(r"\bjd\.(\w+)", source)) <= set(jd.__all__)
