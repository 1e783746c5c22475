import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import gc
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxdedicom as jd
from jaxdedicom.results.baseline import Baseline

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

ROOT = Path(__file__).resolve().parents[1]


def pytest_configure(config):
    """Begin with an empty cache, which the workers share, in place of the user's own."""
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["JAXDEDICOM_CACHE"] = folder.name


@pytest.fixture(autouse=True)
def room_for_more_programs():
    """Each compiled kernel takes memory maps, and Linux gives a process 65,530. XLA fails once they are gone."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(autouse=True)
def figures_are_closed():
    """Matplotlib warns of more than twenty open figures, which would fail whichever test came next."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(scope="session")
def shared():
    """The folder of real tables and reference figures beside the checkout."""
    folder = ROOT.parent / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("the real tables in ../shared/data are absent")
    return folder


@pytest.fixture(scope="session")
def real(shared):
    """Read a real table by name."""
    return lambda name: jd.read_table(shared / "data" / f"{name}.csv")


@pytest.fixture(scope="session")
def baseline_of():
    """Make a baseline from known effects, and from each covariate's coefficient and table."""

    def make(loss, effects, **covariates):
        beta, none = np.array([b for b, _ in covariates.values()], float), np.zeros(len(covariates), bool)
        known = sum(b * Z for b, Z in covariates.values()) if covariates else None
        unobserved = {kind: np.zeros(x.shape, bool) for kind, x in effects.items()}
        return Baseline(loss, effects, beta, known, np.ones(()), 0 * beta, none, none, unobserved, tuple(covariates))

    return make


@pytest.fixture
def compilations():
    """A context that lists what XLA compiles inside it."""

    @contextmanager
    def watch():
        seen = []

        def listen(event, duration, **names):
            if event.endswith("backend_compile_duration"):
                seen.append(names)

        jax.monitoring.register_event_duration_secs_listener(listen)
        try:
            yield seen
        finally:
            jax.monitoring.unregister_event_duration_listener(listen)

    return watch


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Keep each file on one worker, where its tests share their compilations. Docstrings count as the manual."""
    for item in items:
        if isinstance(item, pytest.DoctestItem):
            item.add_marker(pytest.mark.slow)
        if not item.get_closest_marker("xdist_group") and not item.get_closest_marker("optima"):
            item.add_marker(pytest.mark.xdist_group(item.path.stem))
