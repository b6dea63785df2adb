"""The grades report of a Moodle quiz: a column of marks for each question, titled like `Q. 1 /2.00`."""

import re
from dataclasses import replace

import numpy as np

from cat_gym.checks import listed
from cat_gym.io.answer_files.cells import USUAL_TOP, token
from cat_gym.io.answer_files.reading import Reading, places_named
from cat_gym.io.tables import Table, name_key, notice, parse_number
from cat_gym.io.tables.table import Column

_QUESTION = re.compile(r"([^\d/]{1,12}\d+)\s*/\s*(\d+[.,]\d+)")
_UNMARKED = {"-", "requires grading", "not yet graded"}
_ID_TITLES = ("id number", "username", "email address")
_ROUNDING = 0.0051  # marks are printed with two decimals


def is_moodle(titles: list[str]) -> bool:
    return sum(bool(_QUESTION.fullmatch(title)) for title in titles) >= 2


def from_moodle(table: Table, reading: Reading) -> Table:
    """The table with scores in place of marks. `reading` learns which columns are items and ids."""
    table = _without_average(table)
    header, columns, questions, partial = list(table.header), list(table.columns), [], []
    bank = {name_key(name).replace(".", ""): name for name in reading.top_scores or ()}
    faults = {}
    declared = {token(text) for text in (*reading.missing, *reading.wrong)}
    for place, title in enumerate(table.header):
        if (match := _QUESTION.fullmatch(title)) is None:
            continue
        if reading.top_score(title) is None:
            header[place] = bank.get(name_key(match[1]).replace(".", ""), title)
        questions.append(header[place])
        column, full = table.columns[place], parse_number(match[2]) or 1.0
        marks = np.array([None if token(text) in declared else parse_number(text) for text in column.texts], float)
        marks[np.bincount(column.codes, minlength=len(marks)) == 0] = np.nan
        shares = np.maximum(marks, 0) / full  # a penalty for a wrong answer is still a wrong answer
        top = reading.top_score(header[place])
        steps = top or next((n for n in range(1, USUAL_TOP + 1) if not _off_steps(shares, n, full).any()), 1)
        if (off := _off_steps(shares, steps, full)).any():
            faults[place] = off, steps, full
        partial += [f"{header[place]} (0 to {steps})"] if steps > 1 and not bank else []
        texts = [
            ("" if text.casefold() in _UNMARKED - declared else text)
            if np.isnan(share) or bad
            else f"{share * steps:.0f}"
            for text, share, bad in zip(column.texts, shares, off, strict=True)
        ]
        columns[place] = Column(texts, column.codes)
    ignored, wanted = (
        {at for entry in given for at in places_named(entry, header)} for given in (reading.ignore, reading.items)
    )
    for place, (off, steps, full) in faults.items():
        if place not in ignored and (place in wanted or not wanted) and (not bank or reading.top_score(header[place])):
            problem = f"is not one of {steps + 1} equal steps from 0 to {full:g}: round the marks, or pass --ignore"
            raise table.fault(int(off[table.columns[place].codes].argmax()), place, problem)
    if partial:
        notice(f"{table.source}: partial marks were read as equal steps: {listed(partial)}")
    reading.remarks.append("a Moodle export" + ("" if "-" in declared else ", with '-' as missing"))
    reading.lowest_score = reading.lowest_score or 0
    if not reading.items and not bank:
        reading.items = questions
    table = replace(table, header=header, columns=columns)
    return table if reading.id_column else _with_ids(table, reading)


def _without_average(table: Table) -> Table:
    """The last row is the average, under a label in the site's language, if most of its marks are near their means."""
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


def _off_steps(shares: np.ndarray, steps: int, full: float) -> np.ndarray:
    return (np.abs(shares - np.round(shares * steps) / steps) * full > _ROUNDING) | (shares > 1)


def _with_ids(table: Table, reading: Reading) -> Table:
    for title in _ID_TITLES:
        if (place := table.find(title)) is not None and all(table.columns[place].cells()):
            reading.id_column = table.header[place]
            return table
    places = [table.find("first name"), table.find("surname", "last name")]
    if not (names := [table.columns[place].cells() for place in places if place is not None]):
        return table
    return replace(table, row_names=[" ".join(parts) for parts in zip(*names, strict=True)])
