"""The frame of the papers' methods: fill the holes, update A, regress the rest."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from jax import Array

from jaxdedicom.core.constraint import FeasibleSet
from jaxdedicom.core.method import Method, State
from jaxdedicom.core.model import Model
from jaxdedicom.core.objective import criterion
from jaxdedicom.core.problem import Problem
from jaxdedicom.core.squares.regression import regressed
from jaxdedicom.data.tracing import traced
from jaxdedicom.linalg.types import Flag, PyTree, Scalar
from jaxdedicom.methods.others import fit_others


def filled(problem: Problem, model: Model) -> Problem:
    """Return the complete problem whose holes hold the model's values; lowering its loss lowers the real one."""
    return criterion(problem).filled(model)


def finished(problem: Problem, work: Problem, model: Model, cache: object = None) -> State:
    """Return the state after new loadings: the linear parameters regressed on `work`, then any others."""
    return State.at(problem, regressed(work, model).with_others_updated(problem), cache)


def as_setting(number: Any) -> Scalar | None:
    """Return one real number as a float, or as it is if it is traced; None for anything else."""
    if isinstance(number, (int, float)) or (getattr(number, "shape", None) == () and number.dtype.kind in "fiu"):
        return number if traced(number) else float(number)
    return None


@dataclass(frozen=True)
class Relaxed(Method):
    """A method whose steps are multiplied by a factor, which must lie where over-relaxation can converge."""

    relaxation: Scalar = 1.0

    def __post_init__(self) -> None:
        relaxation = as_setting(self.relaxation)
        if relaxation is None or not (traced(relaxation) or self.accepts({"relaxation": relaxation})):
            raise ValueError(
                f"relaxation must be a number between 0 and 2, but is {self.relaxation!r}. Use 1 for none."
            )
        vars(self)["relaxation"] = relaxation

    def split(self) -> tuple[Method, dict[str, Scalar]]:
        if not traced(self.relaxation):
            return self, {}
        return self.with_numbers({"relaxation": 1.0}), {"relaxation": self.relaxation}

    def accepts(self, numbers: Mapping[str, Any]) -> Flag:
        return not numbers or (numbers["relaxation"] > 0) & (numbers["relaxation"] < 2)


@dataclass(frozen=True)
class Update(Method):
    """Make a method from a function ``update(X, A) -> A`` for X = A R A'.

    The function gets the table with its holes filled from the model, and orthonormal loadings. What it
    returns is projected on any constraint and orthonormalised, and R is the regression A'XA. Where a constraint fixes
    the axes, the columns only get length one. Under a loss, X is A R A' moved a little down the slope of each
    cell, and `fit_others` finds R, the effects and the coefficients.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> def takane(X, A):
    ...     R = A.T @ X @ A
    ...     return X @ A @ R.T + X.T @ A @ R
    >>> bool(jd.dedicom([[3.0, 1, 0], [0, 2, 1], [1, 0, 1]], 2, method=jd.methods.Update(takane)).converged)
    True
    """

    update: Callable[[Array, Array], Array]
    dense: ClassVar[bool] = True
    takes_any_loss: ClassVar[bool] = True

    def takes(self, constraint: FeasibleSet) -> bool:
        return True

    @property
    def has_user_code(self) -> bool:
        return True

    def user_code(self, problem: Problem, model: Model) -> PyTree:
        # A subclass may have changed more than the function, which alone is much quicker to trace.
        suits = type(self) is Update and len(problem.table.shape) == 2
        return self.update(problem.X, model.A) if suits else super().user_code(problem, model)

    def step(self, problem: Problem, state: State) -> State:
        term = state.model.own_term()
        if not term.free_relations or len(term.loadings) > 1 or term.problem_for_factors(problem) is not problem:
            raise ValueError("An update(X, A) function suits X = A R A' only. For other models, subclass Method.")
        work = filled(problem, state.model)
        A = self.update(work.X, term.A)
        if getattr(A, "shape", None) != term.A.shape:
            raise ValueError(f"update(X, A) must return loadings of shape {term.A.shape}.")
        A = problem.constraint.project(A.astype(work.total.dtype))
        moved = term.replace(A=problem.constraint.standardized(A))
        if criterion(problem).regressed_names(state.model):
            return finished(problem, work, moved)
        moved = criterion(work).with_regression(moved)
        return State.at(problem, fit_others(problem, state.model.replace(**moved.parameters())))
