"""Files with no header, and answers written as strings such as 0110."""

import itertools
import re
from collections import Counter
from dataclasses import replace

import numpy as np

from cat_gym.io.answer_files.cells import Cells, is_missing_code, token
from cat_gym.io.answer_files.columns import ID_TITLES, in_families, is_covariate
from cat_gym.io.answer_files.counts import COUNT_TITLES
from cat_gym.io.answer_files.reading import Reading
from cat_gym.io.answer_files.responses import check_size
from cat_gym.io.tables import Table, is_missing, name_key, notice, parse_number
from cat_gym.io.tables.table import Column

_STRING = re.compile(r"[\d*-][\d.*-]{2,}|\.[\d.*-]{2,}|[A-H\d.*-]{4,}")
_NUMBER_OR_DATE = re.compile(r"-?\d*\.\d+|\d{4}-\d\d-\d\d|\d\d[.-]\d\d[.-]\d{4}")


def is_data_row(row: list[str], body: list[list[str]], source: str) -> bool:
    """Whether the row that stands where a header would is somebody's answers."""
    cells = [token(cell) for cell in row[len(row) > 1 :] if not is_missing(cell)]
    below = [{token(other[at]) for other in body if at < len(other)} for at in range(len(row))]
    if 2 * sum(cell in ("0", "1") for cell in cells) > len(row) > 4:  # a faulty cell among them is named later
        return True
    if row[0] and len(row) > 1 and _is_word_above_numbers(row[0], below[0]):
        return False
    if set(cells) <= {"0", "1"}:
        return bool(row[0]) or len(cells) != 2 or cells != ["0", "1"]  # pandas titles two columns ",0,1"
    if any(_is_word_above_numbers(cell, column) for cell, column in zip(row, below, strict=True)):
        return False
    strings = [at for at, cell in enumerate(row) if _STRING.fullmatch(cell)]
    if len(row) <= 3 or len(strings) >= len(row) - 1:
        alike = [at for at in strings if body and at < len(body[0]) and len(body[0][at]) == len(row[at])]
        if alike and (alike[-1] > 0 or len(row) <= 2):
            return True
    pool = set().union(*(column for at, column in enumerate(below) if (at or len(row) == 1) and row[at]))
    familiar = sum(cell in pool for cell in cells)
    if len(set(cells)) < len(cells):
        return 2 * familiar >= len(cells) or all(len(cell) == 1 for cell in cells)
    if familiar == len(cells) >= 2 and len(row) >= 3 and _ascends([token(cell) for cell in row if cell][-len(cells) :]):
        first = token(row[0])
        if first not in pool or _ascends([first, *cells]):
            raise ValueError(f"{source}: its first row could be titles or answers; pass --header or --no-header")
    recurring = sum(token(cell) in column for cell, column in zip(row, below, strict=True))
    return familiar == len(cells) or 2 * recurring > len(row)


def _is_word_above_numbers(cell: str, column: set[str]) -> bool:
    numbers = sum(parse_number(text) is not None for text in column)
    words = sum(not is_missing(text) for text in column) - numbers
    is_word = any(map(str.isalpha, token(cell))) and not is_missing(cell) and parse_number(cell) is None
    return is_word and numbers > words


def _ascends(cells: list[str]) -> bool:
    return all(len(a) == len(b) == 1 and ord(b) - ord(a) == 1 for a, b in itertools.pairwise(cells))


def with_blanks_marked(data: bytes, source: str) -> bytes | None:
    """Fixed-width lines in which a blank is a missing answer, as a CSV with dots for blanks. Otherwise None."""
    head = [line for line in data[:200_000].split(b"\n")[:50] if line.strip()]
    if not head or re.search(rb'[\t,;|"]', data[:200_000]) or not all(re.search(rb"[\dA-H]{2}", x) for x in head[:1]):
        return None
    lines = [line.rstrip() for line in data.split(b"\n") if line.strip()]
    check_size(len(lines), max(map(len, lines)), source)
    characters = np.array(lines).view(np.uint8).reshape(len(lines), -1)
    blank = (characters == ord(" ")) | (characters == 0)
    gaps = np.flatnonzero(blank.all(axis=0))
    start = gaps[-1] + 1 if len(gaps) else 0
    answers, holes = characters[:, start:], blank[:, start:]
    is_answer = np.isin(np.arange(256), list(b"0123456789ABCDEFGH.*- \0"))
    if answers.shape[1] < 4 or not holes.any() or holes.mean(axis=0).max() > 0.9 or not is_answer[answers].all():
        return None
    if holes.mean() > 0.3 and (holes[:, 1:] != holes[:, :-1]).mean() > 0.7:  # values with a space between each two
        return None
    spaces = (answers == ord(" ")).sum(axis=1)
    if not start and (spaces == 1).all() and len({len(line.split()[-1]) for line in lines}) == 1:  # ragged ids
        return None
    notice(f"{source}: each character was read as an answer, and blanks and the ends of short lines as missing")
    strings = np.where(holes, np.uint8(ord(".")), answers)
    ids = [line[:start].strip() for line in lines]
    return b"".join(
        (name + b"," if any(ids[:50]) else b"") + row.tobytes() + b"\n" for name, row in zip(ids, strings, strict=True)
    )


def with_strings_split(table: Table, reading: Reading) -> Table:
    """A column for each character, where the answers are strings. They are titled by position, as with no header."""
    if len(table.header) > 30 or any(
        name_key(title) in reading.bank_keys for title in table.header if table.header_row
    ):
        return table
    if table.header_row and any(in_families(table.header)):
        return table
    columns = [Cells(table, place, reading) for place in range(len(table.header))]
    named = {name_key(name) for name in (*ID_TITLES, reading.id_column or "id", reading.count_column or "id")}
    named |= {name_key(name) for name in reading.ignore if table.header_row}
    strings = [
        cells for cells in columns if name_key(cells.title) not in named and cells.title and _holds_strings(cells)
    ]
    if len(strings) > 1 and strings[0].place == 0:
        first, *later = (set("".join(cells.column.texts)) for cells in strings)
        if strings[0].counts_up() or not first <= set().union(*later) or _width(strings[0]) < _width(strings[1]):
            strings = strings[1:]
    others = [cells for cells in columns if cells not in strings and name_key(cells.title) not in named | COUNT_TITLES]
    scored = sum(cells.mostly_scores() and not cells.counts_up() and not is_covariate(cells.title) for cells in others)
    # Beside a column of scores, a short string is more likely a code for a person or a class.
    if not strings or scored > (not table.header_row or _width(strings[-1]) >= 12):
        return table
    if table.header_row and len(strings) > 1:
        raise ValueError(
            f"{table.source} has no column of scores, and several that could be strings of answers: leave out all "
            f"but one with --ignore. The columns are {', '.join(cells.title for cells in strings)}"
        )
    check_size(len(table.rows), sum(map(_width, strings)), table.source)
    header, split, count = [], [], itertools.count(1)
    for cells in columns:
        parts = _characters(cells) if cells in strings else [cells.column]
        header += [str(next(count)) if cells in strings or not table.header_row else cells.title for _ in parts]
        split += parts
    reading.remarks.append("each character is an answer")
    return replace(table, header=header, columns=split, header_row=0)


def _width(cells: Cells) -> int:
    return Counter(len(cells.column.texts[code]) for code in cells.column.codes[:200]).most_common(1)[0][0]


def _holds_strings(cells: Cells) -> bool:
    width, texts = _width(cells), [cells.column.texts[code] for code in cells.column.codes[:200]]
    fitting = sum(len(text) == width and bool(_STRING.fullmatch(text)) for text in texts)
    numbers = sum(bool(_NUMBER_OR_DATE.fullmatch(text)) or is_missing_code(text) for text in texts)
    return numbers < 0.75 * len(texts) <= fitting and not cells.counts_up()


def _characters(cells: Cells) -> list[Column]:
    width, texts = _width(cells), cells.column.texts
    if (ragged := (cells.counts > 0) & [len(text) != width for text in texts]).any():
        raise cells.fault(ragged, f"does not have {width} answers, as the other rows do; were leading zeros lost?")
    points = np.array(texts, f"U{width}").view(np.uint32).reshape(len(texts), width)
    columns = []
    for place in range(width):
        found, codes = np.unique(points[:, place], return_inverse=True)
        small = codes.astype(np.min_scalar_type(len(found)))
        columns.append(Column([chr(point).strip("\0 ") for point in found], small[cells.column.codes]))
    return columns
