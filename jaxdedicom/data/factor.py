"""A covariate whose cells are labels."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxdedicom.data.conversion import is_frame, is_sparse
from jaxdedicom.data.table import Table, TableLike, as_table, is_one_table
from jaxdedicom.data.tracing import traced
from jaxdedicom.data.types import Label, Labels


@jax.tree_util.register_static
class Factor:
    """A covariate with a coefficient for each of its levels.

    Parameters
    ----------
    levels : table of labels
        Texts or numbers, as an array, a DataFrame or a `Table`, or a list or dict of those for a stack. One table
        serves every slice of a stack. None and NaN mean no level, which only an unobserved cell may have.

    Attributes
    ----------
    levels : tuple
        The distinct labels, sorted, or in the order of a DataFrame's categories. The first is the reference.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> jd.Factor([["own", "near"], ["far", "own"]]).levels
    ('far', 'near', 'own')
    """

    codes: Table  # The position of each cell's label among the levels, or NaN.
    levels: Labels

    def __init__(self, levels: TableLike) -> None:
        if traced(levels):
            raise ValueError("Factor cannot count traced levels. Make it outside jit or vmap, and pass it in.")
        numbering: dict[Label, int] = {}
        codes = as_table(_numbered(levels, numbering), "The table of levels")
        names = _categories(levels) or sorted_levels(list(numbering))
        names = [name for name in names if name in numbering]
        places = np.full(len(names) + 1, np.nan)
        places[[numbering[name] for name in names]] = np.arange(len(names))
        values = places[np.nan_to_num(codes.values, nan=-1).astype(int)]
        self.codes, self.levels = replace(codes, values=values), tuple(names)

    def _contents(self) -> Hashable:
        codes = self.codes
        return codes.values.shape, codes.values.tobytes(), codes.labels, codes.slices, self.levels

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Factor) and self._contents() == other._contents()

    def __hash__(self) -> int:
        # Which levels to drop is worked out before any compiling, so a factor passes through jit as a constant.
        return hash(self._contents())

    def __repr__(self) -> str:
        return f"Factor({len(self.levels):,} levels)"


def coded_factor(codes: Table, levels: Sequence[Label]) -> Factor:
    """Return the factor whose cells have the levels at these positions, or none where the position is NaN."""
    factor = object.__new__(Factor)
    factor.codes, factor.levels = codes, tuple(levels)
    return factor


def is_missing(label: Label) -> bool:
    """Tell whether a label stands for none."""
    # pandas' own missing value has no truth value, so it is told by its name.
    return label is None or type(label).__name__ == "NAType" or bool(label != label)


def _numbered(given: Any, numbering: dict[Label, int]) -> Any:
    """Return a table or a stack of the same kind, with a number for each label. New labels join `numbering`."""
    if isinstance(given, Factor):
        raise ValueError("levels is a Factor already. Use it as it is.")
    if is_sparse(given):
        raise ValueError("levels must be dense, because an unlisted level is ambiguous. Pass levels.toarray().")
    if isinstance(given, Table):
        return replace(given, values=_numbered(given.values, numbering))
    if isinstance(given, Mapping):
        return {key: _numbered(part, numbering) for key, part in given.items()}
    if isinstance(given, (list, tuple)) and given and is_one_table(given[0]):
        return [_numbered(part, numbering) for part in given]
    if is_frame(given):
        codes = _numbered(given.to_numpy(dtype=object), numbering)
        return type(given)(codes, index=given.index, columns=given.columns)
    cells: np.ma.MaskedArray = np.ma.asanyarray(given, dtype=None if hasattr(given, "dtype") else object)
    labels = cells.ravel().tolist()
    codes = [np.nan if is_missing(x) else numbering.setdefault(x, len(numbering)) for x in labels]
    return np.array(codes, float).reshape(cells.shape)


def _categories(given: object) -> list[Label]:
    """Return the categories of a DataFrame whose columns all have the same."""
    if not is_frame(given):
        return []
    found = {tuple(getattr(dtype, "categories", ())) for dtype in given.dtypes}  # type: ignore[attr-defined]
    return list(found.pop()) if len(found) == 1 else []


def sorted_levels(labels: Collection[Any]) -> list[Label]:
    """Return distinct labels in their natural order."""
    try:
        return sorted(labels)
    except TypeError:  # Numbers and texts are mixed.
        return sorted(labels, key=str)
