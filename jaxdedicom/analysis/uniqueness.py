"""Whether the loadings are determined (Kiers & Takane, 1993; 1994, section 5)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxdedicom.constraints.columns import ColumnSubspaces, Pattern
from jaxdedicom.constraints.projected import feasible_set
from jaxdedicom.core.constraint import Constraint, FeasibleSet
from jaxdedicom.core.description import OBJECTS, Freedom
from jaxdedicom.core.model import Model
from jaxdedicom.data.arguments import number
from jaxdedicom.data.tracing import traced
from jaxdedicom.linalg.types import AnyArray
from jaxdedicom.results.fit import Fit, constraints_on, require_dimensions
from jaxdedicom.results.grid import Grid, Report, in_notebook, paragraphs
from jaxdedicom.results.parameters import dimension_names

_COLUMNS = "the length and sign of each column"


@dataclass(frozen=True, repr=False)
class Uniqueness(Report):
    """The report of `uniqueness`. It is true only where uniqueness is established.

    Attributes
    ----------
    unique : bool or None
        None where the conditions do not decide.
    undetermined : tuple of str
        The dimensions that can change while the reconstruction stays, such as "dim2" or "bimension 1".
    reasons : tuple of str
    """

    unique: bool | None
    undetermined: tuple[str, ...]
    reasons: tuple[str, ...]

    def __bool__(self) -> bool:
        return self.unique is True

    def _grid(self) -> Grid:
        texts = {"undetermined": [", ".join(self.undetermined)], "reasons": [" ".join(self.reasons)]}
        return Grid.of_columns({}, {"unique": [self.unique]} | texts)

    def _repr_html_(self) -> str:
        return in_notebook(paragraphs(repr(self).split("\n  ")))

    def __repr__(self) -> str:
        verdict = {True: "Unique.", False: "Not unique.", None: "Undecided."}[self.unique]
        which = f" Not determined: {', '.join(self.undetermined)}." if self.undetermined else ""
        return "\n  ".join([verdict + which, *self.reasons])


def _unit(M: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    sizes = np.linalg.norm(M, axis=0)
    return M / np.where(sizes > 0, sizes, 1), sizes


def _null(M: np.ndarray, tol: float) -> np.ndarray:
    """Return an orthonormal basis of the vectors that M shrinks below `tol`."""
    _, sizes, Vt = np.linalg.svd(np.linalg.qr(M, mode="r"))
    return Vt[(sizes > tol).sum() :].T


def _involved(vectors: np.ndarray, tol: float) -> np.ndarray:
    """Tell which coordinates some orthonormal vectors use."""
    return np.linalg.norm(vectors, axis=-1) > min(tol**0.5, 0.1)


def _join(names: list[str], chosen: np.ndarray) -> str:
    return ", ".join(dict.fromkeys(names[i] for i in np.flatnonzero(chosen)))


def _basis(G: AnyArray) -> np.ndarray:
    Q, sizes, _ = np.linalg.svd(_unit(np.asarray(G, float))[0], full_matrices=False)
    return Q[:, sizes > (1e-5 if G.dtype == np.float32 else 1e-12) * sizes[0]]


def _inside(constraint: FeasibleSet, column: int, V: np.ndarray) -> np.ndarray:
    """Project V on one column's subspace, in float64 whatever JAX's precision. One shared subspace holds all of A."""
    if isinstance(constraint, ColumnSubspaces):
        G = _basis(constraint.bases[column])
        return G @ (G.T @ V)
    return V * np.asarray(constraint.free)[:, column, None] if isinstance(constraint, Pattern) else V


def _allowed(A: np.ndarray, constraint: FeasibleSet, tol: float) -> list[np.ndarray]:
    """Return, for each column, a basis of the t for which A t meets its constraint. A has unit columns."""
    return [_null(A - _inside(constraint, i, A), tol) for i in range(A.shape[1])]


def _mixing(allowed: list[np.ndarray], tol: float) -> np.ndarray:
    """Apply the theorem: entry (l, i) tells whether column i can take in some of column l."""
    return np.stack([_involved(N, tol) for N in allowed], axis=1) & ~np.eye(len(allowed), dtype=bool)


def _absorbed_by_slices(D: np.ndarray, R: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return the D_k R D_k, and the changes in them that each entry of R and of D can make."""
    p = R.shape[0]
    DD = D[:, :, None] * D[:, None, :]
    changes = [DD * E for E in np.eye(p * p).reshape(-1, p, p)]
    for E in np.eye(D.size).reshape(-1, *D.shape):
        step = E[:, :, None] * D[:, None, :]
        changes.append((step + step.mT) * R)
    return DD * R, changes


def _skew_blocks(p: int) -> list[np.ndarray]:
    """Return the change in R that the weight of each bimension makes."""
    eye = np.eye(p)
    planes = zip(eye[::2], eye[1::2], strict=False)
    return [np.outer(e, f) - np.outer(f, e) for e, f in planes]


def _absorbed(model: Model, R: np.ndarray, ones: np.ndarray | None) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return the middle factor M of a model that restricts it, and the changes in M that its parameters can make."""
    if model.slice_weights:
        return _absorbed_by_slices(np.asarray(getattr(model, model.slice_weights), float), R)
    if model.freedom is Freedom.ORDERED_PLANES:
        changes = [R - R.T]
    elif model.freedom is Freedom.UNITARY:
        changes = []
    else:
        changes = _skew_blocks(R.shape[0])
    if ones is not None:
        changes.append(np.outer(ones, ones))
    return R, changes


def _turns(allowed: list[np.ndarray], M: np.ndarray, absorbed: list[np.ndarray], tol: float) -> np.ndarray:
    """Return a basis, p x p x m, of the E for which A (I + εE) meets the constraint and keeps the model's form."""
    directions = []
    for column, N in zip(np.eye(len(allowed)), allowed, strict=True):
        directions += [np.outer(t, column) for t in np.linalg.qr(N).Q.T]
    E = np.stack(directions, axis=-1)
    changes_in_M = [(e @ M + M @ e.T).ravel() for e in np.moveaxis(E, -1, 0)]
    effects = np.stack(changes_in_M, axis=1) / (np.abs(M).max() or 1)
    if absorbed:
        J = _unit(np.stack([change.ravel() for change in absorbed], axis=1))[0]
        effects = effects - J @ np.linalg.lstsq(J, effects, rcond=tol)[0]
    return E @ _null(effects, tol)


def _report(mixing: np.ndarray, names: list[str], notes: list[str], doubts: list[str], up_to: str) -> Uniqueness:
    """Word the findings. `notes` explain a mixing; `doubts` are premises that fail."""
    undetermined = tuple(dict.fromkeys(names[i] for i in np.flatnonzero(mixing.any(0))))
    if not undetermined:
        proof = f"The loadings are determined up to {up_to}."
        return Uniqueness(None, (), tuple(doubts)) if doubts else Uniqueness(True, (), (proof,))
    lines = []
    for name in undetermined:
        its_columns = np.array(names) == name
        others = _join(names, mixing[:, its_columns].any(1) & ~its_columns)
        change = f"take in some of {others}" if others else "be stretched"
        lines.append(f"{name} can {change} at no cost in fit.")
    return Uniqueness(False, undetermined, (*lines, *notes, *doubts))


def _before(constraint: FeasibleSet, tol: float | None) -> Uniqueness:
    if reason := constraint.leaves_open():
        return Uniqueness(False, (), (reason,))
    if doubts := constraint.doubts_of_uniqueness():
        return Uniqueness(None, (), doubts)
    if not isinstance(constraint, (Pattern, ColumnSubspaces)):
        return Uniqueness(False, (), ("One subspace for all columns leaves them free to mix at any rank above one.",))
    if isinstance(constraint, Pattern):
        rows, labels = constraint.free, constraint.labels
    elif isinstance(constraint.bases, tuple) and constraint.bases:
        rows, labels = constraint.bases[0], next(filter(None, constraint.labels or ()), None)
    else:
        raise ValueError("constraint must list one basis per dimension, as in ColumnSubspaces([G1, G2]).")
    n = len(np.atleast_1d(rows))
    bound: Any = constraint.bind(labels, n, None)
    if isinstance(bound, Pattern):
        p, tol = bound.free.shape[1], _tolerance(tol, False)
        independent = bound.free.sum(1).max() <= 1
    else:
        p, tol = len(bound.bases), _tolerance(tol, any(G.dtype == np.float32 for G in bound.bases))
        independent = not _null(np.hstack([_basis(G) for G in bound.bases]), tol).size
    if independent:
        return Uniqueness(
            True, (), (f"The subspaces are independent, so any fit of full rank is determined up to {_COLUMNS}.",)
        )
    # Loadings in general position mix the least, so what mixes here mixes in every fit.
    draws = np.random.default_rng(0).normal(size=(p, n, 1))
    A = _unit(np.hstack([_inside(bound, i, draws[i]) for i in range(p)]))[0]
    doubt = "The subspaces overlap. Almost all loadings in them are determined; call uniqueness on the fit to be sure."
    mixing = _mixing(_allowed(A, bound, tol), tol)
    names = [f"dim{i + 1}" for i in range(p)]
    note = ["That holds for every table. Constrain these dimensions further."]
    return _report(mixing, names, note, [] if mixing.any() else [doubt], _COLUMNS)


def _deficient(A: np.ndarray, relations: np.ndarray, names: list[str], tol: float) -> list[str]:
    """Check the premise of full rank. `relations` has one column per dimension."""
    null_spaces = {"loadings": _null(A, tol), "relations": _null(relations, tol * np.abs(relations).max())}
    return [
        f"The {what} of {_join(names, _involved(N, tol))} lack full rank, which the conditions assume. Lower the rank."
        for what, N in null_spaces.items()
        if N.size
    ]


def _by_dimension(fit: Fit, tol: float) -> Uniqueness:
    model = fit.model
    constraints = constraints_on(fit.model, fit.constraint)
    p = fit.A.shape[1]
    unit = {name: _unit(np.asarray(getattr(model, name), float)) for name in constraints}
    sizes = np.outer(unit["A"][1], unit[model.loadings[-1]][1])
    M = np.asarray(model.factors()[1], float) * sizes
    sent, received = M.mT.reshape(-1, p), M.reshape(-1, p)
    # The rows and columns of the table together span A, so R itself may be singular, as a skew R of odd rank is.
    relations = (sent, received) if len(unit) == 2 else (np.vstack([sent, received]),)
    mixing = np.zeros((len(unit) * p,) * 2, bool)
    names, doubts = [], []
    up_to = _COLUMNS
    notes = ["A Pattern with enough zeros fixes the axes; a rotation only chooses among them."]
    for side, (name, constraint) in enumerate(constraints.items()):
        suffix = f" of {name}" if len(unit) == 2 else ""
        column_names = [dimension + suffix for dimension in dimension_names(fit)]
        names += column_names
        doubts += _deficient(unit[name][0], relations[side], column_names, tol)
        allowed = _allowed(unit[name][0], constraint, tol)
        if p > 1 and (uncovered := constraint.doubts_of_uniqueness()):
            doubts += uncovered
            continue
        if model.slice_weights:
            turns = _turns(allowed, *_absorbed(model, np.asarray(model.R, float) * sizes, None), tol)
            allowed = list(turns.swapaxes(0, 1))
            up_to += ", as far as small changes go"
            notes = ["The slices do not weight these dimensions differently enough to tell them apart."]
        mixing[side * p : (side + 1) * p, side * p : (side + 1) * p] = _mixing(allowed, tol)
    return _report(mixing, names, notes, doubts, up_to + (", given the biases" if model.with_axes(OBJECTS) else ""))


def _by_bimension(fit: Fit, tol: float) -> Uniqueness:
    model = fit.model
    n, p = fit.A.shape
    A, sizes = _unit(np.asarray(fit.A, float))
    R = np.asarray(fit.R, float)
    names = [f"bimension {i // 2 + 1}" for i in range(p)]
    if p % 2:
        names[-1] = dimension_names(fit)[-1]
    same = np.equal.outer(np.arange(p) // 2, np.arange(p) // 2)
    gipscal = model.freedom.inner_products
    substantial = sizes > tol**0.5 * sizes.max()
    doubts = _deficient(A * substantial, np.eye(p) if gipscal else R, names, tol)
    sizes = np.where(sizes > 0, sizes, 1)
    ones, notes = None, []
    if "constant" in model.estimated():
        w = np.linalg.lstsq(A, np.ones(n), rcond=tol)[0]
        if np.linalg.norm(A @ w - 1) <= tol * n**0.5:
            ones = w / sizes
            notes.append("A's columns span a column of ones, so the constant trades against them. Try constant=False.")
    allowed = [N / sizes[:, None] for N in _allowed(A, constraints_on(fit.model, fit.constraint)["A"], tol)]
    turns = _turns(allowed, *_absorbed(model, R, ones), tol)
    # Within a plane GIPSCAL may only turn. The skew model's planes are orthonormal by convention.
    within = (turns + turns.swapaxes(0, 1)) / 2 if gipscal else 0
    mixing = _involved(np.where(same[:, :, None], within, turns), tol)
    if gipscal:
        delta = np.linalg.norm(R - np.eye(p), axis=0)
        gaps = np.abs(delta[:, None] - delta[None, :])
        tied = (gaps <= 2 * tol * np.abs(R).max()) & ~same & mixing
        if tied.any():
            notes.append(f"The weights δ of {_join(names, tied.any(0))} are not distinct.")
    else:
        notes.append("Planes that share objects can mix; orthogonal ones are a convention. A Pattern can fix them.")
    return _report(mixing, names, notes, doubts, "a turn within each bimension")


def _tolerance(tol: float | None, single: bool) -> float:
    if tol is None:
        return 1e-4 if single else 1e-6
    if not 0 < float(number(tol, "tol", float)) < 1:
        raise ValueError(f"tol must lie between 0 and 1, but is {tol!r}.")
    return float(tol)


def uniqueness(subject: Fit | Constraint, *, tol: float | None = None) -> Uniqueness:
    """Tell whether the reconstruction determines the loadings, and name the dimensions that it does not.

    Parameters
    ----------
    subject : constraint or Fit
        A constraint is judged before fitting, by the corollary of Kiers and Takane (1993), and a fit by their
        theorem. A GIPSCAL fit is judged by section 5 of Kiers and Takane (1994): A has full rank and does not
        span a column of ones, and the δ are distinct. Values must be concrete, and a fit must be a single one.
    tol : float, optional
        The relative size below which a loading, an angle or a gap counts as zero: by default 1e-6 in float64
        and 1e-4 in float32. Raise it to find dimensions that are only barely determined.

    Returns
    -------
    Uniqueness
        With `unique` (True, False or None for undecided), `undetermined` and `reasons`. It prints as sentences.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> jd.uniqueness(jd.Pattern.from_clusters([["a", "b"], ["c"]])).unique
    True
    >>> jd.uniqueness(jd.Pattern.from_clusters([["a", "b", "c"], ["c"]])).undetermined
    ('dim1',)
    """
    if not isinstance(subject, (Fit, Constraint)):
        raise ValueError(f"subject must be a Fit or a constraint, but is of type {type(subject).__name__}.")
    if traced(subject):
        raise ValueError("uniqueness words its report from concrete values. Call it outside jit and vmap.")
    if isinstance(subject, Constraint):
        return _before(feasible_set(subject), tol)
    require_dimensions(subject, "uniqueness")
    if np.ndim(subject.loss):
        raise ValueError("subject must be one fit, but is a batch. Take fit i with fits[i].")
    if not (np.isfinite(subject.A).all() and np.isfinite(subject.R).all()):
        raise ValueError(f"subject has parameters that are not finite. {subject.message}")
    model, paired = subject.model, subject.model.freedom.paired
    if not (paired or model.takes_any_relations or model.slice_weights):
        return Uniqueness(None, (), (f"The conditions do not cover the model of {subject.fitter}.",))
    reason = constraints_on(model, subject.constraint)["A"].leaves_open()
    if reason and model.takes_any_relations and subject.A.shape[1] > 1:
        return Uniqueness(False, tuple(dimension_names(subject)), (reason,))
    return (_by_bimension if paired else _by_dimension)(subject, _tolerance(tol, subject.A.dtype == np.float32))
