"""A table of the objects' attributes, fitted by the same loadings as their relations."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdedicom.core.model import Model
from jaxdedicom.core.row_grams import row_outers
from jaxdedicom.data.arguments import number
from jaxdedicom.data.conversion import numbers
from jaxdedicom.data.labels import distinct, is_range_index, positions
from jaxdedicom.data.tracing import array_module, traced
from jaxdedicom.data.types import Labels
from jaxdedicom.linalg.pytree import pytree
from jaxdedicom.linalg.small import gram, inverse, mm, rowwise
from jaxdedicom.linalg.types import AnyArray, DType
from jaxdedicom.results.fit import Fit, require_dimensions

_STATIC = {"static": True}


@pytree
@dataclass(frozen=True, eq=False)
class Attributes:
    """The penalty weight · min over V of |D - A V|², which couples attributes to the fit (Nickel et al., 2012).

    Parameters
    ----------
    D : array or DataFrame, shape (n, m)
        A row for each object and a column for each attribute. NaN is missing. A DataFrame is matched by label, and
        may have more objects than the table. The columns are neither centred nor scaled.
    weight : float
        How much a squared error in D counts beside the loss of the cells.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> sizes = jd.Attributes([[1.0], [2.0], [2.0]], 100.0)
    >>> fit = jd.dedicom([[1.0, 2, 1], [2, 4, 4], [3, 4, 4]], 1, penalty=sizes)
    >>> print(f"{sizes.coefficients(fit)[0, 0]:.2f}")
    3.00
    """

    D: Any
    weight: Any = 1.0
    labels: Labels | None = field(default=None, metadata=_STATIC)
    has_holes: bool = field(default=True, metadata=_STATIC)

    def __post_init__(self) -> None:
        if hasattr(self.D, "iloc") and not is_range_index(self.D.index):
            object.__setattr__(self, "labels", distinct(self.D.index.tolist(), "Attributes"))
        if hasattr(self.D, "iloc") or isinstance(self.D, (list, tuple)):
            object.__setattr__(self, "D", numbers(self.D, "Attributes"))

    def bind(self, labels: Labels | None, n: int, dtype: DType) -> "Attributes":
        """Check the attributes against a table, and put their rows in its order."""
        D = numbers(self.D, "Attributes")
        D = D[:, None] if D.ndim == 1 else D
        if self.labels is not None:
            D = D[np.array(positions(labels or range(n), self.labels, "The table", "Attributes"))]
        if D.ndim != 2 or len(D) != n or not D.size:
            raise ValueError(f"Attributes must have one row per object, shape ({n}, m), but has shape {D.shape}.")
        if not traced(D) and np.isinf(D).any():
            raise ValueError("Attributes has infinite values. Correct them, or mark them as missing with NaN.")
        has_holes = traced(D) or bool(np.isnan(D).any())
        return Attributes(D.astype(dtype), number(self.weight, "The weight of Attributes", dtype), None, has_holes)

    def valid(self) -> AnyArray:
        """Tell whether traced values would have passed `bind`."""
        xp = array_module(self)
        weight = xp.asarray(self.weight)
        return (weight >= 0) & xp.isfinite(weight) & ~xp.isinf(xp.asarray(self.D)).any()

    def _regression(self, A: Array) -> tuple[Array, Array]:
        """Return V, and the residuals of the observed attributes."""
        observed = ~jnp.isnan(self.D)
        D = jnp.where(observed, self.D, 0)
        G = (
            jnp.tensordot(observed.T.astype(A.dtype), row_outers(A), 1, precision="highest")
            if self.has_holes
            else gram(A)
        )
        V = rowwise(mm(D.T, A), inverse(G)).T
        return V, jnp.where(observed, D - mm(A, V), 0)

    def __call__(self, model: Model) -> Array:
        """Return the penalty of a model whose objects are in the order of the rows of D."""
        if self.labels is not None:
            raise ValueError(
                "A model has no labels to match these attributes by. To add other penalties to them, pass a list, as "
                "in penalty=[attributes, other]. A fit's own value is fit.details['penalty']."
            )
        A = model.loading_matrix()
        columns = replace(self, D=jnp.asarray(self.D, A.dtype).reshape(len(A), -1))
        return self.weight * (columns._regression(A)[1] ** 2).sum()

    def coefficients(self, fit: Fit) -> Array:
        """Return V, of shape (rank, m), on the fit's present axes. `fit.A @ V` gives the fitted attributes."""
        require_dimensions(fit, "coefficients")
        bound = self.bind(fit.labels, fit.A.shape[-2], fit.A.dtype)
        return fit.map(lambda one: bound._regression(one.model.loading_matrix())[0])
