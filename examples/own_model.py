"""A model that the library lacks: symmetric similarity plus one gradient, X = A R A' + (u_i - u_j)."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag

import jaxdedicom as jd


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Drift(jd.Model):
    A: jax.Array
    R: jax.Array
    push: jax.Array  # How much more each object sends than it receives.

    axes: ClassVar = {"A": ("objects", "dimensions"), "R": ("dimensions", "dimensions"), "push": ("objects",)}
    freedom = "mixing"  # R makes up for any mixing of A's columns, so the fit can be rotated and aligned.

    def factors(self):
        U = jnp.column_stack([self.A, self.push, jnp.ones_like(self.push)])
        return U, block_diag((self.R + self.R.T) / 2, jnp.array([[0, 1], [-1, 0]], U.dtype)), U

    def scaled(self, unit):
        return self.replace(R=unit * self.R, push=unit * self.push)

    def canonical(self, problem):
        # Only differences between the pushes matter.
        return super().canonical(problem).replace(push=self.push - self.push.mean())


jax.config.update("jax_enable_x64", True)
drift = jd.make_fitter(Drift)

rng = np.random.default_rng(0)
A, push = rng.uniform(size=(8, 2)) ** 2, np.linspace(-1, 1, 8)
X = 10 * A @ A.T + push[:, None] - push[None, :] + rng.normal(scale=0.1, size=(8, 8))
X[0, 5] = X[6, 2] = np.nan
table, seen = jd.Table(X, labels=list("abcdefgh")), ~np.isnan(X)

fit = drift(table, 2)
print(jd.rotate(fit))
print(jd.cross_check(drift, table, 2, fit=fit))
print(jd.bootstrap(drift, table, 2, n_replicates=200))

ridges = jnp.array([0.0, 0.1, 1.0])
print("explained with a ridge:", jax.vmap(lambda ridge: drift(table, 2, ridge=ridge).explained)(ridges))
slope = jax.jit(jax.grad(lambda X: drift(X, 2, weights=seen).model.push[0]))(X)
print(f"a's push grows by {slope[0, 1]:.3f} for each unit that it sends to b")
