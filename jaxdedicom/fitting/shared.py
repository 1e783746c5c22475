"""Small fits outside a trace, padded so that they share three programs: to open, to search and to close.

The search holds the loop. It serves every rank and size of a bucket, every start and every limit, and takes several
tables in a call, so folds and replicates need no program of their own. Complete tables have a second one, since
their iteration takes half as long. The three are compiled side by side.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdedicom.core.constraint import FREE
from jaxdedicom.core.description import DIMENSIONS, OBJECTS
from jaxdedicom.core.loop import Run
from jaxdedicom.core.model import Model
from jaxdedicom.data.storage.base import Storage
from jaxdedicom.data.storage.whole import Whole
from jaxdedicom.fitting.buckets import bucket, padded_sizes, resized, resized_model
from jaxdedicom.fitting.cache.key import is_ours, usable_cores
from jaxdedicom.fitting.compiling import Program, is_plain_call
from jaxdedicom.fitting.family import Family
from jaxdedicom.fitting.fit import Fit, Starts
from jaxdedicom.fitting.multistart import Effort, Openings, multistart, own_start, pool_for, with_exact_objective
from jaxdedicom.fitting.options import Inputs, Plan
from jaxdedicom.fitting.program import Posed, given_in_units, packed_fit, posed_problems, seed_of
from jaxdedicom.fitting.starts import QUICK_STACK, Pool
from jaxdedicom.linalg.padding import Extent
from jaxdedicom.methods.auto import Auto
from jaxdedicom.methods.gradient import Gradient

_STARTS = (128, 1024)
_ITERATIONS = (1000, 2000, 10_000)
_MOST_TABLES = 8
_CELLS = 2**15
"""A call has room for as many tables as fit in this many cells. Every call pays for all of that room."""


def _for_each(function: Callable[[Any], Any], count: Array, members: Any) -> Any:
    """Apply a function to the first `count` members of a batch; the other results are zeros."""
    function, room = jax.jit(function), len(jax.tree.leaves(members)[0])

    def member(i: Any) -> Any:
        return jax.tree.map(
            lambda x: lax.dynamic_index_in_dim(x, i, keepdims=False, allow_negative_indices=False), members
        )

    def one(i: Array, results: Any) -> Any:
        put = partial(lax.dynamic_update_index_in_dim, index=i, axis=0, allow_negative_indices=False)
        return jax.tree.map(put, results, function(member(i)))

    nothing = jax.tree.map(lambda x: jnp.zeros((room, *x.shape), x.dtype), jax.eval_shape(function, member(0)))
    return lax.fori_loop(np.int32(0), count, one, nothing)


@Program
def _open(plan: Plan, count: Array, inputs: Inputs, extent: Extent) -> tuple[Posed, Openings]:
    def one(storage: Storage) -> tuple[Posed, Openings]:
        posed = posed_problems(plan, inputs._replace(storage=storage), extent)
        problem, n, kinds = posed.searched, storage.shape[-1], len(plan.family.rational)
        if inputs.given is not None:
            own = own_start(plan, problem, given_in_units(plan, posed, inputs.given))
            return posed, Openings(Pool.blank(n, plan.rank, kinds, storage.dtype), own)
        pool = pool_for(plan, problem)
        pool = pool._replace(rational=jnp.broadcast_to(pool.rational, (kinds, n, plan.rank)))
        return posed, Openings(pool, plan.family.blank(problem, pool.rational[0]))

    return _for_each(one, count, inputs.storage)


@Program
def _search(plan: Plan, count: Array, opened: Any, effort: Effort, key: Array, tol: Array) -> tuple[Run, Starts]:
    def one(member: tuple[Posed, Openings]) -> tuple[Run, Starts]:
        return multistart(plan, member[0].searched, member[1], effort, seed_of(key), tol)

    return _for_each(one, count, opened)


@Program
def _close(family: Family, count: Array, posed: Posed, found: tuple[Run, Starts]) -> tuple[Fit, Array]:
    def one(member: tuple[Posed, tuple[Run, Starts]]) -> tuple[Fit, Array]:
        posed, (best, starts) = member
        fit = packed_fit(family, posed, with_exact_objective(posed.searched, best), starts)
        return fit, fit.reconstruct()

    return _for_each(one, count, (posed, found))


def shared_sizes(plan: Plan, inputs: Inputs) -> dict[str, int] | None:
    """Return the sizes that a fit is padded to; None where it needs a program of its own."""
    shape = inputs.storage.shape
    suitable = (
        isinstance(inputs.storage, Whole)
        and plan.method in (Auto(), Gradient())
        and all(constraint is FREE for constraint in inputs.constraints)
        and (len(shape) == 2 or shape[-1] < QUICK_STACK)
        and (not isinstance(inputs.given, Model) or is_ours(type(inputs.given)))
    )
    return padded_sizes(shape[-1], plan.rank, plan.family.padded_axes) if suitable and is_plain_call(inputs) else None


class SharedFit:
    """One plan on tables like that of the inputs. Making it begins any compiling, and `run` waits for that."""

    def __init__(self, plan: Plan, inputs: Inputs, sizes: dict[str, int]) -> None:
        assert isinstance(inputs.storage, Whole)
        self.plan, self.storage, self.size = plan, inputs.storage, sizes[OBJECTS]
        *self.slices, self.n, _ = self.storage.shape
        self.room = int(np.clip(_CELLS // (math.prod(self.slices) * self.size**2), 1, _MOST_TABLES))
        self.inputs = inputs._replace(given=self._padded_start(inputs.given, sizes))
        only_hollow = not (self.storage.weighted or self.storage.complete)
        rank = np.int32(plan.rank) if DIMENSIONS in plan.family.padded_axes else None
        self.extent = Extent(np.int32(self.n), rank, np.int32(self.n * (self.n - only_hollow)))
        self.effort = Effort(*(np.bool_(x) if isinstance(x, bool) else np.uint32(x) for x in Effort.of(plan)))
        self.effort = self.effort._replace(max_iter=np.int32(plan.max_iter))
        self._begin(replace(plan, rank=sizes[DIMENSIONS]))

    @staticmethod
    def _padded_start(given: Any, sizes: dict[str, int]) -> Any:
        if isinstance(given, Model):
            return resized_model(given, sizes)
        return None if given is None else resized(given, (sizes[OBJECTS], sizes[DIMENSIONS]))

    def _begin(self, plan: Plan) -> None:
        """Begin the three programs, each under a plan that keeps only what it depends on."""
        count, inputs = (
            np.int32(0),
            self.inputs._replace(storage=self._padded(np.asarray(self.storage.X)[None], self.storage.weights)),
        )
        method = plan.method if isinstance(inputs.given, np.ndarray) else Auto()
        opening = Plan(plan.family, method, plan.rank, "auto" if plan.init == "random" else plan.init, _STARTS[0], 0)
        searching = replace(
            plan, init="auto", n_starts=bucket(plan.n_starts, _STARTS), max_iter=bucket(plan.max_iter, _ITERATIONS)
        )
        first = _open.begin(opening, count, inputs, self.extent)
        assert first is not None
        second = _search.begin(searching, count, first.results, self.effort, inputs.key, inputs.tol)
        assert second is not None
        third = _close.begin(plan.family, count, first.results[0], second.results)
        assert third is not None
        self.programs = first, second, third

    def _padded(self, X: Any, W: Any) -> Whole:
        """Fill the room with tables. A diagonal that is left out becomes weights, and so needs no program."""
        shape, storage = (self.room, *self.slices, self.size, self.size), self.storage
        real, diagonal = np.s_[: len(X), ..., : self.n, : self.n], np.arange(self.n)
        cells, weights = np.zeros(shape, storage.dtype), None if storage.complete else np.zeros(shape, storage.dtype)
        cells[real] = X
        if weights is not None:
            weights[real] = 1 if W is None else W
        if storage.hollow:
            (cells if weights is None else weights)[..., diagonal, diagonal] = 0
        return Whole(cells, weights, skew=storage.skew)

    def _run_one_call(self, X: Any, W: Any) -> tuple[Fit, np.ndarray]:
        count, inputs = np.int32(len(X)), self.inputs._replace(storage=self._padded(X, W))
        opened = self.programs[0](count, inputs, self.extent)
        found = self.programs[1](count, opened, self.effort, inputs.key, inputs.tol)
        return jax.tree.map(lambda x: np.asarray(x)[:count], self.programs[2](count, opened[0], found))

    def run(self, X: Any, W: Any) -> tuple[Fit, np.ndarray]:
        """Fit a batch of tables on all cores; return the fits and the fitted tables, in NumPy.

        `W` has the weights of each table, those of all, or is None if the inputs had none.
        """
        for program in self.programs:
            program.wait()
        step, x64 = min(self.room, -(-len(X) // usable_cores())), jax.config.jax_enable_x64  # type: ignore[attr-defined]

        def part(first: int) -> tuple[Fit, np.ndarray]:
            with jax.enable_x64(x64):  # A thread does not inherit what a `with` block has set.
                span = slice(first, first + step)
                return self._cropped(*self._run_one_call(X[span], W[span] if np.ndim(W) == X.ndim else W))

        if len(X) <= step:
            return part(0)
        with ThreadPoolExecutor(usable_cores()) as threads:
            return jax.tree.map(lambda *parts: np.concatenate(parts), *threads.map(part, range(0, len(X), step)))

    def _cropped(self, fit: Any, fitted: np.ndarray) -> tuple[Fit, np.ndarray]:
        fit = replace(
            fit,
            model=resized_model(fit.model, {OBJECTS: self.n, DIMENSIONS: self.plan.rank}),
            history=fit.history[:, : self.plan.max_iter + 1],
            starts=Starts(*(x[:, : self.plan.n_starts] for x in fit.starts)),
            ridge=np.full(len(fitted), self.inputs.ridge),
            diagonal=fit.diagonal & (not self.storage.hollow),
        )
        return fit, fitted[..., : self.n, : self.n]
