"""Kernels that give a matrix padded with zeros the result of the matrix itself, padded likewise."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdedicom.linalg.small import eigh, hashed_uniform, qr
from jaxdedicom.linalg.types import DType


def _before(size: Array | int, length: int) -> Array:
    return jnp.arange(length) < size


def set_apart(S: Array, size: Array | None) -> Array:
    """Give the padding of a Hermitian matrix eigenvalues below all others, so that none ties with a true zero."""
    if size is None:
        return S
    return S - jnp.diag(jnp.where(_before(size, len(S)), 0, 1 + jnp.abs(S).sum())).astype(S.dtype)


def without_padding(x: Array, size: Array | int | None, axis: int = -1, fill: float = 0) -> Array:
    """Put `fill` in the entries from `size` on along one axis."""
    if size is None:
        return x
    return jnp.where(lax.broadcasted_iota(jnp.int32, x.shape, axis % x.ndim) < size, x, fill)


class TrueSizes(NamedTuple):
    """How much of a padded problem is real. The sizes are traced, and None where nothing is padded."""

    objects: Array | None = None
    dimensions: Array | None = None
    cells: Array | None = None
    """How many cells of a slice the weights describe: all the real ones, unless they only hide the diagonal."""

    def n_objects(self, A: Array) -> Array | int:
        """Return the number of real rows."""
        return A.shape[-2] if self.objects is None else self.objects.astype(A.dtype)

    def n_dimensions(self, A: Array) -> Array | int:
        """Return the number of real columns."""
        return A.shape[-1] if self.dimensions is None else self.dimensions.astype(A.dtype)

    def within(self, basis: Array | None) -> "TrueSizes":
        """Return the sizes in the coordinates of a basis, whose padding is its columns of zeros."""
        if basis is None or self.objects is None:
            return self
        return self._replace(objects=(basis != 0).any(0).sum(dtype=self.objects.dtype))

    def zeroed(self, A: Array) -> Array:
        """Return loadings with zeros in the padding."""
        return without_padding(without_padding(A, self.objects, -2), self.dimensions)

    def qr(self, A: Array) -> tuple[Array, Array]:
        """Return the factors of `qr`, which completes only the real columns."""
        Q, T = qr(A)
        return self.zeroed(Q), T

    def eigh(self, S: Array) -> tuple[Array, Array]:
        """Return what `eigh` does for a matrix between dimensions."""
        values, vectors = eigh(set_apart(S, self.dimensions))
        return without_padding(values, self.dimensions), vectors

    def hashed_uniform(self, shape: tuple[int, ...], dtype: DType, seed: Array | int) -> Array:
        """Return what `hashed_uniform` does for a matrix with a column for each dimension."""
        return without_padding(hashed_uniform(shape, dtype, seed, self.dimensions), self.dimensions)


UNPADDED = TrueSizes()
