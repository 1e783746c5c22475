"""Calling a fitter again on other cells of one table."""

from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxdedicom.constraints.projected import is_own
from jaxdedicom.core.description import Part
from jaxdedicom.data.cellwise import cellwise
from jaxdedicom.data.factor import Factor, coded_factor
from jaxdedicom.data.messages import UndeterminedWarning
from jaxdedicom.data.storage.choice import store
from jaxdedicom.data.storage.sparse import refuse_sparse
from jaxdedicom.data.storage.weighted import pair_weights
from jaxdedicom.data.storage.whole import Whole
from jaxdedicom.data.table import Table, TableLike, as_table
from jaxdedicom.data.tracing import traced
from jaxdedicom.data.unlisted import check_list
from jaxdedicom.data.warn import withheld
from jaxdedicom.fitting.layout import PaddedLayout, layout_of
from jaxdedicom.fitting.plan import Request
from jaxdedicom.fitting.route import PlainFit
from jaxdedicom.linalg.batching import has_batched_lapack
from jaxdedicom.linalg.operators import SMALL
from jaxdedicom.linalg.pytree import pytree
from jaxdedicom.linalg.types import AnyArray
from jaxdedicom.models.catalog import planned, unwrapped
from jaxdedicom.results.fit import Fit, bare
from jaxdedicom.runtime.chunks import even_chunk, in_chunks, share_of
from jaxdedicom.runtime.compiling import Program
from jaxdedicom.runtime.ownership import is_ours

_CELLS = 2**22
"""The cells of all the tables in one chunk of refits."""


@pytree
@dataclass(frozen=True, eq=False)
class _Call:
    """A fitter with its options, as a pytree: new values of the numeric options compile nothing."""

    numeric: dict[str, Any]
    fixed: tuple = field(metadata={"static": True})
    fitter: Callable[..., Fit] = field(metadata={"static": True})
    rank: int = field(metadata={"static": True})
    names: tuple = field(metadata={"static": True})

    @classmethod
    def of(cls, fitter: Callable[..., Fit], table: Table, rank: int, options: dict[str, Any]) -> "_Call":
        """Split the options into those that can be traced and those that choose the code."""
        numeric = {
            name: value
            for name, value in options.items()
            if all(isinstance(x, (float, np.floating, np.ndarray, jax.Array)) for x in jax.tree.leaves(value))
            or (name == "balance" and not isinstance(value, str))
        }
        fixed = tuple(sorted((name, value) for name, value in options.items() if name not in numeric))
        return cls(numeric, fixed, fitter, rank, (table.labels, table.slices))

    def __call__(self, X: Any, weights: Any) -> Fit:
        return self.fitter(Table(X, *self.names), self.rank, weights=weights, **dict(self.fixed), **self.numeric)


@Program
def _fit_each(_: Hashable, call: _Call, X: Array, W: Any) -> tuple[Fit, Array]:
    def one(X: Array, W: Any) -> tuple[Fit, Array]:
        fit = call(X, W)
        baseline = fit.baseline and replace(fit.baseline, known=None)
        # Counting the parameters of a scattered table can take longer than fitting it.
        kept = bare(fit, model=fit.model, baseline=baseline, constraint=fit.constraint, df=None, n_parameters=None)
        return kept, fit.reconstruct(np.inf)

    return jax.vmap(one, (0, 0 if W is not None and W.ndim == X.ndim else None))(X, W)


def _as_pytrees(request: Request, options: dict[str, Any]) -> dict[str, Any]:
    """Return a user's penalty and constraint as they have been checked, in which form `jit` notices any change."""
    constraint, penalties = request.inputs.constraints[0], request.inputs.penalties
    checked: dict[str, Any] = {"penalty": penalties or None} if "penalty" in options else {}
    return checked | {"constraint": constraint} if is_own(constraint) else checked


class Refits:
    """One call of a fitter on `total` tables like the given one. Making it begins any compiling.

    `W` is None, or weights like those that the tables will have; `each_weighted` says that each has its own.
    Refits with the same `occasion` are made together, so no code of the user's can have changed between them.
    """

    def __init__(
        self,
        fitter: Callable[..., Fit],
        like: Table,
        W: Any,
        rank: int,
        options: dict[str, Any],
        total: int,
        each_weighted: bool = False,
        occasion: Hashable = None,
    ) -> None:
        cells, small = like.values, like.values.shape[-1] <= SMALL
        self.total, self.chunk = total, even_chunk(total, max(1, _CELLS // cells.size))
        self.fit: Callable[[np.ndarray, Any], tuple[Fit, Any]]
        has_own_parts = options.get("penalty") is not None or is_own(options.get("constraint"))
        request = planned(fitter, like, rank, options | {"weights": W}) if small or has_own_parts else None
        if request and small and isinstance(layout := layout_of(request), PaddedLayout):
            self.fit = PlainFit(layout).fit_many
            return
        if request is not None:
            options = options | _as_pytrees(request, options)
        call, share = _Call.of(fitter, like, rank, options), even_chunk(self.chunk, share_of(self.chunk))
        tables = jax.ShapeDtypeStruct((share, *cells.shape), cells.dtype)
        program = _fit_each.for_table(cells.shape)
        # Where no plan tells whether a user's own code has changed, it is compiled anew.
        changeable = has_own_parts or getattr(options.get("method"), "has_user_code", False)
        version: Hashable = (occasion or object()) if changeable else None
        if request is not None:
            version = request.plan.model_code, request.plan.method_code
        program.begin_if_plain(version, call, tables, tables if each_weighted else W)

        def fit(X: np.ndarray, W: Any) -> tuple[Fit, Any]:
            def some(span: slice) -> tuple[Fit, Any]:
                return program(version, call, X[span], W[span] if each_weighted else W)

            def together() -> bool:
                return is_ours(fitter) or not has_batched_lapack(jax.make_jaxpr(lambda: some(slice(share)))())

            return in_chunks(some, len(X), share, False, together)

        self.fit = fit

    def run(
        self, tables: Callable[[slice], tuple[np.ndarray, Any]], keep: Callable[..., Any], progress: bool | str
    ) -> Any:
        """Fit the tables and weights that each span gives, and join what `keep(span, fits, fitted)` returns."""
        return in_chunks(lambda span: keep(span, *self.fit(*tables(span))), self.total, self.chunk, progress)


def fitted_cells(part: Part, X: np.ndarray, W: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells that a fit of a cleaned table answers to, and their weights."""
    if part is not Part.SKEW:
        return X, W
    W = pair_weights(W, W.mT)
    return np.where(W > 0, (X - X.mT) / 2, 0), W


def _in_the_tables_order(covariate: TableLike | Factor, table: Table, seen: np.ndarray, name: str) -> AnyArray | Factor:
    if isinstance(covariate, Factor):
        return coded_factor(Table(cellwise(covariate.codes, table, name)), covariate.levels)
    values = cellwise(covariate, table, name)
    check_list(covariate, table, seen, name)  # The fitter will get only the values.
    return values


def read_call(
    fitter: Any, X: Any, options: dict[str, Any], what: str
) -> tuple[Callable[..., Fit], Table, np.ndarray, np.ndarray, dict[str, Any]]:
    """Return the bare fitter, the table, its cells with zeros in the holes, their weights, and all the options."""
    fitter, options = unwrapped(fitter, options)
    table = as_table(X)
    refuse_sparse(table.values, what)
    if traced((table, list(options.values()))):
        raise ValueError(f"{what} makes a report on the host and compiles its own fits. Call it outside jit and vmap.")
    with withheld(UndeterminedWarning):  # The fit itself will say what the cells leave open.
        storage = store(table, options.get("weights"), options.get("diagonal", True))
    cells, W = (storage.X, storage.weights) if isinstance(storage, Whole) else storage.cells()
    cells = np.asarray(cells)
    W = np.broadcast_to(np.asarray(1 if W is None else W, cells.dtype), cells.shape)
    if storage.skip_diagonal:
        W = np.where(np.eye(W.shape[-1], dtype=bool), 0, W)
    if isinstance(options.get("covariates"), Mapping):
        # Unlike a dict, this keeps its order through jit.
        known = OrderedDict(
            (k, _in_the_tables_order(Z, table, W > 0, f"covariate {k!r}")) for k, Z in options["covariates"].items()
        )
        options = options | {"covariates": known}
    if options.get("offset") is not None:
        options = options | {"offset": _in_the_tables_order(options["offset"], table, W > 0, "offset")}
    # Array weights now lie in the table's order too, so the table no longer needs to remember another.
    weights = {} if options.get("weights") is None else {"weights": cellwise(options["weights"], table, "weights")}
    return fitter, replace(table, layouts=()), np.where(W > 0, cells, 0), W, options | weights
