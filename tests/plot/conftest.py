from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdedicom as jd


@pytest.fixture(autouse=True)
def _settings_are_untouched():
    from matplotlib import pyplot

    before = dict(pyplot.rcParams)
    yield
    assert dict(pyplot.rcParams) == before


@pytest.fixture(scope="session")
def holding():
    """Wrap known parameters in a `Fit`, so that expected coordinates owe nothing to a fitter."""
    fit = jd.dedicom(np.random.default_rng(0).normal(size=(9, 9)), 4, n_starts=1)
    return lambda model, fitter="dedicom", **fields: replace(
        fit, model=jax.tree.map(jnp.asarray, model), fitter=fitter, **fields
    )


@pytest.fixture(scope="session")
def part():
    """Find the one artist with a given id."""

    def find(ax, gid):
        (artist,) = [child for child in ax.get_children() if child.get_gid() == gid]
        return artist

    return find
