"""What the loop asks of a method."""

from collections.abc import Mapping
from copy import copy
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdedicom.core.constraint import FeasibleSet
from jaxdedicom.core.model import DedicomModel, Model, RescalModel
from jaxdedicom.core.objective import criterion, evaluate
from jaxdedicom.core.problem import Problem
from jaxdedicom.linalg.types import Flag, Scalar
from jaxdedicom.runtime.ownership import is_ours


class State(NamedTuple):
    """What a method carries from one step to the next.

    Attributes
    ----------
    model
    objective : scalar
    stationarity : scalar
        What `tol` bounds.
    cache : pytree
        The method's own.
    """

    model: Model
    objective: Array
    stationarity: Array
    cache: Any = None

    @classmethod
    def at(cls, problem: Problem, model: Model, cache: Any = None) -> "State":
        """Return the state at a model, measured by the library's loss."""
        point = evaluate(problem, model)
        return cls(model, point.objective, point.stationarity, cache)


class Method:
    """A pair of pure functions, `init` and `step`. Subclass it and write `step` to add a method.

    A subclass is refused under a constraint unless it writes `takes`, and under a loss unless it sets `takes_any_loss`.

    A method is a static argument of `jit`, so equal settings should compare equal: use a frozen dataclass.
    """

    monotone: ClassVar[bool] = False
    """Whether no step can raise the objective."""
    max_iter: ClassVar[int] = 10_000
    """The default iteration limit."""
    dense: ClassVar[bool] = False
    """Whether the step reads single cells, which a sparse table does not offer."""
    takes_shortcuts: ClassVar[bool] = True
    """Whether the method may be given a smaller problem with the same solution."""
    takes_any_loss: ClassVar[bool] = False
    """Whether it also fits other losses than squares, and effects, covariates and an offset."""
    takes_penalty: ClassVar[bool] = False
    """Whether it minimises an objective with other terms than the ridge."""

    def init(self, problem: Problem, start: Model | Array) -> State:
        """Return the first state, from a model or from n x p loadings for X = A R A'."""
        return State.at(problem, criterion(problem).with_regression(as_model(problem, start)))

    def step(self, problem: Problem, state: State) -> State:
        """Return the next state."""
        raise NotImplementedError

    def report(self, problem: Problem, state: State) -> dict[str, Array]:
        """Return figures about the last state for `Fit.details`."""
        return {}

    @property
    def products_only(self) -> bool:
        """Whether the method is sure to read the table only through products with thin matrices."""
        return not (self.dense or self.has_user_code)

    @property
    def subject(self) -> "Method":
        """The method whose steps these are, for one that only watches another."""
        return self

    @property
    def ignores_padding(self) -> bool:
        """Whether the method is sure to leave the zeros of a padded problem alone."""
        return False

    @property
    def has_user_code(self) -> bool:
        """Whether the method runs code of a user's, which may read values that change between calls."""
        return not is_ours(type(self))

    def user_code(self, problem: Problem, model: Model) -> Any:
        """Run all of that code once, so that a trace shows what it does now."""
        state = self.step(problem, self.init(problem, self.completed(problem, model)))
        return state, self.report(problem, state)

    def split(self) -> tuple["Method", dict[str, Scalar]]:
        """Return a method that can be static, and the numbers of this one that a program must be given instead."""
        return self, {}

    def with_numbers(self, numbers: Mapping[str, Scalar], unit: Scalar = 1) -> "Method":
        """Undo `split`, for a problem whose cells have been divided by `unit`."""
        if not numbers:
            return self
        method = copy(self)
        vars(method).update(numbers)
        return method

    def accepts(self, numbers: Mapping[str, Scalar]) -> Flag:
        """Tell whether such numbers would have passed the checks of concrete ones."""
        return True

    def completed(self, problem: Problem, model: Model) -> Model:
        """Return the start for `init` from a model of which only the loadings mean anything yet."""
        return model

    def _first_model(self, problem: Problem, start: Model | Array) -> Model:
        """Return a model as it is, and complete one from bare loadings."""
        model = as_model(problem, start)
        return model if isinstance(start, Model) else self.completed(problem, model)

    def before_init(self, problem: Problem, model: Model) -> State | None:
        """Return a state from which one `step` gives exactly what `init` would, if there is one.

        The loop then takes that step itself, so that the step is compiled once instead of twice.
        """
        return None

    def takes(self, constraint: FeasibleSet) -> bool:
        """Tell whether the step keeps a constraint. By default it keeps none."""
        return type(constraint) is FeasibleSet


def as_model(problem: Problem, start: Model | Array) -> Model:
    """Return a start as a model. Bare loadings are those of X = A R A', which in a stack has an R for each slice."""
    if isinstance(start, Model):
        return criterion(problem).as_searched(_for_each_slice(problem, start))
    A = problem.constraint.project(jnp.asarray(start, problem.total.dtype))
    model = _for_each_slice(problem, DedicomModel(A, jnp.zeros((A.shape[1],) * 2, A.dtype)))
    return criterion(problem).as_searched(model.as_start(problem))


def _for_each_slice(problem: Problem, model: Model) -> Model:
    slices = problem.table.shape[:-2]
    if not slices or type(model) is not DedicomModel:
        return model
    return RescalModel(model.A, jnp.broadcast_to(model.R, (*slices, *model.R.shape[-2:])))
