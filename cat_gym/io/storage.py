"""Writing users' files safely, and the versions of their formats."""

import csv
import json
import math
import os
import platform
import re
import stat
import sys
import tempfile
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from importlib import metadata
from pathlib import Path
from typing import Any, TextIO

import numpy as np
from filelock import FileLock, Timeout

from cat_gym.io.replacing import atomic_path, refuse_special
from cat_gym.version import __version__

PathLike = str | os.PathLike[str]

FORMAT_VERSIONS = {
    "bank": 2,
    "agent": 3,
    "run": 3,
    "comparison": 3,
    "benchmark": 3,
    "benchmark-run": 2,
    "leaderboard": 2,
    "calibration": 3,
    "live-test": 3,
    "served-tests": 2,
    "reproduction": 1,
    "speed": 1,
}
MAX_JSON_BYTES = 64 * 2**20
MAX_JSON_DEPTH = 32
_JSON_TYPES: dict[type | None, str] = {
    **{dict: "a table", list: "a list", str: "text", int: "a whole number", float: "a number"},
    **{bool: "true or false", None: "null"},
}
_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r])")
# A spreadsheet that splits on semicolons or tabs does not see our quotes, so a cell may also begin after a line break.
_INNER_FORMULA = r"""(?=(?:['"]|[^\S\t\r\n])*[=+\-@])"""
_UNGUARDED, _GUARDED = (re.compile(rf"([;\t\r\n]){guard}{_INNER_FORMULA}") for guard in ("", "'"))


def stamp(kind: str) -> dict[str, Any]:
    """The two keys with which every stored document begins."""
    return {"format": f"cat-gym/{kind}", "format_version": FORMAT_VERSIONS[kind]}


def check_stamp(document: Any, kind: str, source: PathLike, required: Iterable[str] = ()) -> dict[str, Any]:
    if not isinstance(document, dict) or document.get("format") != f"cat-gym/{kind}":
        raise ValueError(f"{source} is not a cat-gym {kind} file")
    version = document.get("format_version")
    if type(version) is not int or version < 1:
        raise ValueError(f"{source} is damaged: its format version is not a whole number from 1")
    if version > FORMAT_VERSIONS[kind]:
        raise ValueError(
            f"{source} has {kind} format version {version}, but this release reads up to version "
            f"{FORMAT_VERSIONS[kind]}: upgrade cat-gym"
        )
    if missing := [key for key in required if key not in document]:
        raise ValueError(f"{source} is damaged: it lacks {', '.join(missing)}")
    return document


def read_bytes(path: PathLike, limit: int) -> bytes:
    """A whole file of at most `limit` bytes. A device or a pipe, which may never end, is refused unopened."""
    status = os.stat(path)
    if not stat.S_ISREG(status.st_mode):
        raise ValueError(f"{path} is not a regular file")
    if status.st_size > limit:
        raise ValueError(f"{path} has {status.st_size:,} bytes; the limit is {limit:,}")
    with open(path, "rb") as handle:
        return handle.read(status.st_size)


def parse_json(text: str | bytes, kind: str, source: PathLike, required: Iterable[str] = ()) -> dict[str, Any]:
    """A stamped document from JSON text, such as the header of another file."""
    try:
        document = json.loads(text)
        level = [document]
        for _ in range(MAX_JSON_DEPTH):
            nested = (node.values() if isinstance(node, dict) else node for node in level if type(node) in (dict, list))
            level = [child for children in nested for child in children if type(child) in (dict, list)]
        if level:
            raise RecursionError
    except RecursionError:
        raise ValueError(f"{source} is damaged: it is nested more than {MAX_JSON_DEPTH} deep") from None
    except ValueError as error:
        raise ValueError(f"{source} is damaged, or not a cat-gym {kind} file: {error}") from None
    return check_stamp(document, kind, source, required)


def read_json(path: PathLike, kind: str, required: Iterable[str] = (), limit: int = MAX_JSON_BYTES) -> dict[str, Any]:
    """A stamped document of at most `limit` bytes. Take it apart inside `damaged(path)`."""
    return parse_json(read_bytes(path, limit), kind, path, required)


@contextmanager
def explained(opening: str, *kinds: type[Exception]) -> Iterator[None]:
    """An error of these kinds becomes a `ValueError` that gives its cause after `opening`."""
    try:
        yield
    except kinds as error:
        raise ValueError(f"{opening}: {error}") from None


@contextmanager
def damaged(source: PathLike) -> Iterator[None]:
    """Around code that takes a stored document apart: a wrong shape, type or value is blamed on the file.

    Keep other work outside the block, or its errors are blamed on the file too.
    """
    try:
        yield
    except KeyError as error:
        raise ValueError(f"{source} is damaged: it lacks {error}") from error
    except (ValueError, TypeError, AttributeError, IndexError, OverflowError) as error:
        if str(error).startswith(f"{source} "):
            raise
        raise ValueError(f"{source} is damaged: {error}") from error


def entry(document: Any, key: str, *kinds: type | None) -> Any:
    """`document[key]`, which must be of one of the JSON types `kinds`. With None among them, it may be absent."""
    if not isinstance(document, dict):
        raise ValueError(f"the part that should hold {key!r} is not a table")
    value = document.get(key) if None in kinds else document[key]
    found = None if value is None else type(value)
    if found not in kinds and not (found is int and float in kinds):
        wanted = " or ".join(_JSON_TYPES[kind] for kind in kinds)
        raise ValueError(f"{key!r} must be {wanted}, not {_JSON_TYPES.get(found, 'something else')}")
    return value


def refuse_existing(paths: Iterable[PathLike], overwrite: bool) -> None:
    """Call before long work, so that a clash or a bad folder shows at once."""
    for path in map(Path, paths):
        refuse_special(path)
        if path.exists() and not overwrite:
            raise FileExistsError(f"{path} exists already; choose another place, or pass --overwrite (overwrite=True)")
        folder = next(parent for parent in path.absolute().parents if parent.exists())
        if not folder.is_dir():
            raise NotADirectoryError(f"cannot write {path}: {folder} is a file, not a folder")
        if not os.access(folder, os.W_OK):
            raise PermissionError(f"cannot write {path}: {folder} is read-only")


def refuse_inputs(outputs: Iterable[PathLike], inputs: Iterable[PathLike | None]) -> None:
    """Not even `--overwrite` lets a result replace the data that it came from."""
    present = [path for path in inputs if path is not None and os.path.exists(path)]
    for output in outputs:
        if os.path.exists(output) and any(os.path.samefile(output, path) for path in present):
            raise ValueError(f"{output} is also an input; write the result elsewhere")


@contextmanager
def exclusive(lock: Path, what: str) -> Iterator[None]:
    """Keep a second process out. The system frees the lock if this one is killed.

    On a file system that has no locks, it warns and keeps nobody out.
    """
    lock.parent.mkdir(parents=True, exist_ok=True)
    if cause := _why_no_locks(lock.parent):
        warnings.warn(
            f"{what} is on a file system without locks (flock: {cause}), so nothing keeps a second process from "
            "overwriting this one's work. Run only one at a time, or use a local disk or a mount with flock",
            stacklevel=3,
        )
    try:
        held = nullcontext() if cause else FileLock(lock).acquire(timeout=0)
    except Timeout:
        raise BlockingIOError(f"{what} is in use by another process") from None
    with held:
        yield


def _why_no_locks(folder: Path) -> str | None:
    """Tries a file that nobody else can hold. By its release, filelock takes the failure for another's lock, raises it,
    or falls back on a marker file, which outlives a job that is killed on another machine."""
    if sys.platform != "win32":
        import fcntl

        with suppress(OSError), tempfile.TemporaryFile(dir=folder) as own:  # filelock names a read-only folder
            try:
                fcntl.flock(own, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                return error.strerror
    return None


def write_bytes(path: PathLike, data: bytes) -> None:
    with atomic_path(path) as temporary:
        temporary.write_bytes(data)


def plain(value: Any) -> Any:
    """Strict JSON values: arrays become lists, and NaN becomes null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_json(path: PathLike, document: dict[str, Any]) -> None:
    write_bytes(path, json.dumps(plain(document), indent=1).encode() + b"\n")


def as_cell(text: str) -> str:
    """An apostrophe goes before whatever a spreadsheet would run as a formula, wherever it splits the row."""
    text = _UNGUARDED.sub(r"\1'", text)
    return f"'{text}" if _FORMULA.match(text) else text


def from_cell(text: str) -> str:
    """Undoes `as_cell`."""
    if "'" not in text:
        return text
    return _GUARDED.sub(r"\1", text[1:] if text.startswith("'") and _FORMULA.match(text) else text)


def write_rows(stream: TextIO, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(map(as_cell, header))
    writer.writerows([as_cell(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)


def write_csv(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with atomic_path(path) as temporary:
        with open(temporary, "w", newline="", encoding="utf-8") as handle:
            write_rows(handle, header, rows)
        if not (content := temporary.read_bytes()).isascii():
            temporary.write_bytes(b"\xef\xbb\xbf" + content)  # without the mark, Excel reads a code page


def versions() -> dict[str, str]:
    """What a result was computed with."""
    libraries = ("gymnasium", "numba", "numpy", "sb3-contrib", "scipy", "stable-baselines3", "torch")
    return {
        "cat-gym": __version__,
        "python": platform.python_version(),
        **{name: metadata.version(name) for name in libraries},
    }
