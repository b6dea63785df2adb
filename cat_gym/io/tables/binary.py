"""Workbooks and SPSS, Stata and R files: tell which one a file is, and have it decoded within limits."""

import importlib.util
import io
import json
import os
import re
import subprocess
import sys
import zipfile
import zlib
from typing import Any

from cat_gym.checks import printable
from cat_gym.io.storage import explained
from cat_gym.io.tables import decoder
from cat_gym.io.tables.limits import MAX_CELLS, check_bytes
from cat_gym.io.tables.sheet_cells import column_number
from cat_gym.io.tables.table import notice

# What a file may cost is a fixed allowance, and a multiple of its size that honest files stay far below.
_MEMORY, _MEMORY_PER_BYTE = 256 << 20, 400
_CELLS, _CELLS_PER_BYTE = 2_000_000, 50
_SECONDS, _BYTES_PER_SECOND = 30, 10_000
_SIGNATURES = {
    "workbook": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    "sav": rb"\$FL[23]",
    "por": rb"(?s).{40}ASCII SPSS PORT FILE",
    "dta": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01[\0-\x01]",
    "r": rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ|RD[XAB][23]\r?\n[XAB]\r?\n|[XB]\n[\0\2\3]|A\r?\n[23]\r?\n\d{6}",
}
_NAMES = {"workbook": "a workbook", "sav": "an SPSS file", "por": "an SPSS file", "dta": "a Stata file"}
_BAD_ZIP = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, UnicodeError, OverflowError, OSError)
_LIBRARIES = {"workbook": "python_calamine", "r": "rdata"}


def binary_kind(data: bytes) -> str | None:
    return next((kind for kind, signature in _SIGNATURES.items() if re.match(signature, data)), None)


def decode(
    data: bytes, kind: str, source: str, *, encoding: str | None, sheet: str | None, advice: str, max_bytes: int
) -> tuple[bytes, dict[str, Any]]:
    """The table as CSV, and what else the file states, under the names of `Table`'s fields."""
    name, library = _NAMES.get(kind, "an R data file"), _LIBRARIES.get(kind, "pyreadstat")
    if importlib.util.find_spec(library) is None:
        raise ValueError(f"{source} is {name}, which needs {library}: install cat-gym's data extra, or save it as CSV")
    memory, cells = _MEMORY + _MEMORY_PER_BYTE * len(data), min(_CELLS + _CELLS_PER_BYTE * len(data), MAX_CELLS)
    if data.startswith(b"PK"):
        _check_archive(data, source, sheet, max_bytes, cells)
    request = {"kind": kind, "sheet": sheet, "advice": advice, "encoding": encoding, "bytes": max_bytes}
    limits = {"memory": memory, "cells": cells, "seconds": _SECONDS + len(data) // _BYTES_PER_SECOND}
    done = subprocess.run(
        [sys.executable, "-P", decoder.__file__],
        input=json.dumps(request | limits).encode() + b"\n" + data,
        capture_output=True,
        env=os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "RUST_BACKTRACE": "0"},
        check=False,
    )
    line, _, text = done.stdout.partition(b"\n")
    reply: dict[str, Any] = {"too_large": b"memory allocation" in done.stderr, "damage": "its reader stopped"}
    if done.returncode == 0:
        reply = json.loads(line)
    if reply.get("too_large"):
        raise ValueError(
            f"{source} is damaged, or claims a table far larger than it holds: the limit for a file of its size is "
            f"{memory >> 20:,} MiB of memory. Delete any stray cell far from the table, or save it as CSV"
        )
    if "refusal" in reply:
        raise ValueError(printable(f"{source} {reply['refusal']}"))
    if "lacks" in reply:
        raise ValueError(f"{source} is {name}, which needs {reply['lacks']}: install cat-gym's data extra")
    if "damage" in reply:
        raise ValueError(printable(f"{source} is damaged, or not {name}: {reply['damage']}"))
    check_bytes(len(text), max_bytes, f"{source}, as text,")
    for note in reply.get("notes", ()):
        notice(printable(f"{source}: {note}"))
    return text, {name: reply[name] for name in ("levels", "labels", "row_numbers") if name in reply}


def _check_archive(data: bytes, source: str, sheet: str | None, max_bytes: int, cells: int) -> None:
    """The commonest fault, a stray cell in an xlsx file, is named here, and so also where memory cannot be capped."""
    with explained(f"{source} is damaged, or not a workbook", *_BAD_ZIP):
        archive = zipfile.ZipFile(io.BytesIO(data))
        check_bytes(sum(member.file_size for member in archive.infolist()), max_bytes, f"{source}, unpacked,")
        sheets = [member for member in archive.infolist() if re.fullmatch(r"xl/worksheets/[^/]+", member.filename)]
        if sheet is not None or len(sheets) != 1:  # a fault in a sheet that is not read does no harm
            return
        rows = columns = 0
        with archive.open(sheets[0]) as file:
            rest = b""
            while chunk := file.read(1 << 22):
                # Only cells with content count, and only those past row 999 or column Z can be far away.
                found = re.findall(rb'<c r="([A-Z]{2,3}|[A-Z](?=\d{4}))(\d{1,10})"[^>/]*>', rest + chunk)
                rows = max([rows, *map(int, {row for _, row in found})])
                columns = max([columns, *map(column_number, {column.decode() for column, _ in found})])
                rest = chunk[-200:]
    if rows * columns > cells:
        raise ValueError(
            f"{source} spans {rows:,} rows and {columns:,} columns; the limit for a file of its size is {cells:,} "
            "cells. Is there a stray cell far from the table?"
        )
