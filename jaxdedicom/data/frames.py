"""Values under the names of their rows and columns, as a DataFrame."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import TypeAlias

import numpy as np

from jaxdedicom.data.types import DataFrame, Label

RowNames: TypeAlias = Mapping[str, Sequence[Label]]
"""For each column of row names, its heading and its names."""


def crossed(axes: RowNames) -> RowNames:
    """Return a row for each combination of the names along some axes, the first slowest."""
    if len(axes) < 2:
        return axes
    return dict(zip(axes, zip(*product(*axes.values()), strict=True), strict=True))


def side_by_side(columns: Sequence[Sequence[object] | np.ndarray]) -> np.ndarray:
    """Return columns of any kind as one matrix of objects."""
    lists = [x if isinstance(x, (list, tuple)) else np.asarray(x).tolist() for x in columns]
    return np.stack([np.fromiter(column, object, len(column)) for column in lists], 1)


def labelled_frame(values: np.ndarray, index: RowNames, columns: Sequence[Label]) -> DataFrame:
    """Return a matrix as a DataFrame. Without any row names, the rows are only counted."""
    try:
        import pandas
    except ImportError as error:
        raise ImportError("DataFrames need pandas. Install it with: pip install 'jaxdedicom[pandas]'") from error
    levels = [pandas.Index(list(names), name=head, tupleize_cols=False) for head, names in index.items()]
    rows = pandas.MultiIndex.from_arrays(levels) if len(levels) > 1 else next(iter(levels), None)
    return pandas.DataFrame(values, rows, pandas.Index(columns, tupleize_cols=False)).infer_objects()
