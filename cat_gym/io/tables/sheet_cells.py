"""What a sheet shows where its library gives a blank or a bare value: errors, uncalculated formulas and formats.

The decoder runs this file in its own process, so it imports nothing of the package.
"""

import datetime
import io
import re
import struct
import zipfile
from collections.abc import Iterator
from decimal import ROUND_HALF_UP, Decimal
from fractions import Fraction
from typing import Any
from xml.etree import ElementTree

UNCALCULATED = "#UNCALCULATED!"
_BUILT_IN = {9: "0%", 10: "0.00%", 12: "# ?/?", 13: "# ??/??", 15: "d-mmm-yy", 16: "d-mmm", 17: "mmm-yy"}
_BUILT_IN |= {18: "h:mm AM/PM", 19: "h:mm:ss AM/PM", 20: "h:mm", 21: "h:mm:ss", 45: "mm:ss", 46: "[h]:mm:ss"}
_BUILT_IN |= {5: "$#,##0", 6: "$#,##0", 7: "$#,##0.00", 8: "$#,##0.00"}
_PLAIN_FORMAT = re.compile(r"general|[@#0?,.E+ ()-]*", re.IGNORECASE)
_NUMBER_PART = r"[#0?][#0?, ]*/[1-9]\d*|[#0?][#0?,. /]*[#0?]|[#0?]"
_PARTS = re.compile(rf'"[^"]*"|\\.|AM/PM|\[h+\]|y+|m+|d+|h+|s+|{_NUMBER_PART}|.', re.IGNORECASE)
_XLS_ERRORS = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!"}
_XLS_START = re.compile(rb"\x09\x08\x10\0\0\x06\x05\0")
_SHEET, _FORMAT, _STYLE, _END = 0x85, 0x41E, 0xE0, 0xA
_FORMULA, _ERROR, _NUMBER, _SHORT_NUMBER, _SHORT_NUMBERS = 0x6, 0x205, 0x203, 0x27E, 0xBD

Shown = Iterator[tuple[int, int, str]]  # a row and a column, both from 0, and the text there


def shown_cells(data: bytes, sheet: str, rows: list[list[Any]]) -> Shown:
    """`rows` are the sheet's values as the library reads them. A `ParseError` means that the rest is unknown."""
    if not data.startswith(b"PK"):
        return _xls_cells(data, sheet, rows)
    archive = zipfile.ZipFile(io.BytesIO(data))
    if "xl/workbook.xml" in archive.namelist():
        return _xlsx_cells(archive, sheet, rows)
    if "content.xml" not in archive.namelist():
        raise ElementTree.ParseError
    return _ods_cells(archive, sheet)


def _value(rows: list[list[Any]], row: int, column: int) -> Any:
    return rows[row][column] if row < len(rows) and column < len(rows[row]) else ""


def _records(data: bytes, at: int) -> Iterator[tuple[int, bytes]]:
    """Programs write an xls file's stream in one piece, so it can be walked without the table of its sectors."""
    is_start = data.startswith(b"\x09\x08", at)
    while is_start and at + 4 <= len(data):
        kind, size = struct.unpack_from("<HH", data, at)
        if kind == _END:
            return
        if not kind or size > 8224:
            break
        yield kind, data[at + 4 : at + 4 + size]
        at += 4 + size
    raise ElementTree.ParseError


def _xls_text(record: bytes, at: int, length: int) -> str:
    return record[at + 1 :].decode("utf-16-le" if record[at] & 1 else "latin-1", "replace")[:length]


def _xls_cells(data: bytes, sheet: str, rows: list[list[Any]]) -> Shown:
    start, offset, codes, styles = match.start() if (match := _XLS_START.search(data)) else 0, len(data), {}, []
    for kind, record in _records(data, start):
        if kind == _SHEET and _xls_text(record, 7, record[6]) == sheet:
            offset = int.from_bytes(record[:4], "little")
        elif kind == _FORMAT:
            number, length = struct.unpack_from("<HH", record)
            codes[number] = _xls_text(record, 4, length)
        elif kind == _STYLE:
            styles.append(int.from_bytes(record[2:4], "little"))
    formats = _telling_formats(styles, codes)
    for kind, record in _records(data, start + offset):
        if kind not in (_FORMULA, _ERROR, _NUMBER, _SHORT_NUMBER, _SHORT_NUMBERS):
            continue
        row, first = struct.unpack_from("<HH", record)
        if kind == _ERROR and record[7]:
            yield row, first, _XLS_ERRORS.get(record[6], "#N/A")
        elif kind == _FORMULA and record[6] == 2 and record[12:14] == b"\xff\xff":
            yield row, first, _XLS_ERRORS.get(record[8], "#N/A")
        elif formats:
            for column, at in enumerate(range(4, len(record) - 2, 6) if kind == _SHORT_NUMBERS else [4], first):
                code = formats.get(str(int.from_bytes(record[at : at + 2], "little")))
                if code and (text := formatted(_value(rows, row, column), code)):
                    yield row, column, text


def _attributes(element: ElementTree.Element) -> dict[str, str]:
    return {name.rpartition("}")[2]: value for name, value in element.items()}


def _ods_cells(archive: zipfile.ZipFile, sheet: str) -> Shown:
    """These files hold each cell's text beside its value."""
    row, name = 0, None
    for event, element in ElementTree.iterparse(archive.open("content.xml"), ("start", "end")):
        if event == "start" and element.tag.endswith("}table"):
            name = _attributes(element).get("name")
        if event == "start" or not element.tag.endswith("}table-row"):
            continue
        column, height = 0, int(_attributes(element).get("number-rows-repeated", 1))
        for cell in element if name == sheet else ():
            about, text = _attributes(cell), "".join(part for line in cell.findall("{*}p") for part in line.itertext())
            width, kind = int(about.get("number-columns-repeated", 1)), about.get("value-type")
            if "formula" in about and not text and kind is None and not len(cell):
                text, kind = UNCALCULATED, "error"
            if text and (
                kind in ("error", "percentage", "currency", "date", "time") or ("/" in text and kind == "float")
            ):
                yield from ((row + down, column + along, text) for down in range(height) for along in range(width))
            column += width
        row += height * (name == sheet)
        element.clear()


def _xlsx_cells(archive: zipfile.ZipFile, sheet: str, rows: list[list[Any]]) -> Shown:
    book, links = (
        ElementTree.fromstring(archive.read(f"xl/{name}")) for name in ("workbook.xml", "_rels/workbook.xml.rels")
    )
    link = next(_attributes(entry)["id"] for entry in book.iterfind(".//{*}sheet") if entry.get("name") == sheet)
    target = next(entry.attrib["Target"] for entry in links if entry.get("Id") == link)
    path, formats = "xl/" + target.removeprefix("/").removeprefix("xl/"), _formats(archive)
    with archive.open(path) as file:  # parsing is slow, and most sheets have nothing to find
        chunks = iter(lambda: file.read(1 << 22) + file.readline(1 << 10), b"")
        if not formats and not any(re.search(rb"""t=["']e["']|[<:]f[ >]""", chunk) for chunk in chunks):
            return
    row, zeros, is_calculated = -1, [], book.find("{*}calcPr[@fullCalcOnLoad]") is None
    for _, element in ElementTree.iterparse(archive.open(path)):
        if not element.tag.endswith("}row"):
            continue
        row, column = int(element.get("r", row + 2)) - 1, -1
        for cell in element:
            letters = cell.get("r", "").rstrip("0123456789")
            column = column_number(letters) - 1 if letters else column + 1
            stored = cell.findtext("{*}v") if len(cell) else None
            if len(cell) and cell.find("{*}f") is not None:
                if stored is None or (not stored and cell.get("t") != "str"):
                    yield row, column, UNCALCULATED
                elif stored == "0":
                    zeros.append((row, column, UNCALCULATED))
                else:
                    is_calculated = True
            if stored and cell.get("t") == "e":
                yield row, column, stored
            elif (code := formats.get(cell.get("s", "0"))) and (text := formatted(_value(rows, row, column), code)):
                yield row, column, text
        element.clear()
    if not is_calculated:  # some libraries store 0 for every formula, and leave the work to whoever opens the file
        yield from zeros


def column_number(letters: str) -> int:
    return sum((ord(letter) - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters)))


def _formats(archive: zipfile.ZipFile) -> dict[str, str]:
    if "xl/styles.xml" not in archive.namelist():
        return {}
    styles = ElementTree.fromstring(archive.read("xl/styles.xml"))
    own = styles.iterfind("{*}numFmts/{*}numFmt")
    codes = {int(entry.attrib["numFmtId"]): entry.get("formatCode", "") for entry in own}
    return _telling_formats([int(entry.get("numFmtId", 0)) for entry in styles.iterfind("{*}cellXfs/{*}xf")], codes)


def _telling_formats(styles: list[int], codes: dict[int, str]) -> dict[str, str]:
    """By style, the formats that show more than a plain number."""
    formats = {}
    for style, number in enumerate(styles):
        code = codes.get(number, _BUILT_IN.get(number, "")).split(";")[0]
        code = re.sub(r"\[\$([^\]-]*)[^\]]*\]", lambda currency: currency[1] and f'"{currency[1]}"', code)
        code = re.sub(r"\[(?!h+\])[^\]]*\]|[_*].", "", code)  # colours and padding
        if not _PLAIN_FORMAT.fullmatch(code.replace("\\", "")):
            formats[str(style)] = code
    return formats


def formatted(value: Any, code: str) -> str | None:
    """A number, date or time in one of Excel's formats, or None where the format is beyond this."""
    parts = _PARTS.findall(code.replace("\\ ", " "))
    fields = [at for at, part in enumerate(parts) if part[0].lower() in "ymdhs[#0?" or part.upper() == "AM/PM"]
    numeric = [at for at in fields if parts[at][0] in "#0?"]
    texts = [part.strip('"') if part[0] == '"' else part.removeprefix("\\") for part in parts]
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta) and not numeric:
        for at, text in zip(fields, _calendar(value, [parts[at].lower() for at in fields]), strict=True):
            texts[at] = text
    elif type(value) in (int, float) and len(fields) == len(numeric) == 1:
        texts[fields[0]] = _digits(abs(Decimal(repr(value))) * (100 if "%" in parts else 1), parts[fields[0]])
        texts.insert(0, "-" * (value < 0))
    else:
        return None
    return "".join(texts).strip()


def _digits(number: Decimal, pattern: str) -> str:
    if "/" in pattern:
        below = pattern.rpartition("/")[2]
        if below[0] in "123456789":  # a fixed denominator, which is not cancelled
            above, under = int((number * int(below)).to_integral_value(ROUND_HALF_UP)), int(below)
        else:
            above, under = Fraction(number).limit_denominator(10 ** len(below) - 1).as_integer_ratio()
        whole, rest = divmod(above, under) if " " in pattern or under == 1 else (0, above)
        return " ".join([str(whole)] * bool(whole or not rest) + [f"{rest}/{under}"] * bool(rest))
    places = len(pattern.partition(".")[2])
    rounded = number.scaleb(places).to_integral_value(ROUND_HALF_UP).scaleb(-places)
    return f"{rounded:{',' * (',' in pattern)}.{places}f}"


def _calendar(value: Any, fields: list[str]) -> Iterator[str]:
    start = datetime.datetime(1899, 12, 31)
    if isinstance(value, datetime.time):
        value = datetime.datetime.combine(start, value)
    when = start + value if isinstance(value, datetime.timedelta) else datetime.datetime(*value.timetuple()[:6])
    words = {"yy": "%y", "yyyy": "%Y", "mmm": "%b", "mmmm": "%B", "ddd": "%a", "dddd": "%A", "am/pm": "%p"}
    hour = (when.hour - 1) % 12 + 1 if "am/pm" in fields else when.hour
    numbers = {"y": when.year, "m": when.month, "d": when.day, "h": hour, "s": when.second}
    for before, field, after in zip([" ", *fields], fields, [*fields[1:], " "], strict=False):
        if field in words:
            yield when.strftime(words[field])
        elif field[0] == "[":
            yield str((when - start) // datetime.timedelta(hours=1))
        else:
            is_minute = field[0] == "m" and ("h" in before or after[0] == "s")
            yield str(when.minute if is_minute else numbers[field[0]]).zfill(len(field))
