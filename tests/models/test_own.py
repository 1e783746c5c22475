"""Models that the library lacks, written through public names alone."""

from dataclasses import make_dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdedicom as jd
from jaxdedicom.core.constraint import FREE
from jaxdedicom.core.model import RescalModel
from jaxdedicom.runtime.compiling import Program
from jaxdedicom.runtime.executable import HASTY

PLAIN = {"A": ("objects", "dimensions"), "R": ("dimensions", "dimensions")}
rng = np.random.default_rng(0)
A, R, NOISE = rng.normal(size=(7, 2)), np.array([[2.0, 1], [-0.5, 1]]), 0.05 * rng.normal(size=(3, 7, 7))


def model(factors, others=(), **description):
    """Make a model class with A, R and other parameters, given as pairs of a name and its axes."""
    namespace = {"factors": factors, "axes": PLAIN | dict(others)} | description
    kind = make_dataclass("Mine", list(namespace["axes"]), bases=(jd.Model,), namespace=namespace, frozen=True)
    return jax.tree_util.register_dataclass(kind)


def symmetric(self):
    return self.A, (self.R + self.R.T) / 2, self.A


@pytest.mark.slow
def test_a_model_without_a_stated_freedom_is_fitted_but_never_turned():
    X = A @ R @ A.T + NOISE[0]
    fit = jd.make_fitter(model(symmetric))(X, 2)
    values, vectors = np.linalg.eigh((X + X.T) / 2)
    assert fit.converged
    np.testing.assert_allclose(fit.reconstruct(), vectors[:, -2:] * values[-2:] @ vectors[:, -2:].T, atol=1e-6)
    for change in (jd.rotate, lambda fit: jd.normalize(fit, "unit_length")):
        with pytest.raises(ValueError, match="Mine cannot be"):
            change(fit)
    np.testing.assert_array_equal(jd.align(fit, A).A, fit.A)
    assert jd.uniqueness(fit).unique is None


@pytest.mark.full
def test_a_stack_with_a_size_for_each_slice_is_recovered_named_and_rotated():
    def factors(self):
        return self.A[None], self.size[:, None, None] * self.R[None], self.A[None]

    sizes = np.array([1.0, 2, 4])
    fitter = jd.make_fitter(model(factors, [("size", ("slices",))], freedom="mixing"))
    fit = fitter(jd.Table(sizes[:, None, None] * (A @ R @ A.T), slices=list("xyz")), 2, diagonal=False)
    assert fit.explained == pytest.approx(1)
    np.testing.assert_allclose(fit.model.size / fit.model.size[0], sizes, rtol=1e-6)
    np.testing.assert_allclose(jd.rotate(fit).reconstruct(), fit.reconstruct(), atol=1e-9)
    np.testing.assert_allclose(jd.align(fit, A).A, A, atol=1e-5)
    assert "size: " in str(fit)


@pytest.mark.slow
def test_a_single_nonlinear_number_is_found():
    def factors(self):
        return self.A, self.R, self.A + self.shift * jnp.roll(self.A, 1, 0)

    fit = jd.make_fitter(model(factors, [("shift", ())], freedom="mixing"))(A @ R @ (A + 0.3 * np.roll(A, 1, 0)).T, 2)
    assert fit.converged
    assert fit.model.shift == pytest.approx(0.3, abs=1e-6)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dict, "subclass of jaxdedicom.Model"),
        (lambda: model(symmetric, freedom="any"), "freedom must be one of"),
        (lambda: model(symmetric, [("size", ("rows",))]), "axes must give size"),
        (lambda: model(symmetric, linear=("S",)), "named in linear"),
        (lambda: make_dataclass("Mine", ["A", "R"], bases=(jd.Model,)), "must be a pytree"),
        (lambda: model(lambda m: (m.A, m.R @ m.R, m.A)), "not linear"),
        (lambda: model(lambda m: (m.A, m.R + jnp.eye(2, dtype=m.R.dtype), m.A)), "scaled"),
        (lambda: model(lambda m: (m.A, jnp.diag(jnp.diag(m.R)), m.A), freedom="mixing"), "freedom 'mixing'"),
        (lambda: model(lambda m: (m.A, jnp.triu(m.R), m.A), freedom="scaling"), "freedom 'scaling'"),
    ],
)
def test_a_false_description_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        jd.make_fitter(build())


def test_models_with_the_same_fields_never_share_a_program():
    # JAX 0.10 confuses about one such class in six with an earlier one.
    program = Program(lambda _, model: model.A * model.number, HASTY)
    kinds = [model(symmetric, number=i) for i in range(60)]
    assert [float(program(None, kind(np.float32(1), None))) for kind in kinds] == list(range(60))


def test_the_librarys_own_classes_have_structures_of_their_own():
    alike = [jd.DedicomModel(A, R), RescalModel(A, R), jd.Nonnegative(), FREE]
    structures = [jax.tree.structure(x) for x in alike]
    assert [structures.count(own) for own in structures] == [1] * 4


def plain(self):
    return self.A, self.R, self.A


def mixed_memberships():
    def shares(self):
        return jax.nn.softmax(self.A, axis=1)

    return model(lambda m: (shares(m), m.R, shares(m)), loading_matrix=shares)


Z, LOGITS = rng.normal(size=(9, 9)), 2 * rng.normal(size=(9, 2))
SHARES = np.asarray(jax.nn.softmax(LOGITS, axis=1))
COUNTS = rng.poisson(np.exp(4 + 0.3 * Z + SHARES @ R @ SHARES.T + LOGITS @ R @ LOGITS.T / 50)) * 1.0
POISSON = {"loss": "poisson", "covariates": {"z": Z}, "offset": Z.T / 10, "diagonal": False, "ridge": 0.01}


@pytest.mark.slow
def test_under_a_loss_a_copy_of_dedicom_gets_its_fit_and_its_intervals():
    own, ours = (
        jd.intervals(fitter, COUNTS, 2, dispersion=1, n_starts=8, **POISSON)
        for fitter in (jd.make_fitter(model(plain, freedom="mixing")), jd.dedicom)
    )
    assert (own.fit.converged, own.fit.df) == (True, ours.fit.df)
    assert own.estimate.keys() == ours.estimate.keys()
    for name, x in ours.estimate.items():
        np.testing.assert_allclose(own.estimate[name], x, atol=1e-5, err_msg=name)
        np.testing.assert_allclose(own.standard_error[name], ours.standard_error[name], rtol=1e-3, atol=1e-8)


@pytest.mark.full
def test_a_copy_of_dedicom_gets_its_nonnegative_fit():
    own, ours = (
        fitter(COUNTS, 2, constraint=jd.Nonnegative())
        for fitter in (jd.make_fitter(model(plain, freedom="mixing")), jd.dedicom)
    )
    assert (own.converged, own.A.min() >= 0, own.R.min() >= 0) == (True, True, True)
    assert own.loss == pytest.approx(float(ours.loss))


@pytest.mark.full
def test_loadings_that_effects_cannot_shift_are_not_centred_and_what_is_open_has_no_error():
    fitter, options = jd.make_fitter(mixed_memberships()), {"loss": "poisson", "covariates": {"z": Z}}
    means = np.exp(4 + 0.3 * Z + SHARES @ R @ SHARES.T)
    with pytest.warns(UserWarning, match="do not determine all of A, R"):
        report = jd.intervals(fitter, means, 2, dispersion=1, **options)
    np.testing.assert_allclose(report.fit.reconstruct(), means, rtol=1e-6)
    # The shares have one free column, so beside the effects this is a model of rank one.
    simpler = jd.intervals(jd.dedicom, means, 1, dispersion=1, **options)
    assert report.fit.df == simpler.fit.df
    assert report.standard_error["coefficients"] == pytest.approx(simpler.standard_error["coefficients"], rel=1e-4)
    assert np.isnan(report.standard_error["A"]).all()
    with pytest.raises(ValueError, match=r"rank must be .* 1"):
        fitter(means, 0, **options)


def test_memberships_and_congruence_use_the_matrix_that_a_model_names():
    kind = mixed_memberships()
    fit = replace(jd.dedicom(COUNTS, 2), model=kind(LOGITS, R))
    np.testing.assert_allclose(jd.memberships(fit).iloc[:, :2], SHARES)
    np.testing.assert_allclose(jd.congruence(fit, SHARES[:, ::-1]), 1)
    batch = kind(np.stack([LOGITS + 3, LOGITS[:, ::-1]]), np.stack([R, R]))
    np.testing.assert_allclose(jd.congruence(batch, fit), np.ones((2, 2)))
    np.testing.assert_allclose(jd.subspace_angles(fit, SHARES), 0, atol=1e-7)
    with pytest.raises(ValueError, match="loading_map"):
        jd.plot.biplot(fit)
