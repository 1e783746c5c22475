"""A checked call of a fitter, parted into what is static and what is traced."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxdedicom.core.constraint import FeasibleSet
from jaxdedicom.core.loop import fresh_trend
from jaxdedicom.core.method import Method
from jaxdedicom.core.model import Model
from jaxdedicom.core.predictors import Predictors
from jaxdedicom.core.tolerance import default_tol
from jaxdedicom.data.storage.base import Storage
from jaxdedicom.data.types import Label, Labels
from jaxdedicom.fitting.penalty import Penalties
from jaxdedicom.fitting.spec import ModelSpec
from jaxdedicom.linalg.types import AnyArray, Flag, PyTree


@dataclass(frozen=True)
class Names:
    """Those of a call's covariates, and of its factors with their levels."""

    covariates: Labels = ()
    factors: tuple[tuple[Label, Labels], ...] = ()


NO_NAMES = Names()


@dataclass(frozen=True)
class Plan:
    """All that is static in a fit; equal plans share compiled code."""

    spec: ModelSpec
    method: Method
    rank: int
    init: str  # A named start, or "given".
    n_starts: int
    max_iter: int
    model_code: Hashable = None  # The fingerprint of a user's own model or loss.
    method_code: Hashable = None  # That of a user's own method.
    names: Names = field(default=NO_NAMES, compare=False)  # No program sees them.


class Inputs(NamedTuple):
    """What defines a fit's objective. All of it is traced."""

    storage: Storage
    constraints: tuple[FeasibleSet, ...]
    ridge: Array
    settings: PyTree  # The fitter's own options.
    predictors: Predictors | None
    usable: AnyArray  # Whether `tol`, a start and a penalty would have passed their checks, if they are traced.
    penalties: Penalties = ()


class Controls(NamedTuple):
    """What steers the search. All of it is traced."""

    given: Model | Array | None  # The user's own start: a model of the fitter's form, or loadings.
    key: Array
    tol: AnyArray
    trend: AnyArray  # Of the earlier stages of `fit_in_stages`.
    goes_on: Flag  # Whether another stage may follow.
    of_method: dict[str, AnyArray]  # What `Method.split` took from it.

    def by_default(self) -> "Controls":
        """Return those of a search that the user did not ask for, which has only the key in common with this one."""
        dtype = self.tol.dtype
        return Controls(None, self.key, np.asarray(default_tol(dtype), dtype), fresh_trend(dtype), np.False_, {})


class Request(NamedTuple):
    """A call of a fitter, checked."""

    plan: Plan
    inputs: Inputs
    controls: Controls


class Effort(NamedTuple):
    """How long to search: Python values where the plan fixes them, or traced ones that a padded program is given."""

    n_starts: Any
    n_rational: Any
    varies: Any  # Whether every other later start is a variation on the best fit so far.
    from_given: Any  # Whether a given start is the only one.
    max_iter: Any

    @classmethod
    def of(cls, plan: Plan) -> "Effort":
        """Return what a plan asks for."""
        n_rational = {"auto": min(len(plan.spec.rational), plan.n_starts), "random": 0}.get(plan.init, 1)
        return cls(plan.n_starts, n_rational, plan.init == "auto", plan.init == "given", plan.max_iter)

    def is_variation(self, i: Array) -> Array:
        """Tell whether start i, unless it is a rational one, varies the best fit so far."""
        return self.varies & (i % 2 == 1)


class Stage(int):
    """A `max_iter` that is one stage of a longer run, and carries the loop's `Trend` into the fitter and out again.

    As a number it passes through any function that wraps a fitter.
    """

    trend: AnyArray | None = None
    goes_on: bool = False
