"""The result of a fitter."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdedicom.core.constraint import FREE, FeasibleSet
from jaxdedicom.core.description import Part
from jaxdedicom.core.loss import FittedLoss
from jaxdedicom.core.model import Model
from jaxdedicom.core.predictors import COLUMNS, ROWS
from jaxdedicom.core.squares.shares import Shares
from jaxdedicom.core.status import Status
from jaxdedicom.data.conversion import MAX_DENSE_CELLS
from jaxdedicom.data.labels import is_range_index, positions
from jaxdedicom.data.tracing import array_module, traced
from jaxdedicom.data.types import Label, Labels
from jaxdedicom.linalg.pytree import pytree
from jaxdedicom.linalg.small import add_axes
from jaxdedicom.linalg.types import PyTree, Scalar
from jaxdedicom.results.baseline import Baseline
from jaxdedicom.results.grid import in_notebook
from jaxdedicom.results.remedies import explained_status
from jaxdedicom.results.summary import summary, summary_html

_STATIC = {"static": True}
FitConstraint: TypeAlias = FeasibleSet | tuple[FeasibleSet | None, ...] | None
"""What `Fit.constraint` holds."""
_AT_ONCE = 2**19
"""The products that `predict` holds at one time."""


class Starts(NamedTuple):
    """What each start reached, in the order tried.

    Attributes
    ----------
    objective : Array, shape (n_starts,)
        The loss plus any ridge penalty.
    status, n_iter : Array, shape (n_starts,)
    """

    objective: Array
    status: Array
    n_iter: Array


@pytree
@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted model with its record. It is a pytree: under `vmap` every array gains the batch axis.

    ``fits[i]`` picks from such a batch.

    Attributes
    ----------
    model
        The parameters, such as `A`, `R`, `delta` or `D`.
    loss : scalar
        Σ w (x - x̂)² over the observed cells, without the ridge's penalty. Under another loss, its deviance.
    explained : scalar
        1 - loss / total; one for a zero table.
    total : scalar
        The loss of the effects and the offset alone: without them, Σ w x² over the observed cells.
    n_iter : scalar
    status : scalar
        An integer that equals a member of `Status`.
    stationarity : scalar
        What `tol` bounds.
    history : Array, shape (max_iter + 1,)
        The objective at the start and after each iteration of the best run, padded with NaN.
    starts : Starts
        The `objective`, `status` and `n_iter` that each start reached.
    details : dict
        Figures particular to the model or the method.
    constraint
        The constraint in the table's order, with orthonormal bases; None without one.
    labels, slices : tuple or None
        The names of the objects and of a stack's slices.
    fitter, method : str
        What made the fit.
    monotone : bool
        Whether the method promises that `history` never rises.
    ridge : scalar
    diagonal : bool scalar
        Whether any diagonal cell was fitted. From `ridge` on, all are None in a fit from a file of format 1.
    n_observed, df : scalar
        The observed cells; and those whose fitted value is not certain, less the parameters that they identify.
    log_likelihood : scalar
        Under squares that of normal errors; NaN for a loss that is no likelihood.
    shares : Shares
        The shares explained of the `centered` table and of its `symmetric` and `skew` parts. They are NaN under a
        loss or with effects, for a skew model, and for a table too large to copy; None in a file of format 1 or 2.
    dimensions : tuple of str, or None
        The names that `name_dimensions` gave.
    n_parameters : scalar
        Those that the observed cells identify, infinite ones included, as `aic` and `bic` count them.
    checksum : Array, shape (2,)
        What `compare` tells one table from another by.
    weighted : bool scalar
        Whether the observed cells differ in weight. These three are None in a file of a format before 4.
    """

    model: Any
    loss: Array
    explained: Array
    total: Array
    n_iter: Array
    status: Array
    stationarity: Array
    history: Array
    starts: Starts
    details: dict[str, Array]
    constraint: Any
    labels: Labels | None = field(default=None, metadata=_STATIC)
    slices: Labels | None = field(default=None, metadata=_STATIC)
    fitter: str = field(default="dedicom", metadata=_STATIC)
    method: str = field(default="auto", metadata=_STATIC)
    monotone: bool = field(default=True, metadata=_STATIC)
    ridge: Array | None = None
    diagonal: Array | None = None
    n_observed: Array | None = None
    df: Array | None = None
    log_likelihood: Array | None = None
    baseline: Baseline | None = None
    shares: Shares | None = None
    dimensions: tuple[Any, ...] | None = field(default=None, metadata=_STATIC)
    n_parameters: Array | None = None
    checksum: Array | None = None
    weighted: Array | None = None

    @property
    def A(self) -> Array:
        """The loadings, n x rank."""
        return self.model.A

    @property
    def R(self) -> Array:
        """The relations from each dimension (row) to each dimension (column)."""
        return self.model.R

    @property
    def part(self) -> Part:
        """What was fitted: the "whole" table, its "skew" part, or the off-diagonal of a "symmetric" one."""
        return self.model.part if self.baseline is None else Part.WHOLE

    def _as_its_arrays(self, figures: PyTree) -> PyTree:
        """Return what NumPy has worked out as JAX's arrays, if the fit's own are."""
        return jax.tree.map(jnp.asarray, figures) if isinstance(self.loss, jax.Array) else figures

    @property
    def effects(self) -> dict[str, Array]:
        """The effects of the "rows" and the "columns", which then sum to zero, or the "constant"."""
        effects = {} if self.baseline is None else self._as_its_arrays(self.baseline.reported_effects())
        return {kind: x.squeeze({ROWS: -1, COLUMNS: -2}.get(kind, (-2, -1))) for kind, x in effects.items()}

    @property
    def coefficients(self) -> dict[Label, Array]:
        """The β of each covariate, by name; NaN where the informative cells do not determine it.

        A factor has a vector, in the order of its `levels`.
        """
        if self.baseline is None:
            return {}
        return self.baseline.by_name(self._as_its_arrays(self.baseline.coefficients()))

    @property
    def levels(self) -> dict[Label, Labels]:
        """The levels of each factor, by name."""
        return {} if self.baseline is None else dict(self.baseline.factors)

    @property
    def variances(self) -> dict[str, Array]:
        """The estimated variances of the random effects of the "rows" and the "columns"."""
        if self.baseline is None or self.baseline.shrinkage is None:
            return {}
        return {kind: self.baseline.shrinkage.variances[..., i] for i, kind in enumerate((ROWS, COLUMNS))}  # type: ignore[misc]

    @property
    def loss_parameters(self) -> dict[str, Array]:
        """What was fitted of the loss: the negative binomial's "size", or the "cuts" between ordered values."""
        loss = self.baseline and self.baseline.loss
        return self._as_its_arrays(loss.estimates()) if isinstance(loss, FittedLoss) else {}

    @property
    def dispersion(self) -> Any:
        """The sum of the squared Pearson residuals over `df`: the error variance under squares."""
        if self.df is None:
            return None
        squares = self.loss if self.baseline is None else self.baseline.pearson
        if self.part is Part.SYMMETRIC:  # The loss has each pair's residual twice, and `df` counts it once.
            squares = squares / 2
        return squares / array_module(self.df).where(self.df > 0, self.df, np.nan)

    def _criterion(self, cost: Scalar) -> Array:
        fit: Any = self  # A fit that has `df` has the other optional figures too.
        variance = self.baseline is None or self.baseline.loss.scalable
        parameters = fit.n_observed - fit.df if fit.n_parameters is None else fit.n_parameters
        return cost * (parameters + variance) - 2 * fit.log_likelihood

    @property
    def aic(self) -> Any:
        """Akaike's criterion. Under squares the error variance counts as a parameter."""
        return None if self.df is None else self._criterion(2)

    @property
    def bic(self) -> Any:
        """Schwarz's criterion."""
        return None if self.df is None else self._criterion(array_module(self.df).log(self.n_observed))

    @property
    def converged(self) -> Array:
        """Whether the fit is a finite stationary point."""
        return self.status == Status.CONVERGED

    @property
    def message(self) -> str:
        """What the status means and what to do; for a batch, once for each status in it."""
        return " ".join(explained_status(Status(code), self) for code in np.unique(np.asarray(self.status)))

    def name_dimensions(self, names: Iterable[str]) -> "Fit":
        """Return the fit with a name for each dimension, which every table and plot then uses.

        Name them last: `rotate` makes new dimensions and drops the names, and `align` takes those of its target.

        Examples
        --------
        >>> import jaxdedicom as jd
        >>> jd.dedicom([[1.0, 2.0], [0.0, 3.0]], 2).name_dimensions(["north", "south"]).dimensions
        ('north', 'south')
        """
        rank = self.A.shape[-1]
        listed = list(names) if np.iterable(names) and not isinstance(names, (str, Mapping, set)) else [names]
        if len(listed) != rank or not all(isinstance(name, str) for name in listed):
            raise ValueError(f"names must list one text for each of the {rank} dimensions, in order, but is {names!r}.")
        if len(set(listed)) < rank:
            raise ValueError(f"names must all differ, but are {listed!r}.")
        return replace(self, dimensions=tuple(map(str, listed)))

    def reconstruct(self, max_cells: float = MAX_DENSE_CELLS) -> Array:
        """Return the fitted table, missing cells included; refuse one of more than `max_cells` cells."""
        if self.baseline is None:
            return self.model.reconstruct(max_cells)
        return self._means(self.baseline.predictor(self.model.reconstruct(max_cells)))

    def _means(self, eta: Array) -> Array:
        """Apply the inverse link, whose own numbers have the axes of a batch too."""
        return bare(self, baseline=self.baseline, model=eta).map(lambda one: one.baseline.loss.mean(one.model))

    def predict(
        self, source: Label | Iterable[Label], target: Label | Iterable[Label], slice: Label | Iterable[Label] = None
    ) -> Array:
        """Return fitted cells without building the table.

        Parameters
        ----------
        source, target : label or list of labels
            The row and column of each cell; positions for a table without labels. Lists pair up, and a single
            label goes with every member of the other list. A boolean mask stands for the list of those that it selects.
        slice : slice name or list of them, optional
            For a stack. Without it the result has one row per slice.

        Examples
        --------
        >>> import jaxdedicom as jd
        >>> fit = jd.dedicom(jd.Table([[1.0, 2.0], [0.0, 3.0]], labels=["a", "b"]), 2)
        >>> round(float(fit.predict("a", "b")), 3)
        2.0
        """
        U, M, _ = self.model.reconstruction_factors()
        stacked = M.ndim - jnp.ndim(self.loss) == 3
        if slice is not None and not stacked:
            raise ValueError(f"slice needs a three-way fit, but this is a fit by {self.fitter}. Leave it out.")
        cells = [
            index_of(source, self.labels, U.shape[-2], "source"),
            index_of(target, self.labels, U.shape[-2], "target"),
        ]
        if slice is not None:
            cells.append(index_of(slice, self.slices, M.shape[-3], "slice"))
        if len({x.shape for x in cells} - {()}) > 1:
            raise ValueError(f"source, target and slice must be equally long, not {[x.shape for x in cells]}.")
        at = [x.ravel() for x in jnp.broadcast_arrays(*cells)]
        values = bare(self, model=self.model, baseline=self.baseline and self.baseline.for_predicting()).map(
            lambda one: _cells(one.model, one.baseline, *at)
        )
        return values.reshape(*values.shape[:-1], *jnp.broadcast_shapes(*(x.shape for x in cells)))

    def map(self, function: Callable[..., PyTree]) -> PyTree:
        """Apply a function of one fit to this fit, or to each fit of a batch."""
        for _ in range(jnp.ndim(self.loss)):
            function = jax.vmap(function)
        return function(self)

    def __getitem__(self, index: Any) -> "Fit":
        """Pick from a batch as from an array of its shape: one fit by its position, or several by a slice or a mask."""
        shape = np.shape(self.loss)
        if not shape:
            raise TypeError("This is one fit, so there is nothing to pick. A batch comes from vmap or map_in_chunks.")
        if not traced(index):
            # JAX would answer a position past the end with the last fit, and pass spare indices on to the parameters.
            picked = np.arange(math.prod(shape)).reshape(shape)[index]
            index = tuple(axis[picked] for axis in np.indices(shape).reshape(len(shape), -1))
        return jax.tree.map(lambda x: (jnp.asarray(x) if traced(index) else x)[index], self)

    __iter__ = None  # Python would otherwise take every fit for a list, since it can be indexed.

    def __repr__(self) -> str:
        return summary(jax.device_get(self)) if self._printable() else f"Fit({self.fitter}, values not available)"

    def _repr_html_(self) -> str | None:
        return in_notebook(summary_html(jax.device_get(self))) if self._printable() else None

    def _printable(self) -> bool:
        return not traced(self) and all(hasattr(x, "__array__") for x in jax.tree.leaves(self))


@jax.jit
def _cells(model: Model, baseline: Baseline | None, i: Array, j: Array, k: Array | None = None) -> Array:
    """Return the fitted cells (i, j) of slices k, or of every slice, working on a bounded number at a time."""
    U, M, V = model.reconstruction_factors()
    U, V = (x.reshape(x.shape[-2:]) for x in (U, V))

    def cell(at: tuple[Array, Array, Array | None]) -> Array:
        i, j, k = at
        relations = M if k is None else M[k]
        term = (relations * add_axes(jnp.outer(U[i], V[j]), relations.ndim)).sum((-2, -1))

        def pick(T: Array) -> Array:
            # An effect has an axis of length one where it does not vary.
            row = i if T.shape[-2] > 1 else 0
            column = j if T.shape[-1] > 1 else 0
            return T[..., row, column] if k is None else T[k, row, column]

        return term if baseline is None else baseline.loss.mean(baseline.predictor(term, pick))

    each = M.size if k is None else math.prod(M.shape[1:])
    return lax.map(cell, (i, j, k), batch_size=max(1, _AT_ONCE // max(each, 1))).T


def index_of(names: Any, labels: Labels | None, size: int, what: str) -> Array:
    """Return the position of a label, or the positions of a list of labels or of a mask."""
    if traced(names):
        if labels is not None:
            raise ValueError(f"{what} is traced, so it cannot be looked up among the labels. Pass concrete labels.")
        if jnp.asarray(names).dtype == bool:
            raise ValueError(f"{what} is a traced mask, which selects an unknown number of cells. Pass positions.")
        return jnp.asarray(names)
    if _is_mask(names) and not any(isinstance(label, (bool, np.bool_)) for label in labels or ()):
        return _selected(names, labels, size, what)
    several = isinstance(names, (list, range)) or getattr(names, "ndim", 0) > 0
    several = several or (isinstance(names, tuple) and names not in (labels or ()))
    if labels is None and np.asarray(names).dtype.kind in "iu":
        index = np.asarray(names)
        if ((index < 0) | (index >= size)).any():
            raise ValueError(f"{what} must be positions from 0 to {size - 1}, but has {index.min()} to {index.max()}.")
        return jnp.asarray(index)
    names = names.tolist() if hasattr(names, "tolist") else names
    places = positions(names if several else [names], labels or range(size), what, "the fit")
    return jnp.asarray(places if several else places[0], dtype=np.int32)


def _is_mask(names: object) -> bool:
    if isinstance(names, (list, tuple)):
        return bool(names) and all(map(_is_mask, names))
    return isinstance(names, bool) or getattr(getattr(names, "dtype", None), "kind", None) == "b"


def _selected(mask: Any, labels: Labels | None, size: int, what: str) -> Array:
    """Return the positions at which a mask is true. A Series with labels is matched by them."""
    if np.shape(mask) != (size,):
        raise ValueError(f"{what} is a mask of shape {np.shape(mask)}, not ({size},). Give one truth value for each.")
    if labels and hasattr(mask, "iloc") and not is_range_index(mask.index):
        mask = np.asarray(mask)[positions(labels, mask.index.tolist(), "The fit", what)]
    return jnp.asarray(np.flatnonzero(mask), dtype=np.int32)


def require_fit(fit: object, what: str) -> None:
    """Raise unless `fit` is a `Fit`."""
    if not isinstance(fit, Fit):
        raise ValueError(f"{what} takes a Fit, not a {type(fit).__name__}: fit must be the Fit that a fitter returns.")


def require_one_fit(fit: Fit, what: str, verb: str = "work") -> None:
    """Raise unless `fit` is a single `Fit` that holds a solution whose values can be seen."""
    require_fit(fit, what)
    if traced(fit):
        raise ValueError(f"{what} cannot {verb} under jit, vmap or grad. Return the fit and call it outside.")
    if np.ndim(fit.loss):
        raise ValueError(f"{what} takes one fit, not a batch of shape {np.shape(fit.loss)}. Pick one with fits[i].")
    if int(fit.status) == Status.INVALID_INPUT:
        raise ValueError(f"{what} has nothing to work on. {Status.INVALID_INPUT.message}")


def require_dimensions(fit: Fit, what: str) -> None:
    """Raise unless `fit` is a `Fit` with at least one dimension."""
    require_fit(fit, what)
    if not fit.A.shape[-1]:
        raise ValueError(f"{what} works on dimensions, and a fit of rank 0 has none. Raise the rank.")


def constraints_on(model: Model, constraint: FitConstraint) -> dict[str, FeasibleSet]:
    """Return the constraint on each matrix of loadings, by name, from a fit's `constraint`."""
    given = constraint if isinstance(constraint, tuple) else (constraint,) * len(model.loadings)
    return {name: each or FREE for name, each in zip(model.loadings, given, strict=True)}


def bare(fit: Fit, **kept: PyTree) -> Fit:
    """Return a fit's single numbers and what is `kept`, so that a program depends on no other shape or label."""
    dropped: dict[str, PyTree] = dict.fromkeys(
        ("model", "history", "starts", "details", "constraint", "labels", "slices", "dimensions", "baseline")
    )
    return replace(fit, **dropped | kept)
