"""Replacing a file in one step, without changing who may read it."""

import os
import secrets
import stat
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_IN_USE_ON_WINDOWS = (5, 32)  # access denied, sharing violation
_WAITS = (0.01, 0.05, 0.2, 1.0)  # seconds


def refuse_special(path: Path) -> None:
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; give the name of a file")
    if path.exists() and not path.is_file():
        raise OSError(f"{path} is a device or a pipe; give the name of a file")


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """An empty temporary file that replaces `path` once the block has ended well and the data is on disk.

    It keeps the old file's mode, group and, where the system allows, owner. A symbolic link is itself replaced:
    one that came in someone else's folder could lead to any of the user's files.
    """
    target = Path(path)
    refuse_special(target)
    target.parent.mkdir(parents=True, exist_ok=True)
    old = target.stat() if target.exists() else None
    temporary = target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.tmp")
    linked = target.is_symlink()
    if old is None:
        mode = 0o666
    elif linked:
        mode = 0o600 | (old.st_mode & 0o066 if old.st_mode & stat.S_IROTH else 0)
    else:
        mode = 0o600  # whoever opens a file while it is readable can go on reading it
    temporary.touch(mode, exist_ok=False)
    try:
        yield temporary
        with open(temporary, "rb+") as handle:
            os.fsync(handle.fileno())
        if old is not None and not linked:
            _copy_access(old, temporary)
        _replace(temporary, target)
        _sync_folder(target.parent)
    finally:
        with suppress(OSError):
            temporary.unlink()


def _copy_access(old: os.stat_result, path: Path) -> None:
    mode = old.st_mode & 0o777
    if hasattr(os, "chown"):
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
            with suppress(OSError):
                os.chown(path, owner, group)
        if path.stat().st_gid != old.st_gid:  # another group gets only what everyone had
            mode = mode & ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3
    with suppress(OSError):  # some file systems have no modes
        path.chmod(mode)


def _replace(source: Path, target: Path) -> None:
    """Windows refuses while a virus scanner or a sync client has either file open, which is seldom for long."""
    for wait in _WAITS:
        try:
            return os.replace(source, target)
        except PermissionError as error:
            if getattr(error, "winerror", None) not in _IN_USE_ON_WINDOWS:
                raise
            time.sleep(wait)
    os.replace(source, target)


def _sync_folder(folder: Path) -> None:
    """Make the new name survive a power cut. Windows cannot open a folder."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
