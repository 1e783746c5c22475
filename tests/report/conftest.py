import jax
import numpy as np
import pytest

import jaxdedicom as jd

LABELS = ["<b>a</b>", "=b", "c", "d", "e", "f", "g", "h", "i"]


@pytest.fixture(scope="session")
def counts():
    """Nine objects with a missing cell, in two planted dimensions."""
    rng = np.random.default_rng(3)
    A = rng.normal(size=(9, 2)) / 2
    X = rng.poisson(np.exp(3.5 + A @ np.array([[1.0, 0.6], [-0.3, 1]]) @ A.T)).astype(float)
    X[1, 4] = np.nan
    return jd.Table(X, LABELS)


@pytest.fixture(scope="session")
def fit(counts):
    return jd.dedicom(counts, 2, diagonal=False, n_starts=2)


@pytest.fixture(scope="session")
def holding(fit):
    """Wrap known parameters in a `Fit`, so that expected values owe nothing to a fitter."""
    from dataclasses import replace

    def wrap(model, **fields):
        known = {"labels": None, "diagonal": np.True_} | fields
        return replace(fit, model=jax.tree.map(np.asarray, model), **known)

    return wrap
