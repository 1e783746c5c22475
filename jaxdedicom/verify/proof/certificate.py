"""Say whether a fit is proven to be the best of its model and rank, and what the best could explain."""

import math
from dataclasses import dataclass, field, replace
from enum import IntEnum, auto
from types import ModuleType

import jax
import numpy as np
from jax import Array, lax

from jaxdedicom.core.constraint import FeasibleSet
from jaxdedicom.core.description import OBJECTS, SLICES, Part
from jaxdedicom.core.model import Model
from jaxdedicom.core.status import Status
from jaxdedicom.core.terms import PENALTY
from jaxdedicom.core.tolerance import default_tol
from jaxdedicom.data.conversion import is_sparse, shape_of
from jaxdedicom.data.labels import positions
from jaxdedicom.data.table import Table, TableLike, as_table
from jaxdedicom.data.tracing import array_module, traced
from jaxdedicom.fitting.options import fit_in_order
from jaxdedicom.linalg.pytree import pytree
from jaxdedicom.linalg.types import AnyArray, DType
from jaxdedicom.models.dedicom import BALANCE
from jaxdedicom.results.fit import Fit, require_fit
from jaxdedicom.results.grid import Grid, Report, has_values, members
from jaxdedicom.runtime.progress import working
from jaxdedicom.verify.feasibility import violation
from jaxdedicom.verify.measures import Limits
from jaxdedicom.verify.proof import bounds
from jaxdedicom.verify.proof.backend import backend_of
from jaxdedicom.verify.proof.bounds import Family
from jaxdedicom.verify.recompute import Sums, fitted_squares, recomputed


class Finding(IntEnum):
    """Why a fit is proven, or is not."""

    PROVEN = auto()
    OPEN = auto()
    WIDER = auto()
    LARGE = auto()
    PENALTY = auto()
    BROKEN = auto()
    MISSING = auto()
    WEIGHTS = auto()
    OTHER_CELLS = auto()
    LIKELIHOOD = auto()
    OWN_PENALTY = auto()
    INVALID = auto()


_REASONS = {
    Finding.OPEN: "A better fit may exist: try more starts, a smaller tol, or local_optima.",
    Finding.WIDER: "That bound also holds for a wider model, so even the best fit of this one may fall short of it.",
    Finding.LARGE: f"That is the cheap bound: the proof takes dense tables of up to {bounds.MOST_OBJECTS} objects.",
    Finding.PENALTY: "The ridge of this model penalises more than its fitted table, which the proof does not cover.",
    Finding.OTHER_CELLS: "Its own figures do not agree with that, so it is a fit of another table or has been changed.",
    Finding.BROKEN: "Its parameters break its constraint.",
}
_WITHOUT_A_BOUND = {
    Finding.MISSING: "the table has missing cells, or the fit leaves out the diagonal",
    Finding.WEIGHTS: "the fit has weights",
    Finding.OWN_PENALTY: "the fit has a penalty",
    Finding.LIKELIHOOD: "the fit has a likelihood or another loss, effects, covariates or an offset",
    Finding.INVALID: "the fit had invalid input",
}


@pytree
@dataclass(frozen=True, eq=False, repr=False)
class Certificate(Report):
    """The result of `certify`, a pytree.

    Attributes
    ----------
    proven : bool scalar
        Whether the fit is a global optimum. False does not mean that it is none.
    bound : scalar
        No fit of this model and rank explains a larger share of the table. It is one where nothing is known.
    explained : scalar
        The fit's own share, worked out anew from the table.
    """

    proven: Array
    bound: Array
    explained: Array
    finding: Array
    balanced: bool = field(default=False, metadata={"static": True})

    def _one_message(self) -> str:
        finding = Finding(int(self.finding))
        if finding in _WITHOUT_A_BOUND:
            known = "One is known only for plain least squares on a complete table."
            return f"There is no proof, since {_WITHOUT_A_BOUND[finding]}. {known}"
        limit = f"no fit of this model and rank explains more than {float(self.bound):.4%}"
        if finding is Finding.PROVEN:
            criterion = " of the balanced table" if self.balanced else ""
            return f"Proven to be the global optimum{criterion}: {limit}."
        return f"Not proven: it explains {float(self.explained):.4%}, and {limit}. {_REASONS[finding]}"

    @property
    def message(self) -> str:
        """What is proven, or why nothing is; for a batch, how many are proven."""
        proof = jax.device_get(self)
        if np.ndim(proof.proven):
            return f"{proof.proven.sum()} of {proof.proven.size} fits are proven to be the global optimum."
        return proof._one_message()

    def _grid(self) -> Grid:
        return members({"proven": self.proven, "bound": self.bound}, np.shape(self.proven))

    def _remarks(self) -> list[str]:
        return [self.message]

    def __repr__(self) -> str:
        return self.message if has_values(self) else "certificate (values not available)"


def _rounding(dtype: DType, n: int) -> float:
    """Return how far rounding may move a share of a table's sum of squares."""
    return 8 * math.sqrt(n + 8) * float(np.finfo(dtype).eps)


def _table_shape(model: Model) -> tuple[int, ...]:
    """Return the shape of the table that a model describes."""
    sizes: dict[str, int] = {}
    for name, x in model.parameters().items():
        sizes |= dict(zip(model.axes[name], x.shape, strict=True))
    return tuple(sizes[axis] for axis in (SLICES, OBJECTS, OBJECTS) if axis in sizes)


def _checked(fit: Fit, table: Table) -> Fit:
    """Return the fit with its objects in the table's order, or raise if it cannot be one of that table."""
    shape, expected = shape_of(table.values), _table_shape(fit.model)
    if shape != expected:
        raise ValueError(f"X has shape {shape}, but the fit is of a table of shape {expected}. Pass that table.")
    if not (is_sparse(table.values) or traced(table.values)) and np.isinf(table.values).any() and _is_complete(fit):
        raise ValueError("X has infinite cells, so it is not the table that was fitted. Pass that table.")
    if not (fit.labels and table.labels) or fit.labels == table.labels:
        return fit_in_order(fit, table)
    order = np.array(positions(table.labels, fit.labels, "X", "the fit"))

    def rows(constraint: FeasibleSet) -> FeasibleSet:
        return jax.tree.map(lambda x: x[order], constraint)

    constraint = jax.tree.map(rows, fit.constraint, is_leaf=lambda x: isinstance(x, FeasibleSet))
    return replace(fit_in_order(fit, table), constraint=constraint)


def _is_complete(fit: Fit) -> AnyArray:
    """Tell whether a fit observed every cell that its model describes. A file of the first format does not say."""
    if fit.n_observed is None:
        return np.asarray(True)
    shape = _table_shape(fit.model)
    cells = math.prod(shape) if fit.part is Part.WHOLE else math.comb(shape[-1], 2)
    observed = array_module(fit).asarray(fit.n_observed)
    return observed >= np.asarray(cells, observed.dtype)


def _has_holes(xp: ModuleType, fit: Fit, table: Table) -> AnyArray:
    if is_sparse(table.values):
        return ~_is_complete(fit)
    holes = ~xp.isfinite(xp.asarray(table.values))
    if fit.part is Part.SKEW:
        holes &= ~np.eye(len(holes), dtype=bool)
    return holes.any() | ~_is_complete(fit)


def _has_weights(xp: ModuleType, fit: Fit, table: Table) -> AnyArray:
    """Tell whether a fit has unequal weights. One from an older file is taken to, unless its figures show none."""
    if fit.weighted is None:
        return _is_of_other_cells(xp, fit, recomputed(fit, table, None, True, 0.0))
    return xp.asarray(fit.weighted)


def _balanced(X: AnyArray, fit: Fit) -> AnyArray:
    """Return the table that chose the loadings of a balanced fit."""
    xp = backend_of(X).xp
    symmetric, skew = (xp.nan_to_num(xp.asarray(fit.details[name], X.dtype)) for name in BALANCE)
    return bounds.normalised(symmetric * (X + X.mT) + skew * (X - X.mT))


def _bounds(fit: Fit, table: Table, family: Family, with_proof: bool) -> tuple[AnyArray, AnyArray]:
    """Return a bound on the share explained, and the share that the fit's loadings must explain to be proven."""
    if not bounds.fits_in_memory(table.values):
        bound: AnyArray = np.asarray(bounds.large_bound(table.values, fit, family), float)
        return bound, bound
    X = bounds.unit_stack(table.values, fit)
    if BALANCE[0] not in fit.details:
        bound = bounds.dense_bound(X, fit, family, with_proof)
        return bound, bound
    # The loadings answer to the balanced table, and R to the table itself.
    xp = backend_of(X).xp
    T, A = _balanced(X, fit), xp.nan_to_num(xp.asarray(fit.A, X.dtype))
    shortfall = bounds.dense_bound(T, fit, family, with_proof) - bounds.explained_by(T, A)
    bound = bounds.dense_bound(X, fit, family._replace(is_wider=True), with_proof)
    return bound, bounds.explained_by(X, A) + shortfall


def _reason_for_a_gap(fit: Fit, family: Family, with_proof: bool) -> Finding:
    has_closed_form = fit.part is Part.SKEW or family.form is bounds.Form.HERMITIAN
    if has_closed_form:
        return Finding.OPEN if fit.constraint is None or family.bases[0] is not None else Finding.WIDER
    if family.is_wider:
        return Finding.WIDER
    return Finding.OPEN if with_proof or family.form is bounds.Form.SEPARATE else Finding.LARGE


def _without_a_proof(fit: Fit, finding: Finding) -> Certificate:
    figures = np.False_, np.ones((), fit.loss.dtype), fit.explained, np.int32(finding)
    return Certificate(*jax.device_put(figures))


def _common_weight(xp: ModuleType, fit: Fit, sums: Sums) -> AnyArray:
    """Return the weight that all the cells of a fit had, if they had one."""
    return xp.where(sums.total > 0, xp.asarray(fit.total) / xp.where(sums.total > 0, sums.total, 1), 1)


def _ridge_per_weight(xp: ModuleType, fit: Fit, sums: Sums) -> AnyArray:
    """Return the ridge of the same fit with weights of one."""
    ridge = xp.asarray(0 if fit.ridge is None else fit.ridge, sums.total.dtype)
    return ridge / xp.where(_is_of_other_cells(xp, fit, sums), 1, _common_weight(xp, fit, sums))


def _is_reached(xp: ModuleType, fit: Fit, sums: Sums, wanted: AnyArray, ridge: AnyArray) -> AnyArray:
    """Tell whether a fit, as it stands, is as good as loadings that explain the share `wanted` with their best R."""
    total = xp.where(sums.total > 0, sums.total, 1)
    objective = (sums.loss + ridge * fitted_squares(xp, fit.model)) / total
    least = (sums.total > 0) - wanted / (1 + ridge)
    of_the_loss = Limits.of(fit.loss).gain * sums.loss / total
    # An exact fit stops once its residuals are as small as the tolerance.
    of_an_exact_fit = (10 * default_tol(fit.loss.dtype)) ** 2
    return objective - least <= of_the_loss + of_an_exact_fit + _rounding(objective.dtype, len(fit.A))


def _is_of_other_cells(xp: ModuleType, fit: Fit, sums: Sums) -> AnyArray:
    """Tell whether a fit's own loss differs from that of its model on the table, with equal weights."""
    departure = abs(xp.asarray(fit.loss) / _common_weight(xp, fit, sums) - sums.loss)
    return ~(departure <= Limits.of(fit.loss).gain * sums.total)


def _certificate(fit: Fit, table: Table) -> Certificate:
    xp, dtype = backend_of((fit, table.values)).xp, fit.loss.dtype
    if fit.baseline is not None or fit.part is Part.SYMMETRIC:
        return _without_a_proof(fit, Finding.MISSING if fit.baseline is None else Finding.LIKELIHOOD)
    if PENALTY in fit.details:
        return _without_a_proof(fit, Finding.OWN_PENALTY)
    invalid, holes = xp.asarray(fit.status) == Status.INVALID_INPUT, _has_holes(xp, fit, table)
    obstacles = {Finding.INVALID: invalid, Finding.MISSING: holes, Finding.WEIGHTS: _has_weights(xp, fit, table)}
    if xp is np and any(obstacles.values()):
        return _without_a_proof(fit, next(finding for finding, holds in obstacles.items() if holds))

    family = Family.of(fit)
    with_proof = bounds.tries_proof(fit, family, table.values)
    bound, wanted = _bounds(fit, table, family, with_proof)
    sums = recomputed(fit, table, None, True, 0.0)
    ridge = _ridge_per_weight(xp, fit, sums)
    reached = _is_reached(xp, fit, sums, wanted, ridge)
    obeys = xp.asarray(violation(fit.model, fit.constraint)) <= Limits.of(fit.loss).violation
    in_order_of_precedence = obstacles | {
        Finding.PROVEN: reached & obeys & ~((ridge > 0) & fit.model.has_extra_penalty),
        Finding.OTHER_CELLS: _is_of_other_cells(xp, fit, sums),
        Finding.BROKEN: ~obeys,
        Finding.PENALTY: reached,
        _reason_for_a_gap(fit, family, with_proof): xp.asarray(True),
    }
    findings = xp.asarray(list(map(int, in_order_of_precedence)), np.int32)
    finding = findings[xp.stack(list(in_order_of_precedence.values())).argmax()]
    unknown = xp.isin(finding, np.array(list(_WITHOUT_A_BOUND))) | (sums.total == 0)
    bound = xp.where(unknown, 1, xp.minimum(bound + _rounding(dtype, len(fit.A)), 1))
    explained = 1 - sums.loss / xp.where(sums.total > 0, sums.total, 1)
    figures = finding == int(Finding.PROVEN), xp.asarray(bound, dtype), xp.asarray(explained, dtype), finding
    return replace(Certificate(*jax.device_put(figures)), balanced=BALANCE[0] in fit.details)


def certify(fit: Fit, X: TableLike) -> Certificate:
    """Try to prove that a fit is the global least-squares optimum, and bound what any fit could explain.

    The proof covers complete tables of up to 100 objects: `dedicom` and `rescal`, with a ridge, `balance` or
    `Subspace`, and the models with closed forms. Special cases of those inherit the bound, and are proven where they
    reach it. A larger or sparse table gets a cheap bound. With missing cells, weights or a likelihood there is
    no proof.

    Parameters
    ----------
    fit : Fit
        One fit, or a batch of fits of the same table.
    X : table
        The table that was fitted.

    Returns
    -------
    Certificate
        With `proven`, `bound` and `message`. It works under `jit` and `vmap`.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> X = [[1.0, 0, 0], [0, 2, 0], [1, 1, -2]]
    >>> proof = jd.certify(jd.dedicom(X, 2), X)
    >>> print(proof.proven, f"{proof.bound:.3f}")
    True 0.861
    """
    require_fit(fit, "certify")
    if np.ndim(fit.loss):
        return fit.map(lambda one: certify(one, X))
    table = as_table(X)
    with working("Certifying"), np.errstate(all="ignore"):
        if not traced((fit, table.values)):
            with jax.core.eval_context():  # Constants of a function that is being traced can be read like any others.
                return _certificate(_checked(fit, table), table)
        with jax.default_matmul_precision("highest"):
            values = table.values if is_sparse(table.values) else lax.stop_gradient(table.values)
            return _certificate(lax.stop_gradient(_checked(fit, table)), replace(table, values=values))
