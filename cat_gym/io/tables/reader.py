"""Read a CSV, TSV or workbook, and find the table in it."""

import csv
import io
import itertools
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

from cat_gym.checks import listed
from cat_gym.io.storage import PathLike
from cat_gym.io.tables.table import Column, Table, clean, is_missing, parse_number, spreadsheet_text
from cat_gym.io.tables.text import HEAD_ROWS, as_utf8, find_separator, records

MAX_BYTES = 1 << 30
MAX_COLUMNS = 25_000
MAX_CELLS = 100_000_000
_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_CELLS_AS_TEXT = {
    "header": None,
    "dtype": object,
    "na_filter": False,
    "skip_blank_lines": False,
    "index_col": False,
    "skipinitialspace": True,
}

HeaderTest = Callable[[list[str]], bool]


def read_table(
    path: PathLike,
    is_header: HeaderTest,
    *,
    encoding: str | None = None,
    sheet: str | None = None,
    sheet_advice: str,
    max_bytes: int = MAX_BYTES,
) -> Table:
    """The table that starts at the first row passing `is_header`, or else at the first full row.

    Titles above it, empty rows and empty columns are left out. The content decides the format, not the file's name.
    `sheet_advice` says how to settle a workbook with several tables: each kind of file has its own option.
    """
    data, separator = _as_csv(path, encoding, sheet, sheet_advice, max_bytes)
    with _quotes_closed(str(path)):
        return _parse(data, separator, str(path), is_header)


def read_rows(
    path: PathLike,
    *,
    encoding: str | None = None,
    sheet: str | None = None,
    sheet_advice: str,
    max_bytes: int = MAX_BYTES,
) -> list[list[str]]:
    """Every cleaned cell, for files that are not one rectangle. Rows may be ragged; index i is the file's row i + 1."""
    data, separator = _as_csv(path, encoding, sheet, sheet_advice, max_bytes)
    with _quotes_closed(str(path)):
        return [[clean(cell) for cell in row] for row in records(data, separator)]


@contextmanager
def _quotes_closed(source: str) -> Iterator[None]:
    try:
        yield
    except (csv.Error, pd.errors.ParserError) as error:
        raise ValueError(f"{source} cannot be read as a table; is a quotation mark left open? ({error})") from None


def _as_csv(
    path: PathLike, encoding: str | None, sheet: str | None, sheet_advice: str, max_bytes: int
) -> tuple[bytes, str]:
    """The file as UTF-8 text, and its separator."""
    source = str(path)
    if Path(path).is_dir():
        raise IsADirectoryError(f"{source} is a folder, not a table")
    if not Path(path).exists():
        raise FileNotFoundError(f"there is no file {source}")
    _check_bytes(Path(path).stat().st_size, max_bytes, source)
    with open(path, "rb") as handle:
        data = handle.read(max_bytes + 1)  # a pipe has no size to ask for
    _check_bytes(len(data), max_bytes, source)
    if data.startswith((_ZIP, _OLD_EXCEL)):
        return _workbook_as_csv(data, source, sheet, sheet_advice, max_bytes), ","
    data = as_utf8(data, source, encoding)
    return data, find_separator(data)


def _check_bytes(size: int, limit: int, source: str) -> None:
    if size > limit:
        raise ValueError(
            f"{source} holds {size / 2**20:,.0f} MiB; the limit for this kind of file is {limit >> 20:,} MiB"
        )


def _workbook_as_csv(data: bytes, source: str, sheet: str | None, advice: str, max_bytes: int) -> bytes:
    try:
        if data.startswith(_ZIP):
            unpacked = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist())
            _check_bytes(unpacked, max_bytes, f"{source}, unpacked,")
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        if sheet is not None and sheet not in book.sheet_names:
            raise ValueError(f"{source} has no sheet {sheet!r}; it has {listed(book.sheet_names)}")
        visible = [entry.name for entry in book.sheets_metadata if entry.visible == SheetVisibleEnum.Visible]
        sheets = [book.get_sheet_by_name(name) for name in ([sheet] if sheet else visible)]
    except (CalamineError, zipfile.BadZipFile) as error:
        raise ValueError(f"{source} is damaged, or not a workbook: {error}") from None
    # A sheet of one column is a cover or notes, never one of these tables.
    filled = [entry for entry in sheets if entry.width > 1] or [entry for entry in sheets if entry.height]
    if len(filled) > 1:
        raise ValueError(f"{source} has several sheets ({listed(entry.name for entry in filled)}): {advice}")
    text = io.StringIO()
    for entry in filled:
        rows = entry.to_python(skip_empty_area=False)
        csv.writer(text, lineterminator="\n").writerows([spreadsheet_text(cell) for cell in row] for row in rows)
    return text.getvalue().encode()


def _find_header(head: list[list[str]], is_header: HeaderTest) -> int:
    filled = [0 if row and row[0].startswith("# ") else sum(map(bool, row)) for row in head]
    # R leaves the first title blank, so a header may be one cell short of the fullest row.
    full = [index for index, count in enumerate(filled) if count >= max(max(filled) - 1, min(max(filled), 2))]
    known = (index for index, row in enumerate(head) if 2 * filled[index] >= max(filled) and is_header(row))
    return next((index for index in known if index <= full[0] or not _is_data(head, index, is_header)), full[0])


def _is_data(head: list[list[str]], index: int, is_header: HeaderTest) -> bool:
    """Whether a row has numbers just where a neighbour has, and passes for the header by a word, such as a key "A"."""

    def is_number(cell: str) -> bool:
        return parse_number(cell) is not None

    row = head[index]
    if not any(map(is_number, row)) or not is_header(["" if is_number(cell) else cell for cell in row]):
        return False
    above, below = [other for other in head[:index] if any(other)], [other for other in head[index + 1 :] if any(other)]
    return not below or any(
        all(is_number(a) == is_number(b) or is_missing(a) or is_missing(b) for a, b in zip(row, other, strict=False))
        for other in (above[-1], below[0])
    )


def _has_untitled_row_names(header: list[str], body: list[list[str]], separator: str) -> bool:
    """R's write.table gives them no title. Between commas an extra cell may be half a number, so they must count up."""
    one_more = all(len(row) == len(header) + 1 and row[0] for row in body) and any(row[-1] for row in body)
    return one_more and (separator != "," or all(row[0] == str(number) for number, row in enumerate(body, 1)))


def _parse(data: bytes, separator: str, source: str, is_header: HeaderTest) -> Table:
    head = [[clean(cell) for cell in row] for row in itertools.islice(records(data, separator), HEAD_ROWS)]
    if not any(any(row) for row in head):
        raise ValueError(f"{source} is empty")
    start = _find_header(head, is_header)
    header, body = head[start], [row for row in head[start + 1 :] if any(row)]
    if not body:
        raise ValueError(f"{source} has no rows below its header")
    if _has_untitled_row_names(header, body, separator):
        header = ["", *header]
    width = len(header)
    lines = data.count(b"\n") + (not data.endswith(b"\n"))
    if width > MAX_COLUMNS or width * lines > MAX_CELLS:
        raise ValueError(
            f"{source} has {lines:,} rows of {width:,} columns; the limits are {MAX_COLUMNS:,} columns "
            f"and {MAX_CELLS:,} cells"
        )
    regular = data.count(separator.encode()) == sum(max(len(row) - 1, 0) for row in head[: start + 1]) + (
        lines - start - 1
    ) * (width - 1)
    if not regular or any(len(row) != width for row in body):
        _check_widths(data, separator, source, start, header)
    options = {**_CELLS_AS_TEXT, "sep": separator, "names": range(width), "skiprows": start + 1}
    try:
        frame = pd.read_csv(io.BytesIO(data), **options)
    except pd.errors.ParserError:
        _check_widths(data, separator, source, start, header)
        frame = pd.read_csv(io.BytesIO(data), usecols=range(width), **options)  # the extra cells are all empty
    columns = [_as_column(cells.to_numpy()) for _, cells in frame.items()]
    return _without_blanks(
        Table(source, header, columns, np.arange(len(frame)) + start + 2, start + 1, []), data, separator
    )


def _as_column(cells: np.ndarray) -> Column:
    codes, texts = pd.factorize(cells)
    return Column([clean(text) for text in texts], codes.astype(np.min_scalar_type(len(texts))))


def _check_widths(data: bytes, separator: str, source: str, start: int, header: list[str]) -> None:
    """A row with too few or too many cells would put values under the wrong titles, or lose them."""
    titled = max(index for index, title in enumerate(header) if title) + 1
    for number, row in enumerate(itertools.islice(records(data, separator), start + 1, None), start + 2):
        if (len(row) < titled and any(cell.strip() for cell in row)) or any(
            cell.strip() for cell in row[len(header) :]
        ):
            raise ValueError(f"{source}, row {number}: it has {len(row)} cells, but the header has {titled}")


def _without_blanks(table: Table, data: bytes, separator: str) -> Table:
    has_content, kept = np.zeros(len(table.rows), bool), []
    for index, column in enumerate(table.columns):
        filled = column.mapped(bool, bool)
        has_content |= filled
        if table.header[index] or filled.any():
            kept.append(index)
    table.header, table.columns = [table.header[index] for index in kept], [table.columns[index] for index in kept]
    if has_content.all():
        return table
    if b"\n" + separator.encode() in data:
        last = len(has_content) - has_content[::-1].argmax()
        table.inner_blank_rows = table.rows[:last][~has_content[:last]].tolist()
    return table.select(has_content)
