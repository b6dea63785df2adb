"""The encoding and the separator of a text table."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator

from cat_gym.io.tables.table import notice

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
HEAD_ROWS = 100
_SEPARATORS = ("\t", ";", "|", ",")  # the comma is last because it may be a decimal mark


def as_utf8(data: bytes, source: str, encoding: str | None) -> bytes:
    """The file as UTF-8 with plain line ends."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    if encoding is None and b"\0" in data[:400]:
        encoding = "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    if encoding is not None or not data.isascii():
        data = _decode(data, source, encoding).encode()
    if b"\0" in data:
        raise ValueError(f"{source} is not a text table or a workbook")
    if b"\r" in data:
        data = re.sub(rb"\r+\n?", b"\n", data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n"))
    return data.removesuffix(b"\x1a")


def _decode(data: bytes, source: str, encoding: str | None) -> str:
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}") from None
    except UnicodeError as error:
        if encoding is not None:
            raise ValueError(f"{source} is not a text table in {encoding}: {error}") from None
        lenient = data.decode("utf-8", "replace")
        broken = lenient.count("\ufffd")
        if len(lenient) - len(lenient.encode("ascii", "ignore")) > 2 * broken:
            row = lenient.count("\n", 0, lenient.index("\ufffd")) + 1
            raise ValueError(f"{source}, row {row}: a byte is not UTF-8; mend it, or pass --encoding") from None
    try:
        text = data.decode("cp1252")
    except UnicodeError:
        raise ValueError(f"{source} is neither Unicode nor Windows-1252: name its code page with --encoding") from None
    notice(f"{source} is not Unicode, so it was read as Windows-1252; if names look wrong, pass --encoding")
    return text


def records(data: bytes, separator: str) -> Iterator[list[str]]:
    return csv.reader(
        io.TextIOWrapper(io.BytesIO(data), "utf-8", newline=""), delimiter=separator, skipinitialspace=True
    )


def find_separator(data: bytes) -> str:
    """The one that Excel's `sep=` line declares, or else the one that splits the most rows alike."""
    if declared := re.match(rb'"?sep=([\t;|,])"?\n', data, re.IGNORECASE):
        return declared[1].decode()

    def agreement(separator: str) -> int:
        try:
            widths = Counter(len(row) for row in itertools.islice(records(data, separator), HEAD_ROWS) if len(row) > 1)
        except csv.Error:
            return 0
        return max(widths.values(), default=0)

    best = max(_SEPARATORS, key=agreement)
    return best if agreement(best) > 1 or agreement(" ") <= max(agreement(best), 1) else " "
