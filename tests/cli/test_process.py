"""What only a process of its own shows: imports, the cache and the standard streams."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
BARE = "sys.modules.update(dict.fromkeys(['matplotlib', 'pandas', 'openpyxl']))"
NO_TRACING = "import jaxdedicom.fitting.programs as f; f.search = None"
FIT = ["fit", "t.csv", "--rank", "1", "--n-starts", "1"]


def command(prelude, arguments, stdout=subprocess.PIPE, **variables):
    script = f"import runpy, sys; {prelude}; runpy.run_module('jaxdedicom', run_name='__main__')"
    environment = os.environ | {"PYTHONPATH": str(ROOT)} | variables
    line = [sys.executable, "-c", script, *arguments]
    return subprocess.run(line, env=environment, stdout=stdout, stderr=subprocess.PIPE, text=True, check=False)


def test_help_needs_neither_jax_nor_numpy():
    ran = command("sys.modules.update(jax=None, numpy=None)", ["fit", "--help"])
    assert (ran.returncode, ran.stderr, "--no-diagonal" in ran.stdout) == (0, "", True)


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs pipes")
def test_a_bare_install_fits_and_a_second_run_neither_traces_nor_compiles(run, monkeypatch):
    monkeypatch.setenv("JAXDEDICOM_CACHE", "cache")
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


@pytest.mark.slow
def test_an_unusable_cache_is_no_error(run):
    ran = command("pass", FIT, JAXDEDICOM_CACHE="t.csv/cache")
    assert (ran.returncode, ran.stderr, "CONVERGED" in ran.stdout) == (0, "", True)
