"""Telling the library's own classes and functions from a user's."""

import sys
from typing import Any

_PACKAGE = __name__.partition(".")[0]


def is_ours(definition: Any) -> bool:
    """Tell whether a class or function is defined at the top of one of this package's modules."""
    module, name = getattr(definition, "__module__", None) or "", getattr(definition, "__qualname__", "")
    found = getattr(sys.modules.get(module), name, None)
    return module.partition(".")[0] == _PACKAGE and definition is getattr(found, "function", found)
