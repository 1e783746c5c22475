"""The option `penalty`: functions of the model as a fit reports it, made into a term of the objective."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdedicom.core.counting import shiftable
from jaxdedicom.core.model import Model, Parameters
from jaxdedicom.core.problem import Problem
from jaxdedicom.core.terms import PENALTY, Term
from jaxdedicom.data.storage.base import Storage
from jaxdedicom.data.types import Labels
from jaxdedicom.fitting.spec import ModelSpec
from jaxdedicom.fitting.types import Penalty
from jaxdedicom.linalg import loops
from jaxdedicom.linalg.pytree import pytree
from jaxdedicom.linalg.small import add_axes, eps, signs
from jaxdedicom.linalg.solve import choose
from jaxdedicom.linalg.types import DType
from jaxdedicom.penalties.attributes import Attributes
from jaxdedicom.runtime.closures import Closure

Penalties = tuple[Attributes | Closure, ...]
"""Functions of a model that are pytrees, so that a program can be given them."""


def _as_closure(function: object, like: Model, dtype: DType) -> Closure:
    if not callable(function):
        raise ValueError(
            "penalty must be a function of the model, Attributes(D, weight) or a list of those, but is of type "
            f"{type(function).__name__}. For a number, use ridge."
        )

    def one_number(model: Model) -> Array:
        value = function(model)
        if value is None or jnp.ndim(value) or jnp.iscomplexobj(value):
            found = "None" if value is None else f"{jnp.result_type(value)} of shape {jnp.shape(value)}"
            raise ValueError(f"penalty must return one real number, but returns {found}. Sum it.")
        return jnp.asarray(value, dtype)

    return Closure.of(one_number, like)


def checked_penalties(
    penalty: Penalty, spec: ModelSpec, rank: int, labels: Labels | None, storage: Storage
) -> Penalties:
    """Check a fitter's `penalty`. A fit of rank 0 has no model to penalise."""
    if penalty is None or not rank:
        return ()
    n, dtype = storage.shape[-1], storage.dtype
    shapes = spec.shapes(n, rank, storage.shape[0])
    arrays: dict[str, Any] = {name: jax.ShapeDtypeStruct(shape, dtype) for name, shape in shapes.items()}
    like = spec.new_model(**arrays)
    return tuple(
        each.bind(labels, n, dtype) if isinstance(each, Attributes) else _as_closure(each, like, dtype)
        for each in (penalty if isinstance(penalty, (list, tuple)) else [penalty])
    )


@pytree
@dataclass(frozen=True, eq=False)
class UserPenalty(Term):
    """The sum of a user's penalties. They see the model as it is reported, so no change of scale can evade them."""

    functions: Penalties
    unit: Array  # Of the problem's cells.
    weight: Array  # The unit of its weights.
    spec: ModelSpec = field(metadata={"static": True})

    def seen(self, problem: Problem, term: Model) -> Model:
        """Return a term in its reported form, but on its own axes where the penalty may choose those."""
        if problem.predictors is not None and self.spec.centres:
            shifts = shiftable(problem, term, problem.glm.free_kinds)
            loadings: Parameters = {name: getattr(term, name) for name in shifts}
            term = term.replace(**{name: A - shifts[name] * A.mean(0, keepdims=True) for name, A in loadings.items()})
        if self.spec.penalty_chooses_axes:
            return term.at_reported_scale(problem)
        return self.spec.reported_form(problem, term)

    def in_data_units(self, term: Model) -> Array:
        """Return the penalty of a term that is in its reported form already."""
        first, *others = (function(term.scaled(self.unit)) for function in self.functions)
        return sum(others, first)

    def _in_problem_units(self, term: Model) -> Array:
        return self.in_data_units(term) / self.unit / self.weight / self.unit

    def value(self, problem: Problem, model: Model) -> Array:
        term = model.own_term()
        return jnp.zeros_like(problem.total) if term is None else self._in_problem_units(self.seen(problem, term))

    def reported_form(self, problem: Problem, term: Model) -> Model:
        """Return the term on the usual axes if the penalty is indifferent to them, and otherwise on its own."""
        own = self.seen(problem, term)
        if self.spec.penalty_chooses_axes and own.lengths_free(problem):
            own = self._if_indifferent(problem, own.by_strength(problem.strictest), own)
            own = self._if_indifferent(problem, own.with_usual_slice_weights(), own)
            for name in own.loadings:
                own = self._with_usual_signs(problem, own, name)
        return self._if_indifferent(problem, self.spec.reported_form(problem, term), own)

    def _if_indifferent(self, problem: Problem, wanted: Model, term: Model) -> Model:
        """Return the wanted form of a term, unless that has another penalty."""
        here, there = self._in_problem_units(term), self._in_problem_units(wanted)
        return choose(jnp.abs(there - here) <= 100 * eps(here) * (jnp.abs(here) + problem.total), wanted, term)

    def _with_usual_signs(self, problem: Problem, term: Model, name: str) -> Model:
        """Make each column's largest entry positive where the penalty allows. Otherwise the start would decide."""

        def reflect(term: Model, group: Array) -> tuple[Model, None]:
            leading_sign = signs(getattr(term, name))[0, group.argmax()]
            return self._if_indifferent(problem, _reflected(term, name, jnp.where(group, leading_sign, 1)), term), None

        # A penalty that ties the columns to each other may still let all of them be reflected together.
        rank = term.A.shape[1]
        groups = np.vstack([np.ones(rank, bool), np.eye(rank, dtype=bool)])
        return loops.scan(reflect, term, groups)[0]


def _reflected(term: Model, name: str, sign: Array) -> Model:
    """Multiply the columns of some loadings by signs, and let R make up for that."""
    R = term.reported()["R"]
    if name == term.loadings[0]:
        R = R * add_axes(sign[:, None], R.ndim)
    if name == term.loadings[-1]:
        R = R * add_axes(sign[None, :], R.ndim)
    return term.replace(R=R, **{name: getattr(term, name) * sign[None, :]})


def _user_penalty(problem: Problem) -> UserPenalty | None:
    return next((term for term in problem.terms if isinstance(term, UserPenalty)), None)


def reported_form(spec: ModelSpec, problem: Problem, term: Model) -> Model:
    """Return a fitted term in its documented form, as far as any penalty leaves that open."""
    return (_user_penalty(problem) or spec).reported_form(problem, term)


def penalty_details(problem: Problem, reported: Model) -> dict[str, Array]:
    """Return the value of any penalty, for `Fit.details`."""
    penalty = _user_penalty(problem)
    return {} if penalty is None else {PENALTY: penalty.in_data_units(reported)}
