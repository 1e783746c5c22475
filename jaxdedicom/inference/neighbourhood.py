"""The parameters around a fit as its search holds them: their information, and what is reported after a small step."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxdedicom.core.description import Part
from jaxdedicom.core.glm.parameters import GlmParameters
from jaxdedicom.core.model import Model
from jaxdedicom.core.objective import criterion
from jaxdedicom.fitting.glm.finish import reported
from jaxdedicom.fitting.glm.starts import earlier_fit_in_units
from jaxdedicom.fitting.layout import layout_of
from jaxdedicom.fitting.plan import Plan, Request
from jaxdedicom.fitting.prepare import ScaledProblem, given_in_units
from jaxdedicom.fitting.route import prepared_problem
from jaxdedicom.linalg.rows import first_member
from jaxdedicom.linalg.types import PyTree
from jaxdedicom.runtime.compiling import Program
from jaxdedicom.runtime.padding import resized
from jaxdedicom.runtime.threads import on_all_cores

_AT_ONCE = 32
"""The steps in one call, whatever the number of parameters."""


def _as_searched(plan: Plan, scaled: ScaledProblem, given: Model) -> Any:
    if not isinstance(given, GlmParameters):
        return given_in_units(plan, scaled, given)
    # An infinite effect has no cell that counts, so any value will do for it.
    return earlier_fit_in_units(plan, scaled, given, jax.tree.map(jnp.zeros_like, given.effects))


@Program
def _information_times(plan: Plan, prepared: PyTree, given: Model, steps: Array) -> tuple[Array, Array, Array]:
    """Return the information times some steps, the parameters, and the factor from the dispersion to its units."""
    scaled = first_member(prepared)
    model, measure = _as_searched(plan, scaled, given), criterion(scaled.original)
    product, (theta, unravel) = measure.information(model), ravel_pytree(model.parameters())

    def column(flat: Array) -> Array:
        step = unravel(flat)
        if model.part is Part.SYMMETRIC:  # A symmetric table says nothing about a skew change of Φ.
            step["R"] = (step["R"] + step["R"].T) / 2
        return ravel_pytree(product(step))[0]

    units = scaled.unit * scaled.weight * scaled.unit * measure.curvature_share(model) ** 2
    return lax.map(column, steps), theta, 1 / units


@Program
def _reported_after(plan: Plan, prepared: PyTree, given: Model, steps: Array) -> tuple[Model, Array]:
    """Return the reported term and the coefficients after each of some steps."""
    scaled = first_member(prepared)
    problem, model = scaled.original, _as_searched(plan, scaled, given)
    theta, unravel = ravel_pytree(model.parameters())

    def one(step: Array) -> tuple[Model, Array]:
        moved = model.replace(**unravel(theta + step))
        if isinstance(moved, GlmParameters):
            return reported(plan.spec, problem, moved)[0].scaled(scaled.unit), scaled.unit * moved.beta[:, 0]
        return plan.spec.reported_form(problem, moved).scaled(scaled.unit), theta[:0]

    return lax.map(one, steps)


class Neighbourhood:
    """The parameters around the start of a request, which is a fit. Making it begins any compiling."""

    def __init__(self, request: Request) -> None:
        self.layout = layout = layout_of(request)
        self.arguments = layout.common_plan(), prepared_problem(layout), layout.controls.given
        given: Any = request.controls.given

        def filled(value: int) -> np.ndarray:
            model = layout.padded_start(jax.tree.map(lambda x: np.full(x.shape, value), given))
            model = model if layout.plan.rank else replace(model, term=None)
            return np.concatenate([x.ravel() for x in jax.tree.leaves(model.parameters())])

        # Padding is what does not depend on the values of the fit.
        self.real, self.dtype = filled(0) != filled(1), request.inputs.storage.dtype
        for program in (_information_times, _reported_after):
            layout.program(program).begin_if_plain(*self.arguments, np.zeros((_AT_ONCE, len(self.real)), self.dtype))

    def _in_chunks(self, program: Program, steps: np.ndarray) -> list[PyTree]:
        def some(first: int) -> PyTree:
            part, padded = steps[first : first + _AT_ONCE], np.zeros((_AT_ONCE, len(self.real)), self.dtype)
            padded[: len(part), self.real] = part
            return jax.device_get(self.layout.program(program)(*self.arguments, padded))

        return list(on_all_cores(some, range(0, len(steps), _AT_ONCE)))

    def information(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the information of all the parameters, their values, and the factor from a dispersion to its units."""
        count = self.real.sum()
        columns, thetas, units = zip(*self._in_chunks(_information_times, np.eye(count, dtype=self.dtype)), strict=True)
        return np.concatenate(columns)[:count, self.real], thetas[0][self.real], units[0]

    def after(self, steps: np.ndarray) -> tuple[Model, dict[str, np.ndarray]]:
        """Return the batch of reported terms after each of some steps, and any coefficients under their name."""
        chunks = self._in_chunks(_reported_after, steps)
        terms, beta = jax.tree.map(lambda *parts: np.concatenate(parts)[: len(steps)], *chunks)
        count = len(self.layout.asked.plan.covariates)
        return terms.resized(self.layout.asked_sizes()), {"coefficients": resized(beta, (count,))} if count else {}
