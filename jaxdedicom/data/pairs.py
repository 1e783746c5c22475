"""Telling whether a table holds each pair twice, so that its cells cannot be independent."""

from typing import Any

import numpy as np

from jaxdedicom.data.conversion import is_sparse
from jaxdedicom.data.messages import UndeterminedWarning
from jaxdedicom.data.storage.copies import row_blocks
from jaxdedicom.data.storage.sparse import to_csr
from jaxdedicom.data.tracing import traced
from jaxdedicom.data.warn import warn

_FEWEST_PAIRS = 6
"""Fewer pairs can agree by chance."""
_SLACK = 1e-5
"""The share of its size by which a cell may differ from what the opposite one implies."""
_ROUNDED_SHARES = 0.0015
"""The same for shares, which are often given to three decimals."""
_SYMMETRIC = "is symmetric"


def _of_sparse(X: Any) -> str | None:
    whole = to_csr(X)
    cells = whole.count_nonzero() - np.count_nonzero(whole.diagonal())
    return _SYMMETRIC if cells >= 2 * _FEWEST_PAIRS and not (whole != whole.T).nnz else None


@np.errstate(invalid="ignore")
def _of_dense(X: np.ndarray, seen: np.ndarray) -> str | None:
    symmetric, complementary, count = True, True, 0
    sums, cells, objects = [], [], np.arange(X.shape[-1])
    for at in row_blocks(X.shape):
        paired = seen[at] & seen.mT[at] & (objects[at[-1], None] != objects)
        x, opposite = X[at][paired].astype(float), X.mT[at][paired].astype(float)
        if not x.size:
            continue
        count += x.size
        cells += [x.min(), x.max()]
        sums += [(x + opposite).min(), (x + opposite).max()]
        symmetric &= bool((np.abs(x - opposite) <= _SLACK * np.abs(x)).all())
        complementary = np.ptp(sums) <= 2 * _ROUNDED_SHARES * np.ptp(cells)
        if not (symmetric or complementary):
            return None
    if count < 2 * _FEWEST_PAIRS or not np.ptp(cells):
        return None
    return _SYMMETRIC if symmetric else f"has opposite cells that always sum to {np.median(sums):z.3g}"


def warn_of_repeated_pairs(X: Any, seen: np.ndarray | None) -> None:
    """Warn where each cell follows from the opposite one. `seen` marks the observed cells of a dense table."""
    if traced(X):
        return
    finding = _of_sparse(X) if is_sparse(X) else None
    if seen is not None:
        finding = _of_dense(np.asarray(X), seen)
    if finding:
        warn(
            f"X {finding}, so it holds each pair twice. The loss, df and AIC count both cells, and the usual standard "
            "errors are too small by a factor of 1.4. Intervals with errors='pairs' count each pair once.",
            UndeterminedWarning,
        )
