"""The usual covariates, ready for a fitter's `covariates`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxdedicom.data.conversion import shape_of
from jaxdedicom.data.factor import Factor, coded_factor, is_missing
from jaxdedicom.data.labels import distinct, is_range_index
from jaxdedicom.data.table import Table, TableLike, as_table
from jaxdedicom.data.types import Label, Labels

__all__ = ["diagonal", "difference", "pairs", "same"]
_OFF_DIAGONAL = "off the diagonal"


def _objects(X: TableLike) -> tuple[Table, Labels]:
    table = as_table(X)
    return table, table.labels or tuple(range(shape_of(table.values)[-1]))


def pairs(X: TableLike, *, directed: bool = False) -> Factor:
    """Return the factor with a level for each pair of X's objects, which all slices of a stack share.

    Beside row and column effects it gives quasi-symmetry (Caussinus, 1965), and without them symmetry.

    Parameters
    ----------
    X : table
        Only its objects are used.
    directed : bool
        Give cells (i, j) and (j, i) a level each, as the pair effects of a panel do.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> jd.covariates.pairs(jd.Table([[5, 1], [2, 4]], labels=["a", "b"])).levels
    (('a', 'a'), ('a', 'b'), ('b', 'b'))
    """
    table, names = _objects(X)
    has_level = np.ones((len(names),) * 2, bool)
    i, j = np.nonzero(has_level if directed else np.triu(has_level))
    codes = np.empty(has_level.shape)
    codes[j, i] = np.arange(len(i))
    codes[i, j] = np.arange(len(i))
    levels = [(names[row], names[column]) for row, column in zip(i.tolist(), j.tolist(), strict=True)]
    return coded_factor(Table(codes, table.labels), levels)


def diagonal(X: TableLike) -> Factor:
    """Return the factor with a level for each object's own cell, and a first one for all other cells.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> jd.covariates.diagonal(jd.Table([[5, 1], [2, 4]], labels=["a", "b"])).levels
    ('off the diagonal', 'a', 'b')
    """
    table, names = _objects(X)
    return coded_factor(Table(np.diag(np.arange(1.0, len(names) + 1)), table.labels), [_OFF_DIAGONAL, *names])


def _by_object(attribute: Any) -> tuple[list[Label], Labels | None]:
    """Return one value for each object, and the objects' labels if the attribute has them."""
    if isinstance(attribute, Mapping):
        return list(attribute.values()), tuple(attribute)
    if np.ndim(attribute) != 1 or not len(attribute):
        raise ValueError(
            f"attribute must have one value for each object, as a list, a dict or a Series, but has shape "
            f"{np.shape(attribute)}."
        )
    labelled = hasattr(attribute, "iloc") and not is_range_index(attribute.index)
    values = attribute.tolist() if hasattr(attribute, "tolist") else list(attribute)
    return values, distinct(attribute.index.tolist(), "attribute") if labelled else None


def _between_objects(values: np.ndarray, labels: Labels | None) -> Table:
    """Return a table whose columns follow its rows, even beside a DataFrame that has its own in another order."""
    unmoved = tuple(range(len(values)))
    return Table(values, labels, layouts=() if labels else ((unmoved, unmoved),))


def same(attribute: Any) -> Table:
    """Return the covariate that is one where sender and receiver have the same attribute, and otherwise zero.

    Parameters
    ----------
    attribute : list, dict or Series
        A value for each object. A dict or a Series is matched by label. None and NaN make an object's cells missing.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> jd.covariates.same(["x", "y", "x"]).values[0].tolist()
    [1.0, 0.0, 1.0]
    """
    values, labels = _by_object(attribute)
    numbering: dict[Label, int] = {}
    codes = np.array([np.nan if is_missing(x) else numbering.setdefault(x, len(numbering)) for x in values], float)
    return _between_objects(1 - np.sign(np.abs(np.subtract.outer(codes, codes))), labels)


def difference(attribute: Any) -> Table:
    """Return the covariate |a_i - a_j| of a numeric attribute. Its sign would only repeat the effects.

    Parameters
    ----------
    attribute : list, dict or Series
        As for `same`.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> jd.covariates.difference([30, 34, 25]).values[0].tolist()
    [0.0, 4.0, 5.0]
    """
    values, labels = _by_object(attribute)
    try:
        numbers = np.array([np.nan if is_missing(x) else x for x in values], float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"attribute must be numbers to have differences ({error}). Use same for labels.") from None
    return _between_objects(np.abs(np.subtract.outer(numbers, numbers)), labels)
