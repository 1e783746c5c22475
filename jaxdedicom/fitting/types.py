"""Names for what the fitters' shared options may be."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

from jax import Array
from numpy.typing import ArrayLike

from jaxdedicom.core.constraint import Constraint
from jaxdedicom.core.model import Model
from jaxdedicom.data.factor import Factor
from jaxdedicom.data.table import TableLike
from jaxdedicom.data.types import DataFrame
from jaxdedicom.results.fit import Fit

Constraints: TypeAlias = Constraint | tuple[Constraint | None, ...] | None
"""One constraint, or one for each matrix of loadings."""
Init: TypeAlias = str | ArrayLike | DataFrame | Model | Fit
Key: TypeAlias = Array | int | None
Covariates: TypeAlias = Mapping[Any, TableLike | Factor] | None
Penalty: TypeAlias = Callable[[Any], Array] | Sequence[Callable[[Any], Array]] | None
"""A function of the model, or several that add up."""
Fitter: TypeAlias = Callable[..., Fit]
Keywords: TypeAlias = dict[str, Any]
"""The options of a call, which are passed on to a fitter."""
