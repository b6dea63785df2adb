"""Decorators that compile a kernel and cache it wherever this user can write."""

import hashlib
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.core.dispatcher import Dispatcher

Kernel = TypeVar("Kernel", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parents[1]
# Reordered arithmetic lets loops vectorise; NaN and infinity keep their meaning.
_FAST_MATH = {"contract", "reassoc", "arcp", "nsz"}
_OPTIONS: dict[str, Any] = {"fastmath": _FAST_MATH, "error_model": "numpy", "no_cfunc_wrapper": True}


@cache
def _source_digest(module_name: str) -> str:
    """Covers a module's source, the kernels that it imports and the constants that it sees.

    Numba builds all those into a kernel, but notices edits to the kernel's own file only.
    """
    module = sys.modules[module_name]
    digest = hashlib.sha256(Path(module.__file__ or "").read_bytes())
    for name, value in vars(module).items():
        if isinstance(value, Dispatcher) and value.py_func.__module__ != module_name:
            digest.update(_source_digest(value.py_func.__module__).encode())
        elif isinstance(value, int | float | np.number | np.ndarray) and not name.startswith("__"):
            digest.update(np.asarray(value).tobytes())
        elif isinstance(value, type) and issubclass(value, tuple):
            digest.update(repr(getattr(value, "_fields", ())).encode())
    return digest.hexdigest()[:12]


def _cache_homes() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen)
    yield _PACKAGE / "__pycache__"
    yield Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "cat-gym"


def _writable_home() -> Path | None:
    for home in _cache_homes():
        try:
            (home / "kernels").mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=home / "kernels").close()
        except OSError:
            continue
        return home / "kernels"
    return None


_CACHE_HOME = _writable_home()


class _FirstUse(event.Listener):
    """Numba tells of a compilation only if its cache has missed."""

    is_told = False

    def on_start(self, started: Any) -> None:
        if not self.is_told and started.data["dispatcher"].py_func.__module__.startswith("cat_gym.") and sys.stderr:
            self.is_told = True
            later = "Nowhere can be written to, so every process will" if _CACHE_HOME is None else "Each is then kept"
            print(f"note: compiling kernels at their first use, which can take two minutes. {later}.", file=sys.stderr)

    def on_end(self, ended: Any) -> None: ...


event.register("numba:compile", _FirstUse())


def compiled(function: Kernel) -> Kernel:
    """Compile a kernel that releases the GIL. With nowhere to write, each process compiles it again."""
    return _cached(function)


def lean(function: Kernel) -> Kernel:
    """`compiled`, for a kernel that makes no array and returns none. It is spared the counting of references."""
    return _cached(function, _nrt=False)


def _cached(function: Kernel, **options: Any) -> Kernel:
    settings: Any = numba.config
    previous = settings.CACHE_DIR
    settings.CACHE_DIR = previous if _CACHE_HOME is None else str(_CACHE_HOME / _source_digest(function.__module__))
    try:
        jit = numba.njit(cache=_CACHE_HOME is not None, nogil=True, **_OPTIONS, **options)
        return cast(Kernel, jit(function))
    finally:
        settings.CACHE_DIR = previous


def spliced(function: Kernel) -> Kernel:
    """Paste a thin kernel's code into its callers. Each level of calls compiles all that is below it once more."""
    return cast(Kernel, numba.njit(inline="always", **_OPTIONS)(function))


def inlined(function: Kernel) -> Kernel:
    """Compile a scalar helper into its callers' loops, so that they can vectorise."""
    options: dict[str, Any] = {"forceinline": True, "no_cpython_wrapper": True, **_OPTIONS}
    return cast(Kernel, numba.njit(**options)(function))
