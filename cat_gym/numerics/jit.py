"""Decorators that compile a kernel and cache it wherever this user can write."""

import hashlib
import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Kernel = TypeVar("Kernel", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parents[1]
# Reordered arithmetic lets loops vectorise; NaN and infinity keep their meaning.
_FAST_MATH = {"contract", "reassoc", "arcp", "nsz"}


def _shared_source_digest() -> str:
    """Numba notices edits to a kernel's own file only, so the kernels that others call name the cache folder."""
    digest = hashlib.sha256()
    for folder in ("numerics", "items", "posterior", "features"):
        for path in sorted((_PACKAGE / folder).glob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


def _cache_homes() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen)
    yield _PACKAGE / "__pycache__"
    yield Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "cat-gym"


def _cache_folder() -> str | None:
    name = f"kernels-{_shared_source_digest()}"
    for home in _cache_homes():
        try:
            (home / name).mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=home / name).close()
        except OSError:
            continue
        return str(home / name)
    return None


_CACHE_FOLDER = _cache_folder()


def compiled(function: Kernel) -> Kernel:
    """Compile a kernel that releases the GIL. With nowhere to write, each process compiles it again."""
    settings: Any = numba.config
    previous = settings.CACHE_DIR
    settings.CACHE_DIR = _CACHE_FOLDER or previous
    try:
        jit = numba.njit(cache=_CACHE_FOLDER is not None, nogil=True, fastmath=_FAST_MATH, error_model="numpy")
        return cast(Kernel, jit(function))
    finally:
        settings.CACHE_DIR = previous


def inlined(function: Kernel) -> Kernel:
    """Compile a scalar helper into its callers' loops, so that they can vectorise."""
    return cast(Kernel, numba.njit(forceinline=True, fastmath=_FAST_MATH, error_model="numpy")(function))
