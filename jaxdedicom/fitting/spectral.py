"""Starting loadings: rational, random, and variations on the best fit so far."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdedicom.core.problem import Problem
from jaxdedicom.data.storage.weighted import Block
from jaxdedicom.linalg import loops
from jaxdedicom.linalg.gower import to_real
from jaxdedicom.linalg.operators import Operator
from jaxdedicom.linalg.padding import TrueSizes, set_apart, without_padding
from jaxdedicom.linalg.small import divide, eps, hashed_uniform, lengths, mm, signs, sum_slices, swap
from jaxdedicom.linalg.spectral import Sketch, leading_subspace, settled_eigenvectors, sketch

QUICK_STACK = 64
"""From this many objects the one default start of a stack is approximate. LAPACK would wake its threads, which then
compete with XLA's for the rest of the fit."""


def _is_symmetric(X: Array) -> Array:
    return jnp.abs(X - swap(X)).max() <= 64 * eps(X) * jnp.abs(X).max()


def eigenvectors(view: Sketch, kind: str, rank: int, true_sizes: TrueSizes) -> Array:
    """Return the eigenvectors of one rational start, best first, in the sketch's coordinates.

    Kiers et al. (1990) give "symmetric" and "squares"; "closed" is the one of them that is a closed-form
    solution where there is one. "positive" keeps the symmetric part's positive eigenvalues, "hermitian" is the
    solution of Escoufier and Grorud, and "sent" is the left singular vectors.
    """
    X, n = sum_slices(view.table), true_sizes.objects
    if kind == "hermitian":
        vectors = jnp.linalg.eigh(set_apart(jax.lax.complex(X + X.T, X - X.T), n))[1]
        return to_real(vectors[:, ::-1].conj())
    matrix = view.sent if kind == "sent" else view.sent + view.received
    if kind in ("symmetric", "positive"):
        matrix = X + X.T
    elif kind == "closed":
        matrix = jnp.where(_is_symmetric(X), X, matrix)
        matrix = jnp.where((rank if true_sizes.dimensions is None else true_sizes.dimensions) == 1, X + X.T, matrix)
    values, vectors = jnp.linalg.eigh(set_apart(matrix, n), symmetrize_input=False)
    if kind in ("squares", "sent", "positive"):
        return vectors[:, ::-1]
    order = jax.lax.top_k(without_padding(jnp.abs(values)[::-1], n, fill=-1)[::-1], rank)[1]
    return vectors[:, order]


def _rational(view: Sketch, kind: str, rank: int, true_sizes: TrueSizes, quick: bool) -> Array:
    if quick and kind == "squares" and view.table.ndim == 3 and view.table.shape[-1] >= max(QUICK_STACK, 4 * rank):
        return leading_subspace(view.sent + view.received, rank)

    def from_all() -> Array:
        return true_sizes.zeroed(eigenvectors(view, kind, rank, true_sizes)[:, :rank])

    # At rank one, as for a symmetric table, the start is a closed form, which needs every digit.
    if quick and kind == "closed" and view.basis is None and 1 < rank <= len(view.sent) // 4:
        A, found = settled_eigenvectors(view.sent + view.received, rank)
        return loops.cond(found & ~_is_symmetric(sum_slices(view.table)), lambda: A, from_all)
    return from_all()


def _directions(view: Sketch, true_sizes: TrueSizes) -> tuple[Array, Array]:
    """Return the eigenvalues and eigenvectors of XX' + X'X, strongest first, with ties decided by a fixed nudge.

    Those of a skew table come in tied pairs. Left to rounding, the random starts would differ under `jit`.
    """
    S = view.sent + view.received
    nudge = max(eps(S) ** 0.75, 2e-8) * jnp.abs(S).max() * hashed_uniform((len(S),), S.dtype)
    values, vectors = jnp.linalg.eigh(set_apart(S + jnp.diag(nudge), true_sizes.objects), symmetrize_input=False)
    return (values - (nudge[:, None] * vectors**2).sum(0))[::-1], vectors[:, ::-1]


def _guessed(problem: Problem) -> Operator:
    """Return the table with its holes filled from the row and column means, which zeros would distort."""
    if problem.complete or not problem.explicit:
        return problem.table
    weight_sums = problem.weight_sums or problem.weighted_table.weight_totals(problem.true_sizes)[1]
    rows, columns = map(divide, weight_sums.cells, weight_sums.weights)
    grand = divide(weight_sums.cells[0].sum(-2, keepdims=True), weight_sums.weights[0].sum(-2, keepdims=True))

    def filled(block: Block) -> Array:
        guess = block.rows(rows) + columns - grand
        guess = without_padding(without_padding(guess, problem.true_sizes.objects, -2), problem.true_sizes.objects)
        trust = block.W / weight_sums.mean_weight.mean()
        return jnp.where(trust >= 1, block.X, guess + trust * (block.X - guess))

    return problem.weighted_table.mapped(filled)


class SpectralBasis(NamedTuple):
    """What the starts of one fit are made from."""

    basis: Array | None  # Of the coordinates below; None for the objects themselves.
    rational: Array  # (kinds, coordinates, rank)
    directions: Array
    strengths: Array

    @classmethod
    def of(
        cls, problem: Problem, rank: int, kinds: tuple[str, ...], quick: bool, several: Array | bool = True
    ) -> "SpectralBasis":
        """Decompose the table, with a first guess in its holes. `quick` allows an approximate default start.

        Where a traced `several` is false, only the first rational start is worked out.
        """
        view, true_sizes = (
            sketch(_guessed(problem), rank, problem.total.dtype, problem.constraint.basis()),
            problem.true_sizes,
        )
        true_sizes = true_sizes.within(view.basis)
        first = _rational(view, kinds[0], rank, true_sizes, quick)

        def all_starts() -> "SpectralBasis":
            rational = jnp.stack([first, *(_rational(view, kind, rank, true_sizes, quick) for kind in kinds[1:])])
            values, directions = _directions(view, true_sizes)
            strengths = jnp.maximum(divide(values, values[0]), 1e-6)
            # Rounding can decide LAPACK's signs, and with them every start after the rational ones.
            rational, directions = rational if quick else rational * signs(rational), directions * signs(directions)
            return cls(view.basis, rational, without_padding(directions, true_sizes.objects), strengths)

        if several is True:
            return all_starts()
        return loops.cond(several, all_starts, lambda: cls.only(first, len(kinds), view.basis))

    @classmethod
    def only(cls, A: Array, kinds: int, basis: Array | None) -> "SpectralBasis":
        """Return one of the usual shapes for a padded table that needs no more than one start."""
        n = len(A)
        return cls(basis, jnp.broadcast_to(A, (kinds, *A.shape)), jnp.zeros((n, n), A.dtype), jnp.zeros(n, A.dtype))

    def _lifted(self, coordinates: Array) -> Array:
        return coordinates if self.basis is None else mm(self.basis, coordinates)

    def rational_start(self, i: Array) -> Array:
        """Return rational start i, or the last one."""
        return self._lifted(self.rational[jnp.minimum(i, len(self.rational) - 1)])

    def random(self, seed: Array, true_sizes: TrueSizes) -> Array:
        """Return random loadings that lean, by a random amount, to the table's strong directions."""
        size, rank = self.rational.shape[1:]
        draws = true_sizes.hashed_uniform((size + 1, rank), self.rational.dtype, seed)
        lean = self.strengths[:, None] ** (0.5 + 0.4 * draws[0, 0])
        return self._lifted(mm(self.directions, lean * draws[1:]))

    def varied(self, A: Array, seed: Array, true_sizes: TrueSizes, mixable: bool) -> Array:
        """Return A with one of its directions replaced by a random one."""
        A = true_sizes.qr(A)[0] if mixable else A / lengths(A)
        draws = hashed_uniform((A.shape[1], 1), A.dtype, seed + np.uint32(1))
        # Under a constraint the columns mean something. Otherwise a weak direction is the likeliest to be wrong.
        if mixable:
            drop = without_padding(draws**3, true_sizes.dimensions, 0)
        else:
            drop = (draws == without_padding(draws, true_sizes.dimensions, 0, fill=-1).max()).astype(A.dtype)
        drop = drop / lengths(drop)
        new = self.random(seed, true_sizes)[:, :1]
        new = new - mm(A, mm(A.T, new)) * (1 if mixable else 0)
        return A + (new / lengths(new) - mm(A, drop)) * drop.T
