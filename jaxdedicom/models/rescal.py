"""RESCAL: X_k = A R_k A' (Nickel, Tresp & Kriegel, 2011)."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxdedicom.core.constraint import FREE
from jaxdedicom.core.model import DedicomModel, Factors, Model
from jaxdedicom.core.normal import regressed_exactly
from jaxdedicom.core.objective import objective
from jaxdedicom.core.problem import Problem, pose
from jaxdedicom.data.arguments import number
from jaxdedicom.data.conversion import as_table, in_order, shape_of
from jaxdedicom.data.storage.choice import Data, read_data
from jaxdedicom.data.table import Table
from jaxdedicom.fitting.driver import fit_family
from jaxdedicom.fitting.family import EVERYWHERE, Family
from jaxdedicom.fitting.fit import Fit
from jaxdedicom.linalg.solve import nonnegative_least_squares
from jaxdedicom.methods import Columnwise, Implicit, Method, Rowwise, Takane


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class RescalModel(DedicomModel):
    """X_k = A R_k A'.

    Attributes
    ----------
    A : Array, shape (n, p)
    R : Array, shape (k, p, p)
    """

    def factors(self) -> Factors:
        A = self.A[..., None, :, :]
        return A, self.R, A


@dataclass(frozen=True)
class RescalFamily(Family):
    """RESCAL."""

    name: ClassVar[str] = "rescal"
    ndim: ClassVar[int] = 3
    nonnegative: ClassVar[bool] = True
    rational: ClassVar[tuple[str, ...]] = ("squares", "symmetric", "positive")
    methods: ClassVar[dict[str, Method]] = EVERYWHERE | {
        "implicit": Implicit(),
        "takane": Takane(),
        "columnwise": Columnwise(),
        "rowwise": Rowwise(),
    }

    def blank(self, problem: Problem, A: Array) -> Model:
        return RescalModel(A, jnp.zeros((problem.table.shape[0], A.shape[1], A.shape[1]), A.dtype))


def rescal(
    X: Any,
    rank: int,
    *,
    weights: Any = None,
    diagonal: bool = True,
    constraint: Any = None,
    ridge: Any = 0.0,
    method: str | Method = "auto",
    init: Any = "auto",
    n_starts: int | None = None,
    key: Any = None,
    tol: Any = None,
    max_iter: int | None = None,
) -> Fit:
    """Fit X_k = A R_k A': one set of loadings, and relations of its own for each slice.

    Parameters
    ----------
    X : array of shape (k, n, n), list or dict of tables, or Table
        Labelled slices are aligned by label; an object that a slice lacks is missing there.
    weights : array of shape (k, n, n) or (n, n), optional
    method : str or Method
        "auto", "implicit" (RESCAL-ALS), "takane", "columnwise", "rowwise" or "gradient".

    The other options are those of `dedicom`.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> fit = jd.rescal({"likes": [[0.0, 1], [0, 0]], "fears": [[0.0, 0], [1, 0]]}, 2)
    >>> fit.R.shape, round(float(fit.predict(1, 0, "fears")), 3)
    ((2, 2, 2), 1.0)
    """
    return fit_family(RescalFamily(), locals())


def fit_slice(fit: Fit, X: Any, *, weights: Any = None, diagonal: bool = True, ridge: Any = 0.0) -> Array:
    """Return the R of a new table, or of each in a stack, with the A of a `rescal` or `dedicom` fit held fixed.

    A labelled table is aligned to the fit. R is non-negative if the fit is.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> fit = jd.rescal([[[2.0, 0], [0, 0]]], 1)
    >>> round(float(jd.fit_slice(fit, [[5.0, 1], [1, 1]])[0, 0]), 3)
    5.0
    """
    if not isinstance(fit.model, DedicomModel):
        raise ValueError(f"fit must come from rescal or dedicom, but comes from {fit.fitter}.")
    table = as_table(X)
    table = Table(in_order(table, fit.labels, float("nan"), "X"), fit.labels or table.labels, table.slices)
    if shape_of(table.values)[-1] != fit.A.shape[-2]:
        raise ValueError(f"X must have the fit's {fit.A.shape[-2]} objects, but has shape {shape_of(table.values)}.")
    data = read_data(table, weights, diagonal, warn=False)
    bounded = fit.constraint is not None and fit.constraint.bounded
    return _relations(fit.A.astype(data.X.dtype), data, number(ridge, "ridge", data.X.dtype), bounded)


@partial(jax.jit, static_argnums=3)
def _relations(A: Array, data: Data, ridge: Array, bounded: bool) -> Array:
    problem, unit, _ = pose(*data.cells(), data.hollow, ridge, (FREE,), normalise=True)
    shape = (*problem.table.shape[:-2], A.shape[1], A.shape[1])
    model = (RescalModel if len(shape) == 3 else DedicomModel)(A, jnp.zeros(shape, A.dtype))
    R = regressed_exactly(problem, model).factors()[1]
    if bounded:
        slope = jax.grad(lambda R: objective(problem, model.replace(R=R)))
        R = nonnegative_least_squares(slope, R)
    return unit * R
