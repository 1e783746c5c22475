import os

# Compiling is most of the suite's time, and the tables are too small for optimised code to repay it.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

from pathlib import Path

import jax
import pytest

import jaxdedicom as jd

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

ROOT = Path(__file__).resolve().parents[1]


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
