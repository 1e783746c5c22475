"""A fitter for a model of the user's own."""

from collections.abc import Callable
from dataclasses import dataclass, is_dataclass
from typing import Any, ClassVar
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdedicom.core.constraint import FeasibleSet
from jaxdedicom.core.description import DIMENSIONS, OBJECTS, SLICES, Freedom
from jaxdedicom.core.loss import Loss
from jaxdedicom.core.method import Method
from jaxdedicom.core.model import Model
from jaxdedicom.core.problem import Problem
from jaxdedicom.data.storage.base import Storage
from jaxdedicom.data.table import TableLike
from jaxdedicom.fitting.driver import fit_model
from jaxdedicom.fitting.options import Options
from jaxdedicom.fitting.spec import ModelSpec
from jaxdedicom.fitting.types import Constraints, Covariates, Fitter, Init, Key, Penalty
from jaxdedicom.linalg.small import hashed_uniform, lengths, mm
from jaxdedicom.linalg.types import Scalar
from jaxdedicom.results.fit import Fit
from jaxdedicom.runtime.compiling import Program

OWN_SPECS: WeakKeyDictionary[Fitter, type[ModelSpec]] = WeakKeyDictionary()
"""The fitters that `make_fitter` has made."""


@dataclass(frozen=True)
class _OwnSpec(ModelSpec):
    states_all_freedom: ClassVar[bool] = False
    takes_rank_zero: ClassVar[bool] = False
    nonnegative: ClassVar[bool] = True
    loadings_ignore_units: ClassVar[bool]

    @property
    def padded_axes(self) -> tuple[str, ...]:
        return ()

    def check(self, constraint: FeasibleSet, storage: Storage) -> None:
        if constraint.by_projection and not self.loadings_ignore_units:
            raise ValueError(
                f"{self.name} has no constraint {constraint.name}, since its A changes with the units of the table."
            )

    def start(self, problem: Problem, A: Array, seed: Array | None) -> Model:
        model = super().start(problem, A, seed)
        if seed is not None and not (model.freedom.lengths_free or problem.constraint.by_projection):
            model = model.replace(A=A / lengths(A))
        # Equal values in a parameter that no regression finds are often a saddle point.
        others = [name for name in model.parameter_names() if name not in (*model.loadings, *model.linear)]
        for i, name in enumerate(others):
            x = getattr(model, name)
            model = model.replace(**{name: x + hashed_uniform(x.shape, x.dtype, i + (0 if seed is None else seed))})
        return model


def _check_axes(model: object) -> None:
    if not (isinstance(model, type) and issubclass(model, Model) and is_dataclass(model)):
        raise ValueError(f"model must be a subclass of jaxdedicom.Model that is a frozen dataclass, but is {model!r}.")
    names = model.parameter_names()
    for name in {*names, "A", "R"}:
        axes = model.axes.get(name)
        if not isinstance(axes, tuple) or not set(axes) <= {OBJECTS, DIMENSIONS, SLICES}:
            raise ValueError(
                f"{model.__name__}.axes must give {name} a tuple of 'objects', 'dimensions' and 'slices', not {axes!r}."
            )
    if not {"A", *model.linear} <= set(names) or not model.linear or not ("R" in names or hasattr(model, "R")):
        raise ValueError(
            f"{model.__name__} needs a field A, a field or property R, and at least one field named in linear."
        )
    if model.freedom is not Freedom.NONE and "R" not in names:
        raise ValueError(f"{model.__name__} needs R as a field, to make up for the changes that its freedom allows.")


@Program
def _claims(_: None, model: Any) -> dict[str, tuple[Array, Array]]:
    """Return pairs of tables that are equal if the model's description holds, under the complaint for each."""
    X = model.reconstruct()

    def with_linear_times(factor: int) -> Array:
        multiples = {name: factor * getattr(model, name) for name in model.linear}
        return model.replace(**multiples).reconstruct()

    none, twice = with_linear_times(0), with_linear_times(2)
    claims = {
        "is not linear in the parameters that linear names. Name only those that it is": (none + twice, 2 * X),
        "is not multiplied by scaled(unit). Write that method": (model.scaled(jnp.float32(4)).reconstruct(), 4 * X),
    }
    if model.freedom is not Freedom.NONE:
        mixing = model.freedom is Freedom.MIXING
        T, back = jnp.float32([[mixing, 2], [-0.5, 0]]), jnp.float32([[0, -2], [0.5, mixing]])
        moved = model if mixing else model.reordered(DIMENSIONS, np.array([1, 0]))
        moved = moved.replace(A=mm(model.A, T), R=mm(back, model.R, back.T))
        claims[f"changes under the freedom {model.freedom.value!r}. State a smaller one"] = moved.reconstruct(), X
    return claims


def _small_case(kind: type[Model]) -> Model:
    sizes = {OBJECTS: 5, DIMENSIONS: 2, SLICES: 3}
    rng = np.random.default_rng(0)
    shapes = {name: [sizes[axis] for axis in kind.axes[name]] for name in kind.parameter_names()}
    model = kind(**{name: np.float32(rng.uniform(0.5, 1.5, shape)) for name, shape in shapes.items()})
    if jax.tree.leaves(model)[0] is model:
        raise ValueError(f"{kind.__name__} must be a pytree. Decorate it with jax.tree_util.register_dataclass.")
    return model


def _check_claims(model: Model) -> None:
    """Try a model's description, since a false one would give wrong fits without a word."""
    for remedy, (actual, expected) in _claims(None, model).items():
        if not np.allclose(actual, expected, rtol=1e-3, atol=1e-3 * np.abs(expected).max()):
            raise ValueError(f"The reconstruction of {type(model).__name__} {remedy}.")


@Program
def _shifted_tables(_: None, model: Model) -> Array:
    return jnp.stack([model.replace(A=model.A + jnp.float32([shift])).reconstruct() for shift in ([0, 0], [1, -2])])


def _effects_take_a_shift(model: Model) -> bool:
    """Tell whether adding constants to the columns of A changes the table only by row and column effects."""
    before, after = np.asarray(_shifted_tables(None, model))
    interactions = np.diff(np.diff(after - before, axis=-1), axis=-2)
    return bool(np.abs(interactions).max() <= 1e-5 * np.abs([before, after]).max())


def make_fitter(model: type[Model]) -> Callable[..., Fit]:
    """Return a fitter for a subclass of `Model`, with the options of `dedicom` besides `balance`.

    Its methods are "auto", "gradient" and your own. What the model says of itself is tried on a small case first.

    Raises
    ------
    ValueError
        If the model's `axes`, `linear`, `freedom` or `scaled` do not agree with its `factors`.

    Examples
    --------
    >>> import dataclasses, jax, jaxdedicom as jd
    >>> @jax.tree_util.register_dataclass
    ... @dataclasses.dataclass(frozen=True)
    ... class Symmetric(jd.Model):
    ...     A: jax.Array
    ...     R: jax.Array
    ...     freedom = "mixing"
    ...     def factors(self):
    ...         return self.A, (self.R + self.R.T) / 2, self.A
    >>> print(f"{jd.make_fitter(Symmetric)([[1.0, 2], [0, 1]], 1).loss:.2f}")
    2.00
    """
    _check_axes(model)
    case = _small_case(model)
    _check_claims(case)
    description = {"name": model.__name__, "model": model, "centres": _effects_take_a_shift(case)}
    description["penalty_chooses_axes"] = model.canonical is Model.canonical
    description["loadings_ignore_units"] = np.array_equal(case.scaled(jnp.float32(4)).A, case.A)
    spec = type(f"{model.__name__}Spec", (_OwnSpec,), description)

    def fitter(
        X: TableLike,
        rank: int,
        *,
        weights: TableLike | None = None,
        diagonal: bool = True,
        constraint: Constraints = None,
        ridge: Scalar = 0.0,
        penalty: Penalty = None,
        method: str | Method = "auto",
        init: Init = "auto",
        n_starts: int | None = None,
        key: Key = None,
        tol: Scalar | None = None,
        max_iter: int | None = None,
        loss: str | Loss = "squares",
        effects: str | None = None,
        covariates: Covariates = None,
        offset: TableLike | None = None,
    ) -> Fit:
        """Fit the model. The options are those of `dedicom`."""
        search = method, init, n_starts, key, tol, max_iter
        options = Options(weights, diagonal, constraint, ridge, *search, loss, effects, covariates, offset, penalty)
        return fit_model(spec, X, rank, options)

    OWN_SPECS[fitter] = spec
    return fitter
