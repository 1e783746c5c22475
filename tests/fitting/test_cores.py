import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdedicom as jd
from jaxdedicom.fitting import layout, ranges, route
from jaxdedicom.runtime import chunks, threads

X = np.random.default_rng(0).poisson(5, (12, 12)).astype(float)


def use_cores(monkeypatch, count):
    for module in (threads, route, ranges):
        monkeypatch.setattr(module, "usable_cores", lambda: count)


def assert_same(one, other):
    for a, b in zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True):
        np.testing.assert_array_equal(a, b)


@pytest.mark.xdist_group("test_shared")
@pytest.mark.parametrize(
    "options",
    [
        {"diagonal": False, "init": "random"},
        {"diagonal": False},
        pytest.param({"loss": "poisson"}, marks=pytest.mark.slow),
        pytest.param({"constraint": jd.Subspace(np.tri(12, 9))}, marks=pytest.mark.slow),
    ],
    ids=["random", "varied", "poisson", "subspace"],
)
@pytest.mark.filterwarnings("ignore::jaxdedicom.ConvergenceWarning")
def test_the_starts_of_a_plain_call_are_the_same_on_any_number_of_cores(monkeypatch, options):
    monkeypatch.setattr(layout, "_LEAST_DIVIDED", 0)
    fits = []
    for count in (1, 2, 7):
        use_cores(monkeypatch, count)
        fits.append(jd.dedicom(X, 3, n_starts=30, max_iter=8, **options))
        assert_same(fits[-1], fits[0])
    # So few iterations leave the starts apart, and the leader changes on the way.
    assert fits[0].starts.objective.argmin() > 0


def test_chunks_run_on_several_threads_under_the_callers_settings(monkeypatch):
    use_cores(monkeypatch, 2)
    meeting = threading.Barrier(2, timeout=60)

    def precision(_):
        meeting.wait()
        return jnp.zeros(()).dtype.itemsize

    with jax.enable_x64(False):
        assert list(threads.on_all_cores(precision, range(4))) == [4] * 4


def test_a_function_that_factorises_its_whole_chunk_is_not_run_twice_at_once(monkeypatch):
    spread = []
    monkeypatch.setattr(chunks, "on_all_cores", lambda run, spans: spread.append(True) or map(run, spans))
    tables = np.arange(1.0, 21)[:, None, None] * np.eye(2)[None]
    assert jd.map_in_chunks(lambda X: jnp.linalg.eigvalsh(X)[0], tables).tolist() == list(range(1, 21))
    assert not spread
    jd.map_in_chunks(jnp.sum, tables)
    assert spread


@pytest.mark.slow
def test_refits_under_a_likelihood_are_the_same_on_any_number_of_cores(monkeypatch):
    errors = []
    for count in (1, 3):
        use_cores(monkeypatch, count)
        errors.append(jd.select_rank(jd.dedicom, X, [1], loss="poisson", n_starts=1).error)
    assert errors[0] == errors[1]


ENDLESS = """
import signal, threading, time, numpy as np, jaxdedicom as jd
signal.signal(signal.SIGINT, signal.default_int_handler)
X, options = np.random.default_rng(0).normal(size=({n}, {n})), {options}
jd.dedicom(X, 8, tol=1e9, **options)
print("compiled", flush=True)
jd.dedicom(X, 8, tol=0, **options)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize(
    ("n", "options"),
    [
        (2000, {"method": "damped", "n_starts": 1, "max_iter": 10**6}),
        (120, {"diagonal": False, "method": "gradient", "n_starts": 1024}),
    ],
    ids=["one long start", "many starts"],
)
def test_ctrl_c_ends_the_process(n, options, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]))
    code = ENDLESS.format(n=n, options=options)
    with subprocess.Popen(
        [sys.executable, "-c", code], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as fit:
        try:
            assert fit.stdout.readline() == "compiled\n"
            time.sleep(2)
            fit.send_signal(signal.SIGINT)
            # Left alone, these fits would take many minutes.
            assert "KeyboardInterrupt" in fit.communicate(timeout=60)[1]
        finally:
            fit.kill()
