"""The factors among a call's covariates, checked against its table."""

from collections.abc import Mapping

import numpy as np

from jaxdedicom.core.levels import NO_LEVEL, Aliasing, Levels, factor_kind
from jaxdedicom.core.predictors import Predictors
from jaxdedicom.data.cellwise import cellwise
from jaxdedicom.data.containers import open_cells
from jaxdedicom.data.conversion import is_sparse, shape_of
from jaxdedicom.data.factor import Factor
from jaxdedicom.data.messages import UndeterminedWarning
from jaxdedicom.data.table import Table
from jaxdedicom.data.types import Label
from jaxdedicom.data.warn import warn
from jaxdedicom.fitting.glm.aliasing import MOST_DUMMIES, Dummies, dropped_levels, informative, is_too_large


def _codes(factor: Factor, name: Label, table: Table, seen: np.ndarray | None) -> np.ndarray:
    what = f"covariate {name!r}"
    codes = cellwise(factor.codes, table, what)
    if seen is not None:
        cells = open_cells(Table(np.broadcast_to(codes, seen.shape), table.labels, table.slices), True, what)
        remedy = "Give that cell a level, or leave that cell of X out."
        cells.refuse(np.isnan(cells.values) & seen, "a missing level where X is observed", remedy)
    codes = np.nan_to_num(codes, nan=NO_LEVEL).astype(np.int32)
    return codes[(None,) * (len(shape_of(table.values)) - codes.ndim)]


class _Design:
    """The dummies of a call, in whichever cells count."""

    def __init__(self, predictors: Predictors, codes: list[np.ndarray], sizes: list[int]) -> None:
        self.predictors, self.codes, self.sizes = predictors, codes, sizes

    def factors(self, counted: np.ndarray) -> list[Dummies]:
        return [Dummies.of_table(codes, size, counted) for codes, size in zip(self.codes, self.sizes, strict=True)]

    def effects(self, kinds: tuple[str, ...], counted: np.ndarray) -> list[Dummies]:
        if self.predictors.has_intercept:
            return [Dummies.of_intercept(counted)]
        return [Dummies.of_effect(kind, counted) for kind in kinds]

    def dropped(self, kinds: tuple[str, ...], counted: np.ndarray) -> list[np.ndarray]:
        return dropped_levels(self.effects(kinds, counted), self.factors(counted))


def checked_factors(
    given: Mapping[Label, Factor], table: Table, seen: np.ndarray | None, diagonal: bool, predictors: Predictors
) -> tuple[dict[str, Levels], Aliasing]:
    """Return the factors by their kinds. Where a trace hides which cells count, all that have levels are taken to."""
    codes = [_codes(factor, name, table, seen) for name, factor in given.items()]
    design, shape = (
        _Design(predictors, codes, [len(factor.levels) for factor in given.values()]),
        shape_of(table.values),
    )
    observed = uncertain = seen
    if observed is None or uncertain is None:
        has_levels = np.all([np.broadcast_to(each, shape) != NO_LEVEL for each in codes], 0)
        observed = uncertain = has_levels & np.broadcast_to(diagonal | ~np.eye(shape[-1], dtype=bool), shape)
    elif not is_sparse(table.values):
        sets = [Dummies.of_effect(kind, observed) for kind in predictors.free_kinds] + design.factors(observed)
        uncertain = informative(np.asarray(table.values), observed, sets, predictors.loss.bounds)
    if is_too_large(design.effects(predictors.kinds, observed) + design.factors(observed)):
        warn(
            f"Besides the largest set, the effects and factors have over {MOST_DUMMIES:,} levels, too many to tell "
            "which repeat others. The deviance and the other coefficients are right, but df may be too low.",
            UndeterminedWarning,
        )
    dropped = design.dropped(predictors.kinds, uncertain)
    among_observed = dropped if uncertain.sum() == observed.sum() else design.dropped(predictors.kinds, observed)
    redundant = [sum(map(np.count_nonzero, each)) for each in (among_observed, dropped)]
    if predictors.shrunk:  # The shrinkage tells a level from the effects, though the cells do not.
        dropped = design.dropped(predictors.free_kinds, uncertain)
    references = [np.array(np.argmax(dummies.sums() > 0), np.int32) for dummies in design.factors(uncertain)]
    factors = {factor_kind(i): Levels(*parts) for i, parts in enumerate(zip(codes, dropped, references, strict=True))}
    return factors, Aliasing(np.array(redundant, np.int32), np.array([observed.sum(), uncertain.sum()], np.int32))
