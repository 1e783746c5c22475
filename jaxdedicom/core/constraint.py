"""What the fitters need to know about a constraint on the loadings."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxdedicom.data.table import Labels


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Constraint:
    """No constraint; the base of all the others."""

    rotatable: ClassVar[bool] = True
    """Whether A T meets the constraint whenever A does."""
    bounded: ClassVar[bool] = False
    """Whether every parameter of the model must be non-negative."""
    separable: ClassVar[bool] = True
    """Whether each row of A is constrained on its own."""

    def bind(self, labels: Labels | None, n: int, rank: int | None) -> "Constraint":
        """Check the constraint against a table and put its rows in the table's order."""
        return self

    def prepare(self, dtype: Any) -> "Constraint":
        """Return the form that `project` works with."""
        return self

    def valid(self, rank: int) -> Array:
        """Tell whether a traced constraint is one that `bind` would have accepted."""
        return jnp.asarray(True)

    def check_pairs(self, rank: int, fitter: str) -> None:
        """Raise where the two columns of a bimension are constrained differently."""

    def pairs_agree(self, rank: int, n: int, dtype: Any) -> Array:
        """Tell whether a traced constraint would have passed `check_pairs`."""
        return jnp.asarray(True)

    def project(self, A: Array) -> Array:
        """Return the nearest loadings that meet the constraint."""
        return A

    def mask(self) -> Array | None:
        """Return the free loadings, where the constraint fixes the others at zero."""
        return None

    def basis(self) -> Array | None:
        """Return an orthonormal basis, where all columns lie in one subspace."""
        return None

    def adapt(self, A: Array) -> Array:
        """Turn unconstrained loadings into a good start."""
        return self.project(A)

    def leading(self, table: Any, rank: int, dtype: Any) -> Array:
        """Return each column's own rational start, where columns have constraints of their own."""
        raise NotImplementedError

    def to_free(self, x: Array, gradient: Array) -> Array:
        """Return the unconstrained coordinates that the gradient fitter works in."""
        return x

    def from_free(self, z: Array) -> Array:
        """Return the parameters at unconstrained coordinates."""
        return self.project(z)


FREE = Constraint()
