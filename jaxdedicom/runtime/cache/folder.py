"""Where the cache lives. Its files are code that will be run, so nobody else may be able to put them there."""

import os
import stat
import sys
from contextlib import suppress
from pathlib import Path

_MOST_LINKS = 40
_OTHERS_WRITE = stat.S_IWGRP | stat.S_IWOTH


def _usual_folder() -> Path:
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or Path.home() / "AppData/Local", "jaxdedicom", "Cache")
    if sys.platform == "darwin":
        return Path.home() / "Library/Caches/jaxdedicom"
    chosen = os.environ.get("XDG_CACHE_HOME", "")
    return Path(chosen if os.path.isabs(chosen) else Path.home() / ".cache", "jaxdedicom")


def is_private(status: os.stat_result) -> bool:
    """Tell whether a file or folder is this user's own, and nobody else may write to it."""
    return os.name != "posix" or (status.st_uid == os.geteuid() and not status.st_mode & _OTHERS_WRITE)


def _safe_on_the_way(status: os.stat_result) -> bool:
    """Tell whether only this user or root can redirect a path through a folder or link.

    In a sticky folder such as /tmp others can add names, but cannot swap those that they do not own.
    """
    closed = stat.S_ISLNK(status.st_mode) or not status.st_mode & _OTHERS_WRITE or bool(status.st_mode & stat.S_ISVTX)
    return closed and status.st_uid in (0, os.geteuid())


def _reached_safely(path: Path) -> Path | None:
    """Follow a path name by name as the system does, making the missing folders; None if others could redirect it."""
    here, ahead, links = Path(path.anchor), list(path.parts), 0
    while ahead:
        name = ahead.pop(0)
        step = here.parent if name == ".." else here / name
        if not os.path.lexists(step):
            with suppress(FileExistsError):  # Another process came first, and the checks below judge its work.
                step.mkdir(mode=0o700)
        status = step.lstat()
        if not _safe_on_the_way(status) or links > _MOST_LINKS:
            return None
        if stat.S_ISLNK(status.st_mode):
            ahead[:0], links = step.readlink().parts, links + 1
        else:
            here = step
    return here


def _inside_profile(path: Path) -> Path | None:
    """Windows has no modes to check, but keeps a user's profile to that user."""
    path = path.resolve()
    if not path.is_relative_to(Path.home().resolve()):
        return None
    path.mkdir(parents=True, exist_ok=True)
    return path


def cache_folder() -> Path | None:
    """Create and return the cache's folder; None if it is turned off, cannot be made, or is open to others."""
    chosen = os.environ.get("JAXDEDICOM_CACHE")
    if chosen == "off":
        return None
    try:
        # A folder of our own even inside a chosen one, since old files get deleted.
        wanted = (Path(chosen).expanduser() if chosen else _usual_folder()).absolute() / "compiled-fits"
        folder = _reached_safely(wanted) if os.name == "posix" else _inside_profile(wanted)
        return folder if folder is not None and folder.is_dir() and is_private(folder.stat()) else None
    except (OSError, RuntimeError):
        return None
