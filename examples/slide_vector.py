"""The slide-vector model of asymmetric distances, d(i, j) = |a_i - a_j + z| (Zielman & Heiser, 1993).

Kiers and Takane (1994) set it beside GIPSCAL. It is no product of loadings, so U holds the whole table.
"""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

import jaxdedicom as jd


def distances(A, slide):
    return jnp.sqrt(((A[:, None] - A[None] + slide[None, None]) ** 2).sum(-1))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SlideVector(jd.Model):
    A: jax.Array
    slide: jax.Array  # The way from i to j is shorter where it follows this direction.
    unit: jax.Array

    axes: ClassVar = {"A": ("objects", "dimensions"), "slide": ("dimensions",), "unit": (), "R": ("dimensions",) * 2}
    linear = ("unit",)

    @property
    def R(self):
        return self.unit * jnp.eye(len(self.slide), dtype=self.A.dtype)

    def factors(self):
        identity = jnp.eye(len(self.A), dtype=self.A.dtype)
        return distances(self.A, self.slide), self.unit * identity, identity


jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)
truth = distances(rng.normal(size=(12, 2)), np.array([0.3, 0.4]))
X = truth + rng.normal(scale=0.02, size=truth.shape)

fit = jd.make_fitter(SlideVector)(X, 2)
print(fit.message)
print(f"loss {fit.loss:.4f}, and {((X - truth) ** 2).sum():.4f} for the planted model")
print(f"length of the slide: {fit.model.unit * jnp.linalg.norm(fit.model.slide):.2f}, planted 0.50")
