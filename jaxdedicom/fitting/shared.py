"""Small fits outside a trace, padded so that they share three programs: to open, to search and to close.

The search holds the loop. It serves every rank and size of a bucket, every start and every limit, and takes several
tables in a call, so folds and replicates need no program of their own. Complete tables have a second one, since
their iteration takes half as long. The three are compiled side by side.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import lru_cache
from itertools import chain
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.backend import register_backend_cache

from jaxdedicom.core.constraint import FREE
from jaxdedicom.core.description import DIMENSIONS, OBJECTS
from jaxdedicom.core.model import Model
from jaxdedicom.data.storage.base import Storage
from jaxdedicom.data.storage.whole import Whole
from jaxdedicom.fitting.buckets import bucket, padded_sizes, resized, resized_model
from jaxdedicom.fitting.multistart import Effort, Found, StartSources, multistart, own_start, pool_for
from jaxdedicom.fitting.options import Inputs, Plan
from jaxdedicom.fitting.program import ScaledProblem, given_in_units, packed_fit, posed_problems, seed_of
from jaxdedicom.fitting.spec import ModelSpec
from jaxdedicom.fitting.starts import QUICK_STACK, SpectralBasis
from jaxdedicom.fitting.stretches import BestSoFar, StartRange, search_in_stretches
from jaxdedicom.linalg.padding import TrueSizes
from jaxdedicom.linalg.rows import Rows, for_each
from jaxdedicom.methods.auto import Auto
from jaxdedicom.results.fit import Fit, Starts
from jaxdedicom.runtime.compiling import Program, is_plain_call, placeholders, signature
from jaxdedicom.runtime.ownership import is_ours
from jaxdedicom.runtime.threads import on_all_cores, usable_cores

_STARTS = (128, 1024)
_ITERATIONS = (2000, 10_000)
"""With room for the steps of `cross_check` from the outset, its gradient fits close in the same program."""
_MOST_TABLES = 16
_LEAST_DIVIDED = 2**16
"""Starts x cells x rank below which a fit is over before a second core could help."""
_CELLS = 2**16
"""A call has room for as many tables as fit in this many cells. Every call pays for all of that room."""


class _Sizes(NamedTuple):
    """The whole numbers of one call. They travel as one array, since each argument takes ten microseconds."""

    tables: Any
    objects: Any
    dimensions: Any
    cells: Any
    n_starts: Any
    n_rational: Any
    varies: Any
    from_own: Any
    max_iter: Any

    @property
    def effort(self) -> Effort:
        n_starts, n_rational = (x.astype(np.uint32) for x in (self.n_starts, self.n_rational))
        return Effort(n_starts, n_rational, self.varies > 0, self.from_own > 0, self.max_iter)


@Program
def _open(plan: Plan, numbers: Array, inputs: Inputs) -> Rows:
    sizes, kinds = _Sizes(*numbers), len(plan.spec.rational)
    true_sizes = TrueSizes(
        sizes.objects, sizes.dimensions if DIMENSIONS in plan.spec.padded_axes else None, sizes.cells
    )

    def one(storage: Storage) -> tuple[ScaledProblem, StartSources, Array, Array]:
        scaled = posed_problems(plan, inputs._replace(storage=storage), true_sizes)
        if inputs.given is None:
            pool = pool_for(plan, scaled.searched, whole=(sizes.n_starts > 1) | (sizes.n_rational == 0))
            pool = pool._replace(rational=jnp.broadcast_to(pool.rational, (kinds, *pool.rational.shape[1:])))
            own = plan.spec.blank(scaled.searched, pool.rational[0])
        else:
            own = own_start(plan, scaled.searched, given_in_units(plan, scaled, inputs.given))
            pool = SpectralBasis.only(own.A, kinds)
        return scaled, StartSources(pool, own), seed_of(inputs.key), inputs.tol

    return for_each(one, sizes.tables, inputs.storage)


@Program
def _search(plan: Plan, numbers: Array, opened: Rows, stretch: StartRange) -> Rows:
    sizes = _Sizes(*numbers)

    def one(member: tuple[ScaledProblem, StartSources, Array, Array]) -> Found:
        scaled, openings, seed, tol = member
        return multistart(plan, scaled.searched, openings, sizes.effort, seed, tol, stretch)

    return for_each(one, sizes.tables, opened)


@Program
def _close(spec: ModelSpec, numbers: Array, opened: Rows, found: Rows) -> Rows:
    def one(member: tuple[ScaledProblem, ...], searched: Found) -> tuple[Fit, Array, BestSoFar | None]:
        fit = packed_fit(spec, member[0], searched.best, searched.starts)
        return fit, fit.reconstruct(), searched.leader

    return for_each(one, numbers[0], opened, found)


@lru_cache(maxsize=32)
def _programs(plan: Plan, structure: Any, shapes: tuple, settings: tuple) -> tuple[Any, ...]:
    """Begin the three programs, each under a plan that keeps only what it depends on."""
    inputs, numbers = placeholders(structure, shapes), np.zeros(len(_Sizes._fields), np.int32)
    init = "auto" if plan.init == "random" else plan.init
    opening = Plan(plan.spec, Auto() if inputs.given is None else plan.method, plan.rank, init, _STARTS[0], 0)
    # Replicates open with a start of their own, and are many enough to repay optimising that.
    first: Any = (_open.hasty if inputs.given is None else _open).begin(opening, numbers, inputs)
    stretch = StartRange.whole(1, (inputs.storage.shape[-1], plan.rank), inputs.storage.dtype)
    second: Any = _search.begin(replace(plan, init="auto"), numbers, first.results, stretch)
    return first, second, _close.begin(plan.spec, numbers, first.results, second.results)


register_backend_cache(_programs, "jaxdedicom's shared programs")


def shared_sizes(plan: Plan, inputs: Inputs) -> dict[str, int] | None:
    """Return the sizes that a fit is padded to; None where it needs a program of its own."""
    shape = inputs.storage.shape
    suitable = (
        isinstance(inputs.storage, Whole)
        and inputs.predictors is None
        and plan.method.ignores_padding
        and all(constraint is FREE for constraint in inputs.constraints)
        and (len(shape) == 2 or shape[-1] < QUICK_STACK)
        and (not isinstance(inputs.given, Model) or is_ours(type(inputs.given)))
    )
    return padded_sizes(shape[-1], plan.rank, plan.spec.padded_axes) if suitable and is_plain_call(inputs) else None


class SharedFit:
    """One plan on tables like that of the inputs. Making it begins any compiling, and `run` waits for that."""

    def __init__(self, plan: Plan, inputs: Inputs, sizes: dict[str, int]) -> None:
        assert isinstance(inputs.storage, Whole)
        self.plan, self.storage, self.size = plan, inputs.storage, sizes[OBJECTS]
        *self.slices, self.n, _ = self.storage.shape
        self.room = int(np.clip(_CELLS // (math.prod(self.slices) * self.size**2), 1, _MOST_TABLES))
        padded = self._padded(np.zeros((0, *self.storage.shape)), None)
        self.inputs = inputs._replace(storage=padded, given=self._padded_start(inputs.given, sizes))
        only_hollow = not (self.storage.weighted or self.storage.complete)
        self.numbers = (self.n, plan.rank, self.n * (self.n - only_hollow), *Effort.of(plan))
        starts, iterations = bucket(plan.n_starts, _STARTS), bucket(plan.max_iter, _ITERATIONS)
        roomy = Plan(plan.spec, plan.method, sizes[DIMENSIONS], plan.init, starts, iterations)
        self.loadings = self.size, roomy.rank
        self.programs = _programs(roomy, *signature(self.inputs))

    @staticmethod
    def _padded_start(given: Any, sizes: dict[str, int]) -> Any:
        if isinstance(given, Model):
            return resized_model(given, sizes)
        return None if given is None else resized(given, (sizes[OBJECTS], sizes[DIMENSIONS]))

    def _padded(self, X: Any, W: Any) -> Whole:
        """Fill the room with tables. A diagonal that is left out becomes weights, and so needs no program."""
        shape, storage = (self.room, *self.slices, self.size, self.size), self.storage
        real, diagonal = np.s_[: len(X), ..., : self.n, : self.n], np.arange(self.n)
        cells, weights = np.zeros(shape, storage.dtype), None if storage.complete else np.zeros(shape, storage.dtype)
        cells[real] = X
        if weights is not None:
            weights[real] = 1 if W is None else W
        if storage.skip_diagonal:
            (cells if weights is None else weights)[..., diagonal, diagonal] = 0
        return Whole(cells, weights, skew=storage.skew)

    def _opened(self, X: Any, W: Any) -> Callable[[StartRange], tuple[Fit, np.ndarray, BestSoFar]]:
        """Open some tables; return the function that gives their fits, fitted tables and leaders after a stretch."""
        (open_, search, close), numbers = self.programs, np.array([len(X), *self.numbers], np.int32)
        opened = open_(numbers, self.inputs._replace(storage=self._padded(X, W)))

        def searched(stretch: StartRange) -> tuple[Fit, np.ndarray, BestSoFar]:
            # Unlike NumPy's own wait for an array, this one heeds Ctrl-C.
            closed = jax.block_until_ready(close(numbers, opened, search(numbers, opened, stretch)))
            fit, fitted, leader = jax.tree.map(lambda x: np.asarray(x)[: len(X)], closed).unpacked()
            return *self._cropped(fit, fitted), leader

        return searched

    def _all_starts(self) -> StartRange:
        """Wait for the programs, and return a stretch of all the starts."""
        for program in self.programs:
            program.wait()
        return StartRange.whole(self.plan.n_starts, self.loadings, self.storage.dtype)

    def fit_one(self, X: np.ndarray, W: Any) -> Fit:
        """Fit one table, with its starts on all cores."""
        whole, searched = self._all_starts(), self._opened(X[None], W)

        def call(stretch: StartRange) -> tuple[Fit, BestSoFar]:
            return jax.tree.map(lambda x: x[0], searched(stretch)[::2])

        divisible = self.plan.n_starts * X.size * self.plan.rank >= _LEAST_DIVIDED
        return jax.device_put(search_in_stretches(call, whole, divisible))

    def run(self, X: Any, W: Any) -> tuple[Fit, Iterable[np.ndarray]]:
        """Fit a batch of tables on all cores; return the fits and the fitted tables, in NumPy.

        `W` has the weights of each table, those of all, or is None if the inputs had none.
        """
        whole, step = self._all_starts(), min(self.room, -(-len(X) // usable_cores()))

        def part(first: int) -> tuple[Fit, np.ndarray]:
            span = slice(first, first + step)
            return self._opened(X[span], W[span] if np.ndim(W) == X.ndim else W)(whole)[:2]

        with whole.halting():
            fits, fitted = zip(*on_all_cores(part, range(0, len(X), step)), strict=True)
        return jax.tree.map(lambda *parts: np.concatenate(parts), *fits), chain(*fitted)

    def _cropped(self, fit: Any, fitted: np.ndarray) -> tuple[Fit, np.ndarray]:
        fit = replace(
            fit,
            model=resized_model(fit.model, {OBJECTS: self.n, DIMENSIONS: self.plan.rank}),
            history=fit.history[:, : self.plan.max_iter + 1],
            starts=Starts(*(x[:, : self.plan.n_starts] for x in fit.starts)),
            ridge=np.full(len(fitted), self.inputs.ridge),
            diagonal=fit.diagonal & (not self.storage.skip_diagonal),
        )
        return fit, fitted[..., : self.n, : self.n]
