"""Models that the library lacks, written through public names alone."""

from dataclasses import make_dataclass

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
