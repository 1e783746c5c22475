"""Tests of symmetry and quasi-symmetry for a table of counts (Caussinus, 1965)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxdedicom.core.status import ConvergenceWarning, Status
from jaxdedicom.data.containers import open_cells
from jaxdedicom.data.conversion import shape_of
from jaxdedicom.data.storage.sparse import refuse_sparse
from jaxdedicom.data.table import TableLike, as_table
from jaxdedicom.data.tracing import traced
from jaxdedicom.data.warn import warn
from jaxdedicom.models.dedicom import dedicom
from jaxdedicom.results.grid import Grid, Report
from jaxdedicom.results.notices import overdispersion_notice
from jaxdedicom.verify.measures import quiet

_TEXT_WIDTHS = {"deviance": 16, "df": 8, "p": 11, "dispersion": 12}


class Test(NamedTuple):
    """A likelihood-ratio test against the model that fits every cell.

    Attributes
    ----------
    deviance : float
    df : int
    p_value : float
        NaN without a degree of freedom.
    dispersion : float
        Pearson's statistic over `df`.
    """

    deviance: float
    df: int
    p_value: float
    dispersion: float


@dataclass(frozen=True, repr=False)
class SymmetryTest(Report):
    """What `symmetry_test` found.

    Attributes
    ----------
    symmetry : Test
        That x_ij and x_ji have the same mean.
    quasi_symmetry : Test
        That their means differ only by how much each object sends and receives.
    sparse_share : float
        The share of pairs with fewer than five events.
    """

    symmetry: Test
    quasi_symmetry: Test
    sparse_share: float

    def __repr__(self) -> str:
        tests = {"symmetry": self.symmetry, "quasi-symmetry": self.quasi_symmetry}
        cells = [
            [f"{test.deviance:.6g}", str(test.df), f"{test.p_value:.3g}", f"{test.dispersion:.3g}"]
            for test in tests.values()
        ]
        grid = Grid({"test": list(tests)}, list(_TEXT_WIDTHS), np.array(cells, object))
        return "\n".join([grid.text(list(_TEXT_WIDTHS.values()), indent=0), *self._remarks()])

    def _grid(self) -> Grid:
        columns = dict(zip(Test._fields, zip(self.symmetry, self.quasi_symmetry, strict=True), strict=True))
        return Grid.of_columns({"test": ["symmetry", "quasi_symmetry"]}, columns)

    def _remarks(self) -> list[str]:
        lines = []
        if self.quasi_symmetry.df and overdispersion_notice(self.quasi_symmetry.dispersion, self.quasi_symmetry.df):
            lines.append(
                "The dispersion is above one. That is asymmetry only if the events are independent; where they come "
                "in groups, both tests are too eager."
            )
        if self.sparse_share > 0.2:
            lines.append(f"{self.sparse_share:.0%} of the pairs have under five events, so the p-values are rough.")
        return lines


def _test(X: np.ndarray, means: np.ndarray, df: int) -> Test:
    from scipy.special import chdtrc, xlogy

    means = np.where(means > 0, means, np.finfo(float).tiny)
    deviance = max(2 * float((xlogy(X, X / means) - X + means).sum()), 0)
    pearson = float(((X - means) ** 2 / means).sum())
    if not df:
        return Test(deviance, df, np.nan, np.nan)
    return Test(deviance, df, float(chdtrc(df, deviance)), pearson / df)


def symmetry_test(X: TableLike) -> SymmetryTest:
    """Test whether a table of independent counts is symmetric, or symmetric apart from its margins.

    The diagonal plays no part, and a pair counts only where both of its cells are observed. A pair whose fitted
    cells are certain, such as one without any event, gives no degree of freedom, although it does in R's `glm`.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> test = jd.symmetry_test([[0, 20, 40], [10, 0, 20], [10, 10, 0]])
    >>> print(f"{test.symmetry.deviance:.2f} {test.symmetry.df} {test.quasi_symmetry.p_value:.2f}")
    26.07 3 1.00
    """
    from scipy.sparse.csgraph import connected_components

    table = as_table(X)
    refuse_sparse(table.values, "symmetry_test")
    if traced(table) or len(shape_of(table.values)) != 2:
        raise ValueError("X must be one table, outside jit and vmap. Test the slices of a stack one by one.")
    cells = open_cells(table, False, "X")
    cells.refuse((cells.values < 0) | np.isinf(cells.values), "which is no count", "Correct it, or make it NaN.")
    paired = ~np.isnan(cells.values + cells.values.T)
    counts = np.where(paired, cells.values, 0).astype(float)
    both = counts + counts.T
    if not both.any():
        raise ValueError("X has no event in any pair of observed cells off the diagonal, so there is nothing to test.")
    # Given each pair's total, quasi-symmetry is the model of Bradley and Terry for who sends to whom.
    shares = np.divide(counts, both, out=np.zeros_like(both), where=both > 0)
    with quiet():
        fit = dedicom(shares, 0, weights=both, loss="bernoulli", effects="both")
    if int(fit.status) not in (Status.CONVERGED, Status.DEGENERATE):
        warn(f"symmetry_test: {fit.message}", ConvergenceWarning)
    # Between two groups of which one never sends to the other, all the events of a pair are certain to go one way.
    n_groups, group = connected_components(counts > 0, connection="strong")
    open_pairs = np.count_nonzero(both * (group[:, None] == group[None, :])) // 2
    df = int(open_pairs - (len(counts) - n_groups))
    quasi = _test(counts, both * np.asarray(fit.reconstruct(np.inf), float), df)
    symmetry = _test(counts, both / 2, int(np.count_nonzero(both)) // 2)
    return SymmetryTest(symmetry, quasi, float((both[paired] < 5).mean()))
