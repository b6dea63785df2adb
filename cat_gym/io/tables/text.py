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
_DECIMAL = re.compile(rb"[+-]?\d*,\d+([eE][+-]?\d+)?")


def as_utf8(data: bytes, source: str, encoding: str | None) -> bytes:
    """The file as UTF-8 with plain line ends."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    encoding = encoding or _unmarked_utf16(data[:400])
    if encoding is not None or not (data.isascii() or b"\0" in data):
        data = _decode(data, source, encoding).encode()
    if b"\0" in data:
        row = len(data[: data.index(b"\0") + 1].splitlines())
        raise ValueError(
            f"{source} is not a text table or a workbook: row {row} holds a NUL byte. If it is text, remove that "
            "byte, or name its --encoding"
        )
    if b"\r" in data:
        data = re.sub(rb"\r+\n?", b"\n", data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n"))
    return data.removesuffix(b"\x1a")


def _unmarked_utf16(head: bytes) -> str | None:
    """In UTF-16 every digit and separator has a NUL, always on the same side."""
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) < max(len(head) / 16, 4 * min(even, odd), 3):
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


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
        if len(lenient) - len(lenient.encode("ascii", "ignore")) > 2 * broken and not _by_chance(lenient):
            row = lenient.count("\n", 0, lenient.index("\ufffd")) + 1
            raise ValueError(f"{source}, row {row}: a byte is not UTF-8; mend it, or pass --encoding") from None
    from cat_gym.io.tables.code_pages import guess_code_page  # few files need its library

    if (page := guess_code_page(data)) is None:
        raise ValueError(f"{source} is not Unicode, and its code page is unclear: name it with --encoding")
    text = data.decode(page)
    name = page.replace("cp125", "Windows-125")
    example = re.search(r"\w{0,20}[^\0-\x7f]\w{0,20}", text)
    shown = f", which gives {example[0]!r}" if example else ""
    notice(f"{source} is not Unicode, so it was read as {name}{shown}; if names look wrong, pass --encoding")
    return text


def _by_chance(lenient: str) -> bool:
    """Chinese code pages make some valid UTF-8 by chance, but rarely a whole word of it beside no broken byte."""
    words = set(re.findall(r"[^\0-\x7f]+", lenient[:1_000_000]))
    broken = [word for word in words if "\ufffd" in word]
    return 2 * len(broken) > len(words) and any(word.strip("\ufffd") for word in broken)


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

    def commas_are_decimal(separator: str) -> bool:
        lines = [line.split(separator.encode()) for line in itertools.islice(io.BytesIO(data), HEAD_ROWS)]
        return all(
            len(cells) > 1 and _DECIMAL.fullmatch(cell.strip()) for cells in lines for cell in cells if b"," in cell
        )

    best = max(_SEPARATORS, key=agreement)
    if best == ",":  # in a ragged file, decimal commas may split more rows alike than the separator does
        best = next((other for other in _SEPARATORS[:-1] if agreement(other) and commas_are_decimal(other)), best)
    return best if agreement(best) > 1 or agreement(" ") <= max(agreement(best), 1) else " "
