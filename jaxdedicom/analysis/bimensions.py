"""A fit taken apart into planes (Kiers & Takane, 1994, section 3)."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdedicom.analysis.equivalence import to_gipscal
from jaxdedicom.data.tracing import traced
from jaxdedicom.data.types import Labels
from jaxdedicom.linalg.gower import block_curvatures
from jaxdedicom.linalg.pytree import pytree
from jaxdedicom.linalg.small import gram, root
from jaxdedicom.results.fit import Fit, require_dimensions
from jaxdedicom.results.grid import Grid, Report
from jaxdedicom.runtime.compiling import Program

_TEXT_WIDTHS = {"bimension": 9, "delta": 11, "angle": 8, "symmetric SS": 14, "skew SS": 12, "skew share": 12}


@pytree
@dataclass(frozen=True, eq=False, repr=False)
class Bimensions(Report):
    """The q planes of a fit, whose reconstruction is Σ rows[l] columns[l]' + single single' + constant.

    Attributes
    ----------
    delta : Array, shape (q,)
        The weight of each bimension's skew part; in a skew fit, its singular value.
    angle : Array, shape (q,)
        In degrees: arctan δ, from 0 (symmetric) to 90 (skew); 90 in a skew fit.
    symmetric, skew : Array, shape (q,)
        The sums of squares of each bimension's symmetric and skew part, over all cells. Bimensions need not
        be orthogonal, so these do not add up across bimensions.
    rows, columns : Array, shape (q, n, 2)
        The biplot: the objects as senders, and as receivers, which is the same turned clockwise by `angle`.
    single : Array, shape (n, rank % 2)
        The last dimension at an odd rank, which is purely symmetric.
    constant : scalar
    labels : tuple or None
    """

    delta: Array
    angle: Array
    symmetric: Array
    skew: Array
    rows: Array
    columns: Array
    single: Array
    constant: Array
    labels: Labels | None = field(default=None, metadata={"static": True})

    def _grid(self) -> Grid:
        *batch, count = self.delta.shape
        axes = {"member": range(math.prod(batch))} if batch else {}
        names = ["delta", "angle", "symmetric", "skew"]
        figures = np.stack([getattr(self, name) for name in names], -1)
        return Grid.of_array(figures, axes | {"bimension": range(1, count + 1)}, names)

    def __repr__(self) -> str:
        if traced(self) or not hasattr(self.delta, "shape"):
            return "Bimensions(values not available)"
        if self.delta.ndim > 1:
            return f"Bimensions: a batch of shape {self.delta.shape[:-1]}, {self.delta.shape[-1]} in each fit"
        figures = np.array([self.delta, self.angle, self.symmetric, self.skew], float).T
        cells = np.empty((len(figures), len(_TEXT_WIDTHS)), object)
        for i, (delta, angle, symmetric, skew) in enumerate(figures):
            share = skew / (symmetric + skew or 1)
            cells[i] = [str(i + 1), f"{delta:.4g}", f"{angle:.1f}°", f"{symmetric:.5g}", f"{skew:.5g}", f"{share:.1%}"]
        lines = [Grid({}, list(_TEXT_WIDTHS), cells).text(list(_TEXT_WIDTHS.values()), indent=0)]
        if self.single.size:
            lines.append(f"last dimension: symmetric SS {np.square(self.single).sum() ** 2:.5g}")
        if self.constant != 0:
            lines.append(f"constant: {self.constant:.4g}")
        return "\n".join(lines)


@Program
def _planes(_: None, model: Any) -> Bimensions:
    A, delta = model.A, model.delta
    n, q = len(A), len(delta)
    planes = A[:, : 2 * q].reshape(n, q, 2).transpose(1, 0, 2)
    if model.freedom.inner_products:
        inner, constant = jnp.ones_like(delta), model.constant
    else:
        inner, constant = jnp.zeros_like(delta), jnp.zeros((), A.dtype)
    empty = (inner == 0) & (delta == 0)
    turn = jnp.arctan2(jnp.where(empty, 1, delta), inner)
    # Equation 9 prints the power of β as -1/2, with which the inner products miss the fit by β².
    rows = root(inner * jnp.cos(turn) + delta * jnp.sin(turn))[:, None, None] * planes
    quarter = jnp.stack([rows[..., 1], -rows[..., 0]], axis=-1)
    columns = jnp.cos(turn)[:, None, None] * rows + jnp.sin(turn)[:, None, None] * quarter
    symmetric = inner * (gram(planes) ** 2).sum((1, 2))
    skew = delta**2 * block_curvatures(gram(A))
    return Bimensions(delta, jnp.degrees(turn), symmetric, skew, rows, columns, A[:, 2 * q :], constant)


def bimensions(fit: Fit) -> Bimensions:
    """Return each bimension's weight, angle, contributions and biplot coordinates (Kiers & Takane, 1994).

    Parameters
    ----------
    fit : Fit
        From `gipscal`, `escoufier_grorud` or `skew_dedicom`. Any other goes through `to_gipscal` first.

    Returns
    -------
    Bimensions
        A printable pytree. `rows[l] @ columns[l].T` is the part of the fit that bimension l gives.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> planes = jd.bimensions(jd.gipscal([[2.0, 1], [-1, 2]], 2, constant=False))
    >>> print(f"{planes.angle[0]:.1f} {planes.symmetric[0]:.1f} {planes.skew[0]:.1f}")
    26.6 8.0 2.0
    >>> print(f"{planes.rows[0, 0] @ planes.columns[0, 1]:.2f}")
    1.00
    """
    require_dimensions(fit, "bimensions")
    fit = fit if fit.model.freedom.paired else to_gipscal(fit)
    return replace(fit.map(lambda one: _planes(None, one.model)), labels=fit.labels)
