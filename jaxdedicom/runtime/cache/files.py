"""Reading and writing the cache's files."""

import hashlib
import os
import stat
import tempfile
from contextlib import suppress
from pathlib import Path

from jaxdedicom.runtime.cache.folder import is_private

LIMIT = 256 * 2**20
"""Bytes that the cache may take before the files go that were used longest ago."""
_CHECKSUM = hashlib.sha256().digest_size


def _checksum(path: Path, data: bytes) -> bytes:
    # With the name in it, a file that was moved to another program's place counts as damaged.
    return hashlib.sha256(path.name.encode() + data).digest()


def read_entry(path: Path) -> bytes | None:
    """Return an entry; None if it is absent, damaged, or not this user's alone."""
    with suppress(OSError):
        status = path.lstat()
        if not (stat.S_ISREG(status.st_mode) and is_private(status)):
            return None
        data = path.read_bytes()
        if data[:_CHECKSUM] == _checksum(path, data[_CHECKSUM:]):
            with suppress(OSError):
                path.touch()
            return data[_CHECKSUM:]
    return None


def write_entry(path: Path, data: bytes) -> None:
    """Put an entry in place whole, or not at all."""
    with suppress(OSError):
        prune(path.parent, LIMIT - len(data))
        # The draft is private whatever the umask, and renaming it replaces a link instead of following it.
        descriptor, draft = tempfile.mkstemp(".part", dir=path.parent)
        try:
            with open(descriptor, "wb") as file:
                file.write(_checksum(path, data) + data)
            os.replace(draft, path)
        finally:
            Path(draft).unlink(missing_ok=True)


def prune(folder: Path, limit: int) -> None:
    """Delete the files that were used longest ago until the rest take at most `limit` bytes."""
    found = []
    for path in folder.iterdir():
        with suppress(OSError):  # Another process may be pruning too.
            found.append((path.lstat(), path))
    for status, path in sorted(found, key=lambda pair: -pair[0].st_mtime):
        if (limit := limit - status.st_size) < 0:
            with suppress(OSError):
                path.unlink()
