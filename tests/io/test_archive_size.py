"""The limit on what a saved fit unpacks to."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import jaxdedicom as jd
from jaxdedicom.io.archive import size

SAVED = Path(__file__).with_name("fit_version_1.npz")


@pytest.fixture(autouse=True)
def _low_limit(monkeypatch):
    monkeypatch.setattr(size, "FREE_BYTES", 100_000)


@pytest.mark.parametrize("name", ["header", "model/A", "history"])
def test_inflating_file_is_refused(tmp_path, name):
    np.savez_compressed(tmp_path / "f.npz", **{**np.load(SAVED), name: np.zeros((1000, 1000))})
    with pytest.raises(ValueError, match="past the limit"):
        jd.load(tmp_path / "f.npz")


def test_whatever_save_writes_opens(tmp_path):
    jd.save(replace(jd.load(SAVED), details={"zeros": np.zeros(10**6)}), tmp_path / "f.npz")
    assert jd.load(tmp_path / "f.npz").details["zeros"].shape == (10**6,)


def test_long_padded_history_of_an_earlier_release_opens(tmp_path):
    np.savez_compressed(tmp_path / "f.npz", **{**np.load(SAVED), "history": np.full(1_000_001, np.nan)})
    assert jd.load(tmp_path / "f.npz").history.shape == (1_000_001,)


def test_advice_opens_a_file_past_the_limit(tmp_path):
    np.savez_compressed(path := tmp_path / "f.npz", **{**np.load(SAVED), "history": np.full(1_500_000, np.nan)})
    with pytest.raises(ValueError, match=r"numpy.savez\(copy, \*\*numpy.load\(path\)\)"):
        jd.load(path)
    np.savez(copy := tmp_path / "copy.npz", **np.load(path))
    assert jd.load(copy).history.shape == (1_500_000,)
