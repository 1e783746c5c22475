from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import nnls
from scipy.special import expit

import jaxdedicom as jd
from jaxdedicom.core.biases import BiasedModel
from jaxdedicom.losses.counts import Bernoulli, Poisson
from jaxdedicom.models.dedicom3 import Dedicom3Model
from jaxdedicom.models.dual import DualModel
from jaxdedicom.models.gipscal import GipscalModel
from jaxdedicom.models.skew import SkewModel

N = 10


def planted(kind):
    """Return a model of N + 2 objects."""
    rng = np.random.default_rng(0)
    A, B, R = rng.normal(size=(N + 2, 2)) / 2, rng.normal(size=(N + 2, 2)), np.array([[1.0, 0.7], [-0.2, 0.8]])
    return {
        "dedicom": jd.DedicomModel(A, R),
        "gipscal": GipscalModel(A, np.array([0.6]), np.array(3.0)),
        "skew": SkewModel(A, np.array([2.0])),
        "dual": DualModel(A, R, B),
        "biased": BiasedModel(A, R, rng.uniform(0.5, 2, N + 2), np.ones(N + 2), "row"),
        "dedicom3": Dedicom3Model(A, R, rng.uniform(0.5, 2, (3, 2))),
    }[kind]


def old(model):
    return model.reordered("objects", np.arange(N))


def with_holes(X):
    sent, received = np.array(X[..., N:, :N]), np.array(X[..., :N, N:])
    sent[..., 0, :3] = received[..., 5:, 1] = np.nan
    return {"sent": sent, "received": received}


@pytest.mark.parametrize("kind", ["dedicom", "gipscal", "skew", "dual", "biased", "dedicom3"])
def test_new_objects_of_a_planted_model_are_recovered(holding, kind):
    model = planted(kind)
    larger = jd.project(holding(old(model)), **with_holes(model.reconstruct()))
    np.testing.assert_array_equal(larger.A[:N], model.A[:N])
    np.testing.assert_allclose(larger.reconstruct(), model.reconstruct(), atol=1e-7)
    assert larger.converged


@pytest.mark.parametrize(
    "loss", [Poisson(), Bernoulli(), jd.losses.NegativeBinomial(3.0), jd.losses.Huber(0.1)], ids=lambda loss: loss.name
)
def test_effects_and_covariates_carry_over_under_every_loss(holding, baseline_of, loss):
    rng, model = np.random.default_rng(1), planted("dedicom")
    rows, columns, Z = rng.normal(size=(N + 2, 1)), rng.normal(size=(1, N + 2)), rng.normal(size=(N + 2, N + 2))
    means = np.asarray(loss.mean(rows + columns + 0.4 * Z + model.reconstruct()))
    effects = {"rows": rows[:N], "columns": columns[:, :N]}
    fit = holding(old(model), baseline=baseline_of(loss, effects, z=(0.4, Z[:N, :N])))
    np.testing.assert_allclose(
        jd.project(fit, **with_holes(means), covariates={"z": Z}).reconstruct(), means, atol=1e-6
    )
    with pytest.raises(ValueError, match="covariates 'z'"):
        jd.project(fit, **with_holes(means))
    with pytest.raises(ValueError, match="differ from the fit's"):
        jd.project(fit, **with_holes(means), covariates={"z": Z.T})


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_noisy_cells_get_the_regression_with_the_fits_ridge_or_bound(holding, scale):
    rng = np.random.default_rng(2)
    A, R, (sent, received) = (
        rng.random((N, 2)),
        scale * np.array([[1.0, 0.1], [0.3, 1]]),
        scale * rng.normal(size=(2, N)),
    )
    design, cells = np.vstack([A @ R.T, A @ R]), np.concatenate([sent, received])
    fit, free = holding(jd.DedicomModel(A, R)), np.linalg.lstsq(design, cells)[0]
    assert free.min() < 0
    np.testing.assert_allclose(
        jd.project(replace(fit, ridge=np.array(0.5)), sent, received).A[-1], free / 1.5, rtol=1e-6
    )
    bounded = jd.project(replace(fit, constraint=jd.Nonnegative()), sent, received)
    np.testing.assert_allclose(bounded.A[-1], nnls(design / scale, cells / scale)[0], atol=1e-7)


def test_labelled_cells_are_matched_and_the_result_is_a_whole_fit(holding, tmp_path):
    model, labels = planted("dedicom"), [*"abcdefghij", "x", "y"]
    X, fit = pd.DataFrame(model.reconstruct(), labels, labels), holding(old(model), labels=tuple(labels[:N]))
    larger = jd.project(fit, sent=X.loc[["x", "y"], list("jcab")], received=X.loc[list("dbe"), ["y", "x"]])
    np.testing.assert_allclose(jd.to_frames(larger)["A"].loc[["x", "y"]], model.A[N:], atol=1e-7)
    assert jd.project(fit, sent=X.loc["y", list("abc")]).labels[-1] == "y"
    assert jd.project(fit, received=X["y"][:N].to_numpy()).labels[-1] == "new 1"
    jd.save(larger, tmp_path / "f.npz")
    assert str(jd.load(tmp_path / "f.npz")) == str(larger)
    for cells, message in [
        ({}, "needs sent, received or both"),
        ({"sent": X.loc[["a"], list("bc")]}, "already has 'a'"),
        ({"sent": X.loc[list("ab"), ["x"]]}, "Transpose"),
        ({"sent": np.ones(4)}, r"must have shape \(new objects, 10\)"),
        ({"sent": np.full(N, np.nan)}, "no observed cell for 'new 1'"),
        ({"sent": np.full(N, np.inf)}, "must be finite"),
        ({"sent": np.ones((2, N)), "received": np.ones(N)}, "same new objects"),
    ]:
        with pytest.raises(ValueError, match=message):
            jd.project(fit, **cells)


@pytest.mark.parametrize("size", [1e-6, 1e5, 1e12])
def test_a_newcomer_may_be_of_any_size(holding, baseline_of, size):
    model = planted("dedicom")
    fit = holding(old(model), baseline=baseline_of(Poisson(), {"rows": np.ones((N, 1)), "columns": np.zeros((1, N))}))
    means = size * np.exp(1 + np.asarray(model.reconstruct()))
    larger = jd.project(fit, sent=means[N, :N], received=means[:N, N])
    assert larger.converged
    np.testing.assert_allclose(larger.reconstruct()[N, :N], means[N, :N], rtol=1e-5)


def test_what_the_cells_cannot_determine_is_said(holding, baseline_of):
    model = planted("dedicom")
    with pytest.warns(UserWarning, match="too few observed cells"):
        jd.project(holding(old(model)), sent={3: 1.0})
    effects = {"rows": np.zeros((N, 1)), "columns": np.zeros((1, N))}
    ties = holding(old(model), baseline=baseline_of(Bernoulli(), effects))
    shares = with_holes(expit(np.asarray(model.reconstruct())))["received"][:, 0]
    silent = jd.project(ties, sent=np.zeros(N), received=shares)
    assert silent.converged
    assert not silent.reconstruct()[N].any()
    np.testing.assert_allclose(silent.A[N], model.A[N], atol=1e-6)
    eta = model.reconstruct()
    with pytest.warns(jd.ConvergenceWarning, match="ridge"):
        assert not jd.project(ties, sent=eta[N, :N] > 0, received=eta[:N, N] > 0).converged
    with pytest.raises(ValueError, match=r"in \[0, 1\]"):
        jd.project(ties, sent=np.full(N, 2))
