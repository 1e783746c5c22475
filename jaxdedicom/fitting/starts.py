"""Starting loadings: rational, random, and variations on the best fit so far."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdedicom.core.constraint import Constraint
from jaxdedicom.core.problem import Problem
from jaxdedicom.data.storage.blocked import Block
from jaxdedicom.linalg.gower import to_real
from jaxdedicom.linalg.operators import Operator
from jaxdedicom.linalg.small import diagonal, divide, eps, gram, lengths, mm, qr, scatter, swap, total, whiten
from jaxdedicom.linalg.spectral import Sketch, leading_directions, leading_subspace, sketch


def eigenvectors(view: Sketch, kind: str, rank: int) -> tuple[Array, Array]:
    """Return the eigenvalues and eigenvectors of one rational start, best first, in the sketch's coordinates.

    Kiers et al. (1990) give "symmetric" and "squares"; "closed" is the one of them that is a closed-form
    solution where there is one. "positive" keeps the symmetric part's positive eigenvalues, "hermitian" is the
    solution of Escoufier and Grorud, and "sent" is the left singular vectors.
    """
    X = total(view.table)
    if kind == "hermitian":
        values, vectors = jnp.linalg.eigh(jax.lax.complex(X + X.T, X - X.T))
        return jnp.repeat(values[::-1], 2), to_real(vectors[:, ::-1].conj())
    matrix = view.sent if kind == "sent" else view.sent + view.received
    if kind in ("symmetric", "positive") or (kind == "closed" and rank == 1):
        matrix = X + X.T
    elif kind == "closed":
        matrix = jnp.where(jnp.abs(X - swap(X)).max() <= 64 * eps(X) * jnp.abs(X).max(), X, matrix)
    values, vectors = jnp.linalg.eigh(matrix, symmetrize_input=False)
    if kind in ("squares", "sent", "positive"):
        return values[::-1], vectors[:, ::-1]
    order = jax.lax.top_k(jnp.abs(values), rank)[1]
    return values[order], vectors[:, order]


def _rational(view: Sketch, kind: str, rank: int, quick: bool) -> Array:
    def exact() -> Array:
        return eigenvectors(view, kind, rank)[1][:, :rank]

    X = view.table
    if quick and kind == "squares" and X.ndim == 3 and X.shape[-1] >= max(64, 4 * rank):
        # From this size LAPACK wakes its threads, which then compete with XLA's for the rest of the fit.
        return leading_subspace(view.sent + view.received, rank)
    if not (quick and kind == "closed" and 1 < rank <= 4 and 4 * rank <= len(X) <= 24):
        return exact()
    # The eigendecomposition is a third of such a small fit. Only a symmetric or skew table needs it exactly.
    mirrored = jnp.abs(jnp.abs((X * X.T).sum()) - (X * X).sum()) <= 64 * eps(X) * (X * X).sum()
    return jax.lax.cond(mirrored, exact, lambda: leading_directions(view.sent + view.received, rank))


def independent(A: Array, constraint: Constraint, seed: Array | int = 1) -> Array:
    """Replace zero and dependent columns, from which no method could reach its full rank."""
    A = A / jnp.maximum(jnp.abs(A).max(0, keepdims=True), jnp.finfo(A.dtype).tiny)
    spare = constraint.project(scatter(A.shape, A.dtype, seed))
    return jnp.where(diagonal(whiten(gram(A)))[None, :] == 0, spare, A)


def _guessed(problem: Problem) -> Operator:
    """Return the table with its holes filled from the row and column means, which zeros would distort."""
    if problem.complete or not problem.explicit:
        return problem.table
    tally = problem.tally or problem.tallied()[1]
    rows, columns = map(divide, tally.cells, tally.weights)
    grand = divide(tally.cells[0].sum(-2, keepdims=True), tally.weights[0].sum(-2, keepdims=True))

    def filled(block: Block) -> Array:
        guess = block.rows(rows) + columns - grand
        return guess + jnp.minimum(block.W / tally.mean_weight().mean(), 1) * (block.X - guess)

    return problem.mapped(filled)


class Pool(NamedTuple):
    """What the starts of one fit are made from."""

    view: Sketch
    rational: Array  # (kinds, coordinates, rank)
    directions: Array
    strengths: Array

    @classmethod
    def of(cls, problem: Problem, rank: int, kinds: tuple[str, ...], quick: bool) -> "Pool":
        """Decompose the table, with a first guess in its holes. `quick` allows an approximate default start."""
        view = sketch(_guessed(problem), rank, problem.total.dtype, problem.constraint.basis())
        rational = jnp.stack([_rational(view, kind, rank, quick) for kind in kinds])
        values, directions = eigenvectors(view, "squares", rank)
        return cls(view, rational, directions, jnp.maximum(divide(values, values[0]), 1e-6))

    def random(self, seed: Array) -> Array:
        """Return random loadings that lean, by a random amount, to the table's strong directions."""
        size, rank = self.rational.shape[1:]
        draws = scatter((size + 1, rank), self.rational.dtype, seed)
        lean = self.strengths[:, None] ** (0.5 + 0.4 * draws[0, 0])
        return self.view.lift(mm(self.directions, lean * draws[1:]))

    def varied(self, A: Array, seed: Array, rotatable: bool) -> Array:
        """Return A with one of its directions replaced by a random one."""
        A = qr(A)[0] if rotatable else A / lengths(A)
        draws = scatter((A.shape[1], 1), A.dtype, seed + np.uint32(1))
        # Under a constraint the columns mean something. Otherwise a weak direction is the likeliest to be wrong.
        drop = draws**3 if rotatable else (draws == draws.max()).astype(A.dtype)
        drop = drop / lengths(drop)
        new = self.random(seed)[:, :1]
        new = new - mm(A, mm(A.T, new)) * (1 if rotatable else 0)
        return A + (new / lengths(new) - mm(A, drop)) * drop.T
