"""Simple structure: varimax (Kaiser, 1958) for real and complex loadings, and promax (Hendrickson & White, 1964)."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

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


def _best_turn(x: Array, y: Array, share: Array) -> tuple[Array, Array, Array]:
    """Return the cosine and sine that are best for two columns, and whether they differ from no turn."""
    # A turn makes |x|² - |y|² a unit combination of these parts, so their first principal axis is the global
    # optimum. That is how the sweeps leave the saddles at which a gradient method stays.
    cross = 2 * x * y.conj()
    parts = jnp.stack([_squares(x) - _squares(y), cross.real] + ([cross.imag] if jnp.iscomplexobj(x) else []))
    parts = parts - (parts * share[None]).sum(1, keepdims=True)
    C = mm(parts * share[None], parts.T)
    if jnp.iscomplexobj(x):
        values, vectors = eigh(C)
        axis, gain = vectors[:, 0] * jnp.where(vectors[0, 0] < 0, -1, 1), values[0] - C[0, 0]
        cosine = jnp.sqrt((1 + axis[0]) / 2)
        sine = lax.complex(axis[1], axis[2]) / (2 * cosine)
    else:
        angle = jnp.arctan2(2 * C[0, 1], C[0, 0] - C[1, 1]) / 4
        cosine, sine, gain = jnp.cos(angle), jnp.sin(angle), C[1, 1] - C[0, 0]
    noise = 16 * eps(C) * (share * (_squares(x) + _squares(y)) ** 2).sum()
    moves = jnp.maximum(jnp.abs(C[0, 1:]).max(), gain) > noise
    return jnp.where(moves, cosine, 1), jnp.where(moves, sine, 0), moves


def _climb(L: Array, share: Array, T: Array) -> Array:
    """Turn pairs of columns of L T until no pair gains."""
    n, p = L.shape
    pairs = jnp.asarray(np.transpose(np.triu_indices(p, 1)))

    def turn(state: tuple[Array, Array], pair: Array) -> tuple[tuple[Array, Array], None]:
        columns, moved = state
        x, y = columns[pair[0]], columns[pair[1]]
        cosine, sine, moves = _best_turn(x[:n], y[:n], share)
        turned = jnp.stack([cosine * x + sine * y, cosine * y - sine.conj() * x])
        return (columns.at[pair].set(turned), moved | moves), None

    def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        columns, moved = lax.scan(turn, (state[0], jnp.asarray(False)), pairs)[0]
        return columns, moved, state[2] + 1

    start = jnp.concatenate([mm(L, T), T]).T, jnp.asarray(True), jnp.asarray(0)
    T = lax.while_loop(lambda state: state[1] & (state[2] < _MAX_SWEEPS), sweep, start)[0].T[n:]
    # One Newton-Schulz step removes the rounding that the turns have gathered.
    return 1.5 * T - 0.5 * mm(T, T.conj().T, T)


@jax.custom_jvp
def _search(L: Array, share: Array) -> Array:
    n, p = L.shape
    count = int(np.clip(_START_BUDGET // (n * p * p), 2, 32)) if p > 2 else 1
    draws = np.random.default_rng(0).normal(size=(2, count, p, p))
    starts = np.linalg.qr(draws[0] + 1j * draws[1] if jnp.iscomplexobj(L) else draws[0]).Q
    starts[0] = np.eye(p)

    def run(start: Array) -> tuple[Array, Array]:
        T = _climb(L, share, start)
        return T, _criterion(mm(L, T), share)

    found, values = lax.map(run, jnp.asarray(starts, L.dtype))
    return found[jnp.argmax(values >= (1 - 64 * eps(L)) * values.max())]


@_search.defjvp
def _search_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    L, share = primals
    T, p = _search(L, share), L.shape[1]

    def generator(angles: Array) -> Array:
        entries = lax.complex(*angles.reshape(2, -1)) if jnp.iscomplexobj(L) else angles
        S = jnp.zeros((p, p), L.dtype).at[np.triu_indices(p, 1)].set(entries, unique_indices=True)
        return S - S.conj().T

    def value(angles: Array, rotated: Array) -> Array:
        S = generator(angles)
        return _criterion(rotated + mm(rotated, S + mm(S, S) / 2), share)

    # The implicit function theorem; a direction in which the criterion is flat stays unturned.
    zero = jnp.zeros(p * (p - 1) // (1 if jnp.iscomplexobj(L) else 2), share.dtype)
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
    T = divide(mm(inverse(gram(unit)), mm(unit.T, unit**3 * jnp.abs(unit))), divide(peaks.T, peaks.max()))
    T = jnp.where(diagonal(T)[None, :] == 0, identity, T / lengths(T))
    smallest = eigh(gram(lax.stop_gradient(T)))[0][-1]
    return jnp.where(smallest > eps(L) ** 0.5, T, identity)
