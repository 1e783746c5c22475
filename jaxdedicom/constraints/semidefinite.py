"""Relations that are variances and covariances."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxdedicom.core.constraint import FeasibleSet
from jaxdedicom.linalg import loops
from jaxdedicom.linalg.small import eigh, eps, gram, mm, root
from jaxdedicom.linalg.solve import projected_least_squares


def _with_eigenvalues(R: Array, change: Callable[[Array], Array]) -> Array:
    values, Q = eigh((R + R.T) / 2)
    return mm(Q * change(values)[None, :], Q.T)


@dataclass(frozen=True, eq=False)
class _Semidefinite(FeasibleSet):
    """R is symmetric and has no negative eigenvalue. A model asks for this; it is no option of a fitter."""

    def project(self, A: Array) -> Array:
        return _with_eigenvalues(A, lambda values: jnp.maximum(values, 0))

    def tangent(self, change: Array) -> Array:
        return change

    def along_face(self, x: Array, change: Array) -> Array:
        P = _with_eigenvalues(x, lambda values: (values > eps(x) ** 0.6 * values[0]).astype(x.dtype))
        return mm(P, change, P)

    def followable(self, pull: Array, room: Array) -> Array:
        return room - self.project(room - pull)

    def best_relations(self, slope: Callable[[Array], Array], R: Array) -> Array:
        values = eigh((R + R.T) / 2)[0]
        improper = values[-1] < -16 * eps(R) * jnp.abs(values).max()
        return loops.cond(improper, lambda: projected_least_squares(slope, self.project, R, 300), lambda: R)

    def to_free(self, x: Array, gradient: Array) -> Array:
        # A zero eigenvalue is a saddle of z'z, so it starts just off zero, as far as the gradient wants it to grow.
        wanted = self.project(x - eps(x) ** 0.5 * gradient)
        return _with_eigenvalues(wanted, root)

    def off_saddle(self, z: Array, gradient: Array) -> Array:
        # No step along the slope raises the rank of z, although a zero eigenvalue may come to want to grow.
        (values, right), left = eigh(gram(z)), eigh(gram(z.T))[1]
        u, v = left[:, -1:], right[:, -1:]
        stuck = (values[-1] <= 16 * eps(z) * values[0]) & (mm(v.T, gradient, v) < 0)
        return z + jnp.where(stuck, eps(z) ** 0.25 * root(values[0]), 0) * mm(u, v.T)

    def from_free(self, z: Array) -> Array:
        return gram(z)


SEMIDEFINITE = _Semidefinite()
