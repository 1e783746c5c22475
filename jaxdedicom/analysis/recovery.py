"""Comparing fits with each other or with a planted model, up to what each model leaves undetermined."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxdedicom.analysis.normalize import rebased
from jaxdedicom.core.constraint import FREE, FeasibleSet
from jaxdedicom.core.description import DIMENSIONS, Freedom
from jaxdedicom.core.model import Model
from jaxdedicom.data.arguments import flag
from jaxdedicom.data.conversion import float_type, numbers
from jaxdedicom.data.labels import is_range_index, positions
from jaxdedicom.data.types import DataFrame
from jaxdedicom.linalg.assignment import assignment
from jaxdedicom.linalg.batching import one_by_one
from jaxdedicom.linalg.gower import to_complex, to_real
from jaxdedicom.linalg.small import diagonal, divide, eps, gram, inverse, lengths, mm, qr, root
from jaxdedicom.linalg.types import PyTree
from jaxdedicom.results.fit import Fit, FitConstraint, constraints_on, require_dimensions
from jaxdedicom.runtime.compiling import Program

Loadings: TypeAlias = Fit | Model | ArrayLike | DataFrame
"""A matrix of loadings, or what holds one."""
Alignable = TypeVar("Alignable", bound=Fit | Model)


def _sign(x: Array) -> Array:
    return jnp.where(x < 0, -1, 1).astype(x.dtype)


def _polar(M: Array) -> Array:
    U, _, Vt = one_by_one(lambda M: tuple(jnp.linalg.svd(M)))(M)
    return mm(U, Vt)


def _axes(
    A: Array, target: Array, constraint: FeasibleSet, rigid: bool, fixed: bool, permute: bool
) -> tuple[Array, Array, Array]:
    """Return the T that takes A nearest to the target, its inverse, and the order of the columns' constraints.

    `rigid` allows no stretching, and `fixed` says that the model itself determines the axes.
    """
    p = A.shape[1]
    order = jnp.arange(p)
    eye = jnp.eye(p, dtype=A.dtype)
    free = constraint.freedom_left(Freedom.SCALING if fixed else Freedom.MIXING).only_span_matters
    if free and rigid:
        Q = _polar(mm(A.T, target))
        return Q, Q.T, order
    sizes, wanted = lengths(A), lengths(target)
    G, C = gram(A / sizes), mm((A / sizes).T, target / wanted)
    if free:
        T = mm(inverse(G), C)
    else:
        mixing = eye > 0 if fixed or rigid else constraint.mixing(A / sizes)
        # Entry (l, m, t) is the weight of column m where column l is turned to column t of the target.
        options = mm(inverse(G[None] * mixing[:, :, None] * mixing[:, None, :]), C)
        order = assignment(root((options * C[None]).sum(1))) if permute else order
        T = options[order, :, jnp.arange(p)].T
        T = jnp.where(constraint.lowest < T, T, -T)
    T = divide(T, root((T * mm(G, T)).sum(0, keepdims=True)))
    back = one_by_one(jnp.linalg.inv)(T)
    # A target at right angles to a dimension would lose that dimension, and the reconstruction with it.
    sound = jnp.abs(back).max() * jnp.abs(T).max() < eps(A) ** (-1 / 3)
    T, back = jnp.where(sound, T, eye[:, order]), jnp.where(sound, back, eye[order])
    wanted = sizes[:, order] if rigid else wanted
    return T * wanted / sizes.T, back * sizes / wanted.T, order


def _planes(model: Any, target: Array, constraint: FeasibleSet, permute: bool) -> tuple[Model, Array]:
    """Match the bimensions and turn each in its plane. A reflection would reverse the asymmetry."""
    Z, goal = to_complex(model.A), to_complex(target)
    p, even = target.shape[1], 2 * len(model.delta)
    order = jnp.arange(even // 2)
    C = mm(Z.conj().T, goal)
    if constraint.freedom_left(model.freedom) is Freedom.UNITARY:
        Z = mm(Z, _polar(C))
    else:
        if permute and model.freedom is not Freedom.ORDERED_PLANES and even > 2:
            order = assignment(jnp.abs(C) / (lengths(jnp.abs(Z)).T * lengths(jnp.abs(goal))))
        turn = C[order, jnp.arange(even // 2)]
        Z = Z[:, order] * jnp.where(turn == 0, 1, jnp.sign(turn))[None, :]
    odd = model.A[:, even:] * _sign((model.A * target)[:, even:].sum(0, keepdims=True))
    columns = jnp.concatenate([(2 * order[:, None] + jnp.arange(2)[None, :]).ravel(), jnp.arange(even, p)])
    return model.replace(A=jnp.concatenate([to_real(Z), odd], axis=1), delta=model.delta[order]), columns


def _slice_weights(model: Any, name: str, target: Array, rigid: bool) -> Model:
    """Match the signs of the weights in the slices, of which one is free in each dimension and one in each slice."""
    D = getattr(model, name)
    agreement = D * target
    G = gram(agreement)
    columns = _sign(mm(_sign(G[diagonal(G).argmax()])[None, :], G))
    rows = _sign((agreement * columns).sum(1, keepdims=True))
    factor = columns if rigid else columns * lengths(target) / lengths(D)
    return model.replace(**{name: rows * D * factor}, R=model.R / (factor.T * factor))


def _dimensions(
    model: Any, constraints: dict[str, FeasibleSet], target: dict[str, Array], rigid: bool, permute: bool
) -> tuple[Model, dict[str, Array]]:
    """Turn each matrix of loadings to its target, with R making up for it; also return each one's new order."""
    factors, fixed = model.freedom is Freedom.FACTORS, model.freedom is Freedom.SCALING
    uncorrelated = constraints["A"].freedom_left(model.freedom) is Freedom.FACTORS
    moved, backs, orders = {}, {}, {}
    for name, constraint in constraints.items():
        A = getattr(model, name)
        T, backs[name], orders[name] = _axes(A, target.get(name, A), constraint, rigid or uncorrelated, fixed, permute)
        moved[name] = mm(A, T)
    moved["R"] = mm(backs["A"], model.R, backs[model.loadings[-1]].T)
    model = (model.reordered(DIMENSIONS, orders["A"]) if fixed else model).replace(**moved)
    if factors and not uncorrelated:
        size = jnp.where(diagonal(model.R) == 0, 1, root(jnp.abs(diagonal(model.R))))[None, :]
        model = model.replace(A=model.A * size, R=model.R / (size.T * size))
    if model.slice_weights in target:
        model = _slice_weights(model, model.slice_weights, target[model.slice_weights], rigid)
    return model, orders


def _in_matching_order(model: Model, target: dict[str, Array], permute: bool) -> Model:
    """Match the dimensions to the target's where their loadings must stay as they are."""
    A, goal = model.A / lengths(model.A), target["A"] / lengths(target["A"])
    model = model.reordered(DIMENSIONS, assignment(mm(A.T, goal))) if permute else model
    name = model.slice_weights
    return _slice_weights(model, name, target[name], True) if name in target else model


def aligned(
    model: Model, constraint: FitConstraint, target: dict[str, Array], rigid: bool, permute: bool
) -> tuple[Model, FitConstraint]:
    """Return one model nearest to the target's `landmarks`, and its constraint in the new order of dimensions."""
    each = constraints_on(model, constraint)
    if model.freedom is Freedom.NONE:
        return model, constraint
    if each["A"].freedom_left(model.freedom) is Freedom.NONE:
        return _in_matching_order(model, target, each["A"].interchangeable), constraint
    if model.freedom.paired:
        model, order = _planes(model, target["A"], each["A"], permute)
        orders = {"A": order}
    else:
        model, orders = _dimensions(model, each, target, rigid, permute)
    moved: list[FeasibleSet | None] = []
    for name, on_matrix in each.items():
        moved.append(None if on_matrix is FREE else on_matrix.reordered(orders[name]))
    if len(moved) == 1 or (not isinstance(constraint, tuple) and moved[0] is constraint):
        return model, moved[0]
    return model, tuple(moved)


def aligned_in_form(model: Model, constraint: FitConstraint, target: dict[str, Array]) -> Model:
    """Return one model nearest to a target while its loadings have the same lengths and angles as the target's.

    A free transformation would make them nearly dependent, and R huge, wherever a direction is far from the target's.
    """
    constraints = constraints_on(model, constraint).values()
    if any(each.freedom_left(model.freedom) is not Freedom.MIXING for each in constraints):
        # Columns with constraints of their own are told apart by those constraints.
        permute = all(each.interchangeable for each in constraints)
        return aligned(model, constraint, target, False, permute)[0]
    changes = {}
    for name in model.loadings:
        (Q, T), (goal, form) = qr(getattr(model, name)), qr(target[name])
        turn = _polar(mm(Q.T, goal))
        changes[name] = mm(Q, turn, form), one_by_one(jnp.linalg.solve)(form, mm(turn.T, T))
    return rebased(model, changes)


def landmarks(model: Model) -> dict[str, Array]:
    """Return the parameters by which a model is aligned."""
    return {name: getattr(model, name) for name in (*model.loadings, model.slice_weights) if name}


def _parts(x: Loadings, name: str) -> dict[str, Array]:
    """Return the matrices that take part in an alignment."""
    model = x.model if isinstance(x, Fit) else x
    if isinstance(x, Fit):
        require_dimensions(x, "A comparison of loadings")
    if isinstance(model, Model):
        return landmarks(model)
    A = numbers(x, name)
    if A.ndim < 2:
        raise ValueError(f"{name} must be a Fit, a model or n x rank loadings, but has shape {A.shape}.")
    return {"A": A.astype(float_type(A.dtype, name))}


def _shown_parts(x: Loadings, name: str) -> dict[str, Array]:
    """Return the `_parts` with a model's `loading_matrix` in place of its A."""
    parts, model = _parts(x, name), getattr(x, "model", x)
    if not (isinstance(model, Model) and model.loadings_are_derived):
        return parts
    of_each = type(model).loading_matrix
    for _ in range(model.A.ndim - 2):
        of_each = jax.vmap(of_each)
    return parts | {"A": of_each(model)}


def _pair(fit: Any, target: Any, same_rank: bool = True, shown: bool = True) -> tuple[Array, dict[str, Array]]:
    """Return the fit's loadings, and the target's matrices in the fit's order and dtype."""
    parts_of = _shown_parts if shown else _parts
    parts, goal = parts_of(fit, "fit"), parts_of(target, "target")
    A, shape = parts["A"], goal["A"].shape
    if shape[-2] != A.shape[-2] or (same_rank and shape[-1] != A.shape[-1]) or shape[:-2] not in ((), A.shape[:-2]):
        shared = "objects and rank" if same_rank else "objects"
        raise ValueError(
            f"target must have the fit's {shared}, and be one or a batch like the fit, but "
            f"its loadings have shape {shape} against {A.shape}."
        )
    dtype = float_type(A.dtype, "fit")
    in_both = {name: x for name, x in goal.items() if name in parts}
    goal = {name: jnp.asarray(x, dtype) for name, x in in_both.items() if x.shape[-2] == parts[name].shape[-2]}
    model, other = (getattr(x, "model", x) for x in (fit, target))
    if isinstance(model, Model) and isinstance(other, Model):
        model.check_comparable(other)
    for name in goal:
        kind = "labels" if name == "A" or name in model.loadings else "slices"
        names, theirs = getattr(fit, kind, None), getattr(target, kind, None)
        if hasattr(target, "columns") and not is_range_index(target.index):
            theirs = tuple(target.index.tolist())
        if names and theirs and names != theirs:
            goal[name] = goal[name][..., np.array(positions(names, theirs, "fit", "target")), :]
    return A, goal


def _each(function: Callable[..., PyTree], A: Array, goal: dict[str, Array]) -> Callable[..., PyTree]:
    """Map a function of (fit, target) over the batch axes of A."""
    for _ in range(A.ndim - 2):
        function = jax.vmap(function, (0, 0 if goal["A"].ndim > 2 else None))
    return function


@Program
def _align(rigid: bool, model: Model, constraint: FitConstraint, goal: dict[str, Array]) -> tuple[Model, FitConstraint]:
    def one(constrained: tuple[Model, FitConstraint], goal: dict[str, Array]) -> tuple[Model, FitConstraint]:
        return aligned(*constrained, goal, rigid, True)

    return _each(one, model.A, goal)((model, constraint), goal)


def align(fit: Alignable, target: Loadings, *, orthogonal: bool = False) -> Alignable:
    """Return the form of a fit whose loadings are nearest to a target's. The reconstruction stays.

    Only what the model and its constraint leave open changes:

    - free loadings: any invertible transformation; for `minres`, a rotation;
    - columns with constraints of their own, and `dedicom3`: the order and signs of the dimensions, their lengths,
      the signs of D, and any mixing of columns that the constraint permits;
    - bimensions: their order and a turn of each plane; for `escoufier_grorud`, any unitary transformation.

    Where lengths are open, each column takes that of the target's. If the target is at right angles to a
    dimension, no transformation exists and the axes stay.

    Parameters
    ----------
    fit : Fit or model
        One or a batch.
    target : Fit, model or array of shape (n, rank)
        One, or a batch like `fit`. Labelled objects are matched by label.
    orthogonal : bool
        Allow only rotations and reflections, which keep orthonormal loadings so.

    Returns
    -------
    Fit or model

    Examples
    --------
    >>> import numpy as np, jaxdedicom as jd
    >>> model = jd.DedicomModel(np.eye(3, 2), np.array([[1.0, 2], [3, 4]]))
    >>> jd.align(model, [[0, 1], [-1, 0], [0, 0]]).R.tolist()
    [[4.0, -3.0], [-2.0, 1.0]]
    """
    if not isinstance(fit, (Fit, Model)):
        raise ValueError(f"fit must be a Fit or a model, which says what may change, but is {type(fit).__name__}.")
    goal = _pair(fit, target, shown=False)[1]
    rigid = flag(orthogonal, "orthogonal")
    if isinstance(fit, Model):
        return _align(rigid, fit, None, goal)[0]
    model, constraint = _align(rigid, fit.model, fit.constraint, goal)
    return replace(fit, model=model, constraint=constraint, dimensions=getattr(target, "dimensions", None))


@partial(jax.jit, static_argnums=2)
def _congruence(A: Array, goal: dict[str, Array], match: bool) -> Array:
    def one(A: Array, goal: dict[str, Array]) -> Array:
        C = mm((A / lengths(A)).T, goal["A"] / lengths(goal["A"]))
        return diagonal(jnp.abs(C)[assignment(jnp.abs(C))] if match else C)

    return _each(one, A, goal)(A, goal)


def congruence(fit: Loadings, target: Loadings, *, orthogonal: bool = False) -> Array:
    """Return Tucker's congruence, the cosine, of each column of the target's A with its match in the fit.

    A `Fit` or a model is first brought to the target by `align`, whose arguments these are. Bare loadings, such
    as `fit.A` after a rotation, are matched by order and sign only. So is a `loading_matrix` of a model of your own.

    Returns
    -------
    Array, shape (rank,)
        In the order of the target's columns; one is perfect.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> [round(float(x), 2) for x in jd.congruence([[0, -2], [3, 0], [4, 0]], [[1, 0], [0, 1], [0, 0]])]
    [1.0, 0.6]
    """
    if isinstance(fit, (Fit, Model)) and not (fit.model if isinstance(fit, Fit) else fit).loadings_are_derived:
        return _congruence(*_pair(align(fit, target, orthogonal=orthogonal), target), False)
    if flag(orthogonal, "orthogonal"):
        raise ValueError("orthogonal needs a Fit or a model: bare loadings are never rotated. Leave it out.")
    return _congruence(*_pair(fit, target), True)


@jax.jit
def _angles(A: Array, goal: dict[str, Array]) -> Array:
    def one(A: Array, goal: dict[str, Array]) -> Array:
        bases = qr(A)[0], qr(goal["A"])[0]
        narrow, wide = sorted(bases, key=lambda Q: Q.shape[1])
        C = mm(wide.T, narrow)
        # The cosines alone lose half the digits of a small angle.
        sines, cosines = (one_by_one(jnp.linalg.svdvals)(M) for M in (narrow - mm(wide, C), C))
        return jnp.arctan2(sines, cosines[::-1])

    return _each(one, A, goal)(A, goal)


def subspace_angles(fit: Loadings, target: Loadings) -> Array:
    """Return the principal angles between the spans of two sets of loadings, in radians, largest first.

    Parameters
    ----------
    fit, target : Fit, model or array of shape (n, rank)
        Each with independent columns. The ranks may differ; there are as many angles as the lower one.
        Batches and labels are as for `align`.

    Examples
    --------
    >>> import numpy as np, jaxdedicom as jd
    >>> np.degrees(jd.subspace_angles([[1, 0], [0, 1], [0, 1]], np.eye(3, 2))).round().tolist()
    [45.0, 0.0]
    """
    return _angles(*_pair(fit, target, same_rank=False))
