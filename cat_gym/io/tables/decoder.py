"""Turns a workbook, or an SPSS, Stata or R file, into CSV. It runs as a script, in a process of its own.

These formats declare sizes that their readers allocate unchecked, and a damaged file can crash those readers. So the
process caps its own memory first, and imports nothing of the package. It reads a line of JSON and then the file from
standard input, and writes a line of JSON and then the CSV.
"""

import bz2
import contextlib
import csv
import gzip
import io
import json
import lzma
import math
import numbers
import os
import re
import sys
import tempfile
import warnings
from typing import Any

_NO_ANSWER = re.compile(r"missing|n.?t know|refus|not applicable|no (answer|response)|omit|not reached|skip", re.I)
_YES = {"yes", "true", "correct", "right", "ja", "richtig", "oui", "sí", "si", "sim", "да"}


class UnreadableError(Exception):
    """What is wrong with the file, to follow its name."""


def spreadsheet_text(value: Any) -> str:
    """A cell as the text that a CSV of it would hold."""
    if isinstance(value, float | numbers.Real) and not isinstance(value, int) and math.isfinite(value):
        return str(int(float(value))) if float(value).is_integer() else str(value)
    return "" if value is None else str(value)


def ordered_levels(cells: Any) -> list[str]:
    """A factor's levels, unless their order is only that of the alphabet, which R and pandas give by default."""
    if cells.dtype.name != "category":
        return []
    levels = [spreadsheet_text(level) for level in cells.cat.categories]
    return levels if cells.cat.ordered or levels not in (sorted(levels), sorted(levels, key=str.casefold)) else []


def _cap_resources(request: dict[str, Any]) -> None:
    """Called once the libraries are loaded. Linux enforces all three; other systems what they can."""
    with contextlib.suppress(ImportError, OSError, ValueError):
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_CPU, (request["seconds"], request["seconds"]))
        with open("/proc/self/statm") as sizes:
            limit = int(sizes.read().split()[0]) * resource.getpagesize() + request["memory"]
        resource.setrlimit(resource.RLIMIT_AS, (limit, limit))


def _check_cells(rows: int, columns: int, request: dict[str, Any], advice: str = "") -> None:
    if rows * columns > request["cells"]:
        raise UnreadableError(
            f"spans {rows:,} rows and {columns:,} columns; the limit for a file of its size is "
            f"{request['cells']:,} cells{advice}"
        )


def _only(names: list[str], what: str, request: dict[str, Any]) -> None:
    if len(names) > 1:
        raise UnreadableError(f"has several {what}s ({', '.join(names[:8])}): {request['advice']}")


def _chosen(names: list[str], what: str, request: dict[str, Any]) -> list[str]:
    if request["sheet"] is not None and request["sheet"] not in names:
        raise UnreadableError(f"has no {what} {request['sheet']!r}; it has {', '.join(names[:8])}")
    return [] if request["sheet"] is None else [request["sheet"]]


def _workbook(data: bytes, request: dict[str, Any], out: Any) -> dict[str, Any]:
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    _cap_resources(request)
    book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    visible = [entry.name for entry in book.sheets_metadata if entry.visible == SheetVisibleEnum.Visible]
    sheets = [book.get_sheet_by_name(name) for name in _chosen(book.sheet_names, "sheet", request) or visible]
    # A sheet of one column is a cover or notes, never one of these tables.
    filled = [entry for entry in sheets if entry.width > 1] or [entry for entry in sheets if entry.height]
    _only([entry.name for entry in filled], "sheet", request)
    for entry in filled:
        last_row, last_column = entry.end or (0, 0)
        _check_cells(last_row + 1, last_column + 1, request, ". Is there a stray cell far from the table?")
        rows = entry.to_python(skip_empty_area=False)
        csv.writer(out, lineterminator="\n").writerows([spreadsheet_text(cell) for cell in row] for row in rows)
    return {}


def _spss_or_stata(data: bytes, request: dict[str, Any], out: Any) -> dict[str, Any]:
    import pandas  # noqa: F401  (loaded before the cap)
    import pyreadstat

    _cap_resources(request)
    read = getattr(pyreadstat, f"read_{request['kind']}")
    options = {"encoding": request["encoding"]} if request["encoding"] and request["kind"] != "por" else {}
    with tempfile.TemporaryDirectory() as folder:
        with open(path := os.path.join(folder, "data"), "wb") as file:
            file.write(data)
        _, declared = read(path, metadataonly=True, **options)
        _check_cells(declared.number_rows or 0, declared.number_columns, request)
        frame, meta = read(path, **options)  # the file's own codes for missing become NaN
    suspects = {
        f"{spreadsheet_text(code)} ({label})"
        for title, labels in meta.variable_value_labels.items()
        for code, label in labels.items()
        if _NO_ANSWER.search(str(label)) and (frame[title] == code).any()
    }
    note = f"these codes are not declared missing, so pass --missing if they are: {', '.join(sorted(suspects)[:8])}"
    reply = _write_frame(frame, request, out)
    for title, labels in meta.variable_value_labels.items():  # surveys often code yes as 1 and no as 2
        answers = {code for code, label in labels.items() if not _NO_ANSWER.search(str(label))}
        if answers == {1, 2} and str(labels[1]).strip().casefold() in _YES:
            reply["levels"][title] = ["2", "1"]
    return reply | {"notes": [note] if suspects else []}


def _r_data(data: bytes, request: dict[str, Any], out: Any) -> dict[str, Any]:
    import pandas as pd
    import rdata

    _cap_resources(request)
    openers: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZ": bz2.open, b"\xfd7": lzma.open}
    if opener := openers.get(data[:2]):
        limit = min(request["bytes"], request["memory"] // 4)
        if len(data := opener(io.BytesIO(data)).read(limit + 1)) > limit:
            raise MemoryError
    if not re.match(rb"(RD[XAB]\d\r?\n)?[XAB]\r?\n", data):
        raise UnreadableError("is compressed, and is not an R data file: unpack it first")
    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "factor": _factor, "ordered": _factor}
    parsed, encoding = rdata.parser.parse_data(data), request["encoding"] or "utf-8"
    content = rdata.conversion.convert(parsed, constructor_dict=classes, default_encoding=encoding)
    frames = {}
    for name, value in content.items() if isinstance(content, dict) else [("data", content)]:
        if getattr(value, "ndim", 0) == 2:
            frame = value.to_pandas() if hasattr(value, "to_pandas") else pd.DataFrame(value)
            unnamed = isinstance(frame.columns, pd.RangeIndex)
            frames[str(name)] = frame.rename(columns=lambda place: f"V{place + 1}") if unnamed else frame
    if not frames:
        raise UnreadableError("holds no data frame or matrix")
    names = _chosen(list(frames), "table", request) or list(frames)
    _only(names, "table", request)
    frame = frames[names[0]]
    if frame.index.dtype.kind not in "iu":
        frame.insert(0, "", frame.index)
    return _write_frame(frame, request, out)


def _factor(codes: Any, attributes: Any) -> Any:
    """The library's own reads a code of 0, which it writes for NA, as the last level."""
    import numpy as np
    import pandas as pd

    places = np.ma.filled(codes, 0).clip(0) - 1
    return pd.Categorical.from_codes(places, list(attributes["levels"]), ordered="ordered" in attributes["class"])


def _write_frame(frame: Any, request: dict[str, Any], out: Any) -> dict[str, Any]:
    import numpy as np
    import pandas as pd

    _check_cells(len(frame), len(frame.columns), request)
    columns = []
    for _, cells in frame.items():
        codes, values = pd.factorize(cells)
        texts = np.array([*map(spreadsheet_text, values), "NA"], object)  # NA keeps a person with no answers
        columns.append((texts, codes.astype(np.int32)))
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow(frame.columns)
    for start in range(0, len(frame), 1000):
        writer.writerows(zip(*(texts[codes[start : start + 1000]] for texts, codes in columns), strict=True))
    levels = {str(title): order for title, cells in frame.items() if (order := ordered_levels(cells))}
    return {"levels": levels}


def main() -> None:
    warnings.simplefilter("ignore")
    request = json.loads(sys.stdin.buffer.readline())
    decode = {"workbook": _workbook, "r": _r_data}.get(request["kind"], _spss_or_stata)
    out, text = io.StringIO(), b""
    try:
        reply = decode(sys.stdin.buffer.read(), request, out)
        text = out.getvalue().encode(errors="replace")
    except UnreadableError as refusal:
        reply = {"refusal": str(refusal)}
    except ModuleNotFoundError as error:
        reply = {"lacks": error.name}
    except MemoryError:
        reply = {"too_large": True}
    except BaseException as error:  # a panic in Rust is not an Exception
        reply = {"damage": str(error)[:200] or type(error).__name__}
    sys.stdout.buffer.write(json.dumps(reply).encode() + b"\n")
    sys.stdout.buffer.write(text)


if __name__ == "__main__":
    main()
