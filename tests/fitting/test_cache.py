"""Programs are kept between processes, and nothing that goes wrong with that changes an answer."""

import errno
import os
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np
import optax
import pytest

import jaxdedicom as jd
from jaxdedicom.fitting.plan import Plan
from jaxdedicom.inference.resampling import _fitted
from jaxdedicom.models.dedicom import DedicomSpec
from jaxdedicom.runtime import executable
from jaxdedicom.runtime.cache import files, key
from jaxdedicom.runtime.cache.folder import cache_folder
from jaxdedicom.runtime.compiling import Program

posix = pytest.mark.skipif(os.name != "posix", reason="needs owners and modes")
as_root = pytest.mark.skipif(os.name != "posix" or os.geteuid() != 0, reason="only root can give a file away")
MODEL = jd.DedicomModel(np.eye(3, 2), np.array([[1.0, 2], [3, 4]]))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXDEDICOM_CACHE", str(tmp_path))
    return cache_folder()


@pytest.fixture
def call(folder, compilations):
    """Run a small program as a new process would; tell whether it had to be compiled."""
    executable.compiler_options(executable.QUICK)

    def call(model=MODEL):
        with compilations() as seen:
            fitted, _ = Program(_fitted.function)(None, model, None, None)
        np.testing.assert_allclose(fitted, model.A @ model.R @ model.A.T)
        return bool(seen)

    return call


def test_a_program_is_compiled_once_and_holds_no_data(call, folder):
    assert [call(), call(MODEL.replace(R=MODEL.R * np.pi))] == [True, False]
    (entry,) = folder.iterdir()
    assert MODEL.R.tobytes() not in entry.read_bytes()


@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: data[:-9], lambda data: data[:99] + b"?" + data[100:]]
)
def test_a_damaged_entry_is_replaced(damage, call, folder):
    call()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [call(), call()] == [True, False]


def test_an_entry_that_cannot_be_loaded_or_has_another_name_is_replaced(call, folder):
    call()
    (entry,) = folder.iterdir()
    for write in (lambda: files.write_entry(entry, b"no program"), lambda: shutil.copy(other, entry)):
        files.write_entry(other := folder / "other", files.read_entry(entry))
        write()
        assert [call(), call()] == [True, False]


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
@pytest.mark.parametrize("step", [(os, "replace"), (tempfile, "mkstemp")])
def test_a_full_or_read_only_disk_only_makes_it_slower(code, step, call, folder, monkeypatch):
    def fail(*arguments, **options):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(*step, fail)
    assert [call(), call()] == [True, True]
    assert not list(folder.iterdir())


def test_it_can_be_turned_off(call, folder, monkeypatch):
    monkeypatch.setenv("JAXDEDICOM_CACHE", "off")
    assert [call(), call()] == [True, True]
    assert not list(folder.iterdir())


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setattr(key, "_SOURCE", "edited"),
        lambda patch: patch.setattr(key, "_processor", lambda: "another"),
        lambda patch: patch.setattr(key.metadata, "version", lambda name: "0"),
        lambda patch: patch.setattr(jax, "__version__", "0"),
        lambda patch: patch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true"),
    ],
    ids=["source", "processor", "libraries", "jax", "flags"],
)
def test_the_key_covers_the_installation(change, monkeypatch):
    monkeypatch.setattr(key, "_installation", key._installation.__wrapped__)
    before = key.cache_key("program")
    assert key.cache_key("program") == before
    change(monkeypatch)
    assert key.cache_key("program") != before


def test_another_setting_or_shape_is_another_program(call):
    call()
    with jax.default_matmul_precision("bfloat16"):
        assert call()
    assert call(MODEL.replace(A=np.eye(4, 2)))


def test_what_is_the_users_own_is_never_kept(call, folder):
    @jax.tree_util.register_dataclass
    @dataclass(frozen=True)
    class Mine(jd.DedicomModel):
        __module__, __qualname__ = jd.DedicomModel.__module__, "DedicomModel"

    class Subclass(jd.methods.Auto):
        pass

    assert call(Mine(MODEL.A, MODEL.R))
    assert not list(folder.iterdir())
    for method in (Subclass(), jd.methods.Update(np.dot), jd.methods.Gradient(optax.adam(0.1))):
        with pytest.raises(key.Foreign):
            key.spelt_out(Plan(DedicomSpec(), method, 2, "auto", 1, 1))
    assert key.spelt_out(jd.methods.Damped("eigen")) != key.spelt_out(jd.methods.Damped())


def test_the_files_used_longest_ago_go_first(folder, monkeypatch):
    monkeypatch.setattr(files, "LIMIT", 3500)
    for age, name in enumerate("abc"):
        files.write_entry(folder / name, bytes(1000))
        os.utime(folder / name, (0, 1000 - age))
    assert files.read_entry(folder / "c") == bytes(1000)
    files.write_entry(folder / "d", bytes(1000))
    assert sorted(path.name for path in folder.iterdir()) == ["a", "c", "d"]


@posix
@pytest.mark.parametrize(
    ("system", "place"),
    [("linux", "xdg/jaxdedicom"), ("darwin", "Library/Caches/jaxdedicom"), ("win32", "local/jaxdedicom/Cache")],
)
def test_it_lives_in_the_usual_place(system, place, tmp_path, monkeypatch):
    monkeypatch.delenv("JAXDEDICOM_CACHE")
    for name, folder in (("HOME", ""), ("XDG_CACHE_HOME", "xdg"), ("LOCALAPPDATA", "local")):
        monkeypatch.setenv(name, str(tmp_path / folder))
    monkeypatch.setattr(sys, "platform", system)
    assert cache_folder().parent == tmp_path.resolve() / place


@pytest.fixture
def linked(tmp_path, monkeypatch):
    """Put the cache at near/link/cache, where the link leads to far/real."""
    for name in ("near", "far/real"):
        (tmp_path / name).mkdir(parents=True)
    for path in tmp_path.rglob("*"):
        path.chmod(0o755)
    (tmp_path / "near/link").symlink_to("../far/real")
    monkeypatch.setenv("JAXDEDICOM_CACHE", str(tmp_path / "near/link/cache"))
    assert cache_folder() == tmp_path.resolve() / "far/real/cache/compiled-fits"
    return tmp_path


ON_THE_WAY = ["near", "far", "far/real", "far/real/cache", "far/real/cache/compiled-fits"]


@posix
@pytest.mark.parametrize("mode", [0o775, 0o757])
@pytest.mark.parametrize("name", ON_THE_WAY)
def test_a_folder_that_others_can_write_to_or_swap_is_not_used(name, mode, linked):
    (linked / name).chmod(mode)
    assert cache_folder() is None
    (linked / name).chmod(mode | 0o1000)
    assert (cache_folder() is None) == name.endswith("compiled-fits")


@as_root
@pytest.mark.parametrize("name", [*ON_THE_WAY, "near/link"])
def test_a_folder_or_link_of_another_user_is_not_used(name, linked):
    os.lchown(linked / name, 12345, -1)
    assert cache_folder() is None


@posix
def test_a_loop_of_links_is_not_followed_for_ever(tmp_path, monkeypatch):
    (tmp_path / "loop").symlink_to("loop")
    monkeypatch.setenv("JAXDEDICOM_CACHE", str(tmp_path / "loop"))
    assert cache_folder() is None


@posix
def test_an_entry_that_is_open_to_others_or_a_link_is_not_run(call, folder, tmp_path):
    call()
    (entry,) = folder.iterdir()
    entry.chmod(0o666)
    assert [call(), call()] == [True, False]
    entry.symlink_to(entry.rename(tmp_path / entry.name))
    assert [call(), call(), entry.is_symlink()] == [True, False, False]


ANALYSIS = """
import sys, jax, numpy as np, jaxdedicom as jd
compiled, before = [], dict(jax.config.values)
listen = lambda event, *_, **__: compiled.append("backend_compile" in event)
jax.monitoring.register_event_duration_secs_listener(listen)
n, rank = map(int, sys.argv[1:])
fit = jd.rotate(jd.dedicom(np.diag(np.arange(n) + 1.0), rank))
assert all(jax.config.values[name] == value for name, value in before.items()) and "CONVERGED" in str(fit)
print(round(float(fit.loss)), sum(compiled))
"""


def begin(script, *arguments, **variables):
    environment = os.environ | {"PYTHONPATH": str(Path(jd.__file__).parents[1])} | variables
    line = [sys.executable, "-c", script, *map(str, arguments)]
    return subprocess.Popen(line, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


@pytest.mark.slow
def test_two_processes_fill_one_cache_and_a_third_compiles_nothing_for_another_size(folder):
    at_once = [begin(ANALYSIS, 3, 2), begin(ANALYSIS, 4, 2)]
    assert [process.communicate()[0].split()[0] for process in at_once] == ["1", "5"]
    assert begin(ANALYSIS, 5, 2).communicate()[0] == "14 0\n"


@pytest.mark.slow
def test_it_works_beside_the_persistent_cache_of_jax(folder, tmp_path):
    script = "import numpy as np, jaxdedicom as jd; print(jd.align(jd.DedicomModel(np.eye(1), np.eye(1)), [[2]]).R)"
    theirs = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    printed = [begin(script, **theirs).communicate()[0]]
    shutil.rmtree(folder)
    printed += [begin(script, **theirs).communicate()[0] for _ in range(2)]
    assert printed == ["[[0.25]]\n"] * 3
