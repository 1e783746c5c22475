"""The few operations that differ between NumPy and JAX, so that one proof serves both.

Where the values can be seen it runs in NumPy's float64, whatever the fit's precision, and compiles nothing.
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdedicom.data.tracing import array_module, inside_trace
from jaxdedicom.linalg import loops
from jaxdedicom.linalg.types import AnyArray, Flag, PyTree, Tree


class Backend(NamedTuple):
    """An array module, with the loops and factorisations that go with it."""

    xp: ModuleType
    while_loop: Callable[[Callable[[PyTree], Flag], Callable[[PyTree], PyTree], PyTree], PyTree]
    map: Callable[[Callable[[AnyArray], AnyArray], AnyArray], AnyArray]
    inverse_form: Callable[[AnyArray, AnyArray], AnyArray]
    """Gives g'C⁻¹g by a Cholesky factorisation of the lower triangle of C, or NaN unless C is positive definite."""


def _python_while(going: Callable[[Tree], Flag], body: Callable[[Tree], Tree], state: Tree) -> Tree:
    while going(state):
        state = body(state)
    return state


def _python_map(function: Callable[[AnyArray], AnyArray], rows: AnyArray) -> AnyArray:
    return np.stack([function(row) for row in rows])


def _scipy_inverse_form(C: AnyArray, g: AnyArray) -> AnyArray:
    from scipy.linalg import lapack, solve_triangular

    upper, failed = lapack.dpotrf(C.T, clean=False, overwrite_a=True)
    return np.asarray(np.nan) if failed else (solve_triangular(upper, g, trans="T", check_finite=False) ** 2).sum()


def _jax_inverse_form(C: AnyArray, g: AnyArray) -> AnyArray:
    lower = jnp.linalg.cholesky(C, symmetrize_input=False)
    return (jax.scipy.linalg.solve_triangular(lower, g, lower=True) ** 2).sum()


def _jax_map(function: Callable[[AnyArray], AnyArray], rows: AnyArray) -> AnyArray:
    return loops.scan(lambda _, row: (None, function(row)), None, rows)[1]


_NUMPY = Backend(np, _python_while, _python_map, _scipy_inverse_form)
_JAX = Backend(jnp, loops.while_loop, _jax_map, _jax_inverse_form)


def backend_of(arrays: PyTree) -> Backend:
    """Return NumPy's where it can read all the arrays, and otherwise JAX's.

    Under `vmap` a shared table can be read while the loadings cannot, so inside a trace it is always JAX's.
    """
    return _NUMPY if array_module(arrays) is np and not inside_trace() else _JAX
