"""What a fit says does not depend on the route that it took."""

import subprocess
import sys
import threading
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxdedicom as jd
from jaxdedicom.core.glm.parameters import GlmParameters
from jaxdedicom.core.objective import criterion
from jaxdedicom.data.warn import warn, withheld
from jaxdedicom.fitting.layout import Layout
from jaxdedicom.fitting.route import prepared_problem
from jaxdedicom.models.catalog import planned
from jaxdedicom.runtime import compiling, executable, threads
from jaxdedicom.runtime.compiling import Program
from jaxdedicom.verify.measures import quiet

X = np.random.default_rng(3).random((7, 7))


@pytest.mark.parametrize("n", [9, pytest.param(130, marks=pytest.mark.slow)])
def test_a_dimension_that_only_fills_a_hole_is_named_at_any_size(n):
    a = np.linspace(1, 2, n)
    start = jd.DedicomModel(np.c_[a, np.eye(n)[0]], np.eye(2))
    with pytest.warns(UserWarning, match="a lower rank fits the observed cells exactly too"):
        jd.dedicom(np.outer(a, a), 2, diagonal=False, init=start)


def test_short_stages_stall_as_one_long_fit_does():
    options = {"tol": 0.0, "n_starts": 1, "diagonal": False, "ridge": 0.01}
    with pytest.warns(jd.ConvergenceWarning, match="stalled"):
        whole = jd.dedicom(X, 2, **options)
    with pytest.warns(jd.ConvergenceWarning, match="stalled"):
        staged = jd.fit_in_stages(jd.dedicom, X, 2, every=5, max_iter=2000, **options)
    assert staged.status == whole.status == jd.Status.STALLED
    assert staged.loss == pytest.approx(float(whole.loss))


def test_columns_that_cancel_count_as_drift_under_a_loss():
    free = np.ones((7, 2), bool)
    free[0, 0] = free[1, 1] = False
    request = planned(jd.dedicom, X, 2, {"loss": "poisson", "effects": "none", "constraint": jd.Pattern(free)})
    problem, both = prepared_problem(Layout(request)).original, np.r_[0, 0, np.ones(5)]

    def drift(size):
        # Two nearly equal columns, whose difference is all that reaches the table.
        A = np.c_[both + np.eye(7)[1] / size, both]
        term = jd.DedicomModel(A, size**2 * np.array([[1.0, -1], [-1, 1]]))
        return jax.jit(lambda model: criterion(problem).drift(model))(GlmParameters(term, {}, np.zeros((0, 1))))

    assert drift(1) < 0.01 < 1 < drift(100)


def doubled(_, x):
    return 2 * x


def test_a_compilation_that_failed_is_tried_again(monkeypatch):
    def fail(*arguments):
        raise MemoryError

    program = Program(doubled)
    with monkeypatch.context() as patch:
        patch.setattr(executable, "_compiled", fail)
        with pytest.raises(MemoryError):
            program(None, np.ones(2))
    assert program(None, np.ones(2)).tolist() == [2, 2]


def test_the_programs_used_longest_ago_leave_when_memory_is_full(monkeypatch):
    monkeypatch.setattr(compiling, "_in_memory", compiling._InMemory())
    program = Program(doubled)
    first, second = (program.begin(None, np.ones(n)) for n in (1, 2))
    monkeypatch.setattr(compiling, "MEMORY", 2 * first.nbytes)
    assert program.begin(None, np.ones(1)) is first
    program.begin(None, np.ones(3))
    assert program.begin(None, np.ones(1)) is first
    assert program.begin(None, np.ones(2)) is not second


def test_a_large_argument_that_is_also_a_result_is_not_copied():
    table = jax.numpy.ones((200, 200))
    total, same = Program(lambda _, X: (X.sum(), X))(None, table)
    assert (total, same.unsafe_buffer_pointer()) == (40_000, table.unsafe_buffer_pointer())


def test_tasks_that_wait_for_other_tasks_do_not_block_the_pool():
    def inner_sum(i):
        return sum(threads.in_threads(abs, range(i)))

    count = 3 * threads.usable_cores()
    assert list(threads.in_threads(inner_sum, range(count))) == [i * (i - 1) // 2 for i in range(count)]


def test_a_check_in_one_thread_silences_no_other():
    entered, leave, before = threading.Event(), threading.Event(), list(warnings.filters)

    def check():
        with quiet():
            entered.set()
            leave.wait(60)

    thread = threading.Thread(target=check)
    thread.start()
    try:
        assert entered.wait(60)
        assert warnings.filters == before
        with pytest.warns(jd.ConvergenceWarning) as raised:
            jd.dedicom(X, 2, max_iter=1)
    finally:
        leave.set()
        thread.join()
    assert raised[0].filename == __file__


def test_only_the_named_warnings_are_withheld():
    with withheld(jd.ConvergenceWarning) as held:
        warn("late", jd.ConvergenceWarning)
        with pytest.warns(UserWarning, match="other"):
            warn("other")
    assert list(map(str, held)) == ["late"]


FORKED = """
import multiprocessing, jaxdedicom as jd
def fit(_):
    return float(jd.dedicom([[1.0, 2], [0, 3]], 1).loss)
fit(0)
with multiprocessing.get_context("fork").Pool(1) as pool:
    pool.map_async(fit, [0]).get(120)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_fit_in_a_forked_process_raises_instead_of_hanging(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]))
    ran = subprocess.run([sys.executable, "-c", FORKED], capture_output=True, text=True, timeout=300, check=False)
    assert "RuntimeError: This process was forked" in ran.stderr
