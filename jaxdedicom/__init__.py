"""DEDICOM and GIPSCAL models for asymmetric tables, in JAX."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxdedicom._api import *  # noqa: F403


def __getattr__(name: str) -> Any:
    # JAX takes most of a second to import, so it loads on first use and `jaxdedicom --help` never waits.
    if name == "__version__":
        return import_module("importlib.metadata").version(__name__)
    if name == "__all__" or not name.startswith("_"):
        api = import_module("jaxdedicom._api")
        if name == "__all__" or name in api.__all__:
            return getattr(api, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__getattr__("__all__"))
