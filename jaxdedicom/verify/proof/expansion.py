"""What any other subspace explains more than a given one, as a gradient and a quadratic form.

Least squares maximises f(P) = Σ tr(P X P X') over the projectors P of one rank. In a basis that begins with the given
subspace, its projector is diag(I, 0), and any other is that plus a symmetric E without trace. Then exactly

    f(P + E) - f(P) = 2 ⟨G₁₂, E₁₂⟩ + f(E) - tr(E Λ E)

for every multiplier Λ whose diagonal blocks are G₁₁ - μI and μI - G₂₂. `docs/proof.md` has the argument.
"""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from jaxdedicom.linalg.types import AnyArray
from jaxdedicom.verify.proof.backend import backend_of

_FIRST_LEVEL = 0.8
"""The first guess at μ, in units of the weakest dimension's strength. It proves most fits of real tables."""


class Expansion(NamedTuple):
    """A stack of norm one, in a basis that begins with the principal axes of a subspace."""

    Y: AnyArray
    G: AnyArray
    inside: np.ndarray  # Which axes span the subspace.
    strength: AnyArray  # Half the diagonal of G₁₁, and the least of those for each of the other axes.

    @property
    def xp(self) -> ModuleType:
        return backend_of(self.Y).xp

    @property
    def corner(self) -> np.ndarray:
        """Marks the two blocks between the subspace and the rest."""
        return self.inside[:, None] != self.inside[None, :]

    @property
    def farthest(self) -> int:
        """The largest ‖E‖² between two projectors of this rank."""
        return 2 * int(min(self.inside.sum(), (~self.inside).sum()))

    @property
    def signs(self) -> np.ndarray:
        """The sign with which μ enters each entry of the multiplier's diagonal."""
        return np.where(self.inside, -1, 1).astype(self.Y.dtype)

    @property
    def scales(self) -> AnyArray:
        """The unit of each entry of E in which the form has entries of about one, however unequal the dimensions."""
        return 1 / self.xp.sqrt((self.strength[:, None] + self.strength[None, :]) / 2)

    def both_ways(self) -> AnyArray:
        """Return the slices and their transposes. Each gives the same f, and together a symmetric operator."""
        return self.xp.concatenate([self.Y, self.Y.mT])

    def explained(self) -> AnyArray:
        """Return f at the subspace."""
        return (self.Y**2 * np.outer(self.inside, self.inside)[None]).sum()

    def first_multiplier(self) -> AnyArray:
        level = _FIRST_LEVEL * self.strength.min() * np.diag(self.signs)
        return level - self.signs[:, None] * self.G * ~self.corner

    def applied(self, multiplier: AnyArray, E: AnyArray) -> AnyArray:
        """Return the form's operator applied to each of some symmetric matrices."""
        Y, n = self.both_ways(), len(multiplier)
        products = (E.reshape(-1, n) @ Y.transpose(2, 0, 1).reshape(n, -1)).reshape(len(E), -1, n)
        turned = multiplier[None] @ E
        return (Y.transpose(1, 2, 0).reshape(1, n, -1) @ products - turned - turned.mT) / 2

    def coordinates(self, E: AnyArray) -> AnyArray:
        """Return the inner product of a symmetric matrix with each member of the basis that `matrix` uses."""
        i, j = np.triu_indices(len(E))
        return (E * self.scales)[i, j] * np.where(i == j, 1, 2**0.5).astype(E.dtype)

    def matrix(self, multiplier: AnyArray) -> AnyArray:
        """Return the form's matrix of order n(n + 1)/2, on an orthonormal basis of symmetric E over `scales`."""
        backend, n = backend_of((self, multiplier)), len(multiplier)
        xp, identity = backend.xp, np.eye(n, dtype=multiplier.dtype)[None]
        # The operator is a sum of terms L E R', and each term's transpose is among them.
        left = xp.concatenate([self.both_ways(), -multiplier[None], identity]).transpose(1, 2, 0)
        right = xp.concatenate([self.both_ways(), identity, -multiplier[None]]).transpose(1, 0, 2)
        i, j = np.triu_indices(n)
        lengths = self.scales[i, j] * np.where(i == j, 0.5, 0.5**0.5).astype(multiplier.dtype)

        def rows(at: AnyArray) -> AnyArray:
            first, second = xp.asarray(i)[at], xp.asarray(j)[at]
            products = (left[first] @ right[second]).reshape(len(at), n * n)
            mirrored = xp.take(products, i * n + j, 1) + xp.take(products, j * n + i, 1)
            return mirrored * lengths[at][:, None] * lengths[None, :]

        # A few rows at a time, the products stay in the processor's cache.
        return backend.map(rows, np.arange(len(i)).reshape((n + 1) // 2, -1)).reshape(len(i), len(i))


def _gradient(Y: AnyArray, rank: int) -> AnyArray:
    """Return G = Σ (Y P Y' + Y' P Y), where P projects on the first axes."""
    xp = backend_of(Y).xp
    halves = xp.concatenate([Y[:, :, :rank].mT, Y[:, :rank]]).reshape(-1, Y.shape[-1])
    return halves.T @ halves


def expansion_around(X: AnyArray, A: AnyArray) -> Expansion:
    """Return the expansion for a stack of norm one, around a subspace that holds the columns of A."""
    xp, (n, rank) = backend_of((X, A)).xp, A.shape
    U = xp.linalg.qr(A, mode="complete")[0]
    turn = xp.linalg.eigh(_gradient(U.T[None] @ X @ U[None], rank)[:rank, :rank])[1]
    U = xp.concatenate([U[:, :rank] @ turn, U[:, rank:]], 1)
    Y = U.T[None] @ X @ U[None]
    G, inside = _gradient(Y, rank), np.arange(n) < rank
    strength = xp.maximum(xp.diagonal(G) / 2, np.finfo(X.dtype).eps)
    return Expansion(Y, G, inside, xp.where(inside, strength, strength[:rank].min()))
