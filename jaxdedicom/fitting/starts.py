"""Starting loadings: rational, random, and variations on the best fit so far."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdedicom.core.problem import Problem
from jaxdedicom.data.storage.weighted import Block
from jaxdedicom.linalg import loops
from jaxdedicom.linalg.gower import to_real
from jaxdedicom.linalg.operators import Operator
from jaxdedicom.linalg.padding import Extent, set_apart, without_padding
from jaxdedicom.linalg.small import divide, eps, lengths, mm, scatter, signs, swap, total
from jaxdedicom.linalg.spectral import Sketch, leading_subspace, sketch

QUICK_STACK = 64
"""From this many objects the one default start of a stack is approximate. LAPACK would wake its threads, which then
compete with XLA's for the rest of the fit."""


def eigenvectors(view: Sketch, kind: str, rank: int, extent: Extent) -> Array:
    """Return the eigenvectors of one rational start, best first, in the sketch's coordinates.

    Kiers et al. (1990) give "symmetric" and "squares"; "closed" is the one of them that is a closed-form
    solution where there is one. "positive" keeps the symmetric part's positive eigenvalues, "hermitian" is the
    solution of Escoufier and Grorud, and "sent" is the left singular vectors.
    """
    X, n = total(view.table), extent.objects
    if kind == "hermitian":
        vectors = jnp.linalg.eigh(set_apart(jax.lax.complex(X + X.T, X - X.T), n))[1]
        return to_real(vectors[:, ::-1].conj())
    matrix = view.sent if kind == "sent" else view.sent + view.received
    if kind in ("symmetric", "positive"):
        matrix = X + X.T
    elif kind == "closed":
        matrix = jnp.where(jnp.abs(X - swap(X)).max() <= 64 * eps(X) * jnp.abs(X).max(), X, matrix)
        matrix = jnp.where((rank if extent.dimensions is None else extent.dimensions) == 1, X + X.T, matrix)
    values, vectors = jnp.linalg.eigh(set_apart(matrix, n), symmetrize_input=False)
    if kind in ("squares", "sent", "positive"):
        return vectors[:, ::-1]
    order = jax.lax.top_k(without_padding(jnp.abs(values)[::-1], n, fill=-1)[::-1], rank)[1]
    return vectors[:, order]


def _rational(view: Sketch, kind: str, rank: int, extent: Extent, quick: bool) -> Array:
    if quick and kind == "squares" and view.table.ndim == 3 and view.table.shape[-1] >= max(QUICK_STACK, 4 * rank):
        return leading_subspace(view.sent + view.received, rank)
    return extent.zeroed(eigenvectors(view, kind, rank, extent)[:, :rank])


def _directions(view: Sketch, extent: Extent) -> tuple[Array, Array]:
    """Return the eigenvalues and eigenvectors of XX' + X'X, strongest first, with ties decided by a fixed nudge.

    Those of a skew table come in tied pairs. Left to rounding, the random starts would differ under `jit`.
    """
    S = view.sent + view.received
    nudge = max(eps(S) ** 0.75, 2e-8) * jnp.abs(S).max() * scatter((len(S),), S.dtype)
    values, vectors = jnp.linalg.eigh(set_apart(S + jnp.diag(nudge), extent.objects), symmetrize_input=False)
    return (values - (nudge[:, None] * vectors**2).sum(0))[::-1], vectors[:, ::-1]


def _guessed(problem: Problem) -> Operator:
    """Return the table with its holes filled from the row and column means, which zeros would distort."""
    if problem.complete or not problem.explicit:
        return problem.table
    tally = problem.tally or problem.weighted_table.tallied(problem.extent)[1]
    rows, columns = map(divide, tally.cells, tally.weights)
    grand = divide(tally.cells[0].sum(-2, keepdims=True), tally.weights[0].sum(-2, keepdims=True))

    def filled(block: Block) -> Array:
        guess = block.rows(rows) + columns - grand
        guess = without_padding(without_padding(guess, problem.extent.objects, -2), problem.extent.objects)
        trust = block.W / tally.mean_weight.mean()
        return jnp.where(trust >= 1, block.X, guess + trust * (block.X - guess))

    return problem.weighted_table.mapped(filled)


class Pool(NamedTuple):
    """What the starts of one fit are made from."""

    basis: Array | None  # Of the coordinates below; None for the objects themselves.
    rational: Array  # (kinds, coordinates, rank)
    directions: Array
    strengths: Array

    @classmethod
    def of(cls, problem: Problem, rank: int, kinds: tuple[str, ...], quick: bool, whole: Any = True) -> "Pool":
        """Decompose the table, with a first guess in its holes. `quick` allows an approximate default start.

        Where a traced `whole` is false, only the first rational start is worked out.
        """
        view, extent = sketch(_guessed(problem), rank, problem.total.dtype, problem.constraint.basis()), problem.extent
        first = _rational(view, kinds[0], rank, extent, quick)

        def all_starts() -> "Pool":
            rational = jnp.stack([first, *(_rational(view, kind, rank, extent, quick) for kind in kinds[1:])])
            values, directions = _directions(view, extent)
            strengths = jnp.maximum(divide(values, values[0]), 1e-6)
            # Rounding can decide LAPACK's signs, and with them every start after the rational ones.
            rational, directions = rational if quick else rational * signs(rational), directions * signs(directions)
            return cls(view.basis, rational, without_padding(directions, extent.objects), strengths)

        return all_starts() if whole is True else loops.cond(whole, all_starts, lambda: cls.only(first, len(kinds)))

    @classmethod
    def only(cls, A: Array, kinds: int) -> "Pool":
        """Return a pool of the usual shapes for a small table that needs no more than one start."""
        n = len(A)
        return cls(None, jnp.broadcast_to(A, (kinds, *A.shape)), jnp.zeros((n, n), A.dtype), jnp.zeros(n, A.dtype))

    def _lifted(self, coordinates: Array) -> Array:
        return coordinates if self.basis is None else mm(self.basis, coordinates)

    def rational_start(self, i: Array) -> Array:
        """Return rational start i, or the last one."""
        return self._lifted(self.rational[jnp.minimum(i, len(self.rational) - 1)])

    def random(self, seed: Array, extent: Extent) -> Array:
        """Return random loadings that lean, by a random amount, to the table's strong directions."""
        size, rank = self.rational.shape[1:]
        draws = extent.scatter((size + 1, rank), self.rational.dtype, seed)
        lean = self.strengths[:, None] ** (0.5 + 0.4 * draws[0, 0])
        return self._lifted(mm(self.directions, lean * draws[1:]))

    def varied(self, A: Array, seed: Array, extent: Extent, mixable: bool) -> Array:
        """Return A with one of its directions replaced by a random one."""
        A = extent.qr(A)[0] if mixable else A / lengths(A)
        draws = scatter((A.shape[1], 1), A.dtype, seed + np.uint32(1))
        # Under a constraint the columns mean something. Otherwise a weak direction is the likeliest to be wrong.
        drop = without_padding(draws**3, extent.dimensions, 0) if mixable else (draws == draws.max()).astype(A.dtype)
        drop = drop / lengths(drop)
        new = self.random(seed, extent)[:, :1]
        new = new - mm(A, mm(A.T, new)) * (1 if mixable else 0)
        return A + (new / lengths(new) - mm(A, drop)) * drop.T
