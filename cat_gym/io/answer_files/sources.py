"""The table in a file or a data frame, without the rows that are not people."""

import os
from typing import Any

import numpy as np

from cat_gym.checks import listed
from cat_gym.io.answer_files.columns import ID_TITLES
from cat_gym.io.answer_files.headless import is_data_row, with_blanks_marked
from cat_gym.io.answer_files.keys import Key
from cat_gym.io.answer_files.long import has_long_titles
from cat_gym.io.answer_files.moodle import is_moodle
from cat_gym.io.answer_files.reading import Reading
from cat_gym.io.tables import Table, name_key, notice, parse_number
from cat_gym.io.tables.frames import frame_table
from cat_gym.io.tables.reader import load_text, parse_table

_AVERAGES = {"overallaverage", "groupaverage", "gesamtdurchschnitt", "moyenneglobale", "promediogeneral"}
_SUMMARIES = {"total", "totals", "sum", "mean", "average", "sd", "count", "n"}
_SUMMARIES |= {
    "summe",
    "gesamt",
    "mittelwert",
    "somme",
    "moyenne",
    "suma",
    "promedio",
    "media",
    "итого",
    "合计",
    "合計",
}
_POINTS_ROWS = {"pointspossible", "maxpoints", "maximumpoints", "maxscore", "maximumscore", "maxmarks"}
_KEY_ROWS = {"key", "answerkey"}


def open_table(source: Any, reading: Reading) -> Table:
    if not isinstance(source, str | os.PathLike):
        if reading.sheet is not None or reading.header is not None:
            raise ValueError("sheet and header describe a file, not a data frame")
        return frame_table(source, "the data frame")
    advice = "choose with --responses-sheet, or load_responses(sheet=)"
    text = load_text(source, encoding=reading.encoding, sheet=reading.sheet, sheet_advice=advice)
    if not reading.header and (marked := with_blanks_marked(text.data, text.source)) is not None:
        text = text._replace(data=marked, separator=",")
    in_order = [name_key(name) for name in reading.top_scores or ()]
    keyed = map(name_key, reading.key.names or ()) if reading.key is not None else ()
    known = {key for key in (*in_order, *keyed) if len(key) > 1}  # an item called 2 or B could be an answer

    def is_header(cells: list[str]) -> bool:
        names_items = sum(name_key(cell) in known for cell in cells) > min(1, len(known) - 1) >= 0
        return names_items or has_long_titles(cells) or is_moodle(cells)

    def is_data(row: list[str], body: list[list[str]]) -> bool:
        if reading.header is not None or text.has_header:
            return reading.header is False
        is_the_bank = len(in_order) > 2 and in_order == [key for key in map(name_key, row) if key in reading.bank_keys]
        return not is_the_bank and not is_header(row) and is_data_row(row, body, text.source)

    return parse_table(text, is_header, is_data)


def _labels(table: Table, row: int) -> list[str]:
    """What the first cells of a row say."""
    cells = [column.cell(row) for column in table.columns[:3]]
    return [name_key(text) for text in [*(table.row_names or [])[row : row + 1], *cells]]


def _id_labels(table: Table, row: int) -> list[str]:
    """What a row says where the ids are, which may be after the items."""
    titles = set(map(name_key, ID_TITLES))
    columns = (column for title, column in zip(table.header, table.columns, strict=True) if name_key(title) in titles)
    return [name_key(column.cell(row)) for column in columns]


def without_points_row(table: Table) -> Table:
    """Grade books, such as Canvas's, give the full marks in a row under the header."""
    opening = range(min(len(table.rows) - 1, 2))
    rows = [row for row in opening if _POINTS_ROWS.intersection(_labels(table, row) + _id_labels(table, row))]
    if not rows:
        return table
    notice(f"{table.source}: row {table.rows[rows[0]]} holds the full marks, and is not counted as a person")
    return table.select(np.arange(len(table.rows)) != rows[0])


def without_summary_rows(table: Table) -> Table:
    """Spreadsheets end in rows of totals or means. A person called Sum has no fraction, and tops no column."""
    people = len(table.rows)
    while people > 1:
        labels = _labels(table, people - 1)
        if not _AVERAGES.intersection(labels) and not (
            _SUMMARIES.intersection(labels[:2] + _id_labels(table, people - 1)) and _sums(table, people - 1)
        ):
            break
        people -= 1
    if people == len(table.rows):
        return table
    if not _AVERAGES.intersection(_labels(table, people)):
        notice(f"{table.source}: rows of totals or means are not counted as people: {listed(table.rows[people:])}")
    return table.select(np.arange(len(table.rows)) < people)


def _sums(table: Table, row: int) -> bool:
    unlike = 0
    for column in table.columns:
        number = parse_number(column.cell(row))
        unlike += number is not None and number not in (0, 1) and not (column.codes[:row] == column.codes[row]).any()
    return 2 * unlike >= len(table.columns) - 1 > 0


def without_key_row(table: Table, reading: Reading) -> Table:
    """Scanners put the key first, as a person called KEY. It becomes the key, unless one was given."""
    rows = [row for row in {0, len(table.rows) - 1} if _KEY_ROWS.intersection(_labels(table, row))]
    if len(rows) != 1 or len(table.rows) == 1 or (rows[0] and _labels(table, rows[0])[0] not in _KEY_ROWS):
        return table
    cells = [column.cell(rows[0]) for column in table.columns]
    keyed = [place for place, text in enumerate(cells) if text and name_key(text) not in _KEY_ROWS]
    people = table.select(np.arange(len(table.rows)) != rows[0])
    is_scored = all(cells[place] in ("0", "1") for place in keyed)
    if reading.key is None and not reading.categories and not is_scored:
        names = [table.header[place] for place in keyed] if table.header_row else None
        reading.key = Key([cells[place] for place in keyed], names)
        notice(f"{table.source}: the row called KEY was used as the key, and is not counted as a person")
    elif is_scored and any(cells[place] == "0" for place in keyed):
        return table  # somebody's name
    else:
        notice(f"{table.source}: the row called KEY is not counted as a person")
    return people
