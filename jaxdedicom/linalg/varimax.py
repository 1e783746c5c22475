"""Simple structure: varimax (Kaiser, 1958) for real and complex loadings, and promax (Hendrickson & White, 1964)."""

from functools import partial
from itertools import combinations_with_replacement

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdedicom.linalg import loops
from jaxdedicom.linalg.batching import one_by_one
from jaxdedicom.linalg.small import diagonal, divide, eigh, eps, gram, inverse, lengths, mm, over_gaps, root

_MAX_SWEEPS = 500
_START_BUDGET = 2**20
"""Starts x rows x rank² that a rotation may spend."""


def _squares(L: Array) -> Array:
    return (L * L.conj()).real


def _criterion(L: Array, share: Array) -> Array:
    """Return the sum of the columns' variances of squared loadings; `share` is each row's part in a mean."""
    squares = _squares(L)
    return (share[:, None] * (squares - (share[:, None] * squares).sum(0, keepdims=True)) ** 2).sum()


def _half_angle(cosine: Array, sine: Array) -> tuple[Array, Array]:
    """Return a vector at half the angle of this one. It takes a fraction of the time of trigonometry."""
    length = jnp.sqrt(cosine**2 + sine**2)
    # Each form is the one that does not cancel.
    upward = jnp.where(sine < 0, -1, 1)
    half_cosine = jnp.where(cosine >= 0, length + cosine, jnp.abs(sine))
    half_sine = jnp.where(cosine >= 0, sine, upward * (length - cosine))
    return half_cosine, half_sine


def _symmetric_matrices(C: dict[tuple[int, int], Array]) -> Array:
    """Return a 3 x 3 matrix for each start, from the entries on and above the diagonal."""
    columns = []
    for b in range(3):
        entries = [C[min(a, b), max(a, b)] for a in range(3)]
        columns.append(jnp.stack(entries, -1))
    return jnp.stack(columns, -1)


def _best_turn(x: Array, y: Array, share: Array, precision: float) -> tuple[Array, Array, Array]:
    """Return the cosine and sine that are best for two columns, and whether they differ from no turn.

    The columns are shaped (objects, starts), and the results have one number for each start.
    """
    # A turn makes |x|² - |y|² a unit combination of these parts, so their first principal axis is the global
    # optimum. That is how the sweeps leave the saddles at which a gradient method stays.
    cross = 2 * x * y.conj()
    parts = [_squares(x) - _squares(y), cross.real]
    if jnp.iscomplexobj(x):
        parts.append(cross.imag)
    pairs = list(combinations_with_replacement(range(len(parts)), 2))
    fourth_powers = (_squares(x) + _squares(y)) ** 2
    products = [parts[a] * parts[b] for a, b in pairs]
    size, *means = _weighted_sums([fourth_powers, *parts, *products], share)
    moments = means[len(parts) :]
    C = {(a, b): moment - means[a] * means[b] for (a, b), moment in zip(pairs, moments, strict=True)}
    if jnp.iscomplexobj(x):
        values, vectors = jax.vmap(eigh)(_symmetric_matrices(C))
        axis = (vectors[..., 0] * jnp.where(vectors[:, :1, 0] < 0, -1, 1)).T
        gain = values[:, 0] - C[0, 0]
        cosine = jnp.sqrt((1 + axis[0]) / 2)
        sine = lax.complex(axis[1], axis[2]) / (2 * cosine)
        slope = jnp.maximum(jnp.abs(C[0, 1]), jnp.abs(C[0, 2]))
    else:
        cosine, sine = _half_angle(*_half_angle(C[0, 0] - C[1, 1], 2 * C[0, 1]))
        length = jnp.sqrt(cosine**2 + sine**2)
        gain = C[1, 1] - C[0, 0]
        slope = jnp.abs(C[0, 1])
        cosine, sine = cosine / length, sine / length
    moves = jnp.maximum(slope, gain) > precision * size
    return jnp.where(moves, cosine, 1), jnp.where(moves, sine, 0), moves


def _weighted_sums(terms: list[Array], share: Array) -> Array:
    return mm(share[None], jnp.concatenate(terms, 1)).reshape(len(terms), -1)


def _climb(L: Array, share: Array, T: Array, precision: float) -> Array:
    """Turn pairs of columns of each L T until no pair gains; return each L T with its T below it.

    The starts go together, on the last axis. One after another, the time would all go to starting tiny kernels.
    """
    n, p = L.shape
    pairs = jnp.asarray(np.transpose(np.triu_indices(p, 1)))

    def turn(state: tuple[Array, Array], pair: Array) -> tuple[tuple[Array, Array], None]:
        columns, moved = state
        x, y = (
            lax.dynamic_index_in_dim(columns, pair[i], keepdims=False, allow_negative_indices=False) for i in (0, 1)
        )
        best_turn = lax.optimization_barrier(_best_turn(x[:n], y[:n], share, precision))
        cosine, sine, moves = (part[None] for part in best_turn)
        turned = lax.optimization_barrier((cosine * x + sine * y, cosine * y - sine.conj() * x))
        for i, column in enumerate(turned):
            columns = lax.dynamic_update_index_in_dim(columns, column, pair[i], 0, allow_negative_indices=False)
        return (columns, moved | moves.any()), None

    def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        columns, moved = loops.scan(turn, (state[0], jnp.asarray(False)), pairs)[0]
        return columns, moved, state[2] + 1

    start = jnp.concatenate([mm(L, T), T], 1).transpose(2, 1, 0), jnp.asarray(True), jnp.asarray(0)
    columns = loops.while_loop(lambda state: state[1] & (state[2] < _MAX_SWEEPS), sweep, start)[0]
    return columns.transpose(2, 1, 0)


@jax.custom_jvp
def _search(L: Array, share: Array) -> Array:
    return one_by_one(_best_of_starts)(L, share)


def _best_of_starts(L: Array, share: Array) -> Array:
    n, p = L.shape
    count = int(np.clip(_START_BUDGET // (n * p * p), 2, 32)) if p > 2 else 1
    draws = np.random.default_rng(0).normal(size=(2, count, p, p))
    matrices = draws[0] + 1j * draws[1] if jnp.iscomplexobj(L) else draws[0]
    starts = np.linalg.qr(matrices).Q
    starts[0] = np.eye(p)

    T = jnp.asarray(starts, L.dtype)
    if count > 1:
        # The criterion has twice as many digits as the turns, so rough ones show which start is best.
        rough = min(eps(L) ** 0.35, 1e-4)
        climbed = _climb(L, share, T, rough)
        values = jax.vmap(_criterion, (0, None))(climbed[:, :n], share)
        tie = max(100 * rough**2, 64 * eps(L))
        first_best = jnp.argmax(values >= (1 - tie) * values.max())
        T = climbed[first_best, n:][None]
    T = _climb(L, share, T, 16 * eps(L))[0, n:]
    # One Newton-Schulz step removes the rounding that the turns have gathered.
    return 1.5 * T - 0.5 * mm(T, T.conj().T, T)


@_search.defjvp
def _search_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    L, share = primals
    T = _search(L, share)
    p = L.shape[1]

    def generator(angles: Array) -> Array:
        entries = lax.complex(*angles.reshape(2, -1)) if jnp.iscomplexobj(L) else angles
        S = jnp.zeros((p, p), L.dtype).at[np.triu_indices(p, 1)].set(entries, unique_indices=True)
        return S - S.conj().T

    def value(angles: Array, rotated: Array) -> Array:
        S = generator(angles)
        return _criterion(rotated + mm(rotated, S + mm(S, S) / 2), share)

    # The implicit function theorem; a direction in which the criterion is flat stays unturned.
    zero = jnp.zeros(p * (p - 1) // (1 if jnp.iscomplexobj(L) else 2), share.dtype)
    zero = loops.varying_like(zero, L)
    push = jax.jvp(lambda M: jax.grad(value)(zero, mm(M, T)), (L,), (tangents[0],))[1]
    values, V = eigh(jax.hessian(value)(zero, mm(L, T)))
    return T, -mm(T, generator(mm(over_gaps(V, values[None, :], values), mm(V.T, push[:, None]))[:, 0]))


@partial(jax.jit, static_argnums=1)
def varimax(L: Array, kaiser: bool) -> Array:
    """Return the orthogonal, or unitary, T that maximises the variance of the squared sizes in L T's columns.

    With `kaiser` the rows count as having length one. Rows that are zero to rounding take no part.
    """
    if L.shape[1] == 1:
        return jnp.ones((1, 1), L.dtype)
    L = divide(L, lax.stop_gradient(jnp.abs(L).max()))
    sizes = root(_squares(L).sum(1, keepdims=True))
    present = sizes > eps(L) ** 0.5
    L = divide(L, jnp.where(present, sizes if kaiser else jnp.ones_like(sizes), 0))
    return _search(L, present[:, 0].astype(sizes.dtype) / jnp.maximum(present.sum(), 1))


@jax.jit
def promax(L: Array) -> Array:
    """Return the T that brings varimax loadings L nearest to their fourth powers, with signs kept.

    Its columns have length one. Where it would merge two dimensions, it is the identity.
    """
    identity = jnp.eye(L.shape[1], dtype=L.dtype)
    peaks = jnp.abs(L).max(0, keepdims=True)
    unit = divide(L, peaks)
    coefficients = mm(inverse(gram(unit)), mm(unit.T, unit**3 * jnp.abs(unit)))
    T = divide(coefficients, divide(peaks.T, peaks.max()))
    T = jnp.where(diagonal(T)[None, :] == 0, identity, T / lengths(T))
    smallest = eigh(gram(lax.stop_gradient(T)))[0][-1]
    return jnp.where(smallest > eps(L) ** 0.5, T, identity)
