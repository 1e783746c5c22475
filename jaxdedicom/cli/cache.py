"""Keeping compiled code between runs.

JAX's persistent cache saves the compiling, but it needs the traced computation to look anything up, and tracing
a fit takes as long as importing JAX. So the traced computation is kept too. A cache that fails is only slower.
"""

import hashlib
import os
import pickle
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import fields, replace
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from jaxdedicom.data.atomic_files import replacing
from jaxdedicom.data.tracing import traced
from jaxdedicom.fitting import driver as fitting

_LIMIT = 256 * 2**20
"""Bytes that the cache may take before its oldest files go."""


def _usual_folder() -> Path:
    with suppress(ImportError):
        import platformdirs

        return Path(platformdirs.user_cache_dir("jaxdedicom", appauthor=False))
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or Path.home() / "AppData/Local", "jaxdedicom", "Cache")
    if sys.platform == "darwin":
        return Path.home() / "Library/Caches/jaxdedicom"
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxdedicom")


def cache_folder() -> Path | None:
    """Create and return the cache's folder; None if it is turned off or cannot be used."""
    chosen = os.environ.get("JAXDEDICOM_CACHE")
    if chosen == "off":
        return None
    try:
        # A folder of our own even inside a chosen one, since old files get deleted.
        folder = (Path(chosen) if chosen else _usual_folder()) / "compiled-fits"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        # The files are code that will be run, so nobody else may have put them there.
        private = os.name != "posix" or (folder.stat().st_uid == os.getuid() and not folder.stat().st_mode & 0o022)
    except (OSError, RuntimeError):
        return None
    return folder if private and os.access(folder, os.W_OK) else None


@cache
def _fingerprint() -> str:
    """Identify everything but the arguments that tracing depends on."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    settings = sorted(item for item in os.environ.items() if item[0].startswith("JAX_"))
    versions = (sys.version, jax.__version__, jaxlib.__version__, np.__version__)
    return repr((digest.hexdigest(), versions, settings, jax.default_backend(), jax.device_count()))


def _key(plan: Any, arguments: Any) -> str:
    leaves, structure = jax.tree.flatten(arguments)
    text = repr((_fingerprint(), plan, structure, [repr(jax.typeof(x)) for x in leaves]))
    if type(plan.method).__name__ == "Gradient":
        from importlib.metadata import version

        text += version("optax")
    return hashlib.sha256(text.encode()).hexdigest()


def _export(fit: Callable[..., Any], plan: Any, arguments: Any) -> tuple[Any, Any]:
    """Trace a fit as a function of flat arrays, and return it with the structure of its result."""
    leaves, structure = jax.tree.flatten(arguments)
    results = []

    def flat(*leaves: Any) -> list[Any]:
        arrays, result = jax.tree.flatten(fit(plan, *jax.tree.unflatten(structure, leaves)))
        results.append(result)
        return arrays

    exported = jax.export.export(jax.jit(flat))(*leaves)
    # `Exported.serialize` needs flatbuffers, which a bare install lacks. Only the derivative rule resists pickle.
    rules = {field.name: None for field in fields(exported) if callable(getattr(exported, field.name))}
    return replace(exported, **rules), results[0]  # type: ignore[arg-type]


def _remembering(fit: Callable[..., Any], folder: Path) -> Callable[..., Any]:
    """Wrap the compiled core of the fitters, so that each kind of problem is traced once and for all."""

    loaded: dict[str, tuple[Callable[..., Any], Any]] = {}

    def fetch(path: Path, plan: Any, arguments: Any) -> tuple[Any, Any]:
        with suppress(Exception):
            data = path.read_bytes()
            if data[:32] == hashlib.sha256(data[32:]).digest():
                return pickle.loads(data[32:])
        data = pickle.dumps(_export(fit, plan, arguments))
        with suppress(OSError), replacing(path) as file:
            file.write(hashlib.sha256(data).digest() + data)
        prune(folder)
        return pickle.loads(data)

    def remembered(plan: Any, *arguments: Any) -> Any:
        if not traced(arguments):
            # Whatever is wrong with the problem itself is raised again by the plain call below.
            with suppress(Exception):
                key = _key(plan, arguments)
                if key not in loaded:
                    exported, result = fetch(folder / f"{key}.traced", plan, arguments)
                    loaded[key] = jax.jit(exported.call), result
                call, result = loaded[key]
                return jax.tree.unflatten(result, call(*jax.tree.leaves(arguments)))
        return fit(plan, *arguments)

    return remembered


def prune(folder: Path, limit: int = _LIMIT) -> None:
    """Delete the oldest files until the rest take at most `limit` bytes."""
    with suppress(OSError):
        for path in sorted(folder.iterdir(), key=lambda path: -path.stat().st_mtime):
            if (limit := limit - path.stat().st_size) < 0:
                path.unlink()


@contextmanager
def cached() -> Iterator[None]:
    """Keep what is traced and compiled inside the block for later runs."""
    folder = cache_folder()
    if folder is None:
        yield
        return
    if jax.config.jax_compilation_cache_dir is None:  # type: ignore[attr-defined]
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    token = fitting.around_fit.set(_remembering(fitting.compiled_fit, folder))
    try:
        yield
    finally:
        fitting.around_fit.reset(token)
