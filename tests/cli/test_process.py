"""What only a process of its own shows: imports, the cache and the standard streams."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from jaxdedicom.cli import cache

ROOT = Path(__file__).parents[2]
BARE = "sys.modules.update(dict.fromkeys(['matplotlib', 'pandas', 'platformdirs', 'tqdm', 'openpyxl']))"
NO_TRACING = "import jaxdedicom.fitting.driver as f; f.solve = None"
FIT = ["fit", "t.csv", "--rank", "1", "--n-starts", "1"]


def command(prelude, arguments, stdout=subprocess.PIPE, **variables):
    script = f"import runpy, sys; {prelude}; runpy.run_module('jaxdedicom', run_name='__main__')"
    environment = os.environ | {"PYTHONPATH": str(ROOT)} | variables
    line = [sys.executable, "-c", script, *arguments]
    return subprocess.run(line, env=environment, stdout=stdout, stderr=subprocess.PIPE, text=True, check=False)


def test_help_needs_neither_jax_nor_numpy():
    ran = command("sys.modules.update(jax=None, numpy=None)", ["fit", "--help"])
    assert (ran.returncode, ran.stderr, "--no-diagonal" in ran.stdout) == (0, "", True)


@pytest.mark.skipif(os.name != "posix", reason="needs pipes")
def test_a_bare_install_fits_and_a_second_run_neither_traces_nor_compiles(run, monkeypatch):
    monkeypatch.setenv("JAXDEDICOM_CACHE", "cache")
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    first = command(BARE, FIT, PYTHONIOENCODING="ascii")
    assert (first.returncode, first.stderr, r"\u0141\xf3d\u017a" in first.stdout) == (0, "", True)
    kept = sorted(Path("cache").rglob("*"))
    assert len(kept) >= 3

    # Other values, and nobody to read the summary.
    Path("t.csv").write_bytes(Path("t.csv").read_bytes().replace(b"90", b"900"))
    reader, writer = os.pipe()
    os.close(reader)
    second = command(f"{BARE}; {NO_TRACING}", [*FIT, "--out", "o"], writer)
    os.close(writer)
    assert (second.returncode, "Error" in second.stderr) == (141, False)
    assert sorted(Path("cache").rglob("*")) == kept
    loss = Path("o/summary.txt").read_text(encoding="utf-8").splitlines()[5]
    assert loss.startswith("explained")
    assert loss not in first.stdout


def test_a_damaged_entry_is_replaced(tmp_path):
    traces = []

    def fit(plan, x):
        traces.append(plan)
        return {"twice": 2 * x}

    plan = cache.fitting.Plan(None, None, 1, "auto", 1, 1)
    assert [cache._remembering(fit, tmp_path)(plan, x) for x in (1.0, 2.0)] == [{"twice": 2}, {"twice": 4}]
    assert len(traces) == 1
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(entry.read_bytes()[:-9])
    assert [cache._remembering(fit, tmp_path)(plan, x) for x in (1.0, 2.0)] == [{"twice": 2}, {"twice": 4}]
    assert len(traces) == 2


def test_an_unusable_cache_is_no_error(run, monkeypatch):
    monkeypatch.setenv("JAXDEDICOM_CACHE", "t.csv/cache")
    assert run("fit t.csv --rank 2")[::2] == (0, "")


@pytest.mark.skipif(os.name != "posix", reason="needs modes")
@pytest.mark.parametrize(
    ("platform", "place"),
    [("linux", "xdg/jaxdedicom"), ("darwin", "Library/Caches/jaxdedicom"), ("win32", "local/jaxdedicom/Cache")],
)
def test_the_cache_is_in_the_usual_place_and_private(platform, place, tmp_path, monkeypatch):
    monkeypatch.delenv("JAXDEDICOM_CACHE", raising=False)
    for name, folder in (("HOME", ""), ("XDG_CACHE_HOME", "xdg"), ("LOCALAPPDATA", "local")):
        monkeypatch.setenv(name, str(tmp_path / folder))
    monkeypatch.setitem(sys.modules, "platformdirs", None)
    monkeypatch.setattr(sys, "platform", platform)
    assert cache.cache_folder().parent == tmp_path / place
    cache.cache_folder().chmod(0o777)
    assert cache.cache_folder() is None


def test_the_oldest_files_go_first(tmp_path):
    for age, name in enumerate("abc"):
        (tmp_path / name).write_bytes(bytes(10))
        os.utime(tmp_path / name, (0, 1000 - age))
    cache.prune(tmp_path, 25)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "b"]
