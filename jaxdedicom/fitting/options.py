"""The options that all fitters share, checked and parted into what is static and what is traced."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxdedicom.constraints.projected import feasible_set
from jaxdedicom.core.constraint import FREE, Constraint, FeasibleSet
from jaxdedicom.core.description import OBJECTS, SLICES, Part
from jaxdedicom.core.loop import fresh_trend
from jaxdedicom.core.loss import Loss
from jaxdedicom.core.method import Method
from jaxdedicom.core.model import Model
from jaxdedicom.core.predictors import BASELINE_FIT, WHOLE_FIT, Predictors
from jaxdedicom.core.tolerance import default_tol
from jaxdedicom.data.arguments import choice, even_rank, key_bits, number, whole_number
from jaxdedicom.data.conversion import is_sparse, numbers, shape_of
from jaxdedicom.data.labels import is_range_index, positions
from jaxdedicom.data.messages import Advice, Message, about, listing
from jaxdedicom.data.storage.base import Storage
from jaxdedicom.data.storage.choice import store, store_cells
from jaxdedicom.data.storage.sparse import refuse_sparse
from jaxdedicom.data.table import Table, TableLike
from jaxdedicom.data.tracing import array_module, traced
from jaxdedicom.data.types import Labels
from jaxdedicom.fitting.glm.earlier import earlier_parameters
from jaxdedicom.fitting.glm.options import checked_predictors
from jaxdedicom.fitting.penalty import Penalties, checked_penalties
from jaxdedicom.fitting.plan import Controls, Inputs, Names, Plan, Request, Stage
from jaxdedicom.fitting.spec import ModelSpec
from jaxdedicom.fitting.types import Constraints, Covariates, Init, Key, Penalty
from jaxdedicom.fitting.user_code import fingerprints
from jaxdedicom.linalg.types import AnyArray, DType, PyTree, Scalar
from jaxdedicom.methods.auto import Auto
from jaxdedicom.methods.names import NAMED_METHODS
from jaxdedicom.penalties.attributes import Attributes
from jaxdedicom.results.fit import Fit

NAMED_STARTS = ("auto", "symmetric", "squares", "varimax", "random")
_START_BUDGET = 2**24
"""Starts x cells x rank that a fit spends by default."""
_PAPERS_STARTS = 8
"""The most starts of a method other than "auto", whose iterations are many."""
_GLM_STARTS = 48
"""The starts of a small table under a loss or with effects, where local optima are worse than under squares."""
_ONLY_PLAIN = "is for plain least squares, without loss, effects, covariates or offset"


class Options(NamedTuple):
    """The keywords of `dedicom`, as they were given."""

    weights: TableLike | None
    diagonal: bool
    constraint: Constraints
    ridge: Scalar
    method: str | Method
    init: Init
    n_starts: int | None
    key: Key
    tol: Scalar | None
    max_iter: int | None
    loss: str | Loss = "squares"
    effects: str | None = None
    covariates: Covariates = None
    offset: TableLike | None = None
    penalty: Penalty = None


def bind(constraint: object, labels: Labels | None, n: int, rank: int | None) -> FeasibleSet:
    """Check a fitter's `constraint` argument."""
    if constraint is None:
        return FREE
    if not isinstance(constraint, Constraint):
        raise ValueError(
            "constraint must be Subspace(G), ColumnSubspaces([...]), Pattern(free), Nonnegative(), Simplex() or an "
            f"instance of your own subclass of Constraint, but is of type {type(constraint).__name__}."
        )
    return feasible_set(constraint).bind(labels, n, rank)


def start_loadings(init: Any, labels: Labels | None, n: int, rank: int, dtype: DType) -> Any:
    """Check starting loadings, and put those of a labelled DataFrame in the table's order."""
    A = numbers(init, "init")
    if A.shape != (n, rank):
        raise ValueError(
            about("init", f"must have one row per object and one column per dimension, {(n, rank)}, not {A.shape}.")
        )
    if labels is not None and hasattr(init, "columns") and not is_range_index(init.index):
        A = A[positions(labels, init.index.tolist(), "X", "init")]
    if not traced(A) and not np.isfinite(np.asarray(A)).all():
        raise ValueError(about("init", "has NaN or infinite loadings. Pass finite ones."))
    return A.astype(dtype)


def _rank(spec: ModelSpec, table: Table, rank: int, predictors: Predictors | None) -> int:
    """Check the shape of the table, and the rank against it."""
    shape, stack = shape_of(table.values), spec.model.table_ndim() == 3
    if len(shape) != spec.model.table_ndim():
        wanted, remedy = "(n, n)", "Use rescal or dedicom3 for a stack, or jax.vmap for a batch."
        if stack:
            wanted, remedy = "(k, n, n)", "Pass a list of tables, or use dedicom for one."
        raise ValueError(f"X must have shape {wanted} for {spec.name}, but has shape {shape}. {remedy}")
    has_baseline = predictors is not None and (predictors.has_null_fit or predictors.factors or len(predictors.origins))
    least = 0 if has_baseline and spec.takes_rank_zero else 1
    rank = whole_number(rank, "rank", least, shape[-1], ", the number of objects")
    if spec.even_rank:
        even_rank(rank, spec.name)
    return rank


def _constraints(spec: ModelSpec, constraint: Any, table: Table, rank: int) -> tuple[FeasibleSet, ...]:
    several = isinstance(constraint, tuple) and len(spec.model.loadings) > 1
    if several and len(constraint) != len(spec.model.loadings):
        raise ValueError(f"constraint must be one constraint or a pair, for A and B, not {len(constraint)}.")
    n = shape_of(table.values)[-1]
    constraints = tuple(bind(c, table.labels, n, rank) for c in (constraint if several else (constraint,)))
    for each in () if spec.nonnegative else constraints:
        each.require_equations(spec.name + " has no constraint {}. It works with dedicom, dedicom3 and rescal.")
    if spec.paired:
        constraints[0].check_pairs(rank, spec.name)
    return constraints


def method_name(method: Method) -> str:
    """Return what a `Fit` calls a method."""
    kind = type(method.subject)
    return next((name for name, named in NAMED_METHODS.items() if type(named) is kind), kind.__name__)


def _if_own(method: Method, remedy: str) -> str:
    return f" If your step does allow for it, {remedy}." if method.has_user_code else ""


def _method(spec: ModelSpec, given: str | Method, constraints: tuple[FeasibleSet, ...]) -> Method:
    """Return the method object. A class of the user's own is trusted to suit the model."""
    offered = {name: NAMED_METHODS[name] for name in ("auto", "gradient", *spec.methods)}
    method = offered.get(given) if isinstance(given, str) else given
    if not isinstance(method, Method):
        others = Advice("method object", ", or a method object")
        raise ValueError(Message(f"{spec.name} has no method {given!r}. Use {listing(offered, 12)}", others, "."))
    name = method_name(method)
    if name in NAMED_METHODS and name not in offered:
        raise ValueError(f"{spec.name} has no method {type(method.subject).__name__}. Use {listing(offered, 12)}.")
    for constraint in constraints:
        if not method.takes(constraint):
            works = [k for k, named in offered.items() if named.takes(constraint)]
            raise ValueError(
                f"method {name!r} has no algorithm for the constraint {constraint.name}. "
                f"Use method {listing(works)}.{_if_own(method, 'write takes(self, constraint) to return True')}"
            )
    return method


def checked_start(init: Init, table: Table, rank: int, dtype: DType) -> tuple[str, Any]:
    """Return the name of the start, and the loadings or the model where the user gave them."""
    n = shape_of(table.values)[-1]
    if isinstance(init, str):
        return choice(init, "init", NAMED_STARTS), None
    model = init.model if isinstance(init, Fit) else init
    if not isinstance(model, Model):
        return "given", start_loadings(init, table.labels, n, rank, dtype)
    start_loadings(model.A, None, n, rank, dtype)
    model = fit_in_order(init, table).model if isinstance(init, Fit) else model
    return "given", jax.tree.map(lambda x: x if x.dtype == dtype else x.astype(dtype), model)


def fit_in_order(fit: Fit, table: Table) -> Fit:
    """Return a fit whose model and baseline have their objects and slices in the order of a table's."""
    orders = {}
    if fit.labels and table.labels and fit.labels != table.labels:
        orders[OBJECTS] = np.array(positions(table.labels, fit.labels, "X", "init"))
    if fit.slices and table.slices and fit.slices != table.slices and set(fit.slices) == set(table.slices):
        orders[SLICES] = np.array(positions(table.slices, fit.slices, "X", "init"))
    for axis, order in orders.items():
        baseline = fit.baseline and fit.baseline.reordered(axis, order)
        fit = replace(fit, model=fit.model.reordered(axis, order), baseline=baseline)
    return fit


def refuse_inequality(constraint: FeasibleSet) -> None:
    """Raise for a constraint that only plain least squares takes."""
    if constraint.on_others() is not FREE:
        raise ValueError(f"constraint Nonnegative {_ONLY_PLAIN}. Use a Pattern, or no constraint.")


def _refuse_beside_predictors(spec: ModelSpec, method: Method, constraints: tuple[FeasibleSet, ...]) -> None:
    """Raise for an option that belongs to plain least squares."""
    if not method.takes_any_loss:
        opt_in = _if_own(method, "set takes_any_loss = True in its class")
        raise ValueError(f"method {method_name(method)!r} {_ONLY_PLAIN}. Use method 'auto' or 'gradient'.{opt_in}")
    for constraint in constraints:
        refuse_inequality(constraint)
    if spec.squares_only():
        raise ValueError(f"{spec.squares_only()} {_ONLY_PLAIN}. Leave it out.")


def _in_the_fitters_form(spec: ModelSpec, given: Model | Array | None, shape: tuple[int, ...]) -> Model | Array | None:
    """Of a model that was made by another fitter or for another stack, keep only the loadings."""
    if not isinstance(given, Model):
        return given
    given = spec.adopted(given)
    return given if spec.has_form(given, shape) else given.A


def _with_baseline(given: Any, init: Init, table: Table, predictors: Predictors, names: Names) -> Model | Array | None:
    """Return a start with the effects and coefficients of an earlier fit of the same kind, or only its loadings."""
    baseline = fit_in_order(init, table).baseline if isinstance(init, Fit) else None
    if not isinstance(given, Model) or baseline is None or baseline.effects.keys() != set(predictors.kinds):
        A = given.A if isinstance(given, Model) else given
        return A if A is not None and A.size else None
    return earlier_parameters(given, baseline, predictors, names)


def _effort(table: Table, storage: Storage, rank: int, by_cells: bool) -> int:
    """Return the work of an iteration for each dimension, in cells of a dense least-squares fit."""
    cells = math.prod(storage.shape)
    if by_cells:  # Each object's Fisher block is summed anew.
        return 2 * rank * cells
    if is_sparse(table.values):
        return min(cells, 8 * storage.stored.n_stored + 64 * cells // storage.shape[-1])
    return cells


def _wanted_starts(spec: ModelSpec, method: Method, inputs: Inputs) -> int:
    """Return how many starts a small table gets by default."""
    wanted = max(spec.default_starts(inputs.storage.complete, constraint) for constraint in inputs.constraints)
    if not isinstance(method, Auto):
        return min(wanted, _PAPERS_STARTS)
    return wanted if inputs.predictors is None else _GLM_STARTS


def _n_starts(n_starts: int | None, init: str, wanted: int, cells: int, rank: int) -> int:
    """Return the number of starts: by default as many of those `wanted` as the table's size affords."""
    if n_starts is not None:
        n_starts = whole_number(n_starts, "n_starts", 1)
        if init == "given" and n_starts > 1:
            raise ValueError("A start of your own is the only start. Leave out n_starts, or use init='auto'.")
        return n_starts
    if init not in ("auto", "random") or not rank:
        return 1
    affordable = _START_BUDGET // (cells * rank)
    return min(wanted, max(affordable, 3 if cells * rank <= 16 * _START_BUDGET else 1))


def _stored(spec: ModelSpec, method: Method, table: Table, options: Options) -> Storage:
    """Store a table for plain least squares."""
    dense_for = f"method {method_name(method)!r}" if method.dense else spec.dense_for()
    if dense_for:
        refuse_sparse(table.values, dense_for)
    skew, products_only = spec.model.part is Part.SKEW, method.products_only and not dense_for
    return store(table, options.weights, options.diagonal, skew=skew, products_only=products_only)


def _controls(options: Options, given: Model | Array | None, of_method: dict[str, Scalar], dtype: DType) -> Controls:
    tol = number(default_tol(dtype) if options.tol is None else options.tol, "tol", dtype)
    stage = options.max_iter if isinstance(options.max_iter, Stage) else Stage()
    trend = fresh_trend(dtype) if stage.trend is None else stage.trend
    settings = {name: number(x, name, dtype) for name, x in of_method.items()}
    return Controls(given, key_bits(options.key), tol, trend, np.bool_(stage.goes_on), settings)


def _usable(method: Method, controls: Controls, penalties: Penalties) -> AnyArray:
    """Tell whether the settings, the start and any attributes are sound, also where a trace hides them."""
    xp = array_module((controls.given, controls.tol, controls.of_method, penalties))
    usable = (xp.asarray(controls.tol) >= 0) & method.accepts(jax.tree.map(xp.asarray, controls.of_method))
    for attributes in (penalty for penalty in penalties if isinstance(penalty, Attributes)):
        usable &= attributes.valid()
    for x in jax.tree.leaves(controls.given):
        usable &= xp.isfinite(xp.asarray(x)).all()
    return usable


def checked(spec: ModelSpec, table: Table, rank: int, options: Options, settings: PyTree) -> Request:
    """Check a fitter's arguments."""
    predictors, names = checked_predictors(table, options)
    spec = spec.beside_effects() if predictors and (predictors.all_kinds or predictors.has_intercept) else spec
    rank = _rank(spec, table, rank, predictors)
    constraints = _constraints(spec, options.constraint if rank else None, table, rank)
    method, of_method = _method(spec, options.method, constraints).split()
    if not rank and method.has_user_code:  # A user's step is written for loadings, and there are none.
        method, of_method = Auto(), {}
    if predictors is None:
        storage = _stored(spec, method, table, options)
    else:
        _refuse_beside_predictors(spec, method, constraints)
        storage = store_cells(table, options.weights, options.diagonal)
        predictors = replace(predictors, active=predictors.active * (WHOLE_FIT if rank else BASELINE_FIT))
    spec.check(constraints[0], storage)

    init, given = checked_start(options.init, table, rank, storage.dtype)
    given = _in_the_fitters_form(spec, given, storage.shape)
    if predictors is not None:
        given = _with_baseline(given, options.init, table, predictors, names)
    controls = _controls(options, given, of_method, storage.dtype)
    ridge = number(options.ridge, "ridge", storage.dtype)
    penalties = checked_penalties(options.penalty, spec, rank, table.labels, storage)
    if penalties and not method.takes_penalty:
        opt_in = _if_own(method, "set takes_penalty = True in its class")
        raise ValueError(
            f"method {method_name(method)!r} has no step for a penalty. Use method 'auto' or 'gradient'.{opt_in}"
        )
    inputs = Inputs(storage, constraints, ridge, settings, predictors, _usable(method, controls, penalties), penalties)

    max_iter = method.max_iter if options.max_iter is None else int(whole_number(options.max_iter, "max_iter", 0))
    work = _effort(table, storage, rank, predictors is not None)
    n_starts = _n_starts(options.n_starts, init, _wanted_starts(spec, method, inputs), work, rank)
    if not rank:  # The baseline has one optimum, and a start of its own.
        init, n_starts = "given", 1
    plan = Plan(spec, method, rank, init, n_starts, max_iter, *fingerprints(spec, method, rank, inputs), names)
    return Request(plan, inputs, controls)
