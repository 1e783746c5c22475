"""Telling whether a covariate repeats the effects or other covariates, at the precision of its own values."""

from collections.abc import Sequence

import numpy as np

from jaxdedicom.core.predictors import Predictors, margin
from jaxdedicom.data.messages import UndeterminedWarning, listing
from jaxdedicom.data.types import Label
from jaxdedicom.data.warn import warn
from jaxdedicom.fitting.glm.aliasing import Dummies

_SWEEPS = 500
_SAMPLE = 2000
"""The values from which a covariate's number of digits is told."""
_MARGIN = 2
"""What is left of a covariate must be this many times its rounding error."""
_COARSEST = 0.05
"""Beyond this share of a covariate's spread, its steps are its true values, as those of a dummy are."""
_FLOAT32_DIGITS = 9
"""The most significant digits that a float32 has when it is written as text."""
_NEXT_TO_NOTHING = 1e-4
"""A share of a covariate's spread so small that it may be the rounding of the values that it was worked out from."""


def _rounding_error(values: np.ndarray) -> float:
    """Return the root mean square error of values that were rounded to some decimals or significant digits."""
    sizes = np.abs(values[:: 1 + len(values) // _SAMPLE], dtype=float)
    sizes = sizes[sizes > np.finfo(float).tiny ** 0.5]
    if not sizes.size:
        return 0
    with np.errstate(over="ignore"):
        precision = np.finfo(np.float32 if (sizes.astype(np.float32) == sizes).all() else float).eps
    exponents = np.floor(np.log10(sizes))
    for digits in range(np.finfo(float).precision + 2):
        for leading in (np.full_like(exponents, exponents.max()), exponents):
            steps = 10 ** (leading - digits)
            if (np.abs(sizes - steps * np.rint(sizes / steps)) <= 2 * precision * sizes).all():
                if digits < _FLOAT32_DIGITS:  # The values may have been held as float32 before they were written.
                    steps = np.maximum(steps, 2 * np.finfo(np.float32).eps * 2 ** np.floor(np.log2(sizes)))
                return float(steps.max() * np.sqrt(np.mean((steps / steps.max()) ** 2) / 12))
    return 0


def _beyond_effects(Z: np.ndarray, seen: np.ndarray, kinds: tuple[str, ...], factors: Sequence[Dummies]) -> np.ndarray:
    """Take from a covariate of length one, in place, what effects and factors explain of it in the observed cells."""
    counts = {kind: np.maximum(margin(seen, kind), 1) for kind in kinds}  # type: ignore[arg-type]
    for _ in range(_SWEEPS):
        before = np.linalg.norm(Z)
        for kind in kinds:
            np.subtract(Z, margin(Z, kind) / counts[kind], out=Z, where=seen)  # type: ignore[arg-type]
        for factor in factors:
            Z[seen] -= (factor.sums(Z[seen]) / np.maximum(factor.sums(), 1))[factor.codes]
        if not 1e-12 < np.linalg.norm(Z) < (1 - 1e-10) * before:
            break
    return Z


def _standardised(Z: np.ndarray, origin: float, seen: np.ndarray) -> tuple[np.ndarray, float]:
    """Return a covariate with length one in the observed cells, and the length below which a part of it is rounding."""
    rounding = _rounding_error(np.broadcast_to(Z, seen.shape)[seen]) * np.sqrt(seen.sum())
    Z = np.where(seen, np.subtract(Z, origin, dtype=float), 0)
    largest = np.abs(Z).max() or 1
    Z /= largest
    length = np.linalg.norm(Z) or 1
    Z /= length
    share = rounding / largest / length
    return Z, _MARGIN * share if share < _COARSEST else 0


def _without_a_coefficient(name: Label, predictors: Predictors, others: list[Label], rounded: bool = False) -> str:
    """Say what a covariate repeats."""
    kinds = predictors.kinds
    repeated = {"the effects": kinds, "the cuts": predictors.has_intercept, "the factors": predictors.factors}
    causes = [cause for cause, present in repeated.items() if present]
    if others:
        causes.append(listing(others))
    cause = f"collinear with {' and '.join(causes)}" if causes else "zero"
    apart = ", apart from the rounding of its values" if rounded else ""
    remedy = "Leave it out, or change effects" if kinds else "Leave it out"
    return f"covariate {name!r} is {cause} in the observed cells{apart}, so it has no coefficient. {remedy}."


def _warn_of_rounded_repeats(names: Sequence[Label], triangle: np.ndarray, roundings: np.ndarray) -> None:
    """Warn where only rounding parts a covariate from the others. It is no error, since its powers do that too."""
    left_by_the_others = 1 / np.linalg.norm(np.linalg.inv(triangle), axis=1)
    if repeats := [name for name, lost in zip(names, left_by_the_others <= roundings, strict=True) if lost]:
        warn(
            f"The covariate {repeats[-1]!r} is nearly collinear with the others: it differs from a combination of them "
            "by no more than the rounding of its values. If it repeats one, the coefficients only fit that rounding, "
            "so leave it out.",
            UndeterminedWarning,
        )


def check_independent(
    covariates: dict[Label, np.ndarray], origins: list[float], seen: np.ndarray, predictors: Predictors, dtype: np.dtype
) -> None:
    """Raise for a covariate that has no coefficient in a fit of this dtype."""
    names, least = list(covariates), np.finfo(dtype).eps ** 0.6
    factors = [Dummies.of_table(np.asarray(factor.codes), factor.size, seen) for factor in predictors.factors.values()]
    if predictors.has_intercept:
        factors.append(Dummies.of_intercept(seen))
    basis: list[np.ndarray] = []
    triangle, roundings = np.zeros((len(names),) * 2), np.zeros(len(names))
    for k, (name, Z) in enumerate(covariates.items()):
        rest, roundings[k] = _standardised(Z, origins[k], seen)
        length = np.linalg.norm(_beyond_effects(rest, seen, predictors.free_kinds, factors))
        if length <= max(least, roundings[k]):
            raise ValueError(_without_a_coefficient(name, predictors, [], rounded=length > least))
        if length <= _NEXT_TO_NOTHING:
            warn(
                f"The covariate {name!r} is nearly collinear with the effects, which leave {length:.0e} of its spread. "
                "If that is rounding, its coefficient means nothing, so leave it out.",
                UndeterminedWarning,
            )
        for j, earlier in enumerate(basis):
            triangle[j, k] = np.vdot(earlier, rest)
            rest -= triangle[j, k] * earlier
        triangle[k, k] = np.linalg.norm(rest)
        if triangle[k, k] <= least:
            others = [names[j] for j in range(k) if abs(triangle[j, k]) > 1e-6 * length]
            raise ValueError(_without_a_coefficient(name, predictors, others))
        basis.append(rest / triangle[k, k])
    _warn_of_rounded_repeats(names, triangle, roundings)
