"""Read a file, and find the table in it."""

import csv
import io
import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cat_gym.io.storage import PathLike
from cat_gym.io.tables.binary import binary_kind, decode
from cat_gym.io.tables.limits import MAX_BYTES, MAX_CELLS, MAX_COLUMNS, check_bytes
from cat_gym.io.tables.table import Column, Table, clean, is_missing, notice, parse_number
from cat_gym.io.tables.text import HEAD_ROWS, as_utf8, find_separator, records

_CELLS_AS_TEXT = {
    "header": None,
    "dtype": object,
    "na_filter": False,
    "skip_blank_lines": False,
    "index_col": False,
    "skipinitialspace": True,
}

HeaderTest = Callable[[list[str]], bool]
DataTest = Callable[[list[str], list[list[str]]], bool]


class Text(NamedTuple):
    """A file of any kind as UTF-8 text with separators."""

    source: str
    data: bytes
    separator: str
    stated: dict[str, Any]  # more fields of the table
    has_header: bool = False  # for certain, as in the formats that name their columns


def read_table(path: PathLike, is_header: HeaderTest, **options: Any) -> Table:
    """The table that starts at the first row passing `is_header`, or else at the first full row.

    Titles above it, empty rows and empty columns are left out. `options` are those of `load_text`.
    """
    return parse_table(load_text(path, **options), is_header)


def parse_table(text: Text, is_header: HeaderTest, is_data: DataTest | None = None) -> Table:
    """`is_data` is shown the header and the rows below it. If it agrees, the columns are titled 1, 2, … instead."""
    with _quotes_closed(text.source):
        return _parse(text, is_header, is_data)


def read_rows(path: PathLike, **options: Any) -> list[list[str]]:
    """Every cleaned cell, for files that are not one rectangle. Rows may be ragged; index i is the file's row i + 1."""
    text = load_text(path, **options)
    with _quotes_closed(text.source):
        return [[clean(cell) for cell in row] for row in records(text.data, text.separator)]


@contextmanager
def _quotes_closed(source: str) -> Iterator[None]:
    try:
        yield
    except (csv.Error, pd.errors.ParserError) as error:
        raise ValueError(f"{source} cannot be read as a table; is a quotation mark left open? ({error})") from None


def load_text(
    path: PathLike,
    *,
    sheet_advice: str,
    encoding: str | None = None,
    sheet: str | None = None,
    max_bytes: int = MAX_BYTES,
) -> Text:
    """The content decides the format, not the file's name.

    `sheet_advice` says how to settle a workbook with several tables: each kind of file has its own option.
    """
    source = str(path)
    if Path(path).is_dir():
        raise IsADirectoryError(f"{source} is a folder, not a table")
    if not Path(path).exists():
        raise FileNotFoundError(f"there is no file {source}")
    check_bytes(Path(path).stat().st_size, max_bytes, source)
    with open(path, "rb") as handle:
        data = handle.read(max_bytes + 1)  # a pipe has no size to ask for
    check_bytes(len(data), max_bytes, source)
    kind = binary_kind(data)
    if sheet is not None and kind not in ("workbook", "r"):
        notice(f"{source} has no sheets, so {sheet!r} was not looked for")
    if kind:
        data, stated = decode(
            data, kind, source, encoding=encoding, sheet=sheet, advice=sheet_advice, max_bytes=max_bytes
        )
        return Text(source, data, ",", stated, has_header=kind != "workbook")
    data = as_utf8(data, source, encoding)
    return Text(source, data, find_separator(data), {})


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


def _first_data_row(head: list[list[str]], start: int) -> int:
    """With no header, rows above the first full one are data too, if they hold only what the rows below do."""
    below = {cell for row in head[start:] for cell in row[1:]}
    first = start
    for index in range(start - 1, -1, -1):
        row = head[index]
        fits = len(row) == len(head[start]) and all(cell in below or is_missing(cell) for cell in row[1:])
        if any(row) and not (fits and (any(row[1:]) or row[0] in below)):
            break
        first = index if any(row) else first
    return first


def _parse(text: Text, is_header: HeaderTest, is_data: DataTest | None) -> Table:
    source, data, separator = text.source, text.data, text.separator
    head = [[clean(cell) for cell in row] for row in itertools.islice(records(data, separator), HEAD_ROWS)]
    if not any(any(row) for row in head):
        raise ValueError(f"{source} is empty")
    start = 0 if text.has_header else _find_header(head, is_header)
    header, body = head[start], [row for row in head[start + 1 :] if any(row)]
    headless = is_data is not None and is_data(header, body)
    if headless:
        start = _first_data_row(head, start) - 1
        body = [row for row in head[start + 1 :] if any(row)]
        filled = max(place for row in body for place, cell in enumerate(row[: len(header)]) if cell)
        header = ["?" if place <= filled else "" for place in range(len(header))]
    if not body:
        raise ValueError(f"{source} has no rows below its header")
    if not headless and _has_untitled_row_names(header, body, separator):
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
    if headless:  # an empty column between others keeps its place, for the columns are known by position
        used = [place for place, column in enumerate(columns) if any(column.texts)]
        header = [str(place - used[0] + 1) if used[0] <= place <= used[-1] else "" for place in range(width)]
    rows = np.arange(len(frame)) + start + 2
    table = Table(source, header, columns, rows, 0 if headless else start + 1, [], **text.stated)
    return _without_blanks(table, data, separator)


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
            first = "the first row" if "?" in header[:1] else "the header"
            raise ValueError(f"{source}, row {number}: it has {len(row)} cells, but {first} has {titled}")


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
