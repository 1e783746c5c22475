"""A constraint on the loadings: what a user writes, and what the fitters need to know about one."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxdedicom.core.description import Freedom, UpdateKind
from jaxdedicom.data.types import Labels
from jaxdedicom.linalg.operators import Operator
from jaxdedicom.linalg.padding import UNPADDED, TrueSizes, without_padding
from jaxdedicom.linalg.pytree import pytree
from jaxdedicom.linalg.small import diagonal, gram, qr, whiten
from jaxdedicom.linalg.types import DType, Flag, Scalar
from jaxdedicom.runtime.padding import resized


class Constraint:
    """A set that the loadings must lie in. Subclass it and write `project`.

    Its float and array attributes are traced, so new values compile nothing and `vmap` can map over them. The
    library's own constraints combine with `&`, where their joint projection is exact.

    Examples
    --------
    >>> import jax.numpy as jnp, jaxdedicom as jd
    >>> class UnitRows(jd.Constraint):
    ...     def project(self, A):
    ...         return A / jnp.linalg.norm(A, axis=1, keepdims=True)
    >>> fit = jd.dedicom([[4.0, 1, 0], [3, 0, 2], [0, 5, 1]], 2, constraint=UnitRows())
    >>> [round(float(squares), 3) for squares in (fit.A**2).sum(1)]
    [1.0, 1.0, 1.0]
    """

    def project(self, A: Array) -> Array:
        """Return the loadings in the set that are nearest to A in the sum of squares, using `jax.numpy`."""
        raise NotImplementedError

    def __and__(self, other: "Constraint") -> "Constraint":
        if not isinstance(other, Constraint):
            return NotImplemented
        for one, another in ((self, other), (other, self)):
            if isinstance(one, FeasibleSet) and (both := one.intersected(another)) is not None:
                return both
        first, second = (x.name if isinstance(x, FeasibleSet) else type(x).__name__ for x in (self, other))
        raise ValueError(
            f"{first} & {second} has no exact joint projection here: only Nonnegative, Pattern and Simplex combine. "
            "Write a Constraint whose project does both, or give ColumnSubspaces the subspaces that two have in common."
        )


@pytree
@dataclass(frozen=True, eq=False)
class FeasibleSet(Constraint):
    """No constraint; the base of all that the fitters work with.

    Each owns its projection, its tangent, its starts and the changes of axes that it allows.
    """

    kept_by: ClassVar[frozenset[UpdateKind]] = frozenset(UpdateKind)
    """The updates after which it still holds, by which a method says whether it takes the constraint."""
    least_starts: ClassVar[int] = 1
    """The default number of starts that its own local optima call for."""
    separable: ClassVar[bool] = True
    """Whether each row of A is constrained on its own."""
    interchangeable: ClassVar[bool] = True
    """Whether the columns of A may change places."""
    lowest: ClassVar[float] = -math.inf
    """The least value that a loading may take."""
    by_projection: ClassVar[bool] = False
    """Whether nothing but `project` describes it. It then fixes the scale of A, and no padding obeys it."""

    @property
    def name(self) -> str:
        """What a message calls it."""
        return " & ".join(type(part).__name__ for part in self.parts())

    def parts(self) -> list["FeasibleSet"]:
        """Return the constraints that `&` made it from."""
        return [self]

    def intersected(self, other: object) -> "FeasibleSet | None":
        """Return the set that obeys another constraint too, if this one knows its projection."""
        return None

    def bind(self, labels: Labels | None, n: int, rank: int | None) -> "FeasibleSet":
        """Check the constraint against a table and put its rows in the table's order."""
        return self

    def prepare(self, dtype: DType) -> "FeasibleSet":
        """Return the form that `project` works with."""
        return self

    def padded(self, objects: int, dimensions: int | None) -> "FeasibleSet":
        """Return a bound constraint for loadings that are padded to these sizes, which stay zero in the padding."""
        return self

    def cropped_like(self, bound: "FeasibleSet") -> "FeasibleSet":
        """Undo `padded` for one constraint or a batch, given the one that was padded."""
        originals, structure = jax.tree.flatten(bound)
        pairs = zip(jax.tree.leaves(self), originals, strict=False)
        return jax.tree.unflatten(structure, [resized(x, like.shape) for x, like in pairs])

    def valid(self, rank: Array | int) -> Array:
        """Tell whether a traced constraint is one that `bind` would have accepted."""
        return jnp.asarray(True)

    def check_pairs(self, rank: int, fitter: str) -> None:
        """Raise where the two columns of a bimension are constrained differently."""

    def pairs_agree(self, rank: int, n: int, dtype: DType) -> Array:
        """Tell whether a traced constraint would have passed `check_pairs`."""
        return jnp.asarray(True)

    def require_rotatable(self, complaint: str) -> None:
        """Raise where mixing the columns of A would break the constraint, whose name fills the {} of `complaint`."""

    def require_equations(self, complaint: str) -> None:
        """Raise for a constraint that is no subspace, whose name fills the {} of `complaint`."""

    def doubts_of_uniqueness(self) -> tuple[str, ...]:
        """Say why the conditions for unique loadings do not cover this constraint, if they do not."""
        return ()

    def leaves_open(self) -> str | None:
        """Say why it can never determine the loadings of several dimensions, where the conditions do not."""
        return None

    def freedom_left(self, freedom: Freedom) -> Freedom:
        """Return what remains of a model's freedom under this constraint."""
        return freedom

    def easiest_form(self, model: Any) -> Any:
        """Return a model in the parameters that are easiest to optimise under this constraint."""
        return model.with_mixed_axes()

    def on_others(self) -> "FeasibleSet":
        """Return what this constraint on the loadings asks of the model's other parameters."""
        return FREE

    def project(self, A: Array) -> Array:
        """Return the nearest loadings that meet the constraint."""
        return A

    def within(self, column: Array, V: Array) -> Array:
        """Project every column of V as the given column of A is projected."""
        return self.project(V)

    def tangent(self, change: Array) -> Array:
        """Return the part of a change that meets the constraint's equations."""
        return self.project(change)

    def on_equations(self, A: Array) -> Array:
        """Return the nearest loadings that meet the constraint's equations, whatever its bounds."""
        return self.tangent(A)

    def movable(self, x: Array, newton_step: Callable[[], Array]) -> Array | None:
        """Return the entries that no bound stops when each takes its own Newton step; None without bounds."""
        return None

    def along_face(self, x: Array, change: Array) -> Array:
        """Return the part of a change that meets the constraint both forwards and backwards from x."""
        return self.tangent(change)

    def face(self, x: Array) -> Array | None:
        """Return the entries that `along_face` lets move; None without bounds."""
        return None

    def followable(self, pull: Array, room: Array) -> Array:
        """Return the part of a downward pull that can be followed, where `room` measures the way to zero."""
        return pull

    def best_relations(self, slope: Callable[[Array], Array], R: Array) -> Array:
        """Return the best R that is allowed, given the best of all and the gradient of the loss."""
        return R

    def mask(self) -> Array | None:
        """Return the free loadings, where the constraint fixes the others at zero."""
        return None

    def basis(self) -> Array | None:
        """Return an orthonormal basis, where all columns lie in one subspace."""
        return None

    def adapt(self, A: Array, true_sizes: TrueSizes) -> Array:
        """Turn unconstrained loadings into a good start."""
        return self.project(A)

    def start_from(self, A: Array, adapt: Flag, true_sizes: TrueSizes) -> Array:
        """Return a start near suggested loadings; only `adapt` says that their columns mean nothing yet."""
        return self.project(A)

    def column_starts(self, table: Operator, rank: int, dtype: DType, true_sizes: TrueSizes) -> Array | None:
        """Return each column's own rational start, where columns have constraints of their own."""
        return None

    def standardized(self, A: Array) -> Array:
        """Return the best-conditioned loadings that the allowed changes of axes reach."""
        return qr(A)[0]

    def canonical(self, model: Any, true_sizes: TrueSizes = UNPADDED) -> Any:
        """Return a model on the axes that are reported under this constraint."""
        return model.on_principal_axes(true_sizes)

    def order(self, strength: Array) -> Array:
        """Return the order in which dimensions of these strengths are reported."""
        return jnp.argsort(-strength) if self.interchangeable else jnp.arange(len(strength))

    def reordered(self, order: Array) -> "FeasibleSet":
        """Return the constraint on the columns of A in another order."""
        return self

    def mixing(self, A: Array) -> Array:
        """Tell, in entry (l, m), whether column l still meets the constraint after taking in some of column m."""
        return jnp.ones((A.shape[1],) * 2, bool)

    def n_free(self, n: Scalar, rank: Scalar) -> Scalar:
        """Count the loadings that are left to estimate."""
        return n * rank

    def n_turns(self, A: Array, rank: Array | int) -> Scalar:
        """Count the small changes of the axes that it allows, for loadings with unit columns."""
        return without_padding(without_padding(self.mixing(A).astype(A.dtype), rank), rank, 0).sum()

    def cancelling(self, U: Array, M: Array, V: Array) -> Array | None:
        """Return the squares of the terms of U M V', where the constraint lets them grow while they cancel."""
        return None

    def remedy_for_drift(self) -> str:
        """Return a clause on what helps where a fit under this constraint runs off."""
        return ""

    def to_free(self, x: Array, gradient: Array) -> Array:
        """Return the unconstrained coordinates that the gradient fitter works in."""
        return x

    def off_saddle(self, z: Array, gradient: Array) -> Array:
        """Move those unconstrained coordinates aside that have no slope although their parameter has one."""
        return z

    def from_free(self, z: Array) -> Array:
        """Return the parameters at unconstrained coordinates."""
        return self.project(z)


FREE = FeasibleSet()


def independent(A: Array, constraint: FeasibleSet, true_sizes: TrueSizes = UNPADDED) -> Array:
    """Replace zero and dependent columns, from which no method could reach its full rank."""
    A = A / jnp.maximum(jnp.abs(A).max(0, keepdims=True), jnp.finfo(A.dtype).tiny)
    substitute = constraint.project(true_sizes.zeroed(true_sizes.hashed_uniform(A.shape, A.dtype, 1)))
    return jnp.where(diagonal(whiten(gram(A)))[None, :] == 0, substitute, A)
