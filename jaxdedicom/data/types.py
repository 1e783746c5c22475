"""Names for the objects of other libraries that may hold a table. None of those libraries is imported to run."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    from pandas import DataFrame
    from scipy.sparse import sparray as SparseMatrix
else:

    class DataFrame:
        """Stands for the class of pandas."""

    class SparseMatrix:
        """Stands for any sparse matrix of SciPy or JAX."""


Label: TypeAlias = Hashable
Labels: TypeAlias = tuple[Label, ...]

__all__ = ["DataFrame", "Label", "Labels", "SparseMatrix"]
