"""A whole bank, with its draws, in one `.npz` file: arrays and JSON, nothing pickled."""

import json
import math
import operator
import os
import tokenize
import zipfile
import zlib
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.lib import format as npy

from cat_gym.bank.item_bank import MAX_DRAWS, ItemBank, check_size
from cat_gym.checks import real_number
from cat_gym.io import storage
from cat_gym.io.storage import MAX_JSON_BYTES, PathLike
from cat_gym.items.parameters import MAX_SCORE

MAX_BYTES = 2 << 30
_MAX_NPY_HEADER = 4096
_CHUNK = 1 << 24
_STRAY = "allow_pickle"  # NumPy 2.0 stored this argument of savez as an array
_UNREADABLE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError, OSError, KeyError),
    *(ValueError, TypeError, OverflowError, SyntaxError, tokenize.TokenError),  # from parsing an array's header
)


class _Claim(NamedTuple):
    """What a member says that it holds."""

    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype

    @property
    def size(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


def write_archive(bank: ItemBank, path: PathLike) -> None:
    arguments = bank.arguments()
    arrays: dict[str, Any] = {name: value for name, value in arguments.items() if isinstance(value, np.ndarray)}
    _check_bytes(sum(array.nbytes for array in arrays.values()))
    settings = storage.plain({name: value for name, value in arguments.items() if name not in arrays})
    header = {**storage.stamp("bank"), "format_version": bank.format_version, "bank": settings}
    with storage.atomic_path(path) as temporary, open(temporary, "wb") as handle:
        np.savez_compressed(handle, header=json.dumps(header), **arrays)


def read_archive(path: PathLike) -> ItemBank:
    if os.path.exists(path) and not os.path.isfile(path):
        raise ValueError(f"{path} is not a regular file")
    unreadable = f"{path} is damaged, or not a cat-gym bank archive"
    with open(path, "rb") as handle:
        with storage.explained(unreadable, *_UNREADABLE):
            members = zipfile.ZipFile(handle)
            _check_index(handle, members)
            text = _header_text(members)
        header = storage.parse_json(text, "bank", path, ["bank"])  # first, since a newer format may hold other arrays
        with storage.explained(unreadable, *_UNREADABLE):
            arrays = _arrays(members)
    with storage.damaged(path):
        settings = storage.entry(header, "bank", dict)
        storage.entry(settings, "name", str, None)
        real_number(settings.get("threshold", 1), "threshold")
        return ItemBank(**settings, **arrays)


def _check_bytes(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"the bank's arrays take more than the limit of {MAX_BYTES >> 30} GiB")


def _check_index(handle: IO[bytes], members: zipfile.ZipFile) -> None:
    """One wrong length in a zip's index hides the members after it, so compare with the count in its last record."""
    handle.seek(-22, os.SEEK_END)
    record = handle.read()
    if record.startswith(b"PK\x05\x06") and int.from_bytes(record[10:12], "little") != len(members.infolist()):
        raise ValueError("its index does not list all its arrays")


def _header_text(members: zipfile.ZipFile) -> str:
    claim = _claim(members, "header")
    if claim.shape or claim.dtype.kind != "U" or claim.size > 4 * MAX_JSON_BYTES:
        raise ValueError(f"its header is not a text of at most {MAX_JSON_BYTES:,} characters")
    return _values(members, "header").tobytes().decode("utf-32-be" if claim.dtype.str[0] == ">" else "utf-32-le")


def _arrays(members: zipfile.ZipFile) -> dict[str, Any]:
    """Every array, once all their shapes are known to fit one bank."""
    names = {name.removesuffix(".npy") for name in members.namelist()} - {"header", _STRAY}
    loadings = _claim(members, "loadings").shape
    if len(loadings) != 2:
        raise ValueError(f"its loadings have shape {loadings}")
    items, factors = loadings
    check_size(items, factors)
    largest = {"loadings": loadings, "intercepts": (items, MAX_SCORE), "lower": (items,), "upper": (items,)}
    largest |= {f"{name.removesuffix('s')}_draws": (MAX_DRAWS, *shape) for name, shape in largest.items()}
    largest |= {"prior_mean": (factors,), "prior_cov": (factors, factors)}
    if unknown := names - set(largest):
        raise ValueError(f"it holds {min(unknown)!r}, which is no part of a bank")
    claims = {name: _claim(members, name) for name in names}
    for name, (shape, _, dtype) in claims.items():
        fits = len(shape) <= len(largest[name]) and all(map(operator.le, shape, largest[name]))
        if not fits or dtype.kind not in "fiu":
            raise ValueError(f"its {name} cannot be {dtype} of shape {shape}")
    _check_bytes(sum(8 * math.prod(claim.shape) for claim in claims.values()))
    return {name: _values(members, name) for name in names}


def _claim(members: zipfile.ZipFile, name: str) -> _Claim:
    member = members.getinfo(f"{name}.npy")
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):  # the others unpack without a bound
        raise ValueError(f"its {name} is not packed as NumPy packs it")
    with members.open(member) as stream:
        claim = _read_claim(stream)
        if min(claim.shape, default=0) < 0 or claim.size != member.file_size - stream.tell():
            raise ValueError(f"its {name} claims the shape {claim.shape}, but has {member.file_size:,} bytes")
    return claim


def _read_claim(stream: IO[bytes]) -> _Claim:
    if npy.read_magic(stream) != (1, 0):  # later versions may claim a header of gigabytes
        raise ValueError("an array has a header that NumPy does not write for a bank")
    return _Claim(*npy.read_array_header_1_0(stream, max_header_size=_MAX_NPY_HEADER))


def _values(members: zipfile.ZipFile, name: str) -> np.ndarray:
    """Memory grows with the bytes that are really there, whatever the archive's index says."""
    data = bytearray()
    with members.open(f"{name}.npy") as stream:
        claim = _read_claim(stream)
        while chunk := stream.read(min(_CHUNK, claim.size + 1 - len(data))):
            data += chunk
    return np.frombuffer(data, claim.dtype).reshape(claim.shape, order="F" if claim.fortran_order else "C")
