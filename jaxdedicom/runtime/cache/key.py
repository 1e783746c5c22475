"""The name of a program in the cache: a hash of everything that its machine code depends on."""

import hashlib
import os
import platform
import re
import sys
from collections import OrderedDict
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxdedicom.runtime.ownership import is_ours
from jaxdedicom.runtime.threads import usable_cores

_PLAIN = (type(None), bool, int, float, str)


def _source() -> str | None:
    """Hash the package's source; None where it cannot be read."""
    digest, root = hashlib.sha256(), Path(__file__).parents[2]
    try:
        paths = sorted(root.rglob("*.py"))
        for path in paths:
            digest.update(path.relative_to(root).as_posix().encode() + b"\0" + path.read_bytes() + b"\0")
    except OSError:
        return None
    return digest.hexdigest() if paths else None


# It is read on import, since an upgrade may replace the files while this process still runs the old code.
_SOURCE = _source()


def _processor() -> str:
    """Describe the processor. Code for another one's instructions would crash, and home folders are shared."""
    with suppress(OSError):
        first = Path("/proc/cpuinfo").read_text(errors="replace").partition("\n\n")[0]
        telling = re.findall(r"(?m)^(?:vendor_id|cpu family|model|model name|flags|Features|CPU \w+|isa)\s*:.*", first)
        if any(line.startswith(("flags", "Features", "isa")) for line in telling):
            return repr(telling)
    # Without a list of its features, only this very machine is sure to have the same ones.
    return repr((platform.node(), platform.processor(), np.show_config(mode="dicts").get("SIMD Extensions")))


@cache
def _installation() -> str:
    versions = [jax.__version__, np.__version__, *map(metadata.version, ("jaxlib", "scipy", "optax"))]
    return repr((_SOURCE, sys.version, versions, sys.platform, platform.machine(), _processor(), usable_cores()))


class Foreign(Exception):
    """Something in a program is the user's own, so the package's source does not say what it does."""


def spelt_out(static: Any) -> Any:
    """Return a static argument or a pytree's structure as nested lists of text, or raise `Foreign`."""
    kind = type(static)
    if kind in _PLAIN or any(static is node for node in (tuple, list, dict, OrderedDict, type(None))):
        return repr(static)
    if kind in (tuple, list):
        return [spelt_out(part) for part in static]
    if isinstance(static, jax.tree_util.PyTreeDef):
        return [spelt_out(static.node_data()), spelt_out(static.children())]
    if is_ours(static):
        return f"{static.__module__}.{static.__qualname__}"
    if is_dataclass(static) and is_ours(kind):
        return [spelt_out(kind), [spelt_out(getattr(static, field.name)) for field in fields(static)]]
    raise Foreign


def cache_key(program: Any) -> str | None:
    """Return the key of what `spelt_out` gave, under the present settings; None if the installation is unknown."""
    settings = sorted((name, repr(value)) for name, value in jax.config.values.items())
    with suppress(metadata.PackageNotFoundError):
        text = repr((_installation(), settings, os.environ.get("XLA_FLAGS"), program))
        return _SOURCE and hashlib.sha256(text.encode("utf-8", "backslashreplace")).hexdigest()
    return None
