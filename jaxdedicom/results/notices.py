"""What a finished fit leaves undetermined, in words."""

from collections.abc import Mapping

import numpy as np

from jaxdedicom.core.description import Freedom
from jaxdedicom.core.model import Model
from jaxdedicom.core.predictors import CONSTANT, ROWS
from jaxdedicom.data.messages import USE_FLOAT64, Message, listing
from jaxdedicom.data.types import Labels
from jaxdedicom.linalg.types import AnyArray
from jaxdedicom.results.baseline import PINNED

_NEGLIGIBLE = {4: 2e-6, 8: 1e-7}
"""For each size of float, the strength relative to the strongest dimension below which a fit cannot place one."""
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


def _pinned_clauses(kind: str, effect: np.ndarray, labels: Labels | None) -> list[str]:
    """Say which objects never, and which always, send or receive."""
    objects = labels or range(effect.shape[-1])
    clauses = []
    for how, pinned in (("never", effect <= -PINNED), ("always", effect >= PINNED)):
        names = [objects[i] for i in np.unique(np.nonzero(pinned)[-1])]
        verb = "send" if kind == ROWS else "receive"
        if len(names) == 1:
            verb += "s"
        if names:
            clauses.append(f"{listing(names)} {how} {verb}")
    return clauses


def pinned_notice(effects: Mapping[str, AnyArray], labels: Labels | None) -> str | None:
    """Name the objects whose effect is infinite, because all their cells lie on one bound."""
    clauses = []
    for kind, x in effects.items():
        if kind != CONSTANT:
            clauses += _pinned_clauses(kind, np.asarray(x), labels)
    if not clauses:
        return None
    stacked = any(np.ndim(x) > 1 for x in effects.values())
    inside = "In some slice, " if stacked else ""
    consequence = "Those effects are infinite, and the fitted cells equal the observed ones."
    return f"{inside}{'; '.join(clauses)}. {consequence}"


def overdispersion_notice(dispersion: float, df: float) -> str:
    """Say, after a dispersion, if it lies well above the one that the likelihood assumes."""
    if dispersion <= max(1.2, 1 + 2 * (2 / df) ** 0.5):
        return ""
    return ": the cells vary more than the likelihood allows, so its tests and AIC are too eager to find structure"
