import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import orth

import jaxdedicom as jd

X = np.random.default_rng(0).normal(size=(8, 8))
H = np.random.default_rng(1).normal(size=(8, 3))
LABELS = list("abcdefgh")


def within(G):
    return jd.dedicom(jd.Table(X, labels=LABELS), 2, constraint=jd.Subspace(G), n_starts=1)


def test_the_fit_is_that_of_the_reduced_table():
    # With three directions and rank two, the reduced problem is a search over the one direction left out.
    Q = orth(H)
    small = Q.T @ X @ Q
    fit = within(H)
    a, b = np.meshgrid(*[np.linspace(0, np.pi, 500)] * 2)
    out = np.stack([np.cos(a), np.sin(a) * np.cos(b), np.sin(a) * np.sin(b)], axis=-1)
    lost = ((out @ small) ** 2 + (out @ small.T) ** 2).sum(-1) - ((out @ small) * out).sum(-1) ** 2
    assert 0 <= (X**2).sum() - (small**2).sum() + lost.min() - float(fit.loss) < 1e-3
    assert_allclose(Q @ Q.T @ fit.A, fit.A, atol=1e-12)


@pytest.mark.parametrize(
    "G",
    [
        H * [1e-8, 1, 1e8],
        np.column_stack([H, H.sum(1), np.zeros(8)]),
        pd.DataFrame(H, index=LABELS)[::-1],
    ],
    ids=["scaled", "deficient", "labelled"],
)
def test_only_the_span_of_the_basis_matters(G):
    fit = within(G)
    assert_allclose(fit.reconstruct(), within(orth(H)).reconstruct(), atol=1e-6)


@pytest.mark.parametrize(
    ("G", "message"),
    [
        (H[:, [0, 0]], "spans 1 dimensions, fewer than rank 2"),
        (H[:5], "one row per object"),
        (H * np.nan, "finite"),
        (pd.DataFrame(H, index=list("abcdefgz")), "'z'"),
    ],
)
def test_a_bad_basis_is_refused(G, message):
    with pytest.raises(ValueError, match=message):
        within(G)
