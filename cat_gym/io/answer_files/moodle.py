"""The grades report of a Moodle quiz: a column of marks for each question, titled like `Q. 1 /2.00`."""

import re
from dataclasses import replace

import numpy as np

from cat_gym.io.answer_files.cells import token
from cat_gym.io.answer_files.marks import with_marks_as_scores
from cat_gym.io.answer_files.reading import Reading
from cat_gym.io.tables import Table, is_missing, name_key, notice, parse_number
from cat_gym.io.tables.table import Column

_QUESTION = re.compile(r"([^\d/]{1,12}\d+)\s*/\s*(\d+[.,]\d+)")
_UNMARKED = {"-", "requires grading", "not yet graded"}
_ID_TITLES = ("id number", "username", "email address")


def is_moodle(titles: list[str]) -> bool:
    return sum(bool(_QUESTION.fullmatch(title)) for title in titles) >= 2


def from_moodle(table: Table, reading: Reading) -> Table:
    """The table with scores in place of marks. `reading` learns which columns are items and ids."""
    table = _without_average(table)
    header, columns, fulls = list(table.header), list(table.columns), {}
    bank = {name_key(name).replace(".", ""): name for name in reading.top_scores or ()}
    declared = {token(text) for text in (*reading.missing, *reading.wrong)}
    for place, title in enumerate(table.header):
        if (match := _QUESTION.fullmatch(title)) is None:
            continue
        if reading.top_score(title) is None:
            header[place] = bank.get(name_key(match[1]).replace(".", ""), title)
        fulls[place], (texts, codes) = parse_number(match[2]) or 1.0, columns[place]
        columns[place] = Column(["" if text.casefold() in _UNMARKED - declared else text for text in texts], codes)
    reading.remarks.append("a Moodle export" + ("" if "-" in declared else ", with '-' as missing"))
    if not reading.items and not bank:
        reading.items = [header[place] for place in fulls]
    table = with_marks_as_scores(replace(table, columns=columns), fulls, reading, header)
    return table if reading.id_column else _with_ids(table, reading)


def _without_average(table: Table) -> Table:
    """The last row is the average, under a label in the site's language, if most of its marks are near their means."""
    words = (column.cell(-1) for column in table.columns)
    if sum(any(map(str.isalpha, text)) and not is_missing(text) for text in words) > 1:  # a name, a state, a date
        return table
    alike = []
    for title, column in zip(table.header, table.columns, strict=True):
        if (match := _QUESTION.fullmatch(title)) and len(table.rows) > 5:
            *marks, last = column.mapped(parse_number, float)
            given = [mark for mark in marks if not np.isnan(mark)]
            means = np.array([sum(given) / len(marks), sum(given) / max(len(given), 1)])  # with "-" as 0, or left out
            alike.append(last not in given and np.abs(means - last).min() <= 0.05 * (parse_number(match[2]) or 1))
    if 2 * sum(alike) <= len(alike):
        return table
    notice(f"{table.source}: row {table.rows[-1]} was taken as the average, and is not counted as a person")
    return table.select(np.arange(len(table.rows)) < len(table.rows) - 1)


def _with_ids(table: Table, reading: Reading) -> Table:
    for title in _ID_TITLES:
        if (place := table.find(title)) is not None and all(table.columns[place].cells()):
            reading.id_column = table.header[place]
            return table
    places = [table.find("first name"), table.find("surname", "last name")]
    if not (names := [table.columns[place].cells() for place in places if place is not None]):
        return table
    return replace(table, row_names=[" ".join(parts) for parts in zip(*names, strict=True)])
