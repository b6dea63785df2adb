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
import runpy
import sys
import tempfile
import warnings
from collections import Counter
from typing import Any, NamedTuple
from xml.etree.ElementTree import ParseError

_NO_ANSWER = re.compile(
    r"missing|n.?t know|refus|not (applicable|reached|answered)|no (answer|response)|unanswered|omit|skip|prefer not"
    r"|keine (angabe|antwort)|wei(ß|ss) nicht|ne sai[st] pas|sans réponse|no (sabe|contesta)",
    re.IGNORECASE,
)
_STRAY = ". Is there a stray cell far from the table?"
STORED = "\x1f"  # parts what a cell shows from the number that it holds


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

    shown_cells = runpy.run_path(os.path.join(os.path.dirname(__file__), "sheet_cells.py"))["shown_cells"]
    _cap_resources(request)
    book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    visible = [entry.name for entry in book.sheets_metadata if entry.visible == SheetVisibleEnum.Visible]
    sheets = [book.get_sheet_by_name(name) for name in _chosen(book.sheet_names, "sheet", request) or visible]
    # A sheet of one column is a cover or notes, never one of these tables.
    filled = [entry for entry in sheets if entry.width > 1] or [entry for entry in sheets if entry.height]
    _only([entry.name for entry in filled], "sheet", request)
    notes = []
    for entry in filled:
        last_row, last_column = entry.end or (0, 0)
        _check_cells(last_row + 1, last_column + 1, request, _STRAY)
        rows, faults = entry.to_python(skip_empty_area=False), []
        try:
            for row, column, text in shown_cells(data, entry.name, rows):
                if text.startswith("#") and text != "#N/A":
                    faults.append(f"{text} in row {row + 1}, column {column + 1}")
                _show(rows, row, column, text, request)
        except ParseError:  # the library forgives more
            notes.append(
                "its formats cannot be read, so cells are taken as stored and errors as blanks: save it as xlsx"
            )
        if faults:
            advice = "mend them, or calculate and save it in a spreadsheet program"
            notes.append(f"{len(faults):,} of its cells have no value ({'; '.join(faults[:3])}): {advice}")
        width = max(map(len, rows), default=0)
        texts = ([*map(spreadsheet_text, row), *[""] * (width - len(row))] for row in rows)
        csv.writer(out, lineterminator="\n").writerows(texts)
    return {"notes": notes}


def _show(rows: list[list[Any]], row: int, column: int, text: str, request: dict[str, Any]) -> None:
    """Cells with no value may lie outside of the rows that the library found."""
    _check_cells(max(row + 1, len(rows)), column + 1, request, _STRAY)
    rows.extend([] for _ in range(row + 1 - len(rows)))
    rows[row] += [""] * (column + 1 - len(rows[row]))
    value = rows[row][column]
    rows[row][column] = f"{text}{STORED}{value!r}" if type(value) in (int, float) and text[0] != "#" else text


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
        if request["kind"] == "sav":
            _, declared = read(path, metadataonly=True, user_missing=True, **options)
    for title, ranges in declared.missing_ranges.items():
        for code in list(labels := meta.variable_value_labels.get(title, {})):
            if any(span["lo"] <= code <= span["hi"] for span in ranges):  # columns may share their labels
                meta.variable_value_labels[title] = labels = {key: labels[key] for key in labels if key != code}
    return _write_frame(frame, request, out) | _described(frame, meta.variable_value_labels)


def _described(frame: Any, labels: dict[str, dict[Any, Any]]) -> dict[str, Any]:
    """The labels of each column's answers, and a note on codes that are only labelled as no answer."""
    answers: dict[str, dict[str, str]] = {}
    suspects = set()
    for title, labelled in labels.items():
        for code, label in labelled.items():
            if not _NO_ANSWER.search(str(label)):
                answers.setdefault(title, {})[spreadsheet_text(code)] = str(label)
            elif (frame[title] == code).any():
                suspects.add(f"{spreadsheet_text(code)} ({label})")
    note = f"these codes are not declared missing, so pass --missing if they are: {', '.join(sorted(suspects)[:8])}"
    return {"labels": answers, "notes": [note] if suspects else []}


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
    classes |= {"data.frame": _data_frame, "haven_labelled": _labelled, "labelled": _labelled}
    parsed, encoding = rdata.parser.parse_data(data), request["encoding"] or "utf-8"
    content = rdata.conversion.convert(parsed, constructor_dict=classes, default_encoding=encoding)
    frames = {}
    for name, value in content.items() if isinstance(content, dict) else [("data", content)]:
        if getattr(value, "ndim", 0) == 2:
            frame = value.to_pandas() if hasattr(value, "to_pandas") else pd.DataFrame(value)
            frame.attrs = getattr(value, "attrs", {})
            unnamed = isinstance(frame.columns, pd.RangeIndex)
            frames[str(name)] = frame.rename(columns=lambda place: f"V{place + 1}") if unnamed else frame
    if not frames:
        raise UnreadableError("holds no data frame or matrix")
    names = _chosen(list(frames), "table", request) or list(frames)
    _only(names, "table", request)
    frame = frames[names[0]]
    if repeated := frame.attrs.get("repeated"):
        raise UnreadableError(f"has two columns called {repeated[0]!r}: rename one in R, as make.unique does")
    reply = _described(frame, frame.attrs.get("labels", {}))
    if frame.index.dtype.kind not in "iu":
        frame.insert(0, "", frame.index)
    elif not isinstance(frame.index, pd.RangeIndex):  # rows that were sorted or chosen keep their numbers
        reply["row_numbers"] = frame.index.tolist()
    return _write_frame(frame, request, out) | reply


def _data_frame(columns: Any, attributes: Any) -> Any:
    """The library keeps only the last of two columns of one name."""
    from rdata.conversion import dataframe_constructor

    if not isinstance(columns, dict):
        return dataframe_constructor(columns, attributes)
    labelled = {str(title): cells for title, cells in columns.items() if isinstance(cells, _Labelled)}
    frame = dataframe_constructor(columns | {title: cells.values for title, cells in labelled.items()}, attributes)
    frame.attrs["labels"] = {title: cells.labels for title, cells in labelled.items()}
    frame.attrs["repeated"] = [name for name, times in Counter(map(str, attributes["names"])).items() if times > 1]
    return frame


class _Labelled(NamedTuple):
    values: Any
    labels: dict[Any, str]


def _labelled(values: Any, attributes: Any) -> Any:
    """A column that haven read from SPSS or Stata, with its labels and its codes for missing."""
    import numpy as np
    import pandas as pd

    if "levels" in attributes:  # Hmisc gives this class to factors too
        return NotImplemented

    def is_declared(cells: Any) -> Any:
        declared = cells.isin(np.asarray(attributes.get("na_values", [])))
        return declared | cells.between(*np.asarray(attributes["na_range"])) if "na_range" in attributes else declared

    cells, given = pd.Series(values), attributes.get("labels", np.array([]))
    names = given.coords[given.dims[0]].values if hasattr(given, "coords") else [""] * len(given)
    codes = pd.Series(np.asarray(given), names).dropna()
    labels = {code: str(name) for name, code in codes[~is_declared(codes)].items()}
    return _Labelled(cells.mask(is_declared(cells)).to_numpy(), labels)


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
