"""The table in a file or a data frame, without the rows that are not people."""

import os
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from cat_gym.checks import listed
from cat_gym.io.answer_files.cells import Cells
from cat_gym.io.answer_files.columns import ID_TITLES
from cat_gym.io.answer_files.headless import is_data_row, with_blanks_marked
from cat_gym.io.answer_files.json_lines import long_table
from cat_gym.io.answer_files.keys import Key
from cat_gym.io.answer_files.long import has_long_titles
from cat_gym.io.answer_files.marks import with_marks_as_scores
from cat_gym.io.answer_files.moodle import is_moodle
from cat_gym.io.answer_files.reading import Reading
from cat_gym.io.answer_files.summaries import STATISTICS, judge_row
from cat_gym.io.tables import Table, name_key, notice, parse_number
from cat_gym.io.tables.decoder import STORED, spreadsheet_text
from cat_gym.io.tables.frames import frame_table
from cat_gym.io.tables.reader import load_text, parse_table
from cat_gym.io.tables.table import Formatted

_AVERAGES = {"overallaverage", "groupaverage", "gesamtdurchschnitt", "moyenneglobale", "promediogeneral"}
_POINTS_TITLE = re.compile(
    r"(max(imum)?|full|possible|available)(points?|marks?)|(points|marks)(possible|available)|outof"
)
_OPENING_TITLE = re.compile(r"total(points|marks)")  # in a last row that is a sum
_TOP_TITLE = re.compile(r"max(imum)?score|maximum")  # these may also stand above ratings from 1
_KEY_ROWS = {"key", "answerkey"}


def open_table(source: Any, reading: Reading) -> Table:
    if not isinstance(source, str | os.PathLike):
        if reading.sheet is not None or reading.header is not None:
            raise ValueError("sheet and header describe a file, not a data frame")
        return frame_table(source, "the data frame")
    advice = "choose with --responses-sheet, or load_responses(sheet=)"
    text = load_text(source, encoding=reading.encoding, sheet=reading.sheet, sheet_advice=advice)
    if re.match(rb'\s*(\[\s*)?\{\s*"', text.data):
        if reading.header is not None or reading.shape == "wide":
            raise ValueError(f"{text.source} is JSON, which has no use for --header, --no-header or --shape wide")
        return long_table(text.data, text.source)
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

    table = parse_table(text, is_header, is_data)
    if STORED.encode() in text.data and reading.key is None and not reading.wording and not reading.categories:
        for column in table.columns:  # a score is a number, however it is shown
            column.texts[:] = [spreadsheet_text(x.number) if isinstance(x, Formatted) else x for x in column.texts]
    return table


def _labels(table: Table, row: int) -> list[str]:
    """What the first cells of a row say."""
    cells = [column.cell(row) for column in table.columns[:3]]
    return [name_key(text) for text in [*(table.row_names or [])[row : row + 1], *cells]]


def _id_labels(table: Table, row: int) -> list[str]:
    """What a row says where the ids are, which may be after the items."""
    titles = set(map(name_key, ID_TITLES))
    columns = (column for title, column in zip(table.header, table.columns, strict=True) if name_key(title) in titles)
    return [name_key(column.cell(row)) for column in columns]


def _titled_row(table: Table, rows: Iterable[int], *titles: re.Pattern[str]) -> int | None:
    labels = {row: _labels(table, row) + _id_labels(table, row) for row in rows}
    return next((row for row in labels if any(it.fullmatch(text) for it in titles for text in labels[row])), None)


def without_points_row(table: Table, reading: Reading) -> Table:
    """Grade books, such as Canvas's, give the full marks in a row of their own: under the header, or last."""
    count = len(table.rows)
    row = _titled_row(table, range(min(count - 1, 2)), _POINTS_TITLE, _OPENING_TITLE, _TOP_TITLE)
    if row is None and (row := _titled_row(table, range(max(count - 1, 1), count), _POINTS_TITLE)) is None:
        return table
    notice(f"{table.source}: row {table.rows[row]} holds the full marks, and is not counted as a person")
    fulls = {at: full for at, column in enumerate(table.columns) if (full := parse_number(column.cell(row)) or 0) > 0}
    tops = {place: top for place in fulls if (top := reading.top_score(table.header[place]))}
    is_person = np.arange(count) != row
    if row == 1 and not table.columns[0].cell(0) and not any(column.cell(0)[:1].isdigit() for column in table.columns):
        notice(f"{table.source}: row {table.rows[0]} has no name and no marks, and is not counted as a person")
        is_person[0] = False
    people = table.select(is_person)
    are_ratings = all(fulls[place] == top + 1 for place, top in tops.items())
    are_marks = not (are_ratings and _titled_row(table, [row], _TOP_TITLE) is not None)
    is_chosen = reading.key is not None or reading.answers_are in ("choices", "positions")
    is_chosen |= reading.marker is not None and not all(Cells(people, at, reading).mostly_scores(100) for at in tops)
    if not are_marks or is_chosen or reading.lowest_score:
        return people
    return with_marks_as_scores(people, {place: fulls[place] for place in tops}, reading)


def without_summary_rows(table: Table, reading: Reading) -> Table:
    """Spreadsheets end in rows of totals or means, but a person may be called Sum, Max or SD."""
    named: dict[int, str] = {}
    for row in range(len(table.rows) - 1, max(len(table.rows) - 20, 0), -1):
        labels = _labels(table, row)
        known = [label for label in labels[:2] + _id_labels(table, row) if label in STATISTICS]
        if not (known := [*_AVERAGES.intersection(labels), *known]):
            break
        named = {row: known[0]} | named
    for first, label in named.items():
        verdicts = [
            (True, True) if name in _AVERAGES else judge_row(table, row, name, first, reading)
            for row, name in named.items()
            if row >= first
        ]
        if verdicts[0][0] and any(map(all, verdicts)):
            if label not in _AVERAGES:
                rows = listed(table.rows[first:])
                notice(f"{table.source}: rows of totals or means are not counted as people: {rows}")
            return table.select(np.arange(len(table.rows)) < first)
        if (verdicts[0][0] or len(label) > 3) and not has_long_titles(table.header):
            notice(f"{table.source}: row {table.rows[first]} was read as a person; if it is their {label}, delete it")
    return table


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
