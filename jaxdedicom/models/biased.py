"""DEDICOM with multiplicative row and column biases (Harshman, 1981)."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxdedicom.core.biases import FORMS, Biased, BiasedModel
from jaxdedicom.core.constraint import FREE
from jaxdedicom.core.curvature import Factors
from jaxdedicom.core.description import DIMENSIONS, OBJECTS
from jaxdedicom.core.loss import Loss
from jaxdedicom.core.model import Model
from jaxdedicom.core.problem import Problem
from jaxdedicom.data.arguments import choice
from jaxdedicom.data.conversion import numbers
from jaxdedicom.data.labels import is_range_index, positions
from jaxdedicom.data.table import TableLike
from jaxdedicom.data.tracing import traced
from jaxdedicom.fitting.driver import fit_model
from jaxdedicom.fitting.options import Options
from jaxdedicom.fitting.spec import ModelSpec
from jaxdedicom.fitting.types import Constraints, Covariates, Init, Key, Penalty
from jaxdedicom.linalg.pytree import pytree
from jaxdedicom.linalg.small import divide, eps, mm, root
from jaxdedicom.linalg.solve import bisect
from jaxdedicom.linalg.types import AnyArray, Scalar
from jaxdedicom.methods import Method
from jaxdedicom.results.fit import Fit

_DATA_RUNAWAY = 1e3


@pytree
@dataclass(frozen=True, eq=False)
class DataBiasedModel(Biased):
    """diag(row_bias) X diag(column_bias) = A R A'. `reconstruct` undoes the biases.

    Attributes
    ----------
    A : Array, shape (n, p)
    R : Array, shape (p, p)
    row_bias, column_bias : Array, shape (n,)
        Positive with product one, and all ones on a side without a bias.
    bias : {"row", "column", "both"}
    """

    def factors(self) -> Factors:
        return self.A, self.R, self.A

    def reconstruction_factors(self) -> Factors:
        return self.A / self.row_bias[..., None], self.R, self.A / self.column_bias[..., None]

    def _active(self, problem: Problem, name: str) -> Array:
        # A row of zeros would take up any bias at no cost, and so undo the fixed product.
        return self._along(name, problem.X**2) > 0

    def _logs(self, problem: Problem) -> dict[str, Array]:
        logs = {}
        for name, b in zip(("row_bias", "column_bias"), self._biases(), strict=True):
            active = self._active(problem, name)
            log = jnp.where(active, jnp.log(jnp.abs(b)), 0)
            logs[name] = jnp.where(active, log - log.sum() / jnp.maximum(active.sum(), 1), 0)
        return logs

    def _normalised(self, problem: Problem) -> Self:
        return self.replace(**{name: jnp.exp(x) for name, x in self._logs(problem).items()})

    def problem_for_factors(self, problem: Problem) -> Problem:
        model = self._normalised(problem)
        return problem.rescaled(model.row_bias, model.column_bias)

    def extra_penalty(self, problem: Problem) -> Array:
        return problem.energy * sum((x * x).mean() for x in self._logs(problem).values())

    def drift(self, problem: Problem) -> Array:
        largest = jnp.stack([jnp.abs(x).max() for x in self._logs(problem).values()]).max()
        return jnp.where(problem.ridge > 0, 0, jnp.exp(largest) / _DATA_RUNAWAY)

    def curvature(self, problem: Problem, rows: Array, columns: Array) -> dict[str, Array]:
        seen = self.problem_for_factors(problem)
        cells = seen.W * seen.X**2
        n = len(self.A)
        floor = (0.1 * seen.total + problem.ridge * problem.energy) / n
        of_biases = {k: (self._along(k, cells) + floor) / getattr(self, k) ** 2 for k in ("row_bias", "column_bias")}
        return {"A": rows + columns} | {name: h[:, None, None] for name, h in of_biases.items()}

    def renormalized(self, problem: Problem) -> Self:
        return Model.renormalized(self._normalised(problem), problem)

    def with_others_updated(self, problem: Problem) -> Self:
        model = self
        fitted = mm(self.A, self.R, self.A.T)
        for name in self._free():
            b = getattr(model, name)
            active = self._active(problem, name)
            X = model.row_bias[:, None] * problem.X * model.column_bias[None, :]
            # In the ratio of each new bias to the old, with the ridge's log² linearised.
            pull = problem.ridge * problem.energy / len(b)
            q = self._along(name, problem.W * X * X) + pull
            l = self._along(name, problem.W * X * fitted) + pull * (1 - jnp.log(b))  # noqa: E741
            model = model.replace(**{name: b * _unit_product(q, l, active)})
        return model._normalised(problem)

    def canonical(self, problem: Problem) -> Self:
        return problem.constraint.canonical(self._normalised(problem))


def _unit_product(q: Array, l: Array, active: Array) -> Array:  # noqa: E741
    """Minimise Σ q b² - 2 l b over positive b with product one, whose conditions are q b² - l b = μ."""
    q, l = jnp.where(active, q, 1), jnp.where(active, l, 1)  # noqa: E741
    lowest = -jnp.where(active, jnp.maximum(l, 0) ** 2 / (4 * q), jnp.inf).min()
    lowest = jnp.where(active.any(), lowest, 0)

    def at(t: Array) -> Array:
        mu = lowest + t
        radical = root(l * l + 4 * q * mu)
        return jnp.where(active, jnp.where(l > 0, (l + radical) / (2 * q), divide(2 * mu, radical - l)), 1)

    def negative_log_product(t: Array) -> Array:
        return -jnp.log(at(t)).sum()

    high = 2 * (jnp.abs(q - l).max() - lowest) + q.max()
    return at(bisect(negative_log_product, eps(q) ** 2 * high, high))


@dataclass(frozen=True)
class BiasedSpec(ModelSpec):
    """Biased DEDICOM."""

    bias: str
    side: str
    has_effects: bool = False
    centres: ClassVar[bool] = False
    takes_rank_zero: ClassVar[bool] = False
    name: ClassVar[str] = "biased_dedicom"
    model: ClassVar[type[Model]] = BiasedModel
    rational: ClassVar[tuple[str, ...]] = ("squares", "symmetric", "positive", "sent")
    methods: ClassVar[tuple[str, ...]] = ("harshman", "implicit")

    @classmethod
    def configured(cls, **options: object) -> tuple[ModelSpec, None]:
        bias = choice(options["bias"], "bias", FORMS)
        side = choice(options["side"], "side", ("model", "data"))
        return cls(bias, side), None

    @property
    def states_all_freedom(self) -> bool:  # type: ignore[override]
        # How many biases on both sides A can take up depends on its constraint. Effects take up no shift of A.
        return self.bias != "both" and not self.has_effects

    def beside_effects(self) -> ModelSpec:
        return replace(self, has_effects=True)

    def squares_only(self) -> str | None:
        return "side='data'" if self.side == "data" else None

    def dense_for(self) -> str:
        return self.name

    @property
    def padded_axes(self) -> tuple[str, ...]:
        # A bias on the data must be positive, so it cannot be zero in the padding.
        return (OBJECTS, DIMENSIONS) if self.side == "model" else ()

    def new_model(self, **parameters: Array) -> Model:
        return (BiasedModel if self.side == "model" else DataBiasedModel)(**parameters, bias=self.bias)

    def reported_form(self, problem: Problem, model: Model) -> Model:
        if isinstance(model, BiasedModel):
            return model.converted(self.bias, problem.constraint, problem.true_sizes)
        return model.canonical(problem)


def biased_dedicom(
    X: TableLike,
    rank: int,
    *,
    bias: str = "row",
    side: str = "model",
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
    """Fit DEDICOM with a multiplicative bias for each row, each column or both (Harshman, 1981).

    The options not listed here are those of `dedicom`.

    Parameters
    ----------
    bias : {"row", "column", "both"}
    side : {"model", "data"}
        "model" fits X = B A R A'; its three forms fit equally well, and `convert_bias` moves between them.
        "data" fits B X = A R A' with the product of the biases held at one. Its `history` is the loss on B X,
        while `loss` and `reconstruct()` refer to X. It is often degenerate, which a ridge cures.
    method : str or Method
        "auto", "harshman", "implicit" or "gradient".
    effects : str, optional
        Additive biases beside the multiplicative ones. Like a loss, covariates and an offset, they need side="model".

    Returns
    -------
    Fit
        With `fit.model.row_bias` and `fit.model.column_bias`.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> b = jd.biased_dedicom([[1.0, 1], [4, 4]], 1).model.row_bias
    >>> [round(float(x), 2) for x in b]
    [0.5, 2.0]
    """
    search = method, init, n_starts, key, tol, max_iter
    options = Options(weights, diagonal, constraint, ridge, *search, loss, effects, covariates, offset, penalty)
    return fit_model(BiasedSpec, X, rank, options, bias=bias, side=side)


def _diagonal(given: Any, fit: Fit) -> AnyArray:
    """Return the diagonal of a user's D, in the order of a fit's objects."""
    d, n = numbers(given, "bias"), fit.A.shape[-2]
    if d.shape != (n,):
        raise ValueError(f"bias must be 'row', 'column', 'both' or {n} numbers, one for each object, not {d.shape}.")
    if fit.labels and hasattr(given, "iloc") and not is_range_index(given.index):
        d = d[np.array(positions(fit.labels, given.index.tolist(), "The fit", "bias"))]
    if not traced(d) and not (np.isfinite(d).all() and np.all(d)):
        raise ValueError("bias must be finite and without a zero, since the loadings are divided by it.")
    return d.astype(fit.A.dtype)


def convert_bias(fit: Fit, bias: str | ArrayLike) -> Fit:
    """Return a model-side biased fit with its bias on the rows, the columns or both; the reconstruction stays.

    Parameters
    ----------
    fit : Fit
    bias : {"row", "column", "both"}, or a number for each object
        The numbers are the diagonal of any D (Harshman, 1981). Both of the fit's biases are multiplied by it, and the
        rows of A divided. The biases then get geometric mean one, and A its standard axes. A Series is matched
        by label.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> fit = jd.convert_bias(jd.biased_dedicom([[1.0, 1], [4, 4]], 1), "column")
    >>> [round(float(x), 2) for x in fit.model.column_bias]
    [2.0, 0.5]
    """
    constraint = fit.constraint or FREE
    if not isinstance(fit.model, BiasedModel):
        raise ValueError("fit must come from biased_dedicom with side='model', or from dedicom3 with a bias.")
    if not constraint.separable:
        raise ValueError("Moving the bias rescales the rows of A, which would break the constraint. Refit instead.")
    form, by = (choice(bias, "bias", FORMS), None) if isinstance(bias, str) else ("both", _diagonal(bias, fit))
    return fit.map(lambda one: replace(one, model=one.model.converted(form, one.constraint or FREE, by=by)))
