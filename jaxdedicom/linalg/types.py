"""Names for the kinds of numbers that functions take."""

from typing import Any, TypeAlias, TypeVar

import numpy as np
from jax import Array
from jax.typing import DTypeLike

AnyArray: TypeAlias = Array | np.ndarray
"""An array on the host or on a device, or one that is being traced."""
Scalar: TypeAlias = AnyArray | np.number | float
"""One number, which may be traced."""
Flag: TypeAlias = AnyArray | np.bool_ | bool
"""One truth value, which may be traced."""
DType: TypeAlias = DTypeLike
PyTree: TypeAlias = Any
"""Arrays in any nesting of containers, which Python's types cannot express."""
Tree = TypeVar("Tree")
"""A pytree that comes back with the structure that it had."""
