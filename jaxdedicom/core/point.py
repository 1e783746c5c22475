"""A model with its gradient and curvature, and the steps that follow from those."""

from collections.abc import Callable, Mapping
from functools import partial
from types import MappingProxyType
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxdedicom.core.curvature import Metric, as_rows, damped, metric_diagonal, metric_inverse
from jaxdedicom.core.face import Face
from jaxdedicom.core.model import Model, Parameters
from jaxdedicom.core.problem import Problem
from jaxdedicom.core.row_grams import ROWWISE_LIMIT, row_outers
from jaxdedicom.linalg.small import add_axes, diagonal, divide, inverse, rowwise

Solve: TypeAlias = Callable[[Parameters], Parameters]
"""A preconditioner, which turns a gradient into a step with the sign reversed."""
Masks: TypeAlias = dict[str, Array | None]


class Point(NamedTuple):
    """A model with what a method needs to know at it."""

    model: Model
    objective: Array
    stationarity: Array
    gradient: Parameters
    """Half the objective's gradient, projected on any linear constraint."""
    curvature: Parameters
    metric: dict[str, Metric]
    noise: Array
    """How far rounding can move the objective."""
    solve: Solve | None = None
    """The preconditioner of all the parameters, where it is known already."""
    faces: Mapping[str, Face] = MappingProxyType({})
    """For loadings in a set that is known by its projection. Their `gradient` is the face's residual."""

    def on_faces(self, problem: Problem) -> "Point":
        """Return the point with its `faces`, given one with the plain gradient."""
        faces = {}
        for name in self.model.loadings:
            constraint = self.model.constraint_on(problem, name)
            if constraint.by_projection:
                x = getattr(self.model, name)
                faces[name] = Face.at(constraint.project, x, self.gradient[name], self.curvature[name])
        point = self._replace(faces=faces)
        return point._replace(gradient=point.followable(self.gradient))

    def followable(self, gradient: Parameters) -> Parameters:
        """Return what the faces leave of a plain gradient at this point."""
        return gradient | {name: face._replace(gradient=gradient[name]).residual() for name, face in self.faces.items()}


def tangent(problem: Problem, model: Model, changes: Parameters) -> Parameters:
    """Project changes of the parameters on the linear constraints."""
    return {name: model.constraint_on(problem, name).tangent(x) for name, x in changes.items()}


def off_bound(problem: Problem, point: Point) -> Masks | None:
    """Return the entries that no bound stops when each takes its own Newton step; None without bounds."""

    def newton_step(name: str) -> Array:
        g = point.gradient[name]
        if name in point.metric:
            return divide(g, metric_diagonal(point.metric[name], g.ndim))
        return divide(as_rows(g), add_axes(diagonal(point.curvature[name]), 2)).reshape(g.shape)

    parameters = point.model.parameters().items()
    free = {k: point.model.constraint_on(problem, k).movable(x, partial(newton_step, k)) for k, x in parameters}
    if not jax.tree.leaves(free):
        return None
    return {k: jnp.ones(point.gradient[k].shape, bool) if mask is None else mask for k, mask in free.items()}


def _masked(x: Array, mask: Array | None) -> Array:
    return x if mask is None else jnp.where(mask, x, 0)


def preconditioner(problem: Problem, point: Point, names: tuple[str, ...], free: Masks | None = None) -> Solve:
    """Return the function that turns a gradient into the least-squares step of each row, with the sign reversed.

    `free` maps names to the entries that may move; by default those are what the constraint leaves free.
    """
    if point.solve is not None:
        return point.solve
    model = point.model
    solvers: dict[str, Callable[[Array], Array]] = {}
    masks: Masks = {}
    for name in names:
        masks[name] = mask = model.constraint_on(problem, name).mask() if free is None else free[name]
        if name in model.linear:
            continue
        H = damped(point.curvature[name])
        if mask is not None and mask.ndim == 2 and mask.size * H.shape[-1] <= ROWWISE_LIMIT:
            H = jnp.where(row_outers(mask), add_axes(H, 3), 0)
        face = point.faces.get(name)
        solvers[name] = partial(rowwise, H=inverse(H)) if face is None else face.solver(H, inverse(H))
    solve = metric_inverse({k: m for k, m in point.metric.items() if k in names})

    def masked(x: Parameters) -> Parameters:
        return {name: _masked(change, masks[name]) for name, change in x.items()}

    def apply(gradient: Parameters) -> Parameters:
        x = masked(gradient)
        steps = {k: by_rows(as_rows(x[k])).reshape(x[k].shape) for k, by_rows in solvers.items()}
        return tangent(problem, model, masked(steps | solve(x)))

    return apply


def along_faces(problem: Problem, point: Point, changes: Parameters) -> Parameters:
    """Project changes of the parameters on what the constraints allow in both directions."""
    model = point.model
    allowed = {k: model.constraint_on(problem, k).along_face(getattr(model, k), x) for k, x in changes.items()}
    return allowed | {name: face.tangent()(changes[name]) for name, face in point.faces.items()}


def face_preconditioner(problem: Problem, point: Point) -> Solve:
    """Return the `preconditioner` of all the parameters, for the changes that `along_faces` keeps."""
    model = point.model
    faces = {name: model.constraint_on(problem, name).face(x) for name, x in model.parameters().items()}
    free = faces if jax.tree.leaves(faces) else None
    rowwise = preconditioner(problem, point, tuple(model.parameters()), free)
    return lambda gradient: along_faces(problem, point, rowwise(along_faces(problem, point, gradient)))
