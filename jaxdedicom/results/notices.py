"""What a finished fit leaves undetermined, in words."""

import numpy as np

from jaxdedicom.core.description import Freedom
from jaxdedicom.core.model import Model
from jaxdedicom.core.predictors import COLUMNS, CONSTANT, ROWS
from jaxdedicom.data.messages import USE_FLOAT64, Message, listing
from jaxdedicom.data.types import Labels
from jaxdedicom.results.baseline import Baseline, is_infinite
from jaxdedicom.results.parameters import reference_slice
from jaxdedicom.results.types import FitLike

_NEGLIGIBLE = {4: 2e-6, 8: 1e-7}
"""For each size of float, the strength relative to the strongest dimension below which a fit cannot place one."""
_WITHOUT_CELLS = {
    ROWS: ("has no informative cell as a sender", "have no informative cell as senders"),
    COLUMNS: ("has no informative cell as a receiver", "have no informative cell as receivers"),
}
_SHRINK = " With effects='random' each is shrunk towards the others, and stays finite."
_LIKE_POISSON = 1000
"""A size this many times the typical count adds next to nothing to Poisson's variance."""
_BLOCK_ROWS = 2**16
"""The rows of A that are copied to float64 at one time."""


def _triangle(A: np.ndarray) -> np.ndarray:
    """Return a square T with T'T = A'A."""
    blocks = np.array_split(A, 1 + len(A) // _BLOCK_ROWS)
    G = sum(block.T.astype(float) @ block for block in blocks)
    values, vectors = np.linalg.eigh(G)
    return np.sqrt(np.maximum(values, 0))[:, None] * vectors.T


def spare_dimensions(model: Model) -> int:
    """Count the dimensions that add nothing to the reconstruction."""
    loadings = [np.asarray(getattr(model, name)) for name in model.loadings]
    M = np.asarray(model.reported()["R"], float)
    p = model.A.shape[1]
    if not p or model.freedom is Freedom.NONE or not all(np.isfinite(x).all() for x in (M, *loadings)):
        return 0
    if model.slice_weights:
        D = np.asarray(getattr(model, model.slice_weights), float)
        M = D[:, :, None] * M * D[:, None, :]
    triangles = [_triangle(A) for A in loadings]
    core = (triangles[0] @ M @ triangles[-1].T).reshape(-1, p, p)
    if len(loadings) == 1:
        core = np.concatenate([core, core.mT])
    strengths = np.linalg.svdvals(core.reshape(-1, p))
    return int((strengths <= _NEGLIGIBLE[model.A.dtype.itemsize] * strengths[0]).sum())


def spare_notice(model: Model) -> Message | None:
    """Say that the rank is higher than the table's own, or than the precision can follow."""
    spare, rank = spare_dimensions(model), model.A.shape[1]
    if not spare:
        return None
    dimensions = "dimensions" if spare > 1 else "dimension"
    finding = f"The fit has {spare} spare {dimensions} in {rank}: the loadings there add nothing"
    if model.A.dtype.itemsize == 8:
        return Message(finding, ", and the data do not determine them. Lower the rank.")
    return Message(finding, ", or too little for float32 to determine them. Lower the rank", USE_FLOAT64, ".")


def reference_notice(fit: FitLike) -> str | None:
    """Say that the strengths of a stack could not be measured against its first slice."""
    name = fit.model.slice_strengths
    if name is None or np.asarray(getattr(fit.model, name))[0] == 1:
        return None
    reference = reference_slice(fit)
    return f"The first slice has none of the shared relations, so the strengths are relative to {reference!r}."


def _clause(kind: str, which: np.ndarray, labels: Labels | None, words: tuple[str, str]) -> list[str]:
    """Say something of the objects that have a marked effect, in the words for one or for several."""
    objects = labels or range(which.shape[-2 if kind == ROWS else -1])
    marked = np.unique(np.nonzero(which)[-2 if kind == ROWS else -1])
    verb = "send" if kind == ROWS else "receive"
    return [f"{listing(objects[i] for i in marked)} {words[len(marked) > 1].format(verb)}"] if marked.size else []


def _of_effects(baseline: Baseline, clauses: list[str], consequence: str) -> list[str]:
    stacked = any(x.ndim > 2 for x in baseline.effects.values())
    return [f"{'In some slice, ' if stacked else ''}{'; '.join(clauses)}. {consequence}"] if clauses else []


def _infinite_effects(baseline: Baseline, labels: Labels | None) -> list[str]:
    """Name the objects whose effect is infinite, because all their cells lie on one bound."""
    clauses = []
    for kind, x in baseline.effects.items():
        infinite = np.asarray(is_infinite(x, baseline.loss)) & (kind != CONSTANT)
        clauses += _clause(kind, infinite & (x < 0), labels, ("never {}s", "never {}"))
        clauses += _clause(kind, infinite & (x > 0), labels, ("always {}s", "always {}"))
    consequence = "Those effects are infinite, and the fitted cells equal the observed ones."
    return _of_effects(baseline, clauses, consequence + (_SHRINK if baseline.shrinkage is None else ""))


def _arbitrary_effects(baseline: Baseline, labels: Labels | None) -> list[str]:
    """Name the objects that have cells on one side only. One without any is named when the table is read."""
    sides = {kind: np.asarray(x) for kind, x in baseline.unobserved.items() if kind != CONSTANT}
    arbitrary = {kind: x & ~np.asarray(is_infinite(baseline.effects[kind], baseline.loss)) for kind, x in sides.items()}
    if len(arbitrary) < 2:
        return []
    clauses = []
    for kind, other in ((ROWS, COLUMNS), (COLUMNS, ROWS)):
        one_sided = arbitrary[kind] & ~arbitrary[other].mT
        clauses += _clause(kind, one_sided, labels, _WITHOUT_CELLS[kind])
    return _of_effects(
        baseline, clauses, f"Those effects are arbitrary, and so are the fitted cells that have them.{_SHRINK}"
    )


def baseline_notices(baseline: Baseline, labels: Labels | None) -> list[str]:
    """Say which effects and coefficients of one fit, in NumPy, are infinite or undetermined."""
    notices = _infinite_effects(baseline, labels) + _arbitrary_effects(baseline, labels)
    if names := baseline.named(baseline.unidentified):
        notices.append(
            f"The coefficient of {listing(names)} is NaN: in the cells whose fitted value is not certain, the effects "
            "and the earlier covariates explain all of that covariate."
        )
    for (name, levels), fitted in zip(baseline.factors, baseline.levels, strict=True):
        # Where few levels are left, the effects have taken the factor itself, and not only what it shares with them.
        if len(levels) > 1 and (~np.asarray(fitted.undetermined)).sum() <= 1:
            notices.append(
                f"The coefficients of {name!r} are NaN: the effects and the earlier factors explain all its levels."
            )
    return notices


def size_notice(size: float, typical_count: float) -> list[str]:
    """Say if a negative binomial's fitted size is as good as infinite."""
    if size < _LIKE_POISSON * max(typical_count, 1):
        return []
    return ["The counts vary no more than Poisson's, so the size is as good as infinite. Use loss='poisson'."]


def overdispersion_notice(dispersion: float, df: float) -> str:
    """Say, after a dispersion, if it lies well above the one that the likelihood assumes."""
    if dispersion <= max(1.2, 1 + 2 * (2 / df) ** 0.5):
        return ""
    return ": the cells vary more than the likelihood allows, so its tests and AIC are too eager to find structure"
