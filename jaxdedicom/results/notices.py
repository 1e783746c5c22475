"""What a finished fit leaves undetermined, in words."""

from typing import Any

import numpy as np

from jaxdedicom.core.description import Freedom
from jaxdedicom.core.predictors import CONSTANT, ROWS
from jaxdedicom.data.messages import USE_FLOAT64, Message, listing
from jaxdedicom.results.baseline import PINNED

_NEGLIGIBLE = {4: 2e-6, 8: 1e-7}
"""For each size of float, the strength relative to the strongest dimension below which a fit cannot place one."""


def _triangle(A: np.ndarray) -> np.ndarray:
    """Return a square T with T'T = A'A."""
    G = sum(part.T.astype(float) @ part for part in np.array_split(A, 1 + len(A) // 2**16))
    values, vectors = np.linalg.eigh(G)
    return np.sqrt(np.maximum(values, 0))[:, None] * vectors.T


def spare_dimensions(model: Any) -> int:
    """Count the dimensions that add nothing to the reconstruction."""
    loadings = [np.asarray(getattr(model, name)) for name in model.loadings]
    M, p = np.asarray(model.R, float), model.A.shape[1]
    if not p or model.freedom is Freedom.NONE or not all(np.isfinite(x).all() for x in (M, *loadings)):
        return 0
    if model.slice_weights:
        D = np.asarray(getattr(model, model.slice_weights), float)
        M = D[:, :, None] * M * D[:, None, :]
    triangles = [_triangle(A) for A in loadings]
    core = (triangles[0] @ M @ triangles[-1].T).reshape(-1, p, p)
    strengths = np.linalg.svdvals((core if len(loadings) > 1 else np.concatenate([core, core.mT])).reshape(-1, p))
    return int((strengths <= _NEGLIGIBLE[model.A.dtype.itemsize] * strengths[0]).sum())


def spare_notice(model: Any) -> Message | None:
    """Say that the rank is higher than the table's own, or than the precision can follow."""
    spare, rank = spare_dimensions(model), model.A.shape[1]
    if not spare:
        return None
    finding = f"The fit has {spare} spare dimension{'s' * (spare > 1)} in {rank}: the loadings there add nothing"
    if model.A.dtype.itemsize == 8:
        return Message(finding, ", and the data do not determine them. Lower the rank.")
    return Message(finding, ", or too little for float32 to determine them. Lower the rank", USE_FLOAT64, ".")


def pinned_notice(effects: dict[str, Any], labels: Any) -> str | None:
    """Name the objects whose effect is infinite, because all their cells lie on one bound."""
    found = []
    for kind, x in ((kind, np.asarray(x)) for kind, x in effects.items() if kind != CONSTANT):
        verb = "send" if kind == ROWS else "receive"
        for how, pinned in (("never", x <= -PINNED), ("always", x >= PINNED)):
            names = [(labels or range(x.shape[-1]))[i] for i in np.unique(np.nonzero(pinned)[-1])]
            found += [f"{listing(names)} {how} {verb}{'s' * (len(names) == 1)}"] * bool(names)
    inside = "In some slice, " if any(np.ndim(x) > 1 for x in effects.values()) else ""
    consequence = "Those effects are infinite, and the fitted cells equal the observed ones."
    return f"{inside}{'; '.join(found)}. {consequence}" if found else None


def overdispersion_notice(dispersion: float, df: float) -> str:
    """Say, after a dispersion, if it lies well above the one that the likelihood assumes."""
    if dispersion <= max(1.2, 1 + 2 * (2 / df) ** 0.5):
        return ""
    return ": the cells vary more than the likelihood allows, so its tests and AIC are too eager to find structure"
