"""Bimensions: the Gower (1977) decomposition of a skew-symmetric matrix into planes."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdedicom.linalg.small import divide, eigh, first_largest, mm, over_gaps, qr, root, signs


def blocks(delta: Array, rank: int) -> Array:
    """Place [[0, δ], [-δ, 0]] along the diagonal; an odd rank leaves the last row and column zero."""
    basis = np.zeros((rank // 2, rank, rank))
    for plane in range(rank // 2):
        basis[plane, 2 * plane, 2 * plane + 1], basis[plane, 2 * plane + 1, 2 * plane] = 1, -1
    return (delta[..., None, None] * basis.astype(delta.dtype)[(None,) * (delta.ndim - 1)]).sum(-3)


def block_weights(K: Array) -> Array:
    """Read the δ of each 2 x 2 block on the diagonal."""
    first = 2 * np.arange(K.shape[-1] // 2)
    return (K[..., first, first + 1] - K[..., first + 1, first]) / 2


def block_curvatures(G: Array) -> Array:
    """Return |A_l J A_l'|² for each bimension l, from G = A'A."""
    first = 2 * np.arange(len(G) // 2)
    second = first + 1
    determinants = G[first, first] * G[second, second] - G[first, second] ** 2
    return 2 * jnp.maximum(determinants, 0)


def to_complex(A: Array) -> Array:
    """Join each pair of columns into one complex column."""
    even = A.shape[-1] // 2 * 2
    return jax.lax.complex(A[..., 0:even:2], A[..., 1:even:2])


def to_real(Z: Array) -> Array:
    """Split each complex column into a pair of columns."""
    return jnp.stack([Z.real, Z.imag], axis=-1).reshape(*Z.shape[:-1], 2 * Z.shape[-1])


@jax.custom_jvp
def gower(K: Array) -> tuple[Array, Array]:
    """Return an orthogonal Q and δ, largest first, with K = Q blocks(δ) Q'."""
    p = K.shape[0]
    # The eigenvectors of iK give orthonormal planes even at tied δ; QR completes them where δ is zero.
    vectors = eigh(1j * K)[1][:, : p // 2]
    Q = qr(jnp.pad(to_real(vectors.conj()), ((0, 0), (0, p % 2))))[0]
    return Q, jnp.maximum(block_weights(mm(Q.T, K, Q)), 0)


@gower.defjvp
def _gower_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    Q, delta = gower(*primals)
    p = Q.shape[0]
    change = mm(Q.T, tangents[0], Q)
    B = jnp.pad(change, (0, p % 2))
    sizes = jnp.repeat(jnp.pad(delta, (0, p % 2)), 2)
    J = blocks(jnp.ones(len(sizes) // 2, Q.dtype), len(sizes))
    # The part of each block that commutes with J turns planes by the gap of their δ, the rest by the sum.
    commuting = (B - mm(J, B, J)) / 2
    turn = over_gaps(commuting, sizes[:, None] - sizes[None, :], sizes)
    turn += over_gaps(B - commuting, sizes[:, None] + sizes[None, :], sizes)
    return (Q, delta), (mm(Q, mm(J, turn)[:p, :p]), block_weights(change))


def orient(A: Array, delta: Array) -> tuple[Array, Array]:
    """Make each δ non-negative and turn each plane so that its farthest object lies on the first axis."""
    Z = to_complex(A)
    Z = jnp.where(delta[None, :] < 0, Z.conj(), Z)
    farthest = jnp.take_along_axis(Z, first_largest(Z.real**2 + Z.imag**2)[None, :], axis=0)
    distance = root(farthest.real**2 + farthest.imag**2).astype(Z.dtype)
    odd = A[:, 2 * len(delta) :]
    planes = to_real(Z * divide(farthest.conj(), distance))
    return jnp.concatenate([planes, odd * signs(odd)], axis=1), jnp.abs(delta)
